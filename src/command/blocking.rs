//! Commands that wait for a key, and the serving of them when it changes.
//!
//! A waiter is listed on each of its keys, on whatever shards they are. Whoever holds its state's lock and finds
//! it waiting may finish it, by serving it or by timing it out, so exactly one of those happens.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, OnceLock};

use parking_lot::Mutex;

use super::{Args, Call, Caller, Error, Result};
use crate::base::number::parse_float;
use crate::base::slot::Slot;
use crate::memory::Exemption;
use crate::resp::Reply;
use crate::store::{Db, DbIndex, Kind, ShardSet, UnixMs};

/// What a command waits for.
pub struct Block<'a> {
    pub keys: &'a [&'a [u8]],
    /// The blocked command is tried again when one of the keys changes and holds this type.
    pub kind: Kind,
    /// Whether the command is also tried again when one of the keys is deleted or holds another type.
    pub wakes_on_loss: bool,
    /// A key that serving it writes to.
    pub destination: Option<&'a [u8]>,
    pub deadline: Option<UnixMs>,
    /// The reply in a transaction or script, where it may not wait. After a wait it is a null array.
    pub instead: TimeoutReply,
}

#[derive(Clone, Copy, Debug)]
pub enum TimeoutReply {
    Null,
    NullArray,
}

type Serve = dyn Fn(&mut Call, &[u8]) -> Result<bool> + Send + Sync;
type IsDue = dyn Fn(&Db, &[u8]) -> bool + Send + Sync;

/// Each waiter that time alone can serve holds a reference, so that nobody need look for them while there are none.
static TIMED_WAITERS: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

pub struct Waiter {
    pub caller: Caller,
    pub keys: Vec<Box<[u8]>>,
    pub destination: Option<Box<[u8]>>,
    pub deadline: Option<UnixMs>,
    pub wakes_on_loss: bool,
    kind: Kind,
    args: Vec<Box<[u8]>>,
    serve: Box<Serve>,
    /// For a waiter that time alone can serve: whether this key can serve it by now.
    is_due: OnceLock<(Box<IsDue>, Arc<()>)>,
    state: Mutex<State>,
    /// What serving it changed is in the log, so its client may be told.
    is_collectable: AtomicBool,
    /// Of itself, its copies of the keys and arguments, and the entries that it added to the shards' tables.
    _exemption: Exemption,
}

enum State {
    Waiting,
    Answered(Reply),
    Finished,
}

/// What serving the ready keys came to.
#[derive(Default)]
pub struct Outcome {
    /// Waiters whose clients now have a reply to collect.
    pub answered: Vec<Arc<Waiter>>,
    /// Whether a waiter that is next in line needs a shard that is not held. Its key stays ready.
    pub needs_more_shards: bool,
}

impl Call<'_> {
    /// Reads a timeout in seconds as a deadline; zero means none.
    pub fn deadline_in_seconds(&self, timeout: &[u8]) -> Result<Option<UnixMs>> {
        let seconds = parse_float(timeout).ok_or(Error::plain("timeout is not a float or out of range"))?;
        let millis = (seconds * 1000.0).ceil();
        if millis > i64::MAX as f64 {
            return Err(Error::plain("timeout is out of range"));
        }
        self.deadline_after(millis as i64)
    }

    /// Reads a timeout in milliseconds as a deadline; zero means none.
    pub fn deadline_in_millis(&self, timeout: &[u8]) -> Result<Option<UnixMs>> {
        let millis = crate::base::number::parse_integer(timeout);
        self.deadline_after(millis.ok_or(Error::plain("timeout is not an integer or out of range"))?)
    }

    fn deadline_after(&self, millis: i64) -> Result<Option<UnixMs>> {
        match millis {
            ..0 => Err(Error::plain("timeout is negative")),
            0 => Ok(None),
            _ => self.db.now.checked_add(millis).map(Some).ok_or(Error::plain("timeout is out of range")),
        }
    }

    /// Tries `serve` on each key in turn, and waits as [`Call::block`] does if none can serve.
    pub fn serve_or_block(
        &mut self,
        block: Block,
        serve: impl Fn(&mut Call, &[u8]) -> Result<bool> + Send + Sync + 'static,
    ) -> Result {
        for key in block.keys {
            if serve(self, key)? {
                return Ok(());
            }
        }
        self.block(block, serve);
        Ok(())
    }

    /// Waits, in place of a reply, until `serve` says that it has served the client from a key that changed.
    ///
    /// `serve` gets the same arguments again. It may use only that key and the destination, must write no reply
    /// when it returns `false`, and must `propagate` what it changes. An error from it ends the wait too.
    pub fn block(
        &mut self,
        block: Block,
        serve: impl Fn(&mut Call, &[u8]) -> Result<bool> + Send + Sync + 'static,
    ) {
        if !self.caller.may_block() {
            return match block.instead {
                TimeoutReply::Null => self.reply.null(),
                TimeoutReply::NullArray => self.reply.null_array(),
            };
        }
        let mut seen = hashbrown::HashSet::new();
        let keys: Vec<Box<[u8]>> =
            block.keys.iter().filter(|&&key| seen.insert(key)).map(|&key| key.into()).collect();
        // A key that others wait for is in its shard's table already.
        let listed_bytes: usize = (keys.iter())
            .filter(|key| self.db.keyspace_mut(Slot::of(key)).waiters.get(self.caller.db, key).is_none())
            .map(|key| key.len() + size_of::<(Box<[u8]>, VecDeque<Arc<Waiter>>)>())
            .sum();
        let copies = keys.iter().map(|key| key.len()).chain(self.args.0.iter().map(|arg| arg.len()));
        let copied_bytes: usize = copies.map(|len| len + size_of::<Box<[u8]>>()).sum();
        let waiter = Arc::new(Waiter {
            caller: *self.caller,
            keys,
            destination: block.destination.map(Into::into),
            deadline: block.deadline,
            wakes_on_loss: block.wakes_on_loss,
            kind: block.kind,
            args: self.args.0.iter().map(|&arg| arg.into()).collect(),
            serve: Box::new(serve),
            is_due: OnceLock::new(),
            state: Mutex::new(State::Waiting),
            is_collectable: AtomicBool::new(false),
            _exemption: Exemption::of(size_of::<Waiter>() + copied_bytes + listed_bytes),
        });
        for key in &waiter.keys {
            self.db.keyspace_mut(Slot::of(key)).waiters.add(self.caller.db, key, waiter.clone());
        }
        self.waiter = Some(waiter);
    }
}

impl Waiter {
    /// Whether serving it changes data. Only `XREAD` does not.
    pub fn writes(&self) -> bool {
        self.kind != Kind::Stream || self.wakes_on_loss
    }

    /// Ends the wait unless it has been served. Says whether it did.
    pub fn expire(&self) -> bool {
        let mut state = self.state.lock();
        let is_waiting = matches!(*state, State::Waiting);
        if is_waiting {
            *state = State::Finished;
        }
        is_waiting
    }

    /// Has the waiter also tried again whenever `is_due` says so of a key. That is asked at intervals.
    pub(crate) fn retry_when(&self, is_due: impl Fn(&Db, &[u8]) -> bool + Send + Sync + 'static) {
        let is_due: Box<IsDue> = Box::new(is_due);
        self.is_due.get_or_init(|| (is_due, TIMED_WAITERS.clone()));
    }

    pub(crate) fn any_waits_for_time() -> bool {
        Arc::strong_count(&*TIMED_WAITERS) > 1
    }

    pub(crate) fn waits_for_time(&self) -> bool {
        self.is_due.get().is_some() && matches!(*self.state.lock(), State::Waiting)
    }

    /// Makes one of its keys ready if that can serve it by now. The key's keyspace must be held.
    pub(crate) fn wake_if_due(&self, db: &mut Db, key: &[u8]) {
        db.within(self.caller.db, |db| {
            if self.is_due.get().is_some_and(|(is_due, _)| is_due(db, key)) {
                db.wake_waiters(key);
            }
        });
    }

    pub fn is_served(&self) -> bool {
        matches!(*self.state.lock(), State::Answered(_))
    }

    pub(crate) fn allow_collecting(&self) {
        self.is_collectable.store(true, SeqCst);
    }

    pub(crate) fn is_collectable(&self) -> bool {
        self.is_collectable.load(SeqCst)
    }

    /// The reply, once, if the waiter has been served.
    pub fn collect(&self) -> Option<Reply> {
        let mut state = self.state.lock();
        let State::Answered(reply) = &mut *state else { return None };
        let reply = std::mem::take(reply);
        *state = State::Finished;
        Some(reply)
    }

    /// Ends the wait, so that nothing more is taken for it. Returns the reply if it was served just before.
    pub fn cancel(&self) -> Option<Reply> {
        match std::mem::replace(&mut *self.state.lock(), State::Finished) {
            State::Answered(reply) => Some(reply),
            State::Waiting | State::Finished => None,
        }
    }

    /// Takes the waiter off the list of one of its keys, whose shard must be held.
    pub fn unlist(self: &Arc<Self>, db: &mut Db, key: &[u8]) {
        db.keyspace_mut(Slot::of(key))
            .waiters
            .remove(self.caller.db, key, |listed| Arc::ptr_eq(listed, self));
    }
}

/// Serves the waiters of the keys that changed, first come first served. Runs after a whole command,
/// transaction or script. Unless `may_write`, as on a read-only replica, only readers are served.
pub fn serve_ready_keys(db: &mut Db, may_write: bool) -> Outcome {
    let mut outcome = Outcome::default();
    let mut postponed = Vec::new();
    // Serving one waiter can make another key ready.
    while std::mem::take(&mut db.has_ready_keys) {
        let ready: Vec<_> =
            db.keyspaces_mut().flat_map(|keyspace| std::mem::take(&mut keyspace.ready)).collect();
        for (index, key) in ready {
            if !db.within(index, |db| serve_key(db, index, &key, may_write, &mut outcome.answered)) {
                postponed.push((index, key));
            }
        }
    }
    postponed.sort_unstable();
    postponed.dedup();
    outcome.needs_more_shards = !postponed.is_empty();
    for (index, key) in postponed {
        db.keyspace_mut(Slot::of(&key)).ready.push((index, key));
    }
    outcome
}

/// Says whether every waiter that the key could serve has been.
fn serve_key(
    db: &mut Db,
    index: DbIndex,
    key: &[u8],
    may_write: bool,
    answered: &mut Vec<Arc<Waiter>>,
) -> bool {
    let slot = Slot::of(key);
    let (mut passed_over, mut has_popped) = (0, false);
    while let Some(waiter) =
        db.keyspace(slot).waiters.get(index, key).and_then(|line| line.get(passed_over)).cloned()
    {
        let kind = db.peek(key).map(|entry| entry.kind());
        // A key that the pops have just emptied was no stream, so nobody further back wakes on its loss.
        if kind.is_none() && has_popped {
            break;
        }
        let mut state = waiter.state.lock();
        let is_due = (kind == Some(waiter.kind) || waiter.wakes_on_loss) && (may_write || !waiter.writes());
        if matches!(*state, State::Waiting) && is_due {
            let needed: ShardSet =
                waiter.destination.iter().map(|key| db.placement.owner_of_key(key)).collect();
            if !db.held().covers(needed) {
                return false;
            }
            if let Some(reply) = try_serving(db, &waiter, key) {
                *state = State::Answered(reply);
                answered.push(waiter.clone());
                has_popped |= waiter.kind != Kind::Stream;
            }
        }
        if matches!(*state, State::Waiting) {
            passed_over += 1;
        } else {
            waiter.unlist(db, key);
        }
    }
    true
}

fn try_serving(db: &mut Db, waiter: &Waiter, key: &[u8]) -> Option<Reply> {
    let args: Vec<&[u8]> = waiter.args.iter().map(|arg| &arg[..]).collect();
    let mut reply = Reply::new(waiter.caller.protocol);
    db.counts_lookups = false;
    // When a transaction fills several of its keys, a pop takes from the one it named first.
    let has_elements = |key: &&[u8]| {
        db.held().contains(db.placement.owner_of_key(key))
            && db.peek(key).is_some_and(|entry| entry.kind() == waiter.kind)
    };
    let first_filled = waiter.keys.iter().map(|key| &key[..]).find(has_elements);
    let key = first_filled.filter(|_| waiter.kind != Kind::Stream).unwrap_or(key);
    match (waiter.serve)(&mut Call::new(Args(&args), db, &mut reply, &waiter.caller), key) {
        Ok(served) => served.then_some(reply),
        Err(error) => {
            reply.clear(0);
            error.write_to(&mut reply, "");
            Some(reply)
        }
    }
}

//! `MULTI`, `EXEC` and `WATCH`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use smallvec::SmallVec;

use crate::command::{
    Args, Call, CallerFlags, Categories, Command, Error, Flags, Group, Handler, KeySpec, Reach, Registered,
    Result,
};
use crate::flags;
use crate::memory::Exemption;
use crate::node::client_memory::TABLE_ENTRY_BYTES;
use crate::node::{Request, Session, Shard};
use crate::slot::Slot;
use crate::store::{Db, DbIndex, Spot, WatchFlag};

const TRANSACTION: Command = Command {
    group: Group::Transactions,
    categories: Categories::TRANSACTION,
    arity: 1,
    flags: flags!(Flags: NOSCRIPT | LOADING | STALE | FAST | ALLOW_BUSY | NOT_QUEUED),
    ..Command::DEFAULT
};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "multi",
        summary: "Starts queueing commands for EXEC.",
        since: "1.2.0",
        run: Handler::Session(multi),
        ..TRANSACTION
    },
    Command {
        name: "exec",
        summary: "Runs the queued commands as one step, unless a watched key has changed.",
        since: "1.2.0",
        flags: flags!(Flags: NOSCRIPT | LOADING | STALE | SKIP_SLOWLOG | NOT_QUEUED),
        reach: Reach::Transaction,
        run: Handler::Session(exec),
        ..TRANSACTION
    },
    Command {
        name: "discard",
        summary: "Drops the queued commands and the watches.",
        since: "2.0.0",
        run: Handler::Session(discard),
        ..TRANSACTION
    },
    Command {
        name: "watch",
        syntax: "key [key ...]",
        summary: "Makes the next EXEC do nothing if one of the keys changes first.",
        since: "2.2.0",
        arity: -2,
        keys: &[KeySpec::range(1, -1, 1, flags!(KeyFlags: RO))],
        run: Handler::Session(watch),
        ..TRANSACTION
    },
    Command {
        name: "unwatch",
        summary: "Stops watching all keys.",
        since: "2.2.0",
        flags: TRANSACTION.flags.difference(Flags::NOT_QUEUED),
        run: Handler::Session(unwatch),
        ..TRANSACTION
    },
];

#[derive(Default)]
pub struct Transaction {
    queued: Vec<Queued>,
    byte_len: usize,
    exemption: Exemption,
    /// A command could not be queued, so none may run.
    pub is_spoiled: bool,
}

pub struct Queued {
    command: &'static Registered,
    spot: Option<Spot>,
    bytes: Box<[u8]>,
    lens: SmallVec<[usize; 4]>,
}

impl Queued {
    pub fn with_request<R>(&self, work: impl FnOnce(Request) -> R) -> R {
        let mut bytes = &self.bytes[..];
        let args: SmallVec<[&[u8]; 8]> = self.lens.iter().filter_map(|&len| bytes.split_off(..len)).collect();
        work(Request { command: self.command, args: Args(&args), spot: self.spot })
    }
}

impl Transaction {
    pub fn queue(&mut self, request: Request) {
        let Request { command, args, spot } = request;
        let arg_bytes: usize = args.0.iter().map(|arg| arg.len() + size_of::<usize>()).sum();
        self.byte_len += size_of::<Queued>() + arg_bytes;
        self.exemption.follow(self.byte_len);
        let queued = Queued {
            command,
            spot,
            bytes: args.0.concat().into(),
            lens: args.0.iter().map(|arg| arg.len()).collect(),
        };
        self.queued.push(queued);
    }

    pub fn commands(&self) -> &[Queued] {
        &self.queued
    }

    pub fn queued_count(&self) -> usize {
        self.queued.len()
    }

    pub fn byte_len(&self) -> usize {
        self.byte_len
    }

    /// The flags of `EXEC` as it would run: it writes if any command does, and is allowed only where all are.
    pub fn flags(&self, exec: Flags) -> Flags {
        let by_any = Flags::WRITE | Flags::MAY_REPLICATE | Flags::DENYOOM;
        let by_all = Flags::LOADING | Flags::STALE;
        let each = self.queued.iter().map(|queued| queued.command.flags);
        each.fold(exec, |flags, queued| (flags | queued & by_any) - (by_all - queued))
    }
}

#[derive(Default)]
pub struct Watch {
    /// With each key, whether it existed, which tells a key that has expired since.
    keys: HashMap<(DbIndex, Box<[u8]>), bool>,
    has_changed: WatchFlag,
    /// What the keys take here and in their shards' tables.
    byte_len: usize,
}

impl Watch {
    pub fn key_count(&self) -> usize {
        self.keys.len()
    }

    pub fn byte_len(&self) -> usize {
        self.byte_len
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.keys.keys().map(|(_, key)| Slot::of(key))
    }

    fn is_broken(&self, db: &mut Db) -> bool {
        let mut keys = self.keys.iter();
        self.has_changed.load(Relaxed)
            || keys.any(|((index, key), &existed)| existed && db.within(*index, |db| db.peek(key).is_none()))
    }

    fn clear(&mut self, shard: &mut Shard, db: &mut Db) {
        if self.keys.is_empty() {
            return;
        }
        // The next watch gets a new flag, since other shards may raise this one until they hear of its end.
        let Watch { keys, has_changed, .. } = std::mem::take(self);
        for (index, key) in keys.into_keys() {
            let (slot, flag) = (Slot::of(&key), has_changed.clone());
            shard.at_slot(db, slot, move |_, db| {
                db.keyspace_mut(slot).watchers.remove(index, &key, |listed| Arc::ptr_eq(listed, &flag));
            });
        }
    }
}

impl Session {
    pub fn discard_transaction(&mut self, shard: &mut Shard, db: &mut Db) {
        self.transaction = None;
        self.watch.clear(shard, db);
    }
}

fn multi(call: &mut Call, _: &mut Shard, session: &mut Session) -> Result {
    if session.transaction.is_some() {
        return Err(Error::plain("MULTI calls can not be nested"));
    }
    session.transaction = Some(Transaction::default());
    call.reply.ok();
    Ok(())
}

fn exec(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let transaction = session.transaction.take().ok_or(Error::plain("EXEC without MULTI"))?;
    let is_broken = session.watch.is_broken(call.db);
    session.watch.clear(shard, call.db);
    if transaction.is_spoiled {
        return Err(Error::coded("EXECABORT Transaction discarded because of previous errors."));
    }
    if is_broken {
        call.reply.null_array();
        return Ok(());
    }
    call.reply.array(transaction.queued.len());
    for queued in &transaction.queued {
        let mut caller = session.caller;
        caller.flags |= CallerFlags::IN_TRANSACTION;
        shard.renew_view(call.db);
        // The user's rights may have changed since the command was queued.
        queued.with_request(|request| match shard.authorize(&caller, request) {
            Ok(()) => drop(shard.execute(call.db, request, &caller, call.reply, Some(session))),
            Err(error) => shard.write_rejection(Some(request.command), &error, call.reply),
        });
    }
    Ok(())
}

fn discard(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    if session.transaction.is_none() {
        return Err(Error::plain("DISCARD without MULTI"));
    }
    session.discard_transaction(shard, call.db);
    call.reply.ok();
    Ok(())
}

fn watch(call: &mut Call, _: &mut Shard, session: &mut Session) -> Result {
    if session.transaction.is_some() {
        return Err(Error::plain("WATCH inside MULTI is not allowed"));
    }
    let (index, watch) = (call.caller.db, &mut session.watch);
    for &key in call.args.rest(1) {
        // Looking deletes a key that has expired already, which then is no change.
        let exists = call.db.inspect(key).is_some();
        watch.keys.entry((index, key.into())).or_insert_with(|| {
            call.db.keyspace_mut(Slot::of(key)).watchers.add(index, key, watch.has_changed.clone());
            watch.byte_len += 2 * (key.len() + TABLE_ENTRY_BYTES);
            exists
        });
    }
    call.reply.ok();
    Ok(())
}

fn unwatch(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    session.watch.clear(shard, call.db);
    call.reply.ok();
    Ok(())
}

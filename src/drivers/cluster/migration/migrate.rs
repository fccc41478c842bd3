//! `MIGRATE`: its arguments, and the steps by which keys leave.
//!
//! Commands that name the keys wait, and all others go on. A key can still change unnamed: by a script, a flush or
//! a blocked `BLMOVE`. So the keys are watched, and one that has changed is sent again while all writes wait.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::connections::Destination;
use super::keys::{Delivery, Parcel, Sender};
use crate::base::slot::Slot;
use crate::command::{
    Args, Call, Command, Error, Find, FoundKey, FoundKeys, Group, Handler, KeyFlags, KeySpec, Result,
};
use crate::drivers::cluster::copies::{self, Copies};
use crate::drivers::cluster::hold::Holding;
use crate::engine::connection::session::Session;
use crate::engine::context::{Node, Shard};
use crate::engine::features::waiting;
use crate::engine::state::hold::Hold;
use crate::engine::work::barrier::with_slot;
use crate::engine::work::loans;
use crate::flags;
use crate::memory::BufferScope;
use crate::resp::Reply;
use crate::store::{Db, DbIndex, WatchFlag};

const MOVED_KEY: KeyFlags = flags!(KeyFlags: RW | ACCESS | DELETE);
const FIRST_OPTION: usize = 6;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const PAUSE_RETRY: Duration = Duration::from_millis(5);

pub(crate) const COMMANDS: &[Command] = &[MIGRATE, super::trim_slots::TRIMSLOTS];

const MIGRATE: Command = Command {
    name: "migrate",
    syntax: "host port key destination-db timeout [COPY] [REPLACE] [AUTH password | AUTH2 username password] \
             [KEYS key [key ...]]",
    summary: "Moves keys to another server.",
    since: "2.6.0",
    group: Group::Generic,
    arity: -6,
    flags: flags!(Flags: WRITE),
    categories: flags!(Categories: KEYSPACE | DANGEROUS),
    tips: &["nondeterministic_output"],
    keys: &[
        KeySpec::at(3, MOVED_KEY),
        KeySpec {
            find: Find::Range { last: -1, step: 1, limit: 0 },
            ..KeySpec::after("KEYS", -2, MOVED_KEY.union(KeyFlags::INCOMPLETE))
        },
    ],
    find_keys: Some(find_keys),
    run: Handler::Session(migrate),
    ..Command::DEFAULT
};

fn find_keys(args: Args) -> Option<FoundKeys> {
    let mut options = args.options(FIRST_OPTION);
    let mut indices = 3..4;
    while !options.is_empty() {
        if options.take("KEYS") {
            args.get(3).is_empty().then_some(())?;
            indices = args.count() - options.remaining().len()..args.count();
            break;
        }
        let skipped = if options.take("AUTH2") { 2 } else { usize::from(options.take("AUTH")).max(1) };
        (0..skipped).for_each(|_| _ = options.value());
    }
    Some(indices.map(|index| FoundKey { index, flags: MOVED_KEY }).collect())
}

/// What the command asks for.
struct Order {
    sender: Sender,
    keys: Vec<Box<[u8]>>,
    keeps_originals: bool,
}

impl Order {
    fn parse(args: Args, node: &'static Node) -> Result<Order> {
        let (mut keeps_originals, mut replaces, mut credentials) = (false, false, Vec::new());
        let (mut options, mut keys) = (args.options(FIRST_OPTION), &args.rest(3)[..1]);
        while !options.is_empty() {
            if options.take("COPY") {
                keeps_originals = true;
            } else if options.take("REPLACE") {
                replaces = true;
            } else if options.take("AUTH") {
                credentials = vec![options.value()?.to_vec()];
            } else if options.take("AUTH2") {
                credentials = vec![options.value()?.to_vec(), options.value()?.to_vec()];
            } else if !options.take("KEYS") {
                return Err(Error::Syntax);
            } else if args.get(3).is_empty() {
                keys = options.remaining();
                break;
            } else {
                let text = "When using MIGRATE KEYS option, the key argument must be set to the empty string";
                return Err(Error::plain(text));
            }
        }
        let timeout = u64::try_from(args.integer(5)?).ok().filter(|&millis| millis > 0);
        // A port that is none fails as one on which nothing listens.
        let port = args.integer(2).ok().and_then(|port| port.try_into().ok()).unwrap_or(0);
        let sender = Sender {
            node,
            destination: Destination { host: String::from_utf8_lossy(args.get(1)).into(), port, credentials },
            db: args.integer(4)?,
            timeout: timeout
                .map_or(DEFAULT_TIMEOUT, |millis| Duration::from_millis(millis.min(u32::MAX.into()))),
            replaces,
        };
        let mut seen = hashbrown::HashSet::new();
        let keys = keys.iter().filter(|&&key| seen.insert(key)).map(|&key| key.into()).collect();
        Ok(Order { sender, keys, keeps_originals })
    }
}

fn migrate(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    if !call.caller.may_block() {
        return migrate_at_once(call, shard);
    }
    let (node, order) = (shard.node, Order::parse(call.args, shard.node)?);
    // A key that has just expired is deleted here, and that alone is to be propagated.
    call.is_rewritten = true;
    if order.keys.iter().all(|key| call.db.inspect(key).is_none()) {
        call.reply.simple("NOKEY");
        return Ok(());
    }
    if order.keeps_originals {
        let parcels = pack(call.db, &order.keys);
        return waiting::answer_in_background(shard, call, session, move |reply| {
            let _buffers = BufferScope::open();
            order.sender.send(&parcels).answer(reply)
        });
    }
    // The hold begins while this command has the keys, so that a rival for them is admitted only afterwards.
    let holding = Holding::begin(node, Hold::Keys(order.keys.iter().cloned().collect()));
    let origin = Origin {
        node,
        db: call.caller.db,
        slot: shard.view.topology.as_ref().and(order.keys.first()).map(|key| Slot::of(key)),
        is_replica: shard.view.status.is_replica,
    };
    waiting::answer_in_background(shard, call, session, move |reply| {
        let _buffers = BufferScope::open();
        origin.move_keys(order, holding, reply)
    })
}

/// `MIGRATE` in a transaction or a script, which no other command may see half done: the shards wait for the target.
pub(crate) fn migrate_at_once(call: &mut Call, shard: &mut Shard) -> Result {
    let order = Order::parse(call.args, shard.node)?;
    call.is_rewritten = true;
    let parcels = pack(call.db, &order.keys);
    if parcels.is_empty() {
        call.reply.simple("NOKEY");
        return Ok(());
    }
    let delivery = order.sender.send(&parcels);
    if !order.keeps_originals {
        delete(call.db, delivery.accepted.iter().map(|&index| &parcels[index].key[..]));
    }
    delivery.answer(call.reply)
}

/// Copies of the keys that exist. Big values share their memory with the originals.
fn pack(db: &mut Db, keys: &[Box<[u8]>]) -> Vec<Parcel> {
    let parcel = |key: &[u8]| Some(Parcel { entry: Some(db.inspect(key)?.clone()), key: key.into() });
    keys.iter().map(|key| &key[..]).filter_map(parcel).collect()
}

fn delete<'a>(db: &mut Db, keys: impl Iterator<Item = &'a [u8]>) {
    let mut command: Vec<&[u8]> = vec![b"DEL"];
    command.extend(keys.filter(|key| db.delete(key)));
    if command.len() > 1 {
        db.effects.push(Some(db.selected), &command);
    }
}

/// Where the keys are.
#[derive(Clone, Copy)]
struct Origin {
    node: &'static Node,
    db: DbIndex,
    /// The keys' slot, in cluster mode.
    slot: Option<Slot>,
    is_replica: bool,
}

/// Keys that the target has taken, each with the flag that a change raises.
type Watched = Vec<(Box<[u8]>, WatchFlag)>;

impl Origin {
    fn move_keys(self, order: Order, holding: Holding, reply: &mut Reply) -> Result {
        let Order { mut sender, keys, .. } = order;
        holding.let_earlier_requests_pass();
        let (parcels, watched) = self.with_keys(move |_, db| {
            let parcels = pack(db, &keys);
            let watched: Watched = parcels.iter().map(|it| (it.key.clone(), WatchFlag::default())).collect();
            for (key, flag) in &watched {
                db.keyspace_mut(Slot::of(key)).watchers.add(self.db, key, flag.clone());
            }
            (parcels, watched)
        });
        if parcels.is_empty() {
            reply.simple("NOKEY");
            return Ok(());
        }
        let mut delivery = sender.send_and_await_replicas(&parcels, self.slot);
        let moved = delivery.accepted.iter().map(|&index| watched[index].clone()).collect();
        let changed = self.delete_unchanged(moved);
        self.unwatch(watched);
        let changed = changed?;
        if !changed.is_empty() {
            sender.replaces = true;
            let failure = self.move_again(&sender, changed)?.failure;
            delivery.failure = delivery.failure.or(failure);
        }
        // Once clients are sent to the target, a successor must not have the keys any more.
        if self.slot.is_some() {
            let deadline = Instant::now() + sender.replica_timeout();
            copies::wait_for(self.node, Copies::Replicas, || Instant::now() >= deadline);
        }
        drop(holding);
        delivery.answer(reply)
    }

    fn move_again(self, sender: &Sender, keys: Vec<Box<[u8]>>) -> Result<Delivery> {
        let holding = Holding::begin(self.node, Hold::Writes);
        holding.let_earlier_requests_pass();
        let parcels: Vec<Parcel> = self.with_keys(|_, db| {
            keys.into_iter().map(|key| Parcel { entry: db.inspect(&key).cloned(), key }).collect()
        });
        let delivery = sender.send_and_await_replicas(&parcels, self.slot);
        let unwatched = |&index: &usize| (parcels[index].key.clone(), WatchFlag::default());
        self.delete_unchanged(delivery.accepted.iter().map(unwatched).collect())?;
        Ok(delivery)
    }

    /// Returns the keys that have changed.
    fn delete_unchanged(self, moved: Watched) -> Result<Vec<Box<[u8]>>> {
        let moved = Arc::new(moved);
        loop {
            let moved = moved.clone();
            let outcome = self.with_keys(move |shard, db| {
                if shard.view.status.is_replica && !self.is_replica {
                    let text =
                        "READONLY This node became a replica, so the keys were copied and not deleted.";
                    return Some(Err(Error::coded(text)));
                }
                // A pause promises replicas that the log stands still.
                shard.view.status.pauses.is_empty().then(|| {
                    let (changed, same): (Vec<_>, Vec<_>) = moved.iter().partition(|it| it.1.load(Relaxed));
                    delete(db, same.into_iter().map(|(key, _)| &key[..]));
                    Ok(changed.into_iter().map(|(key, _)| key.clone()).collect())
                })
            });
            match outcome {
                Some(outcome) => return outcome,
                None => std::thread::sleep(PAUSE_RETRY),
            }
        }
    }

    fn unwatch(self, watched: Watched) {
        let remove = move |_: &mut Shard, db: &mut Db| {
            for (key, flag) in watched {
                db.keyspace_mut(Slot::of(&key)).watchers.remove(self.db, &key, |it| Arc::ptr_eq(it, &flag));
            }
        };
        let Some(slot) = self.slot else { return self.with_keys(remove) };
        // Nothing depends on it, so the reply does not wait for another round trip to the shard.
        self.node.post(self.node.published.placement.get().owner(slot), move |shard, db| {
            loans::at_slot(shard, db, slot, remove)
        });
    }

    fn with_keys<R: Send + 'static>(self, job: impl FnOnce(&mut Shard, &mut Db) -> R + Send + 'static) -> R {
        with_slot(self.node, self.slot, move |shard, db| db.within(self.db, |db| job(shard, db)))
    }
}

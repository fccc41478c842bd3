//! In cluster mode, whether this node serves a request's slot, and where to send the client if not.

use crate::base::number::parse_integer;
use crate::base::slot::Slot;
use crate::cluster::{Member, Role, SlotMove, Status, Topology};
use crate::command::{Caller, CallerFlags, Error, Flags, KeyFlags, Reach, Result};
use crate::engine::connection::request::Request;
use crate::engine::connection::transaction::{Transaction, flags_of};
use crate::engine::context::Shard;
use crate::engine::features::addresses;
use crate::store::{Db, DbIndex};

/// Whether a slot is this node's with nothing more to look at: it is not moving, and the lease holds.
#[inline(always)]
pub(crate) fn serves_plainly(shard: &Shard, topology: &Topology, slot: Slot) -> bool {
    topology.serves(slot) && !shard.gate.fence.is_closed()
}

/// Fails with a redirect unless this node serves the request's slot. Call it on the core that is about to run the
/// request, with the slot's keyspace held; `transaction` is the one that the client has open. It also runs when a
/// command is queued, and then that keyspace may not be held.
#[inline]
pub(crate) fn check_slot(
    shard: &Shard,
    db: &mut Db,
    slot: Slot,
    request: Request,
    caller: &Caller,
    transaction: Option<&Transaction>,
) -> Result {
    match &shard.view.topology {
        Some(topology) if !serves_plainly(shard, topology, slot) => {
            check_unusual_slot(shard, db, topology, slot, request, caller, transaction)
        }
        _ => Ok(()),
    }
}

#[cold]
fn check_unusual_slot(
    shard: &Shard,
    db: &mut Db,
    topology: &Topology,
    slot: Slot,
    request: Request,
    caller: &Caller,
    transaction: Option<&Transaction>,
) -> Result {
    if caller.flags.contains(CallerFlags::IMPORTS) && topology.moving().receiving.contains(slot) {
        return Ok(());
    }
    let mut flags = flags_of(request, transaction);
    if matches!(request.command.reach, Reach::Transaction) && transaction.is_some_and(names_only_channels) {
        flags |= Flags::PUBSUB;
    }
    let owner = topology.owner(slot).ok_or_else(unserved)?;
    check_up(shard, topology, flags)?;
    // Admission holds such commands, but this one was admitted just before a promotion.
    if topology.moving().given.contains(slot) {
        return Err(try_again());
    }
    let is_mine = owner.id == topology.myself().id;
    let reads_a_copy = caller.flags.contains(CallerFlags::READ_ONLY) && !flags.contains(Flags::WRITE);
    let is_here = is_mine || topology.is_in_my_shard(slot) && (reads_a_copy || flags.contains(Flags::PUBSUB));
    let is_asking = caller.flags.contains(CallerFlags::ASKING) || flags.contains(Flags::ASKING);
    let may_import = is_asking && (topology.myself().role == Role::Master || reads_a_copy);
    let mut count_keys = || KeyCount::of(db, slot, request, caller, transaction);
    match topology.slot_move(slot) {
        Some(_) if request.command.name == "migrate" && topology.myself().role == Role::Master => Ok(()),
        Some(SlotMove::MigratingTo(target)) if is_here => match (count_keys(), topology.member(target)) {
            (KeyCount { spans_databases: true, .. }, _) => Err(try_again()),
            (KeyCount { missing: 0, .. }, _) | (_, None) => Ok(()),
            (KeyCount { present: 0, .. }, Some(target)) => Err(redirect(shard, "ASK", slot, target, caller)),
            _ => Err(try_again()),
        },
        Some(SlotMove::ImportingFrom(_)) if may_import => match count_keys() {
            KeyCount { missing: 1.., has_several: true, .. } | KeyCount { spans_databases: true, .. } => {
                Err(try_again())
            }
            _ => Ok(()),
        },
        _ if is_here => Ok(()),
        _ => Err(redirect(shard, "MOVED", slot, owner, caller)),
    }
}

/// Whether the slot of a transaction is that of sharded channels, and of no key.
fn names_only_channels(transaction: &Transaction) -> bool {
    let each = |test: fn(Request) -> bool| transaction.commands().iter().map(move |it| it.with_request(test));
    let is_channel = |request: Request| request.command.flags.contains(Flags::PUBSUB);
    let names_key = |Request { command, args, .. }: Request| {
        !command.flags.contains(Flags::PUBSUB) && command.keys_in(args).is_none_or(|keys| !keys.is_empty())
    };
    each(is_channel).any(|is_so| is_so) && !each(names_key).any(|is_so| is_so)
}

/// Fails while the cluster is down, except for what the directives allow then.
fn check_up(shard: &Shard, topology: &Topology, flags: Flags) -> Result {
    let config = &shard.view.config;
    let is_allowed = match topology.status() {
        Status::Ok if !shard.gate.fence.is_closed() => return Ok(()),
        _ if flags.contains(Flags::PUBSUB) => config.cluster_allow_pubsubshard_when_down,
        Status::Withholding => false,
        _ => config.cluster_allow_reads_when_down,
    };
    if !is_allowed {
        Err(Error::coded("CLUSTERDOWN The cluster is down"))
    } else if flags.contains(Flags::WRITE) {
        Err(Error::coded("CLUSTERDOWN The cluster is down and only accepts read commands"))
    } else {
        Ok(())
    }
}

pub(crate) fn redirect(shard: &Shard, code: &str, slot: Slot, to: &Member, caller: &Caller) -> Error {
    Error::coded(format!(
        "{code} {slot} {}",
        to.redirect_target(slot, addresses::endpoint_kind(shard), addresses::viewer_of(shard, caller))
    ))
}

/// Where the keys of a request are while their slot moves.
#[derive(Default)]
struct KeyCount {
    present: usize,
    missing: usize,
    has_several: bool,
    /// A command carries a key to another database, whose key of that name may be on the other node.
    spans_databases: bool,
}

impl KeyCount {
    /// Counts none for a command that is only being queued without its slot's keyspace held: `EXEC` checks again.
    pub(crate) fn of(
        db: &mut Db,
        slot: Slot,
        request: Request,
        caller: &Caller,
        transaction: Option<&Transaction>,
    ) -> KeyCount {
        let mut count = KeyCount::default();
        if !db.held().contains(db.placement.owner(slot)) {
            return count;
        }
        db.selected = caller.db;
        let has_databases = db.database_count() > 1;
        let mut first_key: Option<(DbIndex, Vec<u8>)> = None;
        let mut add = |request: Request, counts: bool| {
            let Request { command, args, .. } = request;
            match database_named_by(db, request) {
                Some(index) if command.name == "select" => db.selected = index,
                Some(index) => count.spans_databases |= counts && index != db.selected,
                None => {}
            }
            // A channel or a cursor is where its slot's owner is.
            let keys = command.keys_in(args).filter(|_| counts);
            let keys = keys.iter().flatten().filter(|key| !key.flags.contains(KeyFlags::NOT_KEY));
            for key in keys.map(|key| args.get(key.index)) {
                let (first_db, first_key) = first_key.get_or_insert_with(|| (db.selected, key.to_vec()));
                count.has_several |= (*first_db, &first_key[..]) != (db.selected, key);
                match db.peek(key) {
                    Some(_) => count.present += 1,
                    None => count.missing += 1,
                }
            }
        };
        // For a command that is being queued, those before it matter only for the database that they select.
        let is_exec = matches!(request.command.reach, Reach::Transaction);
        if is_exec || has_databases && !request.command.flags.contains(Flags::NOT_QUEUED) {
            for queued in transaction.into_iter().flat_map(Transaction::commands) {
                queued.with_request(|request| add(request, is_exec));
            }
        }
        add(request, true);
        db.selected = caller.db;
        count
    }
}

/// The database that a `SELECT`, `MOVE` or `COPY` names, if this node has it.
fn database_named_by(db: &Db, Request { command, args, .. }: Request) -> Option<DbIndex> {
    let at = match command.name {
        "select" => 1,
        "move" => 2,
        "copy" => (3..args.count()).rfind(|&at| args.is(at, "db"))? + 1,
        _ => return None,
    };
    let index = DbIndex::try_from(parse_integer(args.optional(at)?)?).ok();
    index.filter(|&index| usize::from(index) < db.database_count())
}

pub(crate) fn unserved() -> Error {
    Error::coded("CLUSTERDOWN Hash slot not served")
}

fn try_again() -> Error {
    Error::coded("TRYAGAIN Multiple keys request during rehashing of slot")
}

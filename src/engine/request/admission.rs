//! Whether a request may run: given who sends it, and given the state of the node.

use super::route::Route;
use super::{hold, redirects, route};
use crate::command::{Caller, CallerFlags, Error, Flags, Reach, Result};
use crate::drivers::replication::divergence;
use crate::engine::connection::request::Request;
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::engine::features::eviction::out_of_memory;
use crate::engine::features::{eviction, security};
use crate::engine::state::eviction::Pressure;
use crate::engine::state::status::{PauseReason, WriteRefusal};
use crate::resp::Protocol;
use crate::store::Db;

pub(crate) enum Refusal {
    Error(Error),
    /// Not now: it is admitted afresh when the node's status changes.
    Wait,
}

type Admission = std::result::Result<(), Refusal>;

impl From<Error> for Refusal {
    fn from(error: Error) -> Refusal {
        Refusal::Error(error)
    }
}

/// The checks that depend on the session.
#[inline]
pub(crate) fn admit(shard: &Shard, session: &Session, request: Request) -> Admission {
    let flags = request.command.flags;
    if session.needs_auth(&shard.view) && !flags.contains(Flags::NO_AUTH) {
        return Err(Error::coded("NOAUTH Authentication required.").into());
    }
    if flags.contains(Flags::PROTECTED)
        && !session.is_replayed()
        && !shard.view.config.enable_debug_command.allows(session.is_local())
    {
        let text = "DEBUG command not allowed. Start the server with enable-debug-command set to yes, or to \
            local for clients on its own host.";
        return Err(Error::plain(text).into());
    }
    security::authorize(shard, &session.caller, request)?;
    if session.caller.flags.intersects(CallerFlags::SUBSCRIBED | CallerFlags::MONITORING) {
        admit_listener(&session.caller, request)?;
    }
    if session.transaction.is_some() && flags.contains(Flags::NO_MULTI) {
        return Err(Error::plain(format!(
            "Command '{}' not allowed inside a transaction",
            request.command.full_name
        ))
        .into());
    }
    Ok(())
}

/// The checks that depend on the state of the node.
#[inline]
pub(crate) fn admit_now(
    shard: &mut Shard,
    db: &mut Db,
    session: &Session,
    request: Request,
    route: &Route,
) -> Admission {
    if shard.view.is_restricted || shard.gate.is_congested {
        admit_restricted(shard, db, session, request, route)?;
    }
    if shard.view.memory_limit.is_some() { admit_growth(shard, db, session, request, route) } else { Ok(()) }
}

fn admit_restricted(
    shard: &Shard,
    db: &mut Db,
    session: &Session,
    request: Request,
    route: &Route,
) -> Admission {
    let flags = match (request.command.reach, &session.transaction) {
        (Reach::Transaction, Some(transaction)) => transaction.flags(request.command.flags),
        _ => request.command.flags,
    };
    let may_write =
        flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) && !route::is_read_only_script(shard, request);
    let status = &shard.view.status;
    let needs_busy_shard =
        status.busy.contains(shard.id) || route.shards.iter().any(|id| status.busy.contains(id));
    // A failed disk or an endless script keeps the log congested, so a write that will be refused must not wait.
    let is_refused = !session.is_replayed()
        && (needs_busy_shard || flags.contains(Flags::WRITE) && !status.write_refusals.is_empty());
    if may_write && shard.gate.is_congested && !is_refused {
        return Err(Refusal::Wait);
    }
    let awaits_relocation = status.is_relocating && !route.shards.is_empty();
    if session.is_replayed() {
        let awaits_disk = may_write
            && status.write_refusals.contains_key(&WriteRefusal::AppendFailed)
            && !shard.view.config.replica_ignore_disk_write_errors;
        return if awaits_relocation || awaits_disk || status.busy.contains(shard.id) {
            Err(Refusal::Wait)
        } else {
            Ok(())
        };
    }
    if session.caller.flags.contains(CallerFlags::REPLICA) && !may_write && !awaits_relocation {
        return Ok(());
    }
    if shard.view.has_holds && hold::is_held(shard, session, request, route) {
        return Err(Refusal::Wait);
    }
    // A hand-over that fails leaves this node the master, and one that succeeds ends with a redirect.
    if may_write && status.is_replica && status.pauses.contains_key(&PauseReason::Failover) {
        return Err(Refusal::Wait);
    }
    if flags.contains(Flags::WRITE) {
        if let Some(slot) = route.slot {
            redirects::check_slot(shard, db, slot, request, &session.caller, session.transaction.as_ref())?;
            // The slot is this node's already, and its promotion is about to take effect.
            if status.is_replica {
                return Err(Refusal::Wait);
            }
        }
        check_writable(shard)?;
    }
    // Sentinels replace a master that fails `PING`.
    if let Some(error) = status.write_refusals.values().next().filter(|_| request.command.name == "ping") {
        return Err(error.clone().into());
    }
    if let Some(error) = status.lost_data.as_ref().filter(|_| !flags.contains(Flags::STALE)) {
        return Err(error.clone().into());
    }
    if status.is_stale && !shard.view.config.replica_serve_stale_data && !flags.contains(Flags::STALE) {
        let text = "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.";
        return Err(Error::coded(text).into());
    }
    if status.is_loading && !flags.contains(Flags::LOADING) {
        return Err(Error::coded("LOADING Redis is loading the dataset in memory").into());
    }
    if let Some(error) =
        status.busy_error.as_ref().filter(|_| needs_busy_shard && !flags.contains(Flags::ALLOW_BUSY))
    {
        return Err(error.clone().into());
    }
    if awaits_relocation || status.pauses.values().any(|pause| may_write || pause.includes_reads) {
        return Err(Refusal::Wait);
    }
    Ok(())
}

/// Whether a client's write would be accepted now. Scripts ask before theirs.
pub(crate) fn check_writable(shard: &Shard) -> Result {
    let status = &shard.view.status;
    if let Some(error) = status.write_refusals.values().next() {
        return Err(error.clone());
    }
    if shard.view.lacks_replicas {
        return Err(Error::coded("NOREPLICAS Not enough good replicas to write."));
    }
    if status.is_replica {
        if shard.view.config.replica_read_only {
            return Err(Error::coded("READONLY You can't write against a read only replica."));
        }
        divergence::note_own_write(shard.node);
    }
    Ok(())
}

/// What a subscriber or a monitor may not do.
#[cold]
fn admit_listener(caller: &Caller, Request { command, .. }: Request) -> Result {
    let reads_messages_as_replies =
        caller.flags.contains(CallerFlags::SUBSCRIBED) && caller.protocol == Protocol::Resp2;
    if reads_messages_as_replies && !command.flags.contains(Flags::WHILE_SUBSCRIBED) {
        let rule = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
        return Err(Error::plain(format!("Can't execute '{}': {rule}", command.full_name)));
    }
    let uses_keys = command.flags.intersects(Flags::READONLY | Flags::WRITE | Flags::MAY_REPLICATE);
    if caller.flags.contains(CallerFlags::MONITORING) && uses_keys {
        return Err(Error::plain("Replica can't interact with the keyspace"));
    }
    Ok(())
}

/// Lets a request that may need memory go on, wait or fail.
#[inline]
pub(crate) fn admit_growth(
    shard: &mut Shard,
    db: &mut Db,
    session: &Session,
    request: Request,
    route: &Route,
) -> Admission {
    let (flags, may_run_script) = match (request.command.reach, &session.transaction) {
        (Reach::Transaction, Some(transaction)) => {
            let flags = transaction.flags(request.command.flags);
            (flags, flags.contains(Flags::MAY_REPLICATE))
        }
        (reach, _) => (request.command.flags, matches!(reach, Reach::Script)),
    };
    if !flags.contains(Flags::DENYOOM) && !may_run_script {
        return Ok(());
    }
    match eviction::memory_pressure(shard, db) {
        Pressure::Behind(_) => {
            eviction::retry_writes_soon(shard);
            Err(Refusal::Wait)
        }
        Pressure::Full if flags.contains(Flags::DENYOOM) && !session.is_replayed() => {
            if let Some(slot) = route.slot {
                redirects::check_slot(
                    shard,
                    db,
                    slot,
                    request,
                    &session.caller,
                    session.transaction.as_ref(),
                )?;
            }
            Err(out_of_memory().into())
        }
        Pressure::Full | Pressure::Bearable => Ok(()),
    }
}

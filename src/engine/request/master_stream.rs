//! The commands that come from a replica's master: passing them on to the log, and reporting those that fail.

use crate::base::number::parse_integer;
use crate::command::{Args, Caller, CallerFlags, ClientRef, Error, Registered};
use crate::config::{NodeConfig, PropagationErrors};
use crate::engine::connection::Connection;
use crate::engine::connection::request::Request;
use crate::engine::connection::session::Session;
use crate::engine::context::{Node, Shard};
use crate::engine::work::replication;
use crate::replication::machine::Event;
use crate::store::{Db, DbIndex};

/// The beginnings of the errors that any server gives for the same command on the same data.
const DATA_ERRORS: [&str; 14] = [
    "WRONGTYPE",
    "BUSYKEY",
    "BUSYGROUP",
    "NOGROUP",
    "ERR no such key",
    "ERR index out of range",
    "ERR value is not a",
    "ERR hash value is not a",
    "ERR increment or decrement would overflow",
    "ERR increment would produce",
    "ERR resulting score is not a number",
    "ERR invalid expire time",
    "ERR The ID specified in X",
    "ERR The XGROUP subcommand requires the key to exist",
];

/// Whether an error may mean that a command has an option or content which its author knew and Ringshard does not.
pub fn is_not_understood(error: &[u8]) -> bool {
    !DATA_ERRORS.iter().any(|start| error.starts_with(start.as_bytes()))
}

/// Whether a command only tells replicas how slots are moving, and changes no data.
pub fn is_about_slots(args: Args) -> bool {
    args.count() > 1 && args.is(0, "cluster") && (args.is(1, "setslot") || args.is(1, "syncslots"))
}

/// The database that a replayed `SELECT` names, if this node has it.
pub fn database_named(config: &NodeConfig, index: &[u8]) -> Option<DbIndex> {
    let index = parse_integer(index).filter(|index| (0..config.database_count() as i64).contains(index))?;
    Some(index as DbIndex)
}

/// Whether a request selects a database that this node lacks. That must stop the stream even while it is queued, or
/// the rest of its transaction would run in another database.
pub fn selects_absent_database(request: Request, config: &NodeConfig) -> bool {
    request.command.name == "select" && database_named(config, request.args.get(1)).is_none()
}

/// Whether a command comes from the master. The AOF is replayed too, but by no connection.
fn is_master(caller: &Caller) -> bool {
    caller.flags.contains(CallerFlags::REPLAYED) && caller.client != ClientRef::default()
}

/// Passes a request of the master's, which has just been taken, on to the log.
///
/// Its bytes get the ticket under which it runs, so a snapshot's offset agrees with its content.
#[inline]
pub(crate) fn relay(shard: &mut Shard, db: &mut Db, connection: &mut Connection, request: &[u8]) {
    let session = &mut connection.session;
    session.is_quitting |= shard.node.replication.has_diverged();
    let Some(link) = session.link.as_mut().filter(|_| !session.is_quitting) else { return };
    shard.stats.bytes_from_master.add(link.count(request.len()) as u64);
    if session.transaction.is_some() {
        return link.defer(request);
    }
    let effects = if connection.awaited.is_empty() { &mut db.effects } else { shard.mesh.outbox.relayed() };
    link.relay(request, session.caller.db, effects);
}

/// Notes that a client may write to this replica.
pub(crate) fn note_own_write(node: &Node) {
    if !node.replication.has_own_writes() {
        replication::notify(node, Event::OwnWrite);
    }
}

/// Ends the master's stream before a command that was refused.
pub(crate) fn stop_following(shard: &Shard, session: &mut Session, error: &[u8]) {
    let Some(link) = &session.link else { return };
    let mut machine = replication::lock(shard.node);
    if machine.is_new_stop(link.taken()) {
        machine.notify(Event::StreamStopped(link.taken()));
        shard.stats.divergences.add(1);
        tracing::warn!("cannot follow the master's stream: {}", printable(error));
    }
    drop(machine);
    exit_if_configured(shard);
    session.is_quitting = true;
}

/// Whether a command is the master's and must not run, since an earlier one has failed.
#[inline(never)]
pub(crate) fn follows_failed_write(shard: &Shard, caller: &Caller) -> bool {
    let follows = is_master(caller) && shard.node.replication.has_diverged();
    if follows {
        // The command may be on its way into the AOF.
        shard.node.persistence.abandon_log();
    }
    follows
}

/// Notes that a replayed command has failed. Scripts and the AOF's loader deal with their commands' errors themselves.
#[cold]
pub(crate) fn report_divergence(
    shard: &Shard,
    caller: &Caller,
    command: &Registered,
    args: Args,
    error: &Error,
) {
    if !is_master(caller) || caller.flags.contains(CallerFlags::IN_SCRIPT) {
        return;
    }
    shard.stats.divergences.add(1);
    let name = &command.full_name;
    tracing::warn!("the replayed command {name} failed: {}", printable(&error.text(name)));
    if !is_about_slots(args) && command.name != "replconf" {
        exit_if_configured(shard);
        replication::notify(shard.node, Event::Diverged(caller.client));
    }
}

fn exit_if_configured(shard: &Shard) {
    let exits = match shard.view.config.propagation_error_behavior {
        PropagationErrors::Ignore => false,
        PropagationErrors::Panic => true,
        PropagationErrors::PanicOnReplicas => shard.view.config.replica_read_only,
    };
    if exits {
        tracing::error!("stopping, as propagation-error-behavior asks");
        std::process::exit(1);
    }
}

/// Makes an error, which can quote the master's data, fit for the server's log.
fn printable(error: &[u8]) -> String {
    crate::base::user_data::error_for_log(
        String::from_utf8_lossy(&error[..error.len().min(300)]).replace(char::is_control, " "),
    )
}

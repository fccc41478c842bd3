//! What a replica does with a part of its master's stream that it cannot apply.
//!
//! To pass over a write would be to lose it without a trace. A command that cannot even start stops the stream
//! before it. One that fails may have been passed on already, and overtaken on other shards, so it costs a full sync.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::State;
use crate::command::{Args, Caller, CallerFlags, ClientRef, Error, Registered};
use crate::config::{Config, PropagationErrors};
use crate::drivers::persistence::loading::database_named;
use crate::engine::connection::request::Request;
use crate::engine::connection::session::Session;
use crate::engine::context::{Node, Shard};
use crate::engine::features::disconnect;
use crate::engine::state::random_id;
use crate::replication::History;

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

/// It must stop the stream even while it is queued, or the rest of its transaction would run in another database.
pub fn selects_absent_database(request: Request, config: &Config) -> bool {
    request.command.name == "select" && database_named(config, request.args.get(1)).is_none()
}

/// The AOF is replayed too, but by no connection.
fn is_master(caller: &Caller) -> bool {
    caller.flags.contains(CallerFlags::REPLAYED) && caller.client != ClientRef::default()
}

/// The pauses before full syncs that may be of no more use than those before them.
#[derive(Default)]
pub(crate) struct Backoff(Duration);

impl Backoff {
    const SHORTEST: Duration = Duration::from_secs(1);

    const LONGEST: Duration = Duration::from_secs(60);

    /// The pause after a link that was up for so long and then met a write, or a snapshot, that it could not apply.
    pub fn after_failure(&mut self, up_for: Duration) -> Duration {
        let pause = if up_for < Self::LONGEST { self.0 } else { Duration::ZERO };
        self.0 = (pause * 2).clamp(Self::SHORTEST, Self::LONGEST);
        pause
    }
}

impl State {
    /// Whether this replica has yet to get past a write that it could not apply.
    pub(crate) fn is_at_failed_write(&self, node: &Node) -> bool {
        self.master.as_ref().is_some_and(|master| {
            self.diverged_at.is_some() || master.stuck.is_some_and(|(offset, _)| offset >= node.log.end())
        })
    }

    /// The data counts as whole from now on: a full sync has replaced it, or the node has been promoted.
    pub(crate) fn forget_divergence(&mut self, node: &Node) {
        self.diverged_at = None;
        self.master.iter_mut().for_each(|master| master.stuck = None);
        // Later writes may build on the node's own, and could not be replayed from an AOF that lacks those.
        if node.replication.has_own_writes.swap(false, Relaxed) && self.master.is_none() {
            node.persistence.abandon_log();
        }
    }
}

/// Notes that a client may write to this replica.
pub(crate) fn note_own_write(node: &Node) {
    if !node.replication.has_own_writes.load(Relaxed) {
        node.replication.has_own_writes.store(true, Relaxed);
    }
}

/// Ends the master's stream before a command that was refused.
pub(crate) fn stop_following(shard: &Shard, session: &mut Session, error: &[u8]) {
    let Some(link) = &session.link else { return };
    let mut state = shard.node.replication.state.lock();
    if let Some(master) = state.master.as_mut().filter(|it| it.stuck.is_none_or(|at| at.0 != link.taken)) {
        master.stuck = Some((link.taken, Instant::now()));
        shard.stats.divergences.add(1);
        tracing::warn!("cannot follow the master's stream: {}", printable(error));
    }
    drop(state);
    exit_if_configured(shard);
    session.is_quitting = true;
}

/// Whether a command is the master's and must not run, since an earlier one has failed.
#[inline(never)]
pub(crate) fn follows_failed_write(shard: &Shard, caller: &Caller) -> bool {
    let follows = is_master(caller) && shard.node.replication.has_diverged.load(Relaxed);
    if follows {
        // It may be on its way into the AOF.
        shard.node.persistence.abandon_log();
    }
    follows
}

/// Notes that a replayed command has failed. A script answers for its own commands, and the AOF's loader for its.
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
        give_up_history(shard, caller.client);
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

/// The link may have closed already, while the command was on its way to this shard.
fn give_up_history(shard: &Shard, client: ClientRef) {
    let (node, mut state) = (shard.node, shard.node.replication.state.lock());
    node.persistence.abandon_log();
    if !node.replication.has_diverged.swap(true, Relaxed) {
        tracing::warn!("this replica has missed a write, and asks for a full sync");
        state.diverged_at = state.position(node);
        (state.history, state.is_recorded) = (History::new(random_id::random_id()), false);
        state.drop_replicas(node);
        node.post(client.shard, move |shard, db| disconnect::disconnect(shard, db, client));
    }
}

/// An error can quote the master's data.
fn printable(error: &[u8]) -> String {
    String::from_utf8_lossy(&error[..error.len().min(300)]).replace(char::is_control, " ")
}

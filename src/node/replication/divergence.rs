//! What a replica does with a part of its master's stream that it cannot apply.
//!
//! To pass over a write would be to lose it without a trace. A command that cannot even start stops the stream
//! before it. One that fails for want of understanding may have been passed on already, so it costs a full sync.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::LinkState;
use crate::command::{Args, ClientRef, Error};
use crate::config::{Config, PropagationErrors};
use crate::node::persistence::database_named;
use crate::node::{Request, Session, Shard};
use crate::replication::History;

/// Whether an error means that a command has an option or content which its author knew and Ringshard does not.
pub fn is_not_understood(error: &[u8]) -> bool {
    ["ERR syntax error", "ERR Bad data format", "ERR DUMP payload", "ERR DB index is out of range"]
        .iter()
        .any(|start| error.starts_with(start.as_bytes()))
}

/// Whether a command only tells replicas how slots are moving, and changes no data.
pub fn is_about_slots(args: Args) -> bool {
    args.count() > 1 && args.is(0, "cluster") && (args.is(1, "setslot") || args.is(1, "syncslots"))
}

/// It must stop the stream even while it is queued, or the rest of its transaction would run in another database.
pub fn selects_absent_database(request: Request, config: &Config) -> bool {
    request.command.name == "select" && database_named(config, request.args.get(1)).is_none()
}

impl Shard {
    /// Ends the master's stream before a command that was refused.
    pub(in crate::node) fn stop_following(&self, session: &mut Session, error: &[u8]) {
        let Some(link) = &session.link else { return };
        tracing::warn!("cannot follow the master's stream: {}", String::from_utf8_lossy(error));
        if let Some(master) = &mut self.node.replication.state.lock().master {
            master.stuck.take_if(|(offset, _)| *offset != link.taken);
            master.stuck.get_or_insert((link.taken, Instant::now()));
        }
        session.is_quitting = true;
    }

    /// Notes that a command which the master ran has failed here.
    #[cold]
    pub(in crate::node) fn report_divergence(&self, client: ClientRef, command: &str, error: &Error) {
        self.stats.divergences.add(1);
        let text = error.text(command);
        tracing::warn!("the replayed command {command} failed: {}", String::from_utf8_lossy(&text));
        let stops = match self.view.config.propagation_error_behavior {
            PropagationErrors::Ignore => false,
            PropagationErrors::Panic => true,
            PropagationErrors::PanicOnReplicas => {
                self.view.status.is_replica && self.view.config.replica_read_only
            }
        };
        if stops {
            tracing::error!("stopping, as propagation-error-behavior asks");
            std::process::exit(1);
        }
        if is_not_understood(&text) {
            self.give_up_history(client);
        }
    }

    fn give_up_history(&self, client: ClientRef) {
        let (node, mut state) = (self.node, self.node.replication.state.lock());
        if state.master.as_ref().is_none_or(|master| master.link != LinkState::Up(client)) {
            return;
        }
        node.persistence.abandon_log();
        if !node.replication.has_diverged.swap(true, Relaxed) {
            tracing::warn!("this replica has missed a write, and asks for a full sync");
            (state.history, state.is_recorded) = (History::new(crate::node::random_id()), false);
            state.drop_replicas(node);
            node.post(client.shard, move |shard, db| shard.disconnect(db, client));
        }
    }
}

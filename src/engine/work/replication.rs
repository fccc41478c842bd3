//! Gives events to replication's state machine, from any thread. Their actions are carried out before a call returns.

use std::ops::Deref;
use std::time::Duration;

use parking_lot::MutexGuard;

use crate::config::Config;
use crate::engine::context::Node;
use crate::engine::state::replication::{AckWaiter, ReplicationState};
use crate::engine::state::status::PauseReason;
use crate::replication::machine::{Event, Goal, Machine, Refusal, Settings, Stage};
use crate::replication::{Offset, Position};

/// How often a thread that waits for replicas asks whether to give up.
const GIVE_UP_PERIOD: Duration = Duration::from_millis(2);

/// The machine with its lock held, for questions and events that must see the same state.
pub(crate) struct LockedMachine<'a> {
    node: &'a Node,
    state: MutexGuard<'a, ReplicationState>,
}

impl LockedMachine<'_> {
    pub fn handle(&mut self, event: Event<AckWaiter>) -> Result<(), Refusal> {
        let (node, machine) = (self.node, self.state.machine_mut());
        machine.freeze_offset(node.status().pauses.keys().any(|reason| *reason != PauseReason::Client));
        let outcome = machine.handle(event, node.log.end(), node.replication.now());
        node.replication.run_driver(&mut self.state);
        outcome
    }

    /// For an event that is never refused, or only because it has become obsolete.
    pub fn notify(&mut self, event: Event<AckWaiter>) {
        let _ = self.handle(event);
    }

    /// Where the data stands in the replication stream, if that is recorded. Exact only at a barrier.
    pub fn position(&self) -> Option<Position> {
        let (id, log) = (self.recorded_id()?.to_owned(), &self.node.log);
        Some(Position { id, offset: log.end(), db: log.selected().unwrap_or(0) })
    }

    pub fn state(&mut self) -> &mut ReplicationState {
        &mut self.state
    }
}

impl Deref for LockedMachine<'_> {
    type Target = Machine<AckWaiter>;

    fn deref(&self) -> &Machine<AckWaiter> {
        self.state.machine()
    }
}

pub(crate) fn lock(node: &Node) -> LockedMachine<'_> {
    let mut state = node.replication.lock();
    state.machine_mut().configure(settings(&node.config()));
    LockedMachine { node, state }
}

/// As [`LockedMachine::notify`].
pub(crate) fn notify(node: &Node, event: Event<AckWaiter>) {
    lock(node).notify(event);
}

/// As [`LockedMachine::position`].
pub(crate) fn position(node: &Node) -> Option<Position> {
    lock(node).position()
}

/// Has effects go to the log. They all do from the next `barrier::quiesce` on, so attach readers there.
pub(crate) fn start_logging(node: &Node) {
    notify(node, Event::LogWanted);
}

/// Whether effects go to the log, and will for as long as a reader that exists now does.
pub(crate) fn keeps_logging(node: &Node) -> bool {
    lock(node).status().is_logging
}

/// Whether some replica has finished its sync.
pub(crate) fn has_online_replica(node: &Node) -> bool {
    lock(node).replicas_in(Stage::Online).next().is_some()
}

/// Blocks until the log up to `offset` has got as far as `goal` says, or `gives_up`. Says whether it has.
/// Not for the cores, only for other threads.
pub(crate) fn wait_for_replicas(
    node: &Node,
    goal: Goal,
    offset: Offset,
    gives_up: impl Fn() -> bool,
) -> bool {
    let token = AckWaiter::Thread(std::thread::current().id());
    notify(node, Event::Wait { token, goal, offset });
    let mut timeout = Duration::ZERO;
    while !node.replication.await_answer(token, timeout) {
        if gives_up() {
            notify(node, Event::CancelWait(token));
            return false;
        }
        timeout = GIVE_UP_PERIOD;
    }
    true
}

fn settings(config: &Config) -> Settings {
    Settings {
        cluster_enabled: config.cluster_enabled,
        has_replicaof: config.replicaof.is_some(),
        appendonly: config.appendonly,
        min_replicas_max_lag: config.min_replicas_max_lag,
        ping_period: config.repl_ping_replica_period,
        backlog_ttl: config.repl_backlog_ttl,
        diskless_sync_delay: config.repl_diskless_sync_delay,
        diskless_sync_max_replicas: config.repl_diskless_sync_max_replicas,
    }
}

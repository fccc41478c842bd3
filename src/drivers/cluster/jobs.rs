//! This node's side of each atomic migration, as `CLUSTER GETSLOTMIGRATIONS` shows it, and the means to stop it.

use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::hold::Holding;
use crate::cluster::migration::{MigrationId, Rollback, Stage};
use crate::cluster::{Cluster, NodeId, SlotSet};
use crate::command::ClientRef;
use crate::engine::context::Node;
use crate::engine::features::disconnect;
use crate::replication::Offset;
use crate::resp::Reply;
use crate::runtime::clock;

/// The running and the recent migrations, the newest first.
static JOBS: Mutex<Vec<Arc<Job>>> = Mutex::new(Vec::new());

pub(super) struct Job {
    pub id: MigrationId,
    pub operation: Operation,
    pub slots: SlotSet,
    pub source: NodeId,
    pub target: NodeId,
    created: u64,
    pub progress: Mutex<Progress>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Export,
    Import,
}

#[derive(Default)]
pub(crate) struct Progress {
    pub state: State,
    /// Why it was given up, if this node's driver did that.
    pub message: String,
    pub is_cancelled: bool,
    /// The copying is over, though the outcome may not be known yet.
    pub is_stopped: bool,
    updated: u64,
    pub last_heard: u64,
    /// On the source: the connection to the target, how far the log has been read, and the changes not yet sent.
    pub socket: Option<TcpStream>,
    pub log_position: Option<Offset>,
    pub unsent_bytes: u64,
    pub pause: Option<(Holding, Instant)>,
    /// On the target: the source's connection, and how often the data had been flushed when it began.
    pub client: Option<ClientRef>,
    pub flushes: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum State {
    #[default]
    Connecting,
    Snapshotting,
    Replicating,
    Paused,
    Given,
    Receiving,
    Ready,
    Clearing,
    Success,
    Failed,
    Cancelled,
}

impl State {
    /// Valkey's name for its nearest state.
    fn name(self) -> &'static str {
        match self {
            State::Connecting => "connecting",
            State::Snapshotting => "snapshotting",
            State::Replicating => "replicating",
            State::Paused => "failover-paused",
            State::Given => "failover-granted",
            State::Receiving => "receiving-snapshot",
            State::Ready => "failover-requested",
            State::Clearing => "cleaning-up",
            State::Success => "success",
            State::Failed => "failed",
            State::Cancelled => "cancelled",
        }
    }

    fn is_final(self) -> bool {
        matches!(self, State::Success | State::Failed | State::Cancelled)
    }
}

pub(super) fn unix_seconds() -> u64 {
    clock::unix_time().as_secs()
}

impl Job {
    /// Lists a migration that the state machine has a record of.
    pub fn add(cluster: &Cluster, id: MigrationId) -> Option<Arc<Job>> {
        let migration = cluster.migrations().find(|migration| migration.id == id)?;
        let (operation, state) = match migration.stage {
            Stage::Sending => (Operation::Export, State::Connecting),
            Stage::Given | Stage::Reclaiming => (Operation::Export, State::Given),
            Stage::Receiving => (Operation::Import, State::Receiving),
            Stage::Ready { .. } => (Operation::Import, State::Ready),
            Stage::Clearing => return None,
        };
        let (myself, peer, now) = (cluster.myself().id, migration.peer, unix_seconds());
        let (source, target) = if operation == Operation::Export { (myself, peer) } else { (peer, myself) };
        let progress = Mutex::new(Progress { state, updated: now, last_heard: now, ..Progress::default() });
        let slots = migration.slots.clone();
        let job = Arc::new(Job { id, operation, slots, source, target, created: now, progress });
        JOBS.lock().insert(0, job.clone());
        Some(job)
    }

    pub fn all() -> Vec<Arc<Job>> {
        JOBS.lock().clone()
    }

    pub fn running() -> Vec<Arc<Job>> {
        JOBS.lock().iter().filter(|job| !job.progress.lock().state.is_final()).cloned().collect()
    }

    pub fn find(id: MigrationId) -> Option<Arc<Job>> {
        Job::running().into_iter().find(|job| job.id == id)
    }

    pub fn is_stopped(&self) -> bool {
        self.progress.lock().is_stopped
    }

    /// A step of the copying, unless that has been stopped.
    pub fn advance(&self, state: State) {
        let mut progress = self.progress.lock();
        if !progress.is_stopped {
            (progress.state, progress.updated) = (state, unix_seconds());
        }
    }

    /// Rolls the migration back, unless it is too late for that. Says whether it did.
    pub fn abandon(&self, node: &Node, cluster: &mut Cluster, reason: &str) -> bool {
        let is_abandoned = cluster.abandon_migration(self.id);
        if is_abandoned {
            tracing::warn!("migration {} was given up: {}", self.id, crate::base::user_data::for_log(reason));
            self.progress.lock().message = reason.into();
            self.stop(node, State::Clearing);
        }
        is_abandoned
    }

    /// Ends the copying at once, whatever its thread is waiting for.
    pub fn stop(&self, node: &Node, state: State) {
        let mut progress = self.progress.lock();
        (progress.state, progress.updated, progress.is_stopped) = (state, unix_seconds(), true);
        (progress.pause, progress.log_position, progress.unsent_bytes) = (None, None, 0);
        if let Some(socket) = progress.socket.take() {
            let _ = socket.shutdown(Shutdown::Both);
        }
        if let Some(client) = progress.client.take() {
            node.post(client.shard, move |shard, db| disconnect::disconnect(shard, db, client));
        }
    }

    /// The bytes of changes that are kept for the target, with those of the log not yet sorted out.
    pub fn backlog(&self, node: &Node) -> u64 {
        let progress = self.progress.lock();
        progress.unsent_bytes + progress.log_position.map_or(0, |read| node.log.end().saturating_sub(read))
    }

    pub fn describe(&self, node: &Node, reply: &mut Reply) {
        let (backlog, progress) = (self.backlog(node), self.progress.lock());
        let operation = if self.operation == Operation::Export { "EXPORT" } else { "IMPORT" };
        let ranges: Vec<_> = self.slots.ranges().map(|(first, last)| format!("{first}-{last}")).collect();
        let text = |reply: &mut Reply, name: &str, value: &str| {
            [name, value].into_iter().for_each(|it| reply.bulk(it))
        };
        let number = |reply: &mut Reply, name: &str, value: u64| {
            reply.bulk(name);
            reply.integer(value);
        };
        reply.map(12);
        text(reply, "name", self.id.as_str());
        text(reply, "operation", operation);
        text(reply, "slot_ranges", &ranges.join(" "));
        text(reply, "target_node", self.target.as_str());
        text(reply, "source_node", self.source.as_str());
        number(reply, "create_time", self.created);
        number(reply, "last_update_time", progress.updated);
        number(reply, "last_ack_time", progress.last_heard);
        text(reply, "state", progress.state.name());
        text(reply, "message", &progress.message);
        // Nothing is forked.
        number(reply, "cow_size", 0);
        number(reply, "remaining_repl_size", backlog);
    }
}

/// Lists the migrations that this master has from its disk or from its predecessor.
pub(super) fn adopt_migrations(cluster: &Cluster) {
    for migration in cluster.migrations().filter(|_| cluster.myself().is_master()) {
        if Job::find(migration.id).is_none() {
            Job::add(cluster, migration.id);
        }
    }
}

pub(super) fn end_job(node: &Node, id: MigrationId, outcome: Result<(), Rollback>) {
    let Some(job) = Job::find(id) else { return };
    let mut progress = job.progress.lock();
    let state = match outcome {
        Ok(()) => State::Success,
        Err(_) if progress.is_cancelled => State::Cancelled,
        Err(_) => State::Failed,
    };
    if let Err(reason) = outcome
        && progress.message.is_empty()
    {
        progress.message = reason.to_string();
    }
    drop(progress);
    job.stop(node, state);

    let mut left_to_keep = node.config().cluster_slot_migration_log_max_len;
    JOBS.lock().retain(|job| {
        let is_final = job.progress.lock().state.is_final();
        let is_kept = !is_final || left_to_keep > 0;
        left_to_keep = left_to_keep.saturating_sub(is_final.into());
        is_kept
    });
}

//! Replication's decisions as a state machine: roles, replication IDs, the choice of sync, acknowledgements and
//! `FAILOVER`.
//!
//! It does no I/O, takes no lock and reads no clock, and the stream's bytes never pass through it. A driver gives it
//! each [`Event`], carries out the [`Action`]s that [`Machine::poll`] then returns, in order and before the next event,
//! and sends [`Event::Wake`] at [`Machine::next_wake`].

mod acks;
mod divergence;
mod event;
mod failover;
mod link;
mod protection;
mod refusal;
mod replicas;
mod restart;
mod role;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

use self::acks::Waiter;
pub use self::acks::{Goal, Tally};
pub use self::event::{Action, Drain, Epoch, Event};
use self::failover::Failover;
pub use self::failover::{FailoverPlan, FailoverState};
pub use self::link::{LinkFailure, LinkState, Master};
pub use self::protection::{KeyCounts, SnapshotOffer, Source};
pub use self::refusal::{DATA_LOST, Refusal};
pub use self::replicas::{Psync, PsyncRequest, RdbFilter, ReplconfOptions, Replica, Stage, SyncCounts};
use self::restart::Restart;
pub use self::restart::Standing;
use super::{Offset, ReplicationIds};

/// A reading of a monotonic clock: the time since some fixed instant.
pub type Time = Duration;

/// How often replicas are checked for lag, and the backlog for disuse.
const CRON_PERIOD: Duration = Duration::from_millis(100);

/// The directives that replication's decisions depend on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    pub cluster_enabled: bool,
    /// The configuration has a `replicaof` line.
    pub has_replicaof: bool,
    pub appendonly: bool,
    pub min_replicas_max_lag: Duration,
    pub ping_period: Duration,
    pub backlog_ttl: Duration,
    pub diskless_sync_delay: Duration,
    pub diskless_sync_max_replicas: usize,
}

/// What the rest of the node must know of replication to admit and run a command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub is_replica: bool,
    /// This replica's link to its master is down.
    pub is_stale: bool,
    /// The log takes the master's stream, and not the effects of commands.
    pub is_relaying: bool,
    /// Writes go to the log.
    pub is_logging: bool,
    /// The replicas that count for `min-replicas-to-write`.
    pub good_replicas: usize,
    /// This master restarted without data that a replica holds, and waits for sentinels to replace it.
    pub has_lost_data: bool,
    /// A write from the present link to the master has failed, so nothing more from that link may run.
    pub has_diverged: bool,
    /// Clients have written to this replica since its last full sync. The AOF lacks those writes.
    pub has_own_writes: bool,
}

/// One node's replication. A `T` names something that waits for acknowledgements.
pub struct Machine<T> {
    settings: Settings,
    /// Writes are paused for a failover or a shutdown, which rely on the offset standing still.
    is_offset_frozen: bool,
    /// The time and the end of the log, as of the latest event.
    now: Time,
    log_end: Offset,
    new_id: Box<dyn FnMut() -> String + Send>,
    actions: VecDeque<Action<T>>,
    status: Status,

    ids: ReplicationIds,
    /// The log has had every change since the replication ID was taken, so that offsets mean something.
    is_recorded: bool,
    /// The replication ID was changed at start-up, and no replica has asked for the stream since.
    is_branch_unseen: bool,
    /// When the log last had a use.
    log_wanted: Time,
    /// How much of the log is in the AOF on disk. `None` without a complete AOF.
    aof_synced: Option<Offset>,

    epoch: Epoch,
    master: Option<Master>,
    /// The replication ID and offset at which a write of the master's failed, until a full sync or a promotion.
    diverged_at: Option<(String, Offset)>,
    /// In a cluster, where this replica's data came from, if it is to be kept from a master that has lost its own.
    cluster_source: Option<Source>,

    replicas: Vec<Replica>,
    /// The addresses of the replicas that could not follow the stream, until they get a full sync.
    stopped_replicas: VecDeque<(String, u16)>,
    is_sending_snapshot: bool,
    sync_counts: SyncCounts,
    waiters: Vec<Waiter<T>>,
    failover: Option<Failover>,
    failovers_begun: u64,
    restart: Restart,
    /// The addresses of the replicas that were refused because they have data that this master lacks.
    refused_replicas: Vec<(String, u16)>,

    /// `None` until the node has loaded its data.
    next_cron: Option<Time>,
    last_ping: Time,
}

impl<T: PartialEq> Machine<T> {
    /// A master without replicas. `new_id` makes replication IDs: forty random hexadecimal digits.
    pub fn new(mut new_id: impl FnMut() -> String + Send + 'static, now: Time) -> Self {
        Machine {
            settings: Settings::default(),
            is_offset_frozen: false,
            now,
            log_end: 0,
            ids: ReplicationIds::new(new_id()),
            new_id: Box::new(new_id),
            actions: VecDeque::new(),
            status: Status::default(),
            is_recorded: false,
            is_branch_unseen: false,
            log_wanted: now,
            aof_synced: None,
            epoch: Epoch(0),
            master: None,
            diverged_at: None,
            cluster_source: None,
            replicas: Vec::new(),
            stopped_replicas: VecDeque::new(),
            is_sending_snapshot: false,
            sync_counts: SyncCounts::default(),
            waiters: Vec::new(),
            failover: None,
            failovers_begun: 0,
            restart: Restart::Unproven(now),
            refused_replicas: Vec::new(),
            next_cron: None,
            last_ping: now,
        }
    }

    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
    }

    /// Says whether writes are paused for a failover or a shutdown. No `PING` enters the stream while they are.
    pub fn freeze_offset(&mut self, is_frozen: bool) {
        self.is_offset_frozen = is_frozen;
    }

    /// Takes an event, given the end of the log and the time. A refused event may still have actions.
    pub fn handle(&mut self, event: Event<T>, log_end: Offset, now: Time) -> Result<(), Refusal> {
        (self.log_end, self.now) = (log_end, now);
        match event {
            Event::Wake { log_has_readers } => self.wake(log_has_readers),
            Event::Loaded { is_authoritative } => {
                self.note_loaded(is_authoritative);
                self.next_cron = Some(now + CRON_PERIOD);
            }
            Event::Restored(position) => self.restore(position),
            Event::LogWanted => self.want_log(),
            Event::AofSynced(offset) => self.note_aof_synced(offset),
            Event::Drained(drain) => self.drained(drain),

            Event::Follow { host, port } => self.follow(host, port),
            Event::Promote => self.promote(),
            Event::Failover(plan) => self.begin_failover(plan)?,
            Event::AbortFailover => self.abort_failover("a client asked")?,
            Event::TakeOver { id } => self.take_over(&id)?,

            Event::Connecting(epoch) => self.note_connecting(epoch)?,
            Event::PsyncAccepted { epoch, continues_as } => self.note_psync_accepted(epoch, continues_as)?,
            Event::SnapshotOffered(epoch, offer) => self.check_snapshot(epoch, &offer)?,
            Event::SnapshotLoaded(epoch, position) => self.note_snapshot_loaded(epoch, position)?,
            Event::Resynced(epoch) => self.note_resynced(epoch)?,
            Event::LinkUp(epoch, client) => self.note_link_up(epoch, client)?,
            Event::LinkAlive(client) => self.note_link_alive(client),
            Event::LinkClosed(epoch, failure) => self.note_link_closed(epoch, failure)?,
            Event::StreamStopped(offset) => self.note_stream_stopped(offset),
            Event::Diverged(client) => self.diverge(client),
            Event::OwnWrite => self.publish(|status| status.has_own_writes = true),
            Event::ClusterProtects(source) => self.cluster_source = source,
            Event::SyncReported => self.note_sync_reported(),

            Event::Psync(psync) => self.accept_replica(psync)?,
            Event::SnapshotBegan => self.enlist_waiting_replicas(|_| true),
            Event::SnapshotBeganFor(clients) => {
                self.enlist_waiting_replicas(|client| clients.contains(&client))
            }
            Event::ReplicaIdentified(client, dialect) => self.identify_replica(client, dialect),
            Event::ReplicaStopped(client) => self.note_replica_stopped(client),
            Event::SnapshotSent(client) => self.bring_online(client),
            Event::SnapshotEnded => self.note_snapshot_ended(),
            Event::Ack { client, applied, synced } => self.note_ack(client, applied, synced),
            Event::ReplicaClosed(client) => self.forget_replica(client),
            Event::SetSlot(command) => self.replicate_setslot(command),

            Event::Wait { token, goal, offset } => self.wait(token, goal, offset),
            Event::CancelWait(token) => self.cancel_wait(&token),
        }
        Ok(())
    }

    pub fn poll(&mut self) -> Option<Action<T>> {
        self.actions.pop_front()
    }

    /// When [`Event::Wake`] is next due, if ever.
    pub fn next_wake(&self) -> Option<Time> {
        let reconnect = self.master.as_ref().and_then(|master| master.reconnect_at);
        [self.next_cron, reconnect, self.failover_timeout(), self.snapshot_due()].into_iter().flatten().min()
    }

    pub fn status(&self) -> Status {
        self.status
    }

    pub fn ids(&self) -> &ReplicationIds {
        &self.ids
    }

    /// The replication ID, if the log has had every change under it, so that its offsets describe the data.
    pub fn recorded_id(&self) -> Option<&str> {
        self.is_recorded.then_some(&self.ids.id)
    }

    fn wake(&mut self, log_has_readers: bool) {
        if self.next_cron.is_some_and(|due| due <= self.now) {
            self.next_cron = Some(self.now + CRON_PERIOD);
            self.cron(log_has_readers);
        }
        self.advance_failover();
        self.start_snapshot_if_due();
        self.reconnect_if_due();
    }

    fn cron(&mut self, log_has_readers: bool) {
        self.act(Action::ResizeBacklog);
        if self.since(self.last_ping) >= self.settings.ping_period {
            self.last_ping = self.now;
            self.tell_replicas(&["PING"]);
        }
        self.count_good_replicas();
        self.answer_waiters();

        let is_log_used =
            self.master.is_some() || !self.replicas.is_empty() || self.settings.appendonly || log_has_readers;
        if is_log_used || self.settings.backlog_ttl.is_zero() {
            self.log_wanted = self.now;
        } else if self.since(self.log_wanted) > self.settings.backlog_ttl && self.status.is_logging {
            tracing::info!(
                "dropping the replication backlog, which no replica has used for repl-backlog-ttl"
            );
            self.forget_history();
            self.publish(|status| status.is_logging = false);
        }
    }

    fn want_log(&mut self) {
        self.log_wanted = self.now;
        self.act(Action::ResizeBacklog);
        self.publish(|status| status.is_logging = true);
    }

    /// Takes a new replication ID that nobody can continue from.
    fn forget_history(&mut self) {
        (self.ids, self.is_recorded) = (ReplicationIds::new((self.new_id)()), false);
    }

    /// Adds a command of the master's own to the stream, unless the offset must stand still.
    fn tell_replicas(&mut self, command: &[&str]) {
        let is_own_stream = self.master.is_none() && !self.status.is_relaying;
        if is_own_stream && !self.replicas.is_empty() && !self.is_offset_frozen && self.failover.is_none() {
            self.append(command);
        }
    }

    fn append(&mut self, command: &[&str]) {
        self.act(Action::Append(command.iter().map(|&word| word.to_owned()).collect()));
    }

    fn publish(&mut self, change: impl FnOnce(&mut Status)) {
        let before = self.status;
        change(&mut self.status);
        if self.status != before {
            self.act(Action::Publish(self.status));
        }
    }

    fn act(&mut self, action: Action<T>) {
        self.actions.push_back(action);
    }

    fn since(&self, earlier: Time) -> Duration {
        self.now.saturating_sub(earlier)
    }
}

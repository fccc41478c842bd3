//! A master's replicas: whether each gets a partial or a full sync, and when a snapshot is taken for them.

use super::{Action, Machine, Refusal, Time};
use crate::command::ClientRef;
use crate::replication::Offset;
use crate::replication::dialect::Dialect;

/// Beyond this many, the oldest is forgotten. It then stops once more at the same command.
const MAX_STOPPED_REPLICAS: usize = 1024;

/// What a client has said of itself with `REPLCONF`.
#[derive(Clone, Debug, Default)]
pub struct ReplconfOptions {
    pub port: u16,
    pub address: Option<String>,
    /// `capa eof`: it takes a snapshot of unannounced length.
    pub takes_end_mark: bool,
    /// `capa psync2`: it takes a replication ID after `+CONTINUE`.
    pub takes_new_id: bool,
    pub wants_only_snapshot: bool,
    pub rdb_filter: Option<RdbFilter>,
    /// It has named its version, as Valkey does since it replicates `CLUSTER SETSLOT`.
    pub takes_setslot: bool,
    pub dialect: Dialect,
}

/// What `REPLCONF rdb-filter-only` keeps of a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RdbFilter {
    Nothing,
    Functions,
}

/// The arguments of `PSYNC`: how much of which stream a replica has.
#[derive(Clone, Debug)]
pub struct PsyncRequest {
    pub id: String,
    pub offset: Option<Offset>,
}

/// A client that asks to become a replica, and what the answer depends on outside the machine.
#[derive(Clone, Debug, Default)]
pub struct Psync {
    pub client: ClientRef,
    pub host: String,
    pub options: ReplconfOptions,
    /// `None` for `SYNC`.
    pub request: Option<PsyncRequest>,
    /// The log can be read from the requested offset on.
    pub is_in_backlog: bool,
    /// A sentinel is connected to this node.
    pub is_watched: bool,
    /// This restarted master has yet to hear over the cluster bus whether a replica has newer data.
    pub is_withholding: bool,
}

#[derive(Clone, Debug)]
pub struct Replica {
    pub client: ClientRef,
    pub host: String,
    pub options: ReplconfOptions,
    /// It asked with `PSYNC`, so it is told offsets and acknowledges them.
    pub knows_offsets: bool,
    pub stage: Stage,
    /// How much of the stream it has acknowledged, and how much of that is in its AOF on disk.
    pub applied: Offset,
    pub synced: Option<Offset>,
    pub last_ack: Time,
    /// It has been heard from since the latest `FAILOVER` began.
    pub(super) has_answered: bool,
    is_identified: bool,
    /// A snapshot was taken without it, so it has waited long enough for other replicas.
    was_passed_over: bool,
    arrived: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// It needs a full sync, whose snapshot has not been taken yet.
    Waiting,
    Transferring,
    Online,
}

/// How the requests of replicas have been answered, for `INFO stats`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SyncCounts {
    pub full: u64,
    pub partial: u64,
    pub refused_partial: u64,
}

impl Replica {
    /// Whether it has yet to be asked which release it is, and might then turn out to know more.
    pub(crate) fn may_be_newer(&self) -> bool {
        self.options.dialect.is_uncertain() && !self.is_identified
    }

    pub(super) fn is_at(&self, host: &str, port: u16) -> bool {
        self.host.eq_ignore_ascii_case(host) && self.options.port == port
    }
}

impl std::fmt::Display for Replica {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the replica {}:{}", self.host, self.options.port)
    }
}

impl<T: PartialEq> Machine<T> {
    /// In the order in which they connected.
    pub fn replicas(&self) -> &[Replica] {
        &self.replicas
    }

    pub fn replicas_in(&self, stage: Stage) -> impl Iterator<Item = &Replica> {
        self.replicas.iter().filter(move |replica| replica.stage == stage)
    }

    pub fn replica(&self, client: ClientRef) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.client == client)
    }

    pub fn sync_counts(&self) -> SyncCounts {
        self.sync_counts
    }

    pub fn reset_sync_counts(&mut self) {
        self.sync_counts = SyncCounts::default();
    }

    pub(super) fn accept_replica(&mut self, psync: Psync) -> Result<(), Refusal> {
        self.check_restart(&psync)?;
        if self.failover.is_some() {
            return Err(Refusal::SyncDuringFailover);
        }
        if psync.is_withholding {
            return Err(Refusal::ReplicaMayBeAhead);
        }
        if self.status.is_replica && self.master.as_ref().is_none_or(|master| master.connection().is_none()) {
            return Err(Refusal::NoMasterLink);
        }
        self.is_branch_unseen = false;

        let Psync { client, host, options, request, is_in_backlog, .. } = psync;
        let has_stopped = self.stopped_replicas.iter().any(|it| it.0 == host && it.1 == options.port);
        let is_in_backlog = is_in_backlog && !has_stopped;
        let continues_from = request.as_ref().and_then(|PsyncRequest { id, offset }| {
            offset.filter(|&at| is_in_backlog && self.is_recorded && self.ids.includes(id, at, self.log_end))
        });
        let replica = Replica {
            client,
            host,
            options,
            knows_offsets: request.is_some(),
            stage: if continues_from.is_some() { Stage::Online } else { Stage::Waiting },
            applied: continues_from.unwrap_or(0),
            synced: None,
            last_ack: self.now,
            has_answered: false,
            is_identified: false,
            was_passed_over: false,
            arrived: self.now,
        };
        if let Some(offset) = continues_from {
            tracing::info!("{replica} continues from offset {offset}");
            self.replicas.push(replica);
            self.sync_counts.partial += 1;
            self.count_good_replicas();
            return Ok(());
        }
        tracing::info!("{replica} needs a full sync");
        self.replicas.push(replica);
        self.sync_counts.full += 1;
        self.sync_counts.refused_partial += u64::from(request.is_some_and(|request| request.id != "?"));
        self.want_log();
        // A replica at offset 0 could not be told from one that never synced.
        if self.log_end == 0 {
            self.tell_replicas(&["PING"]);
        }
        self.start_snapshot_if_due();
        Ok(())
    }

    /// When the next snapshot is to be taken. It is put off for a while so that more replicas can share it.
    pub(super) fn snapshot_due(&self) -> Option<Time> {
        let first = self.replicas_in(Stage::Waiting).next().filter(|_| !self.is_sending_snapshot)?;
        let waiting = self.replicas_in(Stage::Waiting).count();
        let are_enough = (1..=waiting).contains(&self.settings.diskless_sync_max_replicas);
        Some(if are_enough || first.was_passed_over {
            first.arrived
        } else {
            first.arrived.saturating_add(self.settings.diskless_sync_delay)
        })
    }

    pub(super) fn start_snapshot_if_due(&mut self) {
        if self.snapshot_due().is_some_and(|due| due <= self.now) {
            self.is_sending_snapshot = true;
            self.act(Action::SendSnapshot);
        }
    }

    pub(super) fn enlist_waiting_replicas(&mut self, is_chosen: impl Fn(ClientRef) -> bool) {
        self.is_recorded = true;
        // Some tools know nothing of the snapshot's `repl-stream-db`. A relayed stream cannot be added to.
        if !self.status.is_relaying {
            self.act(Action::ForgetSelectedDb);
        }
        for replica in self.replicas.iter_mut().filter(|replica| replica.stage == Stage::Waiting) {
            if is_chosen(replica.client) {
                replica.stage = Stage::Transferring;
                self.stopped_replicas.retain(|(host, port)| !replica.is_at(host, *port));
            } else {
                replica.was_passed_over = true;
            }
        }
    }

    pub(super) fn identify_replica(&mut self, client: ClientRef, dialect: Dialect) {
        if let Some(replica) = self.replicas.iter_mut().find(|replica| replica.client == client) {
            (replica.options.dialect, replica.is_identified) = (dialect, true);
        }
    }

    pub(super) fn note_replica_stopped(&mut self, client: ClientRef) {
        if self.stopped_replicas.len() == MAX_STOPPED_REPLICAS {
            self.stopped_replicas.pop_front();
        }
        let address = self.replica(client).map(|replica| (replica.host.clone(), replica.options.port));
        self.stopped_replicas.extend(address);
    }

    pub(super) fn bring_online(&mut self, client: ClientRef) {
        let Some(replica) = self.replicas.iter_mut().find(|replica| replica.client == client) else { return };
        (replica.stage, replica.last_ack, replica.has_answered) = (Stage::Online, self.now, true);
        self.count_good_replicas();
        self.advance_failover();
    }

    pub(super) fn note_snapshot_ended(&mut self) {
        self.is_sending_snapshot = false;
        self.start_snapshot_if_due();
    }

    pub(super) fn forget_replica(&mut self, client: ClientRef) {
        self.replicas.retain(|replica| replica.client != client);
        self.count_good_replicas();
        self.answer_waiters();
    }

    /// Disconnects all replicas. They learn of a new replication ID by connecting again.
    pub(super) fn drop_replicas(&mut self) {
        self.actions.extend(self.replicas.drain(..).map(|replica| Action::Disconnect(replica.client)));
    }

    /// Passes a `CLUSTER SETSLOT` on, unless there is a Redis replica, which would take it for an error.
    pub(super) fn replicate_setslot(&mut self, command: Vec<String>) {
        if self.replicas.iter().all(|replica| replica.options.takes_setslot) {
            self.tell_replicas(&command.iter().map(String::as_str).collect::<Vec<_>>());
        }
    }
}

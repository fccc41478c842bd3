//! A shard's copy of what the node publishes, and what follows from it for each request.

use std::sync::Arc;

use super::eviction::MemoryLimit;
use super::published::PublishedState;
use super::slowlog;
use super::status::Status;
use super::status::node_store_settings;
use super::status::{PauseReason, WriteRefusal};
use crate::acl::Users;
use crate::base::ids::UserId;
use crate::cluster;
use crate::command::Error;
use crate::command::{CallerFlags, Checks, Flags};
use crate::config::{Config, NodeConfig};
use crate::runtime::stopwatch;
use crate::runtime::stopwatch::Ticks;
use crate::store::Db;
use crate::store::stream::IdempotencyLimits;
use crate::store::{OnExpiry, Placement, SlotFilter};

/// `maxmemory-clients` closes no client with any of these flags.
pub(crate) const SPARED: CallerFlags =
    CallerFlags::NO_EVICT.union(CallerFlags::REPLICA).union(CallerFlags::REPLAYED);
/// A smaller `maxmemory-clients` is taken as this, so that the connection that could raise it survives.
const SMALLEST_LIMIT_BYTES: u64 = 128 * 1024;

/// A limit for which a client with too much output is closed.
#[derive(Clone, Copy)]
pub(crate) enum OutputLimit {
    OutputBuffer,
    MaxmemoryClients,
}

/// A shard's copy of what is published, renewed when the node's generation has moved on.
pub struct View {
    pub generation: u64,
    pub config: Arc<NodeConfig>,
    pub status: Arc<Status>,
    pub users: Arc<Users>,
    pub is_default_user_unrestricted: bool,
    pub placement: Arc<Placement>,
    /// The cluster's topology. `None` outside cluster mode.
    pub topology: Option<Arc<crate::cluster::Topology>>,
    /// The slots whose keys a migration hides, if there are any.
    pub hidden: Option<SlotFilter>,
    /// Whether a command may have to wait for data that is moving.
    pub has_holds: bool,
    /// Whether commands count towards `CLUSTER SLOT-STATS`.
    pub counts_slots: bool,
    /// The admission checks that the node's state calls for.
    pub checks: Checks,
    /// Whether any client monitors commands or tracks keys.
    pub is_observed: bool,
    /// The reply to a command with one of these flags waits until the command's batch is in the log.
    pub logged_flags: Flags,
    pub on_expiry: OnExpiry,
    pub memory_limit: Option<MemoryLimit>,
    /// `maxmemory-clients` in bytes, or zero.
    pub client_memory_limit: u64,
    /// A command that takes this long is reported.
    pub slow_from: stopwatch::Ticks,
    /// A request or a reply of more bytes than this may belong in the command log.
    pub large_above: usize,
}

impl View {
    pub fn of(published: &PublishedState) -> View {
        // Read first, so that a change made meanwhile is fetched next time.
        let generation = published.generation.get();
        let status = published.status.get();
        let config = published.config.get();
        // Read after the status: a hold ends only once the topology that takes its place has been published.
        let topology = published.routes.topology();
        let withholds = topology.as_ref().is_some_and(|it| it.status() == cluster::Status::Withholding);
        let keeps_expired = status.is_replica || status.is_loading || withholds || !status.pauses.is_empty();
        let users = published.users.get();
        let has_holds =
            !status.holds.is_empty() || topology.as_ref().is_some_and(|it| !it.moving().held.is_empty());
        let hidden = topology.clone().filter(|it| !it.moving().hidden.is_empty());
        let memory_limit = MemoryLimit::of(&config, &status);
        let is_observed = status.is_tracking || !status.monitored.is_empty();
        let mut checks = checks_for(&status, &config);
        checks.set(Checks::HOLD, has_holds);
        checks.set(Checks::WRITE_SLOT, topology.is_some() && (withholds || !checks.is_empty()));
        checks.set(Checks::MEMORY, memory_limit.is_some());
        checks.set(Checks::GENERAL_PATH, is_observed);
        View {
            generation,
            is_default_user_unrestricted: users.default_user().is_unrestricted(),
            users,
            counts_slots: config.cluster_enabled && config.cluster_slot_stats_enabled,
            memory_limit,
            client_memory_limit: config.maxmemory_clients.bytes(config.maxmemory),
            slow_from: slow_from(&config),
            large_above: slowlog::large_request(&config).min(slowlog::large_reply(&config)),
            config,
            placement: published.placement.get(),
            topology,
            hidden: hidden.map(|it| Arc::new(move |slot| it.moving().hidden.contains(slot)) as SlotFilter),
            has_holds,
            checks,
            is_observed,
            logged_flags: match (status.is_logging, status.holds_replies) {
                (false, _) => Flags::empty(),
                (true, false) => Flags::WRITE | Flags::MAY_REPLICATE,
                (true, true) => Flags::WRITE | Flags::MAY_REPLICATE | Flags::READONLY,
            },
            on_expiry: if keeps_expired { OnExpiry::Hide } else { OnExpiry::Delete },
            status,
        }
    }

    /// Gives a `Db` the settings that it follows.
    pub fn apply_to(&self, db: &mut Db) {
        db.settings = node_store_settings(&self.config);
        db.records_only_changes = self.config.eviction_policy.is_lrm();
        db.idempotency_limits = IdempotencyLimits {
            seconds: self.config.stream_idmp_duration,
            per_producer: self.config.stream_idmp_maxsize,
        };
        db.placement = self.placement.clone();
        db.touched.enabled = self.status.is_tracking;
        db.hidden.clone_from(&self.hidden);
    }

    /// Whether a user may run every command on every key.
    #[inline]
    pub fn is_unrestricted(&self, user: UserId) -> bool {
        match user {
            UserId::DEFAULT => self.is_default_user_unrestricted,
            user => self.users.by_id(user).is_some_and(|user| user.is_unrestricted()),
        }
    }

    /// The error that sends a client to this replica's master, if it has asked for such errors.
    pub(crate) fn redirect_to_master(&self, client: CallerFlags) -> Option<Error> {
        let is_wanted = client.contains(CallerFlags::FOLLOWS_REDIRECTS) && !self.config.cluster_enabled;
        let (host, port) = self.config.replicaof.as_ref().filter(|_| is_wanted)?;
        Some(Error::coded(format!("REDIRECT {host}:{port}")))
    }

    /// Whether the data may change only by the master's stream.
    pub fn is_read_only(&self) -> bool {
        self.status.is_replica && (self.config.replica_read_only || self.config.cluster_enabled)
    }

    /// `maxmemory-clients`, if there is one and it applies to such a client.
    #[inline]
    pub(crate) fn memory_limit_for(&self, client: CallerFlags) -> Option<usize> {
        (self.client_memory_limit != 0 && !client.intersects(SPARED))
            .then(|| self.client_memory_limit.max(SMALLEST_LIMIT_BYTES) as usize)
    }

    /// The length of output that gets a client closed at once, or zero, and the limit that says so.
    #[inline]
    pub(crate) fn reply_ceiling(&self, hard_limit: usize, client: CallerFlags) -> (usize, OutputLimit) {
        match self.memory_limit_for(client) {
            Some(limit) if !(1..=limit).contains(&hard_limit) => (limit, OutputLimit::MaxmemoryClients),
            _ => (hard_limit, OutputLimit::OutputBuffer),
        }
    }
}

fn checks_for(status: &Status, config: &Config) -> Checks {
    let is_aof_failing = status.write_refusals.contains_key(&WriteRefusal::AppendFailed);
    let lacks_replicas =
        !config.min_replicas_max_lag.is_zero() && status.good_replicas < config.min_replicas_to_write;
    let conditions = [
        (Checks::STREAM_DISK, is_aof_failing && !config.replica_ignore_disk_write_errors),
        (Checks::STREAM_BUSY | Checks::BUSY, !status.busy.is_empty()),
        (Checks::HANDOVER, status.is_replica && status.pauses.contains_key(&PauseReason::Failover)),
        (Checks::REDIRECT, status.is_replica && !config.cluster_enabled),
        (Checks::MISCONF, !status.write_refusals.is_empty()),
        (Checks::NOREPLICAS, lacks_replicas && !status.is_replica),
        (Checks::READONLY, status.is_replica),
        (Checks::LOST_DATA, status.lost_data.is_some()),
        (Checks::STALE, status.is_stale && !config.replica_serve_stale_data),
        (Checks::LOADING, status.is_loading),
        (Checks::RELOCATION, status.is_relocating),
        (Checks::PAUSE_WRITES, !status.pauses.is_empty()),
        (Checks::PAUSE_ALL, status.pauses.values().any(|pause| pause.includes_reads)),
    ];
    conditions.into_iter().filter(|(_, holds)| *holds).map(|(check, _)| check).collect()
}

/// The shortest command that the slow log or the latency monitor wants to hear of.
pub(crate) fn slow_from(config: &Config) -> Ticks {
    let monitored = Some(config.latency_monitor_threshold).filter(|threshold| !threshold.is_zero());
    slowlog::threshold(config).into_iter().chain(monitored).min().map_or(Ticks::MAX, stopwatch::ticks_in)
}

//! The node-wide conditions under which commands are refused or wait, and each shard's copy of them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::Node;
use super::eviction::MemoryLimit;
use crate::acl::Users;
use crate::command::{Error, Flags};
use crate::config::{Config, MaxmemoryPolicy};
use crate::runtime;
use crate::store::{Limits, OnExpiry, Placement, Recording, Settings, ShardSet, SlotFilter};

#[derive(Clone, Debug, Default)]
pub struct Status {
    pub is_loading: bool,
    pub is_replica: bool,
    /// A replica whose link to its master is down.
    pub is_stale: bool,
    /// A master that sentinels must replace gives this error to all that involves its data, and to `PING`.
    pub lost_data: Option<Error>,
    /// The log passes on the master's stream instead of taking effects.
    pub is_relaying: bool,
    /// The replicas that count for `min-replicas-to-write`.
    pub good_replicas: usize,
    /// Slots are about to change cores, so requests for keys wait.
    pub is_relocating: bool,
    /// Writes get the first of these errors.
    pub write_refusals: BTreeMap<WriteRefusal, Error>,
    pub pauses: BTreeMap<PauseReason, Pause>,
    /// Data is on its way to another node, and the commands that concern it wait.
    pub holds: Vec<Arc<super::migration::Hold>>,
    /// The shards held by a script that has run too long, and the error for commands that need them.
    pub busy: ShardSet,
    pub busy_error: Option<Error>,
    /// The shards that have a client in `MONITOR`.
    pub monitored: ShardSet,
    /// Whether any client has `CLIENT TRACKING` on.
    pub is_tracking: bool,
    /// Effects go to the log. See [`Node::start_logging`].
    pub is_logging: bool,
    /// Replies that could reveal data wait until the log is on disk.
    pub holds_replies: bool,
    /// After `DEBUG SET-ACTIVE-EXPIRE 0`.
    pub expires_only_lazily: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum WriteRefusal {
    SnapshotFailed,
    AppendFailed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PauseReason {
    Client,
    Failover,
    Shutdown,
}

#[derive(Clone, Copy, Debug)]
pub struct Pause {
    /// Otherwise only commands that may write wait.
    pub includes_reads: bool,
    pub until: Option<Instant>,
}

impl Node {
    /// Makes commands wait, and keys stay past their deadlines. Commands under way finish: see [`Node::quiesce`].
    pub fn pause(&'static self, reason: PauseReason, pause: Pause) {
        self.update_status(|status| status.pauses.insert(reason, pause));
        let Some(until) = pause.until else { return };
        self.on_control(move |_| {
            runtime::spawn(async move {
                runtime::sleep(until.saturating_duration_since(Instant::now())).await;
                let goes_on = |pause: &Pause| pause.until.is_none_or(|end| end > until);
                self.update_status(|status| status.pauses.retain(|_, pause| goes_on(pause)));
            });
        });
    }

    pub fn resume(&self, reason: PauseReason) {
        self.update_status(|status| status.pauses.remove(&reason));
    }

    pub fn refuse_writes(&self, reason: WriteRefusal, error: Option<Error>) {
        if self.status().write_refusals.get(&reason) != error.as_ref() {
            self.update_status(|status| match error {
                Some(error) => status.write_refusals.insert(reason, error),
                None => status.write_refusals.remove(&reason),
            });
        }
    }
}

/// A shard's copy of what is published, renewed when the node's generation has moved on.
pub struct View {
    pub generation: u64,
    pub config: Arc<Config>,
    pub status: Arc<Status>,
    pub users: Arc<Users>,
    pub is_default_user_unrestricted: bool,
    pub placement: Arc<Placement>,
    /// Present in cluster mode.
    pub topology: Option<Arc<crate::cluster::Topology>>,
    /// The slots whose keys a migration hides, if there are any.
    pub hidden: Option<SlotFilter>,
    /// Whether a command may have to wait for data that is moving.
    pub has_holds: bool,
    /// Whether commands count towards `CLUSTER SLOT-STATS`.
    pub counts_slots: bool,
    /// Whether admission has anything to look at in `status`.
    pub is_restricted: bool,
    /// Whether any client monitors commands or tracks keys.
    pub is_observed: bool,
    /// The reply to a command with one of these flags waits until the command's batch is in the log.
    pub logged_flags: Flags,
    pub on_expiry: OnExpiry,
    /// Fewer replicas are good than `min-replicas-to-write` asks for.
    pub lacks_replicas: bool,
    pub memory_limit: Option<MemoryLimit>,
    /// `maxmemory-clients` in bytes, or zero.
    pub client_memory_limit: u64,
    /// A command that takes this long is reported.
    pub slow_from: runtime::stopwatch::Ticks,
}

impl View {
    /// Whether the data may change only by the master's stream.
    pub fn is_read_only(&self) -> bool {
        self.status.is_replica && (self.config.replica_read_only || self.config.cluster_enabled)
    }

    pub fn of(node: &Node) -> View {
        // Read first, so that a change made meanwhile is fetched next time.
        let generation = node.generation.get();
        let status = node.status();
        let config = node.config();
        let lacks_replicas = !status.is_replica
            && !config.min_replicas_max_lag.is_zero()
            && status.good_replicas < config.min_replicas_to_write;
        // After the status: a hold ends only once the topology that takes its place has been published.
        let topology = node.routes.topology();
        let withholds =
            topology.as_ref().is_some_and(|it| it.status() == crate::cluster::Status::Withholding);
        let keeps_expired = status.is_replica || status.is_loading || withholds || !status.pauses.is_empty();
        let users = node.users.get();
        let has_holds =
            !status.holds.is_empty() || topology.as_ref().is_some_and(|it| !it.moving().held.is_empty());
        let hidden = topology.clone().filter(|it| !it.moving().hidden.is_empty());
        View {
            generation,
            is_default_user_unrestricted: users.default_user().is_unrestricted(),
            users,
            counts_slots: config.cluster_enabled && config.cluster_slot_stats_enabled,
            memory_limit: MemoryLimit::of(&config, &status),
            client_memory_limit: config.maxmemory_clients.bytes(config.maxmemory),
            slow_from: super::diagnostics::slow_from(&config),
            config,
            lacks_replicas,
            placement: node.placement.get(),
            topology,
            hidden: hidden.map(|it| Arc::new(move |slot| it.moving().hidden.contains(slot)) as SlotFilter),
            has_holds,
            is_restricted: status.is_relocating
                || keeps_expired
                || has_holds
                || lacks_replicas
                || status.lost_data.is_some()
                || !status.write_refusals.is_empty()
                || !status.busy.is_empty(),
            is_observed: status.is_tracking || !status.monitored.is_empty(),
            logged_flags: match (status.is_logging, status.holds_replies) {
                (false, _) => Flags::empty(),
                (true, false) => Flags::WRITE | Flags::MAY_REPLICATE,
                (true, true) => Flags::WRITE | Flags::MAY_REPLICATE | Flags::READONLY,
            },
            on_expiry: if keeps_expired { OnExpiry::Hide } else { OnExpiry::Delete },
            status,
        }
    }
}

/// The part of the configuration that the store follows.
pub fn store_settings(config: &Config) -> Settings {
    Settings {
        databases: config.databases,
        cluster_enabled: config.cluster_enabled,
        events: config.notify_keyspace_events.reported(),
        recording: recording(config),
        limits: Limits {
            hash_max_listpack_entries: config.hash_max_listpack_entries,
            hash_max_listpack_value: config.hash_max_listpack_value,
            set_max_intset_entries: config.set_max_intset_entries,
            set_max_listpack_entries: config.set_max_listpack_entries,
            set_max_listpack_value: config.set_max_listpack_value,
            zset_max_listpack_entries: config.zset_max_listpack_entries,
            zset_max_listpack_value: config.zset_max_listpack_value,
            list_max_listpack_size: config.list_max_listpack_size,
            stream_node_max_entries: config.stream_node_max_entries,
            stream_node_max_bytes: config.stream_node_max_bytes,
            hll_sparse_max_bytes: config.hll_sparse_max_bytes,
            proto_max_bulk_len: config.proto_max_bulk_len,
        },
    }
}

pub fn recording(config: &Config) -> Recording {
    match config.maxmemory_policy {
        MaxmemoryPolicy::AllKeysLfu | MaxmemoryPolicy::VolatileLfu => {
            Recording::Frequency { log_factor: config.lfu_log_factor, decay_minutes: config.lfu_decay_time }
        }
        _ => Recording::Recency,
    }
}

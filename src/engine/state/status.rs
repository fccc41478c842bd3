//! The node-wide conditions under which commands are refused or wait.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::hold::Hold;
use crate::command::Error;
use crate::config::{Config, MaxmemoryPolicy, NodeConfig};
use crate::store::{Limits, Recording, Settings, ShardSet};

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
    pub holds: Vec<Arc<Hold>>,
    /// The shards held by a script that has run too long, and the error for commands that need them.
    pub busy: ShardSet,
    pub busy_error: Option<Error>,
    /// The shards that have a client in `MONITOR`.
    pub monitored: ShardSet,
    /// Whether any client has `CLIENT TRACKING` on.
    pub is_tracking: bool,
    /// Effects go to the log.
    pub is_logging: bool,
    /// Replies that could reveal data wait until the log is on disk.
    pub holds_replies: bool,
    /// Active expiry is off, after `DEBUG SET-ACTIVE-EXPIRE 0`.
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
    /// Whether reads wait too. Otherwise only commands that may write do.
    pub includes_reads: bool,
    pub until: Option<Instant>,
}

/// The directives that the store follows.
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

/// As [`store_settings`], with the directives that [`Config`] lacks.
pub(crate) fn node_store_settings(config: &NodeConfig) -> Settings {
    Settings { databases: config.database_count(), ..store_settings(config) }
}

pub fn recording(config: &Config) -> Recording {
    match config.maxmemory_policy {
        MaxmemoryPolicy::AllKeysLfu | MaxmemoryPolicy::VolatileLfu => {
            Recording::Frequency { log_factor: config.lfu_log_factor, decay_minutes: config.lfu_decay_time }
        }
        _ => Recording::Recency,
    }
}

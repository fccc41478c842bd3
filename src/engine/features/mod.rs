//! What the server does around commands, as functions over `Node` and `Shard`.

pub(crate) mod addresses;
pub(crate) mod adopt;
pub(crate) mod affinity;
pub(crate) mod after_command;
pub(crate) mod balancer;
pub(crate) mod client_memory;
pub(crate) mod compaction;
pub(crate) mod control;
pub(crate) mod diagnostics;
pub(crate) mod disconnect;
pub(crate) mod eviction;
pub(crate) mod expiry;
pub(crate) mod fence;
pub(crate) mod idle_claims;
pub(crate) mod monitor;
pub(crate) mod pubsub;
pub(crate) mod pushes;
pub(crate) mod reply_meter;
pub(crate) mod security;
pub(crate) mod slot_stats;
pub(crate) mod totals;
pub(crate) mod tracking;
pub(crate) mod waiting;
pub(crate) mod watch;

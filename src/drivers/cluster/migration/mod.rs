//! Moving data to other nodes: keys with `MIGRATE`, and whole slots with `CLUSTER MIGRATESLOTS`.
//!
//! Whatever waits for another node has a thread of its own, which gives the shards short jobs. The commands that
//! concern the moving data meanwhile wait at admission, behind a `Hold`. The rules of the hand-over are the
//! cluster's state machine's.

mod changes;
pub(crate) mod commands;
pub(crate) mod connections;
mod encode;
mod export;
pub(crate) mod import;
mod keys;
pub(crate) mod migrate;
pub(crate) mod slot_stats;
pub(crate) mod trim_slots;

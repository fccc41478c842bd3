//! What the cores share, or each keep a copy of. These types own their data and never name `Node` or `Shard`.

pub(crate) mod balancer;
pub(crate) mod channels;
pub(crate) mod clients;
pub(crate) mod compaction;
pub(crate) mod counter;
pub(crate) mod diagnostics;
pub(crate) mod endpoints;
pub(crate) mod eviction;
pub(crate) mod histogram;
pub(crate) mod hold;
pub(crate) mod latency;
pub(crate) mod lease;
pub(crate) mod log_progress;
pub(crate) mod long_scripts;
pub(crate) mod mailbox;
pub(crate) mod peer_migrations;
pub(crate) mod persistence;
pub(crate) mod process;
pub(crate) mod published;
pub(crate) mod replication;
pub(crate) mod reply_token;
pub(crate) mod report;
pub(crate) mod routes;
pub(crate) mod samples;
pub(crate) mod slot_counters;
pub(crate) mod slowlog;
pub(crate) mod snapshot_queue;
pub(crate) mod stats;
pub(crate) mod status;
pub(crate) mod timer_key;
pub(crate) mod trackers;
pub(crate) mod view;
pub(crate) mod waiters;

use self::channels::Channels;
use self::compaction::Compactor;
use self::eviction::{Eviction, Headroom};
use self::lease::Fence;
use self::long_scripts::LongScripts;
use self::mailbox::{Congestion, Mailbox};
use self::trackers::Tracking;
use crate::cluster::message::Publication;
use crate::runtime::stopwatch::Stopwatch;
use crate::script::Catalog;

/// The node's side of what clients are sent unasked.
#[derive(Default)]
pub(crate) struct PubSub {
    pub channels: Channels,
    pub tracking: Tracking,
    pub congestion: Congestion,
    /// Messages on their way from the shards to the cluster bus.
    pub publications: Mailbox<Publication>,
}

#[derive(Default)]
pub(crate) struct Scripts {
    pub catalog: Catalog,
    pub running: LongScripts,
}

/// The node's side of keeping memory within bounds.
pub(crate) struct Memory {
    pub eviction: Eviction,
    pub compactor: Compactor,
}

/// What a shard has last found out about whether writes may go on.
#[derive(Default)]
pub(crate) struct Gate {
    /// The log or the delivery of pushes cannot keep up, so writes wait.
    pub is_congested: bool,
    pub fence: Fence,
    pub headroom: Headroom,
}

/// How a shard measures its commands.
#[derive(Default)]
pub(crate) struct Meter {
    /// Times commands. Read it before a command unless that follows another at once.
    pub stopwatch: Stopwatch,
    /// Requests since the last one that was counted for its slot.
    pub unsampled: u32,
}

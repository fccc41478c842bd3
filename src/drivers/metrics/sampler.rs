//! A thread that samples the node ten times a second.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::engine::context::Node;
use crate::engine::features::compaction::MemoryWatch;
use crate::engine::state::eviction::counted_bytes;
use crate::engine::state::samples::{PERIOD, StallTimer, Totals};
use crate::memory;

/// An idle core looks at its replicas once in each period.
const LONGEST_FEED_STALL: Duration = Duration::from_millis(200);

/// Starts the sampler thread. Call it before any data is loaded.
pub(crate) fn start(node: &'static Node) -> std::io::Result<()> {
    let (used, resident) = (memory::used_bytes() as u64, memory::resident_bytes() as u64);
    node.diagnostics.samples.lock().set_startup_bytes(used, resident);
    crate::base::threads::spawn("sampler", move || run(node)).map(drop)
}

fn run(node: &'static Node) {
    let mut memory_watch = MemoryWatch::default();
    let mut feed_rounds = vec![StallTimer::default(); node.shards.len()];
    loop {
        memory_watch.look(node);
        watch_feeds(node, &mut feed_rounds);
        take_sample(node);
        std::thread::sleep(PERIOD);
    }
}

fn take_sample(node: &Node) {
    let totals = Totals {
        commands: node.shards.iter().map(|shard| shard.stats.calls()).sum(),
        bytes_received: node.bytes_received(),
        bytes_sent: node.total(|stats| &stats.bytes_sent),
        bytes_from_master: node.bytes_from_master(),
        bytes_to_replicas: node.total(|stats| &stats.bytes_to_replicas),
    };
    let (is_over_limit, busy) = ((1..counted_bytes()).contains(&node.config().maxmemory), node.status().busy);
    let mut samples = node.diagnostics.samples.lock();
    samples.add(totals, memory::used_bytes() as u64, is_over_limit);
    samples.add_turns(node.shards.iter().map(|shard| shard.stats.turns.get()), busy);
}

/// Makes writes wait while a core that feeds replicas is stuck in one command: they could not reach those replicas.
fn watch_feeds(node: &Node, timers: &mut [StallTimer]) {
    for (shard, timer) in node.shards.iter().zip(timers) {
        let (rounds, has_no_replicas) = (shard.stats.feed_rounds.get(), shard.stats.feeds.get() == 0);
        if timer.sample(rounds, |has_changed| has_changed || has_no_replicas) >= LONGEST_FEED_STALL
            && !shard.is_feed_stalled.load(SeqCst)
        {
            // In this order, since the core lowers it as soon as it sees the flag.
            node.pubsub.congestion.raise();
            shard.is_feed_stalled.store(true, SeqCst);
            node.wake_all();
        }
    }
}

//! A thread that samples the node ten times a second.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use crate::memory;
use crate::node::{Node, compaction};

const PERIOD: Duration = Duration::from_millis(100);
/// An idle core looks at its replicas once in each period.
const LONGEST_FEED_STALL: Duration = Duration::from_millis(200);
/// Rates are over this many periods.
const RATE_PERIODS: usize = 16;

#[derive(Default)]
pub struct Samples {
    totals: VecDeque<(Instant, Totals)>,
    pub startup_bytes: u64,
    pub startup_resident_bytes: u64,
    peak_bytes: u64,
    /// For how long memory has now been over `maxmemory`, and for how long in all.
    pub over_limit: Duration,
    pub over_limit_in_all: Duration,
    /// For each shard its count of turns, and for how long that has not changed.
    turns: Vec<(u64, Duration)>,
}

#[derive(Clone, Copy)]
pub struct Totals {
    pub commands: u64,
    pub bytes_received: u64,
    pub bytes_sent: u64,
    pub bytes_from_master: u64,
    pub bytes_to_replicas: u64,
}

impl Samples {
    pub fn per_second(&self, figure: impl Fn(&Totals) -> u64) -> f64 {
        match self.totals.front().zip(self.totals.back()) {
            Some(((start, first), (end, last))) if end > start => {
                figure(last).saturating_sub(figure(first)) as f64 / (*end - *start).as_secs_f64()
            }
            _ => 0.0,
        }
    }

    /// The most memory that was in use at any sample, given that this much is now.
    pub fn peak_bytes(&mut self, used: u64) -> u64 {
        self.peak_bytes = self.peak_bytes.max(used);
        self.peak_bytes
    }

    /// The longest that any shard has now gone without taking a turn.
    pub fn longest_stall(&self) -> Duration {
        self.turns.iter().map(|&(_, stalled)| stalled).max().unwrap_or_default()
    }

    pub(super) fn reset(&mut self) {
        self.totals.clear();
        (self.peak_bytes, self.over_limit_in_all) = (0, Duration::ZERO);
    }

    fn take(&mut self, node: &Node, used: u64) {
        if self.totals.len() > RATE_PERIODS {
            self.totals.pop_front();
        }
        let totals = Totals {
            commands: node.shards.iter().map(|shard| shard.stats.calls()).sum(),
            bytes_received: node.bytes_received(),
            bytes_sent: node.total(|stats| &stats.bytes_sent),
            bytes_from_master: node.bytes_from_master(),
            bytes_to_replicas: node.total(|stats| &stats.bytes_to_replicas),
        };
        self.totals.push_back((Instant::now(), totals));
        self.peak_bytes(used);

        let is_over = (1..node.counted_bytes()).contains(&node.config().maxmemory);
        self.over_limit = if is_over { self.over_limit + PERIOD } else { Duration::ZERO };
        self.over_limit_in_all += PERIOD * u32::from(is_over);

        self.turns.resize(node.shards.len(), Default::default());
        for (shard, (turns, stalled)) in node.shards.iter().zip(&mut self.turns) {
            let has_moved = std::mem::replace(turns, shard.stats.turns.get()) != *turns;
            *stalled = if has_moved { Duration::ZERO } else { *stalled + PERIOD };
        }
    }
}

/// Call it before any data is loaded.
pub fn start(node: &'static Node) -> std::io::Result<()> {
    let mut samples = node.diagnostics.samples.lock();
    samples.startup_bytes = memory::used_bytes() as u64;
    samples.startup_resident_bytes = memory::resident_bytes() as u64;
    crate::threads::spawn("sampler", move || run(node)).map(drop)
}

/// Makes writes wait while a core that feeds replicas is stuck in one command: they could not reach those replicas.
/// `rounds` has each core's count of rounds, and for how long that has not changed.
fn watch_feeds(node: &Node, rounds: &mut [(u64, Duration)]) {
    for (shard, (count, stalled)) in node.shards.iter().zip(rounds) {
        let has_moved = std::mem::replace(count, shard.stats.feed_rounds.get()) != *count;
        *stalled = if has_moved || shard.stats.feeds.get() == 0 { Duration::ZERO } else { *stalled + PERIOD };
        if *stalled >= LONGEST_FEED_STALL && !shard.is_feed_stalled.load(SeqCst) {
            // In this order, since the core lowers it as soon as it sees the flag.
            node.congestion.raise();
            shard.is_feed_stalled.store(true, SeqCst);
            node.wake_all();
        }
    }
}

fn run(node: &'static Node) {
    let mut memory_watch = compaction::Watch::default();
    let mut feed_rounds = vec![(0, Duration::ZERO); node.shards.len()];
    loop {
        memory_watch.look(node);
        watch_feeds(node, &mut feed_rounds);
        node.diagnostics.samples.lock().take(node, memory::used_bytes() as u64);
        std::thread::sleep(PERIOD);
    }
}

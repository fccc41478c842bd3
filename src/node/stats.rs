//! Figures that one shard keeps and any core may read.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::diagnostics::histogram::Histogram;
use super::{Node, ShardHandle};
use crate::process::ThreadClock;

/// Errors are counted by their first word, of which scripts can make up any number.
const MAX_ERROR_CODES: usize = 128;

/// Written by one thread only, so counting needs no locked instruction.
#[derive(Default)]
pub struct Counter {
    count: AtomicU64,
    /// The count at the last reset, which any thread may make.
    base: AtomicU64,
}

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    /// For the few counters that several threads write.
    pub fn add_shared(&self, amount: u64) {
        self.count.fetch_add(amount, Relaxed);
    }

    #[inline]
    pub fn set(&self, count: u64) {
        self.count.store(count, Relaxed);
    }

    #[inline]
    pub fn subtract(&self, amount: u64) {
        self.add(amount.wrapping_neg());
    }

    /// The count whatever resets there were.
    #[inline]
    pub fn get(&self) -> u64 {
        self.count.load(Relaxed)
    }

    pub fn since_reset(&self) -> u64 {
        self.get().saturating_sub(self.base.load(Relaxed))
    }

    pub fn reset(&self) {
        self.base.store(self.get(), Relaxed);
    }
}

/// The greatest value since the ageing before the last. Written by one thread only.
#[derive(Default)]
pub struct RecentPeak {
    current: AtomicU64,
    former: AtomicU64,
}

impl RecentPeak {
    #[inline]
    pub fn raise(&self, value: u64) {
        if value > self.current.load(Relaxed) {
            self.current.store(value, Relaxed);
        }
    }

    pub fn age(&self) {
        self.former.store(self.current.swap(0, Relaxed), Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.current.load(Relaxed).max(self.former.load(Relaxed))
    }
}

#[derive(Default)]
#[repr(C, align(64))]
pub struct CommandStats {
    pub calls: Counter,
    /// How long they ran, by the stopwatch.
    pub ticks: Counter,
    pub histogram: Histogram,
    pub rejected: Counter,
    pub failed: Counter,
}

#[derive(Default)]
#[repr(align(128))]
pub struct ShardStats {
    /// By the registry's ids.
    pub commands: Box<[CommandStats]>,
    pub slots: super::migration::slot_stats::SlotCounters,
    pub errors: Mutex<BTreeMap<String, u64>>,
    /// Also raised by the core that hands this one a connection.
    pub clients: AtomicUsize,
    pub blocked_clients: Counter,
    pub connections_received: Counter,
    pub connections_rejected: Counter,
    pub connections_moved: Counter,
    pub hits: Counter,
    pub misses: Counter,
    pub expired: Counter,
    pub expiry_micros: Counter,
    pub evicted: Counter,
    pub evicted_clients: Counter,
    /// Clients closed for `client-query-buffer-limit`, and for `client-output-buffer-limit`.
    pub over_input_limit: Counter,
    pub over_output_limit: Counter,
    /// Changes to data, as `save` rules count them. Never reset.
    pub changes: Counter,
    pub forwarded: Counter,
    pub loans: Counter,
    pub slots_moved: Counter,
    /// Turns of the shard loop, of which there are several a second unless the core is stuck.
    pub turns: Counter,
    /// How many replicas this core feeds, and how often it has looked at them.
    pub feeds: Counter,
    pub feed_rounds: Counter,
    pub system_calls: Counter,
    pub submissions: Counter,
    pub completions: Counter,
    pub zero_copy_sends: Counter,
    pub bytes_received: Counter,
    pub bytes_sent: Counter,
    /// The parts of those that are a replication stream or a replica's snapshot.
    pub bytes_from_master: Counter,
    pub bytes_to_replicas: Counter,
    /// Commands that failed when they were replayed.
    pub divergences: Counter,
    pub reads: Counter,
    pub writes: Counter,
    /// What this shard's clients hold now.
    pub client_bytes: Counter,
    pub input_buffer_bytes: Counter,
    /// The most that one client had buffered.
    pub recent_input: RecentPeak,
    pub recent_output: RecentPeak,
    pub lua_bytes: Counter,
    pub ring_options: OnceLock<crate::runtime::RingOptions>,
    pub cpu_clock: OnceLock<Option<ThreadClock>>,
}

impl ShardStats {
    pub(super) fn new(commands: usize) -> ShardStats {
        ShardStats {
            commands: (0..commands).map(|_| CommandStats::default()).collect(),
            ..ShardStats::default()
        }
    }

    pub fn calls(&self) -> u64 {
        self.commands.iter().map(|command| command.calls.since_reset()).sum()
    }

    pub fn cpu_time(&self) -> Duration {
        self.cpu_clock.get().copied().flatten().map_or(Duration::ZERO, ThreadClock::read)
    }

    /// Starts afresh the counts of what has happened, but not the figures on what there is now.
    pub fn reset(&self) {
        for command in &self.commands {
            [&command.calls, &command.ticks, &command.rejected, &command.failed]
                .into_iter()
                .for_each(Counter::reset);
            command.histogram.reset();
        }
        self.errors.lock().clear();
        let counts: [&[&Counter]; 6] = [
            &[&self.bytes_from_master, &self.bytes_to_replicas, &self.divergences],
            &[
                &self.connections_received,
                &self.connections_rejected,
                &self.connections_moved,
                &self.evicted_clients,
            ],
            &[&self.over_input_limit, &self.over_output_limit, &self.forwarded, &self.loans, &self.turns],
            &[&self.hits, &self.misses, &self.expired, &self.expiry_micros, &self.evicted],
            &[
                &self.system_calls,
                &self.submissions,
                &self.completions,
                &self.zero_copy_sends,
                &self.slots_moved,
            ],
            &[&self.bytes_received, &self.bytes_sent, &self.reads, &self.writes],
        ];
        counts.concat().into_iter().for_each(Counter::reset);
    }

    pub fn count_error(&self, text: &[u8]) {
        let code =
            text.split(|&byte| byte == b' ').next().filter(|code| code.iter().all(u8::is_ascii_alphanumeric));
        let code =
            code.and_then(|code| std::str::from_utf8(code).ok()).filter(|code| (1..32).contains(&code.len()));
        let mut errors = self.errors.lock();
        let has_room = errors.len() < MAX_ERROR_CODES;
        let code = code.filter(|&code| has_room || errors.contains_key(code)).unwrap_or("ERR");
        *errors.entry(code.into()).or_default() += 1;
    }
}

impl ShardHandle {
    pub fn key_count(&self) -> u64 {
        self.sizes.iter().map(|size| size.keys.load(Relaxed) as u64).sum()
    }
}

impl Node {
    /// One figure summed over the shards, since `CONFIG RESETSTAT` if that resets it.
    pub fn total(&self, figure: impl Fn(&ShardStats) -> &Counter) -> u64 {
        self.shards.iter().map(|shard| figure(&shard.stats).since_reset()).sum()
    }

    /// All input. A replica reads its master's snapshot on no shard.
    pub fn bytes_received(&self) -> u64 {
        self.total(|stats| &stats.bytes_received) + self.replication.opening_bytes.load(Relaxed)
    }

    pub fn bytes_from_master(&self) -> u64 {
        self.total(|stats| &stats.bytes_from_master) + self.replication.opening_bytes.load(Relaxed)
    }

    pub fn client_count(&self) -> usize {
        self.shards.iter().map(|shard| shard.stats.clients.load(Relaxed)).sum()
    }
}

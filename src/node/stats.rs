//! Figures that one shard keeps and any core may read.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::Node;

/// Errors are counted by their first word, of which scripts can make up any number.
const MAX_ERROR_CODES: usize = 128;

/// Written by one thread only, so counting needs no locked instruction.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub fn subtract(&self, amount: u64) {
        self.add(amount.wrapping_neg());
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct CommandStats {
    pub calls: Counter,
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
    pub hits: Counter,
    pub misses: Counter,
    pub expired: Counter,
    /// Changes to data, as `save` rules count them. Never reset.
    pub changes: Counter,
    pub forwarded: Counter,
    pub loans: Counter,
    pub slots_moved: Counter,
    /// Turns of the shard loop, of which there are several a second unless the core is stuck.
    pub turns: Counter,
    pub system_calls: Counter,
    pub submissions: Counter,
    pub completions: Counter,
    pub bytes_received: Counter,
    pub bytes_sent: Counter,
}

impl ShardStats {
    pub(super) fn new(commands: usize) -> ShardStats {
        ShardStats {
            commands: (0..commands).map(|_| CommandStats::default()).collect(),
            ..ShardStats::default()
        }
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

impl Node {
    /// One figure summed over the shards.
    pub fn total(&self, figure: impl Fn(&ShardStats) -> &Counter) -> u64 {
        self.shards.iter().map(|shard| figure(&shard.stats).get()).sum()
    }

    pub fn client_count(&self) -> usize {
        self.shards.iter().map(|shard| shard.stats.clients.load(Relaxed)).sum()
    }
}

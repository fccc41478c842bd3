//! Statistics that one shard keeps and any core may read.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use parking_lot::Mutex;

use super::counter::{Counter, RecentPeak};
use super::histogram::Histogram;
use super::slot_counters::SlotCounters;
use crate::process::ThreadClock;

/// Errors are counted by their first word, of which scripts can make up any number. So theirs have the lower limit.
const MAX_SCRIPT_ERROR_CODES: usize = 128;
const MAX_ERROR_CODES: usize = 256;

#[derive(Default)]
#[repr(C, align(64))]
pub struct CommandStats {
    pub calls: Counter,
    /// How long the calls ran, by the stopwatch.
    pub ticks: Counter,
    pub histogram: Histogram,
    pub rejected: Counter,
    pub failed: Counter,
}

#[derive(Default)]
#[repr(align(128))]
pub struct ShardStats {
    /// Each command's statistics, by the registry's ids.
    pub commands: Box<[CommandStats]>,
    pub slots: SlotCounters,
    pub errors: Mutex<BTreeMap<String, u64>>,
    /// This shard's connections. Also raised by the core that hands it one.
    pub clients: AtomicUsize,
    pub blocked_clients: Counter,
    pub connections_received: Counter,
    pub connections_rejected: Counter,
    pub connections_moved: Counter,
    pub hits: Counter,
    pub misses: Counter,
    pub expired: Counter,
    /// Fields of hashes that expired, and those of them that active expiry found.
    pub expired_fields: Counter,
    pub actively_expired_fields: Counter,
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
    /// The bytes, among those counted above, of a replication stream or a replica's snapshot.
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
    pub(crate) fn new(commands: usize) -> ShardStats {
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

    /// Zeroes the counters for `CONFIG RESETSTAT`, but not the gauges.
    pub fn reset(&self) {
        for command in &self.commands {
            [&command.calls, &command.ticks, &command.rejected, &command.failed]
                .into_iter()
                .for_each(Counter::reset);
            command.histogram.reset();
        }
        self.errors.lock().clear();
        let counts: [&[&Counter]; 6] = [
            &[
                &self.bytes_from_master,
                &self.bytes_to_replicas,
                &self.divergences,
                &self.expired_fields,
                &self.actively_expired_fields,
            ],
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
        self.count_error_within(text, MAX_ERROR_CODES);
    }

    /// Counts an error whose code a script may have made up.
    pub(crate) fn count_script_error(&self, text: &[u8]) {
        self.count_error_within(text, MAX_SCRIPT_ERROR_CODES);
    }

    fn count_error_within(&self, text: &[u8], max_codes: usize) {
        // The code becomes the name of a field of `INFO`, and a label in the metrics.
        let is_safe = |byte: &u8| byte.is_ascii_graphic() && !b":#\"\\".contains(byte);
        let code = text.iter().take(32).position(|&byte| byte == b' ').map(|end| &text[..end]);
        let code = code.filter(|code| !code.is_empty() && code.iter().all(is_safe));
        let code = code.and_then(|code| std::str::from_utf8(code).ok()).unwrap_or("ERR");
        let mut errors = self.errors.lock();
        let fits = errors.len() < max_codes || errors.contains_key(code);
        *errors.entry(if fits { code } else { "ERRORSTATS_OVERFLOW" }.into()).or_default() += 1;
    }
}

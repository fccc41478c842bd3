//! Recent samples of the node's totals, from which rates and peaks are worked out.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::store::{ShardId, ShardSet};

/// The time between samples.
pub(crate) const PERIOD: Duration = Duration::from_millis(100);
/// Rates are over this many periods.
const RATE_PERIODS: usize = 16;
/// An idle shard takes a turn every 100 ms, so no limit on a stall is shorter than this.
const SHORTEST_STALL: Duration = Duration::from_millis(500);

/// For how long a count has stood still. It counts samples, so a freeze of the whole process adds nothing.
#[derive(Clone, Default)]
pub(crate) struct StallTimer {
    count: u64,
    stalled: Duration,
}

impl StallTimer {
    /// Takes one sample. `has_progressed` is told whether the count has changed, and has the last word.
    pub fn sample(&mut self, count: u64, has_progressed: impl FnOnce(bool) -> bool) -> Duration {
        let has_changed = std::mem::replace(&mut self.count, count) != count;
        self.stalled = if has_progressed(has_changed) { Duration::ZERO } else { self.stalled + PERIOD };
        self.stalled
    }
}

#[derive(Default)]
pub struct Samples {
    totals: VecDeque<(Instant, Totals)>,
    startup_bytes: u64,
    startup_resident_bytes: u64,
    peak_bytes: u64,
    over_limit: Duration,
    over_limit_in_all: Duration,
    /// One for each shard's count of turns.
    turns: Vec<StallTimer>,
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
    pub fn per_second(&self, statistic: impl Fn(&Totals) -> u64) -> f64 {
        match self.totals.front().zip(self.totals.back()) {
            Some(((start, first), (end, last))) if end > start => {
                statistic(last).saturating_sub(statistic(first)) as f64 / (*end - *start).as_secs_f64()
            }
            _ => 0.0,
        }
    }

    /// The most memory that was in use at any sample, given that this much is now.
    pub fn peak_bytes(&mut self, used: u64) -> u64 {
        self.peak_bytes = self.peak_bytes.max(used);
        self.peak_bytes
    }

    /// Whether a shard has made no progress for longer than `limit`, unless that is zero.
    pub fn is_any_shard_stuck(&self, limit: Duration) -> bool {
        !limit.is_zero() && self.turns.iter().any(|timer| timer.stalled > limit.max(SHORTEST_STALL))
    }

    /// The memory that was in use, and that was resident, before any data was loaded.
    pub fn startup_bytes(&self) -> (u64, u64) {
        (self.startup_bytes, self.startup_resident_bytes)
    }

    pub fn set_startup_bytes(&mut self, used: u64, resident: u64) {
        (self.startup_bytes, self.startup_resident_bytes) = (used, resident);
    }

    /// For how long memory has now been over `maxmemory`, and for how long in all.
    pub fn time_over_limit(&self) -> (Duration, Duration) {
        (self.over_limit, self.over_limit_in_all)
    }

    pub fn add(&mut self, totals: Totals, used_bytes: u64, is_over_limit: bool) {
        if self.totals.len() > RATE_PERIODS {
            self.totals.pop_front();
        }
        self.totals.push_back((Instant::now(), totals));
        self.peak_bytes(used_bytes);
        self.over_limit = if is_over_limit { self.over_limit + PERIOD } else { Duration::ZERO };
        self.over_limit_in_all += PERIOD * u32::from(is_over_limit);
    }

    /// Takes each shard's count of turns. Those that a script which has run too long takes are no progress.
    pub fn add_turns(&mut self, turns: impl ExactSizeIterator<Item = u64>, busy: ShardSet) {
        self.turns.resize(turns.len(), StallTimer::default());
        for ((timer, count), shard) in self.turns.iter_mut().zip(turns).zip(0..) {
            timer.sample(count, |has_changed| has_changed && !busy.contains(ShardId(shard)));
        }
    }

    pub(crate) fn reset(&mut self) {
        self.totals.clear();
        (self.peak_bytes, self.over_limit_in_all) = (0, Duration::ZERO);
    }
}

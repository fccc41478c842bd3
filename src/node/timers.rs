//! Jobs that a shard runs at a set time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Shard;
use crate::store::Db;

pub(super) type LocalJob = Box<dyn FnOnce(&mut Shard, &mut Db)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TimerKey(Instant, u64);

#[derive(Default)]
pub(super) struct Timers {
    jobs: BTreeMap<TimerKey, LocalJob>,
    count: u64,
}

impl Timers {
    pub fn next_due(&self) -> Option<Instant> {
        self.jobs.first_key_value().map(|(key, _)| key.0)
    }

    pub fn take_due(&mut self, now: Instant) -> Option<LocalJob> {
        Some(self.jobs.first_entry().filter(|first| first.key().0 <= now)?.remove())
    }
}

impl Shard {
    /// Runs `job` on this core after `delay`, with no keyspace in hand.
    pub fn after(&mut self, delay: Duration, job: impl FnOnce(&mut Shard, &mut Db) + 'static) -> TimerKey {
        const A_CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
        self.timers.count += 1;
        let key = TimerKey(Instant::now() + delay.min(A_CENTURY), self.timers.count);
        self.timers.jobs.insert(key, Box::new(job));
        key
    }

    pub fn cancel_timer(&mut self, key: TimerKey) {
        self.timers.jobs.remove(&key);
    }
}

//! The jobs that a shard has yet to run, and when its housekeeping is due.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::engine::state::timer_key::TimerKey;

/// How often a shard does its housekeeping, and the longest it sleeps.
pub(crate) const TICK: Duration = Duration::from_millis(100);

/// A `Job` comes from any thread, and a `LocalJob` from the shard's own.
pub(crate) struct Tasks<Job, LocalJob> {
    jobs: VecDeque<Job>,
    timers: BTreeMap<TimerKey, LocalJob>,
    timer_count: u64,
    ticks: usize,
    next_tick: Instant,
    next_sweep: Instant,
}

impl<Job, LocalJob> Tasks<Job, LocalJob> {
    pub fn new() -> Self {
        let (jobs, timers, now) = (VecDeque::new(), BTreeMap::new(), Instant::now());
        Tasks { jobs, timers, timer_count: 0, ticks: 0, next_tick: now, next_sweep: now }
    }

    pub fn push_job(&mut self, job: Job) {
        self.jobs.push_back(job);
    }

    #[inline]
    pub fn job_count(&self) -> usize {
        self.jobs.len()
    }

    pub fn pop_job(&mut self) -> Option<Job> {
        self.jobs.pop_front()
    }

    pub fn set_timer(&mut self, delay: Duration, job: LocalJob) -> TimerKey {
        const A_CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
        self.timer_count += 1;
        let key = TimerKey::new(Instant::now() + delay.min(A_CENTURY), self.timer_count);
        self.timers.insert(key, job);
        key
    }

    pub fn cancel_timer(&mut self, key: TimerKey) {
        self.timers.remove(&key);
    }

    #[inline]
    pub fn pop_due_timer(&mut self, now: Instant) -> Option<LocalJob> {
        Some(self.timers.first_entry().filter(|first| first.key().due() <= now)?.remove())
    }

    /// Says whether housekeeping is due, and if so counts it as done.
    #[inline]
    pub fn begin_tick(&mut self, now: Instant) -> bool {
        let is_due = now >= self.next_tick;
        if is_due {
            (self.next_tick, self.ticks) = (now + TICK, self.ticks + 1);
        }
        is_due
    }

    pub fn ticks(&self) -> usize {
        self.ticks
    }

    #[inline]
    pub fn is_sweep_due(&self) -> bool {
        Instant::now() >= self.next_sweep
    }

    /// Sets the time of the next step of active expiry.
    pub fn sweep_at(&mut self, time: Instant) {
        self.next_sweep = time;
    }

    /// When the next timer or housekeeping is due. Active expiry counts only if the shard `can_sweep`.
    pub fn next_due(&self, can_sweep: bool) -> Instant {
        let timer = self.timers.first_key_value().map(|(key, _)| key.due());
        [timer, can_sweep.then_some(self.next_sweep)].into_iter().flatten().fold(self.next_tick, Instant::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timers_come_due_in_order_of_time_unless_cancelled() {
        let mut tasks = Tasks::<(), &str>::new();
        let hour = Duration::from_secs(3600);
        let [_, cancelled, ..] =
            [(2 * hour, "late"), (hour, "cancelled"), (hour, "early"), (Duration::MAX, "never")]
                .map(|(delay, job)| tasks.set_timer(delay, job));
        tasks.cancel_timer(cancelled);
        assert_eq!(tasks.pop_due_timer(Instant::now()), None);
        let due: Vec<_> = std::iter::from_fn(|| tasks.pop_due_timer(Instant::now() + 3 * hour)).collect();
        assert_eq!(due, ["early", "late"]);
    }
}

//! Names a job that is waiting among a shard's timers.

use std::time::Instant;

/// Keys sort by the time at which they are due, and then by their number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TimerKey(Instant, u64);

impl TimerKey {
    pub fn new(due: Instant, number: u64) -> TimerKey {
        TimerKey(due, number)
    }

    pub fn due(self) -> Instant {
        self.0
    }
}

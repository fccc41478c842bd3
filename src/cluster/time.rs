//! Time as the state machine is told it.

use std::ops::Add;

/// A duration in milliseconds.
pub type Millis = u64;

/// A reading of the monotonic clock, in milliseconds. Every timeout is measured on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    pub const NEVER: Time = Time(u64::MAX);

    pub fn since(self, earlier: Time) -> Millis {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Millis> for Time {
    type Output = Time;

    fn add(self, duration: Millis) -> Time {
        Time(self.0.saturating_add(duration))
    }
}

/// Both clocks at one instant. The wall clock may jump, so it only dates things for others to read.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    pub time: Time,
    pub unix_millis: u64,
}

impl Now {
    /// The wall-clock date of a past moment, and 0 for none.
    pub fn date_of(self, moment: Option<Time>) -> u64 {
        moment.map_or(0, |moment| self.unix_millis.saturating_sub(self.time.since(moment)))
    }
}

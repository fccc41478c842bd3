//! What the 24 bits of an entry's access record mean: when its key was last used, or how often it is.

use super::UnixMs;

const CLOCK_SECONDS: u64 = 1 << 24;
/// A new key starts above zero, so that it is not evicted before it has had a chance to be used.
const FIRST_FREQUENCY: u8 = 5;

/// After a change of kind, old records mean nothing until their keys are used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Recording {
    /// The second of the last use.
    #[default]
    Recency,
    /// The minute of the last use, and in the low byte a counter that grows with the logarithm of the uses and
    /// falls by one for every `decay_minutes` without any.
    Frequency { log_factor: u32, decay_minutes: u32 },
}

impl Recording {
    /// The record of a key that has just been made.
    #[inline]
    pub fn first(self, now: UnixMs) -> u32 {
        self.restored(now, None, None)
    }

    /// The record of a key that is used now.
    #[inline]
    pub fn used(self, record: u32, now: UnixMs, rng: &mut fastrand::Rng) -> u32 {
        let Recording::Frequency { log_factor, .. } = self else { return seconds(now) as u32 };
        let frequency = self.frequency(record, now).unwrap_or_default();
        let odds = u64::from(frequency.saturating_sub(FIRST_FREQUENCY)) * u64::from(log_factor);
        with_frequency(now, frequency.saturating_add(u8::from(rng.u64(..=odds) == 0)))
    }

    /// The record of a key that brings its history along. Only the part that is being recorded counts.
    #[inline]
    pub fn restored(self, now: UnixMs, idle_seconds: Option<u64>, frequency: Option<u8>) -> u32 {
        match self {
            Recording::Recency => {
                seconds(now).wrapping_sub(idle_seconds.unwrap_or(0).min(CLOCK_SECONDS - 1)) as u32
            }
            Recording::Frequency { .. } => with_frequency(now, frequency.unwrap_or(FIRST_FREQUENCY)),
        }
    }

    pub fn idle_seconds(self, record: u32, now: UnixMs) -> Option<u64> {
        (self == Recording::Recency).then(|| seconds(now).wrapping_sub(record.into()) % CLOCK_SECONDS)
    }

    #[inline]
    pub fn frequency(self, record: u32, now: UnixMs) -> Option<u8> {
        let Recording::Frequency { decay_minutes, .. } = self else { return None };
        let idle_minutes = u32::from(minutes(now).wrapping_sub((record >> 8) as u16));
        let decay = idle_minutes.checked_div(decay_minutes).unwrap_or(0);
        Some((record & 0xff).saturating_sub(decay) as u8)
    }
}

#[inline]
fn seconds(now: UnixMs) -> u64 {
    now as u64 / 1000
}

#[inline]
fn minutes(now: UnixMs) -> u16 {
    (seconds(now) / 60) as u16
}

#[inline]
fn with_frequency(now: UnixMs, frequency: u8) -> u32 {
    u32::from(minutes(now)) << 8 | u32::from(frequency)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: UnixMs = 60_000;

    #[test]
    fn frequency_grows_with_the_logarithm_of_uses_and_decays() {
        let recording = Recording::Frequency { log_factor: 10, decay_minutes: 2 };
        // The clock of minutes wraps during the test.
        let (now, mut rng) = (65_530 * MINUTE, fastrand::Rng::with_seed(1));
        let after = |uses: usize, rng: &mut _| {
            (0..uses).fold(recording.first(now), |record, _| recording.used(record, now, rng))
        };
        let frequency = |record| recording.frequency(record, now).unwrap();
        assert_eq!((frequency(after(0, &mut rng)), frequency(after(1, &mut rng))), (5, 6));
        assert!((14..26).contains(&frequency(after(1000, &mut rng))));
        assert_eq!(frequency(after(500_000, &mut rng)), 255);

        let record = recording.restored(now, None, Some(100));
        assert_eq!(recording.frequency(record, now + 21 * MINUTE), Some(90));
        assert_eq!(recording.frequency(record, now + 1000 * MINUTE), Some(0));
        let lasting = Recording::Frequency { log_factor: 10, decay_minutes: 0 };
        assert_eq!(lasting.frequency(record, now + 1000 * MINUTE), Some(100));
    }

    #[test]
    fn idle_time_survives_the_wrap_of_its_clock() {
        let now = (CLOCK_SECONDS as UnixMs + 3) * 1000;
        let record = Recording::Recency.restored(now, Some(10), None) % (1 << 24);
        assert_eq!(Recording::Recency.idle_seconds(record, now + 2000), Some(12));
    }
}

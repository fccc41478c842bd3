//! Waits a moment for work before sleeping, while that pays.
//!
//! Waking a sleeping core costs its waker an interrupt, and the request a few microseconds more.

use std::time::{Duration, Instant};

/// After spins that found nothing, up to this many chances are passed over, so an idle or crowded core spins rarely.
const MOST_SKIPPED: u32 = 255;

#[derive(Default)]
pub struct Spinner {
    backoff: u32,
    skips_left: u32,
}

impl Spinner {
    /// Says whether work came within `limit`.
    pub fn finds_work(&mut self, limit: Duration, mut has_work: impl FnMut() -> bool) -> bool {
        if limit.is_zero() || self.skips_left > 0 {
            self.skips_left = self.skips_left.saturating_sub(1);
            return false;
        }
        let started = Instant::now();
        while !has_work() {
            if started.elapsed() >= limit {
                self.skips_left = self.backoff;
                self.backoff = (self.backoff * 2 + 1).min(MOST_SKIPPED);
                return false;
            }
            std::hint::spin_loop();
        }
        self.backoff /= 4;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fruitless_spinning_becomes_rare_and_fruitful_spinning_returns() {
        let mut spinner = Spinner::default();
        let mut spins_in_1000 = |outcome: bool| {
            let spins = (0..1000).filter(|_| {
                let mut has_looked = false;
                spinner.finds_work(Duration::from_nanos(1), || {
                    has_looked = true;
                    outcome
                });
                has_looked
            });
            spins.count()
        };
        assert!(spins_in_1000(false) < 20);
        assert!(spins_in_1000(true) >= 1000 - MOST_SKIPPED as usize);
    }
}

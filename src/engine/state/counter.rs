//! Statistics that one thread writes and any may read.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Written by one thread only, so counting needs no locked instruction.
#[derive(Default)]
pub struct Counter {
    count: AtomicU64,
    /// The count at the last reset, which any thread may make.
    base: AtomicU64,
}

/// The greatest value of the current and the previous period. Written by one thread only.
#[derive(Default)]
pub struct RecentPeak {
    current: AtomicU64,
    former: AtomicU64,
}

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    /// Adds with a locked instruction, for the few counters that several threads write.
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

    /// The count since the start, regardless of resets.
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

//! Until when a master may acknowledge writes.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::cluster::Time;
use crate::runtime::clock;

/// Until when this node may acknowledge writes. It changes a few times a second.
#[repr(align(128))]
pub(crate) struct Lease {
    until: AtomicU64,
    /// Counts the leases that ran out, for a shard that slept through the gap.
    lapses: AtomicU64,
}

/// What a shard last saw of the lease.
#[derive(Default)]
pub(crate) struct Fence {
    is_closed: bool,
    lapses: u64,
}

impl Default for Lease {
    fn default() -> Lease {
        Lease { until: Time::NEVER.0.into(), lapses: 0.into() }
    }
}

impl Lease {
    pub fn set(&self, until: Time) {
        if self.until.load(SeqCst) <= clock::boot_ms() {
            self.lapses.fetch_add(1, SeqCst);
        }
        self.until.store(until.0, SeqCst);
    }
}

impl Fence {
    /// Whether writes must be refused, because this master may have been replaced.
    #[inline]
    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// Compares the lease with the clock. Says whether it has run out since the last look, if only for a while.
    #[inline]
    pub fn look_at(&mut self, lease: &Lease) -> bool {
        let until = lease.until.load(SeqCst);
        let is_closed = until != Time::NEVER.0 && until <= clock::boot_ms();
        let before = std::mem::replace(self, Fence { is_closed, lapses: lease.lapses.load(SeqCst) });
        !before.is_closed && (is_closed || before.lapses != self.lapses)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_that_slept_through_a_lapse_still_notices_it_once() {
        let (lease, mut fence) = (Lease::default(), Fence::default());
        assert!(!fence.look_at(&lease));
        lease.set(Time(0));
        lease.set(Time::NEVER);
        assert!(fence.look_at(&lease) && !fence.is_closed());
        assert!(!fence.look_at(&lease));
        lease.set(Time(0));
        assert!(fence.look_at(&lease) && fence.is_closed() && !fence.look_at(&lease));
    }
}

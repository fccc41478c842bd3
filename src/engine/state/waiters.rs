//! Which slots have blocked clients that write to another slot when they are served.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicUsize};

use crate::base::slot::Slot;
use crate::command::Waiter;

/// Counts, by the slot they wait on, the waiters that write to another slot when served.
pub(crate) struct SpanningWaiters {
    total: AtomicUsize,
    by_slot: Box<[AtomicU32]>,
}

impl Default for SpanningWaiters {
    fn default() -> SpanningWaiters {
        SpanningWaiters { total: 0.into(), by_slot: Slot::all().map(|_| 0.into()).collect() }
    }
}

impl SpanningWaiters {
    #[inline]
    pub fn wait_on(&self, slot: Slot) -> bool {
        self.total.load(Relaxed) > 0 && self.by_slot[slot.index()].load(Relaxed) > 0
    }

    pub(crate) fn count(&self, waiter: &Waiter, change: i32) {
        let Some(destination) = waiter.destination.as_deref().map(Slot::of) else { return };
        for slot in waiter.keys.iter().map(|key| Slot::of(key)).filter(|&slot| slot != destination) {
            self.by_slot[slot.index()].fetch_add(change as u32, SeqCst);
            self.total.fetch_add(change as usize, SeqCst);
        }
    }
}

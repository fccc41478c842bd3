//! The counters behind `CLUSTER SLOT-STATS`.

use std::sync::OnceLock;

use super::counter::Counter;
use crate::base::slot::Slot;
use crate::cluster::SlotSet;

/// What one core has done for each slot: nanoseconds, bytes in and bytes out. Made at the first command counted.
#[derive(Default)]
pub struct SlotCounters(OnceLock<Box<[[Counter; 3]]>>);

impl SlotCounters {
    pub(crate) fn of(&self, slot: Slot) -> Option<&[Counter; 3]> {
        Some(&self.0.get()?[slot.index()])
    }

    /// Zeroes the counters of these slots. Only the core that counts may call it.
    pub(crate) fn reset(&self, slots: &SlotSet) {
        slots.iter().filter_map(|slot| self.of(slot)).flatten().for_each(|it| it.subtract(it.get()));
    }

    /// A slot's counters. Only the core that counts may call it.
    pub(crate) fn to_count(&self, slot: Slot) -> &[Counter; 3] {
        &self.0.get_or_init(|| Slot::all().map(|_| Default::default()).collect())[slot.index()]
    }
}

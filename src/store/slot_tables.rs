//! The tables of one database's slots on one shard, allocated only for the runs of slots that have keys.
//!
//! A lookup reads a pointer from a directory of 8 KiB, which stays in the cache, and then the slot's map.

use super::{Entry, Map, UnixMs};
use crate::base::slot::Slot;

/// Shards start out with whole runs of slots, so none pays for another's.
const RUN_SLOTS: usize = Slot::RUN;
const RUNS: usize = Slot::COUNT / RUN_SLOTS;

#[derive(Default)]
pub(super) struct SlotTables {
    /// Made when the first key arrives, since most databases stay empty.
    runs: Option<Box<[Option<Box<Run>>; RUNS]>>,
    /// The slot that was emptied last. It keeps its memory, since a lock or a queue comes and goes in one slot.
    emptied: Slot,
}

/// Aligned so that no map lies across two cache lines.
#[repr(C, align(64))]
struct Run {
    entries: [Map<Entry>; RUN_SLOTS],
    ttls: [SlotTtls; RUN_SLOTS],
}

/// What is known of the TTLs in one slot.
#[derive(Clone, Copy)]
pub(super) struct SlotTtls {
    /// How many keys have one.
    pub volatile: u32,
    /// How many hashes have one on some field.
    pub hashes: u32,
    /// A time no later than the earliest deadline of a key or a field, so that expiry can pass over the slot until then.
    pub due: UnixMs,
}

impl SlotTtls {
    pub const NONE: SlotTtls = SlotTtls { volatile: 0, hashes: 0, due: UnixMs::MAX };
}

impl SlotTables {
    #[inline(always)]
    pub fn get(&self, slot: Slot) -> Option<&Map<Entry>> {
        Some(&self.run(slot)?.entries[slot.index() % RUN_SLOTS])
    }

    #[inline(always)]
    pub fn get_mut(&mut self, slot: Slot) -> Option<&mut Map<Entry>> {
        Some(&mut self.run_mut(slot)?.entries[slot.index() % RUN_SLOTS])
    }

    #[inline]
    pub fn get_or_create(&mut self, slot: Slot) -> (&mut Map<Entry>, &mut SlotTtls) {
        let runs = self.runs.get_or_insert_with(new_directory);
        let run = runs[slot.index() / RUN_SLOTS % RUNS].get_or_insert_with(new_run);
        (&mut run.entries[slot.index() % RUN_SLOTS], &mut run.ttls[slot.index() % RUN_SLOTS])
    }

    #[inline]
    pub fn ttls(&self, slot: Slot) -> SlotTtls {
        self.run(slot).map_or(SlotTtls::NONE, |run| run.ttls[slot.index() % RUN_SLOTS])
    }

    #[inline]
    pub fn ttls_mut(&mut self, slot: Slot) -> Option<&mut SlotTtls> {
        Some(&mut self.run_mut(slot)?.ttls[slot.index() % RUN_SLOTS])
    }

    /// Notes that a slot has lost its last key, and frees what the slot emptied before it no longer needs.
    pub fn note_emptied(&mut self, slot: Slot) {
        let earlier = std::mem::replace(&mut self.emptied, slot);
        let Some(runs) = self.runs.as_mut().filter(|_| earlier != slot) else { return };
        let place = &mut runs[earlier.index() / RUN_SLOTS];
        let Some(run) = place else { return };
        let table = &mut run.entries[earlier.index() % RUN_SLOTS];
        if table.is_empty() {
            *table = Map::default();
            if run.entries.iter().all(Map::is_empty) {
                *place = None;
            }
        }
    }

    /// The tables from the start of this slot's run on.
    pub fn iter_from(&self, slot: Slot) -> impl Iterator<Item = &Map<Entry>> {
        self.runs_from(slot).flat_map(|(_, run)| &run.entries)
    }

    pub fn into_tables(self) -> impl Iterator<Item = Map<Entry>> {
        self.runs.into_iter().flat_map(|runs| *runs).flatten().flat_map(|run| run.entries)
    }

    /// The first slot from `from` on that has a table, which may be empty.
    pub fn next_slot(&self, from: Slot) -> Option<Slot> {
        Slot::new(self.runs_from(from).next()?.0.max(from.index()))
    }

    /// The first slot from `from` on in which a key may have expired.
    pub fn next_due_slot(&self, from: Slot, now: UnixMs) -> Option<Slot> {
        let mut slots = self.runs_from(from).flat_map(|(first, run)| (first..).zip(&run.ttls));
        Slot::new(slots.find(|(index, ttls)| ttls.due < now && *index >= from.index())?.0)
    }

    /// Each run from this slot's on, with the index of its first slot.
    fn runs_from(&self, slot: Slot) -> impl Iterator<Item = (usize, &Run)> {
        let first = slot.index() / RUN_SLOTS;
        let runs = self.runs.as_ref().map_or(&[][..], |runs| &runs[first..]);
        (first..).zip(runs).filter_map(|(index, run)| Some((index * RUN_SLOTS, run.as_deref()?)))
    }

    #[inline(always)]
    fn run(&self, slot: Slot) -> Option<&Run> {
        self.runs.as_ref()?[slot.index() / RUN_SLOTS % RUNS].as_deref()
    }

    #[inline(always)]
    fn run_mut(&mut self, slot: Slot) -> Option<&mut Run> {
        self.runs.as_mut()?[slot.index() / RUN_SLOTS % RUNS].as_deref_mut()
    }
}

#[cold]
fn new_directory() -> Box<[Option<Box<Run>>; RUNS]> {
    Box::new([const { None }; RUNS])
}

#[cold]
fn new_run() -> Box<Run> {
    Box::new(Run { entries: Default::default(), ttls: [SlotTtls::NONE; RUN_SLOTS] })
}

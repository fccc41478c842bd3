//! One numbered database on one shard: a table per slot, and the counts kept about them.

use super::capture::Capture;
use super::{Entry, KeyHash, Keyed, Map, UnixMs};
use crate::slot::Slot;

const GROUP_SLOTS: usize = 128;

/// Where a key belongs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Spot {
    pub slot: Slot,
    pub hash: KeyHash,
}

impl Spot {
    #[inline(always)]
    pub fn of(key: &[u8]) -> Spot {
        Spot { slot: Slot::of(key), hash: KeyHash::of(key) }
    }
}

#[derive(Default)]
pub struct Database {
    /// Made when the first key arrives, since most databases stay empty.
    tables: Option<Tables>,
    keys: usize,
    volatile: usize,
    pub(super) capture: Option<Box<Capture>>,
}

/// One slot's keys, on their way to another database or shard.
pub(super) struct SlotTable {
    pub entries: Map<Entry>,
    volatile: usize,
    due: UnixMs,
}

struct Tables {
    entries: Box<[Map<Entry>; Slot::COUNT]>,
    /// For each slot a time no later than its earliest deadline, so that expiry can pass over the rest.
    due: Box<[UnixMs; Slot::COUNT]>,
    /// For each slot, how many of its keys have a deadline.
    volatile: Box<[usize; Slot::COUNT]>,
    /// Keys in each run of [`GROUP_SLOTS`] slots, so that sampling can weigh slots by size.
    group_keys: Box<[usize; Slot::COUNT / GROUP_SLOTS]>,
}

impl Tables {
    #[cold]
    fn new() -> Tables {
        Tables {
            entries: filled(Map::default()),
            due: filled(UnixMs::MAX),
            volatile: filled(0),
            group_keys: filled(0),
        }
    }
}

/// An array made on the heap, as it is too large for the stack.
fn filled<T: Clone, const N: usize>(item: T) -> Box<[T; N]> {
    vec![item; N].into_boxed_slice().try_into().ok().expect("the vector has N items")
}

impl Database {
    #[inline]
    pub fn len(&self) -> usize {
        self.keys
    }

    pub fn is_empty(&self) -> bool {
        self.keys == 0
    }

    /// How many keys have a deadline.
    #[inline]
    pub fn volatile_len(&self) -> usize {
        self.volatile
    }

    #[inline]
    pub fn table(&self, slot: Slot) -> Option<&Map<Entry>> {
        Some(&self.tables.as_ref()?.entries[slot.index()])
    }

    /// For moving entries in memory, which changes nothing that is counted or captured.
    pub(super) fn table_mut(&mut self, slot: Slot) -> Option<&mut Map<Entry>> {
        Some(&mut self.tables.as_mut()?.entries[slot.index()])
    }

    /// Every entry, expired or not.
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.tables.iter().flat_map(|tables| tables.entries.iter()).flat_map(Map::iter)
    }

    #[inline]
    pub fn get(&self, spot: Spot, key: &[u8]) -> Option<&Entry> {
        self.table(spot.slot)?.get_hashed(spot.hash, key)
    }

    /// An entry to change. Its deadline changes only through [`Database::count_deadline`].
    #[inline]
    pub(super) fn get_mut(&mut self, spot: Spot, key: &[u8]) -> Option<&mut Entry> {
        let entry = self.tables.as_mut()?.entries[spot.slot.index()].get_hashed_mut(spot.hash, key)?;
        if let Some(capture) = &mut self.capture {
            capture.before_change(spot, entry);
        }
        Some(entry)
    }

    /// Adds an entry whose key is not here.
    #[inline]
    pub(super) fn insert_new(&mut self, spot: Spot, mut entry: Entry) -> &mut Entry {
        entry.set_marked(self.capture.as_ref().is_some_and(|capture| capture.is_ahead(spot)));
        self.keys += 1;
        self.count_deadline(spot.slot, false, entry.deadline());
        let tables = self.tables.get_or_insert_with(Tables::new);
        tables.group_keys[spot.slot.index() / GROUP_SLOTS] += 1;
        tables.entries[spot.slot.index()].insert_new(spot.hash, entry)
    }

    pub(super) fn remove(&mut self, spot: Spot, key: &[u8]) -> Option<Entry> {
        let tables = self.tables.as_mut()?;
        let mut entry = tables.entries[spot.slot.index()].remove_hashed(spot.hash, key)?;
        if let Some(capture) = &mut self.capture {
            capture.before_change(spot, &mut entry);
        }
        tables.group_keys[spot.slot.index() / GROUP_SLOTS] -= 1;
        self.keys -= 1;
        self.count_deadline(spot.slot, entry.has_deadline(), None);
        Some(entry)
    }

    /// Takes a slot's table out, unless it is empty.
    pub(super) fn take_table(&mut self, slot: Slot) -> Option<SlotTable> {
        assert!(self.capture.is_none(), "a table stays until its capture is over");
        let tables = self.tables.as_mut().filter(|tables| !tables.entries[slot.index()].is_empty())?;
        let table = std::mem::take(&mut tables.entries[slot.index()]);
        tables.group_keys[slot.index() / GROUP_SLOTS] -= table.len();
        self.keys -= table.len();
        let volatile = std::mem::take(&mut tables.volatile[slot.index()]);
        self.volatile -= volatile;
        // A sweep that is part of the way through the slot has not worked out its time yet.
        let due = if volatile > 0 { 0 } else { UnixMs::MAX };
        Some(SlotTable { entries: table, volatile, due })
    }

    /// Gives an empty slot a table.
    pub(super) fn put_table(
        &mut self,
        slot: Slot,
        SlotTable { entries: mut table, volatile, due }: SlotTable,
    ) {
        if let Some(capture) = &self.capture {
            let mut cursor = Some(0);
            while let Some(from) = cursor {
                let (entries, next) = table.segment_mut(from);
                for entry in entries {
                    entry.set_marked(capture.is_ahead(Spot { slot, hash: KeyHash::of(entry.key()) }));
                }
                cursor = next;
            }
        }
        let tables = self.tables.get_or_insert_with(Tables::new);
        self.keys += table.len();
        self.volatile += volatile;
        tables.group_keys[slot.index() / GROUP_SLOTS] += table.len();
        tables.volatile[slot.index()] = volatile;
        tables.due[slot.index()] = due;
        tables.entries[slot.index()] = table;
    }

    /// Continues the capture, if there is one. Says whether it is over.
    pub(super) fn walk(&mut self, spent: &mut usize) -> bool {
        if let Some(tables) = &mut self.tables {
            self.capture.take_if(|capture| capture.walk(&mut tables.entries[..], spent));
        }
        self.capture.is_none()
    }

    /// Notes that an entry of this slot, which had a deadline or not, now has `deadline`.
    #[inline]
    pub(super) fn count_deadline(&mut self, slot: Slot, had: bool, deadline: Option<UnixMs>) {
        if had != deadline.is_some() {
            let in_slot = &mut self.tables.get_or_insert_with(Tables::new).volatile[slot.index()];
            for count in [&mut self.volatile, in_slot] {
                *count = if had { *count - 1 } else { *count + 1 };
            }
        }
        if let Some(deadline) = deadline {
            self.set_due(slot, self.due(slot).min(deadline));
        }
    }

    pub(super) fn due(&self, slot: Slot) -> UnixMs {
        self.tables.as_ref().map_or(UnixMs::MAX, |tables| tables.due[slot.index()])
    }

    pub(super) fn set_due(&mut self, slot: Slot, due: UnixMs) {
        self.tables.get_or_insert_with(Tables::new).due[slot.index()] = due;
    }

    /// The first slot from `from` on in which a key may have expired.
    pub(super) fn next_due_slot(&self, from: Slot, now: UnixMs) -> Option<Slot> {
        let later = self.tables.as_ref()?.due[from.index()..].iter().position(|&due| due < now)?;
        Slot::new(from.index() + later)
    }

    /// One entry, each as likely as any other.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<&Entry> {
        let tables = self.tables.as_ref().filter(|_| self.keys > 0)?;
        let mut rank = rng.usize(..self.keys);
        let group = tables.group_keys.iter().position(|&keys| falls_within(&mut rank, keys))?;
        let slots = &tables.entries[group * GROUP_SLOTS..];
        slots.iter().find(|table| falls_within(&mut rank, table.len()))?.random(rng)
    }
}

/// Whether `rank` is among the next `len` items. If not, it is counted on from after them.
pub(super) fn falls_within(rank: &mut usize, len: usize) -> bool {
    let within = *rank < len;
    if !within {
        *rank -= len;
    }
    within
}

//! One numbered database on one shard: a table per slot, and the counts kept about them.

use super::capture::Capture;
use super::local_ttls::{LocalTtl, LocalTtls};
use super::slot_tables::{SlotTables, SlotTtls};
use super::stream::index::{IdempotentStreams, SlotKeys};
use super::{Entry, KeyHash, Keyed, Map, UnixMs};
use crate::base::slot::Slot;

const GROUP_SLOTS: usize = 8 * Slot::RUN;

/// Where a key belongs.
#[derive(Clone, Copy, Debug, Default)]
pub struct HashedKey {
    pub slot: Slot,
    pub hash: KeyHash,
}

impl HashedKey {
    #[inline(always)]
    pub fn of(key: &[u8]) -> HashedKey {
        HashedKey { slot: Slot::of(key), hash: KeyHash::of(key) }
    }
}

#[derive(Default)]
pub struct Database {
    tables: SlotTables,
    /// Keys in each run of [`GROUP_SLOTS`] slots, so that sampling can weigh slots by size. Empty until one arrives.
    group_keys: Vec<usize>,
    keys: usize,
    volatile: usize,
    hashes_with_ttls: usize,
    /// The keys of hashes in which the sweep has found expired fields. They may have changed or gone since.
    pub(super) due_hashes: Map<Box<[u8]>>,
    pub(super) local_ttls: LocalTtls,
    pub(super) idempotent_streams: IdempotentStreams,
    pub(super) capture: Option<Box<Capture>>,
}

/// One slot's keys, on their way to another database or shard.
pub(super) struct SlotTable {
    pub entries: Map<Entry>,
    ttls: SlotTtls,
    idempotent_streams: Option<SlotKeys>,
    local_ttls: Option<Map<LocalTtl>>,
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

    /// How many hashes have a TTL on some field.
    #[inline]
    pub(crate) fn hashes_with_ttls(&self) -> usize {
        self.hashes_with_ttls
    }

    /// As [`Database::hashes_with_ttls`], in one slot.
    pub(crate) fn hashes_with_ttls_in(&self, slot: Slot) -> usize {
        self.tables.ttls(slot).hashes as usize
    }

    /// The key of one hash that has a TTL on some field. Finding it reads the keys of one slot.
    pub(crate) fn key_with_field_ttls(&self) -> Option<&[u8]> {
        let slots = Slot::all().take_while(|_| self.hashes_with_ttls > 0);
        let tables =
            slots.filter(|&slot| self.hashes_with_ttls_in(slot) > 0).filter_map(|slot| self.table(slot));
        tables.flat_map(Map::iter).find(|entry| entry.hash_with_ttls().is_some()).map(Entry::key)
    }

    /// Every stream that has had idempotent writes, and perhaps other entries that have replaced such streams.
    pub(crate) fn idempotent_streams(&self) -> impl Iterator<Item = &Entry> {
        self.idempotent_streams.slots.values().flatten().filter_map(|key| self.get(HashedKey::of(key), key))
    }

    /// An empty slot may have no table.
    #[inline]
    pub fn table(&self, slot: Slot) -> Option<&Map<Entry>> {
        self.tables.get(slot)
    }

    /// A slot's table, for moving entries in memory, which changes nothing that is counted or captured.
    pub(super) fn table_mut(&mut self, slot: Slot) -> Option<&mut Map<Entry>> {
        self.tables.get_mut(slot)
    }

    /// The first slot from `from` on that has a table.
    pub(super) fn next_slot(&self, from: Slot) -> Option<Slot> {
        self.tables.next_slot(from)
    }

    /// Every entry, expired or not.
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.tables.iter_from(Slot::default()).flat_map(Map::iter)
    }

    /// As [`Database::iter`], freeing each table on the way.
    pub(super) fn into_entries(self) -> impl Iterator<Item = Entry> {
        self.tables.into_tables().flat_map(Map::into_items)
    }

    #[inline]
    pub fn get(&self, hashed_key: HashedKey, key: &[u8]) -> Option<&Entry> {
        self.table(hashed_key.slot)?.get_hashed(hashed_key.hash, key)
    }

    /// An entry to change. A change of TTLs must be told to [`Database::count_deadline`] or
    /// [`Database::count_field_ttls`].
    #[inline]
    pub(super) fn get_mut(&mut self, hashed_key: HashedKey, key: &[u8]) -> Option<&mut Entry> {
        let entry = self.tables.get_mut(hashed_key.slot)?.get_hashed_mut(hashed_key.hash, key)?;
        if let Some(capture) = &mut self.capture {
            capture.before_change(hashed_key, entry);
        }
        Some(entry)
    }

    /// Adds an entry whose key is not here.
    #[inline]
    pub(super) fn insert_new(&mut self, hashed_key: HashedKey, mut entry: Entry) -> &mut Entry {
        entry.set_marked(self.capture.as_ref().is_some_and(|capture| capture.is_ahead(hashed_key)));
        self.count_added(hashed_key.slot, 1);
        self.idempotent_streams.add_if_idempotent(hashed_key.slot, &entry);
        let (table, ttls) = self.tables.get_or_create(hashed_key.slot);
        if let Some(deadline) = entry.deadline() {
            self.volatile += 1;
            *ttls = SlotTtls { volatile: ttls.volatile + 1, due: ttls.due.min(deadline), ..*ttls };
        }
        if let Some(earliest) = entry.earliest_field_deadline() {
            self.hashes_with_ttls += 1;
            *ttls = SlotTtls { hashes: ttls.hashes + 1, due: ttls.due.min(earliest), ..*ttls };
        }
        table.insert_new(hashed_key.hash, entry)
    }

    pub(super) fn remove(&mut self, hashed_key: HashedKey, key: &[u8]) -> Option<Entry> {
        let table = self.tables.get_mut(hashed_key.slot)?;
        let mut entry = table.remove_hashed(hashed_key.hash, key)?;
        let is_emptied = table.is_empty();
        if let Some(capture) = &mut self.capture {
            capture.before_change(hashed_key, &mut entry);
        }
        self.count_removed(hashed_key.slot, 1);
        self.idempotent_streams.remove(hashed_key.slot, key);
        self.count_deadline(hashed_key.slot, entry.has_deadline(), None);
        if entry.hash_with_ttls().is_some() {
            self.count_field_ttls(hashed_key.slot, true, None);
        }
        if is_emptied {
            self.tables.note_emptied(hashed_key.slot);
        }
        Some(entry)
    }

    /// Takes a slot's table out, unless it is empty.
    pub(super) fn take_table(&mut self, slot: Slot) -> Option<SlotTable> {
        assert!(self.capture.is_none(), "a table stays until its capture is over");
        let entries = std::mem::take(self.tables.get_mut(slot).filter(|table| !table.is_empty())?);
        let ttls = std::mem::replace(self.tables.ttls_mut(slot)?, SlotTtls::NONE);
        self.count_removed(slot, entries.len());
        self.volatile -= ttls.volatile as usize;
        self.hashes_with_ttls -= ttls.hashes as usize;
        self.tables.note_emptied(slot);
        // A sweep that is part of the way through the slot has not worked out its time yet.
        let due = if ttls.volatile > 0 || ttls.hashes > 0 { 0 } else { UnixMs::MAX };
        Some(SlotTable {
            entries,
            ttls: SlotTtls { due, ..ttls },
            idempotent_streams: self.idempotent_streams.slots.remove(&slot),
            local_ttls: self.local_ttls.slots.remove(&slot),
        })
    }

    /// Gives an empty slot a table.
    pub(super) fn put_table(
        &mut self,
        slot: Slot,
        SlotTable { entries: mut table, ttls, idempotent_streams, local_ttls }: SlotTable,
    ) {
        self.local_ttls.slots.extend(local_ttls.map(|keys| (slot, keys)));
        if let Some(capture) = &self.capture {
            let mut cursor = Some(0);
            while let Some(from) = cursor {
                let (entries, next) = table.segment_mut(from);
                for entry in entries {
                    entry.set_marked(capture.is_ahead(HashedKey { slot, hash: KeyHash::of(entry.key()) }));
                }
                cursor = next;
            }
        }
        self.count_added(slot, table.len());
        self.idempotent_streams.slots.extend(idempotent_streams.map(|keys| (slot, keys)));
        self.volatile += ttls.volatile as usize;
        self.hashes_with_ttls += ttls.hashes as usize;
        let place = self.tables.get_or_create(slot);
        (*place.0, *place.1) = (table, ttls);
    }

    /// Continues the capture, if there is one. Says whether it is over.
    pub(super) fn walk(&mut self, spent: &mut usize) -> bool {
        self.capture.take_if(|capture| capture.walk(&mut self.tables, spent));
        self.capture.is_none()
    }

    /// Notes that an entry of this slot, which had a deadline or not, now has `deadline`.
    #[inline]
    pub(super) fn count_deadline(&mut self, slot: Slot, had: bool, deadline: Option<UnixMs>) {
        let Some(ttls) = self.tables.ttls_mut(slot) else { return };
        recount(&mut self.volatile, &mut ttls.volatile, had, deadline.is_some());
        if let Some(deadline) = deadline {
            ttls.due = ttls.due.min(deadline);
        }
    }

    /// Notes that an entry of this slot, which had field TTLs or not, now has `earliest` as their first deadline.
    pub(super) fn count_field_ttls(&mut self, slot: Slot, had: bool, earliest: Option<UnixMs>) {
        let Some(ttls) = self.tables.ttls_mut(slot) else { return };
        recount(&mut self.hashes_with_ttls, &mut ttls.hashes, had, earliest.is_some());
        if let Some(earliest) = earliest {
            ttls.due = ttls.due.min(earliest);
        }
    }

    pub(super) fn due(&self, slot: Slot) -> UnixMs {
        self.tables.ttls(slot).due
    }

    pub(super) fn set_due(&mut self, slot: Slot, due: UnixMs) {
        if let Some(ttls) = self.tables.ttls_mut(slot) {
            ttls.due = due;
        }
    }

    /// The first slot from `from` on in which a key may have expired.
    pub(super) fn next_due_slot(&self, from: Slot, now: UnixMs) -> Option<Slot> {
        self.tables.next_due_slot(from, now)
    }

    /// One entry, each as likely as any other.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<&Entry> {
        let mut rank = (self.keys > 0).then(|| rng.usize(..self.keys))?;
        let group = self.group_keys.iter().position(|&keys| falls_within(&mut rank, keys))?;
        let mut tables = self.tables.iter_from(Slot::new(group * GROUP_SLOTS)?);
        tables.find(|table| falls_within(&mut rank, table.len()))?.random(rng)
    }

    #[inline]
    fn count_added(&mut self, slot: Slot, keys: usize) {
        if self.group_keys.is_empty() {
            self.group_keys = vec![0; Slot::COUNT / GROUP_SLOTS];
        }
        self.group_keys[slot.index() / GROUP_SLOTS] += keys;
        self.keys += keys;
    }

    #[inline]
    fn count_removed(&mut self, slot: Slot, keys: usize) {
        self.group_keys[slot.index() / GROUP_SLOTS] -= keys;
        self.keys -= keys;
    }
}

/// Updates a database's and a slot's count of some kind of entry, for one that was of that kind or now is.
#[inline]
fn recount(in_database: &mut usize, in_slot: &mut u32, was: bool, is: bool) {
    *in_database = *in_database + usize::from(is) - usize::from(was);
    *in_slot = *in_slot + u32::from(is) - u32::from(was);
}

/// Whether `rank` is among the next `len` items. If not, it is counted on from after them.
pub(super) fn falls_within(rank: &mut usize, len: usize) -> bool {
    let within = *rank < len;
    if !within {
        *rank -= len;
    }
    within
}

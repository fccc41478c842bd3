//! Brings keys into the cache ahead of their lookups, so that their misses overlap with each other and with work.
//!
//! A lookup is three dependent reads: the slot's map, its control bytes and bucket, and the entry. Each stage here
//! starts one of them, and is best run some time after the one before.

use hashbrown::HashTable;

use super::{Db, DbIndex, Entry, Map, Spot};

#[derive(Clone, Copy)]
pub enum Stage {
    Map,
    Bucket,
    Entry,
}

impl Db {
    /// The most keys that one [`Db::prefetch`] takes.
    pub const PREFETCH_KEYS: usize = 32;

    /// Passes over a key whose shard is not in hand.
    #[inline(always)]
    pub fn prefetch_stage(&self, stage: Stage, db: DbIndex, spot: Spot) {
        let Some(table) = self.table_in_hand(db, spot) else { return };
        match stage {
            Stage::Map => fetch(table),
            Stage::Bucket => table.warm(spot.hash),
            Stage::Entry => _ = table.candidate(spot.hash).inspect(|entry| entry.prefetch()),
        }
    }

    /// All stages for a batch of keys.
    #[inline]
    pub fn prefetch(&self, keys: impl Iterator<Item = (DbIndex, Spot)>) {
        let mut lookups = [None; Self::PREFETCH_KEYS];
        let mut count = 0;
        for (lookup, (db, spot)) in lookups.iter_mut().zip(keys) {
            *lookup =
                self.table_in_hand(db, spot).inspect(|table| fetch(*table)).map(|table| (table, spot.hash));
            count += 1;
        }
        let lookups = lookups[..count].iter().flatten();
        lookups.clone().for_each(|(table, hash)| table.warm(*hash));
        lookups.filter_map(|(table, hash)| table.candidate(*hash)).for_each(Entry::prefetch);
    }

    #[inline(always)]
    fn table_in_hand(&self, db: DbIndex, spot: Spot) -> Option<&Map<Entry>> {
        self.held[self.placement.owner(spot.slot).index()].as_ref()?.database(db).table(spot.slot)
    }
}

#[inline(always)]
pub(super) fn fetch_home<T>(table: &HashTable<T>, hash: u64) {
    let index = hash as usize & (table.num_buckets() - 1);
    let (control, bucket) = addresses_of(table, index);
    // A search reads 16 control bytes, and an item is often a few buckets from home.
    [control, control.wrapping_add(15)].into_iter().for_each(fetch);
    [bucket, bucket.wrapping_sub(3)].into_iter().for_each(fetch);
}

/// Where a bucket's control byte and its item are.
///
/// hashbrown does not tell, so this goes by its layout: the first word points between the items, which run
/// downwards, and the control bytes. Should that change, lookups only get slower, and the test below fails.
#[inline(always)]
fn addresses_of<T>(table: &HashTable<T>, index: usize) -> (*const u8, *const T) {
    const { assert!(size_of::<HashTable<T>>() == 4 * size_of::<usize>()) };
    // SAFETY: the table is four initialised words. What is read is only ever given to `fetch`.
    let control = unsafe { std::ptr::from_ref(table).cast::<*const u8>().read() };
    (control.wrapping_add(index), control.cast::<T>().wrapping_sub(index + 1))
}

/// Starts fetching the cache line at an address.
#[inline(always)]
pub(super) fn fetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing, whatever the address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lone_item_is_where_it_is_fetched_from() {
        for hash in [0, 5, 0xdead_beef_1234_5678] {
            let mut table = HashTable::with_capacity(100);
            let item = std::ptr::from_ref(table.insert_unique(hash, [7u16; 3], |_| hash).get());
            assert_eq!(addresses_of(&table, hash as usize % table.num_buckets()).1, item);
        }
    }
}

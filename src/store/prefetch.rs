//! Brings a batch of keys into the cache, so that their misses overlap instead of following each other.
//!
//! A lookup is three dependent reads: the slot's map, its control bytes and bucket, and the entry. The last two miss
//! the TLB too, and a prefetch that does so holds up what comes after it. So they are issued in tight runs, in which
//! the processor walks several page tables at once.

use hashbrown::HashTable;

use super::{Db, DbIndex, Entry, Map, Spot};

impl Db {
    /// The most keys that one [`Db::prefetch`] takes.
    pub const PREFETCH_KEYS: usize = 32;

    /// Passes over keys whose shards are not in hand.
    #[inline(always)]
    pub fn prefetch(&self, keys: impl Iterator<Item = (DbIndex, Spot)>) {
        let (mut lookups, mut count) = ([None; Self::PREFETCH_KEYS], 0);
        for (db, spot) in keys.take(Self::PREFETCH_KEYS) {
            if let Some(table) = self.table_in_hand(db, spot) {
                fetch(table);
                lookups[count] = Some((table, spot.hash));
                count += 1;
            }
        }
        let (lookups, mut entries) = (&lookups[..count], [std::ptr::null(); Self::PREFETCH_KEYS]);
        for &(table, hash) in lookups.iter().flatten() {
            table.warm(hash);
        }
        for (entry, &(table, hash)) in entries.iter_mut().zip(lookups.iter().flatten()) {
            // Fetching from the null page would cost a walk too.
            *entry = table.candidate(hash).map_or(std::ptr::from_ref(table).cast(), Entry::address);
        }
        entries[..count].iter().copied().for_each(fetch_entry);
    }

    #[inline(always)]
    fn table_in_hand(&self, db: DbIndex, spot: Spot) -> Option<&Map<Entry>> {
        self.held[self.placement.owner(spot.slot).index()].as_ref()?.database(db).table(spot.slot)
    }
}

/// The one or two cache lines of a usual entry.
#[inline(always)]
pub(super) fn fetch_entry(address: *const u8) {
    fetch(address);
    fetch(address.wrapping_add(55));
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

//! Brings keys into the cache ahead of their lookups, so that their misses overlap with each other and with work.
//!
//! A lookup is three dependent reads: the slot's map, its control bytes and bucket, and the entry. The last two miss
//! the TLB too, and a prefetch that does so holds up what follows it until the page tables are walked. So a few are
//! issued together, for their walks to overlap; with more, the processor runs out of places for lines on their way.

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::{Db, DbIndex, Entry, HashedKey, Map};

const GROUP: usize = 4;
/// A key's bucket and its entry are asked for so many steps after its map.
const BUCKET_LAG: usize = GROUP;
const ENTRY_LAG: usize = 2 * GROUP;
/// The last byte of an entry with a short key and value, which may be in a second cache line.
pub(super) const USUAL_ENTRY_END: usize = 55;

impl Db {
    /// A key is best looked up so many steps after its own.
    pub const PREFETCH_LEAD: usize = 4 * GROUP;

    /// One step along a row of keys: it starts on the key at `position`, and goes on with earlier ones. Passes over
    /// keys whose shards are not held.
    #[inline(always)]
    pub fn prefetch_step(&self, position: usize, key_at: impl Fn(usize) -> Option<(DbIndex, HashedKey)>) {
        if position % GROUP == GROUP - 1 {
            self.prefetch_group(position + 1 - GROUP, key_at);
        }
    }

    /// The steps from `position` on that must come before the first lookup in a row of `len` keys.
    #[inline(always)]
    pub fn prefetch_lead(
        &self,
        position: usize,
        len: usize,
        key_at: impl Fn(usize) -> Option<(DbIndex, HashedKey)>,
    ) {
        let end = if len > 1 { Self::PREFETCH_LEAD.min(len + ENTRY_LAG + GROUP - 1) } else { 0 };
        (position..end).for_each(|position| self.prefetch_step(position, &key_at));
    }

    /// Visits a command's keys, each the first of `N` arguments, with the later ones on their way into the cache.
    #[inline]
    pub fn visit_keys<'a, const N: usize>(
        &mut self,
        items: &[[&'a [u8]; N]],
        mut visit: impl FnMut(&mut Db, [&'a [u8]; N]),
    ) {
        const KEYS_AT_ONCE: usize = 64;
        if let [only] = items {
            return visit(self, *only);
        }
        for items in items.chunks(KEYS_AT_ONCE) {
            let hashed_keys: SmallVec<[HashedKey; KEYS_AT_ONCE]> =
                items.iter().map(|item| HashedKey::of(item[0])).collect();
            let selected = self.selected;
            let key_at = |index: usize| Some((selected, *hashed_keys.get(index)?));
            self.prefetch_lead(0, hashed_keys.len(), key_at);
            for (index, (&item, &hashed_key)) in items.iter().zip(&hashed_keys).enumerate() {
                self.prefetch_step(Self::PREFETCH_LEAD + index, key_at);
                self.remember_hashed_key(item[0], hashed_key);
                visit(self, item);
            }
        }
    }

    #[inline(never)]
    fn prefetch_group(&self, first: usize, key_at: impl Fn(usize) -> Option<(DbIndex, HashedKey)>) {
        let lookup = |index: usize, lag: usize| {
            let (db, hashed_key) = key_at((first + index).wrapping_sub(lag))?;
            Some((self.held_table(db, hashed_key)?, hashed_key.hash))
        };
        // Fetching from the null page would cost a walk too.
        let nothing = std::ptr::from_ref(self).cast::<u8>();
        let (mut homes, mut entries) = ([(nothing, nothing.cast()); GROUP], [nothing; GROUP]);
        for index in 0..GROUP {
            if let Some((table, _)) = lookup(index, 0) {
                fetch(table);
            }
        }
        for index in 0..GROUP {
            if let Some((table, hash)) = lookup(index, ENTRY_LAG)
                && let Some(entry) = table.candidate(hash)
            {
                entries[index] = entry.address();
            }
            if let Some((table, hash)) = lookup(index, BUCKET_LAG) {
                homes[index] = table.home(hash);
            }
        }
        entries.into_iter().for_each(fetch);
        homes.into_iter().for_each(|(control, _)| fetch(control));
        entries.into_iter().for_each(|entry| fetch(entry.wrapping_add(USUAL_ENTRY_END)));
        for (control, bucket) in homes {
            // A search reads 16 control bytes, and an item is often a few buckets from home.
            fetch(bucket);
            fetch(control.wrapping_add(15));
            fetch(bucket.wrapping_sub(3));
        }
    }

    #[inline(always)]
    fn held_table(&self, db: DbIndex, hashed_key: HashedKey) -> Option<&Map<Entry>> {
        self.held[self.placement.owner(hashed_key.slot).index()].as_ref()?.database(db).table(hashed_key.slot)
    }
}

/// Where a bucket's control byte and its item are.
///
/// hashbrown does not tell, so this goes by its layout: the first word points between the items, which run
/// downwards, and the control bytes. Should that change, lookups only get slower, and the test below fails.
#[inline(always)]
pub(super) fn addresses_of<T>(table: &HashTable<T>, index: usize) -> (*const u8, *const T) {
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

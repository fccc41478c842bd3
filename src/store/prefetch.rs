//! Brings a batch of keys into the cache, so that their misses overlap instead of following each other.

use super::{Db, DbIndex, Entry, KeyHash, Map, Spot};

impl Db {
    /// The most keys that one [`Db::prefetch`] takes.
    pub const PREFETCH_KEYS: usize = 32;

    /// Passes over keys whose shards are not in hand.
    ///
    /// A lookup is four dependent reads: the slot's map, its control bytes, the bucket and the entry. Each pass
    /// here starts one of them for every key.
    #[inline]
    pub fn prefetch(&self, keys: impl Iterator<Item = (DbIndex, Spot)>) {
        let mut lookups = [None::<(&Map<Entry>, KeyHash)>; Self::PREFETCH_KEYS];
        let mut count = 0;
        for (lookup, (db, spot)) in lookups.iter_mut().zip(keys) {
            let keyspace = self.held[self.placement.owner(spot.slot).index()].as_ref();
            *lookup =
                keyspace.and_then(|keyspace| Some((keyspace.database(db).table(spot.slot)?, spot.hash)));
            lookup.inspect(|(table, _)| fetch(*table));
            count += 1;
        }
        let lookups = lookups[..count].iter().flatten();
        lookups.clone().for_each(|(table, hash)| table.warm(*hash));
        let mut buckets = [None; Self::PREFETCH_KEYS];
        for (bucket, (table, hash)) in buckets.iter_mut().zip(lookups) {
            *bucket = table.candidate(*hash).inspect(|bucket| fetch(*bucket));
        }
        buckets[..count].iter().flatten().for_each(|entry| entry.prefetch());
    }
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

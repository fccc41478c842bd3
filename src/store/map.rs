//! The hash map behind slots and big collections: hashbrown tables of bounded size, split by hash prefix.
//!
//! Every item has a position, 32 bits of its hash, and every segment holds one range of positions. So growth
//! rehashes one segment at a time, a position is a scan cursor that no growth or shrinking invalidates, and
//! a clone shares its segments until they are written.

use std::hash::{BuildHasher, Hasher};
use std::num::NonZeroU64;
use std::sync::{Arc, LazyLock};

use hashbrown::HashTable;

/// Rehashing this many buckets takes a few hundred microseconds at worst.
const SEGMENT_BUCKETS: usize = 4096;
/// Neighbouring segments that hold fewer items than this between them are merged.
const MERGE_BELOW: usize = SEGMENT_BUCKETS / 4;
/// Beyond this many prefix bits a segment grows instead of splitting, which bounds the directory.
const MAX_DEPTH: u32 = 24;
const POSITIONS: u64 = 1 << 32;

/// An item that carries its own key.
pub trait Keyed: Clone {
    fn key(&self) -> &[u8];
}

impl Keyed for Box<[u8]> {
    fn key(&self) -> &[u8] {
        self
    }
}

/// A key's hash under this process's random seed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyHash(NonZeroU64);

impl Default for KeyHash {
    fn default() -> KeyHash {
        KeyHash::from_bits(0)
    }
}

impl KeyHash {
    #[inline]
    pub fn of(key: &[u8]) -> KeyHash {
        static SEED: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
        let mut hasher = SEED.build_hasher();
        hasher.write(key);
        KeyHash::from_bits(hasher.finish())
    }

    /// Sets the one bit that nothing uses, so that an optional hash takes no more room and stays in a register.
    #[inline(always)]
    fn from_bits(bits: u64) -> KeyHash {
        KeyHash(const { NonZeroU64::new(1 << 56).unwrap() } | bits)
    }

    #[inline(always)]
    fn bits(self) -> u64 {
        self.0.get()
    }

    /// Where a scan meets the key. hashbrown uses the lowest bits and the top seven; these lie between.
    #[inline]
    pub fn position(self) -> u32 {
        (self.bits() >> 24) as u32
    }
}

/// Most keys are short enough to compare without a call.
#[inline(always)]
fn is_same(left: &[u8], right: &[u8]) -> bool {
    match left.len() {
        len if len != right.len() => false,
        8..=16 => {
            left.first_chunk::<8>() == right.first_chunk() && left.last_chunk::<8>() == right.last_chunk()
        }
        17..=32 => {
            left.first_chunk::<16>() == right.first_chunk() && left.last_chunk::<16>() == right.last_chunk()
        }
        _ => left == right,
    }
}

fn rehash<T: Keyed>(item: &T) -> u64 {
    KeyHash::of(item.key()).bits()
}

fn position<T: Keyed>(item: &T) -> u64 {
    KeyHash::of(item.key()).position().into()
}

#[derive(Clone, Debug)]
pub struct Map<T>(Repr<T>);

#[derive(Clone, Debug)]
enum Repr<T> {
    Single(HashTable<T>),
    Split(Box<Directory<T>>),
}

#[derive(Clone, Debug)]
struct Directory<T> {
    /// For each prefix of `depth` bits, its index in `segments`.
    by_prefix: Vec<u32>,
    depth: u32,
    segments: Vec<Segment<T>>,
    len: usize,
}

#[derive(Clone, Debug)]
struct Segment<T> {
    start: u32,
    depth: u32,
    table: Arc<HashTable<T>>,
}

impl<T> Default for Map<T> {
    fn default() -> Self {
        Map(Repr::Single(HashTable::new()))
    }
}

impl<T: Keyed> Map<T> {
    /// A map with room for `len` items, or for one segment's worth if that is less.
    pub fn with_capacity(len: usize) -> Self {
        Map(Repr::Single(HashTable::with_capacity(len.min(SEGMENT_BUCKETS / 8 * 7))))
    }

    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Single(table) => table.len(),
            Repr::Split(directory) => directory.len,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, key: &[u8]) -> Option<&T> {
        self.get_hashed(KeyHash::of(key), key)
    }

    pub fn get_mut(&mut self, key: &[u8]) -> Option<&mut T> {
        self.get_hashed_mut(KeyHash::of(key), key)
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.get(key).is_some()
    }

    /// Adds the item and returns the one it replaces.
    pub fn insert(&mut self, item: T) -> Option<T> {
        let hash = KeyHash::of(item.key());
        match self.get_hashed_mut(hash, item.key()) {
            Some(old) => Some(std::mem::replace(old, item)),
            None => {
                self.insert_new(hash, item);
                None
            }
        }
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<T> {
        self.remove_hashed(KeyHash::of(key), key)
    }

    #[inline(always)]
    pub fn get_hashed(&self, hash: KeyHash, key: &[u8]) -> Option<&T> {
        self.table(hash).find(hash.bits(), |item| is_same(item.key(), key))
    }

    #[inline(always)]
    pub fn get_hashed_mut(&mut self, hash: KeyHash, key: &[u8]) -> Option<&mut T> {
        self.table_mut(hash).find_mut(hash.bits(), |item| is_same(item.key(), key))
    }

    /// The addresses of the control byte and the bucket at which a search for this hash begins.
    #[inline(always)]
    pub(super) fn home(&self, hash: KeyHash) -> (*const u8, *const T) {
        let table = self.table(hash);
        super::prefetch::addresses_of(table, hash.bits() as usize & (table.num_buckets() - 1))
    }

    /// The item that most likely has this hash, found without reading it.
    #[inline(always)]
    pub fn candidate(&self, hash: KeyHash) -> Option<&T> {
        self.table(hash).iter_hash(hash.bits()).next()
    }

    /// Adds an item whose key, of this hash, is not in the map.
    pub fn insert_new(&mut self, hash: KeyHash, item: T) -> &mut T {
        let table = self.table(hash);
        let would_grow = table.len() == table.capacity() && table.len() > SEGMENT_BUCKETS / 16 * 7;
        if would_grow && table.num_buckets() >= SEGMENT_BUCKETS {
            self.split(hash);
        }
        if let Repr::Split(directory) = &mut self.0 {
            directory.len += 1;
        }
        self.table_mut(hash).insert_unique(hash.bits(), item, rehash).into_mut()
    }

    pub fn remove_hashed(&mut self, hash: KeyHash, key: &[u8]) -> Option<T> {
        let table = self.table_mut(hash);
        let (item, _) = table.find_entry(hash.bits(), |item| is_same(item.key(), key)).ok()?.remove();
        if table.num_buckets() > 16 && table.len() * 8 < table.num_buckets() {
            table.shrink_to(table.len() * 2, rehash);
        }
        if let Repr::Split(directory) = &mut self.0 {
            directory.len -= 1;
            while directory.merge_around(hash.position()) {}
            if let [only] = &mut directory.segments[..] {
                self.0 = Repr::Single(std::mem::take(Arc::make_mut(&mut only.table)));
            }
        }
        Some(item)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        self.tables().flat_map(HashTable::iter)
    }

    /// Takes the map apart, freeing each segment once its items are out.
    pub(super) fn into_items(self) -> impl Iterator<Item = T> {
        let (single, segments) = match self.0 {
            Repr::Single(table) => (Some(table), Vec::new()),
            Repr::Split(directory) => (None, directory.segments),
        };
        let segments = segments.into_iter().map(|segment| Arc::unwrap_or_clone(segment.table));
        single.into_iter().chain(segments).flatten()
    }

    /// Visits about `count` items from position `cursor` on and returns where to go on, or `None` at the end.
    /// A scan from 0 to the end visits exactly once every item that was in the map throughout.
    pub fn scan<'a>(&'a self, cursor: u32, count: usize, mut visit: impl FnMut(&'a T)) -> Option<u32> {
        let mut from = u64::from(cursor);
        let mut visited = 0;
        while visited < count.max(1) && from < POSITIONS {
            let (table, start, end) = self.segment_at(from as u32);
            // Picking by position reads the whole segment, so each pass takes an eighth of it at least.
            let share = (count - visited).max(table.len() / 8).clamp(1, table.len().max(1)) as u64;
            let to = end.min(from + ((end - start) * share).div_ceil(table.len().max(1) as u64));
            let whole = from == start && to == end;
            for item in table.iter().filter(|item| whole || (from..to).contains(&position(*item))) {
                visited += 1;
                visit(item);
            }
            from = to;
        }
        u32::try_from(from).ok()
    }

    /// All of the segment that holds position `cursor`, which may begin before it, and where the next begins.
    pub fn segment(&self, cursor: u32) -> (impl Iterator<Item = &T>, Option<u32>) {
        let (table, _, end) = self.segment_at(cursor);
        (table.iter(), u32::try_from(end).ok())
    }

    /// As [`Map::segment`]. The items' keys must stay as they are.
    pub fn segment_mut(&mut self, cursor: u32) -> (impl Iterator<Item = &mut T>, Option<u32>) {
        let (_, _, end) = self.segment_at(cursor);
        (self.table_mut(KeyHash::from_bits(u64::from(cursor) << 24)).iter_mut(), u32::try_from(end).ok())
    }

    /// Moves a segment's table out of a sparsely used page. Returns how many items that rehashed.
    pub(super) fn compact_segment(&mut self, cursor: u32) -> usize {
        let table = self.table_mut(KeyHash::from_bits(u64::from(cursor) << 24));
        if table.iter().next().is_some_and(|item| !crate::memory::is_worth_moving(item)) {
            return 0;
        }
        for item in std::mem::replace(table, HashTable::with_capacity(table.len())) {
            table.insert_unique(rehash(&item), item, rehash);
        }
        table.len()
    }

    /// One item, each as likely as any other.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<&T> {
        if self.is_empty() {
            return None;
        }
        // Shrinking and merging keep enough buckets full for this to end soon.
        std::iter::repeat_with(|| match &self.0 {
            Repr::Single(table) => table.get_bucket(rng.usize(..table.num_buckets())),
            Repr::Split(directory) => {
                let table = &directory.segments[rng.usize(..directory.segments.len())].table;
                table.get_bucket(rng.usize(..table.num_buckets().max(SEGMENT_BUCKETS)))
            }
        })
        .find_map(|item| item)
    }

    /// Bytes taken by the tables, without what the items point to.
    pub fn table_bytes(&self) -> usize {
        self.tables().map(HashTable::allocation_size).sum()
    }

    fn tables(&self) -> impl Iterator<Item = &HashTable<T>> + Clone {
        let (single, segments) = match &self.0 {
            Repr::Single(table) => (Some(table), &[][..]),
            Repr::Split(directory) => (None, &directory.segments[..]),
        };
        single.into_iter().chain(segments.iter().map(|segment| &*segment.table))
    }

    #[inline]
    fn table(&self, hash: KeyHash) -> &HashTable<T> {
        match &self.0 {
            Repr::Single(table) => table,
            Repr::Split(directory) => &directory.segments[directory.index_of(hash.position())].table,
        }
    }

    #[inline]
    fn table_mut(&mut self, hash: KeyHash) -> &mut HashTable<T> {
        match &mut self.0 {
            Repr::Single(table) => table,
            Repr::Split(directory) => {
                let index = directory.index_of(hash.position());
                Arc::make_mut(&mut directory.segments[index].table)
            }
        }
    }

    fn segment_at(&self, position: u32) -> (&HashTable<T>, u64, u64) {
        match &self.0 {
            Repr::Single(table) => (table, 0, POSITIONS),
            Repr::Split(directory) => {
                let segment = &directory.segments[directory.index_of(position)];
                (&segment.table, segment.start.into(), segment.end())
            }
        }
    }

    #[cold]
    fn split(&mut self, hash: KeyHash) {
        if let Repr::Single(table) = &mut self.0 {
            let len = table.len();
            let segments = vec![Segment { start: 0, depth: 0, table: Arc::new(std::mem::take(table)) }];
            self.0 = Repr::Split(Box::new(Directory { by_prefix: vec![0], depth: 0, segments, len }));
        }
        if let Repr::Split(directory) = &mut self.0 {
            directory.split(hash.position());
        }
    }
}

impl<T: Keyed> FromIterator<T> for Map<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut map = Map::default();
        for item in items {
            map.insert(item);
        }
        map
    }
}

impl<T> Segment<T> {
    fn end(&self) -> u64 {
        u64::from(self.start) + (POSITIONS >> self.depth)
    }
}

impl<T: Keyed> Directory<T> {
    #[inline]
    fn index_of(&self, position: u32) -> usize {
        self.by_prefix[self.prefix(position.into())] as usize
    }

    #[inline]
    fn prefix(&self, position: u64) -> usize {
        (position >> (32 - self.depth)) as usize
    }

    /// Points the prefixes in a segment's range at it.
    fn link(&mut self, index: usize) {
        let segment = &self.segments[index];
        let prefixes = self.prefix(segment.start.into())..self.prefix(segment.end());
        self.by_prefix[prefixes].fill(index as u32);
    }

    fn split(&mut self, at: u32) {
        let index = self.index_of(at);
        let depth = self.segments[index].depth + 1;
        if depth > MAX_DEPTH {
            return;
        }
        if depth > self.depth {
            self.by_prefix = self.by_prefix.iter().flat_map(|&index| [index, index]).collect();
            self.depth = depth;
        }
        let lower = &mut self.segments[index];
        lower.depth = depth;
        let middle = lower.end();
        let items = std::mem::take(Arc::make_mut(&mut lower.table));
        let mut halves = [(); 2].map(|()| HashTable::with_capacity(items.len() / 2));
        for item in items {
            let hash = KeyHash::of(item.key());
            halves[usize::from(u64::from(hash.position()) >= middle)].insert_unique(
                hash.bits(),
                item,
                rehash,
            );
        }
        let [below, above] = halves.map(Arc::new);
        lower.table = below;
        self.segments.push(Segment { start: middle as u32, depth, table: above });
        self.link(self.segments.len() - 1);
    }

    /// Merges the segment at this position with its other half if both are small. Says whether it did.
    fn merge_around(&mut self, at: u32) -> bool {
        let index = self.index_of(at);
        let segment = &self.segments[index];
        if segment.depth == 0 || segment.table.len() >= MERGE_BELOW {
            return false;
        }
        let other = self.index_of(segment.start ^ (1 << (32 - segment.depth)));
        let sibling = &self.segments[other];
        if sibling.depth != segment.depth || segment.table.len() + sibling.table.len() >= MERGE_BELOW {
            return false;
        }
        let (kept, dropped) = (index.min(other), index.max(other));
        let removed = self.segments.swap_remove(dropped);
        let merged = &mut self.segments[kept];
        merged.start = merged.start.min(removed.start);
        merged.depth -= 1;
        let table = Arc::make_mut(&mut merged.table);
        for item in Arc::unwrap_or_clone(removed.table) {
            table.insert_unique(rehash(&item), item, rehash);
        }
        self.link(kept);
        if dropped < self.segments.len() {
            self.link(dropped);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    type Key = Box<[u8]>;

    fn key(number: u32) -> Key {
        number.to_be_bytes().into()
    }

    /// Runs of keys to add or remove, long enough to split and merge segments.
    fn runs() -> impl Strategy<Value = Vec<(bool, u32, u32)>> {
        prop::collection::vec((any::<bool>(), 0..8_000u32, 0..12_000u32), 1..8)
    }

    fn apply(map: &mut Map<Key>, model: &mut BTreeSet<Key>, (add, first, len): (bool, u32, u32)) {
        for key in (first..first + len).map(key) {
            if add {
                assert_eq!(map.insert(key.clone()).is_none(), model.insert(key));
            } else {
                assert_eq!(map.remove(&key), model.take(&key));
            }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(12))]

        #[test]
        fn behaves_as_a_plain_set_and_clones_stay_apart(runs in runs(), seed: u64) {
            let (mut map, mut model) = (Map::default(), BTreeSet::new());
            for run in runs {
                let before = (map.clone(), model.clone());
                apply(&mut map, &mut model, run);
                for (map, model) in [(&map, &model), (&before.0, &before.1)] {
                    prop_assert_eq!(map.len(), model.len());
                    prop_assert!(map.iter().cloned().collect::<BTreeSet<_>>() == *model);
                    prop_assert!(model.iter().all(|key| map.contains(key)));
                    prop_assert!(map.tables().all(|table| table.num_buckets() <= SEGMENT_BUCKETS));
                    let picked = map.random(&mut fastrand::Rng::with_seed(seed));
                    prop_assert!(picked.map_or(model.is_empty(), |key| model.contains(key)));
                }
            }
        }

        #[test]
        fn a_scan_sees_once_what_stays_throughout(runs in runs(), count in 1..2_000usize) {
            let (mut map, mut model) = (Map::default(), BTreeSet::new());
            apply(&mut map, &mut model, (true, 4_000, 5_000));
            let mut stayed = model.clone();
            let (mut seen, mut runs, mut cursor) = (BTreeSet::new(), runs.into_iter(), Some(0));
            while let Some(from) = cursor {
                cursor = map.scan(from, count, |key| assert!(seen.insert(key.clone())));
                if let Some(run) = runs.next() {
                    apply(&mut map, &mut model, run);
                    stayed.retain(|key| model.contains(key));
                }
            }
            prop_assert!(stayed.is_subset(&seen));
        }
    }
}

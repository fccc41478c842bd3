//! A sorted map in shared chunks: cloned in constant time, and quickest at its two ends, where streams change.

use std::borrow::Borrow;
use std::collections::VecDeque;
use std::sync::Arc;

const CHUNK_LEN: usize = 128;
/// How many values stand for all in an estimate of memory.
const SAMPLES: usize = 5;

/// Never empty.
type Chunk<K, V> = Arc<Vec<(K, V)>>;

#[derive(Clone)]
pub struct OrderedMap<K, V> {
    chunks: Arc<VecDeque<Chunk<K, V>>>,
    len: usize,
}

impl<K, V> Default for OrderedMap<K, V> {
    fn default() -> Self {
        OrderedMap { chunks: Arc::default(), len: 0 }
    }
}

impl<K: Ord + Clone, V: Clone> OrderedMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&K, &V)> {
        self.chunks.iter().flat_map(|chunk| chunk.iter()).map(|(key, value)| (key, value))
    }

    /// The items from `first` to `last`, both included.
    pub fn range(&self, first: K, last: K) -> impl DoubleEndedIterator<Item = (&K, &V)> {
        let (start, end) = (self.chunk_for(&first), (self.chunk_for(&last) + 1).min(self.chunks.len()));
        let items = self.chunks.range(start.min(end)..end).flat_map(move |chunk| {
            let chunk = &chunk[chunk.partition_point(|(key, _)| *key < first)..];
            &chunk[..chunk.partition_point(|(key, _)| *key <= last)]
        });
        items.map(|(key, value)| (key, value))
    }

    /// The greatest key that is not above this one.
    pub fn floor(&self, key: &K) -> Option<&K> {
        let chunk = self.chunks.get(self.chunk_for(key))?;
        Some(&chunk[chunk.partition_point(|(found, _)| found <= key).checked_sub(1)?].0)
    }

    pub fn get_with_key<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&(K, V)>
    where
        K: Borrow<Q>,
    {
        let (chunk, index) = self.locate(key);
        Some(&self.chunks.get(chunk)?[index.ok()?])
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.get_with_key(key).map(|(_, value)| value)
    }

    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let (chunk, Ok(index)) = self.locate(key) else { return None };
        Some(&mut self.chunk_mut(chunk)[index].1)
    }

    pub fn last_mut(&mut self) -> Option<(&K, &mut V)> {
        let (key, value) = self.chunk_mut(self.chunks.len().checked_sub(1)?).last_mut()?;
        Some((key, value))
    }

    /// Returns the value that it replaces.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let (chunk, index) = match self.locate(&key) {
            (chunk, Ok(index)) => return Some(std::mem::replace(&mut self.chunk_mut(chunk)[index].1, value)),
            (chunk, Err(index)) => (chunk, index),
        };
        self.len += 1;
        // Keys that come in order leave full chunks behind them.
        if self.chunks.is_empty() || (chunk + 1, index) == (self.chunks.len(), CHUNK_LEN) {
            Arc::make_mut(&mut self.chunks).push_back(Arc::new(vec![(key, value)]));
            return None;
        }
        let items = self.chunk_mut(chunk);
        items.insert(index, (key, value));
        if items.len() > CHUNK_LEN {
            let upper = items.split_off(CHUNK_LEN / 2);
            items.shrink_to(CHUNK_LEN);
            Arc::make_mut(&mut self.chunks).insert(chunk + 1, Arc::new(upper));
        }
        None
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let (chunk, Ok(index)) = self.locate(key) else { return None };
        self.len -= 1;
        let items = self.chunk_mut(chunk);
        let (_, value) = items.remove(index);
        if items.is_empty() {
            Arc::make_mut(&mut self.chunks).remove(chunk);
        } else if items.len() * 4 < items.capacity() {
            items.shrink_to(items.len() * 2);
        }
        Some(value)
    }

    /// An estimate, from what the first few items hold on the heap.
    pub fn memory_usage(&self, on_heap: impl Fn(&K, &V) -> usize) -> usize {
        let sampled: usize = self.iter().take(SAMPLES).map(|(key, value)| on_heap(key, value)).sum();
        let chunk_overhead = size_of::<Vec<(K, V)>>() + 3 * size_of::<usize>();
        self.len * (size_of::<(K, V)>() + sampled / self.len.clamp(1, SAMPLES))
            + (self.chunks.len() + 1) * chunk_overhead
    }

    /// The key's chunk, and where in that it is or belongs.
    fn locate<Q: Ord + ?Sized>(&self, key: &Q) -> (usize, Result<usize, usize>)
    where
        K: Borrow<Q>,
    {
        let chunk = self.chunk_for(key);
        let search = |items: &Chunk<K, V>| items.binary_search_by(|(found, _)| found.borrow().cmp(key));
        (chunk, self.chunks.get(chunk).map_or(Err(0), search))
    }

    fn chunk_for<Q: Ord + ?Sized>(&self, key: &Q) -> usize
    where
        K: Borrow<Q>,
    {
        self.chunks.partition_point(|chunk| chunk[0].0.borrow() <= key).saturating_sub(1)
    }

    fn chunk_mut(&mut self, chunk: usize) -> &mut Vec<(K, V)> {
        Arc::make_mut(&mut Arc::make_mut(&mut self.chunks)[chunk])
    }
}

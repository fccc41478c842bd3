//! A list: one listpack while it is small, then a double-ended queue of them that clones share until written.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::{Element, Limits, Listpack, Needle};

/// The most that a listpack adds to the text of an element that shares a chunk.
const ELEMENT_OVERHEAD: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Left,
    Right,
}

#[derive(Clone, Debug)]
pub struct List(Repr);

#[derive(Clone, Debug)]
enum Repr {
    Packed(Listpack),
    Chunked(Box<Chunked>),
}

/// No chunk is empty.
#[derive(Clone, Debug, Default)]
struct Chunked {
    chunks: VecDeque<Arc<Listpack>>,
    len: usize,
}

/// What `list-max-listpack-size` allows a chunk of more than one element.
#[derive(Clone, Copy)]
struct Capacity {
    bytes: usize,
    len: usize,
}

impl Capacity {
    #[inline]
    fn of(limits: &Limits) -> Capacity {
        match limits.list_max_listpack_size {
            level @ ..0 => Capacity { bytes: 2048 << level.unsigned_abs().min(5), len: usize::MAX },
            len => Capacity { bytes: 8192, len: len.max(1) as usize },
        }
    }

    /// What the last chunk must shrink to before the list is packed again, so that it does not flip to and fro.
    fn halved(self) -> Capacity {
        match self.len {
            usize::MAX => Capacity { bytes: self.bytes / 2, ..self },
            len => Capacity { len: len / 2, ..self },
        }
    }

    #[inline]
    fn holds(self, chunk: &Listpack, more_bytes: usize, more_len: usize) -> bool {
        chunk.byte_len() + more_bytes <= self.bytes && chunk.len() + more_len <= self.len
    }
}

impl Default for List {
    fn default() -> List {
        List(Repr::Packed(Listpack::default()))
    }
}

impl List {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Packed(listpack) => listpack.len(),
            Repr::Chunked(chunked) => chunked.len,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Repr::Packed(_) => "listpack",
            Repr::Chunked(_) => "quicklist",
        }
    }

    pub fn memory_usage(&self) -> usize {
        const SAMPLES: usize = 64;
        const CHUNK_OVERHEAD: usize = 40;
        let count = self.chunk_count();
        let sampled: usize = self.chunks().take(SAMPLES).map(Listpack::memory_usage).sum();
        match self.0 {
            Repr::Packed(_) => sampled,
            Repr::Chunked(_) => {
                size_of::<Chunked>() + count * CHUNK_OVERHEAD + sampled * count / count.clamp(1, SAMPLES)
            }
        }
    }

    pub fn as_listpack(&self) -> Option<&Listpack> {
        if let Repr::Packed(listpack) = &self.0 { Some(listpack) } else { None }
    }

    /// The listpacks that hold the elements, in order.
    pub fn chunks(&self) -> impl DoubleEndedIterator<Item = &Listpack> + ExactSizeIterator + Clone {
        (0..self.chunk_count()).map(|index| self.chunk(index))
    }

    /// Appends all the elements of a listpack, which is kept as it is if it has a fitting size.
    pub fn push_chunk(&mut self, chunk: Listpack, limits: &Limits) {
        if chunk.is_empty() {
            return;
        }
        let fits = Capacity::of(limits).holds(&chunk, 0, 0);
        if fits && self.is_empty() {
            self.0 = Repr::Packed(chunk);
        } else if fits || chunk.len() == 1 {
            let chunked = self.chunked();
            chunked.len += chunk.len();
            chunked.chunks.push_back(Arc::new(chunk));
        } else {
            chunk.iter().for_each(|element| self.push(End::Right, &element.text(), limits));
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Element<'_>> + Clone {
        self.chunks().flat_map(Listpack::iter)
    }

    /// The elements from this index on, which is at most the length.
    #[inline]
    pub fn iter_from(&self, index: usize) -> impl Iterator<Item = Element<'_>> {
        let (first, within) = self.locate(index);
        (first..self.chunk_count()).flat_map(move |at| {
            let chunk = self.chunk(at);
            chunk.iter_from(if at == first { chunk.offset_of(within) } else { Listpack::START })
        })
    }

    pub fn get(&self, index: usize) -> Option<Element<'_>> {
        self.iter_from(index.min(self.len())).next()
    }

    #[inline]
    pub fn peek(&self, end: End) -> Option<Element<'_>> {
        let last = self.chunk_count().checked_sub(1)?;
        match end {
            End::Left => self.chunk(0).iter().next(),
            End::Right => self.chunk(last).iter().next_back(),
        }
    }

    /// Leaves the packed form at once if these elements, about to be added, would not all fit in it.
    #[inline]
    pub fn prepare_for(&mut self, texts: &[&[u8]], limits: &Limits) {
        if let Repr::Packed(listpack) = &self.0
            && !Capacity::of(limits).holds(listpack, texts.iter().map(|text| text.len()).sum(), texts.len())
        {
            self.chunked();
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, text: &[u8], limits: &Limits) {
        self.prepare_for(&[text], limits);
        let chunk = match &mut self.0 {
            Repr::Packed(listpack) => listpack,
            Repr::Chunked(chunked) => {
                chunked.len += 1;
                chunked.chunk_that_fits(end, text.len(), Capacity::of(limits))
            }
        };
        let offset = if end == End::Left { Listpack::START } else { chunk.end() };
        chunk.splice(offset, 0, &[text.into()]);
    }

    /// Removes up to `count` elements from one end.
    pub fn trim(&mut self, end: End, count: usize, limits: &Limits) {
        let mut left = count.min(self.len());
        while left > 0 {
            let at = if end == End::Left { 0 } else { self.chunk_count() - 1 };
            let chunk = self.chunk(at);
            let removed = left.min(chunk.len());
            let offset =
                if end == End::Left { Listpack::START } else { chunk.offset_of(chunk.len() - removed) };
            self.remove_from_chunk(at, offset, removed);
            left -= removed;
        }
        self.repack(limits);
    }

    /// Keeps only the elements with these indexes.
    pub fn retain(&mut self, kept: Range<usize>, limits: &Limits) {
        self.trim(End::Right, self.len().saturating_sub(kept.end), limits);
        self.trim(End::Left, kept.start, limits);
    }

    /// Inserts before the element with this index, which is at most the length.
    pub fn insert(&mut self, index: usize, text: &[u8], limits: &Limits) {
        match index {
            0 => self.push(End::Left, text, limits),
            _ if index == self.len() => self.push(End::Right, text, limits),
            _ => self.replace(index, 0, text, limits),
        }
    }

    /// Replaces the element with this index, which is below the length.
    pub fn set(&mut self, index: usize, text: &[u8], limits: &Limits) {
        self.replace(index, 1, text, limits);
        self.repack(limits);
    }

    /// Removes up to `limit` elements equal to `text`, nearest to this end first, and says how many.
    pub fn remove_equal(&mut self, text: &[u8], from: End, limit: usize, limits: &Limits) -> usize {
        let needle = Needle::new(text);
        let (count, mut removed, mut has_empty_chunk) = (self.chunk_count(), 0, false);
        for step in 0..count {
            if removed == limit {
                break;
            }
            let at = if from == End::Left { step } else { count - 1 - step };
            let mut unseen = Listpack::START..self.chunk(at).end();
            while removed < limit {
                let mut elements = self.chunk(at).between(unseen);
                let is_equal = |element: &Element| needle.matches(*element);
                let found =
                    if from == End::Left { elements.find(is_equal) } else { elements.rfind(is_equal) };
                if found.is_none() {
                    break;
                }
                let offset = match from {
                    End::Left => self.chunk(at).offset_before(elements.offset()),
                    End::Right => elements.back_offset(),
                };
                let chunk = self.chunk_mut(at);
                chunk.splice(offset, 1, &[]);
                has_empty_chunk |= chunk.is_empty();
                removed += 1;
                unseen = if from == End::Left { offset..chunk.end() } else { Listpack::START..offset };
            }
        }
        if let Repr::Chunked(chunked) = &mut self.0 {
            chunked.len -= removed;
            if has_empty_chunk {
                chunked.chunks.retain(|chunk| !chunk.is_empty());
            }
        }
        if removed > 0 {
            self.repack(limits);
        }
        removed
    }

    fn replace(&mut self, index: usize, removed: usize, text: &[u8], limits: &Limits) {
        self.prepare_for(&[text], limits);
        let (at, within) = self.locate(index);
        let chunk = self.chunk_mut(at);
        chunk.splice(chunk.offset_of(within), removed, &[text.into()]);
        if let Repr::Chunked(chunked) = &mut self.0 {
            chunked.len += 1 - removed;
            chunked.split_to_fit(at, Capacity::of(limits));
        }
    }

    #[inline]
    fn remove_from_chunk(&mut self, at: usize, offset: usize, count: usize) {
        if let Repr::Chunked(chunked) = &mut self.0 {
            chunked.len -= count;
            if chunked.chunks[at].len() == count {
                chunked.chunks.remove(at);
                if chunked.chunks.len() * 4 < chunked.chunks.capacity() {
                    chunked.chunks.shrink_to(chunked.chunks.len() * 2);
                }
                return;
            }
        }
        self.chunk_mut(at).splice(offset, count, &[]);
    }

    #[inline]
    fn repack(&mut self, limits: &Limits) {
        if let Repr::Chunked(chunked) = &mut self.0
            && chunked.chunks.len() == 1
            && Capacity::of(limits).halved().holds(&chunked.chunks[0], 0, 0)
            && let Some(chunk) = chunked.chunks.pop_front()
        {
            self.0 = Repr::Packed(Arc::unwrap_or_clone(chunk));
        }
    }

    /// The chunk that has this index and the index within it, walking from the nearer end.
    /// The chunk and position of `index`. For the list's length: the end of a chunk, or the place after the last.
    fn locate(&self, index: usize) -> (usize, usize) {
        if index <= self.len() / 2 {
            let mut within = index;
            for (at, chunk) in self.chunks().enumerate() {
                if within < chunk.len() {
                    return (at, within);
                }
                within -= chunk.len();
            }
        } else {
            let mut start = self.len();
            for (at, chunk) in self.chunks().enumerate().rev() {
                start -= chunk.len();
                if start <= index {
                    return (at, index - start);
                }
            }
        }
        (self.chunk_count(), 0)
    }

    #[inline]
    fn chunk_count(&self) -> usize {
        match &self.0 {
            Repr::Packed(_) => 1,
            Repr::Chunked(chunked) => chunked.chunks.len(),
        }
    }

    #[inline]
    fn chunk(&self, at: usize) -> &Listpack {
        match &self.0 {
            Repr::Packed(listpack) => listpack,
            Repr::Chunked(chunked) => &chunked.chunks[at],
        }
    }

    #[inline]
    fn chunk_mut(&mut self, at: usize) -> &mut Listpack {
        match &mut self.0 {
            Repr::Packed(listpack) => listpack,
            Repr::Chunked(chunked) => Arc::make_mut(&mut chunked.chunks[at]),
        }
    }

    fn chunked(&mut self) -> &mut Chunked {
        if let Repr::Packed(listpack) = &mut self.0 {
            let mut chunked = Chunked { len: listpack.len(), ..Chunked::default() };
            if !listpack.is_empty() {
                chunked.chunks.push_back(Arc::new(std::mem::take(listpack)));
            }
            self.0 = Repr::Chunked(Box::new(chunked));
        }
        let Repr::Chunked(chunked) = &mut self.0 else { unreachable!("just converted") };
        chunked
    }
}

impl Chunked {
    #[inline]
    fn chunk_that_fits(&mut self, end: End, text_len: usize, capacity: Capacity) -> &mut Listpack {
        let outer = if end == End::Left { self.chunks.front() } else { self.chunks.back() };
        if !outer.is_some_and(|chunk| capacity.holds(chunk, text_len + ELEMENT_OVERHEAD, 1)) {
            match end {
                End::Left => self.chunks.push_front(Arc::default()),
                End::Right => self.chunks.push_back(Arc::default()),
            }
        }
        let at = if end == End::Left { 0 } else { self.chunks.len() - 1 };
        Arc::make_mut(&mut self.chunks[at])
    }

    fn split_to_fit(&mut self, at: usize, capacity: Capacity) {
        let chunk = &self.chunks[at];
        if chunk.len() > 1 && !capacity.holds(chunk, 0, 0) {
            let middle = chunk.offset_of(chunk.len() / 2);
            let halves = [Listpack::START..middle, middle..chunk.end()];
            let [before, after] = halves.map(|half| Arc::new(chunk.between(half).collect()));
            self.chunks[at] = before;
            self.chunks.insert(at + 1, after);
            self.split_to_fit(at + 1, capacity);
            self.split_to_fit(at, capacity);
        }
    }
}

#[cfg(test)]
mod tests;

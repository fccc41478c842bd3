//! A sequence of strings and integers in one buffer, in Redis's listpack format, so snapshots carry it as it is.
//!
//! The buffer holds its length (4 bytes), the element count (2), the elements, and an end marker. Each element
//! is a tagged value followed by its own size written backwards, so the sequence can be walked both ways.
//! An *offset* is where an element, or the end marker, begins; it holds until the next edit before it.

use std::fmt;
use std::ops::Range;

use super::element::{Element, Needle};
use crate::base::number::parse_integer;

const HEADER: usize = 6;
const END: u8 = 0xFF;
/// A count in the header that means "count them yourself".
const UNCOUNTED: usize = u16::MAX as usize;

/// The buffer may be longer than the listpack, by what the allocator would have left unused anyway.
#[derive(Clone)]
pub struct Listpack(Box<[u8]>);

impl Default for Listpack {
    fn default() -> Listpack {
        Listpack(Box::new([HEADER as u8 + 1, 0, 0, 0, 0, 0, END]))
    }
}

impl Listpack {
    /// The offset of the first element.
    pub const START: usize = HEADER;
    /// Nothing is added to a listpack that would take it past this, short of a single element.
    pub const MAX_BYTES: usize = 1 << 30;

    /// Adopts untrusted bytes if they are a well-formed listpack throughout.
    pub fn from_bytes(bytes: impl Into<Box<[u8]>>) -> Option<Listpack> {
        let bytes: Box<[u8]> = bytes.into();
        let (&END, body) = bytes.split_last()? else { return None };
        if body.len() < HEADER || u32::from_le_bytes(*body.first_chunk()?) as usize != bytes.len() {
            return None;
        }
        let (mut offset, mut count) = (HEADER, 0);
        let mut short_trailers = Vec::new();
        while offset < body.len() {
            let (_, size) = decode(&body[offset..])?;
            let trailer = Trailer::new(size);
            offset += size;
            if body[offset..].starts_with(trailer.as_bytes()) {
                offset += trailer.len;
            } else if trailer.is_disputed()
                && body[offset..].strip_prefix(&[0x7F])?.starts_with(&trailer.as_bytes()[2..])
            {
                short_trailers.push(offset);
                offset += trailer.len - 1;
            } else {
                return None;
            }
            count += 1;
        }
        let mut listpack = Listpack(if short_trailers.is_empty() {
            bytes
        } else {
            widen_trailers(&bytes, &short_trailers)?
        });
        let is_counted_right = [count, UNCOUNTED].contains(&listpack.stored_count());
        listpack.set_count(count);
        is_counted_right.then_some(listpack)
    }

    /// Whether Redis and Valkey both read these bytes. They disagree on the trailer of three sizes of element.
    pub fn is_portable(&self) -> bool {
        let is_disputed =
            |element| matches!(element, Element::Bytes(text) if Trailer::new(text.len() + 5).is_disputed());
        self.byte_len() < 16_383 || !self.iter().any(is_disputed)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0[..self.byte_len()]
    }

    #[inline]
    pub fn byte_len(&self) -> usize {
        u32::from_le_bytes([self.0[0], self.0[1], self.0[2], self.0[3]]) as usize
    }

    /// The offset after the last element.
    #[inline]
    pub fn end(&self) -> usize {
        self.byte_len() - 1
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self.stored_count() {
            UNCOUNTED => self.iter().count(),
            count => count,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.end() == HEADER
    }

    pub fn memory_usage(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn iter(&self) -> Iter<'_> {
        self.between(HEADER..self.end())
    }

    #[inline]
    pub fn iter_from(&self, offset: usize) -> Iter<'_> {
        self.between(offset..self.end())
    }

    #[inline]
    pub fn between(&self, offsets: Range<usize>) -> Iter<'_> {
        Iter { bytes: &self.0, front: offsets.start, back: offsets.end }
    }

    /// The offset of the element with this index, or of the end for the length, walking from the nearer end.
    pub fn offset_of(&self, index: usize) -> usize {
        let (len, mut elements) = (self.len(), self.iter());
        if index <= len / 2 {
            elements.by_ref().take(index).for_each(drop);
            elements.front
        } else {
            elements.by_ref().rev().take(len - index).for_each(drop);
            elements.back
        }
    }

    #[inline]
    pub fn offset_after(&self, offset: usize) -> usize {
        let mut elements = self.iter_from(offset);
        elements.next();
        elements.front
    }

    pub fn offset_before(&self, offset: usize) -> usize {
        let mut elements = self.between(HEADER..offset);
        elements.next_back();
        elements.back
    }

    /// Finds an element among the first and every `stride`th after it. Returns its index and its offset.
    #[inline]
    pub fn find(&self, text: &[u8], stride: usize) -> Option<(usize, usize)> {
        let needle = Needle::new(text);
        let (mut elements, mut index) = (self.iter(), 0);
        loop {
            let offset = elements.front;
            if needle.matches(elements.next()?) {
                return Some((index, offset));
            }
            for _ in 1..stride {
                elements.next();
            }
            index += stride;
        }
    }

    #[inline]
    pub fn push<'a>(&mut self, element: impl Into<Element<'a>>) {
        self.splice(self.end(), 0, &[element.into()]);
    }

    /// Replaces `removed` elements at `offset` by `inserted`. Text that is an integer is stored as one.
    pub fn splice(&mut self, offset: usize, removed: usize, inserted: &[Element]) {
        let mut after = self.iter_from(offset);
        let removed = after.by_ref().take(removed).count();
        let tail = after.front..self.byte_len();
        let encoded: smallvec::SmallVec<[Encoded; 2]> = inserted.iter().copied().map(Encoded::new).collect();
        let new_tail = offset + encoded.iter().map(Encoded::len).sum::<usize>();
        let byte_len = new_tail + tail.len();
        if byte_len > self.0.len() {
            fit_buffer(&mut self.0, byte_len);
        }
        self.0.copy_within(tail, new_tail);
        let mut at = offset;
        for part in encoded.iter().flat_map(Encoded::parts) {
            self.0[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        let stored_len = u32::try_from(byte_len).expect("callers keep a listpack below 4 GiB");
        self.0[..4].copy_from_slice(&stored_len.to_le_bytes());
        match self.stored_count() {
            UNCOUNTED if removed > inserted.len() => self.set_count(self.iter().take(UNCOUNTED).count()),
            UNCOUNTED => {}
            count => self.set_count(count - removed + inserted.len()),
        }
        fit_buffer(&mut self.0, byte_len);
    }

    /// Whether `text_len` more bytes keep the listpack within its largest size.
    #[inline]
    pub fn can_fit(&self, text_len: usize) -> bool {
        self.byte_len() + text_len <= Listpack::MAX_BYTES
    }

    #[doc(hidden)]
    pub fn has_room_for(&self, text_len: usize) -> bool {
        self.can_fit(text_len)
    }

    /// Whether any two are equal among the first element and every `stride`th after it.
    pub fn has_duplicates(&self, stride: usize) -> bool {
        let mut texts: smallvec::SmallVec<[_; 32]> = self.iter().step_by(stride).map(Element::text).collect();
        texts.sort_unstable_by(|left, right| left[..].cmp(right));
        texts.windows(2).any(|pair| *pair[0] == *pair[1])
    }

    #[inline]
    fn stored_count(&self) -> usize {
        u16::from_le_bytes([self.0[4], self.0[5]]).into()
    }

    fn set_count(&mut self, count: usize) {
        self.0[4..HEADER].copy_from_slice(&(count.min(UNCOUNTED) as u16).to_le_bytes());
    }
}

/// Rewrites Valkey's form of the disputed trailers at these offsets as Redis's.
fn widen_trailers(bytes: &[u8], offsets: &[usize]) -> Option<Box<[u8]>> {
    let mut widened = u32::try_from(bytes.len() + offsets.len()).ok()?.to_le_bytes().to_vec();
    let mut copied = widened.len();
    for &offset in offsets {
        widened.extend_from_slice(&bytes[copied..offset]);
        widened.extend_from_slice(&[0x00, 0xFF]);
        copied = offset + 1;
    }
    widened.extend_from_slice(&bytes[copied..]);
    Some(widened.into())
}

/// Makes a buffer hold `len` bytes. It shrinks only when half empty, so that a push and a pop in turn cost nothing.
#[inline]
pub(super) fn fit_buffer(buffer: &mut Box<[u8]>, len: usize) {
    if len > buffer.len() || (len * 2 < buffer.len() && buffer.len() > 64) {
        resize_to_class(buffer, len);
    }
}

/// A short buffer takes what its block holds. A long one has four sizes to each doubling, to be copied less.
fn resize_to_class(buffer: &mut Box<[u8]>, len: usize) {
    let step = (len.next_power_of_two() / if len > 1024 { 8 } else { 16 }).clamp(8, 64 << 10);
    let capacity = crate::memory::block_bytes(len.next_multiple_of(step));
    let mut bytes = std::mem::take(buffer).into_vec();
    bytes.reserve_exact(capacity.saturating_sub(bytes.len()));
    bytes.resize(capacity, 0);
    *buffer = bytes.into();
}

impl<'a, E: Into<Element<'a>>> FromIterator<E> for Listpack {
    fn from_iter<I: IntoIterator<Item = E>>(elements: I) -> Listpack {
        let mut listpack = Listpack::default();
        elements.into_iter().for_each(|element| listpack.push(element));
        listpack
    }
}

impl fmt::Debug for Listpack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

/// The elements between two offsets.
#[derive(Clone, Debug, Default)]
pub struct Iter<'a> {
    bytes: &'a [u8],
    front: usize,
    back: usize,
}

impl<'a> Iter<'a> {
    /// The offset of the element that `next` would give.
    #[inline]
    pub fn offset(&self) -> usize {
        self.front
    }

    /// The offset of the element that `next_back` gave last.
    #[inline]
    pub fn back_offset(&self) -> usize {
        self.back
    }

    /// The elements two at a time.
    pub fn pairs(mut self) -> impl Iterator<Item = (Element<'a>, Element<'a>)> + Clone {
        std::iter::from_fn(move || Some((self.next()?, self.next()?)))
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = Element<'a>;

    #[inline]
    fn next(&mut self) -> Option<Element<'a>> {
        let (element, size) = decode(self.bytes.get(self.front..self.back)?)?;
        self.front += size + Trailer::len_for(size);
        Some(element)
    }
}

impl<'a> DoubleEndedIterator for Iter<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<Element<'a>> {
        let (mut size, mut shift) = (0, 0);
        loop {
            let byte = *self.bytes.get(self.front..self.back)?.last()?;
            self.back -= 1;
            size |= usize::from(byte & 0x7F) << shift;
            shift += 7;
            if byte < 0x80 {
                self.back -= size;
                return decode(&self.bytes[self.back..]).map(|(element, _)| element);
            }
        }
    }
}

/// The element that `bytes` begins with, and its size without the trailer.
#[inline(always)]
fn decode(bytes: &[u8]) -> Option<(Element<'_>, usize)> {
    let (&tag, rest) = bytes.split_first()?;
    let string = |head: usize, len: usize| Some((Element::Bytes(bytes.get(head..head + len)?), head + len));
    let integer = |value: i64, size: usize| Some((Element::Integer(value), size));
    match tag {
        0x80..=0xBF => string(1, usize::from(tag & 0x3F)),
        0x00..=0x7F => integer(tag.into(), 1),
        0xC0..=0xDF => integer((i16::from_be_bytes([tag, *rest.first()?]) << 3 >> 3).into(), 2),
        0xE0..=0xEF => string(2, u16::from_be_bytes([tag & 0x0F, *rest.first()?]).into()),
        0xF0 => string(5, u32::from_le_bytes(*rest.first_chunk()?) as usize),
        0xF1 => integer(i16::from_le_bytes(*rest.first_chunk()?).into(), 3),
        0xF2 => integer((i32::from_le_bytes(*bytes.first_chunk()?) >> 8).into(), 4),
        0xF3 => integer(i32::from_le_bytes(*rest.first_chunk()?).into(), 5),
        0xF4 => integer(i64::from_le_bytes(*rest.first_chunk()?), 9),
        0xF5.. => None,
    }
}

/// An element ready to be copied in.
struct Encoded<'a> {
    head: [u8; 9],
    head_len: usize,
    text: &'a [u8],
    trailer: Trailer,
}

impl<'a> Encoded<'a> {
    #[inline]
    fn new(element: Element<'a>) -> Encoded<'a> {
        let (tag, value, head_len, text) = match element {
            Element::Integer(value) => Self::integer_head(value),
            Element::Bytes(text) => match (parse_integer(text), text.len() as i64) {
                (Some(value), _) => Self::integer_head(value),
                (None, len @ ..64) => (0x80 | len as u8, 0, 1, text),
                (None, len @ ..4096) => (0xE0 | (len >> 8) as u8, len, 2, text),
                (None, len) => (0xF0, len, 5, text),
            },
        };
        let mut head = [tag; 9];
        head[1..].copy_from_slice(&value.to_le_bytes());
        Encoded { head, head_len, text, trailer: Trailer::new(head_len + text.len()) }
    }

    fn integer_head(value: i64) -> (u8, i64, usize, &'static [u8]) {
        let (tag, head_len) = match value {
            0..128 => (value as u8, 1),
            -4096..4096 => (0xC0 | ((value >> 8) as u8 & 0x1F), 2),
            -0x8000..0x8000 => (0xF1, 3),
            -0x80_0000..0x80_0000 => (0xF2, 4),
            -0x8000_0000..0x8000_0000 => (0xF3, 5),
            _ => (0xF4, 9),
        };
        (tag, value, head_len, &[])
    }

    fn len(&self) -> usize {
        self.head_len + self.text.len() + self.trailer.len
    }

    fn parts(&self) -> [&[u8]; 3] {
        [&self.head[..self.head_len], self.text, self.trailer.as_bytes()]
    }
}

/// An element's size in groups of seven bits, highest first; every byte but the first has its top bit set.
struct Trailer {
    bytes: [u8; 5],
    len: usize,
}

impl Trailer {
    #[inline]
    fn new(size: usize) -> Trailer {
        let mut trailer = Trailer { bytes: [0; 5], len: Trailer::len_for(size) };
        for (place, byte) in trailer.bytes[..trailer.len].iter_mut().rev().enumerate() {
            *byte = (size >> (7 * place)) as u8 | 0x80;
        }
        trailer.bytes[0] &= 0x7F;
        trailer
    }

    /// Redis takes a byte more than it needs for the last size of each range but the first.
    #[inline]
    fn len_for(size: usize) -> usize {
        match size {
            ..128 => 1,
            128..16_383 => 2,
            16_383..2_097_151 => 3,
            2_097_151..268_435_455 => 4,
            _ => 5,
        }
    }

    /// Whether this is such a size, for which Valkey leaves the extra byte out.
    fn is_disputed(&self) -> bool {
        self.bytes[0] == 0
    }

    fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

#[cfg(test)]
mod tests;

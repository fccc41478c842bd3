//! A key, its deadline and its value in one allocation behind a thin pointer.
//!
//! The allocation is `Header, [deadline], [Value], key, [short string]`: either a [`Value`] or a short
//! string is there. The pointer's spare low bits say what a walk over a table wants to know without a cache miss.

use std::alloc::{self, Layout};
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::atomic::{AtomicU32, Ordering::Acquire, Ordering::Relaxed, fence};

use bytes::Bytes;

use super::capture::copies;
use super::compaction::MOVE_EFFORT;
use super::thin::Thin;
use super::{Keyed, Kind, UnixMs, Value, string};
use crate::resp::SHARED_FROM_BYTES;

const ALIGN: usize = 8;
const HAS_DEADLINE: usize = 1;
const HAS_VALUE: usize = 2;
const MARKED: usize = 4;

const ACCESS_MASK: u32 = (1 << 24) - 1;
const EDITED: u32 = 1 << 24;
/// A snapshot may share its collection, and is to be told of the next change.
const SHARED: u32 = 1 << 25;

#[repr(C, align(8))]
struct Header {
    /// The access record, [`EDITED`] and [`SHARED`]. Atomic so that a read can update it through a shared reference.
    meta: AtomicU32,
    /// With a `Value`, the key's length. Otherwise that in the low half and the string's in the high half.
    lengths: u32,
}

pub struct Entry(Thin);

// An entry may be sent and shared: it owns its allocation as a `Box` would, the only write through a shared
// reference is atomic, and so may a `Value`.
const _: () = {
    const fn shareable<T: Send + Sync>() {}
    shareable::<Value>();
    assert!(align_of::<Value>() <= ALIGN);
};

/// A string value.
#[derive(Clone, Copy)]
pub enum Text<'a> {
    Inline(&'a [u8]),
    Shared(&'a Bytes),
}

impl<'a> Text<'a> {
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Text::Inline(bytes) => bytes,
            Text::Shared(bytes) => bytes,
        }
    }

    #[inline(always)]
    pub fn write_to(self, reply: &mut crate::resp::Reply) {
        match self {
            Text::Inline(bytes) => reply.bulk(bytes),
            Text::Shared(bytes) => reply.bulk_shared(bytes),
        }
    }
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.bytes()
    }
}

impl Entry {
    #[inline]
    pub fn string(key: &[u8], text: &[u8], deadline: Option<UnixMs>) -> Entry {
        if text.len() < SHARED_FROM_BYTES && key.len() <= u16::MAX.into() {
            Entry::build(key, None, text, deadline)
        } else {
            Entry::new(key, Bytes::copy_from_slice(text), deadline)
        }
    }

    pub fn new(key: &[u8], value: impl Into<Value>, deadline: Option<UnixMs>) -> Entry {
        Entry::build(key, Some(value.into()), &[], deadline)
    }

    #[inline]
    fn build(key: &[u8], value: Option<Value>, text: &[u8], deadline: Option<UnixMs>) -> Entry {
        let tags = usize::from(deadline.is_some()) * HAS_DEADLINE + usize::from(value.is_some()) * HAS_VALUE;
        let key_len = u32::try_from(key.len()).expect("keys are limited by proto-max-bulk-len");
        debug_assert!(if value.is_some() { text.is_empty() } else { key.len() | text.len() <= 0xffff });
        let layout = layout(key_offset(tags) + key.len() + text.len());
        // SAFETY: the layout is not empty and has room for each part at its aligned offset; the tags fit in
        // the bits that the alignment leaves zero, and stay within the allocation.
        unsafe {
            let Some(base) = NonNull::new(alloc::alloc(layout)) else { alloc::handle_alloc_error(layout) };
            base.cast()
                .write(Header { meta: AtomicU32::new(0), lengths: key_len | (text.len() as u32) << 16 });
            if let Some(deadline) = deadline {
                base.add(size_of::<Header>()).cast().write(deadline);
            }
            if let Some(value) = value {
                base.add(value_offset(tags)).cast().write(value);
            }
            let key_at = base.add(key_offset(tags)).as_ptr();
            ptr::copy_nonoverlapping(key.as_ptr(), key_at, key.len());
            ptr::copy_nonoverlapping(text.as_ptr(), key_at.add(key.len()), text.len());
            Entry(Thin::new(base.add(tags)))
        }
    }

    #[inline]
    pub fn has_deadline(&self) -> bool {
        self.tags() & HAS_DEADLINE != 0
    }

    #[inline]
    pub fn deadline(&self) -> Option<UnixMs> {
        // SAFETY: with the tag, a deadline follows the header.
        self.has_deadline().then(|| unsafe { self.at(size_of::<Header>()).cast::<UnixMs>().read() })
    }

    #[inline]
    pub fn is_expired(&self, now: UnixMs) -> bool {
        self.deadline().is_some_and(|deadline| deadline < now)
    }

    pub fn kind(&self) -> Kind {
        self.value().map_or(Kind::String, Value::kind)
    }

    /// The value, unless it is a short string.
    #[inline]
    pub fn value(&self) -> Option<&Value> {
        // SAFETY: with the tag, a `Value` that this entry owns is at that offset.
        (self.tags() & HAS_VALUE != 0).then(|| unsafe { &*self.at(value_offset(self.tags())).cast() })
    }

    #[inline]
    pub fn value_mut(&mut self) -> Option<&mut Value> {
        self.value()?;
        if *self.meta_mut() & SHARED != 0 {
            *self.meta_mut() &= !SHARED;
            copies::note_change(self);
        }
        // SAFETY: as in `value`, and `self` is borrowed exclusively.
        Some(unsafe { &mut *self.at(value_offset(self.tags())).cast() })
    }

    /// The value, if it is a string.
    #[inline]
    pub fn text(&self) -> Option<Text<'_>> {
        match self.value() {
            None => {
                let (start, len) = self.inline_text();
                // SAFETY: `build` wrote that many bytes there.
                Some(Text::Inline(unsafe { slice::from_raw_parts(start, len) }))
            }
            Some(Value::String(bytes)) => Some(Text::Shared(bytes)),
            Some(_) => None,
        }
    }

    /// Replaces a string by one of the same length without allocating. Says whether it could.
    #[inline]
    pub fn overwrite(&mut self, text: &[u8]) -> bool {
        let Some(bytes) = self.unshared_text().filter(|bytes| bytes.len() == text.len()) else {
            return false;
        };
        bytes.copy_from_slice(text);
        *self.meta_mut() &= !EDITED;
        true
    }

    /// The string's bytes for editing, first padded with zeros to `min_len`. `None` for another type.
    pub fn edit_text(&mut self, min_len: usize) -> Option<&mut [u8]> {
        if self.unshared_text().is_none_or(|bytes| bytes.len() < min_len) {
            match self.value_mut() {
                Some(Value::String(bytes)) => **bytes = string::padded(std::mem::take(&mut **bytes), min_len),
                _ => {
                    let bytes = string::padded_copy(self.text()?.bytes(), min_len);
                    *self = Entry::new(self.key(), bytes, self.deadline()).like(self);
                }
            }
        }
        *self.meta_mut() |= EDITED;
        // Only an empty string, which has no buffer of its own, is not unshared by now.
        Some(self.unshared_text().unwrap_or_default())
    }

    /// Call it before a key's entry is dropped: a buffer that a reply or a snapshot keeps is no longer data.
    #[inline]
    pub(crate) fn release_text(&self) {
        if let Some(Value::String(bytes)) = self.value() {
            string::release(bytes);
        }
    }

    /// A clone that does not share a string's buffer. Two keys must not share one, since whatever else holds
    /// the buffer of a deleted key is taken not to be data.
    pub(crate) fn duplicate(&self) -> Entry {
        let collection = self.value().filter(|value| value.kind() != Kind::String);
        self.rebuilt(self.key(), collection.cloned(), self.deadline())
    }

    pub(super) fn mark_shared(&mut self) {
        *self.meta_mut() |= SHARED;
    }

    /// Whether the string was changed in place, which Redis shows as the `raw` encoding.
    pub fn is_edited(&self) -> bool {
        self.header().meta.load(Relaxed) & EDITED != 0
    }

    #[inline]
    pub fn set_deadline(&mut self, deadline: Option<UnixMs>) {
        match (self.has_deadline(), deadline) {
            (false, None) => {}
            // SAFETY: with the tag, a deadline follows the header.
            (true, Some(deadline)) => unsafe {
                self.at(size_of::<Header>()).cast::<UnixMs>().write(deadline)
            },
            _ => {
                let value = self.take_value();
                *self = self.rebuilt(self.key(), value, deadline);
            }
        }
    }

    /// The same value and deadline under another key.
    pub fn renamed(mut self, key: &[u8]) -> Entry {
        let value = self.take_value();
        self.rebuilt(key, value, self.deadline())
    }

    /// 24 bits on how recently or how often the key was used.
    #[inline]
    pub fn access(&self) -> u32 {
        self.header().meta.load(Relaxed) & ACCESS_MASK
    }

    #[inline]
    pub fn set_access(&self, access: u32) {
        let old = self.header().meta.load(Relaxed);
        let new = old & !ACCESS_MASK | access & ACCESS_MASK;
        // An unchanged cache line need not be written back.
        if new != old {
            self.header().meta.store(new, Relaxed);
        }
    }

    /// One bit for a walk over the table to tell what it has dealt with.
    #[inline]
    pub fn is_marked(&self) -> bool {
        self.tags() & MARKED != 0
    }

    #[inline]
    pub fn set_marked(&mut self, marked: bool) {
        let tags = self.tags() & !MARKED | (usize::from(marked) * MARKED);
        // SAFETY: the tags are less than the header's size, so the pointer stays in the allocation.
        self.0 = Thin::new(unsafe { NonNull::new_unchecked(self.at(tags)) });
    }

    /// Bytes on the heap, with the value's.
    pub fn memory_usage(&self) -> usize {
        crate::memory::block_bytes(self.size()) + self.value().map_or(0, Value::memory_usage)
    }

    /// Starts fetching the entry's first bytes into the cache.
    #[inline(always)]
    pub fn prefetch(&self) {
        super::prefetch::fetch(self.at(0));
        super::prefetch::fetch(self.at(0).wrapping_add(super::prefetch::USUAL_ENTRY_END));
    }

    #[inline(always)]
    pub(super) fn address(&self) -> *const u8 {
        self.at(0)
    }

    /// Moves the entry and its value out of sparsely used pages. Returns the effort.
    pub(super) fn compact(&mut self) -> usize {
        // Moving what a snapshot shares would free nothing.
        if *self.meta_mut() & SHARED != 0 && copies::is_shared(self) {
            return 1;
        }
        let mut effort = self.value_mut().map_or(0, Value::compact);
        if crate::memory::is_worth_moving(self.at(0)) {
            let value = self.take_value();
            *self = self.rebuilt(self.key(), value, self.deadline());
            effort += MOVE_EFFORT + self.size() / 64;
        }
        effort
    }

    fn take_value(&mut self) -> Option<Value> {
        self.value_mut().map(|value| std::mem::replace(value, Bytes::new().into()))
    }

    /// An entry like this one, with `value` or else with this one's short string.
    fn rebuilt(&self, key: &[u8], value: Option<Value>, deadline: Option<UnixMs>) -> Entry {
        match value {
            Some(value) => Entry::new(key, value, deadline),
            None => Entry::string(key, self.text().map_or(&[], Text::bytes), deadline),
        }
        .like(self)
    }

    fn like(mut self, model: &Entry) -> Entry {
        *self.meta_mut() = model.header().meta.load(Relaxed);
        self.set_marked(model.is_marked());
        self
    }

    /// The string's bytes, unless a reply or a snapshot still refers to them.
    #[inline]
    fn unshared_text(&mut self) -> Option<&mut [u8]> {
        let (start, len) = match self.value() {
            None => self.inline_text(),
            Some(Value::String(bytes)) if bytes.is_unique() => {
                // `is_unique` is a relaxed load. The last other holder's reads must come before the writes here.
                fence(Acquire);
                (bytes.as_ptr().cast_mut(), bytes.len())
            }
            Some(_) => return None,
        };
        // SAFETY: the bytes are this entry's own, or a heap buffer to which it holds the only handle (a static
        // or foreign buffer is never unique), and `self` is borrowed exclusively.
        Some(unsafe { slice::from_raw_parts_mut(start, len) })
    }

    #[inline]
    fn inline_text(&self) -> (*mut u8, usize) {
        (self.at(key_offset(self.tags()) + self.key_len()), self.header().lengths as usize >> 16)
    }

    #[inline]
    fn key_len(&self) -> usize {
        let lengths = self.header().lengths as usize;
        if self.tags() & HAS_VALUE != 0 { lengths } else { lengths & 0xffff }
    }

    fn size(&self) -> usize {
        key_offset(self.tags())
            + self.key_len()
            + if self.value().is_none() { self.inline_text().1 } else { 0 }
    }

    #[inline]
    fn tags(&self) -> usize {
        self.0.get().addr() % ALIGN
    }

    #[inline]
    fn at(&self, offset: usize) -> *mut u8 {
        self.0.get().map_addr(|address| (address & !(ALIGN - 1)) + offset)
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: every entry begins with a header.
        unsafe { &*self.at(0).cast() }
    }

    #[inline]
    fn meta_mut(&mut self) -> &mut u32 {
        // SAFETY: as in `header`, and `self` is borrowed exclusively.
        unsafe { (*self.at(0).cast::<Header>()).meta.get_mut() }
    }
}

#[inline]
fn value_offset(tags: usize) -> usize {
    size_of::<Header>() + (tags & HAS_DEADLINE) * size_of::<UnixMs>()
}

#[inline]
fn key_offset(tags: usize) -> usize {
    value_offset(tags) + (tags & HAS_VALUE) / HAS_VALUE * size_of::<Value>()
}

#[inline]
fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, ALIGN).expect("an entry is far smaller than the address space")
}

impl Keyed for Entry {
    #[inline]
    fn key(&self) -> &[u8] {
        // SAFETY: `build` wrote that many bytes there.
        unsafe { slice::from_raw_parts(self.at(key_offset(self.tags())), self.key_len()) }
    }
}

impl Clone for Entry {
    fn clone(&self) -> Entry {
        self.rebuilt(self.key(), self.value().cloned(), self.deadline())
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let layout = layout(self.size());
        // SAFETY: the value is dropped once and not used again; the allocation is the one `build` made.
        unsafe {
            if let Some(value) = self.value_mut() {
                ptr::drop_in_place(value);
            }
            alloc::dealloc(self.at(0), layout);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[derive(Clone, Debug)]
    enum Change {
        Deadline(Option<UnixMs>),
        Rename(usize),
        Overwrite(u8),
        Edit(usize, u8),
        Mark(bool),
    }

    fn length() -> impl Strategy<Value = usize> {
        prop::sample::select(vec![0, 1, 40, SHARED_FROM_BYTES - 1, SHARED_FROM_BYTES, 65_535, 65_536])
    }

    fn change() -> impl Strategy<Value = Change> {
        prop_oneof![
            any::<Option<UnixMs>>().prop_map(Change::Deadline),
            length().prop_map(Change::Rename),
            any::<u8>().prop_map(Change::Overwrite),
            (length(), any::<u8>()).prop_map(|(len, byte)| Change::Edit(len, byte)),
            any::<bool>().prop_map(Change::Mark),
        ]
    }

    proptest! {
        #[test]
        fn behaves_as_plain_fields(len in length(), changes in prop::collection::vec((change(), any::<bool>()), 0..12)) {
            let (mut key, mut text, mut deadline, mut marked) = (b"key".to_vec(), vec![b'v'; len], None, false);
            let mut entry = Entry::string(&key, &text, None);
            entry.set_access(77);
            for (change, shared) in changes {
                let copy = shared.then(|| (entry.clone(), text.clone()));
                match change {
                    Change::Deadline(new) => {
                        deadline = new;
                        entry.set_deadline(new);
                    }
                    Change::Rename(len) => {
                        key = vec![b'k'; len];
                        entry = entry.renamed(&key);
                    }
                    Change::Overwrite(byte) => {
                        if entry.overwrite(&vec![byte; text.len()]) {
                            text.fill(byte);
                        }
                    }
                    Change::Edit(len, byte) => {
                        text.resize(len.max(text.len()), 0);
                        text[..len / 2].fill(byte);
                        entry.edit_text(len).unwrap()[..len / 2].fill(byte);
                    }
                    Change::Mark(new) => {
                        marked = new;
                        entry.set_marked(new);
                    }
                }
                prop_assert!(entry.key() == key && *entry.text().unwrap() == text);
                prop_assert_eq!((entry.deadline(), entry.is_marked(), entry.access()), (deadline, marked, 77));
                prop_assert!(copy.is_none_or(|(entry, text)| *entry.text().unwrap() == text));
            }
        }
    }
}

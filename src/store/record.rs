//! A key and a value in one allocation behind a thin pointer: the element of big hashes, sets and sorted sets.
//!
//! The allocation is `[count], lengths, key, value`. A short record is copied when it is cloned. A long one, or
//! one made to be shared, has the reference count, which the pointer's lowest bit announces.

use std::alloc::{self, Layout};
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU32, Ordering, fence};
use std::{fmt, slice};

use super::thin::Thin;
use super::{Keyed, Map};

const COUNTED: usize = 1;
const COUNT_BYTES: usize = size_of::<AtomicU32>();
/// A first byte that announces two lengths of four bytes, in place of two of one byte.
const LONG: u8 = u8::MAX;

/// An owned or an atomically counted run of bytes, written only while it has one owner, so threads may share it.
pub(super) struct Record(Thin);

/// Where the parts of an allocation lie.
struct Extent {
    key_at: usize,
    key_len: usize,
    value_len: usize,
}

impl Extent {
    #[inline]
    fn value_at(&self) -> usize {
        self.key_at + self.key_len
    }

    #[inline]
    fn layout(&self) -> Layout {
        Layout::from_size_align(self.value_at() + self.value_len, align_of::<AtomicU32>())
            .expect("two lengths of 32 bits fit in memory")
    }
}

impl Record {
    #[inline]
    pub fn new(key: &[u8], value: &[u8]) -> Record {
        Record::build(key, value, false)
    }

    /// A record whose clones share its memory however short it is.
    #[inline]
    pub fn shared(key: &[u8], value: &[u8]) -> Record {
        Record::build(key, value, true)
    }

    #[inline]
    fn build(key: &[u8], value: &[u8], is_shared: bool) -> Record {
        let is_long = key.len() + value.len() >= LONG.into();
        let is_counted = is_shared || is_long;
        let lengths_at = usize::from(is_counted) * COUNT_BYTES;
        let key_at = lengths_at + if is_long { 9 } else { 2 };
        let extent = Extent { key_at, key_len: key.len(), value_len: value.len() };
        let lengths = [key, value].map(|part| u32::try_from(part.len()).expect("arguments are below 4 GiB"));
        // SAFETY: the layout is not empty, is aligned for the count, and has room for each part at its offset.
        // The tag is a bit that the alignment leaves zero, and stays within the allocation.
        unsafe {
            let Some(base) = NonNull::new(alloc::alloc(extent.layout())) else {
                alloc::handle_alloc_error(extent.layout())
            };
            if is_counted {
                base.cast().write(AtomicU32::new(1));
            }
            if is_long {
                base.add(lengths_at).write(LONG);
                base.add(lengths_at + 1).cast().write_unaligned(lengths);
            } else {
                base.add(lengths_at).cast().write(lengths.map(|len| len as u8));
            }
            ptr::copy_nonoverlapping(key.as_ptr(), base.add(key_at).as_ptr(), key.len());
            ptr::copy_nonoverlapping(value.as_ptr(), base.add(extent.value_at()).as_ptr(), value.len());
            Record(Thin::new(base.add(usize::from(is_counted) * COUNTED)))
        }
    }

    #[inline]
    pub fn value(&self) -> &[u8] {
        let extent = self.extent();
        // SAFETY: `build` wrote the value there, and it is not written while another reference exists.
        unsafe { slice::from_raw_parts(self.base().add(extent.value_at()), extent.value_len) }
    }

    /// Replaces the value, in place if it is as long as the old one and no clone shares it.
    #[inline]
    pub fn set_value(&mut self, value: &[u8], make: impl FnOnce(&[u8], &[u8]) -> Record) {
        let extent = self.extent();
        if extent.value_len == value.len()
            && self.count().is_none_or(|count| count.load(Ordering::Acquire) == 1)
        {
            // SAFETY: this is the only owner, borrowed exclusively, and the value has that length.
            unsafe {
                ptr::copy_nonoverlapping(value.as_ptr(), self.base().add(extent.value_at()), value.len())
            }
        } else {
            *self = make(self.key(), value);
        }
    }

    /// Moves it out of a sparsely used page. Returns the effort.
    pub fn compact(&mut self) -> usize {
        if !crate::memory::is_worth_moving(self.base()) {
            return 0;
        }
        *self = Record::new(self.key(), self.value());
        super::compaction::MOVE_EFFORT + self.value().len() / 64
    }

    #[inline]
    fn is_counted(&self) -> bool {
        self.0.get().addr() & COUNTED != 0
    }

    #[inline]
    fn base(&self) -> *mut u8 {
        self.0.get().map_addr(|address| address & !COUNTED)
    }

    #[inline]
    fn count(&self) -> Option<&AtomicU32> {
        // SAFETY: with the tag, the allocation begins with an aligned count.
        self.is_counted().then(|| unsafe { &*self.base().cast() })
    }

    #[inline]
    fn extent(&self) -> Extent {
        let at = usize::from(self.is_counted()) * COUNT_BYTES;
        // SAFETY: `build` wrote the lengths there in one of these two forms.
        unsafe {
            match self.base().add(at).cast::<[u8; 2]>().read() {
                [LONG, _] => {
                    let [key_len, value_len] = self.base().add(at + 1).cast::<[u32; 2]>().read_unaligned();
                    Extent { key_at: at + 9, key_len: key_len as usize, value_len: value_len as usize }
                }
                [key_len, value_len] => {
                    Extent { key_at: at + 2, key_len: key_len.into(), value_len: value_len.into() }
                }
            }
        }
    }
}

impl Keyed for Record {
    #[inline]
    fn key(&self) -> &[u8] {
        let extent = self.extent();
        // SAFETY: `build` wrote the key there, and it never changes.
        unsafe { slice::from_raw_parts(self.base().add(extent.key_at), extent.key_len) }
    }
}

impl Clone for Record {
    #[inline]
    fn clone(&self) -> Record {
        let Some(count) = self.count() else { return Record::new(self.key(), self.value()) };
        if count.fetch_add(1, Ordering::Relaxed) > u32::MAX / 2 {
            std::process::abort();
        }
        Record(self.0)
    }
}

impl Drop for Record {
    #[inline]
    fn drop(&mut self) {
        if self.count().is_none_or(|count| count.fetch_sub(1, Ordering::Release) == 1) {
            fence(Ordering::Acquire);
            // SAFETY: this is the last owner, and the layout is the one it was allocated with.
            unsafe { alloc::dealloc(self.base(), self.extent().layout()) }
        }
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.key().escape_ascii(), self.value().escape_ascii())
    }
}

impl Map<Record> {
    /// Bytes on the heap, with the records' size judged from a few of them.
    pub(super) fn estimated_bytes(&self) -> usize {
        const SAMPLES: usize = 16;
        let sizes =
            self.iter().take(SAMPLES).map(|record| record.extent().layout().size().next_multiple_of(8));
        size_of::<Self>()
            + self.table_bytes()
            + sizes.sum::<usize>() * self.len() / self.len().clamp(1, SAMPLES)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn bytes() -> impl Strategy<Value = Vec<u8>> {
        (prop_oneof![0..3usize, 250..260usize], any::<u8>()).prop_map(|(len, byte)| vec![byte; len])
    }

    proptest! {
        #[test]
        fn holds_its_parts_and_clones_stay_apart(key in bytes(), values in [bytes(), bytes(), bytes()], is_shared: bool) {
            let mut record = Record::build(&key, &values[0], is_shared);
            record.set_value(&values[1], Record::new);
            let clone = record.clone();
            record.set_value(&values[2], Record::shared);
            prop_assert_eq!((record.key(), record.value()), (&key[..], &values[2][..]));
            drop(record);
            prop_assert_eq!((clone.key(), clone.value()), (&key[..], &values[1][..]));
        }
    }
}

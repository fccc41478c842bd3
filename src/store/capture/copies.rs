//! Exempts the copies that a snapshot holds from `maxmemory`, from when they are made until they are written.
//!
//! A small copy counts in full. A large string is shared, and its buffer is exempted when its key lets go of it
//! (see [`Entry::release_text`]). A large collection is shared in pieces, which are copied as they are written,
//! so it counts in full from its key's first change on.

use parking_lot::Mutex;

use crate::memory::{self, EXEMPT_FROM_BYTES, Exemption};
use crate::store::{Entry, Value};

/// There is one snapshot at a time.
static COPIES: Exemption = Exemption::new();
/// The walk is only a few steps ahead of the writer, so this is short.
static UNCHANGED: Mutex<Vec<SharedCollection>> = Mutex::new(Vec::new());

/// A large collection that the walk has copied and that has not changed since.
struct SharedCollection {
    /// The addresses of the two entries.
    original: usize,
    copy: usize,
    shared_bytes: usize,
}

/// What the snapshot under way holds in copies of entries.
pub(crate) fn copied_bytes() -> usize {
    COPIES.bytes()
}

/// Ends the exemption of all copies, when the snapshot is over.
pub(crate) fn forget_copies() {
    let mut unchanged = UNCHANGED.lock();
    *unchanged = Vec::new();
    COPIES.set(0);
}

pub(super) fn exempt(bytes: usize) {
    COPIES.add(bytes);
}

/// Returns a copy of the entry, and the bytes to [`exempt`] for it.
pub(super) fn copy(entry: &mut Entry, is_changing: bool) -> (Entry, usize) {
    let before = memory::thread_bytes();
    // A short string that was edited has a buffer too, whose spare capacity a clone would keep.
    let is_short_text = entry.text().is_some_and(|text| text.len() < EXEMPT_FROM_BYTES);
    let copy = if is_short_text { entry.duplicate() } else { entry.clone() };
    let bytes = full_bytes(&copy);
    if is_changing || bytes < EXEMPT_FROM_BYTES || copy.text().is_some() {
        return (copy, bytes);
    }
    let own_bytes = (memory::thread_bytes() - before).clamp(0, bytes.cast_signed()).cast_unsigned();
    entry.mark_shared();
    UNCHANGED.lock().push(SharedCollection {
        original: entry.address().addr(),
        copy: copy.address().addr(),
        shared_bytes: bytes - own_bytes,
    });
    (copy, own_bytes)
}

pub(in crate::store) fn is_shared(entry: &Entry) -> bool {
    UNCHANGED.lock().iter().any(|it| it.original == entry.address().addr())
}

/// Notes that the collection of an entry that was marked as shared is about to change or go.
#[cold]
pub(in crate::store) fn note_change(entry: &Entry) {
    let mut unchanged = UNCHANGED.lock();
    if let Some(index) = unchanged.iter().position(|it| it.original == entry.address().addr()) {
        COPIES.add(unchanged.remove(index).shared_bytes);
    }
}

/// A batch of copies that is being written. They stay exempt until this is dropped.
pub(crate) struct BatchExemption {
    bytes: usize,
    /// The addresses of the copies that may be listed as unchanged.
    large: Vec<usize>,
}

impl BatchExemption {
    pub fn of(copies: &[Entry]) -> BatchExemption {
        let mut batch = BatchExemption { bytes: 0, large: Vec::new() };
        for copy in copies {
            let bytes = full_bytes(copy);
            batch.bytes += bytes;
            batch.large.extend((bytes >= EXEMPT_FROM_BYTES).then(|| copy.address().addr()));
        }
        batch
    }
}

impl Drop for BatchExemption {
    fn drop(&mut self) {
        for &copy in &self.large {
            let mut unchanged = UNCHANGED.lock();
            if let Some(index) = unchanged.iter().position(|it| it.copy == copy) {
                self.bytes -= unchanged.remove(index).shared_bytes;
            }
        }
        COPIES.subtract(self.bytes);
    }
}

/// What a copy takes when it shares nothing, with its place in a batch but without a large string's buffer.
fn full_bytes(copy: &Entry) -> usize {
    let buffer = match copy.value() {
        Some(Value::String(bytes)) if bytes.len() >= EXEMPT_FROM_BYTES => bytes.len(),
        _ => 0,
    };
    size_of::<Entry>() + copy.memory_usage() - buffer
}

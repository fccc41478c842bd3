//! Counts allocated memory that is not data, so that `maxmemory` can leave it out.
//!
//! An owner that knows its size keeps an [`Exemption`]. A large block with no single owner is listed by its address,
//! and the allocator takes it off the list when it is freed. Bytes are exempted before they are allocated and
//! until after they are freed, so that no other core takes them for data in between.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::record_exempt;

/// Smaller blocks are never listed. The list's own blocks are smaller, so it can allocate while it is locked.
pub(crate) const EXEMPT_FROM_BYTES: usize = 16 * 1024;

/// An address within each listed block, and how many bytes are exempt for it.
static BLOCKS: Mutex<BTreeMap<usize, usize>> = Mutex::new(BTreeMap::new());
static BLOCK_COUNT: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static OPEN_SCOPES: Cell<usize> = const { Cell::new(0) };
}

/// A number of bytes that are exempt until this is dropped.
#[derive(Debug, Default)]
pub(crate) struct Exemption(AtomicUsize);

impl Exemption {
    pub const fn new() -> Exemption {
        Exemption(AtomicUsize::new(0))
    }

    pub fn of(bytes: usize) -> Exemption {
        record_exempt(bytes);
        Exemption(AtomicUsize::new(bytes))
    }

    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub fn add(&self, bytes: usize) {
        self.0.fetch_add(bytes, Relaxed);
        record_exempt(bytes);
    }

    pub fn subtract(&self, bytes: usize) {
        self.add(bytes.wrapping_neg());
    }

    pub fn set(&self, bytes: usize) {
        record_exempt(bytes.wrapping_sub(self.0.swap(bytes, Relaxed)));
    }

    /// As [`Exemption::set`], for a size that changes often: small changes cost no atomic write.
    #[inline]
    pub fn follow(&self, bytes: usize) {
        const TOLERANCE_BYTES: usize = 16 * 1024;
        if self.bytes().abs_diff(bytes) > TOLERANCE_BYTES {
            self.set(bytes);
        }
    }
}

impl Drop for Exemption {
    #[inline]
    fn drop(&mut self) {
        if self.bytes() != 0 {
            self.set(0);
        }
    }
}

/// While this lives, the large blocks that its thread allocates are exempt until they are freed.
pub(crate) struct BufferScope {
    _stays_on_its_thread: PhantomData<*const ()>,
}

impl BufferScope {
    pub fn open() -> BufferScope {
        OPEN_SCOPES.set(OPEN_SCOPES.get() + 1);
        BufferScope { _stays_on_its_thread: PhantomData }
    }
}

impl Drop for BufferScope {
    fn drop(&mut self) {
        OPEN_SCOPES.set(OPEN_SCOPES.get() - 1);
    }
}

/// Exempts these bytes of a heap block until the block is freed, unless they are few.
pub(crate) fn exempt_until_freed(bytes: &[u8]) {
    if bytes.len() >= EXEMPT_FROM_BYTES {
        record_exempt(bytes.len());
        list(bytes.as_ptr(), bytes.len());
    }
}

/// For the allocator: runs `allocate`, which makes a block of so many bytes.
#[inline]
pub(super) fn allocating(bytes: usize, is_exempt: bool, allocate: impl FnOnce() -> *mut u8) -> *mut u8 {
    if bytes < EXEMPT_FROM_BYTES || !(is_exempt || OPEN_SCOPES.get() > 0) {
        return allocate();
    }
    record_exempt(bytes);
    let block = allocate();
    if block.is_null() {
        record_exempt(bytes.wrapping_neg());
    } else {
        list(block, bytes);
    }
    block
}

/// For the allocator: runs `free`, which frees or moves this block and is told whether it was exempt.
#[inline]
pub(super) fn freeing<R>(block: *const u8, size: usize, free: impl FnOnce(bool) -> R) -> R {
    let may_be_listed = size >= EXEMPT_FROM_BYTES && BLOCK_COUNT.load(Relaxed) > 0;
    let bytes = if may_be_listed { unlist(block, size) } else { 0 };
    let result = free(bytes > 0);
    if bytes > 0 {
        record_exempt(bytes.wrapping_neg());
    }
    result
}

#[cold]
fn list(address: *const u8, bytes: usize) {
    let mut blocks = blocks();
    record_exempt(blocks.insert(address.addr(), bytes).unwrap_or(0).wrapping_neg());
    BLOCK_COUNT.store(blocks.len(), Relaxed);
}

/// Returns how many bytes were exempt for the block.
#[cold]
fn unlist(block: *const u8, size: usize) -> usize {
    let mut blocks = blocks();
    let within = block.addr()..block.addr() + size;
    let bytes = blocks.extract_if(within, |_, _| true).map(|(_, bytes)| bytes).sum();
    BLOCK_COUNT.store(blocks.len(), Relaxed);
    bytes
}

fn blocks() -> MutexGuard<'static, BTreeMap<usize, usize>> {
    BLOCKS.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed(address: *const u8) -> Option<usize> {
        blocks().get(&address.addr()).copied()
    }

    #[test]
    fn a_block_from_a_scope_is_exempt_until_it_shrinks() {
        let scope = BufferScope::open();
        let mut buffer = Vec::<u8>::with_capacity(1 << 20);
        drop(scope);
        assert_eq!(listed(buffer.as_ptr()), Some(1 << 20));
        buffer.reserve_exact(9 << 20);
        assert_eq!(listed(buffer.as_ptr()), Some(9 << 20));
        buffer.shrink_to(EXEMPT_FROM_BYTES);
        assert_eq!(listed(buffer.as_ptr()), None);
    }
}

//! Shows AddressSanitizer which bytes of our own heaps and pools are in use. It does nothing unless
//! `tests/sanitize` has built the crate.
//!
//! The sanitizer only knows the blocks of the system's `malloc`. Without these marks it would take each of our pages
//! for one valid block, and find no fault.

/// The allocator of the blocks that our own heaps do not serve.
#[cfg(address_sanitizer)]
pub(super) use std::alloc::System as General;

/// The allocator of the blocks that our own heaps do not serve.
#[cfg(not(address_sanitizer))]
pub(super) use mimalloc::MiMalloc as General;

// Linked in either case, for `mi_collect`.
#[cfg(address_sanitizer)]
use mimalloc as _;

pub(super) const IS_ON: bool = cfg!(address_sanitizer);

// SAFETY: these are the runtime's declarations. Both change only its own records.
#[cfg(address_sanitizer)]
unsafe extern "C" {
    safe fn __asan_poison_memory_region(start: *const u8, bytes: usize);
    safe fn __asan_unpoison_memory_region(start: *const u8, bytes: usize);
}

/// Makes any access to these bytes a reported fault.
#[inline(always)]
pub(crate) fn poison(_start: *const u8, _bytes: usize) {
    #[cfg(address_sanitizer)]
    __asan_poison_memory_region(_start, _bytes);
}

/// Allows access to these bytes again.
#[inline(always)]
pub(crate) fn unpoison(_start: *const u8, _bytes: usize) {
    #[cfg(address_sanitizer)]
    __asan_unpoison_memory_region(_start, _bytes);
}

/// Faults that `tests/sanitize` runs one at a time, and requires the sanitizer to report.
#[cfg(all(test, address_sanitizer))]
mod planted {
    use std::hint::black_box;

    use crate::base::ids::ShardId;
    use crate::memory::{Arena, count_for};

    /// A block of one of our own heaps.
    fn small_block(len: usize) -> Vec<u8> {
        count_for(ShardId(0));
        let block = vec![1; len];
        assert!(Arena::page_at(block.as_ptr().addr()).is_some());
        block
    }

    fn read(address: *const u8) {
        // SAFETY: none. The sanitizer ends the process before the read.
        black_box(unsafe { black_box(address).read() });
    }

    #[test]
    #[ignore = "a planted fault"]
    fn read_of_a_freed_small_block() {
        let block = small_block(40);
        let address = block.as_ptr();
        drop(block);
        read(address);
    }

    #[test]
    #[ignore = "a planted fault"]
    fn read_of_a_small_block_that_another_thread_freed() {
        let block = small_block(40);
        let address = block.as_ptr();
        std::thread::spawn(|| drop(block)).join().unwrap();
        read(address);
    }

    #[test]
    #[ignore = "a planted fault"]
    fn read_past_a_small_block() {
        read(small_block(37).as_ptr_range().end);
    }

    #[test]
    #[ignore = "a planted fault"]
    fn second_free_of_a_small_block() {
        let block = small_block(40);
        // SAFETY: none. The sanitizer ends the process at the second free.
        drop((unsafe { std::ptr::read(&block) }, block));
    }

    #[test]
    #[ignore = "a planted fault"]
    fn read_past_a_large_block() {
        read(vec![1u8; 16_384].as_ptr_range().end);
    }
}

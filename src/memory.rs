//! The process's allocator, which counts what is in use without any core waiting for another.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, AtomicU64, Ordering::Relaxed};

use mimalloc::MiMalloc;

use crate::store::ShardId;

pub const ALLOCATOR_NAME: &str = "mimalloc";

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// One account for each shard, written by its thread alone.
static SHARD_ACCOUNTS: [Account; ShardId::LIMIT] = [const { Account::new() }; ShardId::LIMIT];
static OTHER_THREADS: Account = Account::new();

thread_local! {
    static OWN_ACCOUNT: Cell<Option<&'static Account>> = const { Cell::new(None) };
}

#[repr(align(128))]
struct Account {
    /// Negative if the thread has freed more than it allocated.
    bytes: AtomicIsize,
    allocations: AtomicU64,
}

impl Account {
    const fn new() -> Account {
        Account { bytes: AtomicIsize::new(0), allocations: AtomicU64::new(0) }
    }
}

/// Makes this thread the only one that writes the shard's account.
pub fn count_for(shard: ShardId) {
    OWN_ACCOUNT.set(Some(&SHARD_ACCOUNTS[shard.index()]));
}

/// Bytes allocated and not yet freed.
pub fn used_bytes() -> usize {
    let total: isize =
        SHARD_ACCOUNTS.iter().chain([&OTHER_THREADS]).map(|account| account.bytes.load(Relaxed)).sum();
    total.max(0) as usize
}

/// How many times a shard's thread has allocated.
pub fn allocations(shard: ShardId) -> u64 {
    SHARD_ACCOUNTS[shard.index()].allocations.load(Relaxed)
}

/// What a shard's thread has allocated less what it has freed. On that thread it is cheap to ask.
#[inline]
pub fn net_bytes(shard: ShardId) -> isize {
    SHARD_ACCOUNTS[shard.index()].bytes.load(Relaxed)
}

/// Gives the pages that this thread has left empty to the allocator's common pool.
pub fn release_own_pages() {
    mi_collect(false);
}

/// Gives the pool's free pages back to the system. It may take long.
pub fn purge() {
    mi_collect(true);
}

// SAFETY: this is the function's declaration in mimalloc, and any thread may call it at any time.
unsafe extern "C" {
    safe fn mi_collect(force: bool);
}

/// The host's physical memory.
pub fn system_bytes() -> usize {
    // SAFETY: the calls take no pointer.
    unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) as usize * libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Bytes of the process that are in physical memory.
pub fn resident_bytes() -> usize {
    let statistics = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages: usize = statistics.split(' ').nth(1).and_then(|pages| pages.parse().ok()).unwrap_or(0);
    // SAFETY: the call takes no pointer.
    pages * unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize
}

#[inline]
fn record(bytes: isize, allocations: u64) {
    match OWN_ACCOUNT.get() {
        Some(account) => {
            account.bytes.store(account.bytes.load(Relaxed) + bytes, Relaxed);
            account.allocations.store(account.allocations.load(Relaxed) + allocations, Relaxed);
        }
        None => {
            OTHER_THREADS.bytes.fetch_add(bytes, Relaxed);
        }
    }
}

#[inline]
fn rounded(size: usize) -> isize {
    size.next_multiple_of(8) as isize
}

struct Counting;

// SAFETY: every request goes unchanged to mimalloc, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        record(rounded(layout.size()), 1);
        // SAFETY: the caller's guarantees are passed on.
        unsafe { MiMalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        record(rounded(layout.size()), 1);
        // SAFETY: the caller's guarantees are passed on.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        record(rounded(new_size) - rounded(layout.size()), 1);
        // SAFETY: the caller's guarantees are passed on.
        unsafe { MiMalloc.realloc(block, layout, new_size) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        record(-rounded(layout.size()), 0);
        // SAFETY: the caller's guarantees are passed on.
        unsafe { MiMalloc.dealloc(block, layout) }
    }
}

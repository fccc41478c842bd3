//! The process's allocator, which counts what is in use without any core waiting for another.
//!
//! Small blocks of data come from heaps of our own, whose classes are finer than mimalloc's and which can tell
//! what is worth moving. Everything else comes from mimalloc.

mod arena;
mod buffer;
mod class;
mod exempt;
mod heap;
pub(crate) mod sanitizer;
#[cfg(test)]
mod tests;

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicU64, AtomicUsize};
use std::sync::{Mutex, PoisonError};

use self::arena::Arena;
pub(crate) use self::buffer::Buffer;
use self::class::Class;
pub(crate) use self::exempt::{BufferScope, EXEMPT_FROM_BYTES, Exemption, exempt_until_freed};
use self::heap::{Heap, Owner};
use self::sanitizer::General;
use crate::base::ids::ShardId;

pub const ALLOCATOR_NAME: &str = "ringshard+mimalloc";
/// Collecting the freed blocks of so many pages takes a few hundred microseconds.
const COLLECTED_PER_STEP: usize = 2048;

/// A block that grows beyond this is given addresses to grow into.
const HUGE_BYTES: usize = 2 << 20;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// One account for each shard, used by its thread alone.
static SHARD_ACCOUNTS: [Account; ShardId::LIMIT] = [const { Account::new() }; ShardId::LIMIT];
/// The account of threads that are not shards. Its heap belongs to whoever holds [`COMMON_HEAP`].
/// Shards take its pages over as blocks in those are freed.
static OTHER_THREADS: Account = Account::new();
static COMMON_HEAP: Mutex<()> = Mutex::new(());
/// The bytes of the huge blocks that growth has moved out of.
static OUTGROWN_BYTES: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static OWN_ACCOUNT: Cell<Option<&'static Account>> = const { Cell::new(None) };
    static IS_BUILDING_DATA: Cell<bool> = const { Cell::new(false) };
}

struct Account {
    /// Negative if the thread has freed more than it allocated.
    bytes: AtomicIsize,
    /// What the thread has exempted, less the exemptions that it has ended.
    exempt_bytes: AtomicIsize,
    /// The [`Account::counted_bytes`] of a shard when it was last between commands.
    settled_bytes: AtomicIsize,
    allocations: AtomicU64,
    is_taken: AtomicBool,
    heap: Heap,
}

impl Account {
    const fn new() -> Account {
        Account {
            bytes: AtomicIsize::new(0),
            exempt_bytes: AtomicIsize::new(0),
            settled_bytes: AtomicIsize::new(0),
            allocations: AtomicU64::new(0),
            is_taken: AtomicBool::new(false),
            heap: Heap::new(),
        }
    }

    fn counted_bytes(&self) -> isize {
        // Read on both sides: a buffer that comes or goes meanwhile must not be taken for data.
        let (exempt, bytes) = (self.exempt_bytes.load(Acquire), self.bytes.load(Acquire));
        bytes - exempt.max(self.exempt_bytes.load(Acquire))
    }
}

/// Gives this thread the shard's account and heap, for good.
pub fn count_for(shard: ShardId) {
    let account = &SHARD_ACCOUNTS[shard.index()];
    assert!(!account.is_taken.swap(true, Relaxed), "a shard has one thread");
    Arena::reserve();
    OWN_ACCOUNT.set(Some(account));
}

/// Runs `work`, which builds data for the shards away from them, with its blocks packed as tightly as theirs.
pub fn building_data<R>(work: impl FnOnce() -> R) -> R {
    let before = IS_BUILDING_DATA.replace(true);
    let result = work();
    IS_BUILDING_DATA.set(before);
    result
}

/// Bytes allocated and not yet freed.
pub fn used_bytes() -> usize {
    accounts().map(|account| account.bytes.load(Relaxed)).sum::<isize>().max(0) as usize
}

/// The part of [`used_bytes`] that is known not to be data.
pub(crate) fn exempt_bytes() -> usize {
    accounts().map(|account| account.exempt_bytes.load(Relaxed)).sum::<isize>().max(0) as usize
}

/// The bytes that count towards `maxmemory`: those that are not exempt, without what another shard has allocated
/// since it last called [`settle`], since that may be a command's temporary memory.
pub(crate) fn counted_bytes() -> usize {
    settle();
    let of_shard = |account: &Account| account.settled_bytes.load(Acquire).min(account.counted_bytes());
    let taken = SHARD_ACCOUNTS.iter().filter(|account| account.is_taken.load(Relaxed));
    (taken.map(of_shard).sum::<isize>() + OTHER_THREADS.counted_bytes()).max(0) as usize
}

/// On a shard between commands, before their replies leave: lets what they have kept count for the other shards.
#[inline]
pub(crate) fn settle() {
    if let Some(account) = OWN_ACCOUNT.get() {
        account.settled_bytes.store(account.counted_bytes(), Release);
    }
}

/// The free blocks in pages that are partly used. Only moving the others can give them back to the system.
pub fn spare_bytes() -> usize {
    accounts().map(|account| account.heap.spare_bytes()).sum()
}

/// The empty pages that [`purge`] would give back, not counting mimalloc's.
pub fn idle_bytes() -> usize {
    Arena::get().map_or(0, Arena::idle_bytes)
}

/// What huge blocks have left behind by moving since the last call. It stays resident until a [`purge`].
pub(crate) fn take_outgrown_bytes() -> usize {
    OUTGROWN_BYTES.swap(0, Relaxed)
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

/// The [`net_bytes`] of this thread's shard, or zero on another thread.
#[inline]
pub(crate) fn thread_bytes() -> isize {
    OWN_ACCOUNT.get().map_or(0, |account| account.bytes.load(Relaxed))
}

/// How many bytes a request for so many takes.
#[inline]
pub fn block_bytes(bytes: usize) -> usize {
    Layout::array::<u8>(bytes).map_or(bytes, charged)
}

/// On a shard: whether the block with this address should be copied to a new one, to empty its page.
pub fn is_worth_moving<T: ?Sized>(address: *const T) -> bool {
    own_heap().zip(Arena::page_at(address.addr())).is_some_and(|(heap, page)| heap.finds_sparse(page))
}

/// Takes a short step in reusing what other threads have freed: of its own heap on a shard, or else of the
/// common one. Says whether more is left.
pub fn collect_freed() -> bool {
    match own_heap() {
        Some(heap) => heap.collect(COLLECTED_PER_STEP),
        None => with_common_heap(|heap| heap.collect(COLLECTED_PER_STEP)),
    }
}

/// Gives the pages that this thread has left empty to mimalloc's common pool.
pub fn release_own_pages() {
    mi_collect(false);
}

/// Gives empty pages back to the system, which may take long. With `for_good`, even at the cost of huge pages.
pub fn purge(for_good: bool) {
    mi_collect(true);
    Arena::get().inspect(|arena| arena.purge(for_good));
}

// SAFETY: this is the function's declaration in mimalloc, and any thread may call it at any time.
unsafe extern "C" {
    safe fn mi_collect(force: bool);
}

/// The host's physical memory.
pub fn system_bytes() -> usize {
    let host = rustix::system::sysinfo();
    host.totalram as usize * host.mem_unit as usize
}

/// Bytes of the process that are in physical memory.
pub fn resident_bytes() -> usize {
    let statistics = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages: usize = statistics.split(' ').nth(1).and_then(|pages| pages.parse().ok()).unwrap_or(0);
    pages * rustix::param::page_size()
}

fn accounts() -> impl Iterator<Item = &'static Account> {
    SHARD_ACCOUNTS.iter().chain([&OTHER_THREADS])
}

#[inline(always)]
fn own_heap() -> Option<Owner> {
    // SAFETY: `count_for` gives an account to one thread only.
    OWN_ACCOUNT.get().map(|account| unsafe { Owner::of(&account.heap) })
}

fn with_common_heap<R>(work: impl FnOnce(Owner) -> R) -> R {
    let _held = COMMON_HEAP.lock().unwrap_or_else(PoisonError::into_inner);
    // SAFETY: the lock is held, and no caller keeps the owner.
    work(unsafe { Owner::of(&OTHER_THREADS.heap) })
}

#[inline(always)]
fn small_block(layout: Layout) -> Option<NonNull<u8>> {
    let class = Class::of(layout)?;
    let block = own_heap().and_then(|heap| heap.allocate(class)).or_else(|| small_block_elsewhere(class))?;
    sanitizer::unpoison(block.as_ptr(), layout.size());
    Some(block)
}

#[inline(never)]
fn small_block_elsewhere(class: Class) -> Option<NonNull<u8>> {
    let Some(heap) = own_heap() else {
        let from_next_page = |heap: Owner| (heap.turn_page(class) || heap.add_page(class)).then_some(heap);
        let allocate = |heap: Owner| heap.allocate(class).or_else(|| from_next_page(heap)?.allocate(class));
        return IS_BUILDING_DATA.get().then(|| with_common_heap(allocate))?;
    };
    // A shard does not wait for the lock.
    // SAFETY: the lock is held while the owner is used.
    let adopts = |_held| heap.adopt_page(class, unsafe { Owner::of(&OTHER_THREADS.heap) });
    (heap.turn_page(class) || COMMON_HEAP.try_lock().is_ok_and(adopts) || heap.add_page(class))
        .then(|| heap.allocate(class))?
}

#[inline(always)]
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

/// A decrease is given as its two's complement.
fn record_exempt(bytes: usize) {
    OWN_ACCOUNT.get().unwrap_or(&OTHER_THREADS).exempt_bytes.fetch_add(bytes.cast_signed(), SeqCst);
}

#[inline(always)]
fn charged(layout: Layout) -> usize {
    Class::of(layout).map_or(layout.size().next_multiple_of(8), Class::bytes)
}

/// Counts a block that `allocate` gets from mimalloc.
#[inline]
fn other_block(layout: Layout, allocate: impl FnOnce() -> *mut u8) -> *mut u8 {
    exempt::allocating(charged(layout), false, || {
        record(charged(layout) as isize, 1);
        allocate()
    })
}

/// What to ask mimalloc for when a block grows to this size. Huge blocks come in four sizes to each doubling, so
/// one that grows in small steps is seldom copied. The excess is not counted, as it is never touched.
fn size_to_grow_to(size: usize) -> usize {
    if size < HUGE_BYTES { size } else { size.next_multiple_of(1 << (size.ilog2() - 2)) }
}

struct Counting;

// SAFETY: a block is of a class that fits its layout or is mimalloc's, its address tells which, and nothing here
// allocates.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(block) = small_block(layout) else {
            // SAFETY: the caller's guarantees are passed on.
            return other_block(layout, || unsafe { General.alloc(layout) });
        };
        record(charged(layout) as isize, 1);
        block.as_ptr()
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's guarantees are passed on, and a block is as long as its layout.
        unsafe {
            let Some(block) = small_block(layout) else {
                return other_block(layout, || General.alloc_zeroed(layout));
            };
            record(charged(layout) as isize, 1);
            block.write_bytes(0, layout.size());
            block.as_ptr()
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller's guarantees make the new layout valid and are passed on. Both blocks are at least as
        // long as what is copied.
        unsafe {
            let new_layout = Layout::from_size_align_unchecked(new_size, layout.align());
            let (is_small, new_class) = (Arena::page_at(block.addr()).is_some(), Class::of(new_layout));
            if is_small && new_class == Class::of(layout) {
                sanitizer::poison(block, charged(layout));
                sanitizer::unpoison(block, new_size);
                return block;
            }
            if !is_small && (new_class.is_none() || OWN_ACCOUNT.get().is_none() && !IS_BUILDING_DATA.get()) {
                let grows = new_size > layout.size();
                let reallocate = || {
                    record(charged(new_layout) as isize - charged(layout) as isize, 1);
                    let size = if grows { size_to_grow_to(new_size) } else { new_size };
                    let new_block = General.realloc(block, layout, size);
                    if new_block != block && layout.size() >= HUGE_BYTES {
                        OUTGROWN_BYTES.fetch_add(layout.size(), Relaxed);
                    }
                    new_block
                };
                return exempt::freeing(block, layout.size(), |was_exempt| {
                    exempt::allocating(charged(new_layout), was_exempt && grows, reallocate)
                });
            }
            let new_block = self.alloc(new_layout);
            if !new_block.is_null() {
                new_block.copy_from_nonoverlapping(block, layout.size().min(new_size));
                self.dealloc(block, layout);
            }
            new_block
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        record(-(charged(layout) as isize), 0);
        // SAFETY: the caller's guarantees are passed on.
        unsafe {
            match (Arena::page_at(block.addr()), own_heap()) {
                (Some(page), Some(heap)) => heap.free(page, block),
                (Some(page), None) => page.return_block(block),
                (None, _) => exempt::freeing(block, layout.size(), |_| General.dealloc(block, layout)),
            }
        }
    }
}

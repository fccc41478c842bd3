//! One reserved range of addresses, handed out in pages, lowest first.
//!
//! Nothing here may allocate, as it serves the allocator. That rules out `parking_lot`'s locks too.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use rustix::mm::{Advice, MapFlags, MprotectFlags, ProtFlags, madvise, mmap_anonymous, mprotect};

use super::heap::Page;

pub const PAGE_BYTES: usize = 64 * 1024;
/// The pages that one word of a bitmap stands for. The arena grows by so many, which are whole huge pages.
const RUN_PAGES: usize = u64::BITS as usize;
const RUN_BYTES: usize = RUN_PAGES * PAGE_BYTES;

static ARENA: OnceLock<Option<Arena>> = OnceLock::new();

pub struct Arena {
    start: usize,
    bytes: usize,
    /// Kept apart from their pages, where they would all fall into the same cache sets.
    headers: &'static [Page],
    runs: Mutex<Runs>,
    /// Free pages that are still resident.
    idle_pages: AtomicUsize,
}

struct Runs {
    all: &'static mut [Run],
    /// How many are readable and writable.
    opened: usize,
    /// No run before this one has a free page.
    lowest: usize,
}

/// A bit for each page.
struct Run {
    free: u64,
    idle: u64,
}

impl Arena {
    /// If the addresses are refused there is no arena, and all blocks come from mimalloc.
    pub fn reserve() {
        ARENA.get_or_init(|| {
            let runs = (2 * super::system_bytes()).div_ceil(RUN_BYTES);
            let start = map((runs + 1) * RUN_BYTES, ProtFlags::empty())?.next_multiple_of(RUN_BYTES);
            // SAFETY: a `Page` and a `Run` are valid when all zero.
            let (headers, all) = unsafe { (zeroed(runs * RUN_PAGES)?, zeroed(runs)?) };
            let (bytes, runs) = (runs * RUN_BYTES, Mutex::new(Runs { all, opened: 0, lowest: 0 }));
            Some(Arena { start, bytes, headers, runs, idle_pages: AtomicUsize::new(0) })
        });
    }

    #[inline(always)]
    pub fn get() -> Option<&'static Arena> {
        ARENA.get()?.as_ref()
    }

    /// The page that an address is in, if it is in the arena.
    #[inline(always)]
    pub fn page_at(address: usize) -> Option<&'static Page> {
        let arena = Arena::get()?;
        arena.headers.get(address.wrapping_sub(arena.start) / PAGE_BYTES)
    }

    /// A page for the caller alone, and its address.
    pub fn take(&self) -> Option<(&'static Page, usize)> {
        let mut runs = self.lock();
        let index = match (runs.lowest..runs.opened).find(|&index| runs.all[index].free != 0) {
            Some(index) => index,
            None => self.open_run(&mut runs)?,
        };
        runs.lowest = index;
        let run = &mut runs.all[index];
        let within = run.free.trailing_zeros() as usize;
        self.idle_pages.fetch_sub((run.idle >> within & 1) as usize, Relaxed);
        run.free &= !(1 << within);
        run.idle &= !(1 << within);
        let page = index * RUN_PAGES + within;
        Some((&self.headers[page], self.start + page * PAGE_BYTES))
    }

    pub fn give_back(&self, address: usize) {
        let page = (address - self.start) / PAGE_BYTES;
        let (mut runs, index, bit) = (self.lock(), page / RUN_PAGES, 1 << (page % RUN_PAGES));
        runs.all[index].free |= bit;
        runs.all[index].idle |= bit;
        runs.lowest = runs.lowest.min(index);
        self.idle_pages.fetch_add(1, Relaxed);
    }

    pub fn idle_bytes(&self) -> usize {
        self.idle_pages.load(Relaxed) * PAGE_BYTES
    }

    /// Gives the idle pages back to the system. With `for_good`, the kernel may not fill the holes to make huge
    /// pages again until the arena next grows.
    pub fn purge(&self, for_good: bool) {
        let opened = self.lock().opened;
        if for_good && self.idle_bytes() >= RUN_BYTES {
            advise_paging(self.start, opened * RUN_BYTES, Advice::LinuxNoHugepage);
        }
        for index in 0..opened {
            let mut runs = self.lock();
            let taken = std::mem::take(&mut runs.all[index].idle);
            runs.all[index].free &= !taken;
            self.idle_pages.fetch_sub(taken.count_ones() as usize, Relaxed);
            drop(runs);

            let mut rest = taken;
            while rest != 0 {
                let first = rest.trailing_zeros() as usize;
                let count = (rest >> first).trailing_ones() as usize;
                let address = self.start + index * RUN_BYTES + first * PAGE_BYTES;
                // SAFETY: these pages hold no block, and nobody can take them until they are marked free again.
                let _ = unsafe { madvise(address as _, count * PAGE_BYTES, Advice::LinuxDontNeed) };
                rest &= !(u64::MAX >> (RUN_PAGES - count) << first);
            }
            let mut runs = self.lock();
            runs.all[index].free |= taken;
            runs.lowest = runs.lowest.min(index);
        }
    }

    fn open_run(&self, runs: &mut Runs) -> Option<usize> {
        let (index, offset) = (runs.opened, runs.opened * RUN_BYTES);
        let access = MprotectFlags::READ | MprotectFlags::WRITE;
        if offset == self.bytes
            // SAFETY: the range is within the reservation, and nothing has used it.
            || unsafe { mprotect((self.start + offset) as _, RUN_BYTES, access) }.is_err()
        {
            return None;
        }
        advise_paging(self.start, offset + RUN_BYTES, Advice::LinuxHugepage);
        runs.all[index].free = u64::MAX;
        runs.opened += 1;
        Some(index)
    }

    fn lock(&self) -> MutexGuard<'_, Runs> {
        self.runs.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn advise_paging(address: usize, bytes: usize, advice: Advice) {
    // SAFETY: the choice of page size changes no content. A kernel without huge pages refuses, which is harmless.
    let _ = unsafe { madvise(address as _, bytes, advice) };
}

fn map(bytes: usize, access: ProtFlags) -> Option<usize> {
    let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
    // SAFETY: a new anonymous mapping disturbs nothing.
    let start = unsafe { mmap_anonymous(std::ptr::null_mut(), bytes, access, flags) };
    Some(start.ok()?.expose_provenance())
}

/// # Safety
/// All zeros must be a valid `T`.
unsafe fn zeroed<T>(count: usize) -> Option<&'static mut [T]> {
    let start = map(count * size_of::<T>(), ProtFlags::READ | ProtFlags::WRITE)?;
    // SAFETY: the mapping is new, zeroed, page-aligned and never unmapped.
    Some(unsafe { std::slice::from_raw_parts_mut(std::ptr::with_exposed_provenance_mut(start), count) })
}

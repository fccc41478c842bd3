//! Small blocks, cut from pages that each hold one class and belong to one heap.
//!
//! A heap's owner allocates and frees without any atomic step. Any other thread frees a block by pushing it on a
//! list of its page, and the first to do so tells the heap, whose owner collects the whole list later.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};

use super::arena::{Arena, PAGE_BYTES};
use super::class::Class;
use super::sanitizer;

/// How many pages have their returned blocks collected before a heap takes a new page.
const COLLECTED_ON_DEMAND: usize = 32;

type Link = Cell<Option<&'static Page>>;

/// A block's offset in its page plus one, or zero for none. A free block begins with that of the next.
type Place = u32;

/// A page's header. The cells are its heap's owner's alone.
#[repr(align(64))]
pub struct Page {
    heap: AtomicPtr<Heap>,
    /// A packed [`Returned`].
    returned: AtomicU64,
    next_reported: AtomicPtr<Page>,
    /// Neighbours among the heap's pages that have free blocks.
    previous: Link,
    next: Link,
    /// The page's address in units of [`PAGE_BYTES`].
    number: Cell<u32>,
    free: Cell<Place>,
    /// The offset of the first block that was never handed out.
    untouched: Cell<u32>,
    /// Only the owner writes these two, but anyone may ask whether the page is sparse.
    used: AtomicU32,
    capacity: AtomicU32,
    class: Cell<Class>,
}

// SAFETY: only the owner of a page's heap touches the cells, and a page changes heaps under a lock.
unsafe impl Sync for Page {}

const _: () = assert!(size_of::<Page>() == 64);

/// The blocks of a page that other threads have freed.
#[derive(Clone, Copy)]
struct Returned {
    first: Place,
    last: Place,
    count: u32,
}

impl Returned {
    fn unpack(word: u64) -> Returned {
        let field = |index: u32| (word >> (20 * index) & 0xf_ffff) as u32;
        Returned { first: field(0), last: field(1), count: field(2) }
    }

    fn pack(self) -> u64 {
        u64::from(self.first) | u64::from(self.last) << 20 | u64::from(self.count) << 40
    }
}

#[repr(C, align(128))]
pub struct Heap {
    /// For each class the page that blocks come from, and the other pages that have free blocks.
    current: [Link; Class::COUNT],
    partial: [Link; Class::COUNT],
    /// Reported pages that the last collection did not get to.
    uncollected: Link,
    spare_bytes: AtomicUsize,
    reported: Reported,
}

/// Pages with returned blocks. Other threads write it, so it has its cache lines to itself.
#[repr(align(128))]
struct Reported(AtomicPtr<Page>);

// SAFETY: the cells are reached only through an `Owner`, of which a heap has one at a time.
unsafe impl Sync for Heap {}

impl Heap {
    pub const fn new() -> Heap {
        Heap {
            current: [const { Cell::new(None) }; Class::COUNT],
            partial: [const { Cell::new(None) }; Class::COUNT],
            uncollected: Cell::new(None),
            spare_bytes: AtomicUsize::new(0),
            reported: Reported(AtomicPtr::new(ptr::null_mut())),
        }
    }

    /// The bytes of the free blocks in its pages.
    pub fn spare_bytes(&self) -> usize {
        self.spare_bytes.load(Relaxed)
    }

    fn report(&self, page: &'static Page) {
        let _ = self.reported.0.fetch_update(Release, Relaxed, |first| {
            page.next_reported.store(first, Relaxed);
            Some(ptr::from_ref(page).cast_mut())
        });
    }
}

/// The right to use a heap.
#[derive(Clone, Copy)]
pub struct Owner(&'static Heap);

impl Owner {
    /// # Safety
    /// No other thread may use an `Owner` of this heap for as long as this one is used.
    #[inline(always)]
    pub unsafe fn of(heap: &'static Heap) -> Owner {
        Owner(heap)
    }

    /// A block from the class's current page, if that has one.
    #[inline(always)]
    pub fn allocate(self, class: Class) -> Option<NonNull<u8>> {
        let page = self.0.current[class.index()].get().filter(|page| !page.is_full())?;
        let block = match page.free.get() {
            0 => page.block(page.untouched.replace(page.untouched.get() + class.bytes() as u32) + 1),
            place => {
                // SAFETY: a free block begins with the place of the next.
                page.free.set(unsafe { read_link(page.block(place)) });
                page.block(place)
            }
        };
        page.used.store(page.used.load(Relaxed) + 1, Relaxed);
        self.count_spare(class.bytes().wrapping_neg());
        NonNull::new(block.cast())
    }

    /// Makes one of its pages with free blocks the class's current one. Says whether it had one.
    pub fn turn_page(self, class: Class) -> bool {
        self.collect(COLLECTED_ON_DEMAND);
        let current = &self.0.current[class.index()];
        if current.get().is_none_or(Page::is_full) {
            current.set(self.take_partial_page(class));
        }
        current.get().is_some()
    }

    /// After [`Owner::turn_page`] has failed: takes over another heap's page with free blocks. Says whether it could.
    pub fn adopt_page(self, class: Class, from: Owner) -> bool {
        from.collect(COLLECTED_ON_DEMAND);
        let Some(page) = from.take_partial_page(class) else { return false };
        from.count_spare(page.spare_bytes().wrapping_neg());
        self.make_current(page);
        true
    }

    /// After [`Owner::turn_page`] has failed: takes an empty page. Says whether there was one.
    pub fn add_page(self, class: Class) -> bool {
        let Some((page, address)) = Arena::get().and_then(Arena::take) else { return false };
        page.number.set(u32::try_from(address / PAGE_BYTES).expect("addresses have 48 bits"));
        sanitizer::poison(ptr::with_exposed_provenance(address), PAGE_BYTES);
        page.class.set(class);
        page.free.set(0);
        page.untouched.set(0);
        page.capacity.store((PAGE_BYTES / class.bytes()) as u32, Relaxed);
        self.make_current(page);
        true
    }

    /// # Safety
    /// `block` must be a block of `page` that is in use, and must not be used again.
    #[inline(always)]
    pub unsafe fn free(self, page: &'static Page, block: *mut u8) {
        if self.owns(page) {
            // SAFETY: the caller's guarantees are passed on.
            unsafe { page.mark_freed(block) };
            let place = place_of(block);
            self.take_back(page, Returned { first: place, last: place, count: 1 });
        } else {
            // SAFETY: the caller's guarantees are passed on.
            unsafe { page.return_block(block) }
        }
    }

    /// Takes in what other threads have freed, in at most so many pages. Says whether more is left.
    pub fn collect(self, pages: usize) -> bool {
        // SAFETY: the list holds only the arena's headers, which live for ever.
        let header = |pointer: *mut Page| unsafe { pointer.cast_const().as_ref::<'static>() };
        let reported = &self.0.reported.0;
        for _ in 0..pages {
            let fresh =
                || (!reported.load(Relaxed).is_null()).then(|| reported.swap(ptr::null_mut(), Acquire));
            let Some(page) = self.0.uncollected.get().or_else(|| header(fresh()?)) else { return false };
            // Read first: once its list is taken, the page may be reported again.
            self.0.uncollected.set(header(page.next_reported.load(Relaxed)));
            if self.owns(page) {
                self.take_back(page, Returned::unpack(page.returned.swap(0, AcqRel)));
            } else {
                page.heap().report(page);
            }
        }
        true
    }

    #[inline(always)]
    fn take_back(self, page: &'static Page, blocks: Returned) {
        let (class, was_full) = (page.class.get(), page.is_full());
        // SAFETY: the blocks are free, so their first bytes are the heap's.
        unsafe { write_link(page.block(blocks.last), page.free.replace(blocks.first)) };
        let used = page.used.load(Relaxed) - blocks.count;
        page.used.store(used, Relaxed);
        self.count_spare(blocks.count as usize * class.bytes());
        if (was_full || used == 0) && !self.is_current(page) {
            self.refile(page, was_full);
        }
    }

    /// A full page is on no list, and an empty one goes back to the arena.
    fn refile(self, page: &'static Page, was_full: bool) {
        if was_full {
            let first = self.0.partial[page.class.get().index()].replace(Some(page));
            first.inspect(|first| first.previous.set(Some(page)));
            page.previous.set(None);
            page.next.set(first);
        }
        if let Some(arena) = Arena::get().filter(|_| page.used.load(Relaxed) == 0) {
            self.unlist(page);
            self.count_spare(page.spare_bytes().wrapping_neg());
            arena.give_back(page.address());
        }
    }

    fn take_partial_page(self, class: Class) -> Option<&'static Page> {
        self.0.partial[class.index()].get().inspect(|page| self.unlist(page))
    }

    fn unlist(self, page: &Page) {
        let (previous, next) = (page.previous.get(), page.next.get());
        previous.map_or(&self.0.partial[page.class.get().index()], |previous| &previous.next).set(next);
        next.inspect(|next| next.previous.set(previous));
    }

    fn make_current(self, page: &'static Page) {
        page.heap.store(ptr::from_ref(self.0).cast_mut(), Release);
        self.count_spare(page.spare_bytes());
        self.0.current[page.class.get().index()].set(Some(page));
    }

    /// Whether a block would be better off elsewhere: its page is far from full, and is not being filled.
    pub fn finds_sparse(self, page: &'static Page) -> bool {
        let returned = Returned::unpack(page.returned.load(Relaxed)).count;
        let used = page.used.load(Relaxed).saturating_sub(returned);
        used * 16 < page.capacity.load(Relaxed) * 15 && !(self.owns(page) && self.is_current(page))
    }

    #[inline(always)]
    fn owns(self, page: &Page) -> bool {
        ptr::eq(page.heap.load(Relaxed), self.0)
    }

    #[inline(always)]
    fn is_current(self, page: &Page) -> bool {
        self.0.current[page.class.get().index()].get().is_some_and(|current| ptr::eq(current, page))
    }

    #[inline(always)]
    fn count_spare(self, change: usize) {
        self.0.spare_bytes.store(self.0.spare_bytes().wrapping_add(change), Relaxed);
    }
}

impl Page {
    /// Frees a block from a thread that does not own its heap.
    ///
    /// # Safety
    /// As for [`Owner::free`].
    pub unsafe fn return_block(&'static self, block: *mut u8) {
        // SAFETY: the caller's guarantees are passed on.
        unsafe { self.mark_freed(block) };
        let place = place_of(block);
        let before = self.returned.fetch_update(AcqRel, Relaxed, |word| {
            let Returned { first, last, count } = Returned::unpack(word);
            // SAFETY: the block is the caller's until this update succeeds.
            unsafe { write_link(block.cast(), first) };
            Some(
                Returned { first: place, last: if count == 0 { place } else { last }, count: count + 1 }
                    .pack(),
            )
        });
        // The block counts as used until the report is collected, so the page cannot go away meanwhile.
        if before == Ok(0) {
            self.heap().report(self);
        }
    }

    /// Tells the sanitizer, if there is one, that a block is no longer in use.
    ///
    /// # Safety
    /// As for [`Owner::free`].
    #[inline(always)]
    unsafe fn mark_freed(&self, block: *mut u8) {
        if sanitizer::IS_ON {
            // SAFETY: a block in use has at least one byte. Reading it is what reports a second free.
            unsafe { block.cast::<MaybeUninit<u8>>().read_volatile() };
            sanitizer::poison(block, self.class.get().bytes());
        }
    }

    fn heap(&self) -> &'static Heap {
        // SAFETY: a page with a block in use has a heap, and heaps live for ever.
        unsafe { &*self.heap.load(Acquire) }
    }

    #[inline(always)]
    fn is_full(&self) -> bool {
        self.used.load(Relaxed) == self.capacity.load(Relaxed)
    }

    fn spare_bytes(&self) -> usize {
        (self.capacity.load(Relaxed) - self.used.load(Relaxed)) as usize * self.class.get().bytes()
    }

    #[inline(always)]
    fn address(&self) -> usize {
        self.number.get() as usize * PAGE_BYTES
    }

    #[inline(always)]
    fn block(&self, place: Place) -> *mut Place {
        ptr::with_exposed_provenance_mut(self.address() + place as usize - 1)
    }
}

/// # Safety
/// `block` must be a free block that no other thread uses.
#[inline(always)]
unsafe fn read_link(block: *mut Place) -> Place {
    sanitizer::unpoison(block.cast(), size_of::<Place>());
    // SAFETY: the caller's guarantee.
    let next = unsafe { block.read() };
    sanitizer::poison(block.cast(), size_of::<Place>());
    next
}

/// # Safety
/// As for [`read_link`].
#[inline(always)]
unsafe fn write_link(block: *mut Place, next: Place) {
    sanitizer::unpoison(block.cast(), size_of::<Place>());
    // SAFETY: the caller's guarantee.
    unsafe { block.write(next) };
    sanitizer::poison(block.cast(), size_of::<Place>());
}

#[inline(always)]
fn place_of(block: *mut u8) -> Place {
    (block.addr() % PAGE_BYTES) as Place + 1
}

//! The ring of buffers from which the kernel takes one for each receive.

use std::io;
use std::ops::Deref;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::types::BufRingEntry;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

use crate::memory::sanitizer;

pub(super) const GROUP: u16 = 0;
const GROWTH: u16 = 8;
/// A cache line between buffers keeps their first bytes out of each other's cache sets.
const GAP_BYTES: usize = 64;

/// Received bytes, out of the kernel's hands until they are recycled.
pub struct Buffer {
    start: *const u8,
    len: usize,
    id: u16,
}

/// The id of a buffer that is on the heap and not of the pool.
const OWNED: u16 = u16::MAX;

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Buffer {
        let bytes = Box::into_raw(bytes.into_boxed_slice());
        Buffer { start: bytes.cast(), len: bytes.len(), id: OWNED }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the pool outlives its buffers, the kernel wrote `len` bytes there, and it writes again only after
        // `recycle` has consumed this value. An owned buffer too lives until then.
        unsafe { std::slice::from_raw_parts(self.start, self.len) }
    }
}

/// Dropping a pool frees nothing, since the kernel may write to it for as long as a receive is under way.
pub(super) struct BufferPool {
    entries: *mut BufRingEntry,
    memory: *mut u8,
    count: u16,
    /// The buffers go round in turn, so fewer of them stay in the cache and take less memory.
    in_use: u16,
    /// How many buffers have been taken and not yet recycled.
    taken: u16,
    buffer_bytes: usize,
    tail: u16,
}

impl BufferPool {
    /// `count` is a power of two.
    pub fn register(ring: &io_uring::IoUring, count: u16, buffer_bytes: usize) -> io::Result<BufferPool> {
        let entries = pages(usize::from(count) * size_of::<BufRingEntry>())?.cast();
        let memory = pages(usize::from(count) * (buffer_bytes + GAP_BYTES))?;
        let mut pool = BufferPool { entries, memory, count, in_use: 0, taken: 0, buffer_bytes, tail: 0 };
        // SAFETY: the entries are page-aligned, `count` long and outlive every receive.
        unsafe { ring.submitter().register_buf_ring_with_flags(entries as u64, count, GROUP, 0)? };
        pool.grow();
        Ok(pool)
    }

    /// Brings a few more buffers into use, if there are any.
    pub fn grow(&mut self) {
        let before = self.in_use;
        self.in_use = self.count.min(before + GROWTH);
        (before..self.in_use).for_each(|id| self.offer(id));
    }

    /// Brings every buffer into use.
    pub fn grow_fully(&mut self) {
        while self.in_use < self.count {
            self.grow();
        }
    }

    /// Gives the pool's memory back to the system.
    ///
    /// # Safety
    /// No receive may be under way, and neither the pool nor any of its buffers may be used again.
    pub unsafe fn free(&mut self) {
        let count = usize::from(self.count);
        let buffers = (self.memory, count * (self.buffer_bytes + GAP_BYTES));
        for (start, bytes) in [(self.entries.cast(), count * size_of::<BufRingEntry>()), buffers] {
            sanitizer::unpoison(start, bytes);
            // SAFETY: these are the pool's own mappings, which the caller has done with.
            let _ = unsafe { munmap(start.cast(), bytes) };
        }
    }

    /// How many buffers the kernel has, or has filled and not yet reported.
    #[inline]
    pub fn available(&self) -> usize {
        usize::from(self.in_use - self.taken)
    }

    /// # Safety
    /// A completion must just have handed over buffer `id` with `len` bytes.
    #[inline]
    pub unsafe fn take(&mut self, id: u16, len: usize) -> Buffer {
        self.taken += 1;
        sanitizer::unpoison(self.start(id), len);
        Buffer { start: self.start(id), len, id }
    }

    #[inline]
    pub fn recycle(&mut self, buffer: Buffer) {
        if buffer.id != OWNED {
            self.taken -= 1;
            return self.offer(buffer.id);
        }
        // SAFETY: these are the parts of the box that `Buffer::from` took apart, and `buffer` is consumed.
        drop(unsafe {
            Box::from_raw(std::ptr::slice_from_raw_parts_mut(buffer.start.cast_mut(), buffer.len))
        });
    }

    #[inline]
    fn offer(&mut self, id: u16) {
        sanitizer::poison(self.start(id), self.buffer_bytes + GAP_BYTES);
        // SAFETY: the index is within the entries, and the kernel reads that entry only once the tail has
        // passed it. The tail is a field of the first entry that the setters leave alone.
        unsafe {
            let entry = &mut *self.entries.add(usize::from(self.tail & (self.count - 1)));
            entry.set_addr(self.start(id) as u64);
            entry.set_len(self.buffer_bytes as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
            AtomicU16::from_ptr(BufRingEntry::tail(self.entries).cast_mut())
                .store(self.tail, Ordering::Release);
        }
    }

    #[inline]
    fn start(&self, id: u16) -> *mut u8 {
        self.memory.wrapping_add(usize::from(id) * (self.buffer_bytes + GAP_BYTES))
    }
}

/// Zeroed pages that take no memory until they are written.
fn pages(bytes: usize) -> io::Result<*mut u8> {
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: a new anonymous mapping disturbs nothing.
    Ok(unsafe { mmap_anonymous(std::ptr::null_mut(), bytes, access, MapFlags::PRIVATE) }?.cast())
}

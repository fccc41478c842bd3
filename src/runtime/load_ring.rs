//! The load generator's sockets on an io_uring: one system call sends to all of them and fetches what they received.
//!
//! Unlike a shard's ring it needs no executor, sizes its buffers by its sockets, and frees everything when dropped.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use io_uring::types::{BufRingEntry, CancelBuilder, Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};

use super::Unsupported;
use crate::resp::Reply;
use crate::tls;

const SUBMISSION_ENTRIES: u32 = 256;
const COMPLETION_ENTRIES: u32 = 4096;
const KEPT_OUTPUT_BYTES: usize = 1 << 20;
const MAX_PIECES_PER_SEND: usize = 256;
const MAX_BUFFERS: usize = 1024;
const BUFFER_BYTES: usize = 64 * 1024;
/// The extra cache line keeps the buffers' first bytes out of each other's cache sets.
const STRIDE: usize = BUFFER_BYTES + 64;
/// Set in the tag of a send. The rest of a tag is the socket's number.
const SEND: u64 = 1 << 32;
const CANCEL: u64 = u64::MAX;

/// A failure of one socket, or of the ring itself.
#[derive(Debug)]
pub struct LoadRingError {
    pub socket: Option<usize>,
    pub cause: io::Error,
}

pub struct LoadRing {
    ring: IoUring,
    pool: Pool,
    /// Boxed, because the kernel is given the address of a socket's message header.
    #[allow(clippy::vec_box)]
    sockets: Vec<Box<Socket>>,
    /// The sockets that may have something to send.
    to_flush: Vec<usize>,
    /// Operations that may still touch this value's memory.
    in_flight: usize,
}

struct Socket {
    fd: OwnedFd,
    queued: Reply,
    is_listed: bool,
    /// What the kernel is sending; empty between sends.
    sending: Reply,
    sent: usize,
    header: libc::msghdr,
    pieces: Vec<libc::iovec>,
    tls: Option<Box<tls::Session>>,
}

impl LoadRing {
    /// A ring for about this many sockets, to be used on this thread.
    pub fn new(sockets: usize) -> Result<LoadRing, Unsupported> {
        super::check_kernel()?;
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETION_ENTRIES)
            .build(SUBMISSION_ENTRIES)?;
        let pool = Pool::register(&ring, sockets.clamp(64, MAX_BUFFERS).next_power_of_two() as u16)?;
        Ok(LoadRing { ring, pool, sockets: Vec::new(), to_flush: Vec::new(), in_flight: 0 })
    }

    /// Takes over a connected socket, and the TLS session that is established on it. Sockets are numbered from 0.
    pub fn add(&mut self, fd: OwnedFd, tls: Option<Box<tls::Session>>) -> Result<usize, LoadRingError> {
        self.sockets.push(Box::new(Socket {
            fd,
            queued: Reply::default(),
            is_listed: false,
            sending: Reply::default(),
            sent: 0,
            // SAFETY: an all-zero message header is a valid, empty one.
            header: unsafe { std::mem::zeroed() },
            pieces: Vec::new(),
            tls,
        }));
        let id = self.sockets.len() - 1;
        self.start_receiving(id).map(|()| id)
    }

    /// Where to append what the next [`LoadRing::enter`] is to send.
    #[inline]
    pub fn output(&mut self, id: usize) -> &mut Reply {
        let socket = &mut self.sockets[id];
        if !socket.is_listed {
            socket.is_listed = true;
            self.to_flush.push(id);
        }
        &mut socket.queued
    }

    /// Whether there is anything to send or to receive. It makes no system call.
    #[inline]
    pub fn has_work(&mut self) -> bool {
        !self.to_flush.is_empty() || self.needs_kernel() || !self.ring.completion().is_empty()
    }

    /// Sends what is queued and fetches what has arrived, without waiting.
    pub fn enter(&mut self) -> Result<(), LoadRingError> {
        for index in 0..self.to_flush.len() {
            self.flush(self.to_flush[index])?;
        }
        self.to_flush.clear();
        if self.needs_kernel() { self.submit_and_fetch() } else { Ok(()) }
    }

    /// Sleeps until something arrives, or for this long.
    pub fn sleep(&mut self, timeout: Duration) -> Result<(), LoadRingError> {
        let timeout = Timespec::from(timeout);
        unless_passing(self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&timeout)))
    }

    /// Hands over each piece that has been fetched, with its socket's number. A socket's end is an error.
    #[inline]
    pub fn receive<E: From<LoadRingError>>(
        &mut self,
        mut take: impl FnMut(usize, &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        while let Some(completion) = self.next_completion() {
            let (id, result) = (completion.user_data() as u32 as usize, completion.result());
            let failure = |cause| LoadRingError { socket: Some(id), cause };
            let len = match result {
                1.. => result as usize,
                0 => return Err(failure(ErrorKind::UnexpectedEof.into()).into()),
                // The receive starts again below, by when there are buffers.
                _ if result == -libc::ENOBUFS => 0,
                _ => return Err(failure(io::Error::from_raw_os_error(-result)).into()),
            };
            if completion.user_data() & SEND != 0 {
                self.sent(id, len)?;
                continue;
            }
            if let Some(buffer) = cqueue::buffer_select(completion.flags()) {
                // SAFETY: this completion hands the buffer over, and it is offered again only after its last use.
                let bytes = unsafe { std::slice::from_raw_parts(self.pool.start(buffer), len) };
                match self.sockets[id].tls.as_mut().map(|tls| tls.decrypt(bytes)) {
                    None => take(id, bytes)?,
                    Some(Some(plain)) => take(id, &plain)?,
                    Some(None) => return Err(failure(ErrorKind::UnexpectedEof.into()).into()),
                }
                self.pool.offer(buffer);
            }
            if !cqueue::more(completion.flags()) {
                self.start_receiving(id)?;
            }
        }
        Ok(())
    }

    #[inline]
    fn next_completion(&mut self) -> Option<cqueue::Entry> {
        let completion = self.ring.completion().next()?;
        self.in_flight -= usize::from(!cqueue::more(completion.flags()));
        Some(completion)
    }

    #[inline]
    fn needs_kernel(&mut self) -> bool {
        let queue = self.ring.submission();
        !queue.is_empty() || queue.taskrun() || queue.cq_overflow()
    }

    fn start_receiving(&mut self, id: usize) -> Result<(), LoadRingError> {
        let fd = Fd(self.sockets[id].fd.as_raw_fd());
        self.push(opcode::RecvMulti::new(fd, 0).build().user_data(id as u64))
    }

    fn flush(&mut self, id: usize) -> Result<(), LoadRingError> {
        let socket = &mut *self.sockets[id];
        socket.is_listed = false;
        if !socket.sending.is_empty() {
            return Ok(());
        }
        match &mut socket.tls {
            None => std::mem::swap(&mut socket.queued, &mut socket.sending),
            Some(tls) => {
                tls.take(&mut socket.queued);
                tls.encrypt(&mut socket.sending);
            }
        }
        if socket.sending.is_empty() { Ok(()) } else { self.send_rest(id) }
    }

    fn sent(&mut self, id: usize, len: usize) -> Result<(), LoadRingError> {
        let socket = &mut *self.sockets[id];
        socket.sent += len;
        if socket.sent < socket.sending.len() {
            return self.send_rest(id);
        }
        socket.sent = 0;
        socket.sending.clear(KEPT_OUTPUT_BYTES);
        if socket.queued.is_empty() && socket.tls.is_none() {
            // The buffer that is in the cache is the one to fill next.
            std::mem::swap(&mut socket.queued, &mut socket.sending);
            return Ok(());
        }
        self.output(id);
        Ok(())
    }

    fn send_rest(&mut self, id: usize) -> Result<(), LoadRingError> {
        let socket = &mut *self.sockets[id];
        let fd = Fd(socket.fd.as_raw_fd());
        let send = if let Some(bytes) = socket.sending.contiguous() {
            let rest = &bytes[socket.sent..];
            opcode::Send::new(fd, rest.as_ptr(), rest.len().min(1 << 30) as u32)
                .flags(libc::MSG_NOSIGNAL)
                .build()
        } else {
            let mut skipped = socket.sent;
            let unsent = socket.sending.pieces().filter_map(|piece| {
                let rest = &piece[skipped.min(piece.len())..];
                skipped -= piece.len() - rest.len();
                let iov_base = rest.as_ptr().cast_mut().cast();
                (!rest.is_empty()).then_some(libc::iovec { iov_base, iov_len: rest.len() })
            });
            socket.pieces.clear();
            socket.pieces.extend(unsent.take(MAX_PIECES_PER_SEND));
            socket.header.msg_iov = socket.pieces.as_mut_ptr();
            socket.header.msg_iovlen = socket.pieces.len() as _;
            opcode::SendMsg::new(fd, &socket.header).flags(libc::MSG_NOSIGNAL as u32).build()
        };
        self.push(send.user_data(SEND | id as u64))
    }

    #[inline]
    fn push(&mut self, entry: squeue::Entry) -> Result<(), LoadRingError> {
        // SAFETY: an entry points only into a socket's `sending`, `header` and `pieces`, which stay as they are
        // until its completion. Dropping the ring waits for that.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            self.submit_and_fetch()?;
        }
        self.in_flight += 1;
        Ok(())
    }

    fn submit_and_fetch(&mut self) -> Result<(), LoadRingError> {
        let count = self.ring.submission().len() as u32;
        // SAFETY: the call is given no argument to point at.
        unless_passing(unsafe {
            self.ring.submitter().enter::<libc::sigset_t>(count, 0, EnterFlags::GETEVENTS.bits(), None)
        })
    }

    fn cancel_everything(&mut self) -> Result<(), LoadRingError> {
        while self.in_flight > 0 {
            self.push(opcode::AsyncCancel2::new(CancelBuilder::any()).build().user_data(CANCEL))?;
            self.sleep(Duration::from_millis(10))?;
            while self.next_completion().is_some() || self.needs_kernel() {
                if self.ring.completion().is_empty() {
                    self.submit_and_fetch()?;
                }
            }
        }
        Ok(())
    }
}

impl Drop for LoadRing {
    fn drop(&mut self) {
        if self.cancel_everything().is_err() {
            // The kernel may yet use this memory.
            std::mem::forget((std::mem::take(&mut self.sockets), std::mem::take(&mut self.pool.memory)));
        }
    }
}

fn unless_passing(result: io::Result<usize>) -> Result<(), LoadRingError> {
    match result {
        Err(cause) if !matches!(cause.raw_os_error(), Some(libc::ETIME | libc::EINTR | libc::EBUSY)) => {
            Err(LoadRingError { socket: None, cause })
        }
        _ => Ok(()),
    }
}

/// The buffers from which the kernel takes one for each receive.
struct Pool {
    /// Holds the entries, from its first page boundary, and then the buffers. Used only through `entries`.
    memory: Vec<u8>,
    entries: *mut BufRingEntry,
    count: u16,
    tail: u16,
}

impl Pool {
    /// A multiple of every page size.
    const ALIGNMENT: usize = 64 * 1024;

    fn register(ring: &IoUring, count: u16) -> io::Result<Pool> {
        const { assert!(MAX_BUFFERS * size_of::<BufRingEntry>() <= Pool::ALIGNMENT) };
        let mut memory = vec![0u8; 2 * Pool::ALIGNMENT + usize::from(count) * STRIDE];
        let entries =
            memory.as_mut_ptr().map_addr(|address| address.next_multiple_of(Pool::ALIGNMENT)).cast();
        let mut pool = Pool { memory, entries, count, tail: 0 };
        // SAFETY: the entries are page-aligned and `count` long, and outlive every receive.
        unsafe { ring.submitter().register_buf_ring_with_flags(entries as u64, count, 0, 0)? };
        (0..count).for_each(|buffer| pool.offer(buffer));
        Ok(pool)
    }

    #[inline]
    fn start(&self, buffer: u16) -> *const u8 {
        self.entries.cast::<u8>().wrapping_add(Pool::ALIGNMENT + usize::from(buffer) * STRIDE)
    }

    #[inline]
    fn offer(&mut self, buffer: u16) {
        // SAFETY: the index is within the entries, and the kernel reads that entry only once the tail has passed it.
        unsafe {
            let entry = &mut *self.entries.add(usize::from(self.tail & (self.count - 1)));
            entry.set_addr(self.start(buffer) as u64);
            entry.set_len(BUFFER_BYTES as u32);
            entry.set_bid(buffer);
            self.tail = self.tail.wrapping_add(1);
            AtomicU16::from_ptr(BufRingEntry::tail(self.entries).cast_mut())
                .store(self.tail, Ordering::Release);
        }
    }
}

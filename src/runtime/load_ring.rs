//! The load generator's sockets on an io_uring: one system call sends to all of them and fetches what they received.
//!
//! Unlike a shard's ring it needs no executor, sizes its buffers by its sockets, and frees everything when dropped.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use io_uring::types::{CancelBuilder, Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};

use super::Unsupported;
use super::buffer_pool::{self, BufferPool};
use super::vectored::Vectored;
use crate::resp::Reply;
use crate::tls;

const SUBMISSION_ENTRIES: u32 = 256;
const COMPLETION_ENTRIES: u32 = 4096;
const KEPT_OUTPUT_BYTES: usize = 1 << 20;
const MAX_BUFFERS: usize = 1024;
const BUFFER_BYTES: usize = 64 * 1024;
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
    pool: BufferPool,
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
    vectored: Vectored,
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
        let buffers = sockets.clamp(64, MAX_BUFFERS).next_power_of_two() as u16;
        let mut pool = BufferPool::register(&ring, buffers, BUFFER_BYTES)?;
        pool.grow_fully();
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
            vectored: Vectored::default(),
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
                // SAFETY: this completion hands the buffer over.
                let bytes = unsafe { self.pool.take(buffer, len) };
                match self.sockets[id].tls.as_mut().map(|tls| tls.decrypt(&bytes)) {
                    None => take(id, &bytes)?,
                    Some(Some(plain)) => take(id, &plain)?,
                    Some(None) => return Err(failure(ErrorKind::UnexpectedEof.into()).into()),
                }
                self.pool.recycle(bytes);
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
        self.push(opcode::RecvMulti::new(fd, buffer_pool::GROUP).build().user_data(id as u64))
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
            let header = socket.vectored.describe(&socket.sending, socket.sent);
            opcode::SendMsg::new(fd, header).flags(libc::MSG_NOSIGNAL as u32).build()
        };
        self.push(send.user_data(SEND | id as u64))
    }

    #[inline]
    fn push(&mut self, entry: squeue::Entry) -> Result<(), LoadRingError> {
        // SAFETY: an entry points only into a socket's `sending` and `vectored`, which stay as they are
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
            return std::mem::forget(std::mem::take(&mut self.sockets));
        }
        // SAFETY: every operation has ended, and no buffer outlives the call of `receive` that took it.
        unsafe { self.pool.free() }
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

//! The data ring: one shard's client sockets on an io_uring of their own.
//!
//! Accepts and receives are multishot, and all of a turn's sends go in with the system call that fetches the
//! next turn's completions. The ring owns whatever the kernel may still read, which makes its interface safe.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};

use super::buffers::{self, Buffer, BufferPool};
use super::executor::{has_spawned_tasks, timeout, yield_now};
use super::inbox::event_fd;
use crate::resp::Reply;
use crate::tls;

const SUBMISSION_ENTRIES: u32 = 256;
const COMPLETION_ENTRIES: u32 = 2048;
/// A socket keeps an output buffer of up to this size between sends.
const KEPT_OUTPUT_BYTES: usize = 128 * 1024;
const MAX_PIECES_PER_SEND: usize = 256;
/// How long a busy ring keeps the core's other tasks waiting.
const TIME_SLICE: Duration = Duration::from_micros(250);

/// A socket's number, which is used again after it is closed.
pub type SocketId = u32;

pub enum Event {
    Accepted {
        listener: usize,
        socket: io::Result<OwnedFd>,
    },
    Received(SocketId, Buffer),
    /// All that was given to [`DataRing::send`] has left.
    Sent(SocketId),
    /// The peer sends no more.
    Ended(SocketId),
    /// The peer takes no more.
    SendFailed(SocketId),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct RingCounters {
    pub system_calls: u64,
    pub submissions: u64,
    pub completions: u64,
    pub bytes_received: u64,
    pub bytes_sent: u64,
}

#[derive(Clone, Copy)]
enum Operation {
    Receive,
    Send,
    Accept,
    Doorbell,
    Cancel,
}

impl Operation {
    const ALL: [Operation; 5] = [Self::Receive, Self::Send, Self::Accept, Self::Doorbell, Self::Cancel];

    fn tag(self, index: u32) -> u64 {
        (self as u64) << 32 | u64::from(index)
    }
}

struct Socket {
    fd: OwnedFd,
    is_receiving: bool,
    wants_input: bool,
    is_closed: bool,
    /// What the kernel is sending; empty between sends.
    output: Reply,
    sent: usize,
    vectored: Option<Box<Vectored>>,
    /// With TLS, `output` holds records that this has made.
    tls: Option<Box<tls::Session>>,
}

struct Vectored {
    header: libc::msghdr,
    pieces: Vec<libc::iovec>,
}

pub struct DataRing {
    ring: IoUring,
    pool: BufferPool,
    /// Not freed with the ring, whose teardown in the kernel is asynchronous.
    sockets: std::mem::ManuallyDrop<Vec<Option<Socket>>>,
    free_ids: Vec<SocketId>,
    /// Each listener, and whether it is accepting.
    listeners: Vec<(RawFd, bool)>,
    doorbell: RawFd,
    /// Signalled on completions while the ring sleeps in the executor.
    completion_signal: Option<glommio::io::BufferedFile>,
    last_yield: Instant,
    pub counters: RingCounters,
}

impl DataRing {
    /// The ring wakes when the `doorbell` eventfd is written. It and the listeners must stay open.
    pub fn new(doorbell: RawFd, listeners: impl IntoIterator<Item = RawFd>) -> io::Result<DataRing> {
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETION_ENTRIES)
            .build(SUBMISSION_ENTRIES)?;
        let mut ring = DataRing {
            pool: BufferPool::register(&ring)?,
            ring,
            sockets: Default::default(),
            free_ids: Vec::new(),
            listeners: listeners.into_iter().map(|fd| (fd, false)).collect(),
            doorbell,
            completion_signal: None,
            last_yield: Instant::now(),
            counters: RingCounters::default(),
        };
        ring.watch_doorbell();
        Ok(ring)
    }

    /// Starts accepting on every listener, also on one that an error has stopped.
    pub fn accept(&mut self) {
        for index in 0..self.listeners.len() {
            let (fd, is_accepting) = &mut self.listeners[index];
            if !std::mem::replace(is_accepting, true) {
                let accept = opcode::AcceptMulti::new(Fd(*fd)).flags(libc::SOCK_CLOEXEC).build();
                self.push(accept, Operation::Accept, index as u32);
            }
        }
    }

    /// Takes a socket over and starts receiving from it.
    pub fn add(&mut self, fd: OwnedFd) -> SocketId {
        let id = self.free_ids.pop().unwrap_or_else(|| {
            self.sockets.push(None);
            self.sockets.len() as SocketId - 1
        });
        let output = Reply::default();
        self.sockets[id as usize] = Some(Socket {
            fd,
            is_receiving: false,
            wants_input: true,
            is_closed: false,
            output,
            sent: 0,
            vectored: None,
            tls: None,
        });
        self.settle(id);
        id
    }

    /// Passes all that a socket receives and sends through `session`. Call it straight after [`DataRing::add`].
    pub fn encrypt(&mut self, id: SocketId, session: Box<tls::Session>) {
        self.socket(id).tls = Some(session);
    }

    /// Lets the kernel gather small sends into fewer packets.
    pub fn allow_delay(&mut self, id: SocketId) {
        // It fails only for a Unix socket, which has no packets.
        let _ = socket2::SockRef::from(&self.socket(id).fd).set_tcp_nodelay(false);
    }

    /// Stops or resumes receiving. What is on its way still arrives.
    #[inline]
    pub fn set_receiving(&mut self, id: SocketId, wanted: bool) {
        let socket = self.socket(id);
        let wanted =
            wanted || !socket.is_closed && socket.tls.as_ref().is_some_and(|tls| tls.awaits_handshake());
        if std::mem::replace(&mut socket.wants_input, wanted) != wanted {
            if !wanted && socket.is_receiving {
                self.cancel(Operation::Receive, id);
            }
            self.settle(id);
        }
    }

    /// Bytes given to [`DataRing::send`] that have not left yet.
    #[inline]
    pub fn unsent(&self, id: SocketId) -> usize {
        self.sockets[id as usize].as_ref().map_or(0, |socket| {
            socket.output.len() - socket.sent + socket.tls.as_ref().map_or(0, |tls| tls.unsent())
        })
    }

    /// Takes all of `output` and leaves it empty, unless the last send is still under way.
    #[inline]
    pub fn send(&mut self, id: SocketId, output: &mut Reply) {
        let socket = self.socket(id);
        if let Some(tls) = &mut socket.tls {
            tls.take(output);
            self.send_records(id);
        } else if socket.output.is_empty() && !output.is_empty() {
            socket.output.protocol = output.protocol;
            std::mem::swap(&mut socket.output, output);
            self.send_rest(id);
        }
    }

    /// Drops what is unsent. No more events come for the socket.
    pub fn close(&mut self, id: SocketId) {
        let socket = self.socket(id);
        socket.is_closed = true;
        let is_sending = !socket.output.is_empty();
        if let Some(tls) = socket.tls.as_mut().filter(|_| !is_sending) {
            let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
            let _ = socket2::SockRef::from(&socket.fd).send_with_flags(&tls.farewell(), flags);
        }
        self.set_receiving(id, false);
        if is_sending {
            self.cancel(Operation::Send, id);
        }
        self.settle(id);
    }

    #[inline]
    pub fn recycle(&mut self, buffer: Buffer) {
        self.pool.recycle(buffer);
    }

    /// Whether a turn would do something without waiting. It makes no system call.
    #[inline]
    pub fn has_work(&mut self) -> bool {
        self.has_submissions() || self.ring.submission().taskrun() || !self.ring.completion().is_empty()
    }

    #[inline]
    pub fn has_submissions(&mut self) -> bool {
        !self.ring.submission().is_empty()
    }

    /// Submits what is queued and fetches completions, waiting up to `patience` for the first.
    ///
    /// Alone on its core the ring waits in its own system call, which is the shortest path. With other tasks
    /// there it waits in the executor, and gives way to them regularly.
    pub async fn turn(&mut self, patience: Duration) {
        if !has_spawned_tasks() {
            if self.completion_signal.take().is_some() {
                let _ = self.ring.submitter().unregister_eventfd();
            }
            return self.enter(patience);
        }
        if self.completion_signal.is_none() {
            self.completion_signal = self.register_completion_signal().ok();
        }
        self.enter(Duration::ZERO);
        let is_idle =
            !patience.is_zero() && self.ring.completion().is_empty() && !self.ring.submission().taskrun();
        match &self.completion_signal {
            Some(signal) if is_idle => drop(timeout(patience, signal.read_at(0, 8)).await),
            _ if is_idle || self.last_yield.elapsed() > TIME_SLICE => yield_now().await,
            _ => return,
        }
        self.last_yield = Instant::now();
        self.enter(Duration::ZERO);
    }

    /// As [`DataRing::turn`], without giving way to other tasks.
    pub fn enter(&mut self, patience: Duration) {
        let queue = self.ring.submission();
        let is_needed = !queue.is_empty() || queue.taskrun() || queue.cq_overflow();
        drop(queue);
        let result = if !patience.is_zero() {
            self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&Timespec::from(patience)))
        } else if is_needed {
            self.submit_and_fetch()
        } else {
            return;
        };
        self.counters.system_calls += 1;
        if let Err(error) = result {
            let passing = [libc::ETIME, libc::EINTR, libc::EBUSY, libc::EAGAIN, libc::ENOMEM];
            assert!(passing.contains(&error.raw_os_error().unwrap_or(0)), "the data ring failed: {error}");
        }
    }

    #[inline]
    pub fn next_event(&mut self) -> Option<Event> {
        loop {
            let completion = self.ring.completion().next()?;
            self.counters.completions += 1;
            let (index, result) = (completion.user_data() as u32, completion.result());
            let goes_on = cqueue::more(completion.flags());
            let event = match Operation::ALL[(completion.user_data() >> 32) as usize] {
                Operation::Receive => self.received(index, result, completion.flags()),
                Operation::Send => self.sent(index, result),
                Operation::Accept => {
                    self.listeners[index as usize].1 = goes_on;
                    let socket = match result {
                        // SAFETY: the kernel has just made this descriptor for us.
                        0.. => Ok(unsafe { OwnedFd::from_raw_fd(result) }),
                        _ => Err(io::Error::from_raw_os_error(-result)),
                    };
                    if socket.is_ok() {
                        self.accept();
                    }
                    Some(Event::Accepted { listener: index as usize, socket })
                }
                Operation::Doorbell if !goes_on => {
                    self.watch_doorbell();
                    None
                }
                Operation::Doorbell | Operation::Cancel => None,
            };
            if event.is_some() {
                return event;
            }
        }
    }

    #[inline]
    fn received(&mut self, id: SocketId, result: i32, flags: u32) -> Option<Event> {
        let len = result.max(0) as usize;
        // SAFETY: this completion hands the buffer over.
        let buffer = cqueue::buffer_select(flags).map(|buffer| unsafe { self.pool.take(buffer, len) });
        self.counters.bytes_received += len as u64;
        let socket = self.socket(id);
        let (is_open, is_encrypted) = (!socket.is_closed, socket.tls.is_some());
        // Out of buffers, the receive starts again in the next submission, after this turn has recycled some.
        let has_ended = result <= 0 && ![libc::ENOBUFS, libc::ECANCELED, libc::EINTR].contains(&-result);
        if has_ended && let Some(tls) = &mut socket.tls {
            tls.end_input();
        }
        if !cqueue::more(flags) {
            socket.is_receiving = false;
            socket.wants_input &= !has_ended;
            self.settle(id);
        }
        match buffer {
            Some(buffer) if is_open && len > 0 && is_encrypted => return self.decrypt(id, buffer),
            Some(buffer) if is_open && len > 0 => return Some(Event::Received(id, buffer)),
            Some(buffer) => self.pool.recycle(buffer),
            None => {}
        }
        (is_open && has_ended).then_some(Event::Ended(id))
    }

    #[inline]
    fn sent(&mut self, id: SocketId, result: i32) -> Option<Event> {
        self.counters.bytes_sent += result.max(0) as u64;
        let socket = self.socket(id);
        socket.sent += result.max(0) as usize;
        if result > 0 && socket.sent < socket.output.len() && !socket.is_closed {
            self.send_rest(id);
            return None;
        }
        socket.output.clear(KEPT_OUTPUT_BYTES);
        socket.sent = 0;
        if socket.is_closed {
            self.settle(id);
            return None;
        }
        if result > 0 && self.send_records(id) {
            return None;
        }
        Some(if result > 0 { Event::Sent(id) } else { Event::SendFailed(id) })
    }

    fn decrypt(&mut self, id: SocketId, received: Buffer) -> Option<Event> {
        let plain = self.socket(id).tls.as_mut().and_then(|tls| tls.decrypt(&received));
        self.pool.recycle(received);
        self.send_records(id);
        match plain {
            Some(plain) => (!plain.is_empty()).then(|| Event::Received(id, plain.into())),
            None => Some(Event::Ended(id)),
        }
    }

    /// Starts sending what a TLS session has, unless a send is under way. Says whether it did.
    #[inline]
    fn send_records(&mut self, id: SocketId) -> bool {
        let socket = self.socket(id);
        let Some(tls) = socket.tls.as_mut().filter(|_| socket.output.is_empty()) else { return false };
        tls.encrypt(&mut socket.output);
        let has_records = !socket.output.is_empty();
        if has_records {
            self.send_rest(id);
        }
        has_records
    }

    #[inline]
    fn send_rest(&mut self, id: SocketId) {
        let socket = self.socket(id);
        let fd = Fd(socket.fd.as_raw_fd());
        let send = match socket.output.contiguous() {
            Some(bytes) => {
                let rest = &bytes[socket.sent..];
                opcode::Send::new(fd, rest.as_ptr(), rest.len().min(1 << 30) as u32)
                    .flags(libc::MSG_NOSIGNAL)
                    .build()
            }
            None => opcode::SendMsg::new(fd, socket.describe_rest()).flags(libc::MSG_NOSIGNAL as u32).build(),
        };
        self.push(send, Operation::Send, id);
    }

    /// Starts a receive that is wanted, or frees a closed socket that the kernel has done with.
    fn settle(&mut self, id: SocketId) {
        let socket = self.socket(id);
        if socket.is_receiving {
            return;
        }
        if socket.is_closed && socket.output.is_empty() {
            self.sockets[id as usize] = None;
            self.free_ids.push(id);
        } else if socket.wants_input {
            socket.is_receiving = true;
            let receive = opcode::RecvMulti::new(Fd(socket.fd.as_raw_fd()), buffers::GROUP).build();
            self.push(receive, Operation::Receive, id);
        }
    }

    fn cancel(&mut self, operation: Operation, id: SocketId) {
        self.push(opcode::AsyncCancel::new(operation.tag(id)).build(), Operation::Cancel, id);
    }

    fn watch_doorbell(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.doorbell), libc::POLLIN as u32).multi(true).build();
        self.push(poll, Operation::Doorbell, 0);
    }

    fn register_completion_signal(&self) -> io::Result<glommio::io::BufferedFile> {
        let fd = event_fd()?;
        self.ring.submitter().register_eventfd(fd.as_raw_fd())?;
        // SAFETY: the file becomes the descriptor's only owner.
        Ok(unsafe { glommio::io::BufferedFile::from_raw_fd(fd.into_raw_fd()) })
    }

    fn submit_and_fetch(&mut self) -> io::Result<usize> {
        let queued = self.ring.submission().len() as u32;
        // SAFETY: no argument is passed. Only with GETEVENTS does the kernel run the deferred work.
        unsafe {
            self.ring.submitter().enter::<libc::sigset_t>(
                queued,
                0,
                io_uring::EnterFlags::GETEVENTS.bits(),
                None,
            )
        }
    }

    #[inline]
    fn push(&mut self, entry: squeue::Entry, operation: Operation, index: u32) {
        let entry = entry.user_data(operation.tag(index));
        self.counters.submissions += 1;
        // SAFETY: what an entry points to is in a socket's `output` or `vectored`, on the heap, and is neither
        // changed nor freed before the entry's completion.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            self.enter(Duration::ZERO);
        }
    }

    #[inline]
    fn socket(&mut self, id: SocketId) -> &mut Socket {
        self.sockets[id as usize]
            .as_mut()
            .expect("a socket lives until it is closed and its operations have ended")
    }
}

impl Socket {
    /// Describes the unsent pieces of the output to the kernel.
    fn describe_rest(&mut self) -> *const libc::msghdr {
        let vectored = self.vectored.get_or_insert_with(|| {
            // SAFETY: an all-zero `msghdr` is valid.
            Box::new(Vectored { header: unsafe { std::mem::zeroed() }, pieces: Vec::new() })
        });
        let mut skipped = self.sent;
        let unsent = self.output.pieces().filter_map(|piece| {
            let rest = &piece[skipped.min(piece.len())..];
            skipped -= piece.len() - rest.len();
            (!rest.is_empty())
                .then_some(libc::iovec { iov_base: rest.as_ptr().cast_mut().cast(), iov_len: rest.len() })
        });
        vectored.pieces.clear();
        vectored.pieces.extend(unsent.take(MAX_PIECES_PER_SEND));
        vectored.header.msg_iov = vectored.pieces.as_mut_ptr();
        vectored.header.msg_iovlen = vectored.pieces.len() as _;
        &vectored.header
    }
}

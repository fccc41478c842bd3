//! The data ring: one shard's client sockets on an io_uring of their own.
//!
//! Receives are multishot, and all of a turn's sends go in with the system call that fetches the
//! next turn's completions. The ring owns whatever the kernel may still read, which makes its interface safe.

mod options;
mod receive;
mod send;
mod socket;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};

pub use self::options::RingOptions;
pub use self::socket::Stream;
use self::socket::{LoanId, Loans, NO_LOAN, Socket};
use super::buffer_pool::{Buffer, BufferPool};
use super::executor::{has_spawned_tasks, timeout, yield_now};
use super::inbox::event_fd;
use crate::tls;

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
    /// What was given to [`DataRing::receive_into`], with whatever has arrived.
    Filled(SocketId, Vec<u8>),
    /// All that was given to [`DataRing::send`] has left.
    Sent(SocketId),
    /// Receiving has stopped, as asked or after a single receive.
    Stopped(SocketId),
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
    pub zero_copy_sends: u64,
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
        self.tag_with_loan(index, NO_LOAN)
    }

    fn tag_with_loan(self, index: u32, loan: LoanId) -> u64 {
        u64::from(loan) << 35 | (self as u64) << 32 | u64::from(index)
    }
}

pub struct DataRing {
    ring: IoUring,
    pool: BufferPool,
    /// Not freed with the ring, whose teardown in the kernel is asynchronous.
    sockets: std::mem::ManuallyDrop<Vec<Option<Socket>>>,
    loans: std::mem::ManuallyDrop<Loans>,
    free_ids: Vec<SocketId>,
    stopped: Vec<SocketId>,
    /// Sockets whose receive found no buffer, in the order in which they are to try again.
    starved: VecDeque<SocketId>,
    /// Completions left in the present round of [`DataRing::next_event`], if one has begun.
    round: Option<usize>,
    /// Each listener, and whether it is accepting.
    listeners: Vec<(RawFd, bool)>,
    doorbell: RawFd,
    /// Signalled on completions while the ring sleeps in the executor.
    completion_signal: Option<glommio::io::BufferedFile>,
    last_yield: Instant,
    /// The options that are in effect.
    pub options: RingOptions,
    pub counters: RingCounters,
}

impl DataRing {
    /// The ring wakes when the `doorbell` eventfd is written. It and the listeners must stay open.
    pub fn new(
        mut options: RingOptions,
        doorbell: RawFd,
        listeners: impl IntoIterator<Item = RawFd>,
    ) -> io::Result<DataRing> {
        let ring = options.build()?;
        let mut ring = DataRing {
            pool: BufferPool::register(&ring, options.buffers, options.buffer_bytes)?,
            ring,
            sockets: Default::default(),
            loans: Default::default(),
            free_ids: Vec::new(),
            stopped: Vec::new(),
            starved: VecDeque::new(),
            round: None,
            options,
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
                self.push(accept, Operation::Accept.tag(index as u32));
            }
        }
    }

    /// Takes a socket over and starts receiving from it.
    pub fn add(&mut self, stream: Stream) -> SocketId {
        let id = self.free_ids.pop().unwrap_or_else(|| {
            self.sockets.push(None);
            self.sockets.len() as SocketId - 1
        });
        let is_registered = id < self.options.registered_files && self.register(id, stream.fd.as_raw_fd());
        self.sockets[id as usize] = Some(Socket::new(stream, is_registered.then_some(id)));
        self.settle(id);
        id
    }

    /// Gives a socket up, if it has stopped receiving and has sent everything.
    pub fn remove(&mut self, id: SocketId) -> Option<Stream> {
        let socket = self.socket(id);
        (!socket.is_receiving && socket.unsent() == 0).then(|| self.release(id))?
    }

    /// Passes all that a socket receives and sends through `session`. Call it straight after [`DataRing::add`].
    pub fn encrypt(&mut self, id: SocketId, session: Box<tls::Session>) {
        self.socket(id).stream.tls = Some(session);
    }

    /// Lets the kernel gather small sends into fewer packets.
    pub fn allow_delay(&mut self, id: SocketId) {
        // It fails only for a Unix socket, which has no packets.
        let _ = socket2::SockRef::from(&self.socket(id).stream.fd).set_tcp_nodelay(false);
    }

    /// Drops what is unsent. No more events come for the socket.
    pub fn close(&mut self, id: SocketId) {
        let socket = self.socket(id);
        socket.is_closed = true;
        let (is_sending, loan) = (!socket.output.is_empty(), socket.loan);
        if let Some(tls) = socket.stream.tls.as_mut().filter(|_| !is_sending) {
            let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
            let _ = socket2::SockRef::from(&socket.stream.fd).send_with_flags(&tls.farewell(), flags);
        }
        // Unsent pages that are lent would come back only when the peer has read them.
        if loan != NO_LOAN {
            let _ = socket2::SockRef::from(&socket.stream.fd).set_linger(Some(Duration::ZERO));
        }
        self.set_receiving(id, false);
        if is_sending {
            self.cancel(Operation::Send.tag_with_loan(id, loan));
        }
        self.settle(id);
    }

    /// Whether a turn would do something without waiting. It makes no system call.
    #[inline]
    pub fn has_work(&mut self) -> bool {
        self.has_submissions()
            || self.can_resume_starved()
            || self.ring.submission().taskrun()
            || !self.ring.completion().is_empty()
    }

    #[inline]
    pub fn has_submissions(&mut self) -> bool {
        let queue = self.ring.submission();
        !queue.is_empty() && (!self.options.sqpoll || queue.need_wakeup())
    }

    /// Submits what is queued and fetches completions, waiting up to `max_wait` for the first.
    ///
    /// Alone on its core the ring waits in its own system call, which is the shortest path. With other tasks
    /// there it waits in the executor, and gives way to them regularly.
    pub async fn turn(&mut self, max_wait: Duration) {
        if !has_spawned_tasks() {
            if self.completion_signal.take().is_some() {
                let _ = self.ring.submitter().unregister_eventfd();
            }
            return self.enter(max_wait);
        }
        if self.completion_signal.is_none() {
            self.completion_signal = self.register_completion_signal().ok();
        }
        self.enter(Duration::ZERO);
        let is_idle = !max_wait.is_zero() && !self.has_work();
        match &self.completion_signal {
            Some(signal) if is_idle => drop(timeout(max_wait, signal.read_at(0, 8)).await),
            _ if is_idle || self.last_yield.elapsed() > TIME_SLICE => yield_now().await,
            _ => return,
        }
        self.last_yield = Instant::now();
        self.enter(Duration::ZERO);
    }

    /// As [`DataRing::turn`], without giving way to other tasks.
    pub fn enter(&mut self, timeout: Duration) {
        if !self.starved.is_empty() {
            self.resume_starved();
        }
        self.submit(if self.can_resume_starved() { Duration::ZERO } else { timeout });
    }

    fn submit(&mut self, max_wait: Duration) {
        let has_submissions = self.has_submissions();
        let queue = self.ring.submission();
        let is_needed = has_submissions || queue.taskrun() || queue.cq_overflow();
        drop(queue);
        let result = if !max_wait.is_zero() {
            self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&Timespec::from(max_wait)))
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

    /// `None` ends a round, which takes only the completions that were there when it began: handling one can cause
    /// more, and the caller must get to its other work.
    #[inline]
    pub fn next_event(&mut self) -> Option<Event> {
        loop {
            let mut completions = self.ring.completion();
            let left = self.round.get_or_insert_with(|| completions.len());
            let completion = if *left > 0 { completions.next() } else { None };
            *left = left.saturating_sub(1);
            drop(completions);
            let Some(completion) = completion else {
                let stopped = self.next_stopped();
                self.round.take_if(|_| stopped.is_none());
                return stopped;
            };
            self.counters.completions += 1;
            let (tag, result) = (completion.user_data(), completion.result());
            let (index, loan) = (tag as u32, (tag >> 35) as LoanId);
            let goes_on = cqueue::more(completion.flags());
            let event = match Operation::ALL[(tag >> 32 & 7) as usize] {
                Operation::Receive => self.received(index, result, completion.flags()),
                Operation::Send => self.sent(index, loan, result, completion.flags()),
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

    /// Starts a receive that is wanted, or frees a closed socket that the kernel has done with.
    fn settle(&mut self, id: SocketId) {
        let socket = self.socket(id);
        if socket.is_receiving {
            return;
        }
        if socket.is_closed && socket.output.is_empty() {
            self.release(id);
        } else if socket.wants_input && !socket.is_starved {
            socket.is_receiving = true;
            let receive = socket.receive();
            self.push(receive, Operation::Receive.tag(id));
        }
    }

    fn release(&mut self, id: SocketId) -> Option<Stream> {
        let socket = self.sockets[id as usize].take()?;
        if socket.is_registered() {
            self.register(id, -1);
            // Before Linux 6.13 the ring may keep the file for as long as any older operation lasts.
            if socket.is_closed {
                let _ = socket2::SockRef::from(&socket.stream.fd).shutdown(std::net::Shutdown::Both);
            }
        }
        self.free_ids.push(id);
        Some(socket.stream)
    }

    /// Says whether the kernel took it.
    fn register(&mut self, id: SocketId, fd: RawFd) -> bool {
        self.counters.system_calls += 1;
        self.ring.submitter().register_files_update(id, &[fd]).is_ok()
    }

    fn cancel(&mut self, tag: u64) {
        self.push(opcode::AsyncCancel::new(tag).build(), Operation::Cancel.tag(0));
    }

    fn watch_doorbell(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.doorbell), libc::POLLIN as u32).multi(true).build();
        self.push(poll, Operation::Doorbell.tag(0));
    }

    fn register_completion_signal(&self) -> io::Result<glommio::io::BufferedFile> {
        let fd = event_fd()?;
        self.ring.submitter().register_eventfd(fd.as_raw_fd())?;
        // SAFETY: the file becomes the descriptor's only owner.
        Ok(unsafe { glommio::io::BufferedFile::from_raw_fd(fd.into_raw_fd()) })
    }

    fn submit_and_fetch(&mut self) -> io::Result<usize> {
        let queued = self.ring.submission().len() as u32;
        // Only with GETEVENTS does the kernel run the deferred work. Without SQPOLL it ignores the other flag.
        let flags = EnterFlags::GETEVENTS | EnterFlags::SQ_WAKEUP;
        // SAFETY: no argument is passed.
        unsafe { self.ring.submitter().enter::<libc::sigset_t>(queued, 0, flags.bits(), None) }
    }

    #[inline]
    fn push(&mut self, entry: squeue::Entry, tag: u64) {
        let entry = entry.user_data(tag);
        self.counters.submissions += 1;
        // SAFETY: what an entry points to is on the heap, owned by a socket or a loan, and is neither changed
        // nor freed before the entry's last completion.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            self.submit(Duration::ZERO);
            if self.options.sqpoll {
                self.counters.system_calls += 1;
                let _ = self.ring.submitter().squeue_wait();
            }
        }
    }

    #[inline]
    fn socket(&mut self, id: SocketId) -> &mut Socket {
        self.sockets[id as usize]
            .as_mut()
            .expect("a socket lives until it is closed and its operations have ended")
    }
}

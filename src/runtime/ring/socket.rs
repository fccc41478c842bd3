//! One socket of a data ring, with the memory that the kernel may still use.

use std::os::fd::{AsRawFd, OwnedFd};

use io_uring::types::Fd;
use io_uring::{opcode, squeue};

use crate::resp::Reply;
use crate::runtime::buffer_pool;
use crate::runtime::vectored::Vectored;
use crate::tls;

/// A single receive takes this much at most: enough to tell whether a large request begins.
const OPENING_BYTES: u32 = 4096;
/// A peer that does not read keeps what is lent, and no limit on clients counts it.
const MAX_LENT_BYTES: usize = 16 << 20;

/// A connection that no ring has.
pub struct Stream {
    pub fd: OwnedFd,
    /// The TLS session. With one, the socket's `output` holds encrypted records.
    pub(super) tls: Option<Box<tls::Session>>,
}

impl From<OwnedFd> for Stream {
    fn from(fd: OwnedFd) -> Stream {
        Stream { fd, tls: None }
    }
}

pub(super) struct Socket {
    pub stream: Stream,
    /// The socket's index among the ring's registered files.
    registered: Option<u32>,
    pub is_receiving: bool,
    pub wants_input: bool,
    /// The socket waits for a receive buffer to come free.
    pub is_starved: bool,
    /// How many of the next receives are not multishot. Each of them waits to be asked for.
    pub single_receives: u8,
    /// What the kernel is receiving into, if not a buffer of the pool.
    pub filling: Option<Vec<u8>>,
    pub is_closed: bool,
    /// What the kernel is sending; empty between sends.
    pub output: Reply,
    pub sent: usize,
    /// Set while `output` is lent to the kernel instead of being copied.
    pub loan: LoanId,
    pub must_copy: bool,
    vectored: Option<Box<Vectored>>,
}

impl Socket {
    pub fn new(stream: Stream, registered: Option<u32>) -> Socket {
        Socket {
            stream,
            registered,
            is_receiving: false,
            wants_input: true,
            is_starved: false,
            single_receives: 0,
            filling: None,
            is_closed: false,
            output: Reply::default(),
            sent: 0,
            loan: NO_LOAN,
            must_copy: false,
            vectored: None,
        }
    }

    pub fn is_registered(&self) -> bool {
        self.registered.is_some()
    }

    #[inline]
    pub fn unsent(&self) -> usize {
        self.output.len() - self.sent + self.stream.tls.as_ref().map_or(0, |tls| tls.unsent())
    }

    pub fn receive(&mut self) -> squeue::Entry {
        let (fd, flags) = self.target();
        let receive = match self.filling.as_mut().map(Vec::spare_capacity_mut) {
            Some(spare) => {
                opcode::Recv::new(fd, spare.as_mut_ptr().cast(), spare.len().min(1 << 30) as u32).build()
            }
            None if self.single_receives > 0 => {
                let opening = opcode::Recv::new(fd, std::ptr::null_mut(), OPENING_BYTES);
                opening.buf_group(buffer_pool::GROUP).build().flags(squeue::Flags::BUFFER_SELECT)
            }
            None => opcode::RecvMulti::new(fd, buffer_pool::GROUP).build(),
        };
        receive.flags(flags)
    }

    #[inline]
    pub fn send_rest(&mut self) -> squeue::Entry {
        let ((fd, flags), quietly) = (self.target(), libc::MSG_NOSIGNAL);
        let send = match self.output.contiguous() {
            _ if self.loan != NO_LOAN && !self.must_copy => {
                opcode::SendMsgZc::new(fd, self.describe_rest()).flags(quietly as u32).build()
            }
            Some(bytes) => {
                let rest = &bytes[self.sent..];
                opcode::Send::new(fd, rest.as_ptr(), rest.len().min(1 << 30) as u32).flags(quietly).build()
            }
            None => opcode::SendMsg::new(fd, self.describe_rest()).flags(quietly as u32).build(),
        };
        send.flags(flags)
    }

    #[inline]
    fn target(&self) -> (Fd, squeue::Flags) {
        match self.registered {
            Some(index) => (Fd(index as i32), squeue::Flags::FIXED_FILE),
            None => (Fd(self.stream.fd.as_raw_fd()), squeue::Flags::empty()),
        }
    }

    /// Describes the unsent pieces of the output to the kernel.
    fn describe_rest(&mut self) -> *const libc::msghdr {
        self.vectored.get_or_insert_default().describe(&self.output, self.sent)
    }
}

/// A loan's index plus one.
pub(super) type LoanId = u32;
pub(super) const NO_LOAN: LoanId = 0;

/// Outputs sent without a copy. The kernel reads them until the peer has acknowledged them, which may be long
/// after the send has completed, and then gives notice.
#[derive(Default)]
pub(super) struct Loans {
    all: Vec<Loan>,
    free: Vec<LoanId>,
    bytes: usize,
}

#[derive(Default)]
struct Loan {
    bytes: usize,
    notices_due: u32,
    /// `None` while its socket is still sending it.
    output: Option<Reply>,
}

impl Loans {
    /// Gives [`NO_LOAN`] if too much is out.
    pub fn open(&mut self, bytes: usize) -> LoanId {
        if self.bytes + bytes > MAX_LENT_BYTES {
            return NO_LOAN;
        }
        let id = self.free.pop().unwrap_or_else(|| {
            self.all.push(Loan::default());
            self.all.len() as LoanId
        });
        self.all[id as usize - 1].bytes = bytes;
        self.bytes += bytes;
        id
    }

    pub fn expect_notice(&mut self, id: LoanId) {
        self.all[id as usize - 1].notices_due += 1;
    }

    pub fn take_notice(&mut self, id: LoanId) {
        self.all[id as usize - 1].notices_due -= 1;
        self.settle(id);
    }

    /// Keeps an output, whose last send has completed, for as long as the kernel needs it.
    pub fn keep(&mut self, id: LoanId, output: Reply) {
        self.all[id as usize - 1].output = Some(output);
        self.settle(id);
    }

    fn settle(&mut self, id: LoanId) {
        let loan = &mut self.all[id as usize - 1];
        if loan.notices_due == 0 && loan.output.take().is_some() {
            self.bytes -= loan.bytes;
            self.free.push(id);
        }
    }
}

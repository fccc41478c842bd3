//! A data ring's sending.

use io_uring::cqueue;

use super::socket::{LoanId, NO_LOAN};
use super::{DataRing, Event, Operation, Socket, SocketId};
use crate::resp::Reply;

/// A socket keeps an output buffer of up to this size between sends.
const KEPT_OUTPUT_BYTES: usize = 128 * 1024;

impl DataRing {
    /// Bytes given to [`DataRing::send`] that have not left yet.
    #[inline]
    pub fn unsent(&self, id: SocketId) -> usize {
        self.sockets[id as usize].as_ref().map_or(0, Socket::unsent)
    }

    /// Takes all of `output` and leaves it empty, unless the last send is still under way.
    #[inline]
    pub fn send(&mut self, id: SocketId, output: &mut Reply) {
        let socket = self.socket(id);
        if let Some(tls) = &mut socket.stream.tls {
            tls.take(output);
            self.send_records(id);
        } else if socket.output.is_empty() && !output.is_empty() {
            socket.output.protocol = output.protocol;
            std::mem::swap(&mut socket.output, output);
            self.start_sending(id);
        }
    }

    #[inline]
    pub(super) fn sent(&mut self, id: SocketId, loan: LoanId, result: i32, flags: u32) -> Option<Event> {
        if cqueue::notif(flags) {
            self.loans.take_notice(loan);
            return None;
        }
        if cqueue::more(flags) {
            self.loans.expect_notice(loan);
        }
        self.counters.bytes_sent += result.max(0) as u64;
        let socket = self.socket(id);
        socket.sent += result.max(0) as usize;
        // A Unix socket cannot borrow, and borrowed pages count as locked memory.
        let copies_instead = loan != NO_LOAN
            && [libc::EOPNOTSUPP, libc::ENOMEM, libc::ENOBUFS].contains(&-result)
            && !std::mem::replace(&mut socket.must_copy, true);
        if (result > 0 || copies_instead) && socket.sent < socket.output.len() && !socket.is_closed {
            self.send_rest(id);
            return None;
        }
        if loan != NO_LOAN {
            let output = std::mem::take(&mut socket.output);
            self.counters.zero_copy_sends += u64::from(!self.socket(id).must_copy);
            self.loans.keep(loan, output);
        }
        let socket = self.socket(id);
        socket.output.clear(KEPT_OUTPUT_BYTES);
        (socket.sent, socket.loan) = (0, NO_LOAN);
        if socket.is_closed {
            self.settle(id);
            return None;
        }
        if result > 0 && self.send_records(id) {
            return None;
        }
        Some(if result > 0 { Event::Sent(id) } else { Event::SendFailed(id) })
    }

    /// Starts sending what a TLS session has, unless a send is under way. Says whether it did.
    #[inline]
    pub(super) fn send_records(&mut self, id: SocketId) -> bool {
        let socket = self.socket(id);
        let Some(tls) = socket.stream.tls.as_mut().filter(|_| socket.output.is_empty()) else { return false };
        tls.encrypt(&mut socket.output);
        let has_records = !socket.output.is_empty();
        if has_records {
            self.start_sending(id);
        }
        has_records
    }

    #[inline]
    fn start_sending(&mut self, id: SocketId) {
        let zero_copy_from = self.options.zero_copy_from;
        let socket = self.socket(id);
        if (1..=socket.output.len()).contains(&zero_copy_from) && !socket.must_copy {
            let bytes = socket.output.len();
            self.socket(id).loan = self.loans.open(bytes);
        }
        self.send_rest(id);
    }

    #[inline]
    fn send_rest(&mut self, id: SocketId) {
        let socket = self.socket(id);
        let (send, tag) = (socket.send_rest(), Operation::Send.tag_with_loan(id, socket.loan));
        self.push(send, tag);
    }
}

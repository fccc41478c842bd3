//! A data ring's receiving: multishot into the pool's buffers, or for large requests straight to where they stay.

use io_uring::cqueue;

use super::{Buffer, DataRing, Event, Operation, SocketId};

/// How many receives after a large request are not multishot, in case another follows.
const SINGLE_RECEIVES: u8 = 16;

impl DataRing {
    /// Stops or resumes receiving. What is on its way still arrives.
    #[inline]
    pub fn set_receiving(&mut self, id: SocketId, wanted: bool) {
        let socket = self.socket(id);
        let wanted = wanted
            || !socket.is_closed && socket.stream.tls.as_ref().is_some_and(|tls| tls.awaits_handshake());
        if std::mem::replace(&mut socket.wants_input, wanted) != wanted {
            if !wanted && socket.is_receiving {
                self.cancel(Operation::Receive.tag(id));
            }
            self.settle(id);
        }
    }

    /// Has the next receives take little and then stop, so that there is time for [`DataRing::receive_into`].
    pub fn expect_large_requests(&mut self, id: SocketId) {
        let socket = self.socket(id);
        if socket.stream.tls.is_none() && std::mem::replace(&mut socket.single_receives, SINGLE_RECEIVES) == 0
        {
            self.set_receiving(id, false);
        }
    }

    /// Whether [`DataRing::receive_into`] may be called.
    pub fn is_between_receives(&mut self, id: SocketId) -> bool {
        let socket = self.socket(id);
        socket.single_receives > 0 && !socket.is_receiving
    }

    /// Receives once into the spare capacity of `bytes`, which must have some.
    pub fn receive_into(&mut self, id: SocketId, bytes: Vec<u8>) {
        assert!(self.is_between_receives(id) && bytes.len() < bytes.capacity());
        let socket = self.socket(id);
        (socket.filling, socket.wants_input, socket.is_starved) = (Some(bytes), true, false);
        self.settle(id);
    }

    #[inline]
    pub fn recycle(&mut self, buffer: Buffer) {
        self.pool.recycle(buffer);
    }

    #[inline]
    pub(super) fn can_resume_starved(&self) -> bool {
        !self.starved.is_empty() && self.pool.available() > 0
    }

    /// Starts as many of the receives that found no buffer as there are buffers now. The others would fail again.
    #[cold]
    pub(super) fn resume_starved(&mut self) {
        for _ in 0..self.pool.available() {
            let Some(id) = self.starved.pop_front() else { return };
            // It may have been closed or given up since, and its number used again.
            if self.sockets[id as usize].as_mut().is_some_and(|it| std::mem::take(&mut it.is_starved)) {
                self.settle(id);
            }
        }
    }

    pub(super) fn next_stopped(&mut self) -> Option<Event> {
        let is_open = |id: &SocketId| self.sockets[*id as usize].as_ref().is_some_and(|it| !it.is_closed);
        std::iter::from_fn(|| self.stopped.pop()).find(is_open).map(Event::Stopped)
    }

    #[inline]
    pub(super) fn received(&mut self, id: SocketId, result: i32, flags: u32) -> Option<Event> {
        let len = result.max(0) as usize;
        // SAFETY: this completion hands the buffer over.
        let buffer = cqueue::buffer_select(flags).map(|buffer| unsafe { self.pool.take(buffer, len) });
        self.counters.bytes_received += len as u64;
        if result == -libc::ENOBUFS {
            self.pool.grow();
            self.socket(id).is_starved = true;
            self.starved.push_back(id);
        }
        let socket = self.socket(id);
        let (is_open, is_encrypted) = (!socket.is_closed, socket.stream.tls.is_some());
        let has_ended = result <= 0 && ![libc::ENOBUFS, libc::ECANCELED, libc::EINTR].contains(&-result);
        if has_ended && let Some(tls) = &mut socket.stream.tls {
            tls.end_input();
        }
        let mut filled = None;
        if !cqueue::more(flags) {
            filled = socket.filling.take().filter(|_| is_open && !has_ended);
            socket.is_receiving = false;
            socket.wants_input &= !has_ended && socket.single_receives == 0;
            socket.single_receives = socket.single_receives.saturating_sub(1);
            if !socket.wants_input && !has_ended {
                self.stopped.push(id);
            }
            self.settle(id);
        }
        if let Some(mut bytes) = filled {
            // SAFETY: the kernel has written so many bytes to the spare capacity.
            unsafe { bytes.set_len(bytes.len() + len) };
            return Some(Event::Filled(id, bytes));
        }
        match buffer {
            Some(buffer) if is_open && len > 0 && is_encrypted => return self.decrypt(id, buffer),
            Some(buffer) if is_open && len > 0 => return Some(Event::Received(id, buffer)),
            Some(buffer) => self.pool.recycle(buffer),
            None => {}
        }
        (is_open && has_ended).then_some(Event::Ended(id))
    }

    fn decrypt(&mut self, id: SocketId, received: Buffer) -> Option<Event> {
        let plain = self.socket(id).stream.tls.as_mut().and_then(|tls| tls.decrypt(&received));
        self.pool.recycle(received);
        self.send_records(id);
        match plain {
            Some(plain) => (!plain.is_empty()).then(|| Event::Received(id, plain.into())),
            None => Some(Event::Ended(id)),
        }
    }
}

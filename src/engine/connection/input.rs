//! Received bytes that could not be used at once.
//!
//! The rest of a large request is received straight into this buffer, which a large string then keeps as its own.
//! So the kernel's copy is the only one.

use bytes::Bytes;

use crate::memory::Exemption;

/// Spare capacity after a large argument, for options such as `EX 10`.
const TRAILING_BYTES: usize = 64;

#[derive(Default)]
pub(crate) struct Input {
    bytes: Vec<u8>,
    used: usize,
    /// The length and capacity of the buffer while the ring has it.
    lent: (usize, usize),
    /// The most bytes that the client has really sent of one large request. Buffers are made for up to twice that.
    proven: usize,
    /// Keeps the buffer out of `maxmemory`: making writes wait makes it grow.
    exemption: Exemption,
}

impl Input {
    #[inline]
    pub fn unused(&self) -> &[u8] {
        &self.bytes[self.used..]
    }

    /// The buffered bytes, including those of a buffer that is lent to the ring.
    #[inline]
    pub fn len(&self) -> usize {
        self.unused().len() + self.lent.0
    }

    #[inline]
    pub fn append(&mut self, bytes: &[u8]) {
        if self.bytes.capacity() - self.bytes.len() < bytes.len() {
            let capacity = (self.bytes.len() + bytes.len()).max(2 * self.bytes.capacity());
            self.exemption.set(capacity + self.lent.1);
            self.bytes.reserve_exact(capacity - self.bytes.len());
        }
        self.bytes.extend_from_slice(bytes);
    }

    pub fn consume(&mut self, len: usize) {
        self.used += len;
        if self.used >= self.bytes.len() - self.used {
            self.bytes.drain(..std::mem::take(&mut self.used));
        }
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.bytes.capacity() + self.lent.1
    }

    pub fn shrink(&mut self) {
        self.bytes.shrink_to(self.bytes.len() * 2);
        self.update_exemption();
    }

    /// Takes the buffer out if it holds a large request of this length, and little else.
    pub fn share(&mut self, request_bytes: usize) -> Option<Bytes> {
        self.proven = self.proven.max(self.unused().len().min(request_bytes));
        let fits = self.used == 0
            && self.bytes.len() >= request_bytes
            && self.bytes.capacity() <= request_bytes + TRAILING_BYTES;
        fits.then(|| std::mem::take(&mut self.bytes).into())
    }

    /// Puts back what was not used of [`Input::share`]'s result.
    pub fn unshare(&mut self, shared: Bytes, used: usize) {
        self.bytes = if used == 0 {
            shared.into()
        } else {
            let rest = shared[used..].to_vec();
            drop(shared);
            rest
        };
        self.update_exemption();
    }

    pub(crate) fn update_exemption(&self) {
        if self.exemption.bytes() != self.capacity() {
            self.exemption.set(self.capacity());
        }
    }

    /// Takes the buffer out for the ring to receive into, with capacity for just the rest of a large request.
    pub(crate) fn lend(&mut self, request_bytes: usize) -> Vec<u8> {
        let (len, capacity) = (self.unused().len(), request_bytes + TRAILING_BYTES);
        let mut bytes = std::mem::take(&mut self.bytes);
        if self.used > 0 || bytes.capacity() != capacity {
            self.exemption.add(capacity);
            let old = std::mem::replace(&mut bytes, Vec::with_capacity(capacity));
            bytes.extend_from_slice(&old[std::mem::take(&mut self.used)..]);
        }
        self.lent = (len, capacity);
        self.update_exemption();
        bytes
    }

    /// Takes back the buffer that was lent to the ring. Says whether anything was received into it.
    pub fn take_back(&mut self, bytes: Vec<u8>) -> bool {
        let has_grown = bytes.len() > self.lent.0;
        (self.bytes, self.lent) = (bytes, (0, 0));
        self.update_exemption();
        has_grown
    }

    /// Whether the rest of a request of this declared length may have a buffer made for it.
    #[inline]
    pub fn believes(&self, request_bytes: usize) -> bool {
        request_bytes / 2 <= self.proven.max(self.unused().len())
    }
}

//! A byte buffer that never becomes data, and so is exempt from `maxmemory`.

use std::ops::{Deref, DerefMut};

use super::Exemption;

/// A smaller buffer is not worth counting.
const EXEMPT_CAPACITY_BYTES: usize = 4096;

#[derive(Debug, Default)]
pub(crate) struct Buffer {
    bytes: Vec<u8>,
    /// Declared last, so that it ends after the bytes are freed.
    exemption: Exemption,
}

impl Buffer {
    /// The vector, with the capacity for so many more bytes.
    #[inline(always)]
    pub fn reserve(&mut self, additional: usize) -> &mut Vec<u8> {
        if self.bytes.capacity() - self.bytes.len() < additional {
            self.grow(additional);
        }
        &mut self.bytes
    }

    #[inline(always)]
    pub fn push(&mut self, byte: u8) {
        self.extend_from_slice(&[byte]);
    }

    #[inline(always)]
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len()).extend_from_slice(bytes);
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.bytes.truncate(len);
    }

    pub fn remove_front(&mut self, len: usize) {
        self.bytes.drain(..len);
    }

    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
    }

    #[inline]
    pub fn shrink_to(&mut self, capacity: usize) {
        if self.capacity() > capacity {
            self.bytes.shrink_to(capacity);
            self.exemption.set(self.capacity());
        }
    }

    #[cold]
    fn grow(&mut self, additional: usize) {
        let capacity = (self.len() + additional).max(2 * self.capacity()).max(64);
        if capacity >= EXEMPT_CAPACITY_BYTES {
            self.exemption.set(capacity);
        }
        self.bytes.reserve_exact(capacity - self.bytes.len());
    }
}

/// Exempts it however small it is, for buffers that may pile up.
impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Buffer {
        let buffer = Buffer { bytes, exemption: Exemption::new() };
        buffer.exemption.set(buffer.capacity());
        buffer
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Buffer {
        let mut copy = Buffer::default();
        copy.extend_from_slice(self);
        copy
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl DerefMut for Buffer {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}

//! The buffer of a string that is not stored inside its entry: how it grows, and when it stops being data.

use bytes::Bytes;

use crate::memory;

/// The most that is allocated beyond a string's length. The allocator lets longer strings grow in place.
const MAX_SPARE_BYTES: usize = 256 * 1024;
/// Up to this length a string doubles.
const DOUBLED_BYTES: usize = 512;

/// The string in a buffer that nobody shares, padded with zeros to `min_len`.
pub(super) fn padded(text: Bytes, min_len: usize) -> Bytes {
    let len = min_len.max(text.len());
    match text.try_into_mut() {
        Ok(mut text) if len <= text.capacity() => {
            text.resize(len, 0);
            text.freeze()
        }
        Ok(text) => {
            let mut text = Vec::from(text);
            text.reserve_exact(capacity(text.len(), len) - text.len());
            text.resize(len, 0);
            text.into()
        }
        Err(shared) => {
            release(&shared);
            padded_copy(&shared, len)
        }
    }
}

pub(super) fn padded_copy(text: &[u8], min_len: usize) -> Bytes {
    let len = min_len.max(text.len());
    let mut copy = Vec::with_capacity(capacity(text.len(), len));
    copy.extend_from_slice(text);
    copy.resize(len, 0);
    copy.into()
}

/// Notes that a key is letting go of this buffer. If a reply or a snapshot keeps it, it is no longer data.
#[inline]
pub(super) fn release(text: &Bytes) {
    if text.len() >= memory::EXEMPT_FROM_BYTES && !text.is_unique() {
        memory::exempt_until_freed(text);
    }
}

/// Only a string that has grown is expected to grow again.
fn capacity(old_len: usize, len: usize) -> usize {
    let has_grown = (1..len).contains(&old_len);
    len + if has_grown { (len / 8).clamp(len.min(DOUBLED_BYTES), MAX_SPARE_BYTES) } else { 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_growing_string_has_little_to_spare_and_is_seldom_copied() {
        let (mut text, mut copied) = (Bytes::new(), 0);
        while text.len() < 48 << 20 {
            let (address, len) = (text.as_ptr(), text.len());
            let grown = padded(text, len + 3000).try_into_mut().unwrap();
            assert!(grown.capacity() - grown.len() <= MAX_SPARE_BYTES);
            copied += if grown.as_ptr() == address { 0 } else { len };
            text = grown.freeze();
        }
        assert!(copied < 10 * text.len(), "{copied}");
    }
}

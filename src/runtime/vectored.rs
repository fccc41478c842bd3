//! Describes a reply that is in several pieces to the kernel, for one `sendmsg`.

use crate::resp::Reply;

const MAX_PIECES_PER_SEND: usize = 256;

/// The kernel is given this value's address, so it must not move or change until the send has completed.
pub(super) struct Vectored {
    header: libc::msghdr,
    pieces: Vec<libc::iovec>,
}

impl Default for Vectored {
    fn default() -> Vectored {
        // SAFETY: an all-zero `msghdr` is a valid, empty one.
        Vectored { header: unsafe { std::mem::zeroed() }, pieces: Vec::new() }
    }
}

impl Vectored {
    /// The message header for what follows the first `sent` bytes of `output`.
    pub fn describe(&mut self, output: &Reply, sent: usize) -> *const libc::msghdr {
        let mut skipped = sent;
        let unsent = output.pieces().filter_map(|piece| {
            let rest = &piece[skipped.min(piece.len())..];
            skipped -= piece.len() - rest.len();
            (!rest.is_empty())
                .then_some(libc::iovec { iov_base: rest.as_ptr().cast_mut().cast(), iov_len: rest.len() })
        });
        self.pieces.clear();
        self.pieces.extend(unsent.take(MAX_PIECES_PER_SEND));
        self.header.msg_iov = self.pieces.as_mut_ptr();
        self.header.msg_iovlen = self.pieces.len() as _;
        &self.header
    }
}

//! What waits to be sent on one link. Publications wait apart, behind everything else.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Poll, Waker};

use bytes::Bytes;

/// With this many bytes of other messages waiting, a link is given up.
const MAX_MESSAGE_BYTES: usize = 16 << 20;
/// With this many bytes of publications waiting, further ones are dropped.
const MAX_PUBLICATION_BYTES: usize = 64 << 20;

#[derive(Clone, Default)]
pub(super) struct SendQueue(Rc<RefCell<Lanes>>);

#[derive(Default)]
struct Lanes {
    messages: Lane,
    publications: Lane,
    sender: Option<Waker>,
}

#[derive(Default)]
struct Lane {
    frames: VecDeque<Bytes>,
    bytes: usize,
}

impl Lane {
    fn push(&mut self, frame: Bytes, limit: usize) -> bool {
        let fits = self.bytes < limit;
        if fits {
            self.bytes += frame.len();
            self.frames.push_back(frame);
        }
        fits
    }

    fn pop(&mut self) -> Option<Bytes> {
        self.frames.pop_front().inspect(|frame| self.bytes -= frame.len())
    }
}

impl SendQueue {
    /// Says whether the message fitted. `limit` is `cluster-link-sendbuf-limit`, with 0 for the built-in one.
    pub fn push_message(&self, frame: Bytes, limit: usize) -> bool {
        self.change(|lanes| lanes.messages.push(frame, if limit == 0 { MAX_MESSAGE_BYTES } else { limit }))
    }

    pub fn push_publication(&self, frame: Bytes, limit: usize) -> bool {
        self.change(|lanes| {
            lanes.publications.push(frame, if limit == 0 { MAX_PUBLICATION_BYTES } else { limit })
        })
    }

    pub fn len(&self) -> usize {
        let lanes = self.0.borrow();
        lanes.messages.bytes + lanes.publications.bytes
    }

    pub async fn pop(&self) -> Bytes {
        std::future::poll_fn(|context| {
            let lanes = &mut *self.0.borrow_mut();
            let frame = lanes.messages.pop().or_else(|| lanes.publications.pop());
            lanes.sender = frame.is_none().then(|| context.waker().clone());
            frame.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    fn change<R>(&self, change: impl FnOnce(&mut Lanes) -> R) -> R {
        let result = change(&mut self.0.borrow_mut());
        let sender = self.0.borrow_mut().sender.take();
        sender.into_iter().for_each(Waker::wake);
        result
    }
}

#[cfg(test)]
mod tests {
    use futures_lite::future::block_on;

    use super::*;

    #[test]
    fn a_heartbeat_passes_a_full_lane_of_publications() {
        let queue = SendQueue::default();
        assert!(queue.push_publication("larger than the limit".into(), 10));
        assert!(!queue.push_publication("dropped".into(), 10));
        assert!(queue.push_message("ping".into(), 10));
        assert_eq!(block_on(queue.pop()), "ping");
        assert_eq!(block_on(queue.pop()), "larger than the limit");
        assert_eq!(queue.len(), 0);
    }
}

//! What a replica's connection to its master has beyond a client's.

use std::convert::Infallible;
use std::sync::mpsc::Sender;

use crate::replication::Offset;
use crate::store::{DbIndex, Effects};

pub(crate) struct MasterLink {
    /// The bytes of a transaction that has not ended. They count once it has.
    unfinished: Vec<u8>,
    taken: Offset,
    /// How much of the input was counted for the statistics already, while the link was opened.
    counted_ahead: usize,
    /// Dropping it tells the thread that opened the link that it has closed.
    _on_close: Sender<Infallible>,
}

impl MasterLink {
    pub fn new(offset: Offset, counted_ahead: usize, on_close: Sender<Infallible>) -> MasterLink {
        MasterLink { unfinished: Vec::new(), taken: offset, counted_ahead, _on_close: on_close }
    }

    /// The offset up to which the stream has been run or sent to other shards.
    pub fn taken(&self) -> Offset {
        self.taken
    }

    /// How many of the stream's next `len` bytes have yet to be counted for the statistics.
    #[inline]
    pub fn count(&mut self, len: usize) -> usize {
        let uncounted = len.saturating_sub(self.counted_ahead);
        self.counted_ahead = self.counted_ahead.saturating_sub(len);
        uncounted
    }

    /// Keeps a request of a transaction until that ends.
    #[inline]
    pub fn defer(&mut self, request: &[u8]) {
        self.unfinished.extend_from_slice(request);
    }

    /// Adds a request to `effects`, after the transaction that it ends. The stream then has `db` selected.
    #[inline]
    pub fn relay(&mut self, request: &[u8], db: DbIndex, effects: &mut Effects) {
        if !self.unfinished.is_empty() {
            self.taken += self.unfinished.len() as u64;
            effects.relay(db, &std::mem::take(&mut self.unfinished)[..]);
        }
        self.taken += request.len() as u64;
        effects.relay(db, request);
    }
}

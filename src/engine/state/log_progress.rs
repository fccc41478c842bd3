//! What other threads see of a shard's way into the log.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::Mutex;

use crate::replication::LogTicket;

#[derive(Default)]
#[repr(align(128))]
pub(crate) struct LogProgress {
    /// Rises as the core begins and as it ends a logged batch, so it is odd during one.
    batches: AtomicU64,
    /// The last ticket that changed this shard's data, if it could not be written at once.
    unwritten: Mutex<Option<LogTicket>>,
}

impl LogProgress {
    /// Call on the shard's own core, as a logged batch begins and as it ends.
    pub fn count_batch(&self) {
        self.batches.store(self.batches.load(Acquire) + 1, Release);
    }

    /// A number for the logged batch that is running, if one is.
    pub fn running_batch(&self) -> Option<u64> {
        Some(self.batches.load(Acquire)).filter(|count| count % 2 == 1)
    }

    /// The ticket that the next change of this shard's data must follow.
    pub fn unwritten(&self) -> Option<LogTicket> {
        let mut last = self.unwritten.lock();
        last.take_if(|last| last.is_written());
        last.clone()
    }

    /// Sets the ticket that the next change of this shard's data must follow. Call it with the shard's keyspace held.
    pub fn set_unwritten(&self, ticket: &LogTicket) {
        *self.unwritten.lock() = Some(ticket.clone());
    }
}

//! One core's tickets, and that of the batch which it is running.

use crate::replication::{LogTicket, TicketPool};

#[derive(Default)]
pub(crate) struct Tickets {
    pool: TicketPool,
    /// `None` between batches, and in one that is not logged.
    batch: Option<LoggedBatch>,
}

struct LoggedBatch {
    /// The batch's ticket, which is issued when something first needs it.
    ticket: Option<LogTicket>,
    /// The ticket came with forwarded requests, so their origin and other shards may count on it.
    is_shared: bool,
}

/// The batch within which another has begun, as happens while a long script keeps its core's connections going.
pub(crate) struct OuterBatch(Option<LoggedBatch>);

impl OuterBatch {
    pub fn is_logged(&self) -> bool {
        self.0.is_some()
    }
}

impl Tickets {
    pub fn issue(&mut self, parts: usize) -> LogTicket {
        self.pool.issue(parts)
    }

    /// `shared` is the ticket that forwarded requests came with.
    #[inline]
    pub fn begin_batch(&mut self, is_logging: bool, shared: Option<LogTicket>) -> OuterBatch {
        let is_shared = shared.is_some();
        let batch = (is_logging || is_shared).then_some(LoggedBatch { is_shared, ticket: shared });
        OuterBatch(std::mem::replace(&mut self.batch, batch))
    }

    #[inline]
    pub fn end_batch(&mut self, outer: OuterBatch) {
        self.batch = outer.0;
    }

    #[inline]
    pub fn is_batch_logged(&self) -> bool {
        self.batch.is_some()
    }

    /// Whether the rest of the running batch may go under another ticket than its beginning.
    pub fn may_split_batch(&self) -> bool {
        self.batch.as_ref().is_some_and(|batch| !batch.is_shared)
    }

    /// The running batch's ticket, which is issued now if need be. `None` if the batch is not logged.
    #[inline]
    pub fn current(&mut self) -> Option<&LogTicket> {
        Some(self.batch.as_mut()?.ticket.get_or_insert_with(|| self.pool.issue(1)))
    }

    /// The running batch's ticket, if it has been issued.
    pub fn issued(&self) -> Option<&LogTicket> {
        self.batch.as_ref()?.ticket.as_ref()
    }

    /// As [`Tickets::issued`], for delivering it.
    pub fn take_issued(&mut self) -> Option<LogTicket> {
        self.batch.as_mut()?.ticket.take()
    }
}

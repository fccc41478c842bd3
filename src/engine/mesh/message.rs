//! What one thread can send to a shard.

use super::batch::Batch;
use crate::base::slot::Slot;
use crate::command::ClientRef;
use crate::engine::connection::Connection;
use crate::runtime::Stream;
use crate::store::{Keyspace, ShardId};

pub(crate) enum Message<Job> {
    Ordered(Ordered<Job>),
    /// A batch that this shard sent, with its replies.
    Answered(Box<Batch>),
    Lent {
        loan: u64,
        keyspace: Box<Keyspace>,
    },
    /// This shard's keyspace, back from a loan.
    Returned(Box<Keyspace>),
    Adopt(socket2::Socket),
    /// A connection that comes from another core.
    TakeIn(Stream, Box<Connection>),
    /// A blocked client has been served.
    Wake(ClientRef),
    Run(Job),
}

/// Work that needs this shard's keyspace. It runs in order of arrival, and all shards agree on that order.
pub(crate) enum Ordered<Job> {
    Batch(Box<Batch>),
    Lend {
        borrower: ShardId,
        loan: u64,
    },
    /// A job that follows its slot to whichever shard has it.
    AtSlot(Slot, Job),
}

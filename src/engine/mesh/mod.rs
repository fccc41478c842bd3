//! The queues and messages by which work moves between cores. They are generic in the jobs that they carry.

pub(crate) mod batch;
pub(crate) mod charges;
pub(crate) mod loans;
pub(crate) mod message;
pub(crate) mod outbox;
pub(crate) mod tasks;
pub(crate) mod tickets;

use std::collections::VecDeque;

use self::loans::Loans;
use self::message::{Message, Ordered};
use self::outbox::Outbox;
use self::tickets::Tickets;
use super::connection::known_scripts::KnownScripts;
use crate::store::{Keyspace, ShardSet};

/// One core's end of the mesh.
pub(crate) struct Mesh<Job, LocalJob> {
    /// This shard's keyspace, unless it is lent or in use.
    pub home: Option<Box<Keyspace>>,
    /// The shards on which a connection's request may run here and now.
    pub held: ShardSet,
    /// The work that waits for this shard's keyspace.
    pub ordered: VecDeque<Ordered<Job>>,
    pub outbox: Outbox,
    pub loans: Loans<LocalJob>,
    pub tickets: Tickets,
    pub known_scripts: KnownScripts,
    /// An empty buffer to swap with the inbox's.
    pub mail: Vec<Message<Job>>,
}

impl<Job, LocalJob> Mesh<Job, LocalJob> {
    pub fn new(home: Box<Keyspace>, shards: usize) -> Self {
        Mesh {
            home: Some(home),
            held: ShardSet::EMPTY,
            ordered: VecDeque::new(),
            outbox: Outbox::new(shards),
            loans: Loans::new(),
            tickets: Tickets::default(),
            known_scripts: KnownScripts::default(),
            mail: Vec::new(),
        }
    }

    /// Whether there is ordered work that can run, or a loan to ask for or to use.
    pub fn has_work(&self) -> bool {
        self.home.is_some() && !self.ordered.is_empty() || self.loans.has_work()
    }
}

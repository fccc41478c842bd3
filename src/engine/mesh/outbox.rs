//! The batches of requests that a core is filling for other shards, or is waiting to get back.

use super::batch::{Batch, ForwardedCommand};
use super::tickets::Tickets;
use crate::base::slot::Slot;
use crate::command::ClientRef;
use crate::engine::connection::request::Request;
use crate::engine::connection::session::ReplyMode;
use crate::engine::connection::table::Sockets;
use crate::engine::connection::{Awaited, Connection};
use crate::replication::Log;
use crate::store::{Effects, ShardId, ShardSet};

/// A batch's place at its origin.
#[derive(Default)]
struct BatchEntry {
    /// `None` while the batch is away.
    batch: Option<Box<Batch>>,
    is_answered: bool,
    uncollected: usize,
}

pub(crate) struct Outbox {
    entries: Vec<BatchEntry>,
    free: Vec<u32>,
    /// How many entries at the start of `free` have not been used since the last trimming.
    unused: usize,
    /// For each shard in `addressed`, the entry of the batch being filled.
    filling: Box<[u32]>,
    addressed: ShardSet,
    /// Numbers this turn's commands, so that the log can put those of several batches back in order.
    step: u32,
    /// The master's stream, for those of its commands that are in the batches being filled.
    relayed: Effects,
    /// The connections whose requests in those batches need a ticket.
    writers: Vec<ClientRef>,
}

impl Outbox {
    pub fn new(shards: usize) -> Outbox {
        let filling = vec![0; shards].into();
        Outbox {
            entries: Vec::new(),
            free: Vec::new(),
            unused: 0,
            filling,
            addressed: ShardSet::EMPTY,
            step: 0,
            relayed: Effects::default(),
            writers: Vec::new(),
        }
    }

    /// Gives back the buffers of batches that only a past burst needed.
    pub fn trim(&mut self) {
        for &entry in &self.free[..self.unused] {
            self.entries[entry as usize].batch.iter_mut().for_each(|batch| **batch = Batch::default());
        }
        self.unused = self.free.len();
    }

    /// Call before each command. The pieces of a split command are added under one step.
    #[inline(always)]
    pub fn begin_step(&mut self) {
        self.step += 1;
    }

    /// Where the master's stream goes while some of its commands are with other shards.
    #[inline]
    pub fn relayed(&mut self) -> &mut Effects {
        &mut self.relayed
    }

    /// Lists a connection that has just been served, if what it has added needs a ticket.
    #[inline]
    pub fn note_writer(&mut self, connection: &Connection) {
        if !connection.logged_on.is_empty() || connection.session.link.is_some() && !self.relayed.is_empty() {
            self.writers.push(connection.session.caller.client);
        }
    }

    /// Gives a ticket to each batch that a writer has requests in. The batches of connections that use several shards
    /// share one, under which the log puts their commands back in order.
    #[inline]
    pub fn issue_tickets(&mut self, sockets: &mut Sockets, tickets: &mut Tickets, log: &Log) {
        if self.writers.is_empty() {
            return;
        }
        let (mut writers, mut shared_by) = (std::mem::take(&mut self.writers), ShardSet::EMPTY);
        for &client in &writers {
            let Some(connection) = sockets.connection_mut(client) else { continue };
            if connection.logged_on.len() > 1 || connection.session.link.is_some() {
                shared_by = shared_by.union(connection.logged_on);
            }
        }
        // This core holds one share of the ticket until all that the ticket must follow is known.
        let is_shared = !self.relayed.is_empty() || !shared_by.is_empty();
        let shared = is_shared.then(|| tickets.issue(shared_by.len() + 1));
        shared_by.iter().for_each(|owner| self.filling(owner).ticket.clone_from(&shared));
        for client in writers.drain(..) {
            let Some(connection) = sockets.connection_mut(client) else { continue };
            let ticket = match std::mem::take(&mut connection.logged_on).iter().next() {
                Some(owner) => Some(&*self.filling(owner).ticket.get_or_insert_with(|| tickets.issue(1))),
                None => shared.as_ref().filter(|_| connection.session.link.is_some()),
            };
            ticket.into_iter().for_each(|ticket| connection.session.continue_under(ticket));
        }
        self.writers = writers;
        if let Some(ticket) = shared {
            log.deliver_part(&ticket, ShardSet::EMPTY, &mut self.relayed);
        }
    }

    /// The shards for which a batch is being filled.
    #[inline]
    pub fn addressed(&self) -> ShardSet {
        self.addressed
    }

    /// Takes out this turn's batches, each with the shard that it is for, in rising order of those.
    pub fn take_batches(&mut self, origin: ShardId) -> impl Iterator<Item = (ShardId, Box<Batch>)> {
        self.step = 0;
        std::mem::take(&mut self.addressed).iter().filter_map(move |owner| {
            let index = self.filling[owner.index()];
            let entry = &mut self.entries[index as usize];
            let mut batch = entry.batch.take()?;
            (batch.origin, batch.entry, entry.uncollected) = (origin, index, batch.commands.len());
            Some((owner, batch))
        })
    }

    /// Takes back a batch that has its replies.
    pub fn put_answered(&mut self, batch: Box<Batch>) {
        let entry = &mut self.entries[batch.entry as usize];
        (entry.batch, entry.is_answered) = (Some(batch), true);
    }

    #[inline(always)]
    pub(crate) fn add(
        &mut self,
        connection: &mut Connection,
        owner: ShardId,
        Request { command, args, hashed_key }: Request,
        checked_slot: Option<Slot>,
        is_logged: bool,
    ) -> &mut Batch {
        if !self.addressed.contains(owner) {
            self.addressed.insert(owner);
            self.filling[owner.index()] = self.free.pop().unwrap_or_else(|| {
                self.entries.push(BatchEntry { batch: Some(Box::default()), ..BatchEntry::default() });
                self.entries.len() as u32 - 1
            });
            self.unused = self.unused.min(self.free.len());
        }
        let entry = self.filling[owner.index()];
        let step = self.step;
        let batch = self.filling(owner);
        let is_muted = connection.session.reply_mode != ReplyMode::On;
        connection.awaited.push_back(Awaited {
            entry,
            position: batch.commands.len() as u32,
            merge: None,
            is_muted,
            is_logged,
        });
        if is_logged {
            connection.logged_on.insert(owner);
        }
        if batch.callers.last() != Some(&connection.session.caller) {
            batch.callers.push(connection.session.caller);
        }
        batch.commands.push(ForwardedCommand {
            command,
            hash: hashed_key.map(|hashed_key| hashed_key.hash),
            slot: hashed_key.map(|hashed_key| hashed_key.slot).or(checked_slot).unwrap_or_default(),
            is_checked: checked_slot.is_some(),
            caller: batch.callers.len() as u32 - 1,
            arg_count: args.count() as u32,
            step,
        });
        for arg in args.0 {
            connection.forwarded_bytes += arg.len();
            batch.args.push(arg);
        }
        batch
    }

    /// The batch that is being filled for a shard in `addressed`.
    #[inline(always)]
    fn filling(&mut self, owner: ShardId) -> &mut Batch {
        let entry = &mut self.entries[self.filling[owner.index()] as usize];
        entry.batch.as_mut().expect("a batch stays in its entry until it is sent")
    }

    #[inline]
    pub(crate) fn answered(&self, awaited: &Awaited) -> Option<&Batch> {
        let entry = &self.entries[awaited.entry as usize];
        entry.batch.as_deref().filter(|_| entry.is_answered)
    }

    #[inline]
    pub(crate) fn collected(&mut self, awaited: Awaited) {
        let entry = &mut self.entries[awaited.entry as usize];
        entry.uncollected -= 1;
        if let Some(batch) = entry.batch.as_mut().filter(|_| entry.uncollected == 0) {
            batch.clear();
            entry.is_answered = false;
            self.free.push(awaited.entry);
        }
    }
}

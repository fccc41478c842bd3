//! Tickets: how a batch's effects enter the log after the work that they depend on, and wait for nothing else.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::Log;
use crate::store::{Effects, ShardSet};

/// Stands for effects that enter the log in one piece: once all their parts have been delivered, and every ticket
/// that this one follows has been written.
#[derive(Clone, Default)]
pub(crate) struct LogTicket(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// The parts still to be delivered, plus the unwritten tickets that this one follows.
    missing: AtomicUsize,
    /// Changes only with `pending` locked.
    is_written: AtomicBool,
    pending: Mutex<Pending>,
}

#[derive(Default)]
struct Pending {
    parts: SmallVec<[Effects; 2]>,
    /// The shards whose data `parts` changed.
    shards: ShardSet,
    followers: Vec<LogTicket>,
    callbacks: Vec<Box<dyn FnOnce() + Send>>,
}

impl LogTicket {
    pub fn new(parts: usize) -> LogTicket {
        LogTicket(Arc::new(Shared { missing: parts.into(), ..Shared::default() }))
    }

    #[inline]
    pub fn is_written(&self) -> bool {
        self.0.is_written.load(Acquire)
    }

    pub fn is(&self, other: &LogTicket) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Keeps this ticket out of the log until `earlier` is in it. The caller must have a part still to deliver, and
    /// `earlier` must come first in the order that the shards agree on, or the two could wait for each other.
    pub fn follow(&self, earlier: &LogTicket) {
        if earlier.is_written() || self.is(earlier) {
            return;
        }
        let mut pending = earlier.0.pending.lock();
        if !earlier.is_written() && !pending.followers.last().is_some_and(|last| last.is(self)) {
            self.0.missing.fetch_add(1, AcqRel);
            pending.followers.push(self.clone());
        }
    }

    /// Calls `callback` now if the ticket is written, and otherwise on the thread that writes it.
    pub fn once_written(&self, callback: impl FnOnce() + Send + 'static) {
        let mut pending = self.0.pending.lock();
        if self.is_written() {
            drop(pending);
            callback();
        } else {
            pending.callbacks.push(Box::new(callback));
        }
    }

    /// The shards that have run writes which cannot enter the log before this ticket does.
    pub fn shards_held_up(&self) -> ShardSet {
        let (mut shards, mut to_visit, mut seen) = (ShardSet::EMPTY, vec![self.clone()], HashSet::new());
        while let Some(ticket) = to_visit.pop() {
            let pending = ticket.0.pending.lock();
            shards = shards.union(pending.shards);
            to_visit.extend(pending.followers.iter().filter(|it| seen.insert(Arc::as_ptr(&it.0))).cloned());
        }
        shards
    }

    /// Says whether that was the last thing missing.
    fn count_down(&self) -> bool {
        self.0.missing.fetch_sub(1, AcqRel) == 1
    }
}

impl Log {
    /// Hands in one part of a ticket, which changed the data of `shards`, and leaves `effects` empty.
    pub(crate) fn deliver_part(&self, ticket: &LogTicket, shards: ShardSet, effects: &mut Effects) {
        if ticket.0.missing.load(Acquire) > 1 {
            if !effects.is_empty() {
                let part = self.set_aside(effects);
                let mut pending = ticket.0.pending.lock();
                pending.parts.push(part);
                pending.shards = pending.shards.union(shards);
            }
            if !ticket.count_down() {
                return effects.clear();
            }
        }
        let mut ready = VecDeque::new();
        self.write_ticket(ticket, effects, &mut ready);
        while let Some(follower) = ready.pop_front() {
            self.write_ticket(&follower, effects, &mut ready);
        }
    }

    /// Adds to `ready` the followers that were waiting for nothing else.
    fn write_ticket(&self, ticket: &LogTicket, last_part: &mut Effects, ready: &mut VecDeque<LogTicket>) {
        let mut pending = ticket.0.pending.lock();
        self.commit(std::mem::take(&mut pending.parts), last_part);
        ticket.0.is_written.store(true, Release);
        pending.shards = ShardSet::EMPTY;
        ready.extend(pending.followers.drain(..).filter(LogTicket::count_down));
        let callbacks = std::mem::take(&mut pending.callbacks);
        drop(pending);
        callbacks.into_iter().for_each(|callback| callback());
    }
}

/// One core's recent tickets, each used again once nothing else refers to it, so that steady work allocates none.
#[derive(Default)]
pub(crate) struct TicketPool(VecDeque<LogTicket>);

impl TicketPool {
    const CAPACITY: usize = 256;

    pub fn issue(&mut self, parts: usize) -> LogTicket {
        let is_full = self.0.len() == Self::CAPACITY;
        let is_unused = |ticket: &mut LogTicket| Arc::get_mut(&mut ticket.0).is_some();
        let mut oldest = self.0.pop_front_if(|ticket| is_full || is_unused(ticket));
        let ticket = oldest.take_if(is_unused).unwrap_or_default();
        ticket.0.missing.store(parts, Relaxed);
        ticket.0.is_written.store(false, Relaxed);
        self.0.push_back(ticket.clone());
        ticket
    }
}

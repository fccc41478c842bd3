//! Gives each batch of work its place in the log, and keeps its replies back until it is there.
//!
//! A batch's ticket follows the last unwritten ticket of each shard that it ran on, and of each connection that wrote
//! in it. Usually there is none, and its effects enter the log as it ends. A reply to a write leaves only after that,
//! and with `appendfsync always` any reply that could reveal data leaves only once the log is on disk.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Release};

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::connection::Connection;
use super::{Node, Shard};
use crate::replication::{LogTicket, TicketPool};
use crate::runtime::SocketId;
use crate::store::{Db, Effects, ShardSet};

thread_local! {
    /// With `appendfsync always`, the running batch's ticket, for pushes, which are sent through the `Node`.
    static PUSH_CAUSE: RefCell<Option<LogTicket>> = const { RefCell::new(None) };
}

/// What other threads see of a shard's way into the log.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct LogProgress {
    /// Rises as the core begins and as it ends a logged batch, so it is odd during one.
    batches: AtomicU64,
    /// The last ticket that changed this shard's data, if it could not be written at once.
    unwritten: Mutex<Option<LogTicket>>,
}

/// One core's tickets.
#[derive(Default)]
pub(super) struct Tickets {
    pub pool: TicketPool,
    batch: Option<LoggedBatch>,
}

struct LoggedBatch {
    /// Issued when something first needs it.
    ticket: Option<LogTicket>,
    /// The ticket came with forwarded requests, so their origin and other shards may count on it.
    is_shared: bool,
}

/// The batch within which another has begun, as happens while a long script keeps its core's connections going.
pub(super) struct OuterBatch(Option<LoggedBatch>);

/// The unwritten tickets whose work a connection's output reveals.
#[derive(Default)]
pub(super) struct Revealed(SmallVec<[LogTicket; 2]>);

/// What held replies wait for.
pub(super) struct ReleaseCondition {
    tickets: Revealed,
    /// Once the tickets are written: how many of the log's commits must be on disk.
    commits: Option<u64>,
}

impl Revealed {
    #[inline]
    pub fn add(&mut self, ticket: &LogTicket) {
        if !self.0.last().is_some_and(|last| last.is(ticket)) {
            self.0.push(ticket.clone());
        }
    }

    #[inline]
    pub fn are_written(&mut self) -> bool {
        if !self.0.is_empty() {
            self.0.retain(|ticket| !ticket.is_written());
        }
        self.0.is_empty()
    }
}

/// The ticket of the work on this thread that is sending a push, if the push must wait for the disk.
pub(super) fn push_cause() -> Option<LogTicket> {
    PUSH_CAUSE.with_borrow(Clone::clone)
}

impl Shard {
    /// `shared` is the ticket that forwarded requests came with.
    #[inline]
    pub(super) fn begin_batch(&mut self, db: &mut Db, shared: Option<LogTicket>) -> OuterBatch {
        let status = &self.view.status;
        db.effects.enabled = status.is_logging && !status.is_relaying;
        let is_logged = status.is_logging || shared.is_some();
        let batch = is_logged.then(|| LoggedBatch { is_shared: shared.is_some(), ticket: shared });
        let outer = OuterBatch(std::mem::replace(&mut self.tickets.batch, batch));
        if is_logged {
            self.count_batch(&outer);
            self.name_push_cause();
        }
        outer
    }

    #[inline]
    pub(super) fn end_batch(&mut self, db: &mut Db, outer: OuterBatch) {
        db.effects.enabled = false;
        let is_logged = self.tickets.batch.is_some();
        if is_logged {
            self.deliver_effects(db.held(), &mut db.effects);
            self.count_batch(&outer);
        }
        db.effects.clear();
        self.tickets.batch = outer.0;
        if is_logged {
            self.name_push_cause();
        }
    }

    fn count_batch(&self, outer: &OuterBatch) {
        let batches = &self.node.shards[self.id.index()].log_progress.batches;
        batches.store(batches.load(Acquire) + u64::from(outer.0.is_none()), Release);
    }

    fn name_push_cause(&mut self) {
        let cause = if self.view.status.holds_replies { self.ticket().cloned() } else { None };
        PUSH_CAUSE.set(cause);
    }

    /// The running batch's ticket, if there is a log.
    pub(super) fn ticket(&mut self) -> Option<&LogTicket> {
        let Tickets { pool, batch } = &mut self.tickets;
        Some(batch.as_mut()?.ticket.get_or_insert_with(|| pool.issue(1)))
    }

    fn deliver_effects(&mut self, held: ShardSet, effects: &mut Effects) {
        let has_effects = !effects.is_empty();
        if has_effects {
            self.ticket();
        }
        let Some(ticket) = self.tickets.batch.as_mut().and_then(|batch| batch.ticket.take()) else { return };
        let unwritten =
            || held.iter().map(|shard| self.node.shards[shard.index()].log_progress.unwritten.lock());
        for mut last in unwritten() {
            last.take_if(|last| last.is_written());
            last.iter().for_each(|last| ticket.follow(last));
        }
        self.node.log.deliver_part(&ticket, held, effects);
        if has_effects && !ticket.is_written() {
            unwritten().for_each(|mut last| *last = Some(ticket.clone()));
        }
    }

    /// From inside a long script: lets the commands that ran before it in the same batch enter the log without it.
    pub(super) fn log_finished_commands(&mut self, db: &mut Db) {
        if self.tickets.batch.as_ref().is_some_and(|batch| !batch.is_shared) {
            self.deliver_effects(db.held(), &mut db.effects.take_finished());
            self.name_push_cause();
        }
    }

    /// The shards with writes that cannot enter the log before the running batch ends.
    pub(super) fn shards_held_up(&self) -> ShardSet {
        let ticket = self.tickets.batch.as_ref().and_then(|batch| batch.ticket.as_ref());
        ticket.map_or(ShardSet::EMPTY, LogTicket::shards_held_up)
    }

    /// Calls `callback`, on any thread, once what the running batch changes is in the log.
    pub(super) fn once_logged(&mut self, callback: impl FnOnce() + Send + 'static) {
        match self.ticket() {
            Some(ticket) => ticket.once_written(callback),
            None => callback(),
        }
    }

    /// For a connection that has written in the running batch, or whose reads there must wait for the disk.
    #[inline]
    pub(super) fn join_batch(&mut self, connection: &mut Connection) {
        let Some(ticket) = self.ticket() else { return };
        connection.session.continue_under(ticket);
        // A master is sent acknowledgements, not replies.
        if !connection.session.is_replayed() {
            connection.revealed.add(ticket);
        }
    }

    /// Sends as much of a connection's output as the log allows. Replies are set aside with what they wait for, so
    /// that later ones cannot keep them waiting.
    pub(super) fn send_when_logged(&mut self, id: SocketId) {
        let (node, shard) = (self.node, self.id);
        let Some(connection) = &mut self.seats[id as usize].connection else { return };
        while connection.held.is_some() || !connection.output.is_empty() {
            let awaits_disk = self.view.status.holds_replies && connection.may_reveal_data();
            let held = connection.held.get_or_insert_with(|| {
                let tickets = std::mem::take(&mut connection.revealed);
                for ticket in tickets.0.iter().filter(|ticket| !ticket.is_written()) {
                    ticket.once_written(move || node.wake(shard));
                }
                let condition = ReleaseCondition { tickets, commits: (!awaits_disk).then_some(0) };
                Box::new((condition, std::mem::take(&mut connection.output)))
            });
            let (condition, replies) = &mut **held;
            let is_released = condition.tickets.are_written()
                && *condition.commits.get_or_insert_with(|| node.log.commits()) <= node.log.durable_commits();
            if !is_released {
                return self.holding.push(id);
            }
            self.ring.send(id, replies);
            if connection.held.take_if(|held| held.1.is_empty()).is_none() {
                return;
            }
        }
    }
}

impl Node {
    /// A condition, for other threads to poll, that holds once all the work that has run so far is in the log.
    pub(super) fn all_logged(&self) -> impl FnMut() -> bool {
        let progress = || self.shards.iter().map(|shard| &shard.log_progress);
        let mut running: Vec<_> = progress().map(|it| (it, it.batches.load(Acquire))).collect();
        let mut unwritten = None;
        move || {
            running.retain(|(progress, batch)| batch % 2 == 1 && progress.batches.load(Acquire) == *batch);
            let tickets = || Revealed(progress().filter_map(|it| it.unwritten.lock().clone()).collect());
            running.is_empty() && unwritten.get_or_insert_with(tickets).are_written()
        }
    }
}

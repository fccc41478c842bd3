//! Connections whose reply comes later: blocked on a key, or parked until something else answers for them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use super::connection::{Connection, Stall};
use super::replication::role_changed;
use super::timers::TimerKey;
use super::{Node, ReplyMode, Session, Shard};
use crate::command::{Caller, ClientRef, Error, Result, Waiter};
use crate::resp::Reply;
use crate::slot::Slot;
use crate::store::{Db, ShardSet};

/// Counts, by the slot they wait on, the waiters that write to another slot when served.
pub(super) struct SpanningWaiters {
    total: AtomicUsize,
    by_slot: Box<[AtomicU32]>,
}

impl SpanningWaiters {
    pub fn new() -> SpanningWaiters {
        SpanningWaiters { total: 0.into(), by_slot: Slot::all().map(|_| 0.into()).collect() }
    }

    #[inline]
    pub fn wait_on(&self, slot: Slot) -> bool {
        self.total.load(Relaxed) > 0 && self.by_slot[slot.index()].load(Relaxed) > 0
    }

    fn count(&self, waiter: &Waiter, change: i32) {
        let Some(destination) = waiter.destination.as_deref().map(Slot::of) else { return };
        for slot in waiter.keys.iter().map(|key| Slot::of(key)).filter(|&slot| slot != destination) {
            self.by_slot[slot.index()].fetch_add(change as u32, SeqCst);
            self.total.fetch_add(change as usize, SeqCst);
        }
    }
}

/// The right to answer a parked command, from any thread. The first answer counts.
#[derive(Clone)]
pub struct Parked {
    node: &'static Node,
    caller: Caller,
    parking: u64,
}

impl Session {
    /// Leaves the running command unanswered, and the connection waiting, until [`Parked::finish`].
    /// Only if the caller `may_block`.
    pub fn park(&mut self, node: &'static Node) -> Parked {
        self.parkings += 1;
        self.awaits_replicas = false;
        Parked { node, caller: self.caller, parking: self.parkings }
    }
}

impl Parked {
    pub fn client(&self) -> ClientRef {
        self.caller.client
    }

    pub fn finish(self, answer: impl FnOnce(&mut Reply) -> Result) {
        let mut reply = Reply::new(self.caller.protocol);
        let result = answer(&mut reply);
        self.node.post(self.caller.client.shard, move |shard, _| {
            if let Err(error) = result {
                reply.clear(0);
                shard.write_rejection(None, &error, &mut reply);
            }
            if self.is_waiting(shard)
                && let Some(connection) = shard.connection_mut(self.client())
            {
                connection.answer(&reply);
                if let Stall::Parked(Some(timer)) = std::mem::take(&mut connection.stall) {
                    shard.cancel_timer(timer);
                }
                shard.wake(self.client());
            }
        });
    }

    /// Whether the client is still there and unanswered. Ask on its own core, after its command has returned.
    pub fn is_waiting(&self, shard: &mut Shard) -> bool {
        let connection = shard.connection_mut(self.client());
        connection
            .is_some_and(|it| matches!(it.stall, Stall::Parked(_)) && it.session.parkings == self.parking)
    }
}

impl Connection {
    fn answer(&mut self, reply: &Reply) {
        // The wait was not idleness, to `timeout`.
        self.session.card.last_active.store(crate::runtime::clock::unix_ms(), Relaxed);
        if self.session.reply_mode == ReplyMode::On {
            self.output.append(reply);
        }
    }
}

impl Shard {
    /// Has a timer cancelled when a parked client is answered or leaves.
    pub fn end_with_parking(&mut self, client: ClientRef, timer: TimerKey) {
        if let Some(Connection { stall: Stall::Parked(slot), .. }) = self.connection_mut(client) {
            *slot = Some(timer);
        }
    }

    /// Has a thread answer a command that waits for the disk. In a transaction the shard waits instead.
    pub fn answer_in_background(
        &mut self,
        call: &mut crate::command::Call,
        session: &mut Session,
        answer: impl FnOnce(&mut Reply) -> Result + Send + 'static,
    ) -> Result {
        if !call.caller.may_block() {
            return answer(call.reply);
        }
        let parked = session.park(self.node);
        let for_thread = parked.clone();
        if let Err(error) = crate::threads::spawn("answer", || for_thread.finish(answer)) {
            parked.finish(|_| Err(Error::plain(format!("cannot start a thread: {error}"))));
        }
        Ok(())
    }

    /// Ends the wait of one of this core's blocked clients, with an error or as if its time were up.
    /// Says whether it was waiting.
    pub fn unblock(&mut self, db: &mut Db, client: ClientRef, error: Option<Error>) -> bool {
        match self.connection_mut(client).map(|connection| &connection.stall) {
            Some(Stall::Blocked(waiter, _)) if waiter.expire() => {}
            // It has been served, and the message that says so is on its way.
            Some(Stall::Blocked(..)) => return false,
            _ => return self.node.end_wait_for_acks(client, error),
        }
        let Some(mut connection) = self.seats[client.index as usize].connection.take() else { return false };
        self.stop_waiting(db, &mut connection);
        let mut reply = Reply::new(connection.session.caller.protocol);
        match error {
            Some(error) => error.write_to(&mut reply, ""),
            None => reply.null_array(),
        }
        connection.answer(&reply);
        self.seats[client.index as usize].connection = Some(connection);
        self.wake(client);
        true
    }

    /// Ends the waits on this core for which `verdict` has an error, such as those on a slot that has left.
    pub fn unblock_where(&mut self, db: &mut Db, verdict: impl Fn(&Shard, &Waiter) -> Option<Error>) {
        let connections = self.seats.iter().filter_map(|seat| seat.connection.as_ref());
        let ended: Vec<_> = connections
            .filter_map(|connection| match &connection.stall {
                Stall::Blocked(waiter, _) => Some((waiter.caller.client, verdict(self, waiter)?)),
                _ => None,
            })
            .collect();
        for (client, error) in ended {
            self.unblock(db, client, Some(error));
        }
    }

    pub(super) fn start_waiting(&mut self, db: &mut Db, connection: &mut Connection, waiter: Arc<Waiter>) {
        let client = waiter.caller.client;
        let timer = waiter.deadline.map(|deadline| {
            // The clock was read to the millisecond below, and a wait must not end early.
            let delay = Duration::from_millis(deadline.saturating_sub(db.now).max(0) as u64 + 1);
            self.after(delay, move |shard, db| _ = shard.unblock(db, client, None))
        });
        // The node became a replica while the command was with another shard.
        if waiter.writes() && self.view.is_read_only() {
            self.after(Duration::ZERO, move |shard, db| _ = shard.unblock(db, client, Some(role_changed())));
        }
        self.node.spanning_waiters.count(&waiter, 1);
        self.stats.blocked_clients.add(1);
        connection.session.card.is_blocked.store(true, Relaxed);
        connection.stall = Stall::Blocked(waiter, timer);
        // If it blocked on another shard, it may have been served before the news came back.
        self.collect_if_served(db, connection);
    }

    pub(super) fn collect_if_served(&mut self, db: &mut Db, connection: &mut Connection) {
        if let Stall::Blocked(waiter, _) = &connection.stall
            && waiter.is_collectable()
            && let Some(reply) = waiter.collect()
        {
            self.stop_waiting(db, connection);
            connection.answer(&reply);
            // The serving may be newer than this turn's mail, so the next request must get in line behind that.
            if self.node.shards[self.id.index()].inbox.is_flagged() {
                self.in_hand = ShardSet::EMPTY;
            }
        }
    }

    /// A client that has hung up is not waited for, and what it sent after a waiting command is dropped.
    pub(super) fn give_up_waiting(&mut self, db: &mut Db, connection: &mut Connection) {
        // What only the node's own work holds up will soon be answered, and the requests after it still run.
        let is_over = match connection.stall {
            Stall::None | Stall::Replies | Stall::Loan { .. } => false,
            // A reply that is on its way is waited for, since the client may still be reading.
            Stall::Blocked(ref waiter, _) => {
                connection.session.is_quitting || waiter.expire() || waiter.is_collectable()
            }
            Stall::Paused => connection.session.is_quitting || !self.view.status.pauses.is_empty(),
            Stall::Parked(_) => connection.session.is_quitting || connection.session.awaits_replicas,
        };
        if is_over {
            if let Stall::Parked(timer) = connection.stall {
                timer.into_iter().for_each(|timer| self.cancel_timer(timer));
                self.node.end_wait_for_acks(connection.session.caller.client, None);
            }
            connection.session.is_quitting = true;
            if let Some(reply) = self.stop_waiting(db, connection) {
                connection.answer(&reply);
            }
        }
    }

    /// Returns the reply if the waiter was served at the last moment.
    fn stop_waiting(&mut self, db: &mut Db, connection: &mut Connection) -> Option<Reply> {
        let Stall::Blocked(waiter, timer) = std::mem::take(&mut connection.stall) else { return None };
        let served = waiter.cancel();
        timer.into_iter().for_each(|timer| self.cancel_timer(timer));
        self.node.spanning_waiters.count(&waiter, -1);
        self.stats.blocked_clients.subtract(1);
        connection.session.card.is_blocked.store(false, Relaxed);
        for index in 0..waiter.keys.len() {
            let (waiter, slot) = (waiter.clone(), Slot::of(&waiter.keys[index]));
            self.at_slot(db, slot, move |_, db| waiter.unlist(db, &waiter.keys[index]));
        }
        served
    }
}

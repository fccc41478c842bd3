//! Connections whose reply comes later: blocked on a key, or deferred until something else answers for them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::base::slot::Slot;
use crate::command::{ClientRef, Error, Result, Waiter};
use crate::engine::connection::session::Session;
use crate::engine::connection::{Connection, Stall};
use crate::engine::context::{Node, Shard};
use crate::engine::state::replication::AckWaiter;
use crate::engine::state::reply_token::ReplyToken;
use crate::engine::state::timer_key::TimerKey;
use crate::engine::work::{loans, replication};
use crate::replication::machine::{Event, Refusal};
use crate::resp::Reply;
use crate::store::{Db, ShardSet};

/// The right to answer a deferred command, from any thread. The first answer counts.
#[derive(Clone)]
pub struct DeferredReply {
    node: &'static Node,
    token: ReplyToken,
}

impl DeferredReply {
    pub(crate) fn new(node: &'static Node, token: ReplyToken) -> DeferredReply {
        DeferredReply { node, token }
    }

    /// A plain value that names this reply, for state that cannot hold a `Node`.
    pub(crate) fn token(&self) -> ReplyToken {
        self.token
    }

    pub fn client(&self) -> ClientRef {
        self.token.caller.client
    }

    pub fn finish(self, answer: impl FnOnce(&mut Reply) -> Result) {
        let mut reply = Reply::new(self.token.caller.protocol);
        let result = answer(&mut reply);
        self.node.post(self.token.caller.client.shard, move |shard, _| {
            if let Err(error) = result {
                reply.clear(0);
                shard.write_rejection(None, &error, &mut reply);
            }
            if self.is_waiting(shard)
                && let Some(connection) = shard.connection_mut(self.client())
            {
                connection.answer(&reply);
                if let Stall::Deferred(Some(timer)) = std::mem::take(&mut connection.stall) {
                    shard.tasks.cancel_timer(timer);
                }
                shard.wake(self.client());
            }
        });
    }

    /// Whether the client is still there and unanswered. Ask on its own core, after its command has returned.
    pub fn is_waiting(&self, shard: &mut Shard) -> bool {
        let connection = shard.connection_mut(self.client());
        connection.is_some_and(|it| {
            matches!(it.stall, Stall::Deferred(_)) && it.session.deferrals == self.token.deferral
        })
    }
}

/// Leaves the running command unanswered, and the connection waiting, until [`DeferredReply::finish`].
/// Only if the caller `may_block`.
pub(crate) fn defer_reply(session: &mut Session, node: &'static Node) -> DeferredReply {
    session.deferrals += 1;
    session.awaits_replicas = false;
    DeferredReply::new(node, ReplyToken { caller: session.caller, deferral: session.deferrals })
}

/// Has a timer cancelled when a client's deferred reply comes, or the client leaves.
pub(crate) fn cancel_with_reply(shard: &mut Shard, client: ClientRef, timer: TimerKey) {
    if let Some(Connection { stall: Stall::Deferred(slot), .. }) = shard.connection_mut(client) {
        *slot = Some(timer);
    }
}

/// Has a thread answer a command that waits for the disk. In a transaction the shard waits instead.
pub(crate) fn answer_in_background(
    shard: &mut Shard,
    call: &mut crate::command::Call,
    session: &mut Session,
    answer: impl FnOnce(&mut Reply) -> Result + Send + 'static,
) -> Result {
    if !call.caller.may_block() {
        return answer(call.reply);
    }
    let deferred = defer_reply(session, shard.node);
    let for_thread = deferred.clone();
    if let Err(error) = crate::base::threads::spawn("answer", || for_thread.finish(answer)) {
        deferred.finish(|_| Err(Error::plain(format!("cannot start a thread: {error}"))));
    }
    Ok(())
}

/// Ends the wait of one of this core's blocked clients, with an error or as if its time were up.
/// Says whether it was waiting.
pub(crate) fn unblock(shard: &mut Shard, db: &mut Db, client: ClientRef, error: Option<Error>) -> bool {
    match shard.connection_mut(client).map(|connection| &connection.stall) {
        Some(Stall::Blocked(waiter, _)) if waiter.expire() => {}
        // The client has been served, and the message that says so is on its way.
        Some(Stall::Blocked(..)) => return false,
        _ => return end_wait_for_acks(shard.node, client, error),
    }
    let Some(mut connection) = shard.clients.sockets[client.index].connection.take() else { return false };
    stop_waiting(shard, db, &mut connection);
    let mut reply = Reply::new(connection.session.caller.protocol);
    match error {
        Some(error) => error.write_to(&mut reply, ""),
        None => reply.null_array(),
    }
    connection.answer(&reply);
    shard.clients.sockets[client.index].connection = Some(connection);
    shard.wake(client);
    true
}

/// Ends the waits on this core for which `verdict` has an error, such as those on a slot that has left.
pub(crate) fn unblock_where(
    shard: &mut Shard,
    db: &mut Db,
    verdict: impl Fn(&Shard, &Waiter) -> Option<Error>,
) {
    let connections = shard.clients.sockets.connections();
    let ended: Vec<_> = connections
        .filter_map(|connection| match &connection.stall {
            Stall::Blocked(waiter, _) => Some((waiter.caller.client, verdict(shard, waiter)?)),
            _ => None,
        })
        .collect();
    for (client, error) in ended {
        unblock(shard, db, client, Some(error));
    }
}

pub(crate) fn start_waiting(
    shard: &mut Shard,
    db: &mut Db,
    connection: &mut Connection,
    waiter: Arc<Waiter>,
) {
    let client = waiter.caller.client;
    let timer = waiter.deadline.map(|deadline| {
        // The clock was read to the millisecond below, and a wait must not end early.
        let delay = Duration::from_millis(deadline.saturating_sub(db.now).max(0) as u64 + 1);
        shard.after(delay, move |shard, db| _ = unblock(shard, db, client, None))
    });
    // The node became a replica while the command was with another shard.
    if waiter.writes() && shard.view.is_read_only() {
        let error = role_changed(shard, &waiter);
        shard.after(Duration::ZERO, move |shard, db| _ = unblock(shard, db, client, Some(error)));
    }
    shard.node.clients.spanning_waiters.count(&waiter, 1);
    shard.stats.blocked_clients.add(1);
    connection.session.info.is_blocked.store(true, Relaxed);
    *connection.session.info.waiter.lock() = Some(waiter.clone());
    connection.stall = Stall::Blocked(waiter, timer);
    // If it blocked on another shard, it may have been served before the news came back.
    collect_if_served(shard, db, connection);
}

pub(crate) fn collect_if_served(shard: &mut Shard, db: &mut Db, connection: &mut Connection) {
    if let Stall::Blocked(waiter, _) = &connection.stall
        && waiter.is_collectable()
        && let Some(reply) = waiter.collect()
    {
        stop_waiting(shard, db, connection);
        connection.answer(&reply);
        // The push that served it may be newer than this turn's messages, so its next request must queue behind those.
        if shard.handle().inbox.is_flagged() {
            shard.mesh.held = ShardSet::EMPTY;
        }
    }
}

/// A client that has hung up is not waited for, and what it sent after a waiting command is dropped.
pub(crate) fn give_up_waiting(shard: &mut Shard, db: &mut Db, connection: &mut Connection) {
    // What only the node's own work holds up will soon be answered, and the requests after it still run.
    let is_over = match connection.stall {
        Stall::None | Stall::Replies | Stall::Loan { .. } => false,
        // A reply that is on its way is waited for, since the client may still be reading.
        Stall::Blocked(ref waiter, _) => {
            connection.session.is_quitting || waiter.expire() || waiter.is_collectable()
        }
        Stall::Paused => connection.session.is_quitting || !shard.view.status.pauses.is_empty(),
        Stall::Deferred(_) => connection.session.is_quitting || connection.session.awaits_replicas,
    };
    if is_over {
        if let Stall::Deferred(timer) = connection.stall {
            timer.into_iter().for_each(|timer| shard.tasks.cancel_timer(timer));
            end_wait_for_acks(shard.node, connection.session.caller.client, None);
        }
        connection.session.is_quitting = true;
        if let Some(reply) = stop_waiting(shard, db, connection) {
            connection.answer(&reply);
        }
    }
}

/// Takes a blocked client off its keys. Returns the reply if it was served at the last moment.
fn stop_waiting(shard: &mut Shard, db: &mut Db, connection: &mut Connection) -> Option<Reply> {
    let Stall::Blocked(waiter, timer) = std::mem::take(&mut connection.stall) else { return None };
    let served = waiter.cancel();
    timer.into_iter().for_each(|timer| shard.tasks.cancel_timer(timer));
    shard.node.clients.spanning_waiters.count(&waiter, -1);
    shard.stats.blocked_clients.subtract(1);
    connection.session.info.is_blocked.store(false, Relaxed);
    *connection.session.info.waiter.lock() = None;
    for index in 0..waiter.keys.len() {
        let (waiter, slot) = (waiter.clone(), Slot::of(&waiter.keys[index]));
        loans::at_slot(shard, db, slot, move |_, db| waiter.unlist(db, &waiter.keys[index]));
    }
    served
}

/// The error for a client that was blocked when the node became a replica.
pub(crate) fn role_changed(shard: &Shard, waiter: &Waiter) -> Error {
    shard.view.redirect_to_master(waiter.caller.flags).unwrap_or_else(|| Refusal::RoleChanged.into())
}

/// Answers a client's `WAIT` or `WAITAOF` now, with the count so far or an error. Says whether it was in one.
fn end_wait_for_acks(node: &'static Node, client: ClientRef, error: Option<Error>) -> bool {
    let mut machine = replication::lock(node);
    let token = machine.waiters().find_map(|waiter| match *waiter {
        AckWaiter::Client(token) if token.caller.client == client => Some(token),
        _ => None,
    });
    let Some(token) = token else { return false };
    // The first answer counts, so the error takes the place of the machine's count.
    if let Some(error) = error {
        DeferredReply::new(node, token).finish(|_| Err(error));
    }
    machine.notify(Event::CancelWait(AckWaiter::Client(token)));
    true
}

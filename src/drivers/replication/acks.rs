//! What replicas have acknowledged, and who waits for that: `WAIT`, `WAITAOF`, `min-replicas-to-write`, shutdown.

use std::time::{Duration, Instant};

use super::feed::{Progress, Stage};
use super::{LinkState, State, link};
use crate::command::{Call, ClientRef, Error, Result};
use crate::engine::connection::session::{LastWrite, Session};
use crate::engine::context::{Node, Shard};
use crate::engine::features::waiting;
use crate::engine::features::waiting::DeferredReply;
use crate::replication::Offset;
use crate::resp::Reply;
use crate::store::UnixMs;

#[derive(Clone, Copy)]
pub(crate) enum Goal {
    Applied { replicas: i64 },
    Synced { local: bool, replicas: i64 },
}

pub(crate) struct AckWaiter {
    pub deferred: DeferredReply,
    offset: Offset,
    goal: Goal,
}

/// How many nodes have got to an offset.
struct Tally {
    local: bool,
    replicas: i64,
}

impl Goal {
    fn is_met(self, tally: &Tally) -> bool {
        match self {
            Goal::Applied { replicas } => tally.replicas >= replicas,
            Goal::Synced { local, replicas } => tally.replicas >= replicas && (tally.local || !local),
        }
    }

    fn report(self, tally: &Tally, reply: &mut Reply) -> Result {
        if matches!(self, Goal::Synced { .. }) {
            reply.array(2);
            reply.integer(tally.local);
        }
        reply.integer(tally.replicas);
        Ok(())
    }
}

impl State {
    pub(crate) fn online(&self) -> impl Iterator<Item = Progress> {
        self.replicas
            .iter()
            .map(|replica| *replica.progress.lock())
            .filter(|progress| progress.stage == Stage::Online)
    }

    fn tally(&self, node: &Node, goal: Goal, offset: Offset) -> Tally {
        match goal {
            Goal::Applied { .. } => Tally {
                local: true,
                replicas: self.online().filter(|it| it.applied >= offset).count() as i64,
            },
            Goal::Synced { .. } => Tally {
                local: node.persistence.synced_offset() >= Some(offset),
                replicas: self.online().filter(|it| it.synced >= Some(offset)).count() as i64,
            },
        }
    }

    pub(crate) fn answer_waiters(&mut self, node: &Node) {
        for waiter in std::mem::take(&mut self.waiters) {
            let tally = self.tally(node, waiter.goal, waiter.offset);
            if waiter.goal.is_met(&tally) {
                waiter.deferred.finish(|reply| waiter.goal.report(&tally, reply));
            } else if matches!(waiter.goal, Goal::Synced { local: true, .. }) && !node.config().appendonly {
                waiter.deferred.finish(|_| Err(aof_disabled()));
            } else {
                self.waiters.push(waiter);
            }
        }
    }

    pub(crate) fn count_good_replicas(&self, node: &Node) {
        let max_lag = node.config().min_replicas_max_lag.as_secs();
        let good = self.online().filter(|progress| progress.last_ack.elapsed().as_secs() <= max_lag).count();
        if node.status().good_replicas != good {
            node.update_status(|status| status.good_replicas = good);
        }
    }
}

/// Says that more of the log is on disk.
pub(crate) fn replication_progressed(node: &Node) {
    let mut state = node.replication.state.lock();
    state.answer_waiters(node);
    if let Some(LinkState::Up(client)) = state.master.as_ref().map(|master| master.link) {
        node.post(client.shard, move |shard, _| link::acknowledge(shard, client));
    }
}

/// How many replicas are past their sync, and how many of those have applied the log up to `offset`.
pub(crate) fn replicas_at(node: &Node, offset: Offset) -> (usize, usize) {
    let state = node.replication.state.lock();
    (state.online().count(), state.online().filter(|replica| replica.applied >= offset).count())
}

pub(crate) fn ask_replicas_for_offsets(node: &Node) {
    node.replication.state.lock().tell_replicas(node, &["REPLCONF", "GETACK", "*"]);
}

/// Passes a `CLUSTER SETSLOT` on, unless there is a Redis replica, which would take it for an error.
pub(crate) fn replicate_setslot(node: &Node, command: &[&str]) {
    let state = node.replication.state.lock();
    if state.replicas.iter().all(|replica| replica.announced.takes_setslot) {
        state.tell_replicas(node, command);
    }
}

/// Answers a client's `WAIT` or `WAITAOF` now, with the count so far or an error. Says whether it was in one.
pub(crate) fn end_wait_for_acks(node: &Node, client: ClientRef, error: Option<Error>) -> bool {
    let mut state = node.replication.state.lock();
    let Some(index) = state.waiters.iter().position(|waiter| waiter.deferred.client() == client) else {
        return false;
    };
    let AckWaiter { deferred, offset, goal } = state.waiters.remove(index);
    deferred.finish(|reply| error.map_or_else(|| goal.report(&state.tally(node, goal, offset), reply), Err));
    true
}

/// Answers when the client's writes have got as far as `goal` asks, or at the deadline.
pub(crate) fn wait_for_acks(
    shard: &mut Shard,
    call: &mut Call,
    session: &mut Session,
    goal: Goal,
    deadline: Option<UnixMs>,
) -> Result {
    let node = shard.node;
    if !call.caller.may_block() {
        // Writes whose effects are not in the log yet cannot have been acknowledged.
        let offset = match session.last_write {
            LastWrite::Before(offset) => offset,
            LastWrite::Recent => {
                let is_unlogged = !call.db.effects.is_empty() || session.unwritten_ticket().is_some();
                node.log.end() + u64::from(is_unlogged)
            }
        };
        return goal.report(&node.replication.state.lock().tally(node, goal, offset), call.reply);
    }
    let deferred = waiting::defer_reply(session, node);
    session.awaits_replicas = true;
    let deadline = deadline.map(|deadline| Duration::from_millis((deadline - call.db.now) as u64));
    shard.after(Duration::ZERO, move |shard, _| list_ack_waiter(shard, deferred, goal, deadline));
    Ok(())
}

fn list_ack_waiter(shard: &mut Shard, deferred: DeferredReply, goal: Goal, timeout: Option<Duration>) {
    let (node, client) = (shard.node, deferred.client());
    if !deferred.is_waiting(shard) {
        return;
    }
    let Some(connection) = shard.connection_mut(client) else { return };
    if let Some(ticket) = connection.session.unwritten_ticket() {
        let retry = move |shard: &mut Shard, _: &mut _| list_ack_waiter(shard, deferred, goal, timeout);
        return ticket.once_written(move || node.post(client.shard, retry));
    }
    let mut state = node.replication.state.lock();
    let offset = match connection.session.last_write {
        LastWrite::Before(offset) => offset,
        // Writes that were not logged are in the snapshot of any replica that acknowledges a later byte.
        LastWrite::Recent => {
            node.log.end() + u64::from(!state.is_recorded && matches!(goal, Goal::Applied { .. }))
        }
    };
    connection.session.last_write = LastWrite::Before(offset);
    let tally = state.tally(node, goal, offset);
    if goal.is_met(&tally) {
        return deferred.finish(|reply| goal.report(&tally, reply));
    }
    state.tell_replicas(node, &["REPLCONF", "GETACK", "*"]);
    if matches!(goal, Goal::Synced { local: true, .. }) {
        node.persistence.request_sync();
    }
    state.waiters.push(AckWaiter { deferred, offset, goal });
    if let Some(timeout) = timeout {
        let timer = shard.after(timeout, move |_, _| _ = end_wait_for_acks(node, client, None));
        waiting::cancel_with_reply(shard, client, timer);
    }
}

pub(crate) fn aof_disabled() -> Error {
    Error::plain("WAITAOF cannot be used when numlocal is set but appendonly is disabled.")
}

/// With writes paused, gives the replicas until the deadline to take all of the log. Says whether they did.
pub fn wait_for_replicas(node: &Node, deadline: Instant, is_called_off: impl Fn() -> bool) -> bool {
    let end = node.log.end();
    let is_behind = || node.replication.state.lock().online().any(|replica| replica.applied < end);
    if is_behind() && !node.status().is_replica {
        node.log.append(&["REPLCONF", "GETACK", "*"]);
    }
    while is_behind() {
        if Instant::now() >= deadline || is_called_off() {
            return false;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    true
}

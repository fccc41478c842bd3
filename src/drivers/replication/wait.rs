//! Clients in `WAIT` and `WAITAOF`: which offset they wait for, their timeouts and their replies.

use std::time::Duration;

use crate::command::{Call, Result};
use crate::engine::connection::session::{LastWrite, Session};
use crate::engine::context::{Node, Shard};
use crate::engine::features::waiting;
use crate::engine::features::waiting::DeferredReply;
use crate::engine::state::replication::AckWaiter;
use crate::engine::state::reply_token::ReplyToken;
use crate::engine::work::replication;
use crate::replication::machine::{Event, Goal, Refusal, Tally};
use crate::resp::Reply;
use crate::store::{ShardId, UnixMs};

/// Answers when the client's writes have got as far as `goal` asks, or at the time of `until`. In a transaction,
/// and in a script, which has no `session`, it answers at once.
pub(super) fn wait_for_acks(
    shard: &mut Shard,
    call: &mut Call,
    session: Option<&mut Session>,
    goal: Goal,
    until: Option<UnixMs>,
) -> Result {
    let node = shard.node;
    let session = match session {
        Some(session) if call.caller.may_block() => session,
        session => {
            let offset = match session {
                Some(Session { last_write: LastWrite::Before(offset), .. }) => *offset,
                // Writes whose effects are not in the log yet cannot have been acknowledged.
                Some(session) => {
                    node.log.end()
                        + u64::from(!call.db.effects.is_empty() || session.unwritten_ticket().is_some())
                }
                None => {
                    node.log.end()
                        + u64::from(
                            !call.db.effects.is_empty()
                                || !call.db.keyspaces().all(|it| is_logged(node, it.shard)),
                        )
                }
            };
            report(replication::lock(node).tally(goal, offset), call.reply);
            return Ok(());
        }
    };
    let deferred = waiting::defer_reply(session, node);
    session.awaits_replicas = true;
    let timeout = until.map(|until| Duration::from_millis((until - call.db.now) as u64));
    shard.after(Duration::ZERO, move |shard, _| begin_wait(shard, deferred, goal, timeout));
    Ok(())
}

/// Whether all earlier changes of a shard's data are in the log.
fn is_logged(node: &Node, shard: ShardId) -> bool {
    node.shards[shard.index()].log_progress.unwritten().is_none()
}

/// Gives the wait to the machine, as soon as the client's last write is in the log.
fn begin_wait(shard: &mut Shard, deferred: DeferredReply, goal: Goal, timeout: Option<Duration>) {
    let (node, client, token) = (shard.node, deferred.client(), AckWaiter::Client(deferred.token()));
    if !deferred.is_waiting(shard) {
        return;
    }
    let Some(connection) = shard.connection_mut(client) else { return };
    if let Some(ticket) = connection.session.unwritten_ticket() {
        let retry = move |shard: &mut Shard, _: &mut _| begin_wait(shard, deferred, goal, timeout);
        return ticket.once_written(move || node.post(client.shard, retry));
    }
    let mut machine = replication::lock(node);
    let offset = match connection.session.last_write {
        LastWrite::Before(offset) => offset,
        LastWrite::Recent => machine.offset_to_await(goal, node.log.end()),
    };
    connection.session.last_write = LastWrite::Before(offset);
    machine.notify(Event::Wait { token, goal, offset });
    let is_unanswered = machine.waiters().next_back() == Some(&token);
    if let Some(timeout) = timeout.filter(|_| is_unanswered) {
        let timer = shard.after(timeout, move |_, _| replication::notify(node, Event::CancelWait(token)));
        waiting::cancel_with_reply(shard, client, timer);
    }
}

pub(super) fn answer(node: &'static Node, token: ReplyToken, outcome: std::result::Result<Tally, Refusal>) {
    DeferredReply::new(node, token).finish(|reply| {
        report(outcome?, reply);
        Ok(())
    });
}

fn report(tally: Tally, reply: &mut Reply) {
    if let Some(local) = tally.local {
        reply.array(2);
        reply.integer(local);
    }
    reply.integer(tally.replicas);
}

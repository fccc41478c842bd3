//! Gives each batch of work its place in the log, and keeps its replies back until it is there.
//!
//! A batch's ticket follows the last unwritten ticket of each shard that it ran on, and of each connection that wrote
//! in it. Usually there is none, and its effects enter the log as it ends. A reply to a write leaves only after that,
//! and with `appendfsync always` any reply that could reveal data leaves only once the log is on disk.

use std::cell::RefCell;

use crate::engine::connection::Connection;
use crate::engine::connection::revealed::ReleaseCondition;
use crate::engine::context::{Node, Shard};
use crate::engine::mesh::tickets::OuterBatch;
use crate::replication::LogTicket;
use crate::runtime::SocketId;
use crate::store::{Db, Effects, ShardSet};

thread_local! {
    /// With `appendfsync always`, the running batch's ticket, for pushes, which are sent through the `Node`.
    static PUSH_CAUSE: RefCell<Option<LogTicket>> = const { RefCell::new(None) };
}

/// The ticket of the work on this thread that is sending a push, if the push must wait for the disk.
pub(crate) fn push_cause() -> Option<LogTicket> {
    PUSH_CAUSE.with_borrow(Clone::clone)
}

/// Starts a batch's logging. `shared` is the ticket that forwarded requests came with.
#[inline]
pub(crate) fn begin_batch(shard: &mut Shard, db: &mut Db, shared: Option<LogTicket>) -> OuterBatch {
    let status = &shard.view.status;
    db.effects.enabled = status.is_logging && !status.is_relaying;
    let outer = shard.mesh.tickets.begin_batch(status.is_logging, shared);
    if shard.mesh.tickets.is_batch_logged() {
        count_batch(shard, &outer);
        name_push_cause(shard);
    }
    outer
}

#[inline]
pub(crate) fn end_batch(shard: &mut Shard, db: &mut Db, outer: OuterBatch) {
    db.effects.enabled = false;
    let is_logged = shard.mesh.tickets.is_batch_logged();
    if is_logged {
        deliver_effects(shard, db.held(), &mut db.effects);
        count_batch(shard, &outer);
    }
    db.effects.clear();
    shard.mesh.tickets.end_batch(outer);
    if is_logged {
        name_push_cause(shard);
    }
}

fn count_batch(shard: &Shard, outer: &OuterBatch) {
    if !outer.is_logged() {
        shard.handle().log_progress.count_batch();
    }
}

fn name_push_cause(shard: &mut Shard) {
    PUSH_CAUSE.set(if shard.view.status.holds_replies {
        shard.mesh.tickets.current().cloned()
    } else {
        None
    });
}

fn deliver_effects(shard: &mut Shard, held: ShardSet, effects: &mut Effects) {
    let (node, has_effects) = (shard.node, !effects.is_empty());
    if has_effects {
        shard.mesh.tickets.current();
    }
    let Some(ticket) = shard.mesh.tickets.take_issued() else { return };
    let progress = || held.iter().map(|id| &node.shards[id.index()].log_progress);
    progress().filter_map(|progress| progress.unwritten()).for_each(|last| ticket.follow(&last));
    node.log.deliver_part(&ticket, held, effects);
    if has_effects && !ticket.is_written() {
        progress().for_each(|progress| progress.set_unwritten(&ticket));
    }
}

/// From inside a long script: lets the commands that ran before it in the same batch enter the log without it.
pub(crate) fn log_finished_commands(shard: &mut Shard, db: &mut Db) {
    if shard.mesh.tickets.may_split_batch() {
        deliver_effects(shard, db.held(), &mut db.effects.take_finished());
        name_push_cause(shard);
    }
}

/// The shards with writes that cannot enter the log before the running batch ends.
pub(crate) fn shards_held_up(shard: &Shard) -> ShardSet {
    shard.mesh.tickets.issued().map_or(ShardSet::EMPTY, LogTicket::shards_held_up)
}

/// Calls `callback`, on any thread, once what the running batch changes is in the log.
pub(crate) fn once_logged(shard: &mut Shard, callback: impl FnOnce() + Send + 'static) {
    match shard.mesh.tickets.current() {
        Some(ticket) => ticket.once_written(callback),
        None => callback(),
    }
}

/// Ties a connection to the running batch's ticket, because it has written there or its reads must wait for the disk.
#[inline]
pub(crate) fn join_batch(shard: &mut Shard, connection: &mut Connection) {
    let Some(ticket) = shard.mesh.tickets.current() else { return };
    connection.session.continue_under(ticket);
    // A master is sent acknowledgements, not replies.
    if !connection.session.is_replayed() {
        connection.revealed.add(ticket);
    }
}

/// Sends as much of a connection's output as the log allows. Replies are set aside with what they wait for, so
/// that later ones cannot keep them waiting.
pub(crate) fn send_when_logged(shard: &mut Shard, id: SocketId) {
    let (node, home) = (shard.node, shard.id);
    let Some(connection) = &mut shard.clients.sockets[id].connection else { return };
    while connection.held.is_some() || !connection.output.is_empty() {
        let awaits_disk = shard.view.status.holds_replies && connection.may_reveal_data();
        let held = connection.held.get_or_insert_with(|| {
            let tickets = std::mem::take(&mut connection.revealed);
            let condition = ReleaseCondition::new(tickets, awaits_disk, move || node.wake(home));
            Box::new((condition, std::mem::take(&mut connection.output)))
        });
        let (condition, replies) = &mut **held;
        if !condition.is_met(&node.log) {
            return shard.clients.sockets.flush_next_turn(id);
        }
        shard.clients.ring.send(id, replies);
        if connection.held.take_if(|held| held.1.is_empty()).is_none() {
            return;
        }
    }
}

/// A condition, for other threads to poll, that holds once all the work that has run so far is in the log.
pub(crate) fn all_logged(node: &Node) -> impl FnMut() -> bool {
    let progress = || node.shards.iter().map(|shard| &shard.log_progress);
    let mut running: Vec<_> = progress().filter_map(|it| Some((it, it.running_batch()?))).collect();
    let mut unwritten: Option<Vec<LogTicket>> = None;
    move || {
        running.retain(|(progress, batch)| progress.running_batch() == Some(*batch));
        let tickets = || progress().filter_map(|it| it.unwritten()).collect();
        running.is_empty() && unwritten.get_or_insert_with(tickets).iter().all(LogTicket::is_written)
    }
}

//! Carries what clients are sent unasked (messages, invalidations, `MONITOR` lines) to their cores and outputs.
//!
//! A push is in its core's mailbox before the reply to the command that caused it leaves, and a core empties its
//! mailbox before it runs newly received requests. So a client never sees a reply ahead of an earlier push.

use super::{client_memory, disconnect};
use crate::command::{CallerFlags, ClientRef};
use crate::engine::connection::Connection;
use crate::engine::connection::push::{PendingPush, Push};
use crate::engine::context::Shard;
use crate::engine::state::view::OutputLimit;
use crate::replication::LogTicket;
use crate::store::Db;

#[cold]
pub(crate) fn deliver_pushes(shard: &mut Shard, db: &mut Db) {
    let batch = shard.handle().pending_pushes.take(&shard.node.pubsub.congestion);
    if batch.was_congested() {
        shard.node.wake_all();
    }
    let push_targets = std::mem::take(&mut shard.push_targets);
    for (pending, cause) in &batch.items {
        let (clients, push) = match pending {
            PendingPush::To(client, push) => {
                push_to(shard, db, *client, push, cause.as_ref());
                continue;
            }
            PendingPush::ToSubscribers(kind, name, push) => (push_targets.subscribers.of(*kind, name), push),
            PendingPush::ToMonitors(push) => (Some(&push_targets.monitors), push),
        };
        clients.into_iter().flatten().for_each(|&client| push_to(shard, db, client, push, cause.as_ref()));
    }
    shard.push_targets = push_targets;
    if batch.dropped > 0 {
        tracing::warn!(
            "shard {} fell too far behind with pushes; closing the clients that wait for any",
            shard.id
        );
        disconnect_listeners(shard, db);
    }
}

/// Whether the connection's next request may go to another shard before the earlier ones are answered.
#[inline]
pub(crate) fn may_run_ahead(shard: &Shard, connection: &Connection) -> bool {
    shard.clients.sockets[connection.session.caller.client.index].late_pushes.is_empty()
        && shard.view.status.monitored.is_empty()
}

/// Adds a push to a client's output. One with a `cause` leaves only once that ticket is on disk.
pub(crate) fn push_to(
    shard: &mut Shard,
    db: &mut Db,
    client: ClientRef,
    push: &Push,
    cause: Option<&LogTicket>,
) {
    let Some(entry) = shard.clients.sockets.get_mut(client.index).filter(|entry| !entry.is_write_closed)
    else {
        return;
    };
    match entry.connection.as_deref_mut() {
        Some(connection) if connection.session.caller.client != client => return,
        Some(connection) if !connection.is_owed_replies() && entry.late_pushes.is_empty() => {
            push.write(&connection.session, &mut connection.output);
            cause.into_iter().for_each(|ticket| connection.revealed.add(ticket));
        }
        _ => entry.late_pushes.add(client, push, cause),
    }
    // One batch, copied to many clients, must not grow far past their limits before it is flushed.
    if let Some(connection) = &entry.connection {
        let limit = connection.session.output_limit(&shard.view).hard;
        if limit != 0 && connection.output.len() + entry.late_pushes.byte_len() >= limit {
            client_memory::note_over_limit(shard, client, OutputLimit::OutputBuffer);
            disconnect::disconnect(shard, db, client);
        }
    }
    shard.flush_later(client.index);
    if shard.view.client_memory_limit != 0 {
        client_memory::check_growing_client(shard, db, client.index);
    }
}

/// Closes the clients that may have missed a dropped push, since nothing else can tell them of it.
fn disconnect_listeners(shard: &mut Shard, db: &mut Db) {
    let listens = CallerFlags::SUBSCRIBED | CallerFlags::MONITORING;
    let sessions = shard.clients.sockets.connections().map(|connection| &connection.session);
    let listeners = sessions.filter(|it| it.caller.flags.intersects(listens) || it.tracking.is_some());
    for client in listeners.map(|session| session.caller.client).collect::<Vec<_>>() {
        disconnect::disconnect(shard, db, client);
    }
}

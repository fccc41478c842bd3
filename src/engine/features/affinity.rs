//! Moves a connection to the core that owns most of what it asks for.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{disconnect, pushes, security};
use crate::command::ClientRef;
use crate::engine::connection::Connection;
use crate::engine::connection::push::Push;
use crate::engine::context::Shard;
use crate::engine::mesh::message::Message;
use crate::runtime::{SocketId, Stream};
use crate::store::Db;

/// A move is given up if the connection is not idle by then: its client may be waiting for it to be read from.
const TIMEOUT: Duration = Duration::from_millis(50);

/// Takes the next step in a connection's move to another core. Says whether it is leaving, and must not be read from.
#[cold]
pub(crate) fn try_to_move(shard: &mut Shard, id: SocketId) -> bool {
    let (node, entry) = (shard.node, &mut shard.clients.sockets[id]);
    let is_woken = entry.is_woken();
    let Some(connection) = &mut entry.connection else { return false };
    let is_free =
        shard.view.config.move_connections && !entry.is_write_closed && connection.is_free_to_move();
    let is_at_rest = !is_woken && entry.late_pushes.is_empty() && connection.is_at_rest();
    let (client, affinity) = (connection.session.caller.client, &mut connection.affinity);
    let is_new = affinity.destination().is_none();
    if is_new {
        // Sockets cost more than forwarding does, so a core that has its share of them gets no more.
        let most_clients = (node.client_count() / node.shards.len() * 5 / 4).max(1);
        affinity.begin_move(|core| {
            is_free && node.shards[core.index()].stats.clients.load(Relaxed) <= most_clients
        });
    } else if !is_free {
        affinity.end_move();
    }
    let Some(destination) = affinity.destination() else { return false };
    if is_new {
        shard.after(TIMEOUT, move |shard, _| {
            if let Some(connection) = shard.connection_mut(client) {
                connection.affinity.end_move();
                shard.flush_later(id);
            }
        });
    }
    shard.clients.ring.set_receiving(id, false);
    if is_at_rest && let Some(stream) = shard.clients.ring.remove(id) {
        let mut connection = shard.clients.sockets[id].connection.take().expect("it was just looked at");
        connection.affinity.end_move();
        connection.counted.replace(Default::default(), shard.stats);
        // In this order the node never has fewer clients than it counts.
        node.shards[destination.index()].stats.clients.fetch_add(1, Relaxed);
        shard.stats.clients.fetch_sub(1, Relaxed);
        shard.stats.connections_moved.add(1);
        node.shards[destination.index()].inbox.send(Message::TakeIn(stream, connection));
    }
    true
}

/// Takes in a connection from another core, and makes up for the wake-ups and kills that missed it on the way.
pub(crate) fn take_in(shard: &mut Shard, db: &mut Db, stream: Stream, mut connection: Box<Connection>) {
    let index = shard.clients.ring.add(stream);
    let client = ClientRef { shard: shard.id, index, ..connection.session.caller.client };
    let (info, is_listed) = shard.node.clients.relocate(&connection.session.info, client);
    let takes_invalidations = info.takes_invalidations.load(Relaxed);
    (connection.session.info, connection.session.caller.client) = (info, client);
    shard.clients.sockets.insert(index, connection);
    shard.flush_later(index);
    if !is_listed {
        return disconnect::disconnect(shard, db, client);
    }
    security::review_session(shard, db, index);
    if takes_invalidations {
        pushes::push_to(shard, db, client, &Push::Invalidation(None), None);
    }
}

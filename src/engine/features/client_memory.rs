//! Counts what clients make the node hold, and closes the largest clients when that is over `maxmemory-clients`.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::disconnect;
use crate::command::{CallerFlags, ClientRef};
use crate::engine::connection::Connection;
use crate::engine::context::{Node, Shard};
use crate::engine::state::view::{OutputLimit, SPARED};
use crate::runtime::SocketId;
use crate::store::Db;

/// A client with a limit has it checked each time that its output has grown by this much.
const OUTPUT_PER_TURN: usize = 256 * 1024;
/// Between ticks, a shard looks at the limit when its own clients have grown by this much.
const CHECK_EVERY_BYTES: u64 = 64 * 1024;

pub(crate) fn client_bytes(node: &Node) -> u64 {
    node.total(|stats| &stats.client_bytes) + node.clients.remote_bytes.load(Relaxed) as u64
}

/// Takes the largest clients off the list until the rest fit in `limit`, and gives them to `close`.
pub(crate) fn choose_clients_to_evict(node: &Node, limit: usize, mut close: impl FnMut(ClientRef)) {
    /// Held while clients are chosen: two shards at once would each close enough of them.
    static EVICTING: Mutex<()> = Mutex::new(());

    if client_bytes(node) <= limit as u64 {
        return;
    }
    let _turn = EVICTING.lock();
    let evictable = node.clients.all().into_iter().filter(|it| !it.details.lock().flags.intersects(SPARED));
    let mut clients: Vec<_> = evictable.map(|info| (info.memory_bytes(), info.client)).collect();
    let mut total: usize = clients.iter().map(|(bytes, _)| bytes).sum();
    if total > limit {
        clients.sort_unstable_by_key(|&client| Reverse(client));
    }
    for (bytes, client) in clients {
        if total <= limit {
            break;
        }
        total -= bytes;
        node.clients.remove(client.id).into_iter().for_each(&mut close);
    }
}

/// The length of output at which a connection's requests stop running until its limits have been checked.
#[inline]
pub(crate) fn output_budget(shard: &Shard, connection: &Connection) -> usize {
    let session = &connection.session;
    match shard.view.reply_ceiling(session.output_limit(&shard.view).hard, session.caller.flags) {
        (0, _) => usize::MAX,
        _ => connection.output.len() + OUTPUT_PER_TURN,
    }
}

/// Applies `maxmemory-clients` in the middle of a turn, in which any number of clients may grow.
pub(crate) fn check_growing_client(shard: &mut Shard, db: &mut Db, id: SocketId) {
    let entry = &mut shard.clients.sockets[id];
    let Some(connection) = entry.connection.as_mut().filter(|_| !entry.is_write_closed) else { return };
    let unsent = shard.clients.ring.unsent(id) + connection.output_bytes() + entry.late_pushes.byte_len();
    // Less than this is usually sent in the same turn.
    if unsent as u64 >= CHECK_EVERY_BYTES {
        connection.count_buffers(unsent, shard.stats);
        check_client_memory(shard, db);
    }
}

#[inline]
pub(crate) fn check_client_memory(shard: &mut Shard, db: &mut Db) {
    if shard.view.client_memory_limit != 0 {
        let own = shard.stats.client_bytes.get();
        shard.clients.bytes_at_last_check = shard.clients.bytes_at_last_check.min(own);
        if own - shard.clients.bytes_at_last_check > CHECK_EVERY_BYTES {
            evict_clients(shard, db);
        }
    }
}

pub(crate) fn evict_clients(shard: &mut Shard, db: &mut Db) {
    let mut evicted = Vec::new();
    if let Some(limit) = shard.view.memory_limit_for(CallerFlags::empty()) {
        choose_clients_to_evict(shard.node, limit, |client| evicted.push(client));
    }
    for client in evicted {
        evict_client(shard, client);
        if client.shard == shard.id {
            drop_output(shard, db, client);
        }
    }
    shard.clients.bytes_at_last_check = shard.stats.client_bytes.get();
}

/// Has a client that was taken off the list closed, on whichever core it is.
pub(crate) fn evict_client(shard: &Shard, client: ClientRef) {
    note_over_limit(shard, client, OutputLimit::MaxmemoryClients);
    shard.node.post(client.shard, move |shard, db| drop_output(shard, db, client));
}

/// Disconnects one of this core's clients, and frees its output without waiting for the end of the turn.
pub(crate) fn drop_output(shard: &mut Shard, db: &mut Db, client: ClientRef) {
    disconnect::disconnect(shard, db, client);
    let stats = shard.stats;
    let Some(connection) = shard.connection_mut(client) else { return };
    connection.output.clear(0);
    connection.awaited.iter_mut().for_each(|awaited| awaited.is_muted = true);
    connection.count_buffers(0, stats);
}

/// Closes the connection that is being served, which `disconnect` cannot reach, for having too much output.
#[cold]
pub(crate) fn close_over_limit(shard: &mut Shard, connection: &mut Connection, limit: OutputLimit) {
    let client = connection.session.caller.client;
    note_over_limit(shard, client, limit);
    connection.session.is_quitting = true;
    connection.output.clear(0);
    shard.clients.sockets[client.index].is_write_closed = true;
}

#[cold]
pub(crate) fn note_over_limit(shard: &Shard, client: ClientRef, limit: OutputLimit) {
    let (counter, reason) = match limit {
        OutputLimit::OutputBuffer => {
            (&shard.stats.over_output_limit, "it is over client-output-buffer-limit")
        }
        OutputLimit::MaxmemoryClients => (&shard.stats.evicted_clients, "clients are over maxmemory-clients"),
    };
    counter.add(1);
    tracing::warn!("closing client {}: {reason}", client.id);
}

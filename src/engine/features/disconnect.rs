//! Ends a connection, or its input.

use super::waiting;
use crate::command::ClientRef;
use crate::engine::context::Shard;
use crate::runtime::SocketId;
use crate::store::Db;

/// Closes one of this core's connections without running or sending anything more.
pub(crate) fn disconnect(shard: &mut Shard, db: &mut Db, client: ClientRef) {
    let Some(connection) = shard.connection_mut(client) else { return };
    connection.session.is_quitting = true;
    shard.clients.sockets[client.index].is_write_closed = true;
    end_input(shard, db, client.index);
}

/// Takes a waiting client off its keys at once, so that nothing is popped for a client that has gone.
pub(crate) fn end_input(shard: &mut Shard, db: &mut Db, id: SocketId) {
    shard.clients.sockets[id].has_ended = true;
    if let Some(mut connection) = shard.clients.sockets[id].connection.take() {
        waiting::give_up_waiting(shard, db, &mut connection);
        shard.clients.sockets[id].connection = Some(connection);
    }
    shard.clients.sockets.wake(id);
}

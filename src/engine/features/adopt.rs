//! Makes a socket one of a core's connections.

use std::os::fd::OwnedFd;

use socket2::Socket;

use crate::command::ClientRef;
use crate::engine::connection::session::Session;
use crate::engine::connection::{Connection, listen};
use crate::engine::context::Shard;
use crate::runtime::clock;

/// Makes a socket, already counted among this shard's clients, one of its connections.
pub(crate) fn adopt(shard: &mut Shard, socket: Socket) -> ClientRef {
    let endpoints = listen::prepare(&socket, &shard.view.config);
    let index = shard.clients.ring.add(OwnedFd::from(socket).into());
    let client = ClientRef { id: shard.node.clients.next_id(), shard: shard.id, index };
    let session = Session::new(shard.node.clients.add(client, endpoints, clock::unix_ms()));
    shard.clients.sockets.insert(index, Connection::new(session));
    client
}

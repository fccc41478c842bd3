//! Accepts connections, on a thread for each kind of port.
//!
//! No ring accepts. One would take a whole burst before any limit could be checked, would keep connections waiting
//! behind a stuck shard, and would hold the port for a moment after the process has gone.

use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::net::{SendFlags, send};
use socket2::Socket;

use crate::engine::context::Node;
use crate::engine::mesh::message::Message;
use crate::runtime::descriptors;
use crate::store::ShardId;

const RETRY_DELAY: Duration = Duration::from_millis(100);

/// Serves the client ports. A listener that comes with a shard is on that core's own port.
pub(crate) fn accept_clients(
    node: &'static Node,
    listeners: Vec<(Socket, Option<ShardId>)>,
) -> Result<(), String> {
    let (listeners, cores): (Vec<_>, Vec<_>) = listeners.into_iter().unzip();
    let stats = &node.shards[0].stats;
    accept_in_background("accept", listeners, move |listener, socket| {
        if node.client_count() >= node.config().maxclients {
            stats.connections_rejected.add_shared(1);
            let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
            let _ = send(&socket, b"-ERR max number of clients reached\r\n", flags);
            return;
        }
        let socket = with_spare_descriptor(socket, descriptors::KEPT_FROM_CLIENTS);
        stats.connections_received.add(1);
        let shard = &node.shards[cores[listener].unwrap_or_else(|| least_loaded(node)).index()];
        shard.stats.clients.fetch_add(1, Relaxed);
        shard.inbox.send(Message::Adopt(socket));
    })
}

/// Serves a port of the control core, which `admit` runs on.
pub(crate) fn accept_on_control(
    node: &'static Node,
    thread_name: &str,
    listeners: Vec<Socket>,
    admit: impl Fn(Socket) + Clone + Send + 'static,
) -> Result<(), String> {
    accept_in_background(thread_name, listeners, move |_, socket| {
        let (socket, admit) = (with_spare_descriptor(socket, descriptors::KEPT_FOR_FILES), admit.clone());
        // One at a time, so that a flood of connections waits in the kernel and not before the bus's work.
        let (done, is_done) = std::sync::mpsc::channel::<()>();
        node.post_to_control(move || {
            crate::runtime::spawn(async move {
                admit(socket);
                drop(done);
            });
        });
        let _ = is_done.recv();
    })
}

/// The shard with the fewest clients, among those that no script keeps busy if there are any.
fn least_loaded(node: &Node) -> ShardId {
    let busy = node.status().busy;
    let load =
        |shard: &ShardId| (busy.contains(*shard), node.shards[shard.index()].stats.clients.load(Relaxed));
    node.all_shards().iter().min_by_key(load).unwrap_or_default()
}

/// Waits until the connection can have a descriptor below the last `kept`. Later ones wait in the kernel's queue.
fn with_spare_descriptor(mut socket: Socket, kept: u64) -> Socket {
    let Err(error) = descriptors::check_spare(&socket, kept) else { return socket };
    tracing::warn!("new connections must wait, since the last descriptors are kept for files: {error}");
    while descriptors::check_spare(&socket, kept).is_err() {
        std::thread::sleep(RETRY_DELAY);
        socket = socket.try_clone().unwrap_or(socket);
    }
    socket
}

/// `admit` gets each connection with the index of its listener.
fn accept_in_background(
    thread_name: &str,
    listeners: Vec<Socket>,
    mut admit: impl FnMut(usize, Socket) + Send + 'static,
) -> Result<(), String> {
    let prepared = listeners.iter().try_for_each(|listener| listener.set_nonblocking(true));
    let started = prepared.and_then(|()| {
        crate::base::threads::spawn(thread_name, move || {
            let mut watched: Vec<_> = listeners.iter().map(|it| PollFd::new(it, PollFlags::IN)).collect();
            loop {
                // After an interrupted wait, `accept` finds nothing and the wait begins again.
                let _ = poll(&mut watched, None);
                for index in (0..watched.len()).filter(|&index| !watched[index].revents().is_empty()) {
                    match listeners[index].accept() {
                        Ok((socket, _)) => admit(index, socket),
                        Err(error) if is_transient(&error) => {}
                        Err(error) => {
                            tracing::warn!("cannot accept a connection: {error}; trying again shortly");
                            std::thread::sleep(RETRY_DELAY);
                        }
                    }
                }
            }
        })
    });
    started.map(drop).map_err(|error| format!("cannot start accepting connections: {error}"))
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionAborted | ErrorKind::Interrupted)
}

//! A connection's life on its shard: taking it on, sending its replies, limiting it and closing it.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use socket2::Socket;

use crate::command::CallerFlags;
use crate::drivers::replication::feed;
use crate::engine::connection::session::Session;
use crate::engine::connection::{Stall, listen};
use crate::engine::context::Shard;
use crate::engine::features::{
    addresses, adopt, affinity, client_memory, disconnect, fence, monitor, pubsub, security, tracking,
    waiting, watch,
};
use crate::engine::state::view::OutputLimit;
use crate::engine::work::tickets;
use crate::runtime::{Event, SocketId, clock};
use crate::store::Db;

/// A connection that is this far ahead of its requests' running is not read from for a while.
const READ_AHEAD_BYTES: usize = 4 << 20;
/// So much output does not wait for the rest of its batch.
const WORTH_SENDING_BYTES: usize = 16 * 1024;
/// The most that a client may have buffered before it has authenticated.
const UNAUTHENTICATED_BYTES: usize = 1 << 20;
/// Buffers for forwarding are given back once they have gone unused for this many ticks.
const TRIM_TICKS: usize = 100;
/// Buffers are given back by a connection that has been idle this long.
const SHRINK_AFTER_MS: i64 = 2000;

pub(crate) fn take_events(shard: &mut Shard, db: &mut Db) {
    while let Some(event) = shard.clients.ring.next_event() {
        match event {
            Event::Received(id, buffer) => {
                shard.stats.reads.add(1);
                shard.clients.arrivals.push_back((id, buffer));
            }
            Event::Filled(id, bytes) => {
                shard.stats.reads.add(1);
                take_filled(shard, id, bytes);
            }
            Event::Sent(id) => {
                shard.stats.writes.add(1);
                shard.flush_later(id);
            }
            Event::Stopped(id) => shard.flush_later(id),
            Event::Ended(id) => disconnect::end_input(shard, db, id),
            Event::SendFailed(id) => {
                shard.clients.sockets[id].is_write_closed = true;
                shard.flush_later(id);
            }
            Event::Accepted { .. } => unreachable!("a shard's ring has no listeners"),
        }
    }
}

/// Takes on a client that has connected to this node.
pub(crate) fn welcome(shard: &mut Shard, db: &mut Db, socket: Socket) {
    let port = listen::port_of(&socket);
    let client = adopt::adopt(shard, socket);
    if port.is_some_and(|port| shard.node.process.core_ports.contains(&port))
        && let Some(connection) = shard.connection_mut(client)
    {
        connection.session.caller.flags |= CallerFlags::BY_CORE_PORT;
    }
    if port.is_some_and(|port| addresses::is_tls_port(shard, port)) {
        match shard.node.published.tls.get().clients.as_ref().and_then(|acceptor| acceptor.session().ok()) {
            Some(session) => shard.clients.ring.encrypt(client.index, session),
            None => return disconnect::disconnect(shard, db, client),
        }
    }
    security::screen(shard, client);
}

pub(crate) fn flush_connections(shard: &mut Shard, db: &mut Db) {
    if !shard.feeds.is_empty() {
        feed::pump_feeds(shard, db);
        shard.stats.feeds.set(shard.feeds.len() as u64);
        shard.stats.feed_rounds.add(1);
    }
    let is_feed_stalled = &shard.handle().is_feed_stalled;
    if is_feed_stalled.load(Relaxed) && is_feed_stalled.swap(false, SeqCst) {
        shard.node.pubsub.congestion.lower();
        shard.node.wake_all();
    }
    fence::check_lease(shard, db);
    shard.clients.sockets.begin_flushing();
    while let Some(id) = shard.clients.sockets.pop_flush_due() {
        flush_connection(shard, db, id);
    }
    client_memory::check_client_memory(shard, db);
    let counters = std::mem::take(&mut shard.clients.ring.counters);
    shard.stats.system_calls.add(counters.system_calls);
    shard.stats.submissions.add(counters.submissions);
    shard.stats.completions.add(counters.completions);
    shard.stats.zero_copy_sends.add(counters.zero_copy_sends);
    shard.stats.bytes_received.add(counters.bytes_received);
    shard.stats.bytes_sent.add(counters.bytes_sent);
}

#[inline]
fn flush_connection(shard: &mut Shard, db: &mut Db, id: SocketId) {
    let entry = &mut shard.clients.sockets[id];
    let Some(connection) = &mut entry.connection else { return };
    if entry.is_write_closed {
        connection.output.clear(0);
        connection.held = None;
        connection.revealed = Default::default();
    } else if connection.held.is_some() || shard.view.status.holds_replies && connection.may_reveal_data() {
        tickets::send_when_logged(shard, id);
    } else if connection.owed_before_sending == 0 || connection.output.len() >= WORTH_SENDING_BYTES {
        if connection.revealed.are_written() {
            shard.clients.ring.send(id, &mut connection.output);
            if connection.output.is_empty() {
                connection.owed_before_sending = connection.awaited.len();
            }
        } else {
            tickets::send_when_logged(shard, id);
        }
    }
    let entry = &mut shard.clients.sockets[id];
    let is_woken = entry.is_woken();
    let Some(connection) = &mut entry.connection else { return };
    connection.session.unwritten_ticket();
    let is_answered = connection.output.is_empty() && connection.awaited.is_empty();
    connection.has_used_data &= !(is_answered && matches!(connection.stall, Stall::None));

    let late = if entry.is_write_closed || entry.has_ended { 0 } else { entry.late_pushes.byte_len() };
    let in_ring = if entry.is_write_closed { 0 } else { shard.clients.ring.unsent(id) };
    let unsent = in_ring + connection.output_bytes() + late;
    let unused = connection.input.unused().len();
    connection.count_buffers(unsent, shard.stats);
    let is_running = is_woken || !matches!(connection.stall, Stall::None | Stall::Blocked(..));
    // A parked client is read from regardless, so that its hanging up is seen.
    let is_ahead = is_running && !matches!(connection.stall, Stall::Deferred(_));
    let limit = connection.session.output_limit(&shard.view);
    let may_be_over_limit = unused > UNAUTHENTICATED_BYTES || limit.hard | limit.soft != 0;
    let large_request_bytes = connection.request_to_receive(&shard.view.config);
    if entry.has_ended || connection.session.is_quitting {
        shard.clients.ring.set_receiving(id, false);
        if unsent == 0 && !connection.is_owed_replies() && !is_running {
            return close_connection(shard, db, id);
        }
    } else if !(connection.affinity.is_restless(shard.id) && affinity::try_to_move(shard, id)) {
        large_request_bytes.inspect(|&bytes| receive_in_place(shard, id, bytes));
        shard.clients.ring.set_receiving(id, !is_ahead || unused < READ_AHEAD_BYTES);
    }
    if may_be_over_limit {
        enforce_limits(shard, db, id);
    }
}

fn enforce_limits(shard: &mut Shard, db: &mut Db, id: SocketId) {
    let entry = &mut shard.clients.sockets[id];
    let Some(connection) = entry.connection.as_mut().filter(|_| !entry.is_write_closed) else { return };
    let (session, limit) = (&connection.session, connection.session.output_limit(&shard.view));
    let unsent = session.info.output_bytes.load(Relaxed);
    let is_over_output_limit = connection.soft_limit.is_over(limit, unsent);
    let input_limit = if !session.needs_auth(&shard.view) {
        shard.view.config.client_query_buffer_limit
    } else {
        UNAUTHENTICATED_BYTES
    };
    let client = session.caller.client;
    if connection.input.unused().len() > input_limit && !session.is_replayed() {
        shard.stats.over_input_limit.add(1);
        tracing::warn!("closing client {}, which is over client-query-buffer-limit", client.id);
    } else if is_over_output_limit {
        client_memory::note_over_limit(shard, client, OutputLimit::OutputBuffer);
    } else {
        return;
    }
    disconnect::disconnect(shard, db, client);
}

fn close_connection(shard: &mut Shard, db: &mut Db, id: SocketId) {
    let Some(mut connection) = shard.clients.sockets[id].connection.take() else { return };
    waiting::give_up_waiting(shard, db, &mut connection);
    release_session(&mut connection.session, shard, db);
    shard.clients.sockets[id].late_pushes = Default::default();
    shard.node.clients.remove(connection.session.caller.client.id);
    connection.counted.replace(Default::default(), shard.stats);
    shard.stats.clients.fetch_sub(1, Relaxed);
    shard.clients.ring.close(id);
}

/// Housekeeping: looks at a tenth of the connections.
pub(crate) fn sockets_cron(shard: &mut Shard, db: &mut Db) {
    const ROUNDS: usize = 10;
    if shard.tasks.ticks().is_multiple_of(TRIM_TICKS) {
        shard.mesh.outbox.trim();
    }
    let timeout_ms = shard.view.config.timeout.as_millis() as i64;
    for id in shard.clients.sockets.ids().skip(shard.tasks.ticks() % ROUNDS).step_by(ROUNDS) {
        let Some(connection) = &mut shard.clients.sockets[id].connection else { continue };
        // A client that is slowly taking a large reply is not idle.
        let unsent = shard.clients.ring.unsent(id) + connection.output.len();
        if unsent < connection.session.info.output_bytes.load(Relaxed) && connection.session.may_time_out() {
            connection.session.info.last_active.store(db.now, Relaxed);
            connection.count_buffers(unsent, shard.stats);
        }
        let idle_ms = db.now - connection.session.info.last_active.load(Relaxed);
        if idle_ms > SHRINK_AFTER_MS {
            connection.input.shrink();
            connection.count_buffers(connection.session.info.output_bytes.load(Relaxed), shard.stats);
            connection.awaited.shrink_to(0);
            if connection.output.is_empty() {
                connection.output.clear(1024);
            }
        }
        let is_idle = matches!(connection.stall, Stall::None) && connection.session.may_time_out();
        let client = connection.session.caller.client;
        if timeout_ms > 0 && idle_ms > timeout_ms && is_idle {
            disconnect::disconnect(shard, db, client);
        } else if connection.soft_limit.is_running() {
            shard.flush_later(client.index);
        }
    }
}

/// For a connection that has a `Connection::request_to_receive`.
#[cold]
pub(crate) fn receive_in_place(shard: &mut Shard, id: SocketId, request_bytes: usize) {
    if let Some(connection) = &mut shard.clients.sockets[id].connection
        && shard.clients.ring.is_between_receives(id)
    {
        shard.clients.ring.receive_into(id, connection.input.lend(request_bytes));
    }
}

pub(crate) fn take_filled(shard: &mut Shard, id: SocketId, bytes: Vec<u8>) {
    let Some(connection) = &mut shard.clients.sockets[id].connection else { return };
    if connection.input.take_back(bytes) {
        connection.session.info.last_active.store(clock::unix_ms(), Relaxed);
    }
    shard.clients.sockets.wake(id);
}

/// Gives up all that the session holds elsewhere in the node: for `RESET`, and when the connection closes.
pub(crate) fn release_session(session: &mut Session, shard: &mut Shard, db: &mut Db) {
    watch::discard_transaction(session, shard, db);
    pubsub::unsubscribe_from_all(session, shard);
    tracking::set_tracking(session, shard.node, None);
    monitor::set_monitoring(session, shard, false);
    if let Some(feed) = session.feed.take() {
        feed::end_feed(shard.node, session.caller.client, &feed);
    }
}

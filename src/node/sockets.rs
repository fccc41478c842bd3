//! A connection's life on its shard: taking it on, sending its replies, limiting it and closing it.

use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Instant;

use socket2::Socket;

use super::client_memory::OutputLimit;
use super::connection::{Connection, Seat, Stall};
use super::{Session, Shard, listen};
use crate::command::{CallerFlags, ClientRef};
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

impl Shard {
    /// One of this core's connections, unless it has closed or is the one whose command is running.
    pub fn connection_mut(&mut self, client: ClientRef) -> Option<&mut Connection> {
        let connection = self.seats.get_mut(client.index as usize)?.connection.as_deref_mut()?;
        (connection.session.caller.client == client).then_some(connection)
    }

    /// Has a connection's output sent, and its limits checked, at the end of this turn.
    #[inline]
    pub fn flush_later(&mut self, id: SocketId) {
        if !std::mem::replace(&mut self.seats[id as usize].is_flush_due, true) {
            self.flush_due.push(id);
        }
    }

    /// Closes one of this core's connections without running or sending anything more.
    pub fn disconnect(&mut self, db: &mut Db, client: ClientRef) {
        let Some(connection) = self.connection_mut(client) else { return };
        connection.session.is_quitting = true;
        self.seats[client.index as usize].is_deaf = true;
        self.end_input(db, client.index);
    }

    pub(super) fn take_events(&mut self, db: &mut Db) {
        while let Some(event) = self.ring.next_event() {
            match event {
                Event::Received(id, buffer) => {
                    self.stats.reads.add(1);
                    self.arrivals.push_back((id, buffer));
                }
                Event::Filled(id, bytes) => {
                    self.stats.reads.add(1);
                    self.take_filled(id, bytes);
                }
                Event::Sent(id) => {
                    self.stats.writes.add(1);
                    self.flush_later(id);
                }
                Event::Stopped(id) => self.flush_later(id),
                Event::Ended(id) => self.end_input(db, id),
                Event::SendFailed(id) => {
                    self.seats[id as usize].is_deaf = true;
                    self.flush_later(id);
                }
                Event::Accepted { .. } => unreachable!("a shard's ring has no listeners"),
            }
        }
    }

    /// Takes on a client that has connected to this node.
    pub(super) fn welcome(&mut self, db: &mut Db, socket: Socket) {
        let port = listen::port_of(&socket);
        let client = self.adopt(socket);
        if port.is_some_and(|port| self.node.core_ports.contains(&port))
            && let Some(connection) = self.connection_mut(client)
        {
            connection.session.caller.flags |= CallerFlags::BY_CORE_PORT;
        }
        if port.is_some_and(|port| self.is_tls_port(port)) {
            match self.node.tls.get().clients.as_ref().and_then(|acceptor| acceptor.session().ok()) {
                Some(session) => self.ring.encrypt(client.index, session),
                None => return self.disconnect(db, client),
            }
        }
        self.screen(client);
    }

    /// The cores' ports are of the cluster's kind.
    pub(super) fn is_tls_port(&self, port: u16) -> bool {
        port == self.view.config.tls_port
            || self.view.config.tls_cluster && self.node.core_ports.contains(&port)
    }

    /// Makes a socket, already counted among this shard's clients, one of its connections.
    pub(super) fn adopt(&mut self, socket: Socket) -> ClientRef {
        let endpoints = listen::prepare(&socket, &self.view.config);
        let index = self.ring.add(OwnedFd::from(socket).into());
        let client = ClientRef { id: self.node.clients.next_id(), shard: self.id, index };
        let session = Session::new(self.node.clients.add(client, endpoints, clock::unix_ms()));
        self.seat(index, Connection::new(session));
        client
    }

    pub(super) fn seat(&mut self, index: SocketId, connection: Box<Connection>) {
        if self.seats.len() <= index as usize {
            self.seats.resize_with(index as usize + 1, Seat::default);
        }
        let seat = &mut self.seats[index as usize];
        (seat.connection, seat.has_ended, seat.is_deaf) = (Some(connection), false, false);
        seat.has_missed_lapse = false;
    }

    /// Takes a waiting client off its keys at once, so that nothing is popped for a client that has gone.
    fn end_input(&mut self, db: &mut Db, id: SocketId) {
        self.seats[id as usize].has_ended = true;
        if let Some(mut connection) = self.seats[id as usize].connection.take() {
            self.give_up_waiting(db, &mut connection);
            self.seats[id as usize].connection = Some(connection);
        }
        self.wake_seat(id);
    }

    pub(super) fn flush_connections(&mut self, db: &mut Db) {
        if !self.feeds.is_empty() {
            self.pump_feeds(db);
            self.stats.feeds.set(self.feeds.len() as u64);
            self.stats.feed_rounds.add(1);
        }
        let is_feed_stalled = &self.node.shards[self.id.index()].is_feed_stalled;
        if is_feed_stalled.load(Relaxed) && is_feed_stalled.swap(false, SeqCst) {
            self.node.congestion.lower();
            self.node.wake_all();
        }
        self.check_lease(db);
        while let Some(id) = self.holding.pop() {
            self.flush_later(id);
        }
        while let Some(id) = self.flush_due.pop() {
            self.seats[id as usize].is_flush_due = false;
            self.flush(db, id);
        }
        self.check_client_memory(db);
        let counters = std::mem::take(&mut self.ring.counters);
        self.stats.system_calls.add(counters.system_calls);
        self.stats.submissions.add(counters.submissions);
        self.stats.completions.add(counters.completions);
        self.stats.zero_copy_sends.add(counters.zero_copy_sends);
        self.stats.bytes_received.add(counters.bytes_received);
        self.stats.bytes_sent.add(counters.bytes_sent);
    }

    #[inline]
    fn flush(&mut self, db: &mut Db, id: SocketId) {
        let seat = &mut self.seats[id as usize];
        let Some(connection) = &mut seat.connection else { return };
        if seat.is_deaf {
            connection.output.clear(0);
            connection.held = None;
            connection.revealed = Default::default();
        } else if connection.held.is_some() || self.view.status.holds_replies && connection.may_reveal_data()
        {
            self.send_when_logged(id);
        } else if connection.owed_before_sending == 0 || connection.output.len() >= WORTH_SENDING_BYTES {
            if connection.revealed.are_written() {
                self.ring.send(id, &mut connection.output);
                if connection.output.is_empty() {
                    connection.owed_before_sending = connection.awaited.len();
                }
            } else {
                self.send_when_logged(id);
            }
        }
        let seat = &mut self.seats[id as usize];
        let Some(connection) = &mut seat.connection else { return };
        connection.session.unwritten_ticket();
        let is_answered = connection.output.is_empty() && connection.awaited.is_empty();
        connection.has_used_data &= !(is_answered && matches!(connection.stall, Stall::None));

        let late = if seat.is_deaf || seat.has_ended { 0 } else { seat.late_pushes.byte_len() };
        let in_ring = if seat.is_deaf { 0 } else { self.ring.unsent(id) };
        let unsent = in_ring + connection.output_bytes() + late;
        let unused = connection.input.unused().len();
        connection.count_buffers(unsent, self.stats);
        let is_running = seat.is_woken || !matches!(connection.stall, Stall::None | Stall::Blocked(..));
        // A parked client is read from regardless, so that its hanging up is seen.
        let is_ahead = is_running && !matches!(connection.stall, Stall::Parked(_));
        let limit = self.view.output_limit(&connection.session);
        let may_be_over_limit = unused > UNAUTHENTICATED_BYTES || limit.hard | limit.soft != 0;
        let large_request_bytes = connection.request_to_receive(&self.view.config);
        if seat.has_ended || connection.session.is_quitting {
            self.ring.set_receiving(id, false);
            if unsent == 0 && !connection.is_owed_replies() && !is_running {
                return self.close(db, id);
            }
        } else if !(connection.affinity.is_restless(self.id) && self.try_to_move(id)) {
            large_request_bytes.inspect(|&bytes| self.receive_in_place(id, bytes));
            self.ring.set_receiving(id, !is_ahead || unused < READ_AHEAD_BYTES);
        }
        if may_be_over_limit {
            self.enforce_limits(db, id);
        }
    }

    fn enforce_limits(&mut self, db: &mut Db, id: SocketId) {
        let seat = &mut self.seats[id as usize];
        let Some(connection) = seat.connection.as_mut().filter(|_| !seat.is_deaf) else { return };
        let (session, limit) = (&connection.session, self.view.output_limit(&connection.session));
        let unsent = session.card.output_bytes.load(Relaxed);
        connection.over_soft_limit = (limit.soft != 0 && unsent >= limit.soft)
            .then(|| connection.over_soft_limit.unwrap_or_else(Instant::now));
        let input_limit = if !self.view.is_stranger(session) {
            self.view.config.client_query_buffer_limit
        } else {
            UNAUTHENTICATED_BYTES
        };
        let client = session.caller.client;
        if connection.input.unused().len() > input_limit && !session.is_replayed() {
            self.stats.over_input_limit.add(1);
            tracing::warn!("closing client {}, which is over client-query-buffer-limit", client.id);
        } else if limit.hard != 0 && unsent >= limit.hard
            || connection.over_soft_limit.is_some_and(|since| since.elapsed() > limit.soft_for)
        {
            self.note_over_limit(client, OutputLimit::OutputBuffer);
        } else {
            return;
        }
        self.disconnect(db, client);
    }

    fn close(&mut self, db: &mut Db, id: SocketId) {
        let Some(mut connection) = self.seats[id as usize].connection.take() else { return };
        self.give_up_waiting(db, &mut connection);
        connection.session.release(self, db);
        self.seats[id as usize].late_pushes = Default::default();
        self.node.clients.remove(connection.session.caller.client.id);
        connection.counted.replace(Default::default(), self.stats);
        self.stats.clients.fetch_sub(1, Relaxed);
        self.ring.close(id);
    }

    /// Housekeeping: looks at a tenth of the connections.
    pub(super) fn tend_sockets(&mut self, db: &mut Db) {
        const ROUNDS: usize = 10;
        self.ticks += 1;
        if self.ticks.is_multiple_of(TRIM_TICKS) {
            self.outbox.trim();
        }
        let timeout_ms = self.view.config.timeout.as_millis() as i64;
        for id in (self.ticks % ROUNDS..self.seats.len()).step_by(ROUNDS) {
            let Some(connection) = &mut self.seats[id].connection else { continue };
            // A client that is slowly taking a large reply is not idle.
            let unsent = self.ring.unsent(id as SocketId) + connection.output.len();
            if unsent < connection.session.card.output_bytes.load(Relaxed)
                && connection.session.may_time_out()
            {
                connection.session.card.last_active.store(db.now, Relaxed);
                connection.count_buffers(unsent, self.stats);
            }
            let idle_ms = db.now - connection.session.card.last_active.load(Relaxed);
            if idle_ms > SHRINK_AFTER_MS {
                connection.input.shrink();
                connection.count_buffers(connection.session.card.output_bytes.load(Relaxed), self.stats);
                connection.awaited.shrink_to(0);
                if connection.output.is_empty() {
                    connection.output.clear(1024);
                }
            }
            let is_idle = matches!(connection.stall, Stall::None) && connection.session.may_time_out();
            let client = connection.session.caller.client;
            if timeout_ms > 0 && idle_ms > timeout_ms && is_idle {
                self.disconnect(db, client);
            } else if connection.over_soft_limit.is_some() {
                self.flush_later(client.index);
            }
        }
    }
}

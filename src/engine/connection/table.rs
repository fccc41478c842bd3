//! A core's sockets, and the queues of those that need attention.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut, Range};
use std::sync::atomic::Ordering::Relaxed;

use super::push::Push;
use super::{Connection, Stall};
use crate::command::ClientRef;
use crate::replication::LogTicket;
use crate::runtime::{Buffer, DataRing, SocketId};

/// One core's clients, and the ring on which their sockets are.
pub(crate) struct ConnectionTable {
    pub ring: DataRing,
    pub sockets: Sockets,
    /// Input that has been fetched from the ring and not yet run.
    pub arrivals: VecDeque<(SocketId, Buffer)>,
    /// Input has been read since the inbox was last emptied, so it must not run before the messages that are there now.
    pub has_late_arrivals: bool,
    /// What these clients held when `maxmemory-clients` was last looked at.
    pub bytes_at_last_check: u64,
}

/// The connections by the numbers of their sockets. Each is in the queues for serving and for flushing at most once.
#[derive(Default)]
pub(crate) struct Sockets {
    entries: Vec<SocketEntry>,
    woken: VecDeque<SocketId>,
    flush_due: Vec<SocketId>,
    /// Connections whose replies wait for the log or the disk.
    holding: Vec<SocketId>,
    /// Connections to look at again when the node's status changes.
    paused: Vec<ClientRef>,
}

/// Pushes for a connection that is running a command or is owed replies. An invalidation that overtook the reply
/// which it is about would leave a stale value in the client's cache for good.
#[derive(Default)]
pub(crate) struct LatePushes {
    pushes: Vec<(ClientRef, Push, Option<LogTicket>)>,
    bytes: usize,
}

/// A socket's place in the shard. It stays reachable while the connection is taken out to run its requests.
#[derive(Default)]
pub(crate) struct SocketEntry {
    pub connection: Option<Box<Connection>>,
    /// What arrived while a long script of this connection kept the shard going.
    pub late_input: Vec<u8>,
    pub late_pushes: LatePushes,
    /// The peer sends no more: what it has sent still runs, short of waiting for anything.
    pub has_ended: bool,
    /// The peer takes no more, or is to be given no more.
    pub is_write_closed: bool,
    /// The lease ran out while a long script of this connection kept the shard going.
    pub has_missed_lapse: bool,
    is_woken: bool,
    is_flush_due: bool,
}

impl ConnectionTable {
    pub fn new(ring: DataRing) -> ConnectionTable {
        let (sockets, arrivals) = Default::default();
        ConnectionTable { ring, sockets, arrivals, has_late_arrivals: false, bytes_at_last_check: 0 }
    }
}

impl Sockets {
    pub fn insert(&mut self, id: SocketId, connection: Box<Connection>) {
        if self.entries.len() <= id as usize {
            self.entries.resize_with(id as usize + 1, SocketEntry::default);
        }
        let entry = &mut self[id];
        (entry.connection, entry.has_ended, entry.is_write_closed) = (Some(connection), false, false);
        entry.has_missed_lapse = false;
    }

    /// Marks the connection whose command is running, if any, which [`Sockets::connections`] leaves out.
    pub fn note_missed_lapse(&mut self) {
        self.entries.iter_mut().for_each(|entry| entry.has_missed_lapse = entry.connection.is_none());
    }

    /// Every number that a socket has had.
    pub fn ids(&self) -> Range<SocketId> {
        0..self.entries.len() as SocketId
    }

    pub fn get_mut(&mut self, id: SocketId) -> Option<&mut SocketEntry> {
        self.entries.get_mut(id as usize)
    }

    /// The open connections, without the one whose command is running.
    pub fn connections(&self) -> impl Iterator<Item = &Connection> {
        self.entries.iter().filter_map(|entry| entry.connection.as_deref())
    }

    /// A client's connection, unless it has closed or is the one whose command is running.
    #[inline]
    pub fn connection_mut(&mut self, client: ClientRef) -> Option<&mut Connection> {
        let connection = self.get_mut(client.index)?.connection.as_deref_mut()?;
        (connection.session.caller.client == client).then_some(connection)
    }

    /// Has a connection served again although it has sent nothing new.
    #[inline]
    pub fn wake(&mut self, id: SocketId) {
        if !std::mem::replace(&mut self[id].is_woken, true) {
            self.woken.push_back(id);
        }
    }

    #[inline]
    pub fn woken_count(&self) -> usize {
        self.woken.len()
    }

    #[inline]
    pub fn pop_woken(&mut self) -> Option<SocketId> {
        self.woken.pop_front().inspect(|&id| self[id].is_woken = false)
    }

    /// Has a connection's output sent, and its limits checked, at the end of this turn.
    #[inline]
    pub fn flush_later(&mut self, id: SocketId) {
        if !std::mem::replace(&mut self[id].is_flush_due, true) {
            self.flush_due.push(id);
        }
    }

    /// Has a connection flushed in the next turn, since its replies cannot leave in this one.
    pub fn flush_next_turn(&mut self, id: SocketId) {
        self.holding.push(id);
    }

    /// Starts a turn's flushing. Call it before the first [`Sockets::pop_flush_due`].
    #[inline]
    pub fn begin_flushing(&mut self) {
        while let Some(id) = self.holding.pop() {
            self.flush_later(id);
        }
    }

    #[inline]
    pub fn pop_flush_due(&mut self) -> Option<SocketId> {
        self.flush_due.pop().inspect(|&id| self[id].is_flush_due = false)
    }

    /// Stalls the connection that is being served until the node's status changes.
    pub fn pause(&mut self, connection: &mut Connection) {
        self.paused.push(connection.session.caller.client);
        connection.stall = Stall::Paused;
    }

    /// Has the paused connections' requests admitted afresh, and those of `others`, which were waiting for a loan.
    pub fn wake_paused(&mut self, others: Vec<ClientRef>) {
        for client in std::mem::take(&mut self.paused).into_iter().chain(others) {
            let Some(connection) = self.connection_mut(client) else { continue };
            if matches!(connection.stall, Stall::Paused | Stall::Loan { .. }) {
                connection.stall = Stall::None;
                connection.session.info.is_paused.store(false, Relaxed);
                self.wake(client.index);
            }
        }
    }
}

impl Index<SocketId> for Sockets {
    type Output = SocketEntry;

    #[inline]
    fn index(&self, id: SocketId) -> &SocketEntry {
        &self.entries[id as usize]
    }
}

impl IndexMut<SocketId> for Sockets {
    #[inline]
    fn index_mut(&mut self, id: SocketId) -> &mut SocketEntry {
        &mut self.entries[id as usize]
    }
}

impl SocketEntry {
    #[inline]
    pub fn is_woken(&self) -> bool {
        self.is_woken
    }
}

impl LatePushes {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.pushes.is_empty()
    }

    #[inline]
    pub fn byte_len(&self) -> usize {
        self.bytes
    }

    /// Moves a connection's late pushes to its output, unless it is still owed replies.
    #[inline]
    pub fn release(&mut self, connection: &mut Connection) {
        if !self.is_empty() && !connection.is_owed_replies() {
            let client = connection.session.caller.client;
            for (_, push, cause) in std::mem::take(self).pushes.iter().filter(|(to, ..)| *to == client) {
                push.write(&connection.session, &mut connection.output);
                cause.iter().for_each(|ticket| connection.revealed.add(ticket));
            }
        }
    }

    pub fn add(&mut self, client: ClientRef, push: &Push, cause: Option<&LogTicket>) {
        self.bytes += push.byte_len();
        self.pushes.push((client, push.clone(), cause.cloned()));
    }
}

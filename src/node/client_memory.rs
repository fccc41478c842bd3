//! Counts what clients make the node hold, and closes the largest clients when that is over `maxmemory-clients`.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::connection::{Connection, Stall};
use super::stats::ShardStats;
use super::status::View;
use super::{ClientCard, Node, Shard};
use crate::command::{CallerFlags, ClientRef};
use crate::runtime::SocketId;
use crate::store::Db;

/// About what a name takes in a hash table beside its own bytes.
pub(super) const TABLE_ENTRY_BYTES: usize = 64;
/// A client with a limit has it checked each time that its output has grown by this much.
const OUTPUT_PER_TURN: usize = 256 * 1024;
/// `maxmemory-clients` closes none of these.
const SPARED: CallerFlags = CallerFlags::NO_EVICT.union(CallerFlags::REPLICA).union(CallerFlags::REPLAYED);
/// What a client takes with empty buffers.
const BASE_BYTES: usize = size_of::<Connection>() + size_of::<ClientCard>();
/// Between ticks, a shard looks at the limit when its own clients have grown by this much.
const CHECK_EVERY_BYTES: u64 = 64 * 1024;
/// A smaller limit is taken as this, so that the connection that could raise it survives.
const SMALLEST_LIMIT_BYTES: u64 = 128 * 1024;

/// A limit for which a client with too much output is closed.
#[derive(Clone, Copy)]
pub(super) enum OutputLimit {
    OutputBuffer,
    MaxmemoryClients,
}

/// A connection's part in its shard's figures.
#[derive(Clone, Copy, Default)]
pub(super) struct Counted {
    input_capacity: u64,
    total: u64,
}

impl Counted {
    #[inline]
    pub fn replace(&mut self, new: Counted, stats: &ShardStats) {
        stats.input_buffer_bytes.add(new.input_capacity.wrapping_sub(self.input_capacity));
        stats.client_bytes.add(new.total.wrapping_sub(self.total));
        *self = new;
    }
}

impl Connection {
    /// Brings the figures on its buffers up to date, given how much of its output has not left.
    #[inline]
    pub(super) fn count_buffers(&mut self, unsent: usize, stats: &ShardStats) {
        let (card, unused) = (&self.session.card, self.input.len());
        card.output_bytes.store(unsent, Relaxed);
        card.input_bytes.store(unused, Relaxed);
        stats.recent_input.raise(unused as u64);
        stats.recent_output.raise(unsent as u64);
        let blocked = match &self.stall {
            Stall::Blocked(waiter, _) => {
                waiter.keys.iter().map(|key| 3 * (key.len() + TABLE_ENTRY_BYTES)).sum()
            }
            _ => 0,
        };
        let held = unused + unsent + self.forwarded_bytes + blocked + card.state_bytes.load(Relaxed);
        card.held_bytes.store(held, Relaxed);
        let total = (BASE_BYTES + held) as u64;
        self.counted.replace(Counted { input_capacity: self.input.capacity() as u64, total }, stats);
    }
}

impl ClientCard {
    pub(super) fn memory_bytes(&self) -> usize {
        BASE_BYTES + self.held_bytes.load(Relaxed) + self.remote_bytes.load(Relaxed)
    }
}

impl View {
    /// `maxmemory-clients`, if there is one and it applies to such a client.
    #[inline]
    pub(super) fn memory_limit_for(&self, client: CallerFlags) -> Option<usize> {
        (self.client_memory_limit != 0 && !client.intersects(SPARED))
            .then(|| self.client_memory_limit.max(SMALLEST_LIMIT_BYTES) as usize)
    }

    /// The length of output that gets a client closed at once, or zero, and the limit that says so.
    #[inline]
    pub(super) fn reply_ceiling(&self, hard_limit: usize, client: CallerFlags) -> (usize, OutputLimit) {
        match self.memory_limit_for(client) {
            Some(limit) if !(1..=limit).contains(&hard_limit) => (limit, OutputLimit::MaxmemoryClients),
            _ => (hard_limit, OutputLimit::OutputBuffer),
        }
    }
}

impl Node {
    pub(super) fn client_bytes(&self) -> u64 {
        self.total(|stats| &stats.client_bytes) + self.clients.remote_bytes.load(Relaxed) as u64
    }

    /// Takes the largest clients off the list until the rest fit in `limit`, and gives them to `close`.
    pub(super) fn choose_clients_to_evict(&self, limit: usize, mut close: impl FnMut(ClientRef)) {
        /// Two shards at once would each close enough clients.
        static EVICTING: Mutex<()> = Mutex::new(());

        if self.client_bytes() <= limit as u64 {
            return;
        }
        let _turn = EVICTING.lock();
        let evictable =
            self.clients.all().into_iter().filter(|it| !it.details.lock().flags.intersects(SPARED));
        let mut clients: Vec<_> = evictable.map(|card| (card.memory_bytes(), card.client)).collect();
        let mut total: usize = clients.iter().map(|(bytes, _)| bytes).sum();
        if total > limit {
            clients.sort_unstable_by_key(|&client| Reverse(client));
        }
        for (bytes, client) in clients {
            if total <= limit {
                break;
            }
            total -= bytes;
            self.clients.remove(client.id).into_iter().for_each(&mut close);
        }
    }
}

impl Shard {
    /// The length of output at which a connection's requests stop running until its limits have been checked.
    #[inline]
    pub(super) fn output_budget(&self, connection: &Connection) -> usize {
        let session = &connection.session;
        match self.view.reply_ceiling(self.view.output_limit(session).hard, session.caller.flags) {
            (0, _) => usize::MAX,
            _ => connection.output.len() + OUTPUT_PER_TURN,
        }
    }

    /// Does not leave `maxmemory-clients` to the end of the turn, in which any number of clients may grow.
    pub(super) fn check_growing_client(&mut self, db: &mut Db, id: SocketId) {
        let seat = &mut self.seats[id as usize];
        let Some(connection) = seat.connection.as_mut().filter(|_| !seat.is_deaf) else { return };
        let unsent = self.ring.unsent(id) + connection.output_bytes() + seat.late_pushes.byte_len();
        // Less than this is usually sent in the same turn.
        if unsent as u64 >= CHECK_EVERY_BYTES {
            connection.count_buffers(unsent, self.stats);
            self.check_client_memory(db);
        }
    }

    #[inline]
    pub(super) fn check_client_memory(&mut self, db: &mut Db) {
        if self.view.client_memory_limit != 0 {
            let own = self.stats.client_bytes.get();
            self.client_bytes_checked = self.client_bytes_checked.min(own);
            if own - self.client_bytes_checked > CHECK_EVERY_BYTES {
                self.evict_clients(db);
            }
        }
    }

    pub(super) fn evict_clients(&mut self, db: &mut Db) {
        let mut evicted = Vec::new();
        if let Some(limit) = self.view.memory_limit_for(CallerFlags::empty()) {
            self.node.choose_clients_to_evict(limit, |client| evicted.push(client));
        }
        for client in evicted {
            self.evict(client);
            if client.shard == self.id {
                self.drop_output(db, client);
            }
        }
        self.client_bytes_checked = self.stats.client_bytes.get();
    }

    /// Has a client that was taken off the list closed, on whichever core it is.
    pub(super) fn evict(&self, client: ClientRef) {
        self.note_over_limit(client, OutputLimit::MaxmemoryClients);
        self.node.post(client.shard, move |shard, db| shard.drop_output(db, client));
    }

    /// Disconnects one of this core's clients, and frees its output without waiting for the end of the turn.
    pub(super) fn drop_output(&mut self, db: &mut Db, client: ClientRef) {
        self.disconnect(db, client);
        let stats = self.stats;
        let Some(connection) = self.connection_mut(client) else { return };
        connection.output.clear(0);
        connection.awaited.iter_mut().for_each(|awaited| awaited.is_muted = true);
        connection.count_buffers(0, stats);
    }

    /// For the connection that is being served, which [`Shard::disconnect`] cannot reach.
    #[cold]
    pub(super) fn close_over_limit(&mut self, connection: &mut Connection, limit: OutputLimit) {
        let client = connection.session.caller.client;
        self.note_over_limit(client, limit);
        connection.session.is_quitting = true;
        connection.output.clear(0);
        self.seats[client.index as usize].is_deaf = true;
    }

    #[cold]
    pub(super) fn note_over_limit(&self, client: ClientRef, limit: OutputLimit) {
        let (counter, reason) = match limit {
            OutputLimit::OutputBuffer => {
                (&self.stats.over_output_limit, "it is over client-output-buffer-limit")
            }
            OutputLimit::MaxmemoryClients => {
                (&self.stats.evicted_clients, "clients are over maxmemory-clients")
            }
        };
        counter.add(1);
        tracing::warn!("closing client {}: {reason}", client.id);
    }
}

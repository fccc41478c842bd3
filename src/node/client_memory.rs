//! Counts what clients' buffers hold, and closes the largest clients when that is over `maxmemory-clients`.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::commands::transaction::Transaction;
use super::connection::Connection;
use super::stats::ShardStats;
use super::{ClientCard, Shard};
use crate::command::CallerFlags;

/// What a client takes with empty buffers.
const BASE_BYTES: usize = size_of::<Connection>() + size_of::<ClientCard>();
/// Between ticks, a shard looks at the limit when its own clients have grown by this much.
const CHECK_EVERY_BYTES: u64 = 64 * 1024;
/// A smaller limit is taken as this, so that the connection that could raise it survives.
const SMALLEST_LIMIT_BYTES: u64 = 128 * 1024;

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
        let queued = self.session.transaction.as_ref().map_or(0, Transaction::byte_len);
        let total = (BASE_BYTES + unused + unsent + queued) as u64;
        self.counted.replace(Counted { input_capacity: self.input.capacity() as u64, total }, stats);
    }
}

impl Shard {
    #[inline]
    pub(super) fn check_client_memory(&mut self) {
        if self.view.client_memory_limit != 0 {
            let own = self.stats.client_bytes.get();
            self.client_bytes_checked = self.client_bytes_checked.min(own);
            if own - self.client_bytes_checked > CHECK_EVERY_BYTES {
                self.evict_clients();
            }
        }
    }

    pub(super) fn evict_clients(&mut self) {
        /// Two shards at once would each close enough clients.
        static EVICTING: Mutex<()> = Mutex::new(());

        self.client_bytes_checked = self.stats.client_bytes.get();
        let (node, limit) = (self.node, self.view.client_memory_limit.max(SMALLEST_LIMIT_BYTES));
        if self.view.client_memory_limit == 0 || node.total(|stats| &stats.client_bytes) <= limit {
            return;
        }
        let Some(_turn) = EVICTING.try_lock() else { return };
        let mut clients = Vec::new();
        for card in node.clients.all() {
            let details = card.details.lock();
            if !details.flags.intersects(CallerFlags::NO_EVICT | CallerFlags::REPLICA | CallerFlags::REPLAYED)
            {
                let buffered = card.input_bytes.load(Relaxed) + card.output_bytes.load(Relaxed);
                clients.push(((BASE_BYTES + buffered + details.queued_bytes) as u64, card.client));
            }
        }
        clients.sort_unstable_by_key(|&client| Reverse(client));
        let mut total: u64 = clients.iter().map(|(bytes, _)| bytes).sum();
        for (bytes, client) in clients {
            if total <= limit {
                break;
            }
            total -= bytes;
            tracing::warn!(
                "closing client {} with {bytes} bytes: clients are over maxmemory-clients",
                client.id
            );
            self.stats.evicted_clients.add(1);
            let client = node.clients.remove(client.id).unwrap_or(client);
            node.post(client.shard, move |shard, db| shard.disconnect(db, client));
        }
    }
}

//! Keeps a master that may have been replaced from acknowledging writes.
//!
//! The shards compare the lease with the clock themselves, since after a freeze they may run before the control
//! core does: once before they take requests, and once before they send replies.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::Shard;
use crate::cluster::Time;
use crate::runtime::clock;
use crate::store::Db;

/// Until when this node may acknowledge writes. It changes a few times a second.
#[repr(align(128))]
pub(super) struct Lease {
    until: AtomicU64,
    /// Counts the leases that ran out, for a shard that slept through the gap.
    lapses: AtomicU64,
}

impl Default for Lease {
    fn default() -> Lease {
        Lease { until: Time::NEVER.0.into(), lapses: 0.into() }
    }
}

impl Lease {
    pub fn set(&self, until: Time) {
        if self.until.load(SeqCst) <= clock::boot_ms() {
            self.lapses.fetch_add(1, SeqCst);
        }
        self.until.store(until.0, SeqCst);
    }
}

/// What a shard last saw of the lease.
#[derive(Default)]
pub(super) struct Fence {
    pub is_closed: bool,
    lapses: u64,
}

impl Shard {
    #[inline]
    pub(super) fn check_lease(&mut self, db: &mut Db) {
        if self.view.topology.is_none() {
            return;
        }
        let lease = &self.node.routes.lease;
        let until = lease.until.load(SeqCst);
        let is_closed = until != Time::NEVER.0 && until <= clock::boot_ms();
        let now = Fence { is_closed, lapses: lease.lapses.load(SeqCst) };
        let before = std::mem::replace(&mut self.fence, now);
        if !before.is_closed && (is_closed || before.lapses != self.fence.lapses) {
            self.withdraw_acknowledgements(db);
        }
    }

    /// A write that has run and is not yet answered may or may not survive. Only a closed connection says that.
    #[cold]
    fn withdraw_acknowledgements(&mut self, db: &mut Db) {
        self.seats.iter_mut().for_each(|seat| seat.has_missed_lapse = seat.connection.is_none());
        let connections = self.seats.iter().filter_map(|seat| seat.connection.as_ref());
        let owed = connections
            .filter(|it| it.has_written && !it.session.is_replayed())
            .filter(|it| !it.output.is_empty() || !it.awaited.is_empty() || it.held.is_some());
        for client in owed.map(|it| it.session.caller.client).collect::<Vec<_>>() {
            self.disconnect(db, client);
        }
    }
}

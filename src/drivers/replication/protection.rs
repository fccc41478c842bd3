//! A replica's own defence against a master that has restarted without the data.
//!
//! The master may be Redis or Valkey, or may never have heard of this replica. So a replica that could take over,
//! in a cluster or under sentinels, refuses a snapshot that starts a new history with less than it has.

use std::time::Duration;

use super::restart::{Standing, is_watched};
use super::{LinkState, Master, State};
use crate::cluster::{Restored, Source};
use crate::engine::context::Node;
use crate::replication::Position;

/// A replica whose link has been down for longer may lack more than the master does.
const FRESH_PERIOD: Duration = Duration::from_secs(60);

pub(crate) const REFUSAL: &str = "it has restarted without data that this replica holds, so its snapshot is refused; \
     to accept the loss, name it again with REPLICAOF or CLUSTER REPLICATE";

pub(crate) struct Protection {
    /// This node has not synced since it was a master.
    pub was_master: bool,
    /// The data came from this master.
    has_synced: bool,
    /// The cluster has yet to be told so.
    is_sync_unreported: bool,
    /// The history of the snapshot that was refused.
    refused: Option<String>,
    /// The master answered the last attempt to connect with `DATALOST`.
    pub master_admits_loss: bool,
}

impl Protection {
    pub fn new(was_master: bool) -> Protection {
        Protection {
            was_master,
            has_synced: false,
            is_sync_unreported: false,
            refused: None,
            master_admits_loss: false,
        }
    }

    pub fn has_refused(&self) -> bool {
        self.refused.is_some()
    }

    pub fn note_sync(&mut self) {
        let is_sync_unreported = self.is_sync_unreported || !self.has_synced;
        *self = Protection { has_synced: true, is_sync_unreported, ..Protection::new(false) };
    }

    pub fn accept_loss(&mut self) {
        if self.refused.take().is_some() {
            self.has_synced = false;
        }
    }
}

/// True once after the first sync with a master, even if the link has closed again before anybody looked.
pub(crate) fn take_first_sync(node: &Node) -> bool {
    let mut state = node.replication.state.lock();
    state.master.as_mut().is_some_and(|master| std::mem::take(&mut master.protection.is_sync_unreported))
}

impl Master {
    /// Where the data came from, if this replica could take over with it.
    pub(crate) fn protected_source(&self, node: &Node) -> Option<Source> {
        if node.config().cluster_enabled {
            return *node.replication.protected_source.lock();
        }
        (self.protection.has_synced && (self.protection.has_refused() || is_watched(node)))
            .then_some(Source::Master)
    }

    /// Whether promoting this replica would replace the master's data with none, or with that of a replaced master.
    pub(crate) fn is_unfit_for_promotion(&self, node: &Node, has_history: bool) -> bool {
        let Protection { was_master, master_admits_loss, .. } = self.protection;
        let has_had_link = matches!(self.link, LinkState::Up(_)) || self.down_since.is_some();
        // An append-only file may not say which history it was part of.
        let has_restored_copy =
            node.persistence.restored() != Restored::Nothing && (has_history || node.config().appendonly);
        let has_copy = if was_master { master_admits_loss } else { has_restored_copy };
        !has_had_link && !has_copy
    }
}

impl State {
    /// Whether to refuse the master's snapshot at `offered`. Ask as it is offered, and again with its number of keys.
    pub(crate) fn refuses_snapshot(
        &mut self,
        node: &Node,
        offered: &Position,
        standing: Standing,
        keys: Option<usize>,
    ) -> bool {
        let own = self.diverged_at.clone().or_else(|| self.position(node));
        let Some(master) = &mut self.master else { return false };
        let source = master.protected_source(node);
        let is_protected = match standing {
            Standing::Confirmed => false,
            // A master that this replica never synced with may have been promoted empty on purpose.
            Standing::Unknown => source == Some(Source::Master),
            Standing::Unproven | Standing::Established => source.is_some(),
        };
        let is_refused = match (own.filter(|_| is_protected), keys) {
            (None, _) => false,
            (Some(_), None) => master.protection.refused.as_ref() == Some(&offered.id),
            (Some(own), Some(keys)) => {
                let own_keys: u64 = node.shards.iter().map(|shard| shard.key_count()).sum();
                let is_current = source == Some(Source::Master)
                    && standing != Standing::Established
                    && master.down_since.is_some_and(|since| since.elapsed() < FRESH_PERIOD);
                // Offsets run on through promotions. They start again with an append-only file too, which loses no keys.
                let has_restarted = offered.id != own.id && offered.offset <= own.offset;
                has_restarted && (keys as u64) < own_keys && (keys == 0 || is_current)
            }
        };
        master.protection.refused = is_refused.then(|| offered.id.clone());
        is_refused
    }
}

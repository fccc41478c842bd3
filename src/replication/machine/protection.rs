//! A replica's own defence against a master that has restarted without the data.
//!
//! The master may be Redis or Valkey, or may never have heard of this replica. So a replica that could take over,
//! in a cluster or under sentinels, refuses a snapshot that has a new replication ID and less than the replica has.

use std::time::Duration;

use super::{Epoch, Machine, Refusal, Standing};
use crate::replication::Offset;

/// A replica whose link has been down for longer than this may lack more than the master does.
const FRESH_PERIOD: Duration = Duration::from_secs(60);

/// Where a replica's data last came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Master,
    /// A master that the present one has replaced.
    FormerMaster,
    /// This node was the master. It lacks all that its successor has taken since.
    Myself,
}

/// A master's `+FULLRESYNC`, and what the replica's answer depends on outside the machine.
#[derive(Clone, Debug)]
pub struct SnapshotOffer {
    pub id: String,
    pub offset: Offset,
    pub standing: Standing,
    /// `None` until the snapshot has been read.
    pub keys: Option<KeyCounts>,
    /// A sentinel is connected to this node.
    pub is_watched: bool,
}

/// The numbers of keys in a snapshot and in the data that it would replace.
#[derive(Clone, Copy, Debug)]
pub struct KeyCounts {
    pub offered: u64,
    pub own: u64,
}

#[derive(Default)]
pub(super) struct Protection {
    /// This node has not synced since it was a master.
    pub was_master: bool,
    /// The data came from this master.
    has_synced: bool,
    /// The cluster has yet to be told of the first sync with this master.
    is_sync_unreported: bool,
    /// The replication ID of the snapshot that was refused.
    refused: Option<String>,
    /// The master answered the last attempt to connect with `DATALOST`.
    pub master_admits_loss: bool,
}

impl Protection {
    pub fn new(was_master: bool) -> Protection {
        Protection { was_master, ..Protection::default() }
    }

    pub fn note_sync(&mut self) {
        let is_sync_unreported = self.is_sync_unreported || !self.has_synced;
        *self = Protection { has_synced: true, is_sync_unreported, ..Protection::default() };
    }

    pub fn accept_loss(&mut self) {
        if self.refused.take().is_some() {
            self.has_synced = false;
        }
    }
}

impl<T: PartialEq> Machine<T> {
    /// Whether this replica has refused its master's snapshot.
    pub fn master_lost_data(&self) -> bool {
        self.master.as_ref().is_some_and(|master| master.protection.refused.is_some())
    }

    /// True from the first sync with a master until [`Event::SyncReported`](super::Event::SyncReported), even if the
    /// link has closed again.
    pub fn has_unreported_sync(&self) -> bool {
        self.master.as_ref().is_some_and(|master| master.protection.is_sync_unreported)
    }

    /// Whether the master's [`Standing`] could decide about its snapshot, so that it is worth asking for.
    pub fn needs_standing(&self, is_watched: bool) -> bool {
        let has_copy = self.is_recorded || self.diverged_at.is_some();
        has_copy && (self.settings.cluster_enabled || self.protected_source(is_watched).is_some())
    }

    /// Whether promoting this replica would replace the master's data with none, or with that of a replaced master.
    pub fn is_unfit_for_promotion(&self, has_loaded_files: bool) -> bool {
        let Some(master) = &self.master else { return false };
        let Protection { was_master, master_admits_loss, .. } = master.protection;
        let has_had_link = master.connection().is_some() || master.down_since.is_some();
        // An AOF may not say which stream it belongs to.
        let has_restored_copy = has_loaded_files && (self.is_recorded || self.settings.appendonly);
        let has_copy = if was_master { master_admits_loss } else { has_restored_copy };
        !has_had_link && !has_copy
    }

    pub(super) fn note_sync_reported(&mut self) {
        self.master.iter_mut().for_each(|master| master.protection.is_sync_unreported = false);
    }

    /// Where the data came from, if this replica could take over with it.
    fn protected_source(&self, is_watched: bool) -> Option<Source> {
        let protection = &self.master.as_ref()?.protection;
        if self.settings.cluster_enabled {
            return self.cluster_source;
        }
        (protection.has_synced && (protection.refused.is_some() || is_watched)).then_some(Source::Master)
    }

    pub(super) fn check_snapshot(&mut self, epoch: Epoch, offer: &SnapshotOffer) -> Result<(), Refusal> {
        let master = self.master_in(epoch)?;
        let source = self.protected_source(offer.is_watched);
        let is_protected = match offer.standing {
            Standing::Confirmed => false,
            // A master that this replica never synced with may have been promoted empty on purpose.
            Standing::Unknown => source == Some(Source::Master),
            Standing::Unproven | Standing::Established => source.is_some(),
        };
        let own = match &self.diverged_at {
            Some((id, offset)) => Some((id.as_str(), *offset)),
            None => self.recorded_id().map(|id| (id, self.log_end)),
        };
        let is_refused = match (own.filter(|_| is_protected), offer.keys) {
            (None, _) => false,
            (Some(_), None) => master.protection.refused.as_ref() == Some(&offer.id),
            (Some((own_id, own_offset)), Some(keys)) => {
                let is_current = source == Some(Source::Master)
                    && offer.standing != Standing::Established
                    && master.down_since.is_some_and(|since| self.since(since) < FRESH_PERIOD);
                // Offsets run on through promotions. They start again with an AOF too, which loses no keys.
                let has_restarted = offer.id != own_id && offer.offset <= own_offset;
                has_restarted && keys.offered < keys.own && (keys.offered == 0 || is_current)
            }
        };
        self.master_mut_in(epoch)?.protection.refused = is_refused.then(|| offer.id.clone());
        if is_refused { Err(Refusal::SnapshotLosesData) } else { Ok(()) }
    }
}

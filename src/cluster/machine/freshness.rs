//! What this node's data is a copy of, and how old that copy is.
//!
//! Offsets compare only within one master's stream, and time passes for a frozen node too. So a copy counts as
//! current only on evidence from the master that it came from.

use super::Cluster;
use crate::cluster::message::{Header, Traits};
use crate::cluster::node::{ME, Place};
use crate::cluster::{Data, ReplicationLinks, Restored, Time};
use crate::replication::machine::Source;

impl Cluster {
    /// Takes in the state of the replication links. Call it before [`Cluster::handle`].
    pub fn observe_links(&mut self, links: ReplicationLinks) {
        if std::mem::replace(&mut self.replication, links) != links {
            self.review_now();
        }
    }

    pub(super) fn observe(&mut self, mut data: Data) {
        data.link_is_up &= self.follows_its_master();
        let before = std::mem::replace(&mut self.data, data);
        // A link looks as it did before a freeze, until what happened meanwhile has been read.
        let has_news = self.nodes[self.shard_master()].contact.answered >= self.thawed_at;
        let is_serving = self.nodes[ME].is_master() && self.recovery.is_none();
        if is_serving || data.link_is_up && (has_news || !before.link_is_up) {
            self.last_current = Some(self.now.time);
        }
        if !data.loading {
            self.offset_at_start.get_or_insert(data.offset);
        }
        let master = self.nodes[ME].role.master();
        if data.link_is_up && (!self.vars.synced || self.vars.data_from != master) {
            (self.vars.synced, self.vars.data_from, self.vars.took_over_at) = (true, master, None);
            self.outbox.save();
        }
        if data.link_is_up && !before.link_is_up {
            self.last_confirmed = Some(self.now.time);
        }
        if (before.loading, before.link_is_up) != (data.loading, data.link_is_up) {
            self.review_now();
        }
        let has_offset = match self.nodes[ME].is_master() {
            true => is_serving || data.restored != Restored::Nothing,
            false => self.holds_shard_data(),
        };
        self.nodes[ME].offset = if has_offset { data.offset } else { 0 };
    }

    /// Whether replication has been pointed at this replica's present master, so that its reports are about that one.
    fn follows_its_master(&self) -> bool {
        let master = self.nodes[ME].role.master();
        master.is_some() && master == self.outbox.followed()
    }

    /// A master that is cut off from the majority keeps its links up while a successor takes writes.
    pub(super) fn confirm_master(&mut self, sender: Place, header: &Header, ping_sent: Time) {
        if self.data.link_is_up && self.nodes.master_of(ME) == Some(sender) && !header.cluster_is_down {
            self.last_confirmed = self.last_confirmed.max(Some(ping_sent));
        }
    }

    /// Whether this replica has a whole copy of its shard's data, of whatever age.
    pub(super) fn holds_shard_data(&self) -> bool {
        let in_memory = self.last_current.is_some() || self.data.restored != Restored::Nothing;
        self.vars.synced && in_memory && !self.data.loading
    }

    /// A master that is replaced still has its shard's data, unless it had lost it.
    pub(super) fn keep_data_as_replica(&mut self) {
        self.vars.synced = self.recovery.is_none() || self.data.restored != Restored::Nothing;
        self.vars.data_from = Some(self.nodes[ME].id);
    }

    pub(super) fn data_source(&self) -> Source {
        match self.vars.data_from {
            Some(id) if id == self.nodes[ME].id => Source::Myself,
            Some(id) if !self.nodes[ME].is_replica_of(id) => Source::FormerMaster,
            _ => Source::Master,
        }
    }

    pub(super) fn is_data_old(&self) -> bool {
        let allowed_age = (self.settings.replica_validity_factor.saturating_add(1))
            .saturating_mul(self.timeout())
            .saturating_add(self.settings.replica_ping_period);
        let current_at = match self.data_source() {
            Source::Master => self.last_current,
            Source::FormerMaster => self.last_current.min(self.last_confirmed),
            Source::Myself => None,
        };
        current_at.is_none_or(|at| self.now.time.since(at) > allowed_age)
    }

    /// Whether this replica must refuse a full sync from a master that has restarted without the data.
    pub fn protects_data(&self) -> bool {
        self.follows_its_master() && self.nodes[self.shard_master()].is_voter() && self.holds_shard_data()
    }

    /// Where the data came from, if this replica [protects it](Cluster::protects_data).
    #[doc(hidden)]
    pub fn protected_source(&self) -> Option<Source> {
        self.protects_data().then(|| self.data_source())
    }

    /// Whether this replica has refused such a sync. The master may not know what it has lost.
    pub(super) fn refuses_master(&self) -> bool {
        self.replication.master_lost_data && self.protects_data()
    }

    /// Whether this replica's master has less data than it had, by its own word or this node's finding.
    pub(super) fn master_lost_data(&self) -> bool {
        let master = &self.nodes[self.shard_master()];
        self.refuses_master() || master.has(Traits::RESIGNED) && !master.has(Traits::DATA_INTACT)
    }

    /// An operator has named the same master again, and so accepts the loss of the data.
    pub(super) fn give_up_refused_data(&mut self) {
        if self.refuses_master() {
            (self.vars.synced, self.last_current) = (false, None);
        }
    }
}

//! Whether this node's data is fit to serve, and how a master that is not fit gets itself replaced.
//!
//! A master that restarts withholds its data until its replicas have said what they hold. If one holds more,
//! or a shard is stuck, the master resigns: it broadcasts FAIL about itself, which Redis and Valkey act on too.

use tracing::{error, info, warn};

use super::Cluster;
use crate::cluster::message::{Body, Message, Traits};
use crate::cluster::node::{Health, ME, Node};
use crate::cluster::{Millis, Restored};
use crate::replication::machine::Source;

/// How often a resignation is repeated, for nodes that missed it or have cleared it.
const RESIGNATION_REPEAT: Millis = 500;

/// The longest that a restarted master waits for nodes that it does not know to be its replicas.
const ROLE_WAIT: Millis = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Recovery {
    Asking,
    /// Waiting for a replica that may hold the only copy and does not answer.
    Missing,
    Outdated,
}

/// What a restarted master knows of one replica's data, from the least to the most alarming.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Finding {
    NothingNewer,
    Unknown,
    Missing,
    Newer,
}

impl Cluster {
    /// Has this master keep its slots whatever its replicas hold. Call it before loading ends.
    pub(crate) fn prefer_own_data(&mut self) {
        self.prefers_own_data = true;
    }

    fn outranks_replicas(&self) -> bool {
        self.prefers_own_data || self.data.restored == Restored::Everything
    }

    pub(super) fn review_recovery(&mut self) {
        let Some(recovery) = self.recovery else { return };
        let myself = &self.nodes[ME];
        let worst = self.nodes.replicas_of(myself.id).map(|replica| self.examine(replica)).max();
        let next = match worst {
            _ if !myself.is_voter() => None,
            Some(Finding::Newer) => Some(Recovery::Outdated),
            Some(Finding::Missing) => Some(Recovery::Missing),
            Some(Finding::Unknown) => Some(Recovery::Asking),
            _ if self.awaits_roles() => Some(Recovery::Asking),
            // Without a majority it cannot know that it is still the master.
            _ if self.lease <= self.now.time => Some(Recovery::Asking),
            _ => None,
        };
        match next.filter(|&next| next != recovery) {
            Some(Recovery::Outdated) => {
                warn!("a replica has newer data than this master: asking it to take over")
            }
            Some(Recovery::Missing) => warn!(
                "this master has no data and waits for a replica that does not answer; \
                 CLUSTER FORGET that replica to serve without its data"
            ),
            _ => {}
        }
        self.recovery = next;
        if next.is_none() {
            self.last_current = Some(self.now.time);
        }
    }

    /// Any node may have become this master's replica too shortly before the restart for nodes.conf to say so.
    fn awaits_roles(&self) -> bool {
        let may_answer = |node: &Node| node.contact.answered.is_none() && !node.contact.refused;
        !self.outranks_replicas()
            && self.now.time < self.started + ROLE_WAIT.min(self.timeout() / 2)
            && self.nodes.others().iter().any(may_answer)
    }

    fn examine(&self, replica: &Node) -> Finding {
        if self.data.loading {
            return Finding::Unknown;
        }
        if self.outranks_replicas() {
            return Finding::NothingNewer;
        }
        let is_empty = self.data.restored == Restored::Nothing;
        let is_silent = self.answer_deadline(replica).is_some_and(|deadline| deadline <= self.now.time);
        if let (Health::Failed { since }, true) = (replica.health, is_silent) {
            // A frozen or cut-off replica may have the only copy. One whose process is gone has none in memory.
            let may_return = is_empty && since > self.started && !replica.contact.refused;
            return if may_return { Finding::Missing } else { Finding::NothingNewer };
        }
        let holds_data =
            replica.traits.map_or(replica.offset > 0, |traits| traits.contains(Traits::HOLDS_DATA));
        // Beyond this master's promotion, such a replica's offset counts writes that the shard has given up.
        let predates = replica.has(Traits::PREDATES_MASTER);
        let offset =
            self.vars.took_over_at.filter(|_| predates).map_or(replica.offset, |at| at.min(replica.offset));
        if replica.contact.answered.is_none() || replica.has(Traits::LOADING) {
            Finding::Unknown
        } else if self.data.restored == Restored::NearlyEverything && (predates || replica.has(Traits::STALE))
        {
            // The master lacks a moment's writes at most, and the replica may lack any number.
            Finding::NothingNewer
        } else if holds_data && (is_empty || Some(offset) > self.offset_at_start) {
            // Redis and Valkey ask for votes once in four node timeouts, and only on links that they have opened.
            let needs_my_vote =
                self.nodes.others().iter().filter(|node| node.is_voter()).count() < self.quorum();
            let would_miss_vote =
                needs_my_vote && replica.traits.is_none() && replica.contact.inbound.is_none();
            if would_miss_vote { Finding::Unknown } else { Finding::Newer }
        } else {
            Finding::NothingNewer
        }
    }

    pub(super) fn on_stalled(&mut self, stalled: bool) {
        if std::mem::replace(&mut self.stalled, stalled) == stalled {
            return;
        }
        if stalled {
            error!("a shard has made no progress for cluster-watchdog-timeout: declaring this node failed");
        } else {
            info!("every shard is making progress again");
            // The pings that went unanswered on these links would be mistaken for later ones.
            self.close_inbound_links(|_| true);
        }
        self.review_now();
    }

    pub(super) fn has_resigned(&self) -> bool {
        self.stalled || self.recovery == Some(Recovery::Outdated) || self.resigns_to_leave()
    }

    pub(super) fn review_resignation(&mut self) {
        if self.has_resigned() && self.next_resignation <= self.now.time {
            self.next_resignation = self.now.time + RESIGNATION_REPEAT;
            let resignation = Message { header: self.header(), body: Body::Fail(self.nodes[ME].id) };
            self.broadcast(&resignation, |_| true);
        }
    }

    /// The rest of the shard acts on this node's traits, so it hears of a change at once. Whether it holds data
    /// concerns everybody's clients too.
    pub(super) fn review_traits(&mut self) {
        let held_data = self.nodes[ME].has(Traits::HOLDS_DATA);
        if self.refresh_traits() {
            let (in_my_shard, concerns_all) = (self.in_my_shard(), held_data != self.holds_shard_data());
            self.announce_to(|node| concerns_all || in_my_shard(node));
        }
    }

    /// Says whether they changed.
    pub(super) fn refresh_traits(&mut self) -> bool {
        let is_replica = !self.nodes[ME].is_master();
        let mut traits = Traits::empty();
        traits.set(Traits::LOADING, self.data.loading);
        traits.set(Traits::HOLDS_DATA, is_replica && self.holds_shard_data());
        traits.set(Traits::CANDIDATE, is_replica && self.reason_not_to_stand().is_none());
        traits.set(Traits::LINKED, is_replica && self.data.link_is_up);
        traits.set(Traits::STALE, is_replica && self.is_data_old());
        traits.set(Traits::RESIGNED, !is_replica && self.has_resigned());
        let is_outdated = self.recovery == Some(Recovery::Outdated);
        traits.set(Traits::DATA_INTACT, traits.contains(Traits::RESIGNED) && !is_outdated);
        let predates = traits.contains(Traits::HOLDS_DATA) && self.data_source() != Source::Master;
        traits.set(Traits::PREDATES_MASTER, predates);
        self.nodes[ME].traits.replace(traits) != Some(traits)
    }
}

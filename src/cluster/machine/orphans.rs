//! Replica migration: a spare replica moves to a master that has lost its last working one.

use std::collections::{BTreeMap, BTreeSet};

use tracing::info;

use super::Cluster;
use crate::cluster::message::Traits;
use crate::cluster::node::{ME, Node};
use crate::cluster::{Millis, NodeId, Status, Time};

/// How long a master is left orphaned, so that the replicas of one just replaced have time to follow it.
const ORPHAN_DELAY: Millis = 5000;

/// The master that this replica is about to move to.
pub(super) struct Orphan {
    id: NodeId,
    since: Time,
}

impl Cluster {
    pub(super) fn adopt_orphan(&mut self) {
        let now = self.now.time;
        let earlier = self.orphan.take();
        let Some(id) = self.orphan_to_adopt() else { return };
        let since = earlier.filter(|orphan| orphan.id == id).map_or(now, |orphan| orphan.since);
        self.orphan = Some(Orphan { id, since });
        if let Some(place) = self.nodes.find(id).filter(|_| now.since(since) > ORPHAN_DELAY) {
            info!("moving to node {id}, which has no working replica");
            self.follow(place);
        }
    }

    /// Every replica comes to the same answer: of the masters with most replicas, the replica with the
    /// smallest id moves.
    fn orphan_to_adopt(&self) -> Option<NodeId> {
        let myself = &self.nodes[ME];
        let my_master = myself.role.master()?;
        let works = |node: &&Node| !node.has_failed();
        // A replica that has yet to sync is no reason for one with the data to leave.
        let has_copy = |node: &&Node| works(node) && (node.traits.is_none() || node.has(Traits::HOLDS_DATA));
        let my_count = self.nodes.replicas_of(my_master).filter(has_copy).count();
        let is_spare = my_count > self.settings.migration_barrier && self.settings.allow_replica_migration;
        // Without its master, this node's copy may be the best there is.
        let has_master = self.data.link_is_up && self.nodes.get(my_master).is_some_and(Node::is_healthy);
        if !is_spare || !has_master || self.status != Status::Ok || self.manual.is_some() {
            return None;
        }
        let replicas = || {
            self.nodes.all().iter().filter(has_copy).filter_map(|node| Some((node.role.master()?, node.id)))
        };
        let mut counts: BTreeMap<NodeId, usize> = BTreeMap::new();
        replicas().for_each(|(master, _)| *counts.entry(master).or_default() += 1);
        let (_, mover) = replicas().max_by_key(|(master, id)| (counts[master], std::cmp::Reverse(*id)))?;
        if mover != myself.id {
            return None;
        }
        let served: BTreeSet<NodeId> =
            self.nodes.all().iter().filter(works).filter_map(|node| node.role.master()).collect();
        let orphans =
            self.nodes.others().iter().filter(works).filter(|node| node.is_voter() && node.wants_replica);
        orphans.map(|node| node.id).filter(|id| !served.contains(id)).min()
    }

    /// A master whose last replica was taken away on purpose is not given another.
    pub(super) fn note_replica_gone(&mut self, master: Option<NodeId>) {
        if let Some(place) = master.and_then(|id| self.nodes.find(id))
            && self.nodes.replicas_of(self.nodes[place].id).next().is_none()
        {
            self.nodes[place].wants_replica = false;
        }
    }
}

//! Failure detection: one node's suspicion (PFAIL), and a majority's verdict (FAIL).

use tracing::{info, warn};

use super::Cluster;
use super::gossip::is_suspect;
use crate::cluster::message::{Body, Header, Message};
use crate::cluster::node::{Health, ME, Node, Place};
use crate::cluster::{NodeId, Time};

/// A new suspicion goes at once to this many voters, the same ones from every node, so that one of them
/// sees a majority within a round trip without everybody telling everybody.
const COLLECTORS: usize = 5;

/// For this many node timeouts a report counts, and a voter that answers again stays failed.
const VALIDITY_TIMEOUTS: u64 = 2;

impl Cluster {
    pub(super) fn review_health(&mut self) {
        let mut newly_suspected = Vec::new();
        for place in self.nodes.other_places() {
            // The next routine ping may be half a node timeout away, and a replica can be elected before then.
            let node = &self.nodes[place];
            if node.has_failed() && node.contact.waiting_since.is_none() && !self.stays_failed(node) {
                self.ping(place);
            }
            let Some(deadline) = self.answer_deadline(&self.nodes[place]) else { continue };
            if self.now.time < deadline {
                self.review_by(deadline);
                continue;
            }
            let node = &mut self.nodes[place];
            if node.is_healthy() {
                node.health = Health::Suspected;
                newly_suspected.push(node.id);
            }
            self.fail_if_agreed(place);
        }
        self.suspects =
            self.nodes.others().iter().filter(|node| is_suspect(node)).map(|node| node.id).collect();
        if !newly_suspected.is_empty() && self.nodes[ME].is_voter() {
            self.spread_suspicion(&newly_suspected);
        }
    }

    /// When a node that owes an answer becomes suspected. Any message from it is a sign of life.
    pub(super) fn answer_deadline(&self, node: &Node) -> Option<Time> {
        let since = node.contact.waiting_since?;
        Some(since.max(node.contact.heard.unwrap_or(since)) + self.timeout() + 1)
    }

    fn spread_suspicion(&mut self, suspects: &[NodeId]) {
        let working = |node: &&Node| node.is_voter() && node.is_healthy() && node.contact.connected;
        let mut collectors: Vec<NodeId> =
            self.nodes.others().iter().filter(working).map(|node| node.id).collect();
        collectors.sort_unstable();
        collectors.truncate(COLLECTORS);
        self.announce_to(|node| {
            collectors.contains(&node.id)
                || node.role.master().is_some_and(|master| suspects.contains(&master))
        });
    }

    pub(super) fn record_report(&mut self, subject: Place, reporter: Place, failing: bool) {
        let (id, counts) = (self.nodes[reporter].id, self.nodes[reporter].is_voter());
        let reports = &mut self.nodes[subject].ballot.reports;
        reports.retain(|&(earlier, _)| earlier != id);
        if failing && counts {
            reports.push((id, self.now.time));
            self.fail_if_agreed(subject);
        }
    }

    /// How many other voters have lately reported this node unreachable.
    pub fn failure_reports(&self, node: &Node) -> usize {
        let validity = self.timeout().saturating_mul(VALIDITY_TIMEOUTS);
        let counts = |&&(reporter, at): &&(NodeId, Time)| {
            self.now.time.since(at) <= validity && self.nodes.get(reporter).is_some_and(Node::is_voter)
        };
        node.ballot.reports.iter().filter(counts).count()
    }

    fn fail_if_agreed(&mut self, place: Place) {
        let node = &self.nodes[place];
        if node.health == Health::Suspected
            && self.failure_reports(node) + usize::from(self.nodes[ME].is_voter()) >= self.quorum()
        {
            let id = node.id;
            warn!("node {id} has failed: a majority cannot reach it");
            self.mark_failed(place);
            self.broadcast(&Message { header: self.header(), body: Body::Fail(id) }, |_| true);
        }
    }

    pub(super) fn on_fail(&mut self, sender: Place, header: &Header, id: NodeId) {
        // News of a master's later election can overtake its resignation, by way of another node.
        let node = &self.nodes[sender];
        if node.id == id && node.is_voter() && header.config_epoch < node.config_epoch {
            return;
        }
        if let Some(place) =
            self.nodes.find(id).filter(|&place| place != ME && !self.nodes[place].has_failed())
        {
            warn!("node {id} has failed, says node {}", self.nodes[sender].id);
            self.mark_failed(place);
        }
    }

    fn mark_failed(&mut self, place: Place) {
        let node = &mut self.nodes[place];
        node.health = Health::Failed { since: self.now.time };
        node.ballot.failed_in = Some(node.config_epoch);
        self.note_change();
        self.review_now();
    }

    /// A voter that answers stays failed for a while, so that an election under way can end. That election is over
    /// once the node has lost its slots, or has been given them anew.
    fn stays_failed(&self, node: &Node) -> bool {
        let Health::Failed { since } = node.health else { return false };
        node.is_voter()
            && node.ballot.failed_in.is_none_or(|epoch| epoch == node.config_epoch)
            && self.now.time.since(since) <= self.timeout().saturating_mul(VALIDITY_TIMEOUTS)
    }

    /// A node has answered.
    pub(super) fn clear_failure(&mut self, place: Place) {
        if self.stays_failed(&self.nodes[place]) {
            return;
        }
        let node = &mut self.nodes[place];
        match node.health {
            Health::Ok => {}
            Health::Suspected => {
                node.health = Health::Ok;
                self.review_soon();
            }
            Health::Failed { .. } => {
                info!("node {} is reachable again", node.id);
                node.health = Health::Ok;
                self.note_change();
            }
        }
    }
}

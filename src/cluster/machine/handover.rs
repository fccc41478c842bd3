//! A master that is shutting down first hands its slots to a replica, by a manual failover.

use std::net::SocketAddr;

use tracing::{info, warn};

use super::manual::MANUAL_TIMEOUT;
use super::{Cluster, FailoverMode};
use crate::cluster::message::{Body, Traits};
use crate::cluster::node::{ME, Node, Place};
use crate::cluster::{Action, Millis, NodeId, Time};

/// A Redis or Valkey replica that has not taken over by now may have refused the command, for want of a
/// password say. Once it has caught up the master resigns, and the replica stands by itself.
const COMMAND_WAIT: Millis = 1000;

/// How long a master waits for a replica that is still syncing, or that it has yet to hear of.
const SYNC_WAIT: Millis = 3000;

pub(super) enum Handover {
    Running { since: Time, successor: Option<NodeId>, resigned: bool },
    Over,
}

impl Cluster {
    pub(super) fn begin_handover(&mut self) {
        if self.handover.is_none() {
            self.handover =
                Some(Handover::Running { since: self.now.time, successor: None, resigned: false });
            if !self.nodes[ME].is_master() {
                self.manual = None;
            } else if self.has_unknown_replica() {
                self.nodes.select(|node| !node.is_voter()).into_iter().for_each(|place| self.ping(place));
            }
            self.review_now();
        }
    }

    /// Writes stay paused until the manual failover, if one has begun, runs out: it may still succeed.
    pub(super) fn cancel_handover(&mut self) {
        (self.handover, self.outbox.told_to_exit) = (None, false);
        self.review_now();
    }

    pub(super) fn review_handover(&mut self) {
        let Some(Handover::Running { since, successor, mut resigned }) = self.handover else { return };
        let (now, my_id) = (self.now.time, self.nodes[ME].id);
        if !self.nodes[ME].is_voter() {
            self.handover = Some(Handover::Over);
            return;
        }
        // Redis and Valkey replicas do not say whether they have synced.
        let linked = self.nodes.replicas_of(my_id).filter(|node| node.has(Traits::LINKED)).count();
        let others_have_synced = self.replication.online_replicas > linked;
        let is_fit = |node: &&Node| {
            let has_synced = node.traits.map_or(others_have_synced, |traits| traits.contains(Traits::LINKED));
            node.is_replica_of(my_id) && node.is_candidate() && has_synced
        };
        let fit = self.nodes.others().iter().filter(is_fit);
        let chosen = fit.max_by_key(|node| (Some(node.id) == successor, node.offset, node.traits.is_some()));
        let Some(place) = chosen.and_then(|node| self.nodes.find(node.id)) else {
            if now >= since + SYNC_WAIT || !self.majority_is_in_reach() || !self.expects_successor() {
                self.handover = Some(Handover::Over);
            }
            return;
        };
        let is_late = now >= since + MANUAL_TIMEOUT;
        if is_late || !self.majority_is_in_reach() {
            let reason = if is_late { "none was elected in time" } else { "no majority is in reach" };
            warn!("shutting down without a successor: {reason}");
            self.handover = Some(Handover::Over);
            return;
        }
        let node = &self.nodes[place];
        let id = node.id;
        if successor != Some(id) {
            self.ask_to_take_over(place);
        } else if node.traits.is_none() && now >= since + COMMAND_WAIT && self.offset_is_final() {
            resigned |= node.offset == self.data.offset;
        }
        self.handover = Some(Handover::Running { since, successor: Some(id), resigned });
    }

    /// Whether a replica is connected that the bus has not told of.
    fn has_unknown_replica(&self) -> bool {
        self.replication.replicas > self.nodes.replicas_of(self.nodes[ME].id).count()
    }

    /// Whether a replica may be fit to take over in a moment.
    fn expects_successor(&self) -> bool {
        let is_syncing = |node: &Node| {
            node.is_healthy() && node.contact.connected && !node.no_failover && !node.has(Traits::LINKED)
        };
        self.recovery.is_none()
            && (self.has_unknown_replica() || self.nodes.replicas_of(self.nodes[ME].id).any(is_syncing))
    }

    fn ask_to_take_over(&mut self, place: Place) {
        let node = &self.nodes[place];
        let id = node.id;
        info!("handing over to node {id} before shutting down");
        if node.traits.is_some() {
            self.send_to(place, Body::TakeOver);
        } else if let Some(ip) = node.address.ip {
            let port = node.address.client_port(self.settings.tls_replication);
            self.outbox.push(Action::AskToTakeOver(SocketAddr::new(ip, port)));
        }
        self.pause_for(id);
    }

    pub(super) fn on_take_over(&mut self, sender: Place) {
        if self.nodes.master_of(ME) == Some(sender) && self.reason_not_to_stand().is_none() {
            self.start_manual_failover(sender, FailoverMode::Coordinated);
            self.review_now();
        }
    }

    pub(super) fn resigns_to_leave(&self) -> bool {
        matches!(self.handover, Some(Handover::Running { resigned: true, .. }))
    }

    /// Whether it has been told to leave.
    pub fn is_leaving(&self) -> bool {
        self.handover.is_some()
    }

    pub(super) fn has_left(&self) -> bool {
        matches!(self.handover, Some(Handover::Over))
    }
}

//! The write lease and the cluster's state.
//!
//! A voter that answers a master's ping vouches for it: for one node timeout it votes for none of that
//! master's replicas. The master takes writes until one node timeout after it *sent* the pings that a
//! majority has vouched for. Any majority of votes includes one of those voters, so the lease ends before a
//! successor is elected, however long the master was frozen or its messages were delayed.

use tracing::{info, warn};

use super::Cluster;
use crate::base::slot::Slot;
use crate::cluster::message::Header;
use crate::cluster::node::{ME, Place};
use crate::cluster::{Millis, Status, Time};

impl Cluster {
    /// Whether the answer to this node's ping vouches for it.
    pub(super) fn vouch_for(&mut self, pinger: Place, header: &Header) -> bool {
        let (node, now) = (&self.nodes[pinger], self.now.time);
        let was_replaced = header.master.is_none() && !header.slots.is_empty() && !node.is_voter();
        let is_being_replaced = node.is_voter()
            && (node.has_failed() && self.nodes.replicas_of(node.id).next().is_some()
                || node
                    .ballot
                    .voted
                    .is_some_and(|vote| !vote.forced && now < vote.at + self.longest_round()));
        let vouches = !was_replaced && !is_being_replaced;
        if vouches {
            self.nodes[pinger].ballot.promised_until = now + self.timeout();
        }
        vouches
    }

    /// Redis and Valkey answer even a replaced master. After a silence they are believed only when they have
    /// had time to tell of a replacement.
    pub(super) fn record_vouch(&mut self, voter: Place, header: &Header, ping_sent: Time) {
        let (now, timeout, rejoin_delay) = (self.now.time, self.timeout(), self.rejoin_delay());
        let node = &mut self.nodes[voter];
        if node.contact.answered.is_some_and(|answered| now.since(answered) > timeout) {
            node.ballot.believed_from = now + rejoin_delay;
        }
        if header.mark.map_or(node.ballot.believed_from <= ping_sent, |mark| mark.vouches) {
            node.ballot.vouched = Some(ping_sent);
            if node.is_voter() && self.lease.since(now) < timeout / 2 {
                self.review_soon();
            }
        }
    }

    pub(super) fn rejoin_delay(&self) -> Millis {
        self.timeout().clamp(500, 5000)
    }

    pub(super) fn review_lease(&mut self) {
        self.lease = match self.quorum().checked_sub(2).filter(|_| self.nodes[ME].is_voter()) {
            Some(last_needed) => {
                let voters = self.nodes.others().iter().filter(|node| node.is_voter());
                let mut vouched: Vec<Option<Time>> = voters.map(|node| node.ballot.vouched).collect();
                let (_, oldest, _) = vouched.select_nth_unstable_by(last_needed, |a, b| b.cmp(a));
                oldest.map_or(Time::default(), |sent| sent + self.timeout())
            }
            None => Time::NEVER,
        };
        if self.lease > self.now.time {
            self.review_by(self.lease);
        }
    }

    pub(super) fn review_status(&mut self) {
        let obstacle = self.obstacle();
        let status = match obstacle {
            _ if self.recovery.is_some() => Status::Withholding,
            Some(_) => Status::Down,
            None => Status::Ok,
        };
        if std::mem::replace(&mut self.status, status) != status {
            match (status, obstacle) {
                (Status::Ok, _) => info!("the cluster is up"),
                (_, Some(obstacle)) => warn!("the cluster is down: {obstacle}"),
                (_, None) => {}
            }
            self.outbox.reroute();
        }
    }

    fn obstacle(&self) -> Option<&'static str> {
        let (mut voters, mut reachable, mut served) = (0, 0, 0);
        for node in self.nodes.all().iter().filter(|node| node.is_voter()) {
            voters += 1;
            reachable += usize::from(node.is_healthy());
            served += if node.has_failed() { 0 } else { node.slots.len() };
        }
        if self.stalled {
            Some("a shard of this node is stuck")
        } else if self.settings.require_full_coverage && served < Slot::COUNT {
            Some("a slot has no live owner")
        } else if reachable <= voters / 2 || self.lease <= self.now.time {
            Some("this node has not heard from a majority of the masters")
        } else {
            None
        }
    }
}

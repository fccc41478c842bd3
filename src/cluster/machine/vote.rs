//! A master's vote. One vote an epoch, on disk before it is sent, gives each epoch at most one winner.

use tracing::info;

use super::Cluster;
use crate::cluster::Millis;
use crate::cluster::message::{Body, Header, Signals, Traits};
use crate::cluster::node::{CastVote, ME, Node, Place};

/// After a vote, other replicas of the same master wait this long: the first may have won.
const RIVAL_HOLD: Millis = 1000;

impl Cluster {
    pub(super) fn on_vote_request(&mut self, candidate: Place, request: &Header) {
        self.note_contest(request.current_epoch);
        if !self.nodes[ME].is_voter() {
            return;
        }
        let (id, epoch) = (request.sender, request.current_epoch);
        let forced = request.signals.contains(Signals::FORCE_VOTE);
        match self.judge_request(request, forced) {
            Ok(master) => {
                info!("voting for node {id} in epoch {epoch}");
                self.vars.last_vote_epoch = epoch;
                self.nodes[master].ballot.voted = Some(CastVote { candidate: id, at: self.now.time, forced });
                self.outbox.save_before_acting();
                self.send_to(candidate, Body::Vote);
            }
            Err(reason) => info!("no vote for node {id} in epoch {epoch}: {reason}"),
        }
    }

    /// The master that the candidate may replace, or why not.
    fn judge_request(&self, request: &Header, forced: bool) -> Result<Place, &'static str> {
        let now = self.now.time;
        if request.current_epoch < self.vars.current_epoch {
            return Err("a later epoch has begun");
        }
        if request.current_epoch <= self.vars.last_vote_epoch {
            return Err("this node has voted in that epoch");
        }
        let place = request.master.and_then(|id| self.nodes.find(id)).ok_or("its master is unknown")?;
        let master = &self.nodes[place];
        let has_failed = if place == ME { self.has_resigned() } else { master.has_failed() };
        if !forced && !has_failed {
            return Err("its master has not failed");
        }
        let relies_on_promise = master.traits.is_some() && !master.has(Traits::RESIGNED);
        if !forced && relies_on_promise && now < master.ballot.promised_until {
            return Err("its master may still be taking writes");
        }
        if master
            .ballot
            .voted
            .is_some_and(|vote| vote.candidate != request.sender && now < vote.at + RIVAL_HOLD)
        {
            return Err("this node has just voted for another replica of that master");
        }
        // Its new epoch would win every slot it asks for, so it must know their latest owner.
        let outbids =
            |node: &Node| node.config_epoch > request.config_epoch && node.slots.overlaps(&request.slots);
        if self.nodes.all().iter().any(outbids) {
            return Err("it asks for slots that have changed hands since");
        }
        Ok(place)
    }
}

//! Agreement between sentinels: that a master is down, and on who may replace it.
//!
//! A sentinel votes at most once per master and epoch, and no vote is sent or counted before it is on disk.
//! A leader needs a majority of all the sentinels it has ever seen, so an epoch has at most one.

use super::Severity;
use super::context::Context;
use super::failover::Cause;
use super::group::{Group, Member};
use super::ids::{Epoch, Millis, RunId};
use super::journal::Revision;
use super::link::Request;
use crate::client::Value;

/// Sentinels that see a failure together each wait a random part of this, so that one is usually first.
const CANDIDACY_SPREAD: Millis = 250;
const RESTRAINT_SPREAD: Millis = 1000;

/// This sentinel's latest vote for one master, and when it may stand itself.
#[derive(Default)]
pub(super) struct Ballot {
    pub epoch: Epoch,
    /// Not saved, so unknown after a restart. That withholds a vote, and never gives a second.
    pub leader: Option<RunId>,
    revision: Revision,
    stand_from: Millis,
    splits_in_a_row: u32,
}

impl Ballot {
    pub fn lift_restraint(&mut self) {
        (self.stand_from, self.splits_in_a_row) = (0, 0);
    }
}

pub(super) enum Outcome {
    Open,
    Won,
    Lost,
    /// Enough sentinels answered, and nobody won.
    Split,
}

impl Group {
    pub fn majority(&self) -> usize {
        let voters = self.peers.len() + 1;
        voters / 2 + 1
    }

    /// This sentinel, and the others that are not down.
    pub fn usable_sentinels(&self) -> usize {
        1 + self.peers.iter().filter(|peer| !peer.instance.is_down()).count()
    }

    pub fn judge_master_by_quorum(&mut self, cx: &mut Context) {
        let agreeing = 1 + self.peers.iter().filter(|peer| peer.says_master_is_down(cx)).count();
        let quorum = self.settings.quorum;
        let is_down = self.master.instance.is_down() && agreeing >= quorum as usize;
        if is_down && self.objectively_down_since.is_none() {
            self.objectively_down_since = Some(cx.now);
            self.ballot.stand_from = self.ballot.stand_from.max(cx.now + cx.rng.u64(..CANDIDACY_SPREAD));
            self.emit_with(cx, "+odown", &format!("#quorum {agreeing}/{quorum}"));
        } else if !is_down && self.objectively_down_since.take().is_some() {
            self.emit(cx, Severity::Warning, "-odown", Member::Master);
        }
    }

    pub fn stand_if_due(&mut self, cx: &mut Context) {
        if self.objectively_down_since.is_some()
            && self.failover.is_none()
            && cx.now >= self.ballot.stand_from
        {
            self.restrain(cx);
            self.start_failover(cx, Cause::Failure);
        }
    }

    /// Leaves time for the failover that is being tried to finish, before this sentinel tries one.
    fn restrain(&mut self, cx: &mut Context) {
        self.ballot.stand_from = cx.now + 2 * self.settings.failover_timeout + cx.rng.u64(..RESTRAINT_SPREAD);
    }

    /// Nobody is failing over after a split vote, so there is nothing to wait for but a random turn.
    pub fn stand_again_soon(&mut self, cx: &mut Context) {
        let ballot = &mut self.ballot;
        ballot.splits_in_a_row = (ballot.splits_in_a_row + 1).min(16);
        let spread = CANDIDACY_SPREAD << ballot.splits_in_a_row;
        ballot.stand_from = ballot.stand_from.min(cx.now + cx.rng.u64(spread / 4..spread));
    }

    pub fn observe_epoch(&self, cx: &mut Context, epoch: Epoch) {
        if epoch > cx.current_epoch {
            cx.current_epoch = epoch;
            cx.journal.note_change();
            self.announce(cx, Severity::Warning, "+new-epoch", epoch.to_string());
        }
    }

    /// Votes for `candidate`, unless `epoch` or a later one has had its vote or its outcome.
    pub fn vote(&mut self, cx: &mut Context, candidate: RunId, epoch: Epoch) {
        self.observe_epoch(cx, epoch);
        if epoch <= self.ballot.epoch.max(self.config_epoch) {
            return;
        }
        (self.ballot.epoch, self.ballot.leader) = (epoch, Some(candidate));
        self.ballot.revision = cx.journal.note_change();
        self.announce(cx, Severity::Warning, "+vote-for-leader", format!("{candidate} {epoch}"));
        if candidate != cx.id {
            self.restrain(cx);
        }
    }

    /// Asks the others whether the master is down for them too and, as a candidate, for their votes.
    pub fn ask_peers(&mut self, cx: &mut Context) {
        let election = self.election_epoch().filter(|_| cx.journal.is_saved(self.ballot.revision));
        if election.is_none() && !self.master.instance.is_down() {
            return;
        }
        // Their timers lag ours by up to a ping period, so an early "no" is worth checking soon.
        let hurry = if self.objectively_down_since.is_none() { 4 } else { 1 };
        let master = self.master.address();
        let (host, port) = (cx.shown_host(master), master.port.to_string());
        let (epoch, candidate) = match election {
            Some(epoch) => (epoch.to_string(), cx.id.to_string()),
            None => (cx.current_epoch.to_string(), "*".to_owned()),
        };
        let request = Request::Opinion(election);
        for index in 0..self.peers.len() {
            let peer = &mut self.peers[index];
            let is_first_canvass = election.is_some_and(|epoch| peer.canvassed_in < epoch);
            let is_due = is_first_canvass || cx.is_due(peer.asked_at, cx.timing.ask_period.div_ceil(hurry));
            if is_due && peer.instance.link.can_send() && !peer.instance.link.pending.contains(&request) {
                peer.asked_at = Some(cx.now);
                peer.canvassed_in = election.unwrap_or(peer.canvassed_in);
                let command = ["SENTINEL", "is-master-down-by-addr", &host, &port, &epoch, &candidate];
                self.send(cx, Member::Peer(index), request, &command);
            }
        }
    }

    pub fn on_opinion(&mut self, cx: &mut Context, who: Member, election: Option<Epoch>, reply: &Value) {
        let Member::Peer(index) = who else { return };
        let [Value::Integer(is_down), Value::Bulk(leader), Value::Integer(epoch)] = reply.items() else {
            return;
        };
        let peer = &mut self.peers[index];
        peer.agreed_at = (*is_down == 1).then_some(cx.now);
        peer.answered_in = election.unwrap_or(peer.answered_in);
        peer.vote = RunId::parse(leader).zip(Epoch::new(*epoch)).or(peer.vote);
    }

    /// How this sentinel's candidacy in `epoch` stands.
    pub fn count_votes(&self, cx: &Context, epoch: Epoch, cause: Cause) -> Outcome {
        let needed = match cause {
            Cause::Failure => self.majority().max(self.settings.quorum as usize),
            Cause::Request => self.majority(),
            Cause::Force => 1,
        };
        if self.ballot.epoch != epoch {
            return Outcome::Lost;
        }
        if !cx.journal.is_saved(self.ballot.revision) {
            return Outcome::Open;
        }
        let votes = || self.peers.iter().filter_map(|peer| peer.vote);
        let votes_for = |id| usize::from(id == cx.id) + votes().filter(|&vote| vote == (id, epoch)).count();
        if votes_for(cx.id) >= needed {
            return Outcome::Won;
        }
        let answered = 1 + self.peers.iter().filter(|peer| peer.answered_in == epoch).count();
        let is_awaited =
            self.peers.iter().any(|peer| peer.answered_in != epoch && peer.instance.is_reachable());
        if is_awaited || answered < needed {
            Outcome::Open
        } else if votes().any(|(rival, voted_in)| voted_in > epoch || votes_for(rival) >= needed) {
            Outcome::Lost
        } else {
            Outcome::Split
        }
    }
}

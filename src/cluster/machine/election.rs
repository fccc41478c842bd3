//! A replica's candidacy: whether and when it stands, and how it counts its votes.

use tracing::{info, warn};

use super::Cluster;
use crate::cluster::message::{Body, Message, Signals, Traits};
use crate::cluster::node::{ME, Node, Place};
use crate::cluster::{Epoch, Millis, NodeId, Time};
use crate::replication::machine::Source;

/// The longest wait for the other replicas to tell their offsets.
const OFFSET_WAIT: Millis = 500;

/// The head start of each better replica. A Redis replica takes up to a second to stand.
const RANK_DELAY: Millis = 1200;

/// The head start of each failed master with a smaller id. It ends as soon as that master is replaced.
const QUEUE_DELAY: Millis = 150;

/// How long the first round waits for votes, alone and when another election runs. Both double each round.
const FIRST_ROUND: Millis = 1000;
const FIRST_CONTESTED_ROUND: Millis = 100;

#[derive(Default)]
pub(super) struct Election {
    campaign: Option<Campaign>,
    /// Why this replica does not stand, as last logged.
    excuse: Option<&'static str>,
}

struct Campaign {
    /// The delays before the next round run from here.
    since: Time,
    masters_ahead: usize,
    rounds: u32,
    round: Option<Round>,
}

struct Round {
    epoch: Epoch,
    deadline: Time,
    votes: Vec<NodeId>,
}

impl Election {
    pub fn is_under_way(&self) -> bool {
        self.campaign.is_some()
    }
}

impl Cluster {
    pub(super) fn review_election(&mut self) {
        let Some(master) = self.master_to_replace() else {
            self.election.campaign = None;
            return;
        };
        let now = self.now.time;
        let mut campaign = self.election.campaign.take().unwrap_or_else(|| {
            let master = self.nodes[master].id;
            for sibling in self.nodes.select(|node| node.is_replica_of(master)) {
                self.ping(sibling);
            }
            Campaign { since: now, masters_ahead: 0, rounds: 0, round: None }
        });
        if campaign.round.take_if(|round| round.deadline <= now).is_some() {
            campaign.since = now;
        }
        if campaign.round.is_none() {
            let start = self.plan_round(master, &mut campaign);
            if start <= now {
                campaign.round = Some(self.request_votes(master, campaign.rounds));
                campaign.rounds += 1;
            } else {
                self.review_by(start);
            }
        }
        if let Some(round) = &campaign.round {
            self.review_by(round.deadline);
        }
        self.election.campaign = Some(campaign);
    }

    fn master_to_replace(&mut self) -> Option<Place> {
        let master = self.nodes.master_of(ME).filter(|&master| self.nodes[master].is_voter())?;
        if self.manual_failover_is_ready() {
            return Some(master);
        }
        let has_failed = self.nodes[master].has_failed() || self.refuses_master();
        let excuse = self.reason_not_to_stand().filter(|_| has_failed);
        if std::mem::replace(&mut self.election.excuse, excuse) != excuse
            && let Some(excuse) = excuse
        {
            warn!("not standing in for the failed master: {excuse}");
        }
        (has_failed && excuse.is_none()).then_some(master)
    }

    pub(super) fn reason_not_to_stand(&self) -> Option<&'static str> {
        let master = &self.nodes[self.shard_master()];
        // Old data is better than that of a master which has lost its own.
        let master_lost_data = self.master_lost_data();
        let age_matters = self.settings.replica_validity_factor > 0 && !master_lost_data;
        if self.settings.replica_no_failover {
            Some("cluster-replica-no-failover is set")
        } else if self.stalled || self.handover.is_some() {
            Some("this node is stuck or shutting down")
        } else if self.data.loading {
            Some("this node is loading data")
        } else if self.replication.is_at_failed_write {
            Some(
                "this node could not apply one of the master's writes; CLUSTER FAILOVER FORCE overrides that",
            )
        } else if !self.holds_shard_data() {
            Some("this node has never finished a sync; CLUSTER FAILOVER FORCE overrides that")
        } else if !master_lost_data && self.data_source() == Source::Myself {
            Some(
                "this node has not synced since it was replaced as master; CLUSTER FAILOVER FORCE overrides that",
            )
        } else if master_lost_data && self.is_behind_master_and_sibling(master) {
            Some("this node has less data than the master has restored")
        } else if age_matters && self.is_data_old() {
            Some("this node's data is older than cluster-replica-validity-factor allows")
        } else if self.is_forgotten(master.id) {
            Some("the other nodes have forgotten that master")
        } else {
            None
        }
    }

    /// The master has resigned for the sake of another replica, which may be unwilling to stand.
    fn is_behind_master_and_sibling(&self, master: &Node) -> bool {
        let is_ahead_of_master = |node: &Node| node.offset > master.offset;
        master.has(Traits::RESIGNED)
            && self.nodes[ME].offset < master.offset
            && self.nodes.replicas_of(master.id).any(is_ahead_of_master)
    }

    /// When to stand. The best replica of the first failed master does so at once.
    fn plan_round(&self, master: Place, campaign: &mut Campaign) -> Time {
        let (now, master) = (self.now.time, &self.nodes[master]);
        if !self.majority_is_in_reach() {
            campaign.since = now;
            return Time::NEVER;
        }
        if self.manual_failover_is_ready() {
            return now;
        }
        let masters_ahead = self.masters_ahead_of(master);
        if masters_ahead < std::mem::replace(&mut campaign.masters_ahead, masters_ahead) {
            campaign.since = now;
        }
        let myself = &self.nodes[ME];
        let final_from =
            master.contact.waiting_since.map_or(campaign.since, |since| since.min(campaign.since));
        // A replica that has synced with this master has writes that the others lack, whatever their offsets.
        let merit = |node: &Node| (!node.has(Traits::PREDATES_MASTER), node.offset);
        let (mut rank, mut offset_wait) = (0, 0);
        for rival in
            self.nodes.others().iter().filter(|node| node.is_replica_of(master.id) && node.is_candidate())
        {
            rank += Millis::from(match rival.traits {
                Some(_) => (merit(rival), myself.id) > (merit(myself), rival.id),
                None => (rival.offset, myself.id) > (myself.offset, rival.id),
            });
            if campaign.rounds == 0 && rival.contact.answered < Some(final_from) {
                offset_wait = OFFSET_WAIT;
            }
        }
        campaign.since + offset_wait.max(rank * RANK_DELAY) + masters_ahead as Millis * QUEUE_DELAY
    }

    /// Each voter votes once an epoch, so the elections for masters that died together take turns. Masters
    /// about to be declared failed count too, since the verdicts come in a different order on each node.
    fn masters_ahead_of(&self, master: &Node) -> usize {
        let is_going = |node: &Node| {
            let soon = self.now.time + self.timeout() / 4;
            node.has_failed() || self.answer_deadline(node).is_some_and(|deadline| deadline < soon)
        };
        (self.nodes.others().iter())
            .filter(|node| node.is_voter() && node.id < master.id && is_going(node))
            .filter(|node| self.nodes.replicas_of(node.id).any(Node::is_candidate))
            .count()
    }

    /// Whether a request for votes could reach a majority, this node included.
    pub(super) fn majority_is_in_reach(&self) -> bool {
        let in_reach = |node: &&Node| {
            node.contact.connected
                && self.answer_deadline(node).is_none_or(|deadline| self.now.time < deadline)
        };
        let others = self.nodes.others().iter().filter(|node| node.is_voter()).filter(in_reach).count();
        others + usize::from(self.nodes[ME].is_voter()) >= self.quorum()
    }

    fn request_votes(&mut self, master: Place, earlier_rounds: u32) -> Round {
        self.vars.current_epoch = self.vars.current_epoch.next();
        // The winner becomes a voter, and must not then give a late rival a vote in the same epoch.
        self.vars.last_vote_epoch = self.vars.current_epoch;
        self.outbox.save_before_acting();
        let (epoch, master) = (self.vars.current_epoch, &self.nodes[master]);
        info!("standing for election in epoch {epoch}, at offset {}", self.nodes[ME].offset);
        let mut request = Message { header: self.header(), body: Body::VoteRequest };
        if self.manual_failover_is_ready() || master.has(Traits::RESIGNED) || self.refuses_master() {
            request.header.signals |= Signals::FORCE_VOTE;
        } else {
            // The request must not overtake the verdict on which it rests.
            let verdict = Message { header: self.header(), body: Body::Fail(master.id) };
            self.broadcast(&verdict, Node::is_voter);
        }
        self.broadcast(&request, |_| true);
        let deadline = self.now.time + self.round_length(FIRST_ROUND, earlier_rounds);
        Round { epoch, deadline, votes: Vec::new() }
    }

    fn round_length(&mut self, first: Millis, earlier_rounds: u32) -> Millis {
        let length = (first << earlier_rounds.min(10)).min(self.longest_round() / 2);
        length + self.rng.u64(..=length)
    }

    /// No vote counts for longer than this.
    pub(super) fn longest_round(&self) -> Millis {
        self.timeout().max(FIRST_ROUND).saturating_mul(2)
    }

    /// Somebody else is using this round's epoch or a later one, so votes that are missing may never come.
    pub(super) fn note_contest(&mut self, epoch: Epoch) {
        let Some(earlier_rounds) =
            self.election.campaign.as_ref().map(|campaign| campaign.rounds.saturating_sub(1))
        else {
            return;
        };
        let deadline = self.now.time + self.round_length(FIRST_CONTESTED_ROUND, earlier_rounds);
        if let Some(round) = self.round().filter(|round| round.epoch <= epoch) {
            round.deadline = round.deadline.min(deadline);
            self.review_by(deadline);
        }
    }

    fn round(&mut self) -> Option<&mut Round> {
        self.election.campaign.as_mut()?.round.as_mut()
    }

    /// A vote carries the voter's current epoch, which is the one it was cast in.
    pub(super) fn on_vote(&mut self, voter: Place, epoch: Epoch) {
        let (now, quorum) = (self.now.time, self.quorum());
        let Some(master) = self.master_to_replace().filter(|_| self.nodes[voter].is_voter()) else { return };
        let voter = self.nodes[voter].id;
        let Some(round) = self.round().filter(|round| round.epoch == epoch && now < round.deadline) else {
            return;
        };
        if !round.votes.contains(&voter) {
            round.votes.push(voter);
        }
        if round.votes.len() >= quorum {
            info!("elected in epoch {epoch}: taking over from node {}", self.nodes[master].id);
            self.nodes[ME].config_epoch = epoch;
            self.vars.took_over_at = Some(self.nodes[ME].offset);
            self.replace_master(master);
        }
    }
}

//! The safety rules, checked at every step from outside the nodes.

use std::collections::BTreeMap;

use ringshard::cluster::message::Message;
use ringshard::cluster::{Cluster, Epoch};

use crate::world::{Millis, Pid};

#[derive(Default)]
pub struct Checks {
    pub violations: Vec<String>,
    /// The number of masters with slots, once it is fixed.
    pub voters: usize,
    /// For each epoch and voter, the candidate.
    votes: BTreeMap<(Epoch, Pid), Pid>,
    pub winners: BTreeMap<Epoch, Pid>,
    /// Each running process as it was after its last step.
    last_seen: BTreeMap<Pid, Seen>,
    /// The greatest current epoch that each node has told anybody, in any of its lives.
    told: BTreeMap<Pid, Epoch>,
}

#[derive(Clone, Copy)]
struct Seen {
    current_epoch: Epoch,
    config_epoch: Epoch,
    is_replica: bool,
}

impl Checks {
    pub fn started(&mut self, pid: Pid) {
        self.last_seen.remove(&pid);
    }

    pub fn step(&mut self, time: Millis, pid: Pid, cluster: &Cluster) {
        let myself = cluster.myself();
        let seen = Seen {
            current_epoch: cluster.current_epoch(),
            config_epoch: myself.config_epoch,
            is_replica: !myself.is_master(),
        };
        let Some(before) = self.last_seen.insert(pid, seen) else { return };
        if seen.current_epoch < before.current_epoch || seen.config_epoch < before.config_epoch {
            self.violations.push(format!("at {time}: an epoch fell on node {pid}"));
        }
        if before.is_replica && myself.is_voter() {
            self.elected(time, pid, seen.config_epoch);
        }
    }

    fn elected(&mut self, time: Millis, pid: Pid, epoch: Epoch) {
        if let Some(other) = self.winners.insert(epoch, pid) {
            self.violations.push(format!("at {time}: two winners in epoch {epoch}, nodes {other} and {pid}"));
        }
        let votes = self.votes.range((epoch, 0)..=(epoch, Pid::MAX)).filter(|(_, to)| **to == pid).count();
        if votes <= self.voters / 2 {
            self.violations.push(format!("at {time}: node {pid} won epoch {epoch} without a majority"));
        }
    }

    pub fn sent(&mut self, time: Millis, pid: Pid, message: &Message) {
        let epoch = message.header.current_epoch;
        if self.told.insert(pid, epoch).is_some_and(|earlier| epoch < earlier) {
            self.violations.push(format!("at {time}: an epoch fell in the messages of node {pid}"));
        }
    }

    /// `saved` is the epoch of the last vote on the voter's disk, if disks are simulated.
    pub fn voted(&mut self, time: Millis, voter: Pid, candidate: Pid, epoch: Epoch, saved: Option<u64>) {
        if saved.is_some_and(|saved| saved < epoch.0) {
            self.violations.push(format!("at {time}: node {voter} sent a vote that is not on disk"));
        }
        if self.votes.insert((epoch, voter), candidate).is_some() {
            self.violations.push(format!("at {time}: node {voter} voted twice in epoch {epoch}"));
        }
    }
}

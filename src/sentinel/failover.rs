//! The leader's side of a failover, stage by stage: election, selection, promotion, repointing.

use super::context::Context;
use super::election::Outcome;
use super::group::{Group, Member};
use super::ids::{Epoch, Millis};
use super::info::Role;
use super::instance::{Repoint, Server};
use super::link::Request;
use super::{Action, Severity};

/// How long the selection waits for fresh reports from the servers that are not down.
const FRESH_REPORTS_WAIT: Millis = 2000;
/// The longest that a hand-over pauses writes, if `failover-timeout` is no shorter.
const MAX_HANDOVER_PAUSE: Millis = 10_000;
/// The time, after the pause, for the servers to swap roles and for the news to arrive.
const HANDOVER_GRACE: Millis = 2000;
/// How often an order that has shown no effect is repeated.
const REPEAT_PERIOD: Millis = 1000;

pub(super) struct Failover {
    pub epoch: Epoch,
    pub cause: Cause,
    pub stage: Stage,
    started_at: Millis,
    stage_since: Millis,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    Failure,
    /// `SENTINEL FAILOVER`: a majority must agree, and a healthy master hands over without loss.
    Request,
    /// `SENTINEL FAILOVER ... FORCE`: neither the other sentinels nor the master are asked.
    Force,
}

/// The later stages hold the index of the chosen replica.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Election,
    Selection,
    /// The master has been told to pause writes, let the replica catch up, and swap roles with it.
    Handover(usize),
    /// The replica has been told to stop replicating.
    Promotion(usize),
    /// The replica is the master now, and the others are being told to follow it.
    Repointing(usize),
}

impl Stage {
    pub fn name(self) -> &'static str {
        match self {
            Stage::Election => "wait_start",
            Stage::Selection => "select_slave",
            Stage::Handover(_) | Stage::Promotion(_) => "wait_promotion",
            Stage::Repointing(_) => "reconf_slaves",
        }
    }
}

impl Group {
    fn stage(&self) -> Option<Stage> {
        self.failover.as_ref().map(|failover| failover.stage)
    }

    pub fn election_epoch(&self) -> Option<Epoch> {
        let failover = self.failover.as_ref()?;
        (failover.stage == Stage::Election && failover.cause != Cause::Force).then_some(failover.epoch)
    }

    pub fn is_handing_over(&self) -> bool {
        matches!(self.stage(), Some(Stage::Handover(_)))
    }

    pub fn chosen(&self) -> Option<usize> {
        match self.stage()? {
            Stage::Election | Stage::Selection => None,
            Stage::Handover(index) | Stage::Promotion(index) | Stage::Repointing(index) => Some(index),
        }
    }

    pub fn promoted(&self) -> Option<usize> {
        self.chosen().filter(|_| matches!(self.stage(), Some(Stage::Repointing(_))))
    }

    /// Whether the next step depends on what this server's `INFO` says.
    pub fn failover_waits_for(&self, who: Member) -> bool {
        match (self.stage(), who) {
            (Some(Stage::Selection), _) => true,
            (Some(Stage::Handover(chosen) | Stage::Promotion(chosen)), _) => who == Member::Replica(chosen),
            (_, Member::Replica(index)) => {
                matches!(self.replicas[index].repoint, Repoint::Sent(_) | Repoint::Syncing)
            }
            _ => false,
        }
    }

    /// Stands for election in a new epoch. Returns false if there is none left.
    pub fn start_failover(&mut self, cx: &mut Context, cause: Cause) -> bool {
        let Some(epoch) = cx.current_epoch.next() else { return false };
        self.failover =
            Some(Failover { epoch, cause, stage: Stage::Election, started_at: cx.now, stage_since: cx.now });
        self.observe_epoch(cx, epoch);
        self.emit(cx, Severity::Warning, "+try-failover", Member::Master);
        self.vote(cx, cx.id, epoch);
        self.master.refresh_info();
        self.replicas.iter_mut().for_each(Server::refresh_info);
        true
    }

    pub fn abort_failover(&mut self, cx: &mut Context, event: &'static str) {
        self.emit(cx, Severity::Warning, event, Member::Master);
        if self.is_handing_over() {
            self.send(cx, Member::Master, Request::Ignored, &["FAILOVER", "ABORT"]);
            self.master.refresh_info();
        }
        self.failover = None;
        for replica in &mut self.replicas {
            replica.repoint = Repoint::NotStarted;
        }
    }

    /// Goes through as many stages as the facts allow.
    pub fn advance_failover(&mut self, cx: &mut Context) {
        while let Some(Failover { epoch, cause, stage, started_at, stage_since }) = self.failover {
            match stage {
                Stage::Election => self.await_election(cx, epoch, cause, stage_since),
                Stage::Selection => self.select_replica(cx, epoch, cause, started_at, stage_since),
                Stage::Handover(index) | Stage::Promotion(index) => {
                    self.await_promotion(cx, epoch, cause, index, stage_since);
                }
                Stage::Repointing(index) => self.repoint_replicas(cx, index, stage_since),
            }
            if self.stage() == Some(stage) {
                break;
            }
        }
    }

    fn enter(&mut self, cx: &Context, stage: Stage) {
        if let Some(failover) = &mut self.failover {
            (failover.stage, failover.stage_since) = (stage, cx.now);
        }
    }

    fn await_election(&mut self, cx: &mut Context, epoch: Epoch, cause: Cause, since: Millis) {
        let timeout = cx.timing.election_timeout.min(self.settings.failover_timeout);
        match self.count_votes(cx, epoch, cause) {
            Outcome::Won => {
                self.emit(cx, Severity::Warning, "+elected-leader", Member::Master);
                if cx.crash_after_election {
                    cx.actions.push(Action::Crash);
                }
                self.emit(cx, Severity::Warning, "+failover-state-select-slave", Member::Master);
                self.enter(cx, Stage::Selection);
            }
            Outcome::Open if cx.age(since) <= timeout => {}
            Outcome::Open | Outcome::Lost => self.abort_failover(cx, "-failover-abort-not-elected"),
            Outcome::Split => {
                self.abort_failover(cx, "-failover-abort-not-elected");
                self.stand_again_soon(cx);
            }
        }
    }

    fn select_replica(
        &mut self,
        cx: &mut Context,
        epoch: Epoch,
        cause: Cause,
        started_at: Millis,
        since: Millis,
    ) {
        let offsets_are_final = self.replicas.iter().all(|replica| {
            replica.has_info_since(started_at) && replica.has_info_from_link(cx) || replica.instance.is_down()
        });
        let may_wait = cx.age(since) < FRESH_REPORTS_WAIT;
        if !offsets_are_final && may_wait {
            return;
        }
        let hands_over = cause != Cause::Force && self.master_can_hand_over();
        if hands_over && cause == Cause::Failure {
            // It has come back, and may be acknowledging writes again.
            self.ballot.lift_restraint();
            return self.abort_failover(cx, "-failover-abort-master-is-back");
        }
        if hands_over && !self.master.instance.link.is_open() {
            // Soon it will either be connected again or count as down.
            return;
        }
        let best = self.best_replica(cx, cause, hands_over);
        // A replica that has just connected is not yet one that the master would hand over to.
        if hands_over && may_wait && (best.is_none() || !self.master.has_info_since(started_at)) {
            return;
        }
        let Some(index) = best else {
            return self.abort_failover(cx, "-failover-abort-no-good-slave");
        };
        let replica = Member::Replica(index);
        self.emit(cx, Severity::Warning, "+selected-slave", replica);
        self.emit(cx, Severity::Notice, "+failover-state-send-slaveof-noone", replica);
        if hands_over {
            self.request_handover(cx, epoch, index);
            self.enter(cx, Stage::Handover(index));
        } else {
            self.reconfigure(cx, replica, None);
            self.enter(cx, Stage::Promotion(index));
        }
        self.emit(cx, Severity::Notice, "+failover-state-wait-promotion", replica);
    }

    fn handover_pause(&self) -> Millis {
        self.settings.failover_timeout.min(MAX_HANDOVER_PAUSE)
    }

    /// The master runs the hand-over itself, so it ends one way or the other even if this sentinel dies.
    fn request_handover(&mut self, cx: &mut Context, epoch: Epoch, index: usize) {
        let replica = &self.replicas[index];
        let target = replica.online_as.clone().expect("only an online replica is chosen for a hand-over");
        let (port, pause) = (replica.address().port.to_string(), self.handover_pause().to_string());
        let command = ["FAILOVER", "TO", &target, &port, "TIMEOUT", &pause];
        self.send(cx, Member::Master, Request::Handover(epoch), &command);
    }

    pub fn on_handover_refused(&mut self, cx: &mut Context, epoch: Epoch, cause: &str) {
        self.warn_of_refusal(cx, Member::Master, cause);
        if self.is_handing_over() && self.failover.take_if(|failover| failover.epoch == epoch).is_some() {
            self.emit(cx, Severity::Warning, "-failover-abort-handover-refused", Member::Master);
        }
    }

    fn await_promotion(&mut self, cx: &mut Context, epoch: Epoch, cause: Cause, index: usize, since: Millis) {
        let replica = &self.replicas[index];
        let timeout = match self.is_handing_over() {
            true => self.handover_pause() + HANDOVER_GRACE,
            false => self.settings.failover_timeout,
        };
        let has_restarted = replica.role == Role::Replica && replica.data.never_linked;
        if has_restarted && cause != Cause::Force && !self.holds_data(cx, replica) {
            self.ballot.lift_restraint();
            self.abort_failover(cx, "-failover-abort-no-good-slave");
        } else if replica.role == Role::Master && replica.has_info_since(since) {
            self.on_promoted(cx, epoch, index);
        } else if cx.age(since) > timeout {
            self.abort_failover(cx, "-failover-abort-slave-timeout");
        } else if !self.is_handing_over() && self.order_had_no_effect(cx, index) {
            self.reconfigure(cx, Member::Replica(index), None);
        }
    }

    /// The order may have been lost with its link.
    fn order_had_no_effect(&self, cx: &Context, index: usize) -> bool {
        let replica = &self.replicas[index];
        replica.instance.link.can_send()
            && replica.has_info_from_link(cx)
            && replica.reconfigured_at.is_some_and(|at| replica.has_info_since(at + REPEAT_PERIOD))
    }

    /// The point of no return: from here on the new address is announced, with the epoch that makes it win.
    fn on_promoted(&mut self, cx: &mut Context, epoch: Epoch, index: usize) {
        let (replica, handed_over) = (Member::Replica(index), self.is_handing_over());
        let address = self.replicas[index].address().clone();
        self.config_epoch = epoch;
        cx.journal.note_change();
        self.enter(cx, Stage::Repointing(index));
        self.emit(cx, Severity::Warning, "+promoted-slave", replica);
        if cx.crash_after_promotion {
            cx.actions.push(Action::Crash);
        }
        self.emit(cx, Severity::Warning, "+failover-state-reconf-slaves", Member::Master);
        self.run_client_reconfig_script(cx, "leader", &address);
        for who in self.members() {
            self.instance_mut(who).hello_sent_at = None;
            self.send_hello_if_due(cx, who);
        }
        if handed_over {
            // It has its role already, but must also keep it in its file.
            self.reconfigure(cx, replica, None);
        }
        // If the old master can be reached at all, it must stop acknowledging writes now.
        self.reconfigure(cx, Member::Master, Some(&address));
    }

    fn repoint_replicas(&mut self, cx: &mut Context, promoted: usize, since: Millis) {
        let address = self.replicas[promoted].address().clone();
        let others: Vec<usize> = (0..self.replicas.len()).filter(|&index| index != promoted).collect();
        for &index in &others {
            self.track_repointing(cx, index, promoted);
        }
        let is_late = cx.age(since) > self.settings.failover_timeout;
        if is_late {
            self.emit(cx, Severity::Warning, "+failover-end-for-timeout", Member::Master);
        }
        let is_busy = |&&index: &&usize| {
            self.failover_waits_for(Member::Replica(index)) && !self.replicas[index].instance.is_down()
        };
        let mut busy = others.iter().filter(is_busy).count();
        for &index in &others {
            let replica = &mut self.replicas[index];
            let has_turn = is_late || busy < self.settings.parallel_syncs as usize;
            if has_turn && replica.repoint == Repoint::NotStarted && replica.instance.is_reachable() {
                replica.repoint = Repoint::Sent(cx.now);
                busy += 1;
                self.reconfigure(cx, Member::Replica(index), Some(&address));
                let event = if is_late { "+slave-reconf-sent-be" } else { "+slave-reconf-sent" };
                self.emit(cx, Severity::Notice, event, Member::Replica(index));
            }
        }
        let is_settled = |&index: &usize| {
            let replica = &self.replicas[index];
            replica.repoint == Repoint::Done || replica.instance.is_down()
        };
        // A new master that is down already needs a failover of its own, which must not wait for this one.
        if is_late || others.iter().all(is_settled) || self.replicas[promoted].instance.is_down() {
            self.emit(cx, Severity::Warning, "+failover-end", Member::Master);
            self.switch_master(cx, address);
        }
    }

    fn track_repointing(&mut self, cx: &mut Context, index: usize, promoted: usize) {
        let replica = &self.replicas[index];
        let follows = replica.follows(cx, self.replicas[promoted].address());
        let (next, event) = match replica.repoint {
            Repoint::Sent(_) if follows => (Repoint::Syncing, "+slave-reconf-inprog"),
            Repoint::Sent(at) if cx.age(at) > cx.timing.replica_reconf_timeout => {
                (Repoint::Done, "-slave-reconf-sent-timeout")
            }
            Repoint::Syncing if replica.replication.link_is_up => (Repoint::Done, "+slave-reconf-done"),
            _ => return,
        };
        self.replicas[index].repoint = next;
        self.emit(cx, Severity::Notice, event, Member::Replica(index));
    }
}

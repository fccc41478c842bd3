//! `FAILOVER`: a master pauses its writes, waits for a replica to have them all, and swaps roles with it.

use std::time::Duration;

use super::acks::GETACK;
use super::{Action, Drain, Machine, Refusal, Replica, Stage, Time};
use crate::replication::Offset;

/// The arguments of `FAILOVER`.
#[derive(Clone, Debug, Default)]
pub struct FailoverPlan {
    /// Without one, the first replica to catch up takes over.
    pub target: Option<(String, u16)>,
    pub timeout: Option<Duration>,
    /// At the timeout, swap with the target even though it lacks writes.
    pub is_forced: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverState {
    /// Writes are paused, and those under way have yet to finish.
    Draining,
    /// No replica has acknowledged the last write, which ends at this offset.
    AwaitingReplica(Offset),
    /// This node follows its successor, which has yet to accept `PSYNC FAILOVER`.
    Swapping,
}

pub(super) struct Failover {
    plan: FailoverPlan,
    began: Time,
    state: FailoverState,
}

impl<T: PartialEq> Machine<T> {
    pub fn failover_state(&self) -> Option<FailoverState> {
        self.failover.as_ref().map(|failover| failover.state)
    }

    pub(super) fn begin_failover(&mut self, plan: FailoverPlan) -> Result<(), Refusal> {
        if self.failover.is_some() {
            return Err(Refusal::FailoverInProgress);
        }
        if self.master.is_some() {
            return Err(Refusal::FailoverOnReplica);
        }
        if self.replicas.is_empty() {
            return Err(Refusal::FailoverWithoutReplicas);
        }
        if plan.is_forced && (plan.timeout.is_none() || plan.target.is_none()) {
            return Err(Refusal::IncompleteForcedFailover);
        }
        if let Some((host, port)) = &plan.target {
            let target = self.replicas.iter().find(|replica| replica.is_at(host, *port));
            if target.ok_or(Refusal::UnknownTarget)?.stage != Stage::Online {
                return Err(Refusal::TargetNotOnline);
            }
        }
        self.replicas.iter_mut().for_each(|replica| replica.has_answered = false);
        self.failover = Some(Failover { plan, began: self.now, state: FailoverState::Draining });
        self.failovers_begun += 1;
        self.act(Action::Pause);
        self.act(Action::Drain(Drain::Failover(self.failovers_begun)));
        Ok(())
    }

    pub(super) fn await_successor(&mut self, number: u64) {
        let Some(failover) = self.failover.as_mut().filter(|_| number == self.failovers_begun) else {
            return;
        };
        failover.state = FailoverState::AwaitingReplica(self.log_end);
        // Replicas are asked even if they seem up to date: one that answers is alive, and has read the question.
        self.append(GETACK);
        self.advance_failover();
    }

    /// When the wait for a replica to catch up runs out.
    pub(super) fn failover_timeout(&self) -> Option<Time> {
        let failover =
            self.failover.as_ref().filter(|it| matches!(it.state, FailoverState::AwaitingReplica(_)))?;
        Some(failover.began.saturating_add(failover.plan.timeout?))
    }

    pub(super) fn advance_failover(&mut self) {
        let is_late = self.failover_timeout().is_some_and(|timeout| timeout <= self.now);
        let Some(Failover { plan, state, .. }) = &mut self.failover else { return };
        let FailoverState::AwaitingReplica(end) = *state else { return };
        let can_take_over = |replica: &&Replica| {
            let is_target = plan.target.as_ref().is_none_or(|(host, port)| replica.is_at(host, *port));
            let has_all = replica.stage == Stage::Online && replica.applied >= end && replica.has_answered;
            is_target && has_all && replica.options.port != 0
        };
        let caught_up = self.replicas.iter().find(can_take_over).map(|it| (it.host.clone(), it.options.port));
        if let Some((host, port)) = caught_up.or(plan.target.clone().filter(|_| is_late && plan.is_forced)) {
            *state = FailoverState::Swapping;
            self.follow(host, port);
        } else if is_late {
            let _ = self.abort_failover("no replica caught up in time");
        }
    }

    /// The successor has taken over, so the paused writes can be told that this node is a replica.
    pub(super) fn finish_failover(&mut self) {
        if self.failover.take().is_some() {
            self.act(Action::Resume);
        }
    }

    /// Stays the master, or becomes it again.
    pub(super) fn abort_failover(&mut self, reason: &str) -> Result<(), Refusal> {
        let failover = self.failover.take().ok_or(Refusal::NoFailover)?;
        tracing::warn!("FAILOVER aborted: {reason}");
        if failover.state == FailoverState::Swapping && self.master.is_some() {
            self.promote();
            // The paused writes must find a master again, not a replica that refuses them.
            self.act(Action::Drain(Drain::AbortedFailover));
        } else {
            self.act(Action::Resume);
        }
        Ok(())
    }

    /// The successor's side of the swap.
    pub(super) fn take_over(&mut self, id: &str) -> Result<(), Refusal> {
        if self.master.is_none() || self.settings.cluster_enabled {
            return Err(Refusal::TakeOverOnMaster);
        }
        if !id.eq_ignore_ascii_case(&self.ids.id) {
            return Err(Refusal::TakeOverWithOtherId);
        }
        self.promote();
        Ok(())
    }
}

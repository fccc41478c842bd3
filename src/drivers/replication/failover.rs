//! `FAILOVER`: a master pauses its writes, waits for a replica to have them all, and swaps roles with it.

use std::time::{Duration, Instant};

use super::State;
use super::feed::Stage;
use crate::command::{Error, Result};
use crate::engine::context::Node;
use crate::engine::state::status::{Pause, PauseReason};
use crate::engine::work::{barrier, pause};

const POLL_PERIOD: Duration = Duration::from_millis(1);

pub(crate) struct Handover {
    /// Tells it from a later one.
    began: Instant,
    pub is_swapping: bool,
}

pub(crate) struct Plan {
    /// Otherwise the first replica to catch up.
    pub target: Option<(String, u16)>,
    pub timeout: Option<Duration>,
    /// At the timeout, swap with the target even though it lacks writes.
    pub is_forced: bool,
}

impl State {
    pub(crate) fn begin_handover(&mut self, node: &'static Node, plan: Plan) -> Result {
        if self.handover.is_some() {
            return Err(Error::plain("FAILOVER already in progress."));
        }
        if self.master.is_some() {
            return Err(Error::plain("FAILOVER is not valid when server is a replica."));
        }
        if self.replicas.is_empty() {
            return Err(Error::plain("FAILOVER requires connected replicas."));
        }
        if plan.is_forced && (plan.timeout.is_none() || plan.target.is_none()) {
            return Err(Error::plain(
                "FAILOVER with force option requires both a timeout and target HOST and IP.",
            ));
        }
        if let Some((host, port)) = &plan.target {
            let replica = self
                .replicas
                .iter()
                .find(|it| it.host.eq_ignore_ascii_case(host) && it.announced.port == *port);
            let replica = replica.ok_or(Error::plain("FAILOVER target HOST and PORT is not a replica."))?;
            if replica.progress.lock().stage != Stage::Online {
                return Err(Error::plain("FAILOVER target replica is not online."));
            }
        }
        let began = Instant::now();
        crate::base::threads::spawn("failover", move || hand_over(node, began, plan))
            .map_err(|error| Error::plain(format!("cannot start a thread: {error}")))?;
        self.handover = Some(Handover { began, is_swapping: false });
        pause::pause(node, PauseReason::Failover, Pause { includes_reads: false, until: None });
        Ok(())
    }

    pub(crate) fn is_handing_over(&self) -> bool {
        self.handover.as_ref().is_some_and(|handover| handover.is_swapping)
    }

    pub(crate) fn end_handover(&mut self, node: &Node) {
        if self.handover.take().is_some() {
            node.resume(PauseReason::Failover);
        }
    }

    /// Stays the master, or becomes it again. Says whether a hand-over was under way.
    pub(crate) fn abort_handover(&mut self, node: &'static Node, reason: &str) -> bool {
        let Some(handover) = self.handover.take() else { return false };
        tracing::warn!("FAILOVER aborted: {reason}");
        if !(handover.is_swapping && self.promote(node)) {
            node.resume(PauseReason::Failover);
            return true;
        }
        // The paused writes must find a master again, not a replica that refuses them.
        barrier::quiesce(node, move |_, _| {
            if node.replication.state.lock().handover.is_none() {
                node.resume(PauseReason::Failover);
            }
        });
        true
    }
}

fn hand_over(node: &'static Node, began: Instant, plan: Plan) {
    // The pause is in force once the command that started this thread has let go of the state.
    drop(node.replication.state.lock());
    let end = barrier::with_all_shards(node, move |_, _| node.log.end());
    let mut has_asked = false;
    loop {
        let mut state = node.replication.state.lock();
        if state.handover.as_ref().is_none_or(|handover| handover.began != began) {
            return;
        }
        // Replicas are asked even if they seem up to date: one that answers is alive, and has read the question.
        if !std::mem::replace(&mut has_asked, true) {
            node.log.append(&["REPLCONF", "GETACK", "*"]);
        }
        let caught_up = state.replicas.iter().find_map(|replica| {
            let (progress, address) =
                (*replica.progress.lock(), (replica.host.clone(), replica.announced.port));
            let is_target = plan
                .target
                .as_ref()
                .is_none_or(|(host, port)| host.eq_ignore_ascii_case(&address.0) && *port == address.1);
            let has_all =
                progress.stage == Stage::Online && progress.applied >= end && progress.last_ack > began;
            (is_target && has_all && address.1 != 0).then_some(address)
        });
        let is_late = plan.timeout.is_some_and(|timeout| began.elapsed() >= timeout);
        if let Some((host, port)) = caught_up.or(plan.target.clone().filter(|_| is_late && plan.is_forced)) {
            state.handover = Some(Handover { began, is_swapping: true });
            state.follow(node, host, port);
            return;
        }
        if is_late {
            state.abort_handover(node, "no replica caught up in time");
            return;
        }
        drop(state);
        std::thread::sleep(POLL_PERIOD);
    }
}

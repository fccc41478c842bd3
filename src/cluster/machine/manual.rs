//! Manual failover: the master pauses writes, the replica catches up, and then it is elected.

use tracing::{info, warn};

use super::{Cluster, Refusal};
use crate::cluster::message::{Body, Header};
use crate::cluster::node::{ME, Place};
use crate::cluster::{Millis, NodeId, Time};

/// The replica gives up after this long. The master pauses twice as long, so it never resumes first.
pub(super) const MANUAL_TIMEOUT: Millis = 5000;

/// How often a replica that is catching up looks at its offset.
const CATCH_UP_POLL: Millis = 2;

/// How often the paused master repeats its offset.
const OFFSET_REPEAT: Millis = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverMode {
    /// Agreed with the master, so that no write is lost.
    Coordinated,
    /// Without the master, but with a majority's votes.
    Force,
    /// Without anybody's consent.
    Takeover,
}

pub(super) struct Manual {
    deadline: Time,
    step: Step,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    /// On the master.
    Pausing {
        replica: NodeId,
    },
    Paused {
        replica: NodeId,
        next_repeat: Time,
    },
    /// On the replica.
    AwaitingOffset,
    CatchingUp(u64),
    Ready,
}

impl Cluster {
    /// `CLUSTER FAILOVER`
    pub fn fail_over(&mut self, mode: FailoverMode) -> Result<(), Refusal> {
        let master = self.nodes.master_of(ME).ok_or(Refusal::NotAReplica)?;
        let node = &self.nodes[master];
        if mode == FailoverMode::Coordinated && (node.has_failed() || !node.contact.connected) {
            return Err(Refusal::MasterIsDown);
        }
        self.start_manual_failover(master, mode);
        self.review();
        Ok(())
    }

    pub(super) fn start_manual_failover(&mut self, master: Place, mode: FailoverMode) {
        info!("starting a manual failover ({mode:?})");
        self.election = Default::default();
        let deadline = self.now.time + MANUAL_TIMEOUT;
        match mode {
            FailoverMode::Coordinated => {
                self.manual = Some(Manual { deadline, step: Step::AwaitingOffset });
                self.send_to(master, Body::ManualFailoverStart);
            }
            FailoverMode::Force => self.manual = Some(Manual { deadline, step: Step::Ready }),
            FailoverMode::Takeover => {
                self.take_new_epoch();
                self.vars.took_over_at = Some(self.nodes[ME].offset);
                self.replace_master(master);
            }
        }
    }

    pub(super) fn on_manual_failover_start(&mut self, sender: Place, header: &Header) {
        if self.nodes[ME].is_master() && header.master == Some(self.nodes[ME].id) {
            // Until a replica has asked for a sync this master's offset is 0, which an empty replica has reached.
            if header.mark.is_none() && self.data.offset == 0 && self.replication.online_replicas == 0 {
                return warn!("ignoring the manual failover of node {}, which has not synced", header.sender);
            }
            info!("pausing writes for the manual failover of node {}", header.sender);
            self.pause_for(self.nodes[sender].id);
        }
    }

    pub(super) fn pause_for(&mut self, replica: NodeId) {
        let step = match self.offset_is_final() {
            true => Step::Paused { replica, next_repeat: self.now.time },
            false => Step::Pausing { replica },
        };
        self.manual = Some(Manual { deadline: self.now.time + 2 * MANUAL_TIMEOUT, step });
        self.review_now();
    }

    pub(super) fn on_writes_paused(&mut self) {
        if let Some(manual) = &mut self.manual
            && let Step::Pausing { replica } = manual.step
        {
            manual.step = Step::Paused { replica, next_repeat: self.now.time };
            self.review_now();
        }
    }

    pub(super) fn on_master_paused(&mut self, sender: Place, offset: u64) {
        if self.nodes.master_of(ME) == Some(sender)
            && let Some(manual) = self.manual.as_mut().filter(|manual| manual.step == Step::AwaitingOffset)
        {
            manual.step = Step::CatchingUp(offset);
            self.review_now();
        }
    }

    pub(super) fn review_manual_failover(&mut self) {
        // Without a link its offset may be one of another history, as that of a master which was replaced is.
        let (now, is_linked) = (self.now.time, self.holds_shard_data() && self.data.link_is_up);
        if self.manual.take_if(|manual| manual.deadline <= now).is_some() {
            warn!("the manual failover has timed out");
        }
        let Some(manual) = &mut self.manual else { return };
        let mut next_look = manual.deadline;
        match manual.step {
            Step::CatchingUp(offset) if is_linked && self.data.offset >= offset => manual.step = Step::Ready,
            Step::CatchingUp(_) => next_look = now + CATCH_UP_POLL,
            Step::Paused { replica, next_repeat } if next_repeat <= now => {
                manual.step = Step::Paused { replica, next_repeat: now + OFFSET_REPEAT };
                self.announce_to(|node| node.id == replica);
            }
            _ => {}
        }
        self.review_by(next_look);
    }

    pub(super) fn manual_failover_is_ready(&self) -> bool {
        self.manual
            .as_ref()
            .is_some_and(|manual| manual.step == Step::Ready && self.now.time < manual.deadline)
    }

    pub(super) fn wants_writes_paused(&self) -> bool {
        matches!(self.manual, Some(Manual { step: Step::Pausing { .. } | Step::Paused { .. }, .. }))
    }

    pub(super) fn offset_is_final(&self) -> bool {
        matches!(self.manual, Some(Manual { step: Step::Paused { .. }, .. }))
    }
}

//! What replicas have acknowledged, and what depends on it: `WAIT`, `WAITAOF`, `min-replicas-to-write`, shutdown and
//! slot migration.

use super::{Action, Machine, Master, Refusal, Stage};
use crate::command::ClientRef;
use crate::replication::Offset;

pub(super) const GETACK: &[&str] = &["REPLCONF", "GETACK", "*"];

/// How far a stretch of the log must have got. Replicas that are still in a full sync are never counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// `WAIT`: so many replicas have applied it.
    Applied { replicas: i64 },
    /// `WAITAOF`: so many replicas have it in their AOF on disk, and so does this node if `local`.
    Synced { local: bool, replicas: i64 },
    /// Slot migration: so many replicas have applied it, or all if there are fewer.
    Copied { replicas: usize },
    /// Shutdown: all replicas have applied it. They are asked although writes are paused.
    HandedOver,
}

/// How many nodes have got to an offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tally {
    /// For [`Goal::Synced`], whether this node has.
    pub local: Option<bool>,
    pub replicas: i64,
}

pub(super) struct Waiter<T> {
    token: T,
    goal: Goal,
    offset: Offset,
}

impl<T: PartialEq> Machine<T> {
    /// The waits that have not been answered, oldest first.
    pub fn waiters(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.waiters.iter().map(|waiter| &waiter.token)
    }

    /// The offset to wait for on behalf of a client whose writes have all run by now.
    pub fn offset_to_await(&self, goal: Goal, log_end: Offset) -> Offset {
        // Writes that were not logged are in the snapshot of any replica that acknowledges a later byte.
        log_end + u64::from(!self.is_recorded && matches!(goal, Goal::Applied { .. }))
    }

    pub fn tally(&self, goal: Goal, offset: Offset) -> Tally {
        let online = self.replicas_in(Stage::Online);
        let (local, replicas) = match goal {
            Goal::Synced { .. } => {
                (Some(self.aof_synced >= Some(offset)), online.filter(|it| it.synced >= Some(offset)).count())
            }
            _ => (None, online.filter(|it| it.applied >= offset).count()),
        };
        Tally { local, replicas: replicas as i64 }
    }

    fn tally_if_met(&self, goal: Goal, offset: Offset) -> Option<Tally> {
        let tally = self.tally(goal, offset);
        let online = || self.replicas_in(Stage::Online).count();
        let needed = match goal {
            Goal::Synced { local: true, .. } if tally.local != Some(true) => return None,
            Goal::Applied { replicas } | Goal::Synced { replicas, .. } => replicas,
            Goal::Copied { replicas } => replicas.min(online()) as i64,
            Goal::HandedOver => online() as i64,
        };
        (tally.replicas >= needed).then_some(tally)
    }

    pub(super) fn wait(&mut self, token: T, goal: Goal, offset: Offset) {
        if let Some(tally) = self.tally_if_met(goal, offset) {
            return self.act(Action::Answer(token, Ok(tally)));
        }
        if goal == Goal::HandedOver && !self.status.is_replica {
            self.append(GETACK);
        } else {
            self.tell_replicas(GETACK);
        }
        if matches!(goal, Goal::Synced { local: true, .. }) {
            self.act(Action::SyncAof);
        }
        self.waiters.push(Waiter { token, goal, offset });
    }

    pub(super) fn cancel_wait(&mut self, token: &T) {
        if let Some(index) = self.waiters.iter().position(|waiter| waiter.token == *token) {
            let Waiter { token, goal, offset } = self.waiters.remove(index);
            self.act(Action::Answer(token, Ok(self.tally(goal, offset))));
        }
    }

    /// Ends `WAIT` and `WAITAOF`, as this node becomes a replica. Its own waits go on.
    pub(super) fn fail_waiting_clients(&mut self) {
        let is_client =
            |waiter: &mut Waiter<T>| matches!(waiter.goal, Goal::Applied { .. } | Goal::Synced { .. });
        let ended = self.waiters.extract_if(.., is_client);
        self.actions.extend(ended.map(|waiter| Action::Answer(waiter.token, Err(Refusal::RoleChanged))));
    }

    pub(super) fn answer_waiters(&mut self) {
        for waiter in std::mem::take(&mut self.waiters) {
            if let Some(tally) = self.tally_if_met(waiter.goal, waiter.offset) {
                self.act(Action::Answer(waiter.token, Ok(tally)));
            } else if matches!(waiter.goal, Goal::Synced { local: true, .. }) && !self.settings.appendonly {
                self.act(Action::Answer(waiter.token, Err(Refusal::AofDisabled)));
            } else {
                self.waiters.push(waiter);
            }
        }
    }

    pub(super) fn note_ack(&mut self, client: ClientRef, applied: Offset, synced: Option<Offset>) {
        let sender = self.replicas.iter_mut().find(|it| it.client == client && it.stage == Stage::Online);
        let Some(replica) = sender else { return };
        (replica.applied, replica.synced) = (replica.applied.max(applied), synced);
        (replica.last_ack, replica.has_answered) = (self.now, true);
        self.answer_waiters();
        self.count_good_replicas();
        self.advance_failover();
    }

    pub(super) fn note_aof_synced(&mut self, offset: Option<Offset>) {
        self.aof_synced = offset;
        self.answer_waiters();
        // Clients of the master may be in `WAITAOF`.
        if let Some(link) = self.master.as_ref().and_then(Master::connection) {
            self.act(Action::Acknowledge(link));
        }
    }

    pub(super) fn count_good_replicas(&mut self) {
        let max_lag = self.settings.min_replicas_max_lag.as_secs();
        let good =
            self.replicas_in(Stage::Online).filter(|it| self.since(it.last_ack).as_secs() <= max_lag).count();
        self.publish(|status| status.good_replicas = good);
    }
}

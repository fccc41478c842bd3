//! A replica that has met a write which it cannot apply.
//!
//! To pass over a write would be to lose it without a trace. A command that cannot even start stops the stream
//! before it. One that fails may have been passed on already, and overtaken on other shards, so it costs a full sync.

use std::time::Duration;

use super::{Action, Machine};
use crate::command::ClientRef;
use crate::replication::Offset;

/// The delays before full syncs that may be of no more use than those before them.
#[derive(Default)]
pub(super) struct Backoff(Duration);

impl Backoff {
    const SHORTEST: Duration = Duration::from_secs(1);

    const LONGEST: Duration = Duration::from_secs(60);

    /// The delay after a link that was up for so long and then met a write, or a snapshot, that it could not apply.
    pub fn after_failure(&mut self, up_for: Duration) -> Duration {
        let delay = if up_for < Self::LONGEST { self.0 } else { Duration::ZERO };
        self.0 = (delay * 2).clamp(Self::SHORTEST, Self::LONGEST);
        if !delay.is_zero() {
            tracing::warn!("waiting {} s before asking the master again", delay.as_secs());
        }
        delay
    }
}

impl<T: PartialEq> Machine<T> {
    /// Whether this replica has yet to get past a write that it could not apply.
    pub fn is_at_failed_write(&self, log_end: Offset) -> bool {
        self.master.as_ref().is_some_and(|master| {
            self.diverged_at.is_some() || master.stuck.is_some_and(|(offset, _)| offset >= log_end)
        })
    }

    /// Whether this is a replica whose stream has not stopped at `offset` before.
    pub fn is_new_stop(&self, offset: Offset) -> bool {
        self.master.as_ref().is_some_and(|master| master.stuck.is_none_or(|(known, _)| known != offset))
    }

    pub(super) fn note_stream_stopped(&mut self, offset: Offset) {
        if self.is_new_stop(offset)
            && let Some(master) = &mut self.master
        {
            master.stuck = Some((offset, self.now));
        }
    }

    /// The link may have closed already, while the failed command was on its way to its shard.
    pub(super) fn diverge(&mut self, link: ClientRef) {
        self.act(Action::AbandonAof);
        if !self.status.has_diverged {
            tracing::warn!("this replica has missed a write, and asks for a full sync");
            self.publish(|status| status.has_diverged = true);
            self.diverged_at = self.recorded_id().map(|id| (id.to_owned(), self.log_end));
            self.forget_history();
            self.drop_replicas();
            self.act(Action::Disconnect(link));
        }
    }

    /// The data counts as whole from now on: a full sync has replaced it, or the node has been promoted.
    pub(super) fn forget_divergence(&mut self) {
        self.diverged_at = None;
        self.master.iter_mut().for_each(|master| master.stuck = None);
        // Later writes may build on the node's own, and could not be replayed from an AOF that lacks those.
        if self.status.has_own_writes && self.master.is_none() {
            self.act(Action::AbandonAof);
        }
        self.publish(|status| status.has_own_writes = false);
    }
}

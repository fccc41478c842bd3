//! A replica's link to its master: its states, and when to try again.

use std::time::Duration;

use super::divergence::Backoff;
use super::protection::Protection;
use super::{Action, DATA_LOST, Epoch, Machine, Refusal, Time};
use crate::command::ClientRef;
use crate::replication::{Offset, Position};

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_secs(1);
/// The further delay after refusing a snapshot, since each attempt costs the master one.
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(5);

/// The master that this node follows.
pub struct Master {
    pub host: String,
    pub port: u16,
    pub link: LinkState,
    /// `None` while the link is up, and if this node has had no link since it started or was a master.
    pub down_since: Option<Time>,
    pub(super) protection: Protection,
    /// Where the stream last had a command that could not be run, and since when.
    pub(super) stuck: Option<(Offset, Time)>,
    pub(super) reconnect_at: Option<Time>,
    attempt: Attempt,
    retry_delay: Duration,
    backoff: Backoff,
    last_failure: Option<LinkFailure>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    Waiting,
    Connecting,
    Syncing,
    Up(ClientRef),
}

/// The latest attempt to open the link.
#[derive(Clone, Copy, Default)]
struct Attempt {
    started: Time,
    has_loaded_snapshot: bool,
    resynced: Time,
}

/// Why an attempt to open the link has ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkFailure {
    /// The link came up, and has closed since.
    #[error("the connection was lost")]
    Lost,
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The whole snapshot arrived, with content that this node cannot load.
    #[error("its snapshot cannot be loaded, so the old data stays: {0}")]
    Unloadable(String),
    /// The network failed, or the master gave this error.
    #[error("{0}")]
    Other(String),
}

impl From<String> for LinkFailure {
    fn from(reason: String) -> LinkFailure {
        LinkFailure::Other(reason)
    }
}

impl From<std::io::Error> for LinkFailure {
    fn from(error: std::io::Error) -> LinkFailure {
        LinkFailure::Other(error.to_string())
    }
}

impl Master {
    pub(super) fn new(host: String, port: u16, down_since: Option<Time>, protection: Protection) -> Master {
        Master {
            host,
            port,
            link: LinkState::Waiting,
            down_since,
            protection,
            stuck: None,
            reconnect_at: None,
            attempt: Attempt::default(),
            retry_delay: FIRST_RETRY,
            backoff: Backoff::default(),
            last_failure: None,
        }
    }

    /// The connection that carries the stream, while the link is up.
    pub fn connection(&self) -> Option<ClientRef> {
        match self.link {
            LinkState::Up(client) => Some(client),
            _ => None,
        }
    }

    /// Since when the stream has been stopped where the log now ends. A link that comes up only to stop at the same
    /// command again makes the data no fresher.
    pub(super) fn stuck_since(&self, log_end: Offset) -> Option<Time> {
        self.stuck.filter(|(offset, _)| *offset == log_end).map(|(_, since)| since)
    }
}

impl<T: PartialEq> Machine<T> {
    pub fn master(&self) -> Option<&Master> {
        self.master.as_ref()
    }

    /// The master, unless the work that belongs to `epoch` is obsolete.
    pub fn master_in(&self, epoch: Epoch) -> Result<&Master, Refusal> {
        self.master.as_ref().filter(|_| self.epoch == epoch).ok_or(Refusal::Obsolete)
    }

    pub(super) fn master_mut_in(&mut self, epoch: Epoch) -> Result<&mut Master, Refusal> {
        self.master.as_mut().filter(|_| self.epoch == epoch).ok_or(Refusal::Obsolete)
    }

    /// Whether this replica has a link to its master and is applying what comes on it.
    pub fn is_link_working(&self, log_end: Offset) -> bool {
        let is_up = |master: &Master| master.connection().is_some() && master.stuck_since(log_end).is_none();
        self.master.as_ref().is_some_and(is_up) && !self.status.has_diverged
    }

    /// From here on the log holds only the master's stream, and all of that which has been applied.
    pub(super) fn note_connecting(&mut self, epoch: Epoch) -> Result<(), Refusal> {
        let attempt = Attempt { started: self.now, ..Attempt::default() };
        let master = self.master_mut_in(epoch)?;
        (master.link, master.attempt) = (LinkState::Connecting, attempt);
        self.publish(|status| status.is_relaying = true);
        // A node may learn that it is a replica only after it has loaded.
        if std::mem::take(&mut self.is_branch_unseen) {
            self.ids.undo_empty_branch(self.log_end);
        }
        Ok(())
    }

    pub(super) fn note_psync_accepted(
        &mut self,
        epoch: Epoch,
        new_id: Option<String>,
    ) -> Result<(), Refusal> {
        self.master_mut_in(epoch)?.link = LinkState::Syncing;
        self.finish_failover();
        if let Some(id) = new_id.filter(|id| *id != self.ids.id) {
            self.ids.branch(id, self.log_end);
            self.drop_replicas();
        }
        Ok(())
    }

    pub(super) fn note_snapshot_loaded(&mut self, epoch: Epoch, position: Position) -> Result<(), Refusal> {
        self.master_mut_in(epoch)?.attempt.has_loaded_snapshot = true;
        self.adopt_history(position);
        self.forget_divergence();
        self.drop_replicas();
        Ok(())
    }

    pub(super) fn note_resynced(&mut self, epoch: Epoch) -> Result<(), Refusal> {
        let now = self.now;
        let master = self.master_mut_in(epoch)?;
        master.attempt.resynced = now;
        master.protection.note_sync();
        Ok(())
    }

    pub(super) fn note_link_up(&mut self, epoch: Epoch, client: ClientRef) -> Result<(), Refusal> {
        let log_end = self.log_end;
        let master = self.master_mut_in(epoch)?;
        master.link = LinkState::Up(client);
        // If the stream was stopped here, it will most likely stop at the same command again.
        master.down_since = master.stuck_since(log_end);
        let is_stuck = master.down_since.is_some();
        if !is_stuck {
            tracing::info!("the link to the master {}:{} is up", master.host, master.port);
        }
        self.publish(|status| (status.has_diverged, status.is_stale) = (false, status.is_stale && is_stuck));
        self.act(Action::WakeCluster);
        Ok(())
    }

    /// Counts the link as up once the stream has got past the offset at which it had stopped.
    pub(super) fn note_link_alive(&mut self, client: ClientRef) {
        if let Some(master) = self.master.as_mut().filter(|master| master.link == LinkState::Up(client))
            && master.stuck_since(self.log_end).is_none()
            && master.down_since.take().is_some()
        {
            self.publish(|status| status.is_stale = false);
        }
    }

    pub(super) fn note_link_closed(&mut self, epoch: Epoch, failure: LinkFailure) -> Result<(), Refusal> {
        let (now, log_end, reason) = (self.now, self.log_end, failure.to_string());
        let master = self.master_mut_in(epoch)?;
        if master.last_failure.as_ref() != Some(&failure)
            || now.saturating_sub(master.attempt.started) > LONGEST_RETRY
        {
            tracing::warn!("no link to the master {}:{}: {reason}", master.host, master.port);
        }
        master.protection.master_admits_loss = reason.contains(DATA_LOST);
        if matches!(std::mem::replace(&mut master.link, LinkState::Waiting), LinkState::Up(_)) {
            master.down_since = master.stuck_since(log_end).or(Some(now));
            self.publish(|status| status.is_stale = true);
        }
        if self.failover.is_some() {
            self.abort_failover(&reason)?;
        }
        self.schedule_reconnect(failure);
        Ok(())
    }

    fn schedule_reconnect(&mut self, failure: LinkFailure) {
        let is_at_failed_write = self.is_at_failed_write(self.log_end);
        let Some(master) = &mut self.master else { return };
        let Attempt { started, has_loaded_snapshot, resynced } = master.attempt;
        // Merely trying the same write again costs the master next to nothing, unlike a full sync.
        let is_costly = has_loaded_snapshot || self.diverged_at.is_some();
        let delay = match failure {
            LinkFailure::Lost if is_costly && is_at_failed_write => {
                master.backoff.after_failure(self.now.saturating_sub(resynced))
            }
            LinkFailure::Unloadable(_) => master.backoff.after_failure(Duration::ZERO),
            LinkFailure::Refused(Refusal::SnapshotLosesData) => {
                self.actions.push_back(Action::WakeCluster);
                RETRY_AFTER_REFUSAL
            }
            _ => Duration::ZERO,
        };
        let is_rapid = (self.now + delay).saturating_sub(started) < LONGEST_RETRY;
        master.retry_delay = if is_rapid { (master.retry_delay * 2).min(LONGEST_RETRY) } else { FIRST_RETRY };
        master.reconnect_at = Some(self.now + delay + master.retry_delay);
        master.last_failure = Some(failure);
    }

    pub(super) fn reconnect_if_due(&mut self) {
        if let Some(master) = &mut self.master
            && master.reconnect_at.take_if(|due| *due <= self.now).is_some()
        {
            master.attempt = Attempt { started: self.now, ..Attempt::default() };
            self.act(Action::Connect(self.epoch));
        }
    }
}

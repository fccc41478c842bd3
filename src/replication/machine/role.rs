//! Changes between being a master and being a replica, and the replication IDs that go with them.

use super::link::{LinkState, Master};
use super::protection::Protection;
use super::{Action, Drain, Machine};
use crate::replication::{Position, ReplicationIds};

impl<T: PartialEq> Machine<T> {
    /// Whether this node is a replica of that address already.
    pub fn follows(&self, host: &str, port: u16) -> bool {
        self.master
            .as_ref()
            .is_some_and(|master| master.host.eq_ignore_ascii_case(host) && master.port == port)
    }

    pub(super) fn restore(&mut self, position: Position) {
        let offset = position.offset;
        self.adopt_history(position);
        // Replicas may have had more of the old stream than the files hold.
        if self.master.is_none() && !self.settings.has_replicaof {
            self.ids.branch((self.new_id)(), offset);
            self.is_branch_unseen = true;
        }
    }

    /// Goes on from the position of a snapshot that has just been loaded.
    pub(super) fn adopt_history(&mut self, position: Position) {
        (self.ids, self.is_recorded) = (ReplicationIds::new(position.id.clone()), true);
        self.log_end = position.offset;
        self.act(Action::RestartLog(position));
    }

    pub(super) fn follow(&mut self, host: String, port: u16) {
        if self.follows(&host, port) {
            return self.master.iter_mut().for_each(|master| master.protection.accept_loss());
        }
        // Sentinels judge a replica's data by its last link, to whichever master.
        let down_since = self.master.as_ref().and_then(|master| match master.link {
            LinkState::Up(_) => master.stuck_since(self.log_end).or(Some(self.now)),
            _ => master.down_since,
        });
        let was_master = match &self.master {
            Some(master) => master.protection.was_master,
            None => !self.settings.has_replicaof,
        };
        tracing::info!("becoming a replica of {host}:{port}");
        self.leave_master();
        self.want_log();
        self.publish(|status| (status.is_replica, status.is_stale) = (true, true));
        if !self.settings.cluster_enabled {
            self.act(Action::SetReplicaof(Some((host.clone(), port))));
            self.act(Action::UnblockClients);
        }
        self.settle_restart();
        self.fail_waiting_clients();
        self.master = Some(Master::new(host, port, down_since, Protection::new(was_master)));
        self.act(Action::Connect(self.epoch));
    }

    pub(super) fn promote(&mut self) {
        self.settle_restart();
        if self.master.is_some() {
            self.leave_master();
            self.act(Action::SetReplicaof(None));
            self.act(Action::Drain(Drain::Promotion(self.epoch)));
        }
    }

    pub(super) fn drained(&mut self, drain: Drain) {
        match drain {
            Drain::Promotion(epoch) if epoch == self.epoch => self.finish_promotion(),
            Drain::Failover(number) => self.await_successor(number),
            Drain::AbortedFailover if self.failover.is_none() => self.act(Action::Resume),
            Drain::Promotion(_) | Drain::AbortedFailover => {}
        }
    }

    /// By now all that was taken from the old master is in the log, and no client has written.
    fn finish_promotion(&mut self) {
        self.ids.branch((self.new_id)(), self.log_end);
        // A Redis that was the master goes on in database 0, whatever its stream last selected.
        self.act(Action::ForgetSelectedDb);
        self.forget_divergence();
        self.drop_replicas();
        self.publish(|status| {
            (status.is_replica, status.is_relaying, status.is_stale) = (false, false, false)
        });
        tracing::info!("now a master, at offset {}", self.log_end);
    }

    fn leave_master(&mut self) {
        self.epoch.0 += 1;
        match self.master.take().map(|master| master.link) {
            Some(LinkState::Up(client)) => self.act(Action::Disconnect(client)),
            Some(_) => self.act(Action::CancelConnect),
            None => {}
        }
    }
}

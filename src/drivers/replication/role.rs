//! Changes between being a master and being a replica.

use std::net::Shutdown;
use std::time::Instant;

use super::protection::Protection;
use super::{LinkState, Master, State, master};
use crate::engine::context::Node;
use crate::engine::features::waiting::role_changed;
use crate::engine::features::{disconnect, waiting};
use crate::engine::state::random_id;
use crate::engine::work::barrier;

/// Makes this node a replica of that one, from any thread and without waiting. Says whether that is a change.
pub(crate) fn follow(node: &'static Node, host: String, port: u16) -> bool {
    node.replication.state.lock().follow(node, host, port)
}

/// Makes this node a master, from any thread and without waiting. Says whether that is a change.
/// Writes are accepted from the next [`Node::quiesce`] on.
pub(crate) fn promote(node: &'static Node) -> bool {
    node.replication.state.lock().promote(node)
}

impl State {
    pub(crate) fn follow(&mut self, node: &'static Node, host: String, port: u16) -> bool {
        if let Some(master) = &mut self.master
            && master.host.eq_ignore_ascii_case(&host)
            && master.port == port
        {
            master.protection.accept_loss();
            return false;
        }
        // Sentinels judge a replica's data by its last link, to whichever master.
        let down_since = self.master.as_ref().and_then(|master| match master.link {
            LinkState::Up(_) => master.stuck_since(node).or(Some(Instant::now())),
            _ => master.down_since,
        });
        let protection = Protection::new(match &self.master {
            Some(master) => master.protection.was_master,
            None => node.config().replicaof.is_none(),
        });
        tracing::info!("becoming a replica of {host}:{port}");
        self.leave_master(node);
        self.want_log(node);
        node.update_status(|status| (status.is_replica, status.is_stale) = (true, true));
        if !node.config().cluster_enabled {
            node.update_config(|config| config.replicaof = Some((host.clone(), port)));
            for shard in node.all_shards().iter() {
                node.post(shard, |shard, db| waiting::unblock_where(shard, db, |_, _| Some(role_changed())));
            }
        }
        self.settle_restart(node);
        self.waiters.drain(..).for_each(|waiter| waiter.deferred.finish(|_| Err(role_changed())));
        self.master = Some(Master {
            host,
            port,
            link: LinkState::Waiting,
            down_since,
            protection,
            stuck: None,
            socket: None,
        });
        master::connect_in_background(node, self.epoch);
        true
    }

    pub(crate) fn promote(&mut self, node: &'static Node) -> bool {
        self.settle_restart(node);
        if self.master.is_none() {
            return false;
        }
        self.leave_master(node);
        node.update_config(|config| config.replicaof = None);
        let epoch = self.epoch;
        // By then all that was taken from the old master is in the log, and no client has written.
        barrier::quiesce(node, move |_, _| {
            let mut state = node.replication.state.lock();
            if state.epoch == epoch {
                state.history.branch(random_id::random_id(), node.log.end());
                // A Redis that was the master goes on in database 0, whatever its stream last selected.
                node.log.forget_selected();
                state.forget_divergence(node);
                state.drop_replicas(node);
                node.update_status(|status| {
                    (status.is_replica, status.is_relaying, status.is_stale) = (false, false, false)
                });
                tracing::info!("now a master, at offset {}", node.log.end());
            }
        });
        true
    }

    /// Replicas learn of a history's new name by connecting again.
    pub(crate) fn drop_replicas(&mut self, node: &Node) {
        for replica in self.replicas.drain(..) {
            replica.transfer.abandon();
            node.post(replica.client.shard, move |shard, db| {
                disconnect::disconnect(shard, db, replica.client)
            });
        }
    }

    /// The master, unless the work that belongs to `epoch` is obsolete.
    pub(crate) fn master_in(&mut self, epoch: u64) -> Option<&mut Master> {
        self.master.as_mut().filter(|_| self.epoch == epoch)
    }

    fn leave_master(&mut self, node: &Node) {
        self.epoch += 1;
        let Some(master) = self.master.take() else { return };
        if let Some(socket) = master.socket {
            let _ = socket.shutdown(Shutdown::Both);
        }
        if let LinkState::Up(client) = master.link {
            node.post(client.shard, move |shard, db| disconnect::disconnect(shard, db, client));
        }
    }
}

//! Does what the machine asks for, with its lock held. Nothing here blocks: other work is posted or given a thread.

use std::net::Shutdown;

use super::{full_sync, link, master, wait};
use crate::engine::context::Node;
use crate::engine::features::{disconnect, waiting};
use crate::engine::state::replication::{AckWaiter, ReplicationState};
use crate::engine::state::status::{Pause, PauseReason};
use crate::engine::work::{barrier, pause, replication};
use crate::replication::machine::{Action, Event, Refusal, Status, Time};
use crate::runtime;

pub(super) fn carry_out(node: &'static Node, state: &mut ReplicationState) {
    while let Some(action) = state.machine_mut().poll() {
        perform(node, state, action);
    }
    if let Some(due) = state.advance_alarm() {
        node.post_to_control(move || {
            runtime::spawn(wake_at(node, due));
        });
    }
}

async fn wake_at(node: &'static Node, due: Time) {
    runtime::sleep(due.saturating_sub(node.replication.now())).await;
    let mut machine = replication::lock(node);
    if machine.state().take_alarm(due) {
        machine.notify(Event::Wake { log_has_readers: node.log.reader_count() > 0 });
    }
}

fn perform(node: &'static Node, state: &mut ReplicationState, action: Action<AckWaiter>) {
    match action {
        Action::Publish(status) => publish(node, status),
        Action::SetReplicaof(master) => node.update_config(|config| config.replicaof = master),
        Action::UnblockClients => {
            for shard in node.all_shards().iter() {
                node.post(shard, |shard, db| {
                    shard.renew_view(db);
                    waiting::unblock_where(shard, db, |shard, waiter| {
                        Some(waiting::role_changed(shard, waiter))
                    })
                });
            }
        }
        Action::Drain(drain) => {
            barrier::quiesce(node, move |_, _| replication::notify(node, Event::Drained(drain)))
        }
        Action::Pause => {
            pause::pause(node, PauseReason::Failover, Pause { includes_reads: false, until: None })
        }
        Action::Resume => node.resume(PauseReason::Failover),

        Action::Connect(epoch) => master::connect_in_background(node, epoch),
        Action::CancelConnect => {
            if let Some(socket) = state.replace_opening_socket(None) {
                let _ = socket.shutdown(Shutdown::Both);
            }
        }
        Action::Disconnect(client) => {
            state.abandon_snapshot(client);
            node.post(client.shard, move |shard, db| disconnect::disconnect(shard, db, client));
        }
        Action::Acknowledge(client) => {
            node.post(client.shard, move |shard, _| link::acknowledge(shard, client))
        }
        Action::WakeCluster => node.wake_bus(),
        Action::SendSnapshot => full_sync::send_in_background(node),

        Action::Append(command) => node.log.append(&command.iter().map(String::as_str).collect::<Vec<_>>()),
        Action::RestartLog(position) => node.log.restart(position.offset, Some(position.db)),
        Action::ForgetSelectedDb => node.log.forget_selected(),
        Action::ResizeBacklog => node.log.set_backlog(node.config().repl_backlog_size as u64),
        Action::SyncAof => node.persistence.request_sync(),
        Action::AbandonAof => node.persistence.abandon_log(),

        Action::Answer(AckWaiter::Client(token), outcome) => wait::answer(node, token, outcome),
        Action::Answer(AckWaiter::Thread(_), _) => node.replication.wake_waiting_threads(),
    }
}

fn publish(node: &Node, new: Status) {
    node.replication.copy_flags(&new);
    node.update_status(|status| {
        status.is_replica = new.is_replica;
        status.is_stale = new.is_stale;
        status.is_relaying = new.is_relaying;
        status.is_logging = new.is_logging;
        status.good_replicas = new.good_replicas;
        status.lost_data = new.has_lost_data.then(|| Refusal::DataLost.into());
    });
}

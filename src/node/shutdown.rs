//! Stops the node in order, on the main thread, which is free to block on each step.

use std::sync::mpsc::Receiver;
use std::time::Instant;

use crate::command::Error;
use crate::config::ShutdownFlag;
use crate::drivers::cluster::bus::handover;
use crate::drivers::persistence::stopping;
use crate::engine::context::Node;
use crate::engine::features::waiting::DeferredReply;
use crate::engine::state::process::StopRequest;
use crate::engine::state::status::{Pause, PauseReason};
use crate::engine::work::{barrier, pause, replication};
use crate::replication::machine::Goal;
use crate::runtime::clock;

/// Calls off a shutdown that is waiting for replicas. Says whether there was one.
pub(super) fn abort_stop(node: &Node) -> bool {
    node.process.stop_deadline.lock().take().is_some()
}

pub(super) fn request_stop(node: &Node, flags: Vec<ShutdownFlag>, client: Option<DeferredReply>) {
    let _ = node.process.stop_requests.send(StopRequest { flags, client: client.map(|it| it.token()) });
}

/// Returns when the process may exit.
pub(super) fn wait_for_stop(node: &'static Node, requests: Receiver<StopRequest>) {
    for request in requests {
        match prepare(node, &request.flags) {
            Ok(()) => return,
            Err(reason) => tracing::warn!("not shutting down: {reason}"),
        }
        node.resume(PauseReason::Shutdown);
        handover::stay(node);
        if let Some(client) = request.client.map(|token| DeferredReply::new(node, token)) {
            client.finish(|_| Err(Error::plain("Errors trying to SHUTDOWN. Check logs.")));
        }
    }
}

/// Everything that must happen before the process exits. An error keeps the node running.
fn prepare(node: &'static Node, flags: &[ShutdownFlag]) -> Result<(), String> {
    let mut master_until = None;
    if node.config().cluster_enabled && !flags.contains(&ShutdownFlag::Now) {
        master_until = (!node.status().is_replica).then(clock::unix_ms);
        handover::hand_over(node);
    }
    pause::pause(node, PauseReason::Shutdown, Pause { includes_reads: false, until: None });
    if barrier::with_all_shards_unless_busy(node, |_, _| {}).is_none() {
        barrier::wait_for_turns(node);
    }
    if !flags.contains(&ShutdownFlag::Now) {
        let_replicas_catch_up(node)?;
    }
    stopping::finish(node, flags, master_until)
}

fn let_replicas_catch_up(node: &Node) -> Result<(), String> {
    let deadline = Instant::now() + node.config().shutdown_timeout;
    *node.process.stop_deadline.lock() = Some(deadline);
    let gives_up = || Instant::now() >= deadline || node.process.stop_deadline.lock().is_none();
    let have_all = replication::wait_for_replicas(node, Goal::HandedOver, node.log.end(), gives_up);
    if node.process.stop_deadline.lock().take().is_none() {
        return Err("a client sent SHUTDOWN ABORT".into());
    }
    if !have_all {
        tracing::warn!("a replica still lacks writes after shutdown-timeout");
    }
    Ok(())
}

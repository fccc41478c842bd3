//! Stops the node in order, on the main thread, which is free to block on each step.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::Receiver;
use std::time::Instant;

use super::{Node, Parked, Pause, PauseReason};
use crate::command::Error;
use crate::config::ShutdownFlag;

pub(super) struct StopRequest {
    pub flags: Vec<ShutdownFlag>,
    /// The client that sent `SHUTDOWN`, which hears back only if the node does not stop.
    pub client: Option<Parked>,
}

impl Node {
    /// Calls off a shutdown that is waiting for replicas. Says whether there was one.
    pub fn abort_stop(&self) -> bool {
        self.is_stop_waiting.swap(false, SeqCst)
    }

    pub fn request_stop(&self, flags: Vec<ShutdownFlag>, client: Option<Parked>) {
        let _ = self.stop_requests.send(StopRequest { flags, client });
    }
}

/// Returns when the process may exit.
pub(super) fn wait_for_stop(node: &'static Node, requests: Receiver<StopRequest>) {
    for request in requests {
        match prepare(node, &request.flags) {
            Ok(()) => return,
            Err(reason) => tracing::warn!("not shutting down: {reason}"),
        }
        node.resume(PauseReason::Shutdown);
        super::bus::stay(node);
        if let Some(client) = request.client {
            client.finish(|_| Err(Error::plain("Errors trying to SHUTDOWN. Check logs.")));
        }
    }
}

/// Everything that must happen before the process exits. An error keeps the node running.
fn prepare(node: &'static Node, flags: &[ShutdownFlag]) -> Result<(), String> {
    if node.config().cluster_enabled && !flags.contains(&ShutdownFlag::Now) {
        super::bus::hand_over(node);
    }
    node.pause(PauseReason::Shutdown, Pause { includes_reads: false, until: None });
    if node.with_all_shards_unless_busy(|_, _| {}).is_none() {
        node.wait_for_turns();
    }
    if !flags.contains(&ShutdownFlag::Now) {
        let_replicas_catch_up(node)?;
    }
    super::persistence::finish(node, flags)
}

fn let_replicas_catch_up(node: &Node) -> Result<(), String> {
    let deadline = Instant::now() + node.config().shutdown_timeout;
    node.is_stop_waiting.store(true, SeqCst);
    let have_all =
        super::replication::wait_for_replicas(node, deadline, || !node.is_stop_waiting.load(SeqCst));
    if !node.is_stop_waiting.swap(false, SeqCst) {
        return Err("a client sent SHUTDOWN ABORT".into());
    }
    if !have_all {
        tracing::warn!("a replica still lacks writes after shutdown-timeout");
    }
    Ok(())
}

//! Stops the node in order, on the main thread, which is free to block on each step.

use std::sync::mpsc::Receiver;

use super::{Node, Parked, Pause, PauseReason};
use crate::command::Error;
use crate::config::ShutdownFlag;

pub(super) struct StopRequest {
    pub flags: Vec<ShutdownFlag>,
    /// The client that sent `SHUTDOWN`, which hears back only if the node does not stop.
    pub client: Option<Parked>,
}

impl Node {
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
    // A script that never ends would keep this waiting for ever.
    if node.status().busy.is_empty() {
        node.with_all_shards(|_, _| {});
    }
    super::persistence::finish(node, flags)
}

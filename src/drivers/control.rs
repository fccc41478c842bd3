//! The control core: it runs the cluster bus and other supervision, does no data work and never waits for a shard.

use super::cluster::bus;
use super::metrics::http;
use super::metrics::prometheus::InfoSource;
use super::{persistence, replication, sentinel};
use crate::engine::context::Node;
use crate::engine::state::process::ControlJob;
use crate::runtime;

/// Sets up all that runs on this core. An error stops start-up.
pub(crate) fn start(node: &'static Node, info: InfoSource) -> Result<(), String> {
    replication::attach(node);
    http::start(node, info)?;
    bus::start(node)?;
    persistence::startup::note_start(node);
    sentinel::start(node)
}

/// Runs the jobs of [`Node::post_to_control`], for as long as the process lives.
pub(crate) async fn run(jobs: async_channel::Receiver<ControlJob>) {
    let _nudge = runtime::Nudge::this_thread();
    while let Ok(job) = jobs.recv().await {
        job();
        // Jobs that keep coming must not keep the bus waiting.
        if !jobs.is_empty() {
            runtime::yield_now().await;
        }
    }
}

//! What `/health` and `/ready` report.

use crate::cluster;
use crate::engine::context::Node;
use crate::engine::state::status::PauseReason;

/// Why the process should be restarted.
pub(super) fn health_problem(node: &Node) -> Option<&'static str> {
    let limit = node.config().cluster_watchdog_timeout;
    node.diagnostics.samples.lock().is_any_shard_stuck(limit).then_some("a shard is stuck")
}

/// Why clients should not be sent here now.
pub(super) fn readiness_problem(node: &Node) -> Option<&'static str> {
    let status = node.status();
    let is_down =
        node.published.routes.topology().is_some_and(|topology| topology.status() != cluster::Status::Ok);
    let problems = [
        (status.is_loading, "data is being loaded"),
        (status.pauses.contains_key(&PauseReason::Shutdown), "the node is shutting down"),
        (status.is_stale, "the link to the master is down"),
        (is_down, "the cluster is down"),
        (!status.busy.is_empty(), "a script has run for too long"),
    ];
    health_problem(node).or(problems.into_iter().find_map(|(holds, problem)| holds.then_some(problem)))
}

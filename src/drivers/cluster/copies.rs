//! Waits until what this node has written is on its replicas and on its disk.

use std::time::{Duration, Instant};

use crate::cluster::{NodeId, Role, Topology};
use crate::engine::context::Node;
use crate::engine::work::{replication, tickets};
use crate::replication::machine::Goal;

const FIRST_LOOK: Duration = Duration::from_micros(50);
const LONGEST_NAP: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Copies {
    Replicas,
    ReplicasAndDisk,
}

/// Waits for the copies, and says whether they were made before
/// `gives_up`. A replica that has failed or is still syncing is not waited for.
pub(super) fn wait_for(node: &Node, copies: Copies, gives_up: impl Fn() -> bool) -> bool {
    if !poll(&gives_up, tickets::all_logged(node)) {
        return false;
    }
    let end = node.log.end();
    let is_on_disk = || copies == Copies::Replicas || !node.persistence.awaits_sync(end);
    if !is_on_disk() {
        node.persistence.request_sync();
    }
    let needed =
        || node.published.routes.topology().map_or(usize::MAX, |it| live_replicas(&it, it.myself().id));
    // The wait begins afresh whenever a replica fails or joins.
    loop {
        let replicas = needed();
        let is_outdated = || gives_up() || needed() != replicas;
        if replication::wait_for_replicas(node, Goal::Copied { replicas }, end, is_outdated) {
            return poll(&gives_up, is_on_disk);
        }
        if gives_up() {
            return false;
        }
    }
}

pub(super) fn live_replicas(topology: &Topology, master: NodeId) -> usize {
    topology.members().iter().filter(|it| it.role == Role::Replica(Some(master)) && !it.failed).count()
}

/// The naps grow with the wait, so that a short one ends promptly and a long one costs little.
fn poll(gives_up: impl Fn() -> bool, mut is_done: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !is_done() {
        if gives_up() {
            return false;
        }
        std::thread::sleep((started.elapsed() / 8).clamp(FIRST_LOOK, LONGEST_NAP));
    }
    true
}

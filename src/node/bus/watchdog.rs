//! Notices a shard that has stopped taking turns, which the bus's own heartbeats would hide.

use std::time::{Duration, Instant};

use crate::node::Node;

/// A longer gap between two checks means that the whole process was frozen, and counts only this much.
const LONGEST_GAP: Duration = Duration::from_millis(200);

/// An idle shard takes a turn every 100 ms, so no limit is shorter than this.
const SHORTEST_LIMIT: Duration = Duration::from_millis(500);

pub(super) struct Watchdog {
    /// For each shard its count of turns, and for how long that has not changed.
    shards: Vec<(u64, Duration)>,
    last_check: Instant,
    stalled: bool,
}

impl Watchdog {
    pub fn new(node: &Node) -> Watchdog {
        let shards = vec![(0, Duration::ZERO); node.shards.len()];
        Watchdog { shards, last_check: Instant::now(), stalled: false }
    }

    /// Whether a shard is stuck, if that has changed. A limit of zero turns the watchdog off.
    pub fn check(&mut self, node: &Node, limit: Duration) -> Option<bool> {
        let gap = std::mem::replace(&mut self.last_check, Instant::now()).elapsed().min(LONGEST_GAP);
        let busy = node.status().busy;
        for (id, (turns, stuck_for)) in node.all_shards().iter().zip(&mut self.shards) {
            let latest = node.shards[id.index()].stats.turns.get();
            // A shard held by a script takes turns only to say that it is busy.
            let has_moved = std::mem::replace(turns, latest) != latest && !busy.contains(id);
            *stuck_for = if has_moved { Duration::ZERO } else { *stuck_for + gap };
        }
        let is_over = |(_, stuck_for): &(u64, Duration)| *stuck_for > limit.max(SHORTEST_LIMIT);
        let stalled = !limit.is_zero() && self.shards.iter().any(is_over);
        (std::mem::replace(&mut self.stalled, stalled) != stalled).then_some(stalled)
    }
}

//! Scripts that run long: how other cores see and kill them, and how their own core keeps answering.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::event_loop;
use crate::command::Args;
use crate::engine::context::{Node, Shard};
use crate::engine::state::long_scripts::LongScript;
use crate::engine::work::notify;
use crate::engine::work::tickets;
use crate::store::{Db, ShardSet};

/// A script is listed after this long, and from then on does its chores this often.
const INTERVAL: Duration = Duration::from_millis(1);
/// A busy script looks this often for further shards that it holds up.
const BUSY_REVIEW_INTERVAL: Duration = Duration::from_millis(100);

fn publish_busy(node: &Node) {
    node.scripts.running.report_busy(|shards, error| {
        node.update_status(|status| (status.busy, status.busy_error) = (shards, error));
    });
}

/// Watches the clock for one run of a script.
#[derive(Default)]
pub(super) struct Timer {
    last_chores: Option<Instant>,
    listed: Option<Arc<LongScript>>,
    /// When it last worked out which shards it keeps busy. `None` until it has passed `busy-reply-threshold`.
    busy_reviewed: Option<Instant>,
}

impl Timer {
    /// Says whether the script has been killed.
    pub fn check(
        &mut self,
        shard: &mut Shard,
        db: &mut Db,
        args: Args,
        is_function: bool,
        has_written: bool,
    ) -> bool {
        let now = Instant::now();
        let last_chores = *self.last_chores.get_or_insert(now);
        if now - last_chores < INTERVAL {
            return false;
        }
        let node = shard.node;
        let script = self.listed.get_or_insert_with(|| {
            notify::send_broadcasts(shard);
            tickets::log_finished_commands(shard, db);
            let command = args.0.iter().filter(|_| is_function).map(|&arg| arg.into()).collect();
            node.scripts.running.add(is_function, command, last_chores, has_written)
        });
        let threshold = shard.view.config.busy_reply_threshold;
        let becomes_busy =
            self.busy_reviewed.is_none() && !threshold.is_zero() && now - script.started >= threshold;
        if becomes_busy {
            tracing::warn!(
                "a script is still running after {} ms on shard {}",
                threshold.as_millis(),
                shard.id
            );
        }
        if becomes_busy || self.busy_reviewed.is_some_and(|at| now - at >= BUSY_REVIEW_INTERVAL) {
            self.busy_reviewed = Some(now);
            // Further writes on a shard whose log waits for the script could not be acknowledged.
            let busy = db.held().union(ShardSet::of(shard.id)).union(tickets::shards_held_up(shard));
            if script.set_busy(busy) {
                publish_busy(node);
            }
        }
        if self.busy_reviewed.is_some() {
            event_loop::serve_while_busy(shard);
        } else if shard.view.status.is_logging {
            event_loop::send_during_script(shard);
        }
        let is_killed = script.is_killed();
        if !is_killed {
            self.last_chores = Some(Instant::now());
        }
        is_killed
    }

    /// Comes before the script's first write. Says whether it was in time.
    pub fn forbid_killing(&self) -> bool {
        self.listed.as_ref().is_none_or(|script| script.forbid_killing())
    }

    pub fn finish(&mut self, node: &Node) {
        let Some(script) = self.listed.take() else { return };
        node.scripts.running.remove(&script);
        if self.busy_reviewed.is_some() {
            publish_busy(node);
        }
    }
}

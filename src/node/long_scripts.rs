//! Scripts that run long: how other cores see and kill them, and how their own core keeps answering.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::scripting::Invocation;
use super::{Node, Shard};
use crate::command::{Error, Result};
use crate::store::{Db, ShardSet};

/// A script is listed after this long, and from then on does its chores this often.
const INTERVAL: Duration = Duration::from_millis(1);

/// A busy script looks this often for further shards that it holds up.
const BUSY_REVIEW_INTERVAL: Duration = Duration::from_millis(100);

pub struct LongScript {
    pub is_function: bool,
    /// The command that started it; kept for functions only.
    pub command: Vec<Box<[u8]>>,
    pub started: Instant,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    has_written: bool,
    is_killed: bool,
    /// The shards that it keeps from their work, once it has passed `busy-reply-threshold`.
    busy: ShardSet,
}

/// At most one for each core.
#[derive(Default)]
pub struct LongScripts(Mutex<Vec<Arc<LongScript>>>);

impl LongScripts {
    pub fn all(&self) -> Vec<Arc<LongScript>> {
        self.0.lock().clone()
    }

    /// Kills every running script, or every running function, that has not written.
    pub fn kill(&self, functions: bool) -> Result {
        let running = self.all();
        let (mut has_killed, mut refusal) =
            (false, Error::coded("NOTBUSY No scripts in execution right now."));
        for script in running {
            let mut state = script.state.lock();
            if state.has_written {
                refusal = Error::coded(
                    "UNKILLABLE Sorry the script already executed write commands against the dataset. You can \
                     either wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE \
                     command.",
                );
            } else if script.is_function != functions {
                refusal = script.busy_error();
            } else {
                (state.is_killed, has_killed) = (true, true);
            }
        }
        if has_killed { Ok(()) } else { Err(refusal) }
    }

    fn publish_busy(&self, node: &Node) {
        let running = self.0.lock();
        let busy = running.iter().map(|script| (script, script.state.lock().busy));
        let busy: Vec<_> = busy.filter(|(_, shards)| !shards.is_empty()).collect();
        node.update_status(|status| {
            status.busy = busy.iter().fold(ShardSet::EMPTY, |all, (_, shards)| all.union(*shards));
            status.busy_error = busy.first().map(|(script, _)| script.busy_error());
        });
    }
}

impl LongScript {
    fn busy_error(&self) -> Error {
        let command = if self.is_function { "FUNCTION" } else { "SCRIPT" };
        Error::coded(format!(
            "BUSY Redis is busy running a script. You can only call {command} KILL or SHUTDOWN NOSAVE."
        ))
    }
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
        invocation: &Invocation,
        has_written: bool,
    ) -> bool {
        let now = Instant::now();
        let last_chores = *self.last_chores.get_or_insert(now);
        if now - last_chores < INTERVAL {
            return false;
        }
        let (node, is_function) = (shard.node, invocation.is_function);
        let script = self.listed.get_or_insert_with(|| {
            shard.log_finished_commands(db);
            let command = invocation.args.0.iter().filter(|_| is_function).map(|&arg| arg.into()).collect();
            let state = Mutex::new(State { has_written, ..State::default() });
            let script = Arc::new(LongScript { is_function, command, started: last_chores, state });
            node.long_scripts.0.lock().push(script.clone());
            script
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
            let busy = db.held().union(ShardSet::of(shard.id)).union(shard.shards_held_up());
            if std::mem::replace(&mut script.state.lock().busy, busy) != busy {
                node.long_scripts.publish_busy(node);
            }
        }
        if self.busy_reviewed.is_some() {
            shard.serve_while_busy();
        } else if shard.view.status.is_logging {
            shard.send_during_script();
        }
        let is_killed = script.state.lock().is_killed;
        if !is_killed {
            self.last_chores = Some(Instant::now());
        }
        is_killed
    }

    /// Comes before the script's first write. Says whether it was in time.
    pub fn forbid_killing(&self) -> bool {
        self.listed.as_ref().is_none_or(|script| {
            let mut state = script.state.lock();
            state.has_written = !state.is_killed;
            state.has_written
        })
    }

    pub fn finish(&mut self, node: &Node) {
        let Some(script) = self.listed.take() else { return };
        node.long_scripts.0.lock().retain(|listed| !Arc::ptr_eq(listed, &script));
        if self.busy_reviewed.is_some() {
            node.long_scripts.publish_busy(node);
        }
    }
}

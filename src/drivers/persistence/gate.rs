//! What clients are told, and when, as the append-only log keeps up or fails.

use crate::command::Error;
use crate::config::AppendFsync;
use crate::engine::context::Node;
use crate::engine::state::status::WriteRefusal;
use crate::engine::work::barrier;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Gate {
    #[default]
    Open,
    /// `appendfsync always`: a reply leaves when all that ran before it is on disk.
    Closed,
    /// The disk is failing. The replies held so far stay held; writes are refused, so no later one need be.
    Bypassed,
}

/// Closes or opens the gate, as the configuration and the state of the log call for.
pub(crate) fn adjust(node: &'static Node) {
    let mut log = node.persistence.log.lock();
    let config = node.config();
    let is_wanted = (log.is_open || log.has_lost_writes) && config.appendfsync == AppendFsync::Always;
    if is_wanted == (log.gate == Gate::Open) {
        set(node, &mut log.gate, if is_wanted { Gate::Closed } else { Gate::Open });
    }
}

fn set(node: &'static Node, gate: &mut Gate, new: Gate) {
    match new {
        Gate::Open => node.log.open_gate(),
        Gate::Closed | Gate::Bypassed => node.log.close_gate(|| node.wake_all()),
    }
    node.update_status(|status| status.holds_replies = new == Gate::Closed);
    *gate = new;
}

/// Refuses writes while the log cannot be written, and accepts them again when it can.
pub(crate) fn report(node: &'static Node, failure: Option<&str>) {
    let persistence = &node.persistence;
    let refusal = failure.map(|why| Error::coded(format!("MISCONF Errors writing to the AOF file: {why}")));
    let mut log = persistence.log.lock();
    match (failure, log.is_failing) {
        (Some(why), false) => {
            tracing::warn!("cannot write the append-only log, so writes are refused: {why}")
        }
        (None, true) => tracing::warn!("the append-only log no longer fails, so writes are accepted again"),
        (None, false) => return,
        (Some(_), true) => {}
    }
    if failure.is_none() && log.gate == Gate::Bypassed {
        set(node, &mut log.gate, Gate::Closed);
    }
    node.refuse_writes(WriteRefusal::AppendFailed, refusal);
    log.is_failing = failure.is_some();
    if log.is_failing && log.gate == Gate::Closed {
        drop(log);
        wait_for_replies_to_be_held(node);
        let mut log = persistence.log.lock();
        if log.gate == Gate::Closed {
            set(node, &mut log.gate, Gate::Bypassed);
        }
    }
}

/// Returns when each write that was admitted has run and its reply has reached the gate.
fn wait_for_replies_to_be_held(node: &'static Node) {
    barrier::with_all_shards_unless_busy(node, |_, _| {});
    barrier::wait_for_turns(node);
}

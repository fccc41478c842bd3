//! What clients are told, and when, as the append-only log keeps up or fails.

use crate::command::Error;
use crate::config::AppendFsync;
use crate::engine::context::Node;
use crate::engine::state::persistence::ReplyGate;
use crate::engine::state::status::WriteRefusal;
use crate::engine::work::barrier;

/// Closes or opens the gate, as the configuration and the state of the log call for.
pub(super) fn adjust(node: &'static Node) {
    let mut log = node.persistence.aof();
    let config = node.config();
    let is_wanted = (log.is_open || log.has_lost_writes) && config.appendfsync == AppendFsync::Always;
    if is_wanted == (log.gate == ReplyGate::Open) {
        set(node, &mut log.gate, if is_wanted { ReplyGate::Closed } else { ReplyGate::Open });
    }
}

fn set(node: &'static Node, gate: &mut ReplyGate, new: ReplyGate) {
    match new {
        ReplyGate::Open => node.log.open_gate(),
        ReplyGate::Closed | ReplyGate::Bypassed => node.log.close_gate(|| node.wake_all()),
    }
    node.update_status(|status| status.holds_replies = new == ReplyGate::Closed);
    *gate = new;
}

/// Refuses writes while the log cannot be written, and accepts them again when it can.
pub(super) fn report(node: &'static Node, failure: Option<&str>) {
    let persistence = &node.persistence;
    let refusal = failure.map(|why| Error::coded(format!("MISCONF Errors writing to the AOF file: {why}")));
    let mut log = persistence.aof();
    match (failure, log.is_failing) {
        (Some(why), false) => {
            tracing::warn!("cannot write the append-only log, so writes are refused: {why}")
        }
        (None, true) => tracing::warn!("the append-only log no longer fails, so writes are accepted again"),
        (None, false) => return,
        (Some(_), true) => {}
    }
    if failure.is_none() && log.gate == ReplyGate::Bypassed {
        set(node, &mut log.gate, ReplyGate::Closed);
    }
    node.refuse_writes(WriteRefusal::AppendFailed, refusal);
    log.is_failing = failure.is_some();
    if log.is_failing && log.gate == ReplyGate::Closed {
        drop(log);
        wait_for_replies_to_be_held(node);
        let mut log = persistence.aof();
        if log.gate == ReplyGate::Closed {
            set(node, &mut log.gate, ReplyGate::Bypassed);
        }
    }
}

/// Returns when each write that was admitted has run and its reply has reached the gate.
fn wait_for_replies_to_be_held(node: &'static Node) {
    barrier::with_all_shards_unless_busy(node, |_, _| {});
    barrier::wait_for_turns(node);
}

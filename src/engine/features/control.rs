//! Asking the control core, and waiting for its answer.

use std::sync::mpsc;

use super::waiting;
use crate::command::{Call, Result};
use crate::engine::connection::session::Session;
use crate::engine::context::{Node, Shard};
use crate::resp::Reply;

/// Runs `job` on the control core and blocks until it has. Never call it there.
pub(crate) fn ask<R: Send + 'static>(node: &Node, job: impl FnOnce() -> R + Send + 'static) -> R {
    let (answer, answered) = mpsc::sync_channel(1);
    node.post_to_control(move || drop(answer.send(job())));
    answered.recv().expect("the control core runs as long as the process")
}

/// Has the control core answer a command. Only this client waits, except in a transaction, where the shard does.
pub(crate) fn answer(
    shard: &mut Shard,
    call: &mut Call,
    session: &mut Session,
    answer: impl FnOnce(&mut Reply) -> Result + Send + 'static,
) -> Result {
    if call.caller.may_block() {
        let deferred = waiting::defer_reply(session, shard.node);
        shard.node.post_to_control(move || deferred.finish(answer));
        return Ok(());
    }
    let mut reply = Reply::new(call.caller.protocol);
    let reply = ask(shard.node, move || answer(&mut reply).map(|()| reply))?;
    call.reply.append(&reply);
    Ok(())
}

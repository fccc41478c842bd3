//! A subcommand's way to the cluster bus on the control core, and back.

use std::sync::mpsc;

use crate::cluster::Cluster;
use crate::command::{Call, Result};
use crate::drivers::cluster::arguments::{disabled, not_saved, require_cluster};
use crate::drivers::cluster::bus::{self, Bus};
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::engine::features::{control, waiting};
use crate::resp::Reply;

/// Has the control core write the reply.
pub(super) fn report(
    call: &mut Call,
    shard: &mut Shard,
    session: &mut Session,
    write: impl FnOnce(&Bus, &mut Reply) -> Result + Send + 'static,
) -> Result {
    require_cluster(call)?;
    control::answer(shard, call, session, |reply| bus::with(|bus| write(bus, reply)).ok_or_else(disabled)?)
}

/// Has the control core make a change, and replies `OK` once it is on disk and the shards know of it.
pub(super) fn change(
    call: &mut Call,
    shard: &mut Shard,
    session: &mut Session,
    apply: impl FnOnce(&mut Cluster) -> Result + Send + 'static,
) -> Result {
    change_with_status(call, shard, session, |cluster| apply(cluster).map(|()| "OK".to_owned()))
}

pub(super) fn change_with_status(
    call: &mut Call,
    shard: &mut Shard,
    session: &mut Session,
    apply: impl FnOnce(&mut Cluster) -> Result<String> + Send + 'static,
) -> Result {
    require_cluster(call)?;
    let node = shard.node;
    let start = |finish: Box<dyn FnOnce(Result<String>) + Send>| {
        bus::post(node, move |bus| match apply(&mut bus.cluster) {
            Ok(status) => bus.once_saved(move |saved| finish(saved.map(|()| status).map_err(not_saved))),
            Err(error) => finish(Err(error)),
        });
    };
    if call.caller.may_block() {
        let deferred = waiting::defer_reply(session, node);
        start(Box::new(|outcome| deferred.finish(|reply| outcome.map(|status| reply.simple(status)))));
    } else {
        let (answer, answered) = mpsc::sync_channel(1);
        start(Box::new(move |outcome| drop(answer.send(outcome))));
        call.reply.simple(answered.recv().expect("the control core runs as long as the process")?);
        shard.renew_view(call.db);
    }
    Ok(())
}

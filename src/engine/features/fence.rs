//! Keeps a master that may have been replaced from acknowledging writes.
//!
//! The shards compare the lease with the clock themselves, since after a freeze they may run before the control
//! core does: once before they take requests, and once before they send replies.

use super::disconnect;
use crate::engine::context::Shard;
use crate::store::Db;

#[inline]
pub(crate) fn check_lease(shard: &mut Shard, db: &mut Db) {
    if shard.view.topology.is_some() && shard.gate.fence.look_at(shard.node.published.routes.lease()) {
        withdraw_acknowledgements(shard, db);
    }
}

/// Closes the connections with unanswered writes. Those may or may not survive, and no reply can say that.
#[cold]
fn withdraw_acknowledgements(shard: &mut Shard, db: &mut Db) {
    shard.clients.sockets.note_missed_lapse();
    let connections = shard.clients.sockets.connections();
    let owed = connections
        .filter(|it| it.has_written && !it.session.is_replayed())
        .filter(|it| !it.output.is_empty() || !it.awaited.is_empty() || it.held.is_some());
    for client in owed.map(|it| it.session.caller.client).collect::<Vec<_>>() {
        disconnect::disconnect(shard, db, client);
    }
}

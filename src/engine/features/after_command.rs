//! What follows each command: serving blocked clients, keyspace events and invalidations.

use super::{pubsub, tracking};
use crate::command;
use crate::engine::context::Shard;
use crate::engine::mesh::message::Message;
use crate::engine::work::tickets;
use crate::store::Db;

/// Ends a step: a whole command, transaction or script, or a piece of housekeeping.
#[inline(always)]
pub(crate) fn after_command(shard: &mut Shard, db: &mut Db) {
    if db.has_ready_keys {
        serve_waiters(shard, db);
    }
    if !db.notices.is_empty() {
        pubsub::publish_keyspace_events(shard, db);
    }
    if !db.touched.is_empty() {
        tracking::invalidate(shard, db, None);
    }
    db.effects.step = db.effects.step.wrapping_add(1);
}

fn serve_waiters(shard: &mut Shard, db: &mut Db) {
    let outcome = command::serve_ready_keys(db, !shard.view.is_read_only());
    for waiter in outcome.answered {
        let client = waiter.caller.client;
        let (inbox, served) = (&shard.node.shards[client.shard.index()].inbox, waiter.clone());
        tickets::once_logged(shard, move || {
            served.allow_collecting();
            inbox.send(Message::Wake(client));
        });
        // The change that served a reader has also ended the tracking of its key.
        if waiter.caller.is_tracked() && !waiter.writes() {
            tracking::track_read(shard, db, waiter.keys.iter().map(|key| &key[..]), client);
        }
    }
    if outcome.needs_more_shards {
        shard.mesh.loans.want_for_waiters(shard.node.all_shards());
    }
    shard.meter.stopwatch.read();
}

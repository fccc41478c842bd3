//! Wakes a blocked `XREADGROUP ... CLAIM` when a pending entry has been idle long enough, which no write announces.

use crate::base::slot::Slot;
use crate::command::Waiter;
use crate::engine::connection::Stall;
use crate::engine::context::Shard;
use crate::engine::work::loans;
use crate::store::{Db, OnExpiry};

/// Has the keys checked of this core's blocked clients that time alone can serve.
pub(crate) fn claims_cron(shard: &mut Shard) {
    if !Waiter::any_waits_for_time() {
        return;
    }
    let waiters = shard.clients.sockets.connections().filter_map(|connection| match &connection.stall {
        Stall::Blocked(waiter, _) if waiter.waits_for_time() => Some(waiter.clone()),
        _ => None,
    });
    for waiter in waiters.collect::<Vec<_>>() {
        for index in 0..waiter.keys.len() {
            let (waiter, slot) = (waiter.clone(), Slot::of(&waiter.keys[index]));
            let job = move |shard: &mut Shard, db: &mut Db| {
                if may_write(shard, slot) {
                    waiter.wake_if_due(db, &waiter.keys[index]);
                }
            };
            loans::send_slot_job(shard, slot, Box::new(job));
        }
    }
}

/// A claim is a write, so it waits while writes are paused or data is moving.
fn may_write(shard: &Shard, slot: Slot) -> bool {
    shard.view.on_expiry == OnExpiry::Delete
        && shard.view.status.holds.is_empty()
        && shard.view.topology.as_ref().is_none_or(|topology| !topology.moving().held.contains(slot))
}

//! Gives the shards a new topology.

use std::time::Duration;

use crate::base::slot::Slot;
use crate::cluster::{Role, SlotMove, Status, Topology};
use crate::command::{CallerFlags, Error, Waiter};
use crate::drivers::cluster::lost_slots;
use crate::engine::context::{Node, Shard};
use crate::engine::features::{pubsub, slot_stats, waiting};
use crate::engine::request::redirects::{self, unserved};
use crate::store::Db;

/// A command that was on its way to another shard when the routes changed has blocked by this time.
const SECOND_LOOK: Duration = Duration::from_millis(100);

/// Gives the shards a new topology, and sends away the clients that wait on slots it no longer serves.
pub(super) fn reroute(node: &'static Node, topology: Topology, on_lost_slot_empty: fn(&Node, Slot)) {
    let facts =
        |it: &Topology| (it.status(), it.myself().role, it.my_master().unwrap_or(it.myself()).slots.clone());
    let before = node.published.routes.topology().map(|before| (facts(&before), before.slot_moves().len()));
    let concerns_waiters = before != Some((facts(&topology), topology.slot_moves().len()));
    let was_master = before.is_some_and(|((_, role, _), _)| role == Role::Master);
    let owned = |it: &Topology| it.my_master().unwrap_or(it.myself()).slots.clone();
    if let Some(before) =
        node.published.routes.topology().filter(|_| node.config().cluster_slot_stats_enabled)
    {
        slot_stats::reset_slot_stats(node, &owned(&before).without(&owned(&topology)));
    }
    node.published.routes.publish(topology);
    node.announce_change();
    if let Some(topology) = node.published.routes.topology() {
        lost_slots::check_lost_slots(node, &topology, on_lost_slot_empty);
    }
    for shard in node.all_shards().iter().filter(|_| concerns_waiters) {
        node.post(shard, move |shard, db| {
            redirect_waiters(shard, db, was_master);
            shard.after(SECOND_LOOK, |shard, db| redirect_waiters(shard, db, false));
        });
    }
}

/// A replica keeps only waiters that read, and one that blocked on a master may not be such.
fn redirect_waiters(shard: &mut Shard, db: &mut Db, was_master: bool) {
    shard.renew_view(db);
    let Some(topology) = shard.view.topology.clone() else { return };
    pubsub::close_shard_channels(shard, |slot| !topology.is_in_my_shard(slot));
    waiting::unblock_where(shard, db, |shard, waiter: &Waiter| {
        let slot = Slot::of(waiter.keys.first()?);
        let Some(owner) = topology.owner(slot) else { return Some(unserved()) };
        if topology.status() != Status::Ok {
            return Some(Error::coded("CLUSTERDOWN The cluster is down"));
        }
        let stays = match topology.myself().role {
            Role::Master => {
                owner.id == topology.myself().id
                    || matches!(topology.slot_move(slot), Some(SlotMove::ImportingFrom(_)))
            }
            Role::Replica(_) => {
                !was_master
                    && waiter.caller.flags.contains(CallerFlags::READ_ONLY)
                    && topology.is_in_my_shard(slot)
            }
        };
        (!stays).then(|| redirects::redirect(shard, "MOVED", slot, owner, &waiter.caller))
    });
}

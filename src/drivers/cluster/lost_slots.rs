//! Tells the cluster when no key is left in a slot that this master has lost in mid-move.

use std::time::Duration;

use crate::base::slot::Slot;
use crate::cluster::{Role, SlotMove, Topology};
use crate::engine::context::{Node, Shard};
use crate::engine::work::loans;
use crate::store::Db;

const LOADING_RETRY: Duration = Duration::from_millis(500);

/// The topology must have been published, so that no command adds a key afterwards.
pub(super) fn check_lost_slots(node: &'static Node, topology: &Topology, on_empty: fn(&Node, Slot)) {
    let myself = topology.myself();
    for (&slot, mark) in topology.slot_moves() {
        if myself.role == Role::Master
            && matches!(mark, SlotMove::MigratingTo(_))
            && !myself.slots.contains(slot)
        {
            node.post(node.published.placement.get().owner(slot), move |shard, db| {
                check(shard, db, slot, on_empty)
            });
        }
    }
}

fn check(shard: &mut Shard, db: &mut Db, slot: Slot, on_empty: fn(&Node, Slot)) {
    if shard.node.status().is_loading {
        shard.after(LOADING_RETRY, move |shard, db| check(shard, db, slot, on_empty));
        return;
    }
    loans::at_slot(shard, db, slot, move |shard, db| {
        if !db.has_keys_in(slot) {
            on_empty(shard.node, slot);
        }
    });
}

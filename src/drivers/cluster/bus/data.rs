//! Where the cluster meets this node's data: replication, and keys in slots that are not its own.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::base::slot::Slot;
use crate::cluster::{Data, Restored, Role, SlotMove, SlotSet};
use crate::drivers::replication::summary_for_cluster;
use crate::engine::context::{Node, Shard};
use crate::engine::features::after_command;
use crate::engine::state::peer_migrations;
use crate::engine::work::{barrier, loans};
use crate::store::{Db, Events, Keyed};

/// About this many keys are deleted in one step.
const KEYS_PER_STEP: usize = 256;
const PAUSE_RETRY: Duration = Duration::from_millis(100);

pub(super) fn observe(node: &'static Node) -> Data {
    // Read first, since the rest is final only once loading has ended.
    let loading = node.status().is_loading;
    let summary = summary_for_cluster(node);
    drop_unfinished_migrations(node);
    Data {
        loading,
        restored: node.persistence.restored(),
        offset: summary.offset,
        link_is_up: summary.link_is_up,
    }
}

/// Deletes the keys of slots that another master has taken, a few at a time.
pub(super) fn drop_slots(node: &'static Node, slots: &SlotSet) {
    let slots: Vec<Slot> = slots.iter().collect();
    node.post(Default::default(), move |shard, db| drop_next(shard, db, slots, 0));
}

/// After a promotion, deletes what the atomic migrations of a Redis or Valkey master left in other nodes' slots.
fn drop_unfinished_migrations(node: &'static Node) {
    // A node that starts as a master leaves them to `find_stray_keys`.
    static WAS_REPLICA: AtomicBool = AtomicBool::new(false);
    if !peer_migrations::are_unfinished() {
        return;
    }
    let (status, topology) = (node.status(), node.published.routes.topology());
    if topology.is_some_and(|topology| topology.myself().role != Role::Master) {
        WAS_REPLICA.store(true, Relaxed);
    } else if !status.is_replica && !status.is_relaying && WAS_REPLICA.load(Relaxed) {
        drop_slots(node, &peer_migrations::take_slots());
    }
}

fn drop_next(shard: &mut Shard, db: &mut Db, mut slots: Vec<Slot>, cursor: u32) {
    let Some(&slot) = slots.last() else { return };
    loans::at_slot(shard, db, slot, move |shard, db| {
        // A pause promises replicas that the log stands still.
        if !shard.view.status.pauses.is_empty() {
            shard.after(PAUSE_RETRY, move |shard, db| drop_next(shard, db, slots, cursor));
            return;
        }
        let is_unwanted = shard.view.topology.as_ref().is_some_and(|topology| {
            let myself = topology.myself();
            myself.role == Role::Master && !myself.slots.contains(slot) && topology.slot_move(slot).is_none()
        });
        let next = if is_unwanted && !db.is_hidden(slot) { drop_keys(db, slot, cursor) } else { None };
        after_command::after_command(shard, db);
        slots.pop_if(|_| next.is_none());
        shard.after(Duration::ZERO, move |shard, db| drop_next(shard, db, slots, next.unwrap_or(0)));
    });
}

/// Deletes some keys of the first database that has any in the slot. Returns the cursor at which to go on.
fn drop_keys(db: &mut Db, slot: Slot, cursor: u32) -> Option<u32> {
    let ((index, table), mut keys) = (db.tables_of(slot).next()?, Vec::new());
    let next = table.scan(cursor, KEYS_PER_STEP, |entry| keys.push(entry.key().to_vec()));
    db.selected = index;
    for key in keys {
        db.remove(&key);
        // The keys live on elsewhere, so no subscriber is told of a deletion.
        db.changed(&key, Events::empty(), "del");
        db.effects.push(Some(index), &[&b"UNLINK"[..], &key]);
    }
    db.has_keys_in(slot).then(|| next.unwrap_or(0))
}

/// After loading, a master takes the unassigned slots in which it has keys, and marks other masters' slots in
/// which it has keys as importing, so that `redis-cli --cluster fix` brings those keys home.
/// `adopt` gets those slots and marks, if there are any.
pub(super) fn find_stray_keys(
    node: &'static Node,
    adopt: impl FnOnce(SlotSet, Vec<(Slot, SlotMove)>) + Send + 'static,
) {
    // A barrier that lands behind a long script would hold up the other shards too.
    if node.persistence.restored() == Restored::Nothing {
        return;
    }
    barrier::quiesce(node, move |shard, db| {
        let Some(topology) = shard.view.topology.clone().filter(|it| it.myself().role == Role::Master) else {
            return;
        };
        let is_stray = |&slot: &Slot| {
            db.has_keys_in(slot)
                && !topology.myself().slots.contains(slot)
                && topology.slot_move(slot).is_none()
                && !topology.moving().hidden.contains(slot)
        };
        let (unassigned, mut foreign): (Vec<Slot>, Vec<Slot>) =
            Slot::all().filter(is_stray).partition(|&slot| topology.owner(slot).is_none());
        // The owner has the whole of these, and newer.
        let unfinished = peer_migrations::take_slots();
        drop_slots(node, &foreign.extract_if(.., |slot| unfinished.contains(*slot)).collect());
        if unassigned.is_empty() && foreign.is_empty() {
            return;
        }
        tracing::warn!(
            "the loaded data has keys in {} unassigned slots, which this node takes, \
             and in {} slots of other nodes, which it marks as importing",
            unassigned.len(),
            foreign.len()
        );
        let marks: Vec<_> = foreign
            .into_iter()
            .filter_map(|slot| Some((slot, SlotMove::ImportingFrom(topology.owner(slot)?.id))))
            .collect();
        adopt(unassigned.into_iter().collect(), marks);
    });
}

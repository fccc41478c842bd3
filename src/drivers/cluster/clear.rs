//! Deletes the keys of hidden slots in short steps: those that have moved away, or whose import was rolled back.

use std::time::Duration;

use super::copies::{self, Copies};
use super::jobs::{Job, State};
use crate::base::slot::Slot;
use crate::cluster::SlotSet;
use crate::cluster::migration::MigrationId;
use crate::engine::context::{Node, Shard};
use crate::engine::work::barrier::with_slot;
use crate::runtime;
use crate::store::{Db, Entry, Keyed, OnExpiry, drop_in_background};

/// Deleting this many keys takes a few hundred microseconds.
const KEYS_PER_STEP: usize = 1024;
const RETRY: Duration = Duration::from_millis(10);

/// Carries out [`crate::cluster::Action::ClearSlots`], on the control core.
pub(super) fn clear_slots(
    node: &'static Node,
    id: MigrationId,
    slots: SlotSet,
    on_cleared: fn(&Node, MigrationId),
) {
    if let Some(job) = Job::find(id) {
        job.stop(node, State::Clearing);
    }
    let for_thread = slots.clone();
    let clear = move || {
        // Until the deletions have been copied, a successor or a restart needs the record to finish them.
        let is_replaced = || node.published.routes.topology().is_none_or(|it| it.my_master().is_some());
        delete_keys(node, &for_thread, is_replaced);
        if copies::wait_for(node, Copies::ReplicasAndDisk, is_replaced) && !is_replaced() {
            on_cleared(node, id);
        }
    };
    if let Err(error) = crate::base::threads::spawn("migration", clear) {
        tracing::warn!("cannot start a thread to delete migrated keys, and will try again: {error}");
        runtime::spawn(async move {
            runtime::sleep(Duration::from_secs(1)).await;
            clear_slots(node, id, slots, on_cleared);
        });
    }
}

/// Blocks until those of the slots that are hidden are empty.
pub(super) fn delete_keys(node: &'static Node, slots: &SlotSet, gives_up: impl Fn() -> bool) {
    let (placement, mut left): (_, Vec<Slot>) = (node.published.placement.get(), slots.iter().collect());
    left.sort_by_key(|&slot| placement.owner(slot).index());
    while let Some(&next) = left.last().filter(|_| !gives_up()) {
        let is_held_up;
        (left, is_held_up) = with_slot(node, Some(next), move |shard, db| {
            let may_delete = !must_wait(shard);
            delete_some(db, &mut left, may_delete);
            let is_held_up = !may_delete && left.last() == Some(&next);
            (left, is_held_up)
        });
        if is_held_up {
            std::thread::sleep(RETRY);
        }
    }
}

/// A pause promises replicas that the log stands still, and a promotion takes a moment to reach the shards.
fn must_wait(shard: &Shard) -> bool {
    let status = &shard.view.status;
    !status.pauses.is_empty() || status.is_replica || shard.gate.is_congested
}

/// Drops the slots that it finds or leaves empty from the end of the list.
fn delete_some(db: &mut Db, slots: &mut Vec<Slot>, may_delete: bool) {
    db.on_expiry = OnExpiry::Ignore;
    let (mut garbage, mut effort) = (Vec::new(), 0);
    while let Some(&slot) = slots.last().filter(|&&slot| db.held().contains(db.placement.owner(slot))) {
        let budget = KEYS_PER_STEP.saturating_sub(effort);
        if budget == 0 {
            break;
        }
        let Some((index, table)) = db.tables_of(slot).next().filter(|_| db.is_hidden(slot)) else {
            effort += 1;
            slots.pop();
            continue;
        };
        if !may_delete {
            break;
        }
        let entries: Vec<&Entry> = table.iter().take(budget).collect();
        entries.iter().for_each(|entry| entry.prefetch());
        let keys: Vec<Box<[u8]>> = entries.iter().map(|entry| entry.key().into()).collect();
        db.within(index, |db| {
            for key in &keys {
                garbage.extend(db.take(key));
                db.touch(key);
            }
        });
        let words = std::iter::once(&b"UNLINK"[..]).chain(keys.iter().map(|key| &key[..]));
        db.effects.push(Some(index), &words.collect::<Vec<_>>());
        db.effects.step += 1;
        effort += keys.len();
    }
    drop_in_background(garbage);
}

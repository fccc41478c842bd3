//! Keeps a key-by-key move safe when its `CLUSTER SETSLOT` steps come in another order, or stop half way.
//!
//! - **Every slot finds an owner.** A source that is told `NODE` stops claiming the slot. If no master claims it
//!   then, the importing node takes it, and failing that the source takes it back.
//! - **No unmoved key is deleted.** A master that loses a slot in mid-move keeps its `MIGRATING` mark for as long as
//!   it has keys there. The mark protects them, and shows them to `redis-cli --cluster fix`.

use std::borrow::Cow;
use std::collections::BTreeMap;

use tracing::{info, warn};

use crate::base::slot::Slot;
use crate::cluster::machine::Cluster;
use crate::cluster::migration::note::Note;
use crate::cluster::node::{ME, Node, Place};
use crate::cluster::{Millis, NodeId, SlotMove, SlotSet, Time};

/// How long a slot is unclaimed before the importing node takes it. A tool's next step comes sooner.
const IMPORT_DELAY: Millis = 200;

/// How long a slot is unclaimed before the source takes it back. The target gets the first chance.
const TAKE_BACK_DELAY: Millis = 2000;

const REMINDER_PERIOD: Millis = 500;

/// `redis-cli --cluster fix` has one node claim a slot, and only then tells the former owner to send its keys
/// there. So a master that loses a single slot waits this long before it deletes them or becomes a replica.
const REPAIR_DELAY: Millis = 3000;

/// None of this is saved: a restart or a successor carries on from the marks.
#[derive(Default)]
pub(super) struct KeyByKey {
    /// Slots without keys here whose new owner has yet to claim them, and whether each was marked as migrating.
    assigned: BTreeMap<Slot, bool>,
    /// Slots that concern this node and that no master claims, and since when.
    unclaimed: BTreeMap<Slot, Time>,
    next_reminder: Time,
    /// Slots that this node has lately taken, and may lose to a claim that it had not heard of, until this time.
    gained: (SlotSet, Time),
    /// Lost slots, and when their keys are deleted.
    deletions: BTreeMap<Slot, Time>,
    departure: Option<Departure>,
    /// This node has become a replica by losing its last slot to another shard.
    was_emptied: bool,
}

/// This shard has lost its last slots, and this node is to follow their new owner.
struct Departure {
    owner: NodeId,
    slots: SlotSet,
    not_before: Time,
}

impl Cluster {
    /// Says that this master has no keys in a slot that it has lost but still marks as migrating.
    pub fn lost_slot_is_empty(&mut self, slot: Slot) {
        let myself = &self.nodes[ME];
        if !myself.is_master() || myself.slots.contains(slot) || !self.is_marked_migrating(slot) {
            return;
        }
        if self.owner_of(slot).is_some() {
            self.migrations.key_by_key.assigned.entry(slot).or_insert(true);
            self.outbox.reroute();
        } else {
            self.remove_migrating_mark(slot);
        }
        self.review();
    }

    /// Whether this node is a replica because its last slot was moved away. A tool that began while it was a master
    /// goes on telling it of each slot's new owner.
    pub(crate) fn was_emptied(&self) -> bool {
        self.migrations.key_by_key.was_emptied && !self.nodes[ME].is_master()
    }

    /// The marks that clients see. One that only waits for the new owner's claim is not among them.
    pub(in crate::cluster::machine) fn visible_moves(&self) -> Cow<'_, BTreeMap<Slot, SlotMove>> {
        let mut moves = Cow::Borrowed(&self.moves);
        for &slot in self.migrations.key_by_key.assigned.keys() {
            if self.is_marked_migrating(slot) {
                moves.to_mut().remove(&slot);
            }
        }
        moves
    }

    /// `SETSLOT NODE`, apart from its checks. Says whether the change must reach the disk before the reply.
    pub(in crate::cluster::machine) fn name_owner(
        &mut self,
        slot: Slot,
        owner: Place,
        has_keys: bool,
    ) -> bool {
        let (id, slots) = (self.nodes[owner].id, SlotSet::single(slot));
        let is_elsewhere = owner != ME && owner != self.shard_master();
        let is_news = !self.nodes[owner].slots.contains(slot);
        let (was_marked, was_migrating) = (self.moves.contains_key(&slot), self.is_marked_migrating(slot));
        let was_importing = was_marked && !was_migrating;
        let assigned = &mut self.migrations.key_by_key.assigned;
        if is_elsewhere && (self.nodes[ME].slots.contains(slot) || assigned.contains_key(&slot)) {
            assigned.entry(slot).or_insert(was_migrating);
            if !was_importing {
                self.moves.insert(slot, SlotMove::MigratingTo(id));
            }
        } else if !has_keys {
            self.remove_migrating_mark(slot);
        }
        let is_change = is_news || was_importing || !is_elsewhere;
        if is_change {
            self.transfer(&slots, owner);
        }
        if is_news && is_elsewhere {
            // Only the operator says so. Until the node does, this is not passed on, and any claim beats it.
            self.nodes[owner].disowned = self.nodes[owner].disowned.union(&slots);
        } else if is_news && owner == ME {
            self.note_gain(&slots);
            self.spread_soon();
        }
        if !has_keys {
            let state = &mut self.migrations.key_by_key;
            state.deletions.remove(&slot);
            if let Some(departure) = state.departure.as_mut().filter(|it| it.slots.contains(slot)) {
                departure.not_before = self.now.time;
            }
        }
        is_change
    }

    /// Sets or removes a mark at an operator's word.
    pub(in crate::cluster::machine) fn set_mark(&mut self, slot: Slot, mark: Option<SlotMove>) {
        self.keep_keys_for_repair(&SlotSet::single(slot));
        match (mark, self.migrations.key_by_key.assigned.get_mut(&slot)) {
            (Some(mark), _) => _ = self.moves.insert(slot, mark),
            (None, Some(was_migrating)) => {
                *was_migrating = false;
                if !self.is_marked_migrating(slot) {
                    self.moves.remove(&slot);
                }
            }
            (None, None) => _ = self.moves.remove(&slot),
        }
    }

    /// `DELSLOTS` ends an import. A migrating mark stays, as in Redis, since keys may be left behind it.
    pub(in crate::cluster::machine) fn unmark_deleted(&mut self, slots: &SlotSet) {
        self.keep_keys_for_repair(slots);
        let (assigned, is_master) = (&mut self.migrations.key_by_key.assigned, self.nodes[ME].is_master());
        self.moves.retain(|slot, mark| {
            let protects_keys = matches!(mark, SlotMove::MigratingTo(_)) && !assigned.contains_key(slot);
            !slots.contains(*slot) || is_master && protects_keys
        });
        assigned.retain(|&slot, _| !slots.contains(slot));
    }

    /// An operator is at work on these slots, so what was to follow from losing them does not.
    fn keep_keys_for_repair(&mut self, slots: &SlotSet) {
        if self.nodes[ME].is_master() {
            let state = &mut self.migrations.key_by_key;
            state.deletions.retain(|&slot, _| !slots.contains(slot));
            state.departure.take_if(|departure| departure.slots.overlaps(slots));
        }
    }

    /// This shard has lost `lost` to another. Returns the slots that are in no move, whose keys go at once.
    pub(in crate::cluster::machine) fn keep_unmoved_keys(&mut self, lost: &SlotSet, owner: Place) -> SlotSet {
        let (gained, until) = &self.migrations.key_by_key.gained;
        if self.now.time < *until {
            for slot in gained.intersection(lost).iter() {
                self.moves.entry(slot).or_insert(SlotMove::MigratingTo(self.nodes[owner].id));
            }
        }
        let unmarked = lost.without(&self.moves.keys().copied().collect());
        if unmarked.len() != 1 {
            return unmarked;
        }
        let due = self.now.time + REPAIR_DELAY;
        self.migrations.key_by_key.deletions.extend(unmarked.iter().map(|slot| (slot, due)));
        // The claim may be hearsay, and the answer shows that before the keys go.
        self.ping(owner);
        SlotSet::default()
    }

    /// Has this node follow the new owner of its shard's last slots, once no key is left to move.
    pub(in crate::cluster::machine) fn depart_later(&mut self, slots: SlotSet, owner: Place) {
        let (owner, not_before) = (self.nodes[owner].id, self.now.time + REPAIR_DELAY);
        self.migrations.key_by_key.departure = Some(Departure { owner, slots, not_before });
    }

    /// Follows the new owner of this shard's last slots.
    pub(in crate::cluster::machine) fn depart(&mut self, owner: Place) {
        let is_emptied = self.nodes[ME].is_master() && self.nodes[ME].shard != self.nodes[owner].shard;
        self.follow(owner);
        self.migrations.key_by_key.was_emptied |= is_emptied;
    }

    /// This node changes its role or its master.
    pub(super) fn leave_key_by_key(&mut self, stays_in_shard: bool) {
        let before = std::mem::take(&mut self.migrations.key_by_key);
        let state = &mut self.migrations.key_by_key;
        state.was_emptied = before.was_emptied && !self.nodes[ME].is_master();
        if stays_in_shard {
            (state.deletions, state.departure) = (before.deletions, before.departure);
        }
    }

    /// The owner of these slots has been told that they are this node's.
    pub(super) fn on_assigned(&mut self, source: Place, slots: &SlotSet) {
        let node = &self.nodes[source];
        let mark = SlotMove::ImportingFrom(node.id);
        for slot in slots.intersection(&node.disowned).without(&self.migrations.slots()).iter() {
            if self.moves.insert(slot, mark) != Some(mark) {
                self.commit();
            }
        }
    }

    pub(super) fn review_key_by_key(&mut self) {
        let state = &self.migrations.key_by_key;
        let is_idle = state.assigned.is_empty() && state.unclaimed.is_empty() && state.deletions.is_empty();
        if !is_idle || !self.moves.is_empty() {
            self.close_claimed();
            self.find_unclaimed();
            if self.may_decide() {
                self.remind_targets();
                self.take_unclaimed();
            }
            self.delete_due_keys();
        }
        self.review_departure();
    }

    /// Whether the new owner of a slot that this node has given up has yet to claim it.
    pub(in crate::cluster::machine) fn awaits_claim(&self) -> bool {
        !self.migrations.key_by_key.assigned.is_empty()
    }

    fn close_claimed(&mut self) {
        // Which slots a node has stopped claiming is not saved, so after a restart it must have spoken first.
        let claims = |owner: Place, slot| {
            owner == ME
                || self.nodes[owner].contact.answered.is_some() && !self.nodes[owner].disowned.contains(slot)
        };
        let assigned = self.migrations.key_by_key.assigned.keys().copied();
        let claimed: Vec<Slot> =
            assigned.filter(|&slot| self.owner_of(slot).is_some_and(|owner| claims(owner, slot))).collect();
        for slot in claimed {
            self.migrations.key_by_key.assigned.remove(&slot);
            self.remove_migrating_mark(slot);
        }
    }

    fn find_unclaimed(&mut self) {
        let disowning = self.nodes.others().iter().filter(|node| !node.disowned.is_empty());
        let disowned = disowning.fold(SlotSet::default(), |slots, node| slots.union(&node.disowned));
        let state = &self.migrations.key_by_key;
        let open = self.moves.keys().chain(state.deletions.keys()).filter(|&&slot| disowned.contains(slot));
        let assigned =
            state.assigned.keys().filter(|&&slot| disowned.contains(slot) || self.owner_of(slot).is_none());
        let since = |slot| state.unclaimed.get(slot).copied().unwrap_or(self.now.time);
        let unclaimed = open.chain(assigned).map(|slot| (*slot, since(slot))).collect();
        self.migrations.key_by_key.unclaimed = unclaimed;
    }

    /// A target that is importing takes the slot on hearing that the source has stopped claiming it, as Valkey's
    /// does too. A Ringshard target that is not importing is told to.
    fn remind_targets(&mut self) {
        let (now, state) = (self.now.time, &self.migrations.key_by_key);
        let overdue = state.unclaimed.iter().filter(|(_, since)| now.since(**since) >= IMPORT_DELAY);
        let slots: SlotSet =
            overdue.map(|(&slot, _)| slot).filter(|it| state.assigned.contains_key(it)).collect();
        if slots.is_empty() || now < state.next_reminder {
            return;
        }
        self.migrations.key_by_key.next_reminder = now + REMINDER_PERIOD;
        for target in self.nodes.select(|node| node.slots.overlaps(&slots)) {
            let (id, theirs) = (self.nodes[target].id, self.nodes[target].slots.intersection(&slots));
            self.announce_to(|node| node.id == id);
            self.tell(target, &Note::Assigned(theirs));
        }
    }

    /// A claim may be on its way, so every live master must first answer a ping without making one.
    fn take_unclaimed(&mut self) {
        let is_importing = |slot| matches!(self.moves.get(&slot), Some(SlotMove::ImportingFrom(_)));
        let unclaimed = self.migrations.key_by_key.unclaimed.iter();
        let due: Vec<(Slot, Time)> = unclaimed
            .map(|(&slot, &since)| {
                (slot, since + if is_importing(slot) { IMPORT_DELAY } else { TAKE_BACK_DELAY })
            })
            .filter(|&(_, due)| due <= self.now.time)
            .collect();
        let Some(first_due) = due.iter().map(|&(_, due)| due).min() else { return };
        let is_asked = |node: &Node| node.is_master() && !node.has_failed();
        let answers =
            self.nodes.others().iter().filter(|node| is_asked(node)).map(|node| node.contact.answered);
        let all_answered = answers.min().unwrap_or(Some(self.now.time));
        let slots: SlotSet =
            due.iter().filter(|(_, due)| Some(*due) <= all_answered).map(|it| it.0).collect();
        let (imported, returned): (Vec<Slot>, Vec<Slot>) = slots.iter().partition(|&slot| is_importing(slot));
        if slots.is_empty() {
            let is_behind = |node: &Node| node.contact.answered < Some(first_due);
            let idle =
                |node: &Node| is_asked(node) && is_behind(node) && node.contact.waiting_since.is_none();
            return self.nodes.select(idle).into_iter().for_each(|place| self.ping(place));
        }
        if !imported.is_empty() {
            info!("taking {} importing slot(s) that the source has given up", imported.len());
            self.take_new_epoch();
        }
        // Without a new epoch, so that a late claim of the target still wins.
        if !returned.is_empty() {
            warn!("taking back {} slot(s) that their new owner has not claimed", returned.len());
        }
        for slot in slots.iter() {
            let state = &mut self.migrations.key_by_key;
            state.unclaimed.remove(&slot);
            state.deletions.remove(&slot);
            if state.assigned.remove(&slot) == Some(false) {
                self.remove_migrating_mark(slot);
            }
        }
        self.transfer(&slots, ME);
        self.note_gain(&slots);
        self.commit();
        self.announce_to(|_| true);
    }

    fn delete_due_keys(&mut self) {
        let (now, KeyByKey { deletions, unclaimed, .. }) = (self.now.time, &mut self.migrations.key_by_key);
        let due = deletions.extract_if(.., |slot, due| *due <= now && !unclaimed.contains_key(slot));
        let slots: SlotSet = due.map(|(slot, _)| slot).collect();
        if self.nodes[ME].is_master() {
            self.outbox.drop_keys_of(&slots);
        }
    }

    fn review_departure(&mut self) {
        let has_slots = self.nodes[self.shard_master()].is_voter();
        let state = &mut self.migrations.key_by_key;
        state.departure.take_if(|_| has_slots);
        let is_done = self.moves.is_empty()
            && self.migrations.records.is_empty()
            && state.assigned.is_empty()
            && state.deletions.is_empty();
        if let Some(departure) = state.departure.take_if(|it| is_done && it.not_before <= self.now.time)
            && let Some(owner) = self.successor_of(departure.owner)
            && owner != ME
            && self.nodes[owner].is_master()
        {
            self.depart(owner);
        }
    }

    fn note_gain(&mut self, slots: &SlotSet) {
        let (now, lifetime) = (self.now.time, self.timeout().saturating_mul(2));
        let (gained, until) = &mut self.migrations.key_by_key.gained;
        *gained = if now < *until { gained.union(slots) } else { slots.clone() };
        *until = now + lifetime;
    }

    fn is_marked_migrating(&self, slot: Slot) -> bool {
        matches!(self.moves.get(&slot), Some(SlotMove::MigratingTo(_)))
    }

    /// Nothing waits for the disk: a mark that a crash brings back is removed again.
    fn remove_migrating_mark(&mut self, slot: Slot) {
        if self.is_marked_migrating(slot) {
            self.moves.remove(&slot);
            self.note_change();
        }
    }

    fn owner_of(&self, slot: Slot) -> Option<Place> {
        std::iter::once(ME).chain(self.nodes.other_places()).find(|&it| self.nodes[it].slots.contains(slot))
    }
}

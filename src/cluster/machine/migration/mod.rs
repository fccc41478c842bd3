//! The hand-over of an atomic slot migration: a two-phase commit in which the source decides.
//!
//! 1. The driver copies the slots while the source serves them, and then holds their commands.
//! 2. The target is *ready* once its replicas have the copy and know that it is complete.
//! 3. The source *gives* the slots: on disk and on its replicas first, and only then to the target.
//! 4. The target claims them in a new epoch, and serves them once a majority has heard the claim. Those voters
//!    elect no replica of the source that still asks for the slots.
//! 5. It has *settled* when its replicas know of the claim too. Only then does the source delete its copy.
//!
//! Each side repeats where it stands until the other answers, and a successor carries on from its master's record.
//! While a record exists, losing the slots deletes no key.

mod key_by_key;
mod reservation;
mod sharing;
mod source;
mod target;

use tracing::{info, warn};

use self::key_by_key::KeyByKey;
use self::reservation::FormerOwners;
use self::sharing::Sharing;
use super::{Cluster, Refusal};
use crate::base::slot::Slot;
use crate::cluster::message::{Body, Header};
use crate::cluster::migration::note::{Note, TOPIC};
use crate::cluster::migration::{Migration, MigrationId, Obstacle, Rollback, Stage};
use crate::cluster::node::{ME, Node, Place};
use crate::cluster::{Action, Millis, MovingSlots, NodeId, Restored, SlotSet, Time};

/// How often a note that has had no effect is sent again.
const REPEAT: Millis = 100;

#[derive(Default)]
pub(super) struct Migrations {
    records: Vec<Record>,
    sharing: Sharing,
    key_by_key: KeyByKey,
    former_owners: FormerOwners,
    /// The records from the disk have been compared with the data that was loaded.
    is_checked: bool,
}

/// A migration, with what this process knows of it besides.
struct Record {
    migration: Migration,
    /// This node's driver is doing the work of the stage: copying, or deleting.
    is_driven: bool,
    claim: target::Claim,
    last_note: Option<(Note, Time)>,
    /// To be reported when the keys have been cleared.
    outcome: Option<Result<(), Rollback>>,
}

impl From<Migration> for Record {
    fn from(migration: Migration) -> Record {
        Record { migration, is_driven: false, claim: target::Claim::None, last_note: None, outcome: None }
    }
}

impl Migrations {
    pub(super) fn restored(migrations: Vec<Migration>) -> Migrations {
        Migrations { records: migrations.into_iter().map(Record::from).collect(), ..Migrations::default() }
    }

    /// All the slots that have a record.
    pub(super) fn slots(&self) -> SlotSet {
        self.slots_where(|_| true)
    }

    fn slots_where(&self, test: impl Fn(&Record) -> bool) -> SlotSet {
        let chosen = self.records.iter().filter(|record| test(record));
        chosen.fold(SlotSet::default(), |slots, record| slots.union(&record.migration.slots))
    }

    fn find(&self, id: MigrationId) -> Option<usize> {
        self.records.iter().position(|record| record.migration.id == id)
    }

    /// The record on which the driver is working in this stage.
    fn driven(&self, id: MigrationId, stage: Stage) -> Result<usize, Obstacle> {
        let is_it =
            |&index: &usize| self.records[index].is_driven && self.records[index].migration.stage == stage;
        self.find(id).filter(is_it).ok_or(Obstacle::Ended)
    }
}

impl Cluster {
    pub fn migrations(&self) -> impl Iterator<Item = &Migration> {
        self.migrations.records.iter().map(|record| &record.migration)
    }

    /// Rolls a migration back, unless the slots may have been given already. Says whether it did.
    pub fn abandon_migration(&mut self, id: MigrationId) -> bool {
        let copying =
            self.migrations.driven(id, Stage::Sending).or(self.migrations.driven(id, Stage::Receiving));
        let Ok(index) = copying else { return false };
        self.finish_migration(index, Err(Rollback::Abandoned));
        self.review();
        true
    }

    /// The answer to [`Action::ClearSlots`]: the keys are gone, here and on the replicas.
    pub fn slots_cleared(&mut self, id: MigrationId) {
        if let Ok(index) = self.migrations.driven(id, Stage::Clearing) {
            self.remove_record(index);
            self.review();
        }
    }

    pub fn moving_slots(&self) -> MovingSlots {
        let owned = &self.nodes[self.shard_master()].slots;
        let hidden = self.migrations.slots().without(owned);
        if !self.nodes[ME].is_master() {
            return MovingSlots { hidden, ..MovingSlots::default() };
        }
        let is_held = |record: &Record| match record.migration.stage {
            Stage::Sending | Stage::Clearing => false,
            Stage::Given | Stage::Reclaiming | Stage::Receiving => true,
            Stage::Ready { .. } => record.claim != target::Claim::Known,
        };
        let slots_in = |stage| self.migrations.slots_where(|record| record.migration.stage == stage);
        MovingSlots {
            held: self.migrations.slots_where(is_held).intersection(owned),
            given: slots_in(Stage::Given).intersection(owned),
            receiving: slots_in(Stage::Receiving).without(owned),
            hidden,
        }
    }

    /// An operator may not move a slot key by key while it moves as a whole.
    pub(super) fn check_not_migrating(&self, slot: Slot) -> Result<(), Refusal> {
        match self.migrations().find(|migration| migration.slots.contains(slot)).map(|it| it.stage) {
            None => Ok(()),
            Some(Stage::Receiving | Stage::Ready { .. }) => Err(Refusal::SlotIsImporting),
            Some(_) => Err(Refusal::SlotIsExporting),
        }
    }

    /// This node stops being a master, or changes masters. Only within its shard do the records still apply.
    pub(super) fn leave_migrations(&mut self, stays_in_shard: bool) {
        for Record { migration, outcome, .. } in std::mem::take(&mut self.migrations.records) {
            if self.nodes[ME].is_master() {
                let outcome = outcome.unwrap_or(Err(Rollback::NoLongerMaster));
                self.outbox.push(Action::MigrationEnded(migration.id, outcome));
            }
            self.migrations.records.extend(stays_in_shard.then(|| Record::from(migration)));
        }
        self.migrations.sharing = Sharing::default();
        self.leave_key_by_key(stays_in_shard);
    }

    pub(super) fn review_migrations(&mut self) {
        if !self.data.loading && !std::mem::replace(&mut self.migrations.is_checked, true) {
            self.check_restored_copies();
        }
        self.review_key_by_key();
        self.share_slot_state();
        // Backwards, since a step may remove its record, or all of them.
        for index in (0..self.migrations.records.len()).rev() {
            if index < self.migrations.records.len() && self.may_decide() {
                self.advance_migration(index);
                self.share_slot_state();
            }
        }
    }

    pub(super) fn on_note(&mut self, sender: Place, header: &Header, payload: &[u8]) {
        match Note::parse(payload) {
            Some(Note::State(version, state)) => self.on_slot_state(sender, header, version, state),
            Some(Note::Seen(version)) => self.on_seen(sender, version),
            Some(Note::Assigned(slots)) if self.may_decide() => self.on_assigned(sender, &slots),
            Some(note) if self.may_decide() => self.on_peers_note(sender, note),
            _ => return,
        }
        self.review_now();
    }

    /// A master that may have been replaced must neither speak for its shard nor take a new epoch.
    fn may_decide(&self) -> bool {
        self.nodes[ME].is_master()
            && self.now.time < self.lease
            && self.recovery.is_none()
            && self.migrations.is_checked
            && !self.has_resigned()
            && !self.wants_writes_paused()
    }

    /// A snapshot may be older than the import.
    fn check_restored_copies(&mut self) {
        for record in &mut self.migrations.records {
            if let Stage::Ready { offset } = record.migration.stage {
                record.migration.stage = match self.data.restored {
                    Restored::Everything => Stage::Ready { offset: offset.min(self.data.offset) },
                    _ => Stage::Receiving,
                };
                self.outbox.reroute();
            }
        }
    }

    fn advance_migration(&mut self, index: usize) {
        let record = &self.migrations.records[index];
        let (id, before) = (record.migration.id, record.migration.peer);
        let peer = self.successor_of(before);
        let is_replaced = peer.is_some_and(|peer| self.nodes[peer].id != before);
        if let Some(peer) = peer.filter(|_| is_replaced) {
            self.migrations.records[index].migration.peer = self.nodes[peer].id;
            self.note_change();
        }
        let record = &self.migrations.records[index];
        match (record.migration.stage, peer) {
            (Stage::Clearing, _) => self.advance_clearing(index, peer),
            (Stage::Reclaiming, _) => self.advance_reclaiming(index),
            (Stage::Given, None) => self.reclaim(index, None),
            (_, None) => self.finish_migration(index, Err(Rollback::PeerForgotten)),
            (Stage::Sending | Stage::Receiving, Some(peer))
                if record.is_driven && (is_replaced || self.nodes[peer].has_failed()) =>
            {
                self.finish_migration(index, Err(Rollback::PeerFailed));
            }
            (Stage::Sending, _) => self.advance_sending(index),
            (Stage::Given, Some(ME)) => self.reclaim(index, None),
            (Stage::Given, Some(peer)) => self.advance_given(index, peer),
            // The source gave away its last slots, and has become a replica of this node.
            (_, Some(ME)) => self.finish_import(index),
            (_, Some(peer)) => self.advance_import(index, peer),
        }
        if self.migrations.find(id).is_some() {
            self.review_by(self.now.time + REPEAT);
        }
    }

    /// The master that now speaks for this node's shard.
    fn successor_of(&self, id: NodeId) -> Option<Place> {
        let place = self.nodes.find(id)?;
        let node = &self.nodes[place];
        let is_serving = |node: &Node| node.is_voter() && !node.has_failed();
        if !node.is_master() {
            // In a view that is partly old, two nodes can each be the other's replica.
            return self
                .nodes
                .master_of(place)
                .filter(|&master| self.nodes[master].is_master())
                .or(Some(place));
        }
        let rivals = self.nodes.select(|other| other.shard == node.shard && is_serving(other));
        let newest = rivals.into_iter().max_by_key(|&rival| self.nodes[rival].config_epoch);
        newest.filter(|_| !is_serving(node)).or(Some(place))
    }

    /// Those of `slots` that are a third party's, and not of this shard, the peer's or nobody.
    fn taken_by_others(&self, slots: &SlotSet, peer: Option<Place>) -> SlotSet {
        let shards = [Some(ME), peer].map(|place| place.map(|place| self.nodes[place].shard));
        let others = self.nodes.all().iter().filter(|node| !shards.contains(&Some(node.shard)));
        others.fold(SlotSet::default(), |taken, node| taken.union(&node.slots.intersection(slots)))
    }

    fn on_peers_note(&mut self, sender: Place, note: Note) {
        let (Note::Given(id, ..) | Note::Waiting(id) | Note::Settled(id) | Note::Lost(id) | Note::Over(id)) =
            note
        else {
            return;
        };
        let index = self.migrations.find(id);
        let migration = index.map(|index| &self.migrations.records[index].migration);
        let stage = migration.map(|migration| migration.stage).filter(|&stage| stage != Stage::Clearing);
        if stage.is_some() && migration.and_then(|it| self.successor_of(it.peer)) != Some(sender) {
            return;
        }
        match (note, index.zip(stage)) {
            (Note::Given(id, slots, epoch), _) => self.on_given(sender, id, &slots, epoch),
            // A successor that still had the record could contradict this answer.
            (Note::Waiting(_) | Note::Settled(_), None) if self.is_shared() => {
                self.tell(sender, &Note::Over(id))
            }
            (Note::Settled(_), Some((index, Stage::Given))) => self.on_settled(index, sender),
            (Note::Lost(_), Some((index, Stage::Given))) => self.reclaim(index, Some(sender)),
            (Note::Over(_), Some((index, Stage::Sending))) => {
                self.finish_migration(index, Err(Rollback::EndedByPeer));
            }
            (Note::Over(_), Some((index, Stage::Receiving | Stage::Ready { .. }))) => {
                self.finish_import(index)
            }
            _ => {}
        }
    }

    /// The checks that both sides make before they begin. Returns the other side.
    fn check_beginning(&self, slots: &SlotSet, peer: NodeId) -> Result<Place, Obstacle> {
        let place = self.nodes.find(peer).ok_or(Obstacle::UnknownNode(peer))?;
        let (node, busy) = (&self.nodes[place], self.migrations.slots().intersection(slots).iter().next());
        match busy {
            _ if !self.nodes[ME].is_master() => Err(Obstacle::NotAMaster),
            _ if !self.moves.is_empty() => Err(Obstacle::OpenSlots),
            _ if place == ME => Err(Obstacle::ToMyself),
            _ if !node.is_master() => Err(Obstacle::PeerIsReplica(peer)),
            _ if node.has_failed() => Err(Obstacle::PeerHasFailed(peer)),
            Some(slot) => Err(Obstacle::Busy(slot)),
            None if !self.may_decide() => Err(Obstacle::Unsure),
            None => Ok(place),
        }
    }

    fn add_record(&mut self, migration: Migration) {
        self.migrations.records.push(Record { is_driven: true, ..migration.into() });
        self.commit();
        self.review();
    }

    /// Ends a migration, and has the keys deleted that it leaves in slots of other nodes.
    fn finish_migration(&mut self, index: usize, outcome: Result<(), Rollback>) {
        let record = &mut self.migrations.records[index];
        let Migration { id, slots, .. } = &record.migration;
        match outcome {
            Ok(()) => info!("migration {id} of {} slot(s) is committed", slots.len()),
            Err(reason) => warn!("migration {id} of {} slot(s) is rolled back: {reason}", slots.len()),
        }
        let foreign = slots.without(&self.nodes[ME].slots);
        (record.outcome, record.is_driven) = (Some(outcome), false);
        if foreign.is_empty() {
            return self.remove_record(index);
        }
        (record.migration.stage, record.migration.slots) = (Stage::Clearing, foreign);
        self.commit();
    }

    fn advance_clearing(&mut self, index: usize, peer: Option<Place>) {
        let record = &self.migrations.records[index];
        if record.is_driven || !self.is_shared() {
            return;
        }
        let (id, slots) = (record.migration.id, record.migration.slots.without(&self.nodes[ME].slots));
        self.migrations.records[index].is_driven = true;
        peer.into_iter().for_each(|peer| self.tell(peer, &Note::Over(id)));
        self.outbox.push(Action::ClearSlots(id, slots));
    }

    fn remove_record(&mut self, index: usize) {
        let Record { migration, outcome, .. } = self.migrations.records.remove(index);
        self.commit();
        self.outbox.push(Action::MigrationEnded(migration.id, outcome.unwrap_or(Ok(()))));
        // This spares the other side the wait for its next question. Only one that is still copying, or has
        // nothing left to decide, may be told before the replicas are.
        let is_harmless = matches!(migration.stage, Stage::Sending | Stage::Receiving);
        if let Some(peer) = self.nodes.find(migration.peer).filter(|_| is_harmless) {
            self.tell(peer, &Note::Over(migration.id));
        }
    }

    /// Says where this side stands, if that is new or has gone unanswered. Returns whether it did.
    fn repeat(&mut self, index: usize, peer: Place, note: Note) -> bool {
        let (now, last_note) = (self.now.time, &mut self.migrations.records[index].last_note);
        let is_due =
            last_note.as_ref().is_none_or(|(last, sent)| *last != note || now.since(*sent) >= REPEAT);
        if is_due {
            *last_note = Some((note.clone(), now));
            self.tell(peer, &note);
        }
        is_due
    }

    fn tell(&mut self, place: Place, note: &Note) {
        if place != ME && self.nodes[place].traits.is_some() {
            self.send_to(place, Body::Custom { topic: TOPIC, payload: note.to_string().into() });
        }
    }
}

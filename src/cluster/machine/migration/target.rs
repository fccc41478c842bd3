//! The target's side of the hand-over.

use crate::cluster::machine::Cluster;
use crate::cluster::migration::note::Note;
use crate::cluster::migration::{Migration, MigrationId, Obstacle, Rollback, Stage};
use crate::cluster::node::{ME, Place};
use crate::cluster::{Epoch, NodeId, SlotSet, Time};

/// How far this node's claim to the slots has spread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Claim {
    None,
    /// Every ping since then has carried it.
    MadeAt(Time),
    /// A majority has answered such a ping.
    Known,
}

impl Cluster {
    /// Copy nothing until this [is shared](Cluster::is_shared), so that a successor knows what to delete.
    pub fn begin_import(&mut self, id: MigrationId, slots: SlotSet, source: NodeId) -> Result<(), Obstacle> {
        let place = self.check_beginning(&slots, source)?;
        if !slots.without(&self.nodes[place].slots).is_empty() {
            return Err(Obstacle::NotTheirSlots);
        }
        if self.migrations.find(id).is_some() {
            return Err(Obstacle::Ended);
        }
        self.add_record(Migration { id, slots, peer: source, stage: Stage::Receiving });
        Ok(())
    }

    /// Says that the copy is complete. Tell the source once this [is shared](Cluster::is_shared).
    pub fn complete_import(&mut self, id: MigrationId) -> Result<(), Obstacle> {
        let index = self.migrations.driven(id, Stage::Receiving)?;
        // It is saved with the claim. A restart before that costs only a rollback, and the slots are held meanwhile.
        self.migrations.records[index].migration.stage = Stage::Ready { offset: self.data.offset };
        self.outbox.reroute();
        self.review();
        Ok(())
    }

    pub(super) fn advance_import(&mut self, index: usize, source: Place) {
        let record = &self.migrations.records[index];
        let Migration { id, ref slots, stage, .. } = record.migration;
        let owns_some = self.nodes[ME].slots.overlaps(slots);
        let claim = match (stage, record.claim) {
            // An incomplete copy of slots that it has claimed waits until the source has taken them back.
            (Stage::Receiving, _) if !record.is_driven && !owns_some => {
                return self.finish_migration(index, Err(Rollback::TargetLostData));
            }
            (Stage::Receiving, _) => Claim::None,
            _ if !owns_some => Claim::None,
            (_, Claim::None) => self.spread_claim(),
            (_, Claim::MadeAt(time)) if self.lease < time + self.timeout() => Claim::MadeAt(time),
            _ => Claim::Known,
        };
        if std::mem::replace(&mut self.migrations.records[index].claim, claim) != claim {
            self.outbox.reroute();
            self.review_now();
        }
        let slots = &self.migrations.records[index].migration.slots;
        let is_settled =
            claim == Claim::Known && self.unclaimed(slots, source).is_empty() && self.is_shared();
        self.repeat(index, source, if is_settled { Note::Settled(id) } else { Note::Waiting(id) });
    }

    /// Whether the answers to this node's pings are awaited.
    pub(in crate::cluster::machine) fn is_claiming(&self) -> bool {
        self.migrations.records.iter().any(|record| matches!(record.claim, Claim::MadeAt(_)))
    }

    fn spread_claim(&mut self) -> Claim {
        self.nodes.other_places().for_each(|place| self.ping(place));
        Claim::MadeAt(self.now.time)
    }

    fn unclaimed(&self, slots: &SlotSet, source: Place) -> SlotSet {
        slots.without(&self.nodes[ME].slots).without(&self.taken_by_others(slots, Some(source)))
    }

    pub(super) fn on_given(&mut self, source: Place, id: MigrationId, slots: &SlotSet, known_epoch: Epoch) {
        // The source has made a claim in this node's name.
        if (self.nodes[ME].config_epoch.next()..=self.vars.current_epoch).contains(&known_epoch) {
            self.nodes[ME].config_epoch = known_epoch;
            self.commit();
        }
        let index = self.migrations.find(id);
        match index.map(|index| (index, self.migrations.records[index].migration.stage)) {
            Some((index, Stage::Ready { .. })) => {
                // Again if a successor of the source, who had not heard, has won the slots back.
                let unclaimed = self.unclaimed(&self.migrations.records[index].migration.slots, source);
                if !unclaimed.is_empty() {
                    self.take_new_epoch();
                    self.transfer(&unclaimed, ME);
                    self.migrations.records[index].claim = self.spread_claim();
                }
                self.migrations.records[index].last_note.take_if(|(note, _)| *note == Note::Settled(id));
            }
            _ if !self.is_shared() => {}
            None if self.nodes[ME].slots.overlaps(slots) => self.tell(source, &Note::Settled(id)),
            _ => self.tell(source, &Note::Lost(id)),
        }
    }

    /// The source is done, one way or the other.
    pub(super) fn finish_import(&mut self, index: usize) {
        let has_slots = self.nodes[ME].slots.overlaps(&self.migrations.records[index].migration.slots);
        self.finish_migration(index, if has_slots { Ok(()) } else { Err(Rollback::EndedByPeer) });
    }
}

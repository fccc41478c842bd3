//! The source's side of the hand-over.

use tracing::warn;

use crate::cluster::machine::Cluster;
use crate::cluster::message::{Body, Claim, Message};
use crate::cluster::migration::note::Note;
use crate::cluster::migration::{Migration, MigrationId, Obstacle, Rollback, Stage};
use crate::cluster::node::{ME, Place};
use crate::cluster::{NodeId, SlotSet};

impl Cluster {
    /// Whether [`Cluster::begin_export`] would succeed.
    pub fn check_export(&self, slots: &SlotSet, target: NodeId) -> Result<(), Obstacle> {
        let place = self.check_beginning(slots, target)?;
        let mine = &self.nodes[ME].slots;
        if !mine.overlaps(slots) {
            Err(Obstacle::NotMySlots)
        } else if !slots.without(mine).is_empty() {
            Err(Obstacle::SeveralShards)
        } else if self.nodes[place].traits.is_none() {
            Err(Obstacle::PeerIsForeign(target))
        } else {
            Ok(())
        }
    }

    pub fn begin_export(&mut self, slots: SlotSet, target: NodeId) -> Result<MigrationId, Obstacle> {
        self.check_export(&slots, target)?;
        let id = MigrationId::random(&mut self.rng);
        self.add_record(Migration { id, slots, peer: target, stage: Stage::Sending });
        Ok(id)
    }

    /// Decides the migration. The target must be ready, and the slots must have had no write since it was sent
    /// the last. The topology holds their commands from when this [is durable](Cluster::is_durable).
    pub fn give_slots(&mut self, id: MigrationId) -> Result<(), Obstacle> {
        self.review();
        let index = self.migrations.driven(id, Stage::Sending)?;
        if !self.may_decide() {
            return Err(Obstacle::Unsure);
        }
        self.migrations.records[index].migration.stage = Stage::Given;
        self.commit();
        self.review();
        Ok(())
    }

    pub(super) fn advance_sending(&mut self, index: usize) {
        let record = &self.migrations.records[index];
        if !record.is_driven {
            self.finish_migration(index, Err(Rollback::Abandoned));
        } else if !record.migration.slots.without(&self.nodes[ME].slots).is_empty() {
            self.finish_migration(index, Err(Rollback::SlotsChangedHands));
        }
    }

    pub(super) fn advance_given(&mut self, index: usize, target: Place) {
        let Migration { id, slots, .. } = self.migrations.records[index].migration.clone();
        if self.taken_by_others(&slots, Some(target)) == slots {
            return self.finish_migration(index, Err(Rollback::SlotsChangedHands));
        }
        // A replica that does not know would serve the slots as this node's successor.
        if !self.is_shared() {
            return;
        }
        let note = Note::Given(id, slots.clone(), self.nodes[target].config_epoch);
        if self.repeat(index, target, note) && self.nodes[target].has_failed() {
            self.claim_for_failed_target(target, &slots);
        }
    }

    /// A target that failed just before its claim cannot be replaced if it has no other slots, and one without a
    /// replica would leave commands waiting for ever. So the source announces the claim in its name.
    ///
    /// That claim is for all the target's slots, so it would undo an election that this node has not heard of. Any
    /// replica may have won one, whatever is known of it here.
    fn claim_for_failed_target(&mut self, target: Place, slots: &SlotSet) {
        let node = &self.nodes[target];
        let has_heir = node.is_voter() && self.nodes.replicas_of(node.id).next().is_some();
        let unclaimed = self.nodes[ME].slots.intersection(slots);
        if !unclaimed.is_empty() && node.is_master() && !has_heir {
            warn!("node {} failed just as it was given slots: they are its own from now on", node.id);
            let (epoch, slots) = (self.vars.current_epoch.next(), node.slots.union(&unclaimed));
            self.on_update(&Claim { owner: node.id, epoch, slots });
        }
        if self.nodes[target].slots.overlaps(slots) {
            let update = Message { header: self.header(), body: Body::Update(self.claim_of(target)) };
            self.broadcast(&update, |_| true);
        }
    }

    pub(in crate::cluster::machine) fn claim_of(&self, owner: Place) -> Claim {
        let node = &self.nodes[owner];
        Claim { owner: node.id, epoch: node.config_epoch, slots: node.slots.without(&node.disowned) }
    }

    pub(super) fn on_settled(&mut self, index: usize, target: Place) {
        if self.nodes[ME].slots.overlaps(&self.migrations.records[index].migration.slots) {
            return;
        }
        // The target says so again, when the replicas have heard of its claim.
        self.share_slot_state();
        if !self.is_shared() {
            self.migrations.records[index].last_note = None;
            return;
        }
        self.finish_migration(index, Ok(()));
        let is_idle = self.migrations().all(|migration| migration.stage == Stage::Clearing);
        if is_idle && !self.nodes[ME].is_voter() && self.settings.allow_replica_migration {
            self.follow(target);
        }
    }

    /// Takes given slots back, in an epoch that beats any claim that the target has made.
    pub(super) fn reclaim(&mut self, index: usize, target: Option<Place>) {
        let slots = &self.migrations.records[index].migration.slots;
        let wanted = slots.without(&self.taken_by_others(slots, target));
        self.migrations.records[index].migration.stage = Stage::Reclaiming;
        if !wanted.is_empty() {
            self.take_new_epoch();
            self.transfer(&wanted, ME);
            self.announce_to(|_| true);
        }
        self.commit();
    }

    pub(super) fn advance_reclaiming(&mut self, index: usize) {
        if self.is_shared() {
            self.finish_migration(index, Err(Rollback::TargetLostData));
        }
    }
}

//! What an operator can change, and the reasons for which a change is refused.
//!
//! Hand the machine an event first, so that it knows the time; reply once it [is durable](Cluster::is_durable).

use super::Cluster;
use crate::base::slot::Slot;
use crate::cluster::node::{ME, Place};
use crate::cluster::{Address, Epoch, NodeId, Role, SlotMove, SlotSet};

/// Each reads as Redis's error reply does.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("Unknown node {0}")]
    UnknownNode(NodeId),
    #[error("I tried hard but I can't forget myself...")]
    ForgetMyself,
    #[error("Can't forget my master!")]
    ForgetMyMaster,
    #[error("Slot {0} is already busy")]
    SlotBusy(Slot),
    #[error("Slot {0} is already unassigned")]
    SlotUnassigned(Slot),
    #[error("Only a master can be given slots")]
    SlotsForReplica,
    #[error("The user can assign a config epoch only when the node does not know any other node.")]
    EpochAfterJoining,
    #[error("Node config epoch is already non-zero")]
    EpochIsSet,
    #[error("Can't replicate myself")]
    ReplicateMyself,
    #[error("I can only replicate a master, not a replica.")]
    ReplicateReplica,
    #[error("To set a master the node must be empty and without assigned slots.")]
    ReplicateWithData,
    #[error("You should send CLUSTER FAILOVER to a replica")]
    NotAReplica,
    #[error("Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    MasterIsDown,
    #[error("I'm not the owner of hash slot {0}")]
    NotTheOwner(Slot),
    #[error("I'm already the owner of hash slot {0}")]
    AlreadyTheOwner(Slot),
    #[error("Target node is not a master")]
    TargetIsReplica,
    #[error("Can't assign hashslot {0} to a different node while I still hold keys for this hash slot.")]
    SlotHasKeys(Slot),
    #[error("Slot export in progress.")]
    SlotIsExporting,
    #[error("Slot import in progress.")]
    SlotIsImporting,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reset {
    Soft,
    /// Also takes a new id and starts the epochs again.
    Hard,
}

type Result<T = ()> = std::result::Result<T, Refusal>;

impl Cluster {
    pub fn meet(&mut self, address: Address) {
        self.start_handshake(address);
    }

    /// Forgetting a node again is no error: tools tell every node, and the first has told the rest.
    pub fn forget(&mut self, id: NodeId) -> Result {
        match self.nodes.find(id) {
            Some(ME) => return Err(Refusal::ForgetMyself),
            Some(place) if place == self.shard_master() => return Err(Refusal::ForgetMyMaster),
            None if !self.is_forgotten(id) => return Err(Refusal::UnknownNode(id)),
            _ if self.vars.bans.forbids(id) => self.enforce_bans(),
            _ => self.decide_ban(id, false),
        }
        self.settle()
    }

    /// Leaves the cluster. The caller sees to it that no keys remain.
    pub fn reset(&mut self, reset: Reset) {
        if reset == Reset::Hard || !self.nodes[ME].is_master() {
            self.nodes[ME].shard = NodeId::random(&mut self.rng);
        }
        if reset == Reset::Hard {
            self.nodes[ME].id = NodeId::random(&mut self.rng);
            self.nodes[ME].config_epoch = Epoch::default();
            (self.vars.current_epoch, self.vars.last_vote_epoch) = Default::default();
        }
        self.leave_migrations(false);
        self.forget_everybody();
        let myself = &mut self.nodes[ME];
        (myself.role, myself.slots, myself.wants_replica) = (Role::Master, SlotSet::default(), false);
        self.moves.clear();
        (self.recovery, self.manual, self.orphan, self.vars.synced) = (None, None, None, false);
        self.commit();
        self.review();
    }

    pub fn add_slots(&mut self, slots: &SlotSet) -> Result {
        if let Some(busy) = self.assigned_slots().intersection(slots).iter().next() {
            return Err(Refusal::SlotBusy(busy));
        }
        if !self.nodes[ME].is_master() {
            return Err(Refusal::SlotsForReplica);
        }
        self.delay_reserved_claim(slots);
        self.transfer(slots, ME);
        self.spread_soon();
        self.settle()
    }

    /// Makes slots unassigned in this node's view, whoever has them.
    pub fn delete_slots(&mut self, slots: &SlotSet) -> Result {
        if let Some(free) = slots.without(&self.assigned_slots()).iter().next() {
            return Err(Refusal::SlotUnassigned(free));
        }
        for node in self.nodes.all_mut() {
            (node.slots, node.disowned) = (node.slots.without(slots), node.disowned.without(slots));
        }
        self.unmark_deleted(slots);
        self.settle()
    }

    /// Keeps heartbeats from changing the slots' owner for a moment, or until [`Cluster::bump_epoch`].
    pub fn reserve_slots(&mut self, slots: SlotSet) {
        const RESERVATION: crate::cluster::Millis = 5000;
        self.reserved = Some((slots, self.now.time + RESERVATION));
    }

    pub fn set_config_epoch(&mut self, epoch: Epoch) -> Result {
        if self.known_nodes() > 1 {
            return Err(Refusal::EpochAfterJoining);
        }
        if self.nodes[ME].config_epoch != Epoch::default() {
            return Err(Refusal::EpochIsSet);
        }
        self.nodes[ME].config_epoch = epoch;
        self.vars.current_epoch = self.vars.current_epoch.max(epoch);
        self.settle()
    }

    /// Takes a new config epoch without an election, unless this node's is the greatest. Says whether it did.
    pub fn bump_epoch(&mut self) -> bool {
        let ends_reservation = self.reserved.take().is_some();
        let mine = self.nodes[ME].config_epoch;
        let is_greatest = mine != Epoch::default()
            && mine == self.vars.current_epoch
            && self.nodes.others().iter().all(|node| node.config_epoch <= mine);
        if !is_greatest {
            self.take_new_epoch();
            self.spread_soon();
            self.review();
        }
        if ends_reservation {
            // The tool's next step may be to check that all nodes agree.
            self.announce_to(|_| true);
        }
        !is_greatest
    }

    pub fn save(&mut self) {
        self.outbox.save_before_acting();
    }

    pub fn replicate(&mut self, id: NodeId, has_keys: bool) -> Result {
        let myself = &self.nodes[ME];
        match self.place_of(id)? {
            ME => return Err(Refusal::ReplicateMyself),
            place if !self.nodes[place].is_master() => return Err(Refusal::ReplicateReplica),
            _ if myself.is_master() && (myself.is_voter() || has_keys) => {
                return Err(Refusal::ReplicateWithData);
            }
            place => {
                if myself.is_master() {
                    // It is empty, so it has no copy of the shard's data even if it once belonged there.
                    self.nodes[ME].shard = NodeId::random(&mut self.rng);
                }
                self.give_up_refused_data();
                self.follow(place);
            }
        }
        self.settle()
    }

    /// `CLUSTER SETSLOT` with `MIGRATING`, `IMPORTING` or `STABLE`. On a replica it mirrors its master's mark.
    pub fn mark_slot(&mut self, slot: Slot, slot_move: Option<SlotMove>) -> Result {
        self.check_not_migrating(slot)?;
        let Some(slot_move) = slot_move else {
            self.set_mark(slot, None);
            return self.settle();
        };
        match (slot_move, self.nodes[self.shard_master()].slots.contains(slot)) {
            (SlotMove::MigratingTo(_), false) => return Err(Refusal::NotTheOwner(slot)),
            (SlotMove::ImportingFrom(_), true) => return Err(Refusal::AlreadyTheOwner(slot)),
            _ => self.master_named(slot_move.peer())?,
        };
        self.set_mark(slot, Some(slot_move));
        self.settle()
    }

    /// `CLUSTER SETSLOT` with `NODE`. The end of an import takes a new epoch, so that the claim wins everywhere.
    pub fn assign_slot(&mut self, slot: Slot, id: NodeId, has_keys: bool) -> Result {
        self.check_not_migrating(slot)?;
        let owner = self.master_named(id)?;
        if owner != ME && has_keys && self.nodes[ME].slots.contains(slot) {
            return Err(Refusal::SlotHasKeys(slot));
        }
        let was_importing = matches!(self.moves.get(&slot), Some(SlotMove::ImportingFrom(_)));
        if !self.name_owner(slot, owner, has_keys) {
            self.review();
            return Ok(());
        }
        if owner == ME && was_importing {
            self.bump_epoch();
            self.commit();
            self.announce_to(|_| true);
        }
        self.settle()
    }

    fn settle(&mut self) -> Result {
        self.commit();
        self.review();
        Ok(())
    }

    fn place_of(&self, id: NodeId) -> Result<Place> {
        self.nodes.find(id).ok_or(Refusal::UnknownNode(id))
    }

    fn master_named(&self, id: NodeId) -> Result<Place> {
        Some(self.place_of(id)?)
            .filter(|&place| self.nodes[place].is_master())
            .ok_or(Refusal::TargetIsReplica)
    }

    fn assigned_slots(&self) -> SlotSet {
        SlotSet::from_ranges(self.nodes.all().iter().flat_map(|node| node.slots.ranges()).collect())
    }
}

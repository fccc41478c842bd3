//! The transaction by which `redis-cli --cluster fix` gives a node a slot: `DELSLOTS`, `ADDSLOTS` and `BUMPEPOCH`.
//!
//! Redis runs it in one step and tells nobody until the next heartbeat, and the tool relies on both. Here the bus
//! goes on while each command is saved.

use crate::cluster::machine::{Cluster, Refusal};
use crate::cluster::node::ME;
use crate::cluster::{Millis, SlotSet};

/// The time that the tool gets to tell a Redis or Valkey node that it has lost a slot.
const CLAIM_DELAY: Millis = 500;

/// Whose the [reserved](Cluster::reserve_slots) slots were.
#[derive(Default)]
pub(super) struct FormerOwners {
    mine: SlotSet,
    foreign: SlotSet,
}

impl Cluster {
    /// `DELSLOTS` in a transaction.
    pub(crate) fn delete_and_reserve_slots(&mut self, slots: SlotSet) -> Result<(), Refusal> {
        let foreign = self.nodes.others().iter().filter(|node| node.traits.is_none());
        let owners = FormerOwners {
            mine: self.nodes[ME].slots.intersection(&slots),
            foreign: foreign
                .fold(SlotSet::default(), |all, node| all.union(&node.slots.intersection(&slots))),
        };
        let before = (self.reserved.take(), std::mem::replace(&mut self.migrations.former_owners, owners));
        self.reserve_slots(slots.clone());
        self.delete_slots(&slots).inspect_err(|_| (self.reserved, self.migrations.former_owners) = before)
    }

    /// The slots that this node's messages claim for its shard. One that it is about to add again stays among them,
    /// or a node that imports it would take it.
    pub(in crate::cluster::machine) fn claimed_slots(&self) -> SlotSet {
        let slots = &self.nodes[self.shard_master()].slots;
        match self.reservation() {
            Some(reserved) if self.nodes[ME].is_master() => {
                let others = self.nodes.others().iter();
                let mine = self.migrations.former_owners.mine.intersection(reserved);
                slots.union(&others.fold(mine, |mine, node| mine.without(&node.slots)))
            }
            _ => slots.clone(),
        }
    }

    /// Redis and Valkey delete a slot's keys on hearing a new claim to it, unless the tool has reached them first.
    pub(in crate::cluster::machine) fn delay_reserved_claim(&mut self, added: &SlotSet) {
        if self.reservation().is_some() && self.migrations.former_owners.foreign.overlaps(added) {
            self.outbox.delay_until(self.now.time + CLAIM_DELAY.min(self.timeout() / 4));
        }
    }

    pub(in crate::cluster::machine) fn reservation(&self) -> Option<&SlotSet> {
        self.reserved.as_ref().filter(|(_, until)| self.now.time < *until).map(|(slots, _)| slots)
    }
}

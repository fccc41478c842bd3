//! The immutable picture of the cluster by which shards route requests.

use std::collections::BTreeMap;

use super::{Address, EndpointKind, Names, NodeId, SlotSet, Viewer};
use crate::base::slot::Slot;

/// Who is in the cluster and who serves which slot, as this node saw it at one moment.
#[derive(Clone, Debug)]
pub struct Topology {
    /// This node comes first.
    members: Vec<Member>,
    /// For each slot an index into `members`, or [`NO_OWNER`].
    owners: Box<[u16]>,
    /// The bitmap behind [`Topology::serves`], small enough to stay in the nearest cache.
    served: [u8; SlotSet::BITMAP_LEN],
    moves: BTreeMap<Slot, SlotMove>,
    moving: MovingSlots,
    status: Status,
}

const NO_OWNER: u16 = u16::MAX;

/// One node of the cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub id: NodeId,
    pub address: Address,
    pub names: Names,
    pub role: Role,
    pub slots: SlotSet,
    /// A majority has found it unreachable.
    pub failed: bool,
    /// It understands Ringshard's own messages and commands.
    pub is_ringshard: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Master,
    /// The master is unknown for a node that has only been heard of.
    Replica(Option<NodeId>),
}

impl Role {
    pub fn master(self) -> Option<NodeId> {
        match self {
            Role::Master => None,
            Role::Replica(master) => master,
        }
    }
}

/// The mark that `CLUSTER SETSLOT` leaves on a slot while its keys move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlotMove {
    MigratingTo(NodeId),
    ImportingFrom(NodeId),
}

impl SlotMove {
    /// The node at the other end.
    pub fn peer(self) -> NodeId {
        let (SlotMove::MigratingTo(peer) | SlotMove::ImportingFrom(peer)) = self;
        peer
    }
}

/// The slots of atomic migrations, by what that means for their commands and keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MovingSlots {
    /// This shard has keys in them that are not, or no longer, its own. Nothing shows, expires or evicts those.
    pub hidden: SlotSet,
    /// Hidden slots that the source is still filling.
    pub receiving: SlotSet,
    /// This node owns them, but their commands wait for the hand-over.
    pub held: SlotSet,
    /// Held slots that this node has given away.
    pub given: SlotSet,
}

/// Whether this node serves keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Ok,
    /// A slot has no live owner, or no majority is in reach.
    Down,
    /// This master restarted and a replica may hold newer data: it serves neither clients nor replicas.
    Withholding,
}

impl Topology {
    /// `members` starts with this node, and no two of them hold the same slot.
    pub fn new(
        members: Vec<Member>,
        moves: BTreeMap<Slot, SlotMove>,
        moving: MovingSlots,
        status: Status,
    ) -> Topology {
        let mut owners = vec![NO_OWNER; Slot::COUNT].into_boxed_slice();
        for (index, member) in members.iter().enumerate() {
            for (first, last) in member.slots.ranges() {
                owners[first.index()..=last.index()].fill(index as u16);
            }
        }
        let served = match status {
            Status::Ok => members[0].slots.without(&moves.keys().copied().collect()).without(&moving.given),
            Status::Down | Status::Withholding => SlotSet::default(),
        };
        Topology { members, owners, served: served.to_bitmap(), moves, moving, status }
    }

    /// The common case in one test: the cluster is up, and the slot is this node's and not moving.
    #[inline]
    pub fn serves(&self, slot: Slot) -> bool {
        self.served[slot.index() / 8] & (1 << (slot.index() % 8)) != 0
    }

    pub fn status(&self) -> Status {
        self.status
    }

    pub fn myself(&self) -> &Member {
        &self.members[0]
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    pub fn member(&self, id: NodeId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub fn my_master(&self) -> Option<&Member> {
        self.member(self.myself().role.master()?)
    }

    pub fn owner(&self, slot: Slot) -> Option<&Member> {
        self.members.get(usize::from(self.owners[slot.index()]))
    }

    /// Whether the slot belongs to this node or to its master.
    pub fn is_in_my_shard(&self, slot: Slot) -> bool {
        let myself = self.myself();
        self.owner(slot).is_some_and(|owner| owner.id == myself.role.master().unwrap_or(myself.id))
    }

    pub fn slot_move(&self, slot: Slot) -> Option<SlotMove> {
        self.moves.get(&slot).copied()
    }

    pub fn moving(&self) -> &MovingSlots {
        &self.moving
    }

    pub fn slot_moves(&self) -> &BTreeMap<Slot, SlotMove> {
        &self.moves
    }
}

impl Member {
    /// `host:port` as it stands in a MOVED or ASK reply.
    pub fn redirect_target(&self, slot: Slot, kind: EndpointKind, viewer: Viewer) -> String {
        let host = viewer.endpoint(kind, &self.address, &self.names);
        format!("{host}:{}", viewer.port_for(slot, &self.address, &self.names))
    }
}

//! The record that each side keeps of an atomic slot migration, on disk and on its replicas.
//!
//! The rules that act on it are in `machine/migration`.

pub(super) mod note;

use std::fmt::{self, Display};

use super::{NodeId, SlotSet};
use crate::base::slot::Slot;

/// Random, and of the same form as a node's id.
pub type MigrationId = NodeId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Migration {
    pub id: MigrationId,
    pub slots: SlotSet,
    /// The master of the other side.
    pub peer: NodeId,
    pub stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The source serves the slots while it copies them, and may give up at any time.
    Sending,
    /// The source has decided. It keeps its copy, and serves it again only if the target has lost its own.
    Given,
    /// The target has lost its copy, and the source waits until its replicas know that it has the slots again.
    Reclaiming,
    /// The target's copy is incomplete.
    Receiving,
    /// The target's copy is complete, and so is that of any replica that has reached this offset.
    Ready { offset: u64 },
    /// It is over, and this side deletes the keys that are not its own.
    Clearing,
}

/// Why a migration was rolled back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rollback {
    #[error("the transfer was given up")]
    Abandoned,
    #[error("the other node ended the migration")]
    EndedByPeer,
    #[error("the other node failed or was replaced")]
    PeerFailed,
    #[error("the other node left the cluster")]
    PeerForgotten,
    #[error("the target lost its copy of the slots")]
    TargetLostData,
    #[error("the slots changed hands meanwhile")]
    SlotsChangedHands,
    #[error("this node is no longer the master; its successor commits or rolls back")]
    NoLongerMaster,
}

/// Why a migration cannot begin or go on. Where Valkey has the same reason, it reads as Valkey's does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("Slot migration can only be used on primary nodes.")]
    NotAMaster,
    #[error("Slots are being manually migrated")]
    OpenSlots,
    #[error("Unknown node name: {0}")]
    UnknownNode(NodeId),
    #[error("Target node can not be this node.")]
    ToMyself,
    #[error("Node {0} is not a master")]
    PeerIsReplica(NodeId),
    #[error("Node {0} has failed")]
    PeerHasFailed(NodeId),
    #[error("Node {0} is not a Ringshard node: move the slots key by key, with CLUSTER SETSLOT and MIGRATE")]
    PeerIsForeign(NodeId),
    #[error("Slots are not served by this node.")]
    NotMySlots,
    #[error("Requested slots span multiple shards")]
    SeveralShards,
    #[error("The target does not see the source as the owner of the slots")]
    NotTheirSlots,
    #[error("I am already migrating slot {0}.")]
    Busy(Slot),
    #[error("This node is loading, failing over, or out of touch with the majority")]
    Unsure,
    #[error("The migration has ended")]
    Ended,
}

impl Migration {
    /// Reads what [`Display`] writes.
    pub(super) fn parse(text: &str) -> Option<Migration> {
        let [stage, id, peer, slots] = text.split(':').collect::<Vec<_>>()[..] else { return None };
        let stage = match stage {
            "sending" => Stage::Sending,
            "given" => Stage::Given,
            "reclaiming" => Stage::Reclaiming,
            "receiving" => Stage::Receiving,
            "clearing" => Stage::Clearing,
            ready => Stage::Ready { offset: ready.strip_prefix("ready@")?.parse().ok()? },
        };
        let (id, peer) = (NodeId::parse(id.as_bytes())?, NodeId::parse(peer.as_bytes())?);
        Some(Migration { id, slots: parse_slots(slots)?, peer, stage })
    }
}

/// One word, for nodes.conf and for the bus.
impl Display for Migration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.stage {
            Stage::Sending => f.write_str("sending"),
            Stage::Given => f.write_str("given"),
            Stage::Reclaiming => f.write_str("reclaiming"),
            Stage::Receiving => f.write_str("receiving"),
            Stage::Ready { offset } => write!(f, "ready@{offset}"),
            Stage::Clearing => f.write_str("clearing"),
        }?;
        write!(f, ":{}:{}:{}", self.id, self.peer, slots_word(&self.slots))
    }
}

/// Slots as one word: `0-5460,7000`.
pub fn slots_word(slots: &SlotSet) -> String {
    slots.to_string().replace(' ', ",")
}

/// Reads what [`slots_word`] writes of one slot or more.
pub fn parse_slots(word: &str) -> Option<SlotSet> {
    let slot = |number: &str| Slot::new(number.parse::<u16>().ok()?);
    let range = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some((slot(first)?, slot(last)?)).filter(|(first, last)| first <= last)
    };
    word.split(',').map(range).collect::<Option<_>>().map(SlotSet::from_ranges)
}

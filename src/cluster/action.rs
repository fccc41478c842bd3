//! What the state machine is told, and what it asks for.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;

use super::message::{Message, Publication};
use super::migration::{MigrationId, Rollback};
use super::{LinkId, NodeId, SlotSet, Time};

#[derive(Debug)]
pub enum Event {
    /// The time of [`Cluster::next_wake`](super::Cluster::next_wake) has come.
    Wake,
    Connected(LinkId),
    /// Nothing listens at the address.
    Refused(LinkId),
    /// The link broke, could not be made, or carried a malformed message.
    Closed(LinkId),
    Received(LinkId, Box<Message>),
    /// The file asked for by [`Action::Save`] is on disk.
    Saved,
    Resolved(NodeId, Vec<IpAddr>),
    /// After [`Action::PauseWrites`]: no write is running, so the offset is final.
    WritesPaused,
    /// Whether some shard has made no progress for the watchdog's limit.
    Stalled(bool),
    /// The process is to end. The answer is [`Action::ReadyToExit`].
    Leave,
    /// It is not to end after all.
    Stay,
}

/// To be carried out in the order in which they are polled.
#[derive(Debug)]
pub enum Action {
    /// Write [`Cluster::nodes_conf`](super::Cluster::nodes_conf), as it is now, to disk. Actions that rely
    /// on it, such as sending a vote, are held back until [`Event::Saved`].
    Save,
    Connect(LinkId, SocketAddr),
    Send(LinkId, Box<Message>),
    Close(LinkId),
    /// Look up a node's hostname, for [`Event::Resolved`].
    Resolve(NodeId, Box<str>),
    /// Hand a publication from another node to the subscribers here.
    Publish(Publication),
    /// Another Ringshard node has sent this with [`Cluster::send_custom`](super::Cluster::send_custom).
    Custom {
        sender: NodeId,
        topic: u8,
        payload: Bytes,
    },
    /// Stop replicating, and take writes.
    Promote,
    /// Give the shards [`Cluster::topology`](super::Cluster::topology), as it is now.
    Route,
    /// Acknowledge no write after this time.
    Lease(Time),
    /// Replicate the master at this client address.
    Follow(SocketAddr),
    /// Delete the keys of these slots, which another master has taken.
    DropSlots(SlotSet),
    /// Delete the keys that a migration has left here, for [`Cluster::slots_cleared`](super::Cluster::slots_cleared).
    ClearSlots(MigrationId, SlotSet),
    /// This node has no part in the migration any more.
    MigrationEnded(MigrationId, Result<(), Rollback>),
    PauseWrites,
    ResumeWrites,
    /// Send `CLUSTER FAILOVER` to the Redis or Valkey replica at this client address.
    AskToTakeOver(SocketAddr),
    ReadyToExit,
}

/// The state of this node's data, which the driver keeps current.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Data {
    /// It is being read from disk or from a master.
    pub loading: bool,
    pub restored: Restored,
    pub offset: u64,
    /// A sync with the master named by the last [`Action::Follow`] has finished, and the link is up.
    pub link_is_up: bool,
}

/// The state of this node's replication links, for [`Cluster::observe_links`](super::Cluster::observe_links).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReplicationLinks {
    /// The replicas that are connected to this node, whether or not the bus has told of them.
    pub replicas: usize,
    /// Those of them that have finished their sync.
    pub online_replicas: usize,
    /// The master named by the last [`Action::Follow`] has offered a full sync that would destroy this node's data.
    pub master_lost_data: bool,
    /// This replica has stopped at a write of its master's that it could not apply.
    pub is_at_failed_write: bool,
}

/// What the node found on disk when it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Restored {
    #[default]
    Nothing,
    /// The data as it was at [`Data::offset`], or at an unknown time if that is 0.
    Snapshot,
    /// All but the last moments before a crash, at an unknown offset.
    NearlyEverything,
    /// Every write that it had acknowledged.
    Everything,
}

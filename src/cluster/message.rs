//! The messages of the cluster bus, apart from their bytes.

use std::net::IpAddr;

use bitflags::bitflags;
use bytes::Bytes;

use super::{Address, Epoch, Names, NodeId, SlotSet};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub header: Header,
    pub body: Body,
}

/// What every message says about its sender.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub sender: NodeId,
    pub current_epoch: Epoch,
    /// A replica sends its master's, and its master's slots.
    pub config_epoch: Epoch,
    pub slots: SlotSet,
    pub offset: u64,
    pub master: Option<NodeId>,
    pub address: WireAddress,
    pub flags: NodeFlags,
    pub cluster_is_down: bool,
    pub signals: Signals,
    /// Present when the sender is a Ringshard node.
    pub mark: Option<Mark>,
}

impl Header {
    /// Whether extensions 4 to 7 are client addresses to the sender. To Redis 8, 4 is its internal secret.
    pub(super) fn sender_knows_client_addresses(&self) -> bool {
        self.mark.is_some() || self.flags.contains(NodeFlags::SHORT_PUBLICATIONS)
    }
}

/// An address as the bus has it: which port is the TLS one depends on `tls-cluster`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WireAddress {
    pub ip: Option<IpAddr>,
    pub port: u16,
    pub secondary_port: u16,
    pub bus_port: u16,
}

impl WireAddress {
    pub fn new(address: Address, tls: bool) -> WireAddress {
        let (port, secondary_port) = (address.client_port(tls), address.client_port(!tls));
        WireAddress { ip: address.ip, port, secondary_port, bus_port: address.bus_port }
    }

    pub fn read(self, tls: bool) -> Address {
        let (port, tls_port) =
            if tls { (self.secondary_port, self.port) } else { (self.port, self.secondary_port) };
        Address { ip: self.ip, port, tls_port, bus_port: self.bus_port }
    }
}

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct NodeFlags: u16 {
        const MASTER = 1;
        const REPLICA = 2;
        const SUSPECTED = 4;
        const FAILED = 8;
        const MYSELF = 16;
        const HANDSHAKE = 32;
        const NO_ADDRESS = 64;
        const WANTS_REPLICA = 256;
        const NO_FAILOVER = 512;
        /// It takes publications with a short header. Valkey sets this since 8.0, and nothing else does.
        const SHORT_PUBLICATIONS = 2048;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Signals: u8 {
        /// The master has paused writes for a manual failover: its offset is final.
        const PAUSED = 1;
        /// Vote although the master has not failed.
        const FORCE_VOTE = 2;
        /// The sender reads extensions.
        const EXTENSIONS = 4;
    }

    /// What a Ringshard node tells about its own condition.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Traits: u8 {
        /// It is reading its data, so its offset says nothing yet.
        const LOADING = 1;
        /// It is a replica with a whole copy of its shard's data.
        const HOLDS_DATA = 2;
        /// It is a replica that would stand if its master failed.
        const CANDIDATE = 4;
        /// It is a replica whose replication link is up.
        const LINKED = 8;
        /// It is a master that acknowledges no writes and wants to be replaced.
        const RESIGNED = 16;
        /// It is a replica that has not been linked to its master lately, or since it started.
        const STALE = 32;
        /// It is a master that has resigned although its data is whole: it is stuck, or shutting down.
        const DATA_INTACT = 64;
        /// It is a replica whose data is from before its master took over.
        const PREDATES_MASTER = 128;
    }
}

/// Ringshard's use of the header's reserved bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub traits: Traits,
    /// In the answer to a ping: the sender will help nobody replace the receiver for one node timeout.
    pub vouches: bool,
    /// Differs between two nodes whose lists of forgotten nodes differ.
    pub bans_digest: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Heartbeat(Beat, Box<Heartbeat>),
    Fail(NodeId),
    Publish(Publication),
    VoteRequest,
    Vote,
    Update(Claim),
    ManualFailoverStart,
    /// Ringshard only: a master that is shutting down asks this replica for a manual failover.
    TakeOver,
    /// Ringshard only: the sender's whole list of forgotten nodes.
    Bans(Vec<Ban>),
    /// Ringshard only: carried for another part of the node, which gives `topic` its meaning.
    Custom {
        topic: u8,
        payload: Bytes,
    },
    /// A module's message, or one from a later version of the protocol.
    Other(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Beat {
    Ping,
    Pong,
    Meet,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Heartbeat {
    pub gossip: Vec<Gossip>,
    pub names: Names,
    pub shard: Option<NodeId>,
    /// Nodes to forget, each with the seconds for which to ignore gossip about it.
    pub forgotten: Vec<(NodeId, u64)>,
}

/// What the sender thinks of a third node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gossip {
    pub id: NodeId,
    /// Seconds since 1970.
    pub ping_sent: u32,
    pub pong_received: u32,
    pub address: WireAddress,
    pub flags: NodeFlags,
}

/// A master's slots, and the epoch in which it got them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub owner: NodeId,
    pub epoch: Epoch,
    pub slots: SlotSet,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publication {
    /// From `SPUBLISH`: it goes to the sender's shard only.
    pub sharded: bool,
    pub channel: Bytes,
    pub payload: Bytes,
}

/// The last `CLUSTER FORGET` of a node, or the `CLUSTER MEET` that undid it. The greater one holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ban {
    /// Milliseconds since 1970, raised if need be above the record it replaces.
    pub date: u64,
    pub lifted: bool,
    pub node: NodeId,
}

/// A message's type on the wire.
pub(super) mod kind {
    pub const PING: u16 = 0;
    pub const PONG: u16 = 1;
    pub const MEET: u16 = 2;
    pub const FAIL: u16 = 3;
    pub const PUBLISH: u16 = 4;
    pub const VOTE_REQUEST: u16 = 5;
    pub const VOTE: u16 = 6;
    pub const UPDATE: u16 = 7;
    pub const MANUAL_FAILOVER_START: u16 = 8;
    pub const MODULE: u16 = 9;
    pub const PUBLISH_SHARD: u16 = 10;
    pub const TAKE_OVER: u16 = 0x5200;
    pub const BANS: u16 = 0x5201;
    /// The low byte is the topic.
    pub const CUSTOM: u16 = 0x5300;

    /// Redis's types by number, as `CLUSTER INFO` calls them.
    pub const NAMES: [&str; 11] = [
        "ping",
        "pong",
        "meet",
        "fail",
        "publish",
        "auth-req",
        "auth-ack",
        "update",
        "mfstart",
        "module",
        "publishshard",
    ];
}

impl Body {
    pub(super) fn kind(&self) -> u16 {
        match self {
            Body::Heartbeat(Beat::Ping, _) => kind::PING,
            Body::Heartbeat(Beat::Pong, _) => kind::PONG,
            Body::Heartbeat(Beat::Meet, _) => kind::MEET,
            Body::Fail(_) => kind::FAIL,
            Body::Publish(Publication { sharded: false, .. }) => kind::PUBLISH,
            Body::Publish(Publication { sharded: true, .. }) => kind::PUBLISH_SHARD,
            Body::VoteRequest => kind::VOTE_REQUEST,
            Body::Vote => kind::VOTE,
            Body::Update(_) => kind::UPDATE,
            Body::ManualFailoverStart => kind::MANUAL_FAILOVER_START,
            Body::TakeOver => kind::TAKE_OVER,
            Body::Bans(_) => kind::BANS,
            Body::Custom { topic, .. } => kind::CUSTOM | u16::from(*topic),
            Body::Other(kind) => *kind,
        }
    }
}

/// How many messages of each of Redis's types went one way.
#[derive(Clone, Debug, Default)]
pub struct MessageCounts {
    by_kind: [u64; kind::NAMES.len()],
    pub total: u64,
}

impl MessageCounts {
    pub(super) fn add(&mut self, body: &Body, count: u64) {
        self.total += count;
        if let Some(counter) = self.by_kind.get_mut(usize::from(body.kind())) {
            *counter += count;
        }
    }

    /// The types that occurred, by name.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> {
        kind::NAMES.into_iter().zip(self.by_kind).filter(|&(_, count)| count > 0)
    }
}

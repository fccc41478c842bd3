//! What one node knows about another, and the table of them all.

use std::net::SocketAddr;
use std::ops::{Index, IndexMut};

use hashbrown::HashMap;

use super::message::{NodeFlags, Traits};
use super::{Address, Epoch, LinkId, Member, Names, NodeId, Role, SlotSet, Time};

/// The most nodes that a cluster can have. Further ones are not admitted.
pub const MAX_NODES: usize = 16_384;

#[derive(Clone, Debug)]
pub struct Node {
    pub id: NodeId,
    /// Shared by a master and its replicas, through failovers.
    pub shard: NodeId,
    pub address: Address,
    /// Somebody else answered at its address.
    pub address_is_wrong: bool,
    pub names: Names,
    pub role: Role,
    pub config_epoch: Epoch,
    pub slots: SlotSet,
    pub health: Health,
    pub no_failover: bool,
    /// Its replication offset when it last spoke.
    pub offset: u64,
    /// Known of a Ringshard node once it has spoken.
    pub traits: Option<Traits>,
    pub(super) contact: Contact,
    pub(super) ballot: Ballot,
    /// Those of its slots that it has stopped claiming. They stay its own until somebody else claims them.
    pub(super) disowned: SlotSet,
    /// It is a master that has had a replica, so it is given one when it has none left.
    pub(super) wants_replica: bool,
    pub(super) role_changed_at: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Ok,
    /// PFAIL: it has not answered this node in time.
    Suspected,
    /// FAIL: a majority agreed on that.
    Failed {
        since: Time,
    },
}

/// The state of the conversation with a node. None of it is saved.
#[derive(Clone, Debug, Default)]
pub(super) struct Contact {
    pub outbound: Option<LinkId>,
    pub inbound: Option<LinkId>,
    pub connected: bool,
    /// The last attempt to connect found no such node running there.
    pub refused: bool,
    pub reads_extensions: bool,
    pub reads_client_addresses: bool,
    /// Since when an answer has been owed.
    pub waiting_since: Option<Time>,
    pub pong_received: Option<Time>,
    /// When the last ping that it answered was sent: what it said is no older than this.
    pub answered: Option<Time>,
    /// When any message last came from it.
    pub heard: Option<Time>,
    pub next_dial: Time,
    pub next_lookup: Time,
    /// Bus addresses at which it may be by now, tried in turn with the known one.
    pub guesses: Vec<SocketAddr>,
    pub dials: usize,
}

/// What failure detection, elections and the write lease remember about a node.
#[derive(Clone, Debug, Default)]
pub(super) struct Ballot {
    /// Who has reported it unreachable, and when.
    pub reports: Vec<(NodeId, Time)>,
    /// Its config epoch when this process last marked it as failed.
    pub failed_in: Option<Epoch>,
    /// Which of its replicas this node last voted for.
    pub voted: Option<CastVote>,
    /// This node has vouched for it until then.
    pub promised_until: Time,
    /// When the last ping was sent that it answered by vouching for this node.
    pub vouched: Option<Time>,
    /// A node that cannot vouch in so many words is believed from this time on.
    pub believed_from: Time,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct CastVote {
    pub candidate: NodeId,
    pub at: Time,
    pub forced: bool,
}

impl Node {
    /// A master without slots.
    pub(super) fn new(id: NodeId, shard: NodeId, address: Address) -> Node {
        Node {
            id,
            shard,
            address,
            address_is_wrong: false,
            names: Names::default(),
            role: Role::Master,
            config_epoch: Epoch::default(),
            slots: SlotSet::default(),
            health: Health::Ok,
            no_failover: false,
            offset: 0,
            traits: None,
            contact: Contact::default(),
            ballot: Ballot::default(),
            disowned: SlotSet::default(),
            wants_replica: false,
            role_changed_at: Time::default(),
        }
    }

    pub fn is_master(&self) -> bool {
        matches!(self.role, Role::Master)
    }

    pub fn is_replica_of(&self, master: NodeId) -> bool {
        self.role == Role::Replica(Some(master))
    }

    /// Only masters with slots vote and count towards a majority.
    pub fn is_voter(&self) -> bool {
        !self.slots.is_empty()
    }

    pub fn is_healthy(&self) -> bool {
        matches!(self.health, Health::Ok)
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.health, Health::Failed { .. })
    }

    pub(super) fn has(&self, wanted: Traits) -> bool {
        self.traits.is_some_and(|traits| traits.contains(wanted))
    }

    /// Whether this replica can be expected to stand for election. Redis and Valkey do not say.
    pub(super) fn is_candidate(&self) -> bool {
        let willing = self.traits.map_or(!self.no_failover, |traits| traits.contains(Traits::CANDIDATE));
        willing && self.is_healthy() && self.contact.connected
    }

    pub(super) fn flags(&self) -> NodeFlags {
        let role = if self.is_master() { NodeFlags::MASTER } else { NodeFlags::REPLICA };
        let health = match self.health {
            Health::Ok => NodeFlags::empty(),
            Health::Suspected => NodeFlags::SUSPECTED,
            Health::Failed { .. } => NodeFlags::FAILED,
        };
        let mut flags = role | health;
        flags.set(NodeFlags::NO_ADDRESS, self.address_is_wrong);
        flags.set(NodeFlags::WANTS_REPLICA, self.wants_replica);
        flags.set(NodeFlags::NO_FAILOVER, self.no_failover);
        flags
    }

    pub(super) fn to_member(&self) -> Member {
        Member {
            id: self.id,
            address: self.address,
            names: self.names.clone(),
            role: self.role,
            slots: self.slots.clone(),
            failed: self.has_failed(),
            is_ringshard: self.traits.is_some(),
        }
    }
}

/// A place in [`Nodes`], good until a node is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place(usize);

/// This node's own place.
pub(super) const ME: Place = Place(0);

/// All known nodes, in an order that depends on nothing but the order of events.
#[derive(Debug)]
pub(super) struct Nodes {
    list: Vec<Node>,
    places: HashMap<NodeId, Place>,
}

impl Nodes {
    pub fn new(myself: Node) -> Nodes {
        Nodes { places: HashMap::from([(myself.id, ME)]), list: vec![myself] }
    }

    pub fn all(&self) -> &[Node] {
        &self.list
    }

    pub fn all_mut(&mut self) -> &mut [Node] {
        &mut self.list
    }

    pub fn others(&self) -> &[Node] {
        &self.list[1..]
    }

    /// The places of all nodes but this one. It borrows nothing, so nodes can be changed meanwhile.
    pub fn other_places(&self) -> impl Iterator<Item = Place> + use<> {
        (1..self.list.len()).map(Place)
    }

    /// The places of the other nodes that pass a test.
    pub fn select(&self, test: impl Fn(&Node) -> bool) -> Vec<Place> {
        self.other_places().filter(|&place| test(&self[place])).collect()
    }

    pub fn random_other(&self, rng: &mut fastrand::Rng) -> Option<Place> {
        (self.list.len() > 1).then(|| Place(rng.usize(1..self.list.len())))
    }

    pub fn find(&self, id: NodeId) -> Option<Place> {
        self.places.get(&id).copied()
    }

    pub fn get(&self, id: NodeId) -> Option<&Node> {
        self.find(id).map(|place| &self[place])
    }

    pub fn master_of(&self, place: Place) -> Option<Place> {
        self.find(self[place].role.master()?)
    }

    pub fn replicas_of(&self, master: NodeId) -> impl Iterator<Item = &Node> {
        self.list.iter().filter(move |node| node.is_replica_of(master))
    }

    /// Refuses a node that is known already, or one too many.
    pub fn insert(&mut self, node: Node) -> Option<Place> {
        let place = Place(self.list.len());
        if place.0 == MAX_NODES {
            return None;
        }
        self.places.try_insert(node.id, place).ok()?;
        self.list.push(node);
        Some(place)
    }

    pub fn remove(&mut self, place: Place) -> Node {
        assert!(place != ME, "a node cannot forget itself");
        let node = self.list.swap_remove(place.0);
        self.places.remove(&node.id);
        if let Some(moved) = self.list.get(place.0) {
            self.places.insert(moved.id, place);
        }
        node
    }
}

impl Index<Place> for Nodes {
    type Output = Node;

    fn index(&self, place: Place) -> &Node {
        &self.list[place.0]
    }
}

impl IndexMut<Place> for Nodes {
    fn index_mut(&mut self, place: Place) -> &mut Node {
        &mut self.list[place.0]
    }
}

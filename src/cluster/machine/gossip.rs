//! Heartbeats: whom to ping and when, what to say, and what to make of gossip about third nodes.

use super::Cluster;
use super::links::working_link;
use crate::cluster::message::{
    Beat, Body, Gossip, Header, Heartbeat, Mark, Message, NodeFlags, Signals, WireAddress,
};
use crate::cluster::node::{ME, Node, Place};
use crate::cluster::{LinkId, Millis, Names, Role, Status};

const RANDOM_PING_SAMPLE: usize = 5;
const MIN_GOSSIP: usize = 3;

/// How often a master without a lease asks the other voters for one.
const LEASE_RETRY: Millis = 200;

impl Cluster {
    /// Pings the longest-unheard of a few random nodes.
    pub(super) fn ping_at_random(&mut self) {
        let sample = (0..RANDOM_PING_SAMPLE).filter_map(|_| self.nodes.random_other(&mut self.rng));
        let idle = sample.filter(|&place| self.nodes[place].contact.waiting_since.is_none());
        if let Some(place) = idle.min_by_key(|&place| self.nodes[place].contact.pong_received) {
            self.ping(place);
        }
    }

    /// Pings each node unheard for half the node timeout. Voters, whose leases depend on it, ask sooner.
    pub(super) fn ping_the_unheard(&mut self) {
        let (now, timeout) = (self.now.time, self.timeout());
        let between_voters = match self.nodes[ME].is_voter() {
            true if self.lease <= now => LEASE_RETRY.min(timeout / 3),
            true => timeout / 3,
            false => timeout / 2,
        };
        for place in self.nodes.other_places() {
            let node = &self.nodes[place];
            let interval = if node.is_voter() { between_voters } else { timeout / 2 };
            if node.contact.waiting_since.is_none()
                && node.contact.answered.is_none_or(|answered| now.since(answered) > interval)
            {
                self.ping(place);
            }
        }
    }

    pub(super) fn ping(&mut self, place: Place) {
        if let Some(link) = working_link(&self.nodes[place]) {
            self.nodes[place].contact.waiting_since.get_or_insert(self.now.time);
            self.send_heartbeat(link, Beat::Ping, Some(place));
        }
    }

    pub(super) fn send_heartbeat(&mut self, link: LinkId, beat: Beat, receiver: Option<Place>) {
        let message = self.heartbeat(beat, receiver);
        self.send(link, message);
    }

    /// Tells some nodes at once of this node's state and its suspicions, with an unasked-for pong.
    pub(super) fn announce_to(&mut self, audience: impl Fn(&Node) -> bool) {
        for place in self.nodes.select(audience) {
            if let Some(link) = working_link(&self.nodes[place]) {
                let message = self.heartbeat_with(Beat::Pong, Some(place), Vec::new());
                self.send(link, message);
            }
        }
    }

    /// Has the next tick tell everybody, once for however many changes come before it.
    pub(super) fn spread_soon(&mut self) {
        self.has_changed = true;
    }

    /// A heartbeat that tells of a tenth of the nodes. A node that is not a member is told of none.
    pub(super) fn heartbeat(&mut self, beat: Beat, receiver: Option<Place>) -> Message {
        let Some(receiver_id) = receiver.map(|place| self.nodes[place].id) else {
            return self.heartbeat_with(beat, None, Vec::new());
        };
        let others = self.nodes.others();
        let (before, after) = others.split_at(self.rng.usize(..others.len()));
        let gossip = (after.iter().chain(before))
            .filter(|node| node.id != receiver_id && !is_suspect(node))
            .take(MIN_GOSSIP.max(self.nodes.all().len() / 10))
            .map(|node| self.gossip_about(node))
            .collect();
        self.heartbeat_with(beat, receiver, gossip)
    }

    fn heartbeat_with(&self, beat: Beat, receiver: Option<Place>, mut gossip: Vec<Gossip>) -> Message {
        let myself = &self.nodes[ME];
        let mut heartbeat = Box::<Heartbeat>::default();
        if receiver.is_some() {
            let suspects = self.suspects.iter().filter_map(|&id| self.nodes.get(id));
            gossip.extend(suspects.filter(|node| is_suspect(node)).map(|node| self.gossip_about(node)));
        }
        heartbeat.gossip = gossip;
        // Redis 7.0 knows only the hostname extension, and logs a warning for each other one.
        match receiver.map(|place| &self.nodes[place]).filter(|node| node.contact.reads_extensions) {
            Some(receiver) => {
                // Redis 8 would adopt the IPv4 address as its cluster's secret, which anybody could then guess.
                heartbeat.names = match receiver.contact.reads_client_addresses {
                    true => myself.names.clone(),
                    false => myself.names.clone().without_client_address(),
                };
                heartbeat.shard = Some(myself.shard);
                if receiver.traits.is_none() {
                    heartbeat.names.core_ports = None;
                    heartbeat.forgotten = self.recently_forgotten();
                }
            }
            None => heartbeat.names = Names { hostname: myself.names.hostname.clone(), ..Names::default() },
        }
        Message { header: self.header(), body: Body::Heartbeat(beat, heartbeat) }
    }

    pub(super) fn header(&self) -> Header {
        let (myself, master) = (&self.nodes[ME], &self.nodes[self.shard_master()]);
        let mut signals = Signals::EXTENSIONS;
        signals.set(Signals::PAUSED, self.offset_is_final());
        Header {
            sender: myself.id,
            current_epoch: self.vars.current_epoch,
            config_epoch: master.config_epoch,
            slots: self.claimed_slots(),
            offset: myself.offset,
            master: myself.role.master(),
            address: WireAddress::new(self.settings.address, self.settings.tls),
            flags: myself.flags() | NodeFlags::MYSELF,
            cluster_is_down: self.status != Status::Ok,
            signals,
            mark: Some(Mark {
                traits: myself.traits.unwrap_or_default(),
                vouches: false,
                bans_digest: self.vars.bans.digest(),
            }),
        }
    }

    fn gossip_about(&self, node: &Node) -> Gossip {
        Gossip {
            id: node.id,
            ping_sent: (self.now.date_of(node.contact.waiting_since) / 1000) as u32,
            pong_received: (self.now.date_of(node.contact.pong_received) / 1000) as u32,
            address: WireAddress::new(node.address, self.settings.tls),
            flags: node.flags(),
        }
    }

    /// Takes in what a member says. A node is added by its id, so whoever else answers there stays unknown.
    pub(super) fn hear_gossip(&mut self, teller: Place, gossip: &Gossip) {
        let failing = gossip.flags.intersects(NodeFlags::SUSPECTED | NodeFlags::FAILED);
        let mut address = gossip.address.read(self.settings.tls);
        address.ip.take_if(|_| gossip.flags.contains(NodeFlags::NO_ADDRESS));
        match self.nodes.find(gossip.id) {
            Some(ME) => {}
            Some(place) => {
                self.record_report(place, teller, failing);
                if let Some(bus) = address.bus().filter(|_| !failing) {
                    self.guess_address(place, bus);
                }
            }
            None if address.ip.is_none() || gossip.flags.contains(NodeFlags::HANDSHAKE) => {}
            None if self.is_forgotten(gossip.id) => {}
            None => {
                if let Some(place) = self.admit(gossip.id, address)
                    && gossip.flags.contains(NodeFlags::REPLICA)
                {
                    self.nodes[place].role = Role::Replica(None);
                }
            }
        }
    }
}

/// Whether every heartbeat tells of this node, so that a majority's reports gather quickly.
pub(super) fn is_suspect(node: &Node) -> bool {
    !node.is_healthy() && (node.is_voter() || !node.has_failed())
}

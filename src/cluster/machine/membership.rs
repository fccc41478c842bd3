//! Joining and leaving: the handshake that an operator's MEET starts, and the ban that a FORGET leaves.
//!
//! Only an operator joins two nodes that share no cluster. Everybody else is introduced by a member's gossip.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use tracing::{info, warn};

use super::Cluster;
use crate::cluster::bans::Bans;
use crate::cluster::message::{Ban, Body, Header, Message};
use crate::cluster::node::{MAX_NODES, ME, Node, Place};
use crate::cluster::{Address, LinkId, Millis, NodeId, Time};

const MIN_HANDSHAKE_TIMEOUT: Millis = 1000;

/// For this long after it learns of a node, a node gossips at every tick.
const NEWS_TIME: Millis = 1000;

/// How long Redis and Valkey keep a forgotten node out.
const BRIEF_BAN: Millis = 60_000;

#[derive(Default)]
pub(super) struct Membership {
    pub handshakes: Vec<Handshake>,
    /// Nodes forgotten on a Redis or Valkey node, which would never tell of the MEET that undoes it.
    brief_bans: BTreeMap<NodeId, Time>,
    news_until: Time,
}

pub(super) struct Handshake {
    /// A stand-in with a made-up id, as `CLUSTER NODES` shows it.
    pub node: Node,
    deadline: Time,
}

impl Membership {
    pub fn has_news(&self, now: Time) -> bool {
        now < self.news_until
    }
}

impl Cluster {
    pub(super) fn start_handshake(&mut self, address: Address) {
        let handshakes = &mut self.membership.handshakes;
        if handshakes.len() < MAX_NODES && handshakes.iter().all(|known| known.node.address != address) {
            let id = NodeId::random(&mut self.rng);
            let deadline = self.now.time + self.settings.node_timeout.max(MIN_HANDSHAKE_TIMEOUT);
            handshakes.push(Handshake { node: Node::new(id, id, address), deadline });
            self.tend_handshakes();
        }
    }

    pub(super) fn tend_handshakes(&mut self) {
        for mut handshake in std::mem::take(&mut self.membership.handshakes) {
            let Some(address) = handshake.node.address.bus() else { continue };
            let link = handshake.node.contact.outbound.filter(|link| self.links.open.contains_key(link));
            if self.now.time > handshake.deadline {
                warn!("no cluster node answered at {address}");
                link.into_iter().for_each(|link| self.close(link));
            } else {
                handshake.node.contact.outbound = link.or_else(|| Some(self.dial(address, None)));
                self.membership.handshakes.push(handshake);
            }
        }
    }

    /// The answer to this node's MEET names the node, and the link becomes the one to it.
    pub(super) fn finish_handshake(
        &mut self,
        link: LinkId,
        dialed: SocketAddr,
        header: &Header,
    ) -> Option<Place> {
        self.membership.handshakes.retain(|handshake| handshake.node.contact.outbound != Some(link));
        let Some(place) = self.welcome(header, dialed.ip()).filter(|&place| place != ME) else {
            self.close(link);
            return None;
        };
        if let Some(older) = self.nodes[place].contact.outbound {
            self.close(older);
        }
        self.links.open.get_mut(&link)?.node = Some(header.sender);
        let contact = &mut self.nodes[place].contact;
        (contact.outbound, contact.connected) = (Some(link), true);
        self.announce_to(|node| node.id == header.sender);
        Some(place)
    }

    /// An operator's MEET opens a link. Valkey also sends MEET by itself, on a link it has pinged on.
    pub(super) fn on_meet(&mut self, header: &Header, remote: IpAddr, opens_link: bool) -> Option<Place> {
        if !opens_link && self.is_forgotten(header.sender) {
            return None;
        }
        self.welcome(header, remote)
    }

    /// Admits a node on an operator's word.
    fn welcome(&mut self, header: &Header, seen_at: IpAddr) -> Option<Place> {
        let id = header.sender;
        if self.nodes.others().is_empty() {
            // A lone node must not carry the bans of its former cluster into the one it joins.
            self.vars.bans = Bans::default();
            self.membership.brief_bans.clear();
        }
        self.membership.brief_bans.remove(&id);
        if self.vars.bans.forbids(id) {
            self.decide_ban(id, true);
        }
        self.nodes.find(id).or_else(|| {
            let address = header.address.read(self.settings.tls);
            // The other side does not say MEET twice, so this must survive a crash.
            self.commit();
            self.admit(id, Address { ip: address.ip.or(Some(seen_at)), ..address })
        })
    }

    pub(super) fn admit(&mut self, id: NodeId, address: Address) -> Option<Place> {
        let place = self.nodes.insert(Node::new(id, id, address))?;
        info!("node {id} at {}:{} has joined", address.ip_text(), address.port);
        self.membership.news_until = self.now.time + NEWS_TIME;
        self.note_change();
        Some(place)
    }

    pub(super) fn is_forgotten(&self, id: NodeId) -> bool {
        self.vars.bans.forbids(id) || self.membership.brief_bans.contains_key(&id)
    }

    /// Records an operator's FORGET or the MEET that lifts it, and tells the other Ringshard nodes.
    pub(super) fn decide_ban(&mut self, id: NodeId, lifted: bool) {
        self.vars.bans.decide(id, lifted, self.now.unix_millis);
        self.commit();
        self.enforce_bans();
        let message = Message { header: self.header(), body: Body::Bans(self.vars.bans.iter().collect()) };
        self.broadcast(&message, |node| node.traits.is_some());
    }

    /// Both sides of a heartbeat do this, so a node that missed a decision catches up.
    pub(super) fn compare_bans(&mut self, link: LinkId, digest: u64) {
        if digest != self.vars.bans.digest() && self.vars.bans.iter().next().is_some() {
            self.send_on(link, Body::Bans(self.vars.bans.iter().collect()));
        }
    }

    pub(super) fn merge_bans(&mut self, bans: &[Ban]) {
        if self.vars.bans.merge(bans) {
            let bans = &self.vars.bans;
            self.membership.brief_bans.retain(|&id, _| !bans.get(id).is_some_and(|ban| ban.lifted));
            self.note_change();
            self.enforce_bans();
        }
    }

    /// The bans to pass on to Redis and Valkey nodes, with the seconds they have left there.
    pub(super) fn recently_forgotten(&self) -> Vec<(NodeId, u64)> {
        let in_force = self.vars.bans.iter().filter(|ban| !ban.lifted);
        let seconds_left =
            |ban: Ban| BRIEF_BAN.saturating_sub(self.now.unix_millis.abs_diff(ban.date)) / 1000;
        in_force.map(|ban| (ban.node, seconds_left(ban))).filter(|&(_, seconds)| seconds > 0).collect()
    }

    pub(super) fn forget_for(&mut self, id: NodeId, seconds: u64) {
        // Valkey repeats a ban for a minute, also after an operator has lifted it here.
        let is_echo =
            self.vars.bans.get(id).is_some_and(|ban| self.now.unix_millis.abs_diff(ban.date) < 2 * BRIEF_BAN);
        if !is_echo && self.membership.brief_bans.len() < MAX_NODES {
            let until = self.now.time + seconds.saturating_mul(1000).min(BRIEF_BAN);
            self.membership.brief_bans.insert(id, until);
            self.remove_if_possible(id);
        }
    }

    pub(super) fn enforce_bans(&mut self) {
        let now = self.now.time;
        self.membership.brief_bans.retain(|_, until| now < *until);
        let banned = self.vars.bans.iter().filter(|ban| !ban.lifted).map(|ban| ban.node);
        for id in banned.collect::<Vec<_>>() {
            self.remove_if_possible(id);
        }
    }

    /// A node can forget neither itself nor its master.
    fn remove_if_possible(&mut self, id: NodeId) {
        if let Some(place) = self.nodes.find(id).filter(|&place| place != ME && place != self.shard_master())
        {
            info!("forgetting node {id}");
            self.remove(place);
        }
    }

    pub(super) fn remove(&mut self, place: Place) {
        let contact = &self.nodes[place].contact;
        for link in [contact.outbound, contact.inbound].into_iter().flatten() {
            self.close(link);
        }
        let former_master = self.nodes[place].role.master();
        let id = self.nodes.remove(place).id;
        self.moves.retain(|_, slot_move| slot_move.peer() != id);
        self.note_replica_gone(former_master);
        self.note_change();
    }

    /// Leaves the cluster, as `CLUSTER RESET` does.
    pub(super) fn forget_everybody(&mut self) {
        for link in self.links.open.keys().copied().collect::<Vec<_>>() {
            self.close(link);
        }
        self.nodes = crate::cluster::node::Nodes::new(self.nodes[ME].clone());
        self.membership = Membership::default();
        self.vars.bans = Bans::default();
    }
}

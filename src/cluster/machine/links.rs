//! The bus's connections. Each node dials every other and pings on that link; answers come back on it.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use smallvec::SmallVec;

use super::Cluster;
use crate::cluster::message::{Beat, Body, Message, Publication};
use crate::cluster::node::{MAX_NODES, ME, Node, Place};
use crate::cluster::{Action, LinkId, Millis, NodeId, Time};

/// A link with this many pings unanswered gets no more.
const MAX_UNANSWERED: usize = 16;

/// An inbound link that stays silent for this long, and for four node timeouts, is closed.
const MIN_IDLE_LIMIT: Millis = 60_000;

#[derive(Default)]
pub(super) struct Links {
    pub open: BTreeMap<LinkId, Link>,
    created: u64,
}

pub(super) struct Link {
    pub end: End,
    /// Unknown during a handshake, and on an inbound link until a known node speaks.
    pub node: Option<NodeId>,
    pub created: Time,
    pub heard: Option<Time>,
    /// When each ping still unanswered was sent. Answers come in the same order.
    pub unanswered: SmallVec<[Time; 2]>,
}

#[derive(Clone, Copy)]
pub(super) enum End {
    Outbound(SocketAddr),
    Inbound { remote: IpAddr, local: IpAddr },
}

impl Links {
    fn add(&mut self, end: End, node: Option<NodeId>, now: Time) -> LinkId {
        self.created += 1;
        let link = Link { end, node, created: now, heard: None, unanswered: SmallVec::new() };
        self.open.insert(LinkId(self.created), link);
        LinkId(self.created)
    }
}

impl Cluster {
    /// Registers a connection from another node, unless there are too many.
    pub fn accept(&mut self, remote: IpAddr, local: IpAddr) -> Option<LinkId> {
        let end = End::Inbound { remote: remote.to_canonical(), local: local.to_canonical() };
        (self.links.open.len() < 3 * MAX_NODES).then(|| self.links.add(end, None, self.now.time))
    }

    /// The message that carries a publication, and the links on which to send it behind all other messages.
    pub fn publish(&mut self, publication: Publication) -> (Message, Vec<LinkId>) {
        let shard = self.nodes[self.shard_master()].id;
        let listens = |node: &&Node| !publication.sharded || node.role.master().unwrap_or(node.id) == shard;
        let links: Vec<LinkId> =
            self.nodes.others().iter().filter(listens).filter_map(working_link).collect();
        let message = Message { header: self.header(), body: Body::Publish(publication) };
        self.traffic.sent.add(&message.body, links.len() as u64);
        (message, links)
    }

    /// Sends another Ringshard node an [`Action::Custom`], if it is in reach. It may still get lost.
    #[deprecated(note = "the server sends no such messages, and ignores those that it receives")]
    pub fn send_custom(&mut self, to: NodeId, topic: u8, payload: Bytes) -> bool {
        let reachable =
            |&place: &Place| self.nodes[place].traits.is_some() && self.nodes[place].contact.connected;
        let Some(place) = self.nodes.find(to).filter(reachable) else { return false };
        self.send_to(place, Body::Custom { topic, payload });
        true
    }

    pub(super) fn dial(&mut self, address: SocketAddr, node: Option<NodeId>) -> LinkId {
        let link = self.links.add(End::Outbound(address), node, self.now.time);
        self.outbox.push(Action::Connect(link, address));
        link
    }

    /// Dials the nodes without a link, and replaces links that may be the reason for a node's silence.
    pub(super) fn tend_links(&mut self) {
        let (now, timeout) = (self.now.time, self.timeout());
        for place in self.nodes.other_places() {
            let contact = &self.nodes[place].contact;
            if let Some(link) = contact.outbound
                && contact.waiting_since.is_some_and(|since| now.since(since) > timeout / 2)
                && now.since(self.links.open[&link].created) > timeout
            {
                self.close(link);
            }
            let node = &mut self.nodes[place];
            if node.contact.outbound.is_some() {
                continue;
            }
            let id = node.id;
            node.contact.waiting_since.get_or_insert(now);
            if node.contact.next_dial <= now
                && !self.outbox.is_full()
                && let Some(address) = self.next_address_to_try(place)
            {
                self.nodes[place].contact.outbound = Some(self.dial(address, Some(id)));
            }
        }
    }

    pub(super) fn on_connected(&mut self, link: LinkId) {
        let Some(open) = self.links.open.get(&link) else { return };
        match open.node.and_then(|id| self.nodes.find(id)) {
            Some(place) => {
                let has_client_address = self.nodes[ME].names.has_client_address();
                let contact = &mut self.nodes[place].contact;
                (contact.connected, contact.refused) = (true, false);
                // Redis may run under this id by now, so the address waits until the node has spoken again.
                contact.reads_extensions &= !has_client_address;
                self.ping(place);
            }
            None => self.send_heartbeat(link, Beat::Meet, None),
        }
    }

    pub(super) fn on_closed(&mut self, link: LinkId, refused: bool) {
        let Some(closed) = self.links.open.remove(&link) else { return };
        let Some(place) = closed.node.and_then(|id| self.nodes.find(id)) else { return };
        let contact = &mut self.nodes[place].contact;
        contact.inbound.take_if(|inbound| *inbound == link);
        if contact.outbound.take_if(|outbound| *outbound == link).is_some() {
            // The node timeout runs from here, and not from the next ping that would have been due.
            contact.waiting_since.get_or_insert(self.now.time);
            contact.refused = refused;
            if std::mem::take(&mut contact.connected) {
                self.review_soon();
            }
        }
    }

    pub(super) fn close(&mut self, link: LinkId) {
        if self.links.open.contains_key(&link) {
            self.on_closed(link, false);
            self.outbox.push(Action::Close(link));
        }
    }

    pub(super) fn close_inbound_links(&mut self, test: impl Fn(&Link) -> bool) {
        let doomed =
            self.links.open.iter().filter(|(_, link)| matches!(link.end, End::Inbound { .. }) && test(link));
        for link in doomed.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.close(link);
        }
    }

    pub(super) fn close_idle_links(&mut self) {
        let (now, limit) = (self.now.time, self.timeout().saturating_mul(4).max(MIN_IDLE_LIMIT));
        self.close_inbound_links(|link| now.since(link.heard.unwrap_or(link.created)) > limit);
    }

    /// Names the node behind an inbound link. A node has one: the newest.
    pub(super) fn claim_inbound_link(&mut self, link: LinkId, place: Place) {
        let node = &mut self.nodes[place];
        if node.contact.inbound < Some(link)
            && let Some(open) = self.links.open.get_mut(&link).filter(|open| open.node.is_none())
        {
            open.node = Some(node.id);
            if let Some(older) = node.contact.inbound.replace(link) {
                self.close(older);
            }
        }
    }

    pub(super) fn send(&mut self, link: LinkId, message: Message) {
        if self.outbox.is_full() {
            return self.close(link);
        }
        if let Body::Heartbeat(Beat::Ping | Beat::Meet, _) = message.body {
            match self.links.open.get_mut(&link) {
                Some(open) if open.unanswered.len() < MAX_UNANSWERED => open.unanswered.push(self.now.time),
                _ => return,
            }
        }
        self.traffic.sent.add(&message.body, 1);
        self.outbox.push(Action::Send(link, Box::new(message)));
    }

    pub(super) fn send_on(&mut self, link: LinkId, body: Body) {
        self.send(link, Message { header: self.header(), body });
    }

    pub(super) fn send_to(&mut self, place: Place, body: Body) {
        if let Some(link) = working_link(&self.nodes[place]) {
            self.send_on(link, body);
        }
    }

    pub(super) fn broadcast(&mut self, message: &Message, audience: impl Fn(&Node) -> bool) {
        for place in self.nodes.select(audience) {
            if let Some(link) = working_link(&self.nodes[place]) {
                self.send(link, message.clone());
            }
        }
    }

    /// A test for the other nodes of this node's shard.
    pub(super) fn in_my_shard(&self) -> impl Fn(&Node) -> bool + use<> {
        let master = self.nodes[ME].role.master().unwrap_or(self.nodes[ME].id);
        move |node| node.id == master || node.is_replica_of(master)
    }
}

pub(super) fn working_link(node: &Node) -> Option<LinkId> {
    node.contact.outbound.filter(|_| node.contact.connected)
}

//! Finds nodes whose address has changed.
//!
//! Gossip, hostnames and the source of a connection only yield guesses. A guess becomes a node's address
//! when the node with that id answers there, so another node at a reused address is never taken for a member.

use std::net::{IpAddr, SocketAddr};

use tracing::{info, warn};

use super::Cluster;
use super::links::End;
use super::receive::Arrival;
use crate::cluster::message::Header;
use crate::cluster::node::{ME, Place};
use crate::cluster::{Action, LinkId, Millis, NodeId};

const MAX_GUESSES: usize = 4;
const LOOKUP_INTERVAL: Millis = 2000;
const WRONG_NODE_RETRY: Millis = 500;

impl Cluster {
    /// The known address and the guesses, in turn.
    pub(super) fn next_address_to_try(&mut self, place: Place) -> Option<SocketAddr> {
        let node = &mut self.nodes[place];
        let contact = &mut node.contact;
        if let Some(hostname) = &node.names.hostname
            && contact.next_lookup <= self.now.time
        {
            contact.next_lookup = self.now.time + LOOKUP_INTERVAL;
            self.outbox.push(Action::Resolve(node.id, hostname.clone()));
        }
        let turn = contact.dials % (contact.guesses.len() + 1);
        contact.dials = turn + 1;
        turn.checked_sub(1).map_or(node.address.bus(), |guess| Some(contact.guesses[guess]))
    }

    /// Notes where a node may be. While it answers at its known address, that is of no interest.
    pub(super) fn guess_address(&mut self, place: Place, bus: SocketAddr) {
        let node = &mut self.nodes[place];
        let contact = &mut node.contact;
        let is_overdue = contact
            .waiting_since
            .is_some_and(|since| self.now.time.since(since) > self.settings.node_timeout / 4);
        if (contact.connected && !is_overdue)
            || node.address.bus() == Some(bus)
            || contact.guesses.contains(&bus)
        {
            return;
        }
        if contact.guesses.len() == MAX_GUESSES {
            contact.guesses.remove(0);
        }
        contact.guesses.push(bus);
        (contact.dials, contact.next_dial) = (contact.guesses.len(), self.now.time);
        // An attempt that has only just begun gets its chance; one that hangs makes way.
        if let Some(link) = contact.outbound.filter(|_| is_overdue) {
            self.close(link);
        }
    }

    pub(super) fn on_resolved(&mut self, id: NodeId, ips: &[IpAddr]) {
        if let Some(place) = self.nodes.find(id).filter(|&place| place != ME) {
            for &ip in ips.iter().take(MAX_GUESSES) {
                self.guess_address(place, SocketAddr::new(ip, self.nodes[place].address.bus_port));
            }
        }
    }

    /// Somebody other than the expected node has answered.
    pub(super) fn on_wrong_node(&mut self, link: LinkId, expected: NodeId, dialed: SocketAddr) {
        self.close(link);
        let Some(place) = self.nodes.find(expected) else { return };
        let node = &mut self.nodes[place];
        node.contact.next_dial = self.now.time + WRONG_NODE_RETRY;
        if node.address.bus() == Some(dialed) {
            node.contact.refused = true;
            if !std::mem::replace(&mut node.address_is_wrong, true) {
                warn!("another node than {expected} now answers at {dialed}");
                self.note_change();
            }
        }
    }

    /// Takes a node's ports from its heartbeat, and its IP if it announces one or has answered at one.
    pub(super) fn learn_address(&mut self, sender: Place, header: &Header, arrival: Arrival) {
        let known = self.nodes[sender].address;
        let mut address = header.address.read(self.settings.tls);
        match arrival.end {
            End::Outbound(dialed) => {
                address.ip = address.ip.or(Some(dialed.ip()));
                let node = &mut self.nodes[sender];
                node.contact.guesses = Vec::new();
                if std::mem::take(&mut node.address_is_wrong) {
                    self.note_change();
                }
            }
            End::Inbound { remote, .. } if address.ip.is_none() => {
                address.ip = known.ip.or(Some(remote));
                self.guess_address(sender, SocketAddr::new(remote, address.bus_port));
            }
            End::Inbound { .. } => {}
        }
        // A guess from stale gossip can still lead to the node, at a port that it no longer announces.
        if let Some(link) = self.nodes[sender].contact.outbound
            && let End::Outbound(dialed) = self.links.open[&link].end
            && (dialed.port() != address.bus_port && (link == arrival.link || address != known)
                || address.ip != known.ip && address.ip != Some(dialed.ip()))
        {
            self.close(link);
        }
        if address == known {
            return;
        }
        info!("node {} is now at {}:{}@{}", header.sender, address.ip_text(), address.port, address.bus_port);
        self.nodes[sender].address = address;
        self.look_for_neighbours(known.ip, address.ip);
        self.note_change();
    }

    /// Without `cluster-announce-ip`, a node's own IP is the one at which the others reach it.
    pub(super) fn learn_my_ip(&mut self, local: IpAddr, is_meet: bool) {
        let is_news = is_meet || !std::mem::replace(&mut self.ip_is_confirmed, true);
        if is_news && self.settings.address.ip.is_none() && self.nodes[ME].address.ip != Some(local) {
            let former = self.nodes[ME].address.ip.replace(local);
            self.look_for_neighbours(former, Some(local));
            self.note_change();
        }
    }

    /// Nodes that shared a host have probably moved together.
    fn look_for_neighbours(&mut self, former: Option<IpAddr>, present: Option<IpAddr>) {
        let Some(present) = present.filter(|_| former.is_some() && former != present) else { return };
        for place in self.nodes.select(|node| node.address.ip == former) {
            self.guess_address(place, SocketAddr::new(present, self.nodes[place].address.bus_port));
        }
    }
}

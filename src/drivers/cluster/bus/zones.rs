//! The other nodes' `availability-zone`, as their heartbeats tell it.

use std::collections::{BTreeMap, BTreeSet};

use crate::cluster::message::{Body, Message};
use crate::cluster::{Cluster, LinkId, NodeId, wire};

#[derive(Default)]
pub(super) struct Zones {
    by_node: BTreeMap<NodeId, Box<str>>,
    /// The links whose other end has shown that it may be sent a zone.
    readers: BTreeSet<LinkId>,
}

impl Zones {
    pub fn of(&self, node: NodeId) -> Option<&str> {
        self.by_node.get(&node).map(Box::as_ref)
    }

    /// Takes in a heartbeat. Whenever something is added, what concerns closed links and forgotten nodes goes.
    pub fn note(
        &mut self,
        link: LinkId,
        heartbeat: &Message,
        frame: &[u8],
        cluster: &Cluster,
        is_open: impl Fn(&LinkId) -> bool,
    ) {
        if wire::sender_takes_zones(heartbeat) && self.readers.insert(link) {
            self.readers.retain(is_open);
        }
        let sender = heartbeat.header.sender;
        match wire::zone_in(frame) {
            zone if zone == self.of(sender) => {}
            Some(zone) => {
                self.by_node.insert(sender, zone.into());
                self.by_node.retain(|&id, _| cluster.node(id).is_some());
            }
            None => drop(self.by_node.remove(&sender)),
        }
    }

    /// Encodes a message, with this node's zone if it is a heartbeat for a link that takes one.
    pub fn encode(&self, link: LinkId, message: &Message, own_zone: Option<&str>) -> Vec<u8> {
        let mut frame = wire::encode(message);
        if let (Body::Heartbeat(..), Some(zone)) = (&message.body, own_zone)
            && self.readers.contains(&link)
        {
            wire::append_zone(&mut frame, zone);
        }
        frame
    }
}

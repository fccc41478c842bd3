//! What can be read from the state machine: for routing, for the disk and for `CLUSTER`'s replies.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::Cluster;
use super::links::End;
use crate::base::slot::Slot;
use crate::cluster::message::{MessageCounts, NodeFlags};
use crate::cluster::node::{ME, Node};
use crate::cluster::nodes_conf::Line;
use crate::cluster::{Epoch, LinkId, NodeId, Settings, SlotMove, Status, Topology, Viewer};

#[derive(Clone, Debug, Default)]
pub struct Traffic {
    pub sent: MessageCounts,
    pub received: MessageCounts,
}

/// A link to or from a known node.
#[derive(Clone, Copy, Debug)]
pub struct LinkInfo {
    pub link: LinkId,
    pub node: NodeId,
    pub is_inbound: bool,
    /// Milliseconds since 1970.
    pub created: u64,
}

impl Cluster {
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn myself(&self) -> &Node {
        &self.nodes[ME]
    }

    /// Every member, this node first.
    pub fn nodes(&self) -> &[Node] {
        self.nodes.all()
    }

    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(id)
    }

    pub fn replicas_of(&self, master: NodeId) -> impl Iterator<Item = &Node> {
        self.nodes.replicas_of(master)
    }

    /// The members, and the addresses with which a handshake is under way.
    pub fn known_nodes(&self) -> usize {
        self.nodes.all().len() + self.membership.handshakes.len()
    }

    pub fn slot_moves(&self) -> &BTreeMap<Slot, SlotMove> {
        &self.moves
    }

    pub fn current_epoch(&self) -> Epoch {
        self.vars.current_epoch
    }

    /// The config epoch of this node's shard.
    pub fn shard_epoch(&self) -> Epoch {
        self.nodes[self.shard_master()].config_epoch
    }

    pub fn status(&self) -> Status {
        self.status
    }

    pub fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    pub fn reset_traffic(&mut self) {
        self.traffic = Traffic::default();
    }

    pub fn links(&self) -> impl Iterator<Item = LinkInfo> {
        self.links.open.iter().filter_map(|(&link, open)| {
            let is_inbound = matches!(open.end, End::Inbound { .. });
            Some(LinkInfo {
                link,
                node: open.node?,
                is_inbound,
                created: self.now.date_of(Some(open.created)),
            })
        })
    }

    pub fn topology(&self) -> Topology {
        let members = self.nodes.all().iter().map(Node::to_member).collect();
        Topology::new(members, self.visible_moves().into_owned(), self.moving_slots(), self.status)
    }

    pub fn nodes_conf(&self) -> String {
        let mut text = String::new();
        for node in self.nodes.all() {
            let _ = writeln!(text, "{}", self.line(node, None));
        }
        let migrations: String =
            self.migrations().map(|migration| format!(" migration {migration}")).collect();
        let _ = writeln!(text, "{}{migrations}", self.vars);
        text
    }

    /// The text of `CLUSTER NODES`.
    pub fn describe_all(&self, viewer: Viewer) -> String {
        let members = self.nodes.all().iter().map(|node| self.describe(node, viewer));
        let handshakes = (self.membership.handshakes.iter()).map(|handshake| {
            Line { flags: NodeFlags::HANDSHAKE, ..self.line(&handshake.node, Some(viewer)) }.to_string()
        });
        members.chain(handshakes).map(|line| line + "\n").collect()
    }

    /// One node's line of `CLUSTER NODES`.
    pub fn describe(&self, node: &Node, viewer: Viewer) -> String {
        let line = self.line(node, Some(viewer));
        let moves = line.moves.map(|_| self.visible_moves());
        Line { moves: moves.as_deref(), ..line }.to_string()
    }

    fn line<'a>(&'a self, node: &'a Node, viewer: Option<Viewer>) -> Line<'a> {
        let is_myself = node.id == self.nodes[ME].id;
        Line {
            node,
            flags: if is_myself { node.flags() | NodeFlags::MYSELF } else { node.flags() },
            master: node.role.master().and_then(|master| self.nodes.get(master)),
            moves: is_myself.then_some(&self.moves),
            now: self.now,
            viewer,
        }
    }
}

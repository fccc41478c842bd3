//! The changes that plans are made of, and how each is shown.

use std::fmt;

use serde_json::{Value as Json, json};

use super::survey::{Node, Survey};
use super::view::Peer;
use crate::cluster::SlotSet;

/// The most ranges of slots that a line of text lists.
const RANGES_SHOWN: usize = 6;

pub struct Plan {
    /// The members that answer, before the first step.
    pub members: Vec<Peer>,
    pub steps: Vec<Step>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Step {
    /// Gives a node that is still alone its first slots.
    Found {
        node: Peer,
        slots: SlotSet,
        epoch: u64,
    },
    Join {
        nodes: Vec<Peer>,
    },
    CopyFunctions {
        from: Peer,
        to: Peer,
    },
    Replicate {
        node: Peer,
        master: Peer,
    },
    Failover {
        node: Peer,
        mode: FailoverMode,
    },
    Move {
        slots: SlotSet,
        from: Peer,
        to: Peer,
        method: Method,
    },
    /// Makes a master the owner of slots that no live master claims.
    Assign {
        slots: SlotSet,
        node: Peer,
    },
    /// Ends a master's part in slots that are staying with their owner, and sends the owner its keys in them.
    Return {
        slots: SlotSet,
        from: Peer,
        to: Peer,
        discard_duplicates: bool,
    },
    /// Ends an owner's attempt to give slots away.
    Close {
        slots: SlotSet,
        node: Peer,
    },
    Remove {
        node: Peer,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Atomic,
    KeyByKey,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FailoverMode {
    Coordinated,
    Force,
    Takeover,
}

impl Plan {
    /// An empty plan for this cluster.
    pub fn new(survey: &Survey) -> Self {
        let members = survey.reports().map(|(node, _)| node.peer().clone()).collect();
        Self { members, steps: Vec::new(), warnings: Vec::new() }
    }
}

impl Step {
    pub fn replicate(node: &Node, master: &Node) -> Self {
        Self::Replicate { node: node.peer().clone(), master: master.peer().clone() }
    }

    pub fn to_json(&self) -> Json {
        match self {
            Self::Found { node, slots, .. } | Self::Assign { slots, node } => {
                json!({"action": "assign", "node": peer_json(node), "slots": slots_json(slots)})
            }
            Self::Join { nodes } => {
                json!({"action": "join", "nodes": Json::from_iter(nodes.iter().map(peer_json))})
            }
            Self::CopyFunctions { from, to } => {
                json!({"action": "copy-functions", "from": peer_json(from), "to": peer_json(to)})
            }
            Self::Replicate { node, master } => {
                json!({"action": "replicate", "node": peer_json(node), "master": peer_json(master)})
            }
            Self::Failover { node, mode } => {
                json!({"action": "failover", "node": peer_json(node), "mode": format!("{mode:?}").to_lowercase()})
            }
            Self::Move { slots, from, to, method } => json!({
                "action": "move", "slots": slots_json(slots), "from": peer_json(from), "to": peer_json(to),
                "atomic": *method == Method::Atomic,
            }),
            Self::Return { slots, from, to, .. } => {
                json!({"action": "return", "slots": slots_json(slots), "from": peer_json(from), "to": peer_json(to)})
            }
            Self::Close { slots, node } => {
                json!({"action": "close", "node": peer_json(node), "slots": slots_json(slots)})
            }
            Self::Remove { node } => json!({"action": "remove", "node": peer_json(node)}),
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Found { node, slots, .. } | Self::Assign { slots, node } => {
                write!(f, "give {} to {node}", describe_slots(slots))
            }
            Self::Join { nodes } => match &nodes[..] {
                [node] => write!(f, "introduce {node} to the cluster"),
                _ => write!(f, "introduce {} nodes to each other", nodes.len()),
            },
            Self::CopyFunctions { from, to } => write!(f, "copy the function libraries of {from} to {to}"),
            Self::Replicate { node, master } => write!(f, "make {node} a replica of {master}"),
            Self::Failover { node, mode } => {
                let manner = match mode {
                    FailoverMode::Coordinated => "once it has all its master's writes",
                    FailoverMode::Force => "without waiting for its master",
                    FailoverMode::Takeover => "without waiting for its master, and without an election",
                };
                write!(f, "promote {node} {manner}")
            }
            Self::Move { slots, from, to, method } => {
                let manner = if *method == Method::Atomic { "atomically" } else { "key by key" };
                write!(f, "move {} from {from} to {to}, {manner}", describe_slots(slots))
            }
            Self::Return { slots, from, to, .. } => {
                write!(f, "return what {from} has of {} to the owner, {to}", describe_slots(slots))
            }
            Self::Close { slots, node } => write!(f, "keep {} on {node}", describe_slots(slots)),
            Self::Remove { node } => write!(f, "reset {node} and make every node forget it"),
        }
    }
}

/// `slot 7`, or `101 slots (0-99 200)`.
pub fn describe_slots(slots: &SlotSet) -> String {
    let text = slots.to_string();
    let shown: Vec<_> = text.split(' ').take(RANGES_SHOWN).collect();
    let more = if slots.ranges().len() > RANGES_SHOWN { " ..." } else { "" };
    match slots.len() {
        0 => "no slots".to_owned(),
        1 => format!("slot {text}"),
        count => format!("{count} slots ({}{more})", shown.join(" ")),
    }
}

pub fn slots_json(slots: &SlotSet) -> Json {
    slots.ranges().map(|(first, last)| json!([first.number(), last.number()])).collect()
}

fn peer_json(peer: &Peer) -> Json {
    json!({"id": peer.id.as_str(), "address": peer.address})
}

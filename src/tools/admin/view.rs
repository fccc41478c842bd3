//! One node's view of its cluster, read from `CLUSTER NODES`.

use std::collections::BTreeMap;
use std::fmt;

use crate::base::slot::Slot;
use crate::client::{join_address, split_address};
use crate::cluster::{NodeId, SlotMove, SlotSet};

/// How to name and reach a node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Peer {
    pub id: NodeId,
    pub address: String,
    pub bus_port: u16,
}

impl Peer {
    pub fn host(&self) -> &str {
        split_address(&self.address).map_or("", |(host, _)| host)
    }

    pub fn port(&self) -> u16 {
        split_address(&self.address).map_or(0, |(_, port)| port)
    }

    pub fn short_id(&self) -> &str {
        &self.id.as_str()[..8]
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} ({})", self.address, self.short_id())
    }
}

#[derive(Debug, Clone)]
pub struct Member {
    pub peer: Peer,
    /// Its master, if it is a replica.
    pub master: Option<NodeId>,
    pub slots: SlotSet,
    pub epoch: u64,
    /// Whether a majority has declared it failed.
    pub failed: bool,
}

#[derive(Debug, Clone)]
pub struct View {
    pub myself: Member,
    /// Without the nodes that it is still shaking hands with.
    pub others: Vec<Member>,
    /// The slots that it is moving key by key.
    pub open: BTreeMap<Slot, SlotMove>,
}

/// What nodes must agree on: each member's master, its slots and the epoch of that claim.
pub type Configuration = BTreeMap<NodeId, (Option<NodeId>, SlotSet, u64)>;

impl View {
    pub fn parse(text: &str) -> Option<Self> {
        let (mut myself, mut others, mut open) = (None, Vec::new(), BTreeMap::new());
        for line in text.lines() {
            let fields: Vec<_> = line.split(' ').collect();
            let [id, addresses, flags, master, _ping, _pong, epoch, _link, slots @ ..] = &fields[..] else {
                return None;
            };
            let has_flag = |flag| flags.split(',').any(|set| set == flag);
            let (address, bus_port) = addresses.split(',').next()?.split_once('@')?;
            let (host, port) = split_address(address)?;
            let (moves, slots): (Vec<&str>, _) = slots.iter().partition(|field| field.starts_with('['));
            let id = NodeId::parse(id.as_bytes())?;
            let member = Member {
                peer: Peer { id, address: join_address(host, port), bus_port: bus_port.parse().ok()? },
                master: NodeId::parse(master.as_bytes()),
                slots: parse_slots(slots)?,
                epoch: epoch.parse().ok()?,
                failed: has_flag("fail"),
            };
            if has_flag("myself") {
                open = moves.into_iter().map(parse_move).collect::<Option<_>>()?;
                myself = Some(member);
            } else if !has_flag("handshake") {
                others.push(member);
            }
        }
        Some(Self { myself: myself?, others, open })
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> {
        [&self.myself].into_iter().chain(&self.others)
    }

    pub fn member(&self, id: NodeId) -> Option<&Member> {
        self.members().find(|member| member.peer.id == id)
    }

    pub fn configuration(&self) -> Configuration {
        let entry = |member: &Member| {
            let epoch = if member.slots.is_empty() { 0 } else { member.epoch };
            (member.peer.id, (member.master, member.slots.clone(), epoch))
        };
        self.members().map(entry).collect()
    }
}

/// Reads slots and ranges such as `7` and `0-99`.
pub fn parse_slots<'a>(ranges: impl IntoIterator<Item = &'a str>) -> Option<SlotSet> {
    ranges.into_iter().try_fold(SlotSet::default(), |slots, range| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last) = (parse_slot(first)?, parse_slot(last)?);
        (first <= last).then(|| slots.union(&SlotSet::range(first, last)))
    })
}

fn parse_slot(text: &str) -> Option<Slot> {
    Slot::new(text.parse::<u16>().ok()?)
}

/// Reads `[slot->-id]` or `[slot-<-id]`.
fn parse_move(field: &str) -> Option<(Slot, SlotMove)> {
    let (slot, rest) = field.strip_prefix('[')?.strip_suffix(']')?.split_once('-')?;
    let (arrow, peer) = rest.split_once('-')?;
    let direction = if arrow == ">" { SlotMove::MigratingTo } else { SlotMove::ImportingFrom };
    Some((parse_slot(slot)?, direction(NodeId::parse(peer.as_bytes())?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn roles_slots_and_open_moves_are_read() {
        let [a, b, c] = ["a", "b", "c"].map(|letter| letter.repeat(40));
        let text = format!(
            "{b} ::1:7001@17001,host slave,fail {a} 0 0 3 disconnected\n\
             {a} :7000@17000 myself,master - 0 0 3 connected 0-5 9 [9->-{b}] [10-<-{b}]\n\
             {c} 10.0.0.3:7002@17002 handshake - 0 0 0 connected\n"
        );
        let view = View::parse(&text).unwrap();
        assert_eq!(view.myself.slots.to_string(), "0-5 9");
        let [replica] = &view.others[..] else { panic!("{view:?}") };
        assert_eq!(
            (replica.peer.host(), replica.master, replica.failed),
            ("::1", Some(view.myself.peer.id), true)
        );
        let moves = [SlotMove::MigratingTo(replica.peer.id), SlotMove::ImportingFrom(replica.peer.id)];
        assert!(view.open.into_values().eq(moves));
        for damaged in [text.replace("0-5", "5-0"), text.replace("myself,", ""), text.replace('@', " ")] {
            assert!(View::parse(&damaged).is_none());
        }
    }
}

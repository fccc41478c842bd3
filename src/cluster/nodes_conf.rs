//! The text of nodes.conf and of `CLUSTER NODES`: a line for each node, and in the file one of variables.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::str::FromStr;

use super::bans::Bans;
use super::message::{Ban, NodeFlags};
use super::migration::Migration;
use super::node::{Health, ME, Node, Nodes};
use super::{Address, BUS_PORT_OFFSET, Epoch, Names, NodeId, Now, Role, SlotMove, SlotSet, Time, Viewer};
use crate::base::slot::Slot;

const FLAG_NAMES: [(NodeFlags, &str); 8] = [
    (NodeFlags::MYSELF, "myself"),
    (NodeFlags::MASTER, "master"),
    (NodeFlags::REPLICA, "slave"),
    (NodeFlags::SUSPECTED, "fail?"),
    (NodeFlags::FAILED, "fail"),
    (NodeFlags::HANDSHAKE, "handshake"),
    (NodeFlags::NO_ADDRESS, "noaddr"),
    (NodeFlags::NO_FAILOVER, "nofailover"),
];

/// What a node must remember across a restart.
#[derive(Debug)]
pub struct SavedState {
    pub(super) nodes: Nodes,
    pub(super) moves: BTreeMap<Slot, SlotMove>,
    pub(super) migrations: Vec<Migration>,
    pub(super) vars: Vars,
}

#[derive(Debug, Default)]
pub(super) struct Vars {
    pub current_epoch: Epoch,
    pub last_vote_epoch: Epoch,
    /// This node's data is a copy of its present shard's, and not of an earlier one's.
    pub synced: bool,
    /// The master that this node's data last came from: itself, if it was the master and has not synced since.
    pub data_from: Option<NodeId>,
    /// The replication offset at which this master took over from the one before.
    pub took_over_at: Option<u64>,
    pub bans: Bans,
}

/// Redis and Valkey skip the variables they do not know.
impl Display for Vars {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "vars currentEpoch {} lastVoteEpoch {}", self.current_epoch, self.last_vote_epoch)?;
        if self.synced {
            f.write_str(" synced 1")?;
            if let Some(master) = self.data_from {
                write!(f, " dataFrom {master}")?;
            }
        }
        if let Some(offset) = self.took_over_at {
            write!(f, " tookOverAt {offset}")?;
        }
        for ban in self.bans.iter() {
            write!(f, " {} {}:{}", if ban.lifted { "metAgain" } else { "forgotten" }, ban.node, ban.date)?;
        }
        Ok(())
    }
}

/// One node's line, without its end.
pub(super) struct Line<'a> {
    pub node: &'a Node,
    pub flags: NodeFlags,
    pub master: Option<&'a Node>,
    pub moves: Option<&'a BTreeMap<Slot, SlotMove>>,
    pub now: Now,
    /// The client that asked; none for the file.
    pub viewer: Option<Viewer>,
}

impl Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let node = self.node;
        write!(f, "{} ", node.id)?;
        self.write_address(f)?;
        let flags = FLAG_NAMES.iter().filter(|(flag, _)| self.flags.contains(*flag));
        for (index, (_, name)) in flags.enumerate() {
            write!(f, "{}{name}", if index == 0 { ' ' } else { ',' })?;
        }
        let connected = node.contact.connected || self.flags.contains(NodeFlags::MYSELF);
        write!(
            f,
            " {} {} {} {} {}",
            self.master.map_or("-", |master| master.id.as_str()),
            self.now.date_of(node.contact.waiting_since),
            self.now.date_of(node.contact.pong_received),
            self.master.filter(|_| self.viewer.is_some()).unwrap_or(node).config_epoch,
            if connected { "connected" } else { "disconnected" },
        )?;
        if !node.slots.is_empty() {
            write!(f, " {}", node.slots)?;
        }
        self.moves.into_iter().flatten().try_for_each(|(slot, slot_move)| match slot_move {
            SlotMove::MigratingTo(target) => write!(f, " [{slot}->-{target}]"),
            SlotMove::ImportingFrom(source) => write!(f, " [{slot}-<-{source}]"),
        })
    }
}

impl Line<'_> {
    fn write_address(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Node { address, names, shard, .. } = self.node;
        let bus_port = address.bus_port;
        if let Some(viewer) = self.viewer {
            write!(f, "{}:{}@{bus_port}", viewer.ip(address, names), viewer.port(address, names))?;
            return names.hostname.iter().try_for_each(|hostname| write!(f, ",{hostname}"));
        }
        let hostname = names.hostname.as_deref().unwrap_or("");
        write!(f, "{}:{}@{bus_port},{hostname}", address.ip_text(), address.port)?;
        write_field(f, "client-tls-port", names.client_tls_port)?;
        write_field(f, "client-tcp-port", names.client_port)?;
        write_field(f, "client-ipv6", names.client_ipv6)?;
        write_field(f, "client-ipv4", names.client_ipv4)?;
        write_field(f, "nodename", names.human_name.as_ref())?;
        write!(f, ",tls-port={},shard-id={shard}", address.tls_port)
    }
}

fn write_field(f: &mut fmt::Formatter<'_>, name: &str, value: Option<impl Display>) -> fmt::Result {
    value.map_or(Ok(()), |value| write!(f, ",{name}={value}"))
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum NodesConfError {
    #[error("line {0} has {1}")]
    Line(usize, &'static str),
    #[error("no line has the flag 'myself'")]
    NoMyself,
}

type Parsed<T> = Result<T, &'static str>;

impl SavedState {
    /// The state of a node that has never run: a master without slots that knows nobody.
    pub fn fresh(rng: &mut fastrand::Rng) -> SavedState {
        let myself = Node::new(NodeId::random(rng), NodeId::random(rng), Address::default());
        SavedState {
            nodes: Nodes::new(myself),
            moves: BTreeMap::new(),
            migrations: Vec::new(),
            vars: Vars::default(),
        }
    }

    pub fn parse(text: &str) -> Result<SavedState, NodesConfError> {
        let mut vars = Vars::default();
        let (mut entries, mut migrations) = (Vec::new(), Vec::new());
        for (line, number) in text.lines().zip(1..) {
            let at_line = |cause| NodesConfError::Line(number, cause);
            match line.split_ascii_whitespace().collect::<Vec<_>>()[..] {
                [] => {}
                ["vars", ref pairs @ ..] => parse_vars(pairs, &mut vars, &mut migrations).map_err(at_line)?,
                ref fields => entries.push((number, parse_entry(fields).map_err(at_line)?)),
            }
        }
        let mine = entries.iter().position(|(_, entry)| entry.flags.contains(NodeFlags::MYSELF));
        let (my_line, Entry { node, mut moves, .. }) = entries.remove(mine.ok_or(NodesConfError::NoMyself)?);
        let mut assigned = node.slots.clone();
        let mut nodes = Nodes::new(node);
        for (number, Entry { node, flags, .. }) in entries {
            let refusal = |cause| NodesConfError::Line(number, cause);
            if flags.contains(NodeFlags::MYSELF) {
                return Err(refusal("a second node flagged 'myself'"));
            }
            if assigned.overlaps(&node.slots) {
                return Err(refusal("a slot that another node has too"));
            }
            assigned = assigned.union(&node.slots);
            if !flags.contains(NodeFlags::HANDSHAKE) {
                nodes.insert(node).ok_or(refusal("a node that is listed twice, or one too many"))?;
            }
        }
        if !nodes[ME].is_master() && nodes.master_of(ME).is_none_or(|master| master == ME) {
            return Err(NodesConfError::Line(my_line, "a master that is not listed"));
        }
        nodes[ME].health = Health::Ok;
        moves.retain(|_, slot_move| nodes.find(slot_move.peer()).is_some());
        vars.current_epoch =
            nodes.all().iter().map(|node| node.config_epoch).fold(vars.current_epoch, Ord::max);
        Ok(SavedState { nodes, moves, migrations, vars })
    }
}

fn parse_vars(pairs: &[&str], vars: &mut Vars, migrations: &mut Vec<Migration>) -> Parsed<()> {
    let mut bans = Vec::new();
    for pair in pairs.chunks(2) {
        match *pair {
            ["currentEpoch", epoch] => vars.current_epoch = Epoch(parse(epoch, "a malformed epoch")?),
            ["lastVoteEpoch", epoch] => vars.last_vote_epoch = Epoch(parse(epoch, "a malformed epoch")?),
            ["synced", synced] => vars.synced = synced == "1",
            ["dataFrom", master] => vars.data_from = Some(parse_id(master)?),
            ["tookOverAt", offset] => vars.took_over_at = Some(parse(offset, "a malformed offset")?),
            [name @ ("forgotten" | "metAgain"), record] => {
                let (node, date) = record.split_once(':').ok_or("a forgotten node without a date")?;
                let (node, date) = (parse_id(node)?, parse(date, "a malformed date")?);
                bans.push(Ban { date, lifted: name == "metAgain", node });
            }
            ["migration", record] => {
                migrations.push(Migration::parse(record).ok_or("a malformed migration")?)
            }
            [_, _] => {}
            _ => return Err("a variable without a value"),
        }
    }
    vars.bans.merge(&bans);
    Ok(())
}

struct Entry {
    node: Node,
    flags: NodeFlags,
    moves: BTreeMap<Slot, SlotMove>,
}

fn parse_entry(fields: &[&str]) -> Parsed<Entry> {
    let &[id, address, flag_names, master, _ping, _pong, epoch, _link, ref slots @ ..] = fields else {
        return Err("too few fields");
    };
    let id = parse_id(id)?;
    // Files from before shard ids get ones on which every reader agrees: the master's id.
    let master = Some(master).filter(|&master| master != "-").map(parse_id).transpose()?;
    let mut node = Node::new(id, master.unwrap_or(id), Address::default());
    parse_address(address, &mut node)?;
    let mut flags = NodeFlags::empty();
    for name in flag_names.split(',').filter(|&name| name != "noflags") {
        let name = match name {
            "primary" => "master",
            "replica" => "slave",
            name => name,
        };
        flags |= FLAG_NAMES.iter().find(|(_, known)| *known == name).ok_or("an unknown flag")?.0;
    }
    if flags.contains(NodeFlags::REPLICA) {
        node.role = Role::Replica(master);
    }
    if flags.contains(NodeFlags::FAILED) {
        node.health = Health::Failed { since: Time::default() };
    }
    node.address_is_wrong = flags.contains(NodeFlags::NO_ADDRESS);
    node.no_failover = flags.contains(NodeFlags::NO_FAILOVER);
    node.config_epoch = Epoch(parse(epoch, "a malformed epoch")?);

    let (mut moves, mut ranges) = (BTreeMap::new(), Vec::new());
    for &field in slots {
        if let Some(mark) = field.strip_prefix('[') {
            moves.extend([parse_move(mark)?]);
        } else {
            let (first, last) = field.split_once('-').unwrap_or((field, field));
            ranges.push((parse_slot(first)?, parse_slot(last)?));
        }
    }
    if !ranges.is_empty() && !node.is_master() {
        return Err("a replica with slots");
    }
    node.slots = SlotSet::from_ranges(ranges);
    Ok(Entry { node, flags, moves })
}

/// `ip:port[@bus-port][,hostname[,name=value]...]`
fn parse_address(text: &str, node: &mut Node) -> Parsed<()> {
    const MALFORMED: &str = "a malformed address";
    let Node { address, names, shard, .. } = node;
    let mut parts = text.split(',');
    let (ip, ports) = parts.next().and_then(|part| part.rsplit_once(':')).ok_or(MALFORMED)?;
    let (port, bus_port) = ports.split_once('@').map_or((ports, None), |(port, bus)| (port, Some(bus)));
    // Redis lets `cluster-announce-ip` be any text. Such a node is found again when it speaks.
    address.ip = ip.parse().ok();
    address.port = parse(port, MALFORMED)?;
    address.bus_port = match bus_port {
        Some(bus_port) => parse(bus_port, MALFORMED)?,
        None => address.port.checked_add(BUS_PORT_OFFSET).ok_or(MALFORMED)?,
    };
    names.hostname = parts.next().and_then(|name| Names::parse_hostname(name.as_bytes()));
    for part in parts {
        match part.split_once('=').ok_or(MALFORMED)? {
            ("shard-id", id) => *shard = parse_id(id)?,
            ("nodename", name) => names.human_name = Names::parse_human_name(name.as_bytes()),
            ("tls-port", port) => address.tls_port = parse(port, MALFORMED)?,
            // With this field, the port before the `@` was the TLS one.
            ("tcp-port", port) => {
                address.tls_port = std::mem::replace(&mut address.port, parse(port, MALFORMED)?);
            }
            ("client-ipv4", ip) => names.client_ipv4 = Some(parse(ip, MALFORMED)?),
            ("client-ipv6", ip) => names.client_ipv6 = Some(parse(ip, MALFORMED)?),
            ("client-tcp-port", port) => names.client_port = Some(parse(port, MALFORMED)?),
            ("client-tls-port", port) => names.client_tls_port = Some(parse(port, MALFORMED)?),
            _ => {}
        }
    }
    Ok(())
}

fn parse_move(mark: &str) -> Parsed<(Slot, SlotMove)> {
    let mark = mark.strip_suffix(']').unwrap_or_default();
    if let Some((slot, target)) = mark.split_once("->-") {
        return Ok((parse_slot(slot)?, SlotMove::MigratingTo(parse_id(target)?)));
    }
    let (slot, source) = mark.split_once("-<-").ok_or("a malformed migration mark")?;
    Ok((parse_slot(slot)?, SlotMove::ImportingFrom(parse_id(source)?)))
}

fn parse_id(text: &str) -> Parsed<NodeId> {
    NodeId::parse(text.as_bytes()).ok_or("a malformed node id")
}

fn parse_slot(text: &str) -> Parsed<Slot> {
    text.parse::<u16>().ok().and_then(Slot::new).ok_or("a malformed slot")
}

fn parse<T: FromStr>(text: &str, cause: &'static str) -> Parsed<T> {
    text.parse().map_err(|_| cause)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::cluster::{Cluster, Settings};

    fn sample() -> String {
        let [a, b, c, gone] = ["a", "b", "c", "d"].map(|letter| letter.repeat(40));
        format!(
            "{a} 10.0.0.1:7000@17000,,tls-port=0,shard-id={a} myself,master - 0 0 1 connected \
             0-99 101 [5->-{b}] [200-<-{b}]\n\
             {b} fd00::2:7001@17001,two.example,client-tcp-port=80,client-ipv4=192.0.2.2,nodename=two,\
             tls-port=7443,shard-id={b} master,fail - 0 0 2 disconnected 200-16383\n\
             {c} 10.0.0.3:7002@17002,,tls-port=0,shard-id={b} slave,nofailover {b} 0 0 0 disconnected\n\
             vars currentEpoch 5 lastVoteEpoch 4 forgotten {gone}:1700\n"
        )
    }

    fn reload(text: &str) -> Result<String, NodesConfError> {
        let address = Address { ip: None, port: 7000, tls_port: 0, bus_port: 17_000 };
        let settings = Settings { address, ..Settings::default() };
        let rng = fastrand::Rng::with_seed(1);
        Ok(Cluster::new(SavedState::parse(text)?, settings, rng, Now::default()).nodes_conf())
    }

    #[test]
    fn a_file_is_written_as_it_was_read() {
        assert_eq!(reload(&sample()), Ok(sample()));
    }

    #[test]
    fn damage_is_named_with_its_line() {
        for (good, bad, message) in [
            ("200-16383", "200-16384", "line 2 has a malformed slot"),
            ("200-16383", "99-16383", "line 2 has a slot that another node has too"),
            ("nofailover", "hungry", "line 3 has an unknown flag"),
            (":7002@", ":70002@", "line 3 has a malformed address"),
            ("lastVoteEpoch 4", "lastVoteEpoch x", "line 4 has a malformed epoch"),
            ("myself,", "", "no line has the flag 'myself'"),
        ] {
            assert_eq!(reload(&sample().replace(good, bad)).unwrap_err().to_string(), message);
        }
    }

    proptest! {
        #[test]
        fn whatever_loads_is_saved_in_a_form_that_loads(at in 0..600usize, cut in 0..50usize, text in ".{0,3}") {
            let mut file = sample();
            file.replace_range(at..at + cut, &text);
            if let Ok(saved) = reload(&file) {
                prop_assert_eq!(reload(&saved), Ok(saved));
            }
        }
    }
}

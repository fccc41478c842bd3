//! A whole cluster at one moment, put together from every node's own account.

use std::fmt;
use std::net::ToSocketAddrs;

use super::error::{Result, ensure, failure};
use super::network::Network;
use super::view::{Member, Peer, View};
use crate::base::slot::Slot;
use crate::client::{Value, join_address, split_address};
use crate::cluster::{NodeId, SlotSet};
use crate::request;

const MAX_NODES: usize = 4096;

/// The members, in order of address.
pub struct Survey {
    pub nodes: Vec<Node>,
}

pub struct Node {
    /// By its own account if it answered, or else by another node's.
    pub member: Member,
    /// Its answers, or why there are none.
    pub report: std::result::Result<Report, String>,
}

pub struct Report {
    pub view: View,
    pub info: Value,
    pub software: Software,
    /// Whether it has `CLUSTER MIGRATESLOTS`.
    pub moves_atomically: bool,
    /// Whether it finds the cluster up.
    pub is_serving: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Software {
    pub product: Product,
    pub version: String,
    /// Tells Ringshard 0.1 from later releases, as it does Redis 7.2 and Valkey 8.
    pub has_field_ttls: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Product {
    Ringshard,
    Valkey,
    Redis,
}

impl Survey {
    /// Visits the node at `entry`, and every node that a visited one knows.
    pub fn take(entry: &str, network: &mut Network) -> Result<Self> {
        let mut nodes = vec![Node::visit(entry, network)?];
        let mut next = 0;
        while let Some(node) = nodes.get(next) {
            next += 1;
            let is_new = |member: &&Member| nodes.iter().all(|node| node.id() != member.peer.id);
            let others = node.report.iter().flat_map(|report| &report.view.others);
            let discovered: Vec<_> = others.filter(is_new).cloned().collect();
            ensure!(
                nodes.len() + discovered.len() <= MAX_NODES,
                "the cluster has more than {MAX_NODES} nodes"
            );
            nodes.extend(discovered.into_iter().map(|member| Node::visit_member(member, network)));
        }
        // The entry may have been reached by an address that the other nodes cannot use.
        let known_as =
            nodes[1..].iter().find_map(|node| node.report.as_ref().ok()?.view.member(nodes[0].id()));
        if let Some(peer) = known_as.map(|member| member.peer.clone()).filter(|peer| !peer.host().is_empty())
        {
            nodes[0].member.peer = peer;
        }
        nodes.sort_by_key(|node| (node.peer().host().to_owned(), node.peer().port()));
        Ok(Self { nodes })
    }

    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.iter().find(|node| node.id() == id)
    }

    /// The node that an operator means by an address or by the start of an id.
    pub fn find(&self, name: &str) -> Result<&Node> {
        let addresses = resolve(name).unwrap_or_default();
        let is_named = |node: &&Node| {
            let peer = node.peer();
            peer.address == name || addresses.contains(&peer.address) || peer.id.as_str().starts_with(name)
        };
        match self.nodes.iter().filter(|_| !name.is_empty()).filter(is_named).collect::<Vec<_>>()[..] {
            [node] => Ok(node),
            [] => Err(failure!("{name} is not the address or the start of the id of any member")),
            [first, second, ..] => Err(failure!("{name} could mean {first} or {second}")),
        }
    }

    /// Like [`Self::find`], for a master that answers.
    pub fn find_master(&self, name: &str) -> Result<&Node> {
        let node = self.find(name)?;
        node.reachable()?;
        ensure!(node.is_master(), "{node} is a replica, not a master");
        Ok(node)
    }

    pub fn reports(&self) -> impl Iterator<Item = (&Node, &Report)> {
        self.nodes.iter().filter_map(|node| Some((node, node.report.as_ref().ok()?)))
    }

    /// The masters that answered.
    pub fn masters(&self) -> impl Iterator<Item = &Node> {
        self.reports().map(|(node, _)| node).filter(|node| node.is_master())
    }

    pub fn replicas_of(&self, master: &Node) -> impl Iterator<Item = &Node> {
        let id = master.id();
        self.nodes.iter().filter(move |node| node.member.master == Some(id))
    }

    pub fn master_of(&self, replica: &Node) -> Option<&Node> {
        self.node(replica.member.master?)
    }

    pub fn unowned_slots(&self) -> SlotSet {
        self.nodes.iter().fold(Slot::all().collect(), |rest: SlotSet, node| rest.without(node.slots()))
    }

    /// The slots that some master is migrating or importing key by key.
    pub fn open_slots(&self) -> SlotSet {
        let masters = self.reports().filter(|(node, _)| node.is_master());
        masters.flat_map(|(_, report)| report.view.open.keys().copied()).collect()
    }

    /// Two nodes whose views differ.
    pub fn disagreement(&self) -> Option<(&Node, &Node)> {
        let (first, report) = self.reports().next()?;
        let configuration = report.view.configuration();
        self.reports()
            .find(|(_, other)| other.view.configuration() != configuration)
            .map(|(other, _)| (first, other))
    }
}

impl Node {
    /// Questions the node at an address that the operator gave.
    pub fn visit(address: &str, network: &mut Network) -> Result<Self> {
        ensure!(split_address(address).is_some(), "{address} is not an address of the form HOST:PORT");
        let candidates = resolve(address)?;
        let mut visits =
            candidates.iter().map(|address| Report::fetch(address, network).map(|report| (address, report)));
        let first = visits.next().ok_or_else(|| failure!("{address} has no IP address"))?;
        let (address, report) = first.or_else(|error| visits.find_map(Result::ok).ok_or(error))?;
        let mut member = report.view.myself.clone();
        member.peer.address = address.clone();
        Ok(Self { member, report: Ok(report) })
    }

    fn visit_member(hearsay: Member, network: &mut Network) -> Self {
        let report = match hearsay.peer.host() {
            "" => Err("its address is unknown".to_owned()),
            _ => Report::fetch(&hearsay.peer.address, network).map_err(|error| error.cause()),
        };
        match report {
            Ok(report) if report.view.myself.peer.id == hearsay.peer.id => {
                let member =
                    Member { peer: hearsay.peer, failed: hearsay.failed, ..report.view.myself.clone() };
                Self { member, report: Ok(report) }
            }
            Ok(_) => Self { member: hearsay, report: Err("another node answers at its address".to_owned()) },
            Err(reason) => Self { member: hearsay, report: Err(reason) },
        }
    }

    pub fn id(&self) -> NodeId {
        self.member.peer.id
    }

    pub fn peer(&self) -> &Peer {
        &self.member.peer
    }

    pub fn address(&self) -> &str {
        &self.member.peer.address
    }

    pub fn slots(&self) -> &SlotSet {
        &self.member.slots
    }

    pub fn is_master(&self) -> bool {
        self.member.master.is_none()
    }

    pub fn reachable(&self) -> Result<&Report> {
        self.report.as_ref().map_err(|reason| failure!("{self} is unreachable: {reason}"))
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.peer().fmt(f)
    }
}

impl Report {
    fn fetch(address: &str, network: &mut Network) -> Result<Self> {
        let info = network.ask(address, &request!["INFO"])?;
        let is_cluster_node = info.info_field("cluster_enabled") == Some("1");
        ensure!(is_cluster_node, "{address} is not in cluster mode: start it with `cluster-enabled yes`");
        let moves_atomically = network.has_command(address, "cluster|migrateslots");
        let software = Software::of(&info, network.has_command(address, "hpexpireat"));
        let (view, is_serving) = (network.view(address)?, network.is_serving(address)?);
        Ok(Self { view, software, info, moves_atomically, is_serving })
    }

    /// A numeric field of INFO, or 0.
    pub fn number(&self, field: &str) -> u64 {
        self.info.info_field(field).and_then(|number| number.parse().ok()).unwrap_or(0)
    }

    /// How many keys it holds, in all databases.
    pub fn keys(&self) -> u64 {
        self.databases().fold(0, |total, (_, keys)| total.saturating_add(keys))
    }

    /// Whether it is a replica with a working link to its master.
    pub fn is_linked(&self) -> bool {
        self.info.info_field("master_link_status") == Some("up")
    }

    fn databases(&self) -> impl Iterator<Item = (&str, u64)> {
        self.info.as_str().unwrap_or_default().lines().filter_map(|line| {
            let (name, counts) = line.split_once(":keys=")?;
            Some((name, counts.split(',').next()?.parse().ok()?))
        })
    }
}

impl Software {
    fn of(info: &Value, has_field_ttls: bool) -> Self {
        let named = |product, field| {
            Some(Self { product, version: info.info_field(field)?.to_owned(), has_field_ttls })
        };
        named(Product::Ringshard, "ringshard_version")
            .or_else(|| named(Product::Valkey, "valkey_version"))
            .or_else(|| named(Product::Redis, "redis_version"))
            .unwrap_or(Self { product: Product::Redis, version: String::new(), has_field_ttls })
    }

    /// False where `source` is known to serialise data in a format that this cannot read.
    pub fn reads_data_of(&self, source: &Self) -> bool {
        match (self.product, source.product) {
            (Product::Ringshard, Product::Redis) => self.has_field_ttls || source.release() < [8, 0],
            (Product::Ringshard, _) | (_, Product::Ringshard) => true,
            (Product::Redis, Product::Valkey) => source.release() < [9, 0] && self.release() >= [7, 2],
            (Product::Valkey, Product::Redis) => source.release() < [7, 4],
            (Product::Redis, Product::Redis) => self.newest_rdb_release() >= source.newest_rdb_release(),
            (Product::Valkey, Product::Valkey) => true,
        }
    }

    /// The release of Redis that brought in the RDB version which this one writes.
    fn newest_rdb_release(&self) -> Option<[u32; 2]> {
        [[8, 6], [7, 4], [7, 2], [7, 0]].into_iter().find(|&first| first <= self.release())
    }

    fn release(&self) -> [u32; 2] {
        let mut numbers = self.version.split('.').map(|number| number.parse().unwrap_or(0));
        [(); 2].map(|()| numbers.next().unwrap_or(0))
    }
}

impl fmt::Display for Software {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:?} {}", self.product, self.version)
    }
}

/// The IP addresses that `host:port` stands for, spelt as nodes spell them.
fn resolve(address: &str) -> Result<Vec<String>> {
    let Some(parts) = split_address(address) else { return Ok(Vec::new()) };
    let found = parts.to_socket_addrs().map_err(|error| failure!("cannot resolve {address}: {error}"))?;
    Ok(found.map(|found| join_address(&found.ip().to_string(), found.port())).collect())
}

//! The subcommands that describe the cluster, in the shapes that clients parse.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use super::on_bus::report;
use crate::base::slot::Slot;
use crate::cluster::message::Traits;
use crate::cluster::{Cluster, EndpointKind, Health, Node, NodeId, Refusal, SlotSet, Status, Viewer};
use crate::command::{Call, Error, Result};
use crate::drivers::cluster::arguments::{node_id, require_cluster, topology};
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::engine::features::addresses;
use crate::resp::Reply;

pub fn my_id(call: &mut Call, shard: &mut Shard) -> Result {
    call.reply.bulk(topology(shard)?.myself().id.as_bytes());
    Ok(())
}

pub fn my_shard_id(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    report(call, shard, session, |bus, reply| {
        reply.bulk(bus.cluster.myself().shard.as_bytes());
        Ok(())
    })
}

pub fn nodes(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let viewer = addresses::viewer_of(shard, call.caller);
    report(call, shard, session, move |bus, reply| {
        reply.verbatim(b"txt", bus.cluster.describe_all(viewer));
        Ok(())
    })
}

pub fn replicas(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    require_cluster(call)?;
    let (id, viewer) = (node_id(call.args.get(2))?, addresses::viewer_of(shard, call.caller));
    report(call, shard, session, move |bus, reply| {
        let cluster = &bus.cluster;
        if !cluster.node(id).ok_or(Refusal::UnknownNode(id))?.is_master() {
            return Err(Error::plain("The specified node is not a master"));
        }
        let mut replicas: Vec<_> = cluster.replicas_of(id).collect();
        replicas.sort_by_key(|node| node.id);
        reply.bulks(replicas.into_iter().map(|node| cluster.describe(node, viewer)).collect::<Vec<_>>());
        Ok(())
    })
}

pub fn count_failure_reports(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    require_cluster(call)?;
    let id = node_id(call.args.get(2))?;
    report(call, shard, session, move |bus, reply| {
        reply.integer(bus.cluster.failure_reports(bus.cluster.node(id).ok_or(Refusal::UnknownNode(id))?));
        Ok(())
    })
}

pub fn info(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    report(call, shard, session, |bus, reply| {
        let cluster = &bus.cluster;
        let slots = |counts: fn(&Node) -> bool| -> usize {
            cluster.nodes().iter().filter(|node| counts(node)).map(|node| node.slots.len()).sum()
        };
        let mut text = String::new();
        let mut field = |name: &str, value: &dyn Display| _ = write!(text, "{name}:{value}\r\n");
        field("cluster_state", &if cluster.status() == Status::Ok { "ok" } else { "fail" });
        field("cluster_slots_assigned", &slots(|_| true));
        field("cluster_slots_ok", &slots(Node::is_healthy));
        field("cluster_slots_pfail", &slots(|node| node.health == Health::Suspected));
        field("cluster_slots_fail", &slots(Node::has_failed));
        field("cluster_known_nodes", &cluster.known_nodes());
        field("cluster_size", &cluster.nodes().iter().filter(|node| node.is_voter()).count());
        field("cluster_current_epoch", &cluster.current_epoch());
        field("cluster_my_epoch", &cluster.shard_epoch());
        for (way, counts) in [("sent", &cluster.traffic().sent), ("received", &cluster.traffic().received)] {
            for (kind, count) in counts.iter() {
                field(&format!("cluster_stats_messages_{kind}_{way}"), &count);
            }
            field(&format!("cluster_stats_messages_{way}"), &counts.total);
        }
        field("total_cluster_links_buffer_limit_exceeded", &bus.overflows);
        field("total_cluster_publications_dropped", &bus.dropped_publications);
        reply.verbatim(b"txt", text);
        Ok(())
    })
}

pub fn links(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    report(call, shard, session, |bus, reply| {
        let mut links: Vec<_> = bus.cluster.links().collect();
        links.sort_by_key(|link| (link.node, link.is_inbound));
        reply.array(links.len());
        for link in links {
            let backlog = bus.backlog(link.link);
            reply.map(6);
            text_field(reply, "direction", if link.is_inbound { "from" } else { "to" });
            text_field(reply, "node", link.node.as_str());
            number_field(reply, "create-time", link.created);
            text_field(reply, "events", if backlog > 0 { "rw" } else { "r" });
            number_field(reply, "send-buffer-allocated", backlog as u64);
            number_field(reply, "send-buffer-used", backlog as u64);
        }
        Ok(())
    })
}

pub fn slots(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let (kind, viewer) = (addresses::endpoint_kind(shard), addresses::viewer_of(shard, call.caller));
    report(call, shard, session, move |bus, reply| {
        let (nodes, mut ranges) = (nodes_as_reached(&bus.cluster, viewer), Vec::new());
        let mut servers: BTreeMap<NodeId, Vec<&Node>> = nodes.iter().map(|it| (it.id, vec![&**it])).collect();
        for replica in nodes.iter().map(Cow::as_ref).filter(|node| health(node) == "online") {
            if let Some(servers) = replica.role.master().and_then(|master| servers.get_mut(&master)) {
                servers.push(replica);
            }
        }
        for servers in servers.values() {
            let own = ranges_by_ports(&servers[0].slots, servers, viewer);
            ranges.extend(own.into_iter().map(|range| (range, servers)));
        }
        ranges.sort_unstable_by_key(|(range, _)| *range);
        reply.array(ranges.len());
        for ((first, last), servers) in ranges {
            reply.array(2 + servers.len());
            reply.integer(first.index());
            reply.integer(last.index());
            servers
                .iter()
                .for_each(|node| write_slot_server(reply, first, node, bus.zone_of(node.id), kind, viewer));
        }
        Ok(())
    })
}

/// The nodes by id, so that every node lists them alike: clients take another order for a change of topology.
///
/// A node that no other has met does not know its IP, and some clients skip a node that has none.
fn nodes_as_reached(cluster: &Cluster, viewer: Viewer) -> Vec<Cow<'_, Node>> {
    let mut nodes: Vec<Cow<Node>> = cluster.nodes().iter().map(Cow::Borrowed).collect();
    nodes.sort_by_key(|node| node.id);
    let myself = nodes.iter_mut().find(|node| node.id == cluster.myself().id);
    if let Some(myself) = myself.filter(|node| node.address.ip.is_none()) {
        myself.to_mut().address.ip = viewer.reached_at;
    }
    nodes
}

fn ports_for(slot: Slot, servers: &[&Node], viewer: Viewer) -> Vec<u16> {
    servers.iter().map(|node| viewer.port_for(slot, &node.address, &node.names)).collect()
}

/// The ranges of slots, cut wherever one of their servers has another port for them.
fn ranges_by_ports(slots: &SlotSet, servers: &[&Node], viewer: Viewer) -> Vec<(Slot, Slot)> {
    let mut ranges = Vec::new();
    let has_core_ports = servers.iter().any(|node| node.names.core_ports.is_some());
    for (mut first, last) in slots.ranges() {
        let run_ends = (first.index() | (Slot::RUN - 1)..last.index()).step_by(Slot::RUN);
        for end in run_ends.take_while(|_| has_core_ports).filter_map(Slot::new) {
            let differs = |next: &Slot| ports_for(*next, servers, viewer) != ports_for(end, servers, viewer);
            if let Some(next) = end.next().filter(differs) {
                ranges.push((std::mem::replace(&mut first, next), end));
            }
        }
        ranges.push((first, last));
    }
    ranges
}

/// The preferred name first, and the others in a map at the end.
fn write_slot_server(
    reply: &mut Reply,
    slot: Slot,
    node: &Node,
    zone: Option<&str>,
    kind: EndpointKind,
    viewer: Viewer,
) {
    let Node { address, names, .. } = node;
    reply.array(4);
    reply.bulk_or_null((kind != EndpointKind::Unknown).then(|| viewer.endpoint(kind, address, names)));
    reply.integer(viewer.port_for(slot, address, names));
    reply.bulk(node.id.as_bytes());
    let ip = (kind != EndpointKind::Ip).then(|| ("ip", viewer.ip(address, names)));
    let hostname = names.hostname.as_deref().filter(|_| kind != EndpointKind::Hostname);
    let zone = zone.map(|zone| ("availability-zone", zone.to_owned()));
    let others: Vec<_> =
        ip.into_iter().chain(hostname.map(|name| ("hostname", name.to_owned()))).chain(zone).collect();
    reply.map(others.len());
    others.iter().for_each(|(name, value)| text_field(reply, name, value));
}

pub fn shards(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let (kind, viewer) = (addresses::endpoint_kind(shard), addresses::viewer_of(shard, call.caller));
    report(call, shard, session, move |bus, reply| {
        let nodes = nodes_as_reached(&bus.cluster, viewer);
        let mut shards: BTreeMap<NodeId, Vec<&Node>> = BTreeMap::new();
        for node in nodes.iter().map(Cow::as_ref) {
            let master = node.role.master().and_then(|id| bus.cluster.node(id));
            shards.entry(master.unwrap_or(node).shard).or_default().push(node);
        }
        // To a client, slots that are at other ports are another shard.
        let mut listed = Vec::new();
        for members in shards.values_mut() {
            members.sort_by_key(|node| (!node.is_voter(), node.id));
            let slots = members.iter().fold(SlotSet::default(), |slots, node| slots.union(&node.slots));
            let mut by_ports: BTreeMap<Vec<u16>, Vec<(Slot, Slot)>> = BTreeMap::new();
            for range in ranges_by_ports(&slots, members, viewer) {
                by_ports.entry(ports_for(range.0, members, viewer)).or_default().push(range);
            }
            let groups = by_ports.into_values().chain(slots.is_empty().then(Vec::new));
            listed.extend(groups.map(|ranges| (ranges, members.clone())));
        }
        reply.array(listed.len());
        for (ranges, members) in listed {
            reply.map(2);
            reply.bulk("slots");
            reply.array(2 * ranges.len());
            ranges.iter().copied().flat_map(<[_; 2]>::from).for_each(|slot| reply.integer(slot.index()));
            reply.bulk("nodes");
            reply.array(members.len());
            let slot = ranges.first().map(|range| range.0);
            members
                .iter()
                .for_each(|node| write_shard_member(reply, slot, node, bus.zone_of(node.id), kind, viewer));
        }
        Ok(())
    })
}

fn write_shard_member(
    reply: &mut Reply,
    slot: Option<Slot>,
    node: &Node,
    zone: Option<&str>,
    kind: EndpointKind,
    viewer: Viewer,
) {
    let Node { address, names, .. } = node;
    let ports =
        [("port", false), ("tls-port", true)].into_iter().filter(|&(_, tls)| address.client_port(tls) != 0);
    reply.map(6 + ports.clone().count() + names.hostname.iter().len() + zone.iter().len());
    text_field(reply, "id", node.id.as_str());
    ports.for_each(|(name, tls)| {
        let viewer = Viewer { tls, ..viewer };
        let port = slot.map_or(viewer.port(address, names), |slot| viewer.port_for(slot, address, names));
        number_field(reply, name, port.into())
    });
    text_field(reply, "ip", &viewer.ip(address, names));
    text_field(reply, "endpoint", &viewer.endpoint(kind, address, names));
    names.hostname.iter().for_each(|hostname| text_field(reply, "hostname", hostname));
    text_field(reply, "role", if node.is_master() { "master" } else { "replica" });
    number_field(reply, "replication-offset", node.offset);
    text_field(reply, "health", health(node));
    zone.into_iter().for_each(|zone| text_field(reply, "availability-zone", zone));
}

/// A replica is of use to clients once it has its master's data.
fn health(node: &Node) -> &'static str {
    let has_data = node.traits.map_or(node.offset > 0, |traits| traits.contains(Traits::HOLDS_DATA));
    match node.health {
        Health::Failed { .. } => "fail",
        _ if node.is_master() || has_data => "online",
        _ => "loading",
    }
}

fn text_field(reply: &mut Reply, name: &str, value: &str) {
    reply.bulk(name);
    reply.bulk(value);
}

fn number_field(reply: &mut Reply, name: &str, value: u64) {
    reply.bulk(name);
    reply.integer(i64::try_from(value).unwrap_or(i64::MAX));
}

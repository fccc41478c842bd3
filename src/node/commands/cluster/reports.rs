//! The subcommands that describe the cluster, in the shapes that clients parse.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use super::{node_id, report, require_cluster, topology};
use crate::cluster::message::Traits;
use crate::cluster::{EndpointKind, Health, Node, NodeId, Refusal, SlotSet, Status, Viewer};
use crate::command::{Call, Error, Result};
use crate::node::{Session, Shard};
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
    let viewer = shard.viewer(call.caller);
    report(call, shard, session, move |bus, reply| {
        reply.verbatim(b"txt", bus.cluster.describe_all(viewer));
        Ok(())
    })
}

pub fn replicas(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    require_cluster(call)?;
    let (id, viewer) = (node_id(call.args.get(2))?, shard.viewer(call.caller));
    report(call, shard, session, move |bus, reply| {
        let cluster = &bus.cluster;
        if !cluster.node(id).ok_or(Refusal::UnknownNode(id))?.is_master() {
            return Err(Error::plain("The specified node is not a master"));
        }
        reply.bulks(cluster.replicas_of(id).map(|node| cluster.describe(node, viewer)).collect::<Vec<_>>());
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
        reply.array(bus.cluster.links().count());
        for link in bus.cluster.links() {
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
    let (kind, viewer) = (shard.endpoint_kind(), shard.viewer(call.caller));
    report(call, shard, session, move |bus, reply| {
        let mut ranges = Vec::new();
        let mut replicas: BTreeMap<NodeId, Vec<&Node>> = BTreeMap::new();
        for node in bus.cluster.nodes() {
            ranges.extend(node.slots.ranges().map(|range| (range, node)));
            if let Some(master) = node.role.master().filter(|_| health(node) == "online") {
                replicas.entry(master).or_default().push(node);
            }
        }
        ranges.sort_unstable_by_key(|(range, _)| *range);
        reply.array(ranges.len());
        for ((first, last), master) in ranges {
            let replicas = replicas.get(&master.id).map_or(&[][..], Vec::as_slice);
            reply.array(3 + replicas.len());
            reply.integer(first.index());
            reply.integer(last.index());
            [master].iter().chain(replicas).for_each(|node| write_slot_server(reply, node, kind, viewer));
        }
        Ok(())
    })
}

/// The preferred name first, and the others in a map at the end.
fn write_slot_server(reply: &mut Reply, node: &Node, kind: EndpointKind, viewer: Viewer) {
    let Node { address, names, .. } = node;
    reply.array(4);
    reply.bulk_or_null((kind != EndpointKind::Unknown).then(|| viewer.endpoint(kind, address, names)));
    reply.integer(usize::from(viewer.port(address, names)));
    reply.bulk(node.id.as_bytes());
    let ip = (kind != EndpointKind::Ip).then(|| ("ip", viewer.ip(address, names)));
    let hostname = names.hostname.as_deref().filter(|_| kind != EndpointKind::Hostname);
    let others: Vec<_> = ip.into_iter().chain(hostname.map(|name| ("hostname", name.to_owned()))).collect();
    reply.map(others.len());
    others.iter().for_each(|(name, value)| text_field(reply, name, value));
}

pub fn shards(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let (kind, viewer) = (shard.endpoint_kind(), shard.viewer(call.caller));
    report(call, shard, session, move |bus, reply| {
        let mut shards: BTreeMap<NodeId, Vec<&Node>> = BTreeMap::new();
        for node in bus.cluster.nodes() {
            let master = node.role.master().and_then(|id| bus.cluster.node(id));
            shards.entry(master.unwrap_or(node).shard).or_default().push(node);
        }
        reply.array(shards.len());
        for mut members in shards.into_values() {
            members.sort_by_key(|node| (!node.is_voter(), node.id));
            let slots = members.iter().fold(SlotSet::default(), |slots, node| slots.union(&node.slots));
            reply.map(2);
            reply.bulk("slots");
            reply.array(2 * slots.ranges().len());
            slots.ranges().flat_map(<[_; 2]>::from).for_each(|slot| reply.integer(slot.index()));
            reply.bulk("nodes");
            reply.array(members.len());
            members.iter().for_each(|node| write_shard_member(reply, node, kind, viewer));
        }
        Ok(())
    })
}

fn write_shard_member(reply: &mut Reply, node: &Node, kind: EndpointKind, viewer: Viewer) {
    let Node { address, names, .. } = node;
    let ports =
        [("port", false), ("tls-port", true)].into_iter().filter(|&(_, tls)| address.client_port(tls) != 0);
    reply.map(6 + ports.clone().count() + names.hostname.iter().len());
    text_field(reply, "id", node.id.as_str());
    ports.for_each(|(name, tls)| {
        number_field(reply, name, Viewer { tls, ..viewer }.port(address, names).into())
    });
    text_field(reply, "ip", &viewer.ip(address, names));
    text_field(reply, "endpoint", &viewer.endpoint(kind, address, names));
    names.hostname.iter().for_each(|hostname| text_field(reply, "hostname", hostname));
    text_field(reply, "role", if node.is_master() { "master" } else { "replica" });
    number_field(reply, "replication-offset", node.offset);
    text_field(reply, "health", health(node));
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

//! `create`: the plan that joins empty nodes into a cluster, or finishes doing so.

use super::{ensure_compatible, ensure_empty, placement};
use crate::base::slot::Slot;
use crate::cluster::SlotSet;
use crate::tools::admin::error::{Result, ensure};
use crate::tools::admin::network::Network;
use crate::tools::admin::step::{Plan, Step};
use crate::tools::admin::survey::Node;

/// Fewer masters cannot form a majority once one of them is down.
const MASTERS_FOR_FAILOVER: usize = 3;

pub fn create(addresses: &[String], replicas: usize, network: &mut Network) -> Result<Plan> {
    let masters = addresses.len() / (replicas + 1);
    ensure!(masters > 0, "a master with {replicas} replica(s) needs {} nodes", replicas + 1);
    let nodes: Vec<_> =
        addresses.iter().map(|address| Node::visit(address, network)).collect::<Result<_>>()?;
    let mut are_joined = true;
    for (index, node) in nodes.iter().enumerate() {
        ensure!(nodes[..index].iter().all(|earlier| earlier.id() != node.id()), "{node} is named twice");
        let known = &node.reachable()?.view.others;
        let knows_no_outside_node =
            known.iter().all(|other| nodes.iter().any(|node| node.id() == other.peer.id));
        ensure!(knows_no_outside_node, "{node} already belongs to a cluster");
        are_joined &= known.len() + 1 == nodes.len();
    }

    let hosts: Vec<_> = nodes.iter().map(|node| node.peer().host()).collect();
    let (mut steps, mut replications, mut warnings) = (Vec::new(), Vec::new(), Vec::new());
    for (index, shard) in placement::shards(&hosts, masters).iter().enumerate() {
        let master = &nodes[shard[0]];
        let slots: SlotSet =
            Slot::all().filter(|slot| slot.index() * masters / Slot::COUNT == index).collect();
        if *master.slots() != slots {
            ensure_fresh_master(master)?;
            steps.push(Step::Found { node: master.peer().clone(), slots, epoch: index as u64 + 1 });
        }
        for replica in shard[1..].iter().map(|&node| &nodes[node]) {
            if replica.member.master != Some(master.id()) {
                ensure_fresh_master(replica)?;
                ensure_compatible(master, replica)?;
                replications.push(Step::replicate(replica, master));
            }
        }
        if shard.len() > 1 && shard.iter().all(|&node| hosts[node] == hosts[shard[0]]) {
            warnings.push(format!("{master} has no replica on another host"));
        }
    }
    if masters < MASTERS_FOR_FAILOVER {
        warnings.push(format!("automatic failover needs at least {MASTERS_FOR_FAILOVER} masters"));
    }

    let mut members: Vec<_> = nodes.iter().map(|node| node.peer().clone()).collect();
    if !are_joined {
        nodes.iter().filter(|node| node.is_master()).try_for_each(ensure_no_keys_of_its_own)?;
        steps.push(Step::Join { nodes: std::mem::take(&mut members) });
    }
    steps.extend(replications);
    Ok(Plan { members, steps, warnings })
}

fn ensure_fresh_master(node: &Node) -> Result {
    ensure!(node.is_master(), "{node} is already a replica");
    ensure_empty(node)
}

/// A node may have its slots from an interrupted run, but then no client can have written to it yet.
fn ensure_no_keys_of_its_own(node: &Node) -> Result {
    let report = node.reachable()?;
    if report.keys() > 0 && report.view.others.is_empty() { ensure_empty(node) } else { Ok(()) }
}

//! Cluster mode on real processes.

mod addresses;
mod bus;
mod commands;
pub mod core_ports;
mod extensions;
mod failover;
mod handover;
mod journal;
mod membership;
mod partition;
mod restarts;
mod routing;
mod scan;

use std::time::Instant;

use crate::support::*;

const ONE: Kind = Kind::Ringshard(1);
const FOUR: Kind = Kind::Ringshard(4);

/// With three masters, `b` (slot 3300) is on the first, `c` (7365) on the second and `a` (15495) on the third.
const KEY_ON: [&str; 3] = ["b", "c", "a"];

/// Short enough to wait for, and long enough that a loaded machine causes no failover and loses no `MEET`.
const HASTY_SECONDS: u64 = 3;

/// A node that notices a failure soon.
fn hasty(spec: impl Into<Spec>) -> Spec {
    spec.into().with(&format!("cluster-node-timeout {}", HASTY_SECONDS * 1000))
}

fn cluster_info(node: &Server, field: &str) -> String {
    node.run("CLUSTER INFO").info_field(field).unwrap_or_default().to_owned()
}

/// The fields of a node's line in another's `CLUSTER NODES`, or none if it is not known there.
fn line(viewer: &Server, id: &str) -> Vec<String> {
    let nodes = viewer.connect().text("CLUSTER NODES");
    let line = nodes.lines().find(|line| line.starts_with(id));
    line.into_iter().flat_map(|line| line.split(' ')).map(str::to_owned).collect()
}

fn has_flag(viewer: &Server, id: &str, flag: &str) -> bool {
    line(viewer, id).get(2).is_some_and(|flags| flags.split(',').any(|each| each == flag))
}

fn is_master(node: &Server) -> bool {
    node.info("role") == "master"
}

fn is_linked_replica(node: &Server) -> bool {
    node.run("INFO replication").info_field("master_link_status") == Some("up")
}

/// Waits until so many replicas have all that their master has acknowledged before the returned time.
fn replicate_all(master: &Server, replicas: i64) -> Instant {
    let (before, mut connection) = (Instant::now(), master.connect());
    let offset: u64 = connection.info("master_repl_offset").parse().unwrap();
    wait_until("the replicas have caught up", || {
        // Asking makes them tell their offsets at once.
        connection.run(format!("WAIT {} 20", replicas + 1));
        let info = connection.run("INFO replication");
        (0..replicas).all(|index| {
            let line = info.info_field(&format!("slave{index}")).unwrap_or_default();
            let acknowledged =
                line.split(',').find_map(|field| field.strip_prefix("offset=")?.parse::<u64>().ok());
            line.contains("state=online") && acknowledged >= Some(offset)
        })
    });
    before
}

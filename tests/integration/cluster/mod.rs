//! Cluster mode on real processes.

mod addresses;
mod bus;
mod commands;
mod membership;
mod routing;

use crate::support::*;

const ONE: Kind = Kind::Ringshard(1);
const FOUR: Kind = Kind::Ringshard(4);

/// With three masters, `b` (slot 3300) is on the first, `c` (7365) on the second and `a` (15495) on the third.
const KEY_ON: [&str; 3] = ["b", "c", "a"];

/// A node that notices a failure within a second.
fn hasty(spec: impl Into<Spec>) -> Spec {
    spec.into().with("cluster-node-timeout 1000")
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

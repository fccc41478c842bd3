//! `ringshard cluster`, run as an operator would run it.

mod inspecting;
mod membership;
mod moving;
mod peers;
mod repairing;
mod up;

use std::process::Command;

use serde_json::Value as Json;

use crate::support::*;

const RINGSHARD: Kind = Kind::Ringshard(2);
const RINGSHARD_1: Kind = Kind::Ringshard(1);
const RINGSHARD_4: Kind = Kind::Ringshard(4);
const KEYS: i64 = 500;

/// `ringshard cluster` with these arguments, in which `@2` stands for the address of node 2.
fn command(cluster: &Cluster, arguments: &str) -> Command {
    let addressed = cluster.nodes.iter().enumerate().rev();
    let arguments = addressed.fold(arguments.to_owned(), |text, (index, node)| {
        text.replace(&format!("@{index}"), &node.address())
    });
    let mut command = ringshard();
    command.arg("cluster").args(arguments.split_whitespace()).env_remove("RINGSHARD_PASSWORD");
    command
}

#[track_caller]
fn admin(cluster: &Cluster, arguments: &str) -> Finished {
    run(&mut command(cluster, arguments))
}

#[track_caller]
fn admin_json(cluster: &Cluster, arguments: &str) -> Json {
    serde_json::from_str(&admin(cluster, &format!("{arguments} --json")).success()).unwrap()
}

/// Starts a node outside the cluster, and returns its index.
fn start_outsider(cluster: &mut Cluster, node: impl Into<Spec>) -> usize {
    cluster.nodes.extend(Cluster::unjoined([node]).nodes);
    cluster.nodes.len() - 1
}

/// The slots, and any open moves, on a node's own line of CLUSTER NODES.
fn slots_of(node: &Server) -> String {
    own_line(node)[8..].join(" ")
}

/// The id of a replica's master, or `-`.
fn master_of(node: &Server) -> String {
    own_line(node).swap_remove(3)
}

fn own_line(node: &Server) -> Vec<String> {
    let nodes = node.connect().text("CLUSTER NODES");
    nodes.lines().find(|line| line.contains("myself")).unwrap().split(' ').map(String::from).collect()
}

fn known_nodes(node: &Server) -> usize {
    node.connect().text("CLUSTER NODES").lines().count()
}

fn fill(cluster: &Cluster) {
    let mut client = cluster.client();
    for number in 0..KEYS {
        assert!(client.call(&request!["SET", format!("key:{number}"), number]).unwrap().is_ok());
    }
}

#[track_caller]
fn await_clean_check(cluster: &Cluster, member: usize) {
    wait_until("the check passes", || {
        let check = admin(cluster, &format!("check @{member}"));
        print!("{}", check.stdout);
        check.status.success()
    });
}

/// Requires what [`fill`] wrote, and a cluster without faults around `member`.
#[track_caller]
fn assert_whole(cluster: &Cluster, member: usize) {
    await_clean_check(cluster, member);
    let options = ringshard::client::Options { timeout: WAIT_TIMEOUT, ..Default::default() };
    let mut client = ringshard::client::ClusterClient::new(vec![cluster[member].address()], options);
    for number in 0..KEYS {
        let get = request!["GET", format!("key:{number}")];
        assert_eq!(client.call(&get).unwrap().as_integer(), Some(number), "{get}");
    }
}

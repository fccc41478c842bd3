//! The four cluster clients at work while slots move and masters change.

use std::time::{SystemTime, UNIX_EPOCH};

use super::driver::{Driver, KEYS, Library, Sets, wait_for_a_clean_round};
use crate::support::*;

/// So long that a busy host causes no failover.
const CALM: &str = "cluster-node-timeout 30000";
const ALERT: &str = "cluster-node-timeout 1500";

#[test]
fn every_library_works_through_resharding_and_failovers() {
    reshard_and_fail_over(&Server::ringshard(4), &Library::ALL);
}

#[test]
fn a_port_per_core_works_through_resharding_and_failovers() {
    reshard_and_fail_over(
        &Server::ringshard(4).with("port-per-core yes"),
        &[Library::RedisPy, Library::Ioredis],
    );
}

#[test]
fn with_a_port_per_core_no_request_is_forwarded() {
    let forwarded = |port_per_core: &str| -> u64 {
        let cluster =
            Cluster::of(vec![Server::ringshard(4).with(&format!("port-per-core {port_per_core}")); 2]);
        let entries = if port_per_core == "yes" { 8 } else { 2 };
        wait_until("the nodes know each other's ports", || {
            cluster.nodes.iter().all(|node| node.run("CLUSTER SHARDS").items().len() == entries)
        });
        let mut drivers =
            [Library::RedisPy, Library::Ioredis].map(|library| library.start(&cluster[0].address()));
        wait_for_a_clean_round(&mut drivers);
        cluster.nodes.iter().map(|node| node.info("total_forwarded_commands").parse::<u64>().unwrap()).sum()
    };
    assert!(forwarded("no") > 0);
    assert_eq!(forwarded("yes"), 0);
}

#[test]
fn every_library_works_with_a_cluster_of_one_node() {
    let cluster = Cluster::of([Kind::Ringshard(1)]);
    let mut drivers = Library::ALL.map(|library| library.start(&cluster[0].address()));
    wait_for_a_clean_round(&mut drivers);
    let histories = drivers.map(Driver::stop);
    let sets = Library::Ioredis.census(&cluster[0].address());
    for history in histories {
        history.assert_undisturbed(0..history.outcomes.len());
        history.assert_held(&sets, 0..0);
    }
}

/// Takes the libraries through three kinds of slot move, a handover and a crash, in a cluster of nodes like `spec`.
/// Only the crash may show as an error, or lose writes.
fn reshard_and_fail_over(spec: &Spec, libraries: &[Library]) {
    let spec = spec.clone().with(CALM).with("cluster-replica-validity-factor 0");
    let mut cluster = Cluster::of(vec![spec.clone(); 3]).with_replicas([spec]);
    let address = cluster[1].address();
    let mut drivers: Vec<_> = libraries.iter().map(|library| library.start(&address)).collect();
    wait_for_a_clean_round(&mut drivers);

    reshard(&cluster, &mut drivers);
    hand_over(&cluster, 3);
    wait_for_a_clean_round(&mut drivers);

    let replicated = progress(&mut drivers);
    let offset = |node: &Server| node.info("master_repl_offset").parse::<u64>().unwrap();
    let goal = offset(&cluster[3]);
    wait_until("the replica has the writes so far", || offset(&cluster[0]) >= goal);
    set_on_survivors(&cluster, ALERT);
    renew_lease(&cluster, 3);
    cluster[3].kill();
    let killed = progress(&mut drivers);
    wait_until("the replica has taken over", || cluster[0].info("role") == "master");
    set_on_survivors(&cluster, CALM);
    cluster.wait_until_settled_among(0..3);
    wait_for_a_clean_round(&mut drivers);

    let histories: Vec<_> = drivers.into_iter().map(Driver::stop).collect();
    wait_until("their last writes are done", || {
        cluster.nodes[..3].iter().all(|node| node.info("connected_clients") == "1")
    });
    let sets = read_sets(&cluster, libraries);
    for (index, history) in histories.iter().enumerate() {
        history.assert_undisturbed(0..replicated[index]);
        history.assert_held(&sets, replicated[index]..killed[index] + 1);
        assert_eq!(history.library.census(&address), sets, "{:?}", history.library);
    }
}

fn reshard(cluster: &Cluster, drivers: &mut [Driver]) {
    let addresses = cluster.addresses();
    let size = |index: usize| cluster[index].connect().integer("DBSIZE");
    let slot =
        |number| cluster[0].connect().integer(request!["CLUSTER", "KEYSLOT", Library::RedisPy.key(number)]);

    let before = size(0);
    admin(&format!("reshard {0} --to {0} --range 8000-12999", addresses[0])).success();
    assert!(size(0) > before);
    wait_for_a_clean_round(drivers);
    cluster.wait_until_settled();

    let slots: Vec<_> =
        (0..KEYS).map(slot).filter(|&slot| slot < 3000).map(|slot| slot.to_string()).collect();
    let before = size(1);
    admin(&format!("reshard {0} --to {0} --key-by-key --range {1}", addresses[1], slots.join(","))).success();
    assert!(size(1) > before);
    wait_for_a_clean_round(drivers);
    cluster.wait_until_settled();

    // A move that is held open, so that every library meets ASK.
    let (source, target, slot) = (&cluster[1], &cluster[2], &slots[0]);
    target.run(request!["CLUSTER", "SETSLOT", slot, "IMPORTING", source.id()]);
    source.run(request!["CLUSTER", "SETSLOT", slot, "MIGRATING", target.id()]);
    let keys = source.run(request!["CLUSTER", "GETKEYSINSLOT", slot, 100]);
    assert_eq!(keys.items().len(), drivers.len());
    for key in keys.items() {
        source.run(request!["MIGRATE", "127.0.0.1", target.port, key.as_str().unwrap(), 0, 60_000]);
    }
    wait_for_a_clean_round(drivers);
    admin(&format!("fix {}", addresses[1])).success();
    wait_for_a_clean_round(drivers);
    cluster.wait_until_settled();
}

/// A handover is given up after five seconds, which a busy host can exceed.
fn hand_over(cluster: &Cluster, replica: usize) {
    wait_until("the replica is the master", || {
        print!("{}", admin(&format!("failover {}", cluster[replica].address())).output());
        cluster[replica].info("role") == "master"
    });
    cluster.wait_until_settled();
    wait_until("the old master follows it", || {
        cluster[0].run("INFO replication").info_field("master_link_status") == Some("up")
    });
}

/// The other masters elect no successor while the lease that they last gave runs, so this trades it for a short one.
fn renew_lease(cluster: &Cluster, master: usize) {
    let last_pong = |id: &str| {
        let nodes = cluster[master].connect().text("CLUSTER NODES");
        nodes
            .lines()
            .find(|line| line.starts_with(id))
            .unwrap()
            .split(' ')
            .nth(5)
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
    cluster[master].run(format!("CONFIG SET {ALERT}"));
    // A pong may also come unasked, but the master now pings twice a second.
    for id in [cluster[1].id(), cluster[2].id()] {
        wait_until("the lease is renewed", || last_pong(&id) > now + 1000);
    }
}

fn admin(arguments: &str) -> Finished {
    run(ringshard().arg("cluster").args(arguments.split(' ')).arg("--yes").env_remove("RINGSHARD_PASSWORD"))
}

fn set_on_survivors(cluster: &Cluster, directive: &str) {
    cluster.nodes[..3].iter().for_each(|node| _ = node.run(format!("CONFIG SET {directive}")));
}

/// The number of the write that each driver is at.
fn progress(drivers: &mut [Driver]) -> Vec<usize> {
    drivers.iter_mut().map(|driver| driver.outcomes().len()).collect()
}

/// The libraries' sets, read without their help.
fn read_sets(cluster: &Cluster, libraries: &[Library]) -> Sets {
    let mut client = cluster.client();
    let read = |key: String| {
        let members = wait_for("the set is served", || {
            client.call(&request!["SMEMBERS", &key]).ok().filter(|reply| reply.as_error().is_none())
        });
        (key, members.items().iter().map(|member| member.as_integer().unwrap() as usize).collect())
    };
    libraries.iter().flat_map(|library| (0..KEYS).map(|number| library.key(number))).map(read).collect()
}

//! Building a cluster with the stock tool, restarting it, and removing nodes from it.

use std::fs;

use super::*;

#[test]
fn redis_cli_creates_and_checks_clusters() {
    for kinds in [[ONE, FOUR, ONE], [FOUR, Kind::Valkey, Kind::Redis]] {
        let cluster = Cluster::unjoined(kinds);
        redis_cli(&format!("--cluster create {} --cluster-yes", cluster.addresses().join(" "))).success();
        cluster.wait_until_settled();
        for (node, key) in cluster.nodes.iter().zip(KEY_ON) {
            assert!(
                redis_cli(&format!("--cluster check {}", node.address()))
                    .success()
                    .contains("All 16384 slots covered")
            );
            assert!(cluster.call(format!("SET {key} 1")).is_ok());
            node.connect().check("DBSIZE", "1");
        }
    }
}

#[test]
fn gossip_introduces_nodes_of_every_kind_and_settles_their_epochs() {
    let cluster = Cluster::unjoined([ONE, Kind::Valkey, ONE, Kind::Redis].map(hasty));
    cluster[0].run("CLUSTER ADDSLOTSRANGE 0 16383");
    for pair in cluster.nodes.windows(2) {
        pair[0].run(format!("CLUSTER MEET 127.0.0.1 {}", pair[1].port));
    }
    cluster.wait_until_settled();
    wait_until("each master has an epoch of its own", || {
        let epochs = cluster.nodes.iter().map(|node| cluster_info(node, "cluster_my_epoch"));
        epochs.collect::<std::collections::BTreeSet<_>>().len() == 4
    });
}

#[test]
fn a_node_resumes_from_its_own_file_and_from_valkeys() {
    let mut cluster = Cluster::of([ONE, Kind::Valkey, Kind::Redis].map(hasty));
    let ids: Vec<String> = cluster.nodes.iter().map(Server::id).collect();
    for (index, kind) in [Kind::Valkey, FOUR, ONE].into_iter().enumerate() {
        cluster[index].kill();
        cluster[index].spec = hasty(kind).with("cluster-enabled yes");
    }
    cluster.nodes.iter_mut().for_each(Server::restart);
    cluster.wait_until_settled();
    assert_eq!(cluster.nodes.iter().map(Server::id).collect::<Vec<_>>(), ids);
}

#[test]
fn start_up_stops_at_a_file_in_use_a_damaged_file_and_a_bus_port_in_use() {
    let spec = Server::ringshard(1).with("cluster-enabled yes");
    let first = spec.start();
    // The lock must pass to the file that replaces the first.
    first.run("CLUSTER SAVECONFIG");
    let shared = format!("cluster-config-file {}", first.path("nodes.conf").display());
    spec.clone().with(&shared).spawn().finish().failure("another node is using");

    let text = fs::read_to_string(first.path("nodes.conf")).unwrap().replace("connected", "connected 99999");
    let mut damaged = spec.clone().file("nodes.conf", &text).spawn();
    damaged.finish().failure("line 1 has a malformed slot");
    assert_eq!(fs::read_to_string(damaged.path("nodes.conf")).unwrap(), text);

    let taken = format!("cluster-port {}", first.port + 10_000);
    spec.with(&taken).spawn().finish().failure("--cluster-port");
}

#[test]
fn a_change_that_cannot_be_saved_is_reported_and_saved_when_it_can_be() {
    let node = Server::ringshard(1).with("cluster-enabled yes").start();
    let mut connection = node.connect();
    connection.run("CLUSTER SAVECONFIG");
    wait_until("a folder is in the file's way", || {
        fs::remove_file(node.path("nodes.conf"))
            .and_then(|()| fs::create_dir(node.path("nodes.conf")))
            .is_ok()
    });
    connection.fails("CLUSTER ADDSLOTS 7", "error saving the cluster node config");
    fs::remove_dir(node.path("nodes.conf")).unwrap();
    connection.eventually("CLUSTER SAVECONFIG", "OK");
    assert!(fs::read_to_string(node.path("nodes.conf")).unwrap().contains("connected 7"));
}

#[test]
fn one_forget_spreads_survives_restarts_and_ends_with_a_meet() {
    let mut cluster = Cluster::of([ONE, ONE, Kind::Valkey].map(hasty));
    let leaver = cluster.add(hasty(ONE));
    let id = cluster[leaver].id();
    cluster[0].run(format!("CLUSTER FORGET {id}"));
    wait_until("all have forgotten it", || (0..3).all(|index| line(&cluster[index], &id).is_empty()));
    assert!(cluster[1].run(format!("CLUSTER FORGET {id}")).is_ok());

    // The forgotten node runs on, and pings the others.
    cluster[1].restart();
    cluster.wait_until_settled_among(0..3);
    assert!(line(&cluster[1], &id).is_empty());

    cluster[1].run(format!("CLUSTER MEET 127.0.0.1 {}", cluster[leaver].port));
    wait_until("it is back", || (0..2).all(|index| has_flag(&cluster[index], &id, "master")));
}

#[test]
fn gossip_from_a_node_that_cannot_forget_does_not_bring_a_forgotten_node_back() {
    let mut cluster = Cluster::of([ONE, Kind::Redis].map(hasty));
    let leaver = cluster.add(hasty(Kind::Valkey));
    let id = cluster[leaver].id();
    cluster[0].run(format!("CLUSTER FORGET {id}"));
    cluster[0].restart();
    let count = |kind: &str| cluster_info(&cluster[0], &format!("cluster_stats_messages_{kind}_received"));
    wait_until("much gossip has come", || count("pong").parse().unwrap_or(0) > 10);
    assert!(line(&cluster[0], &id).is_empty(), "after {} MEETs", count("meet"));
}

#[test]
fn a_hard_reset_makes_a_new_node() {
    let cluster = Cluster::of([ONE, ONE]);
    let id = cluster[0].id();
    cluster[0].run("CLUSTER RESET HARD");
    assert_ne!(cluster[0].id(), id);
    let fields = ["known_nodes", "slots_assigned", "current_epoch"]
        .map(|it| cluster_info(&cluster[0], &format!("cluster_{it}")));
    assert_eq!(fields, ["1", "0", "0"]);
    wait_until("the other sees that its peer is gone", || has_flag(&cluster[1], &id, "noaddr"));
}

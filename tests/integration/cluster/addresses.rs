//! Announced addresses, IPv6, and nodes whose addresses change.

use std::net::TcpListener;

use super::*;

#[test]
fn clients_are_told_the_announced_addresses() {
    let behind_nat = Spec::from(ONE)
        .with("cluster-announce-client-ipv4 192.0.2.7")
        .with("cluster-announce-client-port 7777")
        .with("cluster-announce-hostname nat.invalid");
    let cluster = Cluster::of([Spec::from(ONE), Kind::Valkey.into(), behind_nat]);
    for index in 0..2 {
        let mut connection = cluster[index].connect();
        connection.eventually("GET a", "-MOVED 15495 192.0.2.7:7777");
        connection.run("CONFIG SET cluster-preferred-endpoint-type hostname");
        connection.check("GET a", "-MOVED 15495 nat.invalid:7777");
        connection.run("CONFIG SET cluster-preferred-endpoint-type unknown-endpoint");
        connection.check("GET a", "-MOVED 15495 :7777");
    }
    assert_eq!(cluster[0].run("CLUSTER SLOTS"), cluster[1].run("CLUSTER SLOTS"));

    cluster[2].run("CONFIG SET cluster-announce-client-port 8888");
    cluster[0].connect().eventually("GET a", "-MOVED 15495 :8888");
}

#[test]
fn a_lone_node_names_the_ip_at_which_each_client_reached_it() {
    let cluster = Cluster::of([Spec::from(FOUR).with("bind 127.0.0.1 127.0.0.2")]);
    for ip in ["127.0.0.1", "127.0.0.2"] {
        let mut connection = Connection::open(&format!("{ip}:{}", cluster[0].port));
        let slots = connection.run("CLUSTER SLOTS").to_string();
        assert!(slots.contains(&format!("['{ip}', {}, ", cluster[0].port)), "{slots}");
        let shards = connection.run("CLUSTER SHARDS").to_string();
        assert!(shards.contains(&format!("'ip', '{ip}', 'endpoint', '{ip}'")), "{shards}");
    }
    cluster[0].run("CONFIG SET cluster-announce-ip 127.0.0.3");
    wait_until("the announced IP wins", || {
        cluster[0].run("CLUSTER SLOTS").to_string().contains("'127.0.0.3'")
    });
}

#[test]
fn nodes_meet_over_ipv6() {
    if TcpListener::bind("[::1]:0").is_err() {
        return println!("this host has no IPv6 loopback");
    }
    let cluster =
        Cluster::unjoined([ONE, Kind::Valkey].map(|kind| Spec::from(kind).with("bind 127.0.0.1 ::1")));
    cluster[1].run("CLUSTER ADDSLOTSRANGE 0 16383");
    cluster[0].run(format!("CLUSTER MEET ::1 {}", cluster[1].port));
    cluster.wait_until_settled();
    cluster[0].connect().check("GET a", &format!("-MOVED 15495 ::1:{}", cluster[1].port));
    assert!(line(&cluster[1], &cluster[0].id())[1].starts_with("::1:"));
}

/// Three nodes whose files have them all on 127.0.0.2, where none of them is.
fn moved_cluster(spec: &Spec) -> Cluster {
    let mut cluster = Cluster::of([spec.clone(), spec.clone(), spec.clone()]);
    for node in &mut cluster.nodes {
        node.run("CLUSTER SAVECONFIG");
        node.kill();
        let text = std::fs::read_to_string(node.path("nodes.conf")).unwrap();
        std::fs::write(node.path("nodes.conf"), text.replace(" 127.0.0.1:", " 127.0.0.2:")).unwrap();
    }
    cluster.nodes.iter_mut().for_each(Server::restart);
    cluster
}

#[test]
fn a_cluster_that_has_moved_heals_from_its_hostnames() {
    let cluster =
        moved_cluster(&hasty(ONE).with("bind 127.0.0.1").with("cluster-announce-hostname localhost"));
    cluster.wait_until_settled();
    cluster[0].connect().eventually("GET a", &format!("-MOVED 15495 {}", cluster[2].address()));
}

#[test]
fn a_cluster_that_has_moved_heals_from_one_meet() {
    let cluster = moved_cluster(&hasty(ONE).with("bind 127.0.0.1"));
    assert_eq!(cluster_info(&cluster[0], "cluster_state"), "fail");
    cluster[0].run(format!("CLUSTER MEET 127.0.0.1 {}", cluster[1].port));
    cluster.wait_until_settled();
    cluster[0].connect().eventually("GET a", &format!("-MOVED 15495 {}", cluster[2].address()));
}

#[test]
fn a_node_that_returns_on_another_port_is_followed_there() {
    let mut cluster = Cluster::of([ONE, Kind::Redis, ONE].map(hasty));
    cluster[2].kill();
    cluster[2].change_port();
    cluster[2].restart();
    for index in 0..2 {
        cluster[index].connect().eventually("GET a", &format!("-MOVED 15495 {}", cluster[2].address()));
    }
}

#[test]
fn a_member_of_another_cluster_at_a_dead_nodes_address_merges_nothing() {
    let mut ours = Cluster::of([ONE, ONE, ONE].map(hasty));
    let mut theirs = Cluster::of([ONE, Kind::Redis].map(hasty));
    let dead = ours[2].id();
    theirs[0].run("CLUSTER SAVECONFIG");
    theirs[0].kill();
    ours[2].kill();
    std::fs::copy(theirs[0].path("nodes.conf"), ours[2].path("nodes.conf")).unwrap();
    ours[2].restart();
    wait_until("the dead node is failed", || {
        has_flag(&ours[0], &dead, "fail") && has_flag(&ours[0], &dead, "noaddr")
    });
    wait_until("the other cluster is up again", || cluster_info(&ours[2], "cluster_state") == "ok");
    let known =
        [&ours[0], &ours[1], &ours[2], &theirs[1]].map(|node| cluster_info(node, "cluster_known_nodes"));
    assert_eq!(known, ["3", "3", "2", "2"]);
}

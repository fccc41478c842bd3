//! The names that travel in the extensions of heartbeats, between Ringshard, Valkey and Redis 8.

use super::*;

const ANNOUNCED: &str = "127.0.0.77";

fn announcing(kind: Kind) -> Spec {
    hasty(kind).with(&format!("cluster-announce-client-ipv4 {ANNOUNCED}"))
}

fn knows_address(viewer: &Server, id: &str) -> bool {
    line(viewer, id).get(1).is_some_and(|address| address.starts_with(ANNOUNCED))
}

fn count(node: &Server, field: &str) -> u64 {
    cluster_info(node, &format!("cluster_stats_messages_{field}")).parse().unwrap_or(0)
}

#[test]
fn valkey_keeps_an_announced_address_while_it_publishes() {
    let cluster = Cluster::of([announcing(ONE), hasty(Kind::Valkey)]);
    let (id, valkey) = (cluster[0].id(), &cluster[1]);
    wait_until("Valkey knows the address", || knows_address(valkey, &id));
    let enough = count(valkey, "ping_received") + 3;
    wait_until("some heartbeats have followed publications", || {
        valkey.run("PUBLISH news x");
        let is_done = count(valkey, "ping_received") >= enough;
        assert!(knows_address(valkey, &id));
        is_done
    });
}

#[test]
fn the_address_of_a_valkey_node_is_kept_through_its_restart() {
    let mut cluster = Cluster::of([hasty(ONE), announcing(Kind::Valkey)]);
    let id = cluster[1].id();
    wait_until("the address is known", || knows_address(&cluster[0], &id));
    cluster[1].kill();
    let enough = count(&cluster[0], "ping_received") + 2;
    cluster[1].respawn();
    wait_until("it has sent heartbeats", || {
        assert!(knows_address(&cluster[0], &id));
        count(&cluster[0], "ping_received") >= enough
    });
}

#[test]
fn redis_8_keeps_its_secret_beside_a_node_that_announces_an_address() {
    for redis in [Kind::Redis82, Kind::Redis86] {
        // No secret, which is hexadecimal, can be smaller than this address as text.
        let announcer = hasty(ONE).with("cluster-announce-client-ipv4 0.0.0.1");
        let mut cluster = Cluster::of([announcer.with("cluster-announce-client-port 7")]);
        let outsider = Cluster::unjoined([hasty(redis)]).nodes.remove(0);
        let secret = outsider.run("DEBUG INTERNAL_SECRET");
        outsider.run(request!["CLUSTER", "MEET", "127.0.0.1", cluster[0].port]);
        cluster.nodes.push(outsider);
        cluster.wait_until_settled();
        wait_for_heartbeats(&cluster[1]);
        assert_eq!(cluster[1].run("DEBUG INTERNAL_SECRET"), secret);
        assert!(!cluster[1].log().contains("unknown extension"), "{}", cluster[1].log());
    }
}

#[test]
fn redis_8_and_ringshard_start_from_each_others_files() {
    let mut cluster = Cluster::of([announcing(ONE), hasty(FOUR)]);
    let id = cluster[1].id();
    // The file of a node that has not heard of the address, since Redis refuses fields that it does not know.
    cluster[1].terminate();
    let file = std::fs::read_to_string(cluster[1].path("nodes.conf")).unwrap();
    std::fs::write(cluster[1].path("nodes.conf"), file.replace(&format!(",client-ipv4={ANNOUNCED}"), ""))
        .unwrap();
    for spec in [hasty(Kind::Redis86), hasty(FOUR)] {
        cluster[1].spec = spec.with("cluster-enabled yes");
        cluster[1].restart();
        cluster.wait_until_settled();
        assert_eq!(cluster[1].id(), id);
        assert!(!cluster[1].log().contains("unknown extension"));
    }
    let announcer = cluster[0].id();
    wait_until("Ringshard is told the address again", || knows_address(&cluster[1], &announcer));
}

#[test]
fn a_secret_that_looks_like_an_address_is_not_read_as_one() {
    // Valkey sends its address to everybody, and Redis then passes it on as the secret.
    let valkey = hasty(Kind::Valkey).with("cluster-announce-client-ipv4 0.0.0.1");
    let mut cluster = Cluster::of([hasty(ONE)]);
    let redis = cluster.add(hasty(Kind::Redis86));
    let secret = cluster[redis].run("DEBUG INTERNAL_SECRET");
    cluster.add(valkey);
    wait_until("Redis has taken the address", || cluster[redis].run("DEBUG INTERNAL_SECRET") != secret);
    wait_for_heartbeats(&cluster[redis]);
    assert!(line(&cluster[0], &cluster[redis].id())[1].starts_with("127.0.0.1:"));
}

fn wait_for_heartbeats(node: &Server) {
    let enough = count(node, "ping_received") + 4;
    wait_until("some heartbeats have been exchanged", || count(node, "ping_received") >= enough);
}

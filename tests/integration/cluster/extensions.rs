//! The names that travel in the extensions of heartbeats, between Ringshard and Valkey.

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

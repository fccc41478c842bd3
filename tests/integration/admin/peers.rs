//! Taking over from Redis 8 and Valkey 9, and handing back.

use std::collections::BTreeMap;

use super::*;
use crate::peers::{IDEMPOTENT_WRITE, NEWER_PEERS, add_field_ttls, field_ttls};

#[test]
fn keys_that_cannot_move_are_named_before_anything_changes() {
    let mut cluster = Cluster::of([Kind::Redis82, RINGSHARD]);
    fill(&cluster);
    // Its slot is 3300.
    cluster[0].run("VADD {b}points VALUES 2 1 1 origin");
    start_outsider(&mut cluster, RINGSHARD_1);
    for change in ["replace @0 @2", "add-node @2 @0 --replica-of @0", "reshard @0 --to @1 --range 3300"] {
        admin(&cluster, &format!("{change} --yes")).failure("'{b}points' is a vector set");
    }
    assert_eq!((known_nodes(&cluster[2]), slots_of(&cluster[0])), (1, "0-8191".into()));
    admin(&cluster, "reshard @0 --to @1 --range 3290-3299 --yes").success();
}

#[test]
fn data_that_an_older_node_cannot_hold_is_named_before_anything_changes() {
    let mut cluster = Cluster::of([RINGSHARD_4, RINGSHARD_1]);
    let replica = cluster.add(Kind::Redis);
    cluster.replicate([(replica, 1)]);
    let large = request!["HSET", "{b}large"].args((0..6000).map(|number| format!("f{number}")));
    cluster[0].connect().pipeline([large, "HEXPIRE {b}large 1000 FIELDS 1 f4000".to_request()]);
    cluster[0].run(IDEMPOTENT_WRITE);
    for kind in [Kind::Redis, Kind::Valkey] {
        start_outsider(&mut cluster, kind);
    }
    // The target of the move could hold the hash, but its replica could not.
    for change in ["replace @0 @3", "reshard @0 --to @1 --range 3300"] {
        admin(&cluster, &format!("{change} --yes")).failure("'{b}large' is a hash with TTLs on its fields");
    }
    admin(&cluster, "replace @0 @4 --yes").failure("changed: '{b}once' is a stream with idempotent writes");
    assert_eq!([3, 4].map(|node| known_nodes(&cluster[node])), [1; 2]);
    assert_eq!(slots_of(&cluster[0]), "0-8191");
}

#[test]
fn a_key_in_a_database_that_the_target_lacks_is_named() {
    let mut cluster = Cluster::of([Server::valkey().with("cluster-databases 4"), RINGSHARD.into()]);
    cluster[0].connect().pipeline(["SELECT 3", "SET b 1"]);
    start_outsider(&mut cluster, RINGSHARD_1);
    for change in ["replace @0 @2", "reshard @0 --to @1 --range 3300"] {
        admin(&cluster, &format!("{change} --yes")).failure("'b' is in database 3");
    }
    admin(&cluster, "reshard @0 --to @1 --range 3299 --yes").success();
}

#[test]
fn a_master_is_replaced_and_put_back_under_writes() {
    for kind in NEWER_PEERS {
        println!("replacing {kind:?}");
        let mut cluster = Cluster::of([kind]).with_replicas([kind]);
        let (ttls, id) = fill_with_newer_data(&cluster);
        start_outsider(&mut cluster, RINGSHARD_4);
        let writer = Writer::start(vec![cluster[1].address()]);
        for (old, new) in [(0, 2), (2, 0)] {
            admin(&cluster, &format!("replace @{old} @{new} --yes")).success();
            cluster[new].run("HINCRBYFLOAT {b}small a 0.5");
            writer.wait_for_more(20);
            assert_eq!(field_ttls(&cluster[new]), ttls);
            assert!(id.as_error().is_some() || cluster[new].run(IDEMPOTENT_WRITE) == id);
        }
        writer.stop().assert_intact(vec![cluster[0].address()]);
        assert_whole(&cluster, 0);
    }
}

#[test]
fn slots_move_from_a_peer_and_back_under_writes() {
    for kind in NEWER_PEERS {
        println!("resharding with {kind:?}");
        let cluster = Cluster::of([kind, RINGSHARD_4]);
        let (ttls, id) = fill_with_newer_data(&cluster);
        let writer = Writer::start(cluster.addresses());
        for target in [1, 0] {
            admin(&cluster, &format!("reshard @0 --to @{target} --range 3100-3500 --yes")).success();
            assert_eq!(field_ttls(&cluster[target]), ttls);
            assert!(id.as_error().is_some() || cluster[target].run(IDEMPOTENT_WRITE) == id);
        }
        writer.stop().assert_intact(cluster.addresses());
        assert_whole(&cluster, 0);
    }
}

/// Returns the TTLs of the fields, and the answer to an idempotent write, which only Redis 8.6 accepts.
fn fill_with_newer_data(cluster: &Cluster) -> (BTreeMap<(String, String), i64>, Value) {
    fill(cluster);
    add_field_ttls(&cluster[0]);
    (field_ttls(&cluster[0]), cluster[0].call(IDEMPOTENT_WRITE))
}

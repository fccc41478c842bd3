//! `create`, `add-node`, `del-node`, `failover` and `replace`.

use super::*;

#[test]
fn create_builds_a_mixed_cluster_and_finishes_a_half_built_one() {
    let cluster =
        Cluster::unjoined([RINGSHARD_1, Kind::Valkey, Kind::Redis, Kind::Redis, RINGSHARD_4, RINGSHARD]);
    let create = "create @0 @1 @2 @3 @4 @5 --replicas 1 --yes";
    cluster[0].run("CLUSTER ADDSLOTSRANGE 0 5461");
    cluster[0].run(request!["CLUSTER", "MEET", "127.0.0.1", cluster[4].port]);
    admin(&cluster, create).success();
    assert_eq!([0, 1, 2].map(|node| slots_of(&cluster[node])), ["0-5461", "5462-10922", "10923-16383"]);
    assert_eq!([3, 4, 5].map(|node| master_of(&cluster[node])), [0, 1, 2].map(|node| cluster[node].id()));
    fill(&cluster);
    assert!(admin(&cluster, create).success().starts_with("Nothing to do"));
    assert_whole(&cluster, 5);
    redis_cli(&format!("--cluster check {}", cluster[0].address())).success();
}

#[test]
fn create_puts_replicas_on_other_hosts() {
    let cluster = Cluster::unjoined(vec![Server::ringshard(1).with("bind 127.0.0.1 127.0.0.2"); 4]);
    let elsewhere = format!("127.0.0.2:{} 127.0.0.2:{}", cluster[2].port, cluster[3].port);
    let report = admin_json(&cluster, &format!("create @0 @1 {elsewhere} --replicas 1 --dry-run"));
    let host = |node: &Json| node["address"].as_str().unwrap().split(':').next().unwrap().to_owned();
    let replications = report["plan"].as_array().unwrap().iter().filter(|step| step["action"] == "replicate");
    let are_apart: Vec<_> = replications.map(|step| host(&step["node"]) != host(&step["master"])).collect();
    assert_eq!(are_apart, [true, true], "{report}");
}

#[test]
fn a_newcomer_with_something_to_lose_is_refused() {
    let mut cluster = Cluster::of([Kind::Valkey]);
    cluster.nodes.extend(Cluster::of([RINGSHARD]).nodes);
    cluster[1].run("SET precious 1");
    cluster[1].run("CLUSTER DELSLOTSRANGE 0 16383");
    start_outsider(&mut cluster, Kind::Redis);
    for arguments in ["add-node @1 @0", "add-node @1 @0 --replica", "replace @0 @1", "create @1 @2"] {
        admin(&cluster, &format!("{arguments} --yes")).failure("is not empty: it holds 1 key");
    }
    admin(&cluster, "replace @0 @2 --yes").failure("cannot read data from Valkey");
    admin(&cluster, "del-node @0 @0 --yes").failure("the only node");
    assert_eq!([0, 1, 2].map(|node| known_nodes(&cluster[node])), [1; 3]);
}

#[test]
fn nodes_come_and_go_with_functions_slots_and_replicas() {
    let mut cluster = Cluster::of([RINGSHARD_4, RINGSHARD_1]).with_replicas([RINGSHARD]);
    fill(&cluster);
    let library = "#!lua name=greetings\nredis.register_function('hello', function() return 'hi' end)";
    (0..2).for_each(|master| drop(cluster[master].run(request!["FUNCTION", "LOAD", library])));
    start_outsider(&mut cluster, RINGSHARD);
    admin(&cluster, "add-node @3 @0 --yes").success();
    cluster[3].connect().check("FCALL hello 0", "'hi'");
    assert!(admin(&cluster, "add-node @3 @0 --yes").success().starts_with("Nothing to do"));

    // As if a removal had been interrupted after its first half.
    cluster[3].run("CLUSTER RESET SOFT");
    admin(&cluster, "del-node @1 @3 --yes").success();
    admin(&cluster, "add-node @3 @0 --replica --yes").success();
    assert_eq!(master_of(&cluster[3]), cluster[1].id());

    admin(&cluster, &format!("del-node @0 {} --yes", &cluster[0].id()[..8])).success();
    assert_eq!((slots_of(&cluster[1]), master_of(&cluster[2])), ("0-16383".into(), cluster[1].id()));
    assert_eq!([0, 1, 2, 3].map(|node| known_nodes(&cluster[node])), [1, 3, 3, 3]);
    cluster[0].connect().check("DBSIZE", "0");
    assert_whole(&cluster, 1);
}

#[test]
fn failover_loses_nothing_unless_forced() {
    let mut cluster = Cluster::of([RINGSHARD; 3]).with_replicas([RINGSHARD_4]);
    fill(&cluster);
    let writer = Writer::start(cluster.addresses());
    admin(&cluster, "failover @0 --yes").success();
    writer.wait_for_more(20);
    writer.stop().assert_intact(cluster.addresses());
    assert_eq!(master_of(&cluster[0]), cluster[3].id());
    assert_whole(&cluster, 0);

    cluster[3].kill();
    admin(&cluster, "failover @0 --yes").failure("--force");
    admin(&cluster, "del-node @1 @0 --yes").failure("the only copy");
    admin(&cluster, "del-node @1 @3 --yes").failure("owns slots but is unreachable");
    admin(&cluster, "fix @1 --abandon-unreachable --yes").failure("a replica has its");
    admin(&cluster, "failover @3 --cluster @1 --force --yes").success();
    start_outsider(&mut cluster, RINGSHARD_1);
    admin(&cluster, "replace @3 @4 --cluster @1 --yes").success();
    assert_whole(&cluster, 4);
    assert_ne!(master_of(&cluster[4]), "-");
}

#[test]
fn a_takeover_needs_no_majority() {
    let mut cluster = Cluster::of([RINGSHARD]).with_replicas([RINGSHARD]);
    cluster[0].kill();
    admin(&cluster, "failover @1 --takeover --yes").success();
    assert_eq!(slots_of(&cluster[1]), "0-16383");
}

#[test]
fn a_redis_cluster_is_replaced_node_by_node() {
    replace_every_node(Kind::Redis);
}

#[test]
fn a_valkey_cluster_is_replaced_node_by_node() {
    replace_every_node(Kind::Valkey);
}

fn replace_every_node(old: Kind) {
    let mut cluster = Cluster::of([old; 3]).with_replicas([old; 3]);
    fill(&cluster);
    let writer = Writer::start(cluster.addresses());
    // Masters go both before and after their replicas.
    for (old, new) in [3, 0, 4, 1, 5, 2].into_iter().zip([RINGSHARD_1, RINGSHARD_4].into_iter().cycle()) {
        let new = start_outsider(&mut cluster, new);
        admin(&cluster, &format!("replace @{old} @{new} --yes")).success();
        assert_eq!(known_nodes(&cluster[old]), 1);
        writer.wait_for_more(20);
    }
    let record = writer.stop();
    cluster.nodes.drain(..6);
    record.assert_intact(cluster.addresses());
    assert_whole(&cluster, 0);
    let status = admin_json(&cluster, "status @0");
    let replicas = status["masters"]
        .as_array()
        .unwrap()
        .iter()
        .map(|master| master["replicas"].as_array().unwrap().len());
    assert_eq!(replicas.collect::<Vec<_>>(), [1; 3]);
}

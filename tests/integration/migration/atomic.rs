//! `CLUSTER MIGRATESLOTS` and its kin, with every node running.

use super::*;
use crate::differential::{Data, Generator};

fn patient(shards: usize) -> Spec {
    Server::ringshard(shards).with("cluster-node-timeout 60000")
}

/// Values of each type that are too big to travel whole, and a stream with pending entries that are gone.
fn big_values() -> Vec<Request> {
    let numbers = || (0..3000).map(|number| format!("element {number}"));
    let pairs = || (0..3000).flat_map(|number| [format!("{number}.5"), format!("element {number}")]);
    let mut requests = vec![
        request!["SET", "string", "abc".repeat(100_000), "EX", 10_000],
        request!["RPUSH", "list"].args(numbers()),
        request!["SADD", "set"].args(numbers()),
        request!["HSET", "hash"].args(pairs()),
        request!["ZADD", "zset", "-inf", "lowest"].args(pairs()),
        request!["EXPIRE", "hash", 10_000],
    ];
    requests.extend((1..1500).map(|id| request!["XADD", "stream", id, "field", format!("element {id}")]));
    let history = [
        "XGROUP CREATE stream readers 0",
        "XGROUP CREATE stream idlers $",
        "XGROUP CREATECONSUMER stream idlers nobody",
        "XREADGROUP GROUP readers one COUNT 20 STREAMS stream >",
        "XTRIM stream MINID 5",
        "XDEL stream 10 1499",
    ];
    requests.extend(history.map(|line| line.to_request()));
    requests
}

#[test]
fn all_data_arrives_on_the_target_its_replicas_and_its_log() {
    for (source_shards, target_shards) in [(1, 4), (4, 1)] {
        let source = patient(source_shards).with("cluster-allow-replica-migration no");
        let mut cluster = Cluster::of([source]).with_replicas([patient(2)]);
        let target = cluster.add(patient(target_shards).with("appendonly yes"));
        let replicas = [cluster.add(patient(2)), cluster.add(Server::valkey())];
        cluster.replicate(replicas.map(|replica| (replica, target)));
        let mut client = cluster[0].connect();
        client.pipeline(Generator::new(seed()).requests(1000));
        client.run("RESET");
        client.pipeline(big_values());
        client.run("DEBUG POPULATE 1000");
        let data = Data::of(&cluster[0]);

        start_migration(&cluster[0], &cluster[target], "0 16383");
        await_state(&cluster[0], "success");
        await_state(&cluster[target], "success");
        assert_eq!((stored_keys(&cluster[0]), stored_keys(&cluster[1])), (0, 0));
        replicas.iter().for_each(|&replica| assert_eq!(stored_keys(&cluster[replica]), data.len()));
        Data::of(&cluster[target]).assert_same_as(&data);
        cluster[target].run("DEBUG LOADAOF");
        Data::of(&cluster[target]).assert_same_as(&data);
    }
}

#[test]
fn slots_go_back_and_forth_under_a_writer_that_sees_only_moved() {
    let cluster = Cluster::of([patient(4), patient(1)]).with_replicas([patient(1), patient(2)]);
    let writer = Writer::start(cluster.addresses());
    for round in 0..6 {
        let (source, target) = (&cluster[round % 2], &cluster[1 - round % 2]);
        start_migration(source, target, "0 4000 4002 8000");
        await_state(source, "success");
        await_state(target, "success");
        writer.wait_for_more(30);
    }
    let record = writer.stop();
    record.assert_intact(cluster.addresses());
    assert_eq!((record.detours, record.refused, record.uncertain), (0, [].into(), vec![]));
}

#[test]
fn changes_during_the_copy_arrive_and_only_the_moving_slots_pause() {
    let cluster = Cluster::of([patient(4), patient(4)]).with_replicas([patient(1), patient(1)]);
    let (mut source, mut target) = (cluster[0].connect(), cluster[1].connect());
    source.pipeline([
        format!("MSET {TAG}a 1 {TAG}b 2"),
        format!("SET {TAG}c 3 PX 100000"),
        "SET {f} 0".into(),
    ]);
    let mut blocked = cluster[0].connect();
    blocked.send(format!("BLPOP {TAG}queue 0"));
    cluster[0].run("WAIT 1 30000");
    target.run("CLIENT PAUSE 60000 WRITE");
    start_migration(&cluster[0], &cluster[1], "3300 3300");
    await_state(&cluster[0], "replicating");
    let script = "redis.call('INCR', KEYS[1]) redis.call('SADD', KEYS[2], 1) redis.call('PERSIST', '{b}c')";
    source.run(request!["EVAL", script, 2, format!("{TAG}a"), format!("{TAG}d")]);
    source.pipeline([format!("DEL {TAG}b"), "INCR {f}".into()]);

    // Only the source may let a key expire while it moves.
    source.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0".into(), format!("SET {TAG}expired 1 PX 1")]);

    // The source does not tell the target of its decision before its replica knows.
    cluster[2].signal(Signal::Stop);
    target.run("CLIENT UNPAUSE");
    await_state(&cluster[0], "failover-granted");
    source.check("INCR {f}", "2");
    source.send(format!("INCR {TAG}a"));
    source.expect_silence();
    for node in [&cluster[1], &cluster[3]] {
        assert_eq!(stored_keys(node), 4);
        let listings = node.connect().pipeline([
            "DBSIZE",
            "KEYS *",
            "SCAN 0",
            "RANDOMKEY",
            "CLUSTER COUNTKEYSINSLOT 3300",
        ]);
        assert_eq!(Value::Array(listings).to_string(), "[0, [], ['0', []], nil, 0]");
    }
    target.fails(format!("GET {TAG}a"), "MOVED");
    target.fails("CLUSTER SETSLOT 3300 STABLE", "Slot import in progress");

    cluster[2].signal(Signal::Continue);
    let moved = format!("-MOVED {SLOT} {}", cluster[1].address());
    source.expect(&moved);
    blocked.expect(&moved);
    target.check(format!("MGET {TAG}a {TAG}b"), "['2', nil]");
    target.check(format!("TTL {TAG}c"), "-1");
    target.eventually("DBSIZE", "3");
}

#[test]
fn a_cancel_or_a_flush_rolls_back() {
    let cluster = Cluster::of([patient(2), patient(2)]);
    let interruptions = [("CLUSTER CANCELSLOTMIGRATIONS", "cancelled"), ("FLUSHALL", "failed")];
    for (interruption, state) in interruptions {
        cluster[0].run(format!("SET {TAG} 1"));
        cluster[1].run("CLIENT PAUSE 60000 WRITE");
        start_migration(&cluster[0], &cluster[1], "0 4000");
        await_state(&cluster[0], "replicating");
        cluster[0].run(interruption);
        cluster[1].run("CLIENT UNPAUSE");
        await_state(&cluster[0], state);
        await_state(&cluster[1], "failed");
        assert_eq!((slots_of(&cluster[0]), stored_keys(&cluster[1])), ("0-8191".into(), 0));
        assert_eq!(stored_keys(&cluster[0]), usize::from(state == "cancelled"));
    }
    assert_eq!(latest(&cluster[0], "message"), "FLUSHALL was run on the source");
}

#[test]
fn the_source_authenticates_with_masterauth() {
    let cluster = Cluster::of([patient(1), patient(1)]);
    let id = cluster[1].id();
    cluster[0].run(format!("SET {TAG} 1"));
    cluster[1].run("CONFIG SET requirepass secret");
    let migrate = format!("CLUSTER MIGRATESLOTS SLOTSRANGE 3300 3300 NODE {id}");
    cluster[0].run(&*migrate);
    await_state(&cluster[0], "failed");
    assert!(latest(&cluster[0], "message").contains("masterauth"));
    cluster[0].run("CONFIG SET masterauth secret");
    cluster[0].run(migrate);
    await_state(&cluster[0], "success");
}

#[test]
fn replies_and_refusals_are_valkeys() {
    let script = "CLUSTER MIGRATESLOTS SLOTSRANGE 1
        CLUSTER MIGRATESLOTS SLOTSRANGE 1 2
        CLUSTER MIGRATESLOTS SLOTS 1 2 NODE @1
        CLUSTER MIGRATESLOTS SLOTSRANGE 1 2 NODE x
        CLUSTER MIGRATESLOTS SLOTSRANGE 1 2 NODE @0
        CLUSTER MIGRATESLOTS SLOTSRANGE 2 1 NODE @1
        CLUSTER MIGRATESLOTS SLOTSRANGE 1 99999 NODE @1
        CLUSTER MIGRATESLOTS SLOTSRANGE 9000 9001 NODE @1
        CLUSTER MIGRATESLOTS SLOTSRANGE 8000 9001 NODE @1
        CLUSTER MIGRATESLOTS SLOTSRANGE 1 5 3 7 NODE @1
        CLUSTER MIGRATESLOTS SLOTSRANGE 1 5 NODE @1 SLOTSRANGE 5 6 NODE @1
        CLUSTER MIGRATESLOTS SLOTSRANGE NODE @1 x y
        CLUSTER CANCELSLOTMIGRATIONS
        CLUSTER GETSLOTMIGRATIONS
        CLUSTER SETSLOT 9 MIGRATING @1 TIMEOUT 100
        CLUSTER MIGRATESLOTS SLOTSRANGE 1 5 NODE @1
        CLUSTER SETSLOT 9 STABLE TIMEOUT -1
        CLUSTER SETSLOT 9 STABLE TIMEOUT
        CLUSTER SETSLOT 9 STABLE
        MSET {b}1 1 {b}2 2
        SET {f} 1
        CLUSTER SLOT-STATS SLOTSRANGE 8190 8193
        CLUSTER SLOT-STATS SLOTSRANGE 5 1
        CLUSTER SLOT-STATS SLOTSRANGE 5
        CLUSTER SLOT-STATS ORDERBY KEY-COUNT
        CLUSTER SLOT-STATS ORDERBY key-count ASC LIMIT 2
        CLUSTER SLOT-STATS ORDERBY key-count LIMIT 0
        CLUSTER SLOT-STATS ORDERBY key-count ASC DESC
        CLUSTER SLOT-STATS ORDERBY cpu-usec
        CONFIG SET cluster-slot-stats-enabled yes
        SET {b}1 hello
        GET {b}1
        CLUSTER MIGRATESLOTS SLOTSRANGE 1 5 7 7 NODE @1";
    let [ours, theirs] = [Kind::Ringshard(4), Kind::Valkey].map(|kind| {
        let cluster = Cluster::of([kind, kind]);
        let (script, mut client) = (script.replace("@0", &cluster[0].id()), cluster[0].connect_resp3());
        let replies = client.pipeline(script.replace("@1", &cluster[1].id()).lines().map(str::trim));
        let mut seen: Vec<String> = replies.iter().map(Value::to_string).collect();
        await_state(&cluster[0], "success");
        let migration = client.run("CLUSTER GETSLOTMIGRATIONS").items()[0].clone();
        seen.extend(migration.pairs().iter().map(|(name, _)| name.to_string()));
        seen.extend(["operation", "slot_ranges"].map(|field| latest(&cluster[0], field)));
        let busiest = client.run("CLUSTER SLOT-STATS ORDERBY network-bytes-in LIMIT 1").items()[0].clone();
        let stats = ["network-bytes-in", "network-bytes-out"].map(|name| busiest.items()[1].get(name));
        seen.push(format!("{} {stats:?}", busiest.items()[0]));
        seen
    });
    ours.iter().zip(&theirs).for_each(|(ours, theirs)| assert_eq!(ours, theirs));
    assert_eq!(ours.len(), theirs.len());
}

#[test]
fn other_servers_are_refused_as_targets_and_as_sources() {
    let cluster = Cluster::of([Kind::Ringshard(1), Kind::Valkey]);
    let request = format!("CLUSTER MIGRATESLOTS SLOTSRANGE 1 2 NODE {}", cluster[1].id());
    cluster[0].connect().fails(request, "is not a Ringshard node");
    start_migration(&cluster[1], &cluster[0], "9000 9000");
    await_state(&cluster[1], "failed");
    assert!(latest(&cluster[1], "message").contains("only from Ringshard"));
}

//! A Ringshard replica follows Redis 8 and Valkey through every write that they can send.

use std::collections::BTreeSet;

use super::*;

/// Vector sets, which are a module's, and the commands that the tests of slots send.
const NOT_IN_THE_SCRIPT: [&str; 5] = ["vadd", "vrem", "vsetattr", "trimslots", "cluster|flushslot"];

/// Runs every write that the master knows, and returns the names of those that succeeded.
fn run_every_write(master: &Server, replica: &Server) -> BTreeSet<String> {
    let (mut client, mut succeeded) = (master.connect(), BTreeSet::new());
    let mut send = |request: Request| {
        let reply = client.call(request.clone());
        if reply.as_error().is_none() {
            let word =
                |index: usize| request.0.get(index).map(|it| String::from_utf8_lossy(it).to_lowercase());
            succeeded
                .extend([word(0).unwrap(), format!("{}|{}", word(0).unwrap(), word(1).unwrap_or_default())]);
        }
        reply
    };
    for group in include_str!("writes.txt").split("\n\n") {
        for line in group.lines().filter(|line| !line.starts_with('#')) {
            if line.starts_with("FLUSH") {
                assert_copied(master, replica);
            }
            send(line.replace('@', "{b}").as_str().to_request());
        }
        assert_copied(master, replica);
    }
    for (key, restore) in [("{b}h", "RESTORE"), ("{b}x", "RESTORE-ASKING"), ("{b}once", "RESTORE")] {
        if let Value::Bulk(payload) = send(request!["DUMP", key]) {
            assert!(send(request![restore, format!("{key}:restored"), 1_000_000, payload]).is_ok());
        }
    }
    send(request!["FUNCTION", "LOAD", LIBRARY]);
    let Value::Bulk(functions) = send(request!["FUNCTION", "DUMP"]) else { panic!("no payload") };
    send(request!["FUNCTION", "FLUSH"]);
    send(request!["FUNCTION", "RESTORE", functions]);
    let target = node(1).start();
    send(request!["MIGRATE", "127.0.0.1", target.port, "{b}copy", 0, 10_000]);
    send(request!["HPEXPIRE", "{b}h", 1, "FIELDS", 1, "a"]);
    master.connect().eventually("HEXISTS {b}h a", "0");
    assert_copied(master, replica);
    replica.connect().check("FCALL_RO answer 0", "42");
    succeeded
}

fn write_commands(server: &Server) -> BTreeSet<String> {
    let table = server.run("COMMAND");
    let all =
        table.items().iter().flat_map(|command| [command].into_iter().chain(command.items()[9].items()));
    all.filter(|command| command.items()[2].items().iter().any(|flag| flag.as_str() == Some("write")))
        .map(|command| command.items()[0].as_str().unwrap().to_lowercase())
        .collect()
}

#[track_caller]
fn assert_followed_without_a_fault(master: &Server, replica: &Server) {
    assert_eq!([master.info("sync_full"), master.info("sync_partial_ok")], ["1", "0"], "{}", replica.log());
    assert!(!replica.log().contains("failed"), "{}", replica.log());
}

#[test]
fn every_write_command_is_followed_and_replayed_from_the_log() {
    for (kind, shards) in NEWER_PEERS.into_iter().zip([4, 1, 4]) {
        println!("following {kind:?}");
        let master = Spec::from(kind).start();
        fill_with_every_type(&master, "synced");
        add_newer_data(&master);
        let mut replica = replica_of(&master, node(shards).with("appendonly yes"));
        assert_copied(&master, &replica);
        master.run("FLUSHALL");
        let succeeded = run_every_write(&master, &replica);
        let untried: Vec<_> = (&write_commands(&master) - &succeeded).into_iter().collect();
        assert!(untried.iter().all(|name| NOT_IN_THE_SCRIPT.contains(&&name[..])), "{untried:?}");
        assert_followed_without_a_fault(&master, &replica);

        wait_until("the log is complete", || replica.info("aof_rewrite_in_progress") == "0");
        replica.terminate().success();
        replica.spec = replica.spec.clone().without("replicaof");
        replica.restart();
        assert_same_with_field_ttls(&master, &replica);
    }
}

#[test]
fn every_write_command_is_followed_in_a_cluster() {
    for kind in NEWER_PEERS {
        println!("following {kind:?}");
        let cluster = Cluster::of([kind]).with_replicas([Kind::Ringshard(4)]);
        run_every_write(&cluster[0], &cluster[1]);
        if cluster[0].call("CLUSTER FLUSHSLOT 3300").is_ok() {
            cluster[1].connect().eventually("DBSIZE", "0");
        }
        assert_followed_without_a_fault(&cluster[0], &cluster[1]);
    }
}

/// Starts the peer's own atomic migration of the slot of `{b}` from node 0 to node 1.
fn begin_migration(cluster: &Cluster) {
    match cluster[0].spec.kind {
        Kind::Valkey => cluster[0].run(request![
            "CLUSTER",
            "MIGRATESLOTS",
            "SLOTSRANGE",
            3000,
            4000,
            "NODE",
            cluster[1].id()
        ]),
        _ => cluster[1].run("CLUSTER MIGRATION IMPORT 3000 4000"),
    };
}

#[test]
fn replicas_of_both_sides_follow_a_peers_atomic_migration() {
    for kind in [Kind::Redis86, Kind::Valkey] {
        let cluster = Cluster::of([kind; 2]).with_replicas([Kind::Ringshard(4), Kind::Ringshard(1)]);
        fill_with_every_type(&cluster[0], "{b}");
        add_newer_data(&cluster[0]);
        cluster[0].run("SET {c}stays 1");
        let keys = cluster[0].connect().integer("DBSIZE");
        begin_migration(&cluster);
        cluster[2].connect().eventually("DBSIZE", "1");
        cluster.wait_until_settled();
        cluster[3].connect().eventually("DBSIZE", &(keys - 1).to_string());
        for (master, replica) in [(0, 2), (1, 3)] {
            assert_copied(&cluster[master], &cluster[replica]);
            assert_followed_without_a_fault(&cluster[master], &cluster[replica]);
        }
    }
}

#[test]
fn a_replica_promoted_in_the_middle_of_a_peers_import_drops_the_partial_copy() {
    for (kind, stall) in [
        (Kind::Redis86, "DEBUG ASM-FAILPOINT migrate-main-channel handoff-prep"),
        (Kind::Valkey, "DEBUG SLOTMIGRATION PREVENT-PAUSE 1"),
    ] {
        let mut cluster = Cluster::of([kind; 2]);
        let [by_stream, by_snapshot] = [4, 1].map(|shards| cluster.add(Kind::Ringshard(shards)));
        cluster.replicate([(by_stream, 1)]);
        cluster[0].connect().pipeline(["SET {b}moving 1", stall]);
        cluster[1].run("SET a stays");
        begin_migration(&cluster);
        cluster[by_stream].connect().eventually("DBSIZE", "2");
        cluster.replicate([(by_snapshot, 1)]);
        cluster[by_snapshot].connect().check("DBSIZE", "2");
        // Each is promoted alone, so that neither learns of the deletion from another node.
        for index in [1, 0] {
            cluster[index].kill();
        }
        cluster[by_snapshot].signal(Signal::Stop);
        cluster[by_stream].run("CLUSTER FAILOVER TAKEOVER");
        cluster[by_stream].connect().eventually("KEYS *", "['a']");
        cluster[by_stream].kill();
        cluster[by_snapshot].signal(Signal::Continue);
        cluster[by_snapshot].run("CLUSTER FAILOVER TAKEOVER");
        cluster[by_snapshot].connect().eventually("KEYS *", "['a']");
    }
}

#[test]
fn a_flushed_slot_is_emptied_on_a_redis_replica_too() {
    for master in [Kind::Ringshard(1), Kind::Ringshard(4)] {
        let cluster = Cluster::of([master]).with_replicas([Kind::Redis]);
        let mut client = cluster[0].connect();
        client.pipeline(["SET a 1", "SET b 1", "RPUSH {b}list 1"]);
        client.fails("CLUSTER FLUSHSLOT 16384", "Invalid or out of range slot");
        client.fails("CLUSTER FLUSHSLOT 3300 SOON", "syntax error");
        client.check("CLUSTER FLUSHSLOT 3300 ASYNC", "OK");
        client.check("KEYS *", "['a']");
        assert_copied(&cluster[0], &cluster[1]);
    }
}

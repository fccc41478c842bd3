//! Numbered databases in cluster mode, and every way in which their keys travel.

use super::*;

const DATABASES: [u16; 3] = [0, 1, 19];

/// More databases than `databases` gives by default.
fn node(kind: Kind) -> Spec {
    Spec::from(kind).with("cluster-databases 20").with("cluster-allow-replica-migration no")
}

fn ringshard_node(shards: usize) -> Spec {
    node(Kind::Ringshard(shards)).with("cluster-node-timeout 60000")
}

/// Gives the key `b` a value of its own in each of the databases.
fn fill(server: &Server) {
    let mut client = server.connect();
    for db in DATABASES {
        client.run(request!["SELECT", db]);
        client.run(request!["SET", "b", db]);
    }
}

#[track_caller]
fn assert_filled(server: &Server) {
    let mut client = server.connect();
    client.run("READONLY");
    for db in DATABASES {
        client.run(request!["SELECT", db]);
        client.eventually("GET b", &format!("'{db}'"));
    }
}

#[track_caller]
fn await_empty(server: &Server) {
    wait_until("no database has a key", || !server.connect().text("INFO keyspace").contains("keys="));
}

fn admin(arguments: String) -> Finished {
    run(ringshard().arg("cluster").args(arguments.split(' ')).arg("--yes").env_remove("RINGSHARD_PASSWORD"))
}

fn open_move(from: &Server, to: &Server) {
    to.run(format!("CLUSTER SETSLOT {SLOT} IMPORTING {}", from.id()));
    from.run(format!("CLUSTER SETSLOT {SLOT} MIGRATING {}", to.id()));
}

#[test]
fn commands_answer_as_in_valkey() {
    let replies = |kind| {
        let cluster = Cluster::of([node(kind), node(kind)]);
        let mut client = cluster[0].connect();
        let (id, port) = (cluster[1].id(), cluster[1].port.to_string());
        let mut replies = client.pipeline(
            format!(
                "SELECT 20|SELECT 19|MSET b 1 {TAG}c 2|MOVE b 19|MOVE b 20|MOVE b 1|COPY {TAG}c {TAG}d DB 2|\
                 COPY {TAG}c {TAG}d DB 20|SWAPDB 0 1|DBSIZE|CLUSTER GETKEYSINSLOT {SLOT} 5|CLUSTERSCAN 0-{TAG}-0 SLOT {SLOT}|\
                 FLUSHDB|SELECT 0|CLUSTER COUNTKEYSINSLOT {SLOT}|CLUSTER SLOT-STATS SLOTSRANGE {SLOT} {SLOT}|\
                 CLUSTER RESET|CLUSTER FLUSHSLOTS|CLUSTER SETSLOT {SLOT} NODE {id}|CONFIG SET cluster-databases 2"
            )
            .split('|'),
        );
        open_move(&cluster[0], &cluster[1]);
        replies.extend(client.pipeline(
            "GET b|MULTI|SELECT 1|GET b|EXEC|MOVE b 3|COPY b b DB 3|GET b|SELECT 2|MULTI|SELECT 0|GET {b}d|EXEC"
                .split('|'),
        ));
        // Ringshard may find only at `EXEC` that a key has left.
        let last = replies.split_off(replies.len() - 2);
        assert!(
            last.iter().any(|reply| reply.as_error().is_some_and(|it| it.starts_with("ASK"))),
            "{last:?}"
        );
        replies.iter().map(|reply| reply.to_string().replace(&port, "port")).collect::<Vec<_>>()
    };
    let expected = replies(Kind::Valkey);
    [1, 4].into_iter().for_each(|shards| assert_eq!(replies(Kind::Ringshard(shards)), expected));
}

#[test]
fn a_master_with_keys_in_any_database_does_not_become_a_replica() {
    let mut cluster = Cluster::of([ringshard_node(4)]);
    let other = cluster.add(ringshard_node(1));
    cluster[0].connect().pipeline(["SELECT 19", "SET b 1", "CLUSTER DELSLOTSRANGE 0 16383"]);
    cluster[0].connect().fails(format!("CLUSTER REPLICATE {}", cluster[other].id()), "must be empty");
}

#[test]
fn databases_are_replicated_from_and_to_valkey_and_are_loaded_again() {
    for (shards, persistence) in [(1, "appendonly yes"), (4, "save '3600 1'")] {
        let mut cluster = Cluster::of([node(Kind::Valkey)]);
        fill(&cluster[0]);
        cluster = cluster.with_replicas([ringshard_node(shards).with(persistence)]);
        assert_filled(&cluster[1]);
        cluster[0].run("FLUSHALL");
        await_empty(&cluster[1]);
        fill(&cluster[0]);
        assert_filled(&cluster[1]);

        cluster[1].run("CLUSTER FAILOVER");
        wait_until("the roles have changed", || cluster[0].info("master_link_status") == "up");
        cluster[1].run("FLUSHALL");
        await_empty(&cluster[0]);
        fill(&cluster[1]);
        assert_filled(&cluster[0]);
        cluster[0].kill();
        cluster[1].run(if shards == 1 { "DEBUG LOADAOF" } else { "DEBUG RELOAD" });
        assert_filled(&cluster[1]);
    }
}

#[test]
fn an_atomic_migration_carries_every_database_and_its_changes() {
    for (from, to) in [(1, 4), (4, 1)] {
        let cluster =
            Cluster::of([ringshard_node(from), ringshard_node(to)]).with_replicas([ringshard_node(2)]);
        fill(&cluster[0]);
        let mut source = cluster[0].connect();
        source.pipeline(["SELECT 19", "SET {b}moved x", "WAIT 1 30000"]);
        cluster[1].run("CLIENT PAUSE 60000 WRITE");
        start_migration(&cluster[0], &cluster[1], "3300 3300");
        await_state(&cluster[0], "replicating");
        // The log has database 19 selected already.
        source.pipeline(["SET {b}late 19", "MOVE {b}moved 5", "SELECT 0", "SET {b}late 0"]);
        cluster[1].run("CLIENT UNPAUSE");
        await_state(&cluster[0], "success");
        assert_filled(&cluster[1]);
        let reads = ["GET {b}late", "SELECT 19", "MGET {b}late {b}moved", "SELECT 5", "GET {b}moved"];
        let replies = Value::Array(cluster[1].connect().pipeline(reads));
        assert_eq!(replies.to_string(), "['0', OK, ['19', nil], OK, 'x']");
        [0, 2].into_iter().for_each(|node| await_empty(&cluster[node]));
    }
}

#[test]
fn a_target_with_too_few_databases_gets_nothing() {
    let cluster = Cluster::of([ringshard_node(4), ringshard_node(1).with("cluster-databases 2")]);
    fill(&cluster[0]);
    start_migration(&cluster[0], &cluster[1], "3300 3300");
    await_state(&cluster[0], "failed");
    assert!(latest(&cluster[0], "message").contains("cluster-databases"));
    await_empty(&cluster[1]);
    assert_filled(&cluster[0]);
}

#[test]
fn a_lost_slot_is_emptied_in_every_database() {
    for shards in [1, 4] {
        let cluster =
            Cluster::of([ringshard_node(shards), ringshard_node(1)]).with_replicas([ringshard_node(1)]);
        fill(&cluster[0]);
        assert_filled(&cluster[2]);
        cluster[1].run(format!("CLUSTER SETSLOT {SLOT} IMPORTING {}", cluster[0].id()));
        cluster[1].run(format!("CLUSTER SETSLOT {SLOT} NODE {}", cluster[1].id()));
        [0, 2].into_iter().for_each(|node| await_empty(&cluster[node]));
    }
}

#[test]
fn the_tool_moves_every_database() {
    let mut cluster = Cluster::of([node(Kind::Valkey), ringshard_node(4)]);
    let [valkey, ours] = [0, 1].map(|node| cluster[node].address());
    let fix = || admin(format!("fix {ours}")).success();
    fill(&cluster[0]);
    open_move(&cluster[0], &cluster[1]);
    fix();
    assert_filled(&cluster[1]);
    await_empty(&cluster[0]);

    // A tool that knows only database 0 hands the slot over with the other keys still on the source.
    open_move(&cluster[1], &cluster[0]);
    cluster[1].run(format!("MIGRATE 127.0.0.1 {} b 0 60000", cluster[0].port));
    cluster[0].run(format!("CLUSTER SETSLOT {SLOT} NODE {}", cluster[0].id()));
    wait_until("the source has lost the slot", || !slots_of(&cluster[1]).starts_with("3300 "));
    fix();
    assert_filled(&cluster[0]);
    await_empty(&cluster[1]);

    cluster.nodes.extend(Cluster::unjoined([ringshard_node(1)]).nodes);
    admin(format!("replace {valkey} {}", cluster[2].address())).success();
    assert_filled(&cluster[2]);
}

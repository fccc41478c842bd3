//! Masters that come back before they are missed, with less data than they had.

mod restores;

use super::*;

/// The node timeout is 15 s, so a master that restarts at once is never declared failed for its silence.
fn shard_with_writes(master: impl Into<Spec>, replica: Kind) -> (Cluster, Record) {
    let cluster = Cluster::of([master.into(), ONE.into(), ONE.into()]).with_replicas([replica]);
    let record = write_some(&cluster);
    (cluster, record)
}

fn write_some(cluster: &Cluster) -> Record {
    let writer = Writer::start(cluster.addresses());
    writer.wait_for_more(100);
    let record = writer.stop();
    replicate_all(&cluster[0], 1);
    record
}

#[test]
fn a_master_that_restarts_empty_gives_way_to_its_replica() {
    for (master, replica) in [(FOUR, ONE), (ONE, Kind::Redis), (ONE, Kind::Valkey)] {
        let (mut cluster, record) = shard_with_writes(master, replica);
        let keys = cluster[0].connect().integer("DBSIZE");
        cluster[0].restart();
        let reply = cluster[0].call("SET b 1").to_string();
        assert!(reply.starts_with("-CLUSTERDOWN") || reply.starts_with("-MOVED"), "{reply}");
        wait_until("they have swapped", || is_master(&cluster[3]) && is_linked_replica(&cluster[0]));
        assert!(!cluster[1].log().contains("may still be taking writes"));
        record.assert_intact(cluster.addresses());
        cluster[0].connect().eventually("DBSIZE", &keys.to_string());
    }
}

#[test]
fn a_master_that_restarts_from_an_old_snapshot_or_an_unsynced_log_gives_way_too() {
    for master in [Spec::from(FOUR), Spec::from(ONE).with("appendonly yes")] {
        let (mut cluster, _) = shard_with_writes(master, ONE);
        cluster[0].run("SAVE");
        cluster[0].run("SET b newer");
        replicate_all(&cluster[0], 1);
        cluster[0].restart();
        wait_until("they have swapped", || is_master(&cluster[3]) && is_linked_replica(&cluster[0]));
        cluster[3].connect().eventually("GET b", "'newer'");
    }
}

#[test]
fn a_master_that_restarts_with_all_its_data_stays() {
    let always = Spec::from(ONE).with("appendonly yes").with("appendfsync always");
    for (master, stop) in [(always, None), (Spec::from(FOUR), Some("SHUTDOWN SAVE NOW"))] {
        let (mut cluster, record) = shard_with_writes(master, ONE);
        if let Some(command) = stop {
            cluster[0].connect().send(command);
            cluster[0].finish().success();
        }
        cluster[0].restart();
        cluster[0].connect().eventually("SET b 1", "OK");
        wait_until("the replica is linked again", || is_linked_replica(&cluster[3]));
        record.assert_intact(cluster.addresses());
    }
}

#[test]
fn a_deliberate_flushall_replicates() {
    let (cluster, _) = shard_with_writes(FOUR, ONE);
    cluster[0].run("FLUSHALL");
    cluster[3].connect().eventually("DBSIZE", "0");
    assert!(is_master(&cluster[0]));
}

#[test]
fn a_replica_that_never_synced_does_not_stand() {
    let replica = hasty(ONE).with("cluster-replica-validity-factor 0");
    let mut cluster = Cluster::of([ONE, ONE, ONE].map(hasty)).with_replicas([replica]);
    let master = cluster[0].id();
    cluster[3].kill();
    cluster[0].kill();
    cluster[3].restart();
    wait_until("it says why it does not stand", || cluster[3].log().contains("never finished a sync"));
    assert!(has_flag(&cluster[3], &master, "fail") && !is_master(&cluster[3]));
    cluster[3].run("CLUSTER FAILOVER FORCE");
    cluster[3].connect().eventually("SET b 1", "OK");
}

#[test]
fn a_master_that_restarts_from_another_shards_snapshot_gives_way() {
    let mut cluster = Cluster::of([ONE, ONE, ONE]).with_replicas([FOUR]);
    cluster[0].run(request!["SET", KEY_ON[0], "x".repeat(100_000)]);
    replicate_all(&cluster[0], 1);
    cluster[3].run("SAVE");
    cluster[1].run(request!["SET", KEY_ON[1], "kept"]);
    cluster.replicate([(3, 1)]);
    cluster.wait_until_settled();
    cluster[3].run("CLUSTER FAILOVER");
    wait_until("they have swapped", || is_master(&cluster[3]) && is_linked_replica(&cluster[1]));
    cluster[3].restart();
    wait_until("they have swapped back", || is_master(&cluster[1]) && is_linked_replica(&cluster[3]));
    cluster[1].connect().eventually(request!["GET", KEY_ON[1]], "'kept'");
}

#[test]
fn a_master_with_its_log_does_not_give_way_to_a_replica_that_was_stopped() {
    let logging = |kind| Spec::from(kind).with("appendonly yes");
    let mut cluster = Cluster::of([logging(FOUR), ONE.into(), ONE.into()]).with_replicas([logging(ONE)]);
    write_some(&cluster);
    cluster[3].terminate().success();
    cluster[0].connect().pipeline(["SET b newer", "WAITAOF 1 0 0"]);
    cluster[0].kill();
    cluster[3].restart();
    cluster[0].restart();
    wait_until("the replica is linked again", || is_linked_replica(&cluster[3]));
    cluster[0].connect().eventually("GET b", "'newer'");
}

/// A cluster as redis-cli leaves it, with 200 keys on the first master, and the index of that master's replica.
fn just_created(node: Spec) -> (Cluster, usize) {
    let cluster = Cluster::unjoined(vec![node; 6]);
    let create = ["--cluster-replicas", "1", "--cluster-yes"];
    run(tool("redis-cli").args(["--cluster", "create"]).args(cluster.addresses()).args(create)).success();
    let mut master = cluster[0].connect();
    master.eventually("SET b 0", "OK");
    master.pipeline((1..200).map(|index| format!("SET {{b}}{index} v")));
    let replica = (3..6).find(|&index| cluster[index].info("master_port") == cluster[0].port.to_string());
    (cluster, replica.expect("the master has a replica"))
}

#[test]
fn a_master_that_restarts_empty_just_after_the_cluster_was_created_gives_way() {
    let (mut cluster, replica) = just_created(FOUR.into());
    cluster[replica].connect().eventually("DBSIZE", "200");
    cluster[0].restart();
    wait_until("they have swapped", || is_master(&cluster[replica]) && is_linked_replica(&cluster[0]));
    cluster[0].connect().check("DBSIZE", "200");
}

#[test]
fn a_master_that_is_stopped_while_its_first_replica_syncs_hands_over() {
    let (mut cluster, replica) = just_created(Spec::from(ONE).with("repl-diskless-sync-delay 1"));
    cluster[0].terminate().success();
    assert!(has_flag(&cluster[replica], &cluster[replica].id(), "master"));
    cluster[replica].connect().check("DBSIZE", "200");
}

#[test]
fn a_replica_refuses_the_empty_snapshot_of_a_master_that_does_not_know_of_its_loss() {
    for (master, replica) in [(Kind::Redis, FOUR), (Kind::Valkey, ONE), (ONE, ONE)] {
        let (mut cluster, record) = shard_with_writes(master, replica);
        cluster[0].kill();
        if master == ONE {
            std::fs::remove_file(cluster[0].path("nodes.conf")).unwrap();
        }
        cluster[0].restart();
        wait_until("the replica has taken over", || is_master(&cluster[3]));
        assert!(cluster[3].log().contains("its snapshot is refused"));
        record.assert_intact(cluster.addresses()[1..].to_vec());
    }
}

#[test]
fn a_replica_that_may_not_stand_keeps_its_data_until_the_loss_is_accepted() {
    let replica = Spec::from(ONE).with("cluster-replica-no-failover yes");
    let mut cluster = Cluster::of([Kind::Redis]).with_replicas([replica]);
    cluster[0].run("SET b 1");
    replicate_all(&cluster[0], 1);
    cluster[0].restart();
    wait_until("it refuses", || cluster[1].log().contains("its snapshot is refused"));
    cluster[1].connect().check("DBSIZE", "1");
    cluster[1].run(request!["CLUSTER", "REPLICATE", cluster[0].id()]);
    cluster[1].connect().eventually("DBSIZE", "0");
}

#[test]
fn a_peer_that_has_had_only_a_snapshot_counts_as_holding_data() {
    let master = Spec::from(ONE).with("repl-ping-replica-period 3600");
    let mut cluster = Cluster::of([master]);
    cluster[0].run("SET b 1");
    cluster = cluster.with_replicas([Kind::Valkey]);
    cluster[0].restart();
    wait_until("they have swapped", || is_master(&cluster[1]) && is_linked_replica(&cluster[0]));
    cluster[0].connect().check("DBSIZE", "1");
}

#[test]
fn a_replaced_master_does_not_stand_until_it_has_synced() {
    let cluster = Cluster::of([FOUR, ONE, ONE].map(hasty)).with_replicas([hasty(ONE)]);
    cluster[0].run("CONFIG SET masterauth wrong");
    cluster[3].run("CLUSTER FAILOVER FORCE");
    cluster[3].connect().eventually("SET b newer", "OK");
    wait_until("the old master has stepped down", || !is_master(&cluster[0]));
    cluster[3].signal(Signal::Stop);
    wait_until("it says why it does not stand", || cluster[0].log().contains("has not synced since"));
    cluster[3].signal(Signal::Continue);
    cluster[3].connect().eventually("GET b", "'newer'");
}

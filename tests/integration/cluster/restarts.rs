//! Masters that come back before they are missed, with less data than they had.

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

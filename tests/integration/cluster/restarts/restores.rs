//! A backup that an operator puts in place of a master's files wins over the replica's data.

use std::fs;
use std::time::{Duration, SystemTime};

use super::*;
use crate::persistence::restores::{cut_out_flushall, displaced};

const RESTORED: &str = "replaces that of the replicas";

fn shard(master: impl Into<Spec>, replica: impl Into<Spec>) -> Cluster {
    Cluster::of([master.into(), ONE.into(), ONE.into()]).with_replicas([replica])
}

fn write(cluster: &Cluster, value: &str) {
    cluster[0].connect().eventually(request!["SET", "b", value], "OK");
    replicate_all(&cluster[0], 1);
}

fn backup(master: &Server) -> Vec<u8> {
    master.run("SAVE");
    fs::read(master.path("dump.rdb")).unwrap()
}

/// Without handing the slots over.
fn stop(node: &mut Server) {
    node.connect().send("SHUTDOWN SAVE NOW");
    node.finish().success();
}

fn assert_both_have(cluster: &Cluster, master: usize, replica: usize, expected: &str) {
    cluster[master].connect().eventually("GET b", expected);
    wait_until("the replica is linked", || is_linked_replica(&cluster[replica]));
    let mut reader = cluster[replica].connect();
    reader.run("READONLY");
    reader.eventually("GET b", expected);
}

#[test]
fn an_older_or_empty_snapshot_of_the_same_node_wins() {
    for (master, replica, old) in
        [(ONE, FOUR, Some("old")), (FOUR, ONE, None), (ONE, Kind::Redis, Some("old"))]
    {
        let mut cluster = shard(master, replica);
        old.into_iter().for_each(|value| write(&cluster, value));
        let backup = backup(&cluster[0]);
        write(&cluster, "new");
        stop(&mut cluster[0]);
        fs::write(cluster[0].path("dump.rdb"), backup).unwrap();
        cluster[0].restart();
        assert!(cluster[0].log().contains(RESTORED));
        assert_both_have(&cluster, 0, 3, if old.is_some() { "'old'" } else { "nil" });
        assert!(is_master(&cluster[0]) && displaced(&cluster[0]).is_empty());
    }
}

/// With a plain `SHUTDOWN`, which makes node 3 the master.
fn hand_over(cluster: &mut Cluster) {
    cluster[0].connect().send("SHUTDOWN");
    cluster[0].finish().success();
    assert!(is_master(&cluster[3]));
}

#[test]
fn a_backup_wins_on_a_master_that_handed_over_as_the_cluster_was_stopped() {
    for (master, replica, successor_starts_first) in [(ONE, FOUR, false), (FOUR, ONE, true)] {
        let mut cluster = shard(master, replica);
        write(&cluster, "old");
        let backup = backup(&cluster[0]);
        write(&cluster, "new");
        cluster[0].run("SAVE");
        hand_over(&mut cluster);
        cluster[3].connect().eventually("SET b newest", "OK");
        stop(&mut cluster[3]);
        fs::write(cluster[0].path("dump.rdb"), backup).unwrap();
        let order = if successor_starts_first { [3, 0] } else { [0, 3] };
        order.into_iter().for_each(|index| cluster[index].restart());
        assert!(cluster[0].log().contains(RESTORED));
        assert_both_have(&cluster, 0, 3, "'old'");
    }
}

#[test]
fn an_edited_log_wins_after_a_handover_unless_the_successor_has_run_on_and_taken_writes() {
    for takes_writes in [false, true] {
        let replica = Spec::from(ONE).with("repl-ping-replica-period 3600");
        let mut cluster = shard(Spec::from(FOUR).with("appendonly yes"), replica);
        write(&cluster, "old");
        cluster[0].run("FLUSHALL");
        wait_until("the replica has not just started", || {
            cluster[3].info("uptime_in_seconds").parse::<u64>().unwrap() > 1
        });
        hand_over(&mut cluster);
        if takes_writes {
            cluster[3].connect().eventually("SET b new", "OK");
        }
        cut_out_flushall(&cluster[0]);
        cluster[0].restart();
        match takes_writes {
            true => assert_both_have(&cluster, 3, 0, "'new'"),
            false => assert_both_have(&cluster, 0, 3, "'old'"),
        }
    }
}

#[test]
fn a_restore_holds_through_restarts_until_the_replica_has_it_and_no_longer() {
    let mut cluster = shard(FOUR, ONE);
    write(&cluster, "old");
    let backup = backup(&cluster[0]);
    write(&cluster, "new");
    [3, 0].into_iter().for_each(|index| stop(&mut cluster[index]));
    fs::write(cluster[0].path("dump.rdb"), &backup).unwrap();
    cluster[0].restart();
    cluster[0].restart();
    cluster[3].restart();
    assert_both_have(&cluster, 0, 3, "'old'");

    write(&cluster, "newest");
    cluster[0].restart();
    assert!(!cluster[0].log().contains(RESTORED));
    assert_both_have(&cluster, 3, 0, "'newest'");
    cluster[0].run("SAVE");
    assert!(displaced(&cluster[0]) == [backup]);
}

#[test]
fn a_replica_that_missed_the_restore_does_not_undo_it() {
    let mut cluster = shard(ONE, ONE);
    let late = cluster.add(FOUR);
    cluster.replicate([(late, 0)]);
    write(&cluster, "old");
    let backup = backup(&cluster[0]);
    cluster[0].connect().pipeline([request!["SET", "b", "new".repeat(1000)], request!["WAIT", 2, 0]]);
    [late, 0].into_iter().for_each(|index| stop(&mut cluster[index]));
    fs::write(cluster[0].path("dump.rdb"), backup).unwrap();
    cluster[0].restart();
    assert_both_have(&cluster, 0, 3, "'old'");
    stop(&mut cluster[0]);
    [late, 0].into_iter().for_each(|index| cluster[index].restart());
    assert_both_have(&cluster, 0, late, "'old'");
}

#[test]
fn a_log_that_was_edited_after_a_crash_wins() {
    let mut cluster = shard(Spec::from(ONE).with("appendonly yes"), FOUR);
    write(&cluster, "old");
    cluster[0].connect().pipeline(["FLUSHALL", "WAITAOF 1 0 0"]);
    replicate_all(&cluster[0], 1);
    cluster[0].kill();
    cut_out_flushall(&cluster[0]);
    cluster[0].restart();
    assert_both_have(&cluster, 0, 3, "'old'");
}

#[test]
fn a_snapshot_with_no_record_gives_way_and_is_kept() {
    let mut cluster = shard(ONE, ONE);
    write(&cluster, "old");
    let backup = backup(&cluster[0]);
    write(&cluster, "new");
    stop(&mut cluster[0]);
    fs::write(cluster[0].path("dump.rdb"), &backup).unwrap();
    fs::remove_file(cluster[0].path(".dump.rdb.record")).unwrap();
    cluster[0].restart();
    assert_both_have(&cluster, 3, 0, "'new'");
    cluster[0].run("SAVE");
    assert!(displaced(&cluster[0]) == [backup]);
}

#[test]
fn a_backup_on_a_replica_does_not_replace_the_masters_data() {
    let mut cluster = shard(ONE, FOUR);
    write(&cluster, "old");
    let backup = backup(&cluster[0]);
    write(&cluster, "new");
    [3, 0].into_iter().for_each(|index| stop(&mut cluster[index]));
    fs::write(cluster[3].path("dump.rdb"), &backup).unwrap();
    [3, 0].into_iter().for_each(|index| cluster[index].restart());
    assert_both_have(&cluster, 0, 3, "'new'");
    assert!(!cluster[3].log().contains(RESTORED));
    wait_until("the backup is kept", || displaced(&cluster[3]) == [backup.clone()]);
}

#[test]
fn a_snapshot_of_version_0_1_is_a_restore_only_if_it_is_older_than_the_record() {
    let saved_by_0_1 = include_bytes!("../../stored_formats/0.1/dump.rdb");
    let long_after = SystemTime::UNIX_EPOCH + Duration::from_secs(4_000_000_000);
    for (recorded, is_restore) in [(SystemTime::UNIX_EPOCH, false), (long_after, true)] {
        let mut master = Server::ringshard(1).start();
        let _replica = Server::ringshard(1).with(&format!("replicaof 127.0.0.1 {}", master.port)).start();
        master.connect().eventually("WAIT 1 100", "1");
        stop(&mut master);
        fs::write(master.path("dump.rdb"), saved_by_0_1).unwrap();
        fs::File::open(master.path(".dump.rdb.record")).unwrap().set_modified(recorded).unwrap();
        master.restart();
        assert_eq!(master.log().contains(RESTORED), is_restore);
    }
}

//! Masters that die, freeze or are cut off, under a writer that records what was acknowledged.

use super::partition::Partition;
use super::*;

#[test]
fn a_killed_master_is_replaced_and_its_shard_follows_by_partial_resync() {
    let mut cluster = Cluster::of([ONE, ONE, ONE].map(hasty)).with_replicas([FOUR, ONE, ONE, ONE].map(hasty));
    let (old, writer) = (cluster[0].id(), Writer::start(cluster.addresses()));
    writer.wait_for_more(100);
    let replicated = replicate_all(&cluster[0], 2);
    cluster[0].kill();
    let heir =
        wait_for("a replica has taken over", || [3, 6].into_iter().find(|&index| is_master(&cluster[index])));
    writer.wait_for_more(100);
    assert!(has_flag(&cluster[1], &old, "fail"));
    wait_until("its sibling has resumed from the backlog", || cluster[heir].info("sync_partial_ok") == "1");
    assert_eq!(cluster[heir].info("sync_full"), "0");

    cluster[0].restart();
    wait_until("the old master is a replica", || is_linked_replica(&cluster[0]));
    cluster.wait_until_settled();
    assert_kept_until(&writer.stop(), replicated, &cluster);
}

#[test]
fn masters_that_die_together_are_all_replaced() {
    let mut cluster = Cluster::of([ONE; 5].map(hasty)).with_replicas([ONE, ONE].map(hasty));
    let writer = Writer::start(cluster.addresses());
    let replicated = replicate_all(&cluster[0], 1).min(replicate_all(&cluster[1], 1));
    (0..2).for_each(|index| cluster[index].signal(Signal::Kill));
    (0..2).for_each(|index| cluster[index].kill());
    wait_until("both replicas have taken over", || is_master(&cluster[5]) && is_master(&cluster[6]));
    cluster.wait_until_settled_among(2..7);
    writer.wait_for_more(50);
    assert_kept_until(&writer.stop(), replicated, &cluster);
}

#[test]
fn ringshard_wins_the_votes_of_redis_and_valkey() {
    for master in [Kind::Redis, Kind::Valkey] {
        fails_over(Cluster::of([master, Kind::Redis, Kind::Valkey].map(hasty)).with_replicas([hasty(FOUR)]));
    }
}

#[test]
fn ringshard_votes_for_redis_and_valkey() {
    for replica in [Kind::Redis, Kind::Valkey] {
        fails_over(Cluster::of([FOUR, ONE, ONE].map(hasty)).with_replicas([hasty(replica)]));
    }
}

/// Node 3 replaces node 0, which comes back as its replica.
fn fails_over(mut cluster: Cluster) {
    let writer = Writer::start(cluster.addresses());
    let replicated = replicate_all(&cluster[0], 1);
    cluster[0].kill();
    wait_until("the replica has taken over", || is_master(&cluster[3]));
    writer.wait_for_more(50);
    cluster[0].restart();
    wait_until("the old master is a replica", || is_linked_replica(&cluster[0]));
    cluster.wait_until_settled();
    assert_kept_until(&writer.stop(), replicated, &cluster);
}

#[test]
fn a_thawed_master_acknowledges_no_write() {
    for (master, voter) in [(ONE, Kind::Redis), (FOUR, ONE)] {
        let cluster = Cluster::of([master, voter, voter].map(hasty)).with_replicas([hasty(ONE)]);
        let mut clients: Vec<Connection> = (0..8).map(|_| cluster[0].connect()).collect();
        clients.iter_mut().for_each(|client| client.eventually("SET b before", "OK"));
        replicate_all(&cluster[0], 1);
        cluster[0].signal(Signal::Stop);
        wait_until("the replica has taken over", || is_master(&cluster[3]));
        // These wait in the kernel, and reach the shards before any news does.
        clients.iter_mut().for_each(|client| client.send("SET b after"));
        cluster[0].signal(Signal::Continue);
        for client in &mut clients {
            let reply = client.receive().to_string();
            assert!(reply.starts_with("-CLUSTERDOWN") || reply.starts_with("-MOVED"), "{reply}");
        }
        wait_until("it is a replica", || is_linked_replica(&cluster[0]));
        cluster[3].connect().eventually("GET b", "'before'");
    }
}

#[test]
fn a_write_that_ran_before_a_freeze_is_not_acknowledged_after_it() {
    let cluster = Cluster::of([ONE, ONE, ONE].map(hasty)).with_replicas([hasty(ONE)]);
    let mut client = cluster[0].connect();
    // It runs until it finds that the clock has jumped by as much as the freeze must last.
    let slow_write = "local now = redis.call('TIME')[1] redis.call('SET', KEYS[1], 1) \
        redis.log(redis.LOG_WARNING, 'written') \
        repeat local before = now now = redis.call('TIME')[1] until now - before >= tonumber(ARGV[1])";
    client.eventually("SET b 0", "OK");
    client.send(request!["EVAL", slow_write, 1, "b", HASTY_SECONDS]);
    wait_until("the write has run", || cluster[0].log().contains("written"));
    cluster[0].signal(Signal::Stop);
    let frozen = Instant::now();
    wait_until("the replica has taken over", || {
        is_master(&cluster[3]) && frozen.elapsed().as_secs() >= HASTY_SECONDS
    });
    cluster[0].signal(Signal::Continue);
    client.expect_closed();
}

#[test]
fn in_a_partition_the_majority_goes_on_and_the_minority_stops() {
    let cluster = Cluster::of([FOUR, ONE, ONE].map(hasty)).with_replicas([ONE, ONE].map(hasty));
    let partition = Partition::around(&cluster);
    let (mut client, mut waiter) = (cluster[0].connect(), cluster[0].connect());
    let writer = Writer::start(cluster.addresses());
    waiter.send("BLPOP b 0");
    let replicated = replicate_all(&cluster[0], 1);

    partition.isolate(&[&cluster[0], &cluster[4]]);
    wait_until("the majority's replica has taken over", || is_master(&cluster[3]));
    client.fails("SET {b}late 1", "CLUSTERDOWN");
    assert!(waiter.receive().to_string().starts_with("-CLUSTERDOWN"));
    wait_until("the minority's replica is down", || cluster_info(&cluster[4], "cluster_state") == "fail");
    assert!(!is_master(&cluster[4]));

    partition.heal();
    wait_until("the old master is a replica", || is_linked_replica(&cluster[0]));
    cluster.wait_until_settled();
    writer.wait_for_more(50);
    assert_kept_until(&writer.stop(), replicated, &cluster);
}

#[test]
fn without_a_replica_the_cluster_is_down_until_the_master_returns() {
    let mut cluster = Cluster::of([ONE, ONE, Kind::Redis].map(hasty));
    let (id, mut client) = (cluster[0].id(), cluster[1].connect());
    cluster[0].kill();
    client.eventually("GET c", "-CLUSTERDOWN The cluster is down");
    client.eventually(format!("CLUSTER COUNT-FAILURE-REPORTS {id}"), "1");
    wait_until("its slots have failed", || cluster_info(&cluster[1], "cluster_slots_fail") == "5461");
    cluster[0].restart();
    cluster.wait_until_settled();
    assert!(!has_flag(&cluster[1], &id, "fail"));
}

#[test]
fn a_long_command_causes_no_failover_but_a_stuck_shard_does() {
    let master = hasty(FOUR).with("cluster-watchdog-timeout 0");
    let cluster = Cluster::of([master, hasty(ONE), hasty(ONE)]).with_replicas([hasty(ONE)]);
    let mut client = cluster[0].connect();
    let epoch = cluster_info(&cluster[1], "cluster_current_epoch");
    client.run(request!["DEBUG", "SLEEP", 2 * HASTY_SECONDS]);
    assert_eq!(cluster_info(&cluster[1], "cluster_current_epoch"), epoch);

    client.run("CONFIG SET cluster-watchdog-timeout 1000");
    client.send("DEBUG SLEEP 1000");
    wait_until("the replica has taken over", || is_master(&cluster[3]));
    cluster[3].connect().eventually("SET b 1", "OK");
}

#[test]
fn a_spare_replica_moves_to_a_master_that_has_lost_its_own() {
    let mut cluster = Cluster::of([ONE, ONE].map(hasty)).with_replicas([ONE; 3].map(hasty));
    let orphan = cluster[1].id();
    cluster[3].kill();
    wait_until("one has moved", || cluster[0].run(format!("CLUSTER REPLICAS {orphan}")).items().len() == 2);
    wait_until("it is linked", || cluster[1].info("connected_slaves") == "1");
    assert_eq!(cluster[0].run(format!("CLUSTER REPLICAS {}", cluster[0].id())).items().len(), 1);
}

/// Asynchronous replication may lose the writes made between `replicated` and the failover, and no others.
fn assert_kept_until(record: &Record, replicated: Instant, cluster: &Cluster) {
    let lost = record.lost(cluster.addresses());
    assert!(lost.iter().all(|number| record.acknowledged[number] >= replicated), "lost {lost:?}");
    let last = record.acknowledged.keys().rev().take(20);
    assert!(last.into_iter().all(|number| !lost.contains(number)), "lost {lost:?}");
}

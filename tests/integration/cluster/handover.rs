//! Planned changes of master, which lose nothing: `CLUSTER FAILOVER` and SIGTERM.

use super::*;

/// This is true from the moment of a promotion. [`is_master`] is once the shards have followed.
fn claims_to_be_master(node: &Server) -> bool {
    has_flag(node, &node.id(), "master")
}

#[test]
fn a_manual_failover_loses_nothing_in_either_direction() {
    for (master, replica) in [(FOUR, ONE), (ONE, Kind::Valkey), (Kind::Redis, FOUR)] {
        let cluster = Cluster::of([master, ONE, ONE]).with_replicas([replica]);
        let writer = Writer::start(cluster.addresses());
        for (old, new) in [(0, 3), (3, 0)] {
            cluster[new].run("CLUSTER FAILOVER");
            wait_until("they have swapped", || is_master(&cluster[new]) && is_linked_replica(&cluster[old]));
            cluster.wait_until_settled();
            writer.wait_for_more(50);
        }
        writer.stop().assert_intact(cluster.addresses());
        assert_eq!(cluster[3].info("sync_full"), "0");
    }
}

#[test]
fn a_replica_answers_reads_after_readonly_and_a_demoted_master_redirects_its_waiters() {
    let cluster = Cluster::of([FOUR, ONE]).with_replicas([FOUR]);
    let (mut reader, mut waiter) = (cluster[2].connect(), cluster[0].connect());
    let moved = format!("-MOVED 3300 {}", cluster[0].address());
    cluster[0].run("SET b 1");
    reader.check("GET b", &moved);
    reader.run("READONLY");
    reader.eventually("GET b", "'1'");
    reader.check("SET b 2", &moved);
    reader.fails("GET a", "MOVED");
    reader.run("READWRITE");
    reader.check("GET b", &moved);
    wait_until("clients are told of the replica", || {
        cluster[1].run("CLUSTER SLOTS").items()[0].items().len() == 4
    });

    waiter.send("BLPOP {b}list 0");
    wait_until("it is blocked", || cluster[0].info("blocked_clients") == "1");
    cluster[2].run("CLUSTER FAILOVER");
    waiter.expect(&format!("-MOVED 3300 {}", cluster[2].address()));

    wait_until("the old master is a replica", || is_linked_replica(&cluster[0]));
    cluster[0].run("CLUSTER RESET");
    cluster[0].connect().check("DBSIZE", "0");
    assert!(claims_to_be_master(&cluster[0]));
    wait_until("it takes the role", || is_master(&cluster[0]));
}

#[test]
fn force_needs_a_majority_and_takeover_does_not() {
    let mut cluster = Cluster::of([ONE, ONE, ONE]).with_replicas([ONE, ONE]);
    cluster[0].kill();
    let master = line(&cluster[3], &cluster[3].id())[3].clone();
    wait_until("the link is gone", || line(&cluster[3], &master)[7] == "disconnected");
    cluster[3].connect().fails("CLUSTER FAILOVER", "please use CLUSTER FAILOVER FORCE");
    cluster[3].run("CLUSTER FAILOVER FORCE");
    wait_until("it is elected", || is_master(&cluster[3]));

    (1..3).for_each(|index| cluster[index].kill());
    cluster[4].run("CLUSTER FAILOVER FORCE");
    assert!(!claims_to_be_master(&cluster[4]));
    cluster[4].run("CLUSTER FAILOVER TAKEOVER");
    assert!(claims_to_be_master(&cluster[4]));
    wait_until("it takes the role", || is_master(&cluster[4]));
    cluster[3].connect().eventually("GET c", &format!("-MOVED 7365 {}", cluster[4].address()));
}

#[test]
fn sigterm_hands_over_and_loses_nothing() {
    // The last replica refuses the master's command, so the master has to resign instead.
    for (master, replica, refuses) in
        [(FOUR, ONE, false), (ONE, Kind::Valkey, false), (ONE, Kind::Redis, true)]
    {
        let mut cluster = Cluster::of([master, ONE, ONE]).with_replicas([replica]);
        if refuses {
            cluster[3].run("ACL SETUSER default -cluster|failover");
        }
        let writer = Writer::start(cluster.addresses());
        writer.wait_for_more(50);
        cluster[0].terminate().success();
        // The node timeout is 15 s, so only a hand-over can have done this by now.
        assert!(claims_to_be_master(&cluster[3]));
        writer.wait_for_more(50);
        writer.stop().assert_intact(cluster.addresses());
    }
}

#[test]
fn a_whole_cluster_stops_without_waiting_and_starts_again_with_its_data() {
    let saving = || Spec::from(ONE).with("save 3600 1");
    let mut cluster =
        Cluster::of([saving(), saving(), saving()]).with_replicas([saving(), saving(), saving()]);
    let writer = Writer::start(cluster.addresses());
    writer.wait_for_more(100);
    cluster.nodes.iter().for_each(|node| node.signal(Signal::Terminate));
    for node in &mut cluster.nodes {
        let log = node.finish().success();
        assert!(!log.contains("in time"), "{log}");
    }
    let record = writer.stop();
    cluster.nodes.iter_mut().for_each(Server::restart);
    cluster.wait_until_settled();
    record.assert_intact(cluster.addresses());
}

#[test]
fn a_replaced_master_takes_over_again_only_with_its_successors_data() {
    let cluster = Cluster::of([FOUR, ONE, ONE]).with_replicas([ONE]);
    cluster[3].connect().pipeline(["CONFIG SET masterauth wrong", "CLIENT KILL TYPE master"]);
    cluster[0].run(request!["SET", "b", "x".repeat(100_000)]);
    cluster[0].run("CONFIG SET masterauth wrong");
    cluster[3].run("CLUSTER FAILOVER FORCE");
    cluster[3].connect().eventually("SET b acknowledged", "OK");
    cluster[3].run(request!["CONFIG", "SET", "masterauth", ""]);
    wait_until("the old master has stepped down", || !is_master(&cluster[0]));

    cluster[0].connect().eventually("CLUSTER FAILOVER", "OK");
    wait_until("it gives up", || cluster[0].log().contains("manual failover has timed out"));
    assert!(claims_to_be_master(&cluster[3]));
    cluster[3].connect().eventually("GET b", "'acknowledged'");
}

#[test]
fn a_master_that_gave_way_and_is_elected_again_at_once_does_not_stay_failed() {
    for (kind, freezes_a_voter) in [(ONE, true), (FOUR, false)] {
        // A master that has failed would keep the flag for longer than the test waits.
        let [node, voter] = [kind, ONE].map(|kind| Spec::from(kind).with("cluster-node-timeout 100000"));
        let mut cluster = Cluster::of([node.clone(), voter.clone(), voter]).with_replicas([node]);
        cluster[0].run("SET b kept");
        replicate_all(&cluster[0], 1);
        if freezes_a_voter {
            cluster[2].signal(Signal::Stop);
        }
        cluster[0].restart();
        wait_until("they have swapped", || is_master(&cluster[3]) && is_linked_replica(&cluster[0]));
        cluster[0].run("CLUSTER FAILOVER");
        wait_until("they have swapped back", || is_master(&cluster[0]) && is_linked_replica(&cluster[3]));
        cluster[2].signal(Signal::Continue);
        cluster.wait_until_settled();
        cluster[0].connect().check("GET b", "'kept'");
    }
}

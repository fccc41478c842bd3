//! Promotion, `FAILOVER`, and waiting for replicas.

use super::*;

#[test]
fn after_a_promotion_the_sibling_and_the_old_master_continue() {
    node(1).on_1_and_4_shards(|master| {
        let [promoted, sibling] = [node(2), node(1)].map(|spec| replica_of(&master, spec));
        master.connect().pipeline(["SELECT 2", "INCR n"]);
        [&promoted, &sibling].iter().for_each(|replica| wait_until_caught_up(&master, replica));
        master.run("CONFIG SET repl-ping-replica-period 3600");
        [&promoted, &sibling].iter().for_each(|replica| wait_until_caught_up(&master, replica));
        let replies = promoted.connect().pipeline(["REPLICAOF NO ONE", "SELECT 2", "INCR n"]);
        assert_eq!(replies[2], Value::Integer(2));
        assert_eq!(promoted.info("master_replid2"), master.info("master_replid"));
        for server in [&sibling, &master] {
            follow(server, promoted.port);
            wait_until_caught_up(&promoted, server);
            assert_same_data(&promoted, server);
        }
        assert_syncs(&promoted, 0, 2);
    });
}

#[test]
fn an_old_master_that_went_on_writing_takes_a_full_sync_and_sends_its_waiters_away() {
    let master = node(4).start();
    let promoted = replica_of(&master, node(1));
    promoted.connect().pipeline(["REPLICAOF NO ONE", "SET kept a-longer-command-than-the-other"]);
    master.run("SET lost 1");
    let mut waiter = master.connect();
    waiter.send("BLPOP list 0");
    wait_until("the client waits", || master.info("blocked_clients") == "1");
    follow(&master, promoted.port);
    assert!(waiter.receive().as_error().unwrap().starts_with("UNBLOCKED"));
    wait_until_caught_up(&promoted, &master);
    master.connect().check("KEYS *", "['kept']");
    assert_syncs(&promoted, 1, 0);
}

#[test]
fn failover_swaps_roles_without_losing_a_write() {
    for (first, second) in [(node(4), node(1)), (node(1), Server::valkey()), (Server::valkey(), node(4))] {
        let master = first.start();
        let replica = replica_of(&master, second);
        let writer = Writer::start(vec![master.address()]);
        writer.wait_for_more(50);
        master.run(request!["FAILOVER", "TO", "127.0.0.1", replica.port]);
        wait_until("the roles are swapped", || {
            replica.info("role") == "master" && master.info("master_link_status") == "up"
        });
        writer.stop().assert_intact(vec![replica.address()]);
        assert_syncs(&replica, 0, 1);
        assert_eq!(master.info("master_failover_state"), "no-failover");
    }
}

#[test]
fn a_failover_that_times_out_or_is_aborted_lets_the_paused_writes_go_on() {
    let master = node(4).start();
    let mut client = master.connect();
    client.fails("FAILOVER", "requires connected replicas");
    let replica = replica_of(&master, node(1));
    client.fails("FAILOVER TO 127.0.0.1 1", "is not a replica");
    replica.signal(Signal::Stop);
    assert_eq!(client.pipeline(["FAILOVER TIMEOUT 50", "INCR n"])[1], Value::Integer(1));
    client.run(request!["FAILOVER", "TO", "127.0.0.1", replica.port, "FORCE", "TIMEOUT", 10]);
    client.send("INCR n");
    wait_until("the swap has begun", || master.info("master_failover_state") == "failover-in-progress");
    master.run("FAILOVER ABORT");
    client.expect("2");
    assert_eq!(master.info("role"), "master");
}

#[test]
fn wait_counts_the_replicas_that_have_the_clients_writes() {
    node(1).on_1_and_4_shards(|master| {
        let replicas = [node(2), Server::valkey()].map(|spec| replica_of(&master, spec));
        let mut client = master.connect();
        assert_eq!(client.pipeline(["MSET a 1 b 1 q 1", "WAIT 2 0"])[1], Value::Integer(2));
        replicas.iter().for_each(|replica| replica.connect().check("GET q", "'1'"));
        replicas[0].signal(Signal::Stop);
        client.check("WAIT 2 0", "2");
        assert_eq!(
            Value::Array(client.pipeline(["INCR a", "WAIT 1 0", "WAIT 2 50"])).to_string(),
            "[2, 1, 1]"
        );
        assert_eq!(client.pipeline(["MULTI", "INCR a", "WAIT 2 0", "EXEC"])[3].to_string(), "[3, 0]");
        let id = client.integer("CLIENT ID");
        client.send("WAIT 2 0");
        master.connect().eventually(request!["CLIENT", "UNBLOCK", id, "ERROR"], "1");
        client.expect("-UNBLOCKED client unblocked via CLIENT UNBLOCK");
        client.send("WAIT 2 0");
        replicas[0].signal(Signal::Continue);
        client.expect("2");
    });
}

#[test]
fn waitaof_counts_the_append_only_files_that_have_the_clients_writes() {
    node(1).with("appendonly yes").on_1_and_4_shards(|master| {
        let replicas = [node(2).with("appendonly yes"), node(1)].map(|spec| replica_of(&master, spec));
        let mut client = master.connect();
        assert_eq!(client.pipeline(["SET k 1", "WAITAOF 1 1 0"])[1].to_string(), "[1, 1]");
        client.check("WAITAOF 0 2 50", "[1, 1]");
        replicas[1].connect().fails("WAITAOF 0 0 0", "replica");
    });
}

#[test]
fn writes_need_min_replicas() {
    node(1).with("min-replicas-to-write 1").with("min-replicas-max-lag 2").on_1_and_4_shards(|master| {
        let mut client = master.connect();
        let refusal = "-NOREPLICAS Not enough good replicas to write.";
        client.check("SET k 1", refusal);
        let replica = replica_of(&master, node(1));
        client.eventually("SET k 1", "OK");
        replica.signal(Signal::Stop);
        client.eventually("SET k 1", refusal);
        client.check("GET k", "'1'");
    });
}

#[test]
fn a_stopping_master_waits_for_its_replica_unless_that_is_called_off() {
    let mut master = node(4).with("shutdown-timeout 600").start();
    let replica = replica_of(&master, node(1));
    replica.signal(Signal::Stop);
    let mut client = master.connect();
    client.run("SET k 1");
    client.send("SHUTDOWN");
    master.connect().eventually("SHUTDOWN ABORT", "OK");
    client.expect("-ERR Errors trying to SHUTDOWN. Check logs.");
    client.run("SET k 2");
    client.send("SHUTDOWN");
    replica.signal(Signal::Continue);
    master.finish().success();
    replica.connect().check("GET k", "'2'");
}

#[test]
fn role_and_info_have_redis_shapes() {
    let describe = |spec: Spec| {
        let master = spec.start();
        let replica = replica_of(&master, spec);
        let without_digits = |text: String| text.split(char::is_numeric).collect::<String>();
        [&master, &replica].map(|server| {
            let report = server.connect().text("INFO replication");
            let fields: Vec<_> =
                report.lines().map(|line| line.split(':').next().unwrap().to_owned()).collect();
            (fields, without_digits(server.run("ROLE").to_string()))
        })
    };
    assert_eq!(describe(node(4)), describe(Server::redis()));
}

#[test]
fn a_replica_can_refuse_to_serve_stale_data() {
    let mut master = node(1).start();
    let replica = replica_of(&master, node(4).with("replica-serve-stale-data no"));
    replica.connect().check("GET k", "nil");
    master.kill();
    wait_until("the link is down", || replica.info("master_link_status") == "down");
    replica.connect().fails("GET k", "MASTERDOWN");
    replica.connect().fails("PSYNC ? -1", "MASTERDOWN");
}

#[test]
fn a_pop_that_blocks_just_as_its_node_becomes_a_replica_takes_nothing() {
    use crate::guarantees::{connect_to_core, key_on_core};
    let (master, replica) = (node(1).start(), node(4).start());
    let queue = key_on_core(&replica, 0, "queue");
    let [mut sleeper, mut worker, mut admin] = [1; 3].map(|core| connect_to_core(&replica, core));
    // Both reach their core in one turn, so the pop is with another shard when the role changes.
    sleeper.send("DEBUG SLEEP 0.3");
    worker.send(request!["BLPOP", queue, 0]);
    admin.run(request!["REPLICAOF", "127.0.0.1", master.port]);
    assert!(worker.receive().as_error().is_some());
    wait_until_caught_up(&master, &replica);
    master.connect().pipeline([request!["RPUSH", queue, 1, 2], request!["WAIT", 1, 0]]);
    replica.connect().check(request!["LLEN", queue], "2");
}

#[test]
fn a_peer_that_was_the_master_goes_on_in_the_right_database() {
    for (peer, shards) in [(Server::redis(), 1), (Server::valkey(), 4)] {
        let old = peer.start();
        let new = replica_of(&old, node(shards));
        old.connect().pipeline(["SELECT 5", "SET key old", "FAILOVER"]);
        wait_until("the roles are swapped", || new.info("role") == "master" && old.info("role") == "slave");
        new.connect().pipeline(["SELECT 5", "SET key new"]);
        wait_until_caught_up(&new, &old);
        assert_same_data(&new, &old);
    }
}

//! A Ringshard master that restarts without its data does not pass the loss on to its replicas.

use super::*;

/// The sentinels never see the master as unreachable: only its own word can start the failover.
fn restart_master_after_a_write(deployment: &mut Deployment) {
    deployment.write_everywhere(0, "precious");
    deployment.servers[0].restart();
    wait_until("the master reports its loss", || deployment.servers[0].log().contains("restarted without"));
}

fn assert_recovered(deployment: &Deployment, master: usize) {
    deployment.await_replication(0, master);
    deployment.write_everywhere(master, "later");
    for server in &deployment.servers {
        assert_eq!(
            ["GET precious", "PING"].map(|request| ask(server, request).to_string()),
            ["'kept'", "PONG"]
        );
    }
}

#[test]
fn an_empty_master_is_replaced_by_ringshard_sentinels() {
    for servers in [[Kind::Ringshard(1), Kind::Ringshard(4)], [Kind::Ringshard(4), Kind::Redis]] {
        let mut deployment = Deployment::start(&servers, &[RINGSHARD; 3]);
        restart_master_after_a_write(&mut deployment);
        assert_recovered(&deployment, deployment.await_new_master(0));
    }
}

#[test]
fn an_empty_master_is_replaced_by_a_redis_sentinel() {
    let mut deployment = Deployment::start(&[RINGSHARD; 2], &[Kind::Redis]);
    restart_master_after_a_write(&mut deployment);
    assert_recovered(&deployment, deployment.await_failover(0));
}

#[test]
fn a_master_with_an_older_snapshot_is_replaced() {
    let mut deployment = Deployment::start(&[RINGSHARD; 2], &[RINGSHARD]);
    deployment.write_everywhere(0, "saved");
    deployment.servers[0].run("SAVE");
    restart_master_after_a_write(&mut deployment);
    assert_recovered(&deployment, deployment.await_new_master(0));
}

#[test]
fn a_master_that_kept_its_data_stays_the_master() {
    for persistence in ["appendonly yes", "save 3600 1"] {
        let mut deployment =
            Deployment::unwatched([Server::ringshard(4).with(persistence), Server::ringshard(1)]);
        deployment.watch(&[RINGSHARD], "");
        deployment.write_everywhere(0, "precious");
        deployment.servers[0].terminate().success();
        deployment.servers[0].restart();
        deployment.write_everywhere(0, "later");
        assert_eq!(master_field(&deployment.sentinels[0], "config-epoch"), "0");
    }
}

#[test]
fn with_no_replica_to_promote_it_serves_nothing_until_the_operator_accepts_the_loss() {
    let mut deployment =
        Deployment::unwatched([Server::ringshard(4), Server::ringshard(1).with("replica-priority 0")]);
    deployment.watch(&[RINGSHARD], "");
    let mut events = Events::of(&deployment.sentinels[0]);
    restart_master_after_a_write(&mut deployment);
    events.next("-failover-abort-no-good-slave");
    let [mut master, mut replica] = [0, 1].map(|index| deployment.servers[index].connect());
    for command in ["PING", "GET precious", "SET other 1", "EVAL \"return redis.call('GET', 'precious')\" 0"]
    {
        master.fails(command, "DATALOST");
    }
    replica.check("GET precious", "'kept'");

    master.check("REPLICAOF NO ONE", "OK");
    master.check("SET other 1", "OK");
    replica.eventually("MGET precious other", "[nil, '1']");
}

#[test]
fn without_a_sentinel_the_replica_follows_the_empty_master() {
    let mut deployment = Deployment::unwatched([Server::ringshard(1), Server::ringshard(1)]);
    deployment.write_everywhere(0, "precious");
    deployment.servers[0].restart();
    deployment.servers[1].connect().eventually("GET precious", "nil");
}

#[test]
fn a_deliberate_flush_still_replicates() {
    let deployment = Deployment::start(&[RINGSHARD; 2], &[RINGSHARD]);
    deployment.write_everywhere(0, "precious");
    deployment.servers[0].run("FLUSHALL");
    deployment.servers[0].run("CLIENT KILL TYPE replica");
    deployment.write_everywhere(0, "later");
    deployment.servers[1].connect().check("GET precious", "nil");
}

#[test]
fn a_replaced_master_that_returns_is_not_taken_for_a_replica_with_newer_data() {
    let mut deployment =
        Deployment::unwatched([1, 4].map(|shards| Server::ringshard(shards).with("save 3600 1")));
    deployment.write_everywhere(0, "early");
    let [old, new] = &mut deployment.servers[..] else { unreachable!() };
    new.connect().pipeline([request!["REPLICAOF", "NO", "ONE"], request!["SET", "late", "x".repeat(1000)]]);
    new.terminate().success();
    new.restart();
    let mut watcher = new.connect();
    watcher.run("SUBSCRIBE __sentinel__:hello");
    old.run(request!["REPLICAOF", "127.0.0.1", new.port]);
    old.connect().eventually("STRLEN late", "1000");
}

#[test]
fn a_master_that_restarts_empty_before_the_sentinel_has_seen_its_replica_is_replaced() {
    let master = Server::ringshard(4).with("repl-ping-replica-period 3600").start();
    master.run("SET precious kept");
    let replica = Server::redis().with(&format!("replicaof 127.0.0.1 {}", master.port)).start();
    let mut deployment = Deployment::replicating(vec![master, replica]);
    deployment.servers[0].kill();
    let file = monitor_lines(deployment.servers[0].port, 1).replace("m 10000", "m 1000");
    deployment.sentinels.push(Spec::from(RINGSHARD).sentinel(&file).start());
    deployment.tell_sentinels("SENTINEL DEBUG tilt-trigger 80000 publish-period 500 info-period 1000");
    deployment.servers[0].restart();
    assert_recovered(&deployment, deployment.await_new_master(0));
}

#[test]
fn a_replica_has_a_redis_master_that_restarts_empty_replaced() {
    let mut deployment = Deployment::start(&[Kind::Redis, Kind::Ringshard(4)], &[RINGSHARD]);
    deployment.write_everywhere(0, "precious");
    deployment.servers[0].restart();
    assert_recovered(&deployment, deployment.await_new_master(0));
}

#[test]
fn a_replica_that_restarted_empty_is_not_promoted() {
    for (server, sentinel) in
        [(Kind::Redis, RINGSHARD), (Kind::Ringshard(4), RINGSHARD), (RINGSHARD, Kind::Redis)]
    {
        let master = Spec::from(server).with("save 3600 1").start();
        let replica = Spec::from(server).with(&format!("replicaof 127.0.0.1 {}", master.port)).start();
        let mut deployment = Deployment::replicating(vec![master, replica]);
        deployment.watch(&[sentinel], "");
        deployment.write_everywhere(0, "precious");
        let mut events = Events::of(&deployment.sentinels[0]);
        deployment.servers[0].terminate().success();
        deployment.servers[1].kill();
        let _ = std::fs::remove_file(deployment.servers[1].path("dump.rdb"));
        deployment.servers[1].restart();
        events.next("+reboot");
        deployment.tell_sentinels("SENTINEL SET m down-after-milliseconds 2000");
        events.next("-failover-abort-no-good-slave");
        deployment.tell_sentinels(&format!("SENTINEL SET m down-after-milliseconds {NEVER_DOWN}"));
        deployment.servers[0].restart();
        deployment.servers[1].connect().eventually("GET precious", "'kept'");
        assert_eq!(deployment.servers[1].info("slave_priority"), "100");
    }
}

#[test]
fn a_replica_that_restarted_with_its_data_is_promoted() {
    let master = Server::ringshard(1).start();
    let replica =
        Server::ringshard(4).with("save 3600 1").with(&format!("replicaof 127.0.0.1 {}", master.port));
    let mut deployment = Deployment::replicating(vec![master, replica.start()]);
    deployment.watch(&[RINGSHARD], "");
    deployment.write_everywhere(0, "precious");
    deployment.servers[0].kill();
    deployment.servers[1].terminate().success();
    deployment.servers[1].restart();
    assert_eq!(ask(&deployment.servers[deployment.await_failover(0)], "GET precious"), Value::bulk("kept"));
}

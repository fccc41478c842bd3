//! Failovers, automatic and manual, with every mix of Ringshard and its peers.

use std::collections::BTreeSet;

use super::*;

const RINGSHARD_SERVERS: [Kind; 3] = [Kind::Ringshard(4), Kind::Ringshard(1), Kind::Ringshard(4)];

/// Kills the master, sees it replaced, and brings it back as a replica.
fn survives_a_crash(mut deployment: Deployment) {
    deployment.write_everywhere(0, "before");
    deployment.servers[0].kill();
    let master = deployment.await_failover(0);
    deployment.await_replication(3 - master, master);

    deployment.servers[0].restart();
    deployment.await_replication(0, master);
    deployment.write_everywhere(master, "after");
    let new_role = format!("replicaof 127.0.0.1 {}", deployment.servers[master].port);
    for (index, server) in deployment.servers.iter().enumerate() {
        assert_eq!(ask(server, "GET before"), Value::bulk("kept"));
        let file = file_text(server, "server.conf");
        assert!(file.starts_with("# Mine.\n"), "{file}");
        assert_eq!(file.contains(&new_role), index != master, "{file}");
    }
}

#[test]
fn ringshard_sentinels_fail_over_redis_servers() {
    survives_a_crash(Deployment::start(&[Kind::Redis; 3], &[RINGSHARD; 3]));
}

#[test]
fn redis_sentinels_fail_over_ringshard_servers() {
    survives_a_crash(Deployment::start(&RINGSHARD_SERVERS, &[Kind::Redis; 3]));
}

#[test]
fn a_mixed_quorum_fails_over_valkey_servers() {
    survives_a_crash(Deployment::start(&[Kind::Valkey; 3], &[RINGSHARD, Kind::Redis, Kind::Valkey]));
}

#[test]
fn ringshard_and_redis_sentinels_elect_each_other() {
    for kinds in [[RINGSHARD, Kind::Redis], [Kind::Redis, RINGSHARD]] {
        let mut deployment = Deployment::start(&[Kind::Redis; 2], &kinds);
        // The second can never reach this quorum, so it only votes. The first needs that vote.
        deployment.sentinels[1].run("SENTINEL SET m quorum 3");
        deployment.servers[0].kill();
        deployment.await_failover(0);
        let leader = deployment.sentinels[0].connect().text("SENTINEL MYID");
        assert!(deployment.sentinels[0].log().contains("+elected-leader"));
        assert!(deployment.sentinels[1].log().contains(&format!("+vote-for-leader {leader}")));
    }
}

#[test]
fn a_failover_announces_its_steps_in_redis_s_words() {
    let [ours, theirs] = [RINGSHARD, Kind::Redis].map(|kind| {
        let mut deployment = Deployment::start(&[Kind::Redis; 3], &[kind]);
        deployment.servers[1].run("CONFIG SET replica-priority 1");
        wait_until("the sentinel knows the priority", || {
            let replicas = deployment.sentinels[0].run("SENTINEL REPLICAS m");
            replicas.items().iter().any(|replica| field(replica, "slave-priority") == "1")
        });
        let mut events = Events::of(&deployment.sentinels[0]);
        deployment.servers[0].kill();
        deployment.await_failover(0);
        let id = deployment.sentinels[0].connect().text("SENTINEL MYID");
        let mut seen = Vec::new();
        while !seen.last().is_some_and(|event: &String| event.starts_with("+switch-master")) {
            let event = events.0.receive();
            let [channel, message] = [2, 3].map(|index| event.items()[index].as_str().unwrap());
            let mut text = format!("{channel} {message}").replace(&id, "ID");
            for (index, server) in deployment.servers.iter().enumerate() {
                text = text.replace(&server.port.to_string(), &format!("PORT{index}"));
            }
            // When these come depends on the timing of INFO.
            if !channel.ends_with("role-change") {
                seen.push(text);
            }
        }
        seen
    });
    assert_eq!(ours, theirs);
}

#[test]
fn a_minority_never_promotes() {
    let mut deployment = Deployment::start(&[Kind::Redis; 2], &[RINGSHARD; 3]);
    deployment.sentinels.truncate(1);
    let sentinel = &deployment.sentinels[0];
    let mut events = Events::of(sentinel);
    deployment.servers[0].kill();
    sentinel.run("SENTINEL SET m quorum 1 down-after-milliseconds 1000 failover-timeout 1000");
    events.next("-failover-abort-not-elected");
    assert_eq!(deployment.servers[1].info("role"), "slave");
    wait_until("it has missed the other two", || {
        sentinel.call("SENTINEL CKQUORUM m").to_string().starts_with("-NOQUORUM 1 usable Sentinels")
    });
}

#[test]
fn a_manual_failover_waits_for_a_lagging_replica_and_loses_nothing() {
    for kind in [Kind::Ringshard(1), Kind::Ringshard(4), Kind::Redis, Kind::Valkey] {
        let master = Spec::from(kind).start();
        let slow_link = Proxy::to(master.port);
        let replica = Spec::from(kind).with(&format!("replicaof 127.0.0.1 {}", slow_link.port)).start();
        let mut deployment = Deployment::replicating(vec![master, replica]);
        // With a short timeout the sentinel would soon point the replica past the proxy.
        deployment.watch(&[RINGSHARD], "sentinel failover-timeout m 80000\n");
        let (old, sentinel) = (&deployment.servers[0], &deployment.sentinels[0]);

        // This writer knows nothing of sentinels, and stays with the old master.
        let writer = Writer::start(vec![old.address()]);
        slow_link.stall();
        writer.wait_for_more(50);
        sentinel.connect().check("SENTINEL FAILOVER m", "OK");
        wait_until("writes are paused", || old.info("master_failover_state") == "waiting-for-sync");
        sentinel.connect().check("SENTINEL FAILOVER m", "-INPROG Failover already in progress");
        slow_link.heal();
        deployment.await_new_master(0);
        deployment.await_replication(0, 1);
        writer.stop().assert_intact(vec![deployment.servers[1].address()]);
    }
}

#[test]
fn a_refused_hand_over_promotes_nobody_unless_forced() {
    let spec = Server::redis().config("rename-command FAILOVER \"\"\n");
    let mut deployment = Deployment::unwatched([spec.clone(), spec]);
    deployment.watch(&[RINGSHARD], "");
    let sentinel = &deployment.sentinels[0];
    let mut events = Events::of(sentinel);
    sentinel.run("SENTINEL FAILOVER m");
    events.next("-failover-abort-handover-refused");
    assert!(sentinel.log().contains("unknown command 'FAILOVER'"));
    assert_eq!(deployment.servers[1].info("role"), "slave");

    sentinel.run("SENTINEL FAILOVER m FORCE");
    deployment.await_new_master(0);
    deployment.await_replication(0, 1);
}

/// redis-py's Sentinel client, writing the numbers 0, 1, 2... to a set.
struct PythonWriter(Process);

impl PythonWriter {
    fn start(sentinels: &[Server]) -> Self {
        let ports = sentinels.iter().map(|sentinel| sentinel.port.to_string());
        Self(Process::spawn(python().args(["-c", include_str!("writer.py")]).args(ports)))
    }

    fn acknowledged(&self) -> BTreeSet<i64> {
        let output = self.0.output();
        let whole_lines = output.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        whole_lines.map(|line| line.parse().unwrap_or_else(|_| panic!("{output}"))).collect()
    }

    /// Waits for further writes, and returns all that were acknowledged.
    fn after_more(&self) -> BTreeSet<i64> {
        let goal = self.acknowledged().len() + 50;
        wait_for("redis-py writes more", || Some(self.acknowledged()).filter(|all| all.len() >= goal))
    }
}

fn members(server: &Server) -> BTreeSet<i64> {
    ask(server, "SMEMBERS written").items().iter().filter_map(Value::as_integer).collect()
}

#[test]
fn redis_py_follows_a_manual_failover_and_a_crash() {
    let mut deployment = Deployment::start(&RINGSHARD_SERVERS, &[RINGSHARD; 3]);
    let writer = PythonWriter::start(&deployment.sentinels);
    writer.after_more();

    deployment.sentinels[0].run("SENTINEL FAILOVER m");
    let second = deployment.await_new_master(0);
    for replica in [0, 3 - second] {
        deployment.await_replication(replica, second);
    }
    let before_crash = writer.after_more();
    assert!(before_crash.is_subset(&members(&deployment.servers[second])));

    deployment.write_everywhere(second, "checkpoint");
    deployment.servers[second].kill();
    let third = deployment.await_failover(second);
    let during_crash = writer.acknowledged();
    let all = writer.after_more();
    // Replication is asynchronous, so only writes between the checkpoint and the crash may be gone.
    let lost = &all - &members(&deployment.servers[third]);
    assert!(lost.is_disjoint(&before_crash) && lost.is_subset(&during_crash), "lost {lost:?}");
}

//! Slots that move key by key, between Ringshard, Redis and Valkey.

use super::*;

const RINGSHARD: Kind = Kind::Ringshard(2);

fn open_slot(cluster: &Cluster, slot: usize, from: usize, to: usize) {
    cluster[to].run(request!["CLUSTER", "SETSLOT", slot, "IMPORTING", cluster[from].id(), "TIMEOUT", 30_000]);
    cluster[from].run(request!["CLUSTER", "SETSLOT", slot, "MIGRATING", cluster[to].id(), "TIMEOUT", 30_000]);
}

#[test]
fn replicas_learn_the_marks_and_redirect_as_their_master_does() {
    for (master, replica) in [(RINGSHARD, RINGSHARD), (RINGSHARD, Kind::Valkey), (Kind::Valkey, RINGSHARD)] {
        let cluster = Cluster::of([master, master]).with_replicas([replica, replica]);
        cluster[0].run(format!("MSET {TAG}gone 1 {TAG}here 2"));
        cluster[0].run("WAIT 1 30000");
        open_slot(&cluster, SLOT, 0, 1);
        cluster[0].run(request!["MIGRATE", "127.0.0.1", cluster[1].port, format!("{TAG}gone"), 0, 30_000]);

        let mut reader = cluster[2].connect();
        reader.run("READONLY");
        reader.eventually(format!("GET {TAG}gone"), &format!("-ASK {SLOT} {}", cluster[1].address()));
        reader.check(format!("GET {TAG}here"), "'2'");
        let importing = format!("[{SLOT}-<-{}]", cluster[0].id());
        wait_until("the target's replica has the mark", || slots_of(&cluster[3]) == importing);

        let close = request!["CLUSTER", "SETSLOT", SLOT, "STABLE", "TIMEOUT", 30_000];
        (0..2).for_each(|master| _ = cluster[master].run(&close));
        wait_until("the marks are gone", || (2..4).all(|replica| slots_of(&cluster[replica]).is_empty()));
    }
}

#[test]
fn a_new_replica_learns_the_marks_and_a_redis_replica_is_not_disturbed() {
    let strict = Server::redis().with("propagation-error-behavior panic");
    let mut cluster = Cluster::of([RINGSHARD, RINGSHARD]).with_replicas([strict]);
    open_slot(&cluster, SLOT, 0, 1);
    cluster[0].run("SET {f} 1");
    wait_until_caught_up(&cluster[0], &cluster[2]);
    assert_eq!(cluster[2].info("total_error_replies"), "0");

    let late = cluster.add(RINGSHARD);
    cluster.replicate([(late, 0)]);
    let migrating = format!("[{SLOT}->-{}]", cluster[1].id());
    wait_until("the new replica has the mark", || slots_of(&cluster[late]) == migrating);
}

#[test]
fn setslot_and_migrate_wait_for_the_replicas() {
    let spec = Spec::from(RINGSHARD).with("cluster-node-timeout 60000");
    let cluster = Cluster::of([spec.clone(), spec.clone()]).with_replicas([spec.clone(), spec]);
    let mut source = cluster[0].connect();
    source.run(format!("SET {TAG} 1"));
    open_slot(&cluster, SLOT, 0, 1);
    cluster[3].signal(Signal::Stop);
    let another = request!["CLUSTER", "SETSLOT", 1, "IMPORTING", cluster[0].id(), "TIMEOUT", 50];
    cluster[1].connect().fails(another, "NOREPLICAS");

    source.send(request!["MIGRATE", "127.0.0.1", cluster[1].port, TAG, 0, 120_000]);
    cluster[1].connect().eventually("DBSIZE", "1");
    source.expect_silence();
    cluster[0].connect().check("DBSIZE", "1");
    cluster[3].signal(Signal::Continue);
    source.expect("OK");
    cluster[2].connect().check("DBSIZE", "0");
    cluster[3].connect().check("DBSIZE", "1");
}

#[test]
fn setslot_outlasts_a_replica_that_has_stopped() {
    let spec = Server::ringshard(1).with("cluster-node-timeout 2500");
    let cluster = Cluster::of([spec.clone(), spec.clone()]).with_replicas([spec]);
    cluster[2].signal(Signal::Stop);
    cluster[0].connect().check(request!["CLUSTER", "SETSLOT", SLOT, "MIGRATING", cluster[1].id()], "OK");
}

/// This is how `redis-cli --cluster fix` names a slot's owner. The sleep stands for a slow disk.
#[test]
fn no_heartbeat_comes_between_the_steps_of_a_transaction_that_takes_a_slot() {
    let cluster = Cluster::of([Kind::Ringshard(1); 2]);
    cluster.nodes.iter().for_each(|node| _ = node.run("CONFIG SET cluster-node-timeout 1000"));
    let steps =
        ["MULTI", "CLUSTER DELSLOTS 7", "DEBUG SLEEP 0.8", "CLUSTER ADDSLOTS 7", "CLUSTER BUMPEPOCH", "EXEC"];
    let outcome = cluster[1].connect().pipeline(steps).pop().unwrap();
    assert!(outcome.items().get(2).is_some_and(Value::is_ok), "{outcome}");
    wait_until("the former owner knows", || slots_of(&cluster[0]) == "0-6 8-8191");
}

#[test]
fn redis_cli_moves_slots_between_all_three_servers() {
    let mut cluster = Cluster::of([Kind::Ringshard(4), Kind::Redis, Kind::Valkey]);
    cluster.nodes.extend(Cluster::unjoined([Kind::Ringshard(1)]).nodes);
    let (entry, ids) = (cluster[0].address(), cluster.nodes.iter().map(Server::id).collect::<Vec<_>>());
    let writer = Writer::start(vec![entry.clone()]);
    let mut client = cluster.client();
    // Valkey's payloads are of a version that Redis does not read, so keys reach Redis only from Ringshard.
    let keys = (0..).map(|number| format!("key:{number}"));
    let keys: Vec<_> =
        keys.filter(|key| ringshard::slot::Slot::of(key.as_bytes()).index() < 10).take(30).collect();
    keys.iter().for_each(|key| assert!(client.call(&request!["SET", key, key]).unwrap().is_ok()));
    let cli = |arguments: String, members: usize| {
        redis_cli(&format!("--cluster {arguments} --cluster-yes")).success();
        cluster.wait_until_settled_among(0..members);
    };

    cli(format!("add-node {} {entry}", cluster[3].address()), 4);
    cluster[3].run("CONFIG SET cluster-allow-replica-migration no");
    for (from, to) in [(0, 1), (1, 3), (3, 2), (2, 3)] {
        let (source, target) = (&ids[from], &ids[to]);
        cli(format!("reshard {entry} --cluster-from {source} --cluster-to {target} --cluster-slots 10"), 4);
        cluster[to].connect().check(request!["GET", keys[0]], &format!("'{}'", keys[0]));
    }
    cli(format!("rebalance {entry} --cluster-weight {}=0 --cluster-threshold 0.001", ids[3]), 4);
    cli(format!("del-node {entry} {}", ids[3]), 3);
    cli(format!("check {entry}"), 3);

    writer.stop().assert_intact(vec![entry]);
    keys.iter().for_each(|key| assert_eq!(cluster.call(request!["GET", key]), Value::bulk(key)));
}

//! What is acknowledged while a shard is stuck reaches the AOF and the replicas, and nothing else waits for it.

use std::time::Duration;

use crate::support::*;

const ENDLESS: &str = "redis.call('set', KEYS[1], 'unfinished') while true do end";
const ANNOUNCED_READER: &str = "redis.log(redis.LOG_WARNING, ARGV[1]) while true do end";
const ENDLESS_IF_TOLD: &str = "while ARGV[1] do redis.log(redis.LOG_WARNING, ARGV[1]) while true do end end";
const ENDLESS_READER: &str = "while true do end";

/// A master with an AOF and all the slots, and its replica.
fn pair(shards: usize, fsync: &str, busy_after_ms: u64) -> Cluster {
    let spec = Server::ringshard(shards).with("move-connections no").with("shutdown-on-sigterm now");
    let master = spec.clone().with("appendonly yes").with(&format!("appendfsync {fsync}"));
    Cluster::of([master.with(&format!("busy-reply-threshold {busy_after_ms}"))]).with_replicas([spec])
}

/// One connection on each of the master's cores, at least.
fn connections(server: &Server) -> Vec<Connection> {
    (0..8).map(|_| server.connect()).map(|mut it| (it.run("PING"), it).1).collect()
}

fn is_busy(reply: &Value) -> bool {
    reply.as_error().is_some_and(|error| error.starts_with("BUSY"))
}

/// Requires the keys on the replica while the master still runs, and in the master's AOF after it has stopped.
fn assert_kept(cluster: &mut Cluster, acknowledged: &[String]) {
    let mut replica = cluster[1].connect();
    replica.run("READONLY");
    acknowledged.iter().for_each(|key| replica.eventually(request!["GET", key], "'1'"));
    cluster[0].connect().send("SHUTDOWN NOSAVE NOW");
    cluster[0].finish().success();

    let mut spec = Server::ringshard(1).with("appendonly yes");
    for file in std::fs::read_dir(cluster[0].path("appendonlydir")).unwrap().map(Result::unwrap) {
        spec = spec.file(
            &format!("appendonlydir/{}", file.file_name().display()),
            std::fs::read(file.path()).unwrap(),
        );
    }
    let restored = spec.start();
    let mut client = restored.connect();
    acknowledged.iter().for_each(|key| client.check(request!["GET", key], "'1'"));
    client.check("GET a", "nil");
}

#[test]
fn writes_beside_an_endless_script_are_kept_or_get_busy() {
    for (shards, fsync) in [(1, "everysec"), (1, "always"), (4, "everysec"), (4, "always")] {
        let mut cluster = pair(shards, fsync, 300);
        let (mut runner, mut clients) = (cluster[0].connect(), connections(&cluster[0]));
        runner.send(request!["EVAL", ENDLESS, 1, "a"]);
        wait_until("the script runs", || is_busy(&clients[0].call("GET a")));
        let mut acknowledged = Vec::new();
        for (number, client) in clients.iter_mut().enumerate() {
            let keys: Vec<_> = (0..50).map(|key| format!("key:{number}:{key}")).collect();
            let (single, pipelined) = keys.split_at(25);
            let mut replies: Vec<_> = single.iter().map(|key| client.call(request!["INCR", key])).collect();
            replies.extend(client.pipeline(pipelined.iter().map(|key| request!["INCR", key])));
            assert!(
                replies.iter().all(|reply| is_busy(reply) || reply.as_integer() == Some(1)),
                "{replies:?}"
            );
            acknowledged.extend(keys.into_iter().zip(replies).filter(|it| !is_busy(&it.1)).map(|it| it.0));
        }
        assert!(if shards == 1 { acknowledged.is_empty() } else { acknowledged.len() > 100 });
        assert_kept(&mut cluster, &acknowledged);
    }
}

/// The first of these keys for each shard, by shard.
fn key_on_each_shard(shards: usize) -> Vec<String> {
    let keys = || ["a".into()].into_iter().chain((0..).map(|number| format!("key:{number}")));
    let home = |key: &String| ringshard::slot::Slot::of(key.as_bytes()).home_among(shards);
    (0..shards).map(|shard| keys().find(|key| home(key) == shard).unwrap()).collect()
}

#[test]
fn the_replica_is_fed_whichever_core_a_script_keeps_that_is_not_yet_busy() {
    let cluster = pair(4, "everysec", 0);
    let (keys, mut replica) = (key_on_each_shard(4), cluster[1].connect());
    replica.run("READONLY");
    let mut clients = one_on_each_core(&cluster[0], &keys);
    for (stuck, key) in keys.iter().enumerate() {
        let begun = format!("begun on {stuck}");
        clients[stuck].send(request!["EVAL", ANNOUNCED_READER, 1, key, &begun]);
        wait_until("the script runs", || cluster[0].log().contains(&begun));
        let client = &mut clients[(stuck + 1) % 4];
        let other = &keys[(stuck + 1) % 4];
        client.check(request!["SET", other, stuck], "OK");
        replica.eventually(request!["GET", other], &format!("'{stuck}'"));
        client.eventually("SCRIPT KILL", "OK");
        assert!(clients[stuck].receive().to_string().contains("Script killed"));
    }
}

#[test]
fn writes_in_the_same_turn_as_an_endless_script_are_kept_if_they_are_acknowledged() {
    for shards in [1, 4] {
        let mut cluster = pair(shards, "everysec", 50);
        // Half of the keys are on the script's shard, and every core has clients of both kinds.
        let key = |number: usize| format!("{}key:{number}", if number % 8 < 4 { "{a}" } else { "" });
        let mut clients = connections(&cluster[0]);
        let (mut runner, mut last) = (cluster[0].connect(), cluster[0].connect());
        [&mut runner, &mut last].into_iter().for_each(|client| client.check("PING", "PONG"));
        cluster[0].signal(Signal::Stop);
        for (number, client) in clients.iter_mut().enumerate() {
            client.send(request!["INCR", key(number)]);
        }
        runner.send(request!["EVAL", ENDLESS, 1, "a"]);
        cluster[0].signal(Signal::Continue);
        wait_until("the script is busy", || cluster[0].log().contains("a script is still running"));
        assert!(is_busy(&last.call("GET a")));
        let mut acknowledged = Vec::new();
        for (number, client) in clients.iter_mut().enumerate() {
            match client.receive() {
                Value::Integer(1) => acknowledged.push(key(number)),
                reply => assert!(is_busy(&reply), "{reply}"),
            }
        }
        assert!(!acknowledged.is_empty());
        assert_kept(&mut cluster, &acknowledged);
    }
}

/// Sends a write behind an endless script that has finished before, and so does not travel alone.
fn pipeline_behind_a_script(server: &Server, client: &mut Connection, stuck: &str, write: Request) {
    client.run(request!["EVAL", ENDLESS_IF_TOLD, 1, stuck]);
    let mut bytes = Vec::new();
    request!["EVAL", ENDLESS_IF_TOLD, 1, stuck, "begun"].encode(&mut bytes);
    write.encode(&mut bytes);
    client.send_bytes(bytes);
    wait_until("the script runs", || server.log().contains("begun"));
}

#[test]
fn a_write_that_is_pipelined_behind_a_script_is_logged_and_answered_after_it() {
    let cluster = pair(4, "everysec", 50);
    let (keys, mut replica) = (key_on_each_shard(4), cluster[1].connect());
    replica.run("READONLY");
    let mut clients = one_on_each_core(&cluster[0], &keys);
    pipeline_behind_a_script(&cluster[0], &mut clients[2], &keys[0], request!["SET", &keys[1], "later"]);
    wait_until("the write's shard is busy", || is_busy(&clients[3].call(request!["GET", &keys[1]])));
    clients[3].check(request!["SET", &keys[3], "unrelated"], "OK");
    replica.eventually(request!["GET", &keys[3]], "'unrelated'");
    replica.check(request!["GET", &keys[1]], "nil");

    clients[3].check("SCRIPT KILL", "OK");
    assert!(clients[2].receive().to_string().contains("Script killed"));
    clients[2].expect("OK");
    replica.eventually(request!["GET", &keys[1]], "'later'");
    clients[3].eventually(request!["GET", &keys[1]], "'later'");
}

#[test]
fn a_command_that_needs_every_shard_does_not_keep_the_others_from_working() {
    let cluster = pair(4, "everysec", 1000);
    let (keys, mut clients) = (key_on_each_shard(4), connections(&cluster[0]));
    let (mut runner, mut scanners) = (cluster[0].connect(), connections(&cluster[0]));
    runner.send(request!["EVAL", ANNOUNCED_READER, 1, &keys[0], "begun"]);
    wait_until("the script runs", || cluster[0].log().contains("begun"));
    scanners.iter_mut().for_each(|scanner| scanner.send("KEYS *"));
    scanners.iter_mut().for_each(|scanner| assert!(is_busy(&scanner.receive())));
    for key in &keys[1..] {
        assert!(clients.iter_mut().any(|client| client.call(request!["SET", key, 1]).is_ok()));
    }
    // A new connection is not given to the script's core.
    assert_eq!(
        cluster[0].connect().pipeline([request!["INCR", &keys[1]], request!["WAIT", 1, 0]]),
        [2, 1].map(Value::Integer)
    );
    clients[0].check("SCRIPT KILL", "OK");
    scanners[0].eventually("DBSIZE", "3");
}

#[test]
fn no_write_is_acknowledged_for_long_that_a_stuck_core_keeps_from_the_replica() {
    let cluster = pair(4, "everysec", 5000);
    let (keys, mut replica) = (key_on_each_shard(4), cluster[1].connect());
    replica.run("READONLY");
    let mut clients = one_on_each_core(&cluster[0], &keys);
    for stuck in 0..4 {
        // In a transaction, MIGRATE keeps its core until the target answers or hangs up.
        let target = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let port = target.local_addr().unwrap().port();
        clients[stuck].pipeline([request!["SET", &keys[stuck], 1], request!["MULTI"]]);
        clients[stuck].run(request!["MIGRATE", "127.0.0.1", port, &keys[stuck], 0, 600_000]);
        clients[stuck].send("EXEC");
        let silent = target.accept().unwrap();

        let (other, mut is_waiting) = ((stuck + 1) % 4, false);
        clients[other].client.set_timeout(Duration::from_millis(500)).unwrap();
        let mut values = (0..).map(|number| format!("{stuck}:{number}"));
        wait_until("a write waits, or reaches the replica", || {
            let request = request!["SET", &keys[other], values.next().unwrap()];
            is_waiting = clients[other].client.call(&request).is_err();
            is_waiting
                || replica.call(request!["GET", &keys[other]]).to_string().starts_with(&format!("'{stuck}:"))
        });
        clients[other].client.set_timeout(WAIT_TIMEOUT).unwrap();
        drop((silent, target));
        assert!(clients[stuck].receive().to_string().contains("IOERR"));
        if is_waiting {
            clients[other].expect("OK");
        }
    }
}

/// For each key, a connection on the core that has it.
fn one_on_each_core(server: &Server, keys: &[String]) -> Vec<Connection> {
    let mut clients = connections(server);
    let is_local = |client: &mut Connection, key: &String| {
        let before = client.info("total_forwarded_commands");
        client.run(request!["GET", key]);
        client.info("total_forwarded_commands") == before
    };
    let take = |key| {
        let at = clients.iter_mut().position(|client| is_local(client, key));
        clients.remove(at.expect("every core has a connection"))
    };
    keys.iter().map(take).collect()
}

#[test]
fn moving_slots_between_cores_does_not_make_requests_wait_for_a_script() {
    let cluster = pair(4, "everysec", 50);
    let keys = key_on_each_shard(4);
    let mut clients = one_on_each_core(&cluster[0], &keys);
    clients[0].send(request!["EVAL", ENDLESS_READER, 1, &keys[0]]);
    wait_until("the script is busy", || is_busy(&clients[1].call(request!["GET", &keys[0]])));
    clients[1].send(request!["CORES", "MOVE", 3, 0]);
    (1..=200).for_each(|count| clients[2].check(request!["INCR", &keys[2]], &count.to_string()));
    clients[2].check("SCRIPT KILL", "OK");
    clients[1].expect("OK");
}

#[test]
fn a_blocked_client_is_served_only_once_its_pop_is_in_the_log() {
    let cluster = pair(4, "everysec", 0);
    let keys = key_on_each_shard(4);
    let mut clients = one_on_each_core(&cluster[0], &keys);
    clients[3].send(request!["BLPOP", &keys[1], 0]);
    wait_until("the client is blocked", || clients[1].info("blocked_clients") == "1");
    pipeline_behind_a_script(&cluster[0], &mut clients[2], &keys[0], request!["RPUSH", &keys[1], "item"]);
    wait_until("the push has run", || clients[1].info("cmdstat_rpush").starts_with("calls=1,"));
    clients[3].expect_silence();
    clients[1].eventually("SCRIPT KILL", "OK");
    clients[3].expect(&format!("['{}', 'item']", keys[1]));
}

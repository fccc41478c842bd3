//! What tools ask a node about itself and its data.

use ringshard::request;

use crate::support::*;

#[test]
fn digests_are_those_of_redis() {
    let script = [
        "SET s text",
        "SET n 12 EX 1000",
        "RPUSH l a 1 a",
        "SADD set a b 3",
        "SADD ints 1 2",
        "ZADD z 1.5 a -inf b 3 c 1e30 d",
        "HSET h a 1 b x",
        "HEXPIRE h 1000 FIELDS 1 a",
        "XADD x 1-2 f v g 7",
        "XADD x 3-0 f w",
        "XDEL x 1-2",
        "PFADD p a",
        "DEBUG POPULATE 100",
        "SELECT 9",
        "SET s other",
        "SELECT 0",
    ];
    let digests = |spec: Spec| {
        let server = spec.with("enable-debug-command yes").start();
        let mut client = server.connect();
        let mut digests = vec![client.run("DEBUG DIGEST")];
        for command in script {
            client.run(command);
            digests.push(client.run("DEBUG DIGEST"));
        }
        digests.push(client.run("DEBUG DIGEST-VALUE s n l set ints z h x none"));
        digests
    };
    let expected = digests(Server::redis_8_6());
    for shards in [1, 4] {
        assert_eq!(digests(Server::ringshard(shards)), expected);
    }
}

#[test]
fn a_script_is_shown_by_its_sum() {
    on_valkey_and_ringshard(|server| {
        let mut client = server.connect();
        let sum = client.text(request!["SCRIPT", "LOAD", "return 1"]);
        client.check(request!["SCRIPT", "SHOW", sum.to_uppercase()], "'return 1'");
        client.fails("SCRIPT SHOW x", "NOSCRIPT");
        client.run("SCRIPT FLUSH");
        client.fails(request!["SCRIPT", "SHOW", sum], "NOSCRIPT");
    });
}

#[test]
fn there_are_no_modules_and_scripts_see_the_version() {
    let server = Server::ringshard(1).start();
    let mut client = server.connect();
    client.check("MODULE LIST", "[]");
    client.fails("MODULE LOAD search.so", "does not support modules");
    client.check("EVAL 'return {redis.REDIS_VERSION, redis.REDIS_VERSION_NUM}' 0", "['7.4.0', 459776]");
}

#[test]
fn blocked_and_paused_clients_are_counted() {
    on_valkey_and_ringshard(|server| {
        let mut admin = server.connect();
        admin.run("XGROUP CREATE s g $ MKSTREAM");
        let waits = ["BLPOP a b 0", "BLPOP b c 0", "XREADGROUP GROUP g me BLOCK 0 STREAMS s >"];
        let mut clients = waits.map(|_| server.connect());
        clients.iter_mut().zip(waits).for_each(|(client, wait)| client.send(wait));
        wait_until("all block", || admin.info("blocked_clients") == "3");
        assert_eq!(
            ["total_blocking_keys", "total_blocking_keys_on_nokey"].map(|it| admin.info(it)),
            ["4", "1"]
        );
        drop(clients);
        wait_until("all have left", || {
            admin.info("total_blocking_keys") == "0" && admin.info("blocked_clients") == "0"
        });

        admin.run("CLIENT PAUSE 600000 WRITE");
        let mut writer = server.connect();
        writer.send("SET k v");
        wait_until("the writer counts", || admin.info("blocked_clients") == "1");
        assert!(admin.text("CLIENT LIST").contains(" flags=b "));
        assert_eq!(["paused_reason", "paused_actions"].map(|it| admin.info(it)), ["client_pause", "write"]);
        admin.run("CLIENT UNPAUSE");
        writer.expect("OK");
        assert_eq!(["blocked_clients", "paused_reason"].map(|it| admin.info(it)), ["0", "none"]);
    });
}

#[test]
fn a_shutdown_says_how_long_it_may_still_wait() {
    on_valkey_and_ringshard(|server| {
        let mut admin = server.connect();
        admin.run("CONFIG SET shutdown-timeout 600");
        let replica = Server::ringshard(1).with(&format!("replicaof 127.0.0.1 {}", server.port)).start();
        admin.run("SET k v");
        admin.eventually("WAIT 1 100", "1");
        replica.signal(Signal::Stop);
        admin.run("SET k w");
        let is_waiting =
            |admin: &mut Connection| admin.text("INFO server").contains("shutdown_in_milliseconds:");
        assert!(!is_waiting(&mut admin));
        let mut stopper = server.connect();
        stopper.send("SHUTDOWN NOSAVE");
        wait_until("it waits", || is_waiting(&mut admin));
        assert!(
            (500_000..=600_000).contains(&admin.info("shutdown_in_milliseconds").parse::<u64>().unwrap())
        );
        admin.run("SHUTDOWN ABORT");
        assert!(!is_waiting(&mut admin));
    });
}

#[test]
fn each_error_of_a_script_is_counted_once_by_its_code() {
    on_valkey_and_ringshard(|server| {
        let mut client = server.connect();
        client.run("SET s v");
        for (script, code) in [
            ("return redis.error_reply('MY_OWN x')", "MY_OWN"),
            ("return {redis.error_reply('NESTED x'), 1}", "NESTED"),
            ("error({err='a-b x'})", "a-b"),
            ("return {err='word'}", "ERR"),
            ("return redis.call('lpush', 's', 1)", "WRONGTYPE"),
            ("return redis.pcall('lpush', 's', 1)", "WRONGTYPE"),
            ("redis.pcall('none') return 1", "ERR"),
            ("return redis.call('none')", "ERR"),
        ] {
            client.run("CONFIG RESETSTAT");
            client.call(request!["EVAL", script, "0"]);
            let counts = [client.info("total_error_replies"), client.info(&format!("errorstat_{code}"))];
            assert_eq!(counts, ["1", "count=1"], "{script}");
        }
    });
}

#[test]
fn a_script_is_told_at_once_how_many_replicas_have_the_writes() {
    check_like_valkey(
        r#"EVAL "return redis.call('wait', 1, 0)" 0
        EVAL "return redis.call('waitaof', 0, 1, 0)" 0
        EVAL "return redis.call('waitaof', 1, 0, 0)" 0
        EVAL "return {redis.call('readonly'), redis.call('readwrite'), redis.pcall('asking')}" 0"#,
    );
    on_1_and_4_shards(|server| {
        let _replica = Server::ringshard(1).with(&format!("replicaof 127.0.0.1 {}", server.port)).start();
        let mut client = server.connect();
        client.eventually(request!["EVAL", "return redis.call('wait', 1, 0)", "0"], "1");
        client.check(request!["EVAL", "redis.call('set', 'k', 1) return redis.call('wait', 1, 0)", "0"], "0");
    });
}

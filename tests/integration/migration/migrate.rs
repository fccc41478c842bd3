//! The command `MIGRATE`, between standalone servers.

use super::*;
use crate::differential::Data;

fn migrate(port: u16, rest: &str) -> String {
    format!("MIGRATE 127.0.0.1 {port} {rest}")
}

#[test]
fn options_and_errors_are_as_on_valkey() {
    let target = Server::ringshard(1).with("requirepass secret").with("enable-debug-command yes").start();
    on_valkey_and_ringshard(|server| {
        let (mut source, mut there) = (server.connect(), target.connect());
        let to = |rest: &str| migrate(target.port, rest);
        there.pipeline(["AUTH secret", "FLUSHALL", "ACL SETUSER mover on >pw ~* +@all", "SET taken old"]);
        source.pipeline(["MSET a 1 b 2 c 3 taken new", "EXPIRE a 1000"]);
        source.check(to("missing 0 9000"), "NOKEY");
        source.check(to("'' 0 9000 KEYS"), "NOKEY");
        source.check(to("a 0 9000 AUTH"), "-ERR syntax error");
        source.fails(to("a 0 9000 KEYS b"), "the key argument must be set to the empty string");
        source.fails(to("a x 9000"), "not an integer");
        source.check(migrate(0, "a 0 9000"), "-IOERR error or timeout writing to target instance");
        source.fails(to("a 0 9000"), "Target instance replied with error: NOAUTH");
        source.fails(to("a 0 9000 AUTH wrong"), "Target instance replied with error: WRONGPASS");
        source.check("COMMAND GETKEYS MIGRATE h 1 '' 0 1 AUTH keys KEYS a b", "['a', 'b']");

        source.check(to("a 0 9000 COPY AUTH secret"), "OK");
        assert!((900..=1000).contains(&there.integer("TTL a")));
        source.fails(to("'' 0 9000 AUTH2 mover pw KEYS b taken missing"), "replied with error: BUSYKEY");
        source.check("MGET a b taken", "['1', nil, 'new']");
        source.check(to("'' 0 9000 REPLACE AUTH secret KEYS a taken"), "OK");
        there.check("MGET a b taken", "['1', '2', 'new']");
        source.check(to("c 5 9000 AUTH secret"), "OK");
        source.check("DBSIZE", "0");
        there.run("SELECT 5");
        there.check("GET c", "'3'");
    });
}

#[test]
fn every_type_travels_through_redis_and_valkey_and_the_deletions_are_replicated() {
    let specs =
        [Server::ringshard(4), Server::redis(), Server::ringshard(1), Server::valkey(), Server::ringshard(1)];
    let [first, redis, second, valkey, replica] = specs.map(|spec| spec.start());
    crate::replication::fill_with_every_type(&first, "key");
    replica.run(request!["REPLICAOF", "127.0.0.1", first.port]);
    let (data, count) = (Data::of(&first), first.connect().integer("DBSIZE"));
    assert!(count > 0);
    replica.connect().eventually("DBSIZE", &count.to_string());
    for (from, to) in [(&first, &redis), (&redis, &second), (&second, &valkey)] {
        let keys = from.run("KEYS *");
        let request = request!["MIGRATE", "127.0.0.1", to.port, "", 0, 20_000, "KEYS"];
        from.connect().check(request.args(keys.items().iter().map(|key| key.as_bytes().unwrap())), "OK");
        assert_eq!((from.connect().integer("DBSIZE"), to.connect().integer("DBSIZE")), (0, count));
    }
    replica.connect().eventually("DBSIZE", "0");
    assert_eq!(Data::of(&valkey).len(), data.len());
}

/// Returns the client whose `MIGRATE` of `moving` waits for the stalled proxy.
fn stall_a_migrate(server: &Server, proxy: &Proxy) -> Connection {
    let mut mover = server.connect();
    mover.run("SET first 1");
    mover.check(migrate(proxy.port, "first 0 60000 REPLACE"), "OK");
    proxy.stall();
    mover.send(migrate(proxy.port, "moving 0 60000"));
    wait_until("the cached connection is in use", || server.info("migrate_cached_sockets") == "0");
    mover
}

#[test]
fn only_commands_on_the_moving_keys_wait_and_pipelines_keep_their_order() {
    on_1_and_4_shards(|server| {
        let target = Server::ringshard(1).start();
        let (proxy, mut other, mut waiter) = (Proxy::to(target.port), server.connect(), server.connect());
        other.run("SET moving old");
        let mut mover = stall_a_migrate(&server, &proxy);
        waiter.send_bytes("SET before 1\r\nAPPEND moving new\r\nSET after 1\r\nSET later 1\r\n");
        waiter.expect("OK");
        waiter.expect_silence();
        other.check("MGET before after later", "['1', nil, nil]");
        other.check("SET {moving}neighbour 1", "OK");

        proxy.heal();
        mover.expect("OK");
        ["3", "OK", "OK"].into_iter().for_each(|reply| waiter.expect(reply));
        other.check("GET moving", "'new'");
        target.connect().check("GET moving", "'old'");
    });
}

#[test]
fn a_key_that_changes_without_being_named_is_sent_again() {
    on_1_and_4_shards(|server| {
        // One of the two targets has to do without `DEL`.
        let renames = if server.spec.kind == Kind::Ringshard(4) { "rename-command DEL ''" } else { "" };
        let target = Server::ringshard(1).config(renames).start();
        let (proxy, mut other) = (Proxy::to(target.port), server.connect());
        for (change, arrives) in [("'RPUSH', 'moving', 'b'", "['a', 'b']"), ("'DEL', 'moving'", "[]")] {
            target.run("FLUSHALL");
            other.run("RPUSH moving a");
            let mut mover = stall_a_migrate(&server, &proxy);
            other.run(request!["EVAL", format!("return redis.call({change})"), 0]);
            proxy.heal();
            mover.expect("OK");
            other.check("EXISTS moving", "0");
            target.connect().check("LRANGE moving 0 -1", arrives);
        }
    });
}

#[test]
fn a_silent_target_costs_no_key_and_a_closed_connection_is_replaced() {
    let (source, mut target) = (Server::ringshard(4).start(), Server::ringshard(1).start());
    let mut client = source.connect();
    client.run("MSET a 1 b 2 c 3");
    client.check(migrate(target.port, "a 0 20000"), "OK");
    target.restart();
    client.check(migrate(target.port, "b 0 20000"), "OK");
    target.signal(Signal::Stop);
    client.check(migrate(target.port, "c 0 50"), "-IOERR error or timeout reading to target instance");
    client.check("GET c", "'3'");
}

#[test]
fn it_works_in_transactions_and_scripts() {
    let (source, target) = (Server::ringshard(4).start(), Server::ringshard(1).start());
    let mut client = source.connect();
    client.pipeline([
        "MSET a 1 b 2".into(),
        "MULTI".into(),
        migrate(target.port, "a 0 20000"),
        "GET a".into(),
    ]);
    client.check("EXEC", "[OK, nil]");
    let script = "return redis.call('MIGRATE', '127.0.0.1', ARGV[1], KEYS[1], 0, 20000)";
    client.check(request!["EVAL", script, 1, "b", target.port], "OK");
    client.check("DBSIZE", "0");
    target.connect().check("MGET a b", "['1', '2']");
}

//! The TTLs of hash fields: how they expire, and how they reach files, replicas and other nodes.
//!
//! The differential test compares the commands' replies with each peer's.

use std::fs;

use crate::differential::{Data, assert_same_data};
use crate::migration::latest;
use crate::replication::{replica_of, wait_until_caught_up};
use crate::support::*;

const LATER: i64 = 9_000_000_000_000;

/// Stores fields with the value 1, and returns once they have expired. No command has looked at them since.
fn add_expired(client: &mut Connection, key: &str, fields: &str) {
    let fields: Vec<_> = fields.split(' ').collect();
    let store = request!["HSETEX", key, "PX", 1, "FIELDS", fields.len()];
    client.run(store.args(fields.iter().flat_map(|&field| [field, "1"])));
    let_a_moment_pass(client);
}

fn let_a_moment_pass(client: &mut Connection) {
    client.run("SET clock 1 PX 2");
    client.eventually("GET clock", "nil");
}

/// Packed and big hashes, in which some fields have a TTL, or all.
fn fill(server: &Server) {
    let mut requests = Vec::new();
    for (key, len) in [("{b}packed", 6), ("{b}big", 3000)] {
        requests.push(request!["HSET", key].args((0..len).flat_map(|field| [field, field * 7])));
        let deadline =
            |field: i64| request!["HPEXPIREAT", key, LATER + field / 200 + field % 4, "FIELDS", 1, field];
        requests.extend((0..len).step_by(2).map(deadline));
        requests.push(request!["PEXPIREAT", key, LATER]);
    }
    requests.push(request![
        "HSETEX",
        "{b}long",
        "PXAT",
        LATER,
        "FIELDS",
        2,
        "f".repeat(300),
        "",
        "",
        "v".repeat(300)
    ]);
    assert!(server.connect().pipeline(requests).iter().all(|reply| reply.as_error().is_none()));
}

/// What a replica that does nothing but listen is sent, one command to a line.
struct Stream(Connection);

impl Stream {
    fn of(replica: &Server) -> Stream {
        let mut monitor = replica.connect();
        monitor.run("MONITOR");
        Stream(monitor)
    }

    /// The writes since the last call.
    fn take(&mut self, master: &mut Connection) -> String {
        master.run("PUBLISH end end");
        let lines = std::iter::repeat_with(|| self.0.receive());
        let commands = lines.map(|line| line.as_str().unwrap().split_once("] ").unwrap().1.replace('"', ""));
        let is_write = |command: &String| command.starts_with('H') && !command.starts_with("HELLO");
        commands.take_while(|it| it != "PUBLISH end end").filter(is_write).collect::<Vec<_>>().join("; ")
    }
}

/// The differential test leaves these out, since Valkey words its errors and rounds its seconds differently.
#[test]
fn errors_and_seconds_are_those_of_redis() {
    let script = "SET text 1; HSET h a 1; HPEXPIREAT h 9000000000001 FIELDS 1 a; HEXPIRETIME h FIELDS 1 a; \
        HEXPIRE h 9 NX XX FIELDS 1 a; HEXPIRE h 9 GT LT FIELDS 1 a; HEXPIRE h 9 FIELDS 2 a; HEXPIRE h 9 FIELDS 0 a; \
        HEXPIRE h 9 FIELDS 1 a b; HEXPIRE h 9 FIELDS 1 a FIELDS 1 b; HEXPIRE h 9 NX NX NX FIELDS; \
        HEXPIRE h 9 NX NX NX; HEXPIRE h x FIELDS 1 a; HEXPIRE h -1 FIELDS 1 a; HEXPIRE text x FIELDS 1 a; \
        HEXPIRE h 9223372036854775807 FIELDS 1 a; HPEXPIREAT h 70368744177664 FIELDS 1 a; \
        HPEXPIREAT h 70368744177663 FIELDS 1 a; HTTL h FIELDS 2 a; HTTL h FIELDS x a; HTTL text FIELDS 2 a; \
        HPERSIST h FIELD 1 a; HGETDEL h FIELDS 0 a; HGETEX h EX 9 PERSIST FIELDS 1 a; HGETEX h FIELDS 0 a; \
        HGETEX h FIELDS 1 a EX; HGETEX h EX -1 FIELDS 1 a; HSETEX h FNX FXX FIELDS 1 a 1; HSETEX h FIELDS 2 a 1; \
        HSETEX h EX 9 KEEPTTL FIELDS 1 a 1; HSETEX h FIELDS 1 a 1 b; HSETEX text FIELDS 1 a 1";
    let [ours, theirs] = [Server::ringshard(1), Server::redis_8_6()]
        .map(|spec| spec.start().connect().pipeline(script.split(';')));
    for (command, (ours, theirs)) in script.split(';').zip(ours.iter().zip(&theirs)) {
        assert_eq!(ours, theirs, "{command}");
    }
}

#[test]
fn no_command_sees_an_expired_field() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "RPUSH ids h"]);
        for (packed_up_to, (command, expected)) in
            [0, 512].into_iter().flat_map(|limit| CASES.map(|it| (limit, it)))
        {
            client.run(request!["CONFIG", "SET", "hash-max-listpack-entries", packed_up_to]);
            client.pipeline(["DEL h other", "HSET h live 5"]);
            add_expired(&mut client, "h", "old");
            let replies = client.pipeline(command.split(';'));
            assert_eq!(replies.last().unwrap().to_string(), expected, "{command}");
        }
    });

    const CASES: [(&str, &str); 29] = [
        ("HGET h old", "nil"),
        ("HMGET h old live", "[nil, '5']"),
        ("HEXISTS h old", "0"),
        ("HSTRLEN h old", "0"),
        ("HLEN h", "1"),
        ("HGETALL h", "['live', '5']"),
        ("HKEYS h", "['live']"),
        ("HVALS h", "['5']"),
        ("HSCAN h 0 COUNT 100", "['0', ['live', '5']]"),
        ("HRANDFIELD h 5", "['live']"),
        ("HRANDFIELD h -6", "['live', 'live', 'live', 'live', 'live', 'live']"),
        ("HTTL h FIELDS 2 old live", "[-2, -1]"),
        ("HEXPIRE h 100 FIELDS 1 old", "[-2]"),
        ("HPERSIST h FIELDS 1 old", "[-2]"),
        ("HGETEX h PERSIST FIELDS 1 old", "[nil]"),
        ("HGETDEL h FIELDS 1 old", "[nil]"),
        ("HDEL h old", "0"),
        ("HDEL h live;EXISTS h", "0"),
        ("HSET h old 2", "1"),
        ("HSETNX h old 2;HGET h old", "'2'"),
        ("HINCRBY h old 2;HGET h old", "'2'"),
        ("HINCRBYFLOAT h old 2;HGET h old", "'2'"),
        ("HSETEX h FXX FIELDS 1 old 2", "0"),
        ("HSETEX h KEEPTTL FIELDS 1 old 2;HTTL h FIELDS 1 old", "[-1]"),
        ("SORT ids BY nosort GET *->old GET *->live", "[nil, '5']"),
        ("COPY h other;HKEYS other", "['live']"),
        ("RENAME h other;HKEYS other", "['live']"),
        ("OBJECT ENCODING h;HLEN h;HSET h old 1;HTTL h FIELDS 1 old", "[-1]"),
        ("EVAL \"return redis.call('HKEYS', KEYS[1])\" 1 h", "['live']"),
    ];
}

#[test]
fn active_expiry_follows_a_hash_wherever_it_goes() {
    Server::ringshard(1).with("notify-keyspace-events Ehg").on_1_and_4_shards(|server| {
        let (mut client, mut subscriber) = (server.connect(), server.connect());
        client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "HSET kept live 1"]);
        for key in ["kept", "source", "moved", "replaced", "deleted"] {
            add_expired(&mut client, key, "a b");
        }
        client.pipeline(["COPY source copy", "RENAME source renamed", "MOVE moved 1", "SWAPDB 1 2"]);
        client.pipeline(["SET replaced text", "DEL deleted"]);
        let payload = client.run("DUMP copy");
        client.run(request!["RESTORE", "restored", 0, payload.as_bytes().unwrap()]);
        assert_eq!(client.info("db0"), "keys=5,expires=0,avg_ttl=0,subexpiry=4,keys_with_volatile_items=4");

        subscriber.run("PSUBSCRIBE __keyevent@2__:*");
        client.run("DEBUG SET-ACTIVE-EXPIRE 1");
        for event in ["hexpired", "del"] {
            subscriber
                .expect(&format!("['pmessage', '__keyevent@2__:*', '__keyevent@2__:{event}', 'moved']"));
        }
        wait_until("all have expired", || client.info("expired_subkeys_active") == "10");
        wait_until("the hashes are gone", || client.info("db0") == "keys=2,expires=0,avg_ttl=0");
        client.check("OBJECT ENCODING kept", "'listpack'");
        let mut counts =
            || ["expired_subkeys", "expired_fields", "expired_keys"].map(|name| client.info(name));
        assert_eq!(counts(), ["10", "10", "5"], "the five keys are the clock's");
        server.run("CONFIG RESETSTAT");
        assert_eq!(counts(), ["0", "0", "0"]);
    });
}

#[test]
fn a_huge_hash_is_hidden_at_once_and_deleted_in_steps() {
    const FIELDS: usize = 30_000;
    let master = Server::ringshard(4).start();
    let (replica, mut client) = (replica_of(&master, Server::ringshard(1)), master.connect());
    client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "HSET huge live 5"]);
    add_expired(&mut client, "huge", &(0..FIELDS).map(|it| it.to_string()).collect::<Vec<_>>().join(" "));
    let before = client.integer("MEMORY USAGE huge");
    for (command, expected) in
        [("HLEN huge", "1"), ("HRANDFIELD huge", "'live'"), ("HINCRBY huge 9999 3", "3")]
    {
        client.check(command, expected);
    }
    assert!((1..1000).contains(&client.info("expired_subkeys").parse::<usize>().unwrap()));

    client.run("DEBUG SET-ACTIVE-EXPIRE 1");
    wait_until("all have expired", || client.info("expired_subkeys") == FIELDS.to_string());
    wait_until_caught_up(&master, &replica);
    assert_same_data(&master, &replica);
    for server in [&master, &replica] {
        assert!(server.connect().integer("MEMORY USAGE huge") < before / 100);
    }
    let deletions = replica.info("cmdstat_hdel");
    let calls: usize = deletions.strip_prefix("calls=").unwrap().split(',').next().unwrap().parse().unwrap();
    assert!(calls > FIELDS / 200, "{deletions}");
}

#[test]
fn expiry_breaks_a_watch_and_invalidates_a_cache() {
    on_1_and_4_shards(|server| {
        let (mut client, mut cache) = (server.connect(), server.connect_resp3());
        client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "HSETEX h EX 9000 FIELDS 1 later 1", "WATCH h"]);
        assert_eq!(client.pipeline(["MULTI", "PING", "EXEC"])[2].to_string(), "[PONG]");

        // If the machine is slow, the field may expire before it is watched.
        wait_until("the field is watched while it lives", || {
            client.pipeline(["UNWATCH", "HSETEX h PX 100 FIELDS 1 brief 1", "WATCH h"]);
            cache.pipeline(["CLIENT TRACKING OFF", "CLIENT TRACKING ON"]);
            cache.integer("HEXISTS h brief") == 1
        });
        client.run("SET clock 1 PX 101");
        client.eventually("GET clock", "nil");
        assert_eq!(client.pipeline(["MULTI", "PING", "EXEC"])[2].to_string(), "nil");
        client.run("DEBUG SET-ACTIVE-EXPIRE 1");
        assert!(cache.receive().to_string().contains("'invalidate', ['h']"));
    });
}

#[test]
fn a_replica_and_a_paused_master_hide_expired_fields_and_keep_them() {
    on_1_and_4_shards(|master| {
        let replica = replica_of(&master, Server::ringshard(2));
        let (mut client, mut reader) = (master.connect(), replica.connect());
        client.run("DEBUG SET-ACTIVE-EXPIRE 0");
        add_expired(&mut client, "h", "a b");
        wait_until_caught_up(&master, &replica);
        client.pipeline(["CLIENT PAUSE 900000 WRITE", "DEBUG SET-ACTIVE-EXPIRE 1"]);
        for connection in [&mut client, &mut reader] {
            let replies =
                connection.pipeline(["HGET h a", "HGETALL h", "HLEN h", "HRANDFIELD h 2", "DBSIZE"]);
            assert_eq!(Value::Array(replies).to_string(), "[nil, [], 0, [], 1]");
            assert_eq!(connection.info("expired_subkeys"), "0");
        }
        client.run("CLIENT UNPAUSE");
        reader.eventually("DBSIZE", "0");

        client.run("DEBUG SET-ACTIVE-EXPIRE 0");
        add_expired(&mut client, "h", "a b");
        wait_until_caught_up(&master, &replica);
        reader.run("REPLICAOF NO ONE");
        reader.eventually("DBSIZE", "0");
    });
}

#[test]
fn writes_are_propagated_as_the_plainest_commands_that_each_peer_accepts() {
    let master = Server::ringshard(4).start();
    let peers = [Server::redis_8_2(), Server::redis_8_6(), Server::valkey()];
    let replicas = peers.map(|peer| replica_of(&master, peer.with("propagation-error-behavior panic")));
    let (mut client, mut stream) = (master.connect(), Stream::of(&replicas[0]));
    client.run("DEBUG SET-ACTIVE-EXPIRE 0");
    for (command, expected) in [
        ("HSETEX h NX FNX FIELDS 3 a 1 b 2 c 3", "HSET h a 1 b 2 c 3"),
        ("HSETEX h KEEPTTL FIELDS 1 a 2", "HSET h a 2"),
        ("HEXPIREAT h 9000000000 FIELDS 2 a none NX", "HPEXPIREAT h 9000000000000 FIELDS 1 a"),
        ("HEXPIREAT h 9000000001 XX GT FIELDS 2 a b", "HPEXPIREAT h 9000000001000 FIELDS 1 a"),
        ("HINCRBYFLOAT h a 0.5", "HSETEX h KEEPTTL FIELDS 1 a 2.5"),
        ("HINCRBYFLOAT h b 0.5", "HSET h b 2.5"),
        ("HSETEX h FIELDS 1 a 7 XX KEEPTTL", "HSETEX h KEEPTTL FIELDS 1 a 7"),
        ("HSETEX h EXAT 9000000002 FIELDS 2 d 4 e 5", "HSETEX h PXAT 9000000002000 FIELDS 2 d 4 e 5"),
        ("HGETEX h PERSIST FIELDS 2 b d", "HPERSIST h FIELDS 1 d"),
        ("HGETEX h FIELDS 1 a", ""),
        ("HGETEX h EX 0 FIELDS 1 b", "HDEL h b"),
        ("HGETDEL h FIELDS 2 none c", "HDEL h c"),
        ("HSETEX h PXAT 1 FIELDS 1 d 1", "HDEL h d"),
    ] {
        client.run(command);
        assert_eq!(stream.take(&mut client), expected, "{command}");
    }
    add_expired(&mut client, "h", "old");
    stream.take(&mut client);
    client.run("HINCRBY h old 2");
    assert_eq!(stream.take(&mut client), "HDEL h old; HINCRBY h old 2");

    fill(&master);
    for key in ["{b}packed", "{b}big"] {
        let payload = client.run(request!["DUMP", key]);
        client.run(request!["RESTORE", format!("{key} again"), 0, payload.as_bytes().unwrap()]);
    }
    client.check("HPEXPIRETIME '{b}big again' FIELDS 2 0 1", &format!("[{LATER}, -1]"));
    for replica in &replicas {
        wait_until_caught_up(&master, replica);
        assert_same_data(&master, replica);
    }
    assert_eq!(master.info("sync_full"), "3");
}

#[test]
fn each_peers_snapshots_payloads_and_expiries_are_taken_over() {
    for (peer, shards) in [(Server::redis_8_2(), 1), (Server::redis_8_6(), 4), (Server::valkey(), 4)] {
        let master = peer.start();
        fill(&master);
        let replica = replica_of(&master, Server::ringshard(shards));
        assert_same_data(&master, &replica);

        let (restored, mut client) = (Server::ringshard(shards).start(), master.connect());
        for key in client.run("KEYS *").items().iter().map(|key| key.as_bytes().unwrap()) {
            let (payload, deadline) =
                (client.run(request!["DUMP", key]), client.integer(request!["PEXPIRETIME", key]));
            restored.run(request!["RESTORE", key, deadline.max(0), payload.as_bytes().unwrap(), "ABSTTL"]);
        }
        assert_same_data(&master, &restored);

        client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "HSET h live 1"]);
        add_expired(&mut client, "h", "a b c d e f");
        add_expired(&mut client, "gone", "a");
        client.pipeline(["HSET h a 2", "HSETNX h b 2", "HINCRBY h c 2", "HINCRBYFLOAT h d 2"]);
        client.pipeline(["HSETEX h KEEPTTL FIELDS 1 e 2", "DEBUG SET-ACTIVE-EXPIRE 1"]);
        client.call("HSETEX h EX 9000 EX 9001 FIELDS 1 twice 1");
        client.eventually("EXISTS gone", "0");
        wait_until_caught_up(&master, &replica);
        assert_same_data(&master, &replica);
        assert_eq!(master.info("sync_full"), "1");
    }
}

#[test]
fn snapshots_and_both_kinds_of_aof_base_keep_the_ttls() {
    for (shards, preamble) in [(1, "yes"), (4, "no")] {
        let spec = Server::ringshard(shards).with("appendonly yes");
        let mut server = spec.with(&format!("aof-use-rdb-preamble {preamble}")).start();
        let mut client = server.connect();
        fill(&server);
        client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "HSETEX saved PX 9000000 FIELDS 1 a 1"]);
        // Replayed after its first deadline, the field must still be there to have that removed.
        wait_until("a field is saved from expiry", || {
            let replies = client.pipeline([
                "HSETEX saved PX 50 FIELDS 1 b 1",
                "HINCRBY saved b 1",
                "HPERSIST saved FIELDS 1 b",
            ]);
            replies[2].to_string() == "[1]"
        });
        client.run("SET clock 1 PX 51");
        client.eventually("GET clock", "nil");
        let data = Data::of(&server);
        for reload in ["DEBUG LOADAOF", "DEBUG RELOAD"] {
            client.run(reload);
            data.assert_same_as(&Data::of(&server));
        }

        add_expired(&mut client, "gone", "a");
        client.run("BGREWRITEAOF");
        wait_until("the AOF is rewritten", || client.info("aof_rewrite_in_progress") == "0");
        assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
        server.terminate();
        server.respawn();
        server.wait_until_ready();
        server.connect().eventually("EXISTS gone", "0");
        data.assert_same_as(&Data::of(&server));
    }
}

#[test]
fn a_snapshot_in_progress_keeps_the_ttls_of_its_instant() {
    on_1_and_4_shards(|server| {
        fill(&server);
        let (data, mut client) = (Data::of(&server), server.connect());
        let changes = [
            "HPERSIST {b}big FIELDS 1 0",
            "HEXPIRE {b}big 1 FIELDS 2 1 2",
            "HSET {b}packed 0 new",
            "DEL {b}long",
        ];
        client.pipeline(["BGSAVE"].into_iter().chain(changes));
        wait_until("the snapshot is written", || client.info("rdb_bgsave_in_progress") == "0");
        let snapshot = fs::read(server.path("dump.rdb")).unwrap();
        for reader in [Server::ringshard(2), Server::redis_8_2()] {
            data.assert_same_as(&Data::of(&reader.file("dump.rdb", &snapshot).start()));
        }
    });
}

#[test]
fn both_kinds_of_migration_keep_the_ttls_and_the_target_expires_them() {
    let node = |shards| Server::ringshard(shards).with("cluster-node-timeout 60000");
    let cluster = Cluster::of([node(4), node(1)]);
    fill(&cluster[0]);
    let data = Data::of(&cluster[0]);
    let mut client = cluster[0].connect();
    client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "HSETEX {b}gone PX 1 FIELDS 1 a 1"]);
    client.run(format!("CLUSTER MIGRATESLOTS SLOTSRANGE 3300 3300 NODE {}", cluster[1].id()));
    wait_until("the slot has moved", || (0..2).all(|node| latest(&cluster[node], "state") == "success"));
    cluster[1].connect().eventually("DBSIZE", "3");
    data.assert_same_as(&Data::of(&cluster[1]));

    cluster[0].run(request!["CLUSTER", "SETSLOT", 3300, "IMPORTING", cluster[1].id()]);
    cluster[1].run(request!["CLUSTER", "SETSLOT", 3300, "MIGRATING", cluster[0].id()]);
    let keys = ["{b}packed", "{b}big", "{b}long"];
    cluster[1].run(request!["MIGRATE", "127.0.0.1", cluster[0].port, "", 0, 60_000, "KEYS"].args(keys));
    (0..2).for_each(|node| {
        _ = cluster[node].run(request!["CLUSTER", "SETSLOT", 3300, "NODE", cluster[0].id()])
    });
    // MIGRATE sends a key's own TTL as the time that is left, which shifts its deadline a little.
    keys[..2].iter().for_each(|key| _ = cluster[0].run(request!["PEXPIREAT", key, LATER]));
    data.assert_same_as(&Data::of(&cluster[0]));
}

#[test]
fn a_hash_pays_for_ttls_only_while_it_has_some() {
    let server = Server::ringshard(1).start();
    let mut client = server.connect();
    for (len, plain, expiring) in [(3, "'listpack'", "'listpackex'"), (600, "'hashtable'", "'hashtable'")] {
        client.run(request!["HSET", "h"].args((0..len).flat_map(|field| [field, field])));
        let before = client.integer("MEMORY USAGE h");
        client.run("HEXPIRE h 9000 FIELDS 1 0");
        client.check("OBJECT ENCODING h", expiring);
        assert!(client.integer("MEMORY USAGE h") > before);
        client.run("HPERSIST h FIELDS 1 0");
        client.check("OBJECT ENCODING h", plain);
        assert_eq!(client.integer("MEMORY USAGE h"), before);
    }
}

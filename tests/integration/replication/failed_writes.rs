//! A replayed write that fails is never passed over, on a replica or in an AOF.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use super::*;

const EMPTY_SNAPSHOT: &[u8] = b"REDIS0009\xff\0\0\0\0\0\0\0\0";
/// Their keys are on all shards.
const PROLOGUE: [&str; 3] = ["SELECT 0", "MSET a text b text c text d text", "XADD x 5-0 f v"];

/// Each fails after [`PROLOGUE`].
const FAILING: [&[&str]; 13] = [
    &["LPUSH a 1"],
    &["LPUSH b 1"],
    &["INCR c"],
    &["HSET d f v"],
    &["XADD x 1-0 f v"],
    &["XADD x NOSUCHOPTION MAXLEN 1 6-0 f v"],
    &["RENAME missing a"],
    &["MULTI", "SET e 1", "LPUSH a 1", "EXEC"],
    &["FUNCTION DELETE missing"],
    &["EVAL \"redis.call('lpush', 'a', 1)\" 0"],
    &["EVAL \"redis.pcall('lpush', 'a', 1)\" 0"],
    &["EVAL \"redis.call('set', 'e', 1) redis.pcall('nosuchcommand', 'a')\" 0"],
    &["EVALSHA ffffffffffffffffffffffffffffffffffffffff 0"],
];

fn encode(commands: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    commands.iter().for_each(|command| command.to_request().encode(&mut bytes));
    bytes
}

struct MockMaster(TcpListener);

/// A replica's connection to a [`MockMaster`].
struct Link(BufReader<TcpStream>);

impl MockMaster {
    fn of(replica: &Server) -> MockMaster {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        follow(replica, listener.local_addr().unwrap().port());
        MockMaster(listener)
    }

    /// Goes through a handshake up to `PSYNC`, whose offset it also returns.
    fn accept(&self) -> (Link, String) {
        let (socket, _) = wait_for("the replica connects", || self.0.accept().ok());
        socket.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        let mut link = Link(BufReader::new(socket));
        loop {
            let mut request = link.receive().expect("the handshake ended early");
            if request[0] == "PSYNC" {
                return (link, request.remove(2));
            }
            link.send(b"+OK\r\n");
        }
    }

    fn full_sync(&self, snapshot: &[u8]) -> Link {
        let mut link = self.accept().0;
        link.send(format!("+FULLRESYNC {} 0\r\n${}\r\n", "f".repeat(40), snapshot.len()).as_bytes());
        link.send(snapshot);
        link
    }
}

impl Link {
    fn send(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    /// The replica's next request, or `None` once it has hung up.
    fn receive(&mut self) -> Option<Vec<String>> {
        let mut lines = (&mut self.0).lines().map_while(Result::ok).filter(|line| !line.is_empty());
        let count: usize = lines.next()?[1..].parse().unwrap();
        Some(lines.take(2 * count).skip(1).step_by(2).collect())
    }

    fn next_ack(&mut self) -> Option<usize> {
        Some(self.receive()?[2].parse().unwrap())
    }
}

#[track_caller]
fn assert_is_down(replica: &Server) {
    assert_eq!([replica.info("master_link_status"), replica.info("slave_priority")], ["down", "0"]);
}

#[test]
fn a_replica_acknowledges_no_failed_write_and_asks_for_a_full_sync() {
    on_1_and_4_shards(|replica| {
        for failing in FAILING {
            println!("{failing:?}");
            let master = MockMaster::of(&replica);
            let mut link = master.full_sync(EMPTY_SNAPSHOT);
            link.send(&encode(&[&PROLOGUE, failing, &["REPLCONF GETACK *"]].concat()));
            while let Some(offset) = link.next_ack() {
                assert!(offset <= encode(&PROLOGUE).len());
            }
            assert_eq!(master.accept().1, "-1");
            assert_is_down(&replica);
        }
    });
}

#[test]
fn a_replica_stops_before_what_it_cannot_start_and_goes_on_once_it_can() {
    let stops = [&b"*1\r\n$6\r\nNOSUCH\r\n"[..], b"*1\r\n$3\r\nSET\r\n", b"*1\r\n$x\r\n"];
    for (stop, shards) in stops.into_iter().zip([4, 1, 4]) {
        let replica = node(shards).with("replica-serve-stale-data no").start();
        let (master, prologue) = (MockMaster::of(&replica), encode(&PROLOGUE));
        let mut link = master.full_sync(EMPTY_SNAPSHOT);
        link.send(&[&prologue, &encode(&["MULTI", "DEL a"]), stop, &encode(&["EXEC"])].concat());
        let (mut link, wanted) = master.accept();
        assert_eq!(wanted, (prologue.len() + 1).to_string());
        link.send(b"+CONTINUE\r\n");
        assert_eq!(link.next_ack(), Some(prologue.len()));
        assert_is_down(&replica);
        replica.connect().fails("GET a", "MASTERDOWN");

        link.send(&encode(&["DEL b"]));
        replica.connect().eventually("EXISTS a b", "1");
        assert_eq!([replica.info("master_link_status"), replica.info("slave_priority")], ["up", "100"]);
    }
}

#[test]
fn full_syncs_that_do_not_help_come_ever_more_slowly() {
    let unloadable = b"REDIS0099\xff\0\0\0\0\0\0\0\0";
    let replica = node(4).start();
    let master = MockMaster::of(&replica);
    master.full_sync(unloadable);
    for (failing, least_pause) in [("RENAME missing a", 1), ("NOSUCHCOMMAND", 2)] {
        let mut link = master.full_sync(EMPTY_SNAPSHOT);
        let sent = Instant::now();
        link.send(&encode(&[failing]));
        wait_until("the replica is back", || master.0.accept().is_ok());
        assert!(sent.elapsed() >= Duration::from_secs(least_pause));
    }
}

#[test]
fn a_replica_that_missed_a_write_takes_over_only_when_it_is_forced_to() {
    let spec =
        |shards| node(shards).with("cluster-node-timeout 1500").with("cluster-replica-validity-factor 0");
    let mut cluster = Cluster::of([spec(1), spec(1), spec(1)]).with_replicas([spec(4)]);
    // A list for the master, and a string for the replica. The slot is the first master's.
    cluster[3].run("DEBUG POPULATE 1 {b}");
    let mut client = cluster[0].connect();
    client.pipeline(["CONFIG SET repl-diskless-sync-delay 1000", "RPUSH {b}:0 1"]);
    wait_until("the replica has noticed", || cluster[3].log().contains("missed a write"));
    client.check("WAIT 1 1", "0");
    cluster[0].kill();
    wait_until("it declines", || cluster[3].log().contains("could not apply one of the master's writes"));
    assert_eq!(cluster[3].info("role"), "slave");
    wait_until("it is the master", || {
        cluster[3].call("CLUSTER FAILOVER FORCE");
        cluster[3].info("role") == "master"
    });
}

#[test]
fn a_watched_replica_that_missed_a_write_keeps_its_data_from_an_emptied_master() {
    on_1_and_4_shards(|replica| {
        let mut sentinel = replica.connect();
        sentinel.run("SUBSCRIBE __sentinel__:hello");
        let master = MockMaster::of(&replica);
        let mut link = master.full_sync(EMPTY_SNAPSHOT);
        link.send(&encode(&["SET a 1", "LPUSH a 1"]));
        let mut link = master.accept().0;
        let offer = format!("+FULLRESYNC {} 0\r\n${}\r\n", "e".repeat(40), EMPTY_SNAPSHOT.len());
        link.send(&[offer.as_bytes(), EMPTY_SNAPSHOT].concat());
        assert_eq!(link.next_ack(), None);
        replica.connect().check("GET a", "'1'");
    });
}

#[test]
fn the_aof_of_a_promoted_writable_replica_has_its_own_keys() {
    node(1).with("replica-read-only no").with("appendonly yes").on_1_and_4_shards(|mut replica| {
        let master = node(1).start();
        follow(&replica, master.port);
        wait_until_caught_up(&master, &replica);
        let rewrites = |server: &Server| server.log().matches("rewrite finished").count();
        wait_until("the AOF follows the stream", || {
            rewrites(&replica) > 0 && replica.info("aof_rewrite_in_progress") == "0"
        });
        let mut client = replica.connect();
        client.pipeline(["SET own 1", "REPLICAOF NO ONE", "RENAME own moved"]);
        client.check("WAITAOF 1 0 0", "[1, 0]");
        replica.restart();
        replica.connect().check("GET moved", "'1'");
    });
}

#[test]
fn a_transaction_goes_no_further_than_its_failed_write() {
    on_1_and_4_shards(|replica| {
        let mut link = MockMaster::of(&replica).full_sync(EMPTY_SNAPSHOT);
        link.send(&encode(&["SET a 1", "MULTI", "LPUSH a 1", "DEL a", "EXEC", "SET later 1"]));
        while link.next_ack().is_some() {}
        replica.connect().check("KEYS *", "['a']");
    });
}

#[test]
fn what_changes_no_data_may_fail() {
    on_1_and_4_shards(|replica| {
        let mut link = MockMaster::of(&replica).full_sync(EMPTY_SNAPSHOT);
        let script = "EVAL \"redis.pcall('llen', 'a') redis.call('set', 'e', 1) return {err='mine'}\" 0";
        let harmless = ["CLUSTER SETSLOT 1 STABLE", "CLUSTER SYNCSLOTS FINISH", "REPLCONF NEWS 1", script];
        let stream = encode(&[&PROLOGUE[..], &harmless, &["REPLCONF GETACK *"]].concat());
        link.send(&stream);
        while link.next_ack().expect("the replica hung up") < stream.len() {}
        replica.connect().check("GET e", "'1'");
    });
}

#[test]
fn propagation_error_behavior_can_end_the_process() {
    for (behavior, failing) in [("panic", "LPUSH a 1"), ("panic-on-replicas", "NOSUCHCOMMAND")] {
        let mut replica = node(4).with(&format!("propagation-error-behavior {behavior}")).start();
        let mut link = MockMaster::of(&replica).full_sync(EMPTY_SNAPSHOT);
        link.send(&encode(&["SET a 1", failing]));
        replica.finish().failure("as propagation-error-behavior asks");
    }
}

#[test]
fn a_writable_replicas_own_key_gives_way_to_the_masters() {
    node(1).with("replica-read-only no").with("appendonly yes").on_1_and_4_shards(|mut replica| {
        let master = node(1).start();
        follow(&replica, master.port);
        wait_until_caught_up(&master, &replica);
        replica.run("SET k own");
        master.run("RPUSH k 1");
        replica.connect().eventually("LRANGE k 0 -1", "['1']");
        assert_syncs(&master, 2, 0);
        replica.restart();
    });
}

#[test]
fn a_replicas_own_limits_do_not_apply_to_the_stream() {
    let limits = ["proto-max-bulk-len 1mb", "client-query-buffer-limit 1mb", "min-replicas-to-write 1"];
    let spec = limits.iter().fold(node(1), |spec, limit| spec.with(limit));
    spec.on_1_and_4_shards(|replica| {
        let master = node(1).start();
        follow(&replica, master.port);
        wait_until_caught_up(&master, &replica);
        let mut admin = replica.connect();
        admin.run("CONFIG SET maxmemory 1 replica-ignore-maxmemory no maxmemory-clients 1mb");
        admin.pipeline(["CLIENT NO-EVICT ON", "ACL SETUSER default -@write resetchannels"]);
        let (mut client, big) = (master.connect(), "x".repeat(2 << 20));
        client.pipeline([request!["MULTI"], request!["SET", "a", big], request!["APPEND", "a", "y"]]);
        client.pipeline(["EXEC", "SETRANGE b 2000000 z", "SETBIT c 16000000 1", "PUBLISH news 1"]);
        client.check("WAIT 1 0", "1");
        admin.check("STRLEN b", "2000001");
        assert_eq!([master.info("sync_full"), admin.info("unexpected_error_replies")], ["1", "0"]);
    });
}

fn with_aof(spec: Spec, commands: &[&str]) -> Spec {
    spec.with("appendonly yes").file("appendonly.aof", encode(commands))
}

#[test]
fn an_aof_with_a_failing_write_is_refused_and_left_alone() {
    for (failing, shards) in FAILING.into_iter().zip([1, 4].into_iter().cycle()) {
        let commands = [&PROLOGUE, failing, &["SET later 1"]].concat();
        let mut server = with_aof(node(shards), &commands).spawn();
        let log = server.finish().failure("failed: ");
        let within = if failing.len() > 1 { encode(&failing[..2]).len() } else { 0 };
        assert!(log.contains(&format!("at offset {}", encode(&PROLOGUE).len() + within)), "{log}");
        assert_eq!(std::fs::read(server.path("appendonly.aof")).unwrap(), encode(&commands));
    }
}

#[test]
fn scripts_that_failed_when_they_were_logged_still_load() {
    let commands = [
        "SET a text",
        "EVAL \"redis.call('incr', 'n') redis.call('lpush', 'a', 1) redis.call('incr', 'n')\" 0",
        "EVAL \"redis.pcall('incr', 'a') redis.call('incr', 'n')\" 0",
        "EVAL \"redis.call('incr', 'n') return redis.error_reply('mine')\" 0",
        "EVAL \"redis.call('incr', 'n') error('mine')\" 0",
    ];
    for spec in [node(1), node(4)] {
        with_aof(spec, &commands).start().connect().check("GET n", "'4'");
    }
}

#[test]
fn floats_that_only_redis_accepts_are_replayed() {
    let commands = [
        "ZADD z 0x10 a -0X1.8p1 b 0x.8 c 1 d 2 e",
        "ZREMRANGEBYSCORE z ' 1' \"2\\x00x\"",
        "ZUNIONSTORE z 1 z WEIGHTS 0x2",
        "RPUSH list 0x10 '' ' 3'",
        "SORT list STORE list",
    ];
    for spec in [Server::redis(), node(1), node(4)] {
        let server = with_aof(spec, &commands).start();
        let mut client = server.connect();
        client.check("ZRANGE z 0 -1 WITHSCORES", "['b', '-6', 'c', '1', 'a', '32']");
        client.check("LRANGE list 0 -1", "['', ' 3', '0x10']");
        assert_eq!(client.call("ZADD z 0x10 a").as_error().is_none(), server.spec.kind == Kind::Redis);
    }
}

#[test]
fn whatever_redis_and_valkey_replicate_and_log_is_replayed_without_an_error() {
    for (spec, shards) in [(Server::redis(), 4), (Server::valkey(), 1)] {
        let mut master = spec.with("appendonly yes").start();
        let replica = replica_of(&master, node(shards));
        master.connect().pipeline(Generator::new(seed()).requests(rounds(2000) as usize));
        master.run("DBSIZE");
        let offset = |server: &Server| server.info("master_repl_offset").parse::<u64>().unwrap();
        let goal = offset(&master);
        wait_until("the replica has caught up", || {
            assert_eq!(replica.info("unexpected_error_replies"), "0", "{}", replica.log());
            offset(&replica) >= goal
        });
        let keys = master.run("DBSIZE");
        master.terminate().success();
        let mut loader = node(shards).with("appendonly yes");
        for file in std::fs::read_dir(master.path("appendonlydir")).unwrap().map(Result::unwrap) {
            let name = format!("appendonlydir/{}", file.file_name().display());
            loader = loader.file(&name, std::fs::read(file.path()).unwrap());
        }
        assert_eq!(loader.start().run("DBSIZE"), keys);
    }
}

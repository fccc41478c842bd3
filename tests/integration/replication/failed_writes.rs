//! A replayed write that fails is never passed over, on a replica or in an AOF.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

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
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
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
            assert_eq!(replica.info("master_link_status"), "down");
        }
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

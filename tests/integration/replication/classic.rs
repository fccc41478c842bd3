//! The replication stream as a tool sees it that knows only the classic protocol, and as Redis 7.0 does.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use super::*;

/// A client that has sent `SYNC` and skipped the snapshot.
pub struct Tap(BufReader<TcpStream>);

impl Tap {
    pub fn of(master: &Server) -> Tap {
        let mut tap = Tap(BufReader::new(TcpStream::connect(master.address()).unwrap()));
        tap.0.get_ref().set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        tap.0.get_mut().write_all(b"SYNC\r\n").unwrap();
        let len = tap.number();
        tap.0.read_exact(&mut vec![0; len]).unwrap();
        tap
    }

    pub fn send(&mut self, text: &str) {
        self.0.get_mut().write_all(text.as_bytes()).unwrap();
    }

    fn number(&mut self) -> usize {
        let line = (&mut self.0).lines().map(Result::unwrap).find(|line| !line.is_empty()).unwrap();
        line[1..].parse().unwrap()
    }

    /// The next command but `PING`, in upper case.
    pub fn command(&mut self) -> String {
        let word = |tap: &mut Tap| {
            let mut bytes = vec![0; tap.number() + 2];
            tap.0.read_exact(&mut bytes).unwrap();
            String::from_utf8_lossy(bytes.trim_ascii_end()).to_uppercase()
        };
        let command = (0..self.number()).map(|_| word(self)).collect::<Vec<_>>().join(" ");
        if command == "PING" { self.command() } else { command }
    }
}

#[test]
fn every_full_sync_is_followed_by_a_select() {
    for spec in [Server::redis(), Server::valkey(), node(1), node(4)] {
        let (master, mut taps) = (spec.start(), Vec::new());
        let mut client = master.connect();
        for db in [0, 0, 5, 5] {
            let mut tap = Tap::of(&master);
            client.pipeline([request!["SELECT", db], request!["INCR", "n"]]);
            assert_eq!([tap.command(), tap.command()], [format!("SELECT {db}"), "INCR N".into()]);
            taps.push(tap);
        }
    }
}

#[test]
fn the_options_that_redis_cli_sends_are_known() {
    check_like_valkey("REPLCONF capa eof\nREPLCONF rdb-only 1\nREPLCONF rdb-filter-only ''");
}

#[test]
fn redis_applies_all_that_ringshard_replicates() {
    let donor = Server::valkey().start();
    donor.connect().pipeline([
        "SADD set a b",
        "FUNCTION LOAD \"#!lua name=one\\nredis.register_function('one', function() return 1 end)\"",
    ]);
    let payload = |request| donor.run(request).as_bytes().unwrap().to_vec();
    on_1_and_4_shards(|master| {
        let replica = replica_of(&master, Server::redis());
        let mut client = master.connect();
        let mut requests = Generator::new(seed()).requests(rounds(1500) as usize);
        // Unlike Valkey's, Redis's `SORT` refuses a number this small.
        requests.retain(|request| !request.0.contains(&b"5e-324".to_vec()));
        client.pipeline(requests);
        // Valkey's payloads are of a version that Redis 7.0 refuses.
        client.run(request!["RESTORE", "restored", 100_000_000, payload("DUMP set")]);
        client.run(request!["FUNCTION", "RESTORE", payload("FUNCTION DUMP"), "REPLACE"]);
        wait_until_caught_up(&master, &replica);
        assert_eq!(replica.log().lines().find(|line| line.contains("CRITICAL")), None);
        let keyspace = |server: &Server| sorted(server.run("KEYS *"));
        assert_eq!(keyspace(&replica), keyspace(&master));
        assert_eq!(replica.run("FUNCTION LIST").items().len(), 1);
    });
}

#[test]
fn redis_cli_fetches_the_functions_alone() {
    check_like_valkey("REPLCONF rdb-filter-only keys\nREPLCONF rdb-filter-only 'functions FUNCTIONS'");
    on_1_and_4_shards(|server| {
        server.run(request![
            "FUNCTION",
            "LOAD",
            "#!lua name=lib\nredis.register_function('f', function() return 7 end)"
        ]);
        server.run("SET key 1");
        let path = server.path("functions.rdb");
        redis_cli(&format!("-p {} --functions-rdb {}", server.port, path.display())).success();
        let copy = Server::redis().file("dump.rdb", std::fs::read(path).unwrap()).start();
        assert_eq!(Value::Array(copy.connect().pipeline(["FCALL f 0", "DBSIZE"])).to_string(), "[7, 0]");
    });
}

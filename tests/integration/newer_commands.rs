//! The commands and options that came after Redis 7.2, in what the differential test cannot see.

use crate::differential::assert_same_data;
use crate::replication::{replica_of, wait_until_caught_up};
use crate::support::*;

fn run_all(server: &Server, script: &str) {
    let mut client = server.connect();
    script.split(';').for_each(|line| _ = client.run(line));
}

fn stream_field(server: &Server, key: &str, name: &str) -> Option<i64> {
    server.run(request!["XINFO", "STREAM", key]).get(name).and_then(Value::as_integer)
}

#[test]
fn redis_7_follows_them_as_a_replica() {
    on_1_and_4_shards(|master| {
        let replica = replica_of(&master, Server::redis());
        run_all(
            &master,
            "MSETEX 3 a 1 b 2 c 3 NX EX 1000; SET a 4 IFEQ 1 KEEPTTL; SET d 5 IFNE 1; DELIFEQ b 2; DELEX c IFNE 0; \
             BITOP DIFF e d a; BITOP ONE f a d; SET g 1; BITOP ANDOR g none none; GEOADD places 10 10 x 20 20 y; \
             GEOSEARCHSTORE near places BYPOLYGON 3 9 9 13 9 11 13; \
             XADD s 1 f v; XADD s 2 f v; XADD s 3 f v; XADD s 4 f v; XADD s 5 f v; XADD s 6 f v; XADD s 7 f v; \
             XGROUP CREATE s g 0; XGROUP CREATE s h 0; XREADGROUP GROUP g x STREAMS s >; \
             XREADGROUP GROUP h x STREAMS s >; XREADGROUP GROUP h y CLAIM 0 COUNT 2 STREAMS s >; \
             XACKDEL s g DELREF IDS 1 7; XDELEX s DELREF IDS 1 6; XACK s g 3; XACK s h 3; \
             XADD s ACKED MAXLEN 0 8 f v; XTRIM s MINID 2 DELREF; XACKDEL s g ACKED IDS 1 4",
        );
        wait_until_caught_up(&master, &replica);
        assert_eq!(replica.info("total_error_replies"), "0");
        assert_eq!(replica.run("XLEN s"), Value::Integer(4));
        assert_same_data(&master, &replica);
    });
}

#[test]
fn key_permissions_cover_every_key_and_no_value() {
    on_1_and_4_shards(|server| {
        server.run("ACL SETUSER limited on nopass +@all ~mine:* %W~blind:*");
        let mut client = server.connect();
        client.run("AUTH limited any");
        client.check("MSETEX 2 mine:a other mine:b other EX 100", "1");
        client.run("SET blind:a 1 IFNE 2");
        for denied in [
            "MSETEX 2 mine:a 1 other 1",
            "SET blind:a 1 IFNE 2 GET",
            "DIGEST blind:a",
            "DELEX other",
            "DELIFEQ other 1",
            "BITOP DIFF mine:a mine:b blind:a",
            "XACKDEL other g IDS 1 1",
            "XREADGROUP GROUP g c CLAIM 1 STREAMS other >",
        ] {
            client.fails(denied, "NOPERM");
        }
    });
}

/// Each server in turn takes the stream from the one before, and must recognise the retries.
#[test]
fn a_retry_is_recognised_wherever_the_stream_has_gone() {
    const SENT: [&str; 2] = ["XADD s IDMP p 1 * f v", "XADD s IDMPAUTO q * a 1 longer-field 2"];
    let first = Server::ringshard(4).with("appendonly yes").start();
    let replica = replica_of(&first, Server::ringshard(1));
    run_all(&first, "XGROUP CREATE s g 0 MKSTREAM; XCFGSET s IDMP-DURATION 5000");
    let ids = SENT.map(|line| first.run(line));
    run_all(&first, "XREADGROUP GROUP g c COUNT 1 STREAMS s >; XGROUP CREATECONSUMER s g idle");
    let recognises = |server: &Server| {
        assert_eq!(SENT.map(|line| server.run(line)), ids);
        assert_eq!(stream_field(server, "s", "length"), Some(2));
        assert_eq!(stream_field(server, "s", "idmp-duration"), Some(5000));
    };
    recognises(&first);
    wait_until_caught_up(&first, &replica);
    assert_eq!(stream_field(&replica, "s", "iids-duplicates"), Some(2));
    replica.run("REPLICAOF NO ONE");
    recognises(&replica);

    let mut first = first;
    first.restart();
    recognises(&first);
    first.run("DEBUG RELOAD");
    recognises(&first);
    let (redis, last) = (Server::redis_8_6().start(), Server::ringshard(1).start());
    for (from, to) in [(&first, &redis), (&redis, &last)] {
        to.run(request!["RESTORE", "s", 0, from.run("DUMP s").as_bytes().unwrap()]);
        recognises(to);
    }
}

#[test]
fn a_message_is_forgotten_after_the_streams_duration() {
    let server = Server::ringshard(1).start();
    run_all(&server, "XADD s 1 f v; XCFGSET s IDMP-DURATION 1");
    let id = server.run("XADD s IDMP p 1 * f v");
    wait_until("the message is forgotten", || stream_field(&server, "s", "pids-tracked") == Some(0));
    assert_ne!(server.run("XADD s IDMP p 1 * f v"), id);

    // With nothing left to remember, the stream is again one that Redis 7.0 reads.
    server.run("XCFGSET s IDMP-DURATION 100");
    Server::redis().start().run(request!["RESTORE", "s", 0, server.run("DUMP s").as_bytes().unwrap()]);
}

#[test]
fn claiming_takes_the_longest_idle_entries_first() {
    on_1_and_4_shards(|server| {
        run_all(
            &server,
            "XADD s 1 f v; XADD s 2 f v; XADD s 3 f v; XADD s 4 f v; XGROUP CREATE s g 0; \
             XREADGROUP GROUP g x CLAIM 0 STREAMS s >; XADD s 5 f v; XCLAIM s g x 0 1 IDLE 2000000; \
             XCLAIM s g x 0 2 IDLE 4000000; XCLAIM s g x 0 3 IDLE 3000000; XDEL s 2",
        );
        let reply = server.run("XREADGROUP GROUP g y CLAIM 1000000 STREAMS s >");
        let summary = |entry: &Value| {
            let [id, _, idle, deliveries] = entry.items() else { panic!("{entry}") };
            format!("{} {} {deliveries}", id.as_str().unwrap(), idle.as_integer().unwrap() / 1_000_000)
        };
        let entries: Vec<_> = reply.items()[0].items()[1].items().iter().map(summary).collect();
        assert_eq!(entries, ["3-0 3 2", "1-0 2 2", "5-0 0 0"]);
    });
}

#[test]
fn a_blocked_claim_is_served_once_an_entry_has_been_idle() {
    on_1_and_4_shards(|server| {
        let replica = replica_of(&server, Server::ringshard(1));
        for key in ["a", "b", "c"] {
            run_all(
                &server,
                &format!("XADD {key} 1 f v; XGROUP CREATE {key} g 0; XREADGROUP GROUP g x STREAMS {key} >"),
            );
            let reply = server.run(format!("XREADGROUP GROUP g y CLAIM 150 BLOCK 0 STREAMS {key} >"));
            let idle = &reply.items()[0].items()[1].items()[0].items()[2];
            assert!(idle.as_integer() >= Some(150), "{reply}");
        }
        wait_until_caught_up(&server, &replica);
        assert_same_data(&server, &replica);
    });
}

#[test]
fn trimslots_in_an_aof_drops_the_keys_of_its_slots() {
    let mut aof = Vec::new();
    // The slots of a, b and c are 15495, 3300 and 7365.
    for line in ["MSET {a}1 1 {a}2 2", "SET b 1", "SET c 1", "TRIMSLOTS RANGES 2 3300 3300 15000 16383"] {
        ringshard::resp::write_command(&mut aof, &line.to_request().0);
    }
    Server::ringshard(1).with("appendonly yes").file("appendonly.aof", aof).on_1_and_4_shards(|server| {
        assert_eq!(server.run("KEYS *").items(), [Value::bulk("c")]);
        server.connect().fails("TRIMSLOTS RANGES 1 0 16383", "cluster support disabled");
    });
}

#[test]
fn trimslots_spares_the_slots_that_a_node_serves() {
    let server =
        Server::ringshard(4).with("cluster-enabled yes").with("cluster-require-full-coverage no").start();
    let mut client = server.connect();
    client.run("CLUSTER ADDSLOTS 3300 7365");
    wait_until("the slots are served", || client.call("SET b 1").as_error().is_none());
    client.pipeline(["SET c 1", "CLUSTER DELSLOTS 3300"]);
    client.fails("TRIMSLOTS RANGES 1 0 16383", "the slot 7365 is served by this node");
    client.run("TRIMSLOTS RANGES 1 0 7364");
    assert_eq!(client.run("KEYS *").items(), [Value::bulk("c")]);
}

#[test]
fn a_stored_aof_brings_back_idempotency_and_a_trim_that_left_a_hole() {
    let aof = include_bytes!("stored_formats/0.2/idempotent-stream.aof");
    Server::ringshard(1).with("appendonly yes").file("appendonly.aof", aof).on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.check("XADD s IDMP p one * f v", "'9000000000000-1'");
        client.check("XADD s IDMPAUTO q * a 1", "'9000000000000-2'");
        let fields = ["length", "idmp-maxsize", "iids-duplicates"];
        assert_eq!(fields.map(|name| stream_field(&server, "s", name)), [2, 7, 3].map(Some));
        assert_eq!(client.run("XINFO STREAM s").get("max-deleted-entry-id"), Some(&Value::bulk("0-0")));
    });
}

//! The statistics of `INFO` and `MEMORY` follow what clients do.

use super::{info_number, part};
use crate::replication::{replica_of, wait_until_caught_up};
use crate::support::*;

#[test]
fn commands_are_counted_and_timed_once_each() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.pipeline((0..50).map(|number| format!("SET key{number} value")));
        client.run("MGET key1 key2 key3 key4 key5 key6 nothing");
        client.fails("LPUSH key1 x", "WRONGTYPE");
        client.fails("LPUSH key1", "wrong number");
        client.pipeline(["DEBUG SLEEP 0.2", "PING"]);
        client.run("EVAL 'for i = 1, 3 do redis.call(\"INCR\", \"n\") end' 0");

        for (command, calls) in [("set", 50.0), ("mget", 1.0), ("eval", 1.0), ("incr", 3.0)] {
            assert_eq!(part(&mut client, &format!("cmdstat_{command}"), "calls"), calls, "{command}");
        }
        assert!(client.info("cmdstat_lpush").ends_with("rejected_calls=1,failed_calls=1"));
        assert_eq!(client.info("errorstat_WRONGTYPE"), "count=1");
        let slept = part(&mut client, "cmdstat_debug|sleep", "usec");
        assert!(slept >= 199_000.0 && slept < WAIT_TIMEOUT.as_micros() as f64, "{slept}");
        let median = part(&mut client, "latency_percentiles_usec_debug|sleep", "p50");
        assert!((0.93..1.07).contains(&(median / slept)), "{median} for {slept}");
        assert!(part(&mut client, "cmdstat_eval", "usec") >= part(&mut client, "cmdstat_incr", "usec"));

        client.run("CONFIG SET latency-tracking-info-percentiles '0 100'");
        let field = "latency_percentiles_usec_set";
        assert!(part(&mut client, field, "p0") <= part(&mut client, field, "p100"));
        client.run("CONFIG SET latency-tracking no");
        client.run("TYPE key1");
        client.check("LATENCY HISTOGRAM type", "[]");
        assert_eq!(client.info(field), "");
    });
}

#[test]
fn resetstat_clears_counts_and_keeps_state() {
    on_1_and_4_shards(|server| {
        let (mut client, mut blocked) = (server.connect(), server.connect());
        blocked.send("BLPOP queue 0");
        client.pipeline([
            "SET a 1",
            "GET a",
            "GET b",
            "NOPE",
            "AUTH nobody wrong",
            "DEBUG POPULATE 100 big 100000",
        ]);
        client.run("FLUSHALL");
        wait_until("the values are freed", || client.info("lazyfree_pending_objects") == "0");
        wait_until("the client blocks", || client.info("blocked_clients") == "1");
        let changes = client.info("rdb_changes_since_last_save");
        client.check("CONFIG RESETSTAT", "OK");

        let info = client.run("INFO everything");
        let field = |name| info.info_field(name).unwrap_or("absent");
        for name in ["keyspace_hits", "keyspace_misses", "total_error_replies", "acl_access_denied_auth"] {
            assert_eq!(field(name), "0", "{name}");
        }
        for name in ["cmdstat_get", "errorstat_ERR", "latency_percentiles_usec_get"] {
            assert_eq!(field(name), "absent", "{name}");
        }
        assert_eq!(
            ["total_commands_processed", "blocked_clients", "connected_clients"].map(field),
            ["1", "1", "2"]
        );
        assert_eq!(field("rdb_changes_since_last_save"), changes);
        assert!(field("used_memory_peak").parse::<f64>().unwrap() < 9e6);
        client.run("GET a");
        assert_eq!(
            (part(&mut client, "cmdstat_get", "calls"), info_number(&mut client, "keyspace_misses")),
            (1.0, 1.0)
        );
    });
}

#[test]
fn clients_are_counted_by_what_they_do() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        let requests = ["SUBSCRIBE news", "WATCH key", "CLIENT TRACKING ON", "BLPOP list 0", "WAIT 1 0"];
        let mut others = requests.map(|request| {
            let mut other = server.connect();
            other.send(request);
            other
        });
        let fields = [
            "connected_clients",
            "pubsub_clients",
            "watching_clients",
            "tracking_clients",
            "blocked_clients",
        ];
        wait_until("all are counted", || fields.map(|it| client.info(it)) == ["6", "1", "1", "1", "2"]);

        let before = info_number(&mut client, "mem_clients_normal");
        others[1].send_bytes([&b"*2\r\n$4\r\nECHO\r\n$900000\r\n"[..], &[b'x'; 500_000]].concat());
        wait_until("the input is counted", || {
            info_number(&mut client, "mem_clients_normal") >= before + 490_000.0
        });
        assert!(info_number(&mut client, "client_recent_max_input_buffer") >= 490_000.0);
        drop(others);
        wait_until("all have left", || fields.map(|it| client.info(it)) == ["1", "0", "0", "0", "0"]);
        wait_until("their memory has gone", || info_number(&mut client, "mem_clients_normal") < before);
    });
}

#[test]
fn sampled_stats_follow_the_load() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.pipeline((0..200).map(|number| format!("SET brief{number} x EX 1000")));
        client.pipeline((0..3000).map(|number| format!("SET lasting{number} x")));
        wait_until("the average is known", || {
            (800_000.0..=1e6).contains(&part(&mut client, "db0", "avg_ttl"))
        });
        client.pipeline((0..200).map(|number| format!("EXPIRE brief{number} 5000")));
        wait_until("the average follows", || (4.5e6..=5e6).contains(&part(&mut client, "db0", "avg_ttl")));

        wait_until("the rates show the load", || {
            client.pipeline(["PING"; 500]);
            info_number(&mut client, "instantaneous_ops_per_sec") > 200.0
                && info_number(&mut client, "instantaneous_input_kbps") > 2.0
        });
        let shards = info_number(&mut client, "shards") as usize;
        let mut sum =
            |name| (0..shards).map(|id| part(&mut client, &format!("shard{id}"), name)).sum::<f64>();
        let (keys, cpu_seconds) = (sum("keys"), sum("cpu_usec") / 1e6);
        assert_eq!(keys, 3200.0);
        let whole = info_number(&mut client, "used_cpu_sys") + info_number(&mut client, "used_cpu_user");
        assert!(cpu_seconds > 0.0 && cpu_seconds <= whole + 0.05, "{cpu_seconds} of {whole}");
    });
}

#[test]
fn memory_is_accounted_for_and_given_back() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        assert!(client.text("MEMORY DOCTOR").starts_with("Nothing is unusual"));
        client.run("DEBUG POPULATE 8000 key 10000");
        let stats = client.run("MEMORY STATS");
        let stat = |name| stats.get(name).and_then(Value::as_integer).unwrap();
        assert_eq!(stat("keys.count"), 8000);
        assert!((80_000_000..95_000_000).contains(&stat("dataset.bytes")), "{stats}");
        assert_eq!(stat("dataset.bytes") + stat("overhead.total"), stat("total.allocated"));
        let resident = info_number(&mut client, "used_memory_rss");
        assert!(resident > 80e6);

        client.run("FLUSHALL");
        wait_until("the pages are given back", || {
            info_number(&mut client, "used_memory_rss") < resident - 60e6
        });
        wait_until("the values are freed", || info_number(&mut client, "used_memory") < 10e6);
        assert!(info_number(&mut client, "used_memory_peak") > 80e6);
        assert!(client.text("MEMORY DOCTOR").contains("at the peak"));
        assert!(client.text("MEMORY MALLOC-STATS").contains("shard 0: "));
        client.check("MEMORY PURGE", "OK");
    });
}

#[test]
fn debugging_aids_answer_as_valkey_does() {
    let types =
        ["string", "integer", "double", "bignum", "null", "array", "set", "map", "verbatim", "true", "false"];
    let examples = types.map(|name| format!("DEBUG PROTOCOL {name}\n")).concat();
    check_like_valkey(&(examples + "DEBUG ERROR 'MINE went wrong'\nDEBUG OBJECT nothing\nDEBUG LOG hello"));
    on_1_and_4_shards(|server| {
        server.run("SET key value");
        let line = server.connect().text("DEBUG OBJECT key");
        assert!(line.contains(" refcount:1 encoding:embstr serializedlength:6 lru:"), "{line}");
    });
}

#[test]
fn replication_traffic_is_counted_at_both_ends() {
    Server::ringshard(1).with("rdbcompression no").on_1_and_4_shards(|master| {
        master.run("SETRANGE saved 199999 x");
        let replica = replica_of(&master, master.spec.clone());
        master.run("SETRANGE streamed 0 ".to_owned() + &"x".repeat(100_000));
        wait_until_caught_up(&master, &replica);
        let (mut master, mut replica) = (master.connect(), replica.connect());
        let sent = info_number(&mut master, "total_net_repl_output_bytes");
        let received = info_number(&mut replica, "total_net_repl_input_bytes");
        assert!(
            [sent, received].iter().all(|bytes| (300_000.0..302_000.0).contains(bytes)),
            "{sent}, {received}"
        );
        wait_until("it is part of all input", || {
            info_number(&mut replica, "total_net_input_bytes") > received
        });
        assert_eq!(master.info("total_net_repl_input_bytes"), "0");

        replica.pipeline(["CONFIG RESETSTAT", "CONFIG SET replica-read-only no", "SET list text"]);
        assert!(info_number(&mut replica, "total_net_repl_input_bytes") < 1_000.0);
        master.run("RPUSH list item");
        wait_until("the failure is counted", || replica.info("unexpected_error_replies") == "1");
    });
}

#[test]
fn bus_connections_are_counted() {
    let mut cluster = Cluster::of([Kind::Ringshard(1), Kind::Ringshard(1)]);
    wait_until("there is a link each way", || cluster[0].info("cluster_connections") == "2");
    cluster[1].kill();
    wait_until("the links are gone", || cluster[0].info("cluster_connections") == "0");
}

//! The metrics port, and Debian's exporter.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::*;

/// The status and the body, unless nothing listens.
fn exchange(port: u16, request: &[u8]) -> Option<(u16, String)> {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).ok()?;
    stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    stream.write_all(request).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    Some((head.split(' ').nth(1).unwrap().parse().unwrap(), body.into()))
}

fn get(port: u16, path: &str) -> (u16, String) {
    wait_for("the port is open", || exchange(port, format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()))
}

/// Each sample by its name and labels. Every one must be a number, appear once, and follow its type.
fn scrape(port: u16) -> HashMap<String, f64> {
    let (status, page) = get(port, "/metrics");
    assert_eq!(status, 200);
    let (mut samples, mut family) = (HashMap::new(), "none");
    for line in page.lines().filter(|line| !line.starts_with("# HELP ")) {
        let (name, value) = line.rsplit_once(' ').unwrap();
        match name.strip_prefix("# TYPE ") {
            Some(name) => family = name,
            None => {
                let value = value.parse().unwrap_or_else(|_| panic!("{line}"));
                assert!(name.starts_with(family) && samples.insert(name.into(), value).is_none(), "{line}");
            }
        }
    }
    samples
}

fn with_metrics(shards: usize) -> (Spec, Ports) {
    let ports = Ports::reserve(1);
    (Server::ringshard(shards).with(&format!("metrics-port {}", ports.first())), ports)
}

#[test]
fn metrics_tell_what_has_happened() {
    for shards in [1, 4] {
        let (spec, ports) = with_metrics(shards);
        let server = spec.with("maxmemory 100mb").start();
        let mut client = server.connect();
        client.pipeline(["SET a 1", "SET b 2 EX 100", "GET a", "GET c", "LLEN a", "DEBUG SLEEP 0.02"]);
        client.run("PING");
        let samples = scrape(ports.first());
        for (name, value) in [
            ("ready", 1.0),
            ("master", 1.0),
            ("snapshot_ok", 1.0),
            ("memory_max_bytes", 104_857_600.0),
            ("keyspace_misses_total", 1.0),
            ("keys{db=\"0\"}", 2.0),
            ("expiring_keys{db=\"0\"}", 1.0),
            ("command_calls_total{cmd=\"set\"}", 2.0),
            ("command_failed_total{cmd=\"llen\"}", 1.0),
            ("command_duration_seconds_bucket{cmd=\"debug|sleep\",le=\"0.016\"}", 0.0),
            ("command_duration_seconds_bucket{cmd=\"debug|sleep\",le=\"+Inf\"}", 1.0),
        ] {
            assert_eq!(samples.get(&format!("ringshard_{name}")), Some(&value), "{name}");
        }
        assert!(samples[&format!("ringshard_shard_cpu_seconds_total{{shard=\"{}\"}}", shards - 1)] > 0.0);
    }
}

#[test]
fn checks_follow_the_state_of_the_node() {
    let (spec, ports) = with_metrics(2);
    let (server, port) = (spec.clone().with("cluster-watchdog-timeout 500").start(), ports.first());
    let mut client = server.connect();
    let answers =
        |path, status, text: &str| wait_until(text, || get(port, path) == (status, format!("{text}\n")));
    answers("/ready", 200, "ok");
    client.send("DEBUG SLEEP 4");
    answers("/health", 503, "a shard is stuck");
    client.expect("OK");
    answers("/health", 200, "ok");

    // Otherwise the script would soon count as a stuck shard.
    client.run("CONFIG SET cluster-watchdog-timeout 600000 busy-reply-threshold 10");
    client.send("EVAL 'while true do end' 0");
    answers("/ready", 503, "a script has run for too long");
    server.run("SCRIPT KILL");
    client.receive();
    let nobody = Ports::reserve(1);
    client.run(format!("REPLICAOF 127.0.0.1 {}", nobody.first()));
    answers("/ready", 503, "the link to the master is down");
    answers("/health?verbose", 200, "ok");
    client.run("REPLICAOF NO ONE");
    answers("/ready", 200, "ok");
    spec.spawn().finish().failure("choose another with --metrics-port");

    let (spec, ports) = with_metrics(1);
    let node = spec.with("cluster-enabled yes").start();
    assert_eq!(get(ports.first(), "/ready"), (503, "the cluster is down\n".into()));
    node.run("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the cluster is up", || scrape(ports.first())["ringshard_cluster_ok"] == 1.0);
    assert_eq!(get(ports.first(), "/ready").0, 200);
}

#[test]
fn bad_and_idle_requests_do_not_keep_others_out() {
    let (spec, ports) = with_metrics(1);
    let (_server, port) = (spec.start(), ports.first());
    let mut idle: Vec<_> = (0..40).map(|_| TcpStream::connect(("127.0.0.1", port)).unwrap()).collect();
    let endless = [&b"GET /"[..], &[b'x'; 20_000]].concat();
    for (request, status) in [
        (&b"GET /nothing HTTP/1.1\r\nHost: here\r\n\r\n"[..], 404),
        (b"POST /metrics HTTP/1.1\r\n\r\n", 405),
        (b"\xff\x00 what\n\n", 400),
        (&endless, 431),
    ] {
        assert_eq!(exchange(port, request).unwrap().0, status);
    }
    assert_eq!(exchange(port, b"HEAD /health HTTP/1.1\r\n\r\n"), Some((200, String::new())));
    idle[0].set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);
}

#[test]
fn the_exporter_scrapes_without_an_error() {
    let standalone = Server::ringshard(4).with("latency-monitor-threshold 1").start();
    let clustered =
        Server::ringshard(4).with("latency-monitor-threshold 1").with("cluster-enabled yes").start();
    clustered.run("CLUSTER ADDSLOTSRANGE 0 16383");
    for server in [standalone, clustered] {
        let (mut client, ports) = (server.connect(), Ports::reserve(1));
        client.eventually("SET key value EX 1000", "OK");
        client.run("DEBUG SLEEP 0.02");
        let exporter = Process::spawn(
            tool("prometheus-redis-exporter")
                .arg(format!("-redis.addr=redis://{}", server.address()))
                .arg(format!("-web.listen-address=127.0.0.1:{}", ports.first()))
                .args(["-export-client-list", "-include-system-metrics", "-include-config-metrics"]),
        );
        let samples = scrape(ports.first());
        assert_eq!((samples["redis_up"], samples["redis_exporter_last_scrape_error{err=\"\"}"]), (1.0, 0.0));
        for name in [
            "redis_db_keys{db=\"db0\"}",
            "redis_memory_used_peak_bytes",
            "redis_total_system_memory_bytes",
            "redis_connected_clients",
            "redis_slowlog_length",
            "redis_commands_duration_seconds_total{cmd=\"debug|sleep\"}",
            "redis_latency_percentiles_usec{cmd=\"set\",quantile=\"50\"}",
            "redis_latency_spike_duration_seconds{event_name=\"command\"}",
        ] {
            assert!(samples.get(name) > Some(&0.0), "{name}");
        }
        assert!(!exporter.output().contains("level=error"), "{}", exporter.output());
    }
}

//! Bursts that use up receive buffers, ring entries and descriptors, and a log that nobody reads.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::os::unix::fs::OpenOptionsExt;

use super::connections::with_descriptors;
use crate::monitoring::info_number;
use crate::support::*;

/// Each of `count` clients sends its request while the server is stopped, and must get `reply` afterwards.
fn answer_after_a_pause(mut server: Server, count: usize, request: impl Fn(usize) -> Request, reply: &str) {
    ringshard::process::raise_open_file_limit(4 * count, 0).unwrap();
    let mut clients: Vec<_> = (0..count).map(|_| server.connect()).collect();
    clients.last_mut().unwrap().run("PING");
    server.signal(Signal::Stop);
    clients.iter_mut().enumerate().for_each(|(number, client)| client.send(request(number)));
    server.signal(Signal::Continue);
    clients.iter_mut().for_each(|client| client.expect(reply));
    server.terminate().success();
}

#[test]
fn large_writes_of_new_clients_during_a_pause_are_all_answered() {
    on_1_and_4_shards(|mut server| {
        let value = "v".repeat(100_000);
        server.signal(Signal::Stop);
        let mut clients: Vec<_> = (0..480).map(|_| server.connect()).collect();
        // The kernel takes only a part of each request while nobody reads.
        let requests: Vec<_> = (0..clients.len()).map(|key| encoded(&request!["SET", key, &value])).collect();
        clients.iter_mut().zip(&requests).for_each(|(client, bytes)| client.send_bytes(&bytes[..60_000]));
        server.signal(Signal::Continue);
        clients.iter_mut().zip(&requests).for_each(|(client, bytes)| client.send_bytes(&bytes[60_000..]));
        clients.iter_mut().for_each(|client| client.expect("OK"));
        clients[0].check("DBSIZE", "480");
        server.terminate().success();
    });
}

fn encoded(request: &Request) -> Vec<u8> {
    let mut bytes = Vec::new();
    request.encode(&mut bytes);
    bytes
}

#[test]
fn a_thousand_reads_during_a_pause_are_all_answered() {
    on_1_and_4_shards(|server| answer_after_a_pause(server, 1000, |key| request!["GET", key], "nil"));
}

#[test]
fn the_smallest_ring_answers_a_burst_however_the_kernel_runs_its_work() {
    for option in ["ring-defer-taskrun no", "ring-defer-taskrun yes", "ring-sqpoll yes"] {
        let spec =
            Server::ringshard(1).with("ring-depth 8").with("ring-buffers 8").with("ring-buffer-size 512");
        spec.with(option).on_1_and_4_shards(|server| {
            answer_after_a_pause(server, 600, |key| request!["APPEND", key, "v".repeat(2000)], "2000");
        });
    }
}

#[test]
fn a_flood_of_connections_on_any_port_leaves_descriptors_for_the_aof() {
    let metrics = Ports::reserve(1);
    let spec = with_descriptors(200, 200).with("appendonly yes").with("cluster-enabled yes");
    spec.with(&format!("metrics-port {}", metrics.first())).on_1_and_4_shards(|mut server| {
        let mut client = server.connect();
        client.run("CLUSTER ADDSLOTSRANGE 0 16383");
        client.eventually("SET key 0", "OK");
        for port in [server.port, metrics.first(), server.port + 10_000] {
            server.signal(Signal::Stop);
            let flood: Vec<_> = (0..300).map(|_| TcpStream::connect(("127.0.0.1", port)).unwrap()).collect();
            client.send("BGREWRITEAOF");
            server.signal(Signal::Continue);
            assert!(client.receive().as_error().is_none());
            for _ in 0..3 {
                wait_until("the rewrite has ended", || client.info("aof_rewrite_in_progress") == "0");
                client.run("INCR key");
                client.check("WAITAOF 1 0 0", "[1, 0]");
                client.check("SAVE", "OK");
                client.run("BGREWRITEAOF");
            }
            wait_until("the rewrite has ended", || client.info("aof_rewrite_in_progress") == "0");
            drop(flood);
        }
        assert!(info_number(&mut client, "rejected_connections") > 0.0);
        assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
        assert!(!server.log().contains("cannot"), "{}", server.log());
        server.kill();
    });
}

#[test]
fn the_ports_are_free_the_moment_that_the_process_has_gone() {
    let metrics = Ports::reserve(1);
    let spec =
        Server::ringshard(1).with("cluster-enabled yes").with(&format!("metrics-port {}", metrics.first()));
    for kills in [false, true] {
        spec.on_1_and_4_shards(|mut server| {
            server.run("PING");
            if !kills {
                server.signal(Signal::Terminate);
                while server.process.is_running() {
                    std::thread::yield_now();
                }
            }
            server.process.kill();
            for port in [server.port, server.port + 10_000, metrics.first()] {
                assert!(TcpStream::connect(("127.0.0.1", port)).is_err(), "port {port} is still open");
            }
        });
    }
}

#[test]
fn a_log_that_nobody_reads_stops_no_shard() {
    for shards in [1, 4] {
        let folder = tempfile::tempdir().unwrap();
        let pipe = folder.path().join("log");
        run(tool("mkfifo").arg(&pipe)).success();
        let reader = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&pipe).unwrap();
        let server = Server::ringshard(shards).with(&format!("logfile {}", pipe.display())).start();
        let mut client = server.connect();
        let say = |text: &str| request!["EVAL", "redis.log(redis.LOG_WARNING, ARGV[1])", 0, text];
        (0..200).for_each(|_| client.check(say(&"x".repeat(1000)), "nil"));

        let mut lines = BufReader::new(reader).lines();
        wait_until("the log says what is missing", || {
            client.run(say("again"));
            lines.by_ref().map_while(Result::ok).any(|line| line.contains("log line(s) could not be written"))
        });
    }
}

//! `maxmemory-clients` counts all that a client makes the node hold, before it has grown far past the limit.

use crate::monitoring::info_number;
use crate::support::*;

/// Lists of 500 KB in several slots, and so on several shards.
const LISTS: [&str; 4] = ["a", "b", "c", "d"];

fn with_lists(test: impl Fn(&Server, &mut Connection)) {
    Server::ringshard(1).with("maxmemory-clients 10mb").on_1_and_4_shards(|server| {
        let mut other = server.connect();
        for list in LISTS {
            other.run(request!["RPUSH", list].args(vec!["v".repeat(1000); 500]));
        }
        let before = peak_megabytes(&server);
        test(&server, &mut other);
        let growth = peak_megabytes(&server) - before;
        assert!(growth < 150, "the node grew by {growth} MB");
    });
}

fn peak_megabytes(server: &Server) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.pid())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB"));
    peak.unwrap().parse::<u64>().unwrap() / 1024
}

fn reads(list: impl Fn(usize) -> &'static str, count: usize) -> String {
    (0..count)
        .map(|number| format!("*4\r\n$6\r\nLRANGE\r\n$1\r\n{}\r\n$1\r\n0\r\n$2\r\n-1\r\n", list(number)))
        .collect()
}

fn wait_for_evictions(other: &mut Connection, count: usize) {
    wait_until(&format!("{count} clients are evicted"), || {
        info_number(other, "evicted_clients") >= count as f64
    });
}

#[test]
fn a_client_that_pipelines_large_reads_and_takes_no_reply_is_closed_early() {
    with_lists(|server, other| {
        let pipelines = [
            reads(|_| "a", 800),
            reads(|_| "b", 800),
            reads(|number| LISTS[number % 4], 800),
            format!("MULTI\r\n{}EXEC\r\n", reads(|number| LISTS[number % 4], 800)),
            "LRANGE c 0 -1\r\n".repeat(800),
        ];
        for (number, pipeline) in pipelines.iter().enumerate() {
            let mut client = server.connect();
            client.send_bytes(pipeline);
            wait_for_evictions(other, number + 1);
        }
        assert_eq!(info_number(other, "evicted_clients"), pipelines.len() as f64);
    });
}

#[test]
fn many_clients_in_one_turn_cannot_each_take_the_whole_limit() {
    with_lists(|server, other| {
        let mut clients: Vec<_> = (0..60).map(|_| server.connect()).collect();
        clients.iter_mut().for_each(|client| client.check("PING", "PONG"));
        server.signal(Signal::Stop);
        clients.iter_mut().for_each(|client| client.send_bytes(reads(|_| "a", 19)));
        server.signal(Signal::Continue);
        wait_for_evictions(other, 30);
    });
}

#[test]
fn a_client_within_the_limit_gets_every_reply() {
    with_lists(|server, other| {
        let mut client = server.connect();
        for _ in 0..5 {
            let replies = client.pipeline((0..6).map(|number| request!["LRANGE", LISTS[number % 4], 0, -1]));
            assert!(replies.iter().all(|reply| reply.items().len() == 500));
        }
        assert_eq!(info_number(other, "evicted_clients"), 0.0);
    });
}

#[test]
fn watched_keys_subscriptions_prefixes_and_blocking_count() {
    Server::ringshard(1).with("maxmemory-clients 1mb").on_1_and_4_shards(|server| {
        let mut other = server.connect();
        let name = |number: usize| format!("{number:04}{}", "n".repeat(20_000));
        let requests: [&dyn Fn(usize) -> Request; 3] = [
            &|number| request!["WATCH", name(number)],
            &|number| request!["SUBSCRIBE", name(number)],
            &|number| request!["CLIENT", "TRACKING", "ON", "BCAST", "PREFIX", name(number)],
        ];
        for request in requests {
            let mut client = server.connect();
            assert!(
                (0..100).any(|number| client.client.call(&request(number)).is_err()),
                "{:.30}",
                request(0)
            );
        }
        let mut blocked = server.connect();
        blocked.send(request!["BLPOP"].args((0..25).map(name)).arg(0));
        blocked.expect_closed();
        wait_for_evictions(&mut other, 4);
    });
}

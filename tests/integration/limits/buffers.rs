//! The limits on what clients may have buffered, one by one and together.

use crate::monitoring::info_number;
use crate::support::*;

/// Sends a request that never ends, as far as the server takes it.
fn send_unfinished(client: &mut Connection, bytes: usize) {
    let _ =
        client.client.send_bytes(&[&b"*2\r\n$4\r\nECHO\r\n$100000000\r\n"[..], &vec![b'x'; bytes]].concat());
}

fn wait_for_stat(client: &mut Connection, field: &str, expected: f64) {
    wait_until(&format!("{field} is {expected}"), || info_number(client, field) == expected);
}

#[test]
fn a_client_over_the_query_buffer_limit_is_closed() {
    Server::ringshard(1).with("client-query-buffer-limit 2mb").on_1_and_4_shards(|server| {
        let (mut other, mut client) = (server.connect(), server.connect());
        // Only what cannot run yet counts.
        let value = "v".repeat(500_000);
        assert!(
            client.pipeline((0..12).map(|number| request!["SET", number, &value])).iter().all(Value::is_ok)
        );
        send_unfinished(&mut client, 3 << 20);
        client.expect_closed();
        wait_for_stat(&mut other, "client_query_buffer_limit_disconnections", 1.0);

        let mut blocked = server.connect();
        blocked.send("BLPOP list 0");
        let _ = blocked.client.send_bytes("PING\r\n".repeat(500_000).as_bytes());
        blocked.expect_closed();

        let mut queueing = server.connect();
        queueing.run("MULTI");
        (0..4).for_each(|_| queueing.check(request!["SET", "key", &value], "QUEUED"));
        queueing.fails(request!["SET", "key", &value], "client-query-buffer-limit");
        queueing.expect_closed();
        other.check("EXISTS key", "0");
    });
}

#[test]
fn a_client_that_does_not_read_is_closed_at_the_output_limits() {
    for limit in ["normal 4mb 0 0", "normal 0 4mb 1"] {
        on_1_and_4_shards(|server| {
            let (mut other, mut client) = (server.connect(), server.connect());
            other.run(request!["CONFIG", "SET", "client-output-buffer-limit", limit]);
            other.run("SETRANGE key 999999 x");
            (0..10).for_each(|_| drop(client.run("GET key")));
            client.send_bytes("GET key\r\n".repeat(100));
            wait_for_stat(&mut other, "client_output_buffer_limit_disconnections", 1.0);
            wait_for_stat(&mut other, "connected_clients", 1.0);
        });
    }
}

#[test]
fn a_pipeline_stops_running_at_the_hard_output_limit() {
    Server::ringshard(1).with("client-output-buffer-limit normal 1mb 0 0").on_1_and_4_shards(|server| {
        let (mut other, mut client) = (server.connect(), server.connect());
        other.run(request!["RPUSH", "list", "x".repeat(100_000)]);
        client.send_bytes("LRANGE list 0 -1\r\n".repeat(3000));
        wait_for_stat(&mut other, "client_output_buffer_limit_disconnections", 1.0);
        let calls = crate::monitoring::part(&mut other, "cmdstat_lrange", "calls");
        assert!(calls < 500.0, "{calls} replies were built");
    });
}

#[test]
fn proto_max_bulk_len_bounds_arguments_and_strings() {
    Server::ringshard(1).with("proto-max-bulk-len 1mb").on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.check(request!["SET", "key", "x".repeat(1 << 20)], "OK");
        client.fails("APPEND key x", "proto-max-bulk-len");
        client.fails("SETRANGE other 1048576 x", "proto-max-bulk-len");
        client.fails("SETBIT other 8388608 1", "out of range");
        client.send_bytes("*2\r\n$4\r\nECHO\r\n$1048577\r\n");
        client.expect("-ERR Protocol error: invalid bulk length");
        client.expect_closed();
    });
}

#[test]
fn an_unauthenticated_client_can_make_the_server_hold_little() {
    Server::ringshard(1).with("requirepass secret").on_1_and_4_shards(|server| {
        for (request, error) in [("*11\r\n", "multibulk length"), ("*1\r\n$16385\r\n", "bulk length")] {
            let mut anonymous = server.connect();
            anonymous.send_bytes(request);
            anonymous.expect(&format!("-ERR Protocol error: unauthenticated {error}"));
            anonymous.expect_closed();
        }
        let (mut member, mut anonymous) = (server.connect(), server.connect());
        member.send("AUTH secret");
        member.send(request!["SET", "key", "x".repeat(2 << 20)]);
        (0..2).for_each(|_| member.expect("OK"));

        let flood = format!("{}\r\n", "x".repeat(128)).repeat(1000);
        wait_until("the unauthenticated client that never reads is closed", || {
            (0..10).any(|_| anonymous.client.send_bytes(flood.as_bytes()).is_err())
        });
        wait_for_stat(&mut member, "client_output_buffer_limit_disconnections", 1.0);
    });
}

#[test]
fn maxmemory_clients_closes_the_largest_first() {
    on_1_and_4_shards(|server| {
        let [mut other, mut small, mut large, mut spared, mut last] = [(); 5].map(|()| server.connect());
        other.run("CONFIG SET maxmemory 100mb maxmemory-clients 4%");
        spared.run("CLIENT NO-EVICT ON");
        for (client, bytes) in [(&mut spared, 5_000_000), (&mut small, 500_000), (&mut large, 2_500_000)] {
            send_unfinished(client, bytes);
        }
        wait_until("all is buffered", || info_number(&mut other, "mem_clients_normal") > 8e6);
        assert_eq!(other.info("evicted_clients"), "0");
        send_unfinished(&mut last, 1_500_000);
        large.expect_closed();
        wait_for_stat(&mut other, "connected_clients", 4.0);

        other.run("CONFIG SET maxmemory-clients 1mb");
        last.expect_closed();
        wait_for_stat(&mut other, "evicted_clients", 2.0);
        [small, spared].iter_mut().for_each(Connection::expect_silence);
    });
}

#[test]
fn running_out_of_receive_buffers_loses_nothing() {
    on_1_and_4_shards(|server| {
        // A shard has 512 buffers, and each request needs one.
        let mut clients: Vec<_> = (0..700).map(|_| server.connect()).collect();
        clients.last_mut().unwrap().run("PING");
        server.signal(Signal::Stop);
        let padding = "x".repeat(50_000);
        for (number, client) in clients.iter_mut().enumerate() {
            client.send(request!["APPEND", number, &padding[number..]]);
        }
        server.signal(Signal::Continue);
        for (number, client) in clients.iter_mut().enumerate() {
            client.expect(&(padding.len() - number).to_string());
        }
    });
}

#[test]
fn one_reply_cannot_grow_far_past_the_hard_output_limit() {
    Server::ringshard(1).with("client-output-buffer-limit normal 1mb 0 0").on_1_and_4_shards(|server| {
        let value = "v".repeat(15_000);
        server.connect().pipeline([request!["SET", "key", &value], request!["HSET", "hash", "key", &value]]);
        for hash in ["a", "b"] {
            let mut client = server.connect();
            client.run(request!["HSET", hash, &value, 1]);
            client.send(request!["HRANDFIELD", hash, -20_000]);
            client.expect_closed();
        }
        for command in [request!["MGET"], request!["HMGET", "hash"]] {
            let mut client = server.connect();
            assert_eq!(client.run(command.clone().args(["key"; 3])).items().len(), 3);
            client.send(command.args(vec!["key"; 20_000]));
            client.expect_closed();
        }
        assert_eq!(server.info("client_output_buffer_limit_disconnections"), "4");
        let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.pid())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB"));
        assert!(peak.unwrap().parse::<u64>().unwrap() < 200_000, "{peak:?}");
    });
}

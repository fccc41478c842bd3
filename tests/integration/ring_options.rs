//! The data ring under each of its options.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use crate::guarantees::{connect_to_core, key_on_core};
use crate::monitoring::info_number;
use crate::support::*;

/// Values of every size class, pipelined, overwritten while their replies are on the way, on reused sockets.
fn exercise(server: &Server) {
    let mut rng = seeded_rng();
    for round in 0..3 {
        let mut clients: Vec<_> = (0..12).map(|_| server.connect()).collect();
        let mut values = Vec::new();
        for (key, client) in clients.iter_mut().enumerate() {
            let len = [0, 40, 3000, 20_000, 300_000, 1_500_000][(key + round) % 6];
            let [first, second] = [(); 2].map(|()| rng.alphabetic().to_string().repeat(len));
            for request in [request!["SET", key, &first], request!["GET", key], request!["SET", key, second]]
            {
                client.send(request);
            }
            values.push(first);
        }
        for (client, value) in clients.iter_mut().zip(values) {
            client.expect("OK");
            assert!(client.receive() == Value::bulk(value));
            client.expect("OK");
            // It hangs up with a reply under way.
            client.send("MGET 0 1 2 3 4 5");
        }
    }
    wait_until("the sockets are closed", || server.info("connected_clients") == "1");
}

#[test]
fn every_option_takes_effect_and_serves_the_same() {
    let choices = [
        ("ring-sqpoll yes", "yes"),
        ("ring-defer-taskrun no", "no"),
        ("ring-depth 9", "16"),
        ("ring-buffers 8", "8"),
        ("ring-buffer-size 1kb", "1024"),
        ("ring-registered-files yes", "yes"),
        ("ring-busy-poll 20", "20"),
        ("ring-zero-copy-send 2000", "2000"),
    ];
    for (directive, shown) in choices {
        println!("with {directive}");
        Server::ringshard(1).with(directive).on_1_and_4_shards(|server| {
            let name = directive.split(' ').next().unwrap();
            // Busy polling needs Linux 6.9, and an older kernel's refusal is reported.
            let is_refused =
                name == "ring-busy-poll" && server.log().contains("going on without ring-busy-poll");
            assert_eq!(server.info(&name.replace('-', "_")), if is_refused { "0" } else { shown });
            exercise(&server);
            let mut client = server.connect();
            assert_eq!(info_number(&mut client, "ring_zero_copy_sends") > 0.0, name == "ring-zero-copy-send");
            for counter in ["syscalls", "submissions", "completions"] {
                assert!(info_number(&mut client, &format!("ring_{counter}_per_request")) > 0.0, "{counter}");
            }
        });
    }
}

#[test]
fn the_smallest_limits_together_take_effect_and_serve_the_same() {
    // Under `tests/run small-limits` a server must have them without being asked.
    let is_default = std::env::var_os("RINGSHARD_SMALL_LIMITS").is_some();
    let spec = if is_default { Server::ringshard(1) } else { Server::ringshard(1).with_small_limits() };
    spec.on_1_and_4_shards(|server| {
        let ring = ["ring_depth", "ring_buffers", "ring_buffer_size"].map(|field| server.info(field));
        assert_eq!(ring, ["8", "8", "512"]);
        assert!(info_number(&mut server.connect(), "maxclients") < 256.0);
        exercise(&server);
    });
}

#[test]
fn a_unix_socket_is_served_by_copying_where_sends_are_not_copied() {
    let server = Server::ringshard(1).with("ring-zero-copy-send 1").with("unixsocket node.sock").start();
    let (mut socket, mut reply) = (UnixStream::connect(server.path("node.sock")).unwrap(), [0; 7]);
    for _ in 0..3 {
        socket.write_all(b"PING\r\n").unwrap();
        socket.read_exact(&mut reply).unwrap();
        assert_eq!(&reply, b"+PONG\r\n");
    }
}

#[test]
fn a_registered_socket_moves_to_another_ring_and_is_closed_there() {
    let server = Server::ringshard(4).with("ring-registered-files yes").with("ring-sqpoll yes").start();
    let key = key_on_core(&server, 2, "key");
    // A move is given up if the kernel's polling thread is slow, and one connection's tries grow ever rarer.
    let mut client = wait_for("a connection has moved", || {
        let mut client = connect_to_core(&server, 0);
        (0..3).for_each(|_| crate::affinity::count(&mut client, &key, 500));
        (client.integer("DEBUG SHARD-OF") == 2).then_some(client)
    });
    client.run("QUIT");
    client.expect_closed();
}

#[test]
fn a_client_that_does_not_read_keeps_no_lent_output_once_it_is_killed() {
    let server = Server::ringshard(1).with("ring-zero-copy-send 1000").start();
    let (mut client, mut deaf) = (server.connect(), [server.connect(), server.connect()]);
    client.run(request!["SET", "key", "v".repeat(10_000)]);
    let used = info_number(&mut client, "used_memory");
    // One reply is small enough to be lent, and the other is not.
    for (deaf, count) in deaf.iter_mut().zip([1500, 4000]) {
        deaf.send(format!("MGET{}", " key".repeat(count)));
    }
    wait_until("the replies are made", || info_number(&mut client, "used_memory") > used + 40e6);
    client.run("CLIENT KILL TYPE normal");
    wait_until("they are freed", || info_number(&mut client, "used_memory") < used + 5e6);
}

//! Requests on the wire, and the life of a connection.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use crate::support::*;

fn socket(server: &Server) -> TcpStream {
    let socket = TcpStream::connect(server.address()).unwrap();
    socket.set_nodelay(true).unwrap();
    socket.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    socket
}

/// All that the server sends in answer to `input` before it closes.
fn exchange(server: &Server, input: &[u8]) -> String {
    let mut socket = socket(server);
    socket.write_all(input).unwrap();
    let mut output = String::new();
    socket.read_to_string(&mut output).unwrap();
    output
}

#[test]
fn requests_may_be_split_at_any_byte() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        let input = b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$4\r\na\r\nb\r\n\r\n*0\r\nget \"k\"\n";
        for split in 1..input.len() {
            client.send_bytes(&input[..split]);
            // A round trip on another connection gives the server time to read the first piece alone.
            server.run("PING");
            client.send_bytes(&input[split..]);
            client.expect("OK");
            assert_eq!(client.receive(), Value::bulk("a\r\nb"));
        }
    });
}

#[test]
fn a_deep_pipeline_is_answered_in_order_even_if_nothing_is_read_until_its_end() {
    const REQUESTS: usize = 100_000;
    on_1_and_4_shards(|server| {
        let (mut input, mut expected) = (String::new(), String::new());
        for number in 0..REQUESTS {
            let (key, count) = (number % 50, number / 50 + 1);
            input += &format!("*2\r\n$4\r\nINCR\r\n$2\r\n{key:02}\r\n");
            expected += &format!(":{count}\r\n");
            if number % 997 == 0 {
                input += &format!("MGET {key:02} a b\r\nNOPE\r\nCOPY {key:02} c REPLACE\r\nDEL c a b\r\n");
                expected += &format!("*3\r\n${}\r\n{count}\r\n$-1\r\n$-1\r\n", count.to_string().len());
                expected += "-ERR unknown command 'NOPE', with args beginning with: \r\n:1\r\n:1\r\n";
            }
        }
        assert!(exchange(&server, (input + "QUIT\r\n").as_bytes()) == expected + "+OK\r\n");
    });
}

#[test]
fn a_malformed_request_is_answered_as_by_valkey_and_closes_only_its_connection() {
    let valkey = Server::valkey().start();
    on_1_and_4_shards(|server| {
        let mut bystander = server.connect();
        for fault in ["*x\r\n", "*1\r\n$-5\r\n", "*1\r\n$536870913\r\n", "*1\r\n:1\r\n", "GET \"a\r\n"] {
            let input = format!("SET a 1\r\nSET b 2\r\nSET c 3\r\n{fault}SET a 9\r\n");
            assert_eq!(exchange(&server, input.as_bytes()), exchange(&valkey, input.as_bytes()), "{fault:?}");
            bystander.check("GET a", "'1'");
        }
    });
}

#[test]
fn a_declared_length_allocates_nothing() {
    on_1_and_4_shards(|server| {
        let used = || server.info("used_memory").parse::<u64>().unwrap();
        let before = used();
        let _open = ["*2000000000\r\n$1\r\na\r\n", "*2\r\n$3\r\nGET\r\n$536870912\r\nab"].map(|start| {
            let mut client = server.connect();
            client.send_bytes(format!("PING\r\n{start}"));
            client.expect("PONG");
            client
        });
        assert!(used() < before + (1 << 20));
    });
}

#[test]
fn values_of_512_megabytes_go_in_and_out() {
    const PIECE: usize = 1 << 20;
    let server = Server::ringshard(4).start();
    let mut socket = socket(&server);
    write!(socket, "*3\r\n$3\r\nSET\r\n$3\r\nbig\r\n${}\r\n", 512 * PIECE).unwrap();
    let pieces = (0..512).map(|number| vec![number as u8; PIECE]);
    pieces.clone().for_each(|piece| socket.write_all(&piece).unwrap());
    socket.write_all(b"\r\nGET big\r\n").unwrap();
    for expected in [b"+OK\r\n$536870912\r\n".to_vec()].into_iter().chain(pieces) {
        let mut received = vec![0; expected.len()];
        socket.read_exact(&mut received).unwrap();
        assert!(received == expected);
    }
}

#[test]
fn a_large_reply_is_not_changed_by_later_writes() {
    on_1_and_4_shards(|server| {
        let values = ["a", "b", "c"].map(|letter| letter.repeat(3 << 20));
        let requests =
            values.iter().flat_map(|value| [request!["SET", "k", value], request!["MGET", "k", "x"]]);
        let replies = server.connect().pipeline(requests);
        for (pair, value) in replies.chunks(2).zip(&values) {
            assert!(
                matches!(pair[1].items(), [found, missing] if *found == Value::bulk(value) && missing.is_nil())
            );
        }
    });
}

#[test]
fn a_client_that_stops_sending_still_gets_its_replies() {
    on_1_and_4_shards(|server| {
        let mut socket = socket(&server);
        socket
            .write_all(b"MSET a 1 b 2 c 3\r\nRENAME a d\r\nSAVE\r\nGET d\r\nBLPOP l 0\r\nSET late 1\r\n")
            .unwrap();
        socket.shutdown(Shutdown::Write).unwrap();
        let mut output = String::new();
        socket.read_to_string(&mut output).unwrap();
        assert_eq!(output, "+OK\r\n+OK\r\n+OK\r\n$1\r\n1\r\n");
        wait_until("only the asker is connected", || server.info("connected_clients") == "1");
        server.connect().check("EXISTS late", "0");
    });
}

#[test]
fn connection_commands_answer_as_valkeys() {
    check_like_valkey(
        "PING\nPING hello\nPING a b\nECHO a\nECHO\nNOPE a b\nSET k 0\nSELECT 1\nGET k\nSELECT 16\nSELECT -1
         SELECT x\nSELECT 99999999999\nHELLO 4\nHELLO x\nHELLO 3 NOPE\nHELLO 3 SETNAME 'a b'\nSHUTDOWN NOPE
         SHUTDOWN SAVE NOSAVE\nSHUTDOWN ABORT\nMULTI\nRESET\nGET k\nEXEC\nGET missing",
    );
}

#[test]
fn hello_switches_the_protocol_and_names_the_versions() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.send_bytes("GET k\r\nHELLO 3\r\n");
        client.expect("nil");
        let greeting = client.receive();
        assert!(matches!(greeting, Value::Map(_)));
        assert_eq!(greeting.get("version"), Some(&Value::bulk("7.4.0")));
        assert_eq!(server.info("redis_version"), "7.4.0");
        assert_eq!(server.info("ringshard_version"), env!("CARGO_PKG_VERSION"));
    });
}

#[test]
fn shutdown_ends_the_process_cleanly() {
    on_1_and_4_shards(|mut server| {
        server.connect().send("SHUTDOWN");
        server.finish().success();
    });
}

#[test]
fn steady_gets_and_sets_allocate_nothing() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        let mut total = {
            let mut asker = server.connect();
            move |name: &str| -> i64 {
                let report = asker.text("INFO shards");
                let values = report.split([',', '\r']).filter_map(|field| field.strip_prefix(name));
                values.map(|value| value.parse::<i64>().unwrap()).sum()
            }
        };
        let mut traffic = |rounds: usize| {
            for round in 0..rounds {
                let value = |key: usize| (round % 10).to_string().repeat(if key == 0 { 20_000 } else { 32 });
                client.pipeline((0..16).map(|key| request!["SET", key, value(key)]));
                client.pipeline((0..16).map(|key| request!["GET", key]));
            }
        };
        // Buffers reach their sizes first. Asking allocates too, so that is measured and taken off.
        wait_until("3,200 requests allocate nothing", || {
            let first = total("allocations=");
            let second = total("allocations=");
            traffic(100);
            total("allocations=") - second == second - first
        });
        assert!(total("allocations=") > 0);
        assert_eq!(total("forwarded=") > 0, server.info("shards") == "4");
    });
}

#[test]
fn an_endless_script_neither_blocks_shutdown_nor_silences_a_node_that_syncs_always() {
    let spec = Server::ringshard(4)
        .with("appendonly yes")
        .with("appendfsync always")
        .with("busy-reply-threshold 500");
    let endless = "EVAL \"redis.call('set', 'k', 1) while true do end\" 0";
    let mut server = spec.start();
    let mut runner = server.connect();
    runner.send(endless);
    wait_until("the node is busy", || server.call("PING").to_string().starts_with("-BUSY"));
    server.run("HELLO 2");
    server.connect().send("SHUTDOWN NOSAVE");
    server.finish().success();

    // The same before the script counts as busy, from a core that is free.
    let mut server = spec.with("busy-reply-threshold 3000").start();
    let [mut runner, mut admin] = [0, 1].map(|core| crate::guarantees::connect_to_core(&server, core));
    runner.send(endless);
    wait_until("the script has its shards", || admin.info("total_keyspace_loans") != "0");
    admin.send("SHUTDOWN NOSAVE");
    server.finish().success();
}

#[test]
fn the_body_of_an_http_request_does_not_run() {
    on_valkey_and_ringshard(|server| {
        for start in ["POST / HTTP/1.1", "PUT / HTTP/1.1\r\nhost: 127.0.0.1"] {
            exchange(&server, format!("{start}\r\n\r\nSET key 1\n").as_bytes());
            server.connect().check("GET key", "nil");
        }
    });
}

#[test]
fn large_requests_among_small_ones_arrive_whole_however_they_are_split() {
    let mut rng = fastrand::Rng::with_seed(seed());
    for spec in [Server::ringshard(1), Server::ringshard(4), Server::ringshard(1).with("ring-buffers 8")] {
        let server = spec.start();
        let (mut client, mut values) = (server.connect(), std::collections::BTreeMap::new());
        for _ in 0..rounds(30) {
            let (mut input, count) = (Vec::new(), rng.usize(1..24));
            for _ in 0..count {
                let len = rng.choice([1, 10, 100, 5_000, 65_535, 65_536, 70_000, 300_000]).unwrap();
                let (key, value) = (rng.usize(..8), rng.alphanumeric().to_string().repeat(len - 1) + "!");
                let options = rng.choice([&[][..], &["KEEPTTL"], &["EX", "1000"]]).unwrap();
                request!["SET", key, &value].args(options).encode(&mut input);
                let has_deadline =
                    options.len() == 2 || options.len() == 1 && values.get(&key).is_some_and(|(_, had)| *had);
                values.insert(key, (value, has_deadline));
            }
            input.chunks(rng.usize(1_000..200_000)).for_each(|piece| client.send_bytes(piece));
            (0..count).for_each(|_| client.expect("OK"));
            for (key, (value, has_deadline)) in &mut values {
                assert!(client.run(request!["GET", *key]) == Value::bulk(&*value));
                assert_eq!(client.integer(request!["TTL", *key]) > 0, *has_deadline);
                value.push('+');
                client.run(request!["APPEND", *key, "+"]);
            }
        }
    }
}

#[test]
fn a_client_may_leave_in_the_middle_of_a_large_request() {
    on_1_and_4_shards(|server| {
        let (mut admin, value) = (server.connect(), "v".repeat(1 << 20));
        for is_killed in [false, true] {
            let mut client = server.connect();
            let id = client.integer("CLIENT ID");
            client.run(request!["SET", "key", &value]);
            client.send_bytes(format!("*3\r\n$3\r\nSET\r\n$3\r\nkey\r\n$1048576\r\n{}", &value[..500_000]));
            wait_until("its bytes count", || {
                admin.text(request!["CLIENT", "LIST", "ID", id]).contains("qbuf=500032 ")
            });
            if is_killed {
                admin.run(request!["CLIENT", "KILL", "ID", id]);
                client.expect_closed();
            }
            drop(client);
            wait_until("it is gone", || admin.info("connected_clients") == "1");
            admin.check("STRLEN key", "1048576");
        }
    });
}

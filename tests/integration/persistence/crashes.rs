//! SIGKILL at random moments, while writes, saves and rewrites go on.

use std::thread;
use std::time::Duration;

use ringshard::client::{Client, Options};

use super::*;

/// Sends the requests again and again until the server is gone, and returns the last integer it was answered.
fn repeat(address: &str, requests: &[Request]) -> i64 {
    let Ok(mut client) = Client::connect(address, &Options { timeout: WAIT_TIMEOUT, ..Options::default() })
    else {
        return 0;
    };
    let mut last = 0;
    while let Ok(replies) = client.pipeline(requests) {
        let reply = replies.last().unwrap();
        match reply.items().first().unwrap_or(reply) {
            Value::Integer(count) => last = *count,
            _ => thread::sleep(Duration::from_millis(3)),
        }
    }
    last
}

#[test]
fn no_acknowledged_write_is_lost_and_no_transaction_is_halved() {
    let rng = seeded_rng();
    let loops: [&[&str]; 4] = [
        &["INCR single", "INCR single", "INCR single"],
        &["MULTI", "INCR left", "RPUSH right x", "EXEC"],
        &["BGREWRITEAOF"],
        &["BGSAVE SCHEDULE"],
    ];
    let loops = loops.map(|lines| lines.iter().map(ToRequest::to_request).collect::<Vec<_>>());
    always_syncing(1).on_1_and_4_shards(|mut server| {
        let mut rng = rng.clone();
        server.run("DEBUG POPULATE 2000");
        for _ in 0..rounds(5) {
            let address = server.address();
            let [single, left, ..] = thread::scope(|scope| {
                let clients = loops.each_ref().map(|requests| scope.spawn(|| repeat(&address, requests)));
                let goal = rng.u64(1..4);
                wait_until("rewrites have begun", || {
                    server.info("aof_rewrites").parse::<u64>().unwrap() >= goal
                });
                thread::sleep(Duration::from_micros(rng.u64(..60_000)));
                server.kill();
                clients.map(|client| client.join().unwrap())
            });
            if server.path("dump.rdb").exists() {
                run(tool("redis-check-rdb").arg(server.path("dump.rdb"))).success();
            }
            server.restart();
            let mut connection = server.connect();
            let (found_single, found_left) =
                (connection.integer("INCRBY single 0"), connection.integer("INCRBY left 0"));
            assert!(
                single == 0 || (single..=single + 3).contains(&found_single),
                "{single} became {found_single}"
            );
            assert!(left == 0 || (left..=left + 1).contains(&found_left), "{left} became {found_left}");
            assert_eq!(connection.integer("LLEN right"), found_left);
            connection.check("EXISTS key:0 key:1999", "2");
            let names = [names_in(&server, ""), log_files(&server)].concat();
            assert!(!names.iter().any(|name| name.ends_with(".tmp")), "{names:?}");
        }
        assert!(server.connect().integer("LLEN right") > 0);
    });
}

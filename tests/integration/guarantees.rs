//! Order and atomicity across shards, under concurrent clients.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::support::*;

const KEYS: [&str; 6] = ["a", "b", "k1", "k2", "q", "z9"];
const CLIENTS: usize = 4;

/// Runs `write` on several connections to `master`, and `check` on several to `observed` until they are done.
pub fn race(
    master: &Server,
    observed: &Server,
    write: impl Fn(&mut Connection, &mut fastrand::Rng) + Sync,
    check: impl Fn(&mut Connection) + Sync,
) {
    let (seed, writing) = (seed(), AtomicUsize::new(CLIENTS));
    struct Done<'a>(&'a AtomicUsize);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.fetch_sub(1, SeqCst);
        }
    }
    let mut writers: Vec<_> = (0..CLIENTS).map(|_| master.connect()).collect();
    let mut readers: Vec<_> = (0..CLIENTS).map(|_| observed.connect()).collect();
    std::thread::scope(|scope| {
        let (write, check, writing) = (&write, &check, &writing);
        for (client, seed) in writers.iter_mut().zip(seed..) {
            scope.spawn(move || {
                let (_done, mut rng) = (Done(writing), fastrand::Rng::with_seed(seed));
                (0..rounds(150)).for_each(|_| write(client, &mut rng));
            });
        }
        for client in &mut readers {
            scope.spawn(move || {
                while writing.load(SeqCst) > 0 {
                    check(client);
                }
                check(client);
            });
        }
    });
}

fn sum(values: &Value) -> i64 {
    values.items().iter().map(|value| value.as_integer().unwrap_or(0)).sum()
}

pub fn later_effects_imply_earlier_ones(master: &Server, observed: &Server) {
    let write = |client: &mut Connection, rng: &mut fastrand::Rng| {
        let jobs = std::iter::repeat_with(|| format!("job{}", rng.u64(..))).take(4);
        client.pipeline(jobs.flat_map(|job| [request!["SET", job, 1], request!["LPUSH", "queue", job]]));
    };
    race(master, observed, write, |client| {
        if let Some(job) = client.run("LINDEX queue 0").as_str() {
            client.check(request!["GET", job], "'1'");
        }
    });
}

pub fn transfers_are_never_half_done(master: &Server, observed: &Server) {
    let write = |client: &mut Connection, rng: &mut fastrand::Rng| {
        let [from, to] = [(); 2].map(|()| KEYS[rng.usize(..KEYS.len())]);
        let amount = rng.i32(1..100);
        client.pipeline([
            request!["MSET", "a", amount, "b", -amount, "k1", 1, "k2", 2, "q", 3, "z9", -6],
            request!["MULTI"],
            request!["DECRBY", from, amount],
            request!["INCRBY", to, amount],
            request!["EXEC"],
            if rng.u8(..4) == 0 { request!["DEL"].args(KEYS) } else { request!["PING"] },
        ]);
    };
    race(master, observed, write, |client| {
        assert_eq!(sum(&client.run(request!["MGET"].args(KEYS))), 0);
        let reads = KEYS.map(|key| request!["GET", key]);
        let replies = client.pipeline([request!["MULTI"]].into_iter().chain(reads).chain([request!["EXEC"]]));
        assert_eq!(sum(replies.last().unwrap()), 0);
    });
}

#[test]
fn whoever_sees_a_later_command_of_a_pipeline_sees_the_earlier_ones() {
    let server = Server::ringshard(4).start();
    later_effects_imply_earlier_ones(&server, &server);
}

#[test]
fn mset_del_and_transactions_are_atomic() {
    let server = Server::ringshard(4).start();
    let shards = BTreeSet::from(KEYS.map(|key| server.run(request!["DEBUG", "SHARD-OF", key]).as_integer()));
    assert!(shards.len() >= 3, "the keys must span shards, but are on {shards:?}");
    transfers_are_never_half_done(&server, &server);
}

#[test]
fn elements_moved_between_lists_are_always_in_exactly_one() {
    let server = Server::ringshard(4).start();
    KEYS.iter().for_each(|key| drop(server.run(request!["RPUSH", key, 1, 2])));
    let write = |client: &mut Connection, rng: &mut fastrand::Rng| {
        let mut key = || KEYS[rng.usize(..KEYS.len())];
        client.pipeline([
            request!["LMOVE", key(), key(), "LEFT", "RIGHT"],
            request!["RPOPLPUSH", key(), key()],
        ]);
    };
    race(&server, &server, write, |client| {
        let reads = KEYS.map(|key| request!["LLEN", key]);
        let replies = client.pipeline([request!["MULTI"]].into_iter().chain(reads).chain([request!["EXEC"]]));
        assert_eq!(sum(replies.last().unwrap()), 12);
    });
}

#[test]
fn increments_under_watch_are_never_lost() {
    let server = Server::ringshard(4).start();
    let write = |client: &mut Connection, _: &mut fastrand::Rng| loop {
        let next = client.pipeline(["WATCH a", "GET a"])[1].as_integer().unwrap_or(0) + 1;
        let update =
            [request!["MULTI"], request!["SET", "a", next], request!["SET", "b", -next], request!["EXEC"]];
        if !client.pipeline(update)[3].is_nil() {
            break;
        }
    };
    race(&server, &server, write, |client| assert_eq!(sum(&client.run("MGET a b")), 0));
    assert_eq!(server.run("GET a").as_integer(), Some(CLIENTS as i64 * rounds(150) as i64));
}

/// A connection that lives on this core.
pub fn connect_to_core(server: &Server, core: i64) -> Connection {
    let mut others = Vec::new();
    loop {
        let mut client = server.connect();
        if client.integer("DEBUG SHARD-OF") == core {
            return client;
        }
        others.push(client);
    }
}

pub fn key_on_core(server: &Server, core: i64, prefix: &str) -> String {
    let mut client = server.connect();
    let mut keys = (0..).map(|number| format!("{prefix}{number}"));
    keys.find(|key| client.integer(request!["DEBUG", "SHARD-OF", key]) == core).unwrap()
}

#[test]
fn a_worker_served_in_the_middle_of_a_turn_finds_its_job() {
    let server = Server::ringshard(4).start();
    let [queue, job, text] =
        [(0, "queue"), (1, "job"), (1, "text")].map(|(core, name)| key_on_core(&server, core, name));
    let [mut worker, mut slow, mut producer] = [1, 1, 2].map(|core| connect_to_core(&server, core));
    slow.run(request!["SET", text, "ab".repeat(400)]);
    for _ in 0..rounds(5) {
        producer.run(request!["DEL", job]);
        worker.send(request!["BLPOP", queue, 0]);
        wait_until("the worker waits", || producer.info("blocked_clients") == "1");
        // The worker's core reads the next two in one turn, and is busy with the first as the job is pushed.
        let long_command = request!["LCS", text, text, "LEN"];
        slow.send(long_command.clone());
        slow.send(long_command);
        worker.send(request!["GET", job]);
        slow.receive();
        producer.pipeline([request!["SET", job, 1], request!["RPUSH", queue, 1]]);
        slow.receive();
        worker.receive();
        worker.expect("'1'");
    }
}

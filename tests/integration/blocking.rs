//! Clients that wait for keys: who is served, when, and that nothing is lost.

use crate::support::*;

/// A new connection that is waiting in `request`.
fn blocked(server: &Server, request: &str) -> Connection {
    let count = || server.info("blocked_clients").parse::<u32>().unwrap();
    let (before, mut client) = (count(), server.connect());
    client.send(request);
    wait_until("the client is blocked", || count() > before);
    client
}

#[test]
fn waiters_are_served_first_come_first_served_before_the_next_command() {
    on_1_and_4_shards(|server| {
        let requests =
            ["BLPOP a b jobs 0", "BLMOVE jobs c LEFT LEFT 0", "BLPOP jobs 0", "BRPOPLPUSH jobs d 0"];
        let mut waiters = requests.map(|request| blocked(&server, request));
        let mut chained = blocked(&server, "BLPOP c 0");
        let replies =
            server.connect().pipeline(["RPUSH jobs 1 2 3 4 5", "LRANGE jobs 0 -1", "LLEN c", "LLEN d"]);
        assert_eq!(Value::Array(replies).to_string(), "[5, ['4'], 0, 1]");
        for (waiter, expected) in waiters.iter_mut().zip(["['jobs', '1']", "'2'", "['jobs', '3']", "'5'"]) {
            waiter.expect(expected);
        }
        chained.expect("['c', '2']");
    });
}

#[test]
fn waiters_see_only_the_end_of_a_transaction() {
    on_1_and_4_shards(|server| {
        let mut waiter = blocked(&server, "BLPOP a b 0");
        let mut client = server.connect();
        client.pipeline(["MULTI", "RPUSH a gone", "DEL a", "SET a text", "EXEC", "DEL a"]);
        client.pipeline(["MULTI", "RPUSH b 1", "RPUSH a 2", "EXEC"]);
        waiter.expect("['a', '2']");
        client.check("LLEN b", "1");
    });
}

#[test]
fn a_key_that_arrives_by_rename_move_or_swap_serves_its_waiter() {
    on_1_and_4_shards(|server| {
        for arrival in [
            ["SELECT 0", "RPUSH x 1", "RENAME x k"],
            ["SELECT 1", "RPUSH k 1", "MOVE k 0"],
            ["SELECT 1", "RPUSH k 1", "SWAPDB 0 1"],
        ] {
            let mut waiter = blocked(&server, "BLPOP k 0");
            server.connect().pipeline(arrival);
            waiter.expect("['k', '1']");
        }
    });
}

#[test]
fn nothing_is_popped_for_a_waiter_that_timed_out_or_left() {
    on_1_and_4_shards(|server| {
        let mut patient = server.connect();
        assert_eq!(
            Value::Array(patient.pipeline(["BLPOP a b 0.01", "BLPOP a 0.01", "PING"])).to_string(),
            "[nil, nil, PONG]"
        );
        drop([blocked(&server, "BLPOP a b 0"), blocked(&server, "BLMOVE a b LEFT LEFT 0")]);
        wait_until("the waiters have gone", || server.info("blocked_clients") == "0");
        assert_eq!(
            Value::Array(patient.pipeline(["RPUSH a 1", "LLEN a", "LLEN b"])).to_string(),
            "[1, 1, 0]"
        );
    });
}

#[test]
fn competing_workers_some_killed_account_for_every_job() {
    const WORKERS: u64 = 6;
    let (seed, jobs) = (seed(), rounds(1500) as i64);
    on_1_and_4_shards(|server| {
        let work = |worker: u64| {
            let (mut rng, mut done) = (fastrand::Rng::with_seed(seed + worker), Vec::new());
            let mut client = server.connect();
            while client.integer("EXISTS finished") == 0 {
                let queue = format!("queue{}", rng.u8(..3));
                match rng.u8(..8) {
                    // A worker that is killed may have been served, so it moves its job where it can be found.
                    0 => server.connect().send(request![
                        "BLMOVE",
                        queue,
                        format!("held{worker}"),
                        "LEFT",
                        "LEFT",
                        0
                    ]),
                    1..4 => done.extend(client.run(request!["BLPOP", queue, 0.002]).items().get(1).cloned()),
                    _ => done.extend(client.run("BLPOP queue0 queue1 queue2 0.002").items().get(1).cloned()),
                }
            }
            done
        };
        let mut client = server.connect();
        let mut seen: Vec<Value> = std::thread::scope(|scope| {
            let workers: Vec<_> = (0..WORKERS).map(|worker| scope.spawn(move || work(worker))).collect();
            (0..jobs).for_each(|job| drop(client.run(request!["RPUSH", format!("queue{}", job % 3), job])));
            client.eventually("EXISTS queue0 queue1 queue2", "0");
            client.run("SET finished 1");
            workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
        });
        for worker in 0..WORKERS {
            seen.extend_from_slice(client.run(request!["LRANGE", format!("held{worker}"), 0, -1]).items());
        }
        let mut seen: Vec<i64> = seen.iter().map(|job| job.as_integer().unwrap()).collect();
        seen.sort_unstable();
        assert!(seen.into_iter().eq(0..jobs));
    });
}

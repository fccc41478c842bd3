//! Slots moving between a node's cores.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use ringshard::slot::Slot;

use crate::differential::{Contest, assert_same_data};
use crate::support::*;

/// Runs `test` while ranges of slots keep moving between the four cores of the server at this address: once, unless
/// it ends before more than ten have moved.
fn while_slots_hop(address: String, mut test: impl FnMut()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let (is_over, mut rng, mut client) = (AtomicBool::new(false), seeded_rng(), Connection::open(&address));
    let hops = AtomicUsize::new(0);
    std::thread::scope(|scope| {
        let hopper = scope.spawn(|| {
            while !is_over.load(SeqCst) {
                let first = rng.u16(..16_384 - 500);
                client.run(request!["CORES", "MOVE", rng.u16(..4), first, first + 500]);
                hops.fetch_add(1, SeqCst);
            }
        });
        let _stop = Stop(&is_over);
        loop {
            test();
            if hops.load(SeqCst) > 10 || hopper.is_finished() {
                break;
            }
        }
    });
}

fn core_stats(server: &Server, name: &str) -> Vec<i64> {
    server
        .run("CORES LIST")
        .items()
        .iter()
        .map(|core| core.get(name).unwrap().as_integer().unwrap())
        .collect()
}

#[test]
fn generated_commands_answer_like_valkey_while_slots_hop() {
    let server = Server::ringshard(4).start();
    let address = server.address();
    let mut contest = Contest::against_valkey(server);
    while_slots_hop(address, || contest.hold(seed(), rounds(20)));
}

#[test]
fn order_atomicity_and_replication_hold_while_slots_hop() {
    let master = crate::replication::node(4).start();
    while_slots_hop(master.address(), || {
        let replica = crate::replication::replica_of(&master, crate::replication::node(4));
        while_slots_hop(replica.address(), || {
            crate::guarantees::later_effects_imply_earlier_ones(&master, &master);
            crate::guarantees::transfers_are_never_half_done(&master, &replica);
        });
        crate::replication::wait_until_caught_up(&master, &replica);
        assert_same_data(&master, &replica);
    });
}

#[test]
fn deadlines_waiters_and_watchers_move_with_their_slot() {
    let server = Server::ringshard(4).start();
    let (mut client, mut waiter, mut watcher) = (server.connect(), server.connect(), server.connect());
    let slot = Slot::of(b"tag").number();
    client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET {tag}brief 1 PX 1", "SET {tag}lasting 1 EX 9999"]);
    watcher.run("WATCH {tag}lasting");
    waiter.send("BLPOP {tag}list 0");
    wait_until("the client waits", || server.info("blocked_clients") == "1");

    let target = (client.integer(request!["CORES", "OF", slot]) + 1) % 4;
    client.check(request!["CORES", "MOVE", target, slot], "OK");
    assert_eq!(client.integer(request!["CORES", "OF", slot]), target);
    assert_eq!(core_stats(&server, "keys")[target as usize], 2);
    client.run("DEBUG SET-ACTIVE-EXPIRE 1");
    wait_until("the key has expired", || server.info("db0").starts_with("keys=1,expires=1,"));
    client.pipeline(["RPUSH {tag}list 1", "INCR {tag}lasting"]);
    waiter.expect("['{tag}list', '1']");
    assert!(watcher.pipeline(["MULTI", "EXEC"])[1].is_nil());

    client.fails("CORES MOVE 4 0", "numbered 0 to 3");
    client.fails("CORES MOVE 0 16384", "out of range");
    client.fails("CORES MOVE 0 9 8", "before the first");
}

#[test]
fn slots_that_a_node_gains_are_spread_over_its_cores() {
    let server = Server::ringshard(4).with("cluster-enabled yes").start();
    server.run("CLUSTER ADDSLOTSRANGE 0 15");
    wait_until("each core has four", || core_stats(&server, "slot-count") == [4; 4]);
    server.run(
        request!["CLUSTER", "DELSLOTS"]
            .args((0..16).filter(|slot| server.connect().integer(request!["CORES", "OF", slot]) < 2)),
    );
    wait_until("each core has two", || core_stats(&server, "slot-count") == [2; 4]);
}

#[test]
fn hot_slots_on_one_core_are_spread() {
    let server = Server::ringshard(2).start();
    let mut client = server.connect();
    let on_first = (0..).filter(|key| client.integer(request!["DEBUG", "SHARD-OF", key]) == 0);
    let keys: Vec<u32> = on_first.take(4).collect();
    let mut load = || client.pipeline((0..2000).map(|index| request!["GET", keys[index % 4]]));
    wait_until("the load is even", || {
        load();
        core_stats(&server, "requests-per-second").iter().all(|&rate| rate > 0)
    });
    let moved = wait_for("the move is counted", || {
        Some(server.info("total_slots_moved_between_cores")).filter(|count| count != "0")
    });
    assert_eq!(moved, "2");
}

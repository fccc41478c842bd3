//! What a server passes on for the generated commands must leave the same data wherever it is applied.

use super::{Data, Generator, assert_same_data};
use crate::replication::{replica_of, wait_until_caught_up};
use crate::support::*;

const STEPS_PER_ROUND: usize = 300;

/// Sends rounds of the commands that `master` has and `is_wanted` allows, and compares the replicas after each.
fn compare_replicas(master: &Server, replicas: &[Server], is_wanted: fn(&Request) -> bool) {
    let seed = seed();
    for round in 0..rounds(12) {
        let mut steps =
            Generator::for_server(master.spec.kind, seed.wrapping_add(round)).steps(STEPS_PER_ROUND);
        steps.iter_mut().for_each(|step| step.commands.retain(is_wanted));
        master.run("FLUSHALL");
        master.connect().pipeline(steps.iter().flat_map(|step| step.requests()));
        for replica in replicas {
            wait_until_caught_up(master, replica);
            assert_same_data(master, replica);
        }
    }
}

#[test]
fn replicas_and_the_aof_reproduce_the_newer_commands() {
    for (shards, other) in [(1, 4), (4, 1)] {
        let mut master =
            Server::ringshard(shards).with("appendonly yes").with("stream-node-max-entries 3").start();
        compare_replicas(&master, &[replica_of(&master, Server::ringshard(other))], |_| true);
        let before = Data::of(&master);
        master.terminate();
        master.respawn();
        master.wait_until_ready();
        before.assert_same_as(&Data::of(&master));
    }
}

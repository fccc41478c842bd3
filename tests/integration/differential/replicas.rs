//! What a server passes on for the generated commands must leave the same data wherever it is applied.

use super::{Data, Generator};
use crate::replication::{replica_of, wait_until_caught_up};
use crate::support::*;

const STEPS_PER_ROUND: usize = 300;

/// Sends rounds of the commands that `master` has. After each, `replica` must have the data of `reference`.
fn compare(master: &Server, replica: &Server, reference: Option<&Server>) {
    let seed = seed();
    for round in 0..rounds(12) {
        master.run("FLUSHALL");
        let mut generator = Generator::for_server(master.spec.kind, seed.wrapping_add(round));
        master.connect().pipeline(generator.requests(STEPS_PER_ROUND));
        reference.into_iter().chain([replica]).for_each(|replica| wait_until_caught_up(master, replica));
        let data = |server| Data::of(server).comparable_with(master.spec.kind);
        data(reference.unwrap_or(master)).assert_same_as(&data(replica));
    }
}

/// Peers leave some changes to streams out of what they send, so the reference is a replica of their own kind.
fn follows_like_its_own_kind(peer: Spec, shards: usize) {
    let [peer, ringshard] =
        [peer, Server::ringshard(shards)].map(|spec| spec.with("stream-node-max-entries 3"));
    let master = peer.start();
    compare(&master, &replica_of(&master, ringshard), Some(&replica_of(&master, peer)));
    assert_eq!(master.info("sync_full"), "2");
}

#[test]
fn ringshard_follows_valkey() {
    follows_like_its_own_kind(Server::valkey(), 4);
}

#[test]
fn ringshard_follows_redis_8_2() {
    follows_like_its_own_kind(Server::redis_8_2(), 1);
}

#[test]
fn ringshard_follows_redis_8_6() {
    follows_like_its_own_kind(Server::redis_8_6(), 4);
}

#[test]
fn replicas_and_the_aof_reproduce_the_newer_commands() {
    for (shards, other) in [(1, 4), (4, 1)] {
        let mut master =
            Server::ringshard(shards).with("appendonly yes").with("stream-node-max-entries 3").start();
        compare(&master, &replica_of(&master, Server::ringshard(other)), None);
        let before = Data::of(&master);
        master.terminate();
        master.respawn();
        master.wait_until_ready();
        before.assert_same_as(&Data::of(&master));
    }
}

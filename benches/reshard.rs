//! `redis-cli --cluster reshard` beside Valkey: the time for each slot.
//!
//! `benches/run reshard [SLOTS]`.

mod common;

use std::time::Instant;

use common::*;
use ringshard::slot::Slot;

const DEFAULT_SLOTS: usize = 1000;
const ROUNDS: u64 = 5;

fn main() {
    let slots = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(DEFAULT_SLOTS);
    let valkey = Server::valkey().adjust(|command| _ = command.env("LD_PRELOAD", JEMALLOC));
    let specs = [Server::ringshard(1), valkey];
    println!(
        "{:50}{:>12}{:>12}",
        format!("ms for each of {slots} slots, median of {ROUNDS} rounds"),
        "Ringshard",
        "Valkey"
    );
    for (keys, replicas) in [(0, 0), (10, 0), (100, 0), (10, 3)] {
        let sides = interleave(ROUNDS, specs.len(), |side, _| measure(&specs[side], slots, keys, replicas));
        let [ours, theirs] = [0, 1].map(|side| median(sides[side].iter().copied()));
        println!(
            "{:50}{ours:12.2}{theirs:12.2}",
            format!("{keys} keys a slot, 3 masters, {replicas} replicas")
        );
    }
}

/// Milliseconds for each slot.
fn measure(spec: &Spec, slots: usize, keys_per_slot: usize, replicas: usize) -> f64 {
    let cluster = Cluster::of(vec![spec.clone(); 3]).with_replicas(vec![spec.clone(); replicas]);
    let keys = (0..).map(|number| format!("key:{number}"));
    let keys: Vec<_> =
        keys.filter(|key| Slot::of(key.as_bytes()).index() < slots).take(slots * keys_per_slot).collect();
    let mut source = cluster[0].connect();
    for batch in keys.chunks(1000) {
        source.pipeline(batch.iter().map(|key| request!["SET", key, key]));
    }
    let (entry, from, to) = (cluster[0].address(), cluster[0].id(), cluster[1].id());
    let arguments = format!("--cluster-from {from} --cluster-to {to} --cluster-slots {slots} --cluster-yes");
    let started = Instant::now();
    redis_cli(&format!("--cluster reshard {entry} {arguments}")).success();
    let time = started.elapsed();
    assert_eq!(cluster[1].connect().integer("DBSIZE"), keys.len() as i64);
    time.as_secs_f64() * 1000.0 / slots as f64
}

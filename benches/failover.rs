//! Times failovers of real 3+3 clusters of Ringshard, Valkey and Redis on loopback.
//!
//! `benches/run failover`.

mod common;

use std::time::{Duration, Instant};

use common::{Cluster, Kind, Signal, Spec, WAIT_TIMEOUT, interleave, median};

const ROUNDS: u64 = 3;

/// Which signal the master gets, and the node timeout in milliseconds.
const CASES: [(&str, Signal, u32); 2] =
    [("SIGKILL", Signal::Kill, 1000), ("SIGTERM", Signal::Terminate, 5000)];

fn main() {
    let kinds = [Kind::Ringshard(1), Kind::Valkey, Kind::Redis];
    println!("From the signal to a master until its replica takes a write, as medians of {ROUNDS} rounds.\n");
    println!("| signal, node timeout | Ringshard | Valkey | Redis |\n|---|--:|--:|--:|");
    for (name, signal, timeout) in CASES {
        let specs = kinds.map(|kind| Spec::from(kind).with(&format!("cluster-node-timeout {timeout}")));
        let sides = interleave(ROUNDS, specs.len(), |side, _| outage(&specs[side], signal).as_secs_f64());
        let cells: Vec<_> =
            sides.into_iter().map(|times| format!("{:.0} ms", 1000.0 * median(times))).collect();
        println!("| {name}, {timeout} ms | {} |", cells.join(" | "));
    }
}

fn outage(spec: &Spec, signal: Signal) -> Duration {
    let three = || [spec.clone(), spec.clone(), spec.clone()];
    let cluster = Cluster::of(three()).with_replicas(three());
    let (mut master, mut replica) = (cluster[0].connect(), cluster[3].connect());
    master.eventually("SET b 0", "OK");
    master.eventually("WAIT 1 1000", "1");

    let signalled = Instant::now();
    cluster[0].signal(signal);
    while !replica.call("SET b 1").is_ok() {
        assert!(signalled.elapsed() < WAIT_TIMEOUT, "the replica never took over");
        std::thread::sleep(Duration::from_millis(1));
    }
    signalled.elapsed()
}

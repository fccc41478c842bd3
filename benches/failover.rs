//! Times failovers of real 3+3 clusters of Ringshard, Valkey and Redis on loopback.
//!
//! `benches/run failover`.

mod common;

use std::time::{Duration, Instant};

use common::{Cluster, Kind, PATIENCE, Signal, Spec};

const TRIALS: usize = 3;

/// Which signal the master gets, and the node timeout in milliseconds.
const CASES: [(&str, Signal, u32); 2] =
    [("SIGKILL", Signal::Kill, 1000), ("SIGTERM", Signal::Terminate, 5000)];

fn main() {
    let only_ringshard = std::env::args().any(|word| word == "ringshard");
    let servers = [("Ringshard", Kind::Ringshard(1)), ("Valkey", Kind::Valkey), ("Redis", Kind::Redis)];
    println!("From the signal to a master until its replica takes a write, in {TRIALS} trials.\n");
    println!("| server | signal | node timeout | times |");
    println!("|---|---|---|---|");
    for (server, kind) in servers.into_iter().take(if only_ringshard { 1 } else { servers.len() }) {
        for (name, signal, timeout) in CASES {
            let spec = Spec::from(kind).with(&format!("cluster-node-timeout {timeout}"));
            let times: Vec<String> =
                (0..TRIALS).map(|_| format!("{} ms", outage(&spec, signal).as_millis())).collect();
            println!("| {server} | {name} | {timeout} ms | {} |", times.join(", "));
        }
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
        assert!(signalled.elapsed() < PATIENCE, "the replica never took over");
        std::thread::sleep(Duration::from_millis(1));
    }
    signalled.elapsed()
}

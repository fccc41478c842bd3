//! Atomic slot migration beside Valkey: how long it takes, and the longest that a client waits meanwhile.
//!
//! `benches/run migration [COUNT]`.

mod common;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use common::*;

const DEFAULT_COUNT: usize = 2_000_000;
const ROUNDS: u64 = 3;
const POLL: Duration = Duration::from_millis(1);
const PROBE_PAUSE: Duration = Duration::from_micros(500);
/// A third of the slots. Those of the keys `{b}` and `{f}` are among them, and that of `{a}` is not.
const MOVING: [usize; 2] = [0, 5460];

type Fill = fn(&mut Connection, usize);

fn main() {
    let count = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(DEFAULT_COUNT);
    let valkey = Server::valkey().adjust(|command| _ = command.env("LD_PRELOAD", JEMALLOC));
    let specs = [Server::ringshard(1), valkey];
    let cases: [(String, Fill); 2] = [
        (format!("a third of {count} keys"), fill_with_strings),
        (format!("a hash of {count} fields"), fill_with_hash),
    ];
    println!("{:50}{:>12}{:>12}", format!("median of {ROUNDS} rounds"), "Ringshard", "Valkey");
    for (case, fill) in cases {
        let sides = interleave(ROUNDS, specs.len(), |side, _| measure(&specs[side], fill, count));
        for (index, metric) in ["time", "worst wait"].into_iter().enumerate() {
            let millis = |round: &[Duration; 2]| round[index].as_secs_f64() * 1000.0;
            let [ours, theirs] = [0, 1].map(|side| median(sides[side].iter().map(millis)));
            println!("{:50}{ours:12.1}{theirs:12.1}", format!("{case}: {metric}, ms"));
        }
    }
}

fn fill_with_strings(source: &mut Connection, count: usize) {
    source.run(request!["DEBUG", "POPULATE", count, "key:0000", 32]);
}

fn fill_with_hash(source: &mut Connection, count: usize) {
    for first in (0..count).step_by(1000) {
        let pairs =
            (first..count.min(first + 1000)).flat_map(|it| [format!("field:{it}"), format!("value:{it}")]);
        source.run(request!["HSET", "{b}"].args(pairs));
    }
}

/// The time until the source reports success, and the longest wait of a client.
fn measure(spec: &Spec, fill: Fill, count: usize) -> [Duration; 2] {
    let mut cluster = Cluster::of([spec.clone()]);
    let target = cluster.add(spec.clone());
    let mut source = cluster[0].connect();
    fill(&mut source, count);
    let mut client = cluster.client();
    let mut probe = move || {
        let times = ["{f}", "{a}"].map(|key| {
            let started = Instant::now();
            assert!(client.call(&request!["INCR", key]).unwrap().as_integer().is_some());
            started.elapsed()
        });
        times[0].max(times[1])
    };
    probe();
    let keys = source.integer("DBSIZE");
    let request =
        request!["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE"].args(MOVING).arg("NODE").arg(cluster[target].id());

    let is_over = AtomicBool::new(false);
    let metrics = thread::scope(|scope| {
        let prober = scope.spawn(|| {
            let mut worst = Duration::ZERO;
            while !is_over.load(Relaxed) {
                worst = worst.max(probe());
                thread::sleep(PROBE_PAUSE);
            }
            worst
        });
        let started = Instant::now();
        source.run(request);
        let state = await_end(&mut source);
        let time = started.elapsed();
        is_over.store(true, Relaxed);
        assert_eq!(state, "success");
        [time, prober.join().unwrap()]
    });
    assert_eq!(source.integer("DBSIZE") + cluster[target].connect().integer("DBSIZE"), keys);
    metrics
}

fn await_end(source: &mut Connection) -> String {
    loop {
        let list = source.run("CLUSTER GETSLOTMIGRATIONS");
        let state = list.items()[0].get("state").and_then(Value::as_str).unwrap();
        if ["success", "failed", "cancelled"].contains(&state) {
            return state.into();
        }
        thread::sleep(POLL);
    }
}

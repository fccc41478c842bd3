//! What the benchmarks that run real servers share: the tests' harness, and a few helpers of their own.

#![allow(dead_code, unused_imports)]

#[path = "../../tests/integration/support/mod.rs"]
mod support;

use std::thread;
use std::time::{Duration, Instant};

use ringshard::client::{Client, Options};
pub use support::*;

/// The library with which Valkey is at its best.
pub const JEMALLOC: &str = "libjemalloc.so.2";

/// Of an even count, the mean of the middle two.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// For each of `sides`, a result from each round. The order is reversed every other round, so drift favours none.
pub fn interleave<T>(rounds: u64, sides: usize, mut measure: impl FnMut(usize, u64) -> T) -> Vec<Vec<T>> {
    let mut results: Vec<Vec<T>> = (0..sides).map(|_| Vec::new()).collect();
    for round in 0..rounds {
        for turn in 0..sides {
            let side = if round % 2 == 0 { turn } else { sides - 1 - turn };
            results[side].push(measure(side, round));
        }
    }
    results
}

/// Polls `INFO` more finely than the tests' helpers do, and bears with a server that is not listening yet.
pub fn wait_for_field(server: &Server, field: &str, value: &str) {
    let (options, started) = (Options { timeout: WAIT_TIMEOUT, ..Options::default() }, Instant::now());
    let info = || Client::connect(&server.address(), &options).ok()?.call(&request!["INFO"]).ok();
    while info().is_none_or(|info| info.info_field(field) != Some(value)) {
        assert!(started.elapsed() < WAIT_TIMEOUT, "{field} did not become {value}");
        thread::sleep(Duration::from_millis(5));
    }
}

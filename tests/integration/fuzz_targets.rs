//! Runs the fuzz targets on their seeds, and on a few damaged copies of each.

#[path = "../fuzz/targets/mod.rs"]
mod targets;

use std::panic;

use crate::support::*;

fn check(name: &str) {
    let (target, mut rng) = (targets::target(name), seeded_rng());
    let seeds = (target.seeds)();
    for seed in &seeds {
        assert!((target.check)(seed), "a seed is refused: {}", seed.escape_ascii());
    }
    for _ in 0..rounds(200) {
        let mut input = rng.choice(&seeds).unwrap().clone();
        let at = rng.usize(..input.len());
        match rng.u8(..4) {
            0 => input.truncate(at),
            1 => input.insert(at, rng.u8(..)),
            _ => input[at] ^= 1 << rng.u8(..8),
        }
        assert!(panic::catch_unwind(|| (target.check)(&input)).is_ok(), "on {}", input.escape_ascii());
    }
}

#[test]
fn requests() {
    check("request");
}

#[test]
fn bus_messages() {
    check("bus");
}

#[test]
fn snapshots_and_payloads() {
    check("rdb");
}

#[test]
fn append_only_logs() {
    check("log");
}

#[test]
fn configurations() {
    check("config");
}

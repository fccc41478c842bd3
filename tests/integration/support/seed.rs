//! Randomness that a failed test can replay.

use std::env;

/// `RINGSHARD_SEED`, or a new seed. It is printed with the test's output.
pub fn seed() -> u64 {
    let seed = number_from_environment("RINGSHARD_SEED").unwrap_or_else(|| fastrand::u64(..1 << 48));
    println!("replay with RINGSHARD_SEED={seed}");
    seed
}

pub fn seeded_rng() -> fastrand::Rng {
    fastrand::Rng::with_seed(seed())
}

/// How often a seeded test repeats: `usual`, times `RINGSHARD_EFFORT` if that is set.
pub fn rounds(usual: u64) -> u64 {
    usual * number_from_environment("RINGSHARD_EFFORT").unwrap_or(1)
}

fn number_from_environment(name: &str) -> Option<u64> {
    let text = env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}")))
}

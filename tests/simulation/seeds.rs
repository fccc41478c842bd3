//! Chooses the seeds of a run, and names the one that fails.

use std::ops::Range;

/// What a checker found.
pub type Verdict = Result<(), String>;

/// Runs `scenario` on `default_count` seeds, or on those that the environment names.
pub fn check(default_count: u64, scenario: impl Fn(u64) -> Verdict) {
    let seeds = chosen(default_count);
    println!("seeds {seeds:?}");
    for seed in seeds {
        let _reminder = Reminder(seed);
        if let Err(violation) = scenario(seed) {
            panic!("seed {seed}: {violation}");
        }
    }
}

/// Requires that a planted bug shows within `limit` seeds, as a violation that contains `expected`.
pub fn expect_violation(limit: u64, expected: &str, scenario: impl Fn(u64) -> Verdict) {
    let caught = (0..limit).find_map(|seed| {
        let violation = scenario(seed).err().filter(|violation| violation.contains(expected))?;
        Some(format!("seed {seed}: {violation}"))
    });
    println!("{}", caught.unwrap_or_else(|| panic!("{limit} seeds did not find \"{expected}\"")));
}

fn chosen(default_count: u64) -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    // The seed's older name also limits the run to that one seed.
    let only = number("RINGSHARD_SIM_SEED");
    let first = only.or_else(|| number("RINGSHARD_SEED")).unwrap_or(0);
    first..first + number("RINGSHARD_SIM_SEEDS").unwrap_or(if only.is_some() { 1 } else { default_count })
}

/// Names the seed also when the state machine itself panics.
struct Reminder(u64);

impl Drop for Reminder {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("replay with RINGSHARD_SEED={}", self.0);
        }
    }
}

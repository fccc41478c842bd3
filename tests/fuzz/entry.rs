//! The program of every fuzz target: `run` builds it once under each name.

#![no_main]

use std::path::PathBuf;
use std::{env, fs};

use ringshard_fuzz::target;

const NAME: &str = env!("CARGO_BIN_NAME");

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| {
    (target(NAME).check)(input);
});

fn write_seeds() {
    let Some(corpus) = env::var_os("RINGSHARD_CORPUS").map(PathBuf::from) else { return };
    for (index, seed) in (target(NAME).seeds)().iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), seed).expect("the corpus is writable");
    }
}

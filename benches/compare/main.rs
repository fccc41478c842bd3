//! Ringshard beside Valkey on jemalloc in the same run, with one CPU for the server and one for the load.
//!
//! `benches/run compare --help` lists the scenarios. The output is Markdown.

#[path = "../common/mod.rs"]
mod common;
mod latency;
mod memory;
mod rig;
mod shards;
mod sweep;
mod table;
mod throughput;

use std::path::PathBuf;
use std::time::Instant;

use clap::{Parser, ValueEnum, value_parser};
use rig::Rig;

/// Measures Ringshard against its targets
#[derive(Parser)]
#[command(bin_name = "benches/run compare")]
struct Arguments {
    /// What to measure [default: all but the sweep]
    scenarios: Vec<Scenario>,
    /// How many interleaved rounds a median is taken from; latency has a third as many
    #[arg(long, default_value_t = 15, value_parser = value_parser!(u64).range(1..))]
    rounds: u64,
    /// The length of a round of the main loads; other rounds are in proportion
    #[arg(long, default_value_t = 0.4)]
    seconds: f64,
    /// The keys of the main loads; other sizes are in proportion
    #[arg(long, default_value_t = 2_000_000, value_parser = value_parser!(u64).range(100..))]
    keys: u64,
    /// Also measure a variant of Ringshard with this directive, as in --with "ring-depth 64"; may be repeated
    #[arg(long, value_name = "DIRECTIVE")]
    with: Vec<String>,
    /// Also measure a variant of Ringshard that is this program
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Of the throughput and memory rows and the sweep's options, only those whose names contain this; may be repeated
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// Where the latency chart goes
    #[arg(long, value_name = "FILE", default_value = "target/latency.svg")]
    svg: PathBuf,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Scenario {
    /// GET and SET at depths 1, 16 and 128
    Standalone,
    /// One connection without pipelining
    Single,
    /// 5,000 connections
    Connections,
    /// GET and SET in cluster mode
    Cluster,
    /// SET with a replica
    Replicated,
    /// Other common commands
    Commands,
    /// Values from 8 bytes to 1 MB
    Sizes,
    /// Ten times the keys
    Large,
    /// Resident bytes for each key or element
    Memory,
    /// Percentiles at half of Valkey's maximum: steady, growing, saving and expiring
    Latency,
    /// CPU time on 1, 2, 4 and 8 shards, and the cost of forwarding
    Shards,
    /// Each io_uring option against the default
    Sweep,
}

fn main() {
    let arguments = Arguments::parse();
    let mut scenarios = arguments.scenarios.clone();
    if scenarios.is_empty() {
        scenarios.extend(Scenario::value_variants().iter().filter(|&&scenario| scenario != Scenario::Sweep));
    }
    let (rig, started) = (Rig::new(arguments), Instant::now());
    // The scenarios that share a data set share its servers, for as long as they follow one another.
    let mut loaded = None;
    for scenario in scenarios {
        let name = scenario.to_possible_value().expect("no scenario is hidden");
        println!("\n## {}: {}", name.get_name(), name.get_help().expect("each has a comment"));
        if !matches!(scenario, Scenario::Standalone | Scenario::Single | Scenario::Connections) {
            loaded = None;
        }
        let before = stolen_and_all_ticks();
        let load = || rig.start_filled(|spec| spec, &rig.load("get"));
        match scenario {
            Scenario::Standalone => throughput::standalone(&rig, loaded.get_or_insert_with(load)),
            Scenario::Single => throughput::single(&rig, loaded.get_or_insert_with(load)),
            Scenario::Connections => throughput::connections(&rig, loaded.get_or_insert_with(load)),
            Scenario::Cluster => throughput::cluster(&rig),
            Scenario::Replicated => throughput::replicated(&rig),
            Scenario::Commands => throughput::commands(&rig),
            Scenario::Sizes => throughput::sizes(&rig),
            Scenario::Large => throughput::large(&rig),
            Scenario::Memory => memory::run(&rig),
            Scenario::Latency => latency::run(&rig),
            Scenario::Shards => shards::run(&rig),
            Scenario::Sweep => sweep::run(&rig),
        }
        let after = stolen_and_all_ticks();
        let stolen = 100.0 * (after[0] - before[0]) / (after[1] - before[1]);
        if stolen >= 1.0 {
            println!("\nThe hypervisor took {stolen:.0}% of the CPU time meanwhile.");
        }
    }
    println!("\n{} The run took {} s.", rig.score, started.elapsed().as_secs());
}

/// From the first line of `/proc/stat`, whose eighth number is the time that a virtual machine was kept waiting.
fn stolen_and_all_ticks() -> [f64; 2] {
    let text = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> = text.split_whitespace().skip(1).take(8).map(|it| it.parse().unwrap()).collect();
    [ticks[7], ticks.iter().sum()]
}

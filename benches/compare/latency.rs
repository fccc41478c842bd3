//! Latency at a fixed rate: at rest, and while a server does each kind of housekeeping.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{fs, thread};

use ringshard::bench::chart::{self, Panel};
use ringshard::bench::{Generator, Length, Load, Report, Watch};
use ringshard::runtime::clock::unix_time;

use crate::common::*;
use crate::rig::{CONNECTIONS, Rig, connect, drive, fill, label, ratio, sample, start};
use crate::table::{Target, heading};

const PHASES: [&str; 4] =
    ["while the table grows", "steady", "during a snapshot", "while keys expire en masse"];
const PERCENTILES: [f64; 3] = [50.0, 99.0, 99.9];
const MIX: &str = "get; set";
/// A phase lasts this many main rounds, except that a snapshot's lasts as long as it does.
const PHASE_LENGTH: f64 = 4.0;
const SNAPSHOT_POLL: Duration = Duration::from_millis(50);

pub fn run(rig: &Rig) {
    let contenders = rig.contenders(rig.server_cpu);
    let rate = (maximum(rig, contenders.last().expect("there are contenders")) / 2.0).round();
    println!("\n{rate} requests a second, half GET and half SET, each timed from when it was due.");
    let load = Load { rate: Some(rate), depth: 128, length: rig.length(PHASE_LENGTH), ..rig.load(MIX) };
    // Each round fills a new server.
    let rounds = interleave(rig.arguments.rounds.div_ceil(3), contenders.len(), |side, round| {
        phases(rig, &start(&contenders[side]), &Load { seed: round, ..load.clone() })
    });

    heading("phase | Ringshard, µs | Valkey, µs | ratio | target");
    let (theirs, all_ours) = rounds.split_last().expect("there are contenders");
    for (phase, name) in PHASES.iter().enumerate() {
        for percentile in PERCENTILES {
            let micros = |round: &[Report; 4]| round[phase].micros_at(percentile);
            for (side, ours) in all_ours.iter().enumerate() {
                let [our_time, their_time] = [ours, theirs].map(|side| median(side.iter().map(micros)));
                let verdict = rig.score.judge(ratio(ours, theirs, micros), Target::AtMost(1.0));
                let name = label(&format!("{name}, p{percentile}"), side);
                println!("| {name} | {our_time:.1} | {their_time:.1} | {verdict} |");
            }
        }
    }
    draw(rig, &rounds);
}

/// Requests a second without pipelining.
fn maximum(rig: &Rig, spec: &Spec) -> f64 {
    let (server, load) = (start(spec), rig.load(MIX));
    fill(&server, &load.filling());
    let mut generator = connect(&server, CONNECTIONS);
    median((0..rig.arguments.rounds).map(|round| sample(&server, &mut generator, &load, round).report.rate()))
}

/// Takes an empty server through [`PHASES`].
fn phases(rig: &Rig, server: &Server, load: &Load) -> [Report; 4] {
    let mut generator = connect(server, CONNECTIONS);
    // Valkey's table doubles as it passes seven times a power of two, which is made to happen mid-phase.
    // Ringshard's tables, one for each slot, double around the same count.
    let doubling = 7 << (load.keys / 7).ilog2();
    let added = (load.rate.unwrap_or(0.0) * rig.arguments.seconds * PHASE_LENGTH / 2.0) as u64;
    let load = &Load { keys: doubling - (added / 2).min(doubling / 2), ..load.clone() };
    let filling = fill(server, &load.filling());
    let commands = rig.load("get; SET new:<random:1000000000000> <value> => ok").commands;
    let growing = drive(&mut generator, &Load { commands, ..load.clone() }, &Watch::default());

    // Setting every key also sees the growth to its end.
    let load = &Load { keys: rig.arguments.keys, ..load.clone() };
    fill(server, &load.filling());
    let steady = drive(&mut generator, load, &Watch::default());
    let saving = while_saving(server, &mut generator, load);
    [growing, steady, saving, while_expiring(rig, server, &mut generator, load, filling.rate())]
}

/// From just before `BGSAVE`, so that a pause at its start counts, until the file is there.
fn while_saving(server: &Server, generator: &mut Generator, load: &Load) -> Report {
    let (watch, mut connection, file) = (Watch::default(), server.connect(), server.path("dump.rdb"));
    let report = thread::scope(|scope| {
        scope.spawn(|| {
            thread::sleep(SNAPSHOT_POLL);
            connection.run("BGSAVE");
            // Looking for the file disturbs less than asking would.
            wait_until("the snapshot is written", || file.exists());
            watch.stop.store(true, Relaxed);
        });
        drive(generator, &Load { length: Length::Time(WAIT_TIMEOUT), ..load.clone() }, &watch)
    });
    wait_for_field(server, "rdb_bgsave_in_progress", "0");
    report
}

/// Adds half as many keys again, all with one deadline, and measures from then on.
fn while_expiring(
    rig: &Rig,
    server: &Server,
    generator: &mut Generator,
    load: &Load,
    fill_rate: f64,
) -> Report {
    let doomed = Load { keys: load.keys / 2, ..load.clone() }.filling();
    let mut allowance = Duration::from_secs_f64(0.1 + 2.0 * doomed.keys as f64 / fill_rate);
    let time_left = loop {
        let deadline = unix_time() + allowance;
        let command = format!("SET old:<key> <value> PXAT {} => ok", deadline.as_millis());
        fill(server, &Load { commands: rig.load(&command).commands, ..doomed.clone() });
        match deadline.checked_sub(unix_time()) {
            Some(time_left) => break time_left,
            None => allowance *= 2,
        }
    };
    let expired = || server.info("expired_keys").parse::<u64>().unwrap();
    let before = expired();
    thread::sleep(time_left);
    let report = drive(generator, load, &Watch::default());
    if expired() == before {
        println!("\n{:?} removed no expired key within the phase.", server.spec.kind);
    }
    report
}

/// Each curve holds the requests of all rounds.
fn draw(rig: &Rig, rounds: &[Vec<[Report; 4]>]) {
    let pooled = |rounds: &Vec<[Report; 4]>| {
        std::array::from_fn(|phase| {
            let mut pooled = Report::default();
            rounds.iter().for_each(|round| pooled.merge(round[phase].clone()));
            pooled
        })
    };
    let sides: Vec<[Report; 4]> = rounds.iter().map(pooled).collect();
    let panel = |phase: usize| Panel {
        title: PHASES[phase],
        reports: sides.iter().map(|side| &side[phase]).collect(),
    };
    let names = [&["Ringshard", "Ringshard (variant)"][..sides.len() - 1], &["Valkey"]].concat();
    fs::write(&rig.arguments.svg, chart::svg(&names, &[1, 0, 3, 2].map(panel)))
        .expect("the chart can be written");
    println!("\nThe chart is in {}.", rig.arguments.svg.display());
}

//! CPU time for each request as shards are added, and from that the cost of forwarding one.
//!
//! A connection stays on its core and asks for every core's keys, so with N shards all but one in N requests are
//! forwarded. Nothing spins, so CPU time is work.

use std::time::Duration;

use ringshard::bench::Load;

use crate::common::*;
use crate::rig::{CONNECTIONS, Rig, Sample, connect, fill, label, ratio, sample, start};
use crate::table::{Target, heading, thousands};

/// Shards and CPUs. The second CPU, which brings in the traffic between caches, is shared with the load.
const LAYOUTS: [(usize, usize); 5] = [(1, 1), (2, 1), (4, 1), (8, 1), (2, 2)];
const DIRECTIVES: [&str; 3] = ["spin-before-sleep 0", "balance-cores no", "move-connections no"];
const MOST_FORWARDING_COST: f64 = 1.3;

pub fn run(rig: &Rig) {
    let cpus = [rig.server_cpu, rig.load_cpu];
    println!(
        "\nAt depth 16. A forwarded request's cost is what is left when the others are charged as on one shard."
    );
    heading("load | k/s | CPU ns | forwarded | a forwarded request, CPU ns | to a local one | target");
    for side in 0..rig.ours(1, &cpus).len() {
        let servers = LAYOUTS.map(|(shards, cpu_count)| {
            let cpus = &cpus[..cpu_count];
            let list: Vec<_> = cpus.iter().map(|cpu| cpu.id.to_string()).collect();
            let spec = rig.ours(shards, cpus).swap_remove(side).with(&format!("cpus {}", list.join(",")));
            let server = start(&DIRECTIVES.iter().fold(spec, |spec, directive| spec.with(directive)));
            fill(&server, &rig.load("get").filling());
            server
        });
        for command in ["GET", "SET"] {
            compare(rig, &servers, command, side);
        }
    }
}

fn compare(rig: &Rig, servers: &[Server; LAYOUTS.len()], command: &str, side: usize) {
    let load = Load { depth: 16, length: rig.length(0.5), ..rig.load(command) };
    let mut generators = servers.each_ref().map(|server| connect(server, CONNECTIONS));
    servers.iter().for_each(|server| drop(server.run("CONFIG RESETSTAT")));
    let samples = rig.interleave(servers.len(), |index, round| {
        let spin = if LAYOUTS[index].1 == 1 { load.spin } else { Duration::ZERO };
        sample(&servers[index], &mut generators[index], &Load { spin, ..load.clone() }, round)
    });
    let cpu = |sample: &Sample| sample.cpu_nanos;
    for (((shards, cpus), server), rounds) in LAYOUTS.into_iter().zip(servers).zip(&samples) {
        let name =
            label(&format!("{command}, {shards} on {cpus} CPU{}", if cpus == 1 { "" } else { "s" }), side);
        let rate = thousands(median(rounds.iter().map(|round| round.report.rate())));
        let forwarded: f64 = server.info("total_forwarded_commands").parse().unwrap();
        let share = forwarded / rounds.iter().map(|round| round.report.requests() as f64).sum::<f64>();
        let forwarding = if shards == 1 {
            "| |".into()
        } else {
            let cost = 1.0 + (ratio(rounds, &samples[0], cpu) - 1.0) / share;
            let verdict = rig.score.judge(cost, Target::AtMost(MOST_FORWARDING_COST));
            format!("{:.0} | {verdict}", cost * median(samples[0].iter().map(cpu)))
        };
        println!(
            "| {name} | {rate} | {:.0} | {:.0}% | {forwarding} |",
            median(rounds.iter().map(cpu)),
            100.0 * share
        );
    }
}

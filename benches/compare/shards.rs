//! CPU time for each request as shards are added, and from that the cost of forwarding one.
//!
//! Each layout runs twice in cluster mode. With a port for each core no request is forwarded. With one port a
//! connection stays on its core and asks for every core's keys, so of N shards' requests all but one in N are. Both
//! have as many sockets, with 16 requests at a time on each. Nothing spins, so CPU time is work.

use std::time::Duration;

use ringshard::bench::{Generator, Load};

use crate::common::*;
use crate::rig::{Rig, Sample, connect, fill, label, ratio, sample, start};
use crate::table::{Target, heading};

/// Shards and CPUs. The second CPU, which brings in the traffic between caches, is shared with the load.
const LAYOUTS: [(usize, usize); 5] = [(1, 1), (2, 1), (4, 1), (8, 1), (2, 2)];
const DIRECTIVES: [&str; 4] =
    ["cluster-enabled yes", "spin-before-sleep 0", "balance-cores no", "move-connections no"];
/// Every count of shards divides it.
const SOCKETS: usize = 48;
const DEPTH: usize = 16;
const MOST_FORWARDING_COST: f64 = 1.3;

struct Node {
    server: Server,
    generator: Generator,
    ports: usize,
    shares_with_load: bool,
}

pub fn run(rig: &Rig) {
    println!(
        "\nAt depth {DEPTH}, in CPU ns. A forwarded request's cost is what is left when the others count as local."
    );
    heading(
        "load | all local | through one port | forwarded | a forwarded request | to a local one | target | to one shard's",
    );
    for side in 0..rig.ours(1, &[]).len() {
        let setups = LAYOUTS.into_iter().flat_map(|layout| [(layout, true), (layout, false)]);
        let mut nodes: Vec<_> = setups.map(|(layout, is_local)| node(rig, side, layout, is_local)).collect();
        for command in ["GET", "SET"].into_iter().filter(|command| rig.wants(command)) {
            compare(rig, &mut nodes, command, side);
        }
    }
}

fn node(rig: &Rig, side: usize, (shards, cpu_count): (usize, usize), has_core_ports: bool) -> Node {
    let cpus = &[rig.server_cpu, rig.load_cpu][..cpu_count];
    let list: Vec<_> = cpus.iter().map(|cpu| cpu.id.to_string()).collect();
    let spec = rig.ours(shards, cpus).swap_remove(side).with(&format!("cpus {}", list.join(",")));
    let spec = spec.with(if has_core_ports { "port-per-core yes" } else { "port-per-core no" });
    let server = start(&DIRECTIVES.iter().fold(spec, |spec, directive| spec.with(directive)));
    fill(&server, &rig.load("get").filling());
    let ports = if has_core_ports { shards } else { 1 };
    Node { generator: connect(&server, SOCKETS / ports), server, ports, shares_with_load: cpu_count > 1 }
}

fn compare(rig: &Rig, nodes: &mut [Node], command: &str, side: usize) {
    let load = Load { length: rig.length(0.5), ..rig.load(command) };
    nodes.iter().for_each(|node| drop(node.server.run("CONFIG RESETSTAT")));
    let samples = rig.interleave(nodes.len(), |index, round| {
        let Node { server, generator, ports, shares_with_load } = &mut nodes[index];
        let spin = if *shares_with_load { Duration::ZERO } else { load.spin };
        sample(server, generator, &Load { spin, depth: DEPTH * *ports, ..load.clone() }, round)
    });
    let cpu = |sample: &Sample| sample.cpu_nanos;
    let forwarded_share = |index: usize| {
        let forwarded: f64 = nodes[index].server.info("total_forwarded_commands").parse().unwrap();
        forwarded / samples[index].iter().map(|round| round.report.requests() as f64).sum::<f64>()
    };
    for (index, (shards, cpus)) in LAYOUTS.into_iter().enumerate() {
        let name = format!("{command}, {shards} on {cpus} CPU{}", if cpus == 1 { "" } else { "s" });
        let (local, mixed, share) =
            (&samples[2 * index], &samples[2 * index + 1], forwarded_share(2 * index + 1));
        assert_eq!(forwarded_share(2 * index), 0.0, "{name}: requests to the cores' ports were forwarded");
        let [local_nanos, mixed_nanos] = [local, mixed].map(|rounds| median(rounds.iter().map(cpu)));
        let forwarding = if shards == 1 {
            "| | |".into()
        } else {
            let cost = 1.0 + (ratio(mixed, local, cpu) - 1.0) / share;
            let verdict = rig.score.judge(cost, Target::AtMost(MOST_FORWARDING_COST));
            format!("{:.0} | {verdict} | {:.2}", cost * local_nanos, cost * ratio(local, &samples[0], cpu))
        };
        let (name, percent) = (label(&name, side), 100.0 * share);
        println!("| {name} | {local_nanos:.0} | {mixed_nanos:.0} | {percent:.0}% | {forwarding} |");
    }
}

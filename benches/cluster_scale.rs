//! Simulates clusters of 10, 100 and 1,000 nodes: time to converge, time to fail over, and bus traffic.
//!
//! `benches/run cluster_scale [NODES...]`. Times are simulated, so they are the same on any machine.

// The simulator's tests use the parts that this does not.
#![allow(dead_code)]

#[path = "../tests/simulation/cluster/checks.rs"]
mod checks;
#[path = "../tests/simulation/cluster/model.rs"]
mod model;
#[path = "../tests/simulation/cluster/operator.rs"]
mod operator;
#[path = "../tests/simulation/cluster/replication.rs"]
mod replication;
#[path = "../tests/simulation/world.rs"]
mod world;

use std::ops::Range;

use model::Simulation;
use ringshard::cluster::Status;
use world::{Millis, Pid};

const SEED: u64 = 1;
const NODE_TIMEOUT: Millis = 15_000;
const TIMEOUT: Millis = 10 * NODE_TIMEOUT;

fn main() -> Result<(), String> {
    let chosen: Vec<usize> = std::env::args().filter_map(|word| word.parse().ok()).collect();
    let sizes = if chosen.is_empty() { vec![10, 100, 1000] } else { chosen };
    if sizes.iter().any(|&nodes| nodes < 10 || nodes % 2 == 1) {
        return Err("each size must be even, and at least 10".into());
    }
    println!(
        "Seed {SEED}, node timeout {NODE_TIMEOUT} ms, 1-2 ms a hop, 1-5 ms a save, one replica a master.\n"
    );
    println!("| nodes | converge | fail over one master | two at once | sent per node, idle |");
    println!("|---|---|---|---|---|");
    sizes.into_iter().try_for_each(measure)
}

fn measure(nodes: usize) -> Result<(), String> {
    let (masters, everybody) = (nodes / 2, (0..nodes).collect::<Vec<Pid>>());
    let mut simulation = Simulation::new(SEED, nodes, NODE_TIMEOUT);
    simulation.writes_files = false;
    // Real nodes do not tick in step.
    for &pid in &everybody {
        let lead = simulation.world.rng.u64(..100);
        simulation.world.jump_clocks(pid, lead, 0);
    }

    simulation.introduce(&everybody, masters);
    let converge = simulation.run_until(50, TIMEOUT, |it| it.agreement(&everybody))?;
    simulation.assign_replicas(masters);
    simulation.run_until(500, TIMEOUT, |it| it.agreement(&everybody))?;

    let sent = |simulation: &Simulation| simulation.hosts.iter().map(|host| host.bytes_sent).sum::<u64>();
    let before = sent(&simulation);
    simulation.run(NODE_TIMEOUT);
    let kilobytes_a_second = (sent(&simulation) - before) / nodes as u64 / NODE_TIMEOUT;

    let one = fail_over(&mut simulation, 0..1, masters)?;
    let two = fail_over(&mut simulation, 1..3, masters)?;
    let late = |time: Millis| format!("timeout + {} ms", time.saturating_sub(NODE_TIMEOUT));
    println!("| {nodes} | {converge} ms | {} | {} | {kilobytes_a_second} kB/s |", late(one), late(two));
    simulation.checks.violations.pop().map_or(Ok(()), Err)
}

/// The time from the masters' death until their replicas take writes and every live node says the cluster is up.
fn fail_over(simulation: &mut Simulation, victims: Range<Pid>, masters: usize) -> Result<Millis, String> {
    victims.clone().for_each(|pid| simulation.world.crash(pid, false));
    simulation.run_until(1, TIMEOUT, |it| {
        let heirs = || victims.clone().map(|pid| pid + masters);
        let has_moved_on = |pid| {
            let cluster = it.cluster(pid);
            cluster.status() == Status::Ok
                && heirs().all(|heir| cluster.node(it.id(heir)).is_some_and(|it| it.is_voter()))
        };
        let is_done = heirs().all(|heir| it.takes_writes(heir))
            && it.world.pids().filter(|&pid| it.world.is_running(pid)).all(has_moved_on);
        is_done.then_some(()).ok_or_else(|| "the masters are not replaced".to_owned())
    })
}

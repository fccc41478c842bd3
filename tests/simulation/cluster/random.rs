//! Random faults, then healing; and proof that the checks catch planted bugs.

use ringshard::cluster::{Event, FailoverMode, Restored};

use super::model::{Bug, Simulation};
use crate::seeds::{self, Verdict};
use crate::world::{Millis, Pid};

pub const TIMEOUT: Millis = 1000;

impl Simulation {
    /// A settled cluster in which node `pid` is a replica of node `pid % masters`.
    pub fn formed(seed: u64, masters: usize, replicas: usize) -> Result<Simulation, String> {
        let mut simulation = Simulation::new(seed, masters + replicas, TIMEOUT);
        simulation.introduce(&simulation.everybody(), masters);
        simulation.settle()?;
        simulation.assign_replicas(masters);
        simulation.settle()?;
        Ok(simulation)
    }

    pub fn everybody(&self) -> Vec<Pid> {
        self.world.pids().collect()
    }

    pub fn settle(&mut self) -> Verdict {
        self.settle_among(&self.everybody())
    }

    /// Waits for agreement. A broken safety rule is reported first, since it may be the cause of the rest.
    pub fn settle_among(&mut self, members: &[Pid]) -> Verdict {
        self.run(10);
        let outcome = self.run_until(100, 30 * TIMEOUT, |simulation| simulation.agreement(members));
        self.verdict().and(outcome.map(drop))
    }

    pub fn verdict(&self) -> Verdict {
        if self.checks.violations.is_empty() { Ok(()) } else { Err(self.checks.violations.join("\n")) }
    }

    /// What people and watchdogs do to a node, as against what the world does.
    fn meddle(&mut self) -> String {
        let awake: Vec<Pid> = self.world.pids().filter(|&pid| self.world.is_awake(pid)).collect();
        let Some(&pid) = self.world.rng.choice(&awake) else { return "nobody to meddle with".to_owned() };
        match self.world.rng.u8(..5) {
            0 => format!(
                "FAILOVER on {pid}: {:?}",
                self.command(pid, |it| it.fail_over(FailoverMode::Coordinated))
            ),
            1 => {
                for pid in awake {
                    let _ = self.command(pid, |cluster| cluster.fail_over(FailoverMode::Force));
                }
                "FAILOVER FORCE on every replica".to_owned()
            }
            2 => {
                self.handle(pid, Event::Stalled(true));
                format!("stall {pid}")
            }
            _ => {
                self.handle(pid, Event::Leave);
                format!("SIGTERM to {pid}")
            }
        }
    }
}

fn random_faults(seed: u64, bug: Option<Bug>) -> Verdict {
    let mut rng = fastrand::Rng::with_seed(seed);
    let masters = [3, 3, 3, 4, 5][rng.usize(..5)];
    let mut simulation = Simulation::formed(seed, masters, rng.usize(2..=masters + 2))?;
    (simulation.bug, simulation.encodes, simulation.crashes_voters) =
        (bug, seed.is_multiple_of(8), rng.bool());
    let mut history = Vec::new();
    for _ in 0..rng.usize(3..12) {
        for host in &mut simulation.hosts {
            host.keeps =
                [Restored::Nothing, Restored::Snapshot, Restored::NearlyEverything, Restored::Everything]
                    [rng.usize(..4)];
        }
        let fault =
            if rng.u8(..4) == 0 { simulation.meddle() } else { simulation.world.random_fault(TIMEOUT) };
        history.push(format!("at {}: {fault}", simulation.world.time()));
        simulation.run([1, 20, TIMEOUT / 2, 2 * TIMEOUT].map(|longest| rng.u64(1..=longest))[rng.usize(..4)]);
    }

    simulation.crashes_voters = false;
    simulation.world.heal();
    simulation.run(10);
    for pid in simulation.world.pids().filter(|&pid| simulation.world.is_awake(pid)).collect::<Vec<_>>() {
        simulation.handle(pid, Event::Stalled(false));
    }
    // A node that was told to leave may do so only now.
    while simulation.world.pids().any(|pid| simulation.cluster(pid).is_leaving()) {
        simulation.world.heal();
        simulation.run(100);
    }
    simulation.world.heal();
    simulation.settle().map_err(|violation| format!("{violation}\n{}", history.join("\n")))
}

#[test]
fn random_faults_break_no_rule_and_heal() {
    seeds::check(200, |seed| random_faults(seed, None));
}

#[test]
fn a_seed_replays_exactly() {
    let outcome = || {
        let mut simulation = Simulation::formed(7, 3, 3).unwrap();
        for _ in 0..8 {
            simulation.world.random_fault(TIMEOUT);
            simulation.run(400);
        }
        simulation
            .world
            .pids()
            .map(|pid| (simulation.cluster(pid).nodes_conf(), simulation.hosts[pid].bytes_sent))
            .collect::<Vec<_>>()
    };
    assert_eq!(outcome(), outcome());
}

#[test]
fn random_faults_expose_the_planted_bugs() {
    seeds::expect_violation(100, "not on disk", |seed| random_faults(seed, Some(Bug::VoteNotSaved)));
    seeds::expect_violation(100, "an epoch fell", |seed| random_faults(seed, Some(Bug::VoteNotSaved)));
    seeds::expect_violation(100, "without a majority", |seed| random_faults(seed, Some(Bug::QuorumOneShort)));
}

/// A voter hears one candidate that nobody else hears, restarts, and is asked by another.
fn voter_restarts_between_candidates(seed: u64, bug: Option<Bug>) -> Verdict {
    let mut simulation = Simulation::formed(seed, 3, 2)?;
    let (voter, first, second) = (2, 3, 4);
    simulation.bug = bug;
    [0, 1, second].into_iter().for_each(|other| simulation.world.cut(first, other));
    simulation.command(first, |cluster| cluster.fail_over(FailoverMode::Force)).unwrap();
    simulation.run(15);
    simulation.world.crash(first, false);
    simulation.world.crash(voter, false);
    simulation.world.restart(voter);
    simulation.run(150);
    simulation.command(second, |cluster| cluster.fail_over(FailoverMode::Force)).unwrap();
    simulation.run(100);
    simulation.verdict()
}

#[test]
fn only_a_saved_vote_keeps_a_restarted_master_from_voting_twice() {
    seeds::check(5, |seed| voter_restarts_between_candidates(seed, None));
    seeds::expect_violation(20, "voted twice", |seed| {
        voter_restarts_between_candidates(seed, Some(Bug::VoteNotSaved))
    });
}

/// Two candidates ask in one epoch, and each is heard by two of the four voters.
fn evenly_split_vote(seed: u64, bug: Option<Bug>) -> Verdict {
    let mut simulation = Simulation::formed(seed, 4, 2)?;
    simulation.bug = bug;
    for (candidate, deaf) in [(4, [0, 2, 5]), (5, [1, 3, 4])] {
        deaf.into_iter().for_each(|other| simulation.world.cut(candidate, other));
        simulation.command(candidate, |cluster| cluster.fail_over(FailoverMode::Force)).unwrap();
    }
    simulation.run(50);
    simulation.verdict()
}

#[test]
fn only_a_full_quorum_keeps_a_split_vote_from_having_two_winners() {
    seeds::check(5, |seed| evenly_split_vote(seed, None));
    seeds::expect_violation(20, "two winners", |seed| evenly_split_vote(seed, Some(Bug::QuorumOneShort)));
}

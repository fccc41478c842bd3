//! Atomic slot migration racing failover. A set of numbered writes stands in for the keys of the moving slots.

use std::collections::BTreeSet;

use ringshard::cluster::migration::MigrationId;
use ringshard::cluster::{Action, FailoverMode, Restored, SlotSet};
use ringshard::slot::Slot;

use super::model::Simulation;
use super::random::TIMEOUT;
use crate::seeds::{self, Verdict};
use crate::world::{Millis, Pid};

/// Each has a replica, whose number is this much greater.
const MASTERS: usize = 5;
const SOURCE: Pid = 0;
const TARGET: Pid = 4;
const LONGEST_COPY: Millis = 3 * TIMEOUT;

/// Faults planted in the driver, each equal to a bug in the node.
#[derive(Clone, Copy, PartialEq)]
enum Bug {
    /// The source serves the slots although the topology holds them.
    IgnoresHold,
    /// The source deletes its copy as soon as it has given the slots.
    DeletesEarly,
}

/// What the source's thread does next.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Step {
    Begin,
    Copy,
    PauseAndCopyTheRest,
    Complete,
    Give,
    AwaitDisk,
    Done,
}

struct Race {
    simulation: Simulation,
    bug: Option<Bug>,
    slots: SlotSet,
    id: MigrationId,
    step: Step,
    started: Millis,
    /// Each node's copy of the slots, and how often it had started when that was last looked at.
    copies: Vec<BTreeSet<u64>>,
    starts: Vec<u64>,
    writes: u64,
    /// The writes that a replica of the node that took them has received.
    replicated: BTreeSet<u64>,
    history: Vec<String>,
}

impl Race {
    /// The target is a new master in half of the runs, and the source gives up all it has in some.
    fn new(seed: u64, bug: Option<Bug>) -> Result<Race, String> {
        let mut simulation = Simulation::new(seed, 2 * MASTERS, TIMEOUT);
        simulation.introduce(&simulation.everybody(), MASTERS - usize::from(seed.is_multiple_of(2)));
        simulation.checks.voters = MASTERS - 2;
        simulation.settle()?;
        simulation.assign_replicas(MASTERS);
        simulation.settle()?;
        simulation.run(100);
        // What was copied before the race is in `copies` already.
        simulation.hosts.iter_mut().for_each(|host| host.copied_from = None);
        let all = simulation.cluster(SOURCE).myself().slots.clone();
        let slots = if seed.is_multiple_of(5) { all } else { all.iter().take(100).collect() };
        let target = simulation.id(TARGET);
        let id = simulation
            .command(SOURCE, |it| it.begin_export(slots.clone(), target))
            .map_err(|it| it.to_string())?;
        let mut copies = vec![BTreeSet::new(); 2 * MASTERS];
        (copies[SOURCE], copies[SOURCE + MASTERS]) = ([0].into(), [0].into());
        Ok(Race {
            started: simulation.world.time(),
            starts: simulation.hosts.iter().map(|host| host.starts).collect(),
            simulation,
            bug,
            slots,
            id,
            step: Step::Begin,
            copies,
            writes: 0,
            replicated: [0].into(),
            history: Vec::new(),
        })
    }

    fn run(&mut self, duration: Millis) {
        for _ in 0..duration {
            self.simulation.run(1);
            for pid in self.simulation.world.pids() {
                self.follow_node(pid);
            }
            if self.step != Step::Done {
                self.export();
            }
        }
    }

    /// Does to a node's copy what the node would: loses, replicates, deletes and writes.
    fn follow_node(&mut self, pid: Pid) {
        let host = &mut self.simulation.hosts[pid];
        if std::mem::replace(&mut self.starts[pid], host.starts) != host.starts {
            if host.keeps == Restored::Nothing {
                self.copies[pid].clear();
            }
            if pid == SOURCE {
                self.step = Step::Done;
            }
        }
        if let Some(master) = host.copied_from.take() {
            self.copies[pid] = self.copies[master].clone();
            if self.serves(master) {
                self.replicated.extend(&self.copies[pid]);
            }
        }
        if !self.simulation.world.is_awake(pid) {
            return;
        }
        for action in std::mem::take(&mut self.simulation.hosts[pid].deletions) {
            match action {
                Action::DropSlots(slots) if slots.overlaps(&self.slots) => self.copies[pid].clear(),
                Action::ClearSlots(id, _) => {
                    self.copies[pid].clear();
                    self.simulation.command(pid, |it| it.slots_cleared(id));
                }
                _ => {}
            }
        }
        let age = self.simulation.world.time() - self.started;
        if age.is_multiple_of(if age < 200 { 4 } else { 150 }) && self.serves(pid) {
            self.writes += 1;
            self.copies[pid].insert(self.writes);
        }
    }

    fn serves(&self, pid: Pid) -> bool {
        let host = &self.simulation.hosts[pid];
        let is_paused = pid == SOURCE && (Step::Complete..Step::Done).contains(&self.step);
        let is_held = host.routed_moving.held.contains(self.slot()) && self.bug != Some(Bug::IgnoresHold);
        self.simulation.takes_writes(pid) && host.routed_slots.contains(self.slot()) && !is_held && !is_paused
    }

    fn slot(&self) -> Slot {
        self.slots.iter().next().unwrap()
    }

    fn export(&mut self) {
        let (id, slots, simulation) = (self.id, self.slots.clone(), &mut self.simulation);
        let world = &simulation.world;
        if !world.is_awake(SOURCE) {
            return;
        }
        if self.step == Step::AwaitDisk {
            if simulation.cluster(SOURCE).is_durable() {
                self.step = Step::Done;
            }
            return;
        }
        let is_late = world.time() - self.started > LONGEST_COPY;
        if !is_late
            && (!world.is_awake(TARGET) || world.is_cut(SOURCE, TARGET) || world.is_cut(TARGET, SOURCE))
        {
            return;
        }
        let (source, target) = (simulation.id(SOURCE), simulation.cluster(TARGET));
        let is_shared = target.is_shared() && target.is_durable();
        let is_receiving =
            simulation.hosts[TARGET].routed_moving.receiving.contains(slots.iter().next().unwrap());
        let next = match self.step {
            _ if is_late => None,
            Step::Begin => {
                simulation.command(TARGET, |it| it.begin_import(id, slots, source)).ok().map(|()| Step::Copy)
            }
            Step::Copy | Step::Give if !is_shared => return,
            Step::Copy | Step::PauseAndCopyTheRest => is_receiving.then(|| {
                self.copies[TARGET] = self.copies[SOURCE].clone();
                simulation.hosts[TARGET].data.offset += 1;
                if self.step == Step::Copy { Step::PauseAndCopyTheRest } else { Step::Complete }
            }),
            Step::Complete => {
                simulation.command(TARGET, |it| it.complete_import(id)).ok().map(|()| Step::Give)
            }
            _ => simulation.command(SOURCE, |it| it.give_slots(id)).ok().map(|()| Step::AwaitDisk),
        };
        match next {
            None => _ = simulation.command(SOURCE, |it| it.abandon_migration(id)),
            Some(Step::AwaitDisk) if self.bug == Some(Bug::DeletesEarly) => self.copies[SOURCE].clear(),
            Some(_) => {}
        }
        self.step = next.unwrap_or(Step::Done);
    }

    /// One fault, which costs a shard at most one of its two copies.
    fn strike(&mut self, master: Pid) {
        let simulation = &mut self.simulation;
        let rng = &mut simulation.world.rng;
        let (pid, kind) = (if rng.u8(..5) == 0 { master + MASTERS } else { master }, rng.u8(..7));
        simulation.hosts[pid].keeps = if rng.bool() { Restored::Nothing } else { Restored::Everything };
        let what = ["crash", "silent crash", "restart", "pause", "isolate", "failover", "forced failover"];
        let (time, keeps) = (simulation.world.time() - self.started, simulation.hosts[pid].keeps);
        self.history
            .push(format!("after {time} ms: {} of {pid}, keeping {keeps:?}", what[usize::from(kind)]));
        match kind {
            0 | 1 => simulation.world.crash(pid, kind == 1),
            2 => {
                simulation.world.crash(pid, false);
                simulation.world.restart(pid);
            }
            3 => simulation.world.pause(pid),
            4 => simulation.world.isolate(&[pid]),
            _ => {
                let mode = if kind == 5 { FailoverMode::Coordinated } else { FailoverMode::Force };
                let _ = simulation.command(master + MASTERS, |it| it.fail_over(mode));
            }
        }
    }

    /// Heals everything, and waits until all agree and no record is left. Returns the slots' owner.
    fn settle(&mut self) -> Result<Pid, String> {
        self.simulation.world.heal();
        let everybody = self.simulation.everybody();
        for _ in 0..200 {
            self.run(100);
            let is_over =
                everybody.iter().all(|&pid| self.simulation.cluster(pid).migrations().next().is_none());
            if is_over && self.simulation.agreement(&everybody).is_ok() {
                break;
            }
        }
        self.simulation.settle().map_err(|why| self.report(&why))?;
        if everybody.iter().any(|&pid| self.simulation.cluster(pid).migrations().next().is_some()) {
            return Err(self.report("the migration never ended"));
        }
        everybody
            .into_iter()
            .find(|&pid| self.serves(pid))
            .ok_or_else(|| self.report("nobody serves the slots"))
    }

    fn check_data(&self, owner: Pid) -> Verdict {
        let lost: Vec<_> = self.replicated.difference(&self.copies[owner]).take(10).collect();
        if lost.is_empty() {
            Ok(())
        } else {
            Err(self.report(&format!("node {owner} lost the writes {lost:?}")))
        }
    }

    fn report(&self, problem: &str) -> String {
        let sides = [SOURCE, SOURCE + MASTERS, TARGET, TARGET + MASTERS];
        let own_lines = |pid| {
            let file = self.simulation.cluster(pid).nodes_conf();
            format!("node {pid}: {}\n  {}\n", file.lines().next().unwrap(), file.lines().last().unwrap())
        };
        format!("{problem}\n{}\n{}", self.history.join("\n"), sides.map(own_lines).concat())
    }
}

/// The hand-over takes about 60 ms here, so the faults fall on every step of it.
fn failover_on_either_side(seed: u64, bug: Option<Bug>) -> Verdict {
    let mut race = Race::new(seed, bug)?;
    let mut rng = fastrand::Rng::with_seed(seed);
    let victims: &[Pid] = [&[SOURCE][..], &[TARGET], &[SOURCE, TARGET], &[TARGET, SOURCE]][rng.usize(..4)];
    for (&victim, longest_wait) in victims.iter().zip([70, 30]) {
        race.run(rng.u64(..longest_wait));
        race.strike(victim);
    }
    race.run(rng.u64(..3 * TIMEOUT));
    let owner = race.settle()?;
    race.check_data(owner)
}

#[test]
fn an_undisturbed_migration_keeps_every_write_and_leaves_no_copy_behind() {
    seeds::check(10, |seed| {
        let mut race = Race::new(seed, None)?;
        let owner = race.settle()?;
        race.replicated = (0..=race.writes).collect();
        let has_left_copy =
            race.simulation.cluster(SOURCE).myself().is_master() && !race.copies[SOURCE].is_empty();
        if owner != TARGET || has_left_copy {
            return Err(race.report("the slots did not move"));
        }
        race.check_data(owner)
    });
}

#[test]
fn a_failover_on_either_side_loses_no_replicated_write() {
    seeds::check(50, |seed| failover_on_either_side(seed, None));
}

#[test]
fn the_races_expose_the_planted_bugs() {
    for bug in [Bug::IgnoresHold, Bug::DeletesEarly] {
        seeds::expect_violation(300, "lost the writes", |seed| failover_on_either_side(seed, Some(bug)));
    }
}

/// Such faults can cost a shard every copy of its data, so only the outcome's agreement is checked.
fn random_faults(seed: u64) -> Verdict {
    let mut race = Race::new(seed, None)?;
    let mut rng = fastrand::Rng::with_seed(seed);
    for _ in 0..rng.usize(2..10) {
        race.run([20, 20, TIMEOUT].map(|longest| rng.u64(1..=longest))[rng.usize(..3)]);
        let fault = race.simulation.world.random_fault(TIMEOUT);
        race.history.push(format!("after {} ms: {fault}", race.simulation.world.time() - race.started));
    }
    race.settle().map(drop)
}

#[test]
fn random_faults_end_with_one_owner() {
    seeds::check(20, random_faults);
}

/// With this seed the source claims the slots for a target that seems to have failed, and then takes them back.
#[test]
fn a_target_catches_up_with_a_claim_made_in_its_name() {
    random_faults(1518).unwrap_or_else(|violation| panic!("{violation}"));
}

/// With this seed the target's replica is elected while the source takes it for unfit.
#[test]
fn a_claim_in_the_targets_name_undoes_no_election() {
    random_faults(6349).unwrap_or_else(|violation| panic!("{violation}"));
}

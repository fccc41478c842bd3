//! The steps of a key-by-key move, in every order and stopped anywhere, and what `redis-cli` does about them.

use ringshard::cluster::{Action, Cluster, Epoch, Restored, SlotMove, SlotSet};
use ringshard::slot::Slot;

use super::failover::require;
use super::model::Simulation;
use super::random::TIMEOUT;
use crate::seeds::{self, Verdict};
use crate::world::{Millis, Pid};

/// Longer than any wait in the rules for moving slots.
const QUIET: Millis = 4000;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Importing,
    Migrating,
    NodeOnTarget,
    NodeOnSource,
    NodeOnBystander,
    StableOnSource,
    StableOnTarget,
}

use Step::*;

const STEPS: [Step; 5] = [Importing, Migrating, NodeOnTarget, NodeOnSource, NodeOnBystander];

#[derive(Clone, Copy, Debug)]
struct Move {
    slot: Slot,
    source: Pid,
    target: Pid,
    bystander: Pid,
}

impl Move {
    /// Of the slots that `source` has in a new cluster of three masters.
    fn new(source: Pid, target: Pid, index: usize) -> Move {
        let slot = Slot::new(source * Slot::COUNT / 3 + index).unwrap();
        Move { slot, source, target, bystander: 3 - source - target }
    }
}

impl Simulation {
    /// Says whether the step was accepted.
    fn take_step(&mut self, Move { slot, source, target, bystander }: Move, step: Step) -> bool {
        let (from, to) = (self.id(source), self.id(target));
        let assign = |cluster: &mut Cluster| cluster.assign_slot(slot, to, false);
        match step {
            Importing => self.command(target, |it| it.mark_slot(slot, Some(SlotMove::ImportingFrom(from)))),
            Migrating => self.command(source, |it| it.mark_slot(slot, Some(SlotMove::MigratingTo(to)))),
            NodeOnTarget => self.command(target, assign),
            NodeOnSource => self.command(source, assign),
            NodeOnBystander => self.command(bystander, assign),
            StableOnSource => self.command(source, |it| it.mark_slot(slot, None)),
            StableOnTarget => self.command(target, |it| it.mark_slot(slot, None)),
        }
        .is_ok()
    }

    fn take_steps(&mut self, slot_move: Move, steps: &[Step]) {
        for &step in steps {
            assert!(self.take_step(slot_move, step), "{step:?} was refused");
            self.run(20);
        }
    }

    fn has_slot(&self, pid: Pid, slot: Slot) -> bool {
        self.cluster(pid).myself().slots.contains(slot)
    }

    fn has_dropped(&self, pid: Pid, slot: Slot) -> bool {
        self.hosts[pid]
            .deletions
            .iter()
            .any(|it| matches!(it, Action::DropSlots(slots) if slots.contains(slot)))
    }

    /// The transaction by which `redis-cli --cluster fix` names an owner.
    fn seize(&mut self, pid: Pid, slot: Slot) {
        self.command(pid, |cluster| {
            cluster.mark_slot(slot, None).unwrap();
            cluster.delete_slots(&SlotSet::single(slot)).unwrap();
            cluster.add_slots(&SlotSet::single(slot)).unwrap();
            cluster.bump_epoch();
        });
    }
}

/// Every sequence of distinct steps.
fn sequences(steps: &[Step]) -> Vec<Vec<Step>> {
    let starting_with = |&first: &Step| {
        let rest: Vec<Step> = steps.iter().copied().filter(|&step| step != first).collect();
        sequences(&rest).into_iter().map(move |tail| [vec![first], tail].concat())
    };
    steps.iter().flat_map(starting_with).chain([Vec::new()]).collect()
}

/// Runs each sequence on a slot of its own, all at once, with a pause after each round of steps.
fn run_side_by_side(seed: u64, source: Pid, target: Pid, pause: Millis, all: &[Vec<Step>]) -> Verdict {
    let mut simulation = Simulation::formed(seed, 3, 1)?;
    simulation.writes_files = false;
    for round in 0..all.iter().map(Vec::len).max().unwrap() {
        for (index, steps) in all.iter().enumerate().filter(|(_, steps)| round < steps.len()) {
            simulation.take_step(Move::new(source, target, index), steps[round]);
        }
        simulation.run(pause);
    }
    simulation.run(QUIET);
    for (index, steps) in all.iter().enumerate() {
        let slot = Move::new(source, target, index).slot;
        let owner =
            |pid| simulation.cluster(pid).nodes().iter().find(|it| it.slots.contains(slot)).map(|it| it.id);
        let is_agreed = owner(0).is_some() && (1..4).all(|pid| owner(pid) == owner(0));
        require(
            is_agreed,
            &format!("all name one owner after {steps:?}, {source} to {target}, {pause} ms apart"),
        )?;
    }
    simulation.settle()
}

#[test]
fn every_order_and_every_prefix_of_the_steps_ends_with_one_owner() {
    let all = sequences(&STEPS);
    seeds::check(6, |seed| {
        let (source, target) = [(0, 2), (2, 0)][seed as usize % 2];
        run_side_by_side(seed, source, target, [0, 30, QUIET][seed as usize / 2 % 3], &all)
    });
}

/// Alone, a sequence does not profit from the epochs that other slots raise.
#[test]
fn random_steps_on_one_slot_end_with_one_owner_even_across_a_restart() {
    seeds::check(60, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut simulation = Simulation::formed(seed, 3, rng.usize(..=3))?;
        let source = rng.usize(..3);
        let there = Move::new(source, (source + rng.usize(1..3)) % 3, 0);
        let back = Move { source: there.target, target: source, ..there };
        let mut history = Vec::new();
        for _ in 0..rng.usize(1..8) {
            let step = *rng.choice(&[&STEPS[..], &[StableOnSource, StableOnTarget]].concat()).unwrap();
            let slot_move = if rng.u8(..5) == 0 { back } else { there };
            let pause = [0, 3, 300, 2500][rng.usize(..4)];
            history.push((slot_move, step, simulation.take_step(slot_move, step), pause));
            simulation.run(pause);
        }
        if rng.bool() {
            let pid = [there.source, there.target][rng.usize(..2)];
            simulation.hosts[pid].keeps = Restored::Everything;
            simulation.world.crash(pid, false);
            simulation.world.restart(pid);
        }
        simulation.run(QUIET);
        simulation.settle().map_err(|violation| format!("{violation}\n{history:?}"))
    });
}

#[test]
fn a_slot_that_only_its_source_was_told_of_goes_to_the_target() {
    for steps in [&[NodeOnSource][..], &[Importing, Migrating, NodeOnSource]] {
        let (mut simulation, slot_move) = (Simulation::formed(1, 3, 3).unwrap(), Move::new(2, 0, 0));
        simulation.take_steps(slot_move, steps);
        simulation.settle().unwrap();
        assert!(simulation.has_slot(0, slot_move.slot), "{steps:?}");
        simulation.run(100);
        assert!((0..6).all(|pid| simulation.cluster(pid).slot_moves().is_empty()), "{steps:?}");
    }
}

#[test]
fn a_source_whose_target_is_gone_takes_the_slot_back_as_it_was() {
    for (steps, stays_open) in [(&[][..], false), (&[Importing, Migrating], true)] {
        let (mut simulation, slot_move) = (Simulation::formed(1, 3, 0).unwrap(), Move::new(0, 1, 0));
        simulation.take_steps(slot_move, steps);
        simulation.world.crash(1, false);
        simulation.take_steps(slot_move, &[NodeOnSource]);
        simulation.run(QUIET);
        assert!(simulation.has_slot(0, slot_move.slot));
        assert_eq!(simulation.cluster(0).slot_moves().contains_key(&slot_move.slot), stays_open);
    }
}

#[test]
fn an_importing_node_does_not_take_a_slot_that_went_to_a_third() {
    let mut simulation = Simulation::formed(1, 3, 0).unwrap();
    let (forgotten, real) = (Move::new(0, 1, 0), Move::new(0, 2, 0));
    simulation.take_steps(forgotten, &[Importing]);
    simulation.world.cut(2, 1);
    simulation.take_steps(real, &[Importing, Migrating, NodeOnTarget, NodeOnSource]);
    simulation.run(TIMEOUT * 4 / 5);
    simulation.world.mend_cuts();
    simulation.run(QUIET);
    simulation.settle().unwrap();
    assert!(simulation.has_slot(2, real.slot));
}

#[test]
fn a_source_keeps_the_keys_of_a_migrating_slot_that_it_loses() {
    let (mut simulation, slot_move) = (Simulation::formed(1, 3, 3).unwrap(), Move::new(0, 1, 0));
    let slot = slot_move.slot;
    simulation.take_steps(slot_move, &[Importing, Migrating]);
    simulation.seize(1, slot);
    simulation.run(QUIET);
    assert!(simulation.has_slot(1, slot) && !simulation.has_dropped(0, slot));
    assert!([0, 3].iter().all(|&pid| simulation.cluster(pid).slot_moves().contains_key(&slot)));

    simulation.command(0, |cluster| cluster.lost_slot_is_empty(slot));
    simulation.run(100);
    assert!([0, 3].iter().all(|&pid| simulation.cluster(pid).slot_moves().is_empty()));
}

#[test]
fn the_keys_of_an_unmarked_slot_wait_for_the_tools_next_step() {
    for is_repaired in [true, false] {
        let (mut simulation, slot) = (Simulation::formed(1, 3, 0).unwrap(), Move::new(0, 1, 0).slot);
        simulation.seize(1, slot);
        simulation.run(TIMEOUT);
        assert!(!simulation.has_slot(0, slot));
        if is_repaired {
            simulation.command(0, |cluster| cluster.delete_slots(&SlotSet::single(slot))).unwrap();
        }
        simulation.run(QUIET);
        assert_eq!(simulation.has_dropped(0, slot), !is_repaired);
    }
}

#[test]
fn a_master_that_loses_its_last_slot_stays_one_while_it_has_keys_to_move() {
    let mut simulation = Simulation::formed(1, 3, 3).unwrap();
    let (last, rest) =
        (Move::new(0, 1, 0), SlotSet::range(Move::new(0, 1, 1).slot, Slot::new(5460).unwrap()));
    (0..6).for_each(|pid| simulation.command(pid, |cluster| cluster.delete_slots(&rest)).unwrap());
    simulation.command(2, |cluster| cluster.add_slots(&rest)).unwrap();
    simulation.settle().unwrap();

    simulation.take_steps(last, &[Importing, Migrating, NodeOnTarget]);
    simulation.run(QUIET);
    assert!(simulation.cluster(0).myself().is_master() && !simulation.has_dropped(0, last.slot));
    assert!(simulation.cluster(3).myself().is_replica_of(simulation.id(0)));

    simulation.take_steps(last, &[NodeOnSource]);
    simulation.run(100);
    assert!([0, 3].iter().all(|&pid| simulation.cluster(pid).myself().is_replica_of(simulation.id(1))));
}

#[test]
fn the_last_steps_of_a_move_wait_for_no_save() {
    let (mut simulation, slot_move) = (Simulation::formed(1, 3, 0).unwrap(), Move::new(0, 1, 0));
    simulation.take_steps(slot_move, &[Importing, Migrating, NodeOnTarget]);
    assert!(simulation.cluster(1).myself().config_epoch > Epoch(3));
    for (pid, step) in [(0, NodeOnSource), (2, NodeOnBystander)] {
        assert!(simulation.take_step(slot_move, step) && simulation.cluster(pid).is_durable());
    }
}

//! How fast a master is replaced, by whom, and what it may do meanwhile. Simulated time makes speed exact.

use ringshard::cluster::{Event, FailoverMode, Restored, Status};

use super::model::Simulation;
use super::random::TIMEOUT;
use crate::seeds::{self, Verdict};
use crate::world::{Millis, Pid};

pub fn require(holds: bool, rule: &str) -> Verdict {
    holds.then_some(()).ok_or_else(|| format!("it is not so that {rule}"))
}

impl Simulation {
    pub fn expect_writes_within(&mut self, limit: Millis, pids: &[Pid]) -> Verdict {
        let take_writes = |simulation: &Simulation| {
            require(pids.iter().all(|&pid| simulation.takes_writes(pid)), &format!("{pids:?} take writes"))
        };
        self.run_until(5, limit, take_writes)?;
        self.verdict()
    }

    pub fn restart_with(&mut self, pid: Pid, keeps: Restored) {
        self.hosts[pid].keeps = keeps;
        self.world.crash(pid, false);
        self.world.restart(pid);
    }
}

#[test]
fn a_killed_master_is_replaced_a_tenth_of_a_second_after_the_node_timeout() {
    seeds::check(10, |seed| {
        let mut simulation = Simulation::formed(seed, 3, 3)?;
        simulation.run(1 + seed * 37 % TIMEOUT);
        simulation.world.crash(0, false);
        simulation.expect_writes_within(TIMEOUT + 100, &[3])?;
        simulation.expect_writes_within(10, &[1, 2])?;
        simulation.world.heal();
        simulation.settle()?;
        require(
            simulation.cluster(0).myself().is_replica_of(simulation.id(3)),
            "the old master follows the new",
        )
    });
}

#[test]
fn masters_that_die_together_cost_no_second_timeout() {
    seeds::check(3, |seed| {
        let mut simulation = Simulation::formed(seed, 7, 3)?;
        (0..3).for_each(|pid| simulation.world.crash(pid, false));
        simulation.expect_writes_within(TIMEOUT + 200, &[7, 8, 9])
    });
}

#[test]
fn a_split_vote_is_retried_at_once() {
    seeds::check(5, |seed| {
        let mut simulation = Simulation::formed(seed, 4, 4)?;
        for pid in 4..8 {
            simulation.command(pid, |cluster| cluster.fail_over(FailoverMode::Force)).unwrap();
        }
        simulation.expect_writes_within(2 * TIMEOUT, &[4, 5, 6, 7])
    });
}

#[test]
fn the_replica_with_the_most_data_wins() {
    seeds::check(6, |seed| {
        let mut simulation = Simulation::formed(seed, 3, 4)?;
        let (behind, ahead) = if seed % 2 == 0 { (3, 6) } else { (6, 3) };
        simulation.world.cut(0, behind);
        simulation.run(60);
        simulation.world.crash(0, false);
        simulation.world.mend_cuts();
        simulation.expect_writes_within(TIMEOUT + 100, &[ahead])
    });
}

#[test]
fn a_frozen_or_cut_off_master_has_stopped_taking_writes_when_its_successor_starts() {
    seeds::check(10, |seed| {
        let mut simulation = Simulation::formed(seed, 3, 3)?;
        simulation.run(1 + seed * 37 % TIMEOUT);
        if seed % 2 == 0 {
            simulation.world.pause(0)
        } else {
            simulation.world.isolate(&[0])
        }
        simulation.expect_writes_within(2 * TIMEOUT, &[3])?;
        // It comes back to the voters first, without hearing from its successor.
        simulation.world.heal();
        simulation.world.cut(3, 0);
        for _ in 0..300 {
            require(!simulation.takes_writes(0), "the replaced master takes no write")?;
            simulation.run(1);
        }
        simulation.world.heal();
        simulation.settle()
    });
}

#[test]
fn a_minority_elects_nobody_and_is_down() {
    let mut simulation = Simulation::formed(1, 3, 3).unwrap();
    simulation.world.isolate(&[0, 4, 5]);
    simulation.run(4 * TIMEOUT);
    assert_eq!(simulation.checks.winners.values().collect::<Vec<_>>(), [&3]);
    assert!([0, 4, 5].iter().all(|&pid| simulation.cluster(pid).status() == Status::Down));
    assert!([1, 2, 3].iter().all(|&pid| simulation.takes_writes(pid)));
}

#[test]
fn a_master_that_leaves_hands_over_at_once_and_loses_nothing() {
    seeds::check(5, |seed| {
        let mut simulation = Simulation::formed(seed, 3, 3)?;
        simulation.run(100);
        simulation.handle(0, Event::Leave);
        simulation.expect_writes_within(100, &[3])?;
        simulation.run(50);
        let acknowledged = simulation.hosts[0].writes_taken + simulation.hosts[3].writes_taken;
        require(simulation.hosts[3].data.offset == acknowledged, "the successor has every write")?;
        require(!simulation.world.is_running(0), "the old master has exited")
    });
}

#[test]
fn a_whole_cluster_leaves_promptly() {
    seeds::check(10, |seed| {
        let mut simulation = Simulation::formed(seed, 3, 3)?;
        let mut order = simulation.everybody();
        simulation.world.rng.shuffle(&mut order);
        for pid in order {
            simulation.handle(pid, Event::Leave);
            simulation.run(seed % 5);
        }
        simulation.run(200);
        require(simulation.world.pids().all(|pid| !simulation.world.is_running(pid)), "all have exited")?;
        simulation.world.heal();
        simulation.settle()
    });
}

#[test]
fn a_master_that_restarts_with_less_data_gives_way_to_its_replica() {
    seeds::check(8, |seed| {
        // With one or two masters, the election needs the vote of the master that is giving way.
        let masters = 1 + seed as usize % 3;
        let mut simulation = Simulation::formed(seed, masters, masters)?;
        simulation.run(500);
        let written = simulation.hosts[0].writes_taken;
        simulation.hosts[0].data.offset -= 1;
        simulation.restart_with(0, if seed % 2 == 0 { Restored::Nothing } else { Restored::Snapshot });
        simulation.expect_writes_within(TIMEOUT, &[masters])?;
        require(simulation.hosts[0].writes_taken == written, "the old master took no write")?;
        require(simulation.hosts[masters].data.offset >= written, "the replica kept its data")?;
        simulation.settle()
    });
}

#[test]
fn a_master_that_restarts_with_all_its_data_goes_on() {
    let mut simulation = Simulation::formed(1, 3, 3).unwrap();
    simulation.restart_with(0, Restored::Everything);
    simulation.settle().unwrap();
    assert!(simulation.checks.winners.is_empty());
}

#[test]
fn an_empty_master_waits_for_a_frozen_replica_but_not_for_a_dead_one() {
    let mut simulation = Simulation::formed(1, 3, 3).unwrap();
    simulation.world.isolate(&[3]);
    simulation.world.crash(4, false);
    (0..2).for_each(|pid| simulation.restart_with(pid, Restored::Nothing));
    simulation.run(4 * TIMEOUT);
    assert_eq!(simulation.cluster(0).status(), Status::Withholding);
    assert!(simulation.takes_writes(1));
    simulation.world.heal();
    simulation.expect_writes_within(2 * TIMEOUT, &[3]).unwrap();
}

#[test]
fn a_replica_that_never_synced_stands_only_when_forced() {
    let mut simulation = Simulation::formed(1, 3, 3).unwrap();
    simulation.hosts[3].settings.replica_validity_factor = 0;
    simulation.world.crash(0, false);
    simulation.restart_with(3, Restored::Nothing);
    simulation.run(4 * TIMEOUT);
    assert!(simulation.checks.winners.is_empty());
    simulation.command(3, |cluster| cluster.fail_over(FailoverMode::Force)).unwrap();
    simulation.expect_writes_within(100, &[3]).unwrap();
}

#[test]
fn a_replica_with_stale_data_does_not_stand() {
    let mut simulation = Simulation::formed(1, 3, 1).unwrap();
    let mut settings = simulation.hosts[3].settings.clone();
    (settings.replica_validity_factor, settings.replica_ping_period) = (1, 0);
    simulation.command(3, |cluster| cluster.configure(settings));
    simulation.world.cut(0, 3);
    simulation.run(2 * TIMEOUT);
    simulation.world.crash(0, false);
    simulation.run(3 * TIMEOUT);
    assert!(simulation.checks.winners.is_empty());
}

#[test]
fn a_master_with_a_stuck_shard_is_replaced() {
    let mut simulation = Simulation::formed(1, 3, 3).unwrap();
    simulation.handle(0, Event::Stalled(true));
    assert!(!simulation.takes_writes(0));
    simulation.expect_writes_within(TIMEOUT, &[3]).unwrap();
    simulation.run(3 * TIMEOUT);
    assert!(simulation.cluster(1).node(simulation.id(0)).unwrap().has_failed());
    simulation.handle(0, Event::Stalled(false));
    simulation.settle().unwrap();
}

#[test]
fn a_spare_replica_moves_to_an_orphaned_master() {
    let mut simulation = Simulation::formed(1, 3, 4).unwrap();
    simulation.world.crash(4, false);
    simulation.run(8 * TIMEOUT);
    let orphan = simulation.id(1);
    let moved = [3, 5, 6].map(|pid| simulation.cluster(pid).myself().is_replica_of(orphan));
    assert!(matches!(moved, [true, false, false] | [false, false, true]), "{moved:?}");
}

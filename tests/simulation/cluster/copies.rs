//! The node with the data never gives way to one without it.

use ringshard::cluster::{Event, FailoverMode, Restored};

use super::failover::require;
use super::model::Simulation;
use super::random::TIMEOUT;
use crate::seeds::{self, Verdict};
use crate::world::{Millis, Pid};

impl Simulation {
    /// Three masters that have taken writes, and whose replicas 3 to 5 were named a moment ago.
    fn just_created(seed: u64) -> Result<Simulation, String> {
        let mut simulation = Simulation::new(seed, 6, 5 * TIMEOUT);
        simulation.introduce(&simulation.everybody(), 3);
        simulation.settle()?;
        simulation.run(500);
        simulation.assign_replicas(3);
        Ok(simulation)
    }

    fn set_validity_factor(&mut self, factor: u64) {
        for pid in self.world.pids() {
            let settings = &mut self.hosts[pid].settings;
            (settings.replica_validity_factor, settings.replica_ping_period) = (factor, TIMEOUT);
            let settings = settings.clone();
            self.command(pid, |cluster| cluster.configure(settings));
        }
    }

    fn expect_no_election(&mut self, duration: Millis) -> Verdict {
        let before = self.checks.winners.len();
        self.run(duration);
        self.verdict()?;
        require(self.checks.winners.len() == before, "nobody is elected")
    }

    fn expect_replica_of(&mut self, replica: Pid, master: Pid) -> Verdict {
        let follows = |it: &Simulation| {
            require(it.cluster(replica).myself().is_replica_of(it.id(master)), "it follows")
        };
        self.run_until(5, 2 * TIMEOUT, follows).map(drop)
    }

    /// Node 3 replaces the frozen node 0, which then learns of that without being able to sync.
    fn replace_master_and_keep_it_unsynced(&mut self) -> Verdict {
        self.world.pause(0);
        self.expect_writes_within(3 * TIMEOUT, &[3])?;
        self.run(TIMEOUT);
        self.world.cut(3, 0);
        self.world.resume(0);
        self.expect_replica_of(0, 3)
    }
}

#[test]
fn a_master_that_restarts_empty_just_after_getting_a_replica_gives_way() {
    seeds::check(20, |seed| {
        let mut simulation = Simulation::just_created(seed)?;
        simulation.run_until(1, 100, |it| require(it.hosts[3].data.link_is_up, "it has synced"))?;
        simulation.run(seed * seed);
        let written = simulation.hosts[3].data.offset;
        simulation.handle(3, Event::Wake);
        simulation.restart_with(0, Restored::Nothing);
        simulation.expect_writes_within(TIMEOUT, &[3])?;
        require(simulation.hosts[3].data.offset >= written, "the replica kept its data")
    });
}

#[test]
fn a_master_that_leaves_just_after_getting_a_replica_hands_over() {
    seeds::check(10, |seed| {
        let mut simulation = Simulation::just_created(seed)?;
        simulation.run(40 + seed * 5);
        simulation.handle(0, Event::Leave);
        simulation.expect_writes_within(300, &[3])
    });
}

#[test]
fn a_replica_takes_over_from_a_master_that_hides_its_loss() {
    seeds::check(6, |seed| {
        let masters = 1 + seed as usize % 3;
        let mut simulation = Simulation::formed(seed, masters, masters)?;
        simulation.run(500);
        let written = simulation.hosts[masters].data.offset;
        (simulation.hosts[0].hides_loss, simulation.hosts[0].data.offset) = (true, 0);
        simulation.restart_with(0, Restored::Everything);
        simulation.expect_writes_within(TIMEOUT, &[masters])?;
        require(simulation.hosts[masters].data.offset >= written, "the replica kept its data")?;
        simulation.settle()
    });
}

#[test]
fn a_replaced_master_does_not_stand_until_it_has_synced() {
    seeds::check(6, |seed| {
        let mut simulation = Simulation::formed(seed, 3, 3)?;
        simulation.set_validity_factor([0, 2, 10][seed as usize % 3]);
        simulation.replace_master_and_keep_it_unsynced()?;
        simulation.world.pause(3);
        if seed >= 3 {
            simulation.run(50);
            simulation.restart_with(0, Restored::Everything);
        }
        simulation.expect_no_election(5 * TIMEOUT)?;
        simulation.world.heal();
        simulation.settle()?;
        simulation.world.crash(3, false);
        simulation.expect_writes_within(2 * TIMEOUT, &[0])
    });
}

#[test]
fn a_replaced_master_still_beats_a_successor_that_restarts_empty() {
    seeds::check(3, |seed| {
        let mut simulation = Simulation::formed(seed, 3, 3)?;
        simulation.replace_master_and_keep_it_unsynced()?;
        simulation.restart_with(3, Restored::Nothing);
        simulation.world.mend_cuts();
        simulation.expect_writes_within(2 * TIMEOUT, &[0])
    });
}

#[test]
fn writes_that_a_replaced_master_took_alone_do_not_outweigh_its_successors_snapshot() {
    seeds::check(12, |seed| {
        let mut simulation = Simulation::formed(seed, 3, 3)?;
        simulation.run(200);
        let promoted_at = simulation.hosts[3].data.offset;
        simulation.replace_master_and_keep_it_unsynced()?;
        simulation.hosts[0].data.offset += 100_000;
        simulation.restart_with(3, Restored::Snapshot);
        simulation.run(1);
        let has_own_writes = simulation.hosts[3].data.offset >= promoted_at;
        simulation.world.mend_cuts();
        simulation.settle()?;
        require(
            simulation.takes_writes(3) == has_own_writes,
            "the snapshot wins if it is from after the promotion",
        )
    });
}

#[test]
fn a_replica_that_was_frozen_or_cut_off_with_its_master_counts_that_time() {
    seeds::check(6, |seed| {
        let mut simulation = Simulation::formed(seed, 3, 4)?;
        simulation.set_validity_factor(2);
        if seed % 2 == 0 {
            [0, 6].into_iter().for_each(|pid| simulation.world.pause(pid));
        } else {
            simulation.world.isolate(&[0, 6]);
        }
        simulation.expect_writes_within(4 * TIMEOUT, &[3])?;
        simulation.run(5 * TIMEOUT);
        simulation.world.mend_cuts();
        [0, 6].into_iter().for_each(|pid| simulation.hosts[pid].cannot_sync = true);
        simulation.world.resume(6);
        simulation.expect_replica_of(6, 3)?;
        simulation.world.crash(3, false);
        simulation.expect_no_election(4 * TIMEOUT)
    });
}

#[test]
fn a_replica_of_the_successor_outranks_a_greater_offset_from_the_master_before() {
    seeds::check(4, |seed| {
        let mut simulation = Simulation::formed(seed, 3, 7)?;
        simulation.world.cut(3, 6);
        simulation.world.crash(0, false);
        simulation.command(3, |cluster| cluster.fail_over(FailoverMode::Force)).unwrap();
        simulation.hosts[6].data.offset += 100_000;
        simulation.world.pause(6);
        simulation.expect_writes_within(TIMEOUT, &[3])?;
        simulation.run(200);
        simulation.world.resume(6);
        simulation.world.crash(3, false);
        simulation.expect_writes_within(3 * TIMEOUT, &[9])
    });
}

#[test]
fn a_stuck_master_is_not_replaced_by_a_stale_replica() {
    let mut simulation = Simulation::formed(1, 3, 1).unwrap();
    simulation.set_validity_factor(1);
    simulation.world.cut(3, 0);
    simulation.run(4 * TIMEOUT);
    simulation.handle(0, Event::Stalled(true));
    simulation.expect_no_election(3 * TIMEOUT).unwrap();
}

#[test]
fn the_only_replica_with_data_does_not_move_to_an_orphaned_master() {
    seeds::check(4, |seed| {
        let mut simulation = Simulation::formed(seed, 3, 4)?;
        simulation.world.cut(6, 0);
        simulation.restart_with(6, Restored::Nothing);
        simulation.world.crash(4, false);
        simulation.run(8 * TIMEOUT);
        require(simulation.cluster(3).myself().is_replica_of(simulation.id(0)), "it stays")
    });
}

//! Forgetting nodes, keeping clusters apart, and finding nodes that have moved.

use std::net::{IpAddr, Ipv4Addr};

use ringshard::cluster::{Reset, SlotSet};
use ringshard::slot::Slot;

use super::failover::require;
use super::model::Simulation;
use super::random::TIMEOUT;
use crate::seeds;
use crate::world::Pid;

impl Simulation {
    fn restart_at(&mut self, pid: Pid, ip: IpAddr) {
        self.world.crash(pid, true);
        self.directory.retain(|_, owner| *owner != pid);
        self.directory.insert(ip, pid);
        self.hosts[pid].ip = ip;
        self.world.restart(pid);
    }

    fn move_everybody(&mut self) {
        self.run(100);
        for pid in self.world.pids() {
            self.restart_at(pid, Ipv4Addr::new(192, 0, 2, pid as u8 + 1).into());
        }
        self.run(10);
    }
}

#[test]
fn one_forget_reaches_a_node_that_was_away_and_lasts_until_a_meet() {
    seeds::check(2, |seed| {
        let mut simulation = Simulation::formed(seed, 3, 2)?;
        let (away, forgotten) = (3, simulation.id(4));
        simulation.world.crash(away, false);
        simulation.command(0, |cluster| cluster.forget(forgotten)).unwrap();
        simulation.run(TIMEOUT);
        simulation.world.jump_clocks(0, 3_600_000, 0);
        simulation.world.crash(1, false);
        simulation.world.heal();
        simulation.settle_among(&[0, 1, 2, 3])?;
        simulation.run(3 * TIMEOUT);
        simulation.agreement(&[0, 1, 2, 3])?;
        if seed % 2 == 0 {
            simulation.meet(2, 4)
        } else {
            simulation.meet(4, 2)
        }
        simulation.settle()
    });
}

#[test]
fn a_lone_node_brings_no_bans_with_it() {
    let mut simulation = Simulation::formed(1, 3, 1).unwrap();
    let ids: Vec<_> = (0..4).map(|pid| simulation.id(pid)).collect();
    simulation.command(0, |cluster| cluster.forget(ids[3])).unwrap();
    simulation.run(100);
    simulation.command(3, |cluster| cluster.reset(Reset::Soft));
    simulation.meet(3, 0);
    simulation.settle().unwrap();

    simulation.world.isolate(&[3]);
    simulation.run(3 * TIMEOUT);
    ids[..3].iter().for_each(|&id| simulation.command(3, |cluster| cluster.forget(id)).unwrap());
    simulation.run(100);
    simulation.world.crash(3, true);
    simulation.world.heal();
    simulation.run(100);
    simulation.meet(3, 1);
    simulation.settle().unwrap();
}

#[test]
fn an_unknown_node_at_a_dead_masters_address_neither_merges_the_clusters_nor_prevents_the_failover() {
    let mut simulation = Simulation::new(1, 7, TIMEOUT);
    let (ours, theirs) = ([0, 1, 2, 3], [4, 5, 6]);
    simulation.introduce(&ours, 3);
    simulation.introduce(&theirs, 3);
    simulation.settle_among(&ours).unwrap();
    let master = simulation.id(0);
    simulation.command(3, |cluster| cluster.replicate(master, false)).unwrap();
    simulation.settle_among(&ours).unwrap();

    simulation.world.crash(0, false);
    simulation.restart_at(6, simulation.hosts[0].ip);
    simulation.run(5 * TIMEOUT);
    simulation.agreement(&theirs).unwrap();
    assert!((1..4).all(|pid| simulation.cluster(pid).known_nodes() == 4 && simulation.takes_writes(pid)));
}

#[test]
fn a_cluster_whose_addresses_all_changed_heals_from_hostnames() {
    seeds::check(3, |seed| {
        let mut simulation = Simulation::formed(seed, 3, 3)?;
        for pid in simulation.world.pids() {
            simulation.hosts[pid].settings.names.hostname = Some(format!("node-{pid}.example").into());
            let settings = simulation.hosts[pid].settings.clone();
            simulation.command(pid, |cluster| cluster.configure(settings));
        }
        simulation.run(TIMEOUT);
        simulation.move_everybody();
        simulation.settle()
    });
}

#[test]
fn without_hostnames_it_heals_once_each_node_has_met_one_other() {
    seeds::check(3, |seed| {
        let mut simulation = Simulation::formed(seed, 3, 3)?;
        simulation.move_everybody();
        (1..6).for_each(|pid| simulation.meet(pid, pid - 1));
        simulation.settle()
    });
}

#[test]
fn nodes_that_have_swapped_addresses_sort_themselves_out() {
    seeds::check(3, |seed| {
        let mut simulation = Simulation::formed(seed, 3, 3)?;
        simulation.run(100);
        let ips: Vec<IpAddr> = simulation.hosts.iter().map(|host| host.ip).collect();
        simulation.directory.clear();
        (0..6).for_each(|pid| simulation.restart_at(pid, ips[(pid + 1) % 6]));
        simulation.settle()
    });
}

#[test]
fn masters_that_claim_the_same_slots_in_one_epoch_come_to_agree() {
    seeds::check(5, |seed| {
        let mut simulation = Simulation::new(seed, 4, TIMEOUT);
        let slot = |number| Slot::new(number).unwrap();
        for (pid, first, last) in [(0, 0, 6000), (1, 5000, 11_000), (2, 10_000, 16_383)] {
            simulation
                .command(pid, |cluster| cluster.add_slots(&SlotSet::range(slot(first), slot(last))))
                .unwrap();
            simulation.meet(pid, 3);
        }
        simulation.settle()?;
        simulation.run(2 * TIMEOUT);
        let epoch = |pid| simulation.cluster(pid).myself().config_epoch;
        require((0..4).all(|pid| (0..pid).all(|other| epoch(pid) != epoch(other))), "config epochs differ")
    });
}

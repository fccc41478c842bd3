//! What an operator does with a simulated cluster: build it, wait for it, and see whether it is whole.

use ringshard::cluster::{Epoch, NodeId, SlotSet, Status, Viewer};
use ringshard::slot::Slot;

use super::model::Simulation;
use crate::world::{Millis, Pid};

impl Simulation {
    /// As `redis-cli --cluster create` does: the first `masters` of `members` share the slots, and all meet
    /// the first.
    pub fn introduce(&mut self, members: &[Pid], masters: usize) {
        for (index, &pid) in members.iter().enumerate() {
            self.command(pid, |cluster| cluster.set_config_epoch(Epoch(index as u64 + 1))).unwrap();
            if index < masters {
                let slot = |number: usize| Slot::new(number).unwrap();
                let (first, end) = (index * Slot::COUNT / masters, (index + 1) * Slot::COUNT / masters);
                self.command(pid, |cluster| cluster.add_slots(&SlotSet::range(slot(first), slot(end - 1))))
                    .unwrap();
            }
            if index > 0 {
                self.meet(pid, members[0]);
            }
        }
        self.checks.voters = masters;
    }

    /// Deals the nodes after the first `masters` out to those as replicas.
    pub fn assign_replicas(&mut self, masters: usize) {
        for pid in self.world.pids().skip(masters) {
            let master = self.id(pid % masters);
            self.command(pid, |cluster| cluster.replicate(master, false)).unwrap();
        }
    }

    pub fn meet(&mut self, pid: Pid, other: Pid) {
        let address = self.address(other);
        self.command(pid, |cluster| cluster.meet(address));
    }

    pub fn id(&self, pid: Pid) -> NodeId {
        self.cluster(pid).myself().id
    }

    /// Runs in steps until `condition` holds, and returns how long that took.
    pub fn run_until(
        &mut self,
        step: Millis,
        limit: Millis,
        condition: impl Fn(&Simulation) -> Result<(), String>,
    ) -> Result<Millis, String> {
        let start = self.world.time();
        loop {
            let elapsed = self.world.time() - start;
            match condition(self) {
                Ok(()) => return Ok(elapsed),
                Err(reason) if elapsed >= limit => {
                    return Err(format!("after {limit} ms {reason}\n{}", self.views()));
                }
                Err(_) => self.run(step),
            }
        }
    }

    /// Each of `members` sees every other as that one sees itself, knows nobody else, and all slots are served.
    pub fn agreement(&self, members: &[Pid]) -> Result<(), String> {
        let mut served = 0;
        for &pid in members {
            let (cluster, myself) = (self.cluster(pid), self.cluster(pid).myself());
            if cluster.status() != Status::Ok || cluster.known_nodes() != members.len() {
                return Err(format!(
                    "node {pid} is {:?} and knows {} nodes",
                    cluster.status(),
                    cluster.known_nodes()
                ));
            }
            if !myself.is_master() && !self.hosts[pid].data.link_is_up {
                return Err(format!("replica {pid} has no link to its master"));
            }
            served += if self.takes_writes(pid) { myself.slots.len() } else { 0 };
        }
        if served != Slot::COUNT {
            return Err(format!("{served} slots take writes"));
        }
        for &viewer in members {
            for &pid in members {
                let truth = self.cluster(pid).myself();
                let agrees = self.cluster(viewer).node(truth.id).is_some_and(|seen| {
                    (seen.role, &seen.slots, seen.address.ip)
                        == (truth.role, &truth.slots, Some(self.hosts[pid].ip))
                        && seen.is_healthy()
                        && (!truth.is_master() || seen.config_epoch == truth.config_epoch)
                });
                if !agrees {
                    return Err(format!("node {viewer} is wrong about node {pid}"));
                }
            }
        }
        Ok(())
    }

    fn views(&self) -> String {
        let view = |pid| format!("node {pid}:\n{}", self.cluster(pid).describe_all(Viewer::default()));
        self.world.pids().take(16).map(view).collect()
    }
}

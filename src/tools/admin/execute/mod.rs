//! Carrying out a plan. Each step can be repeated, and ends only when the nodes agree on its result.

mod atomic;
mod key_by_key;
mod membership;

pub use atomic::migrations;

use super::console::Console;
use super::error::Result;
use super::network::{Network, Waiting};
use super::signals;
use super::step::{Method, Plan, Step};
use super::view::Peer;
use crate::client::Request;
use crate::cluster::SlotSet;
use crate::request;

struct Executor<'a> {
    network: &'a mut Network,
    /// The members that answer.
    members: Vec<Peer>,
    /// Replicas and their masters. They synchronise side by side, until a step of another kind needs them.
    synchronising: Vec<(Peer, Peer)>,
}

pub fn execute(plan: &Plan, network: &mut Network, console: &mut Console) -> Result {
    // The operator may have thought about the plan for longer than the nodes' idle timeout.
    network.hang_up();
    let mut executor = Executor { network, members: plan.members.clone(), synchronising: Vec::new() };
    for (index, step) in plan.steps.iter().enumerate() {
        signals::checkpoint()?;
        if !matches!(step, Step::Replicate { .. }) {
            executor.await_replicas()?;
        }
        console.say(format!("[{}/{}] {step}", index + 1, plan.steps.len()));
        executor.perform(step, console)?;
        console.record("steps_done", index + 1);
    }
    executor.await_replicas()?;
    executor.await_agreement()?;
    if plan.steps.iter().any(|step| matches!(step, Step::Found { .. })) {
        executor.await_service()?;
    }
    Ok(())
}

impl Executor<'_> {
    fn perform(&mut self, step: &Step, console: &Console) -> Result {
        match step {
            Step::Found { node, slots, epoch } => self.found(node, slots, *epoch),
            Step::Join { nodes } => self.join(nodes),
            Step::CopyFunctions { from, to } => self.copy_functions(from, to),
            Step::Replicate { node, master } => self.replicate(node, master),
            Step::Failover { node, mode } => self.fail_over(node, *mode),
            Step::Remove { node } => self.remove(node),
            Step::Assign { slots, node } => self.assign(slots, node),
            Step::Close { slots, node } => self.close(slots, node),
            Step::Return { slots, from, to, discard_duplicates } => {
                self.give_back(slots, from, to, *discard_duplicates)
            }
            Step::Move { slots, from, to, method } => {
                // The target must know the greatest epoch, or its claim could lose to the source's old one.
                self.await_agreement()?;
                let progress = console.progress(slots.len());
                let result = match method {
                    Method::Atomic => self.move_atomically(slots, from, to, &progress),
                    Method::KeyByKey => self.move_key_by_key(slots, from, to, &progress),
                };
                progress.finish_and_clear();
                if result.is_err() {
                    console.say(format!(
                        "Stopped after {} of this step's {} slots.",
                        progress.position(),
                        slots.len()
                    ));
                }
                result
            }
        }
    }

    fn found(&mut self, node: &Peer, slots: &SlotSet, epoch: u64) -> Result {
        let view = self.network.view(&node.address)?;
        // Distinct epochs only save the nodes from sorting out collisions, so one that has an epoch keeps it.
        if view.myself.epoch == 0 && view.others.is_empty() {
            self.network.run(&node.address, &request!["CLUSTER", "SET-CONFIG-EPOCH", epoch])?;
        }
        self.network.run(&node.address, &slot_request("ADDSLOTS", slots)).map(drop)
    }

    fn assign(&mut self, slots: &SlotSet, node: &Peer) -> Result {
        let view = self.network.view(&node.address)?;
        let taken = view.others.iter().fold(SlotSet::default(), |taken, other| taken.union(&other.slots));
        let taken = taken.intersection(slots);
        let mut requests = vec![slot_request("ADDSLOTS", slots), request!["CLUSTER", "BUMPEPOCH"]];
        if !taken.is_empty() {
            requests.insert(0, slot_request("DELSLOTS", &taken));
        }
        self.network.run_all(&node.address, &requests).map(drop)
    }

    /// Waits until all members see the same members, roles and slots.
    fn await_agreement(&mut self) -> Result {
        let Some((first, others)) = self.members.split_first() else { return Ok(()) };
        self.network.wait("the nodes to agree", |network| {
            let configuration = network.view(&first.address)?.configuration();
            for other in others {
                if network.view(&other.address)?.configuration() != configuration {
                    return Ok(Waiting::Because(format!("{first} and {other} differ")));
                }
            }
            Ok(Waiting::Done)
        })
    }

    fn await_service(&mut self) -> Result {
        self.members.iter().try_for_each(|member| await_service(&member.address, self.network))
    }
}

/// Waits until the node finds its cluster up.
pub fn await_service(address: &str, network: &mut Network) -> Result {
    network.wait("the cluster to come up", |network| {
        Ok(if network.is_serving(address)? {
            Waiting::Done
        } else {
            Waiting::Because(format!("{address} finds it down"))
        })
    })
}

/// The forms that take ranges would be shorter, but Redis has them only since 7.0.
fn slot_request(subcommand: &str, slots: &SlotSet) -> Request {
    request!["CLUSTER", subcommand].args(slots.iter().map(|slot| slot.number()))
}

//! Planning: from the cluster as it is to the steps that reach a subcommand's goal. Nothing here changes a node.

mod balance;
mod create;
mod membership;
mod obstacles;
mod placement;
mod repair;

pub use create::create;

use super::arguments::Change;
use super::error::{Result, ensure};
use super::network::Network;
use super::step::Plan;
use super::survey::Node;

pub fn plan(change: &Change, network: &mut Network) -> Result<Plan> {
    let mut plan = match change {
        Change::Create(arguments) => create(&arguments.nodes, arguments.replicas.into(), network),
        Change::AddNode(arguments) => membership::add_node(arguments, network),
        Change::DelNode(arguments) => membership::del_node(arguments, network),
        Change::Replace(arguments) => membership::replace(arguments, network),
        Change::Failover(arguments) => membership::failover(arguments, network),
        Change::Reshard(arguments) => balance::reshard(arguments, network),
        Change::Rebalance(arguments) => balance::rebalance(arguments, network),
        Change::Fix(arguments) => repair::fix(arguments, network),
    }?;
    obstacles::check(&mut plan, network)?;
    Ok(plan)
}

/// Refuses a newcomer that has anything to lose.
fn ensure_empty(node: &Node) -> Result {
    let keys = node.reachable()?.keys();
    ensure!(keys == 0, "{node} is not empty: it holds {keys} key(s)");
    ensure!(node.slots().is_empty(), "{node} is not empty: it owns slots");
    Ok(())
}

/// Refuses to send data where some of it could not be held.
fn ensure_compatible(source: &Node, target: &Node) -> Result {
    let (sender, receiver) = (source.reachable()?, &target.reachable()?.software);
    let software = &sender.software;
    ensure!(
        receiver.reads_data_of(software),
        "{target} runs {receiver}, which cannot read data from {software}"
    );
    Ok(())
}

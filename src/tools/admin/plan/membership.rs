//! `add-node`, `del-node`, `replace` and `failover`: plans that change who is in the cluster, and in which role.

use super::balance::Ledger;
use super::{ensure_compatible, ensure_empty};
use crate::client::split_address;
use crate::request;
use crate::tools::admin::arguments::{AddNode, DelNode, Failover, Replace};
use crate::tools::admin::check::survey_at_rest;
use crate::tools::admin::error::{Result, ensure, failure};
use crate::tools::admin::network::Network;
use crate::tools::admin::step::{FailoverMode, Plan, Step};
use crate::tools::admin::survey::{Node, Survey};

pub fn add_node(arguments: &AddNode, network: &mut Network) -> Result<Plan> {
    let survey = Survey::take(&arguments.cluster, network)?;
    let new = Node::visit(&arguments.new, network)?;
    let mut plan = Plan::new(&survey);
    plan.steps.extend(join(&survey, &new)?);
    let master = match &arguments.replica_of {
        Some(name) => Some(survey.find_master(name)?),
        None if arguments.replica => {
            Some(survey.master_of(&new).map_or_else(|| neediest_master(&survey, &new, &plan, None), Ok)?)
        }
        None => None,
    };
    match master {
        Some(master) => plan.steps.extend(follow(&survey, &new, master)?),
        None => {
            ensure!(new.is_master(), "{new} is already in the cluster, as a replica");
            plan.steps.splice(..0, copy_functions(&survey, &new, network)?);
        }
    }
    Ok(plan)
}

pub fn del_node(arguments: &DelNode, network: &mut Network) -> Result<Plan> {
    let mut survey = Survey::take(&arguments.cluster, network)?;
    let node = survey.find(&arguments.node)?;
    ensure!(survey.nodes.len() > 1, "{node} is the only node");
    ensure_holds_no_only_copy(&survey, node)?;
    // An interrupted removal leaves the nodes disagreeing, so only a master with slots waits for agreement.
    let is_importing = |node: &Node| node.report.as_ref().is_ok_and(|report| !report.view.open.is_empty());
    let must_drain = node.is_master() && (!node.slots().is_empty() || is_importing(node));
    if must_drain {
        survey = survey_at_rest(&arguments.cluster, network)?;
    }
    let node = survey.find(&arguments.node)?;
    let mut plan = Plan::new(&survey);
    if must_drain && node.is_master() {
        let mut ledger = Ledger::open(&survey, &arguments.moving, network)?;
        ledger.drain(survey.find_master(&arguments.node)?)?;
        plan = ledger.plan;
    }
    for replica in survey.replicas_of(node).filter(|replica| replica.report.is_ok()) {
        let master = neediest_master(&survey, replica, &plan, Some(node))?;
        ensure_compatible(master, replica)?;
        plan.steps.push(Step::replicate(replica, master));
    }
    if let Some(master) = survey.master_of(node).filter(|master| survey.replicas_of(master).count() == 1) {
        plan.warnings.push(format!("{master} will have no replica"));
    }
    remove(&survey, node, &mut plan);
    Ok(plan)
}

pub fn replace(arguments: &Replace, network: &mut Network) -> Result<Plan> {
    let new = Node::visit(&arguments.new, network)?;
    // In a second run the old node may have left already.
    let has_joined = !new.reachable()?.view.others.is_empty();
    let entry = entry(arguments.cluster.as_ref().or(has_joined.then_some(&arguments.new)), &arguments.old)?;
    let survey = Survey::take(entry, network)?;
    let old = survey.find(&arguments.old)?;
    ensure!(old.id() != new.id(), "{old} cannot replace itself");
    ensure_holds_no_only_copy(&survey, old)?;
    let open = old.report.as_ref().is_ok_and(|report| !report.view.open.is_empty());
    ensure!(!open, "{old} takes part in an open move; run `fix` first");

    let mut plan = Plan::new(&survey);
    plan.steps.extend(join(&survey, &new)?);
    match survey.master_of(old) {
        Some(master) if master.id() == new.id() => {}
        Some(master) => plan.steps.extend(follow(&survey, &new, master)?),
        None if !old.slots().is_empty() => {
            plan.steps.extend(follow(&survey, &new, old)?);
            plan.steps.push(Step::Failover { node: new.peer().clone(), mode: FailoverMode::Coordinated });
        }
        None if has_joined => {}
        // A dead master whose replica took over: what the cluster lacks now is a replica.
        None if old.report.is_err() => {
            let master = neediest_master(&survey, &new, &plan, Some(old))?;
            plan.steps.extend(follow(&survey, &new, master)?);
        }
        None => drop(plan.steps.splice(..0, copy_functions(&survey, &new, network)?)),
    }
    for replica in
        survey.replicas_of(old).filter(|replica| replica.id() != new.id() && replica.report.is_ok())
    {
        ensure_compatible(&new, replica)?;
        plan.steps.push(Step::replicate(replica, &new));
    }
    remove(&survey, old, &mut plan);
    Ok(plan)
}

pub fn failover(arguments: &Failover, network: &mut Network) -> Result<Plan> {
    let survey = Survey::take(entry(arguments.cluster.as_ref(), &arguments.node)?, network)?;
    let mut replica = survey.find(&arguments.node)?;
    if replica.is_master() {
        let progress = |replica: &&Node| {
            replica
                .report
                .as_ref()
                .ok()
                .map(|report| (report.is_linked(), report.number("slave_repl_offset")))
        };
        let best = survey.replicas_of(replica).max_by_key(progress);
        replica = best.ok_or_else(|| failure!("{replica} is a master without a replica"))?;
    }
    let is_linked = replica.reachable()?.is_linked();
    let mut plan = Plan::new(&survey);
    let mode = match (arguments.force, arguments.takeover) {
        (false, false) => FailoverMode::Coordinated,
        (true, _) => FailoverMode::Force,
        (_, true) => FailoverMode::Takeover,
    };
    if mode == FailoverMode::Coordinated {
        let master_answers = survey.master_of(replica).is_some_and(|master| master.report.is_ok());
        ensure!(
            is_linked && master_answers,
            "{replica} cannot catch up with its master; --force accepts the loss"
        );
    } else {
        plan.warnings.push(format!("writes that {replica} has not received will be lost"));
    }
    plan.steps.push(Step::Failover { node: replica.peer().clone(), mode });
    Ok(plan)
}

/// The member to begin the survey with: the one given for that, or else the node that the command is about.
fn entry<'a>(given: Option<&'a String>, node: &'a str) -> Result<&'a str> {
    let entry = given.map_or(node, String::as_str);
    ensure!(
        split_address(entry).is_some(),
        "{entry} is not an address: name any member with --cluster HOST:PORT"
    );
    Ok(entry)
}

/// The step that brings `new` in, unless it is in already.
fn join(survey: &Survey, new: &Node) -> Result<Option<Step>> {
    let known = &new.reachable()?.view.others;
    let knows_no_outside_node = known.iter().all(|other| survey.node(other.peer.id).is_some());
    ensure!(knows_no_outside_node, "{new} already belongs to another cluster");
    if survey.node(new.id()).is_some() && known.len() + 1 == survey.nodes.len() {
        return Ok(None);
    }
    if survey.node(new.id()).is_none() {
        ensure_empty(new)?;
    }
    Ok(Some(Step::Join { nodes: vec![new.peer().clone()] }))
}

/// The step that makes `new` a synchronised replica of `master`, unless it is one already.
fn follow(survey: &Survey, new: &Node, master: &Node) -> Result<Option<Step>> {
    ensure!(new.id() != master.id(), "{new} cannot be its own replica");
    match survey.master_of(new) {
        Some(current) if current.id() != master.id() => {
            return Err(failure!("{new} is already a replica of {current}"));
        }
        Some(_) if new.reachable()?.is_linked() => return Ok(None),
        Some(_) => {}
        None => ensure_empty(new)?,
    }
    ensure_compatible(master, new)?;
    Ok(Some(Step::replicate(new, master)))
}

/// Functions belong to no slot, so no move would bring them to a new master.
fn copy_functions(survey: &Survey, new: &Node, network: &mut Network) -> Result<Option<Step>> {
    let donor = survey.masters().find(|master| !master.slots().is_empty());
    let Some(donor) = donor.filter(|_| survey.node(new.id()).is_none()) else { return Ok(None) };
    match network.ask(donor.address(), &request!["FUNCTION", "LIST"]) {
        Ok(libraries) if libraries.items().is_empty() => Ok(None),
        Ok(_) => Ok(Some(Step::CopyFunctions { from: donor.peer().clone(), to: new.peer().clone() })),
        Err(error) if error.is_refusal("unknown command") => Ok(None),
        Err(error) => Err(error),
    }
}

/// The master with the fewest replicas once the plan has run, preferring one with slots, and one on another host.
fn neediest_master<'a>(
    survey: &'a Survey,
    replica: &Node,
    plan: &Plan,
    leaving: Option<&Node>,
) -> Result<&'a Node> {
    let need = |master: &&Node| {
        let is_planned =
            |step: &&Step| matches!(step, Step::Replicate { master: peer, .. } if peer.id == master.id());
        let working = survey.replicas_of(master).filter(|replica| replica.report.is_ok());
        let replicas = working.count() + plan.steps.iter().filter(is_planned).count();
        (master.slots().is_empty(), replicas, master.peer().host() == replica.peer().host())
    };
    let is_candidate =
        |master: &&Node| master.id() != replica.id() && Some(master.id()) != leaving.map(Node::id);
    survey
        .masters()
        .filter(is_candidate)
        .min_by_key(need)
        .ok_or_else(|| failure!("there is no master for {replica}"))
}

/// Refuses to part with a node whose data cannot be had from another.
fn ensure_holds_no_only_copy(survey: &Survey, node: &Node) -> Result {
    match (&node.report, survey.master_of(node)) {
        (Err(reason), _) => ensure!(
            node.slots().is_empty(),
            "{node} owns slots but is unreachable ({reason}): promote a replica with `failover --force`, \
             or give up its keys with `fix --abandon-unreachable`"
        ),
        (Ok(_), Some(master)) => ensure!(
            master.report.is_ok() || master.slots().is_empty(),
            "{node} may hold the only copy of its slots, since its master {master} is unreachable"
        ),
        (Ok(report), None) => ensure!(
            report.keys() == 0 || !node.slots().is_empty() || !report.view.open.is_empty(),
            "{node} has no slots but holds keys; run `fix` first"
        ),
    }
    Ok(())
}

fn remove(survey: &Survey, node: &Node, plan: &mut Plan) {
    for absent in survey.nodes.iter().filter(|other| other.report.is_err() && other.id() != node.id()) {
        plan.warnings.push(format!("{absent} is unreachable, and may still know {node} when it returns"));
    }
    plan.steps.push(Step::Remove { node: node.peer().clone() });
}

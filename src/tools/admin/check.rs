//! `check`: finding what is wrong with a cluster.

use super::console::Console;
use super::error::{Result, ensure};
use super::network::{Network, Waiting};
use super::step::describe_slots;
use super::survey::{Node, Survey};
use crate::base::slot::Slot;
use crate::cluster::SlotSet;

pub fn run(entry: &str, network: &mut Network, console: &mut Console) -> Result {
    let survey = Survey::take(entry, network)?;
    let mut problems = problems(&survey);
    let open = survey.open_slots();
    for master in survey.masters() {
        let slots = misplaced_keys(master, network)?.into_iter().map(|(slot, _)| slot).collect::<SlotSet>();
        let slots = slots.without(&open);
        if !slots.is_empty() {
            problems
                .push(format!("{master} holds keys in {}, which it does not own", describe_slots(&slots)));
        }
    }
    let warnings = warnings(&survey);
    problems.iter().for_each(|problem| console.say(format!("problem: {problem}")));
    warnings.iter().for_each(|warning| console.say(format!("warning: {warning}")));
    let count = problems.len();
    console.record("problems", problems);
    console.record("warnings", warnings);
    ensure!(count == 0, "found {count} problem(s); `ringshard cluster fix` mends those with slots and keys");
    console.say(format!("All {} nodes agree, and every slot has one owner.", survey.nodes.len()));
    Ok(())
}

/// The faults that show in a survey.
pub fn problems(survey: &Survey) -> Vec<String> {
    let mut problems = Vec::new();
    for node in &survey.nodes {
        match node.reachable() {
            Err(error) => problems.push(error.to_string()),
            Ok(_) if node.member.failed => problems.push(format!("{node} answers, but is marked as failed")),
            Ok(report) if !node.is_master() && !report.is_linked() => {
                problems.push(format!("{node} has no link to its master"));
            }
            Ok(_) => {}
        }
    }
    if let Some((node, _)) = survey.reports().find(|(_, report)| !report.is_serving) {
        problems.push(format!("{node} finds the cluster down, and refuses requests"));
    }
    if let Some((one, other)) = survey.disagreement() {
        problems.push(format!("{one} and {other} disagree about members, roles or slots"));
    }
    for (slots, fault) in
        [(survey.unowned_slots(), "no node owns"), (survey.open_slots(), "a move is open for")]
    {
        if !slots.is_empty() {
            problems.push(format!("{fault} {}", describe_slots(&slots)));
        }
    }
    problems
}

/// The slots that a master does not own but holds keys in, and how many.
pub fn misplaced_keys(master: &Node, network: &mut Network) -> Result<Vec<(Slot, i64)>> {
    network.count_keys(master.address(), &Slot::all().collect::<SlotSet>().without(master.slots()))
}

/// Surveys the cluster once no atomic move is running and the nodes agree. Either passes by itself.
pub fn survey_at_rest(entry: &str, network: &mut Network) -> Result<Survey> {
    let mut survey = Survey::take(entry, network)?;
    let mut is_fresh = true;
    network.wait("the cluster to come to rest", |network| {
        if !std::mem::take(&mut is_fresh) {
            survey = Survey::take(entry, network)?;
        }
        if let Some(master) = atomic_mover(&survey, network)? {
            return Ok(Waiting::Because(format!("{master} is still moving slots")));
        }
        Ok(match survey.disagreement() {
            Some((one, other)) => Waiting::Because(format!("{one} and {other} disagree; try `fix`")),
            None => Waiting::Done,
        })
    })?;
    Ok(survey)
}

/// A master that takes part in an atomic move now.
pub fn atomic_mover<'a>(survey: &'a Survey, network: &mut Network) -> Result<Option<&'a Node>> {
    for (node, _) in survey.reports().filter(|(node, report)| node.is_master() && report.moves_atomically) {
        if super::execute::migrations(node.address(), network)?.iter().any(|migration| migration.is_running())
        {
            return Ok(Some(node));
        }
    }
    Ok(None)
}

/// Risks that are not yet faults.
fn warnings(survey: &Survey) -> Vec<String> {
    let is_spread = survey.nodes.iter().any(|node| node.peer().host() != survey.nodes[0].peer().host());
    let risk = |master: &Node| {
        let replicas: Vec<_> = survey.replicas_of(master).filter(|replica| replica.report.is_ok()).collect();
        if replicas.is_empty() {
            Some(format!("{master} has no replica"))
        } else if is_spread && replicas.iter().all(|replica| replica.peer().host() == master.peer().host()) {
            Some(format!("{master} has no replica on another host"))
        } else {
            None
        }
    };
    survey.masters().filter(|master| !master.slots().is_empty()).filter_map(risk).collect()
}

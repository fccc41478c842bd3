//! `fix`: the plan that leaves every slot with one owner, which holds all of its keys.
//!
//! An open move is finished rather than undone, since clients may already have written to its target.

use std::collections::BTreeMap;

use super::balance::{apportion, move_step};
use crate::base::slot::Slot;
use crate::cluster::{NodeId, SlotMove, SlotSet};
use crate::tools::admin::arguments::Fix;
use crate::tools::admin::check::{atomic_mover, misplaced_keys};
use crate::tools::admin::error::{Result, ensure};
use crate::tools::admin::network::{Network, Waiting};
use crate::tools::admin::step::{Method, Plan, Step, describe_slots};
use crate::tools::admin::survey::{Node, Survey};

/// For each slot, the masters that hold keys in it without owning it, and how many.
type Holders<'a> = BTreeMap<Slot, Vec<(&'a Node, i64)>>;

/// What the operator has agreed to lose.
#[derive(Clone, Copy, Default)]
struct Losses {
    unreachable: bool,
    duplicates: bool,
}

/// One kind of repair between particular nodes. Slots that need the same one share a step, in this order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Repair {
    Assign { node: NodeId },
    Move { from: NodeId, to: NodeId },
    Close { node: NodeId },
    Return { from: NodeId, to: NodeId },
}

pub fn fix(arguments: &Fix, network: &mut Network) -> Result<Plan> {
    let mut survey = Survey::take(&arguments.cluster, network)?;
    network.wait("atomic moves to end", |network| {
        let Some(mover) = atomic_mover(&survey, network)?.map(Node::to_string) else {
            return Ok(Waiting::Done);
        };
        survey = Survey::take(&arguments.cluster, network)?;
        Ok(Waiting::Because(format!("{mover} is still moving slots")))
    })?;
    // A move may have ended since the last survey.
    let survey = Survey::take(&arguments.cluster, network)?;
    let losses =
        Losses { unreachable: arguments.abandon_unreachable, duplicates: arguments.discard_duplicates };

    let mut plan = Plan::new(&survey);
    let mut ownerless = survey.unowned_slots();
    for node in survey.nodes.iter().filter(|node| node.report.is_err()) {
        let lost = survey.masters().fold(node.slots().clone(), |lost, master| lost.without(master.slots()));
        if lost.is_empty() {
            plan.warnings.push(format!("{node} is unreachable; `del-node` or `replace` removes it"));
            continue;
        }
        let slots = describe_slots(&lost);
        let has_replica = survey.replicas_of(node).any(|replica| replica.report.is_ok());
        ensure!(!has_replica, "{node} is unreachable, but a replica has its {slots}: use `failover --force`");
        ensure!(
            losses.unreachable,
            "{node} is unreachable; --abandon-unreachable gives up its keys in {slots}"
        );
        plan.warnings.push(format!("the keys that {node} holds in {slots} will be lost"));
        ownerless = ownerless.union(&lost);
    }

    let mut holders = Holders::new();
    for master in survey.masters() {
        for (slot, keys) in misplaced_keys(master, network)? {
            holders.entry(slot).or_default().push((master, keys));
        }
    }
    plan.steps = steps(&survey, &ownerless, &holders, losses)?;
    Ok(plan)
}

/// The steps that finish what an interrupted key-by-key move left open.
pub fn finish_open_moves(survey: &Survey, network: &mut Network) -> Result<Vec<Step>> {
    let open = survey.open_slots();
    let mut holders = Holders::new();
    for master in survey.masters() {
        for (slot, keys) in network.count_keys(master.address(), &open.without(master.slots()))? {
            holders.entry(slot).or_default().push((master, keys));
        }
    }
    steps(survey, &SlotSet::default(), &holders, Losses::default())
}

fn steps(survey: &Survey, ownerless: &SlotSet, holders: &Holders, losses: Losses) -> Result<Vec<Step>> {
    let mut repairs = BTreeMap::<Repair, Vec<Slot>>::new();
    let heirs = heirs(survey, ownerless)?;
    let held: SlotSet = holders.keys().copied().collect();
    for slot in survey.open_slots().union(&held).union(ownerless).iter() {
        let holders = holders.get(&slot).map_or(&[][..], Vec::as_slice);
        let heir = heirs.iter().find(|(_, slots)| slots.contains(slot)).map(|(heir, _)| *heir);
        for repair in repairs_of(survey, slot, heir, holders, losses)? {
            repairs.entry(repair).or_default().push(slot);
        }
    }
    let node = |id| survey.node(id).expect("repairs name surveyed nodes");
    let peer = |id| node(id).peer().clone();
    let step = |(repair, slots): (Repair, Vec<Slot>)| {
        let slots = slots.into_iter().collect();
        match repair {
            Repair::Assign { node } => Ok(Step::Assign { slots, node: peer(node) }),
            Repair::Move { from, to } => move_step(slots, node(from), node(to), Method::KeyByKey),
            Repair::Close { node } => Ok(Step::Close { slots, node: peer(node) }),
            Repair::Return { from, to } => Ok(Step::Return {
                slots,
                from: peer(from),
                to: peer(to),
                discard_duplicates: losses.duplicates,
            }),
        }
    };
    repairs.into_iter().map(step).collect()
}

/// Shares ownerless slots among the masters, so that their counts come closer.
fn heirs<'a>(survey: &'a Survey, ownerless: &SlotSet) -> Result<Vec<(&'a Node, SlotSet)>> {
    let masters: Vec<_> = survey.masters().collect();
    ensure!(!masters.is_empty(), "no master answers");
    let fair_share = Slot::COUNT.div_ceil(masters.len());
    let shortfalls: Vec<_> =
        masters.iter().map(|master| fair_share.saturating_sub(master.slots().len()) as f64).collect();
    let mut slots = ownerless.iter();
    let shares =
        apportion(ownerless.len(), &shortfalls).into_iter().map(|count| slots.by_ref().take(count).collect());
    Ok(masters.into_iter().zip(shares).collect())
}

/// What one slot needs. It has an `heir` if it has no live owner.
fn repairs_of(
    survey: &Survey,
    slot: Slot,
    heir: Option<&Node>,
    holders: &[(&Node, i64)],
    losses: Losses,
) -> Result<Vec<Repair>> {
    let open_on = |master: &Node| master.report.as_ref().ok()?.view.open.get(&slot).copied();
    let fullest = holders.iter().max_by_key(|(_, keys)| *keys).map(|(holder, _)| *holder);
    let claimant =
        survey.masters().filter(|master| master.slots().contains(slot)).max_by_key(|node| node.member.epoch);
    let mut repairs = Vec::new();
    let first_owner = claimant.or(fullest).or(heir).expect("a slot has a live owner or an heir");
    let mut owner = first_owner;
    if claimant.is_none() {
        repairs.push(Repair::Assign { node: owner.id() });
    } else {
        let announced = match open_on(owner) {
            Some(SlotMove::MigratingTo(target)) => survey.node(target),
            _ => None,
        };
        let importer =
            survey.masters().find(|master| matches!(open_on(master), Some(SlotMove::ImportingFrom(_))));
        // After a failover the target's keys are on its successor, which may not know of the move.
        let successor = announced.map(|target| survey.master_of(target).unwrap_or(target));
        let is_moving = announced.is_some() || importer.is_some();
        match fullest.or(importer).or(successor).filter(|target| is_moving && target.id() != owner.id()) {
            Some(target) if target.report.is_ok() => {
                repairs.push(Repair::Move { from: owner.id(), to: target.id() });
                owner = target;
            }
            Some(target) => ensure!(
                losses.unreachable,
                "{target} is unreachable, and may hold keys of slot {slot}; `fix --abandon-unreachable` gives them up"
            ),
            None => {}
        }
    }
    if owner.id() == first_owner.id() && open_on(owner).is_some() {
        repairs.push(Repair::Close { node: owner.id() });
    }
    for other in survey.masters().filter(|master| ![owner.id(), first_owner.id()].contains(&master.id())) {
        if open_on(other).is_some() || holders.iter().any(|(holder, _)| holder.id() == other.id()) {
            repairs.push(Repair::Return { from: other.id(), to: owner.id() });
        }
    }
    Ok(repairs)
}

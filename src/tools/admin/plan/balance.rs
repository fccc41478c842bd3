//! `reshard`, `rebalance` and draining: which slots move where.

use super::{ensure_compatible, repair};
use crate::base::slot::Slot;
use crate::cluster::SlotSet;
use crate::tools::admin::arguments::{Moving, Rebalance, Reshard};
use crate::tools::admin::check::survey_at_rest;
use crate::tools::admin::error::{Result, ensure};
use crate::tools::admin::network::Network;
use crate::tools::admin::step::{Method, Plan, Step, describe_slots};
use crate::tools::admin::survey::{Node, Survey};

/// The masters' slots as they will be after the steps planned so far.
pub struct Ledger<'a> {
    pub plan: Plan,
    holdings: Vec<(&'a Node, SlotSet)>,
    moving: &'a Moving,
}

pub fn reshard(arguments: &Reshard, network: &mut Network) -> Result<Plan> {
    let survey = survey_at_rest(&arguments.cluster, network)?;
    let mut ledger = Ledger::open(&survey, &arguments.moving, network)?;
    let target = ledger.position(survey.find_master(&arguments.to)?);
    let mut sources: Vec<_> = (0..ledger.holdings.len()).filter(|&master| master != target).collect();
    if arguments.from != ["all"] {
        let named = arguments.from.iter().map(|name| Ok(ledger.position(survey.find_master(name)?)));
        let named: Vec<_> = named.collect::<Result<_>>()?;
        ensure!(!named.contains(&target), "{} cannot be both source and target", ledger.holdings[target].0);
        sources.retain(|source| named.contains(source));
    }
    if let Some(range) = &arguments.range {
        for source in sources {
            ledger.transfer(range.intersection(&ledger.holdings[source].1), source, target)?;
        }
    } else {
        let wanted = arguments.slots.map_or(0, usize::from);
        let held: Vec<_> = sources.iter().map(|&source| ledger.held(source)).collect();
        let available: usize = held.iter().sum();
        ensure!(wanted <= available, "cannot move {wanted} slots: the sources have only {available}");
        let weights: Vec<_> = held.iter().map(|&count| count as f64).collect();
        for (source, count) in sources.into_iter().zip(apportion(wanted, &weights)) {
            ledger.transfer_some(count, source, target)?;
        }
    }
    Ok(ledger.plan)
}

pub fn rebalance(arguments: &Rebalance, network: &mut Network) -> Result<Plan> {
    let survey = survey_at_rest(&arguments.cluster, network)?;
    let mut ledger = Ledger::open(&survey, &arguments.moving, network)?;
    let mut weights = vec![1.0; ledger.holdings.len()];
    for (name, weight) in &arguments.weight {
        // A master that gives away its last slot may become a replica, and a second run still names it.
        if *weight > 0.0 || survey.find(name)?.is_master() {
            weights[ledger.position(survey.find_master(name)?)] = *weight;
        }
    }
    ensure!(weights.iter().any(|&weight| weight > 0.0), "at least one master needs a weight above 0");
    let goals = apportion(Slot::COUNT, &weights);
    let is_close = |(master, &goal): (usize, &usize)| {
        ledger.held(master).abs_diff(goal) * 100 <= goal * usize::from(arguments.threshold)
    };
    if !goals.iter().enumerate().all(is_close) {
        ledger.reach(&goals)?;
    }
    Ok(ledger.plan)
}

impl<'a> Ledger<'a> {
    /// Begins with the steps that finish interrupted moves. Refuses a cluster that is not serving every slot.
    pub fn open(survey: &'a Survey, moving: &'a Moving, network: &mut Network) -> Result<Self> {
        let unowned = survey.unowned_slots();
        ensure!(unowned.is_empty(), "no node owns {}; run `fix` first", describe_slots(&unowned));
        for owner in survey.nodes.iter().filter(|node| !node.slots().is_empty()) {
            owner.reachable()?;
        }
        let mut plan = Plan::new(survey);
        plan.steps = repair::finish_open_moves(survey, network)?;
        let mut holdings: Vec<_> = survey.masters().map(|master| (master, master.slots().clone())).collect();
        for step in &plan.steps {
            let Step::Move { slots, to, .. } = step else { continue };
            for (master, held) in &mut holdings {
                *held = if master.id() == to.id { held.union(slots) } else { held.without(slots) };
            }
        }
        Ok(Self { plan, holdings, moving })
    }

    /// Gives all of a master's slots to the other masters that have slots, the poorest first.
    pub fn drain(&mut self, master: &Node) -> Result {
        let leaving = self.position(master);
        let mut goals: Vec<_> = (0..self.holdings.len()).map(|master| self.held(master)).collect();
        let mut heirs: Vec<_> = (0..goals.len()).filter(|&heir| heir != leaving).collect();
        ensure!(!heirs.is_empty(), "{master} is the only master, so its keys have nowhere to go");
        if heirs.iter().any(|&heir| goals[heir] > 0) {
            heirs.retain(|&heir| goals[heir] > 0);
        }
        for _ in 0..std::mem::take(&mut goals[leaving]) {
            let poorest = heirs.iter().copied().min_by_key(|&heir| goals[heir]).expect("there is an heir");
            goals[poorest] += 1;
        }
        self.reach(&goals)
    }

    /// Moves as few slots as give each master its goal.
    fn reach(&mut self, goals: &[usize]) -> Result {
        for source in 0..goals.len() {
            for target in 0..goals.len() {
                let surplus = self.held(source).saturating_sub(goals[source]);
                let deficit = goals[target].saturating_sub(self.held(target));
                self.transfer_some(surplus.min(deficit), source, target)?;
            }
        }
        Ok(())
    }

    fn transfer_some(&mut self, count: usize, source: usize, target: usize) -> Result {
        self.transfer(self.holdings[source].1.iter().take(count).collect(), source, target)
    }

    fn transfer(&mut self, slots: SlotSet, source: usize, target: usize) -> Result {
        if slots.is_empty() {
            return Ok(());
        }
        let (from, to) = (self.holdings[source].0, self.holdings[target].0);
        let (sender, receiver) = (from.reachable()?, to.reachable()?);
        // The commands are the same, but each product streams slots in a protocol of its own.
        let both_can = sender.moves_atomically
            && receiver.moves_atomically
            && sender.software.product == receiver.software.product;
        let method = if both_can && !self.moving.key_by_key { Method::Atomic } else { Method::KeyByKey };
        self.holdings[source].1 = self.holdings[source].1.without(&slots);
        self.holdings[target].1 = self.holdings[target].1.union(&slots);
        self.plan.steps.push(move_step(slots, from, to, method)?);
        Ok(())
    }

    fn held(&self, master: usize) -> usize {
        self.holdings[master].1.len()
    }

    fn position(&self, master: &Node) -> usize {
        self.holdings
            .iter()
            .position(|(node, _)| node.id() == master.id())
            .expect("it is a master that answered")
    }
}

/// A move, unless the target cannot read the data.
pub fn move_step(slots: SlotSet, from: &Node, to: &Node, method: Method) -> Result<Step> {
    ensure_compatible(from, to)?;
    Ok(Step::Move { slots, from: from.peer().clone(), to: to.peer().clone(), method })
}

/// Splits `total` into whole parts in proportion to the weights, of which one must be positive.
pub fn apportion(total: usize, weights: &[f64]) -> Vec<usize> {
    let sum: f64 = weights.iter().sum();
    let (mut weight_so_far, mut given) = (0.0, 0);
    let part = |weight| {
        weight_so_far += weight;
        let due = (weight_so_far / sum * total as f64).round() as usize;
        due - std::mem::replace(&mut given, due)
    };
    weights.iter().map(part).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::apportion;

    proptest! {
        #[test]
        fn parts_add_up_and_never_exceed_what_is_held(held in prop::collection::vec(0..6000usize, 1..8), share in 0.0..=1.0) {
            let available: usize = held.iter().sum();
            prop_assume!(available > 0);
            for wanted in [(available as f64 * share) as usize, available] {
                let parts = apportion(wanted, &held.iter().map(|&count| count as f64).collect::<Vec<_>>());
                prop_assert_eq!(parts.iter().sum::<usize>(), wanted);
                prop_assert!(parts.iter().zip(&held).all(|(part, held)| part <= held));
            }
        }
    }
}

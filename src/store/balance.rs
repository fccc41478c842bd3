//! Decides which slots should move between a node's shards.

use super::{Placement, ShardId};
use crate::base::slot::Slot;

/// A shard is overloaded from this multiple of the mean on, and relieved down to the second.
const OVERLOADED: f32 = 1.25;
const RELIEVED: f32 = 1.05;
/// Moves must take this much off the busiest shard to be worth their pause.
const LEAST_GAIN: f32 = 0.1;
/// With fewer samples for each shard, chance alone would look like skew.
const LEAST_SAMPLES: f32 = 200.0;
/// Slot counts within this share of the mean are even enough.
const COUNT_TOLERANCE: f32 = 0.1;

/// A slot that this node serves.
#[derive(Clone, Copy, Debug)]
pub struct SlotLoad {
    pub slot: Slot,
    /// The slot's recent sampled requests.
    pub load: f32,
    /// An operator has placed the slot.
    pub is_fixed: bool,
}

/// Moves that even out the load, if it is clearly skewed and can be. One slot is never split.
pub fn by_load(placement: &Placement, slots: &[SlotLoad]) -> Vec<(Slot, ShardId)> {
    let mut shards = Shards::new(placement, slots, |slot| slot.load);
    let (mean, worst) = (shards.mean(), shards.weights[shards.heaviest()]);
    if mean < LEAST_SAMPLES || worst < mean * OVERLOADED {
        return Vec::new();
    }
    loop {
        let (from, to) = (shards.heaviest(), shards.lightest());
        // The hottest slot that narrows the gap clearly, rather than turn it round.
        let most = (shards.weights[from] - shards.weights[to]) * 0.7;
        let fitting = shards.movable[from].partition_point(|slot| slot.load <= most).checked_sub(1);
        match fitting.filter(|&index| shards.movable[from][index].load > 0.0) {
            Some(index) if shards.weights[from] > mean * RELIEVED => {
                let slot = shards.movable[from].remove(index);
                shards.shift(slot.slot, slot.load, from, to);
            }
            _ => break,
        }
    }
    if shards.weights[shards.heaviest()] > worst * (1.0 - LEAST_GAIN) { Vec::new() } else { shards.moves }
}

/// Moves that even out the numbers of slots. They take the coldest, and so leave the load as it is.
pub fn by_count(placement: &Placement, slots: &[SlotLoad]) -> Vec<(Slot, ShardId)> {
    let mut shards = Shards::new(placement, slots, |_| 1.0);
    let gap = |shards: &Shards| shards.weights[shards.heaviest()] - shards.weights[shards.lightest()];
    if gap(&shards) <= shards.mean() * COUNT_TOLERANCE {
        return Vec::new();
    }
    shards.movable.iter_mut().for_each(|slots| slots.reverse());
    while gap(&shards) > 1.0 {
        let (from, to) = (shards.heaviest(), shards.lightest());
        let Some(coldest) = shards.movable[from].pop() else { break };
        shards.shift(coldest.slot, 1.0, from, to);
    }
    shards.moves
}

struct Shards {
    weights: Vec<f32>,
    /// Each shard's slots that may move, coldest first.
    movable: Vec<Vec<SlotLoad>>,
    moves: Vec<(Slot, ShardId)>,
}

impl Shards {
    fn new(placement: &Placement, slots: &[SlotLoad], weight: impl Fn(&SlotLoad) -> f32) -> Shards {
        let count = placement.shard_count();
        let mut shards =
            Shards { weights: vec![0.0; count], movable: vec![Vec::new(); count], moves: Vec::new() };
        for slot in slots {
            let owner = placement.owner(slot.slot).index();
            shards.weights[owner] += weight(slot);
            shards.movable[owner].extend((!slot.is_fixed).then_some(slot));
        }
        shards.movable.iter_mut().for_each(|slots| slots.sort_by(|a, b| a.load.total_cmp(&b.load)));
        shards
    }

    fn mean(&self) -> f32 {
        self.weights.iter().sum::<f32>() / self.weights.len() as f32
    }

    fn heaviest(&self) -> usize {
        (0..self.weights.len()).max_by(|&a, &b| self.weights[a].total_cmp(&self.weights[b])).unwrap_or(0)
    }

    fn lightest(&self) -> usize {
        (0..self.weights.len()).min_by(|&a, &b| self.weights[a].total_cmp(&self.weights[b])).unwrap_or(0)
    }

    fn shift(&mut self, slot: Slot, weight: f32, from: usize, to: usize) {
        self.weights[from] -= weight;
        self.weights[to] += weight;
        self.moves.push((slot, ShardId(to as u8)));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn slots(loads: &[f32]) -> Vec<SlotLoad> {
        Slot::all().zip(loads).map(|(slot, &load)| SlotLoad { slot, load, is_fixed: false }).collect()
    }

    #[test]
    fn hot_slots_on_one_shard_are_spread_unless_they_are_fixed() {
        let (placement, mut slots) = (Placement::even(4), slots(&[1000.0; 4]));
        let mut targets: Vec<_> = by_load(&placement, &slots).iter().map(|moved| moved.1.0).collect();
        targets.sort_unstable();
        assert_eq!(targets, [1, 2, 3]);
        slots.iter_mut().for_each(|slot| slot.is_fixed = true);
        assert_eq!(by_load(&placement, &slots), []);
    }

    #[test]
    fn one_hot_slot_or_a_light_load_moves_nothing() {
        assert_eq!(by_load(&Placement::even(4), &slots(&[1e6, 10.0, 10.0])), []);
        assert_eq!(by_load(&Placement::even(4), &slots(&[10.0; 16])), []);
    }

    #[test]
    fn counts_are_evened_with_the_coldest_slots() {
        let moves = by_count(&Placement::even(2), &slots(&[9.0, 0.0, 7.0, 1.0]));
        assert_eq!(
            moves.iter().map(|(slot, to)| (slot.number(), to.0)).collect::<Vec<_>>(),
            [(1, 1), (3, 1)]
        );
    }

    proptest! {
        #[test]
        fn a_steady_load_comes_to_rest(loads in prop::collection::vec(0..2000u16, 1..60), shards in 2..9usize) {
            let slots = slots(&loads.into_iter().map(f32::from).collect::<Vec<_>>());
            let mut placement = Placement::even(shards);
            let mut round = || {
                let moves = by_load(&placement, &slots);
                moves.iter().for_each(|&(slot, to)| placement.assign(slot, to));
                moves.len()
            };
            prop_assert!((0..4).any(|_| round() == 0));
        }
    }
}

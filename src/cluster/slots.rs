//! A set of slots, kept as sorted ranges because nodes own few and long ones.

use std::fmt;

use smallvec::SmallVec;

use crate::base::slot::Slot;

/// A set of slots.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlotSet {
    /// Rising slot numbers at which membership flips: in at the first, out at the second, and so on.
    edges: SmallVec<[u16; 4]>,
}

impl SlotSet {
    /// The size of the bus's bitmap: bit `slot % 8` of byte `slot / 8`.
    pub const BITMAP_LEN: usize = Slot::COUNT / 8;

    /// The slots from `first` to `last`, both included.
    pub fn range(first: Slot, last: Slot) -> SlotSet {
        let edges = if first <= last { &[first.number(), last.number() + 1][..] } else { &[] };
        SlotSet { edges: SmallVec::from_slice(edges) }
    }

    pub fn single(slot: Slot) -> SlotSet {
        SlotSet::range(slot, slot)
    }

    /// The union of ranges, each given by its first and last slot, in any order.
    pub fn from_ranges(mut ranges: Vec<(Slot, Slot)>) -> SlotSet {
        ranges.sort_unstable();
        let mut edges = SmallVec::new();
        for (first, last) in ranges.into_iter().filter(|(first, last)| first <= last) {
            match edges.last_mut() {
                Some(end) if *end >= first.number() => *end = (last.number() + 1).max(*end),
                _ => edges.extend([first.number(), last.number() + 1]),
            }
        }
        SlotSet { edges }
    }

    pub fn from_bitmap(bitmap: &[u8; Self::BITMAP_LEN]) -> SlotSet {
        let mut edges = SmallVec::new();
        let mut carry = 0;
        for (index, bytes) in bitmap.as_chunks::<8>().0.iter().enumerate() {
            let word = u64::from_le_bytes(*bytes);
            let mut flips = word ^ (word << 1 | carry);
            carry = word >> 63;
            while flips != 0 {
                edges.push(index as u16 * 64 + flips.trailing_zeros() as u16);
                flips &= flips - 1;
            }
        }
        if carry == 1 {
            edges.push(Slot::COUNT as u16);
        }
        SlotSet { edges }
    }

    pub fn to_bitmap(&self) -> [u8; Self::BITMAP_LEN] {
        let mut bitmap = [0; Self::BITMAP_LEN];
        for (first, last) in self.ranges() {
            let (first, last) = (first.index(), last.index());
            let (head, tail) = (0xff << (first % 8), 0xff >> (7 - last % 8));
            if first / 8 == last / 8 {
                bitmap[first / 8] |= head & tail;
            } else {
                bitmap[first / 8] |= head;
                bitmap[first / 8 + 1..last / 8].fill(0xff);
                bitmap[last / 8] |= tail;
            }
        }
        bitmap
    }

    pub fn is_empty(&self) -> bool {
        self.edges.is_empty()
    }

    pub fn len(&self) -> usize {
        self.edges.chunks_exact(2).map(|pair| usize::from(pair[1] - pair[0])).sum()
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.edges.partition_point(|&edge| edge <= slot.number()) % 2 == 1
    }

    /// The first and last slot of each run, in rising order.
    pub fn ranges(&self) -> impl ExactSizeIterator<Item = (Slot, Slot)> + '_ {
        self.edges.chunks_exact(2).map(|pair| (slot(pair[0]), slot(pair[1] - 1)))
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> + '_ {
        self.edges.chunks_exact(2).flat_map(|pair| (pair[0]..pair[1]).map(slot))
    }

    pub fn union(&self, other: &SlotSet) -> SlotSet {
        self.combine(other, |mine, theirs| mine || theirs)
    }

    pub fn intersection(&self, other: &SlotSet) -> SlotSet {
        self.combine(other, |mine, theirs| mine && theirs)
    }

    pub fn without(&self, other: &SlotSet) -> SlotSet {
        self.combine(other, |mine, theirs| mine && !theirs)
    }

    pub fn overlaps(&self, other: &SlotSet) -> bool {
        let apart = self.edges.last() <= other.edges.first() || other.edges.last() <= self.edges.first();
        !apart && !self.intersection(other).is_empty()
    }

    fn combine(&self, other: &SlotSet, keep: impl Fn(bool, bool) -> bool) -> SlotSet {
        let (mine, theirs) = (&self.edges[..], &other.edges[..]);
        let mut edges = SmallVec::new();
        let (mut passed_mine, mut passed_theirs) = (0, 0);
        while let Some(&edge) = mine.get(passed_mine).into_iter().chain(theirs.get(passed_theirs)).min() {
            passed_mine += usize::from(mine.get(passed_mine) == Some(&edge));
            passed_theirs += usize::from(theirs.get(passed_theirs) == Some(&edge));
            if keep(passed_mine % 2 == 1, passed_theirs % 2 == 1) != (edges.len() % 2 == 1) {
                edges.push(edge);
            }
        }
        SlotSet { edges }
    }
}

fn slot(number: u16) -> Slot {
    Slot::new(number).expect("edges lie within the slots")
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> SlotSet {
        let mut bitmap = [0; Self::BITMAP_LEN];
        for slot in slots {
            bitmap[slot.index() / 8] |= 1 << (slot.index() % 8);
        }
        SlotSet::from_bitmap(&bitmap)
    }
}

/// As in `CLUSTER NODES`: `0-5460 7000`.
impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (first, last)) in self.ranges().enumerate() {
            write!(f, "{}{first}", if index == 0 { "" } else { " " })?;
            if first != last {
                write!(f, "-{last}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    /// Short runs near both ends of the slots, so that they touch and overlap often.
    fn model() -> impl Strategy<Value = BTreeSet<Slot>> {
        let run = (prop_oneof![0..200u16, 16_300..16_384u16], 1..80u16);
        prop::collection::vec(run, 0..5).prop_map(|runs| {
            runs.into_iter().flat_map(|(first, len)| first..first + len).filter_map(Slot::new).collect()
        })
    }

    proptest! {
        #[test]
        fn behaves_as_a_plain_set(left in model(), right in model()) {
            let set = |model: &BTreeSet<Slot>| model.iter().copied().collect::<SlotSet>();
            let (a, b) = (set(&left), set(&right));
            prop_assert!(a.iter().eq(left.iter().copied()));
            prop_assert_eq!(a.len(), left.len());
            prop_assert_eq!(a.union(&b), set(&(&left | &right)));
            prop_assert_eq!(a.union(&b), SlotSet::from_ranges(a.ranges().chain(b.ranges()).collect()));
            prop_assert_eq!(a.intersection(&b), set(&(&left & &right)));
            prop_assert_eq!(a.without(&b), set(&(&left - &right)));
            prop_assert_eq!(a.overlaps(&b), !left.is_disjoint(&right));
            prop_assert!(right.iter().all(|slot| a.contains(*slot) == left.contains(slot)));
            prop_assert_eq!(SlotSet::from_bitmap(&a.to_bitmap()), a);
        }
    }
}

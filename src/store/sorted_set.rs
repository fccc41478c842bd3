//! A sorted set: members and scores in turn in a listpack while it is small, then a map and a tree.
//!
//! Members are ordered by score, and those of equal score by their bytes. No score is NaN. Every kind of range
//! is first turned into ranks.

mod tree;

use std::ops::Range;

use self::tree::{Item, Tree};
use super::element::Either;
use super::listpack::Iter;
use super::record::Record;
use super::{Element, KeyHash, Keyed, Limits, Listpack, Map};
use crate::base::number::{FloatText, parse_float};

#[derive(Clone, Debug)]
pub struct SortedSet(Repr);

#[derive(Clone, Debug)]
enum Repr {
    Packed(Listpack),
    Indexed(Box<Indexed>),
}

/// The map and the tree share each record, whose value is the score.
#[derive(Clone, Debug, Default)]
struct Indexed {
    members: Map<Record>,
    order: Tree,
}

impl Default for SortedSet {
    fn default() -> SortedSet {
        SortedSet(Repr::Packed(Listpack::default()))
    }
}

impl SortedSet {
    /// Adopts members and scores in turn, if the scores are numbers, the members distinct and the order right.
    pub fn from_listpack(listpack: Listpack, limits: &Limits) -> Option<SortedSet> {
        let is_number = |(_, score): (_, Element)| packed_score(score).is_some();
        let is_valid = listpack.len().is_multiple_of(2)
            && listpack.iter().pairs().all(is_number)
            && PackedIter(listpack.iter()).map(|(member, score)| (score, member)).is_sorted()
            && !listpack.has_duplicates(2);
        let mut set = is_valid.then_some(SortedSet(Repr::Packed(listpack)))?;
        set.prepare_for(set.len(), limits);
        Some(set)
    }

    /// A set of these members, which are distinct, in the smallest form that the limits allow.
    pub fn from_members(mut members: Vec<(Element, f64)>, limits: &Limits) -> SortedSet {
        sort_by_score(&mut members);
        let mut set = SortedSet::default();
        set.prepare_for(members.len(), limits);
        for (member, score) in members {
            let member = member.text();
            set.convert_if_outgrown(&member, limits);
            match &mut set.0 {
                Repr::Packed(listpack) => insert_packed(listpack, listpack.end(), &member, score),
                Repr::Indexed(indexed) => indexed.insert_new(KeyHash::of(&member), &member, score),
            }
        }
        set
    }

    pub fn as_listpack(&self) -> Option<&Listpack> {
        if let Repr::Packed(listpack) = &self.0 { Some(listpack) } else { None }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Packed(listpack) => listpack.len() / 2,
            Repr::Indexed(indexed) => indexed.members.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// A big set goes by the name of what Redis uses for it, which clients and tools expect.
    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Repr::Packed(_) => "listpack",
            Repr::Indexed(_) => "skiplist",
        }
    }

    pub fn memory_usage(&self) -> usize {
        const TREE_BYTES_PER_ITEM: usize = 20;
        match &self.0 {
            Repr::Packed(listpack) => listpack.memory_usage(),
            Repr::Indexed(indexed) => indexed.members.estimated_bytes() + self.len() * TREE_BYTES_PER_ITEM,
        }
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Repr::Packed(listpack) => find_packed(listpack, member).map(|found| found.score),
            Repr::Indexed(indexed) => indexed.members.get(member).map(score_of),
        }
    }

    /// The member's rank and score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Repr::Packed(listpack) => find_packed(listpack, member).map(|found| (found.rank, found.score)),
            Repr::Indexed(indexed) => {
                let score = score_of(indexed.members.get(member)?);
                Some((indexed.order.count_while(|item| item.is_before(score, member)), score))
            }
        }
    }

    /// How many members have a score that passes a test, which holds up to some score and not above it.
    pub fn count_by_score(&self, test: impl Fn(f64) -> bool) -> usize {
        match &self.0 {
            Repr::Packed(listpack) => {
                PackedIter(listpack.iter()).take_while(|&(_, score)| test(score)).count()
            }
            Repr::Indexed(indexed) => indexed.order.count_while(|item| test(item.score)),
        }
    }

    /// As [`SortedSet::count_by_score`], by the members' bytes. It makes sense only if all scores are equal.
    pub fn count_by_member(&self, test: impl Fn(&[u8]) -> bool) -> usize {
        match &self.0 {
            Repr::Packed(listpack) => {
                listpack.iter().pairs().take_while(|(member, _)| test(&member.text())).count()
            }
            Repr::Indexed(indexed) => indexed.order.count_while(|item| test(item.record.key())),
        }
    }

    /// Members and scores, lowest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (Element<'_>, f64)> + Clone {
        self.range(0..self.len())
    }

    /// The members with these ranks, which end at the length or before.
    #[inline]
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (Element<'_>, f64)> + Clone {
        match &self.0 {
            Repr::Packed(listpack) => {
                let offsets = listpack.offset_of(ranks.start * 2)..listpack.offset_of(ranks.end * 2);
                Either::Small(PackedIter(listpack.between(offsets)))
            }
            Repr::Indexed(indexed) => {
                Either::Big(indexed.order.range(ranks).map(|item| (item.record.key().into(), item.score)))
            }
        }
    }

    /// As [`Map::scan`]. A packed set is visited whole.
    pub fn scan<'a>(
        &'a self,
        cursor: u32,
        count: usize,
        mut visit: impl FnMut((Element<'a>, f64)),
    ) -> Option<u32> {
        if let Repr::Indexed(indexed) = &self.0 {
            return indexed
                .members
                .scan(cursor, count, |record| visit((record.key().into(), score_of(record))));
        }
        self.iter().for_each(visit);
        None
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<(Element<'_>, f64)> {
        let rank = rng.choice(0..self.len())?;
        self.range(rank..self.len()).next()
    }

    /// Leaves the packed form at once if this many members, about to be added, are too many for it.
    #[inline]
    pub fn prepare_for(&mut self, len: usize, limits: &Limits) {
        if len > limits.zset_max_listpack_entries && matches!(self.0, Repr::Packed(_)) {
            self.unpack(len);
        }
    }

    /// Sets a member's score and says whether the member is new.
    pub fn insert(&mut self, member: &[u8], score: f64, limits: &Limits) -> bool {
        self.update(member, limits, |_| Some(score)).is_none()
    }

    /// Gives a member the score, if any, that `decide` chooses on seeing its present one, which is returned.
    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        limits: &Limits,
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        match &mut self.0 {
            Repr::Packed(listpack) => {
                let found = find_packed(listpack, member);
                let old = found.as_ref().map(|found| found.score);
                if let Some(score) = decide(old).filter(|&score| old != Some(score)) {
                    match found {
                        Some(found) => listpack.splice(found.offset, 2, &[]),
                        None => self.convert_if_outgrown(member, limits),
                    }
                    self.insert_new(member, score);
                }
                old
            }
            Repr::Indexed(indexed) => {
                let hash = KeyHash::of(member);
                let old = indexed.members.get_hashed(hash, member).map(score_of);
                match (old, decide(old)) {
                    (None, Some(score)) => indexed.insert_new(hash, member, score),
                    (Some(old), Some(score)) if old != score => indexed.rescore(hash, member, old, score),
                    _ => {}
                }
                old
            }
        }
    }

    /// Says whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Repr::Packed(listpack) => {
                listpack.find(member, 2).map(|(_, offset)| listpack.splice(offset, 2, &[])).is_some()
            }
            Repr::Indexed(indexed) => indexed
                .members
                .remove(member)
                .map(|record| indexed.unlink(member, score_of(&record)))
                .is_some(),
        }
    }

    /// Removes the members with these ranks, which end at the length or before.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Repr::Packed(listpack) => {
                listpack.splice(listpack.offset_of(ranks.start * 2), ranks.len() * 2, &[])
            }
            Repr::Indexed(indexed) => {
                for rank in ranks.rev() {
                    indexed.members.remove(indexed.order.remove_at(rank).record.key());
                }
            }
        }
    }

    fn insert_new(&mut self, member: &[u8], score: f64) {
        match &mut self.0 {
            Repr::Packed(listpack) => {
                let mut rest = PackedIter(listpack.iter());
                let mut offset = Listpack::START;
                while rest
                    .next()
                    .is_some_and(|(other, its_score)| (its_score, other) < (score, member.into()))
                {
                    offset = rest.0.offset();
                }
                insert_packed(listpack, offset, member, score);
            }
            Repr::Indexed(indexed) => indexed.insert_new(KeyHash::of(member), member, score),
        }
    }

    fn convert_if_outgrown(&mut self, member: &[u8], limits: &Limits) {
        if let Repr::Packed(listpack) = &self.0
            && (self.len() >= limits.zset_max_listpack_entries
                || member.len() > limits.zset_max_listpack_value
                || !listpack.can_fit(member.len()))
        {
            self.unpack(0);
        }
    }

    #[cold]
    fn unpack(&mut self, capacity: usize) {
        let mut indexed =
            Indexed { members: Map::with_capacity(capacity.max(self.len() + 1)), order: Tree::default() };
        for (member, score) in self.iter() {
            let member = member.text();
            indexed.insert_new(KeyHash::of(&member), &member, score);
        }
        self.0 = Repr::Indexed(Box::new(indexed));
    }
}

/// Puts members in the order of a sorted set.
pub fn sort_by_score(members: &mut [(Element, f64)]) {
    // Adding zero makes the two zeros equal.
    members.sort_unstable_by(|a, b| (a.1 + 0.0).total_cmp(&(b.1 + 0.0)).then_with(|| a.0.cmp(&b.0)));
}

impl Indexed {
    fn insert_new(&mut self, hash: KeyHash, member: &[u8], score: f64) {
        let record = Record::shared(member, &score.to_ne_bytes());
        self.order.insert(Item { score, record: record.clone() });
        self.members.insert_new(hash, record);
    }

    fn rescore(&mut self, hash: KeyHash, member: &[u8], old: f64, score: f64) {
        self.unlink(member, old);
        if let Some(record) = self.members.get_hashed_mut(hash, member) {
            record.set_value(&score.to_ne_bytes(), Record::shared);
            self.order.insert(Item { score, record: record.clone() });
        }
    }

    /// Takes a member out of the tree.
    fn unlink(&mut self, member: &[u8], score: f64) {
        self.order.remove_at(self.order.count_while(|item| item.is_before(score, member)));
    }
}

#[inline]
fn score_of(record: &Record) -> f64 {
    f64::from_ne_bytes(record.value().try_into().expect("a member's value is its score"))
}

struct Found {
    rank: usize,
    offset: usize,
    score: f64,
}

#[inline]
fn find_packed(listpack: &Listpack, member: &[u8]) -> Option<Found> {
    let (index, offset) = listpack.find(member, 2)?;
    Some(Found { rank: index / 2, offset, score: packed_score(listpack.iter_from(offset).nth(1)?)? })
}

fn insert_packed(listpack: &mut Listpack, offset: usize, member: &[u8], score: f64) {
    if score.abs() <= (1u64 << 62) as f64 && score as i64 as f64 == score {
        listpack.splice(offset, 0, &[member.into(), Element::Integer(score as i64)]);
    } else {
        listpack.splice(offset, 0, &[member.into(), FloatText::new(score).as_bytes().into()]);
    }
}

#[inline]
fn packed_score(element: Element) -> Option<f64> {
    match element {
        Element::Integer(score) => Some(score as f64),
        Element::Bytes(text) => parse_float(text),
    }
}

#[derive(Clone)]
struct PackedIter<'a>(Iter<'a>);

impl<'a> Iterator for PackedIter<'a> {
    type Item = (Element<'a>, f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some((self.0.next()?, packed_score(self.0.next()?)?))
    }
}

impl DoubleEndedIterator for PackedIter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let score = packed_score(self.0.next_back()?)?;
        Some((self.0.next_back()?, score))
    }
}

#[cfg(test)]
mod tests;

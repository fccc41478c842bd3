//! A set: an intset or a listpack while it is small, then a map.

mod intset;

use smallvec::SmallVec;

use self::intset::IntSet;
use super::element::Either;
use super::record::Record;
use super::{Element, KeyHash, Keyed, Limits, Listpack, Map};
use crate::base::number::parse_integer;

#[derive(Clone, Debug)]
pub struct Set(Repr);

#[derive(Clone, Debug)]
enum Repr {
    Integers(IntSet),
    Packed(Listpack),
    Table(Box<Map<Record>>),
}

impl Default for Set {
    fn default() -> Set {
        Set(Repr::Integers(IntSet::default()))
    }
}

impl Set {
    /// Adopts untrusted bytes if they are a well-formed intset.
    pub fn from_intset(bytes: impl Into<Box<[u8]>>, limits: &Limits) -> Option<Set> {
        let mut set = Set(Repr::Integers(IntSet::from_bytes(bytes.into())?));
        set.unpack_for(set.len(), limits);
        Some(set)
    }

    /// Adopts the members, unless one comes twice.
    pub fn from_listpack(listpack: Listpack, limits: &Limits) -> Option<Set> {
        let mut set = (!listpack.has_duplicates(1)).then_some(Set(Repr::Packed(listpack)))?;
        set.unpack_for(set.len(), limits);
        Some(set)
    }

    pub fn as_intset(&self) -> Option<&[u8]> {
        if let Repr::Integers(integers) = &self.0 { Some(integers.as_bytes()) } else { None }
    }

    pub(super) fn records_mut(&mut self) -> Option<&mut Box<Map<Record>>> {
        if let Repr::Table(map) = &mut self.0 { Some(map) } else { None }
    }

    pub fn as_listpack(&self) -> Option<&Listpack> {
        if let Repr::Packed(listpack) = &self.0 { Some(listpack) } else { None }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Integers(integers) => integers.len(),
            Repr::Packed(listpack) => listpack.len(),
            Repr::Table(map) => map.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Repr::Integers(_) => "intset",
            Repr::Packed(_) => "listpack",
            Repr::Table(_) => "hashtable",
        }
    }

    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Repr::Integers(integers) => integers.memory_usage(),
            Repr::Packed(listpack) => listpack.memory_usage(),
            Repr::Table(map) => map.estimated_bytes(),
        }
    }

    #[inline]
    pub fn contains<'a>(&self, member: impl Into<Element<'a>>) -> bool {
        let member = member.into();
        match &self.0 {
            Repr::Integers(integers) => member.integer().is_some_and(|value| integers.search(value).is_ok()),
            Repr::Packed(listpack) => listpack.find(&member.text(), 1).is_some(),
            Repr::Table(map) => map.contains(&member.text()),
        }
    }

    /// Takes at once the form that suits `len` members about to be added, beginning with `first`.
    #[inline]
    pub fn prepare_for(&mut self, first: &[u8], len: usize, limits: &Limits) {
        if self.is_empty() && (len > limits.set_max_intset_entries || parse_integer(first).is_none()) {
            self.0 = Repr::Packed(Listpack::default());
        }
        self.unpack_for(len, limits);
    }

    /// Says whether the member is new.
    pub fn insert(&mut self, member: &[u8], limits: &Limits) -> bool {
        let fits_listpack = |len: usize, longest: usize| {
            len < limits.set_max_listpack_entries && longest <= limits.set_max_listpack_value
        };
        match &mut self.0 {
            Repr::Integers(integers) => {
                if let Some(value) = parse_integer(member) {
                    let is_new = integers.insert(value);
                    if is_new {
                        self.unpack_for(self.len(), limits);
                    }
                    return is_new;
                }
                let longest = self.iter().map(|other| other.text().len()).fold(member.len(), usize::max);
                if fits_listpack(self.len(), longest) {
                    self.0 = Repr::Packed(self.iter().collect());
                } else {
                    self.unpack(0);
                }
            }
            Repr::Packed(listpack) => {
                if listpack.find(member, 1).is_some() {
                    return false;
                }
                if fits_listpack(listpack.len(), member.len()) && listpack.can_fit(member.len()) {
                    listpack.push(member);
                    return true;
                }
                self.unpack(0);
            }
            Repr::Table(map) => {
                let hash = KeyHash::of(member);
                let is_new = map.get_hashed(hash, member).is_none();
                if is_new {
                    map.insert_new(hash, Record::new(member, &[]));
                }
                return is_new;
            }
        }
        self.insert(member, limits)
    }

    /// Says whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Repr::Integers(integers) => {
                let index = parse_integer(member).and_then(|value| integers.search(value).ok());
                index.map(|index| integers.remove_at(index)).is_some()
            }
            Repr::Packed(listpack) => {
                listpack.find(member, 1).map(|(_, offset)| listpack.splice(offset, 1, &[])).is_some()
            }
            Repr::Table(map) => map.remove(member).is_some(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Element<'_>> + Clone {
        match &self.0 {
            Repr::Integers(integers) => Either::Small(Either::Small(integers.iter().map(Element::Integer))),
            Repr::Packed(listpack) => Either::Small(Either::Big(listpack.iter())),
            Repr::Table(map) => Either::Big(map.iter().map(|record| record.key().into())),
        }
    }

    /// As [`Map::scan`]. A packed set is visited whole.
    pub fn scan<'a>(&'a self, cursor: u32, count: usize, mut visit: impl FnMut(Element<'a>)) -> Option<u32> {
        if let Repr::Table(map) = &self.0 {
            return map.scan(cursor, count, |record| visit(record.key().into()));
        }
        self.iter().for_each(visit);
        None
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Element<'_>> {
        match &self.0 {
            Repr::Integers(integers) => Some(integers.get(rng.choice(0..integers.len())?).into()),
            Repr::Packed(listpack) => {
                listpack.iter_from(listpack.offset_of(rng.choice(0..listpack.len())?)).next()
            }
            Repr::Table(map) => map.random(rng).map(|record| record.key().into()),
        }
    }

    pub fn pop_random(&mut self, rng: &mut fastrand::Rng) -> Option<SmallVec<[u8; 64]>> {
        if let Repr::Packed(listpack) = &mut self.0 {
            let offset = listpack.offset_of(rng.choice(0..listpack.len())?);
            let member = SmallVec::from_slice(&listpack.iter_from(offset).next()?.text());
            listpack.splice(offset, 1, &[]);
            return Some(member);
        }
        let member = SmallVec::from_slice(&self.random(rng)?.text());
        self.remove(&member);
        Some(member)
    }

    #[inline]
    fn unpack_for(&mut self, len: usize, limits: &Limits) {
        let most = match self.0 {
            Repr::Integers(_) => limits.set_max_intset_entries.min(IntSet::MAX_LEN),
            Repr::Packed(_) => limits.set_max_listpack_entries,
            Repr::Table(_) => usize::MAX,
        };
        if len > most {
            self.unpack(len);
        }
    }

    #[cold]
    fn unpack(&mut self, capacity: usize) {
        let mut map = Map::with_capacity(capacity.max(self.len() + 1));
        for member in self.iter() {
            map.insert(Record::new(&member.text(), &[]));
        }
        self.0 = Repr::Table(Box::new(map));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn packed_forms_are_checked() {
        let limits = Limits::default();
        let len = |bytes: &[u8]| Set::from_intset(bytes, &limits).map(|set| set.len());
        assert_eq!(len(b"\x02\0\0\0\x02\0\0\0\xFF\xFF\x01\0"), Some(2));
        assert_eq!(len(b"\x02\0\0\0\x02\0\0\0\x01\0\x01\0"), None);
        assert_eq!(len(b"\x02\0\0\0\x03\0\0\0\x01\0\x02\0"), None);
        assert_eq!(len(b"\x01\0\0\0\x01\0\0\0\x01"), None);
        assert_eq!(len(b"\x02\0"), None);
        assert!(Set::from_listpack([1, 2, 1].into_iter().collect(), &limits).is_none());
    }

    fn member() -> impl Strategy<Value = Vec<u8>> {
        let integer = (-3..3i64, 0..4u32).prop_map(|(value, width)| (value << (15 * width)).to_string());
        prop_oneof![20 => integer, 1 => "[a0]{0,3}"].prop_map(String::into_bytes)
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(80))]

        #[test]
        fn behaves_as_a_plain_set_and_clones_stay_apart(
            edits in prop::collection::vec((0..6u8, member()), 0..40),
            max_integers in 0..20usize,
            max_entries in 0..20usize,
            seed: u64,
        ) {
            let limits =
                Limits { set_max_intset_entries: max_integers, set_max_listpack_entries: max_entries, ..Limits::default() };
            let (mut set, mut model, mut rng) = (Set::default(), BTreeSet::new(), fastrand::Rng::with_seed(seed));
            for (edit, member) in edits {
                let before = (set.clone(), model.clone());
                match edit {
                    0 => prop_assert_eq!(set.remove(&member), model.remove(&member)),
                    1 => prop_assert!(set.pop_random(&mut rng).map_or(model.is_empty(), |popped| model.remove(&popped[..]))),
                    _ => prop_assert_eq!(set.insert(&member, &limits), model.insert(member.clone())),
                }
                for (set, model) in [(&set, &model), (&before.0, &before.1)] {
                    prop_assert_eq!((set.len(), &set.iter().map(Element::to_vec).collect()), (model.len(), model));
                    prop_assert_eq!(set.contains(&member[..]), model.contains(&member));
                    prop_assert!(set.as_intset().is_none_or(|bytes| Set::from_intset(bytes, &limits).is_some()));
                }
            }
        }
    }
}

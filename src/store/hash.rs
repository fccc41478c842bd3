//! A hash: fields and values in turn in a listpack while it is small, then a map.

use super::element::Either;
use super::record::Record;
use super::{Element, KeyHash, Keyed, Limits, Listpack, Map};

#[derive(Clone, Debug)]
pub struct Hash(Repr);

#[derive(Clone, Debug)]
enum Repr {
    Packed(Listpack),
    Table(Box<Map<Record>>),
}

impl Default for Hash {
    fn default() -> Hash {
        Hash(Repr::Packed(Listpack::default()))
    }
}

impl Hash {
    /// Adopts fields and values in turn, unless a value is missing or a field comes twice.
    pub fn from_listpack(listpack: Listpack, limits: &Limits) -> Option<Hash> {
        if !listpack.len().is_multiple_of(2) || listpack.has_duplicates(2) {
            return None;
        }
        let mut hash = Hash(Repr::Packed(listpack));
        hash.prepare_for(hash.len(), limits);
        Some(hash)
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
            Repr::Packed(listpack) => listpack.len() / 2,
            Repr::Table(map) => map.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Repr::Packed(_) => "listpack",
            Repr::Table(_) => "hashtable",
        }
    }

    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Repr::Packed(listpack) => listpack.memory_usage(),
            Repr::Table(map) => map.estimated_bytes(),
        }
    }

    #[inline]
    pub fn get(&self, field: &[u8]) -> Option<Element<'_>> {
        match &self.0 {
            Repr::Packed(listpack) => listpack.iter_from(listpack.find(field, 2)?.1).nth(1),
            Repr::Table(map) => map.get(field).map(|record| record.value().into()),
        }
    }

    /// Leaves the packed form at once if this many fields, about to be added, are too many for it.
    #[inline]
    pub fn prepare_for(&mut self, len: usize, limits: &Limits) {
        if len > limits.hash_max_listpack_entries {
            self.unpack(len);
        }
    }

    /// Says whether the field is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8], limits: &Limits) -> bool {
        if let Repr::Packed(listpack) = &self.0
            && (field.len().max(value.len()) > limits.hash_max_listpack_value
                || !listpack.can_fit(field.len() + value.len()))
        {
            self.unpack(0);
        }
        match &mut self.0 {
            Repr::Packed(listpack) => {
                if let Some((_, offset)) = listpack.find(field, 2) {
                    listpack.splice(listpack.offset_after(offset), 1, &[value.into()]);
                    return false;
                }
                listpack.splice(listpack.end(), 0, &[field.into(), value.into()]);
                self.prepare_for(self.len(), limits);
            }
            Repr::Table(map) => {
                let hash = KeyHash::of(field);
                if let Some(record) = map.get_hashed_mut(hash, field) {
                    record.set_value(value, Record::new);
                    return false;
                }
                map.insert_new(hash, Record::new(field, value));
            }
        }
        true
    }

    /// Says whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        match &mut self.0 {
            Repr::Packed(listpack) => {
                listpack.find(field, 2).map(|(_, offset)| listpack.splice(offset, 2, &[])).is_some()
            }
            Repr::Table(map) => map.remove(field).is_some(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Element<'_>, Element<'_>)> + Clone {
        match &self.0 {
            Repr::Packed(listpack) => Either::Small(listpack.iter().pairs()),
            Repr::Table(map) => Either::Big(map.iter().map(pair)),
        }
    }

    /// As [`Map::scan`]. A packed hash is visited whole.
    pub fn scan<'a>(
        &'a self,
        cursor: u32,
        count: usize,
        mut visit: impl FnMut((Element<'a>, Element<'a>)),
    ) -> Option<u32> {
        if let Repr::Table(map) = &self.0 {
            return map.scan(cursor, count, |record| visit(pair(record)));
        }
        self.iter().for_each(visit);
        None
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<(Element<'_>, Element<'_>)> {
        match &self.0 {
            Repr::Packed(listpack) => {
                listpack.iter_from(listpack.offset_of(rng.choice(0..self.len())? * 2)).pairs().next()
            }
            Repr::Table(map) => map.random(rng).map(pair),
        }
    }

    #[inline]
    fn unpack(&mut self, capacity: usize) {
        if let Repr::Packed(listpack) = &self.0 {
            let mut map = Map::with_capacity(capacity.max(self.len()));
            for (field, value) in listpack.iter().pairs() {
                map.insert(Record::new(&field.text(), &value.text()));
            }
            self.0 = Repr::Table(Box::new(map));
        }
    }
}

#[inline]
fn pair(record: &Record) -> (Element<'_>, Element<'_>) {
    (record.key().into(), record.value().into())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_listpack_must_hold_distinct_pairs() {
        let adopt = |text: &str| {
            Hash::from_listpack(text.split(' ').map(str::as_bytes).collect(), &Limits::default())
        };
        assert_eq!(adopt("a 1 b a").map(|hash| hash.len()), Some(2));
        assert!(adopt("a 1 b").is_none());
        assert!(adopt("a 1 b 2 a 3").is_none());
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(60))]

        #[test]
        fn behaves_as_a_plain_map_and_clones_stay_apart(
            edits in prop::collection::vec(("[a01]{0,2}", prop::option::of("[a01]{0,5}")), 0..40),
            max_entries in 0..12usize,
            max_value in 3..7usize,
        ) {
            let limits =
                Limits { hash_max_listpack_entries: max_entries, hash_max_listpack_value: max_value, ..Limits::default() };
            let (mut hash, mut model) = (Hash::default(), BTreeMap::new());
            for (field, value) in edits {
                let before = (hash.clone(), model.clone());
                let field = field.into_bytes();
                match value.map(String::into_bytes) {
                    Some(value) => prop_assert_eq!(hash.insert(&field, &value, &limits), model.insert(field, value).is_none()),
                    None => prop_assert_eq!(hash.remove(&field), model.remove(&field).is_some()),
                }
                for (hash, model) in [(&hash, &model), (&before.0, &before.1)] {
                    let pairs: BTreeMap<_, _> = hash.iter().map(|(field, value)| (field.to_vec(), value.to_vec())).collect();
                    prop_assert_eq!((hash.len(), &pairs), (model.len(), model));
                    prop_assert!(model.iter().all(|(field, value)| hash.get(field) == Some(value[..].into())));
                    prop_assert!(hash.len() <= max_entries || hash.encoding() == "hashtable");
                }
            }
        }
    }
}

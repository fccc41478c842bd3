//! A hash: fields and values in turn in a listpack while it is small, then a map.

mod ttls;

pub(crate) use self::ttls::LiveHash;
use self::ttls::WithTtls;
use super::element::Either;
use super::record::Record;
use super::thin::ThinBox;
use super::{Element, KeyHash, Keyed, Limits, Listpack, Map};

/// It holds its fields until they are deleted, even those whose TTL has run out.
#[derive(Clone, Debug)]
pub struct Hash(Repr);

#[derive(Clone, Debug)]
enum Repr {
    Packed(Listpack),
    Boxed(Boxed),
}

/// A third variant of [`Repr`] would make the entry of every collection larger.
#[derive(Clone, Debug)]
enum Boxed {
    Table(ThinBox<Map<Record>>),
    WithTtls(ThinBox<WithTtls>),
}

/// Where the fields and values are, whether or not they have TTLs.
enum Fields<'a> {
    Packed(&'a Listpack),
    Table(&'a Map<Record>),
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

    pub(super) fn records_mut(&mut self) -> Option<&mut ThinBox<Map<Record>>> {
        match &mut self.0 {
            Repr::Packed(_) => None,
            Repr::Boxed(Boxed::Table(map)) => Some(map),
            Repr::Boxed(Boxed::WithTtls(ttls)) => ttls.fields.records_mut(),
        }
    }

    /// The fields and values, without any TTLs, if they are packed.
    pub fn as_listpack(&self) -> Option<&Listpack> {
        if let Fields::Packed(listpack) = self.fields() { Some(listpack) } else { None }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self.fields() {
            Fields::Packed(listpack) => listpack.len() / 2,
            Fields::Table(map) => map.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        match self.fields() {
            Fields::Packed(_) if self.has_ttls() => "listpackex",
            Fields::Packed(_) => "listpack",
            Fields::Table(_) => "hashtable",
        }
    }

    pub fn memory_usage(&self) -> usize {
        let ttl_bytes = self.ttls().map_or(0, |ttls| size_of::<WithTtls>() + ttls.deadlines.memory_usage());
        match self.fields() {
            Fields::Packed(listpack) => listpack.memory_usage() + ttl_bytes,
            Fields::Table(map) => map.estimated_bytes() + ttl_bytes,
        }
    }

    #[inline]
    pub fn get(&self, field: &[u8]) -> Option<Element<'_>> {
        match self.fields() {
            Fields::Packed(listpack) => listpack.iter_from(listpack.find(field, 2)?.1).nth(1),
            Fields::Table(map) => map.get(field).map(|record| record.value().into()),
        }
    }

    /// Leaves the packed form at once if this many fields, about to be added, are too many for it.
    #[inline]
    pub fn prepare_for(&mut self, len: usize, limits: &Limits) {
        if len > limits.hash_max_listpack_entries {
            self.unpack(len);
        }
    }

    /// Says whether the field is new. It has no TTL afterwards.
    #[inline]
    pub fn insert(&mut self, field: &[u8], value: &[u8], limits: &Limits) -> bool {
        self.persist(field);
        self.insert_keeping_ttl(field, value, limits)
    }

    /// Says whether the field is new.
    pub(crate) fn insert_keeping_ttl(&mut self, field: &[u8], value: &[u8], limits: &Limits) -> bool {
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
            Repr::Boxed(Boxed::WithTtls(ttls)) => {
                return ttls.fields.insert_keeping_ttl(field, value, limits);
            }
            Repr::Boxed(Boxed::Table(map)) => {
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
        self.persist(field);
        match &mut self.0 {
            Repr::Packed(listpack) => {
                listpack.find(field, 2).map(|(_, offset)| listpack.splice(offset, 2, &[])).is_some()
            }
            Repr::Boxed(Boxed::Table(map)) => map.remove(field).is_some(),
            Repr::Boxed(Boxed::WithTtls(ttls)) => ttls.fields.remove(field),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Element<'_>, Element<'_>)> + Clone {
        match self.fields() {
            Fields::Packed(listpack) => Either::Small(listpack.iter().pairs()),
            Fields::Table(map) => Either::Big(map.iter().map(pair)),
        }
    }

    /// As [`Map::scan`]. A packed hash is visited whole.
    pub fn scan<'a>(
        &'a self,
        cursor: u32,
        count: usize,
        mut visit: impl FnMut((Element<'a>, Element<'a>)),
    ) -> Option<u32> {
        if let Fields::Table(map) = self.fields() {
            return map.scan(cursor, count, |record| visit(pair(record)));
        }
        self.iter().for_each(visit);
        None
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<(Element<'_>, Element<'_>)> {
        match self.fields() {
            Fields::Packed(listpack) => {
                listpack.iter_from(listpack.offset_of(rng.choice(0..self.len())? * 2)).pairs().next()
            }
            Fields::Table(map) => map.random(rng).map(pair),
        }
    }

    #[inline(always)]
    fn fields(&self) -> Fields<'_> {
        let mut hash = self;
        loop {
            match &hash.0 {
                Repr::Packed(listpack) => return Fields::Packed(listpack),
                Repr::Boxed(Boxed::Table(map)) => return Fields::Table(map),
                Repr::Boxed(Boxed::WithTtls(ttls)) => hash = &ttls.fields,
            }
        }
    }

    #[inline]
    fn unpack(&mut self, capacity: usize) {
        let hash = if let Repr::Boxed(Boxed::WithTtls(ttls)) = &mut self.0 { &mut ttls.fields } else { self };
        if let Repr::Packed(listpack) = &hash.0 {
            let mut map = Map::with_capacity(capacity.max(hash.len()));
            for (field, value) in listpack.iter().pairs() {
                map.insert(Record::new(&field.text(), &value.text()));
            }
            hash.0 = Repr::Boxed(Boxed::Table(map.into()));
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

//! The TTLs of a hash's fields. A hash has a place for them only while some field has one.

use super::{Boxed, Hash, Repr};
use crate::store::{Element, Limits, SortedSet, UnixMs};

/// The latest deadline that a field can hold, in the year 10889. Redis's snapshots allow no later one.
const LATEST_DEADLINE: UnixMs = (1 << 48) - 1;

/// A hash in which at least one field has a TTL.
#[derive(Clone, Debug)]
pub(super) struct WithTtls {
    /// All fields and their values, as a hash without TTLs.
    pub fields: Hash,
    /// The fields that have a TTL, scored by their deadlines.
    pub deadlines: SortedSet,
    /// The lowest score in `deadlines`.
    earliest: UnixMs,
}

impl Hash {
    #[inline]
    pub(crate) fn has_ttls(&self) -> bool {
        self.ttls().is_some()
    }

    /// The earliest deadline of any field, past or not.
    #[inline]
    pub(crate) fn earliest_deadline(&self) -> Option<UnixMs> {
        self.ttls().map(|ttls| ttls.earliest)
    }

    #[inline]
    pub(crate) fn has_expired_fields(&self, now: UnixMs) -> bool {
        self.earliest_deadline().is_some_and(|deadline| deadline < now)
    }

    /// `None` for a field that is missing or has no TTL.
    #[inline]
    pub(crate) fn deadline(&self, field: &[u8]) -> Option<UnixMs> {
        self.ttls()?.deadlines.score(field).map(|score| score as UnixMs)
    }

    /// The fields that have a TTL, earliest first.
    pub(crate) fn deadlines(&self) -> impl Iterator<Item = (Element<'_>, UnixMs)> {
        let scored = self.ttls().into_iter().flat_map(|ttls| ttls.deadlines.iter());
        scored.map(|(field, score)| (field, score as UnixMs))
    }

    /// The same fields and values, without their TTLs.
    #[inline]
    pub(crate) fn without_ttls(&self) -> &Hash {
        self.ttls().map_or(self, |ttls| &ttls.fields)
    }

    /// Gives a TTL to a field, which must exist.
    pub(crate) fn set_deadline(&mut self, field: &[u8], deadline: UnixMs) {
        debug_assert!(self.get(field).is_some());
        if !self.has_ttls() {
            let ttls =
                WithTtls { fields: std::mem::take(self), deadlines: SortedSet::default(), earliest: 0 };
            self.0 = Repr::Boxed(Boxed::WithTtls(ttls.into()));
        }
        // Zero stands for no TTL in Redis's snapshots.
        let score = deadline.clamp(1, LATEST_DEADLINE) as f64;
        self.edit_ttls(|ttls| ttls.deadlines.insert(field, score, &Limits::default()));
    }

    /// Takes away a field's TTL, and says whether it had one.
    #[inline]
    pub(crate) fn persist(&mut self, field: &[u8]) -> bool {
        self.has_ttls() && self.edit_ttls(|ttls| ttls.deadlines.remove(field)) == Some(true)
    }

    /// Removes at most `limit` expired fields, earliest first, and adds their names to `removed`.
    pub(in crate::store) fn remove_expired(&mut self, now: UnixMs, limit: usize, removed: &mut Vec<Vec<u8>>) {
        let count = self.expired_len(now).min(limit);
        self.edit_ttls(|ttls| {
            for (field, _) in ttls.deadlines.range(0..count) {
                ttls.fields.remove(&field.text());
                removed.push(field.to_vec());
            }
            ttls.deadlines.remove_range(0..count);
        });
    }

    /// The hash as it reads at `now`.
    #[inline]
    pub(crate) fn live_at(&self, now: UnixMs) -> LiveHash<'_> {
        LiveHash { hash: self, hidden_before: self.has_expired_fields(now).then_some(now) }
    }

    fn expired_len(&self, now: UnixMs) -> usize {
        self.ttls().map_or(0, |ttls| ttls.deadlines.count_by_score(|score| (score as UnixMs) < now))
    }

    #[inline]
    pub(super) fn ttls(&self) -> Option<&WithTtls> {
        if let Repr::Boxed(Boxed::WithTtls(ttls)) = &self.0 { Some(ttls) } else { None }
    }

    /// Changes the TTLs, if there are any. The hash is a plain one again once the last has gone.
    #[inline(never)]
    fn edit_ttls<R>(&mut self, edit: impl FnOnce(&mut WithTtls) -> R) -> Option<R> {
        let Repr::Boxed(Boxed::WithTtls(ttls)) = &mut self.0 else { return None };
        let result = edit(ttls);
        let earliest = ttls.deadlines.iter().next().map(|(_, score)| score as UnixMs);
        match earliest {
            Some(earliest) => ttls.earliest = earliest,
            None => *self = std::mem::take(&mut ttls.fields),
        }
        Some(result)
    }
}

/// A hash without the fields that have expired but are not deleted yet.
#[derive(Clone, Copy)]
pub(crate) struct LiveHash<'a> {
    hash: &'a Hash,
    /// Fields with an earlier deadline are hidden. `None` if there are no such fields.
    hidden_before: Option<UnixMs>,
}

impl<'a> LiveHash<'a> {
    #[inline]
    pub fn len(self) -> usize {
        self.hash.len() - self.hidden_before.map_or(0, |now| self.hash.expired_len(now))
    }

    #[inline]
    pub fn hides_fields(self) -> bool {
        self.hidden_before.is_some()
    }

    #[inline]
    pub fn get(self, field: &[u8]) -> Option<Element<'a>> {
        self.hash.get(field).filter(|_| self.shows(field.into()))
    }

    /// `None` for a missing field, and `Some(None)` for one without a TTL.
    pub fn deadline(self, field: &[u8]) -> Option<Option<UnixMs>> {
        self.get(field).map(|_| self.hash.deadline(field))
    }

    /// The deadline of the field that will expire next.
    pub fn next_deadline(self) -> Option<UnixMs> {
        let deadlines = &self.hash.ttls()?.deadlines;
        let hidden = self.hash.len() - self.len();
        deadlines.range(hidden..deadlines.len()).next().map(|(_, score)| score as UnixMs)
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = (Element<'a>, Element<'a>)> {
        self.hash.iter().filter(move |&(field, _)| self.shows(field))
    }

    /// As [`Hash::scan`].
    pub fn scan(
        self,
        cursor: u32,
        count: usize,
        mut visit: impl FnMut((Element<'a>, Element<'a>)),
    ) -> Option<u32> {
        self.hash.scan(cursor, count, |pair| {
            if self.shows(pair.0) {
                visit(pair);
            }
        })
    }

    /// Whether [`LiveHash::random`] has to walk the fields.
    pub fn is_slow_to_pick(self) -> bool {
        self.hash.as_listpack().is_some() || self.is_mostly_hidden()
    }

    /// One field, each as likely as any other.
    pub fn random(self, rng: &mut fastrand::Rng) -> Option<(Element<'a>, Element<'a>)> {
        if self.is_mostly_hidden() {
            let rank = rng.choice(0..self.len())?;
            return self.iter().nth(rank);
        }
        std::iter::from_fn(|| self.hash.random(rng)).find(|&(field, _)| self.shows(field))
    }

    /// Whether drawing fields until a live one comes up would take too many tries.
    fn is_mostly_hidden(self) -> bool {
        const MOST_TRIES: usize = 100;
        self.hides_fields() && self.len() * MOST_TRIES < self.hash.len()
    }

    #[inline]
    fn shows(self, field: Element) -> bool {
        self.hidden_before
            .is_none_or(|now| self.hash.deadline(&field.text()).is_none_or(|deadline| deadline >= now))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    #[derive(Clone, Debug)]
    enum Edit {
        Insert,
        InsertKeepingTtl,
        Remove,
        Persist,
        SetDeadline(UnixMs),
        RemoveExpired(UnixMs),
    }

    fn edit() -> impl Strategy<Value = Edit> {
        prop_oneof![
            3 => prop::sample::select(vec![Edit::Insert, Edit::InsertKeepingTtl]),
            1 => prop::sample::select(vec![Edit::Remove, Edit::Persist]),
            4 => (1..20i64).prop_map(Edit::SetDeadline),
            1 => (1..20i64).prop_map(Edit::RemoveExpired),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(60))]

        #[test]
        fn behaves_as_a_map_of_deadlines_and_clones_stay_apart(
            // A long name unpacks the deadlines too.
            edits in prop::collection::vec(("[a01]|b{70}", edit()), 0..50),
            max_entries in 0..6usize,
            now in 1..20i64,
        ) {
            let limits = Limits { hash_max_listpack_entries: max_entries, ..Limits::default() };
            let (mut hash, mut model) = (Hash::default(), BTreeMap::<Vec<u8>, Option<UnixMs>>::new());
            for (field, edit) in edits {
                let (before, field) = ((hash.clone(), model.clone()), field.into_bytes());
                match edit {
                    Edit::Insert => prop_assert_eq!(hash.insert(&field, b"v", &limits), model.insert(field, None).is_none()),
                    Edit::InsertKeepingTtl => {
                        hash.insert_keeping_ttl(&field, b"v", &limits);
                        model.entry(field).or_default();
                    }
                    Edit::Remove => prop_assert_eq!(hash.remove(&field), model.remove(&field).is_some()),
                    Edit::Persist => prop_assert_eq!(hash.persist(&field), model.get_mut(&field).and_then(Option::take).is_some()),
                    Edit::SetDeadline(new) => {
                        if let Some(deadline) = model.get_mut(&field) {
                            *deadline = Some(new);
                            hash.set_deadline(&field, new);
                        }
                    }
                    Edit::RemoveExpired(now) => {
                        let mut removed = Vec::new();
                        hash.remove_expired(now, 2, &mut removed);
                        prop_assert_eq!(removed.len(), model.values().flatten().filter(|&&it| it < now).count().min(2));
                        prop_assert!(removed.iter().all(|field| model.remove(field).flatten().is_some_and(|it| it < now)));
                    }
                }
                for (hash, model) in [(&hash, &model), (&before.0, &before.1)] {
                    prop_assert_eq!((hash.len(), hash.earliest_deadline()), (model.len(), model.values().flatten().min().copied()));
                    let (live, mut model) = (hash.live_at(now), model.clone());
                    model.retain(|_, deadline| deadline.is_none_or(|deadline| deadline >= now));
                    let shown: BTreeMap<_, _> = live.iter().map(|(field, _)| (field.to_vec(), live.deadline(&field.text()).unwrap())).collect();
                    prop_assert_eq!((live.len(), &shown), (model.len(), &model));
                    prop_assert_eq!(live.next_deadline(), model.values().flatten().min().copied());
                    let picked = live.random(&mut fastrand::Rng::with_seed(now as u64));
                    prop_assert!(picked.map_or(model.is_empty(), |(field, _)| model.contains_key(&field.to_vec())));
                }
            }
        }
    }
}

//! The stream's containers against plain models.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;
use crate::store::Limits;
use crate::store::element::Element;
use crate::store::listpack::Listpack;

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Clone, Debug)]
enum Change {
    Append {
        gap: u64,
        names: Vec<u8>,
    },
    Delete(u64),
    Trim(TrimTo),
    /// Puts the last ID back to the last live entry's.
    Rewind,
}

/// Sequence numbers both rise and fall within a node.
fn id(number: u64) -> StreamId {
    StreamId { ms: number / 3, seq: number % 3 }
}

fn change() -> impl Strategy<Value = Change> {
    let append = (1..4u64, prop::collection::vec(0..2u8, 1..3));
    prop_oneof![
        12 => append.prop_map(|(gap, names)| Change::Append { gap, names }),
        6 => (0..8u64).prop_map(Change::Delete),
        1 => (0..30usize).prop_map(|len| Change::Trim(TrimTo::MaxLen(len))),
        1 => (0..60u64).prop_map(|number| Change::Trim(TrimTo::MinId(id(number)))),
        1 => Just(Change::Rewind),
    ]
}

fn plain<'a>(entries: impl Iterator<Item = StreamEntry<'a>>) -> Vec<(StreamId, Pairs)> {
    let pairs =
        |entry: &StreamEntry| entry.fields().map(|(name, value)| (name.to_vec(), value.to_vec())).collect();
    entries.map(|entry| (entry.id, pairs(&entry))).collect()
}

fn apply(change: Change, log: &mut StreamLog, model: &mut Vec<(StreamId, Pairs)>) {
    let last = log.history().last_id;
    let last = last.ms * 3 + last.seq;
    match change {
        Change::Append { gap, names } => {
            let value = last.to_string().into_bytes();
            let pairs: Vec<[&[u8]; 2]> = names.chunks(1).map(|name| [name, &value]).collect();
            log.append(id(last + gap), &pairs, &Limits { stream_node_max_entries: 4, ..Limits::default() });
            model.push((
                id(last + gap),
                pairs.iter().map(|[name, value]| (name.to_vec(), value.to_vec())).collect(),
            ));
        }
        Change::Delete(back) => {
            let (target, len) = (id(last.saturating_sub(back)), model.len());
            model.retain(|(id, _)| *id != target);
            assert_eq!(log.delete(target), model.len() < len);
        }
        Change::Trim(to) => {
            let excess = match to {
                TrimTo::MaxLen(len) => model.len().saturating_sub(len),
                TrimTo::MinId(min) => model.partition_point(|(id, _)| *id < min),
            };
            model.drain(..excess);
            assert_eq!(log.trim(Trim { to, approximate_limit: None }), excess);
        }
        Change::Rewind => {
            let last_id = model.last().map_or(StreamId::MIN, |(id, _)| *id);
            assert!(log.set_history(History { last_id, ..log.history() }));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn a_log_behaves_as_a_list(changes in prop::collection::vec(change(), 0..80), first in 0..60u64, last in 0..90u64) {
        let (mut log, mut model) = (StreamLog::default(), Vec::new());
        for change in changes {
            let before = (log.clone(), model.clone());
            apply(change, &mut log, &mut model);
            prop_assert_eq!(plain(before.0.iter()), before.1);
            prop_assert_eq!((log.len(), log.first_id()), (model.len(), model.first().map_or(StreamId::MIN, |entry| entry.0)));
        }
        let mut copy = StreamLog::default();
        prop_assert!(log.nodes_from(StreamId::MIN).all(|(base, node)| copy.adopt_node(base, node.clone())));
        prop_assert_eq!(&plain(copy.iter()), &model);

        model.retain(|entry| (id(first)..=id(last)).contains(&entry.0));
        prop_assert_eq!(&plain(log.range(id(first), id(last))), &model);
        model.reverse();
        prop_assert_eq!(plain(log.range(id(first), id(last)).rev()), model);
    }

    #[test]
    fn a_damaged_node_is_refused_or_usable(at in 0..22usize, damage in -1..9i64) {
        let mut log = StreamLog::default();
        for (number, name) in [(1, b"a"), (2, b"a"), (3, b"b")] {
            log.append(id(number), &[[name, b"1"]], &Limits::default());
        }
        let (base, node) = log.nodes_from(StreamId::MIN).next().unwrap();
        let damaged = node.iter().enumerate().map(|(index, element)| if index == at { Element::Integer(damage) } else { element });
        let mut copy = StreamLog::default();
        if copy.adopt_node(base, damaged.collect::<Listpack>()) {
            let ids: Vec<_> = copy.iter().rev().map(|entry| entry.id).collect();
            prop_assert_eq!(ids.len(), copy.len());
            prop_assert!(ids.into_iter().all(|id| copy.delete(id)));
        }
    }

    #[test]
    fn an_ordered_map_behaves_as_a_tree(changes in prop::collection::vec((0..600u16, 0..4u8), 0..900), first in 0..600u16, last in 0..600u16) {
        let (mut map, mut model) = (OrderedMap::default(), BTreeMap::new());
        for (key, value) in (0..300).map(|key| (key, 1)).chain(changes) {
            if value == 0 {
                prop_assert_eq!(map.remove(&key), model.remove(&key));
            } else {
                prop_assert_eq!(map.insert(key, value), model.insert(key, value));
            }
        }
        prop_assert!(map.len() == model.len() && map.iter().eq(&model));
        prop_assert!(map.range(first, last).eq(model.iter().filter(|(key, _)| (first..=last).contains(key))));
        prop_assert_eq!(map.floor(&first), model.range(..=first).next_back().map(|(key, _)| key));
    }
}

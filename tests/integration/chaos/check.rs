//! Reads a copy of the data and compares it with the history.

use std::collections::{BTreeMap, BTreeSet};

use ringshard::client::{Client, Error};

use super::history::{Effect, Id, Key, Outcome, Shape, Write};
use crate::support::*;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Violation {
    /// An acknowledged write is missing from this key.
    Lost(Id, Key),
    /// A write was applied twice, or is still in a list that it was popped from.
    Doubled(Id, Key),
    /// The key holds a write that was refused, or that was not sent to it.
    Unexpected(Id, Key),
    /// An atomic write is in only some of its keys.
    Torn(Id),
}

/// The ids in each key: as often as they were added, and in order where the type has one.
#[derive(PartialEq, Eq)]
pub struct Contents(pub BTreeMap<Key, Vec<Id>>);

impl Contents {
    /// Reads every key that the writes may have changed.
    pub fn read(client: &mut Client, writes: &[Write]) -> Result<Contents, Error> {
        let mut keys = BTreeSet::new();
        for write in writes {
            match &write.effect {
                Effect::Add(added) => keys.extend(added),
                Effect::Pop { from, .. } => keys.extend([*from, from.outbox()]),
            }
        }
        // A cluster's replica needs this, and a standalone node refuses it.
        client.call(&request!["READONLY"])?;
        let replies = client.pipeline(&keys.iter().copied().map(reading).collect::<Vec<_>>())?;
        if let Some(refusal) = replies.iter().find_map(Value::as_error) {
            return Err(Error::Refused(refusal.to_owned()));
        }
        Ok(Contents(keys.into_iter().zip(replies).map(|(key, reply)| (key, ids_in(key, &reply))).collect()))
    }

    #[track_caller]
    pub fn assert_matches(&self, writes: &[Write], place: &str) {
        let violations = self.violations(writes);
        assert!(violations.is_empty(), "{place}: {}", describe(&violations, writes));
    }

    pub fn violations(&self, writes: &[Write]) -> Vec<Violation> {
        let mut violations = Vec::new();
        // How often each write is accounted for in each key: by being there, or by having been taken from there.
        let mut counts = BTreeMap::<(Id, Key), usize>::new();
        for (&key, ids) in &self.0 {
            let origin = if key.shape == Shape::Outbox { Key { shape: Shape::Inbox, ..key } } else { key };
            ids.iter().for_each(|&id| *counts.entry((id, origin)).or_default() += 1);
        }
        let mut pops = UncertainPops::default();
        for write in writes {
            let Effect::Pop { from, id } = write.effect else { continue };
            match (from.shape, write.outcome, id) {
                (Shape::Jobs, Outcome::Acknowledged(_), Some(id)) => {
                    *counts.entry((id, from)).or_default() += 1
                }
                (Shape::Jobs, Outcome::Uncertain, Some(id)) => _ = pops.named.insert((id, from)),
                (Shape::Jobs, Outcome::Uncertain, None) => *pops.unanswered.entry(from).or_default() += 1,
                (Shape::Inbox, Outcome::Acknowledged(_), Some(id))
                    if !self.0[&from.outbox()].contains(&id) =>
                {
                    violations.push(Violation::Lost(id, from.outbox()));
                }
                _ => {}
            }
        }

        for (id, write) in writes.iter().enumerate() {
            let Effect::Add(keys) = &write.effect else { continue };
            if write.outcome == Outcome::Refused {
                continue;
            }
            let is_applied = keys.iter().any(|&key| counts.contains_key(&(id, key)));
            for &key in keys {
                match counts.remove(&(id, key)) {
                    Some(1) => {}
                    Some(_) => violations.push(Violation::Doubled(id, key)),
                    None if write.outcome == Outcome::Uncertain && !is_applied => {}
                    None if pops.account_for(id, key) => {}
                    None if write.outcome == Outcome::Uncertain => violations.push(Violation::Torn(id)),
                    None => violations.push(Violation::Lost(id, key)),
                }
            }
        }
        violations.extend(counts.into_keys().map(|(id, key)| Violation::Unexpected(id, key)));
        violations
    }
}

/// The `BLPOP`s that may or may not have taken effect.
#[derive(Default)]
struct UncertainPops {
    named: BTreeSet<(Id, Key)>,
    unanswered: BTreeMap<Key, usize>,
}

impl UncertainPops {
    /// Whether one of them can have taken this id. One without a reply explains one id at most.
    fn account_for(&mut self, id: Id, key: Key) -> bool {
        self.named.contains(&(id, key))
            || self.unanswered.get_mut(&key).filter(|left| **left > 0).map(|left| *left -= 1).is_some()
    }
}

pub fn describe(violations: &[Violation], writes: &[Write]) -> String {
    let line = |violation: &Violation| {
        let (Violation::Lost(id, _)
        | Violation::Doubled(id, _)
        | Violation::Unexpected(id, _)
        | Violation::Torn(id)) = violation;
        format!("\n{violation:?} of {:?}", writes.get(*id))
    };
    let first: String = violations.iter().take(10).map(line).collect();
    format!("{} violations in {} writes{first}", violations.len(), writes.len())
}

fn reading(key: Key) -> Request {
    let name = key.name();
    match key.shape {
        Shape::Text | Shape::Counter(_) | Shape::Value(_) => request!["GET", name],
        Shape::List | Shape::Jobs | Shape::Inbox | Shape::Outbox => request!["LRANGE", name, 0, -1],
        Shape::Hash => request!["HGETALL", name],
        Shape::Set => request!["SMEMBERS", name],
        Shape::SortedSet => request!["ZRANGE", name, 0, -1, "WITHSCORES"],
        Shape::Stream => request!["XRANGE", name, "-", "+"],
    }
}

fn ids_in(key: Key, reply: &Value) -> Vec<Id> {
    let mut ids: Vec<_> = match key.shape {
        _ if reply.is_nil() => Vec::new(),
        Shape::Text | Shape::Value(_) => {
            reply.as_str().unwrap().split_whitespace().map(|id| id.parse().unwrap()).collect()
        }
        Shape::Counter(id) => vec![id; number(reply)],
        Shape::List | Shape::Jobs | Shape::Inbox | Shape::Outbox | Shape::Set => {
            reply.items().iter().map(number).collect()
        }
        Shape::Hash | Shape::SortedSet => {
            reply.pairs().into_iter().flat_map(|(id, times)| vec![number(id); number(times)]).collect()
        }
        Shape::Stream => reply.items().iter().map(|entry| number(&entry.items()[1].items()[1])).collect(),
    };
    if matches!(key.shape, Shape::Hash | Shape::Set) {
        ids.sort_unstable();
    }
    ids
}

pub fn number(value: &Value) -> usize {
    value.as_integer().unwrap_or_else(|| panic!("expected a number, got {value}")) as usize
}

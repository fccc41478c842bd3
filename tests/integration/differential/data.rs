//! Everything a server holds, read through ordinary commands, so that any two servers can be compared.

use std::collections::{BTreeMap, BTreeSet};

use super::{redis, rules};
use crate::support::*;

/// Each key, by database and name.
#[derive(PartialEq)]
pub struct Data(BTreeMap<(u32, Value), Entry>);

#[derive(Debug, PartialEq)]
struct Entry {
    kind: String,
    deadline: i64,
    content: Value,
    /// Of those fields of a hash that have one.
    field_deadlines: BTreeMap<Value, i64>,
}

/// Requires that a copy (a replica, a reloaded file) has exactly the original's keys, values and deadlines.
#[track_caller]
pub fn assert_same_data(original: &Server, copy: &Server) {
    Data::of(original).assert_same_as(&Data::of(copy));
}

impl Data {
    /// Reads a server that nobody is writing to. It may be a replica, or a node of a cluster.
    #[track_caller]
    pub fn of(server: &Server) -> Self {
        let mut connection = server.connect();
        connection.call("READONLY");
        let keyspace = connection.text("INFO keyspace");
        let databases =
            keyspace.lines().filter_map(|line| line.strip_prefix("db")?.split_once(':')?.0.parse().ok());
        let mut entries = BTreeMap::new();
        for database in databases {
            connection.run(request!["SELECT", database]);
            let keys = connection.run("KEYS *").items().to_vec();
            let names = || keys.iter().map(|key| key.as_bytes().unwrap());
            let kinds = connection.pipeline(names().map(|key| request!["TYPE", key]));
            let deadlines = connection.pipeline(names().map(|key| request!["PEXPIRETIME", key]));
            let contents = connection.pipeline(names().zip(&kinds).map(|(key, kind)| reading(key, kind)));
            for (((key, kind), deadline), content) in keys.into_iter().zip(kinds).zip(deadlines).zip(contents)
            {
                assert!(content.as_error().is_none(), "cannot read {key}: {content}");
                let (kind, deadline) = (kind.to_string(), deadline.as_integer().unwrap());
                let has_field_ttls = kind == "hash" && server.spec.kind != Kind::Redis;
                let field_deadlines = if has_field_ttls {
                    field_deadlines(&mut connection, &key, &content)
                } else {
                    BTreeMap::new()
                };
                entries.insert(
                    (database, key),
                    Entry { content: canonical(&kind, content), kind, deadline, field_deadlines },
                );
            }
        }
        Self(entries)
    }

    /// Without what this peer and Ringshard may see differently in the same data.
    pub(super) fn comparable_with(mut self, peer: Kind) -> Self {
        for entry in self.0.values_mut().filter(|entry| entry.kind == "stream" && redis::is_redis_8(peer)) {
            entry.content = redis::without_estimates(entry.content.clone());
        }
        self
    }

    /// How many keys there are.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[track_caller]
    pub fn assert_same_as(&self, other: &Self) {
        if let Some(difference) = self.first_difference(other, |one, other| one == other) {
            panic!("{difference}");
        }
    }

    /// For servers that ran the same commands, each by its own clock.
    pub(super) fn difference_beyond_timing(&self, other: &Self) -> Option<String> {
        self.first_difference(other, |one, other| rules::deadlines_are_alike(one, other, true))
    }

    fn first_difference(&self, other: &Self, deadlines_match: fn(i64, i64) -> bool) -> Option<String> {
        let keys: BTreeSet<_> = self.0.keys().chain(other.0.keys()).collect();
        keys.into_iter().find_map(|place @ (database, key)| match (self.0.get(place), other.0.get(place)) {
            (Some(one), Some(other))
                if (&one.kind, &one.content) == (&other.kind, &other.content)
                    && deadlines_match(one.deadline, other.deadline)
                    && one.field_deadlines.keys().eq(other.field_deadlines.keys())
                    && (one.field_deadlines.values().zip(other.field_deadlines.values()))
                        .all(|(&one, &other)| deadlines_match(one, other)) =>
            {
                None
            }
            (one, other) => {
                Some(format!("{key} in database {database} differs:\n{}", contrast(&one, &other)))
            }
        })
    }
}

/// Two long texts on two lines, from shortly before their first difference.
pub(super) fn contrast(one: &impl std::fmt::Debug, other: &impl std::fmt::Debug) -> String {
    let (one, other) = (format!("{one:?}"), format!("{other:?}"));
    let start =
        one.chars().zip(other.chars()).take_while(|(one, other)| one == other).count().saturating_sub(150);
    let excerpt = |text: &str| text.chars().skip(start).take(400).collect::<String>();
    format!("    {}\n    {}", excerpt(&one), excerpt(&other))
}

fn reading(key: &[u8], kind: &Value) -> Request {
    match kind.as_str().unwrap() {
        "list" => request!["LRANGE", key, 0, -1],
        "hash" => request!["HGETALL", key],
        "set" => request!["SMEMBERS", key],
        "zset" => request!["ZRANGE", key, 0, -1, "WITHSCORES"],
        "stream" => request!["XINFO", "STREAM", key, "FULL", "COUNT", 0],
        _ => request!["GET", key],
    }
}

fn field_deadlines(connection: &mut Connection, key: &Value, hash: &Value) -> BTreeMap<Value, i64> {
    let fields: Vec<&Value> = hash.pairs().into_iter().map(|(field, _)| field).collect();
    let request = request!["HPEXPIRETIME", key.as_bytes().unwrap(), "FIELDS", fields.len()];
    // A server that lacks the command has no such deadlines.
    let deadlines = connection.call(request.args(fields.iter().map(|field| field.as_bytes().unwrap())));
    let deadlines = deadlines.items().iter().map(|deadline| deadline.as_integer().unwrap());
    fields.into_iter().cloned().zip(deadlines).filter(|&(_, deadline)| deadline >= 0).collect()
}

fn canonical(kind: &str, content: Value) -> Value {
    // Redis 7.0 spells scores with more digits, and only the packed encoding forgets the sign of zero.
    let score = |score: &Value| Value::Double(format!("{:?}", score.as_float().unwrap() + 0.0));
    let pairs = content.pairs().into_iter();
    match kind {
        "set" => sorted(content),
        "hash" => sorted(Value::Map(pairs.map(|(field, value)| (field.clone(), value.clone())).collect())),
        "zset" => Value::Map(pairs.map(|(member, value)| (member.clone(), score(value))).collect()),
        "stream" => rules::without_volatile_fields(content),
        _ => content,
    }
}

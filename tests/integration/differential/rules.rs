//! Which requests two correct servers must answer alike, and in what respect.

use ringshard::number::parse_integer;

use super::newer::field_ttls;
use super::redis;
use super::values::{ABSOLUTE_DEADLINES, LIFETIME_GRAIN};
use crate::support::*;

const DAY_MILLIS: i64 = 86_400_000;
/// How far two servers' clocks may have run between the same command.
const CLOCK_SLACK_MILLIS: u64 = 300_000;
/// What XINFO says of time and of the inner structure.
const VOLATILE_STREAM_FIELDS: &[&str] =
    &["radix-tree-keys", "radix-tree-nodes", "idle", "inactive", "seen-time", "active-time"];

/// A request, seen without regard to case.
pub struct Words<'a>(pub &'a [Vec<u8>]);

impl Words<'_> {
    pub fn name(&self) -> String {
        String::from_utf8_lossy(&self.0[0]).to_uppercase()
    }

    pub fn at(&self, index: usize) -> &[u8] {
        self.0.get(index).map_or(&[], Vec::as_slice)
    }

    pub fn is(&self, index: usize, keyword: &str) -> bool {
        self.at(index).eq_ignore_ascii_case(keyword.as_bytes())
    }

    pub fn has(&self, keyword: &str) -> bool {
        (1..self.0.len()).any(|index| self.is(index, keyword))
    }

    /// The word after each occurrence of the keyword.
    pub fn after(&self, keyword: &str) -> impl Iterator<Item = &[u8]> {
        (1..self.0.len() - 1).filter(move |&index| self.is(index, keyword)).map(|index| self.at(index + 1))
    }
}

/// False for a request whose outcome depends on timing or on unspecified order, or that would block or take gigabytes.
pub fn is_allowed(request: &Request, peer: Kind) -> bool {
    let words = Words(&request.0);
    let outside = |word: &[u8], low: i64, high: i64| {
        parse_integer(word).is_none_or(|number| !(low..=high).contains(&number))
    };
    let lasts = |word: &[u8], unit: i64| outside(word, 1, DAY_MILLIS / unit);
    let is_brief = |word: &[u8]| [&b"0.001"[..], b"-1", b"abc", b"", b"nan"].contains(&word);
    let is_timeless = |idle: &[u8]| outside(idle, 1, 10 * ABSOLUTE_DEADLINES.end);
    let is_near = |offset: &[u8]| outside(offset.strip_prefix(b"#").unwrap_or(offset), 70_000, 1 << 32);
    let compares_stably = || {
        let is_coarse =
            parse_integer(words.at(2)).is_none_or(|lifetime| lifetime < 0 || lifetime % LIFETIME_GRAIN == 0);
        is_coarse || !(words.has("GT") || words.has("LT"))
    };
    !meets_a_valkey_fault(&words)
        && redis::is_comparable(peer, &words)
        && field_ttls::is_comparable(peer, &words)
        && match words.name().as_str() {
            "SET" | "GETEX" => {
                words.after("EX").all(|word| lasts(word, 1000))
                    && words.after("PX").all(|word| lasts(word, 1))
            }
            // Peers store a string whose time has passed, and notice that at some later point.
            "MSETEX" => {
                let is_ahead = |word: &[u8], unit: i64| outside(word, 1, ABSOLUTE_DEADLINES.start / unit - 1);
                words.after("EX").all(|word| lasts(word, 1000))
                    && words.after("PX").all(|word| lasts(word, 1))
                    && words.after("EXAT").all(|word| is_ahead(word, 1000))
                    && words.after("PXAT").all(|word| is_ahead(word, 1))
            }
            "XCFGSET" => words.after("IDMP-DURATION").all(|word| outside(word, 1, 1000)),
            "SETEX" | "EXPIRE" => lasts(words.at(2), 1000) && compares_stably(),
            "PSETEX" | "PEXPIRE" => lasts(words.at(2), 1) && compares_stably(),
            "RESTORE" | "RESTORE-ASKING" => lasts(words.at(2), 1) || words.has("ABSTTL"),
            "BLPOP" | "BRPOP" | "BRPOPLPUSH" | "BLMOVE" | "BZPOPMIN" | "BZPOPMAX" => {
                words.0.len() < 3 || is_brief(words.at(words.0.len() - 1))
            }
            "BLMPOP" | "BZMPOP" => is_brief(words.at(1)),
            "XREAD" | "XREADGROUP" => {
                words.after("BLOCK").all(|word| word == b"1" || outside(word, 0, i64::MAX))
                    // Which entries are claimed first depends on the millisecond of each delivery.
                    && words.after("CLAIM").all(|idle| is_timeless(idle) && !(idle == b"0" && words.has("COUNT")))
            }
            "XPENDING" => words.after("IDLE").all(is_timeless),
            "XCLAIM" => is_timeless(words.at(4)),
            // Valkey allocates by the count, so its answer depends on the machine.
            "XAUTOCLAIM" => {
                is_timeless(words.at(4))
                    && words.after("COUNT").all(|count| outside(count, 1 << 20, i64::MAX / 16))
            }
            "SETRANGE" | "SETBIT" => is_near(words.at(2)),
            "BITFIELD" => (3..words.0.len())
                .all(|at| !words.is(at - 2, "SET") && !words.is(at - 2, "INCRBY") || is_near(words.at(at))),
            "SRANDMEMBER" | "HRANDFIELD" | "ZRANDMEMBER" => outside(words.at(2), -i64::MAX, -5000),
            "LCS" => !words.at(1).starts_with(b"string") && !words.at(1).starts_with(b"sketch"),
            // In a script, a missing value ends the array, so with GET too the order of ties decides what is left.
            "SORT" | "SORT_RO" => {
                !sorts_with_ties(&words) || !["LIMIT", "STORE", "GET"].iter().any(|option| words.has(option))
            }
            // Ranges by name are defined only where all scores are equal.
            "ZLEXCOUNT" | "ZREMRANGEBYLEX" | "ZRANGEBYLEX" | "ZREVRANGEBYLEX" => {
                !words.at(1).starts_with(b"zset")
            }
            "ZRANGE" => !words.has("BYLEX") || !words.at(1).starts_with(b"zset"),
            "ZRANGESTORE" => {
                !words.at(1).starts_with(b"lex") && (!words.has("BYLEX") || !words.at(2).starts_with(b"zset"))
            }
            "ZADD" if words.at(1).starts_with(b"lex") => {
                words.0.iter().skip(2).step_by(2).all(|score| score == b"0")
            }
            _ => true,
        }
}

/// Requests that Valkey answers wrongly, each listed in docs/differences.md.
fn meets_a_valkey_fault(words: &Words) -> bool {
    let exceeds = |index, limit: u64| {
        parse_integer(words.at(index)).is_some_and(|number| number.unsigned_abs() > limit)
    };
    match words.name().as_str() {
        // It drops the index's upper bits.
        "LSET" => exceeds(2, i32::MAX as u64),
        // The deadline overflows into the past.
        "RESTORE" | "RESTORE-ASKING" => {
            !words.has("ABSTTL") && exceeds(2, (i64::MAX - ABSOLUTE_DEADLINES.end) as u64)
        }
        // If every write fails, it lengthens the string without reporting a change.
        "BITFIELD"
            if (2..words.0.len())
                .find(|&at| ["FAIL", "SET", "INCRBY"].iter().any(|word| words.is(at, word)))
                .is_some_and(|at| words.is(at, "FAIL")) =>
        {
            true
        }
        // The distance to the greatest value overflows, so a very negative one saturates upwards.
        "BITFIELD" => {
            words.has("SAT")
                && (5..words.0.len()).any(|at| {
                    words.is(at - 3, "SET") && words.at(at).starts_with(b"-") && exceeds(at, 1 << 62)
                })
        }
        // A negative offset gives nothing from a packed sorted set, but counts from the end of a large one.
        name if name.starts_with('Z') && name.contains("RANGE") => {
            words.after("LIMIT").any(|offset| offset.starts_with(b"-"))
        }
        _ => false,
    }
}

/// Whether SORT may leave elements in an unspecified order: a set's own, or that of equal texts.
fn sorts_with_ties(words: &Words) -> bool {
    let is_unsorted = words.after("BY").any(|pattern| !pattern.contains(&b'*'));
    (is_unsorted && !words.at(1).starts_with(b"ordered")) || (words.has("BY") && words.has("ALPHA"))
}

/// Whether its RESP3 reply is a map with a meaningful order, which a script would pass on to RESP2 in Lua's.
pub fn replies_with_a_map(request: &Request) -> bool {
    ["LCS", "XINFO", "XREAD", "XREADGROUP"].contains(&Words(&request.0).name().as_str())
}

/// The commands that make a request's outcome independent of the clock.
pub fn preparation(request: &Request) -> Vec<Request> {
    let words = Words(&request.0);
    let is_ahead = words.is(0, "XADD") && words.at(1) == b"future";
    is_ahead.then(|| request!["XADD", "future", "99999999999999-*", "a", "b"]).into_iter().collect()
}

/// The commands that remove what a request may have changed at random or by the clock, after measuring it.
pub fn cleanup(request: &Request) -> Vec<Request> {
    let words = Words(&request.0);
    let key = words.at(1);
    match words.name().as_str() {
        "SPOP" => vec![request!["EXISTS", key], request!["DEL", key]],
        "XADD" if words.has("*") && key != b"future" => vec![request!["DEL", key]],
        // How far a write to a corrupted HyperLogLog gets before it fails is unspecified.
        "SETRANGE" | "APPEND" | "SETBIT" | "BITFIELD" | "BITOP" => {
            let key = words.at(if words.is(0, "BITOP") { 2 } else { 1 });
            let is_sketch = words.0.iter().any(|word| word.starts_with(b"sketch"));
            if is_sketch { vec![request!["PFCOUNT", key], request!["DEL", key]] } else { Vec::new() }
        }
        _ => Vec::new(),
    }
}

/// Whether two replies to the request are the same in all that is specified.
pub fn are_alike(request: &Request, one: &Value, other: &Value) -> bool {
    let words = Words(&request.0);
    let name = words.name();
    match (name.as_str(), one, other) {
        (
            "TTL" | "PTTL" | "EXPIRETIME" | "PEXPIRETIME",
            &Value::Integer(one @ 0..),
            &Value::Integer(other @ 0..),
        ) => {
            let unit = if name.starts_with('P') { 1 } else { 1000 };
            deadlines_are_alike(one.saturating_mul(unit), other.saturating_mul(unit), name.ends_with("TIME"))
        }
        _ if field_ttls::are_alike(&words, one, other) => true,
        _ => one == other || specified_part(&words, one.clone()) == specified_part(&words, other.clone()),
    }
}

/// Only a deadline that was given as an instant, and is read as one, is the same on two servers.
pub fn deadlines_are_alike(one: i64, other: i64, are_instants: bool) -> bool {
    let is_exact = one < 0 || other < 0 || (are_instants && ABSOLUTE_DEADLINES.contains(&one));
    one.abs_diff(other) <= if is_exact { 0 } else { CLOCK_SLACK_MILLIS }
}

fn specified_part(words: &Words, reply: Value) -> Value {
    let mut reply = with_sorted_maps(reply);
    if words.name().trim_start_matches('B').starts_with('Z') {
        reply = without_negative_zeros(reply);
    }
    match words.name().as_str() {
        "KEYS" | "SMEMBERS" | "SINTER" | "SUNION" | "SDIFF" | "HKEYS" | "HVALS" => sorted(reply),
        "SORT" | "SORT_RO" if sorts_with_ties(words) => sorted(reply),
        "HGETALL" => sorted_pairs(reply),
        "SPOP" | "SRANDMEMBER" | "HRANDFIELD" | "ZRANDMEMBER" => random_picks(words, reply),
        "RANDOMKEY" | "DUMP" | "MEMORY" => shape(reply),
        "XADD" if words.has("*") && words.at(1) != b"future" => shape(reply),
        "OBJECT" if !words.is(1, "ENCODING") => shape(reply),
        // How a string is stored is no part of the interface.
        "OBJECT" if matches!(reply.as_str(), Some("int" | "embstr" | "raw")) => Value::bulk("string"),
        // Nor is when a list or a sorted set is unpacked: Valkey does it to sort, and for an insertion that fails.
        "OBJECT" if matches!(reply.as_str(), Some("quicklist" | "skiplist")) => Value::bulk("listpack"),
        "SCAN" => scanned(words, words.at(1), reply, sorted),
        "SSCAN" => scanned(words, words.at(2), reply, sorted),
        "HSCAN" | "ZSCAN" if words.has("NOVALUES") || words.has("NOSCORES") => {
            scanned(words, words.at(2), reply, sorted)
        }
        "HSCAN" | "ZSCAN" => scanned(words, words.at(2), reply, sorted_pairs),
        "XINFO" => without_volatile_fields(reply),
        "XREADGROUP" if words.has("CLAIM") => without_idle_times(reply),
        "XPENDING" if words.0.len() > 3 => {
            blank_column(&mut reply, 2);
            reply
        }
        _ => reply,
    }
}

/// A map that has been through a script comes in Lua's order. RESP2 shows the command's own.
fn with_sorted_maps(reply: Value) -> Value {
    match reply {
        Value::Array(items) => Value::Array(items.into_iter().map(with_sorted_maps).collect()),
        Value::Map(pairs) => {
            let mut pairs: Vec<_> =
                pairs.into_iter().map(|(name, value)| (name, with_sorted_maps(value))).collect();
            pairs.sort();
            Value::Map(pairs)
        }
        other => other,
    }
}

/// Whether a score of zero keeps its sign depends on whether the set was packed at the time.
fn without_negative_zeros(reply: Value) -> Value {
    match reply {
        Value::Array(items) => Value::Array(items.into_iter().map(without_negative_zeros).collect()),
        Value::Double(score) if score == "-0" => Value::Double("0".into()),
        Value::Bulk(score) if score == b"-0" => Value::bulk("0"),
        other => other,
    }
}

/// The reply with every string and number blanked.
fn shape(reply: Value) -> Value {
    match reply {
        Value::Bulk(_) => Value::bulk("*"),
        Value::Double(_) => Value::Double("*".into()),
        Value::Integer(_) => Value::Integer(0),
        Value::Array(items) => Value::Array(items.into_iter().map(shape).collect()),
        Value::Set(items) => Value::Set(items.into_iter().map(shape).collect()),
        other => other,
    }
}

/// The shape, and unless repeats were asked for, how many different elements there are.
fn random_picks(words: &Words, reply: Value) -> Value {
    let is_flat_pairs =
        words.0.len() > 3 && reply.items().first().is_some_and(|first| first.items().is_empty());
    let picks: std::collections::BTreeSet<_> =
        reply.items().iter().step_by(1 + usize::from(is_flat_pairs)).collect();
    let distinct = if words.at(2).starts_with(b"-") { 0 } else { picks.len() };
    Value::Array(vec![Value::Integer(distinct as i64), shape(reply)])
}

fn sorted_pairs(reply: Value) -> Value {
    match reply {
        Value::Array(items) => {
            let mut pairs: Vec<_> = items.chunks(2).collect();
            pairs.sort();
            Value::Array(pairs.concat())
        }
        other => sorted(other),
    }
}

/// Only a scan from the start whose count covers everything has a specified result.
fn scanned(words: &Words, cursor: &[u8], reply: Value, sort: fn(Value) -> Value) -> Value {
    let [next, found] = reply.items() else { return reply };
    let is_whole = cursor == b"0"
        && words.after("COUNT").last() == Some(b"1000000")
        && !words.is(words.0.len() - 3, "MATCH");
    if is_whole { Value::Array(vec![next.clone(), sort(found.clone())]) } else { shape(next.clone()) }
}

/// An `XREADGROUP ... CLAIM` reply with each stream's entries sorted, and without their idle times.
fn without_idle_times(reply: Value) -> Value {
    match reply {
        Value::Map(pairs) => {
            Value::Map(pairs.into_iter().map(|(key, rows)| (key, without_idle_times(rows))).collect())
        }
        Value::Array(mut rows) if rows.first().is_some_and(|row| row.items().len() == 4) => {
            rows.sort();
            let mut rows = Value::Array(rows);
            blank_column(&mut rows, 2);
            rows
        }
        Value::Array(items) => Value::Array(items.into_iter().map(without_idle_times).collect()),
        other => other,
    }
}

/// An XINFO reply without its times and inner counts.
pub fn without_volatile_fields(reply: Value) -> Value {
    let is_record = reply.get("length").or(reply.get("name")).is_some();
    if !is_record {
        let Value::Array(items) = reply else { return reply };
        return Value::Array(items.into_iter().map(without_volatile_fields).collect());
    }
    // Of a stream that does not use idempotency, only Redis 8.6 shows those fields.
    let number = |name| reply.get(name).and_then(Value::as_integer);
    let is_plain = ["iids-added", "idmp-duration", "idmp-maxsize"].map(number) == [0, 100, 100].map(Some);
    let field = |(name, value): (&Value, &Value)| {
        let mut value = value.clone();
        match name.as_str().unwrap_or_default() {
            volatile if VOLATILE_STREAM_FIELDS.contains(&volatile) => return None,
            unused
                if is_plain && ["idmp-", "pids-", "iids-"].iter().any(|start| unused.starts_with(start)) =>
            {
                return None;
            }
            "groups" | "consumers" => value = without_volatile_fields(value),
            // The delivery time is second from the end, in a group's list and in a consumer's.
            "pending" => {
                let columns = value.items().first().map_or(2, |row| row.items().len());
                blank_column(&mut value, columns - 2);
            }
            _ => {}
        }
        Some((name.clone(), value))
    };
    let fields = reply.pairs().into_iter().filter_map(field);
    match reply {
        Value::Map(_) => Value::Map(fields.collect()),
        _ => Value::Array(fields.flat_map(<[Value; 2]>::from).collect()),
    }
}

fn blank_column(rows: &mut Value, column: usize) {
    let Value::Array(rows) = rows else { return };
    for row in rows {
        if let Value::Array(cells) = row
            && let Some(cell) = cells.get_mut(column)
        {
            *cell = shape(cell.clone());
        }
    }
}

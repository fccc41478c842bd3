//! The forms of the commands on the TTLs of hash fields, and what the peers agree on about them.
//!
//! Only keys named `fields:*` get such TTLs, since the peers disagree on the encoding of a hash that has had some.

use ringshard::number::parse_integer;

use crate::differential::grammar::Family;
use crate::differential::rules::{Words, deadlines_are_alike};
use crate::differential::values::LIFETIME_GRAIN;
use crate::support::*;

pub const FORMS: Family = &[
    (6, "HSET fields:$bit ($digit ($value | $integer))..."),
    (
        6,
        "(HEXPIRE fields:$bit $seconds | HPEXPIRE fields:$bit $millis | HEXPIREAT fields:$bit $unix_seconds | \
         HPEXPIREAT fields:$bit $unix_millis) <[NX | XX | GT | LT] [XX] (FIELDS #$digit)>",
    ),
    (5, "HPEXPIREAT fields:$bit $unix_millis [NX | XX | GT | LT] FIELDS #$digit"),
    (5, "(HTTL | HPTTL | HEXPIRETIME | HPEXPIRETIME | HPERSIST | HGETDEL) fields:$bit FIELDS #$digit"),
    (
        4,
        "HGETEX fields:$bit <[EX $seconds | PX $millis | EXAT $unix_seconds | PXAT $unix_millis | PERSIST] (FIELDS #$digit)>",
    ),
    (
        10,
        "HSETEX fields:$bit [NX | XX] <[FNX | FXX] (EX $seconds | PX $millis | EXAT $unix_seconds | PXAT $unix_millis | [KEEPTTL]) \
         (FIELDS #($digit ($value | $integer)))>",
    ),
    (1, "(HTTL | HPERSIST | HGETEX | HGETDEL) text:1 FIELDS #$digit"),
    (3, "((HINCRBY | HSETNX) fields:$bit $digit $integer | HINCRBYFLOAT fields:$bit $digit $float)"),
    (3, "((HDEL | HMGET) fields:$bit $digit... | (HLEN | HGETALL | HRANDFIELD) fields:$bit)"),
    (1, "((RENAME | COPY) fields:$bit fields:$bit | PEXPIREAT fields:$bit $unix_millis | SET text:1 $text)"),
];

const SETTERS: [&str; 4] = ["HEXPIRE", "HPEXPIRE", "HEXPIREAT", "HPEXPIREAT"];
const READERS: [&str; 4] = ["HTTL", "HPTTL", "HEXPIRETIME", "HPEXPIRETIME"];
const OTHERS: [&str; 4] = ["HPERSIST", "HGETEX", "HSETEX", "HGETDEL"];
const NAMES: [[&str; 4]; 3] = [SETTERS, READERS, OTHERS];
/// The options that give a time, in the order of [`SETTERS`].
const TIMES: [&str; 4] = ["EX", "PX", "EXAT", "PXAT"];
const FLAGS: [&str; 8] = ["NX", "XX", "GT", "LT", "FNX", "FXX", "KEEPTTL", "PERSIST"];

fn is_about_field_ttls(words: &Words) -> bool {
    NAMES.as_flattened().contains(&words.name().as_str())
}

/// False for a request whose outcome depends on timing, or that this peer alone refuses or carries out differently.
pub fn is_comparable(peer: Kind, words: &Words) -> bool {
    let may_have_ttls = |index| words.at(index).starts_with(b"fields:");
    if !is_about_field_ttls(words) {
        return match words.name().as_str() {
            "RENAME" | "COPY" => !may_have_ttls(1) || may_have_ttls(2),
            _ => true,
        };
    }
    let places = |word: &'static str| (2..words.0.len()).filter(move |&index| words.is(index, word));
    let options = || TIMES.into_iter().chain(FLAGS);
    let fields_at = places("FIELDS").next().unwrap_or(usize::MAX);
    let has_trailing_option = options().flat_map(places).any(|index| index > fields_at);
    let needs_valkey = match words.name().as_str() {
        "HSETEX" => words.has("NX") || words.has("XX"),
        _ => words.has("XX") && (words.has("GT") || words.has("LT")),
    };
    let is_usable = |kind: usize, word: &[u8]| is_usable_time(peer, words, TIMES[kind], word);
    (may_have_ttls(1) || words.at(1) == b"text:1" && !words.is(0, "HSETEX"))
        && options().chain(["FIELDS"]).all(|option| places(option).count() <= 1)
        && !(has_trailing_option && matches!(peer, Kind::Valkey | Kind::Redis82))
        && !(needs_valkey && matches!(peer, Kind::Redis82 | Kind::Redis86))
        && (0..4).all(|kind| words.after(TIMES[kind]).all(|word| is_usable(kind, word)))
        && (0..4).all(|kind| !words.is(0, SETTERS[kind]) || is_usable(kind, words.at(2)))
}

fn is_usable_time(peer: Kind, words: &Words, option: &str, word: &[u8]) -> bool {
    // Valkey's HSETEX looks at the key before it reads the time.
    let Some(amount @ 0..) = parse_integer(word) else {
        return peer != Kind::Valkey || !words.is(0, "HSETEX");
    };
    let millis = amount.saturating_mul(if option.starts_with('E') { 1000 } else { 1 });
    let (has_passed, is_far) = match option.ends_with("AT") {
        true => (millis < 1 << 40, millis > 1 << 42),
        false => (millis == 0, millis > 86_400_000 && amount % LIFETIME_GRAIN == 0),
    };
    // Valkey takes later times than Redis, and raises other events for fields that it stores already expired.
    let is_disputed = millis > 1 << 45 || has_passed && words.is(0, "HSETEX");
    (has_passed || is_far) && !(is_disputed && peer == Kind::Valkey)
}

/// Whether two replies differ only in an error's text, by the servers' clocks, or in how seconds are rounded.
pub fn are_alike(words: &Words, one: &Value, other: &Value) -> bool {
    let name = words.name();
    let times_are_alike = |pair: (&Value, &Value)| match (pair.0.as_integer(), pair.1.as_integer()) {
        (Some(one @ 0..), Some(other @ 0..)) if name.starts_with("HP") => {
            deadlines_are_alike(one, other, name.ends_with("TIME"))
        }
        (Some(one @ 0..), Some(other @ 0..)) => deadlines_are_alike(one * 1000, other * 1000, false),
        _ => pair.0 == pair.1,
    };
    match (one, other) {
        (Value::Array(one), Value::Array(other)) if READERS.contains(&name.as_str()) => {
            one.len() == other.len() && one.iter().zip(other).all(times_are_alike)
        }
        (Value::Error(_), Value::Error(_)) => {
            is_about_field_ttls(words)
                || name == "EVAL" && NAMES.as_flattened().iter().any(|name| words.has(name))
        }
        _ => false,
    }
}

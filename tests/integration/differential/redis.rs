//! Where Redis 8 and Valkey disagree. Ringshard answers as Valkey does, which the contest with Valkey checks.
//!
//! Only the frequent cases are here, to save time. For any other, a contest asks Valkey.

use super::rules::{self, Words};
use crate::support::*;

const REDIS_ONLY_COMMANDS: [&str; 6] = ["DELEX", "DIGEST", "XDELEX", "XACKDEL", "XCFGSET", "XIDMPRECORD"];
const REDIS_ONLY_OPTIONS: [&str; 13] = [
    "IFNE", "IFDEQ", "IFDNE", "DIFF", "DIFF1", "ANDOR", "ONE", "KEEPREF", "DELREF", "ACKED", "CLAIM", "IDMP",
    "IDMPAUTO",
];

pub fn is_redis_8(peer: Kind) -> bool {
    matches!(peer, Kind::Redis82 | Kind::Redis86)
}

/// False for a request that this peer carries out differently from Valkey, or wrongly.
pub fn is_comparable(peer: Kind, words: &Words) -> bool {
    if !is_redis_8(peer) {
        return true;
    }
    let count = |options: &[&str]| options.iter().map(|option| words.after(option).count()).sum::<usize>();
    match words.name().as_str() {
        "SET" => {
            // Redis stores a string whose time has passed, and accepts a second condition after a comparison.
            let is_past = |option, digits| words.after(option).any(|time| time.len() < digits);
            let comparisons = count(&["IFEQ", "IFNE", "IFDEQ", "IFDNE"]);
            let is_plain = comparisons == 0 || comparisons == 1 && !words.has("NX") && !words.has("XX");
            let has_bad_digest =
                words.after("IFDEQ").chain(words.after("IFDNE")).any(|digest| digest.len() != 16);
            let gets_two_replies = has_bad_digest && words.has("GET");
            is_plain && !(gets_two_replies || is_past("EXAT", 10) || is_past("PXAT", 13))
        }
        // Redis raises `expire` before `set`.
        "MSETEX" => count(&["EX", "PX", "EXAT", "PXAT"]) == 0,
        // Redis 8.6 can crash if a field is named twice.
        "HSETEX" => {
            let at = (2..words.0.len()).find(|&at| words.is(at, "FIELDS")).unwrap_or(words.0.len());
            let mut seen = std::collections::BTreeSet::new();
            words.0.iter().skip(at + 2).step_by(2).all(|field| seen.insert(field))
        }
        // Redis 8.2 then trims nothing.
        "XADD" | "XTRIM" if peer == Kind::Redis82 => {
            !words.has("~") || !(words.has("DELREF") || words.has("ACKED"))
        }
        // Redis keeps what a group has read within the number of entries added.
        "XGROUP" | "XSETID" => !words.has("ENTRIESREAD") && !words.has("ENTRIESADDED"),
        // Redis lacks these forms.
        "BITCOUNT" => words.0.len() != 3,
        "ZSCAN" => !words.has("NOSCORES"),
        _ => true,
    }
}

/// Whether two replies differ only as those of Redis 8 and Valkey may.
pub fn are_alike(peer: Kind, request: &Request, ours: &Value, theirs: &Value) -> bool {
    let settled = |reply: &Value| without_estimates(reply.clone());
    is_redis_8(peer)
        && (are_errors_in_other_words(request, ours, theirs)
            || Words(&request.0).is(0, "XINFO")
                && rules::are_alike(request, &settled(ours), &settled(theirs)))
}

/// An `XINFO` reply without what a server estimates of a group's progress. Redis gives up on that less often.
pub fn without_estimates(reply: Value) -> Value {
    let field = |name: &Value, value| match name.as_str() {
        Some("lag" | "entries-read") => Value::Null,
        _ => without_estimates(value),
    };
    match reply {
        Value::Map(pairs) => {
            Value::Map(pairs.into_iter().map(|(name, value)| (name.clone(), field(&name, value))).collect())
        }
        Value::Array(items) => {
            let previous = [&Value::Null].into_iter().chain(&items);
            Value::Array(previous.zip(&items).map(|(name, value)| field(name, value.clone())).collect())
        }
        other => other,
    }
}

fn are_errors_in_other_words(request: &Request, ours: &Value, theirs: &Value) -> bool {
    let (Some(_), Some(theirs), words) = (ours.as_error(), theirs.as_error(), Words(&request.0)) else {
        return false;
    };
    let is_redis_only = REDIS_ONLY_COMMANDS.iter().any(|name| words.is(0, name))
        || REDIS_ONLY_OPTIONS.iter().any(|option| words.has(option));
    !is_redis_only || theirs.contains("script")
}

//! Where Redis 8 and Valkey disagree. Ringshard answers as Valkey does, which the contest with Valkey checks.

use super::rules::Words;
use crate::support::*;

/// False for a request that this peer carries out differently from Valkey, or wrongly.
pub fn is_comparable(peer: Kind, words: &Words) -> bool {
    let count = |options: &[&str]| options.iter().map(|option| words.after(option).count()).sum::<usize>();
    let comparisons = count(&["IFEQ", "IFNE", "IFDEQ", "IFDNE"]);
    if !matches!(peer, Kind::Redis82 | Kind::Redis86) {
        return true;
    }
    match words.name().as_str() {
        "SET" => {
            // It stores a string whose time has passed, and accepts a second condition after a comparison.
            let is_past = |option| {
                words.after(option).any(|time| time.len() < 10 || time.len() < 13 && option == "PXAT")
            };
            let has_short_digest =
                words.after("IFDEQ").chain(words.after("IFDNE")).any(|digest| digest.len() != 16);
            !is_past("EXAT")
                && !is_past("PXAT")
                && (comparisons == 0 || comparisons == 1 && !words.has("NX") && !words.has("XX"))
                // It sends two replies.
                && !(has_short_digest && words.has("GET"))
        }
        // It raises `expire` before `set`.
        "MSETEX" => count(&["EX", "PX", "EXAT", "PXAT"]) == 0,
        // Redis 8.2 then trims nothing.
        "XADD" | "XTRIM" if peer == Kind::Redis82 => {
            !words.has("~") || !(words.has("DELREF") || words.has("ACKED"))
        }
        _ => true,
    }
}

/// Whether two replies to a request differ only as Redis 8 differs from Valkey.
pub fn differs_from_valkey(peer: Kind, request: &Request, ours: &Value, theirs: &Value) -> bool {
    let words = Words(&request.0);
    matches!(peer, Kind::Redis82 | Kind::Redis86)
        && words.is(0, "MSETEX")
        && ours.as_error().is_some()
        && theirs.as_error().is_some()
}

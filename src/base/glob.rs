//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^abc]` and `\` escapes, matched without backtracking.
//!
//! Stars cut a pattern into runs that each match a fixed number of bytes. The first run is anchored at
//! the start and the last at the end; for those between, the leftmost place is always the best.

/// The longest run between stars that is not plain text. Finding one costs a step for each 64 of its elements
/// at each byte of the text, and nothing faster is known for classes. It also bounds a class and a row of stars, which
/// cost their length however short the text is.
const MAX_WILD_RUN_BYTES: usize = 1024;
/// Trying a run at this many places costs no more than making its table.
const DIRECT_TRIES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "pattern too complex: a class, a row of '*', or a part between two '*' that has '?', '[' or '\\' is over {MAX_WILD_RUN_BYTES} bytes"
)]
pub struct TooComplex;

/// Hands back a pattern whose matching takes time linear in the text's length. Any pattern that will meet names which
/// clients choose must pass.
pub fn checked(pattern: &[u8]) -> Result<&[u8], TooComplex> {
    let mut rest = pattern;
    while !rest.is_empty() {
        let stars = || rest.iter().take_while(|&&byte| byte == b'*').count();
        let len = match_one(rest, 0, Case::Exact).map_or_else(stars, |(_, after)| rest.len() - after.len());
        if len > MAX_WILD_RUN_BYTES {
            return Err(TooComplex);
        }
        rest = &rest[len..];
    }
    let mut rest = &pattern[leading_run(pattern, usize::MAX).0.len()..];
    while let [b'*', after_star @ ..] = rest {
        let (run, _) = leading_run(after_star, usize::MAX);
        rest = &after_star[run.len()..];
        if run.len() > MAX_WILD_RUN_BYTES && !rest.is_empty() && !is_plain(run) {
            return Err(TooComplex);
        }
    }
    Ok(pattern)
}

/// Whether `pattern` matches the whole of `text`.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_with(pattern, text, Case::Exact)
}

/// Like [`matches()`], treating ASCII letters of either case as equal.
pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_with(pattern, &text.to_ascii_lowercase(), Case::Ignored)
}

#[derive(Clone, Copy, PartialEq)]
enum Case {
    Exact,
    Ignored,
}

impl Case {
    fn fold(self, byte: u8) -> u8 {
        match self {
            Case::Exact => byte,
            Case::Ignored => byte.to_ascii_lowercase(),
        }
    }
}

fn matches_with(pattern: &[u8], text: &[u8], case: Case) -> bool {
    if text.is_empty() {
        // As in Redis, only a lone star stands for "everything, even the empty name".
        return matches!(pattern, b"" | b"*");
    }
    let Some((mut pattern, mut text)) = strip_run(pattern, text, case) else { return false };
    while let [b'*', after_star @ ..] = pattern {
        let (run, width) = leading_run(after_star, text.len() + 1);
        let Some(last_start) = text.len().checked_sub(width) else { return false };
        pattern = &after_star[run.len()..];
        if pattern.is_empty() {
            return strip_run(run, &text[last_start..], case).is_some();
        }
        let start = match case {
            _ if !is_plain(run) => (0..=last_start.min(DIRECT_TRIES))
                .find(|&start| strip_run(run, &text[start..], case).is_some())
                .or_else(|| (last_start > DIRECT_TRIES).then(|| find_by_table(run, width, text, case))?),
            Case::Exact => memchr::memmem::find(text, run),
            Case::Ignored => memchr::memmem::find(text, &run.to_ascii_lowercase()),
        };
        let Some(start) = start else { return false };
        text = &text[start + width..];
    }
    text.is_empty()
}

fn is_plain(run: &[u8]) -> bool {
    !run.iter().any(|byte| b"?[\\".contains(byte))
}

/// Where a run of `width` elements first matches, in one pass over the text (the shift-and method).
fn find_by_table(run: &[u8], width: usize, text: &[u8], case: Case) -> Option<usize> {
    let words = width.div_ceil(64);
    // For each byte, a bit for each element that accepts it.
    let mut table = vec![0u64; 256 * words];
    for (byte, row) in (0..=u8::MAX).zip(table.chunks_mut(words)) {
        let mut rest = run;
        for index in 0..width {
            let (accepts, after) = match_one(rest, byte, case)?;
            row[index / 64] |= u64::from(accepts) << (index % 64);
            rest = after;
        }
    }
    // A bit for each beginning of the run with which the text so far ends.
    let mut matched = vec![0u64; words];
    let end = text.iter().position(|&byte| {
        let mut carry = 1;
        for (word, accepted) in matched.iter_mut().zip(&table[usize::from(byte) * words..]) {
            (*word, carry) = ((*word << 1 | carry) & accepted, *word >> 63);
        }
        matched[words - 1] >> ((width - 1) % 64) != 0
    })?;
    Some(end + 1 - width)
}

/// The pattern up to its first star, and how many bytes of text that matches, as far as `most_width`.
fn leading_run(pattern: &[u8], most_width: usize) -> (&[u8], usize) {
    let mut rest = pattern;
    let mut width = 0;
    while width < most_width
        && let Some((_, after)) = match_one(rest, 0, Case::Exact)
    {
        rest = after;
        width += 1;
    }
    (&pattern[..pattern.len() - rest.len()], width)
}

/// Matches the pattern up to its first star against the start of `text`; returns what is left of both.
fn strip_run<'p, 't>(mut pattern: &'p [u8], mut text: &'t [u8], case: Case) -> Option<(&'p [u8], &'t [u8])> {
    while !matches!(pattern, [] | [b'*', ..]) {
        let (&byte, after) = text.split_first()?;
        let (true, rest) = match_one(pattern, byte, case)? else { return None };
        (pattern, text) = (rest, after);
    }
    Some((pattern, text))
}

/// Tests `byte` against the pattern's first element. `None` at a star or at the end.
fn match_one(pattern: &[u8], byte: u8, case: Case) -> Option<(bool, &[u8])> {
    match pattern {
        [] | [b'*', ..] => None,
        [b'?', rest @ ..] => Some((true, rest)),
        [b'[', b'^', class @ ..] => {
            let (found, rest) = match_class(class, byte, case);
            Some((!found, rest))
        }
        [b'[', class @ ..] => Some(match_class(class, byte, case)),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
            Some((case.fold(*literal) == case.fold(byte), rest))
        }
    }
}

/// A class without its `]` runs to the end of the pattern.
fn match_class(mut class: &[u8], byte: u8, case: Case) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (case.fold(*low)..=case.fold(*high)).contains(&case.fold(byte));
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(pattern: &str, matching: &[&str], others: &[&str]) {
        for text in matching {
            assert!(matches(pattern.as_bytes(), text.as_bytes()), "{pattern} should match {text}");
        }
        for text in others {
            assert!(!matches(pattern.as_bytes(), text.as_bytes()), "{pattern} should not match {text}");
        }
    }

    #[test]
    fn wildcards() {
        check("", &[""], &["a"]);
        check("*", &["", "abc"], &[]);
        check("h?llo", &["hello"], &["hllo", "helloo"]);
        check("h*llo", &["hllo", "hellollo"], &["hellox"]);
        check("a*bc*?d**", &["abcxd", "abbcbcxdyy"], &["abcd"]);
        check("ab*ba", &["abba"], &["aba"]);
    }

    #[test]
    fn classes() {
        check("[ae]", &["a", "e"], &["b", "ae"]);
        check("[^e]", &["a"], &["e", ""]);
        check("[c-a]", &["b"], &["d"]);
        check(r"*[*\]]*", &["a*", "]b"], &["ab"]);
        check("[]", &[], &["]", "a"]);
        check("[ab", &["a"], &["[ab"]);
        check("[a-]", &["]", "a", "^"], &["-"]);
    }

    #[test]
    fn escapes() {
        check(r"\*\?", &["*?"], &["ab"]);
        check(r"*\**", &["a*b"], &["ab"]);
        check(r"a\", &[r"a\"], &["a"]);
    }

    #[test]
    fn case_can_be_ignored() {
        assert!(matches_ignoring_case(b"MAX*[A-N]EM*", b"maxmemory"));
        assert!(!matches(b"MAX*", b"maxmemory"));
    }

    #[test]
    fn the_table_finds_what_trying_each_place_finds() {
        let mut rng = fastrand::Rng::with_seed(1);
        for width in [1, 2, 5, 63, 64, 65, 128, 130].repeat(10) {
            let elements = ["?", "?", "a", "A", "[ab]", "[^c]", r"\a", "[a-b]"];
            let run: String = (0..width).map(|_| rng.choice(elements).unwrap()).collect();
            let text: Vec<u8> =
                (0..300).map(|_| if rng.usize(..=width / 2) == 0 { b'c' } else { b'a' }).collect();
            for case in [Case::Exact, Case::Ignored] {
                let first =
                    (0..text.len()).find(|&at| strip_run(run.as_bytes(), &text[at..], case).is_some());
                assert_eq!(find_by_table(run.as_bytes(), width, &text, case), first, "{run}");
            }
        }
    }

    #[test]
    fn a_wild_run_is_found_wherever_it_lies() {
        for start in DIRECT_TRIES - 2..DIRECT_TRIES + 3 {
            let padding = "a".repeat(start);
            check("*a?b*", &[&format!("{padding}aab")], &[&format!("{padding}aaa")]);
            check("*a?b*b*", &[&format!("{padding}aabb")], &[&format!("{padding}aaba")]);
        }
    }

    #[test]
    fn only_a_long_wild_run_between_stars_is_refused() {
        let (longest, plain) = ("?".repeat(MAX_WILD_RUN_BYTES), "a".repeat(5_000));
        assert!(checked(format!("{longest}?*{longest}*{plain}*{longest}?").as_bytes()).is_ok());
        for run in [format!("{longest}?"), format!("[{plain}]"), format!(r"\*{plain}")] {
            assert_eq!(checked(format!("*a*{run}*").as_bytes()), Err(TooComplex));
        }
    }

    #[test]
    fn a_long_pattern_costs_little_for_each_short_name() {
        let pattern = format!("*{}", "b".repeat(1 << 20));
        assert!(checked(pattern.as_bytes()).is_ok());
        (0..100_000).for_each(|_| check(&pattern, &[], &["bb"]));
        for pattern in ["*".repeat(MAX_WILD_RUN_BYTES + 1), format!("[{}]", "a".repeat(MAX_WILD_RUN_BYTES))] {
            assert_eq!(checked(pattern.as_bytes()), Err(TooComplex));
        }
    }

    #[test]
    fn many_stars_finish() {
        let text = "a".repeat(200_000);
        check(&format!("{}b", "a*".repeat(50_000)), &[], &[&text]);
        check(&format!("*{}b*", "a".repeat(100_000)), &[], &[&text]);
        check(&format!("*{}b*", "?".repeat(MAX_WILD_RUN_BYTES - 1)), &[], &[&text]);
        assert!(!matches_ignoring_case(format!("*{}b*", "A".repeat(100_000)).as_bytes(), text.as_bytes()));
    }
}

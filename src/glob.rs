//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^abc]` and `\` escapes, matched without backtracking.
//!
//! Stars cut a pattern into runs that each match a fixed number of bytes. The first run is anchored at
//! the start and the last at the end; for those between, the leftmost place is always the best.

/// Whether `pattern` matches the whole of `text`.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_with(pattern, text, Case::Exact)
}

/// Like [`matches`], treating ASCII letters of either case as equal.
pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_with(pattern, text, Case::Ignored)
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
        let (run, width) = leading_run(after_star);
        let Some(last_start) = text.len().checked_sub(width) else { return false };
        pattern = &after_star[run.len()..];
        if pattern.is_empty() {
            return strip_run(run, &text[last_start..], case).is_some();
        }
        let start = if case == Case::Exact && run.len() == width && !run.iter().any(|b| b"?[".contains(b)) {
            memchr::memmem::find(text, run)
        } else {
            (0..=last_start).find(|&start| strip_run(run, &text[start..], case).is_some())
        };
        let Some(start) = start else { return false };
        text = &text[start + width..];
    }
    text.is_empty()
}

/// The pattern up to its first star, and how many bytes of text that matches.
fn leading_run(pattern: &[u8]) -> (&[u8], usize) {
    let mut rest = pattern;
    let mut width = 0;
    while let Some((_, after)) = match_one(rest, 0, Case::Exact) {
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
    fn many_stars_finish() {
        let text = "a".repeat(200_000);
        check(&format!("{}b", "a*".repeat(50_000)), &[], &[&text]);
        check(&format!("*{}b*", "a".repeat(100_000)), &[], &[&text]);
    }
}

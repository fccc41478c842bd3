//! Lua 5.1's patterns. Lua's own matcher recurses without a limit, and cannot be stopped while it backtracks.

use smallvec::SmallVec;

use crate::script::api::Run;
use crate::script::convert::up_to_zero;
use crate::script::stack::Raise;

const MAX_CAPTURES: usize = 32;
const MAX_DEPTH: usize = 1000;
const STEPS_BETWEEN_CHECKS: usize = 10_000;

/// Where a match ends, if there is one.
type Matched = Result<Option<usize>, Raise>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Capture {
    Open(usize),
    Text(usize, usize),
    /// From `()`.
    Position(usize),
}

pub struct Match {
    pub start: usize,
    pub end: usize,
    pub captures: SmallVec<[Capture; 4]>,
}

pub struct Pattern<'a> {
    text: &'a [u8],
    pub is_anchored: bool,
    steps: usize,
}

impl<'a> Pattern<'a> {
    pub fn new(text: &'a [u8]) -> Pattern<'a> {
        let rest = text.strip_prefix(b"^");
        Pattern { is_anchored: rest.is_some(), ..Pattern::unanchored(rest.unwrap_or(text)) }
    }

    /// One in which a leading `^` is an ordinary character.
    pub fn unanchored(text: &'a [u8]) -> Pattern<'a> {
        Pattern { text: up_to_zero(text), is_anchored: false, steps: 0 }
    }

    /// The first match that starts at `from` or later.
    pub fn find(&mut self, subject: &[u8], from: usize, run: &mut Run) -> Result<Option<Match>, Raise> {
        let mut search = Search { subject, captures: SmallVec::new(), depth: 0, steps: &mut self.steps, run };
        for start in (from..=subject.len()).take(if self.is_anchored { 1 } else { usize::MAX }) {
            if let Some(end) = search.attempt(start, self.text)? {
                return Ok(Some(Match { start, end, captures: search.captures }));
            }
        }
        Ok(None)
    }
}

struct Search<'a, 'host> {
    subject: &'a [u8],
    captures: SmallVec<[Capture; 4]>,
    depth: usize,
    steps: &'a mut usize,
    run: &'a mut Run<'host>,
}

impl Search<'_, '_> {
    /// Leaves the captures as they were unless it matches.
    fn attempt(&mut self, at: usize, pattern: &[u8]) -> Matched {
        if self.depth == MAX_DEPTH {
            return Err(Raise::at("pattern too complex"));
        }
        self.depth += 1;
        let matched = self.items(at, pattern);
        self.depth -= 1;
        matched
    }

    fn count_steps(&mut self, steps: usize) -> Result<(), Raise> {
        *self.steps += steps;
        if *self.steps > STEPS_BETWEEN_CHECKS {
            *self.steps = 0;
            if self.run.host.should_stop() {
                return Err(Raise::reply(self.run.stop_message));
            }
        }
        Ok(())
    }

    fn items(&mut self, mut at: usize, mut pattern: &[u8]) -> Matched {
        loop {
            self.count_steps(1)?;
            let (end, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.subject.len()).then_some(at)),
                [b'(', b')', rest @ ..] => return self.open(Capture::Position(at), at, rest),
                [b'(', rest @ ..] => return self.open(Capture::Open(at), at, rest),
                [b')', rest @ ..] => return self.close(at, rest),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => return Err(Raise::at("unbalanced pattern")),
                [b'%', b'f', b'[', ..] => {
                    let (set, rest) = split_class(&pattern[2..])?;
                    let is_in = |at: usize| is_in_class(set, self.subject.get(at).copied().unwrap_or(0));
                    ((!is_in(at.wrapping_sub(1)) && is_in(at)).then_some(at), rest)
                }
                [b'%', b'f', ..] => return Err(Raise::at("missing '[' after '%f' in pattern")),
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeated_capture(at, *digit)?, rest),
                _ => match split_class(pattern)? {
                    (class, [b'*', rest @ ..]) => return self.longest(at, class, 0, rest),
                    (class, [b'+', rest @ ..]) => return self.longest(at, class, 1, rest),
                    (class, [b'-', rest @ ..]) => return self.shortest(at, class, rest),
                    (class, [b'?', rest @ ..]) => {
                        if self.has(at, class)?
                            && let Some(end) = self.attempt(at + 1, rest)?
                        {
                            return Ok(Some(end));
                        }
                        (Some(at), rest)
                    }
                    (class, rest) => (self.has(at, class)?.then_some(at + 1), rest),
                },
            };
            let Some(end) = end else { return Ok(None) };
            (at, pattern) = (end, rest);
        }
    }

    fn has(&mut self, at: usize, class: &[u8]) -> Result<bool, Raise> {
        self.count_steps(class.len())?;
        Ok(self.subject.get(at).is_some_and(|&byte| is_in_class(class, byte)))
    }

    fn longest(&mut self, at: usize, class: &[u8], at_least: usize, rest: &[u8]) -> Matched {
        let mut furthest = at;
        while self.has(furthest, class)? {
            furthest += 1;
        }
        (at + at_least..=furthest).rev().find_map(|next| self.attempt(next, rest).transpose()).transpose()
    }

    fn shortest(&mut self, mut at: usize, class: &[u8], rest: &[u8]) -> Matched {
        loop {
            let matched = self.attempt(at, rest)?;
            if matched.is_some() || !self.has(at, class)? {
                return Ok(matched);
            }
            at += 1;
        }
    }

    fn open(&mut self, capture: Capture, at: usize, rest: &[u8]) -> Matched {
        if self.captures.len() == MAX_CAPTURES {
            return Err(Raise::at("too many captures"));
        }
        self.captures.push(capture);
        let matched = self.attempt(at, rest)?;
        if matched.is_none() {
            self.captures.pop();
        }
        Ok(matched)
    }

    fn close(&mut self, at: usize, rest: &[u8]) -> Matched {
        let innermost = self.captures.iter().enumerate().rev().find_map(|(index, capture)| match capture {
            Capture::Open(start) => Some((index, *start)),
            _ => None,
        });
        let (index, start) = innermost.ok_or_else(|| Raise::at("invalid pattern capture"))?;
        self.captures[index] = Capture::Text(start, at);
        let matched = self.attempt(at, rest)?;
        if matched.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(matched)
    }

    fn balanced(&mut self, at: usize, open: u8, close: u8) -> Matched {
        let Some(inside) = self.subject[at..].strip_prefix(&[open]) else { return Ok(None) };
        let mut unclosed = 1;
        let len = inside.iter().position(|&byte| {
            unclosed += if byte == close { -1 } else { i64::from(byte == open) };
            unclosed == 0
        });
        self.count_steps(len.unwrap_or(inside.len()))?;
        Ok(len.map(|len| at + len + 2))
    }

    fn repeated_capture(&mut self, at: usize, digit: u8) -> Matched {
        match self.captures.get(usize::from(digit.wrapping_sub(b'1'))).copied() {
            Some(Capture::Text(start, end)) => {
                self.count_steps(end - start)?;
                Ok(self.subject[at..].starts_with(&self.subject[start..end]).then_some(at + end - start))
            }
            Some(Capture::Position(_)) => Ok(None),
            Some(Capture::Open(_)) | None => Err(Raise::at("invalid capture index")),
        }
    }
}

/// Splits off what stands for one character: itself, `.`, `%a` or `[set]`.
fn split_class(pattern: &[u8]) -> Result<(&[u8], &[u8]), Raise> {
    let len = match pattern {
        [b'%'] => return Err(Raise::at("malformed pattern (ends with '%')")),
        [b'%', ..] => 2,
        [b'[', members @ ..] => {
            // The first member may be a `]`.
            let mut at = 1 + usize::from(members.starts_with(b"^"));
            loop {
                let member = pattern.get(at).ok_or_else(|| Raise::at("malformed pattern (missing ']')"))?;
                at += 1 + usize::from(*member == b'%');
                if pattern.get(at) == Some(&b']') {
                    break at + 1;
                }
            }
        }
        _ => 1,
    };
    Ok(pattern.split_at(len))
}

fn is_in_class(class: &[u8], byte: u8) -> bool {
    match class {
        [b'.'] => true,
        [b'%', letter] => is_in_named_class(*letter, byte),
        [b'[', b'^', members @ .., _] => !is_in_set(members, byte),
        [b'[', members @ .., _] => is_in_set(members, byte),
        _ => class == [byte],
    }
}

fn is_in_set(mut members: &[u8], byte: u8) -> bool {
    loop {
        let (is_member, rest) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (is_in_named_class(*letter, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [only, rest @ ..] => (*only == byte, rest),
        };
        if is_member {
            return true;
        }
        members = rest;
    }
}

fn is_in_named_class(letter: u8, byte: u8) -> bool {
    let is_member = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return letter == byte,
    };
    is_member == letter.is_ascii_lowercase()
}

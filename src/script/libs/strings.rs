//! The functions of `string` that take a pattern.

use super::check_size;
use super::matcher::{Capture, Match, Pattern};
use crate::script::api::Run;
use crate::script::convert::up_to_zero;
use crate::script::stack::{Kind, Raise, Stack};
use crate::script::vm::Native;

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("find", find),
    ("match", first_match),
    ("gmatch", all_matches),
    ("gfind", all_matches),
    ("gsub", substitute),
];

/// The offset that the third argument names, counted from 1 or from the end.
fn start_offset(stack: &Stack, len: usize) -> Result<usize, Raise> {
    let (position, len) = (stack.integer_argument_or(3, 1)?, len as i64);
    Ok(if position < 0 { len + position } else { position - 1 }.clamp(0, len) as usize)
}

fn find(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    let (subject, pattern) = (stack.text_argument(1)?, stack.text_argument(2)?);
    let from = start_offset(stack, subject.len())?;
    let found = if stack.is_true(4) || !up_to_zero(pattern).iter().any(|byte| b"^$*+?.([%-".contains(byte)) {
        let start = memchr::memmem::find(&subject[from..], pattern).map(|offset| from + offset);
        start.map(|start| Match { start, end: start + pattern.len(), captures: Default::default() })
    } else {
        Pattern::new(pattern).find(subject, from, run)?
    };
    let Some(found) = found else { return returning_nil(stack) };
    stack.push_number(found.start as f64 + 1.0);
    stack.push_number(found.end as f64);
    Ok(2 + if found.captures.is_empty() { 0 } else { push_captures(stack, &found)? })
}

fn first_match(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    let (subject, pattern) = (stack.text_argument(1)?, stack.text_argument(2)?);
    match Pattern::new(pattern).find(subject, start_offset(stack, subject.len())?, run)? {
        Some(found) => push_captures(stack, &found),
        None => returning_nil(stack),
    }
}

/// Gives an iterator, which is bound to a table of the subject, the pattern and the next offset.
fn all_matches(stack: &mut Stack, _: &mut Run) -> Result<usize, Raise> {
    stack.text_argument(1).and(stack.text_argument(2))?;
    let state = stack.push_table(3);
    for argument in [1, 2] {
        stack.push_copy(argument);
        stack.set_element(state, argument as usize);
    }
    stack.bind_native(next_match);
    Ok(1)
}

fn next_match(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    stack.truncate(0);
    stack.push_nil();
    let state = stack.push_bound(run);
    stack.push_element(state, 1);
    stack.replace(1);
    let pattern = stack.text_argument(stack.push_element(state, 2))?;
    let from = stack.number(stack.push_element(state, 3)).unwrap_or(0.0) as usize;
    let Some(found) = Pattern::unanchored(pattern).find(stack.text_argument(1)?, from, run)? else {
        return Ok(0);
    };
    stack.push_number(found.end.max(found.start + 1) as f64);
    stack.set_element(state, 3);
    push_captures(stack, &found)
}

fn substitute(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    let len = stack.text_argument(1)?.len();
    let pattern = stack.text_argument(2)?.to_vec();
    let limit = stack.integer_argument_or(4, i64::MAX)?;
    if !matches!(stack.kind(3), Kind::Number | Kind::String | Kind::Table | Kind::Function) {
        return Err(Raise::argument(3, "string/function/table expected"));
    }
    let (mut pattern, mut out) = (Pattern::new(&pattern), Vec::with_capacity(len));
    let (mut count, mut copied, mut from) = (0, 0, 0);
    while count < limit
        && !(pattern.is_anchored && count > 0)
        && let Some(found) = pattern.find(stack.text_argument(1)?, from, run)?
    {
        out.extend(&stack.text_argument(1)?[copied..found.start]);
        stack.truncate(3);
        append_replacement(stack, run, &found, &mut out)?;
        check_size(out.len())?;
        (count, copied, from) = (count + 1, found.end, found.end.max(found.start + 1));
    }
    out.extend(&stack.text_argument(1)?[copied..]);
    stack.push_string(out);
    stack.push_number(count as f64);
    Ok(2)
}

fn append_replacement(
    stack: &mut Stack,
    run: &mut Run,
    found: &Match,
    out: &mut Vec<u8>,
) -> Result<(), Raise> {
    match stack.kind(3) {
        Kind::Function => {
            stack.push_copy(3);
            let count = push_captures(stack, found)?;
            stack.call(count, run)?;
        }
        Kind::Table => {
            stack.push_getter();
            stack.push_copy(3);
            push_capture(stack, capture(found, 0)?)?;
            stack.call(2, run)?;
        }
        _ => return expand(stack.text_argument(3)?, stack.text_argument(1)?, found, out),
    }
    let value = stack.top();
    let invalid = || Raise::at(format!("invalid replacement value (a {})", stack.kind(value).name()));
    out.extend(match stack.is_true(value) {
        true => stack.text(value).ok_or_else(invalid)?,
        false => &stack.text_argument(1)?[found.start..found.end],
    });
    Ok(())
}

/// Appends a replacement string, in which `%1` stands for a capture and `%0` for the whole match.
fn expand(template: &[u8], subject: &[u8], found: &Match, out: &mut Vec<u8>) -> Result<(), Raise> {
    let mut bytes = template.iter().copied();
    while let Some(byte) = bytes.next() {
        match (byte == b'%').then(|| bytes.next().unwrap_or(0)) {
            Some(b'0') => out.extend(&subject[found.start..found.end]),
            Some(digit @ b'1'..=b'9') => match capture(found, usize::from(digit - b'1'))? {
                Capture::Text(start, end) => out.extend(&subject[start..end]),
                Capture::Position(at) => out.extend((at + 1).to_string().bytes()),
                Capture::Open(_) => return Err(unfinished()),
            },
            escaped => out.push(escaped.unwrap_or(byte)),
        }
        check_size(out.len())?;
    }
    Ok(())
}

/// Without captures, the whole match counts as the first.
fn capture(found: &Match, index: usize) -> Result<Capture, Raise> {
    let whole = (index == 0).then_some(Capture::Text(found.start, found.end));
    found.captures.get(index).copied().or(whole).ok_or_else(|| Raise::at("invalid capture index"))
}

/// The subject is at index 1.
fn push_capture(stack: &Stack, capture: Capture) -> Result<(), Raise> {
    match capture {
        Capture::Text(start, end) => stack.push_string(&stack.text_argument(1)?[start..end]),
        Capture::Position(at) => stack.push_number(at as f64 + 1.0),
        Capture::Open(_) => return Err(unfinished()),
    }
    Ok(())
}

fn push_captures(stack: &mut Stack, found: &Match) -> Result<usize, Raise> {
    let count = found.captures.len().max(1);
    stack.reserve(count)?;
    (0..count).try_for_each(|index| push_capture(stack, capture(found, index)?))?;
    Ok(count)
}

fn unfinished() -> Raise {
    Raise::at("unfinished capture")
}

fn returning_nil(stack: &Stack) -> Result<usize, Raise> {
    stack.push_nil();
    Ok(1)
}

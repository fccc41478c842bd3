//! The `cjson` table and its settings, which last for one run of a script.

use std::ops::RangeInclusive;

use super::{json_decode, json_encode};
use crate::script::api::Run;
use crate::script::stack::{Index, Kind, Raise, Stack};
use crate::script::vm::Native;

/// Deeper nesting is refused whatever the settings say, since each level takes a Rust frame.
pub const MAX_DEPTH: i32 = 1500;
const MAX_INSTANCES: usize = 100_000;

const FUNCTIONS: &[(&str, Native)] = &[
    ("encode", json_encode::encode),
    ("decode", json_decode::decode),
    ("new", new),
    ("encode_sparse_array", sparse_array),
    ("encode_max_depth", |stack, run| {
        integer(&mut settings(stack, run).encode_depth, stack, 1, 1..=i32::MAX)
    }),
    ("decode_max_depth", |stack, run| {
        integer(&mut settings(stack, run).decode_depth, stack, 1, 1..=i32::MAX)
    }),
    ("encode_number_precision", |stack, run| integer(&mut settings(stack, run).precision, stack, 1, 1..=14)),
    ("encode_keep_buffer", |stack, run| switch(&mut settings(stack, run).keeps_buffer, stack)),
    ("decode_invalid_numbers", |stack, run| switch(&mut settings(stack, run).decodes_invalid_numbers, stack)),
    ("encode_invalid_numbers", encode_invalid_numbers),
];

#[derive(Clone, Copy, Debug)]
pub struct JsonSettings {
    /// Whether an array that is too sparse becomes an object, rather than an error.
    pub converts_sparse: bool,
    pub sparse_ratio: i32,
    /// An array up to this long is never too sparse.
    pub sparse_safe: i32,
    pub encode_depth: i32,
    pub decode_depth: i32,
    pub precision: i32,
    pub encodes_invalid_numbers: bool,
    pub invalid_numbers_as_null: bool,
    pub decodes_invalid_numbers: bool,
    /// Only reported back: no buffer is kept.
    keeps_buffer: bool,
}

const DEFAULT: JsonSettings = JsonSettings {
    converts_sparse: false,
    sparse_ratio: 2,
    sparse_safe: 10,
    encode_depth: 1000,
    decode_depth: 1000,
    precision: 14,
    encodes_invalid_numbers: false,
    invalid_numbers_as_null: false,
    decodes_invalid_numbers: true,
    keeps_buffer: true,
};

pub fn push_library(stack: &mut Stack, instance: usize) {
    let table = stack.push_table(0);
    for (name, native) in FUNCTIONS {
        stack.push_number(instance as f64);
        stack.bind_native(*native);
        stack.set_field(table, name);
    }
    stack.push_null();
    stack.set_field(table, "null");
    for (name, text) in [("_NAME", "cjson"), ("_VERSION", "2.1.0")] {
        stack.push_string(text);
        stack.set_field(table, name);
    }
}

/// The settings of the table whose function is running, after checking that it has one argument.
pub fn settings_for_conversion(stack: &mut Stack, run: &Run) -> Result<JsonSettings, Raise> {
    if stack.top() != 1 {
        return Err(Raise::argument(1, "expected 1 argument"));
    }
    Ok(run.json.get(instance(stack, run)).copied().unwrap_or(DEFAULT))
}

/// The number of the table whose function is running.
fn instance(stack: &mut Stack, run: &Run) -> usize {
    let number = stack.number(stack.push_bound(run));
    stack.pop();
    number.unwrap_or(0.0) as usize
}

fn settings<'a>(stack: &mut Stack, run: &'a mut Run) -> &'a mut JsonSettings {
    let instance = instance(stack, run);
    run.json.resize(run.json.len().max(instance + 1), DEFAULT);
    &mut run.json[instance]
}

fn new(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    let instance = run.json.len().max(1);
    if instance > MAX_INSTANCES {
        return Err(Raise::at("too many cjson instances"));
    }
    run.json.resize(instance + 1, DEFAULT);
    push_library(stack, instance);
    Ok(1)
}

/// Sets a number from the argument, if that is given, and pushes it.
fn integer(value: &mut i32, stack: &Stack, index: Index, range: RangeInclusive<i32>) -> Result<usize, Raise> {
    let given = i32::try_from(stack.integer_argument_or(index, (*value).into())?).ok();
    *value = given.filter(|given| range.contains(given)).ok_or_else(|| {
        Raise::argument(1, format!("expected integer between {} and {}", range.start(), range.end()))
    })?;
    stack.push_number((*value).into());
    Ok(1)
}

/// Sets a flag from the first argument, if that is given, and pushes it.
fn switch(value: &mut bool, stack: &Stack) -> Result<usize, Raise> {
    *value = match stack.kind(1) {
        Kind::Absent | Kind::Nil => *value,
        Kind::Boolean => stack.is_true(1),
        _ => match stack.text_argument(1)? {
            b"on" => true,
            b"off" => false,
            other => return Err(Raise::argument(1, format!("invalid option '{}'", other.escape_ascii()))),
        },
    };
    stack.push_boolean(*value);
    Ok(1)
}

fn sparse_array(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    let settings = settings(stack, run);
    (stack.top()..3).for_each(|_| stack.push_nil());
    switch(&mut settings.converts_sparse, stack)?;
    integer(&mut settings.sparse_ratio, stack, 2, 0..=i32::MAX)?;
    integer(&mut settings.sparse_safe, stack, 3, 0..=i32::MAX)?;
    Ok(3)
}

fn encode_invalid_numbers(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    let settings = settings(stack, run);
    if stack.is_given(1) {
        settings.invalid_numbers_as_null = stack.string(1) == Some(b"null");
    }
    if settings.invalid_numbers_as_null {
        stack.push_string("null");
        return Ok(1);
    }
    switch(&mut settings.encodes_invalid_numbers, stack)
}

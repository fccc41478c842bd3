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
        integer(stack, 1, 1..=i32::MAX, &mut settings(stack, run).encode_depth)
    }),
    ("decode_max_depth", |stack, run| {
        integer(stack, 1, 1..=i32::MAX, &mut settings(stack, run).decode_depth)
    }),
    ("encode_number_precision", |stack, run| integer(stack, 1, 1..=14, &mut settings(stack, run).precision)),
    ("encode_keep_buffer", |stack, run| switch(stack, &mut settings(stack, run).keeps_buffer)),
    ("decode_invalid_numbers", |stack, run| switch(stack, &mut settings(stack, run).decodes_invalid_numbers)),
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
        stack.push_native(*native, instance);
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
pub fn settings_for_conversion(stack: &Stack, run: &Run) -> Result<JsonSettings, Raise> {
    if stack.top() != 1 {
        return Err(Raise::argument(1, "expected 1 argument"));
    }
    Ok(run.json.get(stack.tag(run)).copied().unwrap_or(DEFAULT))
}

fn settings<'a>(stack: &Stack, run: &'a mut Run) -> &'a mut JsonSettings {
    let instance = stack.tag(run);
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
fn integer(stack: &Stack, index: Index, range: RangeInclusive<i32>, value: &mut i32) -> Result<usize, Raise> {
    let given = i32::try_from(stack.integer_argument_or(index, (*value).into())?).ok();
    *value = given.filter(|given| range.contains(given)).ok_or_else(|| {
        Raise::argument(1, format!("expected integer between {} and {}", range.start(), range.end()))
    })?;
    stack.push_number((*value).into());
    Ok(1)
}

/// Sets a flag from the first argument, if that is given, and pushes it.
fn switch(stack: &Stack, value: &mut bool) -> Result<usize, Raise> {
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
    switch(stack, &mut settings.converts_sparse)?;
    integer(stack, 2, 0..=i32::MAX, &mut settings.sparse_ratio)?;
    integer(stack, 3, 0..=i32::MAX, &mut settings.sparse_safe)?;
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
    switch(stack, &mut settings.encodes_invalid_numbers)
}

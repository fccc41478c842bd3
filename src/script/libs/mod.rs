//! The libraries that Redis adds to Lua's own, and the functions of Lua's that are replaced.

mod bit;
mod json;
mod json_decode;
mod json_encode;
mod matcher;
mod msgpack;
mod random;
mod strings;
mod structs;

pub use json::JsonSettings;
pub use random::Random;

use super::api::Run;
use super::sandbox::add_natives;
use super::stack::{Index, Raise, Stack};

pub fn install(stack: &mut Stack, globals: Index) {
    let libraries = [
        ("bit", bit::FUNCTIONS),
        ("cmsgpack", msgpack::FUNCTIONS),
        ("struct", structs::FUNCTIONS),
        ("os", &[("clock", clock)]),
    ];
    for (name, functions) in libraries {
        let library = stack.push_table(0);
        add_natives(stack, library, functions);
        stack.set_field(globals, name);
    }
    json::push_library(stack, 0);
    stack.set_field(globals, "cjson");
    for (name, functions) in [("math", random::FUNCTIONS), ("string", strings::FUNCTIONS)] {
        let library = stack.push_field(globals, name);
        add_natives(stack, library, functions);
        stack.pop();
    }
}

/// Seconds since some fixed time.
fn clock(stack: &mut Stack, _: &mut Run) -> Result<usize, Raise> {
    static START: std::sync::LazyLock<std::time::Instant> = std::sync::LazyLock::new(std::time::Instant::now);
    returning_number(stack, START.elapsed().as_secs_f64())
}

fn returning_number(stack: &Stack, number: impl Into<f64>) -> Result<usize, Raise> {
    stack.push_number(number.into());
    Ok(1)
}

/// Refuses to go on encoding once the output has passed its bound.
fn check_size(output_len: usize) -> Result<(), Raise> {
    if output_len > super::convert::MAX_ENCODED_BYTES {
        return Err(Raise::at("the resulting value is larger than 1 GB"));
    }
    Ok(())
}

//! `bit`: operations on the low 32 bits of numbers.

use super::returning_number;
use crate::script::api::Run;
use crate::script::stack::{Index, Raise, Stack};
use crate::script::vm::Native;

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("tobit", |stack, _| returning_number(stack, bits(stack, 1)?)),
    ("bnot", |stack, _| returning_number(stack, !bits(stack, 1)?)),
    ("bswap", |stack, _| returning_number(stack, bits(stack, 1)?.swap_bytes())),
    ("band", |stack, _| fold(stack, |left, right| left & right)),
    ("bor", |stack, _| fold(stack, |left, right| left | right)),
    ("bxor", |stack, _| fold(stack, |left, right| left ^ right)),
    ("lshift", |stack, _| shift(stack, i32::wrapping_shl)),
    ("arshift", |stack, _| shift(stack, i32::wrapping_shr)),
    ("rshift", |stack, _| shift(stack, |value, count| (value as u32).wrapping_shr(count) as i32)),
    ("rol", |stack, _| shift(stack, i32::rotate_left)),
    ("ror", |stack, _| shift(stack, i32::rotate_right)),
    ("tohex", to_hex),
];

fn bits(stack: &Stack, index: Index) -> Result<i32, Raise> {
    // Adding 2^52 + 2^51 rounds to an integer and leaves that in the low bits.
    Ok((stack.number_argument(index)? + (3u64 << 51) as f64).to_bits() as i32)
}

fn fold(stack: &Stack, combine: fn(i32, i32) -> i32) -> Result<usize, Raise> {
    let all =
        (2..=stack.top()).try_fold(bits(stack, 1)?, |all, index| Ok(combine(all, bits(stack, index)?)))?;
    returning_number(stack, all)
}

fn shift(stack: &Stack, apply: fn(i32, u32) -> i32) -> Result<usize, Raise> {
    returning_number(stack, apply(bits(stack, 1)?, bits(stack, 2)? as u32))
}

/// A negative number of digits asks for upper case.
fn to_hex(stack: &mut Stack, _: &mut Run) -> Result<usize, Raise> {
    let value = bits(stack, 1)?;
    let digits = if stack.top() < 2 { 8 } else { bits(stack, 2)? };
    let text = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    stack.push_string(&text[8 - digits.unsigned_abs().min(8) as usize..]);
    Ok(1)
}

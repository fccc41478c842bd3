//! `cmsgpack`: MessagePack, in the subset that Redis reads and writes.

use super::check_size;
use crate::script::api::Run;
use crate::script::stack::{Index, Kind, Raise, Stack};
use crate::script::vm::Native;

/// A table nested deeper than this is packed as nil, which also ends cycles.
const MAX_PACKED_DEPTH: usize = 16;
const MAX_UNPACKED_DEPTH: usize = 1000;

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", |stack, _| unpack(stack, 0, 0)),
    ("unpack_one", |stack, _| unpack(stack, 1, stack.integer_argument_or(2, 0)?)),
    ("unpack_limit", |stack, _| {
        unpack(stack, stack.number_argument(2)? as i64, stack.integer_argument_or(3, 0)?)
    }),
];

fn pack(stack: &mut Stack, _: &mut Run) -> Result<usize, Raise> {
    if stack.top() == 0 {
        return Err(Raise::argument(0, "MessagePack pack needs input."));
    }
    let mut out = Vec::new();
    (1..=stack.top()).try_for_each(|value| pack_value(stack, value, 0, &mut out))?;
    stack.push_string(out);
    Ok(1)
}

fn pack_value(stack: &mut Stack, value: Index, depth: usize, out: &mut Vec<u8>) -> Result<(), Raise> {
    check_size(out.len())?;
    match stack.kind(value) {
        Kind::Boolean => out.push(0xc2 + u8::from(stack.is_true(value))),
        Kind::Number => pack_number(stack.number(value).unwrap_or_default(), out),
        Kind::String => {
            let text = stack.string(value).unwrap_or_default();
            match text.len() {
                len @ 0..32 => out.push(0xa0 | len as u8),
                len @ 32..256 => out.extend([0xd9, len as u8]),
                len => pack_long_length(0xda, len, out),
            }
            out.extend(text);
        }
        Kind::Table if depth < MAX_PACKED_DEPTH => pack_table(stack, value, depth + 1, out)?,
        _ => out.push(0xc0),
    }
    Ok(())
}

fn pack_table(stack: &mut Stack, table: Index, depth: usize, out: &mut Vec<u8>) -> Result<(), Raise> {
    let (mut len, mut highest) = (0, 0.0f64);
    stack.for_each_pair(table, |stack, key, _| {
        let position = stack.number(key).filter(|_| stack.kind(key) == Kind::Number);
        let position = position.filter(|position| *position >= 1.0 && position.fract() == 0.0);
        (len, highest) = (len + 1, highest.max(position.unwrap_or(f64::INFINITY)));
        Ok(())
    })?;
    let is_array = highest == len as f64;
    match len {
        0..16 => out.push(if is_array { 0x90 } else { 0x80 } | len as u8),
        _ => pack_long_length(if is_array { 0xdc } else { 0xde }, len, out),
    }
    if !is_array {
        return stack.for_each_pair(table, |stack, key, value| {
            pack_value(stack, key, depth, out)?;
            pack_value(stack, value, depth, out)
        });
    }
    for position in 1..=len {
        let element = stack.push_element(table, position);
        pack_value(stack, element, depth, out)?;
        stack.pop();
    }
    Ok(())
}

/// A length in 16 bits after `tag`, or in 32 after the next tag.
fn pack_long_length(tag: u8, len: usize, out: &mut Vec<u8>) {
    let is_wide = len > 0xffff;
    pack_tagged(tag + u8::from(is_wide), len as u64, 2 << u8::from(is_wide), out);
}

fn pack_number(number: f64, out: &mut Vec<u8>) {
    if number.fract() != 0.0 || !(i64::MIN as f64..i64::MAX as f64).contains(&number) {
        return match number as f32 {
            single if f64::from(single) == number => pack_tagged(0xca, single.to_bits().into(), 4, out),
            _ => pack_tagged(0xcb, number.to_bits(), 8, out),
        };
    }
    let (tag, width) = match number as i64 {
        small @ -32..128 => return out.push(small as u8),
        128..0x100 => (0xcc, 1),
        0x100..0x1_0000 => (0xcd, 2),
        0x1_0000..0x1_0000_0000 => (0xce, 4),
        0x1_0000_0000.. => (0xcf, 8),
        -0x80..-32 => (0xd0, 1),
        -0x8000..-0x80 => (0xd1, 2),
        -0x8000_0000..-0x8000 => (0xd2, 4),
        _ => (0xd3, 8),
    };
    pack_tagged(tag, number as i64 as u64, width, out);
}

fn pack_tagged(tag: u8, value: u64, width: usize, out: &mut Vec<u8>) {
    out.push(tag);
    out.extend(&value.to_be_bytes()[8 - width..]);
}

/// With a limit or an offset, the first result is the next offset, or -1 at the end.
fn unpack(stack: &mut Stack, limit: i64, offset: i64) -> Result<usize, Raise> {
    let packed = stack.text_argument(1)?.to_vec();
    let len = packed.len();
    if offset < 0 || limit < 0 {
        return Err(Raise::at(format!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        )));
    }
    let too_far = || Raise::at(format!("Start offset {offset} greater than input length {len}."));
    let mut rest = packed.get(offset as usize..).ok_or_else(too_far)?;
    let takes_all = limit == 0 && offset == 0;
    stack.truncate(1);
    let mut count = 0;
    while !rest.is_empty() && (takes_all || count < limit as usize) {
        unpack_value(stack, &mut rest, 0)?;
        count += 1;
    }
    stack.push_number(if rest.is_empty() { -1.0 } else { (len - rest.len()) as f64 });
    stack.replace(1);
    Ok(count + usize::from(!takes_all))
}

fn take<'a>(rest: &mut &'a [u8], len: u64) -> Result<&'a [u8], Raise> {
    rest.split_off(..len as usize).ok_or_else(|| Raise::at("Missing bytes in input."))
}

fn take_integer(rest: &mut &[u8], width: u64) -> Result<u64, Raise> {
    Ok(take(rest, width)?.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
}

fn unpack_value(stack: &mut Stack, rest: &mut &[u8], depth: usize) -> Result<(), Raise> {
    if depth > MAX_UNPACKED_DEPTH {
        return Err(Raise::at("Too many nested data structures in input."));
    }
    stack.reserve(3)?;
    let tag = take(rest, 1)?[0];
    let len = match tag {
        0x80..=0x9f => u64::from(tag & 15),
        0xa0..=0xbf => u64::from(tag & 31),
        0xd9 => take_integer(rest, 1)?,
        0xda | 0xdc | 0xde => take_integer(rest, 2)?,
        0xdb | 0xdd | 0xdf => take_integer(rest, 4)?,
        _ => 0,
    };
    match tag {
        0..=0x7f | 0xe0.. => stack.push_number((tag as i8).into()),
        0xc0 => stack.push_nil(),
        0xc2 | 0xc3 => stack.push_boolean(tag == 0xc3),
        0xca => stack.push_number(f32::from_bits(take_integer(rest, 4)? as u32).into()),
        0xcb => stack.push_number(f64::from_bits(take_integer(rest, 8)?)),
        0xcc..=0xcf => stack.push_number(take_integer(rest, 1 << (tag & 3))? as f64),
        0xd0..=0xd3 => {
            let unused_bits = 64 - (8 << (tag & 3));
            stack.push_number(
                ((take_integer(rest, 1 << (tag & 3))? << unused_bits) as i64 >> unused_bits) as f64,
            );
        }
        0xa0..=0xbf | 0xd9..=0xdb => stack.push_string(take(rest, len)?),
        0x90..=0x9f | 0xdc | 0xdd => {
            let table = stack.push_table(0);
            for position in 1..=len as usize {
                unpack_value(stack, rest, depth + 1)?;
                stack.set_element(table, position);
            }
        }
        0x80..=0x8f | 0xde | 0xdf => {
            let table = stack.push_table(0);
            for _ in 0..len {
                unpack_value(stack, rest, depth + 1)?;
                unpack_value(stack, rest, depth + 1)?;
                stack.set_pair(table)?;
            }
        }
        _ => return Err(Raise::at("Bad data format in input.")),
    }
    Ok(())
}

//! `struct`: values to and from binary records that a format string describes.

use super::{check_size, returning_number};
use crate::script::api::Run;
use crate::script::convert::{truncated, up_to_zero};
use crate::script::stack::{Raise, Stack};
use crate::script::vm::Native;

const MAX_INTEGER_BYTES: usize = 32;

pub const FUNCTIONS: &[(&str, Native)] = &[("pack", pack), ("unpack", unpack), ("size", size)];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A string of a fixed length; with none, as long as the value, or as the number read before it.
    Characters,
    ZeroEnded,
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(text: &'a [u8]) -> Format<'a> {
        Format { rest: up_to_zero(text), is_big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    /// The next field, and its size.
    fn field(&mut self) -> Result<Option<(Field, usize)>, Raise> {
        while let Some(&letter) = self.rest.split_off_first() {
            let integer = if letter.is_ascii_lowercase() { Field::Signed } else { Field::Unsigned };
            return Ok(Some(match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.count(4)? {
                    size @ ..=MAX_INTEGER_BYTES => (integer, size),
                    size => {
                        return Err(Raise::at(format!("integral size {size} is larger than limit of 32")));
                    }
                },
                b'f' => (Field::Float, 4),
                b'd' => (Field::Float, 8),
                b'x' => (Field::Padding, 1),
                b'c' => (Field::Characters, self.count(1)?),
                b's' => (Field::ZeroEnded, 0),
                _ => {
                    self.apply_option(letter)?;
                    continue;
                }
            }));
        }
        Ok(None)
    }

    fn apply_option(&mut self, letter: u8) -> Result<(), Raise> {
        match letter {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = letter == b'>',
            b'!' => match self.count(8)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => return Err(Raise::at(format!("alignment {other} is not a power of 2"))),
            },
            _ => return Err(Raise::argument(1, format!("invalid format option '{}'", char::from(letter)))),
        }
        Ok(())
    }

    fn count(&mut self, default: usize) -> Result<usize, Raise> {
        let len = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = self.rest.split_off(..len).unwrap_or_default();
        match String::from_utf8_lossy(digits).parse::<i32>() {
            Ok(count) => Ok(count as usize),
            Err(_) if digits.is_empty() => Ok(default),
            Err(_) => Err(Raise::at("integral size overflow")),
        }
    }

    /// Where a field starts if the one before it ends at `offset`.
    fn align(&self, offset: usize, field: Field, size: usize) -> usize {
        if size == 0 || field == Field::Characters {
            return offset;
        }
        let unit = size.min(self.alignment);
        offset + ((unit - (offset & (unit - 1))) & (unit - 1))
    }
}

fn pack(stack: &mut Stack, _: &mut Run) -> Result<usize, Raise> {
    // Redis reports a missing argument as nil.
    stack.push_nil();
    let mut format = Format::new(stack.text_argument(1)?);
    let (mut out, mut argument) = (Vec::new(), 1);
    while let Some((field, size)) = format.field()? {
        check_size(out.len())?;
        out.resize(format.align(out.len(), field, size), 0);
        argument += i32::from(field != Field::Padding);
        match field {
            Field::Padding => out.push(0),
            Field::Signed | Field::Unsigned | Field::Float => {
                let number = stack.number_argument(argument)?;
                let bits = match field {
                    Field::Float if size == 4 => (number as f32).to_bits().into(),
                    Field::Float => number.to_bits(),
                    _ if number < 0.0 => truncated(number) as u64,
                    _ => number as u64,
                };
                let start = out.len();
                out.extend(bits.to_le_bytes());
                out.resize(start + size, 0);
                if format.is_big_endian {
                    out[start..].reverse();
                }
            }
            Field::Characters | Field::ZeroEnded => {
                let text = stack.text_argument(argument)?;
                let text = if size == 0 { Some(text) } else { text.get(..size) };
                out.extend(text.ok_or_else(|| Raise::argument(argument + 1, "string too short"))?);
                out.extend((field == Field::ZeroEnded).then_some(0));
            }
        }
    }
    stack.push_string(out);
    Ok(1)
}

/// Gives the values, then the position after them.
fn unpack(stack: &mut Stack, _: &mut Run) -> Result<usize, Raise> {
    let (format, data) = (stack.text_argument(1)?.to_vec(), stack.text_argument(2)?.to_vec());
    let mut format = Format::new(&format);
    let position @ 1.. = stack.integer_argument_or(3, 1)? else {
        return Err(Raise::argument(3, "offset must be 1 or greater"));
    };
    let too_short = || Raise::argument(2, "data string too short");
    let mut offset = position as usize - 1;
    stack.truncate(0);
    while let Some((field, mut size)) = format.field()? {
        stack.reserve(2)?;
        offset = format.align(offset, field, size);
        let rest = data.get(offset..).ok_or_else(too_short)?;
        if field == Field::ZeroEnded {
            size = memchr::memchr(0, rest).ok_or_else(|| Raise::at("unfinished string in data"))? + 1;
        } else if field == Field::Characters && size == 0 {
            let previous =
                stack.number(stack.top()).ok_or_else(|| Raise::at("format 'c0' needs a previous size"))?;
            size = truncated(previous) as usize;
            stack.pop();
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        offset += size;
        match field {
            Field::Padding => {}
            Field::Characters => stack.push_string(bytes),
            Field::ZeroEnded => stack.push_string(&bytes[..size - 1]),
            _ => stack.push_number(read_number(field, bytes, format.is_big_endian)),
        }
    }
    stack.push_number(offset as f64 + 1.0);
    Ok(stack.top() as usize)
}

fn read_number(field: Field, bytes: &[u8], is_big_endian: bool) -> f64 {
    let shift_in = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
    let bits = if is_big_endian { bytes.iter().fold(0, shift_in) } else { bytes.iter().rfold(0, shift_in) };
    let unused_bits = 64 - 8 * bytes.len().clamp(1, 8);
    match field {
        Field::Float if bytes.len() == 4 => f32::from_bits(bits as u32).into(),
        Field::Float => f64::from_bits(bits),
        Field::Signed => ((bits << unused_bits) as i64 >> unused_bits) as f64,
        _ => bits as f64,
    }
}

fn size(stack: &mut Stack, _: &mut Run) -> Result<usize, Raise> {
    let mut format = Format::new(stack.text_argument(1)?);
    let mut total = 0;
    while let Some((field, size)) = format.field()? {
        match (field, size) {
            (Field::ZeroEnded, _) => return Err(Raise::argument(1, "option 's' has no fixed size")),
            (Field::Characters, 0) => return Err(Raise::argument(1, "option 'c0' has no fixed size")),
            _ => total = format.align(total, field, size) + size,
        }
    }
    returning_number(stack, total as f64)
}

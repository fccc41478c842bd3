//! `BITFIELD`: integers of any width at any bit offset of a string.

use std::ops::Range;

use super::bitmap::{BITMAP, bit_offset};
use super::{Args, Call, Command, Error, FoundKey, FoundKeys, Handler, KeySpec, Options, Result};
use crate::base::number::parse_integer;
use crate::flags;
use crate::store::{Events, Text};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "bitfield",
        syntax: "key [GET encoding offset | OVERFLOW <WRAP | SAT | FAIL> | SET encoding offset value | INCRBY encoding offset increment ...]",
        summary: "Reads, writes and adds to integers packed in a string.",
        since: "3.2.0",
        arity: -2,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE | VARIABLE_FLAGS))],
        find_keys: Some(bitfield_key),
        run: Handler::Data(|call| bitfield(call, true)),
        ..BITMAP
    },
    Command {
        name: "bitfield_ro",
        syntax: "key [GET encoding offset ...]",
        summary: "Reads integers packed in a string.",
        since: "6.0.0",
        arity: -2,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| bitfield(call, false)),
        ..BITMAP
    },
];

#[derive(Clone, Copy)]
struct Field {
    is_signed: bool,
    width: u32,
    offset: u64,
}

#[derive(Clone, Copy)]
enum Operation {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

fn bitfield(call: &mut Call, may_write: bool) -> Result {
    let key = call.args.key();
    let operations = parse(call)?;
    let written = operations.iter().filter(|(_, operation)| !matches!(operation, Operation::Get));
    call.reply.array(operations.len());
    let Some(needed_len) = written.map(|(field, _)| field.bytes().end).max() else {
        let bytes = call.db.string(key)?.map_or(&[][..], Text::bytes);
        operations.iter().for_each(|(field, _)| call.reply.integer(field.read(bytes)));
        return Ok(());
    };
    if !may_write {
        return Err(Error::plain("BITFIELD_RO only supports the GET subcommand"));
    }
    let mut has_changed = call.db.string(key)?.is_none_or(|text| text.len() < needed_len);
    let bytes = call.db.edit_string(key, needed_len)?;
    for (field, operation) in operations {
        let old = field.read(bytes);
        let new = match operation {
            Operation::Get => Some(old),
            // Redis takes a negative value for an unsigned field as a huge one.
            Operation::Set(value, overflow) if !field.is_signed => field.fit((value as u64).into(), overflow),
            Operation::Set(value, overflow) => field.fit(value.into(), overflow),
            Operation::Add(increment, overflow) => {
                field.fit(i128::from(old) + i128::from(increment), overflow)
            }
        };
        let Some(new) = new else {
            call.reply.null();
            continue;
        };
        if new != old {
            field.write(bytes, new);
            has_changed = true;
        }
        call.reply.integer(if matches!(operation, Operation::Set(..)) { old } else { new });
    }
    if has_changed {
        call.db.changed(key, Events::STRING, "setbit");
    }
    Ok(())
}

fn parse(call: &Call) -> Result<Vec<(Field, Operation)>> {
    let (mut options, mut overflow, mut operations) = (call.args.options(2), Overflow::Wrap, Vec::new());
    while !options.is_empty() {
        if options.take_with("GET", 2) {
            operations.push((Field::parse(call, &mut options)?, Operation::Get));
        } else if options.take_with("SET", 3) {
            operations
                .push((Field::parse(call, &mut options)?, Operation::Set(options.integer()?, overflow)));
        } else if options.take_with("INCRBY", 3) {
            operations
                .push((Field::parse(call, &mut options)?, Operation::Add(options.integer()?, overflow)));
        } else if options.take_with("OVERFLOW", 1) {
            let named = [("WRAP", Overflow::Wrap), ("SAT", Overflow::Saturate), ("FAIL", Overflow::Fail)];
            let found = named.into_iter().find(|(word, _)| options.take(word));
            overflow = found.ok_or(Error::plain("Invalid OVERFLOW type specified"))?.1;
        } else {
            return Err(Error::Syntax);
        }
    }
    Ok(operations)
}

/// The key is only read if nothing but `GET` and `OVERFLOW` follows it.
fn bitfield_key(args: Args) -> Option<FoundKeys> {
    let mut at = 2;
    while let Some((_, values)) =
        [("GET", 2), ("OVERFLOW", 1)].into_iter().find(|(word, _)| args.is(at, word))
    {
        at += 1 + values;
    }
    let flags = if at == args.count() {
        flags!(KeyFlags: RO | ACCESS)
    } else {
        flags!(KeyFlags: RW | ACCESS | UPDATE)
    };
    Some(FoundKeys::from_slice(&[FoundKey { index: 1, flags }]))
}

impl Field {
    fn parse(call: &Call, options: &mut Options) -> Result<Field> {
        let kind =
            options.value()?.split_first().and_then(|(sign, width)| Some((sign, parse_integer(width)?)));
        let Some((sign @ b'i', width @ 1..=64) | (sign @ b'u', width @ 1..=63)) = kind else {
            return Err(Error::plain(
                "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
            ));
        };
        let offset = match options.value()? {
            [b'#', index @ ..] => parse_integer(index).and_then(|index| index.checked_mul(width)),
            offset => parse_integer(offset),
        };
        Ok(Field { is_signed: *sign == b'i', width: width as u32, offset: bit_offset(call, offset)? })
    }

    /// The bytes that it lies in: nine at most.
    fn bytes(self) -> Range<usize> {
        (self.offset / 8) as usize..(self.offset + u64::from(self.width)).div_ceil(8) as usize
    }

    /// The bytes that hold the field, at the top of a word. The string counts as followed by zeros.
    fn window(self, bytes: &[u8]) -> u128 {
        let mut window = [0; 16];
        window.iter_mut().zip(self.bytes()).for_each(|(byte, index)| *byte = *bytes.get(index).unwrap_or(&0));
        u128::from_be_bytes(window)
    }

    fn read(self, bytes: &[u8]) -> i64 {
        self.value_at_top(self.window(bytes) << (self.offset % 8))
    }

    fn write(self, bytes: &mut [u8], value: i64) {
        let place = |bits: i64| (bits as u128) << (128 - self.width) >> (self.offset % 8);
        let window = self.window(bytes) & !place(-1) | place(value);
        bytes[self.bytes()].copy_from_slice(&window.to_be_bytes()[..self.bytes().len()]);
    }

    fn value_at_top(self, bits: u128) -> i64 {
        let unused = 128 - self.width;
        if self.is_signed { (bits as i128 >> unused) as i64 } else { (bits >> unused) as i64 }
    }

    /// What the field holds when given this value; `None` if it refuses it.
    fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let max = (1i128 << (self.width - u32::from(self.is_signed))) - 1;
        let nearest = value.clamp(if self.is_signed { -max - 1 } else { 0 }, max);
        match overflow {
            Overflow::Wrap => Some(self.value_at_top((value as u128) << (128 - self.width))),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == value).then_some(value as i64),
        }
    }
}

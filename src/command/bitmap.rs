//! Commands that treat a string as an array of bits, the highest bit of each byte first.

use super::generic::overwrite::notify_overwriting;
use super::string_edit::{clamp_range, longest_string};
use super::{Args, Call, Categories, Command, Error, Group, Handler, KeySpec, Result};
use crate::base::number::parse_integer;
use crate::flags;
use crate::store::{Entry, Events, Kind, Text};

pub(super) const BITMAP: Command =
    Command { group: Group::Bitmap, categories: Categories::BITMAP, ..Command::DEFAULT };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "getbit",
        syntax: "key offset",
        summary: "Reads one bit.",
        since: "2.2.0",
        arity: 3,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(getbit),
        ..BITMAP
    },
    Command {
        name: "setbit",
        syntax: "key offset value",
        summary: "Writes one bit and gives back the old one.",
        since: "2.2.0",
        arity: 4,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE))],
        run: Handler::Data(setbit),
        ..BITMAP
    },
    Command {
        name: "bitcount",
        syntax: "key [start [end [BYTE | BIT]]]",
        summary: "Counts the bits that are set.",
        since: "2.6.0",
        arity: -2,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(bitcount),
        ..BITMAP
    },
    Command {
        name: "bitpos",
        syntax: "key bit [start [end [BYTE | BIT]]]",
        summary: "Finds the first bit that has a given value.",
        since: "2.8.7",
        arity: -3,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(bitpos),
        ..BITMAP
    },
    Command {
        name: "bitop",
        syntax: "<AND | OR | XOR | NOT | DIFF | DIFF1 | ANDOR | ONE> destkey key [key ...]",
        summary: "Combines strings bit by bit and stores the result.",
        since: "2.6.0",
        arity: -4,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[
            KeySpec::at(2, flags!(KeyFlags: OW | UPDATE)),
            KeySpec::range(3, -1, 1, flags!(KeyFlags: RO | ACCESS)),
        ],
        run: Handler::Data(bitop),
        ..BITMAP
    },
];

fn getbit(call: &mut Call) -> Result {
    let offset = bit_offset(call, parse_integer(call.args.get(2)))?;
    let bit = call.db.string(call.args.key())?.is_some_and(|text| bit_at(&text, offset));
    call.reply.integer(bit);
    Ok(())
}

fn setbit(call: &mut Call) -> Result {
    let key = call.args.key();
    let offset = bit_offset(call, parse_integer(call.args.get(2)))?;
    let bit =
        as_bit(call.args.integer(3).ok()).ok_or(Error::plain("bit is not an integer or out of range"))?;
    let index = (offset / 8) as usize;
    let grows = call.db.string(key)?.is_none_or(|text| text.len() <= index);
    let bytes = call.db.edit_string(key, index + 1)?;
    let old = bit_at(bytes, offset);
    bytes[index] ^= u8::from(old != bit) << (7 - offset % 8);
    if grows || old != bit {
        call.db.changed(key, Events::STRING, "setbit");
    }
    call.reply.integer(old);
    Ok(())
}

fn bitcount(call: &mut Call) -> Result {
    let span = Span::parse(call.args, 2)?;
    let bytes = call.db.string(call.args.key())?.map_or(&[][..], Text::bytes);
    let is_reversed = span.end.is_some_and(|end| end < span.start && span.start < 0);
    let count = span.bits(bytes).filter(|_| !is_reversed).map_or(0, |(first, last)| {
        let bytes = &bytes[(first / 8) as usize..=(last / 8) as usize];
        let before = bytes[0] & !(0xFF >> (first % 8));
        let after = bytes[bytes.len() - 1] & (0x7F >> (last % 8));
        count_ones(bytes) - count_ones(&[before, after])
    });
    call.reply.integer(count);
    Ok(())
}

fn bitpos(call: &mut Call) -> Result {
    let bit = as_bit(Some(call.args.integer(2)?)).ok_or(Error::plain("The bit argument must be 1 or 0."))?;
    let span = Span::parse(call.args, 3)?;
    let position = match call.db.string(call.args.key())? {
        None => (!bit).then_some(0),
        Some(text) => span.bits(&text).and_then(|(first, last)| {
            // Unless an end is given, the string counts as followed by zeros.
            find_bit(&text, bit, first, last).or((!bit && span.end.is_none()).then_some(last + 1))
        }),
    };
    call.reply.integer(position.map_or(-1, |position| position as i64));
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operator {
    And,
    Or,
    Xor,
    Not,
    /// Set in the first source and in no other.
    Diff,
    /// Set in another source but not in the first.
    Diff1,
    /// Set in the first source and in another.
    AndOr,
    /// Set in exactly one source.
    One,
}

impl Operator {
    const NAMES: [(&str, Operator); 8] = [
        ("AND", Operator::And),
        ("OR", Operator::Or),
        ("XOR", Operator::Xor),
        ("NOT", Operator::Not),
        ("DIFF", Operator::Diff),
        ("DIFF1", Operator::Diff1),
        ("ANDOR", Operator::AndOr),
        ("ONE", Operator::One),
    ];

    fn parse(args: Args) -> Result<Operator> {
        let &(name, operator) = Self::NAMES.iter().find(|(name, _)| args.is(1, name)).ok_or(Error::Syntax)?;
        match (operator, args.rest(3).len()) {
            (Operator::Not, 2..) => Err(Error::plain("BITOP NOT must be called with a single source key.")),
            (Operator::Diff | Operator::Diff1 | Operator::AndOr, 1) => {
                Err(Error::plain(format!("BITOP {name} must be called with at least two source keys.")))
            }
            _ => Ok(operator),
        }
    }

    /// Sources that are shorter than `len` count as followed by zeros.
    fn apply(self, sources: &[&[u8]], len: usize) -> Vec<u8> {
        fn merge(result: &mut [u8], source: &[u8], combine: impl Fn(u8, u8) -> u8) {
            result.iter_mut().zip(source).for_each(|(byte, &other)| *byte = combine(*byte, other));
        }
        let intersect = |result: &mut [u8], source: &[u8]| {
            result[source.len()..].fill(0);
            merge(result, source, |byte, other| byte & other);
        };
        let unite = |result: &mut [u8], source: &[u8]| merge(result, source, |byte, other| byte | other);
        let mut result = vec![if matches!(self, Operator::And | Operator::Not) { 0xFF } else { 0 }; len];
        match self {
            Operator::And => sources.iter().for_each(|source| intersect(&mut result, source)),
            Operator::Or => sources.iter().for_each(|source| unite(&mut result, source)),
            Operator::Xor | Operator::Not => {
                sources.iter().for_each(|source| merge(&mut result, source, |byte, other| byte ^ other));
            }
            Operator::Diff => {
                unite(&mut result, sources[0]);
                sources[1..]
                    .iter()
                    .for_each(|source| merge(&mut result, source, |byte, other| byte & !other));
            }
            Operator::Diff1 => {
                sources[1..].iter().for_each(|source| unite(&mut result, source));
                merge(&mut result, sources[0], |byte, first| byte & !first);
            }
            Operator::AndOr => {
                sources[1..].iter().for_each(|source| unite(&mut result, source));
                intersect(&mut result, sources[0]);
            }
            Operator::One => {
                let mut seen = vec![0; len];
                for source in sources {
                    for ((once, seen), &byte) in result.iter_mut().zip(&mut seen).zip(*source) {
                        *once = (*once & !byte) | (byte & !*seen);
                        *seen |= byte;
                    }
                }
            }
        }
        result
    }
}

fn bitop(call: &mut Call) -> Result {
    let (operator, destination, keys) = (Operator::parse(call.args)?, call.args.get(2), call.args.rest(3));
    let mut len = 0;
    for key in keys {
        len = call.db.string(key)?.map_or(len, |text| len.max(text.len()));
    }
    let sources = keys.iter().map(|key| call.db.peek(key).and_then(Entry::text).map_or(&[][..], Text::bytes));
    let result = operator.apply(&sources.collect::<Vec<_>>(), len);
    // Only Redis 8.2 and later know the other operators.
    let is_propagated_as_is =
        matches!(operator, Operator::And | Operator::Or | Operator::Xor | Operator::Not);
    if len == 0 {
        if call.db.delete(destination) && !is_propagated_as_is {
            call.propagate(&[b"DEL", destination]);
        }
    } else {
        notify_overwriting(call.db, destination, Kind::String);
        let copy = (call.is_propagating() && !is_propagated_as_is).then(|| result.clone());
        let mut entry = Entry::new(destination, bytes::Bytes::from(result), None);
        // A bitmap is never shown as an integer or an embedded string.
        entry.edit_text(0);
        call.db.insert(entry);
        call.db.changed(destination, Events::STRING, "set");
        if let Some(result) = copy {
            call.propagate(&[b"SET", destination, &result]);
        }
    }
    call.reply.integer(len);
    Ok(())
}

/// Checks that a string may grow to hold the bit.
pub(super) fn bit_offset(call: &Call, offset: Option<i64>) -> Result<u64> {
    let offset = offset.and_then(|offset| u64::try_from(offset).ok());
    offset
        .filter(|offset| offset / 8 < longest_string(call))
        .ok_or(Error::plain("bit offset is not an integer or out of range"))
}

fn as_bit(number: Option<i64>) -> Option<bool> {
    number.filter(|number| matches!(number, 0 | 1)).map(|number| number == 1)
}

fn bit_at(bytes: &[u8], offset: u64) -> bool {
    bytes.get((offset / 8) as usize).is_some_and(|byte| byte << (offset % 8) >= 0x80)
}

fn count_ones(bytes: &[u8]) -> u64 {
    let (words, tail) = bytes.as_chunks();
    let words = words.iter().map(|&word| u64::from_ne_bytes(word));
    words.chain(tail.iter().map(|&byte| byte.into())).map(|word| u64::from(word.count_ones())).sum()
}

fn find_bit(bytes: &[u8], bit: bool, first: u64, last: u64) -> Option<u64> {
    let search_byte = |from: u64| (from..=last.min(from | 7)).find(|&offset| bit_at(bytes, offset) == bit);
    search_byte(first).or_else(|| {
        let (start, blank) = (first / 8 + 1, if bit { 0 } else { 0xFF });
        let rest = &bytes[start as usize..(last / 8) as usize + 1];
        let skipped = 8 * rest.as_chunks::<8>().0.iter().take_while(|&&word| word == [blank; 8]).count();
        let index = skipped + rest[skipped..].iter().position(|&byte| byte != blank)?;
        search_byte(8 * (start + index as u64))
    })
}

/// `[start [end [BYTE | BIT]]]`
struct Span {
    start: i64,
    end: Option<i64>,
    unit_bits: u64,
}

impl Span {
    fn parse(args: Args, at: usize) -> Result<Span> {
        if args.count() > at + 3 {
            return Err(Error::Syntax);
        }
        let integer = |index| args.optional(index).map(|_| args.integer(index)).transpose();
        let start = integer(at)?.unwrap_or(0);
        let unit_bits = match args.optional(at + 2) {
            Some(_) if args.is(at + 2, "BIT") => 1,
            Some(_) if !args.is(at + 2, "BYTE") => return Err(Error::Syntax),
            _ => 8,
        };
        Ok(Span { start, end: integer(at + 1)?, unit_bits })
    }

    /// The first and the last of these bytes' bits that it covers.
    fn bits(&self, bytes: &[u8]) -> Option<(u64, u64)> {
        let units = bytes.len() as u64 * 8 / self.unit_bits;
        let (first, last) = clamp_range(self.start, self.end.unwrap_or(-1), units)?;
        Some((first * self.unit_bits, (last + 1) * self.unit_bits - 1))
    }
}

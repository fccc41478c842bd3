//! Commands that treat a string as a run of bytes or as a number.

use super::string::STRING;
use super::{Call, Command, Error, Handler, KeySpec, Result};
use crate::base::number::long_double::LongDouble;
use crate::base::number::parse_integer;
use crate::flags;
use crate::store::{Events, Text, Ttl};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "strlen",
        syntax: "key",
        summary: "Measures a string in bytes.",
        since: "2.2.0",
        arity: 2,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO))],
        run: Handler::Data(strlen),
        ..STRING
    },
    Command {
        name: "append",
        syntax: "key value",
        summary: "Adds bytes to the end of a string.",
        since: "2.0.0",
        arity: 3,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | INSERT))],
        run: Handler::Data(append),
        ..STRING
    },
    Command {
        name: "getrange",
        syntax: "key start end",
        summary: "Reads the bytes of a string between two offsets.",
        since: "2.4.0",
        arity: 4,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(getrange),
        ..STRING
    },
    Command {
        name: "substr",
        syntax: "key start end",
        summary: "The older name of GETRANGE.",
        arity: 4,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(getrange),
        ..STRING
    },
    Command {
        name: "setrange",
        syntax: "key offset value",
        summary: "Writes bytes at an offset, padding the string with zeros to reach it.",
        since: "2.2.0",
        arity: 4,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(setrange),
        ..STRING
    },
    Command {
        name: "incr",
        syntax: "key",
        summary: "Adds one to the integer at a key.",
        arity: 2,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE))],
        run: Handler::Data(|call| add(call, 1)),
        ..STRING
    },
    Command {
        name: "decr",
        syntax: "key",
        summary: "Subtracts one from the integer at a key.",
        arity: 2,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE))],
        run: Handler::Data(|call| add(call, -1)),
        ..STRING
    },
    Command {
        name: "incrby",
        syntax: "key increment",
        summary: "Adds to the integer at a key.",
        arity: 3,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE))],
        run: Handler::Data(|call| add(call, call.args.integer(2)?)),
        ..STRING
    },
    Command {
        name: "decrby",
        syntax: "key decrement",
        summary: "Subtracts from the integer at a key.",
        arity: 3,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE))],
        run: Handler::Data(decrby),
        ..STRING
    },
    Command {
        name: "incrbyfloat",
        syntax: "key increment",
        summary: "Adds to the decimal number at a key.",
        since: "2.6.0",
        arity: 3,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE))],
        run: Handler::Data(incrbyfloat),
        ..STRING
    },
];

fn strlen(call: &mut Call) -> Result {
    let len = call.db.string(call.args.key())?.map_or(0, |text| text.len());
    call.reply.integer(len);
    Ok(())
}

fn append(call: &mut Call) -> Result {
    let (key, suffix) = (call.args.key(), call.args.get(2));
    let len = match call.db.string(key)?.map(|text| text.len()) {
        Some(len) => write_at(call, len as u64, suffix)?,
        None => {
            call.db.set_string(key, suffix, Ttl::Clear);
            suffix.len()
        }
    };
    call.db.changed(key, Events::STRING, "append");
    call.reply.integer(len);
    Ok(())
}

fn getrange(call: &mut Call) -> Result {
    let (start, end) = (call.args.integer(2)?, call.args.integer(3)?);
    let text = call.db.string(call.args.key())?.unwrap_or(Text::Inline(b""));
    let is_reversed = start < 0 && end < 0 && start > end;
    let range = clamp_range(start, end, text.len() as u64).filter(|_| !is_reversed);
    match (text, range.map(|(first, last)| first as usize..=last as usize)) {
        (_, None) => call.reply.bulk(""),
        (Text::Inline(bytes), Some(range)) => call.reply.bulk(&bytes[range]),
        (Text::Shared(bytes), Some(range)) => call.reply.bulk_shared(&bytes.slice(range)),
    }
    Ok(())
}

/// The first and last offset of an inclusive range whose ends may count from the back. `None` if it is empty.
pub(super) fn clamp_range(start: i64, end: i64, len: u64) -> Option<(u64, u64)> {
    let from_front =
        |offset: i64| u64::try_from(offset).unwrap_or_else(|_| len.saturating_add_signed(offset));
    let (first, last) = (from_front(start), from_front(end).min(len.checked_sub(1)?));
    (first <= last).then_some((first, last))
}

fn setrange(call: &mut Call) -> Result {
    let (key, patch) = (call.args.key(), call.args.get(3));
    let offset = u64::try_from(call.args.integer(2)?).map_err(|_| Error::plain("offset is out of range"))?;
    let mut len = call.db.string(key)?.map_or(0, |text| text.len());
    if !patch.is_empty() {
        len = write_at(call, offset, patch)?;
        call.db.changed(key, Events::STRING, "setrange");
    }
    call.reply.integer(len);
    Ok(())
}

/// Returns the string's new length.
fn write_at(call: &mut Call, offset: u64, patch: &[u8]) -> Result<usize> {
    let end = offset + patch.len() as u64;
    if end > longest_string(call) {
        return Err(Error::plain("string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    let bytes = call.db.edit_string(call.args.key(), end as usize)?;
    bytes[offset as usize..end as usize].copy_from_slice(patch);
    Ok(bytes.len())
}

/// How far a string may grow. A master may have a higher limit than its replica, within reason.
pub(super) fn longest_string(call: &Call) -> u64 {
    let limit = call.db.settings.limits.proto_max_bulk_len as u64;
    if call.caller.flags.contains(super::CallerFlags::REPLAYED) { limit.max(u32::MAX.into()) } else { limit }
}

fn decrby(call: &mut Call) -> Result {
    add(call, call.args.integer(2)?.checked_neg().ok_or(Error::plain("decrement would overflow"))?)
}

fn add(call: &mut Call, increment: i64) -> Result {
    let key = call.args.key();
    let old = call.db.string(key)?.map_or(Some(0), |text| parse_integer(&text)).ok_or(Error::NotInteger)?;
    let new = old.checked_add(increment).ok_or(Error::plain("increment or decrement would overflow"))?;
    call.db.set_string(key, itoa::Buffer::new().format(new).as_bytes(), Ttl::Keep);
    call.db.changed(key, Events::STRING, "incrby");
    call.reply.integer(new);
    Ok(())
}

fn incrbyfloat(call: &mut Call) -> Result {
    let key = call.args.key();
    let old = call.db.string(key)?.map_or(Some(LongDouble::ZERO), |text| LongDouble::parse(&text));
    let (old, increment) = old.zip(LongDouble::parse(call.args.get(2))).ok_or(Error::NotFloat)?;
    let new = old.checked_add(increment).ok_or(Error::plain("increment would produce NaN or Infinity"))?;
    let text = new.to_string();
    call.db.set_string(key, text.as_bytes(), Ttl::Keep);
    call.db.changed(key, Events::STRING, "incrbyfloat");
    call.propagate(&[b"SET", key, text.as_bytes(), b"KEEPTTL"]);
    call.reply.bulk(text);
    Ok(())
}

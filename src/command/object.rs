//! Commands that tell how a key is stored: `OBJECT` and `MEMORY USAGE`.

use super::generic::GENERIC;
use super::{Call, Command, Error, Group, Handler, KeySpec, Result};
use crate::base::number::parse_integer;
use crate::flags;
use crate::resp::Reply;
use crate::store::{Db, Entry, Keyed, Value};

const ABOUT_KEY: Command = Command {
    syntax: "key",
    since: "2.2.3",
    arity: 3,
    flags: flags!(Flags: READONLY),
    tips: &["nondeterministic_output"],
    keys: &[KeySpec::at(2, flags!(KeyFlags: RO))],
    ..GENERIC
};

pub const COMMANDS: &[Command] = &[Command {
    name: "object",
    summary: "Tells how a key is stored and used.",
    since: "2.2.3",
    subcommands: &[
        Command {
            name: "encoding",
            summary: "Names the representation of a key's value.",
            run: Handler::Data(encoding),
            ..ABOUT_KEY
        },
        Command {
            name: "freq",
            summary: "Tells a key's use counter under an LFU eviction policy.",
            since: "4.0.0",
            run: Handler::Data(freq),
            ..ABOUT_KEY
        },
        Command {
            name: "idletime",
            summary: "Tells how many seconds ago a key was last used.",
            run: Handler::Data(idletime),
            ..ABOUT_KEY
        },
        Command {
            name: "refcount",
            summary: "Tells how many keys share a key's value, which is always one.",
            run: Handler::Data(refcount),
            ..ABOUT_KEY
        },
    ],
    ..Command::DEFAULT
}];

pub const MEMORY_USAGE: Command = Command {
    name: "usage",
    syntax: "key [SAMPLES count]",
    summary: "Estimates the bytes that a key and its value take.",
    since: "4.0.0",
    arity: -3,
    flags: flags!(Flags: READONLY),
    keys: &[KeySpec::at(2, flags!(KeyFlags: RO))],
    group: Group::Server,
    run: Handler::Data(usage),
    ..Command::DEFAULT
};

/// What a key's table spends on it, on average: a pointer and a control byte in a partly filled segment.
const TABLE_BYTES_PER_KEY: usize = 14;

/// Replies null for a missing key. Looking does not count as use.
fn describe(call: &mut Call, write: impl FnOnce(&Db, &Entry, &mut Reply) -> Result) -> Result {
    let key = call.args.get(2);
    call.db.inspect(key);
    let Some(entry) = call.db.peek(key) else {
        call.reply.null();
        return Ok(());
    };
    write(call.db, entry, call.reply)
}

fn encoding(call: &mut Call) -> Result {
    describe(call, |_, entry, reply| {
        reply.bulk(encoding_of(entry));
        Ok(())
    })
}

pub fn encoding_of(entry: &Entry) -> &'static str {
    match entry.text() {
        Some(text) if !entry.is_edited() => string_encoding(entry.key(), &text),
        _ => entry.value().map_or("raw", Value::encoding),
    }
}

/// The name that Valkey has for a string of this content and size; clients' tests look for these.
fn string_encoding(key: &[u8], text: &[u8]) -> &'static str {
    let embedded_bytes = if key.len() < 32 { 113 } else { 111 };
    match parse_integer(text) {
        Some(_) => "int",
        None if key.len() + text.len() <= embedded_bytes => "embstr",
        None => "raw",
    }
}

fn freq(call: &mut Call) -> Result {
    describe(call, |db, entry, reply| {
        let frequency = db.settings.recording.frequency(entry.access(), db.now);
        reply.integer(frequency.ok_or_else(|| not_tracked("not selected, access frequency"))?);
        Ok(())
    })
}

fn idletime(call: &mut Call) -> Result {
    describe(call, |db, entry, reply| {
        let seconds = db.settings.recording.idle_seconds(entry.access(), db.now);
        reply.integer(seconds.ok_or_else(|| not_tracked("selected, idle time"))?);
        Ok(())
    })
}

fn not_tracked(reason: &str) -> Error {
    Error::plain(format!(
        "An LFU maxmemory policy is {reason} not tracked. Please note that when switching between policies at \
         runtime LRU and LFU data will take some time to adjust."
    ))
}

fn refcount(call: &mut Call) -> Result {
    describe(call, |_, _, reply| {
        reply.integer(1);
        Ok(())
    })
}

/// Each type estimates its own size in constant time, so the number of samples is only checked.
fn usage(call: &mut Call) -> Result {
    let mut options = call.args.options(3);
    while !options.is_empty() {
        if !options.take("SAMPLES") || options.integer()? < 0 {
            return Err(Error::Syntax);
        }
    }
    describe(call, |_, entry, reply| {
        reply.integer(entry.memory_usage() + TABLE_BYTES_PER_KEY);
        Ok(())
    })
}

//! `DEBUG`: aids for tests and for looking into a server.

mod digest;

use std::time::Duration;

use crate::base::slot::Slot;
use crate::command::{Call, Command, Error, Flags, Group, Handler, Reach, Result, Scope};
use crate::drivers::persistence;
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::persistence::dump;
use crate::store::{Entry, Events};
use crate::{command, flags};

const DEBUG: Command = Command {
    group: Group::Server,
    flags: flags!(Flags: ADMIN | NOSCRIPT | LOADING | STALE | PROTECTED),
    ..Command::DEFAULT
};

pub const COMMANDS: &[Command] = &[Command {
    name: "debug",
    summary: "Holds aids for testing; locked unless enable-debug-command allows it.",
    subcommands: &[
        Command {
            name: "sleep",
            syntax: "seconds",
            summary: "Stops every shard for this long.",
            arity: 3,
            reach: Reach::AllShards,
            run: Handler::Data(sleep),
            ..DEBUG
        },
        Command {
            name: "populate",
            syntax: "count [prefix [size]]",
            summary: "Adds the strings prefix:0, prefix:1 and so on, where they are missing.",
            arity: -3,
            flags: DEBUG.flags.difference(Flags::LOADING).union(Flags::MAY_REPLICATE),
            reach: Reach::AllShards,
            run: Handler::Data(populate),
            ..DEBUG
        },
        Command {
            name: "reload",
            syntax: "[NOSAVE]",
            summary: "Saves the snapshot file and loads it in place of all data, while every shard waits.",
            flags: DEBUG.flags.difference(Flags::LOADING),
            run: Handler::Session(persistence::commands::debug_reload),
            ..DEBUG
        },
        Command {
            name: "loadaof",
            summary: "Loads the append-only log in place of all data.",
            arity: 2,
            run: Handler::Session(persistence::commands::debug_loadaof),
            ..DEBUG
        },
        Command {
            name: "set-active-expire",
            syntax: "enabled",
            summary: "With 0, keys expire only when they are looked up; with 1, in the background too.",
            arity: 3,
            run: Handler::Shard(set_active_expire),
            ..DEBUG
        },
        Command {
            name: "object",
            syntax: "key",
            summary: "Tells in one line how a key is stored.",
            arity: 3,
            flags: DEBUG.flags.difference(Flags::LOADING),
            reach: Reach::Chosen(|args, _| Scope::Slot(Slot::of(args.get(2)))),
            run: Handler::Data(object),
            ..DEBUG
        },
        Command {
            name: "digest",
            summary: "Gives a checksum of all data, while every shard waits.",
            arity: 2,
            flags: DEBUG.flags.difference(Flags::LOADING),
            reach: Reach::AllShards,
            run: Handler::Data(digest::of_all_data),
            ..DEBUG
        },
        Command {
            name: "digest-value",
            syntax: "[key [key ...]]",
            summary: "Gives a checksum of each key's value.",
            flags: DEBUG.flags.difference(Flags::LOADING),
            reach: Reach::AllShards,
            run: Handler::Data(digest::of_values),
            ..DEBUG
        },
        Command {
            name: "error",
            syntax: "text",
            summary: "Answers with this error.",
            arity: 3,
            run: Handler::Data(|call| Err(Error::quoting("", call.args.get(2), ""))),
            ..DEBUG
        },
        Command {
            name: "log",
            syntax: "message",
            summary: "Writes a warning to the log.",
            arity: 3,
            run: Handler::Data(log),
            ..DEBUG
        },
        Command {
            name: "protocol",
            syntax: "type",
            summary: "Answers with an example of a type of reply, for testing a client's parser.",
            arity: 3,
            run: Handler::Data(protocol),
            ..DEBUG
        },
        Command {
            name: "shard-of",
            syntax: "[key]",
            summary: "Gives the number of the shard that has the key, or that has this connection.",
            run: Handler::Session(shard_of),
            ..DEBUG
        },
    ],
    ..DEBUG
}];

fn sleep(call: &mut Call) -> Result {
    std::thread::sleep(Duration::try_from_secs_f64(call.args.float(2)?).unwrap_or_default());
    call.reply.ok();
    Ok(())
}

fn populate(call: &mut Call) -> Result {
    let non_negative = |index| usize::try_from(call.args.integer(index)?).map_err(|_| Error::NotPositive);
    let (count, prefix) = (non_negative(2)?, call.args.optional(3).unwrap_or(b"key"));
    let size = call.args.optional(4).map(|_| non_negative(4)).transpose()?.filter(|&size| size > 0);
    if size > Some(call.db.settings.limits.proto_max_bulk_len) {
        return Err(Error::plain("string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    for number in 0..count {
        let key = [prefix, format!(":{number}").as_bytes()].concat();
        let mut value = format!("value:{number}").into_bytes();
        value.resize(size.unwrap_or(value.len()), 0);
        if call.db.peek(&key).is_none() {
            call.db.insert(Entry::string(&key, &value, None));
            call.db.changed(&key, Events::empty(), "set");
            call.propagate(&[&b"SET"[..], &key, &value]);
            call.db.effects.step += 1;
        }
    }
    call.reply.ok();
    Ok(())
}

fn set_active_expire(call: &mut Call, shard: &mut Shard) -> Result {
    let is_lazy = call.args.integer(2)? == 0;
    shard.node.update_status(|status| status.expires_only_lazily = is_lazy);
    call.reply.ok();
    Ok(())
}

fn object(call: &mut Call) -> Result {
    /// A payload's type, version and checksum.
    const FRAME_BYTES: usize = 11;
    let entry = call.db.peek(call.args.get(2)).ok_or(Error::plain("no such key"))?;
    let idle = call.db.settings.recording.idle_seconds(entry.access(), call.db.now).unwrap_or(0);
    let (encoding, len) = (command::encoding_of(entry), dump::of_entry(entry, true).len() - FRAME_BYTES);
    // Clients read the address as a field. The true one would help an attacker, so it is zero.
    let line = format!(
        "Value at:0x0 refcount:1 encoding:{encoding} serializedlength:{len} lru:{} lru_seconds_idle:{idle}",
        entry.access()
    );
    call.reply.simple(line);
    Ok(())
}

fn log(call: &mut Call) -> Result {
    tracing::warn!("DEBUG LOG: {}", String::from_utf8_lossy(call.args.get(2)));
    call.reply.ok();
    Ok(())
}

fn protocol(call: &mut Call) -> Result {
    let reply = &mut *call.reply;
    match &call.args.get(2).to_ascii_lowercase()[..] {
        b"string" => reply.bulk("Hello World"),
        b"integer" => reply.integer(12345),
        b"double" => reply.double_text("3.141"),
        b"bignum" => reply.big_number("1234567999999999999999999999999999999"),
        b"null" => reply.null(),
        b"verbatim" => reply.verbatim(b"txt", "This is a verbatim\nstring"),
        b"true" => reply.boolean(true),
        b"false" => reply.boolean(false),
        kind @ (b"array" | b"set") => {
            if kind == b"set" {
                reply.set(3)
            } else {
                reply.array(3)
            }
            (0..3).for_each(|number| reply.integer(number));
        }
        b"map" => {
            reply.map(3);
            for number in 0..3 {
                reply.integer(number);
                reply.boolean(number == 1);
            }
        }
        _ => {
            let names = "string|integer|double|bignum|null|array|set|map|verbatim|true|false";
            return Err(Error::plain(format!(
                "Wrong protocol type name. Please use one of the following: {names}"
            )));
        }
    }
    Ok(())
}

fn shard_of(call: &mut Call, shard: &mut Shard, _: &mut Session) -> Result {
    call.reply
        .integer(call.args.optional(2).map_or(shard.id, |key| shard.view.placement.owner_of_key(key)).0);
    Ok(())
}

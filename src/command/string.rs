//! Commands on strings.

use super::{Call, Categories, Command, Error, Group, Handler, KeySpec, Merge, Reach, Result};
use crate::flags;
use crate::store::{Events, Ttl};

const STRING: Command = Command { group: Group::String, categories: Categories::STRING, ..Command::DEFAULT };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "get",
        syntax: "key",
        summary: "Reads the string at a key.",
        arity: 2,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(get),
        ..STRING
    },
    Command {
        name: "mget",
        syntax: "key [key ...]",
        summary: "Reads the strings at several keys at one instant.",
        arity: -2,
        flags: flags!(Flags: READONLY | FAST),
        tips: &["request_policy:multi_shard"],
        keys: &[KeySpec::range(1, -1, 1, flags!(KeyFlags: RO | ACCESS))],
        reach: Reach::EachKey(Merge::Array),
        run: Handler::Data(mget),
        ..STRING
    },
    Command {
        name: "mset",
        syntax: "key value [key value ...]",
        summary: "Stores several strings at one instant.",
        since: "1.0.1",
        arity: -3,
        flags: flags!(Flags: WRITE | DENYOOM),
        tips: &["request_policy:multi_shard", "response_policy:all_succeeded"],
        keys: &[KeySpec::range(1, -1, 2, flags!(KeyFlags: OW | UPDATE))],
        reach: Reach::EachKey(Merge::Ok),
        run: Handler::Data(mset),
        ..STRING
    },
];

fn get(call: &mut Call) -> Result {
    match call.db.string(call.args.key())? {
        Some(text) => text.write_to(call.reply),
        None => call.reply.null(),
    }
    Ok(())
}

fn mget(call: &mut Call) -> Result {
    let keys = call.args.rest(1);
    call.reply.array(keys.len());
    for key in keys {
        match call.db.string(key) {
            Ok(Some(text)) => text.write_to(call.reply),
            Ok(None) | Err(_) => call.reply.null(),
        }
    }
    Ok(())
}

fn mset(call: &mut Call) -> Result {
    let (pairs, []) = call.args.rest(1).as_chunks() else { return Err(Error::Arity) };
    for [key, value] in pairs {
        call.db.set_string(key, value, Ttl::Clear);
        call.db.changed(key, Events::STRING, "set");
    }
    call.reply.ok();
    Ok(())
}

//! The command table, as `COMMAND` shows it, against Valkey's.

use std::collections::BTreeMap;

use crate::support::*;

const FIELDS: [&str; 9] =
    ["name", "arity", "flags", "first key", "last key", "key step", "categories", "tips", "key specs"];

/// What `COMMAND INFO` says of each command and subcommand, by full name.
fn table(server: &Server) -> BTreeMap<String, Vec<Value>> {
    let commands = server.connect_resp3().run("COMMAND");
    let all = commands.items().iter().flat_map(|command| command.items()[9].items().iter().chain([command]));
    all.map(|info| (info.items()[0].as_str().unwrap().to_owned(), info.items().to_vec())).collect()
}

/// Key specifications may carry prose.
fn without_notes(field: &Value) -> Value {
    match field {
        Value::Set(items) => Value::Set(items.iter().map(without_notes).collect()),
        Value::Map(pairs) => {
            Value::Map(pairs.iter().filter(|(name, _)| name.as_str() != Some("notes")).cloned().collect())
        }
        other => other.clone(),
    }
}

/// Valkey has changed a few arities and flags since 7.2, so those may be Redis 7.0's instead.
/// A command that Valkey lacks is compared with Redis 8.6's.
#[test]
fn every_command_is_described_as_valkey_describes_it() {
    let [ringshard, valkey, redis, redis_8] =
        [Server::ringshard(1), Server::valkey(), Server::redis(), Server::redis_8_6()]
            .map(|spec| table(&spec.start()));
    let mut differences = String::new();
    for (name, ours) in ringshard {
        let Some(theirs) = valkey.get(&name).or(redis_8.get(&name)) else { continue };
        for (at, field) in FIELDS.into_iter().enumerate() {
            let (ours, theirs) = (&ours[at], without_notes(&theirs[at]));
            let is_older = ["arity", "flags"].contains(&field)
                && redis.get(&name).is_some_and(|older| older[at] == *ours);
            if *ours != theirs && !is_older {
                differences += &format!("{name}, {field}:\n  ringshard: {ours}\n  valkey:    {theirs}\n");
            }
        }
    }
    assert!(differences.is_empty(), "{differences}");
}

#[test]
fn keys_are_found_and_commands_listed() {
    check_like_valkey(
        "
        COMMAND INFO get none
        COMMAND INFO OBJECT|encoding xread
        COMMAND DOCS none
        COMMAND GETKEYS none
        COMMAND GETKEYS PING
        COMMAND GETKEYS GET
        COMMAND GETKEYS OBJECT
        COMMAND GETKEYS OBJECT ENCODING a
        COMMAND GETKEYS LMPOP 5 a LEFT
        COMMAND GETKEYS XREAD COUNT 1 STREAMS a b 0 0
        COMMAND GETKEYSANDFLAGS MSET a 1 b 2
        COMMAND GETKEYSANDFLAGS MSETEX 2 a 1 b 2 NX
        COMMAND GETKEYS MSETEX 2 a 1
        COMMAND GETKEYSANDFLAGS SET a 1
        COMMAND GETKEYSANDFLAGS SET a 1 GET
        COMMAND GETKEYSANDFLAGS BITFIELD a GET i8 0
        COMMAND GETKEYSANDFLAGS BITFIELD a GET i8 0 SET i8 0 1
        COMMAND GETKEYSANDFLAGS ZUNIONSTORE d 2 a b WEIGHTS 1 2
        ~COMMAND LIST FILTERBY PATTERN OBJ*
        ~COMMAND LIST FILTERBY ACLCAT geo
        COMMAND LIST FILTERBY ACLCAT none
        COMMAND LIST FILTERBY MODULE none
        COMMAND LIST FILTERBY COLOUR red
        COMMAND LIST FILTERBY
        ",
    );
}

#[test]
fn every_command_is_counted_and_documented() {
    let server = Server::ringshard(1).start();
    let docs = server.run("COMMAND DOCS");
    assert_eq!(server.connect().integer("COMMAND COUNT"), docs.pairs().len() as i64);
    let subcommands =
        docs.pairs().into_iter().filter_map(|(_, doc)| doc.get("subcommands")).flat_map(Value::pairs);
    for (name, doc) in subcommands.chain(docs.pairs()) {
        assert!(doc.get("summary").and_then(Value::as_str).is_some_and(|text| text.ends_with('.')), "{name}");
    }
}

#[test]
fn redis_cli_shows_the_syntax() {
    let server = Server::ringshard(1).start();
    let help = redis_cli(&format!("-p {} help xadd", server.port)).success();
    let syntax = "[MAXLEN|MINID [=|~] threshold [LIMIT count]] *|id field value [field value ...]";
    assert!(help.contains(syntax) && help.contains("Appends an entry to a stream"), "{help}");
}

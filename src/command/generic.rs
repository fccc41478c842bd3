//! Commands on keys of any type.

pub(super) mod overwrite;

use self::overwrite::notify_overwritten;
use super::{Call, Categories, Command, Error, Handler, KeySpec, Merge, Reach, Result};
use crate::flags;
use crate::store::{Db, DbIndex, Entry, Events};

pub(super) const GENERIC: Command = Command { categories: Categories::KEYSPACE, ..Command::DEFAULT };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "del",
        syntax: "key [key ...]",
        summary: "Deletes keys.",
        arity: -2,
        flags: flags!(Flags: WRITE),
        tips: &["request_policy:multi_shard", "response_policy:agg_sum"],
        keys: &[KeySpec::range(1, -1, 1, flags!(KeyFlags: RM | DELETE))],
        reach: Reach::EachKey(Merge::Sum),
        run: Handler::Data(|call| count_keys(call, Db::delete)),
        ..GENERIC
    },
    Command {
        name: "unlink",
        syntax: "key [key ...]",
        summary: "Deletes keys; like DEL, it frees big values in the background.",
        since: "4.0.0",
        arity: -2,
        flags: flags!(Flags: WRITE | FAST),
        tips: &["request_policy:multi_shard", "response_policy:agg_sum"],
        keys: &[KeySpec::range(1, -1, 1, flags!(KeyFlags: RM | DELETE))],
        reach: Reach::EachKey(Merge::Sum),
        run: Handler::Data(|call| count_keys(call, Db::delete)),
        ..GENERIC
    },
    Command {
        name: "exists",
        syntax: "key [key ...]",
        summary: "Counts how many of the keys exist.",
        arity: -2,
        flags: flags!(Flags: READONLY | FAST),
        tips: &["request_policy:multi_shard", "response_policy:agg_sum"],
        keys: &[KeySpec::range(1, -1, 1, flags!(KeyFlags: RO))],
        reach: Reach::EachKey(Merge::Sum),
        run: Handler::Data(|call| count_keys(call, |db, key| db.inspect(key).is_some())),
        ..GENERIC
    },
    Command {
        name: "touch",
        syntax: "key [key ...]",
        summary: "Marks keys as just used, and counts those that exist.",
        since: "3.2.1",
        arity: -2,
        flags: flags!(Flags: READONLY | FAST),
        tips: &["request_policy:multi_shard", "response_policy:agg_sum"],
        keys: &[KeySpec::range(1, -1, 1, flags!(KeyFlags: RO))],
        reach: Reach::EachKey(Merge::Sum),
        run: Handler::Data(touch),
        ..GENERIC
    },
    Command {
        name: "type",
        syntax: "key",
        summary: "Names the type of value at a key.",
        arity: 2,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO))],
        run: Handler::Data(type_of),
        ..GENERIC
    },
    Command {
        name: "rename",
        syntax: "key newkey",
        summary: "Gives a key another name, replacing whatever has it.",
        arity: 3,
        flags: flags!(Flags: WRITE),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | DELETE)),
            KeySpec::at(2, flags!(KeyFlags: OW | UPDATE)),
        ],
        run: Handler::Data(rename),
        ..GENERIC
    },
    Command {
        name: "renamenx",
        syntax: "key newkey",
        summary: "Gives a key another name if that is free.",
        arity: 3,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | DELETE)),
            KeySpec::at(2, flags!(KeyFlags: OW | INSERT)),
        ],
        run: Handler::Data(renamenx),
        ..GENERIC
    },
    Command {
        name: "copy",
        syntax: "source destination [DB destination-db] [REPLACE]",
        summary: "Duplicates a value and its deadline under another key.",
        since: "6.2.0",
        arity: -3,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS)), KeySpec::at(2, flags!(KeyFlags: OW | UPDATE))],
        run: Handler::Data(copy),
        ..GENERIC
    },
    Command {
        name: "move",
        syntax: "key db",
        summary: "Transfers a key to another database if it is free there.",
        arity: 3,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE))],
        run: Handler::Data(move_key),
        ..GENERIC
    },
];

const SAME_OBJECT: Error =
    Error::Plain(std::borrow::Cow::Borrowed("source and destination objects are the same"));

fn count_keys(call: &mut Call, counts: impl Fn(&mut Db, &[u8]) -> bool) -> Result {
    let mut count = 0;
    call.db.visit_keys(call.args.rest(1).as_chunks().0, |db, [key]| count += usize::from(counts(db, key)));
    call.reply.integer(count);
    Ok(())
}

/// `TOUCH` counts as use of the keys even after `CLIENT NO-TOUCH`.
fn touch(call: &mut Call) -> Result {
    let recording = std::mem::replace(&mut call.db.records_access, true);
    let result = count_keys(call, |db, key| db.get(key).is_some());
    call.db.records_access = recording;
    result
}

fn type_of(call: &mut Call) -> Result {
    call.reply.simple(call.db.inspect(call.args.key()).map_or("none", |entry| entry.kind().name()));
    Ok(())
}

fn rename(call: &mut Call) -> Result {
    let (old, new) = (call.args.key(), call.args.get(2));
    call.db.get(old).ok_or(Error::NoSuchKey)?;
    if old != new {
        rename_key(call.db, old, new)?;
    }
    call.reply.ok();
    Ok(())
}

fn renamenx(call: &mut Call) -> Result {
    let (old, new) = (call.args.key(), call.args.get(2));
    call.db.get(old).ok_or(Error::NoSuchKey)?;
    let is_free = call.db.get(new).is_none();
    if is_free {
        rename_key(call.db, old, new)?;
    }
    call.reply.integer(is_free);
    Ok(())
}

fn rename_key(db: &mut Db, old: &[u8], new: &[u8]) -> Result {
    let entry = db.take(old).ok_or(Error::NoSuchKey)?;
    let (replaced, kind) = (db.peek(new).map(Entry::kind), entry.kind());
    db.remove(new);
    db.insert(entry.renamed(new));
    db.changed(old, Events::GENERIC, "rename_from");
    db.changed(new, Events::GENERIC, "rename_to");
    notify_overwritten(db, new, replaced, kind);
    Ok(())
}

fn copy(call: &mut Call) -> Result {
    let (source, destination) = (call.args.key(), call.args.get(2));
    let (mut options, mut target, mut replaces) = (call.args.options(3), call.db.selected, false);
    while !options.is_empty() {
        if options.take("REPLACE") {
            replaces = true;
        } else if options.take_with("DB", 1) {
            let index = narrow(options.integer()?)?;
            if call.db.is_single_database_cluster() && index != 0 {
                return Err(Error::plain("Copying to another database is not allowed in cluster mode"));
            }
            target = database(call.db, index)?;
        } else {
            return Err(Error::Syntax);
        }
    }
    if (target, destination) == (call.db.selected, source) {
        return Err(SAME_OBJECT);
    }
    let copies = call.db.get(source).map(Entry::duplicate).is_some_and(|entry| {
        call.db.within(target, |db| {
            let is_allowed = replaces || db.get(destination).is_none();
            if is_allowed {
                let (replaced, kind) = (db.peek(destination).map(Entry::kind), entry.kind());
                db.remove(destination);
                db.insert(entry.renamed(destination));
                db.changed(destination, Events::GENERIC, "copy_to");
                notify_overwritten(db, destination, replaced, kind);
            }
            is_allowed
        })
    });
    call.reply.integer(copies);
    Ok(())
}

fn move_key(call: &mut Call) -> Result {
    let key = call.args.key();
    if call.db.is_single_database_cluster() {
        return Err(Error::plain("MOVE is not allowed in cluster mode"));
    }
    let target = database(call.db, narrow(call.args.integer(2)?)?)?;
    if target == call.db.selected {
        return Err(SAME_OBJECT);
    }
    let moves = call.db.get(key).is_some() && call.db.within(target, |db| db.get(key).is_none());
    if moves && let Some(entry) = call.db.take(key) {
        call.db.within(target, |db| db.insert(entry));
        call.db.changed(key, Events::GENERIC, "move_from");
        call.db.within(target, |db| db.changed(key, Events::GENERIC, "move_to"));
    }
    call.reply.integer(moves);
    Ok(())
}

fn narrow(number: i64) -> Result<i32> {
    number
        .try_into()
        .map_err(|_| Error::plain("value is out of range, value must between -2147483648 and 2147483647"))
}

pub(super) fn database(db: &Db, number: i32) -> Result<DbIndex> {
    let index = DbIndex::try_from(number).ok().filter(|&index| usize::from(index) < db.database_count());
    index.ok_or(Error::plain("DB index is out of range"))
}

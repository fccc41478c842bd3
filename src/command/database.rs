//! Commands on whole databases.

use super::generic::{GENERIC, database};
use super::{Call, Command, Error, Group, Handler, Options, Reach, Result};
use crate::base::glob;
use crate::base::number::parse_unsigned;
use crate::flags;
use crate::store::{DbIndex, Entry, Keyed, Kind};

const WHOLE: Command = Command { reach: Reach::AllShards, ..GENERIC };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "keys",
        syntax: "pattern",
        summary: "Lists all keys that match a pattern, in one step.",
        arity: 2,
        flags: flags!(Flags: READONLY),
        tips: &["request_policy:all_shards", "nondeterministic_output_order"],
        categories: flags!(Categories: KEYSPACE | DANGEROUS),
        run: Handler::Data(keys),
        ..WHOLE
    },
    Command {
        name: "scan",
        syntax: "cursor [MATCH pattern] [COUNT count] [TYPE type]",
        summary: "Lists some keys, and gives a cursor from which to go on.",
        since: "2.8.0",
        arity: -2,
        flags: flags!(Flags: READONLY),
        tips: &["nondeterministic_output", "request_policy:special", "response_policy:special"],
        run: Handler::Data(scan),
        ..WHOLE
    },
    Command {
        name: "randomkey",
        summary: "Picks a key at random.",
        arity: 1,
        flags: flags!(Flags: READONLY),
        tips: &["request_policy:all_shards", "response_policy:special", "nondeterministic_output"],
        run: Handler::Data(randomkey),
        ..WHOLE
    },
    Command {
        name: "dbsize",
        summary: "Counts the keys of the selected database.",
        arity: 1,
        flags: flags!(Flags: READONLY | FAST),
        tips: &["request_policy:all_shards", "response_policy:agg_sum"],
        group: Group::Server,
        run: Handler::Data(dbsize),
        ..WHOLE
    },
    Command {
        name: "flushdb",
        syntax: "[ASYNC | SYNC]",
        summary: "Empties the selected database.",
        arity: -1,
        flags: flags!(Flags: WRITE),
        tips: &["request_policy:all_shards", "response_policy:all_succeeded"],
        group: Group::Server,
        categories: flags!(Categories: KEYSPACE | DANGEROUS),
        run: Handler::Data(|call| flush(call, Some(call.db.selected))),
        ..WHOLE
    },
    Command {
        name: "flushall",
        syntax: "[ASYNC | SYNC]",
        summary: "Empties every database.",
        arity: -1,
        flags: flags!(Flags: WRITE),
        tips: &["request_policy:all_shards", "response_policy:all_succeeded"],
        group: Group::Server,
        categories: flags!(Categories: KEYSPACE | DANGEROUS),
        run: Handler::Data(|call| flush(call, None)),
        ..WHOLE
    },
    Command {
        name: "swapdb",
        syntax: "index1 index2",
        summary: "Exchanges the contents of two databases.",
        since: "4.0.0",
        arity: 3,
        flags: flags!(Flags: WRITE | FAST),
        group: Group::Server,
        categories: flags!(Categories: KEYSPACE | DANGEROUS),
        run: Handler::Data(swapdb),
        ..WHOLE
    },
];

fn keys(call: &mut Call) -> Result {
    let (pattern, start) = (glob::checked(call.args.get(1))?, call.reply.mark());
    let mut count = 0;
    for key in call.db.entries(call.caller.listed_shard()).map(Keyed::key).filter(|key| matches(pattern, key))
    {
        call.reply.bulk(key);
        count += 1;
    }
    call.reply.insert_at(start, |reply| reply.array(count));
    Ok(())
}

/// The options that `SCAN` and `CLUSTERSCAN` share.
pub(crate) struct ScanOptions<'a> {
    pub pattern: &'a [u8],
    pub count: usize,
    kind: Option<Kind>,
}

impl<'a> ScanOptions<'a> {
    pub const DEFAULT: Self = ScanOptions { pattern: b"*", count: 10, kind: None };

    /// Takes the next option, which must be one of these.
    pub fn take_from(&mut self, options: &mut Options<'a>) -> Result {
        if options.take("MATCH") {
            self.pattern = glob::checked(options.value()?)?;
        } else if options.take("COUNT") {
            self.count =
                usize::try_from(options.integer()?).ok().filter(|&count| count > 0).ok_or(Error::Syntax)?;
        } else if options.take("TYPE") {
            let name = options.value()?;
            let named = Kind::ALL.into_iter().find(|kind| name.eq_ignore_ascii_case(kind.name().as_bytes()));
            self.kind = Some(named.ok_or_else(|| Error::quoting("ERR unknown type name '", name, "'"))?);
        } else {
            return Err(Error::Syntax);
        }
        Ok(())
    }

    pub fn selects(&self, entry: &Entry) -> bool {
        self.kind.is_none_or(|kind| entry.kind() == kind) && matches(self.pattern, entry.key())
    }
}

fn scan(call: &mut Call) -> Result {
    let cursor = parse_unsigned(call.args.get(1)).ok_or(Error::plain("invalid cursor"))?;
    let (mut options, mut wanted) = (call.args.options(2), ScanOptions::DEFAULT);
    while !options.is_empty() {
        wanted.take_from(&mut options)?;
    }
    let mut found = Vec::new();
    let next = call.db.scan(call.caller.listed_shard(), cursor, wanted.count, |entry| {
        if wanted.selects(entry) {
            found.push(entry.key());
        }
    });
    call.reply.array(2);
    call.reply.bulk_integer(next);
    call.reply.bulks(found);
    Ok(())
}

/// As in Redis, a lone star matches the empty key too.
fn matches(pattern: &[u8], key: &[u8]) -> bool {
    pattern == b"*" || glob::matches(pattern, key)
}

fn randomkey(call: &mut Call) -> Result {
    call.reply.bulk_or_null(call.db.random_key(call.caller.listed_shard()));
    Ok(())
}

fn dbsize(call: &mut Call) -> Result {
    call.reply.integer(call.db.visible_key_count(call.caller.listed_shard()));
    Ok(())
}

/// With `SYNC` or `ASYNC` alike, the keys are gone at once and their memory is freed in the background.
fn flush(call: &mut Call, only: Option<DbIndex>) -> Result {
    let mut options = call.args.options(1);
    _ = options.take("ASYNC") || options.take("SYNC");
    options.finish()?;
    call.db.flush(only);
    call.reply.ok();
    Ok(())
}

fn swapdb(call: &mut Call) -> Result {
    if call.db.settings.cluster_enabled {
        return Err(Error::plain("SWAPDB is not allowed in cluster mode"));
    }
    let number = |index| i32::try_from(call.args.integer(index).ok()?).ok();
    let first = number(1).ok_or(Error::plain("invalid first DB index"))?;
    let second = number(2).ok_or(Error::plain("invalid second DB index"))?;
    call.db.swap(database(call.db, first)?, database(call.db, second)?);
    call.reply.ok();
    Ok(())
}

//! Commands that add to, read and edit lists.

pub mod pop;

use super::collection::{Change, count_from, end_named, index_range, reply_len, signed_count, write_element};
use super::{Call, Categories, Command, Error, Group, Handler, KeySpec, Options, Result};
use crate::flags;
use crate::store::{Element, End, Events, List, Needle};

const LIST: Command = Command { group: Group::List, categories: Categories::LIST, ..Command::DEFAULT };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "lpush",
        syntax: "key element [element ...]",
        summary: "Adds elements at the head of a list.",
        arity: -3,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | INSERT))],
        run: Handler::Data(|call| push(call, End::Left, IfMissing::Create)),
        ..LIST
    },
    Command {
        name: "rpush",
        syntax: "key element [element ...]",
        summary: "Adds elements at the tail of a list.",
        arity: -3,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | INSERT))],
        run: Handler::Data(|call| push(call, End::Right, IfMissing::Create)),
        ..LIST
    },
    Command {
        name: "lpushx",
        syntax: "key element [element ...]",
        summary: "Adds elements at the head of a list that exists.",
        since: "2.2.0",
        arity: -3,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | INSERT))],
        run: Handler::Data(|call| push(call, End::Left, IfMissing::Skip)),
        ..LIST
    },
    Command {
        name: "rpushx",
        syntax: "key element [element ...]",
        summary: "Adds elements at the tail of a list that exists.",
        since: "2.2.0",
        arity: -3,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | INSERT))],
        run: Handler::Data(|call| push(call, End::Right, IfMissing::Skip)),
        ..LIST
    },
    Command {
        name: "llen",
        syntax: "key",
        summary: "Counts the elements of a list.",
        arity: 2,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO))],
        run: Handler::Data(|call| reply_len(call, List::len)),
        ..LIST
    },
    Command {
        name: "lindex",
        syntax: "key index",
        summary: "Reads the element at an index of a list.",
        arity: 3,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(lindex),
        ..LIST
    },
    Command {
        name: "lrange",
        syntax: "key start stop",
        summary: "Reads the elements between two indexes of a list.",
        arity: 4,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(lrange),
        ..LIST
    },
    Command {
        name: "lpos",
        syntax: "key element [RANK rank] [COUNT count] [MAXLEN len]",
        summary: "Finds where in a list an element occurs.",
        since: "6.0.6",
        arity: -3,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(lpos),
        ..LIST
    },
    Command {
        name: "lset",
        syntax: "key index element",
        summary: "Replaces the element at an index of a list.",
        arity: 4,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(lset),
        ..LIST
    },
    Command {
        name: "linsert",
        syntax: "key <BEFORE | AFTER> pivot element",
        summary: "Adds an element beside the first occurrence of another.",
        since: "2.2.0",
        arity: 5,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | INSERT))],
        run: Handler::Data(linsert),
        ..LIST
    },
    Command {
        name: "lrem",
        syntax: "key count element",
        summary: "Removes occurrences of an element from a list.",
        arity: 4,
        flags: flags!(Flags: WRITE),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | DELETE))],
        run: Handler::Data(lrem),
        ..LIST
    },
    Command {
        name: "ltrim",
        syntax: "key start stop",
        summary: "Cuts a list down to the elements between two indexes.",
        arity: 4,
        flags: flags!(Flags: WRITE),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | DELETE))],
        run: Handler::Data(ltrim),
        ..LIST
    },
];

#[derive(Clone, Copy)]
enum IfMissing {
    Create,
    Skip,
}

#[inline]
fn change(event: &'static str, count: usize, list: &List) -> Change {
    Change { class: Events::LIST, event, count, is_emptied: list.is_empty() }
}

#[inline]
fn push_event(end: End) -> &'static str {
    if end == End::Left { "lpush" } else { "rpush" }
}

#[inline]
fn push(call: &mut Call, end: End, if_missing: IfMissing) -> Result {
    let (key, elements, limits) = (call.args.key(), call.args.rest(2), call.db.settings.limits);
    let list = match if_missing {
        IfMissing::Create => Some(call.db.write_or_create::<List>(key)?),
        IfMissing::Skip => call.db.write::<List>(key)?,
    };
    let Some(list) = list else {
        call.reply.integer(0);
        return Ok(());
    };
    list.prepare_for(elements, &limits);
    for element in elements {
        list.push(end, element, &limits);
    }
    call.reply.integer(list.len());
    change(push_event(end), elements.len(), list).report(call, key);
    Ok(())
}

/// An index that exists; a negative one counts from the end.
fn resolve(index: i64, list: &List) -> Option<usize> {
    let index = if index < 0 { index + list.len() as i64 } else { index };
    usize::try_from(index).ok().filter(|&index| index < list.len())
}

fn lindex(call: &mut Call) -> Result {
    let element = match call.db.read::<List>(call.args.key())? {
        Some(list) => resolve(call.args.integer(2)?, list).and_then(|index| list.get(index)),
        None => None,
    };
    call.reply.bulk_or_null(element.map(Element::text));
    Ok(())
}

fn lrange(call: &mut Call) -> Result {
    let (first, last) = (call.args.integer(2)?, call.args.integer(3)?);
    let Some(list) = call.db.read::<List>(call.args.key())? else {
        call.reply.array(0);
        return Ok(());
    };
    let range = index_range(first, last, list.len());
    call.reply.array(range.len());
    list.iter_from(range.start).take(range.len()).for_each(|element| write_element(call.reply, element));
    Ok(())
}

/// The options of `LPOS`.
struct Search {
    rank: i64,
    count: Option<usize>,
    max_len: usize,
}

impl Search {
    fn parse(mut options: Options) -> Result<Search> {
        let mut search = Search { rank: 1, count: None, max_len: usize::MAX };
        let bound = |text, refusal| {
            count_from(0, text, Error::plain(refusal)).map(|n| if n == 0 { usize::MAX } else { n })
        };
        while !options.is_empty() {
            if options.take("RANK") {
                search.rank = signed_count(options.value()?)?;
                if search.rank == 0 {
                    return Err(Error::plain(
                        "RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                         or use negative to start from the end of the list",
                    ));
                }
            } else if options.take("COUNT") {
                search.count = Some(bound(options.value()?, "COUNT can't be negative")?);
            } else if options.take("MAXLEN") {
                search.max_len = bound(options.value()?, "MAXLEN can't be negative")?;
            } else {
                return Err(Error::Syntax);
            }
        }
        Ok(search)
    }

    fn run<'a>(&self, needle: Needle, indexed: impl Iterator<Item = (usize, Element<'a>)>) -> Vec<usize> {
        let matches = indexed.take(self.max_len).filter(|&(_, element)| needle.matches(element));
        let wanted = matches.skip(self.rank.unsigned_abs() as usize - 1).take(self.count.unwrap_or(1));
        wanted.map(|(index, _)| index).collect()
    }
}

fn lpos(call: &mut Call) -> Result {
    let (search, needle) = (Search::parse(call.args.options(3))?, Needle::new(call.args.get(2)));
    let found = match call.db.read::<List>(call.args.key())? {
        Some(list) if search.rank > 0 => search.run(needle, list.iter().enumerate()),
        Some(list) => search.run(needle, (0..list.len()).rev().zip(list.iter().rev())),
        None => Vec::new(),
    };
    match search.count {
        Some(_) => call.reply.array(found.len()),
        None if found.is_empty() => call.reply.null(),
        None => {}
    }
    found.into_iter().for_each(|index| call.reply.integer(index));
    Ok(())
}

fn lset(call: &mut Call) -> Result {
    let (key, limits) = (call.args.key(), call.db.settings.limits);
    let list = call.db.write::<List>(key)?.ok_or(Error::NoSuchKey)?;
    let index = resolve(call.args.integer(2)?, list).ok_or(Error::plain("index out of range"))?;
    list.set(index, call.args.get(3), &limits);
    change("lset", 1, list).report(call, key);
    call.reply.ok();
    Ok(())
}

fn linsert(call: &mut Call) -> Result {
    let (key, pivot, limits) = (call.args.key(), Needle::new(call.args.get(3)), call.db.settings.limits);
    let side = end_named(call.args.get(2), ["BEFORE", "AFTER"])?;
    let Some(list) = call.db.write::<List>(key)? else {
        call.reply.integer(0);
        return Ok(());
    };
    let Some(index) = list.iter().position(|element| pivot.matches(element)) else {
        call.reply.integer(-1);
        return Ok(());
    };
    list.insert(index + usize::from(side == End::Right), call.args.get(4), &limits);
    call.reply.integer(list.len());
    change("linsert", 1, list).report(call, key);
    Ok(())
}

fn lrem(call: &mut Call) -> Result {
    let (key, limits) = (call.args.key(), call.db.settings.limits);
    let (from, limit) = match signed_count(call.args.get(2))? {
        0 => (End::Left, usize::MAX),
        count => (if count > 0 { End::Left } else { End::Right }, count.unsigned_abs() as usize),
    };
    let mut removed = 0;
    if let Some(list) = call.db.write::<List>(key)? {
        removed = list.remove_equal(call.args.get(3), from, limit, &limits);
        change("lrem", removed, list).report(call, key);
    }
    call.reply.integer(removed);
    Ok(())
}

fn ltrim(call: &mut Call) -> Result {
    let (key, limits) = (call.args.key(), call.db.settings.limits);
    let (first, last) = (call.args.integer(2)?, call.args.integer(3)?);
    if let Some(list) = call.db.write::<List>(key)? {
        let len = list.len();
        list.retain(index_range(first, last, len), &limits);
        match len - list.len() {
            // It has its event, but is no change to watchers or replicas.
            0 => call.db.notify(key, crate::store::Events::LIST, "ltrim"),
            removed => change("ltrim", removed, list).report(call, key),
        }
    }
    call.reply.ok();
    Ok(())
}

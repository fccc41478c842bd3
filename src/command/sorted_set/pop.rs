//! Commands that take the lowest or highest members of sorted sets, and may wait for them.

use super::{SORTED_SET, remove_ranks};
use crate::command::collection::{MultiPop, begin_items, keys_then_timeout, pop_count, write_element};
use crate::command::{Call, Command, Error, Handler, KeySpec, Result};
use crate::flags;
use crate::resp::Reply;
use crate::store::{End, Kind, SortedSet};

const ENDS: [&str; 2] = ["MIN", "MAX"];

pub const COMMANDS: &[Command] = &[
    Command {
        name: "zpopmin",
        syntax: "key [count]",
        summary: "Takes the lowest members of a sorted set.",
        since: "5.0.0",
        arity: -2,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | DELETE))],
        run: Handler::Data(|call| pop(call, End::Left)),
        ..SORTED_SET
    },
    Command {
        name: "zpopmax",
        syntax: "key [count]",
        summary: "Takes the highest members of a sorted set.",
        since: "5.0.0",
        arity: -2,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | DELETE))],
        run: Handler::Data(|call| pop(call, End::Right)),
        ..SORTED_SET
    },
    Command {
        name: "bzpopmin",
        syntax: "key [key ...] timeout",
        summary: "Takes the lowest member of the first sorted set that has one, waiting if none has.",
        since: "5.0.0",
        arity: -3,
        flags: flags!(Flags: WRITE | BLOCKING | FAST),
        keys: &[KeySpec::range(1, -2, 1, flags!(KeyFlags: RW | ACCESS | DELETE))],
        run: Handler::Data(|call| blocking_pop(call, End::Left)),
        ..SORTED_SET
    },
    Command {
        name: "bzpopmax",
        syntax: "key [key ...] timeout",
        summary: "Takes the highest member of the first sorted set that has one, waiting if none has.",
        since: "5.0.0",
        arity: -3,
        flags: flags!(Flags: WRITE | BLOCKING | FAST),
        keys: &[KeySpec::range(1, -2, 1, flags!(KeyFlags: RW | ACCESS | DELETE))],
        run: Handler::Data(|call| blocking_pop(call, End::Right)),
        ..SORTED_SET
    },
    Command {
        name: "zmpop",
        syntax: "numkeys key [key ...] <MIN | MAX> [COUNT count]",
        summary: "Takes members from the first sorted set that has any.",
        since: "7.0.0",
        arity: -4,
        flags: flags!(Flags: WRITE),
        keys: &[KeySpec::counted(1, flags!(KeyFlags: RW | ACCESS | DELETE))],
        run: Handler::Data(|call| MultiPop::parse(call.args, 1, ENDS)?.run(call, pop_several)),
        ..SORTED_SET
    },
    Command {
        name: "bzmpop",
        syntax: "timeout numkeys key [key ...] <MIN | MAX> [COUNT count]",
        summary: "Takes members from the first sorted set that has any, waiting if none has.",
        since: "7.0.0",
        arity: -5,
        flags: flags!(Flags: WRITE | BLOCKING),
        keys: &[KeySpec::counted(2, flags!(KeyFlags: RW | ACCESS | DELETE))],
        run: Handler::Data(bzmpop),
        ..SORTED_SET
    },
];

/// How the members and scores that were taken are laid out.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Layout {
    /// One member and its score.
    Single,
    /// Pairs, as the protocol has them.
    Counted,
    /// The key, one member and its score.
    KeyAndSingle,
    /// The key and an array of arrays.
    KeyAndPairs,
}

impl Layout {
    /// Writes what precedes the members, and says whether each is an array of its own.
    #[inline]
    fn begin(self, reply: &mut Reply, key: &[u8], count: usize) -> bool {
        match self {
            Layout::Single => reply.array(2),
            Layout::Counted => begin_items(reply, count, true),
            Layout::KeyAndSingle => {
                reply.array(3);
                reply.bulk(key);
            }
            Layout::KeyAndPairs => {
                reply.array(2);
                reply.bulk(key);
                reply.array(count);
            }
        }
        self == Layout::KeyAndPairs || (self == Layout::Counted && reply.is_resp3())
    }
}

fn pop_command(end: End) -> &'static [u8] {
    if end == End::Left { b"ZPOPMIN" } else { b"ZPOPMAX" }
}

/// Moves up to `count` members to the reply and says how many. `None` if there is no set.
fn take(call: &mut Call, key: &[u8], end: End, count: usize, layout: Layout) -> Result<Option<usize>> {
    let Some(set) = call.db.write::<SortedSet>(key)? else { return Ok(None) };
    let (len, count) = (set.len(), count.min(set.len()));
    let is_nested = layout.begin(call.reply, key, count);
    let write = |(member, score)| {
        if is_nested {
            call.reply.array(2);
        }
        write_element(call.reply, member);
        call.reply.double(score);
    };
    let (ranks, event) = if end == End::Left { (0..count, "zpopmin") } else { (len - count..len, "zpopmax") };
    match end {
        End::Left => set.range(ranks.clone()).for_each(write),
        End::Right => set.range(ranks.clone()).rev().for_each(write),
    }
    remove_ranks(set, ranks, event).report(call, key);
    Ok(Some(count))
}

fn pop(call: &mut Call, end: End) -> Result {
    let (count, layout) =
        pop_count(call.args, Error::Syntax)?.map_or((1, Layout::Single), |count| (count, Layout::Counted));
    if take(call, call.args.key(), end, count, layout)?.is_none() {
        call.reply.array(0);
    }
    Ok(())
}

fn blocking_pop(call: &mut Call, end: End) -> Result {
    call.serve_or_block(keys_then_timeout(call, Kind::SortedSet)?, move |call, key| {
        let taken = take(call, key, end, 1, Layout::KeyAndSingle)?;
        Ok(taken.map(|_| call.propagate(&[pop_command(end), key])).is_some())
    })
}

fn bzmpop(call: &mut Call) -> Result {
    MultiPop::parse(call.args, 2, ENDS)?.run_or_block(call, Kind::SortedSet, pop_several)
}

fn pop_several(call: &mut Call, key: &[u8], end: End, count: usize) -> Result<bool> {
    let Some(taken) = take(call, key, end, count, Layout::KeyAndPairs)? else { return Ok(false) };
    call.propagate(&[pop_command(end), key, itoa::Buffer::new().format(taken).as_bytes()]);
    Ok(true)
}

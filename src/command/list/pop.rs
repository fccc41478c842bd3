//! Commands that take elements from the ends of lists, and may wait for them.

use smallvec::SmallVec;

use super::{LIST, change, push_event};
use crate::command::collection::{MultiPop, end_named, keys_then_timeout, pop_count, popping, write_element};
use crate::command::{Block, Call, Command, Error, Handler, KeySpec, Result, TimeoutReply};
use crate::flags;
use crate::resp::Reply;
use crate::store::{End, Events, Kind, List};

const ENDS: [&str; 2] = ["LEFT", "RIGHT"];

pub const COMMANDS: &[Command] = &[
    Command {
        name: "lpop",
        syntax: "key [count]",
        summary: "Takes elements from the head of a list.",
        arity: -2,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | DELETE))],
        run: Handler::Data(|call| pop(call, End::Left)),
        ..LIST
    },
    Command {
        name: "rpop",
        syntax: "key [count]",
        summary: "Takes elements from the tail of a list.",
        arity: -2,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | DELETE))],
        run: Handler::Data(|call| pop(call, End::Right)),
        ..LIST
    },
    Command {
        name: "blpop",
        syntax: "key [key ...] timeout",
        summary: "Takes the head of the first list that has one, waiting if none has.",
        since: "2.0.0",
        arity: -3,
        flags: flags!(Flags: WRITE | BLOCKING),
        keys: &[KeySpec::range(1, -2, 1, flags!(KeyFlags: RW | ACCESS | DELETE))],
        run: Handler::Data(|call| blocking_pop(call, End::Left)),
        ..LIST
    },
    Command {
        name: "brpop",
        syntax: "key [key ...] timeout",
        summary: "Takes the tail of the first list that has one, waiting if none has.",
        since: "2.0.0",
        arity: -3,
        flags: flags!(Flags: WRITE | BLOCKING),
        keys: &[KeySpec::range(1, -2, 1, flags!(KeyFlags: RW | ACCESS | DELETE))],
        run: Handler::Data(|call| blocking_pop(call, End::Right)),
        ..LIST
    },
    Command {
        name: "lmpop",
        syntax: "numkeys key [key ...] <LEFT | RIGHT> [COUNT count]",
        summary: "Takes elements from the first list that has any.",
        since: "7.0.0",
        arity: -4,
        flags: flags!(Flags: WRITE),
        keys: &[KeySpec::counted(1, flags!(KeyFlags: RW | ACCESS | DELETE))],
        run: Handler::Data(|call| MultiPop::parse(call.args, 1, ENDS)?.run(call, pop_several)),
        ..LIST
    },
    Command {
        name: "blmpop",
        syntax: "timeout numkeys key [key ...] <LEFT | RIGHT> [COUNT count]",
        summary: "Takes elements from the first list that has any, waiting if none has.",
        since: "7.0.0",
        arity: -5,
        flags: flags!(Flags: WRITE | BLOCKING),
        keys: &[KeySpec::counted(2, flags!(KeyFlags: RW | ACCESS | DELETE))],
        run: Handler::Data(blmpop),
        ..LIST
    },
    Command {
        name: "lmove",
        syntax: "source destination <LEFT | RIGHT> <LEFT | RIGHT>",
        summary: "Moves an element from an end of one list to an end of another.",
        since: "6.2.0",
        arity: 5,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | DELETE)),
            KeySpec::at(2, flags!(KeyFlags: RW | INSERT)),
        ],
        run: Handler::Data(|call| Move::parse(call)?.run(call)),
        ..LIST
    },
    Command {
        name: "blmove",
        syntax: "source destination <LEFT | RIGHT> <LEFT | RIGHT> timeout",
        summary: "Moves an element between the ends of two lists, waiting for one if need be.",
        since: "6.2.0",
        arity: 6,
        flags: flags!(Flags: WRITE | DENYOOM | BLOCKING),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | DELETE)),
            KeySpec::at(2, flags!(KeyFlags: RW | INSERT)),
        ],
        run: Handler::Data(|call| Move::parse(call)?.run_or_block(call)),
        ..LIST
    },
    Command {
        name: "rpoplpush",
        syntax: "source destination",
        summary: "Moves the tail of one list to the head of another.",
        since: "1.2.0",
        arity: 3,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | DELETE)),
            KeySpec::at(2, flags!(KeyFlags: RW | INSERT)),
        ],
        run: Handler::Data(|call| Move::TAIL_TO_HEAD.run(call)),
        ..LIST
    },
    Command {
        name: "brpoplpush",
        syntax: "source destination timeout",
        summary: "Moves the tail of one list to the head of another, waiting for one if need be.",
        since: "2.2.0",
        arity: 4,
        flags: flags!(Flags: WRITE | DENYOOM | BLOCKING),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | DELETE)),
            KeySpec::at(2, flags!(KeyFlags: RW | INSERT)),
        ],
        run: Handler::Data(|call| Move::TAIL_TO_HEAD.run_or_block(call)),
        ..LIST
    },
];

#[inline]
fn pop_event(end: End) -> &'static str {
    if end == End::Left { "lpop" } else { "rpop" }
}

fn pop_command(end: End) -> &'static [u8] {
    if end == End::Left { b"LPOP" } else { b"RPOP" }
}

/// Moves up to `count` elements to the reply, after the header for their number. `None` if there is no list.
#[inline]
fn take(
    call: &mut Call,
    key: &[u8],
    end: End,
    count: usize,
    header: impl FnOnce(&mut Reply, usize),
) -> Result<Option<usize>> {
    let limits = call.db.settings.limits;
    let Some(list) = call.db.write::<List>(key)? else { return Ok(None) };
    let count = count.min(list.len());
    header(call.reply, count);
    let write = |element| write_element(call.reply, element);
    match end {
        _ if count == 1 => list.peek(end).into_iter().for_each(write),
        End::Left => list.iter().take(count).for_each(write),
        End::Right => list.iter().rev().take(count).for_each(write),
    }
    list.trim(end, count, &limits);
    change(pop_event(end), count, list).report(call, key);
    Ok(Some(count))
}

#[inline]
fn pop(call: &mut Call, end: End) -> Result {
    let key = call.args.key();
    match pop_count(call.args, Error::Arity)? {
        Some(count) if take(call, key, end, count, Reply::array)?.is_none() => call.reply.null_array(),
        None if take(call, key, end, 1, |_, _| ())?.is_none() => call.reply.null(),
        _ => {}
    }
    Ok(())
}

fn blocking_pop(call: &mut Call, end: End) -> Result {
    call.serve_or_block(keys_then_timeout(call, Kind::List)?, move |call, key| {
        let taken = take(call, key, end, 1, |reply, _| {
            reply.array(2);
            reply.bulk(key);
        })?;
        Ok(taken.map(|_| call.propagate(&[pop_command(end), key])).is_some())
    })
}

fn blmpop(call: &mut Call) -> Result {
    MultiPop::parse(call.args, 2, ENDS)?.run_or_block(call, Kind::List, pop_several)
}

fn pop_several(call: &mut Call, key: &[u8], end: End, count: usize) -> Result<bool> {
    let taken = take(call, key, end, count, |reply, count| {
        reply.array(2);
        reply.bulk(key);
        reply.array(count);
    })?;
    let Some(taken) = taken else { return Ok(false) };
    call.propagate(&[pop_command(end), key, itoa::Buffer::new().format(taken).as_bytes()]);
    Ok(true)
}

/// A move from the list in argument 1 to that in argument 2.
#[derive(Clone, Copy)]
struct Move {
    from: End,
    to: End,
}

impl Move {
    const TAIL_TO_HEAD: Move = Move { from: End::Right, to: End::Left };

    fn parse(call: &Call) -> Result<Move> {
        Ok(Move { from: end_named(call.args.get(3), ENDS)?, to: end_named(call.args.get(4), ENDS)? })
    }

    fn run(self, call: &mut Call) -> Result {
        if !self.attempt(call)? {
            call.reply.null();
        }
        Ok(())
    }

    fn run_or_block(self, call: &mut Call) -> Result {
        let deadline = call.deadline_in_seconds(call.args.get(call.args.count() - 1))?;
        let source = popping(&call.args.rest(1)[..1], Kind::List, deadline);
        let block = Block { destination: Some(call.args.get(2)), instead: TimeoutReply::Null, ..source };
        call.serve_or_block(block, move |call, _| {
            let has_moved = self.attempt(call)?;
            match *call.args.rest(1) {
                _ if !has_moved => {}
                [source, destination, from, to, _] => {
                    call.propagate(&[b"LMOVE", source, destination, from, to])
                }
                _ => call.propagate(&[b"RPOPLPUSH", call.args.get(1), call.args.get(2)]),
            }
            Ok(has_moved)
        })
    }

    /// Says whether there was an element, which is then the reply.
    fn attempt(self, call: &mut Call) -> Result<bool> {
        let (source, destination, limits) = (call.args.get(1), call.args.get(2), call.db.settings.limits);
        let Some(element) = call.db.write::<List>(source)?.and_then(|list| list.peek(self.from)) else {
            return Ok(false);
        };
        let element = SmallVec::<[u8; 128]>::from_slice(&element.text());
        // Nothing leaves the source unless the destination can take it.
        call.db.write::<List>(destination)?;
        let list = call.db.write_or_create::<List>(source)?;
        list.trim(self.from, 1, &limits);
        let mut popped = change(pop_event(self.from), 1, list);
        popped.is_emptied &= source != destination;
        call.db.write_or_create::<List>(destination)?.push(self.to, &element, &limits);
        call.db.changed(destination, Events::LIST, push_event(self.to));
        popped.report(call, source);
        call.reply.bulk(element);
        Ok(true)
    }
}

//! Commands on the members of sets.

pub mod algebra;

use super::collection::sample::sample;
use super::collection::scan::scan;
use super::collection::{Change, pop_count, reply_len, write_element};
use super::{Call, Categories, Command, Error, Group, Handler, KeySpec, Result};
use crate::flags;
use crate::resp::Reply;
use crate::store::{Events, Set};

const SET: Command = Command { group: Group::Set, categories: Categories::SET, ..Command::DEFAULT };

/// The most members in one of the `SREM`s that stand for an `SPOP`.
const MEMBERS_PER_EFFECT: usize = 1024;

pub const COMMANDS: &[Command] = &[
    Command {
        name: "sadd",
        syntax: "key member [member ...]",
        summary: "Adds members to a set.",
        arity: -3,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | INSERT))],
        run: Handler::Data(sadd),
        ..SET
    },
    Command {
        name: "srem",
        syntax: "key member [member ...]",
        summary: "Removes members from a set.",
        arity: -3,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | DELETE))],
        run: Handler::Data(srem),
        ..SET
    },
    Command {
        name: "smove",
        syntax: "source destination member",
        summary: "Moves a member from one set to another.",
        arity: 4,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | DELETE)),
            KeySpec::at(2, flags!(KeyFlags: RW | INSERT)),
        ],
        run: Handler::Data(smove),
        ..SET
    },
    Command {
        name: "spop",
        syntax: "key [count]",
        summary: "Takes members from a set at random.",
        arity: -2,
        flags: flags!(Flags: WRITE | FAST),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | DELETE))],
        run: Handler::Data(spop),
        ..SET
    },
    Command {
        name: "scard",
        syntax: "key",
        summary: "Counts the members of a set.",
        arity: 2,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO))],
        run: Handler::Data(|call| reply_len(call, Set::len)),
        ..SET
    },
    Command {
        name: "sismember",
        syntax: "key member",
        summary: "Tells whether a set has a member.",
        arity: 3,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO))],
        run: Handler::Data(sismember),
        ..SET
    },
    Command {
        name: "smismember",
        syntax: "key member [member ...]",
        summary: "Tells for each of several members whether a set has it.",
        since: "6.2.0",
        arity: -3,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(smismember),
        ..SET
    },
    Command {
        name: "smembers",
        syntax: "key",
        summary: "Reads a whole set.",
        arity: 2,
        flags: flags!(Flags: READONLY),
        tips: &["nondeterministic_output_order"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(smembers),
        ..SET
    },
    Command {
        name: "srandmember",
        syntax: "key [count]",
        summary: "Picks members of a set at random and leaves them there.",
        arity: -2,
        flags: flags!(Flags: READONLY | REPEATS),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(sample::<Set>),
        ..SET
    },
    Command {
        name: "sscan",
        syntax: "key cursor [MATCH pattern] [COUNT count]",
        summary: "Walks a set a few members at a time.",
        since: "2.8.0",
        arity: -3,
        flags: flags!(Flags: READONLY),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(sscan),
        ..SET
    },
];

#[inline]
fn change(event: &'static str, count: usize, set: &Set) -> Change {
    Change { class: Events::SET, event, count, is_emptied: set.is_empty() }
}

fn write_set(reply: &mut Reply, set: Option<&Set>) {
    reply.set(set.map_or(0, Set::len));
    set.into_iter().flat_map(Set::iter).for_each(|member| write_element(reply, member));
}

/// Says how many of the members, of which there is at least one, were new.
#[inline]
fn add(call: &mut Call, key: &[u8], members: &[&[u8]]) -> Result<usize> {
    let limits = call.db.settings.limits;
    let set = call.db.write_or_create::<Set>(key)?;
    set.prepare_for(members[0], members.len(), &limits);
    let added = members.iter().filter(|member| set.insert(member, &limits)).count();
    change("sadd", added, set).report(call, key);
    Ok(added)
}

/// Says how many of the members were there.
fn remove(call: &mut Call, key: &[u8], members: &[&[u8]]) -> Result<usize> {
    let Some(set) = call.db.write::<Set>(key)? else { return Ok(0) };
    let removed = members.iter().filter(|member| set.remove(member)).count();
    change("srem", removed, set).report(call, key);
    Ok(removed)
}

fn sadd(call: &mut Call) -> Result {
    add(call, call.args.key(), call.args.rest(2)).map(|added| call.reply.integer(added))
}

fn srem(call: &mut Call) -> Result {
    remove(call, call.args.key(), call.args.rest(2)).map(|removed| call.reply.integer(removed))
}

fn smove(call: &mut Call) -> Result {
    let (source, destination, member) = (call.args.get(1), call.args.get(2), call.args.get(3));
    let is_member = call.db.write::<Set>(source)?.map(|set| set.contains(member));
    if is_member.is_some() {
        call.db.write::<Set>(destination)?;
    }
    if is_member == Some(true) && source != destination {
        remove(call, source, &[member])?;
        add(call, destination, &[member])?;
    }
    call.reply.integer(is_member == Some(true));
    Ok(())
}

fn spop(call: &mut Call) -> Result {
    let key = call.args.key();
    if let Some(count) = pop_count(call.args, Error::Syntax)? {
        return pop_several(call, key, count);
    }
    let mut rng = call.db.rng.fork();
    let Some(set) = call.db.write::<Set>(key)? else {
        call.reply.null();
        return Ok(());
    };
    let member = set.pop_random(&mut rng).unwrap_or_default();
    change("spop", 1, set).report(call, key);
    call.propagate(&[b"SREM", key, &member]);
    call.reply.bulk(member);
    Ok(())
}

fn pop_several(call: &mut Call, key: &[u8], count: usize) -> Result {
    let (mut rng, is_propagating) = (call.db.rng.fork(), call.is_propagating());
    let Some(set) = call.db.write::<Set>(key)? else {
        call.reply.set(0);
        return Ok(());
    };
    if count >= set.len() {
        write_set(call.reply, Some(set));
        Change { is_emptied: true, ..change("spop", set.len(), set) }.report(call, key);
        call.propagate(&[b"DEL", key]);
        return Ok(());
    }
    call.reply.set(count);
    let mut popped = Vec::new();
    for member in std::iter::from_fn(|| set.pop_random(&mut rng)).take(count) {
        call.reply.bulk(&member);
        popped.extend(is_propagating.then_some(member));
    }
    change("spop", count, set).report(call, key);
    for members in popped.chunks(MEMBERS_PER_EFFECT) {
        let words: Vec<&[u8]> =
            [b"SREM", key].into_iter().chain(members.iter().map(|member| &member[..])).collect();
        call.propagate(&words);
    }
    Ok(())
}

fn sismember(call: &mut Call) -> Result {
    let set = call.db.read::<Set>(call.args.key())?;
    call.reply.integer(set.is_some_and(|set| set.contains(call.args.get(2))));
    Ok(())
}

fn smismember(call: &mut Call) -> Result {
    let (set, members) = (call.db.read::<Set>(call.args.key())?, call.args.rest(2));
    call.reply.array(members.len());
    members.iter().for_each(|&member| call.reply.integer(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

fn smembers(call: &mut Call) -> Result {
    write_set(call.reply, call.db.read(call.args.key())?);
    Ok(())
}

fn sscan(call: &mut Call) -> Result {
    scan(call, |set: &Set, scan| set.scan(scan.cursor, scan.count, |member| scan.add(member, |_| ())))
}

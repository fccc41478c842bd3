//! Unions, intersections and differences of sets.

use hashbrown::HashSet;

use super::SET;
use crate::command::collection::{self, cardinality_limit, key_count, write_element};
use crate::command::{Args, Call, Command, Error, Handler, KeySpec, Result};
use crate::flags;
use crate::store::{Element, Events, Set};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "sunion",
        syntax: "key [key ...]",
        summary: "Lists the members that any of the sets has.",
        arity: -2,
        flags: flags!(Flags: READONLY),
        tips: &["nondeterministic_output_order"],
        keys: &[KeySpec::range(1, -1, 1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| reply(call, union)),
        ..SET
    },
    Command {
        name: "sinter",
        syntax: "key [key ...]",
        summary: "Lists the members that all of the sets have.",
        arity: -2,
        flags: flags!(Flags: READONLY),
        tips: &["nondeterministic_output_order"],
        keys: &[KeySpec::range(1, -1, 1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| reply(call, intersection)),
        ..SET
    },
    Command {
        name: "sdiff",
        syntax: "key [key ...]",
        summary: "Lists the members of the first set that none of the others has.",
        arity: -2,
        flags: flags!(Flags: READONLY),
        tips: &["nondeterministic_output_order"],
        keys: &[KeySpec::range(1, -1, 1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| reply(call, difference)),
        ..SET
    },
    Command {
        name: "sunionstore",
        syntax: "destination key [key ...]",
        summary: "Stores the members that any of the sets has.",
        arity: -3,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: OW | UPDATE)),
            KeySpec::range(2, -1, 1, flags!(KeyFlags: RO | ACCESS)),
        ],
        run: Handler::Data(|call| store(call, union, "sunionstore")),
        ..SET
    },
    Command {
        name: "sinterstore",
        syntax: "destination key [key ...]",
        summary: "Stores the members that all of the sets have.",
        arity: -3,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: OW | UPDATE)),
            KeySpec::range(2, -1, 1, flags!(KeyFlags: RO | ACCESS)),
        ],
        run: Handler::Data(|call| store(call, intersection, "sinterstore")),
        ..SET
    },
    Command {
        name: "sdiffstore",
        syntax: "destination key [key ...]",
        summary: "Stores the members of the first set that none of the others has.",
        arity: -3,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: OW | UPDATE)),
            KeySpec::range(2, -1, 1, flags!(KeyFlags: RO | ACCESS)),
        ],
        run: Handler::Data(|call| store(call, difference, "sdiffstore")),
        ..SET
    },
    Command {
        name: "sintercard",
        syntax: "numkeys key [key ...] [LIMIT limit]",
        summary: "Counts the members that all of the sets have.",
        since: "7.0.0",
        arity: -3,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::counted(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(sintercard),
        ..SET
    },
];

/// Gives each member of the result once. A missing set is an empty one.
type Operation = for<'a> fn(Vec<Option<&'a Set>>) -> Vec<Element<'a>>;

fn reply(call: &mut Call, operation: Operation) -> Result {
    let members = operation(call.db.read_many(call.args.rest(1))?);
    call.reply.set(members.len());
    members.into_iter().for_each(|member| write_element(call.reply, member));
    Ok(())
}

fn store(call: &mut Call, operation: Operation, event: &'static str) -> Result {
    let (mut result, limits) = (Set::default(), call.db.settings.limits);
    for member in operation(call.db.read_many(call.args.rest(2))?) {
        result.insert(&member.text(), &limits);
    }
    let len = result.len();
    collection::store(call, call.args.key(), result, len, Events::SET, event);
    Ok(())
}

fn sintercard(call: &mut Call) -> Result {
    let (keys, rest) = (call.args.rest(2).split_at_checked(key_count(call.args.get(1))?))
        .ok_or(Error::plain("Number of keys can't be greater than number of args"))?;
    let (mut options, mut limit) = (Args(rest).options(0), usize::MAX);
    while options.take("LIMIT") {
        limit = cardinality_limit(&mut options)?;
    }
    options.finish()?;
    call.reply.integer(common_members(call.db.read_many(keys)?).take(limit).count());
    Ok(())
}

fn union(sets: Vec<Option<&Set>>) -> Vec<Element<'_>> {
    let mut seen = HashSet::with_capacity(sets.iter().flatten().map(|set| set.len()).max().unwrap_or(0));
    sets.into_iter().flatten().flat_map(Set::iter).filter(|&member| seen.insert(member)).collect()
}

fn intersection(sets: Vec<Option<&Set>>) -> Vec<Element<'_>> {
    common_members(sets).collect()
}

fn common_members(mut sets: Vec<Option<&Set>>) -> impl Iterator<Item = Element<'_>> {
    sets.sort_by_key(|set| set.map_or(0, Set::len));
    let smallest = sets[0].into_iter().flat_map(Set::iter);
    smallest.filter(move |&member| sets[1..].iter().flatten().all(|set| set.contains(member)))
}

fn difference(sets: Vec<Option<&Set>>) -> Vec<Element<'_>> {
    let Some(first) = sets[0] else { return Vec::new() };
    let others: Vec<&Set> = sets[1..].iter().flatten().copied().collect();
    // Either look for each member in each other set, or read the others once, whichever is less work.
    if first.len() * others.len() / 2 <= first.len() + others.iter().map(|set| set.len()).sum::<usize>() {
        first.iter().filter(|&member| !others.iter().any(|set| set.contains(member))).collect()
    } else {
        let excluded: HashSet<_> = others.into_iter().flat_map(Set::iter).collect();
        first.iter().filter(|member| !excluded.contains(member)).collect()
    }
}

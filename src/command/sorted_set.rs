//! Commands on single members of sorted sets.

pub mod algebra;
pub mod pop;
pub mod range;

use std::ops::Range;

use smallvec::SmallVec;

use super::collection::sample::sample;
use super::collection::scan::scan;
use super::collection::{self, Change, begin_items, begin_pair, reply_len, write_element};
use super::{Call, Categories, Command, Error, Group, Handler, KeySpec, Options, Result};
use crate::base::number::{FloatText, parse_float, write_general};
use crate::flags;
use crate::resp::Reply;
use crate::store::{Element, End, Events, SortedSet};

const SORTED_SET: Command =
    Command { group: Group::SortedSet, categories: Categories::SORTEDSET, ..Command::DEFAULT };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "zadd",
        syntax: "key [NX | XX] [GT | LT] [CH] [INCR] score member [score member ...]",
        summary: "Adds members to a sorted set or changes their scores.",
        since: "1.2.0",
        arity: -4,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(|call| zadd(call, Add::empty())),
        ..SORTED_SET
    },
    Command {
        name: "zincrby",
        syntax: "key increment member",
        summary: "Adds to the score of a member.",
        since: "1.2.0",
        arity: 4,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE))],
        run: Handler::Data(|call| zadd(call, Add::INCR)),
        ..SORTED_SET
    },
    Command {
        name: "zrem",
        syntax: "key member [member ...]",
        summary: "Removes members from a sorted set.",
        since: "1.2.0",
        arity: -3,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | DELETE))],
        run: Handler::Data(zrem),
        ..SORTED_SET
    },
    Command {
        name: "zcard",
        syntax: "key",
        summary: "Counts the members of a sorted set.",
        since: "1.2.0",
        arity: 2,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO))],
        run: Handler::Data(|call| reply_len(call, SortedSet::len)),
        ..SORTED_SET
    },
    Command {
        name: "zscore",
        syntax: "key member",
        summary: "Reads the score of a member.",
        since: "1.2.0",
        arity: 3,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(write_scores),
        ..SORTED_SET
    },
    Command {
        name: "zmscore",
        syntax: "key member [member ...]",
        summary: "Reads the scores of several members.",
        since: "6.2.0",
        arity: -3,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(zmscore),
        ..SORTED_SET
    },
    Command {
        name: "zrank",
        syntax: "key member [WITHSCORE]",
        summary: "Counts the members that come before a member.",
        since: "2.0.0",
        arity: -3,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| rank(call, End::Left)),
        ..SORTED_SET
    },
    Command {
        name: "zrevrank",
        syntax: "key member [WITHSCORE]",
        summary: "Counts the members that come after a member.",
        since: "2.0.0",
        arity: -3,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| rank(call, End::Right)),
        ..SORTED_SET
    },
    Command {
        name: "zrandmember",
        syntax: "key [count [WITHSCORES]]",
        summary: "Picks members of a sorted set at random.",
        since: "6.2.0",
        arity: -2,
        flags: flags!(Flags: READONLY | REPEATS),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(sample::<SortedSet>),
        ..SORTED_SET
    },
    Command {
        name: "zscan",
        syntax: "key cursor [MATCH pattern] [COUNT count] [NOSCORES]",
        summary: "Walks a sorted set a few members at a time.",
        since: "2.8.0",
        arity: -3,
        flags: flags!(Flags: READONLY),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(zscan),
        ..SORTED_SET
    },
];

bitflags::bitflags! {
    /// The options of `ZADD`, by these names.
    #[derive(Clone, Copy)]
    pub(super) struct Add: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl Add {
    /// Steps over the options that are among these, and returns them.
    #[inline]
    pub(super) fn take_from(self, options: &mut Options) -> Add {
        let mut taken = Add::empty();
        while let Some((_, option)) = self.iter_names().find(|(name, _)| options.take(name)) {
            taken |= option;
        }
        taken
    }

    fn check(self, pairs: usize) -> Result {
        let refusal = if self.contains(Add::NX | Add::XX) {
            "XX and NX options at the same time are not compatible"
        } else if (self & (Add::NX | Add::GT | Add::LT)).bits().count_ones() > 1 {
            "GT, LT, and/or NX options at the same time are not compatible"
        } else if self.contains(Add::INCR) && pairs > 1 {
            "INCR option supports a single increment-element pair"
        } else {
            return Ok(());
        };
        Err(Error::plain(refusal))
    }

    /// The score that a member is to have, unless the options leave it alone. An increment can make it NaN.
    #[inline]
    fn new_score(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.contains(Add::XX)).then_some(given) };
        let new = if self.contains(Add::INCR) { old + given } else { given };
        let is_refused = self.contains(Add::NX)
            || (self.contains(Add::GT) && new <= old)
            || (self.contains(Add::LT) && new >= old);
        (!is_refused).then_some(new)
    }
}

#[inline]
fn change(event: &'static str, count: usize, set: &SortedSet) -> Change {
    Change { class: Events::SORTED_SET, event, count, is_emptied: set.is_empty() }
}

/// To remove all, it leaves the set to go with its key, which frees a big one in the background.
fn remove_ranks(set: &mut SortedSet, ranks: Range<usize>, event: &'static str) -> Change {
    let (count, is_emptied) = (ranks.len(), ranks.len() == set.len());
    if !is_emptied {
        set.remove_range(ranks);
    }
    Change { is_emptied, ..change(event, count, set) }
}

pub(super) fn store(call: &mut Call, key: &[u8], result: SortedSet, event: &'static str) {
    let len = result.len();
    collection::store(call, key, result, len, Events::SORTED_SET, event);
}

/// Writes an array of `len` members, with or without their scores.
#[inline]
fn write_members<'a>(
    reply: &mut Reply,
    len: usize,
    members: impl Iterator<Item = (Element<'a>, f64)>,
    with_scores: bool,
) {
    begin_items(reply, len, with_scores);
    for (member, score) in members {
        if with_scores {
            begin_pair(reply);
        }
        write_element(reply, member);
        if with_scores {
            reply.double(score);
        }
    }
}

fn write_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

fn zadd(call: &mut Call, implied: Add) -> Result {
    let mut options = call.args.options(2);
    let add = implied | Add::all().take_from(&mut options);
    let (pairs @ [_, ..], []) = options.remaining().as_chunks() else { return Err(Error::Syntax) };
    add.check(pairs.len())?;
    let mut members = SmallVec::<[_; 8]>::new();
    for &[score, member] in pairs {
        members.push((member, parse_float(score).ok_or(Error::NotFloat)?));
    }
    add_members(call, add, &members)
}

/// Does the work of `ZADD` on the command's key, for at least one member, and replies.
#[inline]
pub(super) fn add_members(call: &mut Call, add: Add, members: &[(&[u8], f64)]) -> Result {
    let (key, limits) = (call.args.key(), call.db.settings.limits);
    let set = match add.contains(Add::XX) {
        true => call.db.write::<SortedSet>(key)?,
        false => Some(call.db.write_or_create(key)?),
    };
    let (mut added, mut updated, mut last_score) = (0, 0, None);
    if let Some(set) = set {
        set.prepare_for(members.len(), &limits);
        for &(member, given) in members {
            let old = set.update(member, &limits, |old| {
                last_score = add.new_score(old, given);
                last_score.filter(|score| !score.is_nan())
            });
            match (old, last_score) {
                (_, Some(new)) if new.is_nan() => {
                    return Err(Error::plain("resulting score is not a number (NaN)"));
                }
                (None, Some(_)) => added += 1,
                (Some(old), Some(new)) if old != new => updated += 1,
                _ => {}
            }
        }
        change(if add.contains(Add::INCR) { "zincr" } else { "zadd" }, added + updated, set)
            .report(call, key);
    }
    if add.contains(Add::INCR) {
        write_score(call.reply, last_score);
    } else {
        call.reply.integer(if add.contains(Add::CH) { added + updated } else { added });
    }
    Ok(())
}

fn zrem(call: &mut Call) -> Result {
    let key = call.args.key();
    let mut removed = 0;
    if let Some(set) = call.db.write::<SortedSet>(key)? {
        removed = call.args.rest(2).iter().filter(|member| set.remove(member)).count();
        change("zrem", removed, set).report(call, key);
    }
    call.reply.integer(removed);
    Ok(())
}

fn write_scores(call: &mut Call) -> Result {
    let set = call.db.read::<SortedSet>(call.args.key())?;
    for member in call.args.rest(2) {
        write_score(call.reply, set.and_then(|set| set.score(member)));
    }
    Ok(())
}

fn zmscore(call: &mut Call) -> Result {
    call.reply.array(call.args.rest(2).len());
    write_scores(call)
}

fn rank(call: &mut Call, from: End) -> Result {
    let with_score = match call.args.count() {
        3 => false,
        4 if call.args.is(3, "WITHSCORE") => true,
        4 => return Err(Error::Syntax),
        _ => return Err(Error::Arity),
    };
    let found = call.db.read::<SortedSet>(call.args.key())?.and_then(|set| {
        let (rank, score) = set.rank(call.args.get(2))?;
        Some((if from == End::Left { rank } else { set.len() - 1 - rank }, score))
    });
    match found {
        Some((rank, score)) if with_score => {
            call.reply.array(2);
            call.reply.integer(rank);
            call.reply.double(score);
        }
        Some((rank, _)) => call.reply.integer(rank),
        None if with_score => call.reply.null_array(),
        None => call.reply.null(),
    }
    Ok(())
}

fn zscan(call: &mut Call) -> Result {
    let mut text = Vec::new();
    scan(call, |set: &SortedSet, scan| {
        set.scan(scan.cursor, scan.count, |(member, score)| {
            scan.add(member, |reply| {
                if set.as_listpack().is_some() || score.is_infinite() {
                    return reply.bulk(FloatText::new(score).as_bytes());
                }
                // Only here does Redis give all seventeen digits.
                text.clear();
                write_general(&mut text, score, 17);
                reply.bulk(&text);
            });
        })
    })
}

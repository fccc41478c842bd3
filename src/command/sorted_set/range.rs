//! Commands on a range of a sorted set, given by rank, by score or by the members' bytes.

use std::ops::Range;

use super::{SORTED_SET, remove_ranks, store, write_members};
use crate::base::number::parse_integer;
use crate::command::collection::index_range;
use crate::command::{Args, Call, Command, Error, Handler, KeySpec, Result};
use crate::flags;
use crate::store::{End, SortedSet};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "zrange",
        syntax: "key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
        summary: "Reads a range of a sorted set.",
        since: "1.2.0",
        arity: -4,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| read(call, None)),
        ..SORTED_SET
    },
    Command {
        name: "zrevrange",
        syntax: "key start stop [WITHSCORES]",
        summary: "Reads the members between two ranks, highest first.",
        since: "1.2.0",
        arity: -4,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| read(call, Some((By::Rank, End::Right)))),
        ..SORTED_SET
    },
    Command {
        name: "zrangebyscore",
        syntax: "key min max [WITHSCORES] [LIMIT offset count]",
        summary: "Reads the members between two scores.",
        since: "1.0.5",
        arity: -4,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| read(call, Some((By::Score, End::Left)))),
        ..SORTED_SET
    },
    Command {
        name: "zrevrangebyscore",
        syntax: "key max min [WITHSCORES] [LIMIT offset count]",
        summary: "Reads the members between two scores, highest first.",
        since: "2.2.0",
        arity: -4,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| read(call, Some((By::Score, End::Right)))),
        ..SORTED_SET
    },
    Command {
        name: "zrangebylex",
        syntax: "key min max [LIMIT offset count]",
        summary: "Reads the members between two strings.",
        since: "2.8.9",
        arity: -4,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| read(call, Some((By::Member, End::Left)))),
        ..SORTED_SET
    },
    Command {
        name: "zrevrangebylex",
        syntax: "key max min [LIMIT offset count]",
        summary: "Reads the members between two strings, last first.",
        since: "2.8.9",
        arity: -4,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| read(call, Some((By::Member, End::Right)))),
        ..SORTED_SET
    },
    Command {
        name: "zrangestore",
        syntax: "destination source min max [BYSCORE | BYLEX] [REV] [LIMIT offset count]",
        summary: "Stores a range of a sorted set at another key.",
        since: "6.2.0",
        arity: -5,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[KeySpec::at(1, flags!(KeyFlags: OW | UPDATE)), KeySpec::at(2, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(zrangestore),
        ..SORTED_SET
    },
    Command {
        name: "zcount",
        syntax: "key min max",
        summary: "Counts the members between two scores.",
        since: "2.0.0",
        arity: 4,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| count(call, By::Score)),
        ..SORTED_SET
    },
    Command {
        name: "zlexcount",
        syntax: "key min max",
        summary: "Counts the members between two strings.",
        since: "2.8.9",
        arity: 4,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| count(call, By::Member)),
        ..SORTED_SET
    },
    Command {
        name: "zremrangebyrank",
        syntax: "key start stop",
        summary: "Removes the members between two ranks.",
        since: "2.0.0",
        arity: 4,
        flags: flags!(Flags: WRITE),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | DELETE))],
        run: Handler::Data(|call| remove(call, By::Rank, "zremrangebyrank")),
        ..SORTED_SET
    },
    Command {
        name: "zremrangebyscore",
        syntax: "key min max",
        summary: "Removes the members between two scores.",
        since: "1.2.0",
        arity: 4,
        flags: flags!(Flags: WRITE),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | DELETE))],
        run: Handler::Data(|call| remove(call, By::Score, "zremrangebyscore")),
        ..SORTED_SET
    },
    Command {
        name: "zremrangebylex",
        syntax: "key min max",
        summary: "Removes the members between two strings.",
        since: "2.8.9",
        arity: 4,
        flags: flags!(Flags: WRITE),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | DELETE))],
        run: Handler::Data(|call| remove(call, By::Member, "zremrangebylex")),
        ..SORTED_SET
    },
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Member,
}

/// A place between members.
#[derive(Clone, Copy)]
enum Cut<'a> {
    Start,
    BeforeScore(f64),
    AfterScore(f64),
    BeforeMember(&'a [u8]),
    AfterMember(&'a [u8]),
    End,
}

impl<'a> Cut<'a> {
    /// Reads the bound on this side of a range of scores: a number, after `(` if it is left out.
    fn by_score(text: &[u8], side: End) -> Result<Cut<'a>> {
        let (number, is_excluded) = text.strip_prefix(b"(").map_or((text, false), |number| (number, true));
        // Unlike a score to store, a bound may overflow, and an empty one is zero.
        let score = if number.is_empty() {
            Some(0.0)
        } else {
            let decimal = str::from_utf8(number).ok().and_then(|text| text.parse().ok());
            decimal.or_else(|| crate::base::number::parse_replayed_float(number))
        };
        let score =
            score.filter(|score: &f64| !score.is_nan()).ok_or(Error::plain("min or max is not a float"))?;
        Ok(if is_excluded == (side == End::Left) { Cut::AfterScore(score) } else { Cut::BeforeScore(score) })
    }

    fn by_member(text: &'a [u8], side: End) -> Result<Cut<'a>> {
        match (text, side) {
            (b"-", _) => Ok(Cut::Start),
            (b"+", _) => Ok(Cut::End),
            ([b'[', member @ ..], End::Left) | ([b'(', member @ ..], End::Right) => {
                Ok(Cut::BeforeMember(member))
            }
            ([b'(' | b'[', member @ ..], _) => Ok(Cut::AfterMember(member)),
            _ => Err(Error::plain("min or max not valid string range item")),
        }
    }

    /// How many members come before it.
    fn rank(self, set: &SortedSet) -> usize {
        match self {
            Cut::Start | Cut::BeforeScore(f64::NEG_INFINITY) => 0,
            Cut::End | Cut::AfterScore(f64::INFINITY) => set.len(),
            Cut::BeforeScore(bound) => set.count_by_score(|score| score < bound),
            Cut::AfterScore(bound) => set.count_by_score(|score| score <= bound),
            Cut::BeforeMember(bound) => set.count_by_member(|member| member < bound),
            Cut::AfterMember(bound) => set.count_by_member(|member| member <= bound),
        }
    }
}

enum Bounds<'a> {
    /// The first and the last index, counted from the given end.
    Indexes(i64, i64, End),
    Cuts(Cut<'a>, Cut<'a>),
}

impl<'a> Bounds<'a> {
    /// Reads two bounds, of which the first is nearer to the end `from`.
    fn parse(by: By, first: &'a [u8], second: &'a [u8], from: End) -> Result<Bounds<'a>> {
        let (min, max) = if from == End::Left { (first, second) } else { (second, first) };
        let index = |text| parse_integer(text).ok_or(Error::NotInteger);
        Ok(match by {
            By::Rank => Bounds::Indexes(index(first)?, index(second)?, from),
            By::Score => Bounds::Cuts(Cut::by_score(min, End::Left)?, Cut::by_score(max, End::Right)?),
            By::Member => Bounds::Cuts(Cut::by_member(min, End::Left)?, Cut::by_member(max, End::Right)?),
        })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        match *self {
            Bounds::Indexes(first, last, from) => {
                part_of(0..set.len(), index_range(first, last, set.len()), from)
            }
            Bounds::Cuts(min, max) => {
                let start = min.rank(set);
                start..max.rank(set).max(start)
            }
        }
    }
}

/// The ranks that have these indexes among `ranks`, counting from one end.
fn part_of(ranks: Range<usize>, indexes: Range<usize>, from: End) -> Range<usize> {
    let (start, end) = (indexes.start.min(ranks.len()), indexes.end.min(ranks.len()));
    match from {
        End::Left => ranks.start + start..ranks.start + end,
        End::Right => ranks.end - end..ranks.end - start,
    }
}

/// What `ZRANGE` and its kin ask for.
struct Query<'a> {
    bounds: Bounds<'a>,
    from: End,
    /// The indexes within the bounds that `LIMIT` keeps.
    window: Range<usize>,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// Reads `min max [option ...]`. The older commands have the kind of range and its direction `fixed`.
    fn parse(args: Args<'a>, fixed: Option<(By, End)>, may_have_scores: bool) -> Result<Query<'a>> {
        let (mut by, mut from) = fixed.unzip();
        let (mut options, mut offset, mut count, mut with_scores) = (args.options(2), 0, -1, false);
        while !options.is_empty() {
            if may_have_scores && options.take("WITHSCORES") {
                with_scores = true;
            } else if options.take_with("LIMIT", 2) {
                (offset, count) = (options.integer()?, options.integer()?);
            } else if from.is_none() && options.take("REV") {
                from = Some(End::Right);
            } else if by.is_none() && options.take("BYSCORE") {
                by = Some(By::Score);
            } else if by.is_none() && options.take("BYLEX") {
                by = Some(By::Member);
            } else {
                return Err(Error::Syntax);
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Left));
        let window = match (by, usize::try_from(offset)) {
            (By::Rank, _) if count == -1 => 0..usize::MAX,
            (By::Rank, _) => {
                return Err(Error::plain(
                    "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
                ));
            }
            (By::Member, _) if with_scores => {
                return Err(Error::plain("syntax error, WITHSCORES not supported in combination with BYLEX"));
            }
            (_, Ok(offset)) => offset..usize::try_from(count).map_or(usize::MAX, |count| offset + count),
            (_, Err(_)) => 0..0,
        };
        Ok(Query { bounds: Bounds::parse(by, args.get(0), args.get(1), from)?, from, window, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        part_of(self.bounds.ranks(set), self.window.clone(), self.from)
    }
}

fn read(call: &mut Call, fixed: Option<(By, End)>) -> Result {
    let query = Query::parse(Args(call.args.rest(2)), fixed, true)?;
    let Some(set) = call.db.read::<SortedSet>(call.args.key())? else {
        call.reply.array(0);
        return Ok(());
    };
    let ranks = query.ranks(set);
    let (len, members) = (ranks.len(), set.range(ranks));
    match query.from {
        End::Left => write_members(call.reply, len, members, query.with_scores),
        End::Right => write_members(call.reply, len, members.rev(), query.with_scores),
    }
    Ok(())
}

fn zrangestore(call: &mut Call) -> Result {
    let (query, limits) = (Query::parse(Args(call.args.rest(3)), None, false)?, call.db.settings.limits);
    let source = call.db.read::<SortedSet>(call.args.get(2))?;
    let members = source.map(|set| set.range(query.ranks(set)).collect());
    let result = SortedSet::from_members(members.unwrap_or_default(), &limits);
    store(call, call.args.key(), result, "zrangestore");
    Ok(())
}

fn count(call: &mut Call, by: By) -> Result {
    let bounds = Bounds::parse(by, call.args.get(2), call.args.get(3), End::Left)?;
    call.reply.integer(call.db.read(call.args.key())?.map_or(0, |set| bounds.ranks(set).len()));
    Ok(())
}

fn remove(call: &mut Call, by: By, event: &'static str) -> Result {
    let (key, bounds) = (call.args.key(), Bounds::parse(by, call.args.get(2), call.args.get(3), End::Left)?);
    let Some(set) = call.db.write::<SortedSet>(key)? else {
        call.reply.integer(0);
        return Ok(());
    };
    let ranks = bounds.ranks(set);
    call.reply.integer(ranks.len());
    remove_ranks(set, ranks, event).report(call, key);
    Ok(())
}

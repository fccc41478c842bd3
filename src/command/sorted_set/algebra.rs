//! Unions, intersections and differences of sorted sets. A plain set takes part with every score 1.

use hashbrown::{HashMap, HashSet};

use super::{SORTED_SET, write_members};
use crate::base::number::parse_float;
use crate::command::collection::cardinality_limit;
use crate::command::{Args, Call, Command, Error, Handler, KeySpec, Options, Result};
use crate::flags;
use crate::store::{Db, Element, Entry, Kind, Set, SortedSet, Value, sort_by_score};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "zunion",
        syntax: "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>] \
                 [WITHSCORES]",
        summary: "Lists the members that any of the sorted sets has.",
        since: "6.2.0",
        arity: -3,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::counted(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| reply(call, Operation::Union)),
        ..SORTED_SET
    },
    Command {
        name: "zinter",
        syntax: "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>] \
                 [WITHSCORES]",
        summary: "Lists the members that all of the sorted sets have.",
        since: "6.2.0",
        arity: -3,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::counted(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| reply(call, Operation::Intersection)),
        ..SORTED_SET
    },
    Command {
        name: "zdiff",
        syntax: "numkeys key [key ...] [WITHSCORES]",
        summary: "Lists the members of the first sorted set that none of the others has.",
        since: "6.2.0",
        arity: -3,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::counted(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| reply(call, Operation::Difference)),
        ..SORTED_SET
    },
    Command {
        name: "zunionstore",
        syntax: "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | \
                 MAX>]",
        summary: "Stores the members that any of the sorted sets has.",
        since: "2.0.0",
        arity: -4,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: OW | UPDATE)),
            KeySpec::counted(2, flags!(KeyFlags: RO | ACCESS)),
        ],
        run: Handler::Data(|call| store(call, Operation::Union, "zunionstore")),
        ..SORTED_SET
    },
    Command {
        name: "zinterstore",
        syntax: "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | \
                 MAX>]",
        summary: "Stores the members that all of the sorted sets have.",
        since: "2.0.0",
        arity: -4,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: OW | UPDATE)),
            KeySpec::counted(2, flags!(KeyFlags: RO | ACCESS)),
        ],
        run: Handler::Data(|call| store(call, Operation::Intersection, "zinterstore")),
        ..SORTED_SET
    },
    Command {
        name: "zdiffstore",
        syntax: "destination numkeys key [key ...]",
        summary: "Stores the members of the first sorted set that none of the others has.",
        since: "6.2.0",
        arity: -4,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: OW | UPDATE)),
            KeySpec::counted(2, flags!(KeyFlags: RO | ACCESS)),
        ],
        run: Handler::Data(|call| store(call, Operation::Difference, "zdiffstore")),
        ..SORTED_SET
    },
    Command {
        name: "zintercard",
        syntax: "numkeys key [key ...] [LIMIT limit]",
        summary: "Counts the members that all of the sorted sets have.",
        since: "7.0.0",
        arity: -3,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::counted(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(zintercard),
        ..SORTED_SET
    },
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    fn parse(options: &mut Options) -> Result<Aggregate> {
        let names = [("SUM", Aggregate::Sum), ("MIN", Aggregate::Min), ("MAX", Aggregate::Max)];
        names
            .into_iter()
            .find(|(name, _)| options.take(name))
            .map(|(_, aggregate)| aggregate)
            .ok_or(Error::Syntax)
    }

    fn apply(self, total: f64, score: f64) -> f64 {
        match self {
            Aggregate::Sum => zero_if_nan(total + score),
            Aggregate::Min if score < total => score,
            Aggregate::Max if score > total => score,
            Aggregate::Min | Aggregate::Max => total,
        }
    }
}

/// Opposite infinities add up to zero here, and so does infinity with a weight of zero.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// One of the inputs. It has at most one kind of set, and none if its key is missing.
#[derive(Clone, Copy)]
struct Source<'a> {
    sorted: Option<&'a SortedSet>,
    plain: Option<&'a Set>,
    weight: f64,
}

impl<'a> Source<'a> {
    /// Looks up the keys that follow the count in argument `at`, and returns the options after them too.
    fn read_all<'b>(db: &'a mut Db, args: Args<'b>, at: usize) -> Result<(Vec<Source<'a>>, Options<'b>)> {
        let Ok(count @ 1..) = usize::try_from(args.integer(at)?) else {
            let name = args.get(0).to_ascii_lowercase();
            return Err(Error::quoting("ERR at least 1 input key is needed for '", &name, "' command"));
        };
        let keys = args.rest(at + 1).get(..count).ok_or(Error::Syntax)?;
        if keys
            .iter()
            .any(|key| db.get(key).is_some_and(|entry| !matches!(entry.kind(), Kind::Set | Kind::SortedSet)))
        {
            return Err(Error::WrongType);
        }
        let db = &*db;
        let missing = Source { sorted: None, plain: None, weight: 1.0 };
        let sources = keys.iter().map(|key| match db.peek(key).and_then(Entry::value) {
            Some(Value::SortedSet(set)) => Source { sorted: Some(set), ..missing },
            Some(Value::Set(set)) => Source { plain: Some(set), ..missing },
            _ => missing,
        });
        Ok((sources.collect(), args.options(at + 1 + count)))
    }

    fn len(&self) -> usize {
        self.sorted.map_or(0, SortedSet::len) + self.plain.map_or(0, Set::len)
    }

    fn weighted(self) -> impl Iterator<Item = (Element<'a>, f64)> {
        let plain = self.plain.into_iter().flat_map(Set::iter).map(|member| (member, 1.0));
        let members = self.sorted.into_iter().flat_map(SortedSet::iter).chain(plain);
        members.map(move |(member, score)| (member, zero_if_nan(score * self.weight)))
    }

    fn score(&self, member: Element) -> Option<f64> {
        let plain = || self.plain?.contains(member).then_some(1.0);
        self.sorted.map_or_else(plain, |set| set.score(&member.text()))
    }
}

fn reply(call: &mut Call, operation: Operation) -> Result {
    let (mut sources, options) = Source::read_all(call.db, call.args, 1)?;
    let (aggregate, with_scores) = read_options(options, &mut sources, operation, true)?;
    let mut members = combine(sources, operation, aggregate);
    sort_by_score(&mut members);
    write_members(call.reply, members.len(), members.into_iter(), with_scores);
    Ok(())
}

fn store(call: &mut Call, operation: Operation, event: &'static str) -> Result {
    let limits = call.db.settings.limits;
    let (mut sources, options) = Source::read_all(call.db, call.args, 2)?;
    let (aggregate, _) = read_options(options, &mut sources, operation, false)?;
    let result = SortedSet::from_members(combine(sources, operation, aggregate), &limits);
    super::store(call, call.args.key(), result, event);
    Ok(())
}

fn zintercard(call: &mut Call) -> Result {
    let (sources, mut options) = Source::read_all(call.db, call.args, 1)?;
    let mut limit = usize::MAX;
    while options.take("LIMIT") {
        limit = cardinality_limit(&mut options)?;
    }
    options.finish()?;
    call.reply.integer(intersection(sources, Aggregate::Sum).take(limit).count());
    Ok(())
}

/// Gives the sources their weights. Returns how scores are joined, and whether the reply has them.
fn read_options(
    mut options: Options,
    sources: &mut [Source],
    operation: Operation,
    may_have_scores: bool,
) -> Result<(Aggregate, bool)> {
    let (mut aggregate, mut with_scores) = (Aggregate::Sum, false);
    let joins_scores = operation != Operation::Difference;
    while !options.is_empty() {
        if joins_scores && options.take_with("WEIGHTS", sources.len()) {
            for source in &mut *sources {
                source.weight =
                    parse_float(options.value()?).ok_or(Error::plain("weight value is not a float"))?;
            }
        } else if joins_scores && options.take("AGGREGATE") {
            aggregate = Aggregate::parse(&mut options)?;
        } else if may_have_scores && options.take("WITHSCORES") {
            with_scores = true;
        } else {
            return Err(Error::Syntax);
        }
    }
    Ok((aggregate, with_scores))
}

/// The result's members, in no order.
fn combine(sources: Vec<Source<'_>>, operation: Operation, aggregate: Aggregate) -> Vec<(Element<'_>, f64)> {
    match operation {
        Operation::Union => union(sources, aggregate),
        Operation::Intersection => intersection(sources, aggregate).collect(),
        Operation::Difference => difference(sources[0], &sources[1..]),
    }
}

fn union(mut sources: Vec<Source<'_>>, aggregate: Aggregate) -> Vec<(Element<'_>, f64)> {
    // Redis adds from the smallest set up, and a sum of floats depends on the order.
    sources.sort_by_key(Source::len);
    let mut totals = HashMap::with_capacity(sources.last().map_or(0, Source::len));
    for (member, score) in sources.into_iter().flat_map(Source::weighted) {
        totals.entry(member).and_modify(|total| *total = aggregate.apply(*total, score)).or_insert(score);
    }
    totals.into_iter().collect()
}

fn intersection(
    mut sources: Vec<Source<'_>>,
    aggregate: Aggregate,
) -> impl Iterator<Item = (Element<'_>, f64)> {
    sources.sort_by_key(Source::len);
    sources[0].weighted().filter_map(move |(member, score)| {
        let join = |total, other: &Source| Some(aggregate.apply(total, other.score(member)? * other.weight));
        Some((member, sources[1..].iter().try_fold(score, join)?))
    })
}

fn difference<'a>(first: Source<'a>, others: &[Source<'a>]) -> Vec<(Element<'a>, f64)> {
    // Either look for each member in each other set, or read the others once, whichever is less work.
    if first.len() * others.len() / 2 <= first.len() + others.iter().map(Source::len).sum::<usize>() {
        first
            .weighted()
            .filter(|&(member, _)| others.iter().all(|other| other.score(member).is_none()))
            .collect()
    } else {
        let excluded: HashSet<_> =
            others.iter().flat_map(|other| other.weighted()).map(|(member, _)| member).collect();
        first.weighted().filter(|(member, _)| !excluded.contains(member)).collect()
    }
}

//! `SORT`: the elements of a list, set or sorted set in order, by and with the values of other keys.

use std::cmp::Ordering;
use std::ops::Range;

use super::collection::store;
use super::{
    Args, Call, CallerFlags, Command, Error, FoundKey, FoundKeys, Handler, KeySpec, Reach, Result, Scope,
};
use crate::base::number::parse_float;
use crate::base::slot::Slot;
use crate::flags;
use crate::store::{Db, Element, End, Entry, Events, Kind, List, Value};

const SORT: Command = Command {
    categories: flags!(Categories: LIST | SET | SORTEDSET | DANGEROUS),
    reach: Reach::Chosen(scope),
    ..Command::DEFAULT
};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "sort",
        syntax: "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] \
                 [ALPHA] [STORE destination]",
        summary: "Sorts the elements of a list, set or sorted set, and may store the result.",
        arity: -2,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: RO | ACCESS)),
            KeySpec::unknown(flags!(KeyFlags: RO | ACCESS)),
            KeySpec::unknown(flags!(KeyFlags: OW | UPDATE)),
        ],
        find_keys: Some(sort_keys),
        run: Handler::Data(|call| sort(call, true)),
        ..SORT
    },
    Command {
        name: "sort_ro",
        syntax: "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] \
                 [ALPHA]",
        summary: "Sorts the elements of a list, set or sorted set.",
        since: "7.0.0",
        arity: -2,
        flags: flags!(Flags: READONLY),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: RO | ACCESS)),
            KeySpec::unknown(flags!(KeyFlags: RO | ACCESS)),
        ],
        find_keys: Some(|_| Some(FoundKeys::from_slice(&[SOURCE]))),
        run: Handler::Data(|call| sort(call, false)),
        ..SORT
    },
];

const SOURCE: FoundKey = FoundKey { index: 1, flags: flags!(KeyFlags: RO | ACCESS) };

/// The options that take a key or a pattern, each with the index of that.
fn named_options(args: Args<'_>) -> impl Iterator<Item = (&'static str, usize)> {
    let mut at = 2;
    std::iter::from_fn(move || {
        while at + 1 < args.count() {
            if let Some(option) = ["BY", "GET", "STORE"].into_iter().find(|option| args.is(at, option)) {
                at += 2;
                return Some((option, at - 1));
            }
            at += if args.is(at, "LIMIT") { 3 } else { 1 };
        }
        None
    })
}

fn sort_keys(args: Args) -> Option<FoundKeys> {
    let destination = named_options(args).filter(|&(option, _)| option == "STORE").last();
    let destination = destination.map(|(_, index)| FoundKey { index, flags: flags!(KeyFlags: OW | UPDATE) });
    Some([SOURCE].into_iter().chain(destination).collect())
}

/// If the command is a `SORT` with a pattern, whose keys no ACL can check beforehand: `BY` or `GET`.
pub fn option_reading_any_key(command: &Command, args: Args) -> Option<&'static str> {
    if !matches!(command.name, "sort" | "sort_ro") {
        return None;
    }
    let is_pattern = |&(option, at): &(&str, usize)| option != "STORE" && args.get(at).contains(&b'*');
    named_options(args).find(is_pattern).map(|(option, _)| option)
}

/// A pattern can name a key on any shard, except in cluster mode, where it must stay in the slot.
fn scope(args: Args, cluster_enabled: bool) -> Scope {
    let has_pattern =
        named_options(args).any(|(option, at)| option != "STORE" && args.get(at).contains(&b'*'));
    if has_pattern && !cluster_enabled { Scope::AllShards } else { Scope::Keys }
}

/// Where to find a value for each element.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    /// `#`
    Itself,
    /// Any other text without a `*`.
    Nothing,
    /// `prefix*suffix` for a string, and `prefix*suffix->field` for a field of a hash.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Pattern<'a> {
        let Some(star) = memchr::memchr(b'*', text) else {
            return if text == b"#" { Pattern::Itself } else { Pattern::Nothing };
        };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        match memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => Pattern::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Pattern::Key { prefix, suffix: rest, field: None },
        }
    }

    fn look_up(self, db: &mut Db, element: Element) -> Option<Vec<u8>> {
        let Pattern::Key { prefix, suffix, field } = self else {
            return matches!(self, Pattern::Itself).then(|| element.to_vec());
        };
        let key = [prefix, &element.text(), suffix].concat();
        match field {
            Some(field) => db.read_hash(&key, |hash| hash?.get(field).map(Element::to_vec)).ok()?,
            None => db.string(&key).ok()?.map(|text| text.to_vec()),
        }
    }
}

/// The slot of every key that a pattern can form: it has no wildcard, or none before the end of its hash tag.
pub(crate) fn slot_of_pattern(pattern: &[u8]) -> Option<Slot> {
    let Some(wildcard) = pattern.iter().position(|byte| b"*?[\\".contains(byte)) else {
        return Some(Slot::of(pattern));
    };
    let fixed = &pattern[..wildcard];
    let tag_len = memchr::memchr(b'}', &fixed[memchr::memchr(b'{', fixed)? + 1..])?;
    (tag_len > 0).then(|| Slot::of(fixed))
}

#[derive(Default)]
struct Query<'a> {
    by: Option<Pattern<'a>>,
    /// After a `BY` without a `*`.
    keeps_order: bool,
    gets: Vec<Pattern<'a>>,
    window: Range<usize>,
    is_descending: bool,
    is_alphabetic: bool,
    destination: Option<&'a [u8]>,
}

impl<'a> Query<'a> {
    fn parse(call: &Call<'a>, may_store: bool) -> Result<Query<'a>> {
        let (mut query, mut options) =
            (Query { window: 0..usize::MAX, ..Query::default() }, call.args.options(2));
        while !options.is_empty() {
            if options.take("ASC") {
                query.is_descending = false;
            } else if options.take("DESC") {
                query.is_descending = true;
            } else if options.take("ALPHA") {
                query.is_alphabetic = true;
            } else if options.take_with("LIMIT", 2) {
                let offset = options.integer()?.max(0) as usize;
                query.window =
                    offset..usize::try_from(options.integer()?).map_or(usize::MAX, |count| offset + count);
            } else if may_store && options.take("STORE") {
                query.destination = Some(options.value()?);
            } else if options.take("BY") {
                let text = options.value()?;
                if text.contains(&b'*') {
                    query.by = Some(allowed_pattern(call, "BY", text)?);
                } else {
                    query.keeps_order = true;
                }
            } else if options.take("GET") {
                query.gets.push(allowed_pattern(call, "GET", options.value()?)?);
            } else {
                return Err(Error::Syntax);
            }
        }
        Ok(query)
    }

    /// The elements within the window, in order.
    fn arrange<'v>(&self, db: &mut Db, source: &'v Value) -> Result<Vec<Element<'v>>> {
        let (skipped, taken) = (self.window.start, self.window.len());
        let is_reversed = self.keeps_order && self.is_descending;
        let elements: Box<dyn Iterator<Item = Element>> = match source {
            Value::List(list) if is_reversed => Box::new(list.iter().rev()),
            Value::List(list) => Box::new(list.iter()),
            Value::SortedSet(set) if is_reversed => Box::new(set.iter().rev().map(|(member, _)| member)),
            Value::SortedSet(set) => Box::new(set.iter().map(|(member, _)| member)),
            Value::Set(set) => Box::new(set.iter()),
            _ => return Err(Error::WrongType),
        };
        if self.keeps_order {
            return Ok(elements.skip(skipped).take(taken).collect());
        }
        let mut weighed =
            elements.map(|element| Ok((self.weigh(db, element)?, element))).collect::<Result<Vec<_>>>()?;
        // A big set's order differs from node to node, so it must not decide ties: a replica has to store the same.
        let ties_by_element = !self.is_alphabetic || self.by.is_none() || source.encoding() == "hashtable";
        weighed.sort_by(|(a_weight, a), (b_weight, b)| {
            let by_weight = a_weight.partial_cmp(b_weight).unwrap_or(Ordering::Equal);
            let order = if ties_by_element { by_weight.then_with(|| a.cmp(b)) } else { by_weight };
            if self.is_descending { order.reverse() } else { order }
        });
        Ok(weighed.into_iter().skip(skipped).take(taken).map(|(_, element)| element).collect())
    }

    fn weigh(&self, db: &mut Db, element: Element) -> Result<Weight> {
        let looked_up = self.by.map(|by| by.look_up(db, element));
        if self.is_alphabetic {
            return Ok(Weight::Text(looked_up.flatten()));
        }
        let weight = match (looked_up, element) {
            (Some(text), _) => text.map_or(Some(0.0), |text| parse_float(&text)),
            (None, Element::Bytes(text)) => parse_float(text),
            (None, Element::Integer(value)) => Some(value as f64),
        };
        weight.map(Weight::Number).ok_or(Error::plain("One or more scores can't be converted into double"))
    }
}

/// All weights in one sort are of one kind.
#[derive(PartialEq, PartialOrd)]
enum Weight {
    Number(f64),
    Text(Option<Vec<u8>>),
}

fn allowed_pattern<'a>(call: &Call, option: &str, text: &'a [u8]) -> Result<Pattern<'a>> {
    if call.db.settings.cluster_enabled
        && text != b"#"
        && slot_of_pattern(text) != Some(Slot::of(call.args.key()))
    {
        return Err(Error::plain(format!(
            "{option} option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots."
        )));
    }
    Ok(Pattern::parse(text))
}

fn sort(call: &mut Call, may_store: bool) -> Result {
    let mut query = Query::parse(call, may_store)?;
    // A clone, which is cheap, leaves the database free for looking up patterns.
    let source = match call.db.get(call.args.key()).map(|entry| (entry.kind(), entry)) {
        Some((Kind::List | Kind::Set | Kind::SortedSet, entry)) => Entry::value(entry).cloned(),
        Some(_) => return Err(Error::WrongType),
        None => None,
    };
    let source = source.unwrap_or_else(|| List::default().into());
    let must_be_repeatable =
        query.destination.is_some() || call.caller.flags.contains(CallerFlags::IN_SCRIPT);
    if query.keeps_order && source.kind() == Kind::Set && must_be_repeatable {
        query = Query { keeps_order: false, is_alphabetic: true, by: None, ..query };
    }
    let elements = query.arrange(call.db, &source)?;
    let gets = if query.gets.is_empty() { &[Pattern::Itself] } else { &query.gets[..] };
    let (len, limits) = (elements.len() * gets.len(), call.db.settings.limits);
    let lookups = elements.iter().flat_map(|&element| gets.iter().map(move |get| (get, element)));
    let values = lookups.map(|(get, element)| get.look_up(call.db, element));
    if let Some(destination) = query.destination {
        let mut result = List::default();
        values.for_each(|value| result.push(End::Right, &value.unwrap_or_default(), &limits));
        store(call, destination, result, len, Events::LIST, "sortstore");
    } else {
        call.reply.array(len);
        values.for_each(|value| call.reply.bulk_or_null(value));
    }
    Ok(())
}

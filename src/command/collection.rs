//! What the commands on lists, hashes, sets and sorted sets have in common.

pub mod sample;
pub mod scan;

use super::generic::overwrite::notify_overwriting;
use std::ops::Range;

use super::{Args, Block, Call, Error, Options, Result, TimeoutReply};
use crate::base::number::parse_integer;
use crate::resp::Reply;
use crate::store::{Collection, Element, End, Entry, Events, Kind, UnixMs, Value};

/// A change to a collection, to be reported once the collection is let go.
pub struct Change {
    pub class: Events,
    pub event: &'static str,
    /// How many elements it concerned. With none there is nothing to report.
    pub count: usize,
    /// Whether it left the collection empty, so that the key must go.
    pub is_emptied: bool,
}

impl Change {
    #[inline]
    pub fn report(self, call: &mut Call, key: &[u8]) {
        if self.count > 0 {
            call.db.changed(key, self.class, self.event);
            call.db.counters.changes += self.count as u64 - 1;
        }
        if self.is_emptied && call.db.remove(key) {
            call.db.notify(key, Events::GENERIC, "del");
        }
    }
}

/// Replaces whatever the key holds by a result of `len` elements, or deletes it for none, and replies with `len`.
pub fn store(
    call: &mut Call,
    key: &[u8],
    result: impl Into<Value>,
    len: usize,
    class: Events,
    event: &'static str,
) {
    if len == 0 {
        call.db.delete(key);
    } else {
        let entry = Entry::new(key, result, None);
        notify_overwriting(call.db, key, entry.kind());
        call.db.insert(entry);
        call.db.changed(key, class, event);
    }
    call.reply.integer(len);
}

/// Replies with the number of elements at the command's key.
pub fn reply_len<T: Collection>(call: &mut Call, len: fn(&T) -> usize) -> Result {
    call.reply.integer(call.db.read(call.args.key())?.map_or(0, len));
    Ok(())
}

#[inline]
pub fn write_element(reply: &mut Reply, element: Element) {
    match element {
        Element::Bytes(bytes) => reply.bulk(bytes),
        Element::Integer(value) => reply.bulk_integer(value),
    }
}

/// The header for `len` items, which with `has_values` are pairs: arrays of two in RESP3, side by side in RESP2.
/// Each such item begins with [`begin_pair`].
pub fn begin_items(reply: &mut Reply, len: usize, has_values: bool) {
    reply.array(if has_values && !reply.is_resp3() { len * 2 } else { len });
}

#[inline]
pub fn begin_pair(reply: &mut Reply) {
    if reply.is_resp3() {
        reply.array(2);
    }
}

/// Reads a count of at least `least`. Any other text gets the same error.
pub fn count_from(least: usize, text: &[u8], error: Error) -> Result<usize> {
    parse_integer(text)
        .and_then(|count| usize::try_from(count).ok())
        .filter(|&count| count >= least)
        .ok_or(error)
}

/// Reads a count whose sign has a meaning of its own, so that its negation must be an integer too.
pub fn signed_count(text: &[u8]) -> Result<i64> {
    match parse_integer(text).ok_or(Error::NotInteger)? {
        i64::MIN => Err(Error::plain(format!(
            "value is out of range, value must between {} and {}",
            -i64::MAX,
            i64::MAX
        ))),
        count => Ok(count),
    }
}

/// The count that may follow the key of a pop.
pub fn pop_count(args: Args, if_more_follows: Error) -> Result<Option<usize>> {
    match args.rest(2) {
        [] => Ok(None),
        [count] => count_from(0, count, Error::NotPositive).map(Some),
        _ => Err(if_more_follows),
    }
}

pub fn key_count(text: &[u8]) -> Result<usize> {
    count_from(1, text, Error::plain("numkeys should be greater than 0"))
}

/// Reads the value of `LIMIT` for the size of an intersection, where zero means none.
pub fn cardinality_limit(options: &mut Options) -> Result<usize> {
    let limit = count_from(0, options.value()?, Error::plain("LIMIT can't be negative"))?;
    Ok(if limit == 0 { usize::MAX } else { limit })
}

/// The indexes from `first` to `last` inclusive that exist; negative ones count from the end.
#[inline]
pub fn index_range(first: i64, last: i64, len: usize) -> Range<usize> {
    let len = len as i64;
    let start = if first < 0 { (first + len).max(0) } else { first };
    let end = if last < 0 { last + len + 1 } else { last.saturating_add(1).min(len) };
    if start < end { start as usize..end as usize } else { 0..0 }
}

/// Reads one of the two words for the left and the right end.
pub fn end_named(text: &[u8], [left, right]: [&str; 2]) -> Result<End> {
    let is = |word: &str| text.eq_ignore_ascii_case(word.as_bytes());
    is(left).then_some(End::Left).or(is(right).then_some(End::Right)).ok_or(Error::Syntax)
}

/// The arguments `numkeys key [key ...] end [COUNT count]`.
pub struct MultiPop<'a> {
    pub keys: &'a [&'a [u8]],
    pub end: End,
    pub count: usize,
}

impl<'a> MultiPop<'a> {
    pub fn parse(args: Args<'a>, from: usize, ends: [&str; 2]) -> Result<MultiPop<'a>> {
        let (keys, rest) =
            args.rest(from + 1).split_at_checked(key_count(args.get(from))?).ok_or(Error::Syntax)?;
        let mut options = Args(rest).options(0);
        let end = end_named(options.value()?, ends)?;
        let mut count = 1;
        if options.take("COUNT") {
            count = count_from(1, options.value()?, Error::plain("count should be greater than 0"))?;
        }
        options.finish()?;
        Ok(MultiPop { keys, end, count })
    }

    /// Pops from the first key that has elements; `pop` replies and says whether it had.
    pub fn run(&self, call: &mut Call, pop: PopFrom) -> Result {
        for key in self.keys {
            if pop(call, key, self.end, self.count)? {
                return Ok(());
            }
        }
        call.reply.null_array();
        Ok(())
    }

    /// As [`MultiPop::run`], but waits for the timeout in argument 1 if no key has elements.
    pub fn run_or_block(&self, call: &mut Call, kind: Kind, pop: PopFrom) -> Result {
        let MultiPop { keys, end, count } = *self;
        let deadline = call.deadline_in_seconds(call.args.get(1))?;
        call.serve_or_block(popping(keys, kind, deadline), move |call, key| pop(call, key, end, count))
    }
}

type PopFrom = fn(&mut Call, &[u8], End, usize) -> Result<bool>;

/// The wait of a command whose arguments are `key [key ...] timeout`.
pub fn keys_then_timeout<'a>(call: &Call<'a>, kind: Kind) -> Result<Block<'a>> {
    let (timeout, keys) = call.args.rest(1).split_last().ok_or(Error::Arity)?;
    Ok(popping(keys, kind, call.deadline_in_seconds(timeout)?))
}

/// A wait for an element on any of these keys.
pub fn popping<'a>(keys: &'a [&'a [u8]], kind: Kind, deadline: Option<UnixMs>) -> Block<'a> {
    Block { keys, kind, wakes_on_loss: false, destination: None, deadline, instead: TimeoutReply::NullArray }
}

#[cfg(test)]
mod tests;

//! Reading a stream by ranges, and the form that entries take in replies.

use super::ids;
use crate::command::{Call, Error, Result};
use crate::resp::Reply;
use crate::store::Stream;
use crate::store::stream::StreamEntry;

pub fn xlen(call: &mut Call) -> Result {
    let len = call.db.read::<Stream>(call.args.key())?.map_or(0, Stream::len);
    call.reply.integer(len);
    Ok(())
}

pub fn xrange(call: &mut Call) -> Result {
    range(call, call.args.get(2), call.args.get(3), Order::OldestFirst)
}

pub fn xrevrange(call: &mut Call) -> Result {
    range(call, call.args.get(3), call.args.get(2), Order::NewestFirst)
}

enum Order {
    OldestFirst,
    NewestFirst,
}

fn range(call: &mut Call, start: &[u8], end: &[u8], order: Order) -> Result {
    let (first, last) = (ids::range_start(start)?, ids::range_end(end)?);
    let (mut options, mut count) = (call.args.options(4), usize::MAX);
    while !options.is_empty() {
        if !options.take("COUNT") {
            return Err(Error::Syntax);
        }
        count = options.integer()?.max(0) as usize;
    }
    match (call.db.read::<Stream>(call.args.key())?.map(|stream| stream.log().range(first, last)), order) {
        (None, _) => call.reply.array(0),
        (Some(_), _) if count == 0 => call.reply.null_array(),
        (Some(entries), Order::OldestFirst) => write_array(call.reply, entries.take(count), write_entry),
        (Some(entries), Order::NewestFirst) => {
            write_array(call.reply, entries.rev().take(count), write_entry)
        }
    }
    Ok(())
}

pub fn write_entry(reply: &mut Reply, entry: StreamEntry) {
    write_entry_with(reply, entry, &[]);
}

/// An entry, with further numbers after its fields.
pub fn write_entry_with(reply: &mut Reply, entry: StreamEntry, numbers: &[i64]) {
    reply.array(2 + numbers.len());
    reply.bulk(entry.id.text());
    reply.array(2 * entry.field_count);
    for (name, value) in entry.fields() {
        reply.bulk(name.text());
        reply.bulk(value.text());
    }
    numbers.iter().for_each(|&number| reply.integer(number));
}

/// An array whose length is known only at its end.
pub fn write_array<T>(
    reply: &mut Reply,
    items: impl IntoIterator<Item = T>,
    mut write: impl FnMut(&mut Reply, T),
) {
    let (start, mut len) = (reply.mark(), 0);
    for item in items {
        write(reply, item);
        len += 1;
    }
    reply.insert_at(start, |reply| reply.array(len));
}

//! Listing and acknowledging a group's pending entries.

use super::group::{no_key_or_group, record};
use super::ids;
use super::read::write_array;
use crate::command::{Args, Call, Error, Result};
use crate::resp::Reply;
use crate::store::stream::{ConsumerGroup, Delivery, StreamId};
use crate::store::{Stream, UnixMs};

pub fn xack(call: &mut Call) -> Result {
    let key = call.args.key();
    let acknowledged =
        match call.db.write::<Stream>(key)?.and_then(|stream| stream.group_mut(call.args.get(2))) {
            Some((_, group)) => {
                ids::all_exact(call.args.rest(3))?.into_iter().filter(|&id| group.acknowledge(id)).count()
            }
            None => 0,
        };
    if acknowledged > 0 {
        record(call, key, None);
    }
    call.reply.integer(acknowledged);
    Ok(())
}

pub fn xpending(call: &mut Call) -> Result {
    let (key, name, now) = (call.args.key(), call.args.get(2), call.db.now);
    let listing = match call.args.count() {
        3 => None,
        6..=9 => Some(Listing::parse(call.args)?),
        _ => return Err(Error::Syntax),
    };
    let group = call.db.read::<Stream>(key)?.and_then(|stream| stream.group(name));
    let group = group.ok_or_else(|| no_key_or_group(key, name, ""))?;
    match listing {
        None => write_summary(call.reply, group),
        Some(listing @ Listing { consumer: None, .. }) => {
            listing.write(call.reply, group.pending(listing.first, listing.last), now);
        }
        Some(listing @ Listing { consumer: Some(consumer), .. }) => {
            let consumer = group.consumer(consumer).into_iter();
            let ids = consumer.flat_map(|consumer| consumer.pending_ids(listing.first, listing.last));
            listing.write(call.reply, ids.filter_map(|id| Some((id, group.delivery(id)?))), now);
        }
    }
    Ok(())
}

fn write_summary(reply: &mut Reply, group: &ConsumerGroup) {
    let ids = || group.pending(StreamId::MIN, StreamId::MAX).map(|(id, _)| id.text());
    reply.array(4);
    reply.integer(group.pending_count());
    reply.bulk_or_null(ids().next());
    reply.bulk_or_null(ids().next_back());
    if group.pending_count() == 0 {
        return reply.null_array();
    }
    let owing = group.consumers().filter(|(_, consumer)| consumer.pending_count() > 0);
    write_array(reply, owing, |reply, (name, consumer)| {
        reply.array(2);
        reply.bulk(name);
        reply.bulk_integer(consumer.pending_count());
    });
}

#[derive(Clone, Copy)]
struct Listing<'a> {
    min_idle_ms: i64,
    first: StreamId,
    last: StreamId,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Listing<'a> {
    fn parse(args: Args<'a>) -> Result<Listing<'a>> {
        let mut options = args.options(3);
        let min_idle_ms = if options.take("IDLE") { options.integer()? } else { 0 };
        let (start, end, count) = (options.value()?, options.value()?, options.integer()?.max(0) as usize);
        let (first, last) = (ids::range_start(start)?, ids::range_end(end)?);
        Ok(Listing { min_idle_ms, first, last, count, consumer: options.value().ok() })
    }

    fn write<'b>(
        self,
        reply: &mut Reply,
        pending: impl Iterator<Item = (StreamId, &'b Delivery)>,
        now: UnixMs,
    ) {
        let idle = pending.filter(|(_, delivery)| delivery.idle_ms(now) >= self.min_idle_ms);
        write_array(reply, idle.take(self.count), |reply, (id, delivery)| {
            reply.array(4);
            reply.bulk(id.text());
            reply.bulk(&delivery.consumer);
            reply.integer(delivery.idle_ms(now));
            reply.integer(delivery.count);
        });
    }
}

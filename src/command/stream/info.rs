//! `XINFO`: descriptions of a stream, its groups and their consumers.

use super::STREAM;
use super::group::{bad_subcommand, no_group};
use super::read::{write_array, write_entry};
use crate::command::{Call, Command, Error, Handler, KeySpec, Result};
use crate::flags;
use crate::resp::{Integer, Reply};
use crate::store::stream::{ConsumerGroup, Idempotency, StreamId, StreamLog};
use crate::store::{Stream, UnixMs};

pub const SUBCOMMANDS: &[Command] = &[
    Command {
        name: "stream",
        syntax: "key [FULL [COUNT count]]",
        summary: "Describes a stream; with FULL, also its entries, groups and consumers.",
        arity: -3,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(2, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(stream),
        ..STREAM
    },
    Command {
        name: "groups",
        syntax: "key",
        summary: "Describes a stream's groups.",
        arity: 3,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(2, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(groups),
        ..STREAM
    },
    Command {
        name: "consumers",
        syntax: "key group",
        summary: "Describes a group's consumers.",
        arity: 4,
        flags: flags!(Flags: READONLY),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(2, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(consumers),
        ..STREAM
    },
];

/// How many entries and pending IDs `FULL` lists unless told.
const DEFAULT_COUNT: usize = 10;

fn stream(call: &mut Call) -> Result {
    let (full_count, now) = (full_count(call), call.db.now);
    let stream = call.db.read::<Stream>(call.args.get(2))?.ok_or(Error::NoSuchKey)?;
    let (full_count, log, reply) = (full_count?, stream.log(), &mut *call.reply);
    let idempotency = stream.idempotency().map(|state| idempotency_fields(state, now));
    reply.map(idempotency.map_or(0, |fields| fields.len()) + if full_count.is_some() { 9 } else { 10 });
    number(reply, "length", log.len());
    number(reply, "radix-tree-keys", log.node_count());
    // The index of the nodes is no radix tree; this counts them and its root.
    number(reply, "radix-tree-nodes", log.node_count() + 1);
    id(reply, "last-generated-id", log.history().last_id);
    id(reply, "max-deleted-entry-id", log.history().max_deleted_id);
    number(reply, "entries-added", log.history().entries_added);
    id(reply, "recorded-first-entry-id", log.first_id());
    idempotency.into_iter().flatten().for_each(|(name, value)| number(reply, name, value));
    if let Some(count) = full_count {
        reply.bulk("entries");
        write_array(reply, log.iter().take(count), write_entry);
        reply.bulk("groups");
        write_array(reply, stream.groups(), |reply, (name, group)| {
            write_whole_group(reply, log, name, group, count)
        });
        return Ok(());
    }
    number(reply, "groups", stream.group_count());
    for (name, entry) in [("first-entry", log.iter().next()), ("last-entry", log.iter().next_back())] {
        reply.bulk(name);
        match entry {
            Some(entry) => write_entry(reply, entry),
            None => reply.null(),
        }
    }
    Ok(())
}

/// Shown only for a stream that uses idempotency, so that others are described as Redis 7.2 and Valkey do it.
fn idempotency_fields(state: &Idempotency, now: UnixMs) -> [(&'static str, u64); 6] {
    let (producers, messages) = state.counts(now);
    [
        ("idmp-duration", state.limits().seconds),
        ("idmp-maxsize", state.limits().per_producer),
        ("pids-tracked", producers as u64),
        ("iids-tracked", messages as u64),
        ("iids-added", state.added),
        ("iids-duplicates", state.duplicates),
    ]
}

fn full_count(call: &Call) -> Result<Option<usize>> {
    let args = call.args;
    match args.count() {
        3 => Ok(None),
        4 if args.is(3, "FULL") => Ok(Some(DEFAULT_COUNT)),
        6 if args.is(3, "FULL") && args.is(4, "COUNT") => Ok(Some(match args.integer(5)? {
            ..0 => DEFAULT_COUNT,
            0 => usize::MAX,
            count => count as usize,
        })),
        _ => Err(bad_subcommand(call)),
    }
}

fn write_whole_group(reply: &mut Reply, log: &StreamLog, name: &[u8], group: &ConsumerGroup, count: usize) {
    reply.map(7);
    text(reply, "name", name);
    write_progress(reply, log, group);
    number(reply, "pel-count", group.pending_count());
    reply.bulk("pending");
    write_array(reply, group.pending(StreamId::MIN, StreamId::MAX).take(count), |reply, (id, delivery)| {
        reply.array(4);
        reply.bulk(id.text());
        reply.bulk(&delivery.consumer);
        reply.integer(delivery.time);
        reply.integer(delivery.count);
    });
    reply.bulk("consumers");
    write_array(reply, group.consumers(), |reply, (name, consumer)| {
        reply.map(5);
        text(reply, "name", name);
        number(reply, "seen-time", consumer.seen_at);
        number(reply, "active-time", consumer.active_at.unwrap_or(-1));
        number(reply, "pel-count", consumer.pending_count());
        reply.bulk("pending");
        let ids = consumer.pending_ids(StreamId::MIN, StreamId::MAX).take(count);
        write_array(reply, ids.filter_map(|id| Some((id, group.delivery(id)?))), |reply, (id, delivery)| {
            reply.array(3);
            reply.bulk(id.text());
            reply.integer(delivery.time);
            reply.integer(delivery.count);
        });
    });
}

fn groups(call: &mut Call) -> Result {
    let stream = call.db.read::<Stream>(call.args.get(2))?.ok_or(Error::NoSuchKey)?;
    write_array(call.reply, stream.groups(), |reply, (name, group)| {
        reply.map(6);
        text(reply, "name", name);
        number(reply, "consumers", group.consumer_count());
        number(reply, "pending", group.pending_count());
        write_progress(reply, stream.log(), group);
    });
    Ok(())
}

fn consumers(call: &mut Call) -> Result {
    let (key, name, now) = (call.args.get(2), call.args.get(3), call.db.now);
    let stream = call.db.read::<Stream>(key)?.ok_or(Error::NoSuchKey)?;
    let group = stream.group(name).ok_or_else(|| no_group(key, name))?;
    let since = |time| now.saturating_sub(time).max(0);
    write_array(call.reply, group.consumers(), |reply, (name, consumer)| {
        reply.map(4);
        text(reply, "name", name);
        number(reply, "pending", consumer.pending_count());
        number(reply, "idle", since(consumer.seen_at));
        number(reply, "inactive", consumer.active_at.map_or(-1, since));
    });
    Ok(())
}

/// Three pairs of a map.
fn write_progress(reply: &mut Reply, log: &StreamLog, group: &ConsumerGroup) {
    id(reply, "last-delivered-id", group.last_delivered);
    for (name, value) in [("entries-read", group.entries_read.map(Integer::to_i64)), ("lag", group.lag(log))]
    {
        reply.bulk(name);
        match value {
            Some(value) => reply.integer(value),
            None => reply.null(),
        }
    }
}

fn number(reply: &mut Reply, name: &str, value: impl Integer) {
    reply.bulk(name);
    reply.integer(value);
}

fn text(reply: &mut Reply, name: &str, value: &[u8]) {
    reply.bulk(name);
    reply.bulk(value);
}

fn id(reply: &mut Reply, name: &str, value: StreamId) {
    text(reply, name, value.text().as_ref());
}

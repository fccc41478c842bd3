//! Reads and writes a stream: its nodes as they are held, its history, its consumer groups and its producers.

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use super::input::Input;
use super::output::Output;
use super::{codes, decode};
use crate::persistence::Result;
use crate::store::UnixMs;
use crate::store::stream::{
    ConsumerGroup, History, Idempotency, IdempotencyLimits, Stream, StreamId, StreamLog,
};

/// Version 10 has no place for when each consumer last got an entry. So those times follow the stream in a named
/// field, which other servers pass over, in files and in payloads alike.
const ACTIVE_TIMES: &[u8] = b"\xFA\x16ringshard-active-times";
const NEVER: UnixMs = -1;
const UNKNOWN: u64 = u64::MAX;

/// Whether only version 13 holds the stream: it has limits of its own for idempotent producers, or remembers
/// some of their messages. Without a write to the stream, the answer can change only from yes to no.
pub(crate) fn needs_version_13(stream: &Stream) -> bool {
    let now = || UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as UnixMs);
    stream.idempotency().is_some_and(|state| !state.is_dispensable(now()))
}

pub fn oldest_code(stream: &Stream) -> u8 {
    if needs_version_13(stream) { codes::STREAM_4 } else { codes::STREAM_2 }
}

/// Writes in the form of [`codes::STREAM_2`] or [`codes::STREAM_4`].
pub fn write(output: &mut Output, stream: &Stream, code: u8) {
    let (log, history) = (stream.log(), stream.log().history());
    output.count(log.node_count());
    for (base, listpack) in log.nodes_from(StreamId::MIN) {
        output.string(&base.to_be_bytes());
        output.string(listpack.as_bytes());
    }
    output.count(log.len());
    for id in [history.last_id, log.first_id(), history.max_deleted_id] {
        write_id(output, id);
    }
    output.length(history.entries_added);
    output.count(stream.group_count());
    for (name, group) in stream.groups() {
        output.string(name);
        write_group(output, group, code);
    }
    if code == codes::STREAM_4 {
        let unused = Idempotency::new(IdempotencyLimits::DEFAULT);
        return write_idempotency(output, stream.idempotency().unwrap_or(&unused));
    }

    let consumers = || stream.groups().flat_map(|(_, group)| group.consumers()).map(|(_, consumer)| consumer);
    if consumers().any(|consumer| consumer.active_at != Some(consumer.seen_at)) {
        let times = consumers().flat_map(|consumer| consumer.active_at.unwrap_or(NEVER).to_be_bytes());
        output.raw(ACTIVE_TIMES);
        output.string(times.map(|byte| format!("{byte:02x}")).collect::<String>().as_bytes());
    }
}

fn write_group(output: &mut Output, group: &ConsumerGroup, code: u8) {
    write_id(output, group.last_delivered);
    output.length(group.entries_read.unwrap_or(UNKNOWN));
    output.count(group.pending_count());
    for (id, delivery) in group.pending(StreamId::MIN, StreamId::MAX) {
        output.raw(&id.to_be_bytes());
        output.milliseconds(delivery.time);
        output.length(delivery.count);
    }
    output.count(group.consumer_count());
    for (name, consumer) in group.consumers() {
        output.string(name);
        output.milliseconds(consumer.seen_at);
        if code == codes::STREAM_4 {
            output.milliseconds(consumer.active_at.unwrap_or(NEVER));
        }
        output.count(consumer.pending_count());
        consumer.pending_ids(StreamId::MIN, StreamId::MAX).for_each(|id| output.raw(&id.to_be_bytes()));
    }
}

fn write_idempotency(output: &mut Output, state: &Idempotency) {
    output.length(state.limits().seconds);
    output.length(state.limits().per_producer);
    output.count(state.producers().count());
    for (name, producer) in state.producers() {
        output.string(name);
        output.count(producer.message_count());
        for (message, entry) in producer.messages() {
            output.string(message);
            write_id(output, entry);
        }
    }
    output.length(state.added);
    output.length(state.duplicates);
}

fn write_id(output: &mut Output, id: StreamId) {
    output.length(id.ms);
    output.length(id.seq);
}

pub fn read(input: &mut Input, code: u8) -> Result<Stream> {
    let mut stream = Stream::default();
    read_log(input, code, stream.log_mut())?;
    let mut groups = Vec::new();
    for _ in 0..input.length()? {
        let name = input.owned_string()?;
        groups.push((name, read_group(input, code, stream.log())?));
    }
    if code == codes::STREAM_4 {
        read_idempotency(input, &mut stream)?;
    } else if input.skip_if(ACTIVE_TIMES)? {
        let is_sound = set_active_times(input.string()?, groups.iter_mut().map(|(_, group)| group)).is_some();
        input.require(is_sound, "the times of a stream's consumers are malformed")?;
    }
    for (name, group) in groups {
        input.require(stream.add_group(&name, group), "a stream has a consumer group twice")?;
    }
    Ok(stream)
}

fn read_log(input: &mut Input, code: u8, log: &mut StreamLog) -> Result {
    for _ in 0..input.length()? {
        let base = input.string()?.try_into().ok().map(StreamId::from_be_bytes);
        let listpack = decode::listpack(input)?;
        input.require(base.is_some_and(|base| log.adopt_node(base, listpack)), "a malformed stream node")?;
    }
    let len = input.length()?;
    let mut history = History { last_id: read_id(input)?, max_deleted_id: StreamId::MIN, entries_added: len };
    if code != codes::STREAM_1 {
        let _first_id = read_id(input)?;
        history.max_deleted_id = read_id(input)?;
        history.entries_added = input.length()?;
    }
    let is_consistent = len == log.len() as u64 && log.set_history(history);
    input.require(is_consistent, "a stream's length or last ID does not fit its entries")
}

fn read_group(input: &mut Input, code: u8, log: &StreamLog) -> Result<ConsumerGroup> {
    let last_delivered = read_id(input)?;
    let entries_read = match code {
        codes::STREAM_1 => log.entries_up_to(last_delivered),
        _ => Some(input.length()?).filter(|&read| read != UNKNOWN),
    };
    let mut unassigned = BTreeMap::new();
    for _ in 0..input.length()? {
        let id = StreamId::from_be_bytes(input.array()?);
        let is_new = unassigned.insert(id, (input.milliseconds()?, input.length()?)).is_none();
        input.require(is_new, "a stream entry is pending twice")?;
    }

    let mut group = ConsumerGroup::new(last_delivered, entries_read);
    for _ in 0..input.length()? {
        let (name, seen_at) = (input.owned_string()?, input.milliseconds()?);
        let active_at = if code >= codes::STREAM_3 { input.milliseconds()? } else { seen_at };
        input.require(group.see_consumer(&name, seen_at), "a group has a consumer twice")?;
        set_active_time(&mut group, &name, active_at);
        for _ in 0..input.length()? {
            let id = StreamId::from_be_bytes(input.array()?);
            let is_assigned =
                unassigned.remove(&id).is_some_and(|(time, count)| group.assign(id, &name, time, count));
            input.require(is_assigned, "a consumer holds an entry that is not pending for it")?;
        }
    }
    input.require(unassigned.is_empty(), "a pending entry has no consumer").map(|()| group)
}

/// Redis 8.6 writes this part for every stream. One that never used it stays a plain stream.
fn read_idempotency(input: &mut Input, stream: &mut Stream) -> Result {
    let limits = IdempotencyLimits { seconds: input.length()?, per_producer: input.length()? };
    input.require(limits.are_valid(), "a stream's limits for idempotent producers are out of range")?;
    let mut state = Idempotency::new(limits);
    for _ in 0..input.length()? {
        let producer = input.owned_string()?;
        for _ in 0..input.length()? {
            let (message, entry) = (input.owned_string()?, read_id(input)?);
            state.record(&producer, &message, entry, 0);
        }
    }
    (state.added, state.duplicates) = (input.length()?, input.length()?);
    if state.added > 0 || !state.is_dispensable(0) {
        *stream.idempotency_or_new(limits) = state;
    }
    Ok(())
}

/// `digits` has sixteen hexadecimal ones for each consumer.
fn set_active_times<'a>(digits: &[u8], groups: impl Iterator<Item = &'a mut ConsumerGroup>) -> Option<()> {
    let mut times = digits.chunks(16).map(|time| u64::from_str_radix(str::from_utf8(time).ok()?, 16).ok());
    for group in groups {
        let names: Vec<_> = group.consumers().map(|(name, _)| name.clone()).collect();
        for name in names {
            set_active_time(group, &name, times.next()?? as UnixMs);
        }
    }
    Some(())
}

fn set_active_time(group: &mut ConsumerGroup, name: &[u8], time: UnixMs) {
    if let Some(consumer) = group.consumer_mut(name) {
        consumer.active_at = (time != NEVER).then_some(time);
    }
}

fn read_id(input: &mut Input) -> Result<StreamId> {
    Ok(StreamId { ms: input.length()?, seq: input.length()? })
}

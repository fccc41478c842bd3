//! `XGROUP`, and how changes to a group reach replicas.

use super::{STREAM, ids};
use crate::command::{Call, Command, Error, Handler, KeySpec, Result};
use crate::flags;
use crate::store::stream::{ConsumerGroup, StreamId};
use crate::store::{Db, Events, Stream, UnixMs};

pub const SUBCOMMANDS: &[Command] = &[
    Command {
        name: "create",
        syntax: "key group <id | $> [MKSTREAM] [ENTRIESREAD entries-read]",
        summary: "Makes a group that reads from after an ID.",
        arity: -5,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[KeySpec::at(2, flags!(KeyFlags: RW | INSERT))],
        run: Handler::Data(create),
        ..STREAM
    },
    Command {
        name: "setid",
        syntax: "key group <id | $> [ENTRIESREAD entries-read]",
        summary: "Moves the place from which a group reads.",
        arity: -5,
        flags: flags!(Flags: WRITE),
        keys: &[KeySpec::at(2, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(setid),
        ..STREAM
    },
    Command {
        name: "destroy",
        syntax: "key group",
        summary: "Removes a group with its consumers and pending entries.",
        arity: 4,
        flags: flags!(Flags: WRITE),
        keys: &[KeySpec::at(2, flags!(KeyFlags: RW | DELETE))],
        run: Handler::Data(destroy),
        ..STREAM
    },
    Command {
        name: "createconsumer",
        syntax: "key group consumer",
        summary: "Adds a consumer to a group.",
        since: "6.2.0",
        arity: 5,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[KeySpec::at(2, flags!(KeyFlags: RW | INSERT))],
        run: Handler::Data(createconsumer),
        ..STREAM
    },
    Command {
        name: "delconsumer",
        syntax: "key group consumer",
        summary: "Removes a consumer and drops its pending entries.",
        arity: 5,
        flags: flags!(Flags: WRITE),
        keys: &[KeySpec::at(2, flags!(KeyFlags: RW | DELETE))],
        run: Handler::Data(delconsumer),
        ..STREAM
    },
];

fn create(call: &mut Call) -> Result {
    const MOST_ARGUMENTS: usize = 8;
    let (key, name) = (call.args.get(2), call.args.get(3));
    let (entries_read, may_create) = position_options(call, true)?;
    let stream =
        if may_create { call.db.write::<Stream>(key)? } else { Some(existing_stream(call.db, key)?) };
    let last_id = stream.map(|stream| stream.log().history().last_id);
    if call.args.count() > MOST_ARGUMENTS {
        return Err(bad_subcommand(call));
    }
    let id = if call.args.is(4, "$") { last_id.unwrap_or_default() } else { ids::exact(call.args.get(4))? };
    if !call.db.write_or_create::<Stream>(key)?.add_group(name, ConsumerGroup::new(id, entries_read)) {
        return Err(Error::coded("BUSYGROUP Consumer Group name already exists"));
    }
    if last_id.is_none() {
        call.db.touch(key);
    }
    record(call, key, Some("xgroup-create"));
    call.reply.ok();
    Ok(())
}

fn setid(call: &mut Call) -> Result {
    const MOST_ARGUMENTS: usize = 7;
    let (args, key, name) = (call.args, call.args.get(2), call.args.get(3));
    let (entries_read, _) = position_options(call, false)?;
    let too_many = (args.count() > MOST_ARGUMENTS).then(|| bad_subcommand(call));
    let (log, group) = existing_stream(call.db, key)?.group_mut(name).ok_or_else(|| no_group(key, name))?;
    too_many.map_or(Ok(()), Err)?;
    group.last_delivered =
        if args.is(4, "$") { log.history().last_id } else { ids::or_extreme(args.get(4), 0)? };
    group.entries_read = entries_read;
    record(call, key, Some("xgroup-setid"));
    call.reply.ok();
    Ok(())
}

fn destroy(call: &mut Call) -> Result {
    const SLOW_TO_FREE: usize = 1024;
    let key = call.args.get(2);
    let removed = existing_stream(call.db, key)?.remove_group(call.args.get(3));
    call.reply.integer(removed.is_some());
    if let Some(group) = removed {
        if group.pending_count() + group.consumer_count() > SLOW_TO_FREE {
            crate::store::drop_in_background(group);
        }
        record(call, key, Some("xgroup-destroy"));
        call.db.wake_waiters(key);
    }
    Ok(())
}

fn createconsumer(call: &mut Call) -> Result {
    let (key, consumer, now) = (call.args.get(2), call.args.get(4), call.db.now);
    let group = existing_group(call.db, key, call.args.get(3))?;
    let is_new = group.consumer(consumer).is_none() && group.see_consumer(consumer, now);
    if is_new {
        record(call, key, Some("xgroup-createconsumer"));
    }
    call.reply.integer(is_new);
    Ok(())
}

fn delconsumer(call: &mut Call) -> Result {
    let key = call.args.get(2);
    let removed = existing_group(call.db, key, call.args.get(3))?.remove_consumer(call.args.get(4));
    if removed.is_some() {
        record(call, key, Some("xgroup-delconsumer"));
    }
    call.reply.integer(removed.map_or(0, |consumer| consumer.pending_count()));
    Ok(())
}

/// The value of `ENTRIESREAD`, and whether there is `MKSTREAM`.
fn position_options(call: &Call, allows_mkstream: bool) -> Result<(Option<u64>, bool)> {
    let (mut options, mut entries_read, mut may_create) = (call.args.options(5), None, false);
    while !options.is_empty() {
        if allows_mkstream && options.take("MKSTREAM") {
            may_create = true;
        } else if options.take_with("ENTRIESREAD", 1) {
            entries_read = match options.integer()? {
                ..-1 => return Err(Error::plain("value for ENTRIESREAD must be positive or -1")),
                count => count.try_into().ok(),
            };
        } else {
            return Err(bad_subcommand(call));
        }
    }
    Ok((entries_read, may_create))
}

fn existing_stream<'a>(db: &'a mut Db, key: &[u8]) -> Result<&'a mut Stream> {
    db.write::<Stream>(key)?.ok_or(Error::plain(
        "The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM \
         option to create an empty stream automatically.",
    ))
}

fn existing_group<'a>(db: &'a mut Db, key: &[u8], name: &[u8]) -> Result<&'a mut ConsumerGroup> {
    Ok(existing_stream(db, key)?.group_mut(name).ok_or_else(|| no_group(key, name))?.1)
}

pub fn no_group(key: &[u8], group: &[u8]) -> Error {
    Error::from_pieces(&[b"NOGROUP No such consumer group '", group, b"' for key name '", key, b"'"])
}

pub fn no_key_or_group(key: &[u8], group: &[u8], context: &str) -> Error {
    let context = context.as_bytes();
    Error::from_pieces(&[b"NOGROUP No such key '", key, b"' or consumer group '", group, b"'", context])
}

pub fn bad_subcommand(call: &Call) -> Error {
    let advice = format!("'. Try {} HELP.", if call.args.is(0, "XINFO") { "XINFO" } else { "XGROUP" });
    Error::quoting("ERR unknown subcommand or wrong number of arguments for '", call.args.get(1), &advice)
}

/// Counts a change that leaves the entries alone, and so is not one for `WATCH` or for blocked readers.
pub fn record(call: &mut Call, key: &[u8], event: Option<&'static str>) {
    call.db.counters.changes += 1;
    if let Some(event) = event {
        call.db.notify(key, Events::STREAM, event);
    }
}

/// Makes the changes that one consumer's command brings to its group, and propagates what they came to.
pub struct GroupChanges<'a> {
    pub consumer: &'a [u8],
    pub now: UnixMs,
    key: &'a [u8],
    group: &'a [u8],
    is_new_consumer: bool,
    /// Each with its delivery's time and count.
    assigned: Vec<(StreamId, UnixMs, u64)>,
    /// Pending IDs whose entries turned out to be deleted.
    pub dropped: Vec<StreamId>,
    position: Option<(StreamId, Option<u64>)>,
}

impl<'a> GroupChanges<'a> {
    pub fn new(call: &Call, key: &'a [u8], group: &'a [u8], consumer: &'a [u8]) -> GroupChanges<'a> {
        let (assigned, dropped, now) = (Vec::new(), Vec::new(), call.db.now);
        GroupChanges { consumer, now, key, group, is_new_consumer: false, assigned, dropped, position: None }
    }

    pub fn see_consumer(&mut self, group: &mut ConsumerGroup) {
        self.is_new_consumer = group.see_consumer(self.consumer, self.now);
    }

    pub fn assign(&mut self, group: &mut ConsumerGroup, id: StreamId, time: UnixMs, count: u64) {
        group.assign(id, self.consumer, time, count);
        self.assigned.push((id, time, count));
    }

    pub fn drop_pending(&mut self, group: &mut ConsumerGroup, id: StreamId) {
        if group.acknowledge(id) {
            self.dropped.push(id);
        }
    }

    /// Marks the consumer as active if it has been assigned anything.
    pub fn note_activity(&self, group: &mut ConsumerGroup) {
        if let Some(consumer) = group.consumer_mut(self.consumer).filter(|_| !self.assigned.is_empty()) {
            consumer.active_at = Some(self.now);
        }
    }

    /// Notes that the group's position has changed.
    pub fn moved(&mut self, group: &ConsumerGroup) {
        self.position = Some((group.last_delivered, group.entries_read));
    }

    pub fn report(self, call: &mut Call) {
        let GroupChanges { key, group, consumer, .. } = self;
        if self.is_new_consumer {
            record(call, key, Some("xgroup-createconsumer"));
            call.propagate(&[b"XGROUP", &b"CREATECONSUMER"[..], key, group, consumer]);
        }
        call.db.counters.changes +=
            (self.assigned.len() + self.dropped.len() + usize::from(self.position.is_some())) as u64;
        if !call.is_propagating() {
            return;
        }
        for (id, time, count) in self.assigned {
            let (id, time, count) = (id.text(), time.to_string(), (count as i64).to_string());
            let claim = [b"XCLAIM", key, group, consumer, b"0", id.as_ref()];
            let options = [b"TIME", time.as_bytes(), b"RETRYCOUNT", count.as_bytes(), b"FORCE", b"JUSTID"];
            call.propagate(&[claim, options].concat());
        }
        for id in self.dropped {
            call.propagate(&[b"XACK", key, group, id.text().as_ref()]);
        }
        if let Some((id, entries_read)) = self.position {
            let (id, read) = (id.text(), entries_read.map_or(-1, |read| (read as i64).max(-1)).to_string());
            call.propagate(&[
                b"XGROUP",
                &b"SETID"[..],
                key,
                group,
                id.as_ref(),
                b"ENTRIESREAD",
                read.as_bytes(),
            ]);
        }
    }
}

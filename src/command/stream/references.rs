//! Deleting entries with regard to the groups that still refer to them: `XDELEX`, `XACKDEL` and trimming.

use super::group::record;
use super::ids;
use crate::command::{Call, Error, Options, Result};
use crate::store::stream::{Name, StreamId, Trim};
use crate::store::{Events, Stream};

/// `MAXDELETEDID 0-0` changes nothing. Spelt like this it sets 0-0 here, and other servers still accept it.
pub const RESET_MAX_DELETED_ID: &[u8] = b"000-000";

const NOT_FOUND: i64 = -1;
const DELETED: i64 = 1;
const STILL_REFERENCED: i64 = 2;

/// What a deletion does about the groups' references to an entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum References {
    /// The entry's ID stays in the pending lists.
    Keep,
    /// The ID is taken off every pending list.
    Delete,
    /// The entry stays unless every group has read and acknowledged it.
    Acked,
}

impl References {
    /// Says whether the next option was the first of these.
    pub fn read_option(chosen: &mut Option<References>, options: &mut Options) -> bool {
        const WORDS: [(&str, References); 3] =
            [("KEEPREF", References::Keep), ("DELREF", References::Delete), ("ACKED", References::Acked)];
        chosen.is_none() && {
            *chosen = WORDS.iter().find(|(word, _)| options.take(word)).map(|&(_, references)| references);
            chosen.is_some()
        }
    }
}

pub fn xdelex(call: &mut Call) -> Result {
    delete(call, None)
}

pub fn xackdel(call: &mut Call) -> Result {
    let group = call.args.get(2);
    delete(call, Some(group))
}

/// With a group, only entries that were pending in it are deleted.
fn delete(call: &mut Call, group: Option<&[u8]>) -> Result {
    let key = call.args.key();
    let stream = call.db.write::<Stream>(key)?;
    let (references, texts) = read_options(call.args.options(2 + usize::from(group.is_some())))?;
    call.reply.array(texts.len());
    let Some(stream) = stream.filter(|stream| group.is_none_or(|name| stream.group(name).is_some())) else {
        texts.iter().for_each(|_| call.reply.integer(NOT_FOUND));
        return Ok(());
    };
    let (mut acknowledged, mut released, mut deleted) = (Vec::new(), Vec::new(), Vec::new());
    for id in ids::all_exact(texts)? {
        if let Some(name) = group {
            if !stream.group_mut(name).is_some_and(|(_, group)| group.acknowledge(id)) {
                call.reply.integer(NOT_FOUND);
                continue;
            }
            acknowledged.push(id);
        }
        if references == References::Acked && stream.is_referenced(id) {
            call.reply.integer(STILL_REFERENCED);
            continue;
        }
        released.push(id);
        let existed = stream.log_mut().delete(id);
        deleted.extend(existed.then_some(id));
        call.reply.integer(if existed || group.is_some() { DELETED } else { NOT_FOUND });
    }
    let mut dropped =
        if references == References::Delete { stream.drop_references(&released) } else { Vec::new() };
    dropped.extend(group.filter(|_| !acknowledged.is_empty()).map(|name| (name.into(), acknowledged)));
    report_dropped(call, key, &dropped);
    if !deleted.is_empty() {
        call.db.changed(key, Events::STREAM, "xdel");
        propagate_ids(call, &[b"XDEL", key], &deleted);
    }
    Ok(())
}

/// `[KEEPREF | DELREF | ACKED] IDS numids id [id ...]`, in either order.
fn read_options<'a>(mut options: Options<'a>) -> Result<(References, &'a [&'a [u8]])> {
    let (mut references, mut texts) = (None, None);
    while !options.is_empty() {
        if options.take_with("IDS", 1) {
            let count = options.integer().ok().filter(|&count| count > 0);
            let count = count.ok_or(Error::plain("Number of IDs must be a positive integer"))?;
            let (listed, rest) = (options.remaining().split_at_checked(count as usize))
                .ok_or(Error::plain("The `numids` parameter must match the number of arguments"))?;
            (texts, options) = (Some(listed), crate::command::Args(rest).options(0));
        } else if !References::read_option(&mut references, &mut options) {
            return Err(Error::Syntax);
        }
    }
    Ok((references.unwrap_or(References::Keep), texts.ok_or(Error::Syntax)?))
}

/// What trimming a stream came to.
#[derive(Default)]
pub struct Trimmed {
    pub count: usize,
    /// The stream's length afterwards.
    pub len: usize,
    /// Removed entries that came after one that stays.
    holes: Vec<StreamId>,
    last_id: StreamId,
    max_deleted_id: StreamId,
    /// The IDs that were taken off each group's pending list.
    dropped: Vec<(Name, Vec<StreamId>)>,
}

impl Trimmed {
    pub fn by(stream: &mut Stream, trim: Trim, references: References) -> Trimmed {
        if references == References::Keep {
            return Trimmed { count: stream.log_mut().trim(trim), len: stream.len(), ..Trimmed::default() };
        }
        let mut removed = stream.trim_entry_by_entry(trim, references == References::Acked);
        let dropped =
            if references == References::Delete { stream.drop_references(&removed) } else { Vec::new() };
        let (count, log) = (removed.len(), stream.log());
        removed.retain(|&id| !log.is_empty() && id > log.first_id());
        let (last_id, max_deleted_id) = (log.history().last_id, log.history().max_deleted_id);
        Trimmed { count, len: log.len(), holes: removed, last_id, max_deleted_id, dropped }
    }

    /// Whether a plain `MAXLEN` of the new length does the same.
    pub fn is_plain(&self) -> bool {
        self.holes.is_empty() && self.dropped.is_empty()
    }

    /// A replica's nodes may be cut elsewhere, so it is told the outcome.
    pub fn propagate(&self, call: &mut Call, key: &[u8]) {
        if !self.holes.is_empty() {
            propagate_ids(call, &[b"XDEL", key], &self.holes);
            // Unlike `XDEL`, trimming leaves no trace in the history.
            let (last_id, text) = (self.last_id.text(), self.max_deleted_id.text());
            let deleted =
                if self.max_deleted_id == StreamId::MIN { RESET_MAX_DELETED_ID } else { text.as_ref() };
            call.propagate(&[b"XSETID", key, last_id.as_ref(), b"MAXDELETEDID", deleted]);
        }
        call.propagate(&[b"XTRIM", key, b"MAXLEN", b"=", itoa::Buffer::new().format(self.len).as_bytes()]);
        report_dropped(call, key, &self.dropped);
    }
}

fn report_dropped(call: &mut Call, key: &[u8], dropped: &[(Name, Vec<StreamId>)]) {
    for (group, ids) in dropped {
        record(call, key, None);
        propagate_ids(call, &[b"XACK", key, group], ids);
    }
}

fn propagate_ids(call: &mut Call, command: &[&[u8]], ids: &[StreamId]) {
    const IDS_PER_COMMAND: usize = 1024;
    if call.is_propagating() {
        for ids in ids.chunks(IDS_PER_COMMAND) {
            let texts: Vec<_> = ids.iter().map(|id| id.text()).collect();
            let words = command.iter().copied().chain(texts.iter().map(AsRef::as_ref));
            call.propagate(&words.collect::<Vec<&[u8]>>());
        }
    }
}

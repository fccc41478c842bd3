//! Adding and removing a stream's entries.

use super::ids::{self, NewId};
use crate::command::{Call, CallerFlags, Error, Options, Result};
use crate::store::stream::{History, StreamId, StreamLog, Trim, TrimTo};
use crate::store::{Events, Stream};

pub fn xadd(call: &mut Call) -> Result {
    let key = call.args.key();
    let (mut options, mut trimming, mut may_create) = (call.args.options(2), Trimming::default(), true);
    let new_id = loop {
        if options.take("NOMKSTREAM") {
            may_create = false;
        } else if !trimming.read_option(&mut options)? {
            break options.value().ok().map(NewId::parse).transpose()?;
        }
    };
    let trim = trimming.finish(call)?;
    let (Some(new_id), (pairs @ [_, ..], [])) = (new_id, options.remaining().as_chunks()) else {
        return Err(Error::Arity);
    };
    if new_id == NewId::Exactly(StreamId::MIN) {
        return Err(Error::plain("The ID specified in XADD must be greater than 0-0"));
    }
    if options.remaining().iter().map(|text| text.len()).sum::<usize>() > StreamLog::MAX_ENTRY_BYTES {
        return Err(Error::plain("Elements are too large to be stored"));
    }
    if !may_create && call.db.read::<Stream>(key)?.is_none() {
        call.reply.null();
        return Ok(());
    }
    let (now, limits) = (call.db.now, call.db.settings.limits);
    // Any ID that got this far suits a new stream, so an error below leaves no empty one behind.
    let log = call.db.write_or_create::<Stream>(key)?.log_mut();
    let last = log.history().last_id;
    let id = new_id.resolve(last, now.max(0) as u64).ok_or_else(|| {
        Error::plain(match last {
            StreamId::MAX => "The stream has exhausted the last possible ID, unable to add more items",
            _ => "The ID specified in XADD is equal or smaller than the target stream top item",
        })
    })?;
    log.append(id, pairs, &limits);
    let trimmed_to = trim.is_some_and(|trim| log.trim(trim) > 0).then(|| log.len());

    call.db.changed(key, Events::STREAM, "xadd");
    if trimmed_to.is_some() {
        call.db.notify(key, Events::STREAM, "xtrim");
    }
    let id = id.text();
    if call.is_propagating() {
        let len = trimmed_to.map(|len| len.to_string());
        let mut effect = vec![b"XADD", key];
        effect.extend(len.iter().flat_map(|len| [b"MAXLEN", &b"="[..], len.as_bytes()]));
        effect.push(id.as_ref());
        effect.extend(options.remaining());
        call.propagate(&effect);
    }
    call.reply.bulk(id);
    Ok(())
}

pub fn xtrim(call: &mut Call) -> Result {
    let key = call.args.key();
    let (mut options, mut trimming) = (call.args.options(2), Trimming::default());
    while trimming.read_option(&mut options)? {}
    options.finish()?;
    let trim = trimming.finish(call)?;
    let trim = trim.ok_or(Error::plain("syntax error, XTRIM must be called with a trimming strategy"))?;
    let stream = call.db.write::<Stream>(key)?;
    let (removed, len) = stream.map_or((0, 0), |stream| (stream.log_mut().trim(trim), stream.len()));
    if removed > 0 {
        call.db.changed(key, Events::STREAM, "xtrim");
        // A replica's nodes may be cut elsewhere, so it is told the outcome.
        call.propagate(&[b"XTRIM", key, b"MAXLEN", b"=", itoa::Buffer::new().format(len).as_bytes()]);
    }
    call.reply.integer(removed);
    Ok(())
}

pub fn xdel(call: &mut Call) -> Result {
    let key = call.args.key();
    let removed = match call.db.write::<Stream>(key)? {
        Some(stream) => {
            ids::all_exact(call.args.rest(2))?.into_iter().filter(|&id| stream.log_mut().delete(id)).count()
        }
        None => 0,
    };
    if removed > 0 {
        call.db.changed(key, Events::STREAM, "xdel");
    }
    call.reply.integer(removed);
    Ok(())
}

pub fn xsetid(call: &mut Call) -> Result {
    let smaller = |than: &str| Error::plain(format!("The ID specified in XSETID is smaller than {than}"));
    let last_id = ids::exact(call.args.get(2))?;
    let (mut options, mut entries_added, mut max_deleted_id) = (call.args.options(3), None, None);
    while !options.is_empty() {
        if options.take("ENTRIESADDED") {
            let count = u64::try_from(options.integer()?);
            entries_added = Some(count.map_err(|_| Error::plain("entries_added must be positive"))?);
        } else if options.take("MAXDELETEDID") {
            let id = ids::exact(options.value()?)?;
            if last_id < id {
                return Err(smaller("the provided max_deleted_entry_id"));
            }
            max_deleted_id = Some(id).filter(|&id| id != StreamId::MIN);
        } else {
            return Err(Error::Syntax);
        }
    }
    let log = call.db.write::<Stream>(call.args.key())?.ok_or(Error::NoSuchKey)?.log_mut();
    let old = log.history();
    if last_id < old.max_deleted_id {
        return Err(smaller("current max_deleted_entry_id"));
    }
    if log.after(last_id).next().is_some() {
        return Err(smaller("the target stream top item"));
    }
    if entries_added.is_some_and(|added| added < log.len() as u64) {
        return Err(Error::plain(
            "The entries_added specified in XSETID is smaller than the target stream length",
        ));
    }
    log.set_history(History {
        last_id,
        max_deleted_id: max_deleted_id.unwrap_or(old.max_deleted_id),
        entries_added: entries_added.unwrap_or(old.entries_added),
    });
    super::group::record(call, call.args.key(), Some("xsetid"));
    call.reply.ok();
    Ok(())
}

/// The options that `XADD` and `XTRIM` share.
#[derive(Default)]
struct Trimming {
    to: Option<TrimTo>,
    is_approximate: bool,
    limit: Option<usize>,
}

impl Trimming {
    /// Says whether the next option was one of them.
    fn read_option(&mut self, options: &mut Options) -> Result<bool> {
        let count = |options: &mut Options, name: &str| {
            usize::try_from(options.integer()?)
                .map_err(|_| Error::plain(format!("The {name} argument must be >= 0.")))
        };
        if options.take_with("LIMIT", 1) {
            self.limit = Some(count(options, "LIMIT")?);
            return Ok(true);
        }
        let is_by_length = options.take_with("MAXLEN", 1);
        if !is_by_length && !options.take_with("MINID", 1) {
            return Ok(false);
        }
        if self.to.is_some() {
            return Err(Error::plain(
                "syntax error, MAXLEN and MINID options at the same time are not compatible",
            ));
        }
        self.is_approximate = !options.take_with("=", 1) && options.take_with("~", 1);
        self.to = Some(if is_by_length {
            TrimTo::MaxLen(count(options, "MAXLEN")?)
        } else {
            TrimTo::MinId(ids::exact(options.value()?)?)
        });
        Ok(true)
    }

    fn finish(self, call: &Call) -> Result<Option<Trim>> {
        const DEFAULT_LIMIT_NODES: usize = 100;
        if self.to.is_none() && self.limit.is_some_and(|limit| limit > 0) {
            return Err(Error::plain(
                "syntax error, LIMIT cannot be used without specifying a trimming strategy",
            ));
        }
        // Redis propagates `~ n LIMIT m` as `= n LIMIT m`.
        let is_replayed = call.caller.flags.contains(CallerFlags::REPLAYED);
        let may_have_limit =
            self.is_approximate || is_replayed || self.to.is_none() && call.args.is(0, "XTRIM");
        if self.limit.is_some() && !may_have_limit {
            return Err(Error::plain("syntax error, LIMIT cannot be used without the special ~ option"));
        }
        let limit = match (self.limit, call.db.settings.limits.stream_node_max_entries) {
            _ if is_replayed => usize::MAX,
            (Some(0), _) => usize::MAX,
            (Some(limit), _) => limit,
            (None, 0) => 10_000,
            (None, per_node) => per_node.saturating_mul(DEFAULT_LIMIT_NODES).min(1_000_000),
        };
        Ok(self.to.map(|to| Trim { to, approximate_limit: self.is_approximate.then_some(limit) }))
    }
}

//! Adding and removing a stream's entries.

use super::idempotency::Sender;
use super::ids::{self, NewId};
use super::is_replayed;
use super::references::{RESET_MAX_DELETED_ID, References, Trimmed};
use crate::command::{Call, Error, Options, Result};
use crate::store::stream::{History, StreamId, StreamLog, Trim, TrimTo};
use crate::store::{Events, Stream};

/// A parsed `XADD`.
struct Addition<'a> {
    may_create: bool,
    trim: Option<(Trim, References)>,
    sender: Option<Sender<'a>>,
    id: NewId,
    pairs: &'a [[&'a [u8]; 2]],
}

pub fn xadd(call: &mut Call) -> Result {
    let (key, addition) = (call.args.key(), Addition::parse(call)?);
    if !addition.may_create && call.db.read::<Stream>(key)?.is_none() {
        call.reply.null();
        return Ok(());
    }
    let message = addition.sender.map(|sender| (sender.producer, sender.message(addition.pairs)));
    let message = message.as_ref().map(|(producer, message)| [*producer, &message[..]]);
    if let Some(message) = message
        && answer_retry(call, &addition, message)?
    {
        return Ok(());
    }
    let (now, limits, idempotency_limits) =
        (call.db.now, call.db.settings.limits, call.db.idempotency_limits);
    // Any ID that got this far suits a new stream, so an error below leaves no empty one behind.
    let stream = call.db.write_or_create::<Stream>(key)?;
    let last = stream.log().history().last_id;
    let id = addition.id.resolve(last, now.max(0) as u64).ok_or_else(|| {
        Error::plain(match last {
            StreamId::MAX => "The stream has exhausted the last possible ID, unable to add more items",
            _ => "The ID specified in XADD is equal or smaller than the target stream top item",
        })
    })?;
    stream.log_mut().append(id, addition.pairs, &limits);
    if let Some(state) = stream.idempotency_mut() {
        state.expire(now);
    }
    if let Some([producer, message]) = message {
        stream.idempotency_or_new(idempotency_limits).record(producer, message, id, now);
    }
    let trimmed = addition.trim.map(|(trim, references)| Trimmed::by(stream, trim, references));
    let trimmed = trimmed.filter(|trimmed| trimmed.count > 0);

    if message.is_some() {
        call.db.note_idempotent_stream(key);
    }
    call.db.changed(key, Events::STREAM, "xadd");
    if trimmed.is_some() {
        call.db.notify(key, Events::STREAM, "xtrim");
    }
    let len = trimmed.as_ref().filter(|trimmed| trimmed.is_plain()).map(|trimmed| trimmed.len);
    propagate_addition(call, message, len, id, addition.pairs);
    if let Some(trimmed) = trimmed.filter(|trimmed| !trimmed.is_plain()) {
        trimmed.propagate(call, key);
    }
    call.reply.bulk(id.text());
    Ok(())
}

/// Says whether the producer has sent the message before, and if so replies with the ID that it got then.
fn answer_retry(call: &mut Call, addition: &Addition, message: [&[u8]; 2]) -> Result<bool> {
    let (key, now, is_replayed) = (call.args.key(), call.db.now, is_replayed(call));
    let stream = call.db.write::<Stream>(key)?;
    let last = stream.as_ref().map(|stream| stream.log().history().last_id);
    let state = stream.and_then(Stream::idempotency_mut);
    // The master has decided, whatever is remembered here by now: it gives only a new entry a new ID.
    let original = match (is_replayed, addition.id) {
        (true, NewId::Exactly(id)) => Some(id).filter(|&id| Some(id) <= last),
        (true, _) => Some(last.unwrap_or_default()),
        (false, _) => state.as_ref().and_then(|state| state.entry_of(message[0], message[1], now)),
    };
    let Some(id) = original else { return Ok(false) };
    if let Some(state) = state {
        state.duplicates = state.duplicates.wrapping_add(1);
        super::group::record(call, key, None);
        propagate_addition(call, Some(message), None, id, addition.pairs);
    }
    call.reply.bulk(id.text());
    Ok(true)
}

fn propagate_addition(
    call: &mut Call,
    message: Option<[&[u8]; 2]>,
    trimmed_to: Option<usize>,
    id: StreamId,
    pairs: &[[&[u8]; 2]],
) {
    if call.is_propagating() {
        let (id, len) = (id.text(), trimmed_to.map(|len| len.to_string()));
        let mut effect = vec![b"XADD", call.args.key()];
        effect.extend(message.into_iter().flat_map(|[producer, message]| [b"IDMP", producer, message]));
        effect.extend(len.iter().flat_map(|len| [b"MAXLEN", &b"="[..], len.as_bytes()]));
        effect.push(id.as_ref());
        effect.extend(pairs.as_flattened());
        call.propagate(&effect);
    }
}

impl<'a> Addition<'a> {
    fn parse(call: &Call<'a>) -> Result<Addition<'a>> {
        let (mut options, mut trimming) = (call.args.options(2), Trimming::default());
        let (mut may_create, mut sender) = (true, None);
        let id = loop {
            if options.take("NOMKSTREAM") {
                may_create = false;
            } else if !trimming.read_option(&mut options)? && !Sender::read_option(&mut sender, &mut options)?
            {
                break options.value().ok().map(NewId::parse).transpose()?;
            }
        };
        if sender.is_some() && id.is_some_and(|id| id != NewId::Automatic) && !is_replayed(call) {
            return Err(Error::plain("syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs"));
        }
        let trim = trimming.finish(call)?;
        let (Some(id), (pairs @ [_, ..], [])) = (id, options.remaining().as_chunks()) else {
            return Err(Error::Arity);
        };
        if id == NewId::Exactly(StreamId::MIN) {
            return Err(Error::plain("The ID specified in XADD must be greater than 0-0"));
        }
        if options.remaining().iter().map(|text| text.len()).sum::<usize>() > StreamLog::MAX_ENTRY_BYTES {
            return Err(Error::plain("Elements are too large to be stored"));
        }
        Ok(Addition { may_create, trim, sender, id, pairs })
    }
}

pub fn xtrim(call: &mut Call) -> Result {
    let key = call.args.key();
    let (mut options, mut trimming) = (call.args.options(2), Trimming::default());
    while trimming.read_option(&mut options)? {}
    options.finish()?;
    let (trim, references) = trimming
        .finish(call)?
        .ok_or(Error::plain("syntax error, XTRIM must be called with a trimming strategy"))?;
    let stream = call.db.write::<Stream>(key)?;
    let trimmed = stream.map(|stream| Trimmed::by(stream, trim, references)).unwrap_or_default();
    if trimmed.count > 0 {
        call.db.changed(key, Events::STREAM, "xtrim");
        trimmed.propagate(call, key);
    }
    call.reply.integer(trimmed.count);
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
            let text = options.value()?;
            let id = ids::exact(text)?;
            if last_id < id {
                return Err(smaller("the provided max_deleted_entry_id"));
            }
            max_deleted_id = Some(id).filter(|&id| id != StreamId::MIN || text == RESET_MAX_DELETED_ID);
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
    references: Option<References>,
}

impl Trimming {
    /// Says whether the next option was one of them.
    fn read_option(&mut self, options: &mut Options) -> Result<bool> {
        let count = |options: &mut Options, name: &str| {
            usize::try_from(options.integer()?)
                .map_err(|_| Error::plain(format!("The {name} argument must be >= 0.")))
        };
        if References::read_option(&mut self.references, options) {
            return Ok(true);
        }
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

    fn finish(self, call: &Call) -> Result<Option<(Trim, References)>> {
        const DEFAULT_LIMIT_NODES: usize = 100;
        if self.to.is_none() && self.limit.is_some_and(|limit| limit > 0) {
            return Err(Error::plain(
                "syntax error, LIMIT cannot be used without specifying a trimming strategy",
            ));
        }
        // Redis propagates `~ n LIMIT m` as `= n LIMIT m`.
        let is_replayed = is_replayed(call);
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
        let trim = self.to.map(|to| Trim { to, approximate_limit: self.is_approximate.then_some(limit) });
        Ok(trim.map(|trim| (trim, self.references.unwrap_or(References::Keep))))
    }
}

//! Idempotent producers: `XADD`'s `IDMP` and `IDMPAUTO`, `XCFGSET` and `XIDMPRECORD`.

use std::borrow::Cow;

use xxhash_rust::xxh3::Xxh3;

use super::group::record;
use super::ids;
use crate::command::{Call, Error, Options, Result};
use crate::store::Stream;
use crate::store::stream::IdempotencyLimits;

/// Who sends an entry, and under which idempotent ID.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    pub producer: &'a [u8],
    /// `None` if the entry's content stands for it.
    message: Option<&'a [u8]>,
}

impl<'a> Sender<'a> {
    /// Says whether the next option was `IDMP` or `IDMPAUTO`.
    pub fn read_option(sender: &mut Option<Sender<'a>>, options: &mut Options<'a>) -> Result<bool> {
        let is_automatic = options.take_with("IDMPAUTO", 1);
        if !is_automatic && !options.take_with("IDMP", 2) {
            return Ok(false);
        }
        if sender.is_some() {
            return Err(Error::plain("syntax error, IDMP/IDMPAUTO specified multiple times"));
        }
        let option = if is_automatic { "IDMPAUTO" } else { "IDMP" };
        let mut id = |kind: &str| match options.value()? {
            [] => Err(Error::plain(format!("syntax error, {option} requires a non-empty {kind} ID"))),
            id => Ok(id),
        };
        let producer = id("producer")?;
        *sender = Some(Sender { producer, message: (!is_automatic).then(|| id("idempotent")).transpose()? });
        Ok(true)
    }

    /// The idempotent ID of an entry with these fields and values.
    pub fn message(self, pairs: &[[&[u8]; 2]]) -> Cow<'a, [u8]> {
        self.message.map_or_else(|| content_id(pairs).into(), Cow::Borrowed)
    }
}

/// A hash of an entry that does not depend on the order of its fields. It has to be the one that Redis computes,
/// or a retry would be stored twice after the stream has moved from one server to the other.
fn content_id(pairs: &[[&[u8]; 2]]) -> Vec<u8> {
    let (mut sums, mut parities) = ([0u64; 2], [0u64; 2]);
    for [field, value] in pairs {
        let mut hasher = Xxh3::new();
        hasher.update(field);
        hasher.update(&(field.len() as u64).to_le_bytes());
        hasher.update(value);
        let hash = hasher.digest128();
        for (at, half) in [hash as u64, (hash >> 64) as u64].into_iter().enumerate() {
            sums[at] = sums[at].wrapping_add(half);
            parities[at] ^= half;
        }
    }
    [0, 1].map(|at| (sums[at] ^ parities[1 - at].rotate_left(1)).to_le_bytes()).concat()
}

pub fn xcfgset(call: &mut Call) -> Result {
    let (key, defaults) = (call.args.key(), call.db.idempotency_limits);
    let stream = call.db.write::<Stream>(key)?.ok_or(Error::NoSuchKey)?;
    let (mut options, mut seconds, mut per_producer) = (call.args.options(2), None, None);
    if options.is_empty() {
        return Err(Error::plain("At least one parameter must be specified"));
    }
    while !options.is_empty() {
        let (name, value, max, unit) = if options.take_with("IDMP-DURATION", 1) {
            ("IDMP-DURATION", &mut seconds, IdempotencyLimits::MAX.seconds, "seconds")
        } else if options.take_with("IDMP-MAXSIZE", 1) {
            ("IDMP-MAXSIZE", &mut per_producer, IdempotencyLimits::MAX.per_producer, "entries")
        } else {
            return Err(Error::Syntax);
        };
        if value.is_some() {
            return Err(Error::plain(format!("{name} specified multiple times")));
        }
        let valid = u64::try_from(options.integer()?).ok().filter(|number| (1..=max).contains(number));
        *value =
            Some(valid.ok_or_else(|| Error::plain(format!("{name} must be between 1 and {max} {unit}")))?);
    }
    let state = stream.idempotency_or_new(defaults);
    let old = state.limits();
    let seconds = seconds.unwrap_or(old.seconds);
    if state.set_limits(IdempotencyLimits { seconds, per_producer: per_producer.unwrap_or(old.per_producer) })
    {
        call.db.note_idempotent_stream(key);
        call.db.touch(key);
    }
    call.reply.ok();
    Ok(())
}

pub fn xidmprecord(call: &mut Call) -> Result {
    let (key, producer, message) = (call.args.key(), call.args.get(2), call.args.get(3));
    let (id, now, defaults) = (ids::exact(call.args.get(4))?, call.db.now, call.db.idempotency_limits);
    for (kind, name) in [("producer", producer), ("idempotent", message)] {
        if name.is_empty() {
            return Err(Error::plain(format!("{kind} ID must be non-empty")));
        }
    }
    let is_replayed = super::is_replayed(call);
    let stream = call.db.write::<Stream>(key)?.ok_or(Error::NoSuchKey)?;
    // A rewritten AOF of Redis has the records of deleted entries too.
    if stream.log().get(id).is_none() && !is_replayed {
        return Err(Error::plain("No such message in stream"));
    }
    let state = stream.idempotency_or_new(defaults);
    match state.entry_of(producer, message, now) {
        Some(known) if known == id => {}
        // The master may have forgotten the message sooner.
        Some(_) if !is_replayed => {
            return Err(Error::plain("IID already exists for this producer with a different stream ID"));
        }
        _ => {
            state.expire(now);
            state.record(producer, message, id, now);
            call.db.note_idempotent_stream(key);
            record(call, key, None);
        }
    }
    call.reply.ok();
    Ok(())
}

//! Commands on hashes.

mod options;
pub mod ttl;

use std::iter::once;

use super::collection::sample::Sample;
use super::collection::scan::scan;
use super::collection::{Change, write_element};
use super::{Call, Categories, Command, Error, Group, Handler, KeySpec, Result};
use crate::base::number::long_double::LongDouble;
use crate::flags;
use crate::resp::Reply;
use crate::store::{Element, Events, Hash, LiveHash};

const HASH: Command = Command { group: Group::Hash, categories: Categories::HASH, ..Command::DEFAULT };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "hset",
        syntax: "key field value [field value ...]",
        summary: "Stores fields in a hash and counts the new ones.",
        since: "2.0.0",
        arity: -4,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(hset),
        ..HASH
    },
    Command {
        name: "hmset",
        syntax: "key field value [field value ...]",
        summary: "Stores fields in a hash.",
        since: "2.0.0",
        arity: -4,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(hmset),
        ..HASH
    },
    Command {
        name: "hsetnx",
        syntax: "key field value",
        summary: "Stores a field in a hash that lacks it.",
        since: "2.0.0",
        arity: 4,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | INSERT))],
        run: Handler::Data(hsetnx),
        ..HASH
    },
    Command {
        name: "hincrby",
        syntax: "key field increment",
        summary: "Adds an integer to a field of a hash.",
        since: "2.0.0",
        arity: 4,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE))],
        run: Handler::Data(hincrby),
        ..HASH
    },
    Command {
        name: "hincrbyfloat",
        syntax: "key field increment",
        summary: "Adds a decimal number to a field of a hash.",
        since: "2.6.0",
        arity: 4,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE))],
        run: Handler::Data(hincrbyfloat),
        ..HASH
    },
    Command {
        name: "hdel",
        syntax: "key field [field ...]",
        summary: "Removes fields from a hash.",
        since: "2.0.0",
        arity: -3,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | DELETE))],
        run: Handler::Data(hdel),
        ..HASH
    },
    Command {
        name: "hget",
        syntax: "key field",
        summary: "Reads a field of a hash.",
        since: "2.0.0",
        arity: 3,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(hget),
        ..HASH
    },
    Command {
        name: "hmget",
        syntax: "key field [field ...]",
        summary: "Reads several fields of a hash.",
        since: "2.0.0",
        arity: -3,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(hmget),
        ..HASH
    },
    Command {
        name: "hexists",
        syntax: "key field",
        summary: "Tells whether a hash has a field.",
        since: "2.0.0",
        arity: 3,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO))],
        run: Handler::Data(hexists),
        ..HASH
    },
    Command {
        name: "hstrlen",
        syntax: "key field",
        summary: "Measures a field's value in bytes.",
        since: "3.2.0",
        arity: 3,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO))],
        run: Handler::Data(hstrlen),
        ..HASH
    },
    Command {
        name: "hlen",
        syntax: "key",
        summary: "Counts the fields of a hash.",
        since: "2.0.0",
        arity: 2,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO))],
        run: Handler::Data(|call| read(call, |hash, reply| reply.integer(hash.map_or(0, LiveHash::len)))),
        ..HASH
    },
    Command {
        name: "hgetall",
        syntax: "key",
        summary: "Reads a whole hash.",
        since: "2.0.0",
        arity: 2,
        flags: flags!(Flags: READONLY),
        tips: &["nondeterministic_output_order"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(hgetall),
        ..HASH
    },
    Command {
        name: "hkeys",
        syntax: "key",
        summary: "Lists a hash's fields without their values.",
        since: "2.0.0",
        arity: 2,
        flags: flags!(Flags: READONLY),
        tips: &["nondeterministic_output_order"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| list_half(call, |(field, _)| field)),
        ..HASH
    },
    Command {
        name: "hvals",
        syntax: "key",
        summary: "Lists a hash's values without their fields.",
        since: "2.0.0",
        arity: 2,
        flags: flags!(Flags: READONLY),
        tips: &["nondeterministic_output_order"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| list_half(call, |(_, value)| value)),
        ..HASH
    },
    Command {
        name: "hrandfield",
        syntax: "key [count [WITHVALUES]]",
        summary: "Picks fields of a hash at random.",
        since: "6.2.0",
        arity: -2,
        flags: flags!(Flags: READONLY | REPEATS),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(hrandfield),
        ..HASH
    },
    Command {
        name: "hscan",
        syntax: "key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
        summary: "Walks a hash a few fields at a time.",
        since: "2.8.0",
        arity: -3,
        flags: flags!(Flags: READONLY),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(hscan),
        ..HASH
    },
];

/// Stores the request's fields and says how many were new.
#[inline]
fn store_fields(call: &mut Call) -> Result<usize> {
    let (key, limits) = (call.args.key(), call.db.settings.limits);
    let (pairs, []) = call.args.rest(2).as_chunks() else { return Err(Error::Arity) };
    let added = call.db.edit_or_create_hash(key, pairs.iter().map(|&[field, _]| field), |hash| {
        hash.prepare_for(pairs.len(), &limits);
        pairs.iter().filter(|[field, value]| hash.insert(field, value, &limits)).count()
    })?;
    Change { class: Events::HASH, event: "hset", count: pairs.len(), is_emptied: false }.report(call, key);
    Ok(added)
}

fn hset(call: &mut Call) -> Result {
    store_fields(call).map(|added| call.reply.integer(added))
}

fn hmset(call: &mut Call) -> Result {
    store_fields(call).map(|_| call.reply.ok())
}

fn hsetnx(call: &mut Call) -> Result {
    let field = call.args.get(2);
    if call.db.edit_hash(call.args.key(), once(field), |hash| hash.get(field).is_some())? == Some(true) {
        call.reply.integer(0);
        return Ok(());
    }
    hset(call)
}

fn hincrby(call: &mut Call) -> Result {
    let (key, field, limits) = (call.args.key(), call.args.get(2), call.db.settings.limits);
    let increment = call.args.integer(3)?;
    // Only a field that exists can fail, so a new hash is never left empty.
    let new = call.db.edit_or_create_hash(key, once(field), |hash| -> Result<i64> {
        let old = hash.get(field).map_or(Some(0), Element::integer);
        let old = old.ok_or(Error::plain("hash value is not an integer"))?;
        let new = old.checked_add(increment).ok_or(Error::plain("increment or decrement would overflow"))?;
        hash.insert_keeping_ttl(field, &Element::Integer(new).text(), &limits);
        Ok(new)
    })??;
    call.db.changed(key, Events::HASH, "hincrby");
    call.reply.integer(new);
    Ok(())
}

fn hincrbyfloat(call: &mut Call) -> Result {
    let (key, field, limits) = (call.args.key(), call.args.get(2), call.db.settings.limits);
    let increment = LongDouble::parse(call.args.get(3)).ok_or(Error::NotFloat)?;
    if !increment.is_finite() {
        return Err(Error::plain("value is NaN or Infinity"));
    }
    // As in `hincrby`, only a field that exists can fail.
    let (text, has_ttl) = call.db.edit_or_create_hash(key, once(field), |hash| -> Result<_> {
        let old = hash.get(field).map_or(Some(LongDouble::ZERO), |old| LongDouble::parse(&old.text()));
        let old = old.ok_or(Error::plain("hash value is not a float"))?;
        let new =
            old.checked_add(increment).ok_or(Error::plain("increment would produce NaN or Infinity"))?;
        let text = new.to_string();
        hash.insert_keeping_ttl(field, text.as_bytes(), &limits);
        Ok((text, hash.deadline(field).is_some()))
    })??;
    call.db.changed(key, Events::HASH, "hincrbyfloat");
    if has_ttl {
        call.propagate(&[b"HSETEX", key, b"KEEPTTL", b"FIELDS", b"1", field, text.as_bytes()]);
    } else {
        call.propagate(&[b"HSET", key, field, text.as_bytes()]);
    }
    call.reply.bulk(text);
    Ok(())
}

fn hdel(call: &mut Call) -> Result {
    let (key, fields) = (call.args.key(), call.args.rest(2));
    let remove =
        |hash: &mut Hash| (fields.iter().filter(|field| hash.remove(field)).count(), hash.is_empty());
    let (count, is_emptied) = call.db.edit_hash(key, fields.iter().copied(), remove)?.unwrap_or_default();
    Change { class: Events::HASH, event: "hdel", count, is_emptied }.report(call, key);
    call.reply.integer(count);
    Ok(())
}

/// Replies from the hash at the command's key.
#[inline]
fn read(call: &mut Call, answer: impl FnOnce(Option<LiveHash>, &mut Reply)) -> Result {
    Ok(call.db.read_hash(call.args.key(), |hash| answer(hash, call.reply))?)
}

fn hget(call: &mut Call) -> Result {
    let field = call.args.get(2);
    read(call, |hash, reply| reply.bulk_or_null(hash.and_then(|hash| hash.get(field)).map(Element::text)))
}

fn hmget(call: &mut Call) -> Result {
    let fields = call.args.rest(2);
    read(call, |hash, reply| {
        reply.array(fields.len());
        for field in fields {
            reply.bulk_or_null(hash.and_then(|hash| hash.get(field)).map(Element::text));
        }
    })
}

fn hexists(call: &mut Call) -> Result {
    let field = call.args.get(2);
    read(call, |hash, reply| reply.integer(hash.is_some_and(|hash| hash.get(field).is_some())))
}

fn hstrlen(call: &mut Call) -> Result {
    let field = call.args.get(2);
    read(call, |hash, reply| {
        reply.integer(hash.and_then(|hash| hash.get(field)).map_or(0, |value| value.text().len()))
    })
}

fn hgetall(call: &mut Call) -> Result {
    read(call, |hash, reply| {
        reply.map(hash.map_or(0, LiveHash::len));
        for (field, value) in hash.into_iter().flat_map(LiveHash::iter) {
            write_element(reply, field);
            write_element(reply, value);
        }
    })
}

fn list_half(call: &mut Call, half: for<'a> fn((Element<'a>, Element<'a>)) -> Element<'a>) -> Result {
    read(call, |hash, reply| {
        reply.array(hash.map_or(0, LiveHash::len));
        hash.into_iter().flat_map(LiveHash::iter).for_each(|pair| write_element(reply, half(pair)));
    })
}

fn hrandfield(call: &mut Call) -> Result {
    let sample = Sample::requested::<LiveHash>(call)?;
    call.db.read_hash(call.args.key(), |hash| {
        sample.write(hash.as_ref().filter(|hash| hash.len() > 0), call.reply)
    })?
}

fn hscan(call: &mut Call) -> Result {
    let now = call.db.field_expiry_time();
    scan(call, |hash: &Hash, scan| {
        hash.live_at(now).scan(scan.cursor, scan.count, |(field, value)| {
            scan.add(field, |reply| write_element(reply, value))
        })
    })
}

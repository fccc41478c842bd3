//! Commands on hashes.

use super::collection::sample::sample;
use super::collection::scan::scan;
use super::collection::{Change, reply_len, write_element};
use super::{Call, Categories, Command, Error, Group, Handler, KeySpec, Result};
use crate::base::number::long_double::LongDouble;
use crate::flags;
use crate::store::{Element, Events, Hash};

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
        run: Handler::Data(|call| reply_len(call, Hash::len)),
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
        run: Handler::Data(sample::<Hash>),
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
    let hash = call.db.write_or_create::<Hash>(key)?;
    hash.prepare_for(pairs.len(), &limits);
    let added = pairs.iter().filter(|[field, value]| hash.insert(field, value, &limits)).count();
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
    if call.db.write::<Hash>(call.args.key())?.is_some_and(|hash| hash.get(call.args.get(2)).is_some()) {
        call.reply.integer(0);
        return Ok(());
    }
    hset(call)
}

fn hincrby(call: &mut Call) -> Result {
    let (key, field, limits) = (call.args.key(), call.args.get(2), call.db.settings.limits);
    let increment = call.args.integer(3)?;
    // Only a field that exists can fail, so a new hash is never left empty.
    let hash = call.db.write_or_create::<Hash>(key)?;
    let old = hash
        .get(field)
        .map_or(Some(0), Element::integer)
        .ok_or(Error::plain("hash value is not an integer"))?;
    let new = old.checked_add(increment).ok_or(Error::plain("increment or decrement would overflow"))?;
    hash.insert(field, &Element::Integer(new).text(), &limits);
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
    let old = call.db.write::<Hash>(key)?.and_then(|hash| hash.get(field));
    let old = old.map_or(Some(LongDouble::ZERO), |old| LongDouble::parse(&old.text()));
    let old = old.ok_or(Error::plain("hash value is not a float"))?;
    let new = old.checked_add(increment).ok_or(Error::plain("increment would produce NaN or Infinity"))?;
    let text = new.to_string();
    call.db.write_or_create::<Hash>(key)?.insert(field, text.as_bytes(), &limits);
    call.db.changed(key, Events::HASH, "hincrbyfloat");
    call.propagate(&[b"HSET", key, field, text.as_bytes()]);
    call.reply.bulk(text);
    Ok(())
}

fn hdel(call: &mut Call) -> Result {
    let key = call.args.key();
    let mut count = 0;
    if let Some(hash) = call.db.write::<Hash>(key)? {
        count = call.args.rest(2).iter().filter(|field| hash.remove(field)).count();
        Change { class: Events::HASH, event: "hdel", count, is_emptied: hash.is_empty() }.report(call, key);
    }
    call.reply.integer(count);
    Ok(())
}

fn hget(call: &mut Call) -> Result {
    let hash = call.db.read::<Hash>(call.args.key())?;
    call.reply.bulk_or_null(hash.and_then(|hash| hash.get(call.args.get(2))).map(Element::text));
    Ok(())
}

fn hmget(call: &mut Call) -> Result {
    let (hash, fields) = (call.db.read::<Hash>(call.args.key())?, call.args.rest(2));
    call.reply.array(fields.len());
    for field in fields {
        call.reply.bulk_or_null(hash.and_then(|hash| hash.get(field)).map(Element::text));
    }
    Ok(())
}

fn hexists(call: &mut Call) -> Result {
    let hash = call.db.read::<Hash>(call.args.key())?;
    call.reply.integer(hash.is_some_and(|hash| hash.get(call.args.get(2)).is_some()));
    Ok(())
}

fn hstrlen(call: &mut Call) -> Result {
    let hash = call.db.read::<Hash>(call.args.key())?;
    call.reply
        .integer(hash.and_then(|hash| hash.get(call.args.get(2))).map_or(0, |value| value.text().len()));
    Ok(())
}

fn hgetall(call: &mut Call) -> Result {
    let hash = call.db.read::<Hash>(call.args.key())?;
    call.reply.map(hash.map_or(0, Hash::len));
    for (field, value) in hash.into_iter().flat_map(Hash::iter) {
        write_element(call.reply, field);
        write_element(call.reply, value);
    }
    Ok(())
}

fn list_half(call: &mut Call, half: for<'a> fn((Element<'a>, Element<'a>)) -> Element<'a>) -> Result {
    let hash = call.db.read::<Hash>(call.args.key())?;
    call.reply.array(hash.map_or(0, Hash::len));
    hash.into_iter().flat_map(Hash::iter).for_each(|pair| write_element(call.reply, half(pair)));
    Ok(())
}

fn hscan(call: &mut Call) -> Result {
    scan(call, |hash: &Hash, scan| {
        hash.scan(scan.cursor, scan.count, |(field, value)| {
            scan.add(field, |reply| write_element(reply, value))
        })
    })
}

//! Commands that take a hash's fields after `FIELDS`, most of them to set, read or remove the fields' TTLs.
//!
//! Each is propagated as the plainest command that has its effect, in a form that Redis and Valkey both accept.

use super::HASH;
use super::options::{Grammar, Request, fields_only};
use crate::command::collection::Change;
use crate::command::expiry::Clock;
use crate::command::{Call, Command, Handler, KeySpec, Result};
use crate::flags;
use crate::resp::Reply;
use crate::store::{Element, Events, Hash, Ttl, UnixMs};

const SETS_TTLS: Command = Command {
    since: "7.4.0",
    arity: -6,
    flags: flags!(Flags: WRITE | FAST),
    keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
    ..HASH
};

const READS_TTLS: Command = Command {
    syntax: "key FIELDS numfields field [field ...]",
    since: "7.4.0",
    arity: -5,
    flags: flags!(Flags: READONLY | FAST),
    keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
    ..HASH
};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "hexpire",
        syntax: "key seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]",
        summary: "Has fields of a hash expire after some seconds.",
        run: Handler::Data(|call| hexpire(call, Clock::SECONDS, "hexpire")),
        ..SETS_TTLS
    },
    Command {
        name: "hpexpire",
        syntax: "key milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]",
        summary: "Has fields of a hash expire after some milliseconds.",
        run: Handler::Data(|call| hexpire(call, Clock::MILLIS, "hpexpire")),
        ..SETS_TTLS
    },
    Command {
        name: "hexpireat",
        syntax: "key unix-time-seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]",
        summary: "Has fields of a hash expire at a Unix time in seconds.",
        run: Handler::Data(|call| hexpire(call, Clock::UNIX_SECONDS, "hexpireat")),
        ..SETS_TTLS
    },
    Command {
        name: "hpexpireat",
        syntax: "key unix-time-milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]",
        summary: "Has fields of a hash expire at a Unix time in milliseconds.",
        run: Handler::Data(|call| hexpire(call, Clock::UNIX_MILLIS, "hpexpireat")),
        ..SETS_TTLS
    },
    Command {
        name: "hpersist",
        syntax: "key FIELDS numfields field [field ...]",
        summary: "Takes away the TTLs of fields of a hash.",
        arity: -5,
        run: Handler::Data(hpersist),
        ..SETS_TTLS
    },
    Command {
        name: "httl",
        summary: "Tells how many seconds fields of a hash have left.",
        run: Handler::Data(|call| httl(call, Clock::SECONDS)),
        ..READS_TTLS
    },
    Command {
        name: "hpttl",
        summary: "Tells how many milliseconds fields of a hash have left.",
        run: Handler::Data(|call| httl(call, Clock::MILLIS)),
        ..READS_TTLS
    },
    Command {
        name: "hexpiretime",
        summary: "Tells when fields of a hash expire, as Unix times in seconds.",
        run: Handler::Data(|call| httl(call, Clock::UNIX_SECONDS)),
        ..READS_TTLS
    },
    Command {
        name: "hpexpiretime",
        summary: "Tells when fields of a hash expire, as Unix times in milliseconds.",
        run: Handler::Data(|call| httl(call, Clock::UNIX_MILLIS)),
        ..READS_TTLS
    },
    Command {
        name: "hgetex",
        syntax: "key [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | PERSIST] \
                 FIELDS numfields field [field ...]",
        summary: "Reads fields of a hash, and sets or removes their TTLs.",
        since: "8.0.0",
        arity: -5,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE))],
        run: Handler::Data(hgetex),
        ..HASH
    },
    Command {
        name: "hgetdel",
        syntax: "key FIELDS numfields field [field ...]",
        summary: "Reads fields of a hash and removes them.",
        since: "8.0.0",
        arity: -5,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | DELETE))],
        run: Handler::Data(hgetdel),
        ..HASH
    },
    Command {
        name: "hsetex",
        syntax: "key [NX | XX] [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-time-seconds | \
                 PXAT unix-time-milliseconds | KEEPTTL] FIELDS numfields field value [field value ...]",
        summary: "Stores fields in a hash with a TTL, if a condition holds.",
        since: "8.0.0",
        arity: -6,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | INSERT))],
        run: Handler::Data(hsetex),
        ..HASH
    },
];

/// The replies about one field that are not times.
const NO_SUCH_FIELD: i64 = -2;
const NO_TTL: i64 = -1;
const CONDITION_NOT_MET: i64 = 0;
const DONE: i64 = 1;
const DELETED: i64 = 2;

/// What a command does to the fields that it picks.
#[derive(Clone, Copy, PartialEq)]
enum Action {
    Expire(UnixMs),
    Persist,
    Delete,
}

impl Action {
    /// A deadline that has passed deletes the field at once.
    fn for_deadline(call: &Call, deadline: UnixMs) -> Action {
        if call.db.has_passed(deadline) { Action::Delete } else { Action::Expire(deadline) }
    }
}

/// A field's value and deadline.
type Found<'a> = Option<(Element<'a>, Option<UnixMs>)>;

fn hexpire(call: &mut Call, clock: Clock, command: &'static str) -> Result {
    let request = Request::parse(call, Grammar::Expire(clock), command);
    let Request { fields, ttl, condition, .. } = type_error_first(call, request)?;
    let Ttl::Until(deadline) = ttl else { unreachable!("the time is a required argument") };
    let action = Action::for_deadline(call, deadline);
    change_fields(call, fields, action, |found, reply| {
        let outcome = match found {
            None => NO_SUCH_FIELD,
            Some((_, old)) if !condition.allows(old, deadline) => CONDITION_NOT_MET,
            Some(_) if action == Action::Delete => DELETED,
            Some(_) => DONE,
        };
        reply.integer(outcome);
        outcome >= DONE
    })
}

fn hpersist(call: &mut Call) -> Result {
    let fields = type_error_first(call, fields_only(call.args))?;
    change_fields(call, fields, Action::Persist, |found, reply| {
        let outcome = found.map_or(NO_SUCH_FIELD, |(_, deadline)| deadline.map_or(NO_TTL, |_| DONE));
        reply.integer(outcome);
        outcome == DONE
    })
}

fn httl(call: &mut Call, clock: Clock) -> Result {
    let (fields, now) = (type_error_first(call, fields_only(call.args))?, call.db.now);
    call.reply.array(fields.len());
    Ok(call.db.read_hash(call.args.key(), |hash| {
        for field in fields {
            call.reply.integer(match hash.and_then(|hash| hash.deadline(field)) {
                None => NO_SUCH_FIELD,
                Some(None) => NO_TTL,
                Some(Some(deadline)) => clock.amount_rounded_up(deadline, now),
            });
        }
    })?)
}

fn hgetex(call: &mut Call) -> Result {
    let request = Request::parse(call, Grammar::Get, "hgetex");
    let Request { fields, ttl, .. } = type_error_first(call, request)?;
    let action =
        if let Ttl::Until(deadline) = ttl { Action::for_deadline(call, deadline) } else { Action::Persist };
    change_fields(call, fields, action, |found, reply| {
        reply.bulk_or_null(found.map(|(value, _)| value.text()));
        found.is_some_and(|(_, deadline)| match ttl {
            Ttl::Keep => false,
            Ttl::Clear => deadline.is_some(),
            Ttl::Until(_) => true,
        })
    })
}

fn hgetdel(call: &mut Call) -> Result {
    let fields = type_error_first(call, fields_only(call.args))?;
    change_fields(call, fields, Action::Delete, |found, reply| {
        reply.bulk_or_null(found.map(|(value, _)| value.text()));
        found.is_some()
    })
}

fn hsetex(call: &mut Call) -> Result {
    let request = Request::parse(call, Grammar::Set, "hsetex")?;
    let (key, limits, pairs) = (call.args.key(), call.db.settings.limits, request.fields.as_chunks::<2>().0);
    let fields = || pairs.iter().map(|&[field, _]| field);
    if request.key_exists.is_some() || request.fields_exist.is_some() {
        let count = |hash: &mut Hash| fields().filter(|field| hash.get(field).is_some()).count();
        let found = call.db.edit_hash(key, fields(), count)?;
        let is_met = request.key_exists.is_none_or(|exists| exists == found.is_some())
            && request
                .fields_exist
                .is_none_or(|exist| found.unwrap_or(0) == usize::from(exist) * pairs.len());
        if !is_met {
            call.reply.integer(0);
            return Ok(());
        }
    }

    let has_passed = matches!(request.ttl, Ttl::Until(deadline) if call.db.has_passed(deadline));
    let (keeps_a_ttl, is_emptied) = call.db.edit_or_create_hash(key, fields(), |hash| {
        hash.prepare_for(pairs.len(), &limits);
        for [field, value] in pairs {
            match request.ttl {
                _ if has_passed => _ = hash.remove(field),
                Ttl::Clear => _ = hash.insert(field, value, &limits),
                Ttl::Keep => _ = hash.insert_keeping_ttl(field, value, &limits),
                Ttl::Until(deadline) => {
                    hash.insert_keeping_ttl(field, value, &limits);
                    hash.set_deadline(field, deadline);
                }
            }
        }
        (request.ttl == Ttl::Keep && fields().any(|field| hash.deadline(field).is_some()), hash.is_empty())
    })?;
    Change { class: Events::HASH, event: "hset", count: pairs.len(), is_emptied: false }.report(call, key);
    let count = text(pairs.len() as i64);
    match request.ttl {
        _ if has_passed => report(call, Action::Delete, &fields().collect::<Vec<_>>(), is_emptied),
        Ttl::Until(deadline) => {
            call.db.notify(key, Events::HASH, "hexpire");
            propagate(call, &[b"HSETEX", key, b"PXAT", &text(deadline), b"FIELDS", &count], request.fields);
        }
        _ if keeps_a_ttl => propagate(call, &[b"HSETEX", key, b"KEEPTTL", b"FIELDS", &count], request.fields),
        _ => propagate(call, &[b"HSET", key], request.fields),
    }
    call.reply.integer(1);
    Ok(())
}

/// As in Redis, a key of another type is reported before a fault in the arguments.
fn type_error_first<T>(call: &mut Call, parsed: Result<T>) -> Result<T> {
    if parsed.is_err() {
        call.db.read::<Hash>(call.args.key())?;
    }
    parsed
}

/// Replies with an array. For each field, `pick` writes its item and says whether `action` applies to it.
fn change_fields(
    call: &mut Call,
    fields: &[&[u8]],
    action: Action,
    pick: impl Fn(Found, &mut Reply) -> bool,
) -> Result {
    call.reply.array(fields.len());
    let mut changed = smallvec::SmallVec::<[&[u8]; 8]>::new();
    let is_emptied = call.db.edit_hash(call.args.key(), fields.iter().copied(), |hash| {
        for &field in fields {
            if pick(hash.get(field).map(|value| (value, hash.deadline(field))), call.reply) {
                match action {
                    Action::Expire(deadline) => hash.set_deadline(field, deadline),
                    Action::Persist => _ = hash.persist(field),
                    Action::Delete => _ = hash.remove(field),
                }
                changed.push(field);
            }
        }
        hash.is_empty()
    })?;
    match is_emptied {
        None => fields.iter().for_each(|_| _ = pick(None, call.reply)),
        Some(is_emptied) if !changed.is_empty() => report(call, action, &changed, is_emptied),
        Some(_) => {}
    }
    Ok(())
}

/// Raises the event for what was done to these fields, and propagates it.
fn report(call: &mut Call, action: Action, fields: &[&[u8]], is_emptied: bool) {
    let (key, count) = (call.args.key(), text(fields.len() as i64));
    let (event, head): (_, &[&[u8]]) = match action {
        Action::Expire(deadline) => ("hexpire", &[b"HPEXPIREAT", key, &text(deadline), b"FIELDS", &count]),
        Action::Persist => ("hpersist", &[b"HPERSIST", key, b"FIELDS", &count]),
        Action::Delete => ("hdel", &[b"HDEL", key]),
    };
    Change { class: Events::HASH, event, count: fields.len(), is_emptied }.report(call, key);
    propagate(call, head, fields);
}

fn propagate(call: &mut Call, head: &[&[u8]], rest: &[&[u8]]) {
    if call.is_propagating() {
        call.propagate(&[head, rest].concat());
    }
}

fn text(number: i64) -> crate::store::ElementText<'static> {
    Element::Integer(number).text()
}

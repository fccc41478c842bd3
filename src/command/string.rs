//! Commands that read and store whole strings.

use super::expiry::{Clock, apply_deadline, remove_deadline};
use super::{
    Args, Call, Categories, Command, Error, FoundKey, FoundKeys, Group, Handler, KeySpec, Merge, Options,
    Reach, Result,
};
use crate::base::number::parse_integer;
use crate::flags;
use crate::store::{Events, Ttl, UnixMs};

pub(super) const STRING: Command =
    Command { group: Group::String, categories: Categories::STRING, ..Command::DEFAULT };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "get",
        syntax: "key",
        summary: "Reads the string at a key.",
        arity: 2,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(get),
        ..STRING
    },
    Command {
        name: "set",
        syntax: "key value [NX | XX] [GET] [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL]",
        summary: "Stores a string in place of whatever the key holds.",
        arity: -3,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE | VARIABLE_FLAGS))],
        find_keys: Some(set_key),
        run: Handler::Data(set),
        ..STRING
    },
    Command {
        name: "setnx",
        syntax: "key value",
        summary: "Stores a string unless the key exists.",
        arity: 3,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: OW | INSERT))],
        run: Handler::Data(setnx),
        ..STRING
    },
    Command {
        name: "setex",
        syntax: "key seconds value",
        summary: "Stores a string that lives for some seconds.",
        since: "2.0.0",
        arity: 4,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[KeySpec::at(1, flags!(KeyFlags: OW | UPDATE))],
        run: Handler::Data(|call| setex(call, Clock::SECONDS, "setex")),
        ..STRING
    },
    Command {
        name: "psetex",
        syntax: "key milliseconds value",
        summary: "Stores a string that lives for some milliseconds.",
        since: "2.6.0",
        arity: 4,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[KeySpec::at(1, flags!(KeyFlags: OW | UPDATE))],
        run: Handler::Data(|call| setex(call, Clock::MILLIS, "psetex")),
        ..STRING
    },
    Command {
        name: "getset",
        syntax: "key value",
        summary: "Stores a string and gives back the one it replaces.",
        arity: 3,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE))],
        run: Handler::Data(getset),
        ..STRING
    },
    Command {
        name: "getdel",
        syntax: "key",
        summary: "Reads a string and deletes its key.",
        since: "6.2.0",
        arity: 2,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | DELETE))],
        run: Handler::Data(getdel),
        ..STRING
    },
    Command {
        name: "getex",
        syntax: "key [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | PERSIST]",
        summary: "Reads a string and changes its deadline.",
        since: "6.2.0",
        arity: -2,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | UPDATE))],
        run: Handler::Data(getex),
        ..STRING
    },
    Command {
        name: "mget",
        syntax: "key [key ...]",
        summary: "Reads the strings at several keys at one instant.",
        arity: -2,
        flags: flags!(Flags: READONLY | FAST),
        tips: &["request_policy:multi_shard"],
        keys: &[KeySpec::range(1, -1, 1, flags!(KeyFlags: RO | ACCESS))],
        reach: Reach::EachKey(Merge::Array),
        run: Handler::Data(mget),
        ..STRING
    },
    Command {
        name: "mset",
        syntax: "key value [key value ...]",
        summary: "Stores several strings at one instant.",
        since: "1.0.1",
        arity: -3,
        flags: flags!(Flags: WRITE | DENYOOM),
        tips: &["request_policy:multi_shard", "response_policy:all_succeeded"],
        keys: &[KeySpec::range(1, -1, 2, flags!(KeyFlags: OW | UPDATE))],
        reach: Reach::EachKey(Merge::Ok),
        run: Handler::Data(mset),
        ..STRING
    },
    Command {
        name: "msetnx",
        syntax: "key value [key value ...]",
        summary: "Stores several strings if none of the keys exists.",
        since: "1.0.1",
        arity: -3,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[KeySpec::range(1, -1, 2, flags!(KeyFlags: OW | INSERT))],
        run: Handler::Data(msetnx),
        ..STRING
    },
];

fn get(call: &mut Call) -> Result {
    match call.db.string(call.args.key())? {
        Some(text) => text.write_to(call.reply),
        None => call.reply.null(),
    }
    Ok(())
}

fn set(call: &mut Call) -> Result {
    let &[_, key, value] = call.args.0 else { return set_with_options(call) };
    call.db.set_string(key, value, Ttl::Clear);
    call.db.changed(key, Events::STRING, "set");
    call.reply.ok();
    Ok(())
}

#[inline(never)]
fn set_with_options(call: &mut Call) -> Result {
    let (key, value) = (call.args.key(), call.args.get(2));
    let mut options = call.args.options(3);
    let (mut must_exist, mut replies_with_old, mut lifetime) = (None, false, Lifetime::Unstated);
    while !options.is_empty() {
        if must_exist != Some(true) && options.take("NX") {
            must_exist = Some(false);
        } else if must_exist != Some(false) && options.take("XX") {
            must_exist = Some(true);
        } else if options.take("GET") {
            replies_with_old = true;
        } else {
            lifetime.read_option(&mut options, "KEEPTTL")?;
        }
    }
    let ttl = match lifetime {
        Lifetime::Unstated => Ttl::Clear,
        Lifetime::Flagged => Ttl::Keep,
        Lifetime::Timed(clock, amount) => Ttl::Until(deadline(call, clock, amount, "set")?),
    };
    if replies_with_old {
        get_before_writing(call)?;
    }
    let is_allowed = must_exist.is_none_or(|must_exist| must_exist == call.db.get(key).is_some());
    if is_allowed {
        store(call, key, value, ttl);
    }
    match (replies_with_old, is_allowed) {
        (true, _) => {}
        (false, true) => call.reply.ok(),
        (false, false) => call.reply.null(),
    }
    Ok(())
}

/// `SET` reads its key only with `GET`.
fn set_key(args: Args) -> Option<FoundKeys> {
    let reads = (3..args.count()).any(|index| args.is(index, "GET"));
    let flags = if reads { flags!(KeyFlags: RW | ACCESS | UPDATE) } else { flags!(KeyFlags: OW | UPDATE) };
    Some(FoundKeys::from_slice(&[FoundKey { index: 1, flags }]))
}

fn setnx(call: &mut Call) -> Result {
    let is_new = call.db.get(call.args.key()).is_none();
    if is_new {
        store(call, call.args.key(), call.args.get(2), Ttl::Clear);
    }
    call.reply.integer(is_new);
    Ok(())
}

fn setex(call: &mut Call, clock: Clock, command: &str) -> Result {
    let deadline = deadline(call, clock, call.args.get(2), command)?;
    store(call, call.args.key(), call.args.get(3), Ttl::Until(deadline));
    call.reply.ok();
    Ok(())
}

fn getset(call: &mut Call) -> Result {
    get_before_writing(call)?;
    store(call, call.args.key(), call.args.get(2), Ttl::Clear);
    Ok(())
}

fn getdel(call: &mut Call) -> Result {
    if get_before_writing(call)? {
        call.db.delete(call.args.key());
        call.propagate(&[b"DEL", call.args.key()]);
    }
    Ok(())
}

fn getex(call: &mut Call) -> Result {
    let key = call.args.key();
    let (mut options, mut lifetime) = (call.args.options(2), Lifetime::Unstated);
    while !options.is_empty() {
        lifetime.read_option(&mut options, "PERSIST")?;
    }
    let ttl = match lifetime {
        Lifetime::Unstated => Ttl::Keep,
        Lifetime::Flagged => Ttl::Clear,
        Lifetime::Timed(clock, amount) => Ttl::Until(deadline(call, clock, amount, "getex")?),
    };
    if get_before_writing(call)? {
        match ttl {
            Ttl::Keep => {}
            Ttl::Clear => _ = remove_deadline(call, key),
            Ttl::Until(deadline) => apply_deadline(call, key, deadline),
        }
    }
    Ok(())
}

fn mget(call: &mut Call) -> Result {
    let keys = call.args.rest(1);
    call.reply.array(keys.len());
    call.db.visit_keys(keys.as_chunks().0, |db, [key]| match db.string(key) {
        Ok(Some(text)) => text.write_to(call.reply),
        Ok(None) | Err(_) => call.reply.null(),
    });
    Ok(())
}

fn mset(call: &mut Call) -> Result {
    let (pairs, []) = call.args.rest(1).as_chunks() else { return Err(Error::Arity) };
    store_pairs(call, pairs);
    call.reply.ok();
    Ok(())
}

fn msetnx(call: &mut Call) -> Result {
    let (pairs, []) = call.args.rest(1).as_chunks() else { return Err(Error::Arity) };
    let are_new = pairs.iter().all(|[key, _]| call.db.get(key).is_none());
    if are_new {
        store_pairs(call, pairs);
    }
    call.reply.integer(are_new);
    Ok(())
}

fn store_pairs(call: &mut Call, pairs: &[[&[u8]; 2]]) {
    call.db.visit_keys(pairs, |db, [key, value]| {
        db.set_string(key, value, Ttl::Clear);
        db.changed(key, Events::STRING, "set");
    });
}

/// Replies as `GET` does, hit or miss included, and says whether the key exists.
fn get_before_writing(call: &mut Call) -> Result<bool> {
    let counted = std::mem::replace(&mut call.db.counts_lookups, true);
    let result = get(call);
    call.db.counts_lookups = counted;
    result.map(|()| call.db.peek(call.args.key()).is_some())
}

/// Stores a string, and propagates that without conditions or relative times.
fn store(call: &mut Call, key: &[u8], value: &[u8], ttl: Ttl) {
    if let Ttl::Until(deadline) = ttl
        && call.db.has_passed(deadline)
    {
        if call.db.delete(key) {
            call.propagate(&[b"DEL", key]);
        }
        return;
    }
    call.db.set_string(key, value, ttl);
    call.db.changed(key, Events::STRING, "set");
    match ttl {
        Ttl::Clear => call.propagate(&[b"SET", key, value]),
        Ttl::Keep => call.propagate(&[b"SET", key, value, b"KEEPTTL"]),
        Ttl::Until(deadline) => {
            call.db.notify(key, Events::GENERIC, "expire");
            if call.is_propagating() {
                call.propagate(&[
                    b"SET",
                    key,
                    value,
                    b"PXAT",
                    itoa::Buffer::new().format(deadline).as_bytes(),
                ]);
            }
        }
    }
}

/// Unlike `EXPIRE`, these commands take only positive times.
fn deadline(call: &Call, clock: Clock, amount: &[u8], command: &str) -> Result<UnixMs> {
    let amount = parse_integer(amount).ok_or(Error::NotInteger)?;
    clock.deadline(amount, call.db.now).filter(|_| amount > 0).ok_or_else(|| Clock::invalid_time(command))
}

/// What the options of `SET` or `GETEX` say of the deadline. One may be repeated, but not mixed with another.
#[derive(Clone, Copy)]
enum Lifetime<'a> {
    Unstated,
    /// `KEEPTTL` or `PERSIST`.
    Flagged,
    Timed(Clock, &'a [u8]),
}

impl<'a> Lifetime<'a> {
    const CLOCKS: [(&'static str, Clock); 4] = [
        ("EX", Clock::SECONDS),
        ("PX", Clock::MILLIS),
        ("EXAT", Clock::UNIX_SECONDS),
        ("PXAT", Clock::UNIX_MILLIS),
    ];

    fn read_option(&mut self, options: &mut Options<'a>, flag: &str) -> Result {
        let new = match Self::CLOCKS.iter().find(|(word, _)| options.take(word)) {
            Some(&(_, clock)) => Lifetime::Timed(clock, options.value()?),
            None if options.take(flag) => Lifetime::Flagged,
            None => return Err(Error::Syntax),
        };
        match (std::mem::replace(self, new), new) {
            (Lifetime::Unstated, _) | (Lifetime::Flagged, Lifetime::Flagged) => Ok(()),
            (Lifetime::Timed(old, _), Lifetime::Timed(new, _)) if old == new => Ok(()),
            _ => Err(Error::Syntax),
        }
    }
}

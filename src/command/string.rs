//! Commands that read and store whole strings.

mod condition;

use self::condition::Comparison;
use super::expiry::{Clock, apply_deadline, remove_deadline};
use super::generic::overwrite::notify_overwriting;
use super::{
    Args, Call, CallerFlags, Categories, Command, Error, FoundKey, FoundKeys, Group, Handler, KeySpec, Merge,
    Options, Reach, Result,
};
use crate::base::number::parse_integer;
use crate::flags;
use crate::store::{Events, Kind, Ttl, UnixMs};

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
        syntax: "key value [NX | XX | IFEQ ifeq-value | IFNE ifne-value | IFDEQ ifdeq-digest | IFDNE ifdne-digest] \
                 [GET] [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL]",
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
    Command {
        name: "msetex",
        syntax: "numkeys key value [key value ...] [NX | XX] [EX seconds | PX milliseconds | \
                 EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL]",
        summary: "Stores several strings at one instant, with one TTL and one condition for all.",
        since: "8.4.0",
        arity: -4,
        flags: flags!(Flags: WRITE | DENYOOM),
        tips: &["request_policy:multi_shard", "response_policy:all_succeeded"],
        keys: &[KeySpec::counted(1, flags!(KeyFlags: OW | UPDATE))],
        find_keys: Some(msetex_keys),
        run: Handler::Data(msetex),
        ..STRING
    },
    Command {
        name: "digest",
        syntax: "key",
        summary: "Gives the hash of a string that IFDEQ and IFDNE compare.",
        since: "8.4.0",
        arity: 2,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(condition::digest),
        ..STRING
    },
    Command {
        name: "delex",
        syntax: "key [IFEQ ifeq-value | IFNE ifne-value | IFDEQ ifdeq-digest | IFDNE ifdne-digest]",
        summary: "Deletes a key; with a condition, only if its string meets that.",
        since: "8.4.0",
        arity: -2,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | DELETE | VARIABLE_FLAGS))],
        find_keys: Some(condition::delex_key),
        run: Handler::Data(condition::delex),
        ..STRING
    },
    Command {
        name: "delifeq",
        syntax: "key value",
        summary: "Deletes a key if it holds this string.",
        since: "9.0.0",
        arity: 3,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RM | DELETE))],
        run: Handler::Data(condition::delifeq),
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
    notify_overwriting(call.db, key, Kind::String);
    call.db.set_string(key, value, Ttl::Clear);
    call.db.changed(key, Events::STRING, "set");
    call.reply.ok();
    Ok(())
}

#[inline(never)]
fn set_with_options(call: &mut Call) -> Result {
    let (key, value) = (call.args.key(), call.args.get(2));
    let mut options = call.args.options(3);
    let (mut must_exist, mut comparison) = (None, None);
    let (mut replies_with_old, mut lifetime) = (false, Lifetime::Unstated);
    // Redis lets further conditions follow a comparison, and passes them on.
    let is_replayed = call.caller.flags.contains(CallerFlags::REPLAYED);
    while !options.is_empty() {
        if options.take("GET") {
            replies_with_old = true;
        } else if let Some(new) = Comparison::take(&mut options) {
            if (comparison.replace(new).is_some() || must_exist.is_some()) && !is_replayed {
                return Err(Error::Syntax);
            }
        } else if !((comparison.is_none() || is_replayed) && read_existence(&mut must_exist, &mut options)) {
            lifetime.read_option(&mut options, "KEEPTTL")?;
        }
    }
    let ttl = lifetime.when_storing(call, "set")?;
    if replies_with_old {
        get_before_writing(call)?;
    }
    let mut is_allowed = must_exist.is_none_or(|must_exist| must_exist == call.db.get(key).is_some());
    if let Some(comparison) = comparison {
        is_allowed &= comparison.holds_for(call.db.string(key)?.as_deref())?;
    }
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

/// Says whether the next option was `NX` or `XX`, and does not contradict an earlier one.
fn read_existence(must_exist: &mut Option<bool>, options: &mut Options) -> bool {
    let found = [("NX", false), ("XX", true)]
        .into_iter()
        .find(|&(word, exists)| *must_exist != Some(!exists) && options.take(word));
    found.map(|(_, exists)| *must_exist = Some(exists)).is_some()
}

/// `SET` shows its key's value only with `GET`, and looks at it only with that or a comparison.
fn set_key(args: Args) -> Option<FoundKeys> {
    let flags = if (3..args.count()).any(|index| args.is(index, "GET")) {
        flags!(KeyFlags: RW | ACCESS | UPDATE)
    } else if (3..args.count()).any(|index| Comparison::is_named_at(args, index)) {
        flags!(KeyFlags: RW | UPDATE)
    } else {
        flags!(KeyFlags: OW | UPDATE)
    };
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

fn msetex(call: &mut Call) -> Result {
    let count = call.args.integer(1).ok().filter(|count| (1..=i32::MAX.into()).contains(count));
    let words = 2 * count.ok_or(Error::plain("invalid numkeys value or out of range"))? as usize;
    let pairs = call.args.rest(2).get(..words).ok_or(Error::Syntax)?.as_chunks().0;
    let (mut options, mut must_exist, mut lifetime) =
        (call.args.options(2 + words), None, Lifetime::Unstated);
    while !options.is_empty() {
        if !read_existence(&mut must_exist, &mut options) {
            // Masters make only the last of several times absolute.
            if call.caller.flags.contains(CallerFlags::REPLAYED) {
                lifetime = Lifetime::Unstated;
            }
            lifetime.read_option(&mut options, "KEEPTTL")?;
        }
    }
    let ttl = lifetime.when_storing(call, "msetex")?;
    let is_allowed = must_exist
        .is_none_or(|must_exist| pairs.iter().all(|[key, _]| must_exist == call.db.get(key).is_some()));
    if is_allowed {
        pairs.iter().for_each(|[key, value]| store(call, key, value, ttl));
    }
    call.reply.integer(is_allowed);
    Ok(())
}

/// A count, then that many keys, each followed by its value.
fn msetex_keys(args: Args) -> Option<FoundKeys> {
    let count = usize::try_from(args.integer(1).ok()?).ok()?;
    let key = |number| FoundKey { index: 2 + 2 * number, flags: flags!(KeyFlags: OW | UPDATE) };
    // As on Valkey, the last value need not be there yet for the keys to be known.
    (1..=(args.count() - 1) / 2).contains(&count).then(|| (0..count).map(key).collect())
}

fn store_pairs(call: &mut Call, pairs: &[[&[u8]; 2]]) {
    call.db.visit_keys(pairs, |db, [key, value]| {
        notify_overwriting(db, key, Kind::String);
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
    notify_overwriting(call.db, key, Kind::String);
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

/// What the options of `SET`, `MSETEX` or `GETEX` say of the deadline. One may be repeated, but not mixed with another.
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

    fn when_storing(self, call: &Call, command: &str) -> Result<Ttl> {
        Ok(match self {
            Lifetime::Unstated => Ttl::Clear,
            Lifetime::Flagged => Ttl::Keep,
            Lifetime::Timed(clock, amount) => Ttl::Until(deadline(call, clock, amount, command)?),
        })
    }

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

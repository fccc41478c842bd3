//! Commands that set, read and remove a key's deadline.

use super::generic::GENERIC;
use super::{Call, Command, Error, Handler, KeySpec, Result};
use crate::flags;
use crate::store::{Entry, Events, UnixMs};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "expire",
        syntax: "key seconds [NX | XX | GT | LT]",
        summary: "Has a key expire after some seconds.",
        arity: -3,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(|call| expire(call, Clock::SECONDS, "expire")),
        ..GENERIC
    },
    Command {
        name: "pexpire",
        syntax: "key milliseconds [NX | XX | GT | LT]",
        summary: "Has a key expire after some milliseconds.",
        since: "2.6.0",
        arity: -3,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(|call| expire(call, Clock::MILLIS, "pexpire")),
        ..GENERIC
    },
    Command {
        name: "expireat",
        syntax: "key unix-time-seconds [NX | XX | GT | LT]",
        summary: "Has a key expire at a Unix time in seconds.",
        since: "1.2.0",
        arity: -3,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(|call| expire(call, Clock::UNIX_SECONDS, "expireat")),
        ..GENERIC
    },
    Command {
        name: "pexpireat",
        syntax: "key unix-time-milliseconds [NX | XX | GT | LT]",
        summary: "Has a key expire at a Unix time in milliseconds.",
        since: "2.6.0",
        arity: -3,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(|call| expire(call, Clock::UNIX_MILLIS, "pexpireat")),
        ..GENERIC
    },
    Command {
        name: "ttl",
        syntax: "key",
        summary: "Tells how many seconds a key has left.",
        arity: 2,
        flags: flags!(Flags: READONLY | FAST),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| ttl(call, Clock::SECONDS)),
        ..GENERIC
    },
    Command {
        name: "pttl",
        syntax: "key",
        summary: "Tells how many milliseconds a key has left.",
        since: "2.6.0",
        arity: 2,
        flags: flags!(Flags: READONLY | FAST),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| ttl(call, Clock::MILLIS)),
        ..GENERIC
    },
    Command {
        name: "expiretime",
        syntax: "key",
        summary: "Tells a key's deadline as a Unix time in seconds.",
        since: "7.0.0",
        arity: 2,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| ttl(call, Clock::UNIX_SECONDS)),
        ..GENERIC
    },
    Command {
        name: "pexpiretime",
        syntax: "key",
        summary: "Tells a key's deadline as a Unix time in milliseconds.",
        since: "7.0.0",
        arity: 2,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| ttl(call, Clock::UNIX_MILLIS)),
        ..GENERIC
    },
    Command {
        name: "persist",
        syntax: "key",
        summary: "Takes away a key's deadline.",
        since: "2.2.0",
        arity: 2,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(persist),
        ..GENERIC
    },
];

/// How a command counts time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Clock {
    unit_ms: i64,
    from_now: bool,
}

impl Clock {
    pub const SECONDS: Clock = Clock { unit_ms: 1000, from_now: true };
    pub const MILLIS: Clock = Clock { unit_ms: 1, from_now: true };
    pub const UNIX_SECONDS: Clock = Clock { unit_ms: 1000, from_now: false };
    pub const UNIX_MILLIS: Clock = Clock { unit_ms: 1, from_now: false };

    /// `None` if it is too far off to be represented.
    pub fn deadline(self, amount: i64, now: UnixMs) -> Option<UnixMs> {
        amount.checked_mul(self.unit_ms)?.checked_add(self.origin(now))
    }

    pub fn invalid_time(command: &str) -> Error {
        Error::plain(format!("invalid expire time in '{command}' command"))
    }

    /// To the nearest unit.
    fn amount(self, deadline: UnixMs, now: UnixMs) -> i64 {
        deadline.saturating_sub(self.origin(now)).max(0).saturating_add(self.unit_ms / 2) / self.unit_ms
    }

    /// As Redis tells the TTL of a hash's field.
    pub fn amount_rounded_up(self, deadline: UnixMs, now: UnixMs) -> i64 {
        deadline.saturating_sub(self.origin(now)).max(0).saturating_add(self.unit_ms - 1) / self.unit_ms
    }

    fn origin(self, now: UnixMs) -> UnixMs {
        if self.from_now { now } else { 0 }
    }
}

fn expire(call: &mut Call, clock: Clock, command: &str) -> Result {
    let key = call.args.key();
    let condition = Condition::parse(call.args.rest(3))?;
    let deadline =
        clock.deadline(call.args.integer(2)?, call.db.now).ok_or_else(|| Clock::invalid_time(command))?;
    let applies = call.db.get(key).is_some_and(|entry| condition.allows(entry.deadline(), deadline));
    if applies {
        apply_deadline(call, key, deadline);
    }
    call.reply.integer(applies);
    Ok(())
}

fn ttl(call: &mut Call, clock: Clock) -> Result {
    let amount = match call.db.inspect(call.args.key()).map(Entry::deadline) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => clock.amount(deadline, call.db.now),
    };
    call.reply.integer(amount);
    Ok(())
}

fn persist(call: &mut Call) -> Result {
    let had_deadline = remove_deadline(call, call.args.key());
    call.reply.integer(had_deadline);
    Ok(())
}

/// Gives an existing key a deadline, or deletes it if that has passed.
pub(super) fn apply_deadline(call: &mut Call, key: &[u8], deadline: UnixMs) {
    if call.db.has_passed(deadline) {
        call.db.delete(key);
        call.propagate(&[b"DEL", key]);
    } else {
        call.db.set_deadline(key, Some(deadline));
        call.db.changed(key, Events::GENERIC, "expire");
        call.propagate(&[b"PEXPIREAT", key, itoa::Buffer::new().format(deadline).as_bytes()]);
    }
}

/// Says whether the key had one.
pub(super) fn remove_deadline(call: &mut Call, key: &[u8]) -> bool {
    let had_deadline = call.db.get(key).is_some_and(Entry::has_deadline);
    if had_deadline {
        call.db.set_deadline(key, None);
        call.db.changed(key, Events::GENERIC, "persist");
        call.propagate(&[b"PERSIST", key]);
    }
    had_deadline
}

bitflags::bitflags! {
    #[derive(Clone, Copy, PartialEq)]
    pub(super) struct Condition: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
    }
}

impl Condition {
    pub fn named(option: &[u8]) -> Option<Condition> {
        let known =
            Condition::all().iter_names().find(|(name, _)| option.eq_ignore_ascii_case(name.as_bytes()));
        known.map(|(_, condition)| condition)
    }

    fn parse(options: &[&[u8]]) -> Result<Condition> {
        let mut condition = Condition::empty();
        for option in options {
            condition |= Condition::named(option)
                .ok_or_else(|| Error::quoting("ERR Unsupported option ", option, ""))?;
        }
        if condition.contains(Condition::NX) && condition.intersects(!Condition::NX) {
            return Err(Error::plain("NX and XX, GT or LT options at the same time are not compatible"));
        }
        if condition.contains(Condition::GT | Condition::LT) {
            return Err(Error::plain("GT and LT options at the same time are not compatible"));
        }
        Ok(condition)
    }

    /// A key without a deadline counts as having an infinitely late one.
    pub fn allows(self, old: Option<UnixMs>, new: UnixMs) -> bool {
        let mut met = if old.is_some() { Condition::XX } else { Condition::NX };
        met.set(Condition::GT, old.is_some_and(|old| new > old));
        met.set(Condition::LT, old.is_none_or(|old| new < old));
        met.contains(self)
    }
}

//! Commands that carry a value as a payload, in the snapshot's encoding.

use super::generic::GENERIC;
use super::generic::overwrite::notify_overwritten;
use super::{Args, Call, Command, Error, Handler, KeySpec, Result};
use crate::flags;
use crate::persistence::{dump, field_ttls};
use crate::store::Events;

const RESTORE: Command = Command {
    name: "restore",
    syntax: "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
    summary: "Makes a key from a payload that DUMP gave.",
    since: "2.6.0",
    arity: -4,
    flags: flags!(Flags: WRITE | DENYOOM),
    categories: flags!(Categories: KEYSPACE | DANGEROUS),
    keys: &[KeySpec::at(1, flags!(KeyFlags: OW | UPDATE))],
    run: Handler::Data(restore),
    ..GENERIC
};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "dump",
        syntax: "key",
        summary: "Gives a key's value as a payload for RESTORE.",
        since: "2.6.0",
        arity: 2,
        flags: flags!(Flags: READONLY),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(dump),
        ..GENERIC
    },
    RESTORE,
    Command {
        name: "restore-asking",
        summary: "RESTORE into a slot that is being imported; MIGRATE sends it.",
        since: "3.0.0",
        group: super::Group::Server,
        flags: flags!(Flags: WRITE | DENYOOM | ASKING),
        ..RESTORE
    },
];

fn dump(call: &mut Call) -> Result {
    match call.db.get(call.args.key()) {
        Some(entry) => call.reply.bulk_shared(&dump::of_entry(entry, true).into()),
        None => call.reply.null(),
    }
    Ok(())
}

#[derive(Default)]
struct RestoreOptions {
    replaces: bool,
    is_absolute: bool,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl RestoreOptions {
    fn parse(args: Args) -> Result<RestoreOptions> {
        let (mut parsed, mut options) = (RestoreOptions::default(), args.options(4));
        while !options.is_empty() {
            if options.take("REPLACE") {
                parsed.replaces = true;
            } else if options.take("ABSTTL") {
                parsed.is_absolute = true;
            } else if parsed.frequency.is_none() && options.take_with("IDLETIME", 1) {
                let seconds = u64::try_from(options.integer()?).ok();
                parsed.idle_seconds =
                    Some(seconds.ok_or(Error::plain("Invalid IDLETIME value, must be >= 0"))?);
            } else if parsed.idle_seconds.is_none() && options.take_with("FREQ", 1) {
                let frequency = u8::try_from(options.integer()?);
                parsed.frequency =
                    Some(frequency.map_err(|_| Error::plain("Invalid FREQ value, must be >= 0 and <= 255"))?);
            } else {
                return Err(Error::Syntax);
            }
        }
        Ok(parsed)
    }
}

fn restore(call: &mut Call) -> Result {
    let (key, options) = (call.args.key(), RestoreOptions::parse(call.args)?);
    if !options.replaces && call.db.get(key).is_some() {
        return Err(Error::coded("BUSYKEY Target key name already exists."));
    }
    let deadline = match call.args.integer(2)? {
        ..0 => return Err(Error::plain("Invalid TTL value, must be >= 0")),
        0 => None,
        time if options.is_absolute => Some(time),
        time => Some(time.saturating_add(call.db.now)),
    };
    let entry = dump::to_entry(call.args.get(3), key, deadline, &call.db.settings.limits)
        .map_err(|why| Error::plain(why.to_string()))?;
    call.reply.ok();

    if deadline.is_some_and(|deadline| call.db.has_passed(deadline)) {
        if call.db.delete(key) {
            call.propagate(&[b"DEL", key]);
        }
        return Ok(());
    }
    // Redis and Valkey refuse each other's payloads of field TTLs, so those are propagated as commands.
    let with_field_ttls = (call.is_propagating() && entry.hash_with_ttls().is_some()).then(|| entry.clone());
    let is_converted =
        call.is_propagating() && (with_field_ttls.is_some() || dump::is_of_later_version(call.args.get(3)));
    let converted =
        is_converted.then(|| dump::of_entry(entry.without_field_ttls().as_ref().unwrap_or(&entry), true));
    let (replaced, kind) = (call.db.peek(key).map(|old| old.kind()), entry.kind());
    call.db.remove(key);
    call.db.insert(entry);
    if let Some(entry) = call.db.peek(key) {
        entry.set_access(call.db.settings.recording.restored(
            call.db.now,
            options.idle_seconds,
            options.frequency,
        ));
    }
    call.db.changed(key, Events::GENERIC, "restore");
    notify_overwritten(call.db, key, replaced, kind);
    let was_relative = deadline.filter(|_| !options.is_absolute && call.is_propagating());
    if was_relative.is_some() || converted.is_some() {
        let (mut digits, mut args) = (itoa::Buffer::new(), call.args.0.to_vec());
        if let Some(deadline) = was_relative {
            args[2] = digits.format(deadline).as_bytes();
            args.push(b"ABSTTL");
        }
        args[3] = converted.as_deref().unwrap_or(args[3]);
        call.propagate(&args);
    }
    with_field_ttls.map_or(Ok(()), |entry| {
        field_ttls::send_commands(&entry, |words| {
            call.propagate(words);
            Ok(())
        })
    })
}

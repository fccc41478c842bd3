//! Commands on streams and their consumer groups.

mod claim;
mod follow;
mod group;
mod idempotency;
mod ids;
mod info;
mod pending;
mod read;
mod references;
mod write;

use super::{Call, CallerFlags, Categories, Command, Find, Group, Handler, KeySpec};
use crate::flags;

const STREAM: Command =
    Command { since: "5.0.0", group: Group::Stream, categories: Categories::STREAM, ..Command::DEFAULT };
const CONTAINER: Command = Command { categories: Categories::empty(), ..STREAM };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "xadd",
        syntax: "key [NOMKSTREAM] [KEEPREF | DELREF | ACKED] [IDMPAUTO pid | IDMP pid iid] \
                 [<MAXLEN | MINID> [= | ~] threshold [LIMIT count]] <* | id> field value [field value ...]",
        summary: "Appends an entry to a stream, and may trim it.",
        arity: -5,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(write::xadd),
        ..STREAM
    },
    Command {
        name: "xtrim",
        syntax: "key <MAXLEN | MINID> [= | ~] threshold [LIMIT count] [KEEPREF | DELREF | ACKED]",
        summary: "Removes a stream's oldest entries.",
        arity: -4,
        flags: flags!(Flags: WRITE),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | DELETE))],
        run: Handler::Data(write::xtrim),
        ..STREAM
    },
    Command {
        name: "xdel",
        syntax: "key id [id ...]",
        summary: "Removes entries from a stream by ID.",
        arity: -3,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | DELETE))],
        run: Handler::Data(write::xdel),
        ..STREAM
    },
    Command {
        name: "xdelex",
        syntax: "key [KEEPREF | DELREF | ACKED] IDS numids id [id ...]",
        summary: "Removes entries by ID, with a choice of what to do about groups that still need them.",
        since: "8.2.0",
        arity: -5,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | DELETE))],
        run: Handler::Data(references::xdelex),
        ..STREAM
    },
    Command {
        name: "xackdel",
        syntax: "key group [KEEPREF | DELREF | ACKED] IDS numids id [id ...]",
        summary: "Takes entries off a group's pending list and removes them from the stream.",
        since: "8.2.0",
        arity: -6,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE | DELETE))],
        run: Handler::Data(references::xackdel),
        ..STREAM
    },
    Command {
        name: "xcfgset",
        syntax: "key [IDMP-DURATION duration] [IDMP-MAXSIZE maxsize]",
        summary: "Sets for how long, and how many of, each producer's messages a stream remembers.",
        since: "8.6.0",
        arity: -2,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(idempotency::xcfgset),
        ..STREAM
    },
    Command {
        name: "xidmprecord",
        syntax: "key pid iid stream-id",
        summary: "Remembers an existing entry as a producer's message.",
        since: "8.6.2",
        arity: 5,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(idempotency::xidmprecord),
        ..STREAM
    },
    Command {
        name: "xsetid",
        syntax: "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]",
        summary: "Sets what a stream remembers of past entries.",
        arity: -3,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(write::xsetid),
        ..STREAM
    },
    Command {
        name: "xlen",
        syntax: "key",
        summary: "Counts a stream's entries.",
        arity: 2,
        flags: flags!(Flags: READONLY | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO))],
        run: Handler::Data(read::xlen),
        ..STREAM
    },
    Command {
        name: "xrange",
        syntax: "key start end [COUNT count]",
        summary: "Reads the entries between two IDs, oldest first.",
        arity: -4,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(read::xrange),
        ..STREAM
    },
    Command {
        name: "xrevrange",
        syntax: "key end start [COUNT count]",
        summary: "Reads the entries between two IDs, newest first.",
        arity: -4,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(read::xrevrange),
        ..STREAM
    },
    Command {
        name: "xread",
        syntax: "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]",
        summary: "Reads the entries after given IDs, and may wait for some.",
        arity: -4,
        flags: flags!(Flags: READONLY | BLOCKING),
        keys: &[streams_from(1)],
        find_keys: Some(follow::stream_keys),
        run: Handler::Data(follow::xread),
        ..STREAM
    },
    Command {
        name: "xreadgroup",
        syntax: "GROUP group consumer [COUNT count] [BLOCK milliseconds] [CLAIM min-idle-time] [NOACK] \
                 STREAMS key [key ...] id [id ...]",
        summary: "Takes new entries for a group's consumer, or reads its pending ones again.",
        arity: -7,
        flags: flags!(Flags: WRITE | BLOCKING),
        keys: &[streams_from(4)],
        find_keys: Some(follow::stream_keys),
        run: Handler::Data(follow::xreadgroup),
        ..STREAM
    },
    Command {
        name: "xack",
        syntax: "key group id [id ...]",
        summary: "Takes entries off a group's pending list.",
        arity: -4,
        flags: flags!(Flags: WRITE | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(pending::xack),
        ..STREAM
    },
    Command {
        name: "xpending",
        syntax: "key group [[IDLE min-idle-time] start end count [consumer]]",
        summary: "Sums up or lists a group's unacknowledged entries.",
        arity: -3,
        flags: flags!(Flags: READONLY),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(pending::xpending),
        ..STREAM
    },
    Command {
        name: "xclaim",
        syntax: "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]",
        summary: "Hands the named pending entries to another consumer.",
        arity: -6,
        flags: flags!(Flags: WRITE | FAST),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(claim::xclaim),
        ..STREAM
    },
    Command {
        name: "xautoclaim",
        syntax: "key group consumer min-idle-time start [COUNT count] [JUSTID]",
        summary: "Hands idle pending entries to another consumer, from a cursor on.",
        since: "6.2.0",
        arity: -6,
        flags: flags!(Flags: WRITE | FAST),
        tips: &["nondeterministic_output"],
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | DELETE))],
        run: Handler::Data(claim::xautoclaim),
        ..STREAM
    },
    Command {
        name: "xgroup",
        summary: "Manages consumer groups.",
        subcommands: group::SUBCOMMANDS,
        ..CONTAINER
    },
    Command {
        name: "xinfo",
        summary: "Describes streams and their groups.",
        subcommands: info::SUBCOMMANDS,
        ..CONTAINER
    },
];

/// Whether the command comes from the master or from the AOF.
fn is_replayed(call: &Call) -> bool {
    call.caller.flags.contains(CallerFlags::REPLAYED)
}

/// The first half of what follows `STREAMS`.
const fn streams_from(index: isize) -> KeySpec {
    KeySpec {
        find: Find::Range { last: -1, step: 1, limit: 2 },
        ..KeySpec::after("STREAMS", index, flags!(KeyFlags: RO | ACCESS))
    }
}

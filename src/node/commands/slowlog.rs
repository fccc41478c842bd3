//! `SLOWLOG`: the latest commands that were slow.

use crate::command::{Call, Command, Error, Flags, Group, Handler, Result};
use crate::engine::context::Shard;
use crate::flags;

const DEFAULT_COUNT: usize = 10;

const SLOWLOG: Command = Command {
    group: Group::Server,
    since: "2.2.12",
    arity: 2,
    flags: flags!(Flags: ADMIN | LOADING | STALE),
    ..Command::DEFAULT
};

pub const COMMANDS: &[Command] = &[Command {
    name: "slowlog",
    summary: "Shows the commands that ran for longer than slowlog-log-slower-than.",
    arity: -2,
    flags: Flags::empty(),
    subcommands: &[
        Command {
            name: "get",
            syntax: "[count]",
            summary: "Gives the newest entries: 10, or this many, or with -1 all.",
            arity: -2,
            tips: &["request_policy:all_nodes", "nondeterministic_output"],
            run: Handler::Shard(get),
            ..SLOWLOG
        },
        Command {
            name: "len",
            summary: "Counts the entries.",
            tips: &["request_policy:all_nodes", "response_policy:agg_sum", "nondeterministic_output"],
            run: Handler::Shard(len),
            ..SLOWLOG
        },
        Command {
            name: "reset",
            summary: "Drops all entries.",
            tips: &["request_policy:all_nodes", "response_policy:all_succeeded"],
            run: Handler::Shard(reset),
            ..SLOWLOG
        },
    ],
    ..SLOWLOG
}];

fn get(call: &mut Call, shard: &mut Shard) -> Result {
    let count = match call.args.count() {
        2 => DEFAULT_COUNT,
        3 => match call.args.integer(2) {
            Ok(count @ -1..) => usize::try_from(count).unwrap_or(usize::MAX),
            _ => return Err(Error::plain("count should be greater than or equal to -1")),
        },
        _ => {
            let before = "ERR unknown subcommand or wrong number of arguments for '";
            return Err(Error::quoting(before, call.args.get(1), "'. Try SLOWLOG HELP."));
        }
    };
    let log = shard.node.diagnostics.slowlog.lock();
    call.reply.array(log.entries().len().min(count));
    for entry in log.entries().iter().take(count) {
        call.reply.array(6);
        call.reply.integer(entry.id);
        call.reply.integer(entry.unix_seconds);
        call.reply.integer(entry.took.as_micros() as u64);
        call.reply.bulks(&entry.args);
        call.reply.bulk(&entry.address);
        call.reply.bulk(&entry.client_name);
    }
    Ok(())
}

fn len(call: &mut Call, shard: &mut Shard) -> Result {
    call.reply.integer(shard.node.diagnostics.slowlog.lock().entries().len());
    Ok(())
}

fn reset(call: &mut Call, shard: &mut Shard) -> Result {
    shard.node.diagnostics.slowlog.lock().clear();
    call.reply.ok();
    Ok(())
}

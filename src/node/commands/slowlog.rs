//! `SLOWLOG` and `COMMANDLOG`: the latest commands that were slow, or had a large request or reply.

use crate::command::{Args, Call, Command, Error, Flags, Group, Handler, Result};
use crate::engine::context::Shard;
use crate::engine::state::slowlog::LogKind;
use crate::flags;

const DEFAULT_COUNT: usize = 10;

const SLOWLOG: Command = Command {
    group: Group::Server,
    since: "2.2.12",
    arity: 2,
    flags: flags!(Flags: ADMIN | LOADING | STALE),
    ..Command::DEFAULT
};

pub const COMMANDS: &[Command] = &[SLOW_ONLY, OF_EACH_KIND];

const SLOW_ONLY: Command = Command {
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
            run: Handler::Shard(|call, shard| len(call, shard, LogKind::Slow)),
            ..SLOWLOG
        },
        Command {
            name: "reset",
            summary: "Drops all entries.",
            tips: &["request_policy:all_nodes", "response_policy:all_succeeded"],
            run: Handler::Shard(|call, shard| reset(call, shard, LogKind::Slow)),
            ..SLOWLOG
        },
    ],
    ..SLOWLOG
};

const COMMANDLOG: Command = Command { since: "8.1.0", arity: 3, ..SLOWLOG };

const OF_EACH_KIND: Command = Command {
    name: "commandlog",
    summary: "Shows the commands that were slow, or had a large request or reply.",
    arity: -2,
    flags: Flags::empty(),
    subcommands: &[
        Command {
            name: "get",
            syntax: "count (SLOW | LARGE-REQUEST | LARGE-REPLY)",
            summary: "Gives the newest entries of one log: this many, or with -1 all.",
            arity: 4,
            tips: &["request_policy:all_nodes", "nondeterministic_output"],
            run: Handler::Shard(get_of_kind),
            ..COMMANDLOG
        },
        Command {
            name: "len",
            syntax: "(SLOW | LARGE-REQUEST | LARGE-REPLY)",
            summary: "Counts the entries of one log.",
            tips: &["request_policy:all_nodes", "response_policy:agg_sum", "nondeterministic_output"],
            run: Handler::Shard(|call, shard| len(call, shard, kind_at(call.args, 2)?)),
            ..COMMANDLOG
        },
        Command {
            name: "reset",
            syntax: "(SLOW | LARGE-REQUEST | LARGE-REPLY)",
            summary: "Drops all entries of one log.",
            tips: &["request_policy:all_nodes", "response_policy:all_succeeded"],
            run: Handler::Shard(|call, shard| reset(call, shard, kind_at(call.args, 2)?)),
            ..COMMANDLOG
        },
    ],
    ..COMMANDLOG
};

fn kind_at(args: Args, index: usize) -> Result<LogKind> {
    let kinds = [
        ("slow", LogKind::Slow),
        ("large-request", LogKind::LargeRequest),
        ("large-reply", LogKind::LargeReply),
    ];
    let kind = kinds.into_iter().find(|(name, _)| args.is(index, name)).map(|(_, kind)| kind);
    kind.ok_or(Error::plain("type should be one of the following: slow, large-request, large-reply"))
}

fn wanted_count(args: Args) -> Result<usize> {
    match args.integer(2) {
        Ok(count @ -1..) => Ok(usize::try_from(count).unwrap_or(usize::MAX)),
        _ => Err(Error::plain("count should be greater than or equal to -1")),
    }
}

fn get_of_kind(call: &mut Call, shard: &mut Shard) -> Result {
    let count = wanted_count(call.args)?;
    write_entries(call, shard, kind_at(call.args, 3)?, count)
}

fn get(call: &mut Call, shard: &mut Shard) -> Result {
    let count = match call.args.count() {
        2 => DEFAULT_COUNT,
        3 => wanted_count(call.args)?,
        _ => {
            let before = "ERR unknown subcommand or wrong number of arguments for '";
            return Err(Error::quoting(before, call.args.get(1), "'. Try SLOWLOG HELP."));
        }
    };
    write_entries(call, shard, LogKind::Slow, count)
}

fn write_entries(call: &mut Call, shard: &Shard, kind: LogKind, count: usize) -> Result {
    let log = shard.node.diagnostics.command_log(kind).lock();
    call.reply.array(log.entries().len().min(count));
    for entry in log.entries().iter().take(count) {
        call.reply.array(6);
        call.reply.integer(entry.id);
        call.reply.integer(entry.unix_seconds);
        call.reply.integer(entry.amount);
        call.reply.bulks(&entry.args);
        call.reply.bulk(&entry.address);
        call.reply.bulk(&entry.client_name);
    }
    Ok(())
}

fn len(call: &mut Call, shard: &Shard, kind: LogKind) -> Result {
    call.reply.integer(shard.node.diagnostics.command_log(kind).lock().entries().len());
    Ok(())
}

fn reset(call: &mut Call, shard: &Shard, kind: LogKind) -> Result {
    shard.node.diagnostics.command_log(kind).lock().clear();
    call.reply.ok();
    Ok(())
}

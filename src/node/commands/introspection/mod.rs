//! `COMMAND`: the command table as clients see it, from which they route requests and offer hints.

mod docs;
mod info;

use crate::base::glob;
use crate::command::{
    Args, Call, Categories, Command, Error, Flags, Group, Handler, KeyFlags, Registered, Result,
};
use crate::engine::context::Shard;
use crate::flags;

const ABOUT_COMMANDS: Command = Command {
    since: "2.8.13",
    group: Group::Server,
    flags: flags!(Flags: LOADING | STALE),
    categories: Categories::CONNECTION,
    ..Command::DEFAULT
};

const UNORDERED: &[&str] = &["nondeterministic_output_order"];

pub const COMMANDS: &[Command] = &[Command {
    name: "command",
    summary: "Describes every command.",
    arity: -1,
    tips: UNORDERED,
    run: Handler::Shard(describe),
    subcommands: SUBCOMMANDS,
    ..ABOUT_COMMANDS
}];

const SUBCOMMANDS: &[Command] = &[
    Command {
        name: "count",
        summary: "Counts the commands.",
        arity: 2,
        run: Handler::Shard(count),
        ..ABOUT_COMMANDS
    },
    Command {
        name: "info",
        syntax: "[command-name ...]",
        summary: "Gives the arity, flags and key positions of the named commands, or of all.",
        tips: UNORDERED,
        run: Handler::Shard(describe),
        ..ABOUT_COMMANDS
    },
    Command {
        name: "docs",
        syntax: "[command-name ...]",
        summary: "Gives the purpose and the arguments of the named commands, or of all.",
        since: "7.0.0",
        tips: UNORDERED,
        run: Handler::Shard(document),
        ..ABOUT_COMMANDS
    },
    Command {
        name: "list",
        syntax: "[FILTERBY <MODULE module-name | ACLCAT category | PATTERN pattern>]",
        summary: "Names the commands and subcommands.",
        since: "7.0.0",
        tips: UNORDERED,
        run: Handler::Shard(list),
        ..ABOUT_COMMANDS
    },
    Command {
        name: "getkeys",
        syntax: "command [arg ...]",
        summary: "Picks out the keys of a request.",
        arity: -3,
        run: Handler::Shard(|call, shard| getkeys(call, shard, false)),
        ..ABOUT_COMMANDS
    },
    Command {
        name: "getkeysandflags",
        syntax: "command [arg ...]",
        summary: "Picks out the keys of a request, with what it does to each.",
        since: "7.0.0",
        arity: -3,
        run: Handler::Shard(|call, shard| getkeys(call, shard, true)),
        ..ABOUT_COMMANDS
    },
];

fn count(call: &mut Call, shard: &mut Shard) -> Result {
    call.reply.integer(shard.node.commands.commands().len());
    Ok(())
}

fn describe(call: &mut Call, shard: &mut Shard) -> Result {
    let commands = chosen(call.args, shard);
    call.reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => info::write(call.reply, command),
            None => call.reply.null(),
        }
    }
    Ok(())
}

fn document(call: &mut Call, shard: &mut Shard) -> Result {
    let commands: Vec<_> = chosen(call.args, shard).into_iter().flatten().collect();
    docs::write_all(call.reply, commands.into_iter());
    Ok(())
}

/// The commands named after the subcommand, or all if none is.
fn chosen(args: Args, shard: &Shard) -> Vec<Option<&'static Registered>> {
    let registry = &shard.node.commands;
    match args.rest(2) {
        [] => registry.commands().iter().map(Some).collect(),
        names => names.iter().map(|name| registry.by_full_name(name)).collect(),
    }
}

fn list(call: &mut Call, shard: &mut Shard) -> Result {
    let args = call.args;
    let mut commands: Vec<_> = shard.node.commands.all().collect();
    match args.rest(2) {
        [] => {}
        _ if args.count() != 5 || !args.is(2, "FILTERBY") => return Err(Error::Syntax),
        _ if args.is(3, "MODULE") => commands.clear(),
        _ if args.is(3, "ACLCAT") => {
            commands.retain(|command| command.categories.iter_names().any(|(name, _)| args.is(4, name)));
        }
        _ if args.is(3, "PATTERN") => {
            commands.retain(|command| glob::matches_ignoring_case(args.get(4), command.full_name.as_bytes()));
        }
        _ => return Err(Error::Syntax),
    }
    call.reply.bulks(commands.iter().map(|command| &command.full_name));
    Ok(())
}

fn getkeys(call: &mut Call, shard: &mut Shard, with_flags: bool) -> Result {
    let request = Args(call.args.rest(2));
    let command =
        shard.node.commands.resolve(request).map_err(|_| Error::plain("Invalid command specified"))?;
    if command.keys.iter().all(|spec| spec.flags.contains(KeyFlags::NOT_KEY)) {
        return Err(Error::plain("The command has no key arguments"));
    }
    if !command.accepts(request) {
        return Err(Error::plain("Invalid number of arguments specified for command"));
    }
    let keys = command.keys_in(request).unwrap_or_default();
    if keys.is_empty() && !command.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return Err(Error::plain("Invalid arguments specified for command"));
    }
    call.reply.array(keys.len());
    for key in keys {
        if with_flags {
            call.reply.array(2);
        }
        call.reply.bulk(request.get(key.index));
        if with_flags {
            info::write_key_flags(call.reply, key.flags);
        }
    }
    Ok(())
}

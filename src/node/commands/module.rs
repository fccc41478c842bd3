//! `MODULE`, for the tools that ask which modules a server has. It has none.

use crate::command::{Call, Command, Error, Flags, Group, Handler, Result};
use crate::flags;

const MODULE: Command = Command {
    group: Group::Server,
    since: "4.0.0",
    flags: flags!(Flags: ADMIN | NOSCRIPT),
    ..Command::DEFAULT
};

const CHANGE: Command = Command {
    summary: "Fails: Ringshard has no modules.",
    flags: MODULE.flags.union(Flags::NO_ASYNC_LOADING),
    run: Handler::Data(|_| Err(Error::plain("Ringshard does not support modules"))),
    ..MODULE
};

pub const COMMANDS: &[Command] = &[Command {
    name: "module",
    summary: "Tells that there are no modules.",
    flags: Flags::empty(),
    subcommands: &[
        Command {
            name: "list",
            summary: "Gives an empty list.",
            arity: 2,
            tips: &["nondeterministic_output_order"],
            run: Handler::Data(list),
            ..MODULE
        },
        Command { name: "load", syntax: "path [arg [arg ...]]", arity: -3, ..CHANGE },
        Command { name: "loadex", syntax: "path [arg [arg ...]]", since: "7.0.0", arity: -3, ..CHANGE },
        Command { name: "unload", syntax: "name", arity: 3, ..CHANGE },
    ],
    ..MODULE
}];

fn list(call: &mut Call) -> Result {
    call.reply.array(0);
    Ok(())
}

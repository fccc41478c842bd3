//! `FUNCTION`: the node's libraries, which are saved and replicated as data is.

use super::scripts::{SCRIPTING, free_compiled_code, has_only_flush_mode};
use crate::base::glob;
use crate::command::{Call, Command, Error, Group, Handler, Reach, Result};
use crate::engine::context::Shard;
use crate::flags;
use crate::persistence::dump;
use crate::resp::Reply;
use crate::script::{Libraries, Library};

const QUERY: Command = Command { since: "7.0.0", ..SCRIPTING };

/// With every shard held, a change has one place in the log and is wholly in or out of a snapshot.
const CHANGE: Command = Command {
    flags: flags!(Flags: WRITE | NOSCRIPT),
    tips: &["request_policy:all_shards", "response_policy:all_succeeded"],
    reach: Reach::AllShards,
    ..QUERY
};

const ADDITION: Command = Command { arity: -3, flags: flags!(Flags: WRITE | DENYOOM | NOSCRIPT), ..CHANGE };

pub const COMMANDS: &[Command] = &[Command {
    name: "function",
    summary: "Manages the node's function libraries.",
    group: Group::Scripting,
    since: "7.0.0",
    subcommands: SUBCOMMANDS,
    ..Command::DEFAULT
}];

const SUBCOMMANDS: &[Command] = &[
    Command {
        name: "load",
        syntax: "[REPLACE] function-code",
        summary: "Adds a library, and gives its name.",
        run: Handler::Shard(load),
        ..ADDITION
    },
    Command {
        name: "delete",
        syntax: "library-name",
        summary: "Removes a library with its functions.",
        arity: 3,
        run: Handler::Shard(delete),
        ..CHANGE
    },
    Command {
        name: "flush",
        syntax: "[ASYNC | SYNC]",
        summary: "Removes all libraries.",
        run: Handler::Shard(flush),
        ..CHANGE
    },
    Command {
        name: "dump",
        summary: "Gives all libraries as a payload for FUNCTION RESTORE.",
        arity: 2,
        run: Handler::Shard(dump),
        ..QUERY
    },
    Command {
        name: "restore",
        syntax: "serialized-value [FLUSH | APPEND | REPLACE]",
        summary: "Adds all the libraries in a payload, or none.",
        run: Handler::Shard(restore),
        ..ADDITION
    },
    Command {
        name: "list",
        syntax: "[LIBRARYNAME library-name-pattern] [WITHCODE]",
        summary: "Describes the libraries and their functions.",
        tips: &["nondeterministic_output_order"],
        run: Handler::Shard(list),
        ..QUERY
    },
    Command {
        name: "stats",
        summary: "Names the running function, and counts libraries and functions.",
        arity: 2,
        flags: flags!(Flags: NOSCRIPT | ALLOW_BUSY),
        tips: &["nondeterministic_output", "request_policy:all_shards", "response_policy:special"],
        run: Handler::Shard(stats),
        ..QUERY
    },
    Command {
        name: "kill",
        summary: "Stops the running functions that have not written.",
        arity: 2,
        flags: flags!(Flags: NOSCRIPT | ALLOW_BUSY),
        tips: &["request_policy:all_shards", "response_policy:one_succeeded"],
        run: Handler::Shard(|call, shard| shard.node.scripts.running.kill(true).map(|()| call.reply.ok())),
        ..QUERY
    },
];

/// Puts a changed copy of the libraries in their place, unless `change` fails.
fn update(call: &mut Call, shard: &Shard, change: impl FnOnce(&mut Libraries) -> Result) -> Result {
    let mut libraries = Libraries::clone(&shard.node.scripts.catalog.libraries());
    change(&mut libraries)?;
    shard.node.scripts.catalog.set_libraries(libraries);
    call.db.counters.changes += 1;
    free_compiled_code(shard);
    Ok(())
}

fn load(call: &mut Call, shard: &mut Shard) -> Result {
    let (code, options) = call.args.rest(2).split_last().ok_or(Error::Arity)?;
    if let Some(unknown) = options.iter().find(|option| !option.eq_ignore_ascii_case(b"replace")) {
        return Err(Error::quoting("ERR Unknown option given: ", unknown, ""));
    }
    let library = Library::compile(code)?;
    call.reply.bulk(&library.name);
    // A cluster client sends this to each core's port, and all but the first find it done.
    let loaded = shard.node.scripts.catalog.libraries();
    if call.caller.listed_shard().is_some() && loaded.iter().any(|loaded| loaded.code == library.code) {
        return Ok(());
    }
    update(call, shard, |libraries| libraries.add(library, !options.is_empty()))
}

fn delete(call: &mut Call, shard: &mut Shard) -> Result {
    let (name, loaded) = (call.args.get(2), shard.node.scripts.catalog.libraries());
    call.reply.ok();
    if call.caller.listed_shard().is_some() && loaded.iter().all(|loaded| *loaded.name != *name) {
        return Ok(());
    }
    update(call, shard, |libraries| {
        libraries.remove(name).then_some(()).ok_or(Error::plain("Library not found"))
    })
}

fn flush(call: &mut Call, shard: &mut Shard) -> Result {
    if call.args.count() > 3 {
        return Err(extra_arguments(call));
    }
    if !has_only_flush_mode(call.args) {
        return Err(Error::plain("FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    call.reply.ok();
    update(call, shard, |libraries| {
        *libraries = Libraries::default();
        Ok(())
    })
}

fn dump(call: &mut Call, shard: &mut Shard) -> Result {
    call.reply
        .bulk(dump::of_functions(shard.node.scripts.catalog.libraries().iter().map(|library| &library.code)));
    Ok(())
}

fn restore(call: &mut Call, shard: &mut Shard) -> Result {
    let args = call.args;
    if args.count() > 4 {
        return Err(extra_arguments(call));
    }
    if args.count() == 4 && !["flush", "append", "replace"].iter().any(|policy| args.is(3, policy)) {
        return Err(Error::plain(
            "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
        ));
    }
    let codes = dump::to_functions(args.get(2)).map_err(|error| Error::plain(error.to_string()))?;
    let restored = Libraries::compile(codes)?;
    call.reply.ok();
    update(call, shard, |libraries| {
        if args.is(3, "flush") {
            *libraries = Libraries::default();
        }
        // All go first, since a function may have moved from one library to another.
        for library in restored.iter() {
            if libraries.remove(&library.name) && !args.is(3, "replace") {
                return Err(Error::quoting("ERR Library ", &library.name, " already exists"));
            }
        }
        restored.iter().try_for_each(|library| libraries.add(library.clone(), false))
    })?;
    if dump::is_of_later_version(args.get(2)) {
        let converted = dump::of_functions(restored.iter().map(|library| &library.code));
        call.propagate(&[&args.0[..2], &[&converted[..]], args.rest(3)].concat());
    }
    Ok(())
}

fn extra_arguments(call: &Call) -> Error {
    let before = "ERR unknown subcommand or wrong number of arguments for '";
    Error::quoting(before, call.args.get(1), "'. Try FUNCTION HELP.")
}

fn list(call: &mut Call, shard: &mut Shard) -> Result {
    let (mut pattern, mut with_code, mut options) = (None, false, call.args.options(2));
    while !options.is_empty() {
        if !with_code && options.take("withcode") {
            with_code = true;
        } else if pattern.is_none() && options.take("libraryname") {
            pattern = Some(options.value().map_err(|_| Error::plain("library name argument was not given"))?);
        } else {
            return Err(Error::quoting("ERR Unknown argument ", options.value()?, ""));
        }
    }
    let (pattern, libraries) =
        (pattern.map(glob::checked).transpose()?, shard.node.scripts.catalog.libraries());
    let is_wanted = |name| pattern.is_none_or(|pattern| glob::matches_ignoring_case(pattern, name));
    let wanted: Vec<_> = libraries.iter().filter(|library| is_wanted(&library.name)).collect();
    call.reply.array(wanted.len());
    wanted.iter().for_each(|library| describe(call.reply, library, with_code));
    Ok(())
}

fn describe(reply: &mut Reply, library: &Library, with_code: bool) {
    reply.map(3 + usize::from(with_code));
    for text in [&b"library_name"[..], &library.name, b"engine", b"LUA", b"functions"] {
        reply.bulk(text);
    }
    reply.array(library.functions.len());
    for function in &library.functions {
        reply.map(3);
        reply.bulk("name");
        reply.bulk(&function.name);
        reply.bulk("description");
        reply.bulk_or_null(function.description.as_ref());
        reply.bulk("flags");
        reply.set(function.flags.names().count());
        function.flags.names().for_each(|name| reply.simple(name));
    }
    if with_code {
        reply.bulk("library_code");
        reply.bulk(&library.code);
    }
}

fn stats(call: &mut Call, shard: &mut Shard) -> Result {
    let (reply, libraries) = (&mut *call.reply, shard.node.scripts.catalog.libraries());
    reply.map(2);
    reply.bulk("running_script");
    match shard.node.scripts.running.all().iter().find(|script| script.is_function) {
        Some(running) => {
            reply.map(3);
            reply.bulk("name");
            reply.bulk(&running.command[1]);
            reply.bulk("command");
            reply.bulks(&running.command);
            reply.bulk("duration_ms");
            reply.integer(running.started.elapsed().as_millis() as u64);
        }
        None => reply.null(),
    }
    reply.bulk("engines");
    reply.map(1);
    reply.bulk("LUA");
    reply.map(2);
    reply.bulk("libraries_count");
    reply.integer(libraries.iter().len());
    reply.bulk("functions_count");
    reply.integer(libraries.function_count());
    Ok(())
}

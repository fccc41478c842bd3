//! `EVAL`, `FCALL` and their kin, and `SCRIPT`.

use crate::base::slot::Slot;
use crate::command::{
    Args, Call, CallerFlags, Categories, Command, Error, Flags, Group, Handler, KeySpec, Reach, Result,
};
use crate::engine::context::Shard;
use crate::engine::features::monitor;
use crate::flags;
use crate::node::scripting::{Invocation, ScriptHost};
use crate::script::{Digest, Engine, Inputs, Profile};

pub const SCRIPTING: Command = Command {
    group: Group::Scripting,
    categories: Categories::SCRIPTING,
    since: "2.6.0",
    flags: Flags::NOSCRIPT,
    ..Command::DEFAULT
};

const RUNS: Flags = flags!(Flags: NOSCRIPT | STALE | SKIP_MONITOR | NO_MANDATORY_KEYS);

const MAY_WRITE: Command = Command {
    arity: -3,
    flags: RUNS.union(Flags::MAY_REPLICATE),
    keys: &[KeySpec::counted(2, flags!(KeyFlags: RW | ACCESS | UPDATE))],
    reach: Reach::Script,
    ..SCRIPTING
};

const ONLY_READS: Command = Command {
    since: "7.0.0",
    flags: RUNS.union(Flags::READONLY),
    keys: &[KeySpec::counted(2, flags!(KeyFlags: RO | ACCESS))],
    ..MAY_WRITE
};

const EVAL_SYNTAX: &str = "script numkeys [key [key ...]] [arg [arg ...]]";
const EVALSHA_SYNTAX: &str = "sha1 numkeys [key [key ...]] [arg [arg ...]]";
const FCALL_SYNTAX: &str = "function numkeys [key [key ...]] [arg [arg ...]]";

pub const COMMANDS: &[Command] = &[
    Command {
        name: "eval",
        syntax: EVAL_SYNTAX,
        summary: "Runs a Lua script as one step.",
        run: Handler::Shard(|call, shard| run(call, shard, Source::Text, false)),
        ..MAY_WRITE
    },
    Command {
        name: "evalsha",
        syntax: EVALSHA_SYNTAX,
        summary: "Runs a script that the node knows, named by its SHA-1 sum.",
        run: Handler::Shard(|call, shard| run(call, shard, Source::Digest, false)),
        ..MAY_WRITE
    },
    Command {
        name: "fcall",
        syntax: FCALL_SYNTAX,
        summary: "Runs a library's function as one step.",
        since: "7.0.0",
        run: Handler::Shard(|call, shard| run(call, shard, Source::Function, false)),
        ..MAY_WRITE
    },
    Command {
        name: "eval_ro",
        syntax: EVAL_SYNTAX,
        summary: "As EVAL, for a script that may not write.",
        run: Handler::Shard(|call, shard| run(call, shard, Source::Text, true)),
        ..ONLY_READS
    },
    Command {
        name: "evalsha_ro",
        syntax: EVALSHA_SYNTAX,
        summary: "As EVALSHA, for a script that may not write.",
        run: Handler::Shard(|call, shard| run(call, shard, Source::Digest, true)),
        ..ONLY_READS
    },
    Command {
        name: "fcall_ro",
        syntax: FCALL_SYNTAX,
        summary: "As FCALL, for a function with the no-writes flag.",
        run: Handler::Shard(|call, shard| run(call, shard, Source::Function, true)),
        ..ONLY_READS
    },
    Command {
        name: "script",
        summary: "Manages the node's scripts.",
        group: Group::Scripting,
        since: "2.6.0",
        subcommands: SUBCOMMANDS,
        ..Command::DEFAULT
    },
];

const SUBCOMMANDS: &[Command] = &[
    Command {
        name: "load",
        syntax: "script",
        summary: "Keeps a script for EVALSHA, and gives its SHA-1 sum.",
        arity: 3,
        flags: flags!(Flags: NOSCRIPT | STALE),
        tips: &["request_policy:all_nodes", "response_policy:all_succeeded"],
        run: Handler::Shard(load),
        ..SCRIPTING
    },
    Command {
        name: "exists",
        syntax: "sha1 [sha1 ...]",
        summary: "Says of each SHA-1 sum whether the node has its script.",
        arity: -3,
        flags: flags!(Flags: NOSCRIPT | STALE),
        tips: &["request_policy:all_shards", "response_policy:agg_logical_and"],
        run: Handler::Shard(exists),
        ..SCRIPTING
    },
    Command {
        name: "show",
        syntax: "sha1",
        summary: "Gives the text of the script with this SHA-1 sum.",
        since: "8.0.0",
        arity: 3,
        flags: flags!(Flags: NOSCRIPT | STALE),
        run: Handler::Shard(show),
        ..SCRIPTING
    },
    Command {
        name: "flush",
        syntax: "[ASYNC | SYNC]",
        summary: "Forgets all scripts.",
        flags: flags!(Flags: NOSCRIPT | STALE),
        tips: &["request_policy:all_nodes", "response_policy:all_succeeded"],
        run: Handler::Shard(flush),
        ..SCRIPTING
    },
    Command {
        name: "kill",
        summary: "Stops the running scripts that have not written.",
        arity: 2,
        flags: flags!(Flags: NOSCRIPT | ALLOW_BUSY),
        tips: &["request_policy:all_shards", "response_policy:one_succeeded"],
        run: Handler::Shard(|call, shard| shard.node.scripts.running.kill(false).map(|()| call.reply.ok())),
        ..SCRIPTING
    },
    Command {
        name: "debug",
        syntax: "<YES | SYNC | NO>",
        summary: "Accepts only NO: there is no debugger.",
        since: "3.2.0",
        arity: -3,
        run: Handler::Data(debug),
        ..SCRIPTING
    },
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Text,
    Digest,
    Function,
}

fn run(call: &mut Call, shard: &mut Shard, source: Source, is_read_only: bool) -> Result {
    // Shown first, so that it comes before its own commands.
    monitor::show_to_monitors(shard, call.caller, call.args.0.iter().copied());
    // The engine is taken out because the script's commands need the shard.
    let mut engine = shard.engine.take().unwrap_or_default();
    let mut counted_error = None;
    let result = run_on(&mut engine, call, shard, source, is_read_only, &mut counted_error);
    let own_error = result.as_ref().err().map(|error| error.text(""));
    let own_error = own_error.filter(|text| counted_error.is_none_or(|counted| !text.starts_with(&counted)));
    own_error.inspect(|text| shard.stats.count_script_error(text));
    for text in std::mem::take(&mut engine.nested_errors) {
        shard.stats.count_script_error(&text);
    }
    shard.engine = Some(engine);
    result
}

/// Sets `counted_error` to the last error that one of the script's commands gave.
fn run_on(
    engine: &mut Engine,
    call: &mut Call,
    shard: &mut Shard,
    source: Source,
    is_read_only: bool,
    counted_error: &mut Option<Vec<u8>>,
) -> Result {
    let (args, name, catalog) = (call.args, call.args.get(1), &shard.node.scripts.catalog);
    let (digest, profile, inputs): (Option<Digest>, Profile, Inputs) = match source {
        Source::Text => {
            let inputs = inputs(args, Error::NotInteger)?;
            let script = engine.add_script(catalog, name, false)?;
            (Some(script.digest), script.profile, inputs)
        }
        Source::Digest => {
            let digest = Digest::parse(name).ok_or_else(no_script)?;
            let inputs = inputs(args, Error::NotInteger)?;
            (Some(digest), engine.find_script(catalog, &digest).ok_or_else(no_script)?.profile, inputs)
        }
        Source::Function => {
            let profile = engine.find_function(catalog, name).ok_or(Error::plain("Function not found"))?;
            (None, profile, inputs(args, Error::plain("Bad number of keys provided"))?)
        }
    };
    let slot = inputs.keys.first().filter(|_| shard.view.config.cluster_enabled).map(|key| Slot::of(key));
    let invocation = Invocation { args, profile, is_read_only, is_function: digest.is_none(), slot };
    let mut host = ScriptHost::new(shard, call.db, call.caller, invocation)?;
    let reply_start = call.reply.mark();
    engine.has_returned = false;
    let result = match digest {
        Some(digest) => engine.run_script(&digest, inputs, &mut host, call.reply),
        None => engine.run_function(name, inputs, &mut host, call.reply),
    };
    *counted_error = host.take_last_error();
    if !call.caller.flags.contains(CallerFlags::REPLAYED) {
        return result;
    }
    // An error that the script chose to return is no failure to apply it.
    call.reply.truncate(reply_start);
    call.reply.ok();
    host.judge_replay(if engine.has_returned { Ok(()) } else { result })
}

fn inputs(args: Args<'_>, not_a_count: Error) -> Result<Inputs<'_>> {
    let count = args.integer(2).map_err(|_| not_a_count)?;
    let count = usize::try_from(count).map_err(|_| Error::plain("Number of keys can't be negative"))?;
    let (keys, args) = (args.rest(3).split_at_checked(count))
        .ok_or(Error::plain("Number of keys can't be greater than number of args"))?;
    Ok(Inputs { keys, args })
}

fn load(call: &mut Call, shard: &mut Shard) -> Result {
    let engine = shard.engine.get_or_insert_default();
    call.reply.bulk(engine.add_script(&shard.node.scripts.catalog, call.args.get(2), true)?.digest);
    Ok(())
}

fn exists(call: &mut Call, shard: &mut Shard) -> Result {
    call.reply.array(call.args.rest(2).len());
    for text in call.args.rest(2) {
        call.reply.integer(
            Digest::parse(text).and_then(|digest| shard.node.scripts.catalog.script(&digest)).is_some(),
        );
    }
    Ok(())
}

fn show(call: &mut Call, shard: &mut Shard) -> Result {
    let script = Digest::parse(call.args.get(2)).and_then(|it| shard.node.scripts.catalog.script(&it));
    call.reply.bulk(&script.ok_or_else(no_script)?.text);
    Ok(())
}

fn no_script() -> Error {
    Error::coded("NOSCRIPT No matching script.")
}

fn flush(call: &mut Call, shard: &mut Shard) -> Result {
    if !has_only_flush_mode(call.args) {
        return Err(Error::plain("SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    shard.node.scripts.catalog.flush_scripts();
    free_compiled_code(shard);
    call.reply.ok();
    Ok(())
}

/// Both modes mean the same: each core frees its part in its next turn.
pub fn has_only_flush_mode(args: Args) -> bool {
    args.count() == 2 || args.count() == 3 && (args.is(2, "sync") || args.is(2, "async"))
}

/// Has every core let go of what has left the catalog, without waiting for its next script.
pub fn free_compiled_code(shard: &Shard) {
    for id in shard.node.all_shards().iter() {
        shard.node.post(id, |shard, _| {
            shard.engine.iter_mut().for_each(|it| it.catch_up(&shard.node.scripts.catalog))
        });
    }
}

fn debug(call: &mut Call) -> Result {
    match &call.args.get(2).to_ascii_lowercase()[..] {
        b"no" => call.reply.ok(),
        b"yes" | b"sync" => return Err(Error::plain("Ringshard has no script debugger")),
        _ => return Err(Error::plain("Use SCRIPT DEBUG YES/SYNC/NO")),
    }
    Ok(())
}

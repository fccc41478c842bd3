//! `CLIENT`: its table, and the subcommands that set up a connection or hold others up.

use std::time::{Duration, Instant};

use super::client_list;
use super::client_tracking::{self, is_on};
use super::connection::client_name;
use crate::command::{Call, CallerFlags, Categories, Command, Error, Flags, Group, Handler, Result};
use crate::engine::connection::session::{ReplyMode, Session};
use crate::engine::context::Shard;
use crate::engine::features::waiting;
use crate::engine::state::status::{Pause, PauseReason};
use crate::engine::work::{barrier, pause};
use crate::flags;

const CLIENT: Command = Command {
    group: Group::Connection,
    categories: Categories::CONNECTION,
    arity: 2,
    flags: flags!(Flags: NOSCRIPT | LOADING | STALE),
    ..Command::DEFAULT
};

/// Clients send these as they connect, so they work while a script is busy.
const OWN: Command = Command { flags: CLIENT.flags.union(Flags::ALLOW_BUSY), ..CLIENT };
const ADMIN: Command = Command { flags: CLIENT.flags.union(Flags::ADMIN), ..CLIENT };
const ON_EVERY_NODE: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];

pub const COMMANDS: &[Command] = &[Command {
    name: "client",
    summary: "Inspects and controls connections.",
    since: "2.4.0",
    group: Group::Connection,
    subcommands: SUBCOMMANDS,
    ..Command::DEFAULT
}];

const SUBCOMMANDS: &[Command] = &[
    Command {
        name: "id",
        summary: "Gives this connection's number, which no other will have.",
        since: "5.0.0",
        run: Handler::Data(id),
        ..OWN
    },
    Command {
        name: "setname",
        syntax: "connection-name",
        summary: "Names this connection.",
        since: "2.6.9",
        arity: 3,
        tips: ON_EVERY_NODE,
        run: Handler::Session(set_name),
        ..OWN
    },
    Command {
        name: "getname",
        summary: "Gives this connection's name.",
        since: "2.6.9",
        run: Handler::Session(get_name),
        ..OWN
    },
    Command {
        name: "setinfo",
        syntax: "<LIB-NAME libname | LIB-VER libver>",
        summary: "Records which client library this connection comes from.",
        since: "7.2.0",
        arity: 4,
        tips: ON_EVERY_NODE,
        run: Handler::Session(set_info),
        ..OWN
    },
    Command {
        name: "info",
        summary: "Describes this connection.",
        since: "6.2.0",
        tips: &["nondeterministic_output"],
        run: Handler::Session(client_list::info),
        ..CLIENT
    },
    Command {
        name: "list",
        syntax: "[TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] [ID client-id [client-id ...]]",
        summary: "Describes the connections, one to a line.",
        since: "2.4.0",
        arity: -2,
        tips: &["nondeterministic_output"],
        run: Handler::Session(client_list::list),
        ..ADMIN
    },
    Command {
        name: "kill",
        syntax: "[ip:port] [ID client-id] [TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] [USER username] \
            [ADDR ip:port] [LADDR ip:port] [SKIPME <YES | NO>] [MAXAGE seconds]",
        summary: "Closes the connections that fit every filter.",
        since: "2.4.0",
        arity: -3,
        run: Handler::Session(client_list::kill),
        ..ADMIN
    },
    Command {
        name: "pause",
        syntax: "timeout [WRITE | ALL]",
        summary: "Holds up clients' commands, or only their writes, for some milliseconds.",
        since: "3.0.0",
        arity: -3,
        run: Handler::Session(pause),
        ..ADMIN
    },
    Command {
        name: "unpause",
        summary: "Ends a CLIENT PAUSE early.",
        since: "6.2.0",
        run: Handler::Shard(unpause),
        ..ADMIN
    },
    Command {
        name: "unblock",
        syntax: "client-id [TIMEOUT | ERROR]",
        summary: "Ends another connection's wait in a blocking command.",
        since: "5.0.0",
        arity: -3,
        run: Handler::Session(unblock),
        ..ADMIN
    },
    Command {
        name: "reply",
        syntax: "<ON | OFF | SKIP>",
        summary: "Turns this connection's replies on or off, or drops the next one.",
        since: "3.2.0",
        arity: 3,
        flags: OWN.flags.union(Flags::NO_MULTI),
        run: Handler::Session(reply),
        ..OWN
    },
    Command {
        name: "no-evict",
        syntax: "<ON | OFF>",
        summary: "Exempts this connection from being closed to free memory.",
        since: "7.0.0",
        arity: 3,
        flags: OWN.flags.union(Flags::ADMIN),
        run: Handler::Session(|call, _, session| switch(call, session, CallerFlags::NO_EVICT)),
        ..OWN
    },
    Command {
        name: "capa",
        syntax: "capability [capability ...]",
        summary: "Says what this client can handle. With REDIRECT, a replica sends it to its master.",
        since: "8.0.0",
        arity: -3,
        run: Handler::Session(capa),
        ..OWN
    },
    Command {
        name: "no-touch",
        syntax: "<ON | OFF>",
        summary: "Keeps this connection's commands from counting as use of their keys.",
        since: "7.2.0",
        arity: 3,
        run: Handler::Session(|call, _, session| switch(call, session, CallerFlags::NO_TOUCH)),
        ..OWN
    },
    Command {
        name: "tracking",
        syntax: "<ON | OFF> [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] \
            [NOLOOP]",
        summary: "Has the server say when keys that this client may have cached change.",
        since: "6.0.0",
        arity: -3,
        run: Handler::Session(client_tracking::tracking),
        ..CLIENT
    },
    Command {
        name: "caching",
        syntax: "<YES | NO>",
        summary: "Says whether the next command's keys are tracked, in OPTIN or OPTOUT mode.",
        since: "6.0.0",
        arity: 3,
        run: Handler::Session(client_tracking::caching),
        ..OWN
    },
    Command {
        name: "getredir",
        summary: "Gives the id of the connection that receives this one's invalidations.",
        since: "6.0.0",
        run: Handler::Session(client_tracking::get_redirect),
        ..OWN
    },
    Command {
        name: "trackinginfo",
        summary: "Describes this connection's tracking.",
        since: "6.2.0",
        run: Handler::Session(client_tracking::describe),
        ..CLIENT
    },
];

fn id(call: &mut Call) -> Result {
    call.reply.integer(call.caller.client.id);
    Ok(())
}

fn set_name(call: &mut Call, _: &mut Shard, session: &mut Session) -> Result {
    session.info.details.lock().name = client_name(call.args.get(2))?;
    call.reply.ok();
    Ok(())
}

fn get_name(call: &mut Call, _: &mut Shard, session: &mut Session) -> Result {
    call.reply.bulk_or_null(session.info.details.lock().name.as_ref());
    Ok(())
}

fn set_info(call: &mut Call, _: &mut Shard, session: &mut Session) -> Result {
    let (attribute, mut details) = (call.args.get(2), session.info.details.lock());
    let field = match &attribute.to_ascii_lowercase()[..] {
        b"lib-name" => &mut details.library_name,
        b"lib-ver" => &mut details.library_version,
        _ => return Err(Error::quoting("ERR Unrecognized option '", attribute, "'")),
    };
    *field = client_name(call.args.get(3)).map_err(|_| {
        Error::quoting("ERR ", attribute, " cannot contain spaces, newlines or special characters.")
    })?;
    call.reply.ok();
    Ok(())
}

/// A pause that is under way is only ever made longer and stricter.
fn pause(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let includes_reads = match call.args.count() {
        3 => true,
        4 if call.args.is(3, "all") || call.args.is(3, "write") => call.args.is(3, "all"),
        4 => return Err(Error::plain("CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(Error::Syntax),
    };
    let millis = call.deadline_in_millis(call.args.get(2))?.map_or(0, |deadline| deadline - call.db.now);
    const A_CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
    let until = Some(Instant::now() + Duration::from_millis(millis as u64).min(A_CENTURY));
    let node = shard.node;
    let merged =
        node.status().pauses.get(&PauseReason::Client).map_or(Pause { includes_reads, until }, |old| Pause {
            includes_reads: includes_reads || old.includes_reads,
            until: until.max(old.until),
        });
    pause::pause(node, PauseReason::Client, merged);
    if call.caller.may_block() {
        // Whoever pauses writes goes on to rely on their having stopped, also on the other cores.
        let deferred = waiting::defer_reply(session, node);
        barrier::quiesce(node, |_, _| {
            deferred.finish(|reply| {
                reply.ok();
                Ok(())
            });
        });
    } else {
        call.reply.ok();
    }
    Ok(())
}

fn unpause(call: &mut Call, shard: &mut Shard) -> Result {
    shard.node.resume(PauseReason::Client);
    call.reply.ok();
    Ok(())
}

fn unblock(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let error = match call.args.count() {
        3 => None,
        4 if call.args.is(3, "timeout") => None,
        4 if call.args.is(3, "error") => Some(Error::coded("UNBLOCKED client unblocked via CLIENT UNBLOCK")),
        4 => return Err(Error::plain("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Error::Syntax),
    };
    let Some(info) = shard.node.clients.get(call.args.integer(2)? as u64) else {
        call.reply.integer(0);
        return Ok(());
    };
    // A transaction cannot wait for the other core's word, so it goes by the client's published flag.
    let deferred = call.caller.may_block().then(|| waiting::defer_reply(session, shard.node));
    if deferred.is_none() {
        call.reply.integer(info.is_blocked.load(std::sync::atomic::Ordering::Relaxed));
    }
    shard.node.post(info.client.shard, move |shard, db| {
        let was_blocked = waiting::unblock(shard, db, info.client, error);
        let Some(deferred) = deferred else { return };
        deferred.finish(|reply| {
            reply.integer(was_blocked);
            Ok(())
        });
    });
    Ok(())
}

fn reply(call: &mut Call, _: &mut Shard, session: &mut Session) -> Result {
    session.reply_mode = match &call.args.get(2).to_ascii_lowercase()[..] {
        b"on" => ReplyMode::On,
        b"skip" if session.reply_mode != ReplyMode::Off => ReplyMode::SkipNext,
        b"off" | b"skip" => ReplyMode::Off,
        _ => return Err(Error::Syntax),
    };
    call.reply.ok();
    Ok(())
}

fn switch(call: &mut Call, session: &mut Session, flag: CallerFlags) -> Result {
    session.caller.flags.set(flag, is_on(call)?);
    call.reply.ok();
    Ok(())
}

/// Capabilities that mean nothing here are passed over, so that a client can name newer ones.
fn capa(call: &mut Call, _: &mut Shard, session: &mut Session) -> Result {
    if call.args.rest(2).iter().any(|name| name.eq_ignore_ascii_case(b"redirect")) {
        session.caller.flags |= CallerFlags::FOLLOWS_REDIRECTS;
    }
    call.reply.ok();
    Ok(())
}

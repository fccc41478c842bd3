//! Commands that set up, test and end a connection.

use super::info;
use crate::base::number::parse_integer;
use crate::command::{Call, Caller, CallerFlags, Categories, Command, Error, Flags, Group, Handler, Result};
use crate::engine::connection::session::{ReplyMode, Session};
use crate::engine::context::Shard;
use crate::engine::features::security;
use crate::engine::state::report::REDIS_VERSION;
use crate::flags;
use crate::node::sockets;
use crate::resp::Protocol;

const CONNECTION: Command =
    Command { group: Group::Connection, categories: Categories::CONNECTION, arity: -1, ..Command::DEFAULT };

/// The flags of the commands that work on a connection in any state.
pub const ALWAYS: Flags = flags!(Flags: NOSCRIPT | LOADING | STALE | FAST | NO_AUTH | ALLOW_BUSY);

pub const COMMANDS: &[Command] = &[
    Command {
        name: "ping",
        syntax: "[message]",
        summary: "Answers PONG, or with the message.",
        flags: flags!(Flags: FAST | WHILE_SUBSCRIBED),
        tips: &["request_policy:all_shards", "response_policy:all_succeeded"],
        run: Handler::Data(ping),
        ..CONNECTION
    },
    Command {
        name: "echo",
        syntax: "message",
        summary: "Answers with the message.",
        arity: 2,
        flags: flags!(Flags: LOADING | STALE | FAST),
        run: Handler::Data(echo),
        ..CONNECTION
    },
    Command {
        name: "hello",
        syntax: "[protover [AUTH username password] [SETNAME clientname]]",
        summary: "Chooses the protocol version and describes the server.",
        since: "6.0.0",
        flags: ALWAYS,
        run: Handler::Session(hello),
        ..CONNECTION
    },
    Command {
        name: "select",
        syntax: "index",
        summary: "Switches to another numbered database.",
        arity: 2,
        flags: flags!(Flags: LOADING | STALE | FAST),
        run: Handler::Session(select),
        ..CONNECTION
    },
    Command {
        name: "quit",
        summary: "Closes the connection once its replies have been sent.",
        flags: ALWAYS.union(flags!(Flags: NOT_QUEUED | WHILE_SUBSCRIBED)),
        run: Handler::Session(quit),
        ..CONNECTION
    },
    Command {
        name: "reset",
        summary: "Returns the connection to the state of a new one.",
        since: "6.2.0",
        arity: 1,
        flags: ALWAYS.union(flags!(Flags: NOT_QUEUED | WHILE_SUBSCRIBED)),
        run: Handler::Session(reset),
        ..CONNECTION
    },
];

fn ping(call: &mut Call) -> Result {
    let is_subscribed = call.caller.flags.contains(CallerFlags::SUBSCRIBED) && !call.reply.is_resp3();
    match call.args.rest(1) {
        [] | [_] if is_subscribed => call.reply.bulks([b"pong", call.args.optional(1).unwrap_or_default()]),
        [] => call.reply.raw(b"+PONG\r\n"),
        [message] => call.reply.bulk(message),
        _ => return Err(Error::Arity),
    }
    Ok(())
}

fn echo(call: &mut Call) -> Result {
    call.reply.bulk(call.args.get(1));
    Ok(())
}

fn hello(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let protocol = match call.args.optional(1).map(parse_integer) {
        None => session.caller.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::coded("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Error::plain("Protocol version is not an integer or out of range")),
    };
    let (mut name, mut credentials) = (None, None);
    let mut options = call.args.options(2);
    while !options.is_empty() {
        if options.take_with("auth", 2) {
            credentials = Some((options.value()?, options.value()?));
        } else if options.take_with("setname", 1) {
            name = Some(client_name(options.value()?)?);
        } else {
            return Err(Error::quoting("ERR Syntax error in HELLO option '", options.value()?, "'"));
        }
    }
    if let Some((user, password)) = credentials {
        security::authenticate(shard, session, user, password)?;
    }
    if session.needs_auth(&shard.view) {
        return Err(Error::coded(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH \
             <user> <pass> option can be used to authenticate the client and select the RESP protocol version at \
             the same time",
        ));
    }
    if let Some(name) = name {
        session.info.details.lock().name = name;
    }
    session.caller.protocol = protocol;

    let reply = &mut *call.reply;
    reply.protocol = protocol;
    let zone = &shard.view.config.availability_zone;
    reply.map(7 + zone.iter().len());
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| reply.bulk(word));
    reply.integer(if protocol == Protocol::Resp3 { 3 } else { 2 });
    reply.bulk("id");
    reply.integer(session.caller.client.id);
    let role = if shard.view.status.is_replica { "replica" } else { "master" };
    ["mode", info::mode(&shard.view.config), "role", role, "modules"]
        .iter()
        .for_each(|word| reply.bulk(word));
    reply.array(0);
    zone.iter().flat_map(|zone| ["availability_zone", zone]).for_each(|word| reply.bulk(word));
    Ok(())
}

/// An empty name is none.
pub fn client_name(name: &[u8]) -> Result<Option<String>> {
    if !name.iter().all(u8::is_ascii_graphic) {
        return Err(Error::plain("Client names cannot contain spaces, newlines or special characters."));
    }
    Ok((!name.is_empty()).then(|| String::from_utf8_lossy(name).into_owned()))
}

fn select(call: &mut Call, _: &mut Shard, session: &mut Session) -> Result {
    session.caller.db = selected_database(call)?;
    call.reply.ok();
    Ok(())
}

/// The database that a `SELECT` names.
pub fn selected_database(call: &Call) -> Result<crate::store::DbIndex> {
    let index = i32::try_from(call.args.integer(1)?)
        .map_err(|_| Error::plain("value is out of range, value must between -2147483648 and 2147483647"))?;
    if call.db.is_single_database_cluster() && index != 0 {
        return Err(Error::plain("SELECT is not allowed in cluster mode"));
    }
    let index = u16::try_from(index).ok().filter(|&index| usize::from(index) < call.db.database_count());
    index.ok_or(Error::plain("DB index is out of range"))
}

fn quit(call: &mut Call, _: &mut Shard, session: &mut Session) -> Result {
    session.is_quitting = true;
    call.reply.ok();
    Ok(())
}

fn reset(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    if session.caller.flags.intersects(CallerFlags::REPLAYED | CallerFlags::REPLICA) {
        return Err(Error::plain("can only reset normal client connections"));
    }
    sockets::release_session(session, shard, call.db);
    let flags = session.caller.flags & (CallerFlags::BY_CORE_PORT | CallerFlags::FOLLOWS_REDIRECTS);
    session.caller = Caller { client: session.caller.client, flags, ..Caller::default() };
    session.is_authenticated = shard.view.users.default_user().is_open();
    session.reply_mode = ReplyMode::On;
    session.info.details.lock().name = None;
    call.reply.simple("RESET");
    Ok(())
}

//! The commands of replication.

use std::time::Duration;

use super::{feed, link, wait};
use crate::base::number::parse_integer;
use crate::base::random_id::random_id;
use crate::command::{Call, Categories, Command, Error, Flags, Group, Handler, Result};
use crate::drivers::persistence::filtered_rdb;
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::engine::features::waiting;
use crate::engine::work::{barrier, replication};
use crate::flags;
use crate::replication::machine::{
    Event, FailoverPlan, Goal, LinkState, PsyncRequest, Refusal, Stage, Standing,
};

const ADMIN: Command =
    Command { group: Group::Server, flags: flags!(Flags: ADMIN | NOSCRIPT | STALE), ..Command::DEFAULT };

const SYNC_FLAGS: Flags = flags!(Flags: ADMIN | NOSCRIPT | NO_ASYNC_LOADING | NO_MULTI);

const REPLICAOF: Command = Command {
    name: "replicaof",
    syntax: "host port",
    summary: "Makes this server a replica of another, or with NO ONE a master.",
    since: "5.0.0",
    arity: 3,
    flags: ADMIN.flags.union(Flags::NO_ASYNC_LOADING),
    run: Handler::Session(replicaof),
    ..ADMIN
};

const WAIT: Command = Command {
    name: "wait",
    syntax: "numreplicas timeout",
    summary: "Waits until this many replicas have applied the connection's writes.",
    since: "3.0.0",
    arity: 3,
    flags: Flags::BLOCKING,
    categories: Categories::CONNECTION,
    tips: &["request_policy:all_shards", "response_policy:agg_min"],
    run: Handler::Session(|call, shard, session| wait(call, shard, Some(session))),
    ..Command::DEFAULT
};

pub const COMMANDS: &[Command] = &[
    REPLICAOF,
    Command { name: "slaveof", since: "1.0.0", ..REPLICAOF },
    WAIT,
    Command {
        name: "waitaof",
        syntax: "numlocal numreplicas timeout",
        summary: "Waits until the connection's writes are in the append-only file here, and on this many replicas.",
        since: "7.2.0",
        arity: 4,
        run: Handler::Session(|call, shard, session| waitaof(call, shard, Some(session))),
        ..WAIT
    },
    Command {
        name: "role",
        summary: "Says whether this server is a master or a replica, and of whom.",
        since: "2.8.12",
        arity: 1,
        flags: flags!(Flags: NOSCRIPT | LOADING | STALE | FAST),
        categories: flags!(Categories: ADMIN | DANGEROUS),
        run: Handler::Shard(role),
        ..ADMIN
    },
    Command {
        name: "failover",
        syntax: "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
        summary: "Swaps roles with a replica without losing a write.",
        since: "6.2.0",
        arity: -1,
        run: Handler::Shard(failover),
        ..ADMIN
    },
    Command {
        name: "sync",
        summary: "Turns the connection into a feed of a snapshot and all later writes.",
        arity: 1,
        flags: SYNC_FLAGS,
        run: Handler::Session(sync),
        ..ADMIN
    },
    Command {
        name: "psync",
        syntax: "replicationid offset",
        summary: "As SYNC, but without the snapshot if the backlog reaches back to the offset.",
        since: "2.8.0",
        arity: -3,
        flags: SYNC_FLAGS,
        run: Handler::Session(sync),
        ..ADMIN
    },
    Command {
        name: "replconf",
        syntax: "[option value [option value ...]]",
        summary: "Carries a replica's settings and acknowledgements.",
        since: "3.0.0",
        arity: -1,
        flags: ADMIN.flags.union(flags!(Flags: LOADING | ALLOW_BUSY)),
        run: Handler::Session(replconf),
        ..ADMIN
    },
];

fn replicaof(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let node = shard.node;
    if shard.view.config.cluster_enabled {
        return Err(Error::plain("REPLICAOF not allowed in cluster mode."));
    }
    let mut machine = replication::lock(node);
    if machine.failover_state().is_some() {
        return Err(Error::plain("REPLICAOF not allowed while failing over."));
    }
    if call.args.is(1, "no") && call.args.is(2, "one") {
        let was_replica = machine.master().is_some();
        machine.handle(Event::Promote)?;
        if was_replica && call.caller.may_block() {
            // The client's next command may be a write.
            let deferred = waiting::defer_reply(session, node);
            barrier::quiesce(node, |_, _| {
                deferred.finish(|reply| {
                    reply.ok();
                    Ok(())
                });
            });
            return Ok(());
        }
    } else if session.feed.is_some() || session.is_replayed() {
        return Err(Error::plain("Command is not valid when client is a replica."));
    } else {
        let port = port(call.args.get(2)).ok_or(Error::plain("Invalid master port"))?;
        let host = host(call.args.get(1))?;
        let is_unchanged = machine.follows(&host, port);
        machine.handle(Event::Follow { host, port })?;
        if is_unchanged {
            call.reply.simple("OK Already connected to specified master");
            return Ok(());
        }
    }
    call.reply.ok();
    Ok(())
}

fn port(text: &[u8]) -> Option<u16> {
    parse_integer(text)?.try_into().ok()
}

/// A name or address that is safe to show in `INFO` and to write to the configuration file.
fn host(text: &[u8]) -> Result<String> {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte);
    if !(1..256).contains(&text.len()) || !text.iter().all(is_allowed) {
        return Err(Error::plain("Invalid host name or address"));
    }
    Ok(String::from_utf8_lossy(text).into_owned())
}

pub(crate) fn wait(call: &mut Call, shard: &mut Shard, session: Option<&mut Session>) -> Result {
    if shard.view.status.is_replica {
        return Err(Error::plain(
            "WAIT cannot be used with replica instances. Please also note that if a replica is configured to be \
             writable (which is not the default) writes to replicas are just local and are not propagated.",
        ));
    }
    let goal = Goal::Applied { replicas: call.args.integer(1)? };
    let deadline = call.deadline_in_millis(call.args.get(2))?;
    wait::wait_for_acks(shard, call, session, goal, deadline)
}

pub(crate) fn waitaof(call: &mut Call, shard: &mut Shard, session: Option<&mut Session>) -> Result {
    let local = match call.args.integer(1)? {
        local @ 0..=1 => local == 1,
        _ => return Err(Error::plain("value is out of range, value must between 0 and 1")),
    };
    let replicas = call.args.integer(2).ok().filter(|&replicas| replicas >= 0).ok_or(Error::NotPositive)?;
    let deadline = call.deadline_in_millis(call.args.get(3))?;
    if shard.view.status.is_replica {
        return Err(Error::plain(
            "WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just \
             local and are not propagated.",
        ));
    }
    if local && !shard.view.config.appendonly {
        return Err(Refusal::AofDisabled.into());
    }
    wait::wait_for_acks(shard, call, session, Goal::Synced { local, replicas }, deadline)
}

fn role(call: &mut Call, shard: &mut Shard) -> Result {
    let (machine, reply) = (replication::lock(shard.node), &mut *call.reply);
    let offset = shard.node.log.end();
    if let Some(master) = machine.master() {
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&master.host);
        reply.integer(master.port);
        reply.bulk(match master.link {
            LinkState::Waiting => "connect",
            LinkState::Connecting => "connecting",
            LinkState::Syncing => "sync",
            LinkState::Up(_) => "connected",
        });
        reply.integer(if master.connection().is_some() { offset as i64 } else { -1 });
        return Ok(());
    }
    reply.array(3);
    reply.bulk("master");
    reply.integer(offset);
    reply.array(machine.replicas_in(Stage::Online).count());
    for replica in machine.replicas_in(Stage::Online) {
        reply.bulks([replica.host.clone(), replica.options.port.to_string(), replica.applied.to_string()]);
    }
    Ok(())
}

fn failover(call: &mut Call, shard: &mut Shard) -> Result {
    if shard.view.config.cluster_enabled {
        return Err(Error::plain(
            "FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.",
        ));
    }
    if call.args.count() == 2 && call.args.is(1, "abort") {
        replication::lock(shard.node).handle(Event::AbortFailover)?;
    } else {
        let mut plan = FailoverPlan::default();
        let mut options = call.args.options(1);
        while !options.is_empty() {
            if plan.timeout.is_none() && options.take_with("timeout", 1) {
                let millis = u64::try_from(options.integer()?).ok().filter(|&millis| millis > 0);
                let millis = millis.ok_or(Error::plain("FAILOVER timeout must be greater than 0"))?;
                plan.timeout = Some(Duration::from_millis(millis));
            } else if plan.target.is_none() && options.take_with("to", 2) {
                let host = String::from_utf8_lossy(options.value()?).into_owned();
                plan.target = Some((host, options.integer()?.try_into().unwrap_or(0)));
            } else if !plan.is_forced && options.take("force") {
                plan.is_forced = true;
            } else {
                return Err(Error::Syntax);
            }
        }
        replication::lock(shard.node).handle(Event::Failover(plan))?;
    }
    call.reply.ok();
    Ok(())
}

fn sync(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let node = shard.node;
    if session.feed.is_some() || !call.caller.may_block() {
        return Ok(());
    }
    // Whoever goes on to follow the stream gets the keys too, since the stream builds on them.
    let only_snapshot = session.replconf.as_ref().filter(|options| options.wants_only_snapshot);
    if let Some(filter) = only_snapshot.and_then(|options| options.rdb_filter) {
        if call.args.count() > 1 {
            call.reply.simple(format!("FULLRESYNC {} 0", random_id()));
        }
        filtered_rdb::write(node, filter, call.reply);
        session.is_quitting = true;
        return Ok(());
    }
    let request = match call.args.optional(1) {
        None => None,
        Some(id) => Some(PsyncRequest {
            id: String::from_utf8_lossy(id).into_owned(),
            offset: u64::try_from(call.args.integer(2)?).ok().and_then(|next| next.checked_sub(1)),
        }),
    };
    if !call.args.is(3, "failover") {
        let deferred = waiting::defer_reply(session, node);
        shard.after(Duration::ZERO, move |shard, _| feed::start_feed(shard, deferred, request));
        return Ok(());
    }

    let id = String::from_utf8_lossy(call.args.get(1)).into_owned();
    replication::lock(node).handle(Event::TakeOver { id })?;
    let (deferred, home) = (waiting::defer_reply(session, node), shard.id);
    barrier::quiesce(node, move |_, _| {
        node.post(home, move |shard, _| feed::start_feed(shard, deferred, request))
    });
    Ok(())
}

fn replconf(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let (pairs, []) = call.args.rest(1).as_chunks() else { return Err(Error::Syntax) };
    if call.args.is(1, "ack") {
        acknowledged(call, shard, session);
        return Ok(());
    }
    if call.args.is(1, "getack") {
        let client = session.caller.client;
        shard.after(Duration::ZERO, move |shard, _| link::acknowledge(shard, client));
        return Ok(());
    }
    if call.args.is(1, Standing::OPTION) {
        call.reply.simple(replication::lock(shard.node).standing(shard.node.replication.now()).name());
        return Ok(());
    }
    let options = session.replconf.get_or_insert_default();
    for [option, value] in pairs {
        let name = option.to_ascii_lowercase();
        options.dialect.learn(&name, value);
        match &name[..] {
            b"listening-port" => options.port = port(value).ok_or(Error::NotInteger)?,
            b"ip-address" => options.address = Some(host(value)?),
            b"capa" => {
                options.takes_end_mark |= value.eq_ignore_ascii_case(b"eof");
                options.takes_new_id |= value.eq_ignore_ascii_case(b"psync2");
            }
            b"version" => options.takes_setslot = true,
            b"rdb-filter-only" => options.rdb_filter = Some(filtered_rdb::parse_filter(value)?),
            b"rdb-only" => options.wants_only_snapshot = parse_integer(value).ok_or(Error::NotInteger)? == 1,
            _ => return Err(Error::quoting("ERR Unrecognized REPLCONF option: ", option, "")),
        }
    }
    call.reply.ok();
    Ok(())
}

/// `REPLCONF ACK offset [FACK offset]`, which has no reply.
fn acknowledged(call: &Call, shard: &Shard, session: &mut Session) {
    let offset_at = |index| call.args.integer(index).ok().and_then(|offset| u64::try_from(offset).ok());
    let Some((feed, applied)) = session.feed.as_mut().zip(offset_at(2)) else { return };
    feed.note_ack();
    let synced = call.args.is(3, "fack").then(|| offset_at(4)).flatten();
    replication::notify(shard.node, Event::Ack { client: session.caller.client, applied, synced });
}

//! Sees one request on its way: it is refused, queued, run here or forwarded, or it waits.
//!
//! Most take the short path: a command on one key, with no admission check due. The rest take the general path.

use std::sync::atomic::Ordering::Relaxed;

use super::admission::Refusal;
use super::master_stream::{self, is_about_slots, selects_absent_database};
use super::route::Route;
use super::{admission, execute, forward, redirects};
use crate::base::slot::Slot;
use crate::command::Checks;
use crate::command::{Args, CallerFlags, Error, Flags, Handler, Reach, Registered};
use crate::engine::connection::request::Request;
use crate::engine::connection::session::{LastWrite, ReplyMode, Session};
use crate::engine::connection::transaction::flags_of;
use crate::engine::connection::{Connection, Stall};
use crate::engine::context::Shard;
use crate::engine::features::eviction;
use crate::engine::features::security::is_http;
use crate::engine::features::{after_command, balancer, client_memory, pushes, waiting, watch};
use crate::engine::work::send;
use crate::store::{Db, HashedKey};

/// The errors that `EXEC` passes on as they are, since cluster clients act on them.
const REDIRECTS: [&str; 5] = ["CROSSSLOT", "MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN"];

/// Only the general path keeps a single reply within the client's output limit.
const MAX_SHORT_PATH_ARGS: usize = 128;

/// Whether a request has been dealt with, or is to be parsed again when the connection is woken.
#[derive(PartialEq)]
pub(crate) enum Flow {
    Taken,
    Left,
}

/// Runs or forwards a request if that is all there is to do for it, and says whether it did. Otherwise it does nothing.
#[inline(always)]
pub(crate) fn take_short_path(
    shard: &mut Shard,
    db: &mut Db,
    connection: &mut Connection,
    checks: Checks,
    request: Request,
) -> bool {
    let Request { command, hashed_key: Some(HashedKey { slot, .. }), .. } = request else { return false };
    if !command.is_plain
        || request.args.count() > MAX_SHORT_PATH_ARGS
        || shard.view.generation != shard.node.published.generation.get()
        || shard.has_pending_pushes()
        || command.flags.contains(Flags::WRITE) && shard.node.clients.spanning_waiters.wait_on(slot)
        || !admission::is_nothing_due(shard, db, checks, request)
    {
        return false;
    }
    let (owner, topology) = (shard.view.placement.owner(slot), shard.view.topology.as_ref());
    let is_here = connection.awaited.is_empty() && shard.mesh.held.contains(owner);
    let can_go = match is_here {
        true => topology.is_none_or(|topology| redirects::serves_plainly(shard, topology, slot)),
        false => forward::may_forward(shard, connection, request),
    };
    if !can_go {
        return false;
    }

    let checked_slot = topology.map(|_| slot);
    connection.session.info.last_command.store(command.id, Relaxed);
    connection.affinity.note(owner);
    note_admitted(shard, connection, request, true, checked_slot);
    if is_here {
        connection.is_logged_here |= command.flags.intersects(shard.view.logged_flags);
        execute::execute_inline(shard, db, request, &connection.session.caller, &mut connection.output, None);
        after_command::after_command(shard, db);
    } else {
        forward::forward(shard, connection, owner, request, checked_slot);
    }
    true
}

/// What both paths record of a request that is going to run. `checked_slot` is its slot in cluster mode.
#[inline(always)]
fn note_admitted(
    shard: &mut Shard,
    connection: &mut Connection,
    request: Request,
    needs_keyspace: bool,
    checked_slot: Option<Slot>,
) {
    let flags = request.command.flags;
    let may_write = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
    connection.has_used_data |= needs_keyspace || may_write;
    connection.has_written |= checked_slot.is_some() && !flags.contains(Flags::READONLY);
    if may_write {
        connection.session.last_write = LastWrite::Recent;
    }
    balancer::sample_load(shard, || request.hashed_key.map(|key| key.slot).or(checked_slot));
}

/// The general path: sees any request on its way, and keeps the per-request state of the session.
pub(crate) fn process_command(
    shard: &mut Shard,
    db: &mut Db,
    connection: &mut Connection,
    command: Option<&'static Registered>,
    args: Args,
    hashed_key: Option<HashedKey>,
    raw: &[u8],
) -> Flow {
    let (command, hashed_key) = match renamed_for_node(shard, &connection.session, args) {
        Some(command) => (Some(command).filter(|command| command.accepts(args)), None),
        None => (command, hashed_key),
    };
    let reply_start = connection.output.mark();
    let flow = match command {
        Some(command) => dispatch(shard, db, connection, Request { command, args, hashed_key }),
        None if args.count() == 0 || connection.session.link.is_some() && is_about_slots(args) => Flow::Taken,
        None if is_http(args) => {
            connection.session.turn_away_http();
            Flow::Taken
        }
        None => match shard.node.commands.resolve(args) {
            Ok(command) => reject(shard, db, connection, Some(command), Error::Arity),
            Err(error) => reject(shard, db, connection, None, error),
        },
    };
    if flow == Flow::Left {
        return flow;
    }
    let session = &mut connection.session;
    connection.is_wait_muted = session.reply_mode != ReplyMode::On;
    if connection.is_wait_muted {
        connection.output.truncate(reply_start);
        session.reply_mode = match session.reply_mode {
            ReplyMode::SkipNext => ReplyMode::Skipping,
            ReplyMode::Skipping => ReplyMode::On,
            mode => mode,
        };
    }
    if session.caller.flags.contains(CallerFlags::ASKING)
        && session.transaction.is_none()
        && command.is_none_or(|command| command.name != "asking")
    {
        session.caller.flags.remove(CallerFlags::ASKING);
    }
    if session.caller.flags.contains(CallerFlags::CACHING)
        && session.transaction.is_none()
        && command.is_none_or(|command| !command.full_name.starts_with("client|"))
    {
        session.caller.flags.remove(CallerFlags::CACHING);
    }
    if shard.has_pending_pushes() {
        pushes::deliver_pushes(shard, db);
        shard.clients.sockets[connection.session.caller.client.index].late_pushes.release(connection);
    }
    if connection.session.link.is_some() {
        master_stream::relay(shard, db, connection, raw);
    }
    flow
}

/// The renamed command that another node calls by its usual name, where that node has a use for it.
#[inline]
fn renamed_for_node(shard: &Shard, session: &Session, args: Args) -> Option<&'static Registered> {
    let (flags, commands) = (session.caller.flags, &shard.node.commands);
    if !flags.intersects(CallerFlags::REPLAYED | CallerFlags::REPLICA | CallerFlags::IMPORTS) {
        return None;
    }
    let command = commands.by_usual_name(args)?;
    if flags.contains(CallerFlags::REPLAYED) {
        return commands.resolve_replayed(args).ok();
    }
    // A client can pose as a replica or as a migration's source, so these get no more than they need.
    let is_imported =
        |key: &[u8]| shard.view.hidden.as_ref().is_some_and(|is_hidden| is_hidden(Slot::of(key)));
    let is_needed = if flags.contains(CallerFlags::REPLICA) {
        command.name == "replconf"
    } else {
        command.name == "select"
            || command.flags.contains(Flags::WRITE)
                && command.accepts(args)
                && is_imported(args.get(command.keys_in(args)?.first()?.index))
    };
    is_needed.then_some(command)
}

#[inline]
fn dispatch(shard: &mut Shard, db: &mut Db, connection: &mut Connection, request: Request) -> Flow {
    shard.renew_view(db);
    let command = request.command;
    let session = &connection.session;
    session.info.last_command.store(command.id, Relaxed);
    if session.link.is_some() && selects_absent_database(request, &shard.view.config) {
        return reject(shard, db, connection, Some(command), Error::plain("DB index is out of range"));
    }
    let route = match admission::admit(shard, db, connection, request) {
        Ok(route) => route,
        Err(Refusal::Error(error)) => return reject(shard, db, connection, Some(command), error),
        Err(wait) => {
            if matches!(wait, Refusal::WaitForMemory) {
                eviction::retry_writes_soon(shard);
            }
            connection.session.info.is_paused.store(!shard.view.status.pauses.is_empty(), Relaxed);
            shard.clients.sockets.pause(connection);
            return Flow::Left;
        }
    };
    note_admitted(shard, connection, request, !route.shards.is_empty(), route.slot);
    route.shards.only().inspect(|&owner| connection.affinity.note(owner));
    let is_next = connection.awaited.is_empty();
    if connection.session.transaction.is_some() && !command.flags.contains(Flags::NOT_QUEUED) {
        return queue_command(shard, db, connection, request, route);
    }
    if is_next && shard.mesh.held.covers(route.shards) {
        run_here(shard, db, connection, request, route);
        return Flow::Taken;
    }
    if forward::may_forward(shard, connection, request) && !matches!(command.run, Handler::Session(_)) {
        if let Some(owner) = route.shards.only() {
            if matches!(command.reach, Reach::Script)
                && !connection.session.is_replayed()
                && let Some(script) = shard.mesh.known_scripts.unknown(request)
            {
                connection.stall = Stall::Replies;
                if !is_next {
                    return Flow::Left;
                }
                // The outbox is sent before this request and again after it, so that it travels alone.
                send::send_outbox(shard);
                connection.unknown_script = Some(script);
            }
            forward::forward(shard, connection, owner, request, route.slot);
            // Whether it blocks is known only from its answer.
            if command.flags.contains(Flags::BLOCKING) {
                connection.stall = Stall::Replies;
            }
            return Flow::Taken;
        }
        if let Reach::EachKey(merge) = command.reach
            && shard.view.status.monitored.is_empty()
            && forward::forward_split(shard, connection, request, merge)
        {
            return Flow::Taken;
        }
    }
    if !is_next {
        connection.stall = Stall::Replies;
    } else if shard.is_loan_blocked()(route.shards) {
        shard.clients.sockets.pause(connection);
    } else {
        shard.mesh.loans.want(route.shards, connection.session.caller.client);
        connection.stall = Stall::Loan { has_later_input: false };
    }
    Flow::Left
}

#[inline]
fn run_here(shard: &mut Shard, db: &mut Db, connection: &mut Connection, request: Request, route: Route) {
    let session = &mut connection.session;
    let (caller, deferrals) = (session.caller, session.deferrals);
    if let Some(slot) = route.slot
        && let Err(error) =
            redirects::check_slot(shard, db, slot, request, &caller, session.transaction.as_ref())
    {
        if matches!(request.command.reach, Reach::Transaction) {
            watch::discard_transaction(session, shard, db);
        }
        return shard.write_rejection(Some(request.command), &error, &mut connection.output);
    }
    let flags = flags_of(request, session.transaction.as_ref());
    connection.is_logged_here |= flags.intersects(shard.view.logged_flags)
        || shard.view.status.holds_replies && !route.shards.is_empty();
    // One command can ask for the same value any number of times.
    let (ceiling, limit) = shard.view.reply_ceiling(session.output_limit(&shard.view).hard, caller.flags);
    connection.output.set_ceiling(ceiling);
    let waiter = execute::execute(shard, db, request, &caller, &mut connection.output, Some(session));
    if connection.output.lift_ceiling() && connection.session.reply_mode == ReplyMode::On {
        client_memory::close_over_limit(shard, connection, limit);
    }
    if connection.session.deferrals != deferrals {
        connection.stall = Stall::Deferred(None);
    }
    if let Some(waiter) = waiter {
        waiting::start_waiting(shard, db, connection, waiter);
    }
    after_command::after_command(shard, db);
}

fn queue_command(
    shard: &mut Shard,
    db: &mut Db,
    connection: &mut Connection,
    request: Request,
    route: Route,
) -> Flow {
    let session = &mut connection.session;
    if let Some(slot) = route.slot
        && let Err(error) =
            redirects::check_slot(shard, db, slot, request, &session.caller, session.transaction.as_ref())
    {
        return reject(shard, db, connection, Some(request.command), error);
    }
    if let Some(transaction) = &mut session.transaction {
        transaction.queue(request);
        if transaction.byte_len() > shard.view.config.client_query_buffer_limit && !session.is_replayed() {
            session.is_quitting = true;
            let error = Error::plain("the transaction is larger than client-query-buffer-limit");
            return reject(shard, db, connection, Some(request.command), error);
        }
    }
    session.describe();
    connection.output.simple("QUEUED");
    Flow::Taken
}

/// Answers a request with an error instead of running it, which spoils an open transaction.
#[cold]
fn reject(
    shard: &mut Shard,
    db: &mut Db,
    connection: &mut Connection,
    command: Option<&Registered>,
    mut error: Error,
) -> Flow {
    if !connection.awaited.is_empty() {
        connection.stall = Stall::Replies;
        return Flow::Left;
    }
    let session = &mut connection.session;
    if session.link.is_some() {
        master_stream::stop_following(
            shard,
            session,
            &error.text(command.map_or("", |command| &command.full_name)),
        );
    }
    if let Some(exec) = command.filter(|command| matches!(command.reach, Reach::Transaction)) {
        watch::discard_transaction(session, shard, db);
        let text = error.text(&exec.full_name);
        if !REDIRECTS.iter().any(|code| text.starts_with(code.as_bytes())) {
            let reason = text.strip_prefix(b"ERR ").unwrap_or(&text);
            error = Error::quoting("EXECABORT Transaction discarded because of: ", reason, "");
        }
    } else if let Some(transaction) = &mut session.transaction {
        transaction.spoil();
    }
    shard.write_rejection(command, &error, &mut connection.output);
    Flow::Taken
}

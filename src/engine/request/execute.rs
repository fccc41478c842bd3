//! Runs one command on the keyspaces that are held, and what follows from it.

use std::sync::Arc;
use std::time::Instant;

use super::master_stream;
use crate::command::Reach;
use crate::command::{Args, Call, Caller, CallerFlags, Error, Flags, Handler, Waiter};
use crate::engine::connection::request::Request;
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::engine::features::{diagnostics, monitor, slot_stats};
use crate::resp::Reply;
use crate::store::{Db, OnExpiry};

/// Writes the reply, or returns the waiter that stands for it. Every shard on the request's route must be in
/// `db`. Transactions and scripts call this for each of their commands; only they lack a session.
pub(crate) fn execute(
    shard: &mut Shard,
    db: &mut Db,
    request: Request,
    caller: &Caller,
    reply: &mut Reply,
    session: Option<&mut Session>,
) -> Option<Arc<Waiter>> {
    execute_inline(shard, db, request, caller, reply, session)
}

/// [`execute`] for the hottest callers.
#[inline(always)]
pub(crate) fn execute_inline(
    shard: &mut Shard,
    db: &mut Db,
    request: Request,
    caller: &Caller,
    reply: &mut Reply,
    session: Option<&mut Session>,
) -> Option<Arc<Waiter>> {
    let Request { command, mut args, hashed_key } = request;
    // Replicas and the AOF get the usual name, which does not depend on any node's configuration.
    let renamed_back;
    if let Some(name) = &command.usual_name {
        renamed_back = with_name(name, args);
        args = Args(&renamed_back);
    }
    db.selected = caller.db;
    crate::base::number::set_replaying(caller.flags.contains(CallerFlags::REPLAYED));
    db.on_expiry = if caller.flags.intersects(CallerFlags::REPLAYED | CallerFlags::IMPORTS) {
        if master_stream::follows_failed_write(shard, caller) {
            reply.error("ERR An earlier write of the master's failed");
            return None;
        }
        OnExpiry::Ignore
    } else {
        shard.view.on_expiry
    };
    db.records_access = !caller.flags.contains(CallerFlags::NO_TOUCH);
    db.counts_lookups = command.flags.contains(Flags::READONLY);
    if let Some((index, hashed_key)) = command.only_key.zip(hashed_key) {
        db.remember_hashed_key(args.get(index), hashed_key);
    }
    reply.protocol = caller.protocol;
    let (reply_start, reply_len, changes) = (reply.mark(), reply.len(), db.counters.changes);

    let slot_timer = shard.view.counts_slots.then(Instant::now);
    let started = shard.meter.stopwatch.latest();
    let mut selected = caller.db;
    let mut call = Call::new(args, db, reply, caller);
    let result = match (command.run, session) {
        (Handler::Data(run), _) => run(&mut call),
        (Handler::Shard(run), _) => run(&mut call, shard),
        (Handler::Session(run), Some(session)) => {
            let result = run(&mut call, shard, session);
            session.describe();
            selected = session.caller.db;
            result
        }
        (Handler::Session(_), None) => match command.without_session {
            Some(Handler::Shard(run)) => run(&mut call, shard),
            _ => Err(Error::plain("This Redis command is not allowed from script")),
        },
    };
    let Call { is_rewritten, waiter, .. } = call;

    db.forget_hashed_key();
    // What a transaction or a script changed was propagated by the commands it ran.
    if db.effects.enabled
        && db.counters.changes > changes
        && !is_rewritten
        && (command.flags.contains(Flags::WRITE) || matches!(command.run, Handler::Data(_)))
    {
        db.effects.push(Some(caller.db), args.0);
    }
    if shard.view.is_observed {
        // A command that has the session may have selected another database.
        monitor::observe(shard, db, request, &Caller { db: selected, ..*caller });
    }
    diagnostics::count_call(shard, request, caller, started);
    if let Err(error) = result {
        shard.stats.commands[command.id].failed.add(1);
        reply.truncate(reply_start);
        if caller.flags.contains(CallerFlags::REPLAYED) {
            master_stream::report_divergence(shard, caller, command, args, &error);
        }
        match command.reach {
            // Only the script knows whether its error is one of its commands', and so has been counted.
            Reach::Script => error.write_to(reply, &command.full_name),
            _ => shard.write_error(&command.full_name, &error, reply),
        }
    }
    let reply_bytes = reply.len().saturating_sub(reply_len);
    diagnostics::check_sizes(shard, request, caller, reply_bytes);
    if let Some(started) = slot_timer {
        slot_stats::count_for_slot(shard, request, caller, started, reply_bytes);
    }
    waiter
}

#[cold]
fn with_name<'a>(name: &'a str, args: Args<'a>) -> Vec<&'a [u8]> {
    std::iter::once(name.as_bytes()).chain(args.rest(1).iter().copied()).collect()
}

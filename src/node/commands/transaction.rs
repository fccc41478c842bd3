//! `MULTI`, `EXEC` and `WATCH`.

use crate::command::{
    Call, CallerFlags, Categories, Command, Error, Flags, Group, Handler, KeySpec, Reach, Result,
};
use crate::engine::connection::session::Session;
use crate::engine::connection::transaction::Transaction;
use crate::engine::context::Shard;
use crate::engine::features::{security, watch};
use crate::engine::request::execute;
use crate::flags;

const TRANSACTION: Command = Command {
    group: Group::Transactions,
    categories: Categories::TRANSACTION,
    arity: 1,
    flags: flags!(Flags: NOSCRIPT | LOADING | STALE | FAST | ALLOW_BUSY | NOT_QUEUED),
    ..Command::DEFAULT
};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "multi",
        summary: "Starts queueing commands for EXEC.",
        since: "1.2.0",
        run: Handler::Session(multi),
        ..TRANSACTION
    },
    Command {
        name: "exec",
        summary: "Runs the queued commands as one step, unless a watched key has changed.",
        since: "1.2.0",
        flags: flags!(Flags: NOSCRIPT | LOADING | STALE | SKIP_SLOWLOG | NOT_QUEUED),
        reach: Reach::Transaction,
        run: Handler::Session(exec),
        ..TRANSACTION
    },
    Command {
        name: "discard",
        summary: "Drops the queued commands and the watches.",
        since: "2.0.0",
        run: Handler::Session(discard),
        ..TRANSACTION
    },
    Command {
        name: "watch",
        syntax: "key [key ...]",
        summary: "Makes the next EXEC do nothing if one of the keys changes first.",
        since: "2.2.0",
        arity: -2,
        keys: &[KeySpec::range(1, -1, 1, flags!(KeyFlags: RO))],
        run: Handler::Session(watch),
        ..TRANSACTION
    },
    Command {
        name: "unwatch",
        summary: "Stops watching all keys.",
        since: "2.2.0",
        flags: TRANSACTION.flags.difference(Flags::NOT_QUEUED),
        run: Handler::Session(unwatch),
        ..TRANSACTION
    },
];

fn multi(call: &mut Call, _: &mut Shard, session: &mut Session) -> Result {
    if session.transaction.is_some() {
        return Err(Error::plain("MULTI calls can not be nested"));
    }
    session.transaction = Some(Transaction::default());
    call.reply.ok();
    Ok(())
}

fn exec(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let transaction = session.transaction.take().ok_or(Error::plain("EXEC without MULTI"))?;
    let is_broken = session.watch.is_broken(call.db);
    watch::unwatch_all(&mut session.watch, shard, call.db);
    if transaction.is_spoiled() {
        return Err(Error::coded("EXECABORT Transaction discarded because of previous errors."));
    }
    if is_broken {
        call.reply.null_array();
        return Ok(());
    }
    call.reply.array(transaction.queued_count());
    for queued in transaction.commands() {
        let mut caller = session.caller;
        caller.flags |= CallerFlags::IN_TRANSACTION;
        shard.renew_view(call.db);
        // The user's rights may have changed since the command was queued.
        queued.with_request(|request| match security::authorize(shard, &caller, request) {
            Ok(()) => drop(execute::execute(shard, call.db, request, &caller, call.reply, Some(session))),
            Err(error) => shard.write_rejection(Some(request.command), &error, call.reply),
        });
    }
    Ok(())
}

fn discard(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    if session.transaction.is_none() {
        return Err(Error::plain("DISCARD without MULTI"));
    }
    watch::discard_transaction(session, shard, call.db);
    call.reply.ok();
    Ok(())
}

fn watch(call: &mut Call, _: &mut Shard, session: &mut Session) -> Result {
    if session.transaction.is_some() {
        return Err(Error::plain("WATCH inside MULTI is not allowed"));
    }
    call.args.rest(1).iter().for_each(|key| session.watch.add(call.db, call.caller.db, key));
    call.reply.ok();
    Ok(())
}

fn unwatch(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    watch::unwatch_all(&mut session.watch, shard, call.db);
    call.reply.ok();
    Ok(())
}

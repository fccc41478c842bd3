//! Runs one command on the keyspaces in hand, and what follows from it.

use std::sync::Arc;
use std::time::Instant;

use super::migration::migrate::migrate_at_once;
use super::shard::Message;
use super::{Session, Shard};
use crate::command::{self, Args, Call, Caller, CallerFlags, Error, Flags, Handler, Registered, Waiter};
use crate::resp::Reply;
use crate::store::{Db, OnExpiry, Spot};

/// A command with arguments that fit its arity.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub command: &'static Registered,
    pub args: Args<'a>,
    /// The spot of its only key, if that is worked out already.
    pub spot: Option<Spot>,
}

impl Shard {
    /// Writes the reply, or returns the waiter that stands for it. Every shard on the request's route must be in
    /// `db`. Transactions and scripts call this for each of their commands; only they lack a session.
    pub fn execute(
        &mut self,
        db: &mut Db,
        request: Request,
        caller: &Caller,
        reply: &mut Reply,
        session: Option<&mut Session>,
    ) -> Option<Arc<Waiter>> {
        self.execute_inline(db, request, caller, reply, session)
    }

    /// [`Shard::execute`] for the hottest callers.
    #[inline(always)]
    pub(super) fn execute_inline(
        &mut self,
        db: &mut Db,
        request: Request,
        caller: &Caller,
        reply: &mut Reply,
        session: Option<&mut Session>,
    ) -> Option<Arc<Waiter>> {
        let Request { command, mut args, spot } = request;
        // Replicas and the AOF get the usual name, which does not depend on any node's configuration.
        let renamed_back;
        if let Some(name) = &command.usual_name {
            renamed_back = with_name(name, args);
            args = Args(&renamed_back);
        }
        db.selected = caller.db;
        crate::number::set_replaying(caller.flags.contains(CallerFlags::REPLAYED));
        db.on_expiry = if caller.flags.intersects(CallerFlags::REPLAYED | CallerFlags::IMPORTS) {
            if self.follows_failed_write(caller) {
                reply.error("ERR An earlier write of the master's failed");
                return None;
            }
            OnExpiry::Ignore
        } else {
            self.view.on_expiry
        };
        db.records_access = !caller.flags.contains(CallerFlags::NO_TOUCH);
        db.counts_lookups = command.flags.contains(Flags::READONLY);
        if let Some((index, spot)) = command.only_key.zip(spot) {
            db.remember_spot(args.get(index), spot);
        }
        reply.protocol = caller.protocol;
        let (reply_start, changes) = (reply.mark(), db.counters.changes);

        let slot_timer = self.view.counts_slots.then(|| (Instant::now(), reply.len()));
        let started = self.stopwatch.latest();
        let mut selected = caller.db;
        let mut call = Call::new(args, db, reply, caller);
        let result = match (command.run, session) {
            (Handler::Data(run), _) => run(&mut call),
            (Handler::Shard(run), _) => run(&mut call, self),
            (Handler::Session(run), Some(session)) => {
                let result = run(&mut call, self, session);
                session.describe();
                selected = session.caller.db;
                result
            }
            (Handler::Session(_), None) if command.name == "migrate" => migrate_at_once(&mut call, self),
            (Handler::Session(_), None) => Err(Error::plain("This Redis command is not allowed from script")),
        };
        let Call { is_rewritten, waiter, .. } = call;

        db.forget_spot();
        // What a transaction or a script changed was propagated by the commands it ran.
        if db.effects.enabled
            && db.counters.changes > changes
            && !is_rewritten
            && (command.flags.contains(Flags::WRITE) || matches!(command.run, Handler::Data(_)))
        {
            db.effects.push(Some(caller.db), args.0);
        }
        if self.view.is_observed {
            // A command that has the session may have selected another database.
            self.observe(db, request, &Caller { db: selected, ..*caller });
        }
        self.count_call(request, caller, started);
        if let Err(error) = result {
            self.stats.commands[command.id].failed.add(1);
            reply.truncate(reply_start);
            if caller.flags.contains(CallerFlags::REPLAYED) {
                self.report_divergence(caller, command, args, &error);
            }
            self.write_error(&command.full_name, &error, reply);
        }
        if let Some((started, reply_len)) = slot_timer {
            self.count_for_slot(request, caller, started, reply.len().saturating_sub(reply_len));
        }
        waiter
    }

    /// Ends a step: a whole command, transaction or script, or a piece of housekeeping.
    #[inline(always)]
    pub fn after_command(&mut self, db: &mut Db) {
        if db.has_ready_keys {
            self.serve_waiters(db);
        }
        if !db.notices.is_empty() {
            self.publish_notices(db);
        }
        if !db.touched.is_empty() {
            self.invalidate(db, None);
        }
        db.effects.step = db.effects.step.wrapping_add(1);
    }

    #[cold]
    pub fn write_rejection(&self, command: Option<&Registered>, error: &Error, reply: &mut Reply) {
        if let Some(command) = command {
            self.stats.commands[command.id].rejected.add(1);
        }
        self.write_error(command.map_or("", |command| &command.full_name), error, reply);
    }

    #[cold]
    fn write_error(&self, command: &str, error: &Error, reply: &mut Reply) {
        let text = error.text(command);
        self.stats.count_error(&text);
        reply.error(text);
    }

    fn serve_waiters(&mut self, db: &mut Db) {
        let outcome = command::serve_ready_keys(db, !self.view.is_read_only());
        for waiter in outcome.answered {
            let client = waiter.caller.client;
            let (inbox, served) = (&self.node.shards[client.shard.index()].inbox, waiter.clone());
            self.once_logged(move || {
                served.allow_collecting();
                inbox.send(Message::Wake(client));
            });
            // The change that served a reader has also ended the tracking of its key.
            if waiter.caller.is_tracked() && !waiter.writes() {
                self.track_read(db, waiter.keys.iter().map(|key| &key[..]), client);
            }
        }
        if outcome.needs_more_shards {
            self.loans.want_for_waiters(self.node.all_shards());
        }
        self.stopwatch.read();
    }
}

#[cold]
fn with_name<'a>(name: &'a str, args: Args<'a>) -> Vec<&'a [u8]> {
    std::iter::once(name.as_bytes()).chain(args.rest(1).iter().copied()).collect()
}

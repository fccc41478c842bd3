//! Sees one request on its way: it is refused, queued, run here or forwarded, or it waits.

use std::sync::atomic::Ordering::Relaxed;

use super::admission::Refusal;
use super::connection::{Connection, Stall};
use super::replication::{LastWrite, is_about_slots, selects_absent_database};
use super::route::Route;
use super::security::is_http;
use super::{ReplyMode, Request, Session, Shard};
use crate::command::{Args, CallerFlags, Error, Flags, Handler, Reach, Registered};
use crate::slot::Slot;
use crate::store::{Db, Spot};

/// The errors that `EXEC` passes on as they are, since cluster clients act on them.
const REDIRECTS: [&str; 5] = ["CROSSSLOT", "MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN"];

/// Whether a request has been dealt with, or is to be parsed again when the connection is woken.
#[derive(PartialEq)]
pub(super) enum Flow {
    Taken,
    Left,
}

impl Shard {
    /// Sees one request on its way, and keeps the per-request state of the session.
    pub(super) fn take(
        &mut self,
        db: &mut Db,
        connection: &mut Connection,
        command: Option<&'static Registered>,
        args: Args,
        spot: Option<Spot>,
        raw: &[u8],
    ) -> Flow {
        let (command, spot) = match self.renamed_for_node(&connection.session, args) {
            Some(command) => (Some(command).filter(|command| command.accepts(args)), None),
            None => (command, spot),
        };
        let reply_start = connection.output.mark();
        let flow = match command {
            Some(command) => self.dispatch(db, connection, Request { command, args, spot }),
            None if args.count() == 0 || connection.session.link.is_some() && is_about_slots(args) => {
                Flow::Taken
            }
            None if is_http(args) => {
                connection.session.turn_away_http();
                Flow::Taken
            }
            None => match self.node.commands.resolve(args) {
                Ok(command) => self.reject(db, connection, Some(command), Error::Arity),
                Err(error) => self.reject(db, connection, None, error),
            },
        };
        if flow == Flow::Left {
            return flow;
        }
        let session = &mut connection.session;
        if session.reply_mode != ReplyMode::On {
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
        if self.has_letters() {
            self.deliver_letters(db);
            self.seats[connection.session.caller.client.index as usize].late_pushes.release(connection);
        }
        if connection.session.link.is_some() {
            self.relay(db, connection, raw);
        }
        flow
    }

    /// The renamed command that another node calls by its usual name, where that node has a use for it.
    #[inline]
    fn renamed_for_node(&self, session: &Session, args: Args) -> Option<&'static Registered> {
        let (flags, commands) = (session.caller.flags, &self.node.commands);
        if !flags.intersects(CallerFlags::REPLAYED | CallerFlags::REPLICA | CallerFlags::IMPORTS) {
            return None;
        }
        let command = commands.by_usual_name(args)?;
        if flags.contains(CallerFlags::REPLAYED) {
            return commands.resolve_replayed(args).ok();
        }
        // A client can pose as a replica or as a migration's source, so these get no more than they need.
        let is_imported =
            |key: &[u8]| self.view.hidden.as_ref().is_some_and(|is_hidden| is_hidden(Slot::of(key)));
        let is_needed = if flags.contains(CallerFlags::REPLICA) {
            command.name == "replconf"
        } else {
            command.flags.contains(Flags::WRITE)
                && command.accepts(args)
                && is_imported(args.get(command.keys_in(args)?.first()?.index))
        };
        is_needed.then_some(command)
    }

    #[inline]
    fn dispatch(&mut self, db: &mut Db, connection: &mut Connection, request: Request) -> Flow {
        self.renew_view(db);
        let command = request.command;
        let session = &mut connection.session;
        session.card.last_command.store(command.id, Relaxed);
        if session.link.is_some() && selects_absent_database(request, &self.view.config) {
            return self.reject(db, connection, Some(command), Error::plain("DB index is out of range"));
        }
        let admitted = self.admit(session, request).and_then(|()| Ok(self.route(request, Some(session))?));
        let route =
            match admitted.and_then(|route| self.admit_now(db, session, request, &route).map(|()| route)) {
                Ok(route) => route,
                Err(Refusal::Error(error)) => return self.reject(db, connection, Some(command), error),
                Err(Refusal::Wait) => {
                    self.paused.push(session.caller.client);
                    connection.stall = Stall::Paused;
                    return Flow::Left;
                }
            };

        connection.has_used_data |=
            !route.shards.is_empty() || command.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        connection.has_written |= route.slot.is_some() && !command.flags.contains(Flags::READONLY);
        if command.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            session.last_write = LastWrite::Recent;
        }
        self.sample_load(|| request.spot.map(|spot| spot.slot).or(route.slot));
        route.shards.only().inspect(|&owner| connection.affinity.note(owner));
        let is_next = connection.awaited.is_empty();
        if session.transaction.is_some() && !command.flags.contains(Flags::NOT_QUEUED) {
            return self.queue(db, connection, request, route);
        }
        if is_next && self.in_hand.covers(route.shards) {
            self.run_here(db, connection, request, route);
            return Flow::Taken;
        }
        if self.may_forward(connection, request) && !matches!(command.run, Handler::Session(_)) {
            if let Some(owner) = route.shards.only() {
                if matches!(command.reach, Reach::Script)
                    && !connection.session.is_replayed()
                    && let Some(script) = self.outbox.known_scripts.unknown(request)
                {
                    connection.stall = Stall::Replies;
                    if !is_next {
                        return Flow::Left;
                    }
                    // The outbox is sent before it and again after it.
                    self.send_outbox();
                    connection.unknown_script = Some(script);
                }
                self.forward(connection, owner, request, route.slot);
                // Whether it blocks is known only from its answer.
                if command.flags.contains(Flags::BLOCKING) {
                    connection.stall = Stall::Replies;
                }
                return Flow::Taken;
            }
            if let Reach::EachKey(merge) = command.reach
                && self.view.status.monitored.is_empty()
                && self.forward_split(connection, request, merge)
            {
                return Flow::Taken;
            }
        }
        connection.stall = if is_next && self.is_loan_blocked(route.shards) {
            self.paused.push(connection.session.caller.client);
            Stall::Paused
        } else if is_next {
            self.loans.want(route.shards, connection.session.caller.client);
            Stall::Loan { has_later_input: false }
        } else {
            Stall::Replies
        };
        Flow::Left
    }

    #[inline]
    fn run_here(&mut self, db: &mut Db, connection: &mut Connection, request: Request, route: Route) {
        let session = &mut connection.session;
        let (caller, parkings) = (session.caller, session.parkings);
        if let Some(slot) = route.slot
            && let Err(error) = self.check_slot(db, slot, request, &caller, session.transaction.as_ref())
        {
            if matches!(request.command.reach, Reach::Transaction) {
                session.discard_transaction(self, db);
            }
            return self.write_rejection(Some(request.command), &error, &mut connection.output);
        }
        let flags =
            session.transaction.as_ref().map_or(request.command.flags, |it| it.flags(request.command.flags));
        connection.is_logged_here |= flags.intersects(self.view.logged_flags)
            || self.view.status.holds_replies && !route.shards.is_empty();
        // One command can ask for the same value any number of times.
        let (ceiling, limit) = self.view.reply_ceiling(self.view.output_limit(session).hard, caller.flags);
        connection.output.set_ceiling(ceiling);
        let waiter = self.execute(db, request, &caller, &mut connection.output, Some(session));
        if connection.output.lift_ceiling() && connection.session.reply_mode == ReplyMode::On {
            self.close_over_limit(connection, limit);
        }
        if connection.session.parkings != parkings {
            connection.stall = Stall::Parked(None);
        }
        if let Some(waiter) = waiter {
            self.start_waiting(db, connection, waiter);
        }
        self.after_command(db);
    }

    fn queue(&mut self, db: &mut Db, connection: &mut Connection, request: Request, route: Route) -> Flow {
        let session = &mut connection.session;
        if let Some(slot) = route.slot
            && let Err(error) = self.check_slot(db, slot, request, &session.caller, None)
        {
            return self.reject(db, connection, Some(request.command), error);
        }
        if let Some(transaction) = &mut session.transaction {
            transaction.queue(request);
            if transaction.byte_len() > self.view.config.client_query_buffer_limit && !session.is_replayed() {
                session.is_quitting = true;
                let error = Error::plain("the transaction is larger than client-query-buffer-limit");
                return self.reject(db, connection, Some(request.command), error);
            }
        }
        session.describe();
        connection.output.simple("QUEUED");
        Flow::Taken
    }

    /// Answers a request with an error instead of running it, which spoils an open transaction.
    #[cold]
    fn reject(
        &mut self,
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
            self.stop_following(session, &error.text(command.map_or("", |command| &command.full_name)));
        }
        if let Some(exec) = command.filter(|command| matches!(command.reach, Reach::Transaction)) {
            session.discard_transaction(self, db);
            let text = error.text(&exec.full_name);
            if !REDIRECTS.iter().any(|code| text.starts_with(code.as_bytes())) {
                let reason = text.strip_prefix(b"ERR ").unwrap_or(&text);
                error = Error::quoting("EXECABORT Transaction discarded because of: ", reason, "");
            }
        } else if let Some(transaction) = &mut session.transaction {
            transaction.is_spoiled = true;
        }
        self.write_rejection(command, &error, &mut connection.output);
        Flow::Taken
    }
}

//! Takes a connection's requests in batches and sees each on its way.

use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::admission::Refusal;
use super::connection::{Connection, Stall};
use super::replication::{LastWrite, is_about_slots};
use super::route::Route;
use super::security::is_http;
use super::{ReplyMode, Request, Shard};
use crate::command::{Args, CallerFlags, ClientRef, Error, Flags, Handler, Reach, Registered};
use crate::resp::{Parsed, Parser, ProtocolError, RequestLimits};
use crate::runtime::{Buffer, SocketId, clock};
use crate::store::{Db, DbIndex, Spot};

/// So many requests are parsed, which starts the prefetching of their keys, before the first of them runs.
const BATCH_REQUESTS: usize = 32;
/// So many keys are prefetched in full before the first is looked up.
const PREFETCHED_ARRIVALS: usize = Db::PREFETCH_LEAD / 2;
const BATCH_ARGS: usize = 128;
/// After this much of one connection's input the others have their turn.
const BYTES_PER_TURN: usize = 64 * 1024;

/// The errors that `EXEC` passes on as they are, since cluster clients act on them.
const REDIRECTS: [&str; 5] = ["CROSSSLOT", "MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN"];

struct Parse {
    /// `None` if it names no command or has the wrong arity.
    command: Option<&'static Registered>,
    spot: Option<Spot>,
    args_end: usize,
    input_end: usize,
}

#[inline(always)]
fn keys_of(batch: &[Parse], selected: DbIndex) -> impl Fn(usize) -> Option<(DbIndex, Spot)> {
    move |index| Some((selected, batch.get(index)?.spot?))
}

/// Whether a request has been dealt with, or is to be parsed again when the connection is woken.
#[derive(PartialEq)]
enum Flow {
    Taken,
    Left,
}

impl Shard {
    /// Has one of this core's connections looked at again.
    pub fn wake(&mut self, client: ClientRef) {
        self.wake_seat(client.index);
    }

    #[inline]
    pub(super) fn wake_seat(&mut self, id: SocketId) {
        if !std::mem::replace(&mut self.seats[id as usize].is_woken, true) {
            self.woken.push_back(id);
        }
    }

    /// Has requests that wait for a pause or a loan admitted afresh.
    pub(super) fn wake_paused(&mut self) {
        let mut clients = std::mem::take(&mut self.paused);
        if !self.view.status.busy.is_empty() {
            self.loans.take_clients(&mut clients);
        }
        for client in clients {
            let Some(connection) = self.connection_mut(client) else { continue };
            if matches!(connection.stall, Stall::Paused | Stall::Loan { .. }) {
                connection.stall = Stall::None;
                self.wake(client);
            }
        }
    }

    pub(super) fn serve_connections(&mut self, db: &mut Db) {
        for served in 0.. {
            if served % PREFETCHED_ARRIVALS == 0 && self.arrivals.len() > 1 {
                self.prefetch_arrivals(db);
            }
            let Some((id, buffer)) = self.arrivals.pop_front() else { break };
            self.serve(db, id, Some(&buffer), BYTES_PER_TURN);
            self.ring.recycle(buffer);
        }
        for _ in 0..self.woken.len() {
            let Some(id) = self.woken.pop_front() else { break };
            self.seats[id as usize].is_woken = false;
            self.serve(db, id, None, BYTES_PER_TURN);
        }
    }

    /// Clients that do not pipeline make a batch together. A guess at each one's key is good enough.
    fn prefetch_arrivals(&self, db: &Db) {
        const LONE_REQUEST_BYTES: usize = 512;
        let limits = RequestLimits { max_bulk_bytes: LONE_REQUEST_BYTES, authenticated: true };
        let next = self.arrivals.iter().take(PREFETCHED_ARRIVALS);
        let lone = next.filter(|(_, bytes)| bytes.len() <= LONE_REQUEST_BYTES && bytes.starts_with(b"*"));
        let keys: SmallVec<[_; PREFETCHED_ARRIVALS]> = lone
            .filter_map(|(id, bytes)| {
                let mut args = SmallVec::<[&[u8]; 16]>::new();
                Parser::default().parse(bytes, limits, &mut args).ok()?;
                Some((
                    self.seats[*id as usize].connection.as_ref()?.session.caller.db,
                    Spot::of(args.get(1)?),
                ))
            })
            .collect();
        db.prefetch_lead(0, keys.len(), |index| keys.get(index).copied());
    }

    /// Runs the requests of a connection that was waiting for the keyspaces now in hand.
    pub(super) fn serve_with_loan(&mut self, db: &mut Db, client: ClientRef) {
        let Some(connection) = self.connection_mut(client) else { return };
        let Stall::Loan { has_later_input } = connection.stall else { return };
        connection.stall = Stall::None;
        self.serve(db, client.index, None, if has_later_input { 1 } else { BYTES_PER_TURN });
    }

    /// Runs requests until they stall, run out, or have used up `budget` bytes.
    #[inline]
    fn serve(&mut self, db: &mut Db, id: SocketId, arrived: Option<&Buffer>, budget: usize) {
        // Work that this core has run since it took its mail may have left some.
        if self.has_letters() {
            self.deliver_letters(db);
        }
        let seat = &mut self.seats[id as usize];
        let Some(mut connection) = seat.connection.take() else {
            if let Some(bytes) = arrived {
                seat.late_input.extend_from_slice(bytes);
                self.ring.set_receiving(id, false);
            }
            return;
        };
        if !connection.awaited.is_empty() {
            self.collect_answers(db, &mut connection);
            self.seats[id as usize].late_pushes.release(&mut connection);
        }
        if matches!(connection.stall, Stall::Blocked(..)) {
            self.collect_if_served(db, &mut connection);
            self.seats[id as usize].late_pushes.release(&mut connection);
        }

        let was_answered = connection.awaited.is_empty() && connection.output.is_empty();
        let used = match arrived {
            Some(bytes) if connection.input.unused().is_empty() => {
                let used = self.run_requests(db, &mut connection, bytes, budget);
                connection.input.append(&bytes[used..]);
                used
            }
            _ => {
                if let Some(bytes) = arrived {
                    connection.input.append(bytes);
                    if let Stall::Loan { has_later_input } = &mut connection.stall {
                        *has_later_input = true;
                    }
                }
                let mut input = std::mem::take(&mut connection.input);
                let used = self.run_requests(db, &mut connection, input.unused(), budget);
                input.consume(used);
                connection.input = input;
                used
            }
        };
        if was_answered {
            connection.owed_before_sending = connection.awaited.len();
        }
        if arrived.is_some() || used > 0 {
            connection.session.card.last_active.store(db.now, Relaxed);
        }

        let seat = &mut self.seats[id as usize];
        seat.late_pushes.release(&mut connection);
        let has_late_input = !seat.late_input.is_empty();
        if has_late_input {
            connection.input.append(&std::mem::take(&mut seat.late_input));
            connection.stall = match connection.stall {
                Stall::Loan { .. } => Stall::Loan { has_later_input: true },
                other => other,
            };
        }
        if seat.has_ended {
            self.give_up_waiting(db, &mut connection);
        }
        if has_late_input || used >= budget {
            self.wake_seat(id);
        }
        self.seats[id as usize].connection = Some(connection);
        self.flush_later(id);
    }

    /// Returns how many bytes of `input` it has used.
    #[inline]
    fn run_requests(
        &mut self,
        db: &mut Db,
        connection: &mut Connection,
        input: &[u8],
        budget: usize,
    ) -> usize {
        let mut args = SmallVec::<[&[u8]; BATCH_ARGS]>::new();
        let mut batch = SmallVec::<[Parse; BATCH_REQUESTS]>::new();
        let mut used = 0;
        while used < input.len().min(budget) && connection.can_proceed() {
            let session = &connection.session;
            // It is closed at the end of this turn.
            if (1..=connection.output.len()).contains(&self.view.output_limit(session).hard) {
                break;
            }
            let limits = RequestLimits {
                max_bulk_bytes: if session.is_replayed() {
                    usize::MAX
                } else {
                    db.settings.limits.proto_max_bulk_len
                },
                authenticated: !self.view.is_stranger(session),
            };
            args.clear();
            batch.clear();
            let (mut parsed, selected) = (used, session.caller.db);
            let obstacle = loop {
                let first_arg = args.len();
                match connection.parser.parse(&input[parsed..], limits, &mut args) {
                    Ok(Parsed::Array { len }) => parsed += len,
                    other => break Some(other),
                }
                let (command, spot) = self.look_up(Args(&args[first_arg..]));
                batch.push(Parse { command, spot, args_end: args.len(), input_end: parsed });
                db.prefetch_step(batch.len() - 1, keys_of(&batch, selected));
                if batch.len() == BATCH_REQUESTS || args.len() > BATCH_ARGS - 16 || parsed >= budget {
                    break None;
                }
            };
            db.prefetch_lead(batch.len(), batch.len(), keys_of(&batch, selected));
            if used > 0 {
                db.now = clock::unix_ms();
            }

            self.stopwatch.read();
            let (args, batch) = (&args[..], &batch[..]);
            let (mut first_arg, mut is_ordinary) = (0, self.is_ordinary(connection));
            for (index, &Parse { command, spot, args_end, input_end }) in batch.iter().enumerate() {
                db.prefetch_step(batch.len().max(Db::PREFETCH_LEAD) + index, keys_of(batch, selected));
                let args = Args(&args[std::mem::replace(&mut first_arg, args_end)..args_end]);
                let request = command.filter(|_| is_ordinary).map(|command| Request { command, args, spot });
                if !request.is_some_and(|request| self.take_express(db, connection, request)) {
                    if !connection.can_proceed()
                        || self.take(db, connection, command, args, spot, &input[used..input_end])
                            == Flow::Left
                    {
                        connection.parser = Default::default();
                        return used;
                    }
                    is_ordinary = self.is_ordinary(connection);
                }
                used = input_end;
            }
            match obstacle {
                Some(Ok(Parsed::Incomplete)) => break,
                // Met again at the head of the next batch, under the limits that hold then.
                Some(_) if !batch.is_empty() => connection.parser = Default::default(),
                Some(Ok(Parsed::Inline { len, words })) => {
                    let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
                    let (command, spot) = self.look_up(Args(&words));
                    if self.take(db, connection, command, Args(&words), spot, &input[used..used + len])
                        == Flow::Taken
                    {
                        used += len;
                    }
                }
                Some(Err(error)) => self.fail_protocol(connection, error),
                Some(Ok(Parsed::Array { .. })) | None => {}
            }
        }
        used
    }

    #[inline(always)]
    fn look_up(&mut self, args: Args) -> (Option<&'static Registered>, Option<Spot>) {
        match self.names.resolve(&self.node.commands, args) {
            Some(command) if command.accepts(args) => {
                let Some(index) = command.only_key else { return (Some(command), None) };
                (Some(command), Some(Spot::of(args.get(index))))
            }
            _ => (None, None),
        }
    }

    #[cold]
    fn fail_protocol(&mut self, connection: &mut Connection, error: ProtocolError) {
        connection.parser = Default::default();
        if !connection.awaited.is_empty() {
            connection.stall = Stall::Replies;
            return;
        }
        tracing::debug!(
            "closing client {}: protocol error: {}",
            connection.session.caller.client.id,
            error.to_string().escape_debug()
        );
        if !connection.session.is_replayed() {
            connection.output.error(format!("ERR Protocol error: {error}"));
        }
        connection.session.is_quitting = true;
    }

    /// Sees one request on its way, and keeps the per-request state of the session.
    fn take(
        &mut self,
        db: &mut Db,
        connection: &mut Connection,
        command: Option<&'static Registered>,
        args: Args,
        spot: Option<Spot>,
        raw: &[u8],
    ) -> Flow {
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

    #[inline]
    fn dispatch(&mut self, db: &mut Db, connection: &mut Connection, request: Request) -> Flow {
        self.renew_view(db);
        let command = request.command;
        let session = &mut connection.session;
        session.card.last_command.store(command.id, Relaxed);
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
        connection.stall = if is_next {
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
        // One command can ask for the same value any number of times.
        connection.output.set_ceiling(self.view.output_limit(session).hard);
        let waiter = self.execute(db, request, &caller, &mut connection.output, Some(session));
        if connection.output.lift_ceiling() && connection.session.reply_mode == ReplyMode::On {
            self.close_for_output(connection);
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

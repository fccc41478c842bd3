//! Takes a connection's requests in batches.

use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::connection::{Connection, Stall};
use super::dispatch::Flow;
use super::{Request, Shard};
use crate::command::{Args, ClientRef, Registered};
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

/// How far a connection's requests run before the others have their turn and its limits are checked.
#[derive(Clone, Copy)]
struct Budget {
    input: usize,
    /// The length of its output at which it stops.
    output: usize,
}

struct Parse {
    /// `None` if it names no command or has the wrong arity.
    command: Option<&'static Registered>,
    /// That of its likely first key.
    spot: Option<Spot>,
    args_end: usize,
    input_end: usize,
}

#[inline(always)]
fn keys_of(batch: &[Parse], selected: DbIndex) -> impl Fn(usize) -> Option<(DbIndex, Spot)> {
    move |index| Some((selected, batch.get(index)?.spot?))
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
        let budget = Budget { input: budget, output: self.output_budget(&connection) };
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
                self.run_buffered_requests(db, &mut connection, budget)
            }
        };
        self.note_for_log(db, &mut connection);
        let is_cut_short = used >= budget.input || used > 0 && connection.output.len() >= budget.output;
        if connection.request_to_receive(&self.view.config).is_some() {
            self.ring.expect_large_requests(id);
        }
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
        if seat.has_missed_lapse {
            seat.has_missed_lapse = false;
            if connection.has_written && !connection.session.is_replayed() {
                (seat.is_deaf, connection.session.is_quitting) = (true, true);
            }
        }
        if seat.has_ended {
            self.give_up_waiting(db, &mut connection);
        }
        if has_late_input || is_cut_short {
            self.wake_seat(id);
        }
        let has_unknown_script = used > 0 && connection.unknown_script.is_some();
        self.seats[id as usize].connection = Some(connection);
        if has_unknown_script {
            self.send_outbox();
        }
        self.flush_later(id);
        if self.view.client_memory_limit != 0 {
            self.check_growing_client(db, id);
        }
    }

    /// Ties the requests that a connection has just had run or forwarded to their tickets.
    #[inline]
    fn note_for_log(&mut self, db: &Db, connection: &mut Connection) {
        let is_link = connection.session.link.is_some();
        if std::mem::take(&mut connection.is_logged_here) || is_link && !db.effects.is_empty() {
            self.join_batch(connection);
        }
        if !connection.logged_on.is_empty() || is_link && !self.outbox.relayed.is_empty() {
            self.outbox.writers.push(connection.session.caller.client);
        }
    }

    fn run_buffered_requests(&mut self, db: &mut Db, connection: &mut Connection, budget: Budget) -> usize {
        let mut input = std::mem::take(&mut connection.input);
        let shared = connection.parser.large_request_bytes().and_then(|bytes| input.share(bytes));
        db.shared_input.clone_from(&shared);
        let used = self.run_requests(db, connection, shared.as_deref().unwrap_or(input.unused()), budget);
        db.shared_input = None;
        match shared {
            Some(shared) => input.unshare(shared, used),
            None => input.consume(used),
        }
        connection.input = input;
        used
    }

    /// Returns how many bytes of `input` it has used.
    #[inline]
    fn run_requests(
        &mut self,
        db: &mut Db,
        connection: &mut Connection,
        input: &[u8],
        budget: Budget,
    ) -> usize {
        let mut args = SmallVec::<[&[u8]; BATCH_ARGS]>::new();
        let mut batch = SmallVec::<[Parse; BATCH_REQUESTS]>::new();
        let mut used = 0;
        while used < input.len().min(budget.input) && connection.can_proceed() {
            let session = &connection.session;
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
                if batch.len() == BATCH_REQUESTS || args.len() > BATCH_ARGS - 16 || parsed >= budget.input {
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
                if connection.output.len() >= budget.output {
                    connection.parser = Default::default();
                    return used;
                }
                db.prefetch_step(batch.len().max(Db::PREFETCH_LEAD) + index, keys_of(batch, selected));
                let args = Args(&args[std::mem::replace(&mut first_arg, args_end)..args_end]);
                let spot = spot.filter(|_| command.is_some_and(|command| command.only_key.is_some()));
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
                Some(Ok(Parsed::Inline { .. })) if connection.output.len() >= budget.output => break,
                Some(Ok(Parsed::Inline { len, words })) => {
                    let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
                    let (command, _) = self.look_up(Args(&words));
                    if self.take(db, connection, command, Args(&words), None, &input[used..used + len])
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
                let Some(key) = args.optional(command.likely_key) else { return (Some(command), None) };
                (Some(command), Some(Spot::of(key)))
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
        let text = format!("ERR Protocol error: {error}");
        if connection.session.is_replayed() {
            self.stop_following(&mut connection.session, text.as_bytes());
        } else {
            connection.output.error(text);
        }
        connection.session.is_quitting = true;
    }
}

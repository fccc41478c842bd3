//! Takes a connection's requests in batches.

use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::dispatch::Flow;
use super::master_stream;
use super::{admission, dispatch, forward};
use crate::command::{Args, ClientRef, Registered};
use crate::engine::connection::request::Request;
use crate::engine::connection::{Connection, Stall};
use crate::engine::context::Shard;
use crate::engine::features::{client_memory, pushes, waiting};
use crate::engine::work::{send, tickets};
use crate::resp::{Parsed, Parser, ProtocolError, RequestLimits};
use crate::runtime::{Buffer, SocketId, clock};
use crate::store::{Db, DbIndex, HashedKey};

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
    /// Slot and hash of the command's likely first key, for prefetching.
    hashed_key: Option<HashedKey>,
    args_end: usize,
    input_end: usize,
}

#[inline(always)]
fn keys_of(batch: &[Parse], selected: DbIndex) -> impl Fn(usize) -> Option<(DbIndex, HashedKey)> {
    move |index| Some((selected, batch.get(index)?.hashed_key?))
}

pub(crate) fn serve_connections(shard: &mut Shard, db: &mut Db) {
    for served in 0.. {
        if served % PREFETCHED_ARRIVALS == 0 && shard.clients.arrivals.len() > 1 {
            prefetch_arrivals(shard, db);
        }
        let Some((id, buffer)) = shard.clients.arrivals.pop_front() else { break };
        serve(shard, db, id, Some(&buffer), BYTES_PER_TURN);
        shard.clients.ring.recycle(buffer);
    }
    for _ in 0..shard.clients.sockets.woken_count() {
        let Some(id) = shard.clients.sockets.pop_woken() else { break };
        serve(shard, db, id, None, BYTES_PER_TURN);
    }
}

/// Prefetches the first key of each client's new input, so that clients that do not pipeline overlap their cache
/// misses. A guess at the key is good enough.
fn prefetch_arrivals(shard: &Shard, db: &Db) {
    const LONE_REQUEST_BYTES: usize = 512;
    let limits = RequestLimits { max_bulk_bytes: LONE_REQUEST_BYTES, authenticated: true };
    let next = shard.clients.arrivals.iter().take(PREFETCHED_ARRIVALS);
    let lone = next.filter(|(_, bytes)| bytes.len() <= LONE_REQUEST_BYTES && bytes.starts_with(b"*"));
    let keys: SmallVec<[_; PREFETCHED_ARRIVALS]> = lone
        .filter_map(|(id, bytes)| {
            let mut args = SmallVec::<[&[u8]; 16]>::new();
            Parser::default().parse(bytes, limits, &mut args).ok()?;
            Some((
                shard.clients.sockets[*id].connection.as_ref()?.session.caller.db,
                HashedKey::of(args.get(1)?),
            ))
        })
        .collect();
    db.prefetch_lead(0, keys.len(), |index| keys.get(index).copied());
}

/// Runs the requests of a connection that was waiting for the keyspaces that are now held.
pub(crate) fn serve_with_loan(shard: &mut Shard, db: &mut Db, client: ClientRef) {
    let Some(connection) = shard.connection_mut(client) else { return };
    let Stall::Loan { has_later_input } = connection.stall else { return };
    connection.stall = Stall::None;
    serve(shard, db, client.index, None, if has_later_input { 1 } else { BYTES_PER_TURN });
}

/// Runs requests until they stall, run out, or have used up `budget` bytes.
#[inline]
fn serve(shard: &mut Shard, db: &mut Db, id: SocketId, arrived: Option<&Buffer>, budget: usize) {
    // Work that this core has run since it emptied its inbox may have left pushes, which must come before any reply.
    if shard.has_pending_pushes() {
        pushes::deliver_pushes(shard, db);
    }
    let entry = &mut shard.clients.sockets[id];
    let Some(mut connection) = entry.connection.take() else {
        if let Some(bytes) = arrived {
            entry.late_input.extend_from_slice(bytes);
            shard.clients.ring.set_receiving(id, false);
        }
        return;
    };
    if !connection.awaited.is_empty() {
        forward::collect_answers(shard, db, &mut connection);
        shard.clients.sockets[id].late_pushes.release(&mut connection);
    }
    if matches!(connection.stall, Stall::Blocked(..)) {
        waiting::collect_if_served(shard, db, &mut connection);
        shard.clients.sockets[id].late_pushes.release(&mut connection);
    }

    let was_answered = connection.awaited.is_empty() && connection.output.is_empty();
    let budget = Budget { input: budget, output: client_memory::output_budget(shard, &connection) };
    let used = match arrived {
        Some(bytes) if connection.input.unused().is_empty() => {
            let used = run_requests(shard, db, &mut connection, bytes, budget);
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
            run_buffered_requests(shard, db, &mut connection, budget)
        }
    };
    note_for_log(shard, db, &mut connection);
    let is_cut_short = used >= budget.input || used > 0 && connection.output.len() >= budget.output;
    if connection.request_to_receive(&shard.view.config).is_some() {
        shard.clients.ring.expect_large_requests(id);
    }
    if was_answered {
        connection.owed_before_sending = connection.awaited.len();
    }
    if arrived.is_some() || used > 0 {
        connection.session.info.last_active.store(db.now, Relaxed);
    }

    let entry = &mut shard.clients.sockets[id];
    entry.late_pushes.release(&mut connection);
    let has_late_input = !entry.late_input.is_empty();
    if has_late_input {
        connection.input.append(&std::mem::take(&mut entry.late_input));
        connection.stall = match connection.stall {
            Stall::Loan { .. } => Stall::Loan { has_later_input: true },
            other => other,
        };
    }
    if entry.has_missed_lapse {
        entry.has_missed_lapse = false;
        if connection.has_written && !connection.session.is_replayed() {
            (entry.is_write_closed, connection.session.is_quitting) = (true, true);
        }
    }
    if entry.has_ended {
        waiting::give_up_waiting(shard, db, &mut connection);
    }
    if has_late_input || is_cut_short {
        shard.clients.sockets.wake(id);
    }
    let has_unknown_script = used > 0 && connection.unknown_script.is_some();
    shard.clients.sockets[id].connection = Some(connection);
    if has_unknown_script {
        send::send_outbox(shard);
    }
    shard.flush_later(id);
    if shard.view.client_memory_limit != 0 {
        client_memory::check_growing_client(shard, db, id);
    }
}

/// Ties the requests that a connection has just had run or forwarded to their tickets.
#[inline]
fn note_for_log(shard: &mut Shard, db: &Db, connection: &mut Connection) {
    let is_link = connection.session.link.is_some();
    if std::mem::take(&mut connection.is_logged_here) || is_link && !db.effects.is_empty() {
        tickets::join_batch(shard, connection);
    }
    shard.mesh.outbox.note_writer(connection);
}

fn run_buffered_requests(
    shard: &mut Shard,
    db: &mut Db,
    connection: &mut Connection,
    budget: Budget,
) -> usize {
    let mut input = std::mem::take(&mut connection.input);
    let shared = connection.parser.large_request_bytes().and_then(|bytes| input.share(bytes));
    db.shared_input.clone_from(&shared);
    let used = run_requests(shard, db, connection, shared.as_deref().unwrap_or(input.unused()), budget);
    db.shared_input = None;
    match shared {
        Some(shared) => input.unshare(shared, used),
        None => input.consume(used),
    }
    connection.input = input;
    used
}

/// Parses and runs requests. Returns how many bytes of `input` it has used.
#[inline]
fn run_requests(
    shard: &mut Shard,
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
            authenticated: !session.needs_auth(&shard.view),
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
            let (command, hashed_key) = look_up(shard, Args(&args[first_arg..]));
            batch.push(Parse { command, hashed_key, args_end: args.len(), input_end: parsed });
            db.prefetch_step(batch.len() - 1, keys_of(&batch, selected));
            if batch.len() == BATCH_REQUESTS || args.len() > BATCH_ARGS - 16 || parsed >= budget.input {
                break None;
            }
        };
        db.prefetch_lead(batch.len(), batch.len(), keys_of(&batch, selected));
        if used > 0 {
            db.now = clock::unix_ms();
        }

        shard.meter.stopwatch.read();
        let (args, batch) = (&args[..], &batch[..]);
        let (mut first_arg, mut checks) = (0, admission::checks_for(shard, connection));
        for (index, &Parse { command, hashed_key, args_end, input_end }) in batch.iter().enumerate() {
            if connection.output.len() >= budget.output {
                connection.parser = Default::default();
                return used;
            }
            db.prefetch_step(batch.len().max(Db::PREFETCH_LEAD) + index, keys_of(batch, selected));
            let args = Args(&args[std::mem::replace(&mut first_arg, args_end)..args_end]);
            let hashed_key = hashed_key.filter(|_| command.is_some_and(|command| command.only_key.is_some()));
            let request = command.map(|command| Request { command, args, hashed_key });
            if !request
                .is_some_and(|request| dispatch::take_short_path(shard, db, connection, checks, request))
            {
                if !connection.can_proceed()
                    || dispatch::process_command(
                        shard,
                        db,
                        connection,
                        command,
                        args,
                        hashed_key,
                        &input[used..input_end],
                    ) == Flow::Left
                {
                    connection.parser = Default::default();
                    return used;
                }
                checks = admission::checks_for(shard, connection);
            }
            used = input_end;
        }
        match obstacle {
            Some(Ok(Parsed::Incomplete)) => break,
            // The obstacle is met again at the head of the next batch, under the limits that hold then.
            Some(_) if !batch.is_empty() => connection.parser = Default::default(),
            Some(Ok(Parsed::Inline { .. })) if connection.output.len() >= budget.output => break,
            Some(Ok(Parsed::Inline { len, words })) => {
                let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
                let (command, _) = look_up(shard, Args(&words));
                if dispatch::process_command(
                    shard,
                    db,
                    connection,
                    command,
                    Args(&words),
                    None,
                    &input[used..used + len],
                ) == Flow::Taken
                {
                    used += len;
                }
            }
            Some(Err(error)) => fail_protocol(shard, connection, error),
            Some(Ok(Parsed::Array { .. })) | None => {}
        }
    }
    used
}

#[inline(always)]
fn look_up(shard: &mut Shard, args: Args) -> (Option<&'static Registered>, Option<HashedKey>) {
    match shard.names.resolve(&shard.node.commands, args) {
        Some(command) if command.accepts(args) => {
            let Some(key) = args.optional(command.likely_key) else { return (Some(command), None) };
            (Some(command), Some(HashedKey::of(key)))
        }
        _ => (None, None),
    }
}

#[cold]
fn fail_protocol(shard: &mut Shard, connection: &mut Connection, error: ProtocolError) {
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
        master_stream::stop_following(shard, &mut connection.session, text.as_bytes());
    } else {
        connection.output.error(text);
    }
    connection.session.is_quitting = true;
}

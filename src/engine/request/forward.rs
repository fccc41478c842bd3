//! Sends requests to the shards that own their keys, one message per shard and turn, and collects the replies.

use std::sync::Arc;

use smallvec::SmallVec;

use super::admission;
use super::{execute, redirects};
use crate::base::number::parse_integer;
use crate::base::slot::Slot;
use crate::command::{Args, Caller, CallerFlags, Find, Flags, Merge, Waiter};
use crate::engine::connection::request::Request;
use crate::engine::connection::{Connection, Stall};
use crate::engine::context::Shard;
use crate::engine::features::reply_meter::ReplyMeter;
use crate::engine::features::{after_command, diagnostics, pushes, reply_meter, waiting};
use crate::engine::mesh::batch::{Batch, ForwardedCommand, PackedArgs};
use crate::engine::mesh::message::{Message, Ordered};
use crate::engine::state::slowlog::{self, LogKind};
use crate::engine::work::batch;
use crate::resp::Reply;
use crate::store::{Db, HashedKey, ShardId};

/// A connection with this many requests, or bytes, under way on other shards waits for their replies.
const MAX_AWAITED: usize = 4096;
const MAX_FORWARDED_BYTES: usize = 4 << 20;
/// The limit for a client with a hard output limit, whose replies cannot be counted before they are back. Each argument
/// of the next request counts too, as each may bring a value.
const MAX_AWAITED_IF_LIMITED: usize = 128;

/// Whether the connection's next request may be sent on its way now.
#[inline]
pub(crate) fn may_forward(shard: &Shard, connection: &Connection, request: Request) -> bool {
    let awaited = connection.awaited.len();
    let is_modest = awaited + request.args.count() < MAX_AWAITED_IF_LIMITED
        && !request.command.flags.contains(Flags::REPEATS);
    awaited < MAX_AWAITED
        && connection.forwarded_bytes < MAX_FORWARDED_BYTES
        && (is_modest || connection.session.output_limit(&shard.view).hard == 0)
        && (awaited == 0 || pushes::may_run_ahead(shard, connection))
}

#[inline(always)]
pub(crate) fn forward(
    shard: &mut Shard,
    connection: &mut Connection,
    owner: ShardId,
    request: Request,
    slot: Option<Slot>,
) {
    shard.stats.forwarded.add(u64::from(owner != shard.id));
    shard.mesh.outbox.begin_step();
    shard.mesh.outbox.add(connection, owner, request, slot, is_logged(shard, connection, request));
}

/// Whether a forwarded request needs a ticket. All of the master's do, since their bytes are passed on under it.
#[inline(always)]
fn is_logged(shard: &Shard, connection: &Connection, request: Request) -> bool {
    let status = &shard.view.status;
    request.command.flags.intersects(shard.view.logged_flags)
        || status.is_logging && (status.holds_replies || connection.session.link.is_some())
}

/// Sends each key, with the arguments that belong to it, as a command of its own. All of a turn's batches enter the
/// shards' orders in one step, so the pieces take effect at one instant. Says whether it could be split.
pub(crate) fn forward_split(
    shard: &mut Shard,
    connection: &mut Connection,
    request: Request,
    merge: Merge,
) -> bool {
    let Request { command, args, .. } = request;
    let Some(&Find::Range { step: stride, .. }) = command.keys.first().map(|spec| &spec.find) else {
        return false;
    };
    // In cluster mode the slot is checked once for the whole command.
    if !args.rest(1).len().is_multiple_of(stride)
        || shard.view.config.cluster_enabled && !connection.session.is_replayed()
        || diagnostics::is_large_request(shard, request)
    {
        return false;
    }
    shard.stats.forwarded.add(1);
    shard.mesh.outbox.begin_step();
    connection.session.caller.flags.insert(CallerFlags::PIECE);
    let (first, is_logged) = (connection.awaited.len(), is_logged(shard, connection, request));
    for piece in args.rest(1).chunks(stride) {
        let hashed_key = HashedKey::of(piece[0]);
        let piece: SmallVec<[&[u8]; 3]> = [args.get(0)].into_iter().chain(piece.iter().copied()).collect();
        let piece = Request { command, args: Args(&piece), hashed_key: Some(hashed_key) };
        let owner = shard.view.placement.owner(hashed_key.slot);
        shard.mesh.outbox.add(connection, owner, piece, None, is_logged).has_pieces = true;
        connection.session.caller.flags.insert(CallerFlags::FURTHER_PIECE);
    }
    connection.session.caller.flags.remove(CallerFlags::PIECE | CallerFlags::FURTHER_PIECE);
    connection.awaited[first].merge = Some((merge, (connection.awaited.len() - first) as u32));
    true
}

pub(crate) fn run_batch(shard: &mut Shard, db: &mut Db, mut batch: Box<Batch>) {
    batch::with_home(shard, db, batch.ticket.clone(), |shard, db| {
        let Batch { commands, callers, args: packed, replies, reply_ends, waiters, charges, .. } =
            &mut *batch;
        let mut meter = ReplyMeter::if_limited(&shard.view);
        let (mut rest, mut args) = (packed.as_bytes(), SmallVec::<[&[u8]; 16]>::new());
        let key_at = |index: usize| {
            let forwarded: &ForwardedCommand = commands.get(index)?;
            Some((callers[forwarded.caller as usize].db, forwarded.hashed_key()?))
        };
        db.prefetch_lead(0, commands.len(), key_at);
        shard.meter.stopwatch.read();
        for (index, forwarded) in commands.iter().enumerate() {
            db.prefetch_step(Db::PREFETCH_LEAD + index, key_at);
            args.clear();
            (0..forwarded.arg_count)
                .filter_map(|_| PackedArgs::take(&mut rest))
                .for_each(|arg| args.push(arg));
            let request =
                Request { command: forwarded.command, args: Args(&args), hashed_key: forwarded.hashed_key() };
            let caller = &callers[forwarded.caller as usize];
            let is_wanted =
                meter.as_mut().is_none_or(|it| it.begin(&shard.view, caller, request, index, replies));
            if is_wanted && let Some(waiter) = run_forwarded(shard, db, forwarded, caller, request, replies) {
                waiters.push((index as u32, waiter));
            }
            reply_ends.push(replies.mark());
            if let Some(meter) = &mut meter {
                meter.end(shard, replies, reply_ends, charges);
            }
        }
    });
    send_back(shard, db, batch);
}

#[inline(always)]
fn run_forwarded(
    shard: &mut Shard,
    db: &mut Db,
    forwarded: &ForwardedCommand,
    caller: &Caller,
    request: Request,
    replies: &mut Reply,
) -> Option<Arc<Waiter>> {
    shard.renew_view(db);
    if forwarded.is_checked
        && let Err(error) = redirects::check_slot(shard, db, forwarded.slot, request, caller, None)
    {
        shard.write_rejection(Some(forwarded.command), &error, replies);
        return None;
    }
    if let Err(error) = admission::admit_forwarded(shard, db, caller, request) {
        shard.write_rejection(Some(forwarded.command), &error, replies);
        return None;
    }
    db.effects.step = forwarded.step;
    let waiter = execute::execute_inline(shard, db, request, caller, replies, None);
    after_command::after_command(shard, db);
    waiter
}

/// Answers the batches that wait behind a script that has run too long, so that their clients can kill it.
pub(crate) fn refuse_batches_if_busy(shard: &mut Shard, db: &mut Db) {
    if !shard.view.status.busy.contains(shard.id) {
        return;
    }
    let status = shard.view.status.clone();
    let Some(error) = &status.busy_error else { return };
    for work in std::mem::take(&mut shard.mesh.ordered) {
        // The other pieces of a split command may still run, and the master's commands must.
        let is_refusable = |batch: &Batch| !batch.has_pieces && batch.callers.iter().all(Caller::may_block);
        match work {
            Ordered::Batch(mut batch) if is_refusable(&batch) => {
                batch::with_held(shard, db, batch.ticket.clone(), |shard, _| {
                    for forwarded in &batch.commands {
                        shard.write_rejection(Some(forwarded.command), error, &mut batch.replies);
                        batch.reply_ends.push(batch.replies.mark());
                    }
                });
                send_back(shard, db, batch);
            }
            work => shard.mesh.ordered.push_back(work),
        }
    }
}

fn send_back(shard: &mut Shard, db: &mut Db, batch: Box<Batch>) {
    if batch.origin == shard.id {
        take_answers(shard, db, batch);
    } else {
        crate::memory::settle();
        shard.node.shards[batch.origin.index()].inbox.send(Message::Answered(batch));
    }
}

pub(crate) fn take_answers(shard: &mut Shard, db: &mut Db, mut batch: Box<Batch>) {
    batch.ticket.take_if(|ticket| ticket.is_written());
    reply_meter::close_cut_off_clients(shard, db, &batch.charges);
    batch.callers.iter().for_each(|caller| shard.wake(caller.client));
    shard.mesh.outbox.put_answered(batch);
}

/// Moves the replies that are next in order, as far as they are back, to the connection's output.
pub(crate) fn collect_answers(shard: &mut Shard, db: &mut Db, connection: &mut Connection) {
    while let Some(&awaited) = connection.awaited.front() {
        let Some(batch) = shard.mesh.outbox.answered(&awaited) else { return };
        let (start, end) = batch.reply_range(awaited.position);
        if let Some((merge, pieces)) = awaited.merge {
            if !collect_pieces(shard, connection, merge, pieces as usize) {
                return;
            }
            continue;
        }
        if !awaited.is_muted {
            connection.output.append_range(&batch.replies, start, end);
            batch.ticket.iter().filter(|_| awaited.is_logged).for_each(|it| connection.revealed.add(it));
        }
        let waiter = batch
            .waiters
            .iter()
            .find(|(position, _)| *position == awaited.position)
            .map(|(_, waiter)| waiter.clone());
        if let Some(script) = connection.unknown_script
            && !batch.replies.line_at(start).0.starts_with(b"-")
        {
            shard.mesh.known_scripts.add(script);
        }
        connection.awaited.pop_front();
        connection.owed_before_sending = connection.owed_before_sending.saturating_sub(1);
        shard.mesh.outbox.collected(awaited);
        if let Some(waiter) = waiter {
            waiting::start_waiting(shard, db, connection, waiter);
        }
    }
    (connection.forwarded_bytes, connection.unknown_script) = (0, None);
    if matches!(connection.stall, Stall::Replies) {
        connection.stall = Stall::None;
    }
}

/// Merges the replies to a split command if all are back, and says whether they were.
fn collect_pieces(shard: &mut Shard, connection: &mut Connection, merge: Merge, count: usize) -> bool {
    let pieces = connection.awaited.range(..count);
    if !pieces.clone().all(|awaited| shard.mesh.outbox.answered(awaited).is_some()) {
        return false;
    }
    let logged = pieces.clone().filter(|awaited| awaited.is_logged && !awaited.is_muted);
    let tickets = logged.filter_map(|awaited| shard.mesh.outbox.answered(awaited)?.ticket.as_ref());
    tickets.for_each(|ticket| connection.revealed.add(ticket));
    let replies = pieces.filter_map(|awaited| {
        let batch = shard.mesh.outbox.answered(awaited)?;
        let (start, end) = batch.reply_range(awaited.position);
        Some((&batch.replies, batch.replies.line_at(start), end))
    });
    let output = &mut connection.output;
    let len_before = output.len();
    match merge {
        _ if connection.awaited[0].is_muted => {}
        Merge::Ok => output.ok(),
        Merge::Sum => {
            output.integer(replies.filter_map(|(_, (line, _), _)| parse_integer(line.get(1..)?)).sum::<i64>())
        }
        Merge::Array => {
            output.array(count);
            replies.for_each(|(replies, (_, element), end)| output.append_range(replies, element, end));
        }
    }
    let reply_bytes = output.len() - len_before;
    if matches!(merge, Merge::Array) && reply_bytes > slowlog::large_reply(&shard.view.config) {
        log_merged_reply(shard, connection, count, reply_bytes);
    }
    connection.owed_before_sending = connection.owed_before_sending.saturating_sub(count);
    connection.awaited.drain(..count).for_each(|awaited| shard.mesh.outbox.collected(awaited));
    true
}

/// Puts a split read together again, as far as the command log shows it.
#[cold]
fn log_merged_reply(shard: &Shard, connection: &Connection, count: usize, reply_bytes: usize) {
    let pieces: Vec<_> = (connection.awaited.range(..count).take(diagnostics::MAX_ARGS))
        .filter_map(|awaited| shard.mesh.outbox.answered(awaited)?.command_and_key(awaited.position))
        .collect();
    let Some(&(command, _)) = pieces.first() else { return };
    let name = command.name.to_ascii_uppercase();
    let mut args: Vec<&[u8]> =
        [name.as_bytes()].into_iter().chain(pieces.iter().map(|piece| piece.1)).collect();
    args.resize(1 + count, b"");
    let request = Request { command, args: Args(&args), hashed_key: None };
    diagnostics::log_command(
        shard,
        LogKind::LargeReply,
        request,
        &connection.session.caller,
        reply_bytes as u64,
    );
}

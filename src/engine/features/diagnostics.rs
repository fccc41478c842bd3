//! Records how long commands and background steps take, and which requests and replies are large.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::addresses;
use crate::command::{Caller, CallerFlags, Flags};
use crate::engine::connection::request::Request;
use crate::engine::context::{Node, Shard};
use crate::engine::state::histogram::Distribution;
use crate::engine::state::latency::Spike;
use crate::engine::state::slowlog;
use crate::engine::state::slowlog::{LogKind, SlowCommand};
use crate::runtime::stopwatch::Ticks;
use crate::runtime::{clock, stopwatch};
use crate::store::Db;

/// The peaks of clients' buffers are over the last one or two spans of this many ticks.
const PEAK_TICKS: usize = 40;
/// Each tick, so many keys with a deadline go into one database's average time to live.
const TTL_SAMPLES: usize = 16;
/// An entry of the command log shows no more arguments than this.
pub(crate) const MAX_ARGS: usize = 32;
const MAX_ARG_BYTES: usize = 128;

/// Counts a command that has just run, and began at the stopwatch's reading `started`.
#[inline(always)]
pub(crate) fn count_call(shard: &mut Shard, request: Request, caller: &Caller, started: Ticks) {
    let ticks = shard.meter.stopwatch.read().saturating_sub(started);
    let stats = &shard.stats.commands[request.command.id];
    stats.ticks.add(ticks);
    if !caller.flags.contains(CallerFlags::FURTHER_PIECE) {
        stats.calls.add(1);
        if shard.view.config.latency_tracking {
            stats.histogram.record(ticks);
        }
    }
    if ticks >= shard.view.slow_from {
        note_slow_command(shard, request, caller, ticks);
    }
}

#[cold]
fn note_slow_command(shard: &mut Shard, request: Request, caller: &Caller, ticks: Ticks) {
    if shard.view.status.is_loading && caller.flags.contains(CallerFlags::REPLAYED) {
        return;
    }
    let (flags, took) = (request.command.flags, stopwatch::duration_of(ticks));
    note_latency(shard, if flags.contains(Flags::FAST) { "fast-command" } else { "command" }, took);
    let is_slow = slowlog::threshold(&shard.view.config).is_some_and(|it| ticks >= stopwatch::ticks_in(it));
    if is_slow && !flags.contains(Flags::SKIP_SLOWLOG) {
        log_command(shard, LogKind::Slow, request, caller, took.as_micros() as u64);
    }
    shard.meter.stopwatch.read();
}

/// Housekeeping: updates the statistics that are sampled on the shard itself.
pub(crate) fn stats_cron(shard: &mut Shard, db: &mut Db) {
    if shard.tasks.ticks().is_multiple_of(PEAK_TICKS) {
        shard.stats.recent_input.age();
        shard.stats.recent_output.age();
    }
    if let Some(engine) = &shard.engine {
        shard.stats.lua_bytes.set(engine.memory_bytes() as u64);
    }
    let Some(keyspace) = &shard.mesh.home else { return };
    let volatile = || keyspace.databases().filter(|(_, database)| database.volatile_len() > 0);
    let Some((index, database)) = volatile().nth(shard.tasks.ticks() % volatile().count().max(1)) else {
        return;
    };
    let mut sample = Vec::new();
    database.sample_volatile(TTL_SAMPLES, &mut db.rng, &mut sample);
    let time_left = sample.iter().filter_map(|it| it.deadline()).map(|it| it.saturating_sub(db.now).max(0));
    let Some(mean) = time_left.map(i128::from).sum::<i128>().checked_div(sample.len() as i128) else {
        return;
    };
    let average = &shard.handle().sizes[usize::from(index)].average_ttl;
    let old = i128::from(average.load(Relaxed));
    average.store(if old == 0 { mean } else { (3 * old + mean) / 4 } as u64, Relaxed);
}

/// Records an event if it took as long as `latency-monitor-threshold`.
pub(crate) fn note_latency(shard: &Shard, event: &'static str, took: Duration) {
    let threshold = shard.view.config.latency_monitor_threshold;
    if threshold.is_zero() || took < threshold {
        return;
    }
    let mut events = shard.node.diagnostics.latency.lock();
    let spike = Spike { unix_seconds: clock::unix_time().as_secs(), ms: took.as_millis() as u64 };
    events.entry(event).or_default().add(spike);
}

/// Logs a command that has just run if its request or its reply was large.
#[inline(always)]
pub(crate) fn check_sizes(shard: &Shard, request: Request, caller: &Caller, reply_bytes: usize) {
    if request.most_bytes().max(reply_bytes) > shard.view.large_above {
        note_large_command(shard, request, caller, reply_bytes);
    }
}

/// Only what crossed the network counts, and the pieces of a split command count once they are merged.
#[cold]
fn note_large_command(shard: &Shard, request: Request, caller: &Caller, reply_bytes: usize) {
    let is_replayed = caller.flags.contains(CallerFlags::REPLAYED);
    if caller.flags.intersects(CallerFlags::IN_SCRIPT | CallerFlags::PIECE)
        || request.command.flags.contains(Flags::SKIP_SLOWLOG)
        || is_replayed && shard.view.status.is_loading
    {
        return;
    }
    if is_large_request(shard, request) {
        log_command(shard, LogKind::LargeRequest, request, caller, request.encoded_len() as u64);
    }
    if reply_bytes > slowlog::large_reply(&shard.view.config) && !is_replayed {
        log_command(shard, LogKind::LargeReply, request, caller, reply_bytes as u64);
    }
}

pub(crate) fn is_large_request(shard: &Shard, request: Request) -> bool {
    let limit = slowlog::large_request(&shard.view.config);
    request.most_bytes() > limit && request.encoded_len() > limit
}

pub(crate) fn log_command(shard: &Shard, kind: LogKind, request: Request, caller: &Caller, amount: u64) {
    let count = request.args.count();
    let shown = if count > MAX_ARGS { MAX_ARGS - 1 } else { count };
    let mut args: Vec<Vec<u8>> = request.redacted().take(shown).map(shortened).collect();
    args.extend((shown < count).then(|| format!("... ({} more arguments)", count - shown).into_bytes()));
    let info = shard.node.clients.get(caller.client.id);
    let address =
        info.as_ref().map_or("?:0".into(), |info| addresses::address_text(shard, info.endpoints.peer));
    let client_name = info.and_then(|info| info.details.lock().name.clone()).unwrap_or_default();
    let unix_seconds = clock::unix_time().as_secs();

    let mut log = shard.node.diagnostics.command_log(kind).lock();
    let entry = |id| SlowCommand { id, unix_seconds, amount, args, address, client_name };
    log.add(kind.max_len(&shard.view.config), entry);
}

fn shortened(arg: &[u8]) -> Vec<u8> {
    match arg.split_at_checked(MAX_ARG_BYTES) {
        Some((kept, rest @ [_, ..])) => {
            [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => arg.to_vec(),
    }
}

/// How long a command has taken, on all shards together.
pub(crate) fn distribution_of(node: &Node, command_id: usize) -> Distribution {
    Distribution::of(node.shards.iter().map(|shard| &shard.stats.commands[command_id].histogram))
}

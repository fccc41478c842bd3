//! `LATENCY`: the events that held a shard up, and how long each command takes.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::Duration;

use crate::command::{Call, Command, Error, Flags, Group, Handler, Registered, Result};
use crate::engine::context::Shard;
use crate::engine::features::diagnostics;
use crate::engine::state::latency::History;
use crate::flags;
use crate::runtime::clock;

const GRAPH_COLUMNS: u64 = 60;

const LATENCY: Command = Command {
    group: Group::Server,
    since: "2.8.13",
    arity: 2,
    flags: flags!(Flags: ADMIN | NOSCRIPT | LOADING | STALE),
    tips: &["nondeterministic_output", "request_policy:all_nodes", "response_policy:special"],
    ..Command::DEFAULT
};

pub const COMMANDS: &[Command] = &[Command {
    name: "latency",
    summary: "Shows what has held a shard up for longer than latency-monitor-threshold.",
    arity: -2,
    flags: Flags::empty(),
    tips: &[],
    subcommands: &[
        Command {
            name: "latest",
            summary: "Gives each event's latest spike, with its time, and its worst.",
            run: Handler::Shard(latest),
            ..LATENCY
        },
        Command {
            name: "history",
            syntax: "event",
            summary: "Gives the time and milliseconds of an event's spikes.",
            arity: 3,
            run: Handler::Shard(history),
            ..LATENCY
        },
        Command {
            name: "graph",
            syntax: "event",
            summary: "Draws an event's spikes as bars.",
            arity: 3,
            run: Handler::Shard(graph),
            ..LATENCY
        },
        Command {
            name: "doctor",
            summary: "Sums the spikes up, with what to do about them.",
            run: Handler::Shard(doctor),
            ..LATENCY
        },
        Command {
            name: "reset",
            syntax: "[event [event ...]]",
            summary: "Forgets these events, or all, and says how many there were.",
            arity: -2,
            tips: &["request_policy:all_nodes", "response_policy:agg_sum"],
            run: Handler::Shard(reset),
            ..LATENCY
        },
        Command {
            name: "histogram",
            syntax: "[command [command ...]]",
            summary: "Counts the runs of these commands, or of all, that took up to each number of microseconds.",
            since: "7.0.0",
            arity: -2,
            run: Handler::Shard(histogram),
            ..LATENCY
        },
    ],
    ..LATENCY
}];

fn named_history(call: &Call, shard: &Shard) -> Option<History> {
    shard.node.diagnostics.latency.lock().get(str::from_utf8(call.args.get(2)).ok()?).cloned()
}

fn latest(call: &mut Call, shard: &mut Shard) -> Result {
    let events = shard.node.diagnostics.latency.lock();
    call.reply.array(events.len());
    for (name, history) in events.iter() {
        call.reply.array(4);
        call.reply.bulk(name);
        call.reply.integer(history.latest().unix_seconds);
        call.reply.integer(history.latest().ms);
        call.reply.integer(history.worst_ms());
    }
    Ok(())
}

fn history(call: &mut Call, shard: &mut Shard) -> Result {
    let spikes = named_history(call, shard).unwrap_or_default().spikes().clone();
    call.reply.array(spikes.len());
    for spike in spikes {
        call.reply.array(2);
        call.reply.integer(spike.unix_seconds);
        call.reply.integer(spike.ms);
    }
    Ok(())
}

fn graph(call: &mut Call, shard: &mut Shard) -> Result {
    let name = call.args.get(2);
    let history = named_history(call, shard)
        .ok_or_else(|| Error::quoting("ERR No samples available for event '", name, "'"))?;
    let times = history.spikes().iter().map(|spike| spike.ms);
    let (low, high) = (times.clone().min().unwrap_or(0), times.max().unwrap_or(0));
    let name = String::from_utf8_lossy(name);
    let mut text =
        format!("{name} - high {high} ms, low {low} ms (all time high {} ms)\n", history.worst_ms());
    for spike in history.spikes() {
        let age = clock::unix_time().as_secs().saturating_sub(spike.unix_seconds);
        let bar = "#".repeat((spike.ms * GRAPH_COLUMNS).div_ceil(high.max(1)) as usize);
        let _ = writeln!(text, "{age:>7} s ago {:>6} ms {bar}", spike.ms);
    }
    call.reply.verbatim(b"txt", text);
    Ok(())
}

fn doctor(call: &mut Call, shard: &mut Shard) -> Result {
    let mut text = String::new();
    for (name, history) in shard.node.diagnostics.latency.lock().iter() {
        let count = history.spikes().len() as u64;
        let average = history.spikes().iter().map(|spike| spike.ms).sum::<u64>() / count.max(1);
        let advice = match *name {
            "command" => "SLOWLOG GET names the commands; prefer ones that work in parts, such as SCAN.",
            "eviction-cycle" => "Lower maxmemory-eviction-tenacity, or see whether the shards lack CPU time.",
            _ => "This work is short, so the shard probably lacked CPU time or waited for swapped memory.",
        };
        let worst = history.worst_ms();
        let _ = writeln!(
            text,
            "{name}: {count} spike(s), {average} ms on average, {worst} ms at worst. {advice}"
        );
    }
    if text.is_empty() {
        text = match shard.view.config.latency_monitor_threshold.as_millis() {
            0 => "The latency monitor is off. Set latency-monitor-threshold to a number of milliseconds.\n"
                .into(),
            threshold => format!("Nothing has held a shard up for {threshold} ms.\n"),
        };
    }
    call.reply.verbatim(b"txt", text);
    Ok(())
}

fn reset(call: &mut Call, shard: &mut Shard) -> Result {
    let (mut events, names) = (shard.node.diagnostics.latency.lock(), call.args.rest(2));
    let before = events.len();
    events.retain(|event, _| !names.is_empty() && !names.contains(&event.as_bytes()));
    call.reply.integer(before - events.len());
    Ok(())
}

fn histogram(call: &mut Call, shard: &mut Shard) -> Result {
    let (registry, names) = (&shard.node.commands, call.args.rest(2));
    let named = names.iter().filter_map(|name| registry.by_full_name(name));
    let named = named.flat_map(|command| std::iter::once(command).chain(&command.children));
    let commands: BTreeMap<usize, &Registered> =
        named.chain(registry.all().filter(|_| names.is_empty())).map(|it| (it.id, it)).collect();
    let distributions =
        commands.values().map(|it| (&it.full_name, diagnostics::distribution_of(shard.node, it.id)));
    let distributions: Vec<_> = distributions.filter(|(_, runs)| runs.count() > 0).collect();

    call.reply.map(distributions.len());
    for (name, runs) in distributions {
        let limits = (0..u32::BITS).map(|power| 1u64 << power);
        let mut buckets: Vec<_> =
            limits.map(|it| (it, runs.count_up_to(Duration::from_micros(it)))).collect();
        buckets.retain(|&(_, count)| count > 0);
        buckets.dedup_by_key(|&mut (_, count)| count);
        call.reply.bulk(name);
        call.reply.map(2);
        call.reply.bulk("calls");
        call.reply.integer(runs.count());
        call.reply.bulk("histogram_usec");
        call.reply.map(buckets.len());
        buckets.into_iter().flat_map(<[u64; 2]>::from).for_each(|number| call.reply.integer(number));
    }
    Ok(())
}

//! Figures added up over the shards, for each command and each database, and the sections that list them.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::command::Registered;
use crate::engine::context::Node;
use crate::engine::features::diagnostics;
use crate::engine::state::histogram::micros;
use crate::engine::state::report::Report;
use crate::runtime::stopwatch;

pub struct CommandTotals<'a> {
    pub command: &'a Registered,
    pub calls: u64,
    pub time: Duration,
    pub rejected: u64,
    pub failed: u64,
}

impl CommandTotals<'_> {
    /// Of the commands that have been sent.
    pub fn all(node: &Node) -> Vec<CommandTotals<'_>> {
        let totals = node.commands.all().map(|command| CommandTotals {
            command,
            calls: node.total(|stats| &stats.commands[command.id].calls),
            time: stopwatch::duration_of(node.total(|stats| &stats.commands[command.id].ticks)),
            rejected: node.total(|stats| &stats.commands[command.id].rejected),
            failed: node.total(|stats| &stats.commands[command.id].failed),
        });
        totals.filter(|totals| totals.calls + totals.rejected > 0).collect()
    }
}

pub struct DatabaseTotals {
    pub index: usize,
    pub keys: u64,
    pub volatile: u64,
    pub average_ttl_ms: u64,
}

impl DatabaseTotals {
    /// Of the databases that have keys.
    pub fn all(node: &Node) -> Vec<DatabaseTotals> {
        let totals = (0..node.config().databases).map(|index| {
            let (mut keys, mut volatile, mut sampled, mut ttl_sum) = (0, 0, 0, 0);
            for size in node.shards.iter().map(|shard| &shard.sizes[index]) {
                let (count, average) = (size.volatile.load(Relaxed) as u64, size.average_ttl.load(Relaxed));
                keys += size.keys.load(Relaxed) as u64;
                volatile += count;
                sampled += if average > 0 { count } else { 0 };
                ttl_sum += u128::from(count) * u128::from(average);
            }
            DatabaseTotals {
                index,
                keys,
                volatile,
                average_ttl_ms: (ttl_sum / u128::from(sampled.max(1))) as u64,
            }
        });
        totals.filter(|totals| totals.keys > 0).collect()
    }
}

pub(crate) fn error_counts(node: &Node) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    for (code, count) in node.shards.iter().flat_map(|shard| shard.stats.errors.lock().clone()) {
        *counts.entry(code).or_default() += count;
    }
    counts
}

pub(crate) fn command_stats(node: &Node, report: &mut Report) {
    for CommandTotals { command, calls, time, rejected, failed } in CommandTotals::all(node) {
        let (usec, per_call) = (time.as_micros(), micros(time) / calls.max(1) as f64);
        report.field(
            format_args!("cmdstat_{}", command.full_name),
            format_args!(
                "calls={calls},usec={usec},usec_per_call={per_call:.2},rejected_calls={rejected},failed_calls={failed}"
            ),
        );
    }
}

pub(crate) fn latency_stats(node: &Node, report: &mut Report) {
    let config = node.config();
    let percents = &config.latency_tracking_info_percentiles;
    for command in node.commands.all().filter(|_| config.latency_tracking && !percents.is_empty()) {
        let runs = diagnostics::distribution_of(node, command.id);
        if runs.count() > 0 {
            let stats: Vec<_> =
                percents.iter().map(|&it| format!("p{it}={:.3}", micros(runs.percentile(it)))).collect();
            report.field(format_args!("latency_percentiles_usec_{}", command.full_name), stats.join(","));
        }
    }
}

pub(crate) fn error_stats(node: &Node, report: &mut Report) {
    for (code, count) in error_counts(node) {
        report.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub(crate) fn keyspace(node: &Node, report: &mut Report) {
    for DatabaseTotals { index, keys, volatile, average_ttl_ms } in DatabaseTotals::all(node) {
        report.field(
            format_args!("db{index}"),
            format_args!("keys={keys},expires={volatile},avg_ttl={average_ttl_ms}"),
        );
    }
}

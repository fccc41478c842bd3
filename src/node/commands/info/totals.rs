//! The sections of `INFO` with a line for each command, error or database.

use std::collections::BTreeMap;

use crate::engine::context::Node;
use crate::engine::features::diagnostics;
use crate::engine::features::totals::{CommandTotals, DatabaseTotals};
use crate::engine::state::histogram::micros;
use crate::engine::state::report::Report;

pub(super) fn error_counts(node: &Node) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    for (code, count) in node.shards.iter().flat_map(|shard| shard.stats.errors.lock().clone()) {
        *counts.entry(code).or_default() += count;
    }
    counts
}

pub(super) fn command_stats(node: &Node, report: &mut Report) {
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

pub(super) fn latency_stats(node: &Node, report: &mut Report) {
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

pub(super) fn error_stats(node: &Node, report: &mut Report) {
    for (code, count) in error_counts(node) {
        report.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub(super) fn keyspace(node: &Node, report: &mut Report) {
    for DatabaseTotals { index, keys, volatile, average_ttl_ms, hashes_with_ttls } in
        DatabaseTotals::all(node)
    {
        // Redis and Valkey each have their own name for this count.
        let hashes = match hashes_with_ttls {
            0 => String::new(),
            count => format!(",subexpiry={count},keys_with_volatile_items={count}"),
        };
        report.field(
            format_args!("db{index}"),
            format_args!("keys={keys},expires={volatile},avg_ttl={average_ttl_ms}{hashes}"),
        );
    }
}

//! The node's statistics in Prometheus's text format. No label holds text that a user has chosen.

use std::collections::HashMap;
use std::fmt::{Display, Write};
use std::time::Duration;

use super::health::readiness_problem;
use crate::cluster;
use crate::engine::context::{Node, ShardHandle};
use crate::engine::features::diagnostics;
use crate::engine::features::totals::{CommandTotals, DatabaseTotals};
use crate::engine::state::stats::ShardStats;

/// Gives the text of `INFO` with its default sections.
pub(crate) type InfoSource = fn(&Node) -> String;

/// A field of `INFO`, the metric that repeats it, and what that means. Names ending in `_total` are counters.
const FROM_INFO: &[(&str, &str, &str)] = &[
    ("uptime_in_seconds", "uptime_seconds", "Time since the process started."),
    ("connected_clients", "connected_clients", "Open client connections."),
    ("maxclients", "max_clients", "The limit on connections."),
    ("blocked_clients", "blocked_clients", "Clients that wait for a key or for replicas."),
    ("pubsub_clients", "subscribed_clients", "Clients with a subscription."),
    ("tracking_clients", "tracking_clients", "Clients with key tracking on."),
    ("used_memory", "memory_used_bytes", "Memory allocated."),
    ("used_memory_rss", "memory_resident_bytes", "Physical memory of the process."),
    ("used_memory_peak", "memory_peak_bytes", "The most memory allocated."),
    ("maxmemory", "memory_max_bytes", "The limit on memory, or 0."),
    ("mem_not_counted_for_evict", "memory_uncounted_bytes", "Memory that the limit leaves out."),
    ("mem_clients_normal", "memory_clients_bytes", "Memory that clients hold."),
    ("loading", "loading", "Whether data is being loaded."),
    ("rdb_changes_since_last_save", "unsaved_changes", "Changes since the last snapshot."),
    ("rdb_bgsave_in_progress", "snapshot_in_progress", "Whether a snapshot is being saved."),
    ("rdb_last_save_time", "snapshot_timestamp_seconds", "When the last snapshot was saved."),
    ("rdb_last_bgsave_status", "snapshot_ok", "Whether the last snapshot succeeded."),
    ("aof_enabled", "aof_enabled", "Whether the append-only log is on."),
    ("aof_last_write_status", "aof_write_ok", "Whether the last write to the append-only log succeeded."),
    ("aof_current_size", "aof_size_bytes", "The size of the append-only log."),
    ("total_connections_received", "connections_received_total", "Connections accepted."),
    ("rejected_connections", "connections_rejected_total", "Connections turned away."),
    ("total_commands_processed", "commands_processed_total", "Commands run."),
    ("total_error_replies", "error_replies_total", "Errors answered."),
    ("total_net_input_bytes", "network_received_bytes_total", "Bytes received from clients."),
    ("total_net_output_bytes", "network_sent_bytes_total", "Bytes sent to clients."),
    ("keyspace_hits", "keyspace_hits_total", "Reads that found their key."),
    ("keyspace_misses", "keyspace_misses_total", "Reads that did not find their key."),
    ("expired_keys", "expired_keys_total", "Keys deleted at their deadline."),
    ("expired_fields", "expired_fields_total", "Hash fields deleted because their TTL ran out."),
    ("evicted_keys", "evicted_keys_total", "Keys deleted for maxmemory."),
    ("evicted_clients", "evicted_clients_total", "Clients closed for maxmemory-clients."),
    ("pubsub_channels", "pubsub_channels", "Channels with a subscriber."),
    ("sync_full", "full_syncs_total", "Full syncs served."),
    ("sync_partial_ok", "partial_syncs_total", "Partial syncs served."),
    ("role", "master", "Whether this node is a master."),
    ("connected_slaves", "connected_replicas", "Replicas that this node feeds."),
    ("master_link_status", "master_link_up", "Whether this replica's link to its master is up."),
    ("master_repl_offset", "replication_offset_bytes", "The position in the replication stream."),
    ("used_cpu_user", "cpu_user_seconds_total", "CPU time of the process outside the kernel."),
    ("used_cpu_sys", "cpu_system_seconds_total", "CPU time of the process in the kernel."),
    ("sentinel_masters", "sentinel_masters", "Masters that this sentinel monitors."),
    ("sentinel_tilt", "sentinel_tilt", "Whether this sentinel distrusts its clock."),
];

type ShardMetric = fn(&ShardHandle, &ShardStats) -> f64;

const BY_SHARD: &[(&str, &str, ShardMetric)] = &[
    ("shard_keys", "Keys on a shard.", |shard, _| shard.key_count() as f64),
    ("shard_commands_total", "Commands that a shard ran.", |_, stats| stats.calls() as f64),
    ("shard_forwarded_total", "Commands that a shard sent on.", |_, it| it.forwarded.since_reset() as f64),
    ("shard_cpu_seconds_total", "CPU time of a shard's thread.", |_, stats| stats.cpu_time().as_secs_f64()),
];

const BUCKET_MICROS: [u64; 11] = [1, 4, 16, 64, 250, 1000, 4000, 16_000, 64_000, 250_000, 1_000_000];

pub(super) fn render(node: &Node, info: InfoSource) -> String {
    let mut page = Page::default();
    page.family("build_info", "The version, as a label.");
    page.sample("", format_args!("{{version=\"{}\"}}", env!("CARGO_PKG_VERSION")), 1);
    page.single("ready", "Whether /ready succeeds.", u8::from(readiness_problem(node).is_none()));

    let report = info(node);
    let fields: HashMap<&str, &str> = report.lines().filter_map(|line| line.split_once(':')).collect();
    for (field, name, help) in FROM_INFO {
        match fields.get(field) {
            Some(&("ok" | "up" | "master")) => page.single(name, help, 1),
            Some(&("err" | "down" | "slave")) => page.single(name, help, 0),
            Some(number) => page.single(name, help, number),
            None => {}
        }
    }
    page.single(
        "slowlog_length",
        "Entries in the slow log.",
        node.diagnostics.slowlog.lock().entries().len(),
    );
    if let Some(topology) = node.published.routes.topology() {
        let is_ok = topology.status() == cluster::Status::Ok;
        page.single("cluster_ok", "Whether the cluster serves keys.", u8::from(is_ok));
        page.single("cluster_known_nodes", "Nodes in the cluster.", topology.members().len());
    }
    for (name, help, statistic) in BY_SHARD {
        let shards = node.shards.iter().map(|shard| statistic(shard, &shard.stats));
        page.labelled(name, help, "shard", shards.enumerate());
    }
    let databases = DatabaseTotals::all(node);
    page.labelled("keys", "Keys in a database.", "db", databases.iter().map(|it| (it.index, it.keys)));
    let volatile = databases.iter().map(|it| (it.index, it.volatile));
    page.labelled("expiring_keys", "Keys with a deadline in a database.", "db", volatile);
    commands(node, &mut page);
    page.text
}

fn commands(node: &Node, page: &mut Page) {
    let all = CommandTotals::all(node);
    let each = |statistic: fn(&CommandTotals) -> u64| {
        all.iter().map(move |it| (&it.command.full_name, statistic(it)))
    };
    page.labelled("command_calls_total", "Runs of a command.", "cmd", each(|it| it.calls));
    page.labelled("command_rejected_total", "Refusals of a command.", "cmd", each(|it| it.rejected));
    page.labelled("command_failed_total", "Runs that ended in an error.", "cmd", each(|it| it.failed));

    page.typed_family("command_duration_seconds", "histogram", "How long a command ran.");
    for totals in all.iter().filter(|_| node.config().latency_tracking) {
        let (name, runs) = (&totals.command.full_name, diagnostics::distribution_of(node, totals.command.id));
        for limit in BUCKET_MICROS.map(Duration::from_micros) {
            let labels = format!("{{cmd=\"{name}\",le=\"{}\"}}", limit.as_secs_f64());
            page.sample("_bucket", labels, runs.count_up_to(limit));
        }
        page.sample("_bucket", format_args!("{{cmd=\"{name}\",le=\"+Inf\"}}"), runs.count());
        page.sample("_sum", format_args!("{{cmd=\"{name}\"}}"), totals.time.as_secs_f64());
        page.sample("_count", format_args!("{{cmd=\"{name}\"}}"), runs.count());
    }
}

#[derive(Default)]
struct Page {
    text: String,
    family: &'static str,
}

impl Page {
    fn family(&mut self, name: &'static str, help: &str) {
        self.typed_family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
    }

    fn typed_family(&mut self, name: &'static str, kind: &str, help: &str) {
        self.family = name;
        let _ = writeln!(self.text, "# HELP ringshard_{name} {help}\n# TYPE ringshard_{name} {kind}");
    }

    fn sample(&mut self, suffix: &str, labels: impl Display, value: impl Display) {
        let _ = writeln!(self.text, "ringshard_{}{suffix}{labels} {value}", self.family);
    }

    fn single(&mut self, name: &'static str, help: &str, value: impl Display) {
        self.family(name, help);
        self.sample("", "", value);
    }

    fn labelled(
        &mut self,
        name: &'static str,
        help: &str,
        label: &str,
        values: impl Iterator<Item = (impl Display, impl Display)>,
    ) {
        self.family(name, help);
        values.for_each(|(key, value)| self.sample("", format_args!("{{{label}=\"{key}\"}}"), value));
    }
}

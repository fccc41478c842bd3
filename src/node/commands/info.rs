//! `INFO`: the node's figures, by section.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use crate::command::{Call, Categories, Command, Group, Handler, Result};
use crate::config::Config;
use crate::node::pubsub::Kind;
use crate::node::replication;
use crate::node::{Node, Shard};
use crate::runtime::{clock, kernel_release};
use crate::store::ShardId;
use crate::{flags, memory};

/// The version of Redis whose commands and replies Ringshard has. Clients choose features by it.
pub const REDIS_VERSION: &str = "7.2.4";

pub const COMMANDS: &[Command] = &[Command {
    name: "info",
    syntax: "[section [section ...]]",
    summary: "Reports the server's state and statistics.",
    group: Group::Server,
    arity: -1,
    flags: flags!(Flags: LOADING | STALE),
    categories: Categories::DANGEROUS,
    tips: &["nondeterministic_output", "request_policy:all_shards", "response_policy:special"],
    run: Handler::Shard(info),
    ..Command::DEFAULT
}];

struct Section {
    title: &'static str,
    is_default: bool,
    write: fn(&Node, &mut Report),
}

const SECTIONS: &[Section] = &[
    Section { title: "Server", is_default: true, write: server },
    Section { title: "Clients", is_default: true, write: clients },
    Section { title: "Memory", is_default: true, write: memory },
    Section { title: "Persistence", is_default: true, write: crate::node::persistence::info::write },
    Section { title: "Stats", is_default: true, write: stats },
    Section { title: "Replication", is_default: true, write: replication::info::section },
    Section { title: "CPU", is_default: true, write: cpu },
    Section { title: "Shards", is_default: true, write: shards },
    Section { title: "Commandstats", is_default: false, write: command_stats },
    Section { title: "Errorstats", is_default: true, write: error_stats },
    Section { title: "Cluster", is_default: true, write: cluster },
    Section { title: "Keyspace", is_default: true, write: keyspace },
];

const SENTINEL_SECTIONS: &[Section] = &[
    Section { title: "Server", is_default: true, write: server },
    Section { title: "Clients", is_default: true, write: clients },
    Section { title: "Stats", is_default: true, write: stats },
    Section { title: "CPU", is_default: true, write: cpu },
    Section { title: "Sentinel", is_default: true, write: crate::node::sentinel::info_section },
];

#[derive(Default)]
pub struct Report(String);

impl Report {
    /// Adds a line. Control characters in it, as in a user's file name, cannot start another.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let line = format!("{name}:{value}").replace(char::is_control, "_");
        let _ = write!(self.0, "{line}\r\n");
    }

    pub fn flag(&mut self, name: &str, is_set: bool) {
        self.field(name, u8::from(is_set));
    }

    /// A size in bytes, and again for people to read.
    pub fn size(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        let human = match (bytes.max(1).ilog2() / 10).min(5) {
            0 => format!("{bytes}B"),
            power => format!(
                "{:.2}{}",
                bytes as f64 / 1024f64.powi(power as i32),
                b"KMGTP"[power as usize - 1] as char
            ),
        };
        self.field(format_args!("{name}_human"), human);
    }
}

pub fn mode(config: &Config) -> &'static str {
    match (config.source.sentinel_mode, config.cluster_enabled) {
        (true, _) => "sentinel",
        (false, true) => "cluster",
        (false, false) => "standalone",
    }
}

fn info(call: &mut Call, shard: &mut Shard) -> Result {
    shard.publish_figures(call.db);
    let is_named = |word: &str| (1..call.args.count()).any(|index| call.args.is(index, word));
    let wants_all = is_named("all") || is_named("everything");
    let wants_default = call.args.count() == 1 || is_named("default");
    let mut report = Report::default();
    let sections = if shard.view.config.source.sentinel_mode { SENTINEL_SECTIONS } else { SECTIONS };
    for section in
        sections.iter().filter(|it| wants_all || it.is_default && wants_default || is_named(it.title))
    {
        let gap = if report.0.is_empty() { "" } else { "\r\n" };
        let _ = write!(report.0, "{gap}# {}\r\n", section.title);
        (section.write)(shard.node, &mut report);
    }
    call.reply.verbatim(b"txt", report.0);
    Ok(())
}

fn server(node: &Node, report: &mut Report) {
    let (config, uptime) = (node.config(), node.started.elapsed().as_secs());
    report.field("redis_version", REDIS_VERSION);
    report.field("ringshard_version", env!("CARGO_PKG_VERSION"));
    report.field("server_name", "ringshard");
    report.field("redis_mode", mode(&config));
    report.field("os", format_args!("Linux {} {}", kernel_release(), std::env::consts::ARCH));
    report.field("arch_bits", usize::BITS);
    report.field("multiplexing_api", "io_uring");
    report.field("process_id", std::process::id());
    report.field("run_id", &node.run_id);
    report.field("tcp_port", config.port);
    report.field("server_time_usec", clock::unix_time().as_micros());
    report.field("uptime_in_seconds", uptime);
    report.field("uptime_in_days", uptime / (24 * 3600));
    report.field("executable", std::env::current_exe().unwrap_or_default().display());
    report.field("config_file", config.source.file.clone().unwrap_or_default().display());
    report.field("shards", node.shards.len());
}

fn clients(node: &Node, report: &mut Report) {
    report.field("connected_clients", node.client_count());
    report.field("maxclients", node.config().maxclients);
    report.field("blocked_clients", node.total(|stats| &stats.blocked_clients));
    report.field("tracking_clients", node.tracking.totals().clients);
}

fn memory(node: &Node, report: &mut Report) {
    let (used, resident, config) = (memory::used_bytes(), memory::resident_bytes(), node.config());
    report.size("used_memory", used as u64);
    report.size("used_memory_rss", resident as u64);
    report.size("maxmemory", config.maxmemory);
    report.field("maxmemory_policy", config.maxmemory_policy);
    report.field("mem_fragmentation_ratio", format_args!("{:.2}", resident as f64 / used.max(1) as f64));
    report.field("mem_allocator", "mimalloc");
    let ((scripts, script_bytes), libraries) = (node.scripts.script_totals(), node.scripts.libraries());
    report.field("number_of_cached_scripts", scripts);
    report.size("used_memory_scripts", script_bytes as u64);
    report.field("number_of_functions", libraries.function_count());
    report.field("number_of_libraries", libraries.iter().len());
}

fn stats(node: &Node, report: &mut Report) {
    let commands = node.shards.iter().flat_map(|shard| &shard.stats.commands);
    report.field("total_connections_received", node.total(|stats| &stats.connections_received));
    report.field("migrate_cached_sockets", node.migrations.cached_connections());
    report.field("total_commands_processed", commands.map(|command| command.calls.get()).sum::<u64>());
    report.field("total_net_input_bytes", node.total(|stats| &stats.bytes_received));
    report.field("total_net_output_bytes", node.total(|stats| &stats.bytes_sent));
    report.field("rejected_connections", node.total(|stats| &stats.connections_rejected));
    replication::info::stats(node, report);
    report.field("expired_keys", node.total(|stats| &stats.expired));
    report.field("keyspace_hits", node.total(|stats| &stats.hits));
    report.field("keyspace_misses", node.total(|stats| &stats.misses));
    report.field("pubsub_channels", node.channels.count(Kind::Channel));
    report.field("pubsub_patterns", node.channels.count(Kind::Pattern));
    report.field("pubsubshard_channels", node.channels.count(Kind::ShardChannel));
    let tracking = node.tracking.totals();
    report.field("tracking_total_keys", tracking.keys);
    report.field("tracking_total_prefixes", tracking.prefixes);
    report.field("evicted_scripts", node.scripts.evicted_scripts());
    report.field("total_error_replies", error_counts(node).values().sum::<u64>());
    let names = ["auth", "cmd", "key", "channel"];
    for (name, total) in names.into_iter().zip(node.refusals.lock().totals) {
        report.field(format_args!("acl_access_denied_{name}"), total);
    }
    report.field("total_forwarded_commands", node.total(|stats| &stats.forwarded));
    report.field("total_slots_moved_between_cores", node.total(|stats| &stats.slots_moved));
    report.field("total_keyspace_loans", node.total(|stats| &stats.loans));
}

fn cpu(_: &Node, report: &mut Report) {
    // SAFETY: an all-zero `rusage` is valid, and the pointer is to it.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage
    };
    for (name, time) in [("used_cpu_sys", usage.ru_stime), ("used_cpu_user", usage.ru_utime)] {
        report.field(name, format_args!("{}.{:06}", time.tv_sec, time.tv_usec));
    }
}

fn shards(node: &Node, report: &mut Report) {
    for (id, shard) in (0..).map(ShardId).zip(&node.shards) {
        let stats = &shard.stats;
        let figures = [
            ("cpu", shard.cpu.map_or(-1, |cpu| cpu as i64)),
            ("keys", shard.sizes.iter().map(|size| size.keys.load(Relaxed) as i64).sum()),
            ("clients", stats.clients.load(Relaxed) as i64),
            ("commands", stats.commands.iter().map(|command| command.calls.get() as i64).sum()),
            ("forwarded", stats.forwarded.get() as i64),
            ("loans", stats.loans.get() as i64),
            ("allocations", memory::allocations(id) as i64),
            ("system_calls", stats.system_calls.get() as i64),
            ("submissions", stats.submissions.get() as i64),
            ("completions", stats.completions.get() as i64),
        ];
        report.field(
            format_args!("shard{id}"),
            figures.map(|(name, value)| format!("{name}={value}")).join(","),
        );
    }
}

fn command_stats(node: &Node, report: &mut Report) {
    for command in node.commands.all() {
        let calls = node.total(|stats| &stats.commands[command.id].calls);
        let rejected = node.total(|stats| &stats.commands[command.id].rejected);
        let failed = node.total(|stats| &stats.commands[command.id].failed);
        if calls + rejected > 0 {
            let figures = format!("calls={calls},rejected_calls={rejected},failed_calls={failed}");
            report.field(format_args!("cmdstat_{}", command.full_name), figures);
        }
    }
}

fn error_counts(node: &Node) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    for (code, count) in node.shards.iter().flat_map(|shard| shard.stats.errors.lock().clone()) {
        *counts.entry(code).or_default() += count;
    }
    counts
}

fn error_stats(node: &Node, report: &mut Report) {
    for (code, count) in error_counts(node) {
        report.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

fn cluster(node: &Node, report: &mut Report) {
    report.flag("cluster_enabled", node.config().cluster_enabled);
}

fn keyspace(node: &Node, report: &mut Report) {
    for db in 0..node.config().databases {
        let sizes = node.shards.iter().map(|shard| &shard.sizes[db]);
        let keys: usize = sizes.clone().map(|size| size.keys.load(Relaxed)).sum();
        let volatile: usize = sizes.map(|size| size.volatile.load(Relaxed)).sum();
        if keys > 0 {
            report.field(format_args!("db{db}"), format_args!("keys={keys},expires={volatile},avg_ttl=0"));
        }
    }
}

//! The sections of `INFO` on the process, its clients, its memory, its work and its cores.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::totals::error_counts;
use crate::command::CallerFlags;
use crate::command::Waiter;
use crate::config::Config;
use crate::drivers::cluster::migration::connections;
use crate::drivers::replication;
use crate::engine::context::Node;
use crate::engine::state::channels::Kind;
use crate::engine::state::counter::RecentPeak;
use crate::engine::state::eviction::counted_bytes;
use crate::engine::state::report::{REDIS_VERSION, Report};
use crate::engine::state::stats::ShardStats;
use crate::engine::state::status::PauseReason;
use crate::node::commands::memory::Breakdown;
use crate::runtime::stopwatch::{self, Stopwatch};
use crate::runtime::{clock, kernel_release};
use crate::{memory, process, store};

/// How many times a second a shard does its housekeeping.
const HZ: u32 = 10;

pub fn mode(config: &Config) -> &'static str {
    match (config.source.sentinel_mode, config.cluster_enabled) {
        (true, _) => "sentinel",
        (false, true) => "cluster",
        (false, false) => "standalone",
    }
}

pub(super) fn server(node: &Node, report: &mut Report) {
    let (config, uptime) = (node.config(), node.process.started.elapsed().as_secs());
    report.field("redis_version", REDIS_VERSION);
    report.field("ringshard_version", env!("CARGO_PKG_VERSION"));
    report.field("server_name", "ringshard");
    report.field("redis_git_sha1", "00000000");
    report.field("redis_git_dirty", 0);
    report.field("redis_build_id", concat!("ringshard-", env!("CARGO_PKG_VERSION")));
    report.field("redis_mode", mode(&config));
    report.field("os", format_args!("Linux {} {}", kernel_release(), std::env::consts::ARCH));
    report.field("arch_bits", usize::BITS);
    report.field("monotonic_clock", Stopwatch::source());
    report.field("multiplexing_api", "io_uring");
    report.field("process_id", std::process::id());
    report.field("process_supervised", if process::is_under_systemd(&config) { "systemd" } else { "no" });
    report.field("run_id", &node.process.run_id);
    report.field("tcp_port", if config.port == 0 { config.tls_port } else { config.port });
    report.field("server_time_usec", clock::unix_time().as_micros());
    report.field("uptime_in_seconds", uptime);
    report.field("uptime_in_days", uptime / (24 * 3600));
    report.field("hz", HZ);
    report.field("configured_hz", config.hz);
    report.field("lru_clock", clock::unix_time().as_secs() % (1 << 24));
    report.field("executable", std::env::current_exe().unwrap_or_default().display());
    report.field("config_file", config.source.file.clone().unwrap_or_default().display());
    report.field("io_threads_active", 0);
    report.field("availability_zone", config.availability_zone.as_deref().unwrap_or_default());
    if let Some(deadline) = *node.process.stop_deadline.lock() {
        report.field(
            "shutdown_in_milliseconds",
            deadline.saturating_duration_since(Instant::now()).as_millis(),
        );
    }
    report.field("shards", node.shards.len());
}

pub(super) fn clients(node: &Node, report: &mut Report) {
    let (mut connected, mut subscribed, mut watching, mut paused) = (0, 0, 0, 0);
    let mut waiters = Vec::new();
    for info in node.clients.all() {
        paused += u64::from(info.is_paused.load(Relaxed));
        waiters.extend(info.waiter.lock().clone());
        let details = info.details.lock();
        connected += usize::from(!details.flags.contains(CallerFlags::REPLICA));
        subscribed += usize::from(details.flags.contains(CallerFlags::SUBSCRIBED));
        watching += usize::from(details.watched > 0);
    }
    let peak = |of: fn(&ShardStats) -> &RecentPeak| node.shards.iter().map(|it| of(&it.stats).get()).max();
    let blocked = node.total(|stats| &stats.blocked_clients) + node.replication.waiting_clients() as u64;
    report.field("connected_clients", connected);
    report.field("cluster_connections", node.diagnostics.bus_links.load(Relaxed));
    report.field("maxclients", node.config().maxclients);
    report.field("client_recent_max_input_buffer", peak(|stats| &stats.recent_input).unwrap_or(0));
    report.field("client_recent_max_output_buffer", peak(|stats| &stats.recent_output).unwrap_or(0));
    report.field("blocked_clients", blocked + paused);
    report.field("tracking_clients", node.pubsub.tracking.totals().clients);
    report.field("pubsub_clients", subscribed);
    report.field("watching_clients", watching);
    report.field("total_blocking_keys", count_keys(waiters.iter()));
    report.field("total_blocking_keys_on_nokey", count_keys(waiters.iter().filter(|it| it.wakes_on_loss)));
    pause(node, report);
}

fn count_keys<'a>(waiters: impl Iterator<Item = &'a Arc<Waiter>>) -> usize {
    let keys = waiters.flat_map(|waiter| waiter.keys.iter().map(|key| (waiter.caller.db, key)));
    keys.collect::<HashSet<_>>().len()
}

/// Describes the pause that stops the most, and of those the one that lasts longest.
fn pause(node: &Node, report: &mut Report) {
    let status = node.status();
    let pauses = status.pauses.iter();
    let Some((reason, pause)) =
        pauses.max_by_key(|(_, it)| (it.includes_reads, it.until.is_none(), it.until))
    else {
        report.field("paused_reason", "none");
        report.field("paused_actions", "none");
        return report.field("paused_timeout_milliseconds", 0);
    };
    let reason = match reason {
        PauseReason::Client => "client_pause",
        PauseReason::Shutdown => "shutdown_in_progress",
        PauseReason::Failover => "failover_in_progress",
    };
    report.field("paused_reason", reason);
    report.field("paused_actions", if pause.includes_reads { "all" } else { "write" });
    report.field(
        "paused_timeout_milliseconds",
        pause.until.map_or(0, |until| until.saturating_duration_since(Instant::now()).as_millis()),
    );
}

pub(super) fn memory(node: &Node, report: &mut Report) {
    let (memory, config, libraries) = (Breakdown::of(node), node.config(), node.scripts.catalog.libraries());
    report.size("used_memory", memory.used);
    report.size("used_memory_rss", memory.resident);
    report.size("used_memory_peak", memory.peak);
    report.field("used_memory_peak_perc", format_args!("{:.2}%", memory.peak_percent()));
    report.field("used_memory_overhead", memory.overhead());
    report.field("used_memory_startup", memory.startup);
    report.field("used_memory_dataset", memory.dataset());
    report.field("used_memory_dataset_perc", format_args!("{:.2}%", memory.dataset_percent()));
    report.size("total_system_memory", memory::system_bytes() as u64);
    report.size("used_memory_lua", node.total(|stats| &stats.lua_bytes));
    report.field("used_memory_scripts_eval", memory.scripts);
    report.field("number_of_cached_scripts", node.scripts.catalog.script_totals().0);
    report.field("number_of_functions", libraries.function_count());
    report.field("number_of_libraries", libraries.iter().len());
    report.size("used_memory_vm_total", node.total(|stats| &stats.lua_bytes));
    report.field("used_memory_functions", memory.functions);
    report.size("used_memory_scripts", memory.scripts + memory.functions);
    report.size("maxmemory", config.maxmemory);
    report.field("maxmemory_policy", config.eviction_policy);
    report.field("mem_fragmentation_ratio", format_args!("{:.2}", memory.fragmentation()));
    report.field("mem_fragmentation_bytes", memory.fragmentation_bytes());
    // Buffers have come and gone since `used_memory` was read, and readers subtract the two.
    report.field("mem_not_counted_for_evict", memory.used.saturating_sub(counted_bytes()));
    report.field("mem_snapshot_copies", store::copied_bytes());
    report.field("mem_replication_backlog", memory.log.min(config.repl_backlog_size as u64));
    report.field("mem_total_replication_buffers", memory.log);
    report.field("mem_clients_slaves", memory.log.saturating_sub(config.repl_backlog_size as u64));
    report.field("mem_clients_normal", memory.clients);
    report.field("mem_allocator", memory::ALLOCATOR_NAME);
    report.field("allocator_frag_bytes", memory::spare_bytes());
    report.flag("active_defrag_running", node.memory.compactor.is_running());
    report.field("active_defrag_passes", node.memory.compactor.passes());
    report.field("lazyfree_pending_objects", store::frees_pending());
    report.field("lazyfreed_objects", store::frees_done());
}

pub(super) fn stats(node: &Node, report: &mut Report) {
    report.field("total_connections_received", node.total(|stats| &stats.connections_received));
    report
        .field("total_commands_processed", node.shards.iter().map(|shard| shard.stats.calls()).sum::<u64>());
    report.field("total_net_input_bytes", node.bytes_received());
    report.field("total_net_output_bytes", node.total(|stats| &stats.bytes_sent));
    report.field("total_net_repl_input_bytes", node.bytes_from_master());
    report.field("total_net_repl_output_bytes", node.total(|stats| &stats.bytes_to_replicas));
    sampled_stats(node, report);
    report.field("rejected_connections", node.total(|stats| &stats.connections_rejected));
    replication::info::stats(node, report);
    report.field("expired_subkeys", node.total(|stats| &stats.expired_fields));
    report.field("expired_subkeys_active", node.total(|stats| &stats.actively_expired_fields));
    report.field("expired_fields", node.total(|stats| &stats.expired_fields));
    report.field("expired_keys", node.total(|stats| &stats.expired));
    report.field("expire_cycle_cpu_milliseconds", node.total(|stats| &stats.expiry_micros) / 1000);
    report.field("evicted_keys", node.total(|stats| &stats.evicted));
    report.field("evicted_clients", node.total(|stats| &stats.evicted_clients));
    report.field("evicted_scripts", node.scripts.catalog.evicted_scripts());
    report.field("keyspace_hits", node.total(|stats| &stats.hits));
    report.field("keyspace_misses", node.total(|stats| &stats.misses));
    report.field("pubsub_channels", node.pubsub.channels.count(Kind::Channel));
    report.field("pubsub_patterns", node.pubsub.channels.count(Kind::Pattern));
    report.field("pubsubshard_channels", node.pubsub.channels.count(Kind::ShardChannel));
    report.field("migrate_cached_sockets", connections::CACHE.len());
    report.field("latest_fork_usec", 0);
    report.field("total_forks", 0);
    let tracking = node.pubsub.tracking.totals();
    report.field("tracking_total_keys", tracking.keys);
    report.field("tracking_total_items", tracking.items);
    report.field("tracking_total_prefixes", tracking.prefixes);
    report.field("unexpected_error_replies", node.total(|stats| &stats.divergences));
    report.field("total_error_replies", error_counts(node).values().sum::<u64>());
    report.field("total_reads_processed", node.total(|stats| &stats.reads));
    report.field("total_writes_processed", node.total(|stats| &stats.writes));
    report.field("client_query_buffer_limit_disconnections", node.total(|stats| &stats.over_input_limit));
    report.field("client_output_buffer_limit_disconnections", node.total(|stats| &stats.over_output_limit));
    report.field("eventloop_cycles", node.total(|stats| &stats.turns));
    let names = ["auth", "cmd", "key", "channel"];
    for (name, total) in names.into_iter().zip(node.diagnostics.acl_log.lock().totals) {
        report.field(format_args!("acl_access_denied_{name}"), total);
    }
    report.field("acl_access_denied_db", node.diagnostics.acl_log.lock().database_total);
    report.field("total_forwarded_commands", node.total(|stats| &stats.forwarded));
    report.field("total_slots_moved_between_cores", node.total(|stats| &stats.slots_moved));
    report.field("total_connections_moved_between_cores", node.total(|stats| &stats.connections_moved));
    report.field("total_keyspace_loans", node.total(|stats| &stats.loans));
}

fn sampled_stats(node: &Node, report: &mut Report) {
    let samples = node.diagnostics.samples.lock();
    report.field("instantaneous_ops_per_sec", samples.per_second(|it| it.commands).round());
    for (name, rate) in [
        ("input", samples.per_second(|it| it.bytes_received)),
        ("output", samples.per_second(|it| it.bytes_sent)),
        ("input_repl", samples.per_second(|it| it.bytes_from_master)),
        ("output_repl", samples.per_second(|it| it.bytes_to_replicas)),
    ] {
        report.field(format_args!("instantaneous_{name}_kbps"), format_args!("{:.2}", rate / 1024.0));
    }
    let (over_limit, over_limit_in_all) = samples.time_over_limit();
    report.field("total_eviction_exceeded_time", over_limit_in_all.as_millis());
    report.field("current_eviction_exceeded_time", over_limit.as_millis());
}

pub(super) fn cpu(_: &Node, report: &mut Report) {
    for (suffix, of_children) in [("", false), ("_children", true)] {
        for (name, time) in ["sys", "user"].into_iter().zip(process::cpu_time(of_children)) {
            report.field(format_args!("used_cpu_{name}{suffix}"), format_args!("{:.6}", time.as_secs_f64()));
        }
    }
}

pub(super) fn shards(node: &Node, report: &mut Report) {
    for (id, shard) in node.all_shards().iter().zip(&node.shards) {
        let stats = &shard.stats;
        let command_ticks = stats.commands.iter().map(|command| command.ticks.since_reset()).sum();
        let stats = [
            ("keys", shard.key_count()),
            ("clients", stats.clients.load(Relaxed) as u64),
            ("commands", stats.calls()),
            ("forwarded", stats.forwarded.since_reset()),
            ("loans", stats.loans.since_reset()),
            ("allocations", memory::allocations(id)),
            ("system_calls", stats.system_calls.since_reset()),
            ("submissions", stats.submissions.since_reset()),
            ("completions", stats.completions.since_reset()),
            ("evicted", stats.evicted.since_reset()),
            ("command_usec", stopwatch::duration_of(command_ticks).as_micros() as u64),
            ("cpu_usec", stats.cpu_time().as_micros() as u64),
        ];
        let stats = stats.map(|(name, value)| format!("{name}={value}")).join(",");
        let cpu = shard.cpu.map_or(-1, |cpu| cpu as i64);
        report.field(format_args!("shard{id}"), format_args!("cpu={cpu},{stats}"));
    }
}

/// The options are those in effect, which the kernel may have cut down.
pub(super) fn ring(node: &Node, report: &mut Report) {
    let Some(options) = node.shards[0].stats.ring_options.get() else { return };
    let yes_no = |is_on| if is_on { "yes" } else { "no" };
    report.field("ring_sqpoll", yes_no(options.sqpoll));
    report.field("ring_defer_taskrun", yes_no(options.defer_taskrun));
    report.field("ring_depth", options.depth);
    report.field("ring_buffers", options.buffers);
    report.field("ring_buffer_size", options.buffer_bytes);
    report.field("ring_registered_files", yes_no(options.registered_files > 0));
    report.field("ring_busy_poll", options.busy_poll_micros);
    report.field("ring_zero_copy_send", options.zero_copy_from);
    report.field("ring_spin_before_sleep", node.config().spin_before_sleep);
    report.field("ring_zero_copy_sends", node.total(|stats| &stats.zero_copy_sends));
    let requests: u64 = node.shards.iter().map(|shard| shard.stats.calls()).sum();
    let totals = [
        ("syscalls", node.total(|stats| &stats.system_calls)),
        ("submissions", node.total(|stats| &stats.submissions)),
        ("completions", node.total(|stats| &stats.completions)),
    ];
    for (name, total) in totals {
        let per_request = total as f64 / requests.max(1) as f64;
        report.field(format_args!("ring_{name}"), total);
        report.field(format_args!("ring_{name}_per_request"), format_args!("{per_request:.4}"));
    }
}

pub(super) fn cluster(node: &Node, report: &mut Report) {
    report.flag("cluster_enabled", node.config().cluster_enabled);
}

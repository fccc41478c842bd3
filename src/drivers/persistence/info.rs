//! The `Persistence` section of `INFO`.

use std::sync::atomic::Ordering::Relaxed;

use super::loading::LOADS;
use super::saving::{self, SAVES, Saves};
use super::snapshot::PROGRESS;
use crate::engine::context::Node;
use crate::engine::state::persistence::Runs;
use crate::engine::state::report::Report;
use crate::runtime::clock;

pub(crate) fn write(node: &Node, report: &mut Report) {
    let is_loading = node.status().is_loading;
    let (loads, changes) = (*LOADS.lock(), saving::unsaved_changes(node));
    let Saves { runs, saved_at, .. } = *SAVES.lock();
    report.flag("loading", is_loading);
    report.flag("async_loading", false);
    report.field("current_save_keys_processed", PROGRESS.done.load(Relaxed));
    report.field("current_save_keys_total", PROGRESS.total.load(Relaxed));
    report.field("rdb_changes_since_last_save", changes);
    report.flag("rdb_bgsave_in_progress", runs.is_running());
    report.field("rdb_last_save_time", saved_at.0.as_secs());
    report.field("rdb_last_bgsave_status", status(runs.failures() > 0));
    report.field("rdb_last_bgsave_time_sec", last_seconds(&runs));
    report.field("rdb_current_bgsave_time_sec", current_seconds(&runs));
    report.field("rdb_saves", runs.count());
    report.field("rdb_last_load_keys_expired", loads.expired_keys);
    report.field("rdb_last_load_keys_loaded", loads.keys);
    append_only_log(node, report);
    if is_loading {
        let share = loads.read_bytes as f64 / loads.total_bytes.max(1) as f64;
        let elapsed = clock::unix_time().saturating_sub(loads.started).as_secs_f64();
        report.field("loading_start_time", loads.started.as_secs());
        report.field("loading_total_bytes", loads.total_bytes);
        report.field("loading_loaded_bytes", loads.read_bytes);
        report.field("loading_loaded_perc", format_args!("{:.2}", share * 100.0));
        report.field("loading_eta_seconds", if share > 0.0 { (elapsed / share - elapsed) as u64 } else { 1 });
    }
}

fn append_only_log(node: &Node, report: &mut Report) {
    let (is_enabled, log) = (node.config().appendonly, *node.persistence.aof());
    let lacks_base = is_enabled && log.synced.is_none();
    // Tools wait for this to be 0, so it counts a rewrite that is about to begin.
    let is_rewriting =
        log.rewrites.is_running() || log.is_rewrite_wanted || lacks_base && log.rewrites.failures() == 0;
    report.flag("aof_enabled", is_enabled);
    report.flag("aof_rewrite_in_progress", is_rewriting);
    report.flag("aof_rewrite_scheduled", lacks_base && !is_rewriting);
    report.field("aof_last_rewrite_time_sec", last_seconds(&log.rewrites));
    report.field("aof_current_rewrite_time_sec", current_seconds(&log.rewrites));
    report.field("aof_last_bgrewrite_status", status(log.rewrites.failures() > 0));
    report.field("aof_rewrites", log.rewrites.count());
    report.field("aof_rewrites_consecutive_failures", log.rewrites.failures());
    report.field("aof_last_write_status", status(log.is_failing));
    if is_enabled {
        report.field("aof_current_size", log.size);
        report.field("aof_base_size", log.base_size);
        report.flag("aof_pending_rewrite", lacks_base && !is_rewriting);
        report.field(
            "aof_buffer_length",
            if log.is_open { node.log.end().saturating_sub(log.written) } else { 0 },
        );
    }
}

fn status(has_failed: bool) -> &'static str {
    if has_failed { "err" } else { "ok" }
}

fn last_seconds(runs: &Runs) -> i64 {
    runs.last_duration().map_or(-1, |took| took.as_secs() as i64)
}

fn current_seconds(runs: &Runs) -> i64 {
    runs.current_duration().map_or(-1, |so_far| so_far.as_secs() as i64)
}

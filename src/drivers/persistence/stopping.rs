//! What is put on disk before the node stops.

use std::time::{Duration, Instant};

use super::outdated::MARKERS;
use super::restore::{self, RECORDS};
use super::{saving, snapshot};
use crate::config::ShutdownFlag;
use crate::engine::context::Node;
use crate::engine::state::persistence::AofState;
use crate::engine::work::barrier;

/// How long the disk may take.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Puts all data on disk before the node stops. Writes must be paused.
///
/// `master_until` is when the node was told to stop, if it was a cluster master then.
pub(crate) fn finish(
    node: &'static Node,
    flags: &[ShutdownFlag],
    master_until: Option<i64>,
) -> Result<(), String> {
    let (config, persistence) = (node.config(), &node.persistence);
    let must_succeed = !flags.contains(&ShutdownFlag::Force);
    let may_save = !flags.contains(&ShutdownFlag::NoSave);
    let check = |outcome: Result<(), String>, is_vital: bool| match outcome {
        Err(why) if is_vital => Err(why),
        Err(why) => {
            tracing::warn!("stopping although {why}");
            Ok(())
        }
        Ok(()) => Ok(()),
    };
    // Data that is partly loaded must not replace a file, and a sentinel may share its folder with a server.
    if node.status().is_loading || config.source.sentinel_mode {
        return Ok(());
    }
    if config.appendonly {
        let flushed = flush_log(node);
        check(flushed, must_succeed && may_save && node.config().appendonly)?;
    }
    persistence.set_stopping(true);
    if flags.contains(&ShutdownFlag::Save) || may_save && !config.save.is_empty() {
        check(saving::save_last(node), must_succeed).inspect_err(|_| persistence.set_stopping(false))?;
    }
    // Time for the background threads to remove their unfinished files.
    let is_idle = || !saving::SAVES.lock().runs.is_running() && !persistence.aof().rewrites.is_running();
    wait_until(Duration::from_secs(2), is_idle);
    if config.appendonly && node.status().busy.is_empty() {
        close_log(node);
    }
    MARKERS.retry();
    RECORDS.note_stop(node.log.end(), master_until);
    restore::store_records(node);
    Ok(())
}

/// Waits until all that is in the node's log is on disk.
pub(super) fn flush_log(node: &Node) -> Result<(), String> {
    let (persistence, end) = (&node.persistence, node.log.end());
    let is_on_disk = |log: &AofState| log.synced.is_some_and(|synced| synced >= end);
    wait_until(TIMEOUT, || {
        persistence.request_sync();
        let log = *persistence.aof();
        let has_no_prospect = log.rewrites.failures() > 0 || !node.config().appendonly;
        is_on_disk(&log) || log.is_failing || log.synced.is_none() && has_no_prospect
    });
    let is_done = is_on_disk(&persistence.aof());
    is_done.then_some(()).ok_or_else(|| "the append-only log cannot be brought up to date".into())
}

/// Ends the log with the node's place in the replication stream, so that the next start can go on from there.
fn close_log(node: &'static Node) {
    let persistence = &node.persistence;
    barrier::with_all_shards_unless_busy(node, move |_, _| {
        let header = snapshot::header(node);
        *persistence.closing() = Some((node.log.end(), header));
    });
    persistence.wake();
    wait_until(TIMEOUT, || persistence.closing().is_none());
}

/// Says whether the condition came true in time.
pub(super) fn wait_until(timeout: Duration, mut is_true: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !is_true() {
        if started.elapsed() > timeout {
            return false;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    true
}

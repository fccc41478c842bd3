//! The persistence thread: it writes the AOF, follows the `save` rules and retries what has failed.

use std::thread;
use std::time::{Duration, Instant};

use super::appender::Appender;
use super::displaced::DISPLACED;
use super::outdated::MARKERS;
use super::restore::{self, RECORDS};
use super::{gate, saving};
use crate::engine::context::Node;

const UPKEEP_PERIOD: Duration = Duration::from_millis(100);

/// Opens the append-only log if there is to be one, and ends the loading.
pub(crate) fn start(node: &'static Node) -> Result<(), String> {
    let mut appender = Appender::open(node)?;
    saving::count_as_saved(node);
    restore::store_records(node);
    let keep = move || {
        let mut last_upkeep = Instant::now();
        while let Some(timeout) = appender.step() {
            saving::follow_rules(node);
            if last_upkeep.elapsed() >= UPKEEP_PERIOD {
                last_upkeep = Instant::now();
                keep_up(node);
            }
            thread::park_timeout(timeout);
        }
    };
    let keeper = crate::base::threads::spawn("persistence", keep);
    let keeper = keeper.map_err(|error| format!("cannot start a thread: {error}"))?;
    node.persistence.set_keeper(keeper.thread().clone());
    if node.status().is_loading {
        node.update_status(|status| status.is_loading = false);
    }
    Ok(())
}

/// Brings the markers, records and displaced files in line with the node's role, and retries what has failed.
fn keep_up(node: &Node) {
    MARKERS.retry();
    DISPLACED.follow_role(node);
    if node.status().is_replica {
        RECORDS.end_restore();
    }
    restore::store_records(node);
}

/// Ends a pending restore. Call it before a replica that has been sent a snapshot gets any later write. It may wait
/// for the disk.
pub(crate) fn note_snapshot_sent(node: &Node) {
    RECORDS.end_restore();
    restore::store_records(node);
}

/// Applies at once what a change of the configuration means for the next write.
pub(crate) fn follow_config(node: &'static Node) {
    gate::adjust(node);
    saving::refuse_writes_if_failing(node);
    node.persistence.wake();
}

//! Snapshots and the append-only log at work: taking, loading, and keeping them up.
//!
//! No core waits for a disk. One thread keeps the log and watches the `save` rules; each snapshot has a thread
//! of its own while it is written.

pub(crate) mod appender;
pub(crate) mod commands;
pub(crate) mod displaced;
pub(crate) mod files;
pub(crate) mod fingerprint;
pub(crate) mod folder;
pub(crate) mod gate;
pub(crate) mod increment;
pub(crate) mod info;
pub(crate) mod loading;
pub(crate) mod outdated;
pub(crate) mod record;
pub(crate) mod replay;
pub(crate) mod restore;
pub(crate) mod rewrite;
pub(crate) mod saving;
pub(crate) mod snapshot;
pub(crate) mod stopping;

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::thread::Thread;
use std::time::{Duration, Instant};

use parking_lot::{FairMutex, Mutex};

use self::appender::{Appender, LogState};
use self::displaced::Displaced;
use self::loading::Loads;
use self::outdated::Markers;
use self::restore::Records;
use self::saving::Saves;
use self::snapshot::Progress;
use crate::cluster::{Restored, Role};
use crate::engine::context::Node;
use crate::persistence::rdb::Header;
use crate::replication::Offset;

const UPKEEP_PERIOD: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Persistence {
    /// Held by the one snapshot that can be under way.
    turn: FairMutex<()>,
    progress: Progress,
    saves: Mutex<Saves>,
    /// The number of the save that the snapshot file holds. Locked while the file is replaced.
    file_holds: Mutex<u64>,
    markers: Markers,
    records: Records,
    displaced: Displaced,
    /// The configuration or nodes.conf named a master for this node when it started.
    starts_as_replica: AtomicBool,
    loads: Mutex<Loads>,
    log: Mutex<LogState>,
    /// Asks the keeper to end the log at this offset with a line of this header. It is taken back when that is done.
    closing: Mutex<Option<(Offset, Header)>>,
    keeper: OnceLock<Thread>,
    /// Makes the files that are being written in the background give up.
    is_stopping: AtomicBool,
}

impl Persistence {
    /// Whether a [`Snapshot`] is under way, so that another would wait.
    pub fn is_snapshotting(&self) -> bool {
        self.turn.is_locked()
    }

    /// What the node found on disk when it started. Known once it has loaded.
    pub fn restored(&self) -> Restored {
        self.loads.lock().restored
    }

    /// Whether this master started from files that an operator put there, so that its data replaces that of its
    /// replicas. Known once it has loaded.
    pub(crate) fn is_restored_by_operator(&self) -> bool {
        self.loads.lock().is_restored_by_operator
    }

    /// Waits for the snapshot under way, and keeps the next from starting while the result lives.
    pub fn hold_off_snapshots(&self) -> impl Drop {
        self.turn.lock()
    }

    /// How much of the node's log would survive a power cut. `None` without a complete append-only log.
    pub fn synced_offset(&self) -> Option<Offset> {
        self.log.lock().synced
    }

    /// Whether there is an append-only log that should hold the node's log up to `offset`, and does not yet.
    pub(crate) fn awaits_sync(&self, offset: Offset) -> bool {
        let log = self.log.lock();
        log.synced.map_or(log.has_lost_writes, |synced| synced < offset)
    }

    /// Has the append-only log synced soon, whatever `appendfsync` says.
    pub fn request_sync(&self) {
        self.log.lock().is_sync_wanted = true;
        self.wake();
    }

    /// Keeps what enters the node's log from now on out of the present append-only log, and has a new one made.
    pub fn abandon_log(&self) {
        self.log.lock().is_abandoned = true;
    }

    fn wake(&self) {
        self.keeper.get().into_iter().for_each(Thread::unpark);
    }
}

/// The record of one kind of background job.
#[derive(Clone, Copy, Default)]
pub(crate) struct Runs {
    since: Option<Instant>,
    count: u64,
    /// How many of the latest ones failed.
    failures: u32,
    /// When the last one ended, and how long it took.
    last: Option<(Instant, Duration)>,
}

impl Runs {
    fn is_running(&self) -> bool {
        self.since.is_some()
    }

    fn begin(&mut self) {
        self.since = Some(Instant::now());
        self.count += 1;
    }

    /// `None` for one that says nothing about the disk.
    fn end(&mut self, succeeded: Option<bool>) {
        self.last = self.since.take().map(|since| (Instant::now(), since.elapsed()));
        match succeeded {
            Some(true) => self.failures = 0,
            Some(false) => self.failures = self.failures.saturating_add(1),
            None => {}
        }
    }

    /// Whether the next may begin: at once after a success, and `delay` after a failure.
    fn may_begin(&self, delay: Duration) -> bool {
        !self.is_running() && (self.failures == 0 || self.last.is_none_or(|(end, _)| end.elapsed() >= delay))
    }
}

/// Before the node loads, and before a client or another node can have changed its role.
pub(crate) fn note_role_at_start(node: &Node) {
    let is_replica = match node.published.routes.topology() {
        Some(topology) => topology.myself().role != Role::Master,
        None => node.config().replicaof.is_some(),
    };
    node.persistence.starts_as_replica.store(is_replica, SeqCst);
}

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
    node.persistence.keeper.get_or_init(|| keeper.thread().clone()).unpark();
    if node.status().is_loading {
        node.update_status(|status| status.is_loading = false);
    }
    Ok(())
}

/// Brings the markers, records and displaced files in line with the node's role, and retries what has failed.
fn keep_up(node: &Node) {
    node.persistence.markers.retry();
    node.persistence.displaced.follow_role(node);
    if node.status().is_replica {
        node.persistence.records.end_restore();
    }
    restore::store_records(node);
}

/// Before a replica that has been sent a snapshot gets any later write. It may wait for the disk.
pub(crate) fn note_snapshot_sent(node: &Node) {
    node.persistence.records.end_restore();
    restore::store_records(node);
}

/// Applies at once what a change of the configuration means for the next write.
pub(crate) fn follow_config(node: &'static Node) {
    gate::adjust(node);
    saving::refuse_writes_if_failing(node);
    node.persistence.wake();
}

/// Says whether it came true in time.
pub(crate) fn wait_until(timeout: Duration, mut is_true: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !is_true() {
        if started.elapsed() > timeout {
            return false;
        }
        thread::sleep(Duration::from_millis(1));
    }
    true
}

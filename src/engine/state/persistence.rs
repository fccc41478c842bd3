//! What the other threads see of snapshots and the AOF, and ask of them. The files are the driver's own.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::Thread;
use std::time::{Duration, Instant};

use parking_lot::{FairMutex, FairMutexGuard, Mutex, MutexGuard};

use crate::cluster::Restored;
use crate::persistence::rdb::Header;
use crate::replication::Offset;

#[derive(Default)]
pub struct Persistence {
    /// Held by the one snapshot that can be under way.
    snapshot_lock: FairMutex<()>,
    /// What was loaded at start, and whether an operator had put it there.
    origin: Mutex<(Restored, bool)>,
    starts_as_replica: AtomicBool,
    aof: Mutex<AofState>,
    closing: Mutex<Option<(Offset, Header)>>,
    keeper: OnceLock<Thread>,
    is_stopping: AtomicBool,
}

impl Persistence {
    /// Whether a snapshot is under way, so that another would wait.
    pub fn is_snapshotting(&self) -> bool {
        self.snapshot_lock.is_locked()
    }

    /// What the node found on disk when it started. Known once it has loaded.
    pub fn restored(&self) -> Restored {
        self.origin.lock().0
    }

    /// Whether this master started from files that an operator put there, so that its data replaces that of its
    /// replicas. Known once it has loaded.
    pub(crate) fn is_restored_by_operator(&self) -> bool {
        self.origin.lock().1
    }

    /// Waits for the snapshot under way, and keeps the next from starting while the result lives.
    pub fn hold_off_snapshots(&self) -> impl Drop {
        self.snapshot_lock.lock()
    }

    /// How much of the node's log would survive a power cut. `None` without a complete append-only log.
    pub fn synced_offset(&self) -> Option<Offset> {
        self.aof().synced
    }

    /// Whether there is an append-only log that should hold the node's log up to `offset`, and does not yet.
    pub(crate) fn awaits_sync(&self, offset: Offset) -> bool {
        let log = self.aof();
        log.synced.map_or(log.has_lost_writes, |synced| synced < offset)
    }

    /// Has the append-only log synced soon, whatever `appendfsync` says.
    pub fn request_sync(&self) {
        self.aof().is_sync_wanted = true;
        self.wake();
    }

    /// Keeps what enters the node's log from now on out of the present append-only log, and has a new one made.
    pub fn abandon_log(&self) {
        self.aof().is_abandoned = true;
    }

    pub(crate) fn set_restored(&self, restored: Restored, is_by_operator: bool) {
        *self.origin.lock() = (restored, is_by_operator);
    }

    /// As [`Persistence::hold_off_snapshots`], for the snapshot itself to keep.
    pub(crate) fn lock_for_snapshot(&self) -> FairMutexGuard<'_, ()> {
        self.snapshot_lock.lock()
    }

    pub(crate) fn aof(&self) -> MutexGuard<'_, AofState> {
        self.aof.lock()
    }

    /// Asks the persistence thread to end the AOF at an offset, with a line of this header. `None` once it has.
    pub(crate) fn closing(&self) -> MutexGuard<'_, Option<(Offset, Header)>> {
        self.closing.lock()
    }

    /// Whether the configuration or nodes.conf named a master for this node when it started.
    pub(crate) fn starts_as_replica(&self) -> bool {
        self.starts_as_replica.load(SeqCst)
    }

    pub(crate) fn set_starts_as_replica(&self, is_replica: bool) {
        self.starts_as_replica.store(is_replica, SeqCst);
    }

    /// Whether the files that are being written in the background are to be given up.
    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    pub(crate) fn set_stopping(&self, is_stopping: bool) {
        self.is_stopping.store(is_stopping, SeqCst);
    }

    /// Names the persistence thread, and wakes it for what was asked before.
    pub(crate) fn set_keeper(&self, keeper: Thread) {
        self.keeper.get_or_init(|| keeper).unpark();
    }

    /// Wakes the persistence thread.
    pub(crate) fn wake(&self) {
        self.keeper.get().into_iter().for_each(Thread::unpark);
    }
}

/// What other threads see of the AOF, and ask of it.
#[derive(Clone, Copy, Default)]
pub(crate) struct AofState {
    /// Commands are being written to a file.
    pub is_open: bool,
    /// `None` until the files on disk lead up to the present data.
    pub synced: Option<Offset>,
    pub is_failing: bool,
    /// A sync has failed, and only a rewrite can put the writes before it on disk.
    pub has_lost_writes: bool,
    pub gate: ReplyGate,
    pub rewrites: Runs,
    pub is_rewrite_wanted: bool,
    pub is_sync_wanted: bool,
    pub is_abandoned: bool,
    pub size: u64,
    /// The size after the last rewrite, or at start.
    pub base_size: u64,
    pub written: Offset,
}

/// Whether replies wait for the AOF.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ReplyGate {
    #[default]
    Open,
    /// `appendfsync always`: a reply leaves when all that ran before it is on disk.
    Closed,
    /// The disk is failing. The replies held so far stay held; writes are refused, so no later one need be.
    Bypassed,
}

/// The record of one kind of background job.
#[derive(Clone, Copy, Default)]
pub(crate) struct Runs {
    since: Option<Instant>,
    count: u64,
    failures: u32,
    /// When the last one ended, and how long it took.
    last: Option<(Instant, Duration)>,
}

impl Runs {
    pub fn count(&self) -> u64 {
        self.count
    }

    /// How many of the latest ones failed.
    pub fn failures(&self) -> u32 {
        self.failures
    }

    pub fn last_duration(&self) -> Option<Duration> {
        self.last.map(|(_, took)| took)
    }

    pub fn current_duration(&self) -> Option<Duration> {
        self.since.map(|since| since.elapsed())
    }

    pub fn is_running(&self) -> bool {
        self.since.is_some()
    }

    pub fn begin(&mut self) {
        self.since = Some(Instant::now());
        self.count += 1;
    }

    /// `succeeded` is `None` for a job whose end says nothing about the disk.
    pub fn end(&mut self, succeeded: Option<bool>) {
        self.last = self.since.take().map(|since| (Instant::now(), since.elapsed()));
        match succeeded {
            Some(true) => self.failures = 0,
            Some(false) => self.failures = self.failures.saturating_add(1),
            None => {}
        }
    }

    /// Whether the next may begin: at once after a success, and `delay` after a failure.
    pub fn may_begin(&self, delay: Duration) -> bool {
        !self.is_running() && (self.failures == 0 || self.last.is_none_or(|(end, _)| end.elapsed() >= delay))
    }
}

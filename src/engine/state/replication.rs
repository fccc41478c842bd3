//! Replication's state machine behind its lock, and what is kept beside it.

use std::collections::BTreeMap;
use std::net::TcpStream;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::reply_token::ReplyToken;
use super::snapshot_queue::SnapshotQueue;
use crate::base::random_id::random_id;
use crate::command::ClientRef;
use crate::replication::machine::{Machine, Status, Time};
use crate::runtime::clock;

/// Carries out the actions that the machine has queued.
type Driver = Box<dyn Fn(&mut ReplicationState) + Send + Sync>;

pub(crate) struct Replication {
    state: Mutex<ReplicationState>,
    driver: OnceLock<Driver>,
    /// Wakes the threads that wait for acknowledgements.
    answered: Condvar,
    /// The zero of the machine's clock.
    started: Instant,
    /// Copies of the machine's status, which shards read for each command from the master or to a writable replica.
    has_diverged: AtomicBool,
    has_own_writes: AtomicBool,
    download: Download,
}

/// The machine, and the handles that its actions need.
pub(crate) struct ReplicationState {
    machine: Machine<AckWaiter>,
    /// For each replica, the queue in which its snapshot would travel.
    snapshot_queues: BTreeMap<ClientRef, Arc<SnapshotQueue>>,
    /// The socket of the link to the master while it is being opened. Shutting it down interrupts that.
    opening_socket: Option<TcpStream>,
    /// When the timer that wakes the machine will fire.
    alarm: Option<Time>,
}

/// Who waits for replicas or for the AOF.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum AckWaiter {
    /// A client in `WAIT` or `WAITAOF`.
    Client(ReplyToken),
    Thread(ThreadId),
}

/// What has been read from masters while links were opened: handshakes and snapshots.
#[derive(Default)]
pub(crate) struct Download {
    all_bytes: AtomicU64,
    /// The length of the present snapshot, or zero if the master has not said, and how much of it has arrived.
    snapshot_bytes: AtomicU64,
    snapshot_bytes_read: AtomicU64,
    last_read_unix_ms: AtomicI64,
}

impl Default for Replication {
    fn default() -> Replication {
        Replication {
            state: Mutex::new(ReplicationState {
                machine: Machine::new(random_id, Time::ZERO),
                snapshot_queues: BTreeMap::new(),
                opening_socket: None,
                alarm: None,
            }),
            driver: OnceLock::new(),
            answered: Condvar::new(),
            started: Instant::now(),
            has_diverged: AtomicBool::new(false),
            has_own_writes: AtomicBool::new(false),
            download: Download::default(),
        }
    }
}

impl Replication {
    /// Called once, before the first event. The driver runs on the thread that gave the event, with the lock held, so
    /// that an acknowledgement answers `WAIT` without a detour and actions take effect in the machine's order.
    pub fn set_driver(&self, driver: impl Fn(&mut ReplicationState) + Send + Sync + 'static) {
        assert!(self.driver.set(Box::new(driver)).is_ok(), "replication has one driver");
    }

    pub fn run_driver(&self, state: &mut ReplicationState) {
        self.driver.get().expect("the driver is set at start-up")(state);
    }

    pub fn lock(&self) -> MutexGuard<'_, ReplicationState> {
        self.state.lock()
    }

    /// The time on the machine's clock.
    pub fn now(&self) -> Time {
        self.started.elapsed()
    }

    /// Blocks for at most `timeout` unless the wait of `waiter` has been answered. Says whether it has.
    pub fn await_answer(&self, waiter: AckWaiter, timeout: Duration) -> bool {
        let is_waiting = |state: &mut ReplicationState| state.machine.waiters().any(|it| *it == waiter);
        let mut state = self.lock();
        self.answered.wait_while_for(&mut state, is_waiting, timeout);
        !is_waiting(&mut state)
    }

    pub fn wake_waiting_threads(&self) {
        self.answered.notify_all();
    }

    /// How many clients are in `WAIT` or `WAITAOF`.
    pub fn waiting_clients(&self) -> usize {
        self.lock().machine.waiters().filter(|waiter| matches!(waiter, AckWaiter::Client(_))).count()
    }

    /// See [`Status::has_diverged`].
    #[inline]
    pub fn has_diverged(&self) -> bool {
        self.has_diverged.load(Relaxed)
    }

    /// See [`Status::has_own_writes`].
    #[inline]
    pub fn has_own_writes(&self) -> bool {
        self.has_own_writes.load(Relaxed)
    }

    pub fn copy_flags(&self, status: &Status) {
        self.has_diverged.store(status.has_diverged, Relaxed);
        self.has_own_writes.store(status.has_own_writes, Relaxed);
    }

    pub fn download(&self) -> &Download {
        &self.download
    }

    pub fn reset_statistics(&self) {
        self.download.all_bytes.store(0, Relaxed);
        self.lock().machine.reset_sync_counts();
    }
}

impl ReplicationState {
    pub fn machine(&self) -> &Machine<AckWaiter> {
        &self.machine
    }

    pub fn machine_mut(&mut self) -> &mut Machine<AckWaiter> {
        &mut self.machine
    }

    pub fn snapshot_queue(&mut self, replica: ClientRef) -> Arc<SnapshotQueue> {
        self.snapshot_queues.entry(replica).or_default().clone()
    }

    /// Gives up whatever snapshot is, or would be, on its way to a replica.
    pub fn abandon_snapshot(&mut self, replica: ClientRef) {
        self.snapshot_queues.remove(&replica).inspect(|queue| queue.abandon());
    }

    pub fn replace_opening_socket(&mut self, socket: Option<TcpStream>) -> Option<TcpStream> {
        std::mem::replace(&mut self.opening_socket, socket)
    }

    /// When a new timer must fire, if the machine wants to be woken before the present one does.
    pub fn advance_alarm(&mut self) -> Option<Time> {
        let due = self.machine.next_wake().filter(|&due| self.alarm.is_none_or(|alarm| due < alarm))?;
        self.alarm = Some(due);
        self.alarm
    }

    /// Says whether the timer set for `due` still counts, and notes that it has fired.
    pub fn take_alarm(&mut self, due: Time) -> bool {
        self.alarm.take_if(|alarm| *alarm == due).is_some()
    }
}

impl Download {
    pub fn begin_snapshot(&self, total_bytes: u64, read_bytes: u64) {
        self.snapshot_bytes.store(total_bytes, Relaxed);
        self.snapshot_bytes_read.store(read_bytes, Relaxed);
    }

    pub fn count(&self, bytes: u64, is_snapshot: bool) {
        self.all_bytes.fetch_add(bytes, Relaxed);
        self.snapshot_bytes_read.fetch_add(if is_snapshot { bytes } else { 0 }, Relaxed);
        self.last_read_unix_ms.store(clock::unix_ms(), Relaxed);
    }

    pub fn all_bytes(&self) -> u64 {
        self.all_bytes.load(Relaxed)
    }

    /// How many bytes of the present snapshot have arrived, and its length or zero.
    pub fn snapshot_progress(&self) -> (u64, u64) {
        (self.snapshot_bytes_read.load(Relaxed), self.snapshot_bytes.load(Relaxed))
    }

    pub fn idle_seconds(&self) -> i64 {
        (clock::unix_ms() - self.last_read_unix_ms.load(Relaxed)) / 1000
    }
}

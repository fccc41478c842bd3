//! One instant of the data, streamed while the shards go on: for files, full syncs and slot migration.
//!
//! The thread that wants the snapshot asks the shards for each step of their captures, so a slow sink slows the
//! walk and nothing else. Writes meanwhile copy each key at most once, and none of that counts towards `maxmemory`.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::FairMutexGuard;

use crate::cluster::SlotSet;
use crate::config::{Config, MaxmemoryPolicy};
use crate::engine::context::{Node, Shard};
use crate::engine::state::report::REDIS_VERSION;
use crate::engine::state::status;
use crate::engine::work::barrier;
use crate::engine::work::replication;
use crate::memory::BufferScope;
use crate::persistence::aof::BaseWriter;
use crate::persistence::rdb::{Header, NewerKeys, Usage, WriteOptions, Writer};
use crate::runtime::clock;
use crate::store::{
    self, BatchExemption, Captured, Db, DbIndex, Entry, Keyspace, Outlet, ShardId, ShardSet, SlotFilter,
};

/// Steps asked of each shard ahead of need, so that copying and writing overlap.
const STEPS_AHEAD: usize = 3;
/// With this many batches waiting beyond those steps, writes are copying entries faster than they leave.
const HURRY_ABOVE: usize = 16;

pub(super) static PROGRESS: Progress = Progress { done: AtomicUsize::new(0), total: AtomicUsize::new(0) };

/// The keys of the snapshot under way.
pub(crate) struct Progress {
    pub done: AtomicUsize,
    pub total: AtomicUsize,
}

/// The data at one instant. Its methods block, so it is not for the cores. Dropping it early gives it up.
pub struct Snapshot {
    node: &'static Node,
    header: Header,
    /// The RDB version that [`Snapshot::write`] uses.
    version: u16,
    /// For each database its keys, and those of them with a TTL.
    sizes: Vec<(usize, usize)>,
    outlet: Outlet,
    captured: async_channel::Receiver<Captured>,
    unfinished: ShardSet,
    steps_asked: usize,
    is_abandoned: bool,
    /// Exempts the batch that was handed out last from `maxmemory`.
    batch: Option<BatchExemption>,
    /// Covers what its thread encodes, compresses and queues for the sink.
    _buffers: BufferScope,
    _lock: FairMutexGuard<'static, ()>,
}

impl Snapshot {
    /// Waits for earlier snapshots to end, and then fixes the instant of one of these slots, or of all.
    ///
    /// `at_instant` runs with every shard held, when the node's log ends exactly with what the snapshot holds.
    /// Functions are part of a snapshot of all slots only.
    pub fn begin<R: Send + 'static>(
        node: &'static Node,
        slots: Option<SlotSet>,
        at_instant: impl FnOnce(&mut Shard, &mut Db, &mut Header) -> R + Send + 'static,
    ) -> (Snapshot, R) {
        let _lock = node.persistence.lock_for_snapshot();
        let (outlet, captured) = async_channel::unbounded();
        let shards_outlet = outlet.clone();
        let (header, version, sizes, result) = barrier::with_all_shards(node, move |shard, db| {
            let (mut header, sizes) =
                if slots.is_none() { (header(node), sizes(db)) } else { Default::default() };
            let result = at_instant(shard, db, &mut header);
            let wanted: SlotFilter =
                Arc::new(move |slot| slots.as_ref().is_none_or(|slots| slots.contains(slot)));
            db.begin_capture(&wanted, &shards_outlet);
            (header, NewerKeys::of_all(db).oldest_version(), sizes, result)
        });
        PROGRESS.total.store(sizes.iter().map(|size| size.0).sum(), Relaxed);
        let unfinished = node.all_shards();
        let mut snapshot = Snapshot {
            node,
            header,
            version,
            sizes,
            outlet,
            captured,
            unfinished,
            steps_asked: 0,
            is_abandoned: false,
            batch: None,
            _buffers: BufferScope::open(),
            _lock,
        };
        for shard in std::iter::repeat_n(unfinished, STEPS_AHEAD).flat_map(ShardSet::iter) {
            snapshot.ask_for_step(shard);
        }
        (snapshot, result)
    }

    /// In place of the oldest RDB version that holds the data.
    pub(crate) fn set_version(&mut self, version: u16) {
        self.version = version;
    }

    /// Writes it as RDB, in chunks of at most about 256 KiB. An error of the sink ends it.
    pub fn write(mut self, sink: &mut dyn Write) -> io::Result<()> {
        let mut writer =
            Writer::in_version(self.version, sink, &self.header, write_options(&self.node.config()));
        writer.announce_sizes(&self.sizes);
        while let Some((db, entries)) = self.next_batch() {
            writer.set_hurried(self.captured.len() > 2 * self.steps_asked + HURRY_ABOVE);
            entries.iter().try_for_each(|entry| writer.entry(db, entry))?;
        }
        writer.finish()
    }

    /// Writes it as the commands that rebuild it.
    pub fn write_commands(mut self, sink: &mut dyn Write) -> io::Result<()> {
        let mut writer = BaseWriter::new(sink, &self.header);
        while let Some((db, entries)) = self.next_batch() {
            entries.iter().try_for_each(|entry| writer.entry(db, entry))?;
        }
        writer.finish()
    }

    /// More of the entries, expired or not, in no particular order. `None` at the end.
    pub fn next_batch(&mut self) -> Option<(DbIndex, Vec<Entry>)> {
        self.batch = None;
        while self.steps_asked > 0 {
            match self.captured.recv_blocking().expect("the snapshot holds a sender") {
                Captured::Entries(db, entries) => {
                    PROGRESS.done.fetch_add(entries.len(), Relaxed);
                    self.batch = Some(BatchExemption::of(&entries));
                    return Some((db, entries));
                }
                Captured::Step { shard, is_last } => {
                    self.steps_asked -= 1;
                    if is_last {
                        self.unfinished.remove(shard);
                    } else if self.unfinished.contains(shard) {
                        self.ask_for_step(shard);
                    }
                }
            }
        }
        None
    }

    fn ask_for_step(&mut self, id: ShardId) {
        self.steps_asked += 1;
        let (outlet, is_abandoned) = (self.outlet.clone(), self.is_abandoned);
        let step = move |keyspace: &mut Keyspace| {
            if is_abandoned {
                keyspace.abandon_capture();
            }
            keyspace.continue_capture(&outlet);
        };
        // A step changes no data, so it need not wait its turn unless the keyspace is away.
        self.node.post(id, move |shard, _| match &mut shard.mesh.home {
            Some(keyspace) => step(keyspace),
            None => shard.borrow(ShardSet::of(id), move |_, db| db.keyspaces_mut().for_each(step)),
        });
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.is_abandoned = true;
        while self.next_batch().is_some() {}
        store::forget_copies();
        PROGRESS.done.store(0, Relaxed);
        PROGRESS.total.store(0, Relaxed);
    }
}

/// Writes all data as RDB while every shard waits: for a node that is stopping, and for `DEBUG RELOAD`.
pub(super) fn write_while_held(
    node: &Node,
    db: &Db,
    header: &Header,
    sink: &mut dyn Write,
) -> io::Result<()> {
    const PREFETCH_AHEAD: usize = 8;
    let version = NewerKeys::of_all(db).oldest_version();
    let mut writer = Writer::in_version(version, sink, header, write_options(&node.config()));
    writer.announce_sizes(&sizes(db));
    for index in 0..db.database_count() as DbIndex {
        let entries = || db.keyspaces().flat_map(|keyspace| keyspace.database(index).iter());
        let mut ahead = entries().skip(PREFETCH_AHEAD);
        for entry in entries() {
            ahead.next().into_iter().for_each(Entry::prefetch);
            writer.entry(index, entry)?;
        }
    }
    writer.finish()
}

/// What every snapshot of all data begins with.
pub(super) fn header(node: &Node) -> Header {
    let mut header = Header::default();
    header.add("redis-ver", REDIS_VERSION);
    header.add("ringshard-ver", env!("CARGO_PKG_VERSION"));
    header.add("redis-bits", usize::BITS);
    header.add("ctime", clock::unix_time().as_secs());
    header.add("used-mem", crate::memory::used_bytes());
    header.functions = node.scripts.catalog.libraries().iter().map(|library| library.code.clone()).collect();
    if let Some(position) = replication::position(node) {
        position.write_to(&mut header);
    }
    header
}

pub(super) fn sizes(db: &Db) -> Vec<(usize, usize)> {
    let size_of = |index| {
        let databases = db.keyspaces().map(|keyspace| keyspace.database(index));
        databases.fold((0, 0), |(keys, volatile), it| (keys + it.len(), volatile + it.volatile_len()))
    };
    (0..db.database_count() as DbIndex).map(size_of).collect()
}

fn write_options(config: &Config) -> WriteOptions {
    use MaxmemoryPolicy::{AllKeysLfu, AllKeysLru, VolatileLfu, VolatileLru};
    let usage = match config.maxmemory_policy {
        AllKeysLru | VolatileLru | AllKeysLfu | VolatileLfu => {
            Usage::Recorded { recording: status::recording(config), now: clock::unix_ms() }
        }
        _ => Usage::Nothing,
    };
    WriteOptions { compresses: config.rdbcompression, has_checksum: config.rdbchecksum, usage }
}

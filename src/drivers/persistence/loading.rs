//! Loading: a snapshot from any source, away from the shards, and the node's files at start.

use std::fs::File;
use std::io;
use std::io::Read;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::displaced::Files;
use super::files::{about, remove_leftovers};
use super::folder::Folder;
use super::record::Record;
use super::{outdated, replay, restore, saving, snapshot};
use crate::base::number::parse_integer;
use crate::cluster::Restored;
use crate::config::{AppendFsync, Config};
use crate::drivers::cluster::bus::handover;
use crate::drivers::control;
use crate::engine::context::{Node, Shard};
use crate::engine::state::status::store_settings;
use crate::engine::work::barrier;
use crate::persistence;
use crate::persistence::aof::Ending;
use crate::persistence::rdb;
use crate::persistence::rdb::{Header, LoadOptions, Loaded};
use crate::runtime::clock;
use crate::script::Libraries;
use crate::store::{Db, DbIndex};

/// A promotion waits for nodes.conf to be synced.
const PROMOTION_TIMEOUT: Duration = Duration::from_secs(60);

/// Figures on the last load of the node's files, or on the one under way.
#[derive(Clone, Copy, Default)]
pub(crate) struct Loads {
    /// As Unix time.
    pub started: Duration,
    pub total_bytes: u64,
    pub read_bytes: u64,
    pub keys: usize,
    pub expired_keys: usize,
    pub restored: Restored,
    pub is_restored_by_operator: bool,
}

/// A snapshot that has been read and checked to its end, and has changed nothing yet.
#[derive(Default)]
pub struct Staged {
    pub loaded: Loaded,
    libraries: Libraries,
}

impl Staged {
    /// Keeps the keys that are past their deadline, as a replica must. It blocks, so it is not for the cores.
    pub fn read(node: &Node, source: &mut dyn Read) -> persistence::Result<Staged> {
        Staged::read_with(source, &options(&node.config()))
    }

    fn read_with(source: &mut dyn Read, options: &LoadOptions) -> persistence::Result<Staged> {
        let loaded = rdb::load(source, options)?;
        let libraries = Libraries::compile(&loaded.header.functions).map_err(|error| {
            let why = format!("a function library cannot be loaded: {}", error.text("").escape_ascii());
            persistence::Error::new(0, persistence::Problem::Refused(why))
        })?;
        Ok(Staged { loaded, libraries })
    }

    /// Puts it in place of all data and functions. Needs every shard in hand, and takes no time per key.
    pub fn install(self, shard: &mut Shard, db: &mut Db) -> Header {
        let Loaded { header, dataset, expired_keys, .. } = self.loaded;
        let mut loads = shard.node.persistence.loads.lock();
        (loads.keys, loads.expired_keys) = (dataset.key_count(), expired_keys);
        drop(loads);
        db.install(dataset);
        shard.node.scripts.catalog.set_libraries(self.libraries);
        header
    }
}

fn options(config: &Config) -> LoadOptions {
    LoadOptions {
        databases: usable_databases(config),
        limits: store_settings(config).limits,
        recording: store_settings(config).recording,
        now: clock::unix_ms(),
        skips_expired: false,
        verifies_checksum: config.rdbchecksum,
    }
}

/// The database that a replayed `SELECT` names, if this node has it.
pub fn database_named(config: &Config, index: &[u8]) -> Option<DbIndex> {
    let index = parse_integer(index).filter(|index| (0..usable_databases(config) as i64).contains(index))?;
    Some(index as DbIndex)
}

pub(crate) fn usable_databases(config: &Config) -> usize {
    if config.cluster_enabled { 1 } else { config.databases }
}

/// Whether clients must be told `LOADING` until [`super::start`].
pub fn has_work_at_start(config: &Config) -> bool {
    !config.source.sentinel_mode && (config.appendonly || saving::path(config).try_exists().unwrap_or(true))
}

/// Loads the node's files, and gives the header that says where in a replication stream the data stands, if any does.
///
/// `is_stopped` is asked again and again meanwhile, and should take a moment. `None` if it says yes.
pub fn load_unless(
    node: &'static Node,
    is_stopped: impl Fn() -> bool,
) -> Option<Result<Option<Header>, String>> {
    node.persistence.records.open(node);
    if !node.status().is_loading {
        node.persistence.records.set_restore_pending(false);
        remove_leftovers(&node.config().dir);
        return Some(Ok(None));
    }
    let loader = match crate::base::threads::spawn("load", move || load(node)) {
        Ok(loader) => loader,
        Err(error) => return Some(Err(format!("cannot start a thread: {error}"))),
    };
    while !loader.is_finished() {
        if is_stopped() {
            return None;
        }
    }
    Some(loader.join().expect("a panic ends the process"))
}

fn load(node: &'static Node) -> Result<Option<Header>, String> {
    let (config, started) = (node.config(), Instant::now());
    let (folder, path) = (Folder::of(&config), saving::path(&config));
    remove_leftovers(&config.dir);
    remove_leftovers(&folder.path);
    let persistence = &node.persistence;
    let log = if config.appendonly { replay::load_log(node, &folder)? } else { None };
    let (header, restored, origin, snapshot_record) = match log {
        Some(ending) => {
            let origin = restore::examine_log(node, &folder, &ending)?;
            let syncs_each_write =
                config.appendfsync == AppendFsync::Always && !config.no_appendfsync_on_rewrite;
            let (header, restored) = match ending {
                Ending::Closed { header, .. } => (Some(header), Restored::Snapshot),
                _ if origin.is_foreign => (None, Restored::Snapshot),
                _ if syncs_each_write => (None, Restored::Everything),
                _ => (None, Restored::NearlyEverything),
            };
            (header, restored, origin, None)
        }
        None if path.try_exists().map_err(|error| about(&path, error))? => {
            let staged = read_file(node, &path)?;
            let header = barrier::with_all_shards(node, |shard, db| staged.install(shard, db));
            let (origin, record) = restore::examine_snapshot(node, &path)?;
            (Some(header), Restored::Snapshot, origin, Some(record))
        }
        None => {
            persistence.records.set_restore_pending(false);
            return Ok(None);
        }
    };
    let (files, marked) = match snapshot_record {
        Some(_) => (Files::Snapshot(path.clone()), path.clone()),
        None => (Files::Log(Folder::of(&config)), folder.manifest_path()),
    };
    // A marker is about the file that the operator has replaced.
    let is_outdated = !origin.is_changed && outdated::is_marked(&marked);
    let is_replica =
        persistence.starts_as_replica.load(SeqCst) && !(origin.is_changed && take_slots_back(node));
    let is_restore = !is_replica && !is_outdated && (origin.is_changed || origin.is_restore_pending);
    let name = files.path().display();
    if is_outdated {
        tracing::warn!("the loaded files are marked as out of date, so a replica's data is preferred");
    } else if origin.is_changed {
        persistence.markers.unmark(&marked);
        let outcome = match is_replica {
            true => "this node is a replica, so it takes its master's data by a full sync",
            false => "it is taken to be restored on purpose, and its data replaces that of the replicas",
        };
        tracing::warn!("{name} is not what this node last wrote: {outcome}");
    } else if is_restore {
        tracing::warn!(
            "{name} holds restored data that no replica has yet, and it replaces that of the replicas"
        );
    }
    persistence.records.set_restore_pending(is_restore);
    if is_restore {
        control::ask_control(node, |control| control.with_bus(|bus| bus.cluster.prefer_own_data()));
    }
    if let Some(record) = snapshot_record {
        // A failure leaves the node as it would be after a crash just now, and has been logged.
        let _ =
            persistence.records.of_snapshot(&path).set(Record { is_restore_pending: is_restore, ..record });
    }

    let keys = barrier::with_all_shards(node, |_, db| snapshot::sizes(db)).iter().map(|size| size.0).sum();
    if origin.is_changed || is_restore || !is_replica && keys > 0 {
        persistence.displaced.watch(files, origin.is_changed || is_restore);
    }
    // An empty log may be one that the last start made after the real one was lost.
    let restored = if keys == 0 && !is_restore || is_outdated { Restored::Nothing } else { restored };
    let mut loads = persistence.loads.lock();
    (loads.keys, loads.restored, loads.is_restored_by_operator) = (keys, restored, is_restore);
    drop(loads);
    tracing::info!("DB loaded from disk: {:.3} seconds", started.elapsed().as_secs_f64());
    let header = header.filter(|_| !is_outdated && !origin.is_foreign);
    Ok(header.or_else(|| is_restore.then(|| persistence.records.new_history())))
}

/// Makes this node the master again, if it is a replica only because it handed its slots over as it stopped: the
/// operator has restored the files of what they know as the master. Says whether it did.
fn take_slots_back(node: &'static Node) -> bool {
    let stop = node.persistence.records.stop_as_master();
    let is_taken = stop.is_some_and(|(time, offset)| handover::take_back(node, time, offset));
    // The promotion begins a history of its own, which must not replace that of the restore.
    if is_taken {
        super::wait_until(PROMOTION_TIMEOUT, || !node.status().is_replica);
    }
    is_taken
}

pub(crate) fn read_file(node: &Node, path: &Path) -> Result<Staged, String> {
    let (config, status) = (node.config(), node.status());
    let is_replica = status.is_replica || config.replicaof.is_some();
    let options = LoadOptions { skips_expired: !is_replica && !status.is_logging, ..options(&config) };
    begin_counting(node, [path]);
    let staged = Counted::open(node, path).map(|mut file| Staged::read_with(&mut file, &options));
    staged.map_err(|error| cannot_load(path, error))?.map_err(|error| cannot_load(path, error))
}

pub(crate) fn cannot_load(path: &Path, why: impl std::fmt::Display) -> String {
    format!("cannot load {}", about(path, why))
}

pub(crate) fn begin_counting(node: &Node, paths: impl IntoIterator<Item: AsRef<Path>>) {
    let total_bytes =
        paths.into_iter().filter_map(|path| path.as_ref().metadata().ok()).map(|it| it.len()).sum();
    let mut loads = node.persistence.loads.lock();
    *loads =
        Loads { started: clock::unix_time(), total_bytes, read_bytes: 0, keys: 0, expired_keys: 0, ..*loads };
}

/// A file whose reading shows in `INFO`.
pub(crate) struct Counted<'a> {
    node: &'a Node,
    file: File,
}

impl<'a> Counted<'a> {
    pub fn open(node: &'a Node, path: &Path) -> io::Result<Counted<'a>> {
        // Opening a pipe would wait for ever.
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        Ok(Counted { node, file: File::open(path)? })
    }
}

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read(buffer).inspect(|&read| self.node.persistence.loads.lock().read_bytes += read as u64)
    }
}

//! Loads the node's files at start, and finds out where their data comes from.

use std::time::{Duration, Instant};

use super::displaced::{DISPLACED, Files};
use super::files::{about, remove_leftovers, snapshot_path};
use super::folder::Folder;
use super::loading::{LOADS, read_file};
use super::outdated::{self, MARKERS};
use super::record::Record;
use super::restore::{self, RECORDS};
use super::{replay, saving, snapshot, stopping};
use crate::cluster::{Restored, Role};
use crate::config::{AppendFsync, Config};
use crate::engine::context::Node;
use crate::engine::work::barrier;
use crate::persistence::aof::Ending;
use crate::persistence::rdb::Header;
use crate::replication::Offset;

/// A promotion waits for nodes.conf to be synced.
const PROMOTION_TIMEOUT: Duration = Duration::from_secs(60);

/// Undoes the hand-over of a cluster master that stopped at this time and offset. Says whether it did.
type TakeBack = fn(&'static Node, i64, Offset) -> bool;

/// Notes the time and the role at start. Call it before the node loads, and
/// before a client or another node can have changed its role.
pub(crate) fn note_start(node: &Node) {
    let is_replica = match node.published.routes.topology() {
        Some(topology) => topology.myself().role != Role::Master,
        None => node.config().replicaof.is_some(),
    };
    node.persistence.set_starts_as_replica(is_replica);
    std::sync::LazyLock::force(&saving::SAVES);
}

/// Whether clients must be told `LOADING` until [`super::keeper::start`].
pub(crate) fn has_work_at_start(config: &Config) -> bool {
    !config.source.sentinel_mode && (config.appendonly || snapshot_path(config).try_exists().unwrap_or(true))
}

/// Loads the node's files, and gives the header that says where in a replication stream the data stands, if any does.
///
/// `is_stopped` is asked again and again meanwhile, and should take a moment. `None` if it says yes.
pub(crate) fn load_unless(
    node: &'static Node,
    take_back: TakeBack,
    is_stopped: impl Fn() -> bool,
) -> Option<Result<Option<Header>, String>> {
    RECORDS.open(node);
    if !node.status().is_loading {
        RECORDS.set_restore_pending(false);
        remove_leftovers(&node.config().dir);
        return Some(Ok(None));
    }
    let loader = match crate::base::threads::spawn("load", move || load(node, take_back)) {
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

fn load(node: &'static Node, take_back: TakeBack) -> Result<Option<Header>, String> {
    let (config, started) = (node.config(), Instant::now());
    let (folder, path) = (Folder::of(&config), snapshot_path(&config));
    remove_leftovers(&config.dir);
    remove_leftovers(&folder.path);
    let persistence = &node.persistence;
    let log = if config.appendonly { replay::load_log(node, &folder)? } else { None };
    let (header, restored, origin, snapshot_record) = match log {
        Some(ending) => {
            let origin = restore::examine_log(&folder, &ending)?;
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
            let (origin, record) = restore::examine_snapshot(&path, &header)?;
            (Some(header), Restored::Snapshot, origin, Some(record))
        }
        None => {
            RECORDS.set_restore_pending(false);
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
        persistence.starts_as_replica() && !(origin.is_changed && take_slots_back(node, take_back));
    let is_restore = !is_replica && !is_outdated && (origin.is_changed || origin.is_restore_pending);
    let name = files.path().display();
    if is_outdated {
        tracing::warn!("the loaded files are marked as out of date, so a replica's data is preferred");
    } else if origin.is_changed {
        MARKERS.unmark(&marked);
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
    RECORDS.set_restore_pending(is_restore);
    if let Some(record) = snapshot_record {
        // A failure leaves the node as it would be after a crash just now, and has been logged.
        let _ = RECORDS.of_snapshot(&path).set(Record { is_restore_pending: is_restore, ..record });
    }

    let keys = barrier::with_all_shards(node, |_, db| snapshot::sizes(db)).iter().map(|size| size.0).sum();
    if origin.is_changed || is_restore || !is_replica && keys > 0 {
        DISPLACED.watch(files, origin.is_changed || is_restore);
    }
    // An empty log may be one that the last start made after the real one was lost.
    let restored = if keys == 0 && !is_restore || is_outdated { Restored::Nothing } else { restored };
    LOADS.lock().keys = keys;
    persistence.set_restored(restored, is_restore);
    tracing::info!("DB loaded from disk: {:.3} seconds", started.elapsed().as_secs_f64());
    let header = header.filter(|_| !is_outdated && !origin.is_foreign);
    Ok(header.or_else(|| is_restore.then(|| RECORDS.new_history())))
}

/// Makes this node the master again, if it is a replica only because it handed its slots over as it stopped: the
/// operator has restored the files of what they know as the master. Says whether it did.
fn take_slots_back(node: &'static Node, take_back: TakeBack) -> bool {
    let stop = RECORDS.stop_as_master();
    let is_taken = stop.is_some_and(|(time, offset)| take_back(node, time, offset));
    // The promotion begins a history of its own, which must not replace that of the restore.
    if is_taken {
        stopping::wait_until(PROMOTION_TIMEOUT, || !node.status().is_replica);
    }
    is_taken
}

//! Saving the snapshot file: on request, by the `save` rules, and before the node stops.

use std::io;
use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::displaced::DISPLACED;
use super::files::{NewFile, about, snapshot_path};
use super::fingerprint::Fingerprint;
use super::outdated::MARKERS;
use super::restore::{self, RECORDS};
use super::snapshot::{self, Snapshot};
use crate::base::durable;
use crate::command::Error;
use crate::engine::context::Node;
use crate::engine::features::waiting::DeferredReply;
use crate::engine::state::persistence::Runs;
use crate::engine::state::status::WriteRefusal;
use crate::engine::work::barrier;
use crate::persistence::rdb::Header;
use crate::runtime::clock;
use crate::store::Db;

const RETRY_AFTER: Duration = Duration::from_secs(5);

const MISCONF: &str = "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to \
    disk. Commands that may modify the data set are disabled, because this instance is configured to report errors \
    during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option). Please check the Redis logs for \
    details about the RDB error.";

pub(super) static SAVES: LazyLock<Mutex<Saves>> = LazyLock::new(Mutex::default);
/// The number of the save that the snapshot file holds. Locked while the file is replaced.
static FILE_HOLDS: Mutex<u64> = Mutex::new(0);

pub(super) struct Saves {
    pub runs: Runs,
    /// When the last good save ended, or else when the node started: as Unix time, and to measure from.
    pub saved_at: (Duration, Instant),
    /// The node's count of changes at that save's instant.
    saved_changes: u64,
    /// How many instants were fixed for saves.
    moments: u64,
    /// How many of them came before the last full sync, if there was one.
    outdated_moments: Option<u64>,
    is_file_outdated: bool,
}

impl Default for Saves {
    fn default() -> Saves {
        Saves {
            runs: Runs::default(),
            saved_at: (clock::unix_time(), Instant::now()),
            saved_changes: 0,
            moments: 0,
            outdated_moments: None,
            is_file_outdated: false,
        }
    }
}

/// Who waits for a save.
pub(super) enum Requester {
    Nobody,
    /// `BGSAVE`, so that the client's next write is not in the snapshot.
    UntilBegun(DeferredReply),
    /// `SAVE`.
    UntilDone(DeferredReply),
}

/// The instant that a save holds.
#[derive(Clone, Copy)]
struct Moment {
    number: u64,
    changes: u64,
}

impl Moment {
    /// Call it with every shard held, and the log ending with what they hold.
    fn fix(node: &Node, header: &mut Header) -> Moment {
        header.add("aof-base", 0);
        let mut saves = SAVES.lock();
        saves.moments += 1;
        Moment { number: saves.moments, changes: node.total(|stats| &stats.changes) }
    }
}

pub(super) fn unsaved_changes(node: &Node) -> u64 {
    node.total(|stats| &stats.changes).saturating_sub(SAVES.lock().saved_changes)
}

/// Counts the present data as saved. Loading it has counted as changes.
pub(super) fn count_as_saved(node: &Node) {
    SAVES.lock().saved_changes = node.total(|stats| &stats.changes);
}

/// Notes that every save begun so far is out of date. Call it with every shard held, as a full sync replaces the data.
pub(crate) fn note_full_sync(_node: &Node) {
    let mut saves = SAVES.lock();
    saves.outdated_moments = Some(saves.moments);
}

/// Marks the snapshot file as out of date, after [`note_full_sync`]. It waits for the disk.
pub(crate) fn mark_outdated_file(node: &Node) {
    let file_holds = FILE_HOLDS.lock();
    update_mark(&snapshot_path(&node.config()), *file_holds);
}

/// Marks the snapshot file if it predates the last full sync, or else unmarks it. [`FILE_HOLDS`] must be locked.
fn update_mark(path: &Path, file_holds: u64) {
    let is_outdated = Some(file_holds) <= SAVES.lock().outdated_moments;
    if !is_outdated {
        MARKERS.unmark(path);
    }
    let is_marked = is_outdated && MARKERS.mark(path);
    SAVES.lock().is_file_outdated = is_marked;
}

pub(super) fn follow_rules(node: &'static Node) {
    let (config, persistence) = (node.config(), &node.persistence);
    if config.save.is_empty() || node.status().is_loading || persistence.is_stopping() {
        return;
    }
    let Saves { runs, saved_at, is_file_outdated, .. } = *SAVES.lock();
    let (changes, age) = (unsaved_changes(node), saved_at.1.elapsed());
    let is_due = runs.failures() > 0
        || is_file_outdated
        || config.save.iter().any(|rule| changes >= rule.changes && age >= rule.after);
    if is_due && runs.may_begin(RETRY_AFTER) && reserve() {
        tracing::info!("{changes} changes in {} seconds; saving", age.as_secs());
        start(node, Requester::Nobody);
    }
}

/// Takes the right to [`start`] a save, unless one is under way.
pub(super) fn reserve() -> bool {
    let runs = &mut SAVES.lock().runs;
    let is_free = !runs.is_running();
    if is_free {
        runs.begin();
    }
    is_free
}

pub(super) fn start(node: &'static Node, requester: Requester) {
    let (until_begun, until_done) = match requester {
        Requester::Nobody => (None, None),
        Requester::UntilBegun(client) => (Some(client), None),
        Requester::UntilDone(client) => (None, Some(client)),
    };
    let client = until_begun.clone().or(until_done.clone());
    let spawned = crate::base::threads::spawn("save", move || {
        let (snapshot, moment) = Snapshot::begin(node, None, move |_, _, header| Moment::fix(node, header));
        if let Some(client) = until_begun {
            client.finish(|reply| {
                reply.simple("Background saving started");
                Ok(())
            });
        }
        let is_unwanted = || node.persistence.is_stopping();
        let outcome = replace_file(node, moment, &is_unwanted, |file| snapshot.write(file));
        // The client of a failed `SAVE` is told, so writes need not stop to get attention.
        let counts = outcome.is_ok() || until_done.is_none() && !is_unwanted();
        end(node, counts.then_some(outcome.is_ok()));
        if let Some(client) = until_done {
            client.finish(|reply| outcome.map(|()| reply.ok()).map_err(Error::plain));
        }
    });
    if let Err(error) = spawned {
        tracing::warn!("cannot start a thread to save: {error}");
        end(node, Some(false));
        client.into_iter().for_each(|client| client.finish(|_| Err(Error::plain(error.to_string()))));
    }
}

fn end(node: &Node, succeeded: Option<bool>) {
    let mut saves = SAVES.lock();
    saves.runs.end(succeeded);
    set_refusal(node, &saves);
}

pub(super) fn refuse_writes_if_failing(node: &Node) {
    set_refusal(node, &SAVES.lock());
}

fn set_refusal(node: &Node, saves: &Saves) {
    let config = node.config();
    let refuses = saves.runs.failures() > 0 && config.stop_writes_on_bgsave_error && !config.save.is_empty();
    node.refuse_writes(WriteRefusal::SnapshotFailed, refuses.then(|| Error::coded(MISCONF)));
}

/// Saves without waiting for a snapshot that is under way, which a stalled replica could hold up.
pub(super) fn save_last(node: &'static Node) -> Result<(), String> {
    tracing::info!("saving the final snapshot");
    let saved = barrier::with_all_shards_unless_busy(node, move |_, db| save_while_held(node, db));
    saved.ok_or("nothing can be saved while a script runs; use SCRIPT KILL or SHUTDOWN NOSAVE")?
}

/// Saves on the calling thread, which must hold every shard.
pub(super) fn save_while_held(node: &Node, db: &Db) -> Result<(), String> {
    let mut header = snapshot::header(node);
    let moment = Moment::fix(node, &mut header);
    replace_file(node, moment, &|| false, |file| snapshot::write_while_held(node, db, &header, file))
}

fn replace_file(
    node: &Node,
    moment: Moment,
    is_unwanted: &dyn Fn() -> bool,
    write: impl FnOnce(&mut NewFile) -> io::Result<()>,
) -> Result<(), String> {
    let config = node.config();
    let path = snapshot_path(&config);
    let replaced =
        NewFile::create(&path, config.rdb_save_incremental_fsync, is_unwanted).and_then(|mut file| {
            write(&mut file)?;
            let mut file_holds = FILE_HOLDS.lock();
            // A save with the shards held may have overtaken this one.
            if moment.number < *file_holds {
                // Its sync of the folder may have failed.
                return durable::sync_parent(&path);
            }
            put_in_place(node, file, &path, || *file_holds = moment.number)?;
            restore::store_records(node);
            update_mark(&path, moment.number);
            let mut saves = SAVES.lock();
            (saves.saved_at, saves.saved_changes) = ((clock::unix_time(), Instant::now()), moment.changes);
            Ok(())
        });
    replaced
        .map_err(|error| format!("cannot save {}", about(&path, error)))
        .inspect(|()| tracing::info!("DB saved on disk"))
        .inspect_err(|why| tracing::warn!("{why}"))
}

/// Replaces the snapshot and its record. `on_rename` runs once the new file has the name, even if an error follows.
fn put_in_place(node: &Node, file: NewFile, path: &Path, on_rename: impl FnOnce()) -> io::Result<()> {
    let fingerprint = Fingerprint::of_snapshot(file.file())?;
    DISPLACED.before_replacing(node, path)?;
    let mut record = RECORDS.of_snapshot(path);
    let former = record.remove()?;
    let target =
        file.rename().inspect_err(|_| former.into_iter().for_each(|former| _ = record.set(former)))?;
    on_rename();
    durable::sync_parent(&target)?;
    record.set(restore::describe(node, vec![fingerprint], false))
}

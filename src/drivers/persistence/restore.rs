//! Tells the files that a node wrote from those that an operator has put in their place, by its records.
//!
//! A master that starts from an operator's files has been restored: its data replaces that of its replicas. That
//! holds through further restarts until a replica has been sent the data, since only then can one have newer writes.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Mutex, MutexGuard};

use super::files::{about, snapshot_path};
use super::fingerprint::{self, Fingerprint};
use super::folder::Folder;
use super::record::{Record, RecordFile};
use crate::base::random_id::random_id;
use crate::engine::context::Node;
use crate::engine::work::replication;
use crate::persistence::aof::{Ending, closing};
use crate::persistence::rdb::Header;
use crate::replication::{Offset, Position};

pub(super) static RECORDS: LazyLock<Records> = LazyLock::new(Records::default);

/// The records of the snapshot and of the AOF.
#[derive(Default)]
pub(super) struct Records {
    snapshot: Mutex<RecordFile>,
    log: Mutex<RecordFile>,
    is_restore_pending: AtomicBool,
}

/// Where the loaded files come from.
#[derive(Clone, Copy, Default)]
pub(super) struct Origin {
    /// The files were put there or changed since the node last ran.
    pub is_changed: bool,
    /// The node did not write them, so the place in the replication stream that they name is not to be trusted.
    pub is_foreign: bool,
    /// The files hold the data of an earlier restore that no replica has been sent.
    pub is_restore_pending: bool,
}

impl Records {
    /// Reads the records, before anything is loaded.
    pub fn open(&self, node: &Node) {
        let config = node.config();
        drop(self.of_snapshot(&snapshot_path(&config)));
        drop(self.of_log(&Folder::of(&config)));
    }

    pub fn of_snapshot(&self, path: &Path) -> MutexGuard<'_, RecordFile> {
        let name = path.file_name().unwrap_or_default().display();
        select(&self.snapshot, path.with_file_name(format!(".{name}.record")))
    }

    pub fn of_log(&self, folder: &Folder) -> MutexGuard<'_, RecordFile> {
        select(&self.log, folder.record_path.clone())
    }

    /// Once the node has loaded: says whether its data is to replace that of its replicas.
    pub fn set_restore_pending(&self, is_pending: bool) {
        self.is_restore_pending.store(is_pending, SeqCst);
        for file in [&self.snapshot, &self.log] {
            file.lock().update(|record| {
                record.is_restore_pending &= is_pending;
                record.master_until = None;
            });
        }
    }

    /// Records how far the replication stream got, and until when the node was a cluster master, as it stops.
    pub fn note_stop(&self, offset: Offset, master_until: Option<i64>) {
        for file in [&self.snapshot, &self.log] {
            file.lock().update(|record| (record.offset, record.master_until) = (offset, master_until));
        }
    }

    /// If the node was a cluster master when it was last told to stop: that time, and the offset at which it stopped.
    pub fn stop_as_master(&self) -> Option<(i64, Offset)> {
        [&self.snapshot, &self.log].into_iter().find_map(|file| {
            file.lock().record().and_then(|record| Some((record.master_until?, record.offset)))
        })
    }

    /// Where a restored master's history begins: beyond the old one, so that no replica which misses the restore
    /// can later seem to have newer data.
    pub fn new_history(&self) -> Header {
        let offsets = [&self.snapshot, &self.log].map(|file| file.lock().record().map_or(0, |it| it.offset));
        let mut header = Header::default();
        Position { id: random_id(), offset: offsets[0].max(offsets[1]).saturating_add(1), db: 0 }
            .write_to(&mut header);
        header
    }

    pub fn end_restore(&self) {
        if self.is_restore_pending.load(SeqCst) {
            self.set_restore_pending(false);
        }
    }
}

/// Follows a change of `dir` or `dbfilename`. The files that are left behind keep their record.
fn select(file: &Mutex<RecordFile>, path: PathBuf) -> MutexGuard<'_, RecordFile> {
    let mut file = file.lock();
    if file.path() != path {
        file.update(|record| record.is_restore_pending = false);
        *file = RecordFile::open(path);
    }
    file
}

/// A record of files that the node has just written. Call it with their [`RecordFile`] locked.
pub(super) fn describe(node: &Node, files: Vec<Fingerprint>, is_open: bool) -> Record {
    let is_restore_pending = RECORDS.is_restore_pending.load(SeqCst);
    Record { files, offset: node.log.end(), is_open, placed_at: None, is_restore_pending, master_until: None }
}

/// Writes the records that are not on disk yet. A node that has never replicated has no use for any.
pub(super) fn store_records(node: &Node) {
    let records = &RECORDS;
    let is_wanted = node.config().cluster_enabled
        || records.is_restore_pending.load(SeqCst)
        || replication::position(node).is_some();
    // One that is locked is being replaced, which may take long.
    for mut file in [&records.snapshot, &records.log].into_iter().filter_map(Mutex::try_lock) {
        if is_wanted || file.is_in_use() {
            file.keep_on_disk();
        }
    }
}

/// Compares the loaded snapshot with its record. Also returns the record that describes it from now on.
pub(super) fn examine_snapshot(path: &Path, header: &Header) -> Result<(Origin, Record), String> {
    let examine = || {
        let file = File::open(path)?;
        Ok((vec![Fingerprint::of_snapshot(&file)?], file.metadata()?.mtime()))
    };
    let (files, modified) = examine().map_err(|error: io::Error| about(path, error))?;
    let record_file = RECORDS.of_snapshot(path);
    let record = record_file
        .record()
        .filter(|it| it.files == files || !is_from_downgrade(header, record_file.path()))
        .cloned();
    let origin = record.as_ref().map_or_else(Origin::default, |record| {
        // The same backup may be restored twice with no save in between.
        let is_changed = record.files != files || record.placed_at.is_some_and(|time| time != modified);
        let is_foreign = is_changed || record.placed_at.is_some();
        Origin { is_changed, is_foreign, is_restore_pending: record.is_restore_pending }
    });
    Ok((
        origin,
        Record {
            files,
            placed_at: origin.is_foreign.then_some(modified),
            master_until: None,
            ..record.unwrap_or_default()
        },
    ))
}

/// Whether version 0.1, which keeps no records, has saved a snapshot since the record at this path was written.
fn is_from_downgrade(header: &Header, record_path: &Path) -> bool {
    let saved = header.field("ctime").and_then(|time| time.parse::<i64>().ok());
    let recorded = record_path.metadata().map(|it| it.mtime());
    // No later version calls itself Redis 7.2.
    header.field("ringshard-ver").is_some()
        && header.field("redis-ver") == Some("7.2.4")
        && saved.zip(recorded.ok()).is_some_and(|(saved, recorded)| saved >= recorded)
}

/// Compares the loaded log, whose closing line or torn tail has been cut off, with its record and with that line.
pub(super) fn examine_log(folder: &Folder, ending: &Ending) -> Result<Origin, String> {
    let manifest = folder.read_manifest()?.unwrap_or_default();
    let paths: Vec<_> = manifest.files().map(|file| folder.path_of(file)).collect();
    let record = RECORDS.of_log(folder).record().cloned();
    let is_unchanged = || {
        if let Some(record) = &record
            && !is_as_recorded(&paths, record, matches!(ending, Ending::Torn { .. }))?
        {
            return Ok(false);
        }
        // The line goes with the files when they are copied without their record.
        if let Ending::Closed { header, .. } = ending
            && let Some(checksum) = header.field(closing::CHECKSUM)
            && record.as_ref().is_none_or(|record| record.is_open)
        {
            let files: io::Result<Vec<_>> = paths.iter().map(|path| Fingerprint::of_part(path)).collect();
            return Ok(fingerprint::combined(&files?) == checksum);
        }
        Ok(true)
    };
    let is_changed = !is_unchanged().map_err(|error: io::Error| about(&folder.path, error))?;
    let is_restore_pending = record.is_some_and(|record| record.is_restore_pending);
    Ok(Origin { is_changed, is_foreign: is_changed, is_restore_pending })
}

fn is_as_recorded(paths: &[PathBuf], record: &Record, was_torn: bool) -> io::Result<bool> {
    let may_have_grown = record.is_open || was_torn;
    for index in 0..paths.len().max(record.files.len()) {
        let expected = record.files.get(index).copied().unwrap_or_default();
        let found = match paths.get(index) {
            None => Fingerprint::default(),
            Some(path) if may_have_grown && index + 1 >= record.files.len() => {
                Fingerprint::of_start(path, expected.len)?
            }
            Some(path) => Fingerprint::of_part(path)?,
        };
        // Nobody ends a file within a command on purpose, even if the disk has lost what it said was synced.
        let is_cut_short = was_torn && index + 1 == paths.len() && found.len < expected.len;
        if found != expected && !is_cut_short {
            return Ok(false);
        }
    }
    Ok(true)
}

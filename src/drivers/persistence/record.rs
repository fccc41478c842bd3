//! The small file in which a node records what its snapshot, or its append-only log, holds.
//!
//! A record never claims more than is on disk, and is removed before the files that it describes are replaced. So
//! after a crash at any moment there is a true record or none, and only an operator can make the two disagree.

use std::fmt::Write;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::files::about;
use super::fingerprint::{Fingerprint, checksum};
use crate::base::durable;
use crate::replication::Offset;

const HEADING: &str =
    "# Ringshard's record of its data files. Leave it in place when you restore a backup.\n";

const RETRY_AFTER: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Record {
    /// The data files, in the order in which they are loaded.
    pub files: Vec<Fingerprint>,
    /// How far the node's replication stream had got, at least.
    pub offset: Offset,
    /// The last file may have grown since, and others may follow it.
    pub is_open: bool,
    /// For a snapshot that an operator put there: when it was last modified, in seconds of Unix time.
    pub placed_at: Option<i64>,
    /// The data comes from a restore, and no replica has been sent it yet.
    pub is_restore_pending: bool,
    /// For a cluster master that has stopped: when it was told to, in milliseconds of Unix time.
    pub master_until: Option<i64>,
}

impl Record {
    /// Numbers have a fixed width, so that a growing log's record can be overwritten in place.
    fn to_text(&self) -> String {
        let mut text = HEADING.to_owned();
        for Fingerprint { len, checksum } in &self.files {
            let _ = writeln!(text, "file {len:020} {checksum:016x}");
        }
        let _ = writeln!(text, "offset {}", self.offset);
        text.extend(self.is_open.then_some("open\n"));
        text.extend(self.placed_at.map(|time| format!("placed-at {time}\n")));
        text.extend(self.is_restore_pending.then_some("restore-pending\n"));
        text.extend(self.master_until.map(|time| format!("master-until {time}\n")));
        format!("{text}checksum {:016x}\n", checksum(text.as_bytes()))
    }

    fn parse(bytes: &[u8]) -> Option<Record> {
        let hexadecimal = |word| u64::from_str_radix(word, 16).ok();
        let (text, sum) = str::from_utf8(bytes).ok()?.strip_suffix('\n')?.rsplit_once("checksum ")?;
        let mut record = Record::default();
        for line in text.lines().filter(|line| !line.starts_with('#')) {
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["file", len, sum] => {
                    record.files.push(Fingerprint { len: len.parse().ok()?, checksum: hexadecimal(sum)? })
                }
                ["offset", offset] => record.offset = offset.parse().ok()?,
                ["open"] => record.is_open = true,
                ["placed-at", time] => record.placed_at = Some(time.parse().ok()?),
                ["restore-pending"] => record.is_restore_pending = true,
                ["master-until", time] => record.master_until = Some(time.parse().ok()?),
                _ => return None,
            }
        }
        (hexadecimal(sum)? == checksum(text.as_bytes())).then_some(record)
    }
}

#[derive(Default)]
pub(super) struct RecordFile {
    path: PathBuf,
    record: Option<Record>,
    /// Whether the record is kept on disk. Until it is, there is no file.
    is_in_use: bool,
    /// The file holds `record`.
    is_stored: bool,
    /// Kept open for [`RecordFile::extend`].
    handle: Option<File>,
    failed_at: Option<Instant>,
}

impl RecordFile {
    pub fn open(path: PathBuf) -> RecordFile {
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return RecordFile { path, ..Default::default() };
            }
            read => read.map_err(|error| error.to_string()),
        };
        let record = bytes.and_then(|bytes| Record::parse(&bytes).ok_or_else(|| "it is damaged".into()));
        let record = record.inspect_err(|why| tracing::warn!("ignoring {}", about(&path, why))).ok();
        RecordFile { path, is_in_use: true, is_stored: record.is_some(), record, ..Default::default() }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn record(&self) -> Option<&Record> {
        self.record.as_ref()
    }

    /// Must succeed before the recorded files are replaced. Returns the record, to [`RecordFile::set`] if they stay.
    pub fn remove(&mut self) -> io::Result<Option<Record>> {
        (self.is_stored, self.handle) = (false, None);
        if self.is_in_use {
            let removed = durable::remove_file(&self.path);
            removed
                .map_err(|error| io::Error::other(format!("cannot remove {}", about(&self.path, error))))?;
        }
        Ok(self.record.take())
    }

    /// A record that cannot be written is tried again later. An error means that the old one is still on disk.
    pub fn set(&mut self, record: Record) -> io::Result<()> {
        self.is_stored &= self.record.as_ref() == Some(&record);
        self.record = Some(record);
        self.store()
    }

    /// Changes the record, if there is one.
    pub fn update(&mut self, change: impl FnOnce(&mut Record)) {
        if let Some(mut record) = self.record.clone() {
            change(&mut record);
            // It has been logged.
            let _ = self.set(record);
        }
    }

    /// Records that more of the last file is on disk. It needs no sync, since the earlier record stays true.
    pub fn extend(&mut self, synced: Fingerprint) {
        let Some(record) = self.record.as_mut().filter(|record| record.is_open) else { return };
        let Some(last) = record.files.last_mut().filter(|last| **last != synced) else { return };
        *last = synced;
        if self.is_stored {
            let file = self.handle.take().map_or_else(|| File::options().write(true).open(&self.path), Ok);
            let written =
                file.and_then(|file| file.write_all_at(record.to_text().as_bytes(), 0).map(|()| file));
            (self.is_stored, self.handle) = (written.is_ok(), written.ok());
        }
    }

    /// Keeps the record on disk from now on, and writes it if that is still to be done.
    pub fn keep_on_disk(&mut self) {
        self.is_in_use = true;
        if self.failed_at.is_none_or(|time| time.elapsed() >= RETRY_AFTER) {
            let _ = self.store();
        }
    }

    pub fn is_in_use(&self) -> bool {
        self.is_in_use
    }

    fn store(&mut self) -> io::Result<()> {
        let Some(record) = self.record.as_ref().filter(|_| self.is_in_use && !self.is_stored) else {
            return Ok(());
        };
        self.handle = None;
        let Err(error) = durable::replace_file(&self.path, record.to_text().as_bytes()) else {
            (self.is_stored, self.failed_at) = (true, None);
            return Ok(());
        };
        if self.failed_at.replace(Instant::now()).is_none() {
            tracing::warn!("cannot write {}; trying again", about(&self.path, error));
        }
        durable::remove_file(&self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_is_read_back_and_a_torn_or_changed_one_is_none() {
        let files = vec![Fingerprint { len: 7, checksum: u64::MAX }, Fingerprint::default()];
        let record = Record {
            files,
            offset: 9,
            is_open: true,
            placed_at: Some(5),
            is_restore_pending: true,
            master_until: Some(6),
        };
        let bytes = record.to_text().into_bytes();
        assert_eq!(Record::parse(&bytes), Some(record));
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            assert_eq!([Record::parse(&bytes[..at]), Record::parse(&changed)], [None, None], "at {at}");
        }
    }
}

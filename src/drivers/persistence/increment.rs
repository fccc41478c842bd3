//! The open end of the append-only log: the file that the node's log is being copied to.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use super::files::BackgroundSync;
use super::fingerprint::{Fingerprint, Hasher};
use crate::engine::context::Node;
use crate::memory::Buffer;
use crate::replication::{LogReader, Offset};
use crate::resp::write_command;
use crate::runtime::clock;
use crate::store::DbIndex;

/// The log is locked while this much is copied out of it.
const READ_BYTES: usize = 256 * 1024;
const KEPT_BYTES: usize = 4 << 20;

/// A place in the node's log at which a file can begin.
pub(super) struct Cut {
    reader: LogReader,
    selected: Option<DbIndex>,
}

impl Cut {
    /// The present end of the node's log. Call it with every shard held.
    pub fn here(node: &'static Node) -> Cut {
        let reader = node.log.reader(node.log.end(), true, || node.persistence.wake());
        Cut { reader: reader.expect("the end of the log is in the log"), selected: node.log.selected() }
    }

    pub fn offset(&self) -> Offset {
        self.reader.position()
    }
}

pub(super) struct Increment {
    file: File,
    /// The file is whole up to here.
    pub len: u64,
    content: Hasher,
    /// A failed write has left bytes beyond `len` that could not be cut off yet.
    has_excess: bool,
    reader: LogReader,
    /// Read from the log and not yet written. It ends with a whole transaction.
    pending: Buffer,
    /// The database that the first command is to find selected.
    to_select: Option<DbIndex>,
    stamped_second: u64,
    pub synced: Offset,
    /// The part of the file that is on disk.
    pub synced_content: Fingerprint,
    /// A failed sync may have dropped bytes that are no longer `pending`, so the file cannot be trusted.
    pub has_lost_writes: bool,
    sync: Option<(BackgroundSync, Offset, Fingerprint)>,
    sync_started: Instant,
}

impl Increment {
    /// The file's `content` so far must be on disk.
    pub fn new(file: File, content: Hasher, cut: Cut) -> Increment {
        let synced_content = content.fingerprint();
        Increment {
            file,
            len: synced_content.len,
            content,
            has_excess: false,
            synced: cut.offset(),
            synced_content,
            has_lost_writes: false,
            reader: cut.reader,
            pending: Buffer::default(),
            to_select: cut.selected,
            stamped_second: 0,
            sync: None,
            sync_started: Instant::now(),
        }
    }

    pub fn gathered(&self) -> Offset {
        self.reader.position()
    }

    pub fn written(&self) -> Offset {
        self.gathered() - self.pending.len() as u64
    }

    /// Reads the log to its end. Says whether it is still the history that the file holds.
    pub fn gather(&mut self) -> bool {
        loop {
            match self.reader.read(READ_BYTES, |piece| self.pending.extend_from_slice(piece)) {
                Some(READ_BYTES..) => {}
                read => return read.is_some(),
            }
        }
    }

    /// As [`Increment::gather`], but bytes that the disk has refused are not added to: the rest stays in the log,
    /// which holds writers up when it grows.
    pub fn gather_unless_stuck(&mut self) -> bool {
        if self.pending.is_empty() { self.gather() } else { self.reader.read(0, |_| {}).is_some() }
    }

    /// Writes what was gathered up to `end`. If that fails it can be tried again, unless `has_lost_writes`.
    ///
    /// It must not sync while a background sync runs, since only one of the two would hear of a failure.
    pub fn write(&mut self, end: Offset, syncs: bool, stamps: bool) -> io::Result<()> {
        // Only a `PING` for replicas can have slipped in after the `end` of a barrier.
        let count = end.saturating_sub(self.written()) as usize;
        let (mut opening, second) = (Vec::new(), clock::unix_time().as_secs());
        if count > 0 && stamps && second > self.stamped_second {
            opening = format!("#TS:{second}\r\n").into_bytes();
        }
        if let Some(db) = self.to_select.filter(|_| count > 0) {
            write_command(&mut opening, &["SELECT", &db.to_string()]);
        }
        let syncs = syncs && end > self.synced;
        if self.has_excess {
            self.cut_excess()?;
        }
        let written = (self.file.write_all_at(&opening, self.len))
            .and_then(|()| self.file.write_all_at(&self.pending[..count], self.len + opening.len() as u64))
            .and_then(|()| if syncs { self.sync_now() } else { Ok(()) });
        // After a failed sync too, since the kernel may have dropped the bytes and would not say so again.
        written.inspect_err(|_| _ = self.cut_excess())?;

        if count > 0 {
            self.len += (opening.len() + count) as u64;
            (self.to_select, self.stamped_second) = (None, if stamps { second } else { 0 });
            self.content.add(&opening);
            self.content.add(&self.pending[..count]);
            self.pending.remove_front(count);
            self.pending.shrink_to(KEPT_BYTES);
        }
        if syncs {
            (self.synced, self.synced_content) = (end, self.content.fingerprint());
        }
        Ok(())
    }

    fn sync_now(&mut self) -> io::Result<()> {
        self.file.sync_data().inspect_err(|_| self.has_lost_writes |= self.synced < self.written())
    }

    fn cut_excess(&mut self) -> io::Result<()> {
        let cut = self.file.set_len(self.len);
        self.has_excess = cut.is_err();
        cut
    }

    /// Ends the file with this line.
    pub fn close(&mut self, line: &str) -> io::Result<()> {
        let written = self.file.write_all_at(line.as_bytes(), self.len).and_then(|()| self.file.sync_data());
        written.inspect_err(|_| _ = self.cut_excess())
    }

    pub fn is_syncing(&self) -> bool {
        self.sync.is_some()
    }

    /// Starts to sync what is written, if there is any and the last such sync began at least `interval` ago.
    pub fn start_sync(&mut self, interval: Duration) -> io::Result<()> {
        if !self.is_syncing() && self.synced < self.written() && self.sync_started.elapsed() >= interval {
            self.sync =
                Some((BackgroundSync::start(&self.file)?, self.written(), self.content.fingerprint()));
            self.sync_started = Instant::now();
        }
        Ok(())
    }

    /// Takes note of a sync that has ended. After an error the file cannot be trusted.
    pub fn finish_sync(&mut self, waits: bool) -> io::Result<()> {
        if let Some((sync, offset, content)) = self.sync.take_if(|(sync, ..)| waits || sync.is_over()) {
            sync.outcome()?;
            (self.synced, self.synced_content) = (offset, content);
        }
        Ok(())
    }
}

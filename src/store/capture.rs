//! A copy of the data as it was at one instant, taken bit by bit while commands go on changing it.
//!
//! A walk goes through each database by slot and position and sends out copies of the entries. Whatever lies
//! behind the walk is dealt with. Ahead of it, an entry that is about to change is copied first and marked, and
//! a new entry is marked at once; the walk passes over marked entries and clears the marks as it leaves them
//! behind. So no entry is marked when there is no capture, and only one capture can run at a time.

pub(super) mod copies;

use std::sync::Arc;

use super::slot_tables::SlotTables;
use super::{Database, Db, DbIndex, Entry, HashedKey, KeyHash, Keyed, Keyspace, Map, ShardId};
use crate::base::slot::Slot;

/// The work in one step of the walk and the size of one batch, in bytes copied: about 100 µs.
const BATCH_BYTES: usize = 128 * 1024;
/// Copying an entry costs about as much as this many bytes, besides its own.
const ENTRY_BYTES: usize = 64;
const PREFETCH_AHEAD: usize = 8;

/// What a capture sends out.
pub enum Captured {
    /// Each key comes once, in no particular order. Big values share their memory with the originals.
    Entries(DbIndex, Vec<Entry>),
    /// The answer to one [`Keyspace::continue_capture`]. No entries of that shard follow the last.
    Step { shard: ShardId, is_last: bool },
}

/// The walk sends only when asked to. Writes send regardless, at most the data there was at the start.
pub type Outlet = async_channel::Sender<Captured>;

pub type SlotFilter = Arc<dyn Fn(Slot) -> bool + Send + Sync>;

/// The capture of one database on one shard. It stays with the data when that is swapped or flushed.
pub(super) struct Capture {
    /// The database's number at the start.
    db: DbIndex,
    wanted: SlotFilter,
    /// The slot and the position in it from which on the walk is still to come.
    ahead: (Slot, u32),
    batch: Vec<Entry>,
    batch_bytes: usize,
    /// The bytes of the latest copies, which are not exempt from `maxmemory` yet.
    new_bytes: usize,
    /// `None` once abandoned, when the walk goes on only to clear the marks.
    outlet: Option<Outlet>,
}

impl Capture {
    pub(super) fn is_ahead(&self, hashed_key: HashedKey) -> bool {
        (hashed_key.slot, hashed_key.hash.position()) >= self.ahead && (self.wanted)(hashed_key.slot)
    }

    #[cold]
    pub(super) fn before_change(&mut self, hashed_key: HashedKey, entry: &mut Entry) {
        if !entry.is_marked() && self.is_ahead(hashed_key) {
            self.copy(entry, true);
            self.exempt_new_copies();
        }
    }

    /// Returns what it cost.
    fn copy(&mut self, entry: &mut Entry, is_changing: bool) -> usize {
        entry.set_marked(true);
        if self.outlet.is_none() {
            return 1;
        }
        let cost = ENTRY_BYTES + entry.memory_usage();
        let (copy, bytes) = copies::copy(entry, is_changing);
        self.batch.push(copy);
        self.new_bytes += bytes;
        self.batch_bytes += cost;
        if self.batch_bytes >= BATCH_BYTES {
            self.send();
        }
        cost
    }

    fn exempt_new_copies(&mut self) {
        copies::exempt(std::mem::take(&mut self.new_bytes));
    }

    fn send(&mut self) {
        self.exempt_new_copies();
        let empty = Vec::with_capacity(self.batch.len());
        let batch = std::mem::replace(&mut self.batch, empty);
        self.batch_bytes = 0;
        if let Some(outlet) = &self.outlet {
            // This fails only if nobody wants the copy any more.
            let _ = outlet.try_send(Captured::Entries(self.db, batch));
        }
    }

    /// Walks on until `spent` reaches a step's worth. Says whether the walk is over.
    pub(super) fn walk(&mut self, tables: &mut SlotTables, spent: &mut usize) -> bool {
        while *spent < BATCH_BYTES {
            let slot = self.ahead.0;
            *spent += 8;
            let table = tables.get_mut(slot).filter(|table| !table.is_empty() && (self.wanted)(slot));
            if table.is_none_or(|table| self.walk_segment(table, spent)) {
                let Some(next) = slot.next().and_then(|next| tables.next_slot(next)) else {
                    self.send();
                    return true;
                };
                self.ahead = (next, 0);
            }
        }
        self.exempt_new_copies();
        false
    }

    /// Copies from the next segment, and leaves it behind if that was all of it. Says whether the table is through.
    fn walk_segment(&mut self, table: &mut Map<Entry>, spent: &mut usize) -> bool {
        let from = self.ahead.1;
        let (entries, next) = table.segment_mut(from);
        let mut unmarked: Vec<&mut Entry> = entries.filter(|entry| !entry.is_marked()).collect();
        unmarked.iter().take(PREFETCH_AHEAD).for_each(|entry| entry.prefetch());
        for index in 0..unmarked.len() {
            if *spent >= BATCH_BYTES {
                return false;
            }
            if let Some(later) = unmarked.get(index + PREFETCH_AHEAD) {
                later.prefetch();
            }
            let entry = &mut *unmarked[index];
            // After a merge the segment may begin with entries that are behind the walk.
            if from == 0 || KeyHash::of(entry.key()).position() >= from {
                *spent += self.copy(entry, false);
            }
        }
        for entry in table.segment_mut(from).0 {
            entry.set_marked(false);
            *spent += 4;
        }
        self.ahead.1 = next.unwrap_or(from);
        next.is_none()
    }
}

impl Db {
    /// Starts to capture the wanted slots of the held keyspaces, none of which may be capturing already.
    pub fn begin_capture(&mut self, wanted: &SlotFilter, outlet: &Outlet) {
        for keyspace in self.keyspaces_mut() {
            assert!(!keyspace.is_capturing(), "captures take turns");
            for (db, database) in
                (0..).zip(&mut keyspace.databases).filter(|(_, database)| !database.is_empty())
            {
                database.capture = Some(Box::new(Capture {
                    db,
                    wanted: wanted.clone(),
                    ahead: (Slot::default(), 0),
                    batch: Vec::new(),
                    batch_bytes: 0,
                    new_bytes: 0,
                    outlet: Some(outlet.clone()),
                }));
            }
        }
    }
}

impl Keyspace {
    /// While this holds, slot tables must not leave the keyspace whole.
    pub fn is_capturing(&self) -> bool {
        Arc::strong_count(&self.flushed) > 1
            || self.databases.iter().any(|database| database.capture.is_some())
    }

    /// Takes one short step of the walk, and reports it.
    pub fn continue_capture(&mut self, outlet: &Outlet) {
        let mut spent = 0;
        let is_last = self.databases.iter_mut().all(|database| database.walk(&mut spent))
            && Arc::get_mut(&mut self.flushed).is_some();
        let _ = outlet.try_send(Captured::Step { shard: self.shard, is_last });
    }

    /// Stops copying. The walk must still be continued to its end, which is quick.
    pub fn abandon_capture(&mut self) {
        for capture in self.databases.iter_mut().filter_map(|database| database.capture.as_mut()) {
            capture.outlet = None;
        }
    }

    /// Empties a database and returns what is to be freed.
    pub(super) fn take_database(&mut self, db: DbIndex) -> Flushed {
        let database = std::mem::take(self.database_mut(db));
        Flushed { _is_awaited: database.capture.as_ref().map(|_| self.flushed.clone()), database }
    }
}

/// A flushed database. Dropping it sends its capture what that still needs, and frees the rest.
pub(super) struct Flushed {
    database: Database,
    _is_awaited: Option<Arc<()>>,
}

impl Drop for Flushed {
    fn drop(&mut self) {
        let mut capture = self.database.capture.take();
        for mut entry in std::mem::take(&mut self.database).into_entries() {
            if let Some(capture) = &mut capture {
                capture.before_change(HashedKey::of(entry.key()), &mut entry);
            }
            entry.release_text();
        }
        if let Some(capture) = &mut capture {
            capture.send();
        }
    }
}

#[cfg(test)]
mod tests;

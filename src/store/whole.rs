//! Operations on whole databases. Every shard must be held.

use std::sync::atomic::Ordering::Relaxed;

use super::database::falls_within;
use super::{Database, Db, DbIndex, Entry, HashedKey, Keyed, Keyspace, Map, ShardId, drop_in_background};
use crate::base::slot::Slot;

impl Db {
    pub fn database_count(&self) -> usize {
        self.settings.databases
    }

    /// Whether this is a cluster node with only database 0, which refuses other numbers in Redis's words.
    pub(crate) fn is_single_database_cluster(&self) -> bool {
        self.settings.cluster_enabled && self.settings.databases == 1
    }

    /// Keys in the selected database, with those that have expired but are not yet deleted.
    pub fn key_count(&self) -> usize {
        self.keyspaces().map(|keyspace| keyspace.database(self.selected).len()).sum()
    }

    /// Whether any database has a key.
    pub(crate) fn has_any_key(&self) -> bool {
        self.keyspaces().flat_map(Keyspace::databases).any(|(_, database)| !database.is_empty())
    }

    /// The slot's table in each database that has keys in it, hidden or not. Only the slot's shard must be held.
    pub(crate) fn tables_of(&self, slot: Slot) -> impl Iterator<Item = (DbIndex, &Map<Entry>)> {
        let databases = self.keyspace(slot).databases();
        let tables = databases.filter_map(move |(index, database)| Some((index, database.table(slot)?)));
        tables.filter(|(_, table)| !table.is_empty())
    }

    /// Whether any database has a key in the slot, hidden or not. Only the slot's shard must be held.
    pub(crate) fn has_keys_in(&self, slot: Slot) -> bool {
        self.tables_of(slot).next().is_some()
    }

    /// As [`Db::key_count`], without the keys of hidden slots.
    ///
    /// This and the listings below cover `only` one shard, or else all.
    pub fn visible_key_count(&self, only: Option<ShardId>) -> usize {
        if self.hidden.is_some() {
            return self.visible_tables(only).map(Map::len).sum();
        }
        self.listed_databases(only).map(Database::len).sum()
    }

    /// The slot's table, unless a migration hides it. Only the slot's shard must be held.
    pub fn visible_table(&self, slot: Slot) -> Option<&Map<Entry>> {
        self.database(slot).table(slot).filter(|table| !table.is_empty() && !self.is_hidden(slot))
    }

    fn listed_table(&self, slot: Slot, only: Option<ShardId>) -> Option<&Map<Entry>> {
        only.is_none_or(|shard| self.placement.owner(slot) == shard).then(|| self.visible_table(slot))?
    }

    fn listed_databases(&self, only: Option<ShardId>) -> impl Iterator<Item = &Database> {
        let listed =
            self.keyspaces().filter(move |keyspace| only.is_none_or(|shard| keyspace.shard == shard));
        listed.map(|keyspace| keyspace.database(self.selected))
    }

    fn visible_tables(&self, only: Option<ShardId>) -> impl Iterator<Item = &Map<Entry>> {
        Slot::all().filter_map(move |slot| self.listed_table(slot, only))
    }

    /// The live entries of the selected database.
    pub fn entries(&self, only: Option<ShardId>) -> impl Iterator<Item = &Entry> {
        self.visible_tables(only).flat_map(Map::iter).filter(|entry| self.is_live(entry))
    }

    /// Visits about `count` live entries and returns the next cursor, which is 0 at the end.
    ///
    /// A cursor is a slot and a position in it, so it holds wherever the slot is and however its table has grown.
    pub fn scan<'a>(
        &'a self,
        only: Option<ShardId>,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(&'a Entry),
    ) -> u64 {
        let (mut next_slot, mut position) = (Slot::new(cursor >> 32), cursor as u32);
        let mut visited = 0;
        while let Some(slot) = next_slot {
            let table = self.listed_table(slot, only);
            if table.is_some() && visited >= count {
                return u64::from(slot.number()) << 32 | u64::from(position);
            }
            let rest = table.and_then(|table| {
                table.scan(position, count - visited, |entry| {
                    visited += 1;
                    if self.is_live(entry) {
                        visit(entry);
                    }
                })
            });
            (next_slot, position) = rest.map_or((slot.next(), 0), |position| (Some(slot), position));
        }
        0
    }

    /// A live key of the selected database, each as likely as any other.
    pub fn random_key(&mut self, only: Option<ShardId>) -> Option<Box<[u8]>> {
        // Where expired keys cannot be deleted they may be all there is, so the search must give up.
        const TRIES_WITHOUT_DELETING: usize = 100;
        let mut rng = self.rng.fork();
        let mut tries = 0;
        loop {
            let count = self.key_count();
            let key: Box<[u8]> = self.random_entry(only, &mut rng)?.key().into();
            if self.inspect(&key).is_some() || tries == TRIES_WITHOUT_DELETING {
                return Some(key);
            }
            tries += usize::from(self.key_count() == count);
        }
    }

    fn random_entry(&self, only: Option<ShardId>, rng: &mut fastrand::Rng) -> Option<&Entry> {
        let count = self.visible_key_count(only);
        let mut rank = (count > 0).then(|| rng.usize(..count))?;
        if self.hidden.is_some() {
            return self.visible_tables(only).find(|table| falls_within(&mut rank, table.len()))?.random(rng);
        }
        self.listed_databases(only).find(|database| falls_within(&mut rank, database.len()))?.random(rng)
    }

    /// Empties one database, or all of them.
    pub fn flush(&mut self, only: Option<DbIndex>) {
        let (mut flushed, mut keys) = (Vec::new(), 0);
        for db in (0..self.database_count() as DbIndex).filter(|&db| only.is_none_or(|only| only == db)) {
            for keyspace in self.keyspaces_mut() {
                alert_all(keyspace, db, db);
                keyspace.flushes += 1;
                keys += keyspace.database(db).len() as u64;
                flushed.push(keyspace.take_database(db));
            }
        }
        self.counters.changes += 1 + keys;
        self.touched.add_all();
        self.has_ready_keys = true;
        drop_in_background(flushed);
    }

    pub fn swap(&mut self, first: DbIndex, second: DbIndex) {
        for keyspace in self.keyspaces_mut().filter(|_| first != second) {
            alert_all(keyspace, first, second);
            alert_all(keyspace, second, first);
            keyspace.sweep.follow_swap(first, second);
            keyspace.databases.swap(first.into(), second.into());
        }
        self.counters.changes += 1;
        self.touched.add_all();
        self.has_ready_keys = true;
    }
}

/// Alerts those with an interest in keys of `db`, whose content is about to go or be that of `other`.
pub(super) fn alert_all(keyspace: &mut Keyspace, db: DbIndex, other: DbIndex) {
    for (_, key, flags) in keyspace.watchers.iter().filter(|watched| watched.0 == db) {
        if [db, other].iter().any(|&db| keyspace.database(db).get(HashedKey::of(key), key).is_some()) {
            flags.iter().for_each(|flag| flag.store(true, Relaxed));
        }
    }
    let awaited = keyspace.waiters.iter().filter(|awaited| awaited.0 == db);
    keyspace.ready.extend(awaited.map(|(db, key, _)| (db, key.into())));
}

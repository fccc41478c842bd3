//! Data built away from the shards, for example from a snapshot, and handed to them table by table.

use super::whole::alert_all;
use super::{Database, Db, DbIndex, Entry, HashedKey, Keyed, drop_in_background};
use crate::base::slot::Slot;
use crate::memory::Exemption;

/// About what a key adds to its slot's table.
const TABLE_BYTES_PER_KEY: usize = 12;

/// Loaded data that is not yet installed. It does not depend on which shard has which slot.
#[derive(Default)]
pub struct Dataset {
    databases: Vec<Database>,
    /// Keeps a dataset from counting against `maxmemory`, and so from evicting keys, until it is adopted.
    exemption: Exemption,
    bytes: usize,
}

/// The key is there already.
#[derive(Debug)]
pub struct Duplicate;

impl Dataset {
    pub fn insert(&mut self, db: DbIndex, entry: Entry) -> Result<(), Duplicate> {
        let index = usize::from(db);
        if index >= self.databases.len() {
            self.databases.resize_with(index + 1, Database::default);
        }
        let (staged, hashed_key) = (&mut self.databases[index], HashedKey::of(entry.key()));
        if staged.get(hashed_key, entry.key()).is_some() {
            return Err(Duplicate);
        }
        self.bytes += entry.memory_usage() + TABLE_BYTES_PER_KEY;
        self.exemption.follow(self.bytes);
        staged.insert_new(hashed_key, entry);
        Ok(())
    }

    pub fn key_count(&self) -> usize {
        self.databases().map(|(_, database)| database.len()).sum()
    }

    pub fn databases(&self) -> impl Iterator<Item = (DbIndex, &Database)> {
        (0..).zip(&self.databases)
    }
}

impl Db {
    /// Replaces all data. Every shard must be held.
    pub fn install(&mut self, dataset: Dataset) {
        self.flush(None);
        self.adopt(dataset);
    }

    /// Adds data, in place of keys of the same name. The shards of its non-empty slots must be held.
    /// Filling an empty slot takes no time per key.
    pub fn adopt(&mut self, mut dataset: Dataset) {
        for (db, staged) in (0..).zip(&mut dataset.databases).filter(|(_, staged)| !staged.is_empty()) {
            for slot in Slot::all() {
                let Some(table) = staged.take_table(slot) else { continue };
                let database = self.keyspace_mut(slot).database_mut(db);
                if database.table(slot).is_none_or(|table| table.is_empty()) {
                    database.put_table(slot, table);
                } else {
                    self.within(db, |db| table.entries.into_items().for_each(|entry| db.insert(entry)));
                }
            }
            self.keyspaces_mut().for_each(|keyspace| alert_all(keyspace, db, db));
        }
        self.has_ready_keys = true;
        dataset.exemption.set(0);
        drop_in_background(dataset);
    }
}

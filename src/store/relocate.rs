//! Hands slots from one shard's keyspace to another's.

use std::sync::Arc;

use super::{Db, DbIndex, KeyIndex, Keyspace, Placement, ShardId};
use crate::base::slot::Slot;

impl Db {
    /// Gives slots to other shards, with their deadlines, watchers and waiters. No key is copied or read.
    /// Every shard must be held, and no capture be under way.
    pub fn relocate(&mut self, moves: &[(Slot, ShardId)]) {
        for &(slot, to) in moves {
            let mut tables = Vec::new();
            for (db, database) in (0..).zip(&mut self.keyspace_mut(slot).databases) {
                tables.extend(database.take_table(slot).map(|table| (db, table)));
            }
            Arc::make_mut(&mut self.placement).assign(slot, to);
            for (db, table) in tables {
                self.keyspace_mut(slot).database_mut(db).put_table(slot, table);
            }
        }
        self.rehome(|keyspace| &mut keyspace.watchers);
        self.rehome(|keyspace| &mut keyspace.waiters);
        let ready: Vec<_> =
            self.keyspaces_mut().flat_map(|keyspace| std::mem::take(&mut keyspace.ready)).collect();
        for (db, key) in ready {
            self.keyspace_mut(Slot::of(&key)).ready.push((db, key));
        }
    }

    /// Moves each key's line of parties to the shard that has the key now.
    fn rehome<T: Clone>(&mut self, index: fn(&mut Keyspace) -> &mut KeyIndex<T>) {
        let placement: Arc<Placement> = self.placement.clone();
        let mut strays = Vec::new();
        for keyspace in self.keyspaces_mut() {
            let shard = keyspace.shard;
            let index = index(keyspace);
            let elsewhere = index.iter().filter(|(_, key, _)| placement.owner_of_key(key) != shard);
            let keys: Vec<(DbIndex, Box<[u8]>)> = elsewhere.map(|(db, key, _)| (db, key.into())).collect();
            strays.extend(keys.into_iter().filter_map(|(db, key)| Some((db, index.take(db, &key)?, key))));
        }
        for (db, parties, key) in strays {
            let index = index(self.keyspace_mut(Slot::of(&key)));
            parties.into_iter().for_each(|party| index.add(db, &key, party));
        }
    }
}

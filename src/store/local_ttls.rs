//! Frees the keys to which a writable replica's own clients gave a TTL. Its master knows nothing of those TTLs, so
//! it never sends their deletion. Every other key waits for the master's `DEL`.

use std::collections::BTreeMap;

use super::expiry::DELETION_EFFORT;
use super::{Db, DbIndex, Entry, HashedKey, Keyed, Map, OnExpiry, ShardId, UnixMs, drop_in_background};
use crate::base::slot::Slot;

/// One database's keys with a local TTL, and where their sweep has got to.
#[derive(Default)]
pub(super) struct LocalTtls {
    /// By slot, so that they can follow it to another shard.
    pub slots: BTreeMap<Slot, Map<LocalTtl>>,
    cursor: (Slot, u32),
}

/// It counts only while the key still has this deadline.
#[derive(Clone)]
pub(super) struct LocalTtl {
    key: Box<[u8]>,
    deadline: UnixMs,
}

impl Keyed for LocalTtl {
    fn key(&self) -> &[u8] {
        &self.key
    }
}

impl LocalTtls {
    fn remove(&mut self, slot: Slot, key: &[u8]) {
        let Some(keys) = self.slots.get_mut(&slot) else { return };
        keys.remove(key);
        if keys.is_empty() {
            self.slots.remove(&slot);
        }
    }

    /// About `count` more of the keys. There are none only if it is empty or the round has just ended.
    fn next_keys(&mut self, count: usize) -> Vec<LocalTtl> {
        let ((from, position), mut found) = (std::mem::take(&mut self.cursor), Vec::new());
        for (&slot, keys) in self.slots.range(from..) {
            let mut position = Some(if slot == from { position } else { 0 });
            if found.len() < count {
                position =
                    position.and_then(|at| keys.scan(at, count - found.len(), |it| found.push(it.clone())));
            }
            if let Some(position) = position {
                self.cursor = (slot, position);
                break;
            }
        }
        found
    }
}

impl Db {
    /// Call it before a write gives the key `deadline`.
    #[inline(always)]
    pub(super) fn note_ttl(&mut self, hashed_key: HashedKey, key: &[u8], deadline: Option<UnixMs>) {
        if let Some(deadline) = deadline
            && self.on_expiry != OnExpiry::Delete
        {
            self.note_ttl_on_replica(hashed_key, key, deadline);
        }
    }

    fn note_ttl_on_replica(&mut self, hashed_key: HashedKey, key: &[u8], deadline: UnixMs) {
        let is_from_master = self.on_expiry == OnExpiry::Ignore;
        let database = self.database_mut(hashed_key.slot);
        if is_from_master {
            database.local_ttls.remove(hashed_key.slot, key);
        } else if database.get(hashed_key, key).and_then(Entry::deadline) != Some(deadline) {
            let keys = database.local_ttls.slots.entry(hashed_key.slot).or_default();
            keys.insert(LocalTtl { key: key.into(), deadline });
        }
    }

    /// Frees the expired ones among a held shard's next keys with a local TTL, for about as long as it takes
    /// active expiry to look at `effort` keys. Says whether it is worth going on at once.
    pub(crate) fn sweep_local_ttls(&mut self, shard: ShardId, effort: usize) -> bool {
        let databases = self.held[shard.index()].iter().flat_map(|keyspace| keyspace.databases());
        let waiting: Vec<DbIndex> =
            databases.filter(|(_, it)| !it.local_ttls.slots.is_empty()).map(|(index, _)| index).collect();
        let Some(index) = self.rng.choice(waiting) else { return false };
        // The replica's own replicas and its AOF get the master's stream and nothing else.
        let propagates = std::mem::replace(&mut self.effects.enabled, false);
        let dropped = self.within(index, |db| db.sweep_selected(shard, effort.div_ceil(DELETION_EFFORT)));
        self.effects.enabled = propagates;
        dropped > 0
    }

    /// Returns how many keys it no longer has to watch.
    fn sweep_selected(&mut self, shard: ShardId, count: usize) -> usize {
        let (index, now, mut dropped) = (self.selected, self.now, 0);
        let keyspace = self.held[shard.index()].as_mut();
        let keys = keyspace.map(|keyspace| keyspace.database_mut(index).local_ttls.next_keys(count));
        for LocalTtl { key, deadline } in keys.unwrap_or_default() {
            let Some(keyspace) = &mut self.held[shard.index()] else { break };
            let (database, hashed_key) = (keyspace.database_mut(index), HashedKey::of(&key));
            let entry = database.get(hashed_key, &key).filter(|entry| entry.deadline() == Some(deadline));
            let is_expired = match entry {
                Some(entry) if !entry.is_expired(now) => continue,
                entry => entry.is_some(),
            };
            database.local_ttls.remove(hashed_key.slot, &key);
            dropped += 1;
            if is_expired {
                self.expire(hashed_key, &key);
            }
        }
        dropped
    }

    /// On a master every TTL is its own, and should it become a replica again, its new master has them too.
    pub(crate) fn forget_local_ttls(&mut self, shard: ShardId) {
        let databases =
            self.held[shard.index()].iter_mut().flat_map(|keyspace| keyspace.databases.iter_mut());
        for database in databases.filter(|database| !database.local_ttls.slots.is_empty()) {
            drop_in_background(std::mem::take(&mut database.local_ttls));
        }
    }
}

//! Access to hashes that respects the TTLs of their fields, and the deletion of fields that have expired.
//!
//! A command never sees an expired field. It deletes those that it is about to write and a few others, and active
//! expiry deletes the rest. Each deletion is propagated as `HDEL`, so replicas and the AOF need no clock.

use super::reclaim::discard;
use super::{
    Collection, Db, DbIndex, Entry, Events, Hash, HashedKey, Keyed, LiveHash, OnExpiry, ShardId, UnixMs,
    WrongType,
};
use crate::base::slot::Slot;

/// A command, or one visit by active expiry, deletes so many of a hash's expired fields at most.
const FIELDS_PER_VISIT: usize = 128;

/// How many fields have been deleted because they expired.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ExpiredFields {
    pub total: u64,
    /// The part of the total that active expiry found.
    pub active: u64,
}

impl Entry {
    /// The value, if it is a hash in which some field has a TTL.
    #[inline]
    pub(crate) fn hash_with_ttls(&self) -> Option<&Hash> {
        self.value().and_then(Hash::within).filter(|hash| hash.has_ttls())
    }

    /// The earliest deadline of a field, if the value is a hash.
    #[inline]
    pub(crate) fn earliest_field_deadline(&self) -> Option<UnixMs> {
        self.value().and_then(Hash::within)?.earliest_deadline()
    }

    /// A copy whose fields have no TTLs, if this entry is a hash with some. A big one shares its memory.
    pub(crate) fn without_field_ttls(&self) -> Option<Entry> {
        Some(Entry::new(self.key(), self.hash_with_ttls()?.without_ttls().clone(), self.deadline()))
    }
}

impl Db {
    /// A hash with field TTLs in any database of the held shards, if there is one.
    #[allow(dead_code)]
    pub(crate) fn key_with_field_ttls(&self) -> Option<(DbIndex, &[u8])> {
        let mut databases = self.keyspaces().flat_map(|keyspace| keyspace.databases());
        databases.find_map(|(index, database)| Some((index, database.key_with_field_ttls()?)))
    }

    /// The time by which fields count as expired: for commands from the master or from a file, none do.
    #[inline]
    pub(crate) fn field_expiry_time(&self) -> UnixMs {
        if self.on_expiry == OnExpiry::Ignore { UnixMs::MIN } else { self.now }
    }

    /// Looks a hash up to read it.
    #[inline]
    pub(crate) fn read_hash<R>(
        &mut self,
        key: &[u8],
        read: impl FnOnce(Option<LiveHash>) -> R,
    ) -> Result<R, WrongType> {
        let now = self.field_expiry_time();
        let hash = self.read::<Hash>(key)?.map(|hash| hash.live_at(now));
        let (has_expired_fields, result) = (hash.is_some_and(LiveHash::hides_fields), read(hash));
        if has_expired_fields && self.on_expiry == OnExpiry::Delete {
            self.expire_fields(key, &mut std::iter::empty());
        }
        Ok(result)
    }

    /// Changes a hash, if the key exists. `edit` may touch only `fields`, of which the expired ones are deleted
    /// first. Report the change with [`Db::changed`].
    #[inline]
    pub(crate) fn edit_hash<'a, R>(
        &mut self,
        key: &[u8],
        mut fields: impl Iterator<Item = &'a [u8]>,
        edit: impl FnOnce(&mut Hash) -> R,
    ) -> Result<Option<R>, WrongType> {
        let now = self.field_expiry_time();
        let mut hash = self.write::<Hash>(key)?;
        if hash.as_ref().is_some_and(|hash| hash.has_expired_fields(now)) {
            self.expire_fields(key, &mut fields);
            hash = self.write(key)?;
        }
        let Some(hash) = hash else { return Ok(None) };
        let (had_ttls, result) = (hash.has_ttls(), edit(hash));
        let earliest = hash.earliest_deadline();
        self.count_field_ttls(key, had_ttls, earliest);
        Ok(Some(result))
    }

    /// As [`Db::edit_hash`], but a missing key is made. The caller must not leave it empty.
    #[inline]
    pub(crate) fn edit_or_create_hash<'a, R>(
        &mut self,
        key: &[u8],
        mut fields: impl Iterator<Item = &'a [u8]>,
        edit: impl FnOnce(&mut Hash) -> R,
    ) -> Result<R, WrongType> {
        let now = self.field_expiry_time();
        let mut hash = self.write_or_create::<Hash>(key)?;
        if hash.has_expired_fields(now) {
            self.expire_fields(key, &mut fields);
            hash = self.write_or_create(key)?;
        }
        let (had_ttls, result) = (hash.has_ttls(), edit(hash));
        let earliest = hash.earliest_deadline();
        self.count_field_ttls(key, had_ttls, earliest);
        Ok(result)
    }

    /// Visits hashes in which the sweep has found expired fields, until about `budget` fields are deleted. Says
    /// whether the budget ran out.
    ///
    /// The database and the hashes are drawn at random, so that a huge hash holds up no other.
    pub(super) fn expire_queued_fields(&mut self, shard: ShardId, budget: usize) -> bool {
        let databases = self.held[shard.index()].iter().flat_map(|keyspace| keyspace.databases());
        let waiting: Vec<DbIndex> = databases
            .filter(|(_, database)| !database.due_hashes.is_empty())
            .map(|(index, _)| index)
            .collect();
        let Some(index) = self.rng.choice(waiting) else { return false };
        let mut spent = 0;
        while spent < budget {
            let Some(count) = self.within(index, |db| db.visit_queued_hash(shard)) else { return false };
            spent += 1 + count;
        }
        true
    }

    /// Returns how many fields it deleted, or `None` if no hash is queued.
    fn visit_queued_hash(&mut self, shard: ShardId) -> Option<usize> {
        let queue = &self.held[shard.index()].as_ref()?.database(self.selected).due_hashes;
        let key = queue.random(&mut self.rng)?.clone();
        let slot = Slot::of(&key);
        // Since the hash was queued, its slot may have gone to another shard or into a migration.
        let may_expire = self.placement.owner(slot) == shard && !self.is_hidden(slot);
        let count = if may_expire { self.expire_fields(&key, &mut std::iter::empty()) } else { 0 };
        if count < FIELDS_PER_VISIT {
            self.held[shard.index()].as_mut()?.database_mut(self.selected).due_hashes.remove(&key);
        }
        self.expired_fields.active += count as u64;
        self.effects.step += 1;
        Some(count)
    }

    /// Deletes the expired ones among `fields` and, on a master, a bounded number of others. Returns how many.
    #[cold]
    fn expire_fields(&mut self, key: &[u8], fields: &mut dyn Iterator<Item = &[u8]>) -> usize {
        let (now, hashed_key) = (self.now, HashedKey::of(key));
        let limit = if self.on_expiry == OnExpiry::Delete { FIELDS_PER_VISIT } else { 0 };
        let database = self.database_mut(hashed_key.slot);
        let hash = database.get_mut(hashed_key, key).and_then(Entry::value_mut).and_then(Hash::within_mut);
        let Some(hash) = hash.filter(|hash| hash.has_expired_fields(now)) else { return 0 };
        let mut removed = Vec::new();
        for field in fields {
            if hash.deadline(field).is_some_and(|deadline| deadline < now) {
                hash.remove(field);
                removed.push(field.to_vec());
            }
        }
        hash.remove_expired(now, limit, &mut removed);
        if removed.is_empty() {
            return 0;
        }
        let (earliest, is_emptied) = (hash.earliest_deadline(), hash.is_empty());
        database.count_field_ttls(hashed_key.slot, true, earliest);
        if is_emptied && let Some(entry) = database.remove(hashed_key, key) {
            discard(entry);
        }

        self.expired_fields.total += removed.len() as u64;
        if self.effects.enabled {
            let words: Vec<&[u8]> =
                [b"HDEL", key].into_iter().chain(removed.iter().map(Vec::as_slice)).collect();
            self.effects.push(Some(self.selected), &words);
        }
        self.alert(hashed_key.slot, key);
        self.notify(key, Events::HASH, "hexpired");
        if is_emptied {
            self.notify(key, Events::GENERIC, "del");
        }
        removed.len()
    }

    #[inline]
    fn count_field_ttls(&mut self, key: &[u8], had_ttls: bool, earliest: Option<UnixMs>) {
        if had_ttls || earliest.is_some() {
            let slot = self.hashed_key(key).slot;
            self.database_mut(slot).count_field_ttls(slot, had_ttls, earliest);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::store::{Keyspace, Limits, Placement, Settings, Ttl};

    fn two_shards() -> Db {
        let (events, limits, recording) = Default::default();
        let settings = Settings { databases: 2, cluster_enabled: false, events, limits, recording };
        let mut db = Db::new(Arc::new(Placement::even(2)), settings);
        (0..2).for_each(|shard| db.hold(Keyspace::new(ShardId(shard), 2)));
        db
    }

    fn add_hash(db: &mut Db, key: &[u8], fields: usize, deadline: UnixMs) {
        let fill = |hash: &mut Hash| {
            for field in (0..fields).map(|number| number.to_string().into_bytes()) {
                hash.insert(&field, b"v", &Limits::default());
                hash.set_deadline(&field, deadline);
            }
        };
        db.edit_or_create_hash(key, std::iter::empty(), fill).unwrap();
    }

    fn sweep_all(db: &mut Db) {
        for shard in [0, 0, 1, 1] {
            while db.sweep_expired(ShardId(shard), 2048) {}
        }
    }

    #[test]
    fn a_huge_hash_expires_in_small_steps_and_holds_up_nothing_else() {
        let mut db = two_shards();
        let shard = db.placement.owner_of_key(b"tag");
        add_hash(&mut db, b"{tag}huge", 30_000, 10);
        add_hash(&mut db, b"{tag}small", 2, 20);
        db.set_string(b"{tag}string", b"", Ttl::Until(20));
        db.now = 11;
        assert_eq!(db.read_hash(b"{tag}huge", |hash| hash.unwrap().len()), Ok(0));
        assert_eq!(db.expired_fields.total, FIELDS_PER_VISIT as u64);
        for step in 0..40 {
            let before = db.expired_fields.total;
            assert!(db.sweep_expired(shard, 2048));
            assert!(db.expired_fields.total - before <= 4 * FIELDS_PER_VISIT as u64);
            db.now = 11 + step;
        }
        assert_eq!((db.key_count(), db.key_with_field_ttls()), (1, Some((0, &b"{tag}huge"[..]))));
        sweep_all(&mut db);
        assert_eq!((db.key_count(), db.expired_fields.total, db.key_with_field_ttls()), (0, 30_002, None));
    }

    #[test]
    fn fields_expire_after_their_slot_has_changed_shard_and_database() {
        let mut db = two_shards();
        let from = db.placement.owner_of_key(b"hash");
        add_hash(&mut db, b"hash", 2000, 10);
        db.now = 11;
        assert!(db.sweep_expired(from, 2048));
        db.relocate(&[(Slot::of(b"hash"), ShardId(1 - from.0))]);
        db.swap(0, 1);
        assert_eq!(db.key_with_field_ttls(), Some((1, &b"hash"[..])));
        sweep_all(&mut db);
        assert_eq!((db.expired_fields.total, db.key_with_field_ttls()), (2000, None));
    }

    #[test]
    fn a_slot_that_is_hidden_in_mid_expiry_is_left_alone() {
        let mut db = two_shards();
        add_hash(&mut db, b"hash", 2000, 10);
        db.now = 11;
        assert!(db.sweep_expired(db.placement.owner_of_key(b"hash"), 2048));
        let expired = db.expired_fields.total;
        db.hidden = Some(Arc::new(|_| true));
        sweep_all(&mut db);
        assert_eq!(db.expired_fields.total, expired);
        db.hidden = None;
        sweep_all(&mut db);
        assert_eq!(db.key_count(), 0);
    }
}

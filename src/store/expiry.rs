//! Active expiry: finds and deletes keys past their deadline that nobody asks for.
//!
//! There is no index of deadlines to keep or to pay memory for. Each slot has a time before which nothing in it
//! is due, and a sweep reads only the slots whose time has come, and in them only the entries with a deadline.
//! Hashes with expired fields are queued, and each step begins with a share of that queue.

use super::{Db, DbIndex, Entry, HashedKey, Keyed, OnExpiry, ShardId, UnixMs};
use crate::base::slot::Slot;

/// Where a keyspace's sweep has got to.
#[derive(Clone, Copy, Default)]
pub(super) struct Sweep {
    db: DbIndex,
    slot: Slot,
    /// The next segment, if the slot is partly swept.
    position: Option<u32>,
}

impl Sweep {
    /// A slot that is partly swept must be finished, whatever number its database has by then.
    pub(super) fn follow_swap(&mut self, first: DbIndex, second: DbIndex) {
        if self.position.is_some() && [first, second].contains(&self.db) {
            self.db = if self.db == first { second } else { first };
        }
    }
}

/// Deleting a key costs about as much as looking at this many.
pub(super) const DELETION_EFFORT: usize = 8;
/// Hashes that a database's queue has no place for are found again in the next round.
const MAX_DUE_HASHES: usize = 4096;

impl Db {
    /// Sweeps a held shard for about as long as it takes to look at `effort` keys.
    /// Says whether the round goes on; after a whole round it starts over.
    pub fn sweep_expired(&mut self, shard: ShardId, effort: usize) -> bool {
        let Some(keyspace) = self.held[shard.index()].as_ref().filter(|_| self.on_expiry == OnExpiry::Delete)
        else {
            return false;
        };
        let mut sweep = Some(keyspace.sweep);
        let has_due_hashes = self.expire_queued_fields(shard, effort.div_ceil(DELETION_EFFORT));
        let mut spent = if has_due_hashes { effort / 4 * 3 } else { 0 };
        while let Some(at) = sweep.filter(|_| spent < effort) {
            sweep = self.within(at.db, |db| db.sweep_step(shard, at, &mut spent));
        }
        let Some(keyspace) = &mut self.held[shard.index()] else { return false };
        keyspace.sweep = sweep.unwrap_or_default();
        sweep.is_some() || keyspace.databases().any(|(_, database)| !database.due_hashes.is_empty())
    }

    fn sweep_step(&mut self, shard: ShardId, at: Sweep, spent: &mut usize) -> Option<Sweep> {
        let now = self.now;
        let keyspace = self.held[shard.index()].as_mut()?;
        let next_db = (usize::from(at.db) + 1 < keyspace.databases.len())
            .then(|| Sweep { db: at.db + 1, ..Sweep::default() });
        let database = keyspace.database_mut(at.db);
        if database.volatile_len() == 0 && database.hashes_with_ttls() == 0 {
            return next_db;
        }
        let (slot, position) = match at.position {
            Some(position) => (at.slot, position),
            None => match database.next_due_slot(at.slot, now) {
                Some(slot) => (slot, 0),
                None => return next_db,
            },
        };
        let next_slot = slot.next().map(|slot| Sweep { slot, position: None, ..at }).or(next_db);

        // The source of a migration decides when these keys expire, since it may yet extend their deadlines.
        if self.hidden.as_ref().is_some_and(|is_hidden| is_hidden(slot)) {
            *spent += 1;
            // The slot's time may have been worked out from a part of it only.
            database.set_due(slot, database.due(slot).min(now));
            return next_slot;
        }
        let Some(table) = database.table(slot) else { return next_slot };
        let (entries, rest) = table.segment(position);
        // The slot's time is worked out anew from its first segment on; writes meanwhile only lower it.
        let mut due = if position == 0 { UnixMs::MAX } else { database.due(slot) };
        let (mut expired, mut hashes) = (Vec::<Box<[u8]>>::new(), Vec::<Box<[u8]>>::new());
        let has_hashes = database.hashes_with_ttls_in(slot) > 0;
        let may_be_due = |entry: &&Entry| entry.has_deadline() || has_hashes && entry.value().is_some();
        let volatile: Vec<&Entry> = entries.inspect(|_| *spent += 1).filter(may_be_due).collect();
        volatile.iter().for_each(|entry| entry.prefetch());
        let queue_space = MAX_DUE_HASHES.saturating_sub(database.due_hashes.len());
        for entry in volatile {
            if entry.is_expired(now) {
                expired.push(entry.key().into());
                continue;
            }
            let first_field =
                has_hashes.then(|| entry.earliest_field_deadline()).flatten().unwrap_or(UnixMs::MAX);
            if first_field < now && hashes.len() < queue_space {
                hashes.push(entry.key().into());
            }
            due = due.min(first_field).min(entry.deadline().unwrap_or(UnixMs::MAX));
        }
        database.set_due(slot, due);
        *spent += 1 + (expired.len() + hashes.len()) * DELETION_EFFORT;
        for key in hashes {
            database.due_hashes.insert(key);
        }
        for key in expired {
            self.expire(HashedKey::of(&key), &key);
            self.effects.step += 1;
        }
        match rest {
            Some(_) => Some(Sweep { slot, position: rest, ..at }),
            None => next_slot,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::node::store_settings;
    use crate::store::{Keyspace, Placement, Ttl};

    #[test]
    fn a_slot_that_is_swapped_in_mid_sweep_is_still_swept() {
        let mut db = Db::new(Arc::new(Placement::even(1)), store_settings(&Default::default()));
        db.hold(Keyspace::new(ShardId(0), db.database_count()));
        (0..10_000)
            .for_each(|number| db.set_string(format!("{{tag}}{number}").as_bytes(), b"", Ttl::Until(1)));
        db.now = 2;
        assert!(db.sweep_expired(ShardId(0), 1));
        db.swap(0, 1);
        (0..2).for_each(|_| while db.sweep_expired(ShardId(0), 1) {});
        assert_eq!(db.within(1, |db| db.key_count()), 0);
    }
}

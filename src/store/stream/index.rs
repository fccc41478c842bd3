//! The keys of a database's streams that have had idempotent writes, so that a snapshot can choose its RDB version
//! without walking all keys.

use std::collections::{BTreeMap, BTreeSet};

use crate::base::slot::Slot;
use crate::store::{Db, Entry, Keyed, Value};

pub(in crate::store) type SlotKeys = BTreeSet<Box<[u8]>>;

/// A key stays listed until it is deleted, even if it has been given another value.
#[derive(Default)]
pub(in crate::store) struct IdempotentStreams {
    pub slots: BTreeMap<Slot, SlotKeys>,
}

impl IdempotentStreams {
    #[inline]
    pub fn add_if_idempotent(&mut self, slot: Slot, entry: &Entry) {
        if matches!(entry.value(), Some(Value::Stream(stream)) if stream.idempotency().is_some()) {
            self.add(slot, entry.key());
        }
    }

    fn add(&mut self, slot: Slot, key: &[u8]) {
        let keys = self.slots.entry(slot).or_default();
        if !keys.contains(key) {
            keys.insert(key.into());
        }
    }

    #[inline]
    pub fn remove(&mut self, slot: Slot, key: &[u8]) {
        if self.slots.get_mut(&slot).is_some_and(|keys| keys.remove(key) && keys.is_empty()) {
            self.slots.remove(&slot);
        }
    }
}

impl Db {
    /// Must follow each use of [`super::Stream::idempotency_or_new`] on a stream that is in the database.
    pub(crate) fn note_idempotent_stream(&mut self, key: &[u8]) {
        let slot = Slot::of(key);
        self.database_mut(slot).idempotent_streams.add(slot, key);
    }
}

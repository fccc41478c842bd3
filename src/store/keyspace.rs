//! All that one shard holds. Whoever owns the value may use it, so lending it to another core is a move.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::expiry::Sweep;
use super::{Database, DbIndex, KeyIndex, ShardId};
use crate::command::Waiter;

/// Raised when a key that a client watches changes.
pub type WatchFlag = Arc<AtomicBool>;

/// A database's size on one shard, for other cores to read.
#[derive(Default)]
pub struct Size {
    pub keys: AtomicUsize,
    pub volatile: AtomicUsize,
    /// In milliseconds, estimated from samples; zero until there is one.
    pub average_ttl: AtomicU64,
}

pub struct Keyspace {
    pub shard: ShardId,
    pub(super) databases: Box<[Database]>,
    /// Each flushed database that has yet to send entries to a capture holds a clone.
    pub(super) flushed: Arc<()>,
    /// How often its data has been flushed or replaced.
    pub flushes: u64,
    pub watchers: KeyIndex<WatchFlag>,
    pub waiters: KeyIndex<Arc<Waiter>>,
    /// Keys with waiters that changed since those were last tried.
    pub ready: Vec<(DbIndex, Box<[u8]>)>,
    pub(super) sweep: Sweep,
    sizes: Arc<[Size]>,
    hashes_with_ttls: Arc<[AtomicUsize]>,
}

impl Keyspace {
    pub fn new(shard: ShardId, databases: usize) -> Box<Keyspace> {
        Box::new(Keyspace {
            shard,
            databases: (0..databases).map(|_| Database::default()).collect(),
            flushed: Arc::default(),
            flushes: 0,
            watchers: KeyIndex::default(),
            waiters: KeyIndex::default(),
            ready: Vec::new(),
            sweep: Sweep::default(),
            sizes: (0..databases).map(|_| Size::default()).collect(),
            hashes_with_ttls: (0..databases).map(|_| AtomicUsize::new(0)).collect(),
        })
    }

    #[inline]
    pub fn database(&self, db: DbIndex) -> &Database {
        &self.databases[usize::from(db)]
    }

    #[inline]
    pub(super) fn database_mut(&mut self, db: DbIndex) -> &mut Database {
        &mut self.databases[usize::from(db)]
    }

    pub fn databases(&self) -> impl Iterator<Item = (DbIndex, &Database)> {
        (0..).zip(&self.databases)
    }

    /// Each database's size as of the last [`Keyspace::publish_sizes`].
    pub fn sizes(&self) -> Arc<[Size]> {
        self.sizes.clone()
    }

    /// How many hashes with field TTLs each database had at the last [`Keyspace::publish_sizes`].
    pub(crate) fn hashes_with_ttls(&self) -> Arc<[AtomicUsize]> {
        self.hashes_with_ttls.clone()
    }

    pub fn publish_sizes(&self) {
        for ((size, hashes), database) in self.sizes.iter().zip(&*self.hashes_with_ttls).zip(&self.databases)
        {
            hashes.store(database.hashes_with_ttls(), Relaxed);
            size.keys.store(database.len(), Relaxed);
            size.volatile.store(database.volatile_len(), Relaxed);
            if database.volatile_len() == 0 {
                size.average_ttl.store(0, Relaxed);
            }
        }
    }

    #[inline]
    pub(super) fn has_interests(&self) -> bool {
        !self.watchers.is_empty() || !self.waiters.is_empty()
    }

    pub(super) fn alert_watchers(&self, db: DbIndex, key: &[u8]) {
        self.watchers.get(db, key).into_iter().flatten().for_each(|flag| flag.store(true, Relaxed));
    }

    pub(super) fn alert_waiters(&mut self, db: DbIndex, key: &[u8]) {
        let just_listed = self.ready.last().is_some_and(|last| last.0 == db && *last.1 == *key);
        if !just_listed && self.waiters.get(db, key).is_some() {
            self.ready.push((db, key.into()));
        }
    }
}

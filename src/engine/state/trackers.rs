//! The tables of `CLIENT TRACKING`: which clients cache which keys.

use std::collections::BTreeMap;
use std::collections::{BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use smallvec::SmallVec;

use super::channels::TABLE_ENTRY_BYTES;
use crate::base::slot::Slot;
use crate::command::ClientRef;
use crate::memory;
use crate::memory::Exemption;
use crate::store::{Keyed, Map, drop_in_background};

const STRIPES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    EveryRead,
    OptIn,
    OptOut,
    Broadcast,
}

/// What a client asked for with `CLIENT TRACKING ON`.
#[derive(Clone, Debug)]
pub struct Tracker {
    pub client: ClientRef,
    pub mode: Mode,
    pub redirect: Option<ClientRef>,
    pub skips_own_writes: bool,
    pub prefixes: BTreeSet<Box<[u8]>>,
}

pub struct Tracking {
    trackers: RwLock<Trackers>,
    stripes: [Mutex<Stripe>; STRIPES],
    key_count: AtomicUsize,
}

#[derive(Default)]
pub(crate) struct Trackers {
    by_id: HashMap<u64, Tracker>,
    by_prefix: HashMap<Box<[u8]>, BTreeSet<u64>>,
}

#[derive(Default)]
struct Stripe {
    keys: Map<Readers>,
    /// How many client ids there are under all the keys.
    items: usize,
    key_bytes: usize,
    exemption: Exemption,
}

#[derive(Clone)]
pub(crate) struct Readers {
    key: Box<[u8]>,
    /// The readers' ids, in order. Some may have stopped tracking since.
    ids: SmallVec<[u64; 2]>,
}

/// The counts that `INFO` shows.
pub struct TrackingTotals {
    pub clients: usize,
    pub keys: usize,
    pub items: usize,
    pub prefixes: usize,
}

impl Keyed for Readers {
    fn key(&self) -> &[u8] {
        &self.key
    }
}

impl Default for Tracking {
    fn default() -> Tracking {
        let stripes = std::array::from_fn(|_| Mutex::default());
        Tracking { trackers: RwLock::default(), stripes, key_count: AtomicUsize::new(0) }
    }
}

impl Tracker {
    /// What its prefixes take: the session has them, and so do two of the node's tables.
    pub(crate) fn byte_len(&self) -> usize {
        self.prefixes.iter().map(|prefix| 3 * (prefix.len() + TABLE_ENTRY_BYTES)).sum()
    }
}

impl Stripe {
    /// Keeps the table out of `maxmemory`: it is not data, and has a limit of its own.
    fn update_exemption(&self) {
        let further_ids = self.items.saturating_sub(self.keys.len());
        self.exemption.set(self.keys.table_bytes() + self.key_bytes + further_ids * size_of::<u64>());
    }
}

impl Tracking {
    pub fn totals(&self) -> TrackingTotals {
        let trackers = self.trackers.read();
        let keys = self.key_count.load(Relaxed);
        let items = self.stripes.iter().map(|stripe| stripe.lock().items).sum();
        TrackingTotals { clients: trackers.by_id.len(), keys, items, prefixes: trackers.by_prefix.len() }
    }

    fn stripe(&self, key: &[u8]) -> &Mutex<Stripe> {
        &self.stripes[Slot::of(key).index() % STRIPES]
    }

    pub(crate) fn remember(&self, key: &[u8], id: u64, trackers: &Trackers) {
        let stripe = &mut *self.stripe(key).lock();
        let Stripe { keys, items, key_bytes, .. } = stripe;
        let Some(Readers { ids, .. }) = keys.get_mut(key) else {
            keys.insert(Readers { key: key.into(), ids: SmallVec::from_slice(&[id]) });
            *items += 1;
            *key_bytes += memory::block_bytes(key.len());
            self.key_count.fetch_add(1, Relaxed);
            return stripe.update_exemption();
        };
        if ids.binary_search(&id).is_err() {
            *items -= ids.len();
            if ids.len() == ids.capacity() {
                ids.retain(|id| trackers.by_id.contains_key(id));
            }
            ids.insert(ids.partition_point(|&other| other < id), id);
            *items += ids.len();
            stripe.update_exemption();
        }
    }

    pub(crate) fn forget(&self, key: &[u8]) -> Option<Readers> {
        let mut stripe = self.stripe(key).lock();
        let readers = stripe.keys.remove(key)?;
        stripe.items -= readers.ids.len();
        stripe.key_bytes -= memory::block_bytes(key.len());
        stripe.update_exemption();
        self.key_count.fetch_sub(1, Relaxed);
        Some(readers)
    }

    pub(crate) fn forget_any(&self, rng: &mut fastrand::Rng) -> Option<Readers> {
        let mut stripes = self.stripes.iter().cycle().skip(rng.usize(..STRIPES)).take(STRIPES);
        self.forget(&stripes.find_map(|stripe| Some(stripe.lock().keys.random(rng)?.key.clone()))?)
    }

    pub(crate) fn forget_all(&self) {
        let tables = self.stripes.iter().map(|stripe| {
            let mut stripe = stripe.lock();
            self.key_count.fetch_sub(stripe.keys.len(), Relaxed);
            std::mem::take(&mut *stripe)
        });
        drop_in_background(tables.filter(|stripe| !stripe.keys.is_empty()).collect::<Vec<_>>());
    }

    pub fn trackers(&self) -> RwLockReadGuard<'_, Trackers> {
        self.trackers.read()
    }

    pub fn key_count(&self) -> usize {
        self.key_count.load(Relaxed)
    }

    /// Starts, changes or ends a client's tracking. `switch` is told when the first client starts or the last one ends.
    pub fn set(&self, id: u64, tracker: Option<Tracker>, switch: impl FnOnce(bool)) {
        let mut trackers = self.trackers.write();
        let was_in_use = !trackers.by_id.is_empty();
        for prefix in trackers.by_id.remove(&id).into_iter().flat_map(|old| old.prefixes) {
            if trackers.by_prefix.get_mut(&prefix).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
                trackers.by_prefix.remove(&prefix);
            }
        }
        if let Some(tracker) = tracker {
            for prefix in &tracker.prefixes {
                trackers.by_prefix.entry(prefix.clone()).or_default().insert(id);
            }
            trackers.by_id.insert(id, tracker);
        }
        if was_in_use == trackers.by_id.is_empty() {
            switch(!was_in_use);
            self.forget_all();
        }
    }
}

impl Trackers {
    pub fn all(&self) -> impl Iterator<Item = &Tracker> {
        self.by_id.values()
    }

    /// Those of a key's readers that still track what they read.
    pub fn among<'a>(&'a self, readers: &'a Readers) -> impl Iterator<Item = &'a Tracker> {
        readers
            .ids
            .iter()
            .filter_map(|id| self.by_id.get(id))
            .filter(|tracker| tracker.mode != Mode::Broadcast)
    }

    /// Each prefix that is tracked in broadcast mode, with its clients.
    pub fn by_prefix(&self) -> impl Iterator<Item = (&[u8], impl Iterator<Item = &Tracker>)> {
        self.by_prefix.iter().map(|(prefix, ids)| (&prefix[..], ids.iter().map(|id| &self.by_id[id])))
    }
}

/// The keys that a batch has changed, each with the client that changed it if only one did.
#[derive(Default)]
pub(crate) struct ChangedKeys(BTreeMap<Box<[u8]>, Option<ClientRef>>);

impl ChangedKeys {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, key: &[u8], writer: Option<ClientRef>) {
        match self.0.get_mut(key) {
            Some(earlier) if *earlier != writer => *earlier = None,
            Some(_) => {}
            None => _ = self.0.insert(key.into(), writer),
        }
    }

    /// The keys that begin with `prefix`, in order, without those that only `skipped_writer` has changed.
    pub fn with_prefix(
        &self,
        prefix: &[u8],
        skipped_writer: Option<ClientRef>,
    ) -> impl Iterator<Item = &[u8]> {
        let from_prefix = self.0.range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded));
        from_prefix
            .take_while(move |(key, _)| key.starts_with(prefix))
            .filter(move |(_, writer)| writer.is_none() || **writer != skipped_writer)
            .map(|(key, _)| &key[..])
    }
}

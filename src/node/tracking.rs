//! Client-side caching: remembers who has read which key, and tells them when it changes.
//!
//! The table is the node's, so it is the same wherever a slot is. A key's reads and changes reach it in order,
//! because both are recorded while the key's shard is in hand.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use super::client_memory::TABLE_ENTRY_BYTES;
use super::pubsub::encode_bulks;
use super::pushes::{Letter, Push};
use super::{Node, Session, Shard};
use crate::command::{CallerFlags, ClientRef};
use crate::memory::{self, Exemption};
use crate::slot::Slot;
use crate::store::{Db, Keyed, Map, drop_in_background};

const STRIPES: usize = 64;
/// So that lowering `tracking-table-max-keys` does not stall a shard.
const MAX_EVICTIONS_PER_READ: usize = 100;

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

impl Tracker {
    /// What its prefixes take: the session has them, and so do two of the node's tables.
    pub(super) fn byte_len(&self) -> usize {
        self.prefixes.iter().map(|prefix| 3 * (prefix.len() + TABLE_ENTRY_BYTES)).sum()
    }
}

pub struct Tracking {
    trackers: RwLock<Trackers>,
    stripes: [Mutex<Stripe>; STRIPES],
    key_count: AtomicUsize,
}

#[derive(Default)]
struct Trackers {
    by_id: HashMap<u64, Tracker>,
    by_prefix: HashMap<Box<[u8]>, BTreeSet<u64>>,
}

#[derive(Default)]
struct Stripe {
    keys: Map<Readers>,
    /// The ids under all the keys.
    items: usize,
    key_bytes: usize,
    exemption: Exemption,
}

impl Stripe {
    /// The table is not data, and has a limit of its own.
    fn update_exemption(&self) {
        let further_ids = self.items.saturating_sub(self.keys.len());
        self.exemption.set(self.keys.table_bytes() + self.key_bytes + further_ids * size_of::<u64>());
    }
}

#[derive(Clone)]
struct Readers {
    key: Box<[u8]>,
    /// In order. Some may have stopped tracking since.
    ids: SmallVec<[u64; 2]>,
}

impl Keyed for Readers {
    fn key(&self) -> &[u8] {
        &self.key
    }
}

/// The figures that `INFO` shows.
pub struct TrackingTotals {
    pub clients: usize,
    pub keys: usize,
    pub items: usize,
    pub prefixes: usize,
}

impl Default for Tracking {
    fn default() -> Tracking {
        let stripes = std::array::from_fn(|_| Mutex::default());
        Tracking { trackers: RwLock::default(), stripes, key_count: AtomicUsize::new(0) }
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

    fn remember(&self, key: &[u8], id: u64, trackers: &Trackers) {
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

    fn forget(&self, key: &[u8]) -> Option<Readers> {
        let mut stripe = self.stripe(key).lock();
        let readers = stripe.keys.remove(key)?;
        stripe.items -= readers.ids.len();
        stripe.key_bytes -= memory::block_bytes(key.len());
        stripe.update_exemption();
        self.key_count.fetch_sub(1, Relaxed);
        Some(readers)
    }

    fn forget_any(&self, rng: &mut fastrand::Rng) -> Option<Readers> {
        let mut stripes = self.stripes.iter().cycle().skip(rng.usize(..STRIPES)).take(STRIPES);
        self.forget(&stripes.find_map(|stripe| Some(stripe.lock().keys.random(rng)?.key.clone()))?)
    }

    fn forget_all(&self) {
        let tables = self.stripes.iter().map(|stripe| {
            let mut stripe = stripe.lock();
            self.key_count.fetch_sub(stripe.keys.len(), Relaxed);
            std::mem::take(&mut *stripe)
        });
        drop_in_background(tables.filter(|stripe| !stripe.keys.is_empty()).collect::<Vec<_>>());
    }
}

impl Session {
    /// Starts, changes or ends the session's tracking.
    pub fn set_tracking(&mut self, node: &Node, tracker: Option<Tracker>) {
        if self.tracking.is_none() && tracker.is_none() {
            return;
        }
        let (id, mut trackers) = (self.caller.client.id, node.tracking.trackers.write());
        let was_in_use = !trackers.by_id.is_empty();
        for prefix in trackers.by_id.remove(&id).into_iter().flat_map(|old| old.prefixes) {
            if trackers.by_prefix.get_mut(&prefix).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
                trackers.by_prefix.remove(&prefix);
            }
        }
        if let Some(tracker) = &tracker {
            for prefix in &tracker.prefixes {
                trackers.by_prefix.entry(prefix.clone()).or_default().insert(id);
            }
            trackers.by_id.insert(id, tracker.clone());
        }
        if was_in_use == trackers.by_id.is_empty() {
            node.update_status(|status| status.is_tracking = !was_in_use);
            node.tracking.forget_all();
        }
        let tracks_reads =
            tracker.as_ref().is_some_and(|it| matches!(it.mode, Mode::EveryRead | Mode::OptOut));
        self.caller.flags.set(CallerFlags::TRACKS_READS, tracks_reads);
        self.caller.flags.remove(CallerFlags::CACHING);
        self.tracking = tracker.map(Box::new);
    }
}

impl Shard {
    /// Remembers that a client has read these keys.
    pub(super) fn track_read<'a>(
        &self,
        db: &mut Db,
        keys: impl Iterator<Item = &'a [u8]>,
        reader: ClientRef,
    ) {
        let (tracking, max_keys) = (&self.node.tracking, self.view.config.tracking_table_max_keys);
        let trackers = tracking.trackers.read();
        keys.for_each(|key| tracking.remember(key, reader.id, &trackers));
        for _ in 0..MAX_EVICTIONS_PER_READ {
            let is_over = max_keys != 0 && tracking.key_count.load(Relaxed) > max_keys;
            let Some(readers) = is_over.then(|| tracking.forget_any(&mut db.rng)).flatten() else { break };
            self.tell_readers(&trackers, &readers, None);
        }
    }

    /// Tells clients of the changes that `db` has gathered, which are `writer`'s if anybody's.
    #[cold]
    pub(super) fn invalidate(&self, db: &mut Db, writer: Option<ClientRef>) {
        let tracking = &self.node.tracking;
        let trackers = tracking.trackers.read();
        if db.touched.includes_all {
            tracking.forget_all();
            trackers.by_id.values().for_each(|tracker| self.tell(tracker, &Push::Invalidation(None), None));
        }
        let mut keys: SmallVec<[&[u8]; 8]> = db.touched.keys().collect();
        for readers in keys.iter().filter_map(|key| tracking.forget(key)) {
            self.tell_readers(&trackers, &readers, writer);
        }
        keys.sort_unstable();
        keys.dedup();
        for (prefix, ids) in &trackers.by_prefix {
            let from_prefix = &keys[keys.partition_point(|&key| key < &**prefix)..];
            let matching = &from_prefix[..from_prefix.partition_point(|key| key.starts_with(prefix))];
            if !matching.is_empty() {
                let push = Push::Invalidation(Some(encode_bulks(matching, true)));
                ids.iter().for_each(|id| self.tell(&trackers.by_id[id], &push, writer));
            }
        }
        drop(keys);
        db.touched.clear();
    }

    fn tell_readers(&self, trackers: &Trackers, readers: &Readers, writer: Option<ClientRef>) {
        let push = Push::Invalidation(Some(encode_bulks(&[&readers.key], true)));
        let current = readers.ids.iter().filter_map(|id| trackers.by_id.get(id));
        current.filter(|tracker| tracker.mode != Mode::Broadcast).for_each(|it| self.tell(it, &push, writer));
    }

    fn tell(&self, tracker: &Tracker, push: &Push, writer: Option<ClientRef>) {
        if tracker.skips_own_writes && writer == Some(tracker.client) {
            return;
        }
        let (client, push) =
            match tracker.redirect.map(|target| (target.id, self.node.clients.get(target.id))) {
                Some((gone, None)) => (tracker.client, Push::RedirectBroken(gone)),
                Some((_, Some(target))) => (target.client, push.clone()),
                None => (tracker.client, push.clone()),
            };
        self.node.send_letter(client.shard, Letter::To(client, push));
    }
}

//! Key-by-key access to the keyspaces a core holds, with expiry and the bookkeeping of changes.

use std::sync::Arc;

use bytes::Bytes;

use super::reclaim::discard;
use super::stream::IdempotencyLimits;
use super::{
    Collection, Database, DbIndex, Effects, Entry, Events, HashedKey, Keyed, Keyspace, Placement, Settings,
    ShardId, ShardSet, Text, UnixMs, WrongType,
};
use crate::base::slot::Slot;

/// What becomes of a key past its deadline when it is looked up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnExpiry {
    #[default]
    Delete,
    /// The key reads as missing but stays: on a replica, whose master deletes it, and while writes are paused.
    Hide,
    /// The key counts as live: for commands that come from the master or from a file.
    Ignore,
}

/// What a write does to the key's deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    Clear,
    Keep,
    Until(UnixMs),
}

/// A keyspace event that clients asked to be told of.
#[derive(Debug)]
pub struct KeyspaceEvent {
    pub db: DbIndex,
    pub event: &'static str,
    pub key: Box<[u8]>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    /// Changes made by commands. A command that leaves this alone is not propagated.
    pub changes: u64,
}

/// The keyspaces that one core holds, seen as one numbered database. Routing ensures that a command names only keys
/// of held shards.
pub struct Db {
    pub(super) held: Box<[Option<Box<Keyspace>>]>,
    held_set: ShardSet,
    pub placement: Arc<Placement>,
    pub selected: DbIndex,
    /// Stands still during a command, a transaction or a script.
    pub now: UnixMs,
    pub on_expiry: OnExpiry,
    /// Whether lookups count as use of the key.
    pub records_access: bool,
    /// Under an LRM policy, a change to a key counts as its use and a lookup does not.
    pub(crate) records_only_changes: bool,
    /// Whether lookups count as hits and misses, as those of commands that only read do.
    pub counts_lookups: bool,
    pub settings: Settings,
    /// What a stream starts with when it is first used idempotently.
    pub(crate) idempotency_limits: IdempotencyLimits,
    /// Slots in the middle of a migration, whose keys no listing shows and no housekeeping touches.
    pub hidden: Option<super::SlotFilter>,
    pub rng: fastrand::Rng,
    pub counters: Counters,
    pub(crate) expired_fields: super::ExpiredFields,
    pub effects: Effects,
    pub notices: Vec<KeyspaceEvent>,
    pub touched: super::Touched,
    /// Whether some held keyspace has keys in its `ready` list.
    pub has_ready_keys: bool,
    /// The buffer that the running command's arguments are in, if a large string may keep it.
    pub shared_input: Option<Bytes>,
    /// The address, length, slot and hash of the running command's first key, which routing has worked out.
    known: (usize, usize, HashedKey),
}

impl Db {
    pub fn new(placement: Arc<Placement>, settings: Settings) -> Db {
        Db {
            held: (0..placement.shard_count()).map(|_| None).collect(),
            held_set: ShardSet::EMPTY,
            placement,
            selected: 0,
            now: 0,
            on_expiry: OnExpiry::Delete,
            records_access: true,
            records_only_changes: false,
            counts_lookups: false,
            settings,
            idempotency_limits: IdempotencyLimits::DEFAULT,
            hidden: None,
            rng: fastrand::Rng::new(),
            counters: Counters::default(),
            expired_fields: Default::default(),
            effects: Effects::default(),
            notices: Vec::new(),
            touched: Default::default(),
            has_ready_keys: false,
            shared_input: None,
            known: Default::default(),
        }
    }

    /// Looks a key up to read it.
    #[inline(always)]
    pub fn get(&mut self, key: &[u8]) -> Option<&Entry> {
        let hashed_key = self.hashed_key(key);
        let hidden = self.expire_if_due(hashed_key, key, false);
        let database = held(&mut self.held, &self.placement, hashed_key.slot).database(self.selected);
        let Some(entry) = database.get(hashed_key, key).filter(|_| !hidden) else {
            if self.counts_lookups {
                self.counters.misses += 1;
                if self.settings.events.contains(Events::KEY_MISS) {
                    self.notices.push(KeyspaceEvent { db: self.selected, event: "keymiss", key: key.into() });
                }
            }
            return None;
        };
        self.counters.hits += u64::from(self.counts_lookups);
        if self.records_access & !self.records_only_changes {
            entry.set_access(self.settings.recording.used(entry.access(), self.now, &mut self.rng));
        }
        Some(entry)
    }

    /// As [`Db::get`], but it does not count as use of the key: for `TYPE`, `TTL`, `EXISTS` and `OBJECT`.
    pub fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        let recording = std::mem::replace(&mut self.records_access, false);
        let found = self.get(key).is_some();
        self.records_access = recording;
        self.peek(key).filter(|_| found)
    }

    /// A live entry, with no side effect at all. For holding several at once after [`Db::get`] on each.
    pub fn peek(&self, key: &[u8]) -> Option<&Entry> {
        let hashed_key = self.hashed_key(key);
        self.database(hashed_key.slot).get(hashed_key, key).filter(|entry| self.is_live(entry))
    }

    #[inline]
    pub fn is_hidden(&self, slot: Slot) -> bool {
        self.hidden.as_ref().is_some_and(|is_hidden| is_hidden(slot))
    }

    pub fn is_live(&self, entry: &Entry) -> bool {
        self.on_expiry == OnExpiry::Ignore || !entry.is_expired(self.now)
    }

    #[inline(always)]
    pub fn string(&mut self, key: &[u8]) -> Result<Option<Text<'_>>, WrongType> {
        let Some(entry) = self.get(key) else { return Ok(None) };
        entry.text().map(Some).ok_or(WrongType)
    }

    #[inline]
    pub fn read<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.get(key).map(typed).transpose()
    }

    pub fn read_many<T: Collection>(&mut self, keys: &[&[u8]]) -> Result<Vec<Option<&T>>, WrongType> {
        for key in keys {
            self.read::<T>(key)?;
        }
        keys.iter().map(|key| self.peek(key).map(typed).transpose()).collect()
    }

    /// Looks a collection up to change it. Report the change with [`Db::changed`].
    #[inline]
    pub fn write<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&mut T>, WrongType> {
        self.get_mut(self.hashed_key(key), key).map(typed_mut).transpose()
    }

    /// As [`Db::write`], but a missing key is made. The caller must not leave it empty.
    #[inline]
    pub fn write_or_create<T: Collection>(&mut self, key: &[u8]) -> Result<&mut T, WrongType> {
        typed_mut(self.get_or_insert(key, || Entry::new(key, T::default(), None)))
    }

    /// A string's bytes to change, made if missing and padded with zeros to `min_len`.
    pub fn edit_string(&mut self, key: &[u8], min_len: usize) -> Result<&mut [u8], WrongType> {
        self.get_or_insert(key, || Entry::string(key, b"", None)).edit_text(min_len).ok_or(WrongType)
    }

    /// Stores a string in place of whatever the key holds.
    #[inline]
    pub fn set_string(&mut self, key: &[u8], text: &[u8], ttl: Ttl) {
        let hashed_key = self.hashed_key(key);
        let deadline = if let Ttl::Until(deadline) = ttl { Some(deadline) } else { None };
        if self.shared_input.is_some() && self.set_shared_string(key, text, ttl) {
            return;
        }
        self.note_ttl(hashed_key, key, deadline);
        let Some(entry) = self.get_mut(hashed_key, key) else {
            self.insert_new(hashed_key, Entry::string(key, text, deadline));
            return;
        };
        let had_deadline = entry.has_deadline();
        let deadline = if ttl == Ttl::Keep { entry.deadline() } else { deadline };
        if entry.overwrite(text) {
            entry.set_deadline(deadline);
        } else {
            let had_field_ttls = entry.hash_with_ttls().is_some();
            replace(entry, Entry::string(key, text, deadline));
            if had_field_ttls {
                self.database_mut(hashed_key.slot).count_field_ttls(hashed_key.slot, true, None);
            }
        }
        if had_deadline || deadline.is_some() {
            self.database_mut(hashed_key.slot).count_deadline(hashed_key.slot, had_deadline, deadline);
        }
    }

    /// Stores a string without a copy, if it is nearly all of `shared_input`. Says whether it did.
    #[cold]
    fn set_shared_string(&mut self, key: &[u8], text: &[u8], ttl: Ttl) -> bool {
        let holds_it = |input: &&Bytes| {
            input.as_ptr_range().contains(&text.as_ptr()) && text.len() >= input.len() / 16 * 15
        };
        let Some(text) = self.shared_input.as_ref().filter(holds_it).map(|input| input.slice_ref(text))
        else {
            return false;
        };
        let deadline = match ttl {
            Ttl::Clear => None,
            Ttl::Keep => self.peek(key).and_then(Entry::deadline),
            Ttl::Until(deadline) => Some(deadline),
        };
        self.insert(Entry::new(key, text, deadline));
        true
    }

    /// Stores an entry, with its own deadline, in place of whatever its key holds.
    pub fn insert(&mut self, entry: Entry) {
        let hashed_key = HashedKey::of(entry.key());
        self.note_ttl(hashed_key, entry.key(), entry.deadline());
        self.database_mut(hashed_key.slot).idempotent_streams.add_if_idempotent(hashed_key.slot, &entry);
        let Some(old) = self.get_mut(hashed_key, entry.key()) else {
            self.insert_new(hashed_key, entry);
            return;
        };
        let (had_deadline, deadline) = (old.has_deadline(), entry.deadline());
        let (had_field_ttls, earliest) = (old.hash_with_ttls().is_some(), entry.earliest_field_deadline());
        replace(old, entry);
        let database = self.database_mut(hashed_key.slot);
        database.count_deadline(hashed_key.slot, had_deadline, deadline);
        database.count_field_ttls(hashed_key.slot, had_field_ttls, earliest);
    }

    /// Says whether the key exists.
    pub fn set_deadline(&mut self, key: &[u8], deadline: Option<UnixMs>) -> bool {
        let hashed_key = self.hashed_key(key);
        self.note_ttl(hashed_key, key, deadline);
        let Some(entry) = self.get_mut(hashed_key, key) else { return false };
        let had_deadline = entry.has_deadline();
        entry.set_deadline(deadline);
        self.database_mut(hashed_key.slot).count_deadline(hashed_key.slot, had_deadline, deadline);
        true
    }

    /// Whether a command that sets this deadline should delete the key instead. A replica waits for its master.
    pub fn has_passed(&self, deadline: UnixMs) -> bool {
        deadline <= self.now && self.on_expiry == OnExpiry::Delete
    }

    /// Takes an entry out, to be put elsewhere.
    pub fn take(&mut self, key: &[u8]) -> Option<Entry> {
        let hashed_key = self.hashed_key(key);
        self.expire_if_due(hashed_key, key, true);
        self.database_mut(hashed_key.slot).remove(hashed_key, key)
    }

    /// Says whether the key existed. Report the change with [`Db::changed`].
    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.take(key).map(discard).is_some()
    }

    /// Removes a key and reports that as `del`: for `DEL`, and for a collection that has lost its last element.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        let existed = self.remove(key);
        if existed {
            self.changed(key, Events::GENERIC, "del");
        }
        existed
    }

    /// Reports a change to a key: to watchers, blocked clients, subscribers of its event, and for propagation.
    #[inline(always)]
    pub fn changed(&mut self, key: &[u8], class: Events, event: &'static str) {
        self.touch(key);
        self.notify(key, class, event);
    }

    /// As [`Db::changed`], for a change that has no event.
    #[inline(always)]
    pub fn touch(&mut self, key: &[u8]) {
        self.counters.changes += 1;
        if self.records_only_changes {
            self.record_change(key);
        }
        self.alert(self.hashed_key(key).slot, key);
    }

    #[inline(never)]
    fn record_change(&self, key: &[u8]) {
        self.peek(key).inspect(|entry| entry.set_access(self.settings.recording.first(self.now)));
    }

    /// Only the event, for a change that watchers do not see or that is reported already.
    #[inline(always)]
    pub fn notify(&mut self, key: &[u8], class: Events, event: &'static str) {
        if self.settings.events.intersects(class) && !self.is_hidden(self.hashed_key(key).slot) {
            self.notices.push(KeyspaceEvent { db: self.selected, event, key: key.into() });
        }
    }

    /// Has a key's blocked clients tried again, without counting as a change.
    pub fn wake_waiters(&mut self, key: &[u8]) {
        let (selected, slot) = (self.selected, self.hashed_key(key).slot);
        let keyspace = self.keyspace_mut(slot);
        keyspace.alert_waiters(selected, key);
        self.has_ready_keys |= !keyspace.ready.is_empty();
    }

    /// Runs `work` with another database selected.
    pub fn within<R>(&mut self, db: DbIndex, work: impl FnOnce(&mut Db) -> R) -> R {
        let selected = std::mem::replace(&mut self.selected, db);
        let result = work(self);
        self.selected = selected;
        result
    }

    /// Saves hashing `key` again. Call [`Db::forget_hashed_key`] before its bytes go away.
    #[inline]
    pub fn remember_hashed_key(&mut self, key: &[u8], hashed_key: HashedKey) {
        self.known = (key.as_ptr().addr(), key.len(), hashed_key);
    }

    #[inline]
    pub fn forget_hashed_key(&mut self) {
        self.known.0 = 0;
    }

    #[inline]
    pub fn held(&self) -> ShardSet {
        self.held_set
    }

    pub fn hold(&mut self, keyspace: Box<Keyspace>) {
        let shard = keyspace.shard;
        self.has_ready_keys |= !keyspace.ready.is_empty();
        self.held_set.insert(shard);
        self.held[shard.index()] = Some(keyspace);
    }

    pub fn release(&mut self, shard: ShardId) -> Option<Box<Keyspace>> {
        self.held_set.remove(shard);
        self.held[shard.index()].take()
    }

    pub fn keyspaces(&self) -> impl Iterator<Item = &Keyspace> {
        self.held_set.iter().filter_map(|shard| self.held[shard.index()].as_deref())
    }

    pub fn keyspaces_mut(&mut self) -> impl Iterator<Item = &mut Keyspace> {
        self.held.iter_mut().flatten().map(|keyspace| &mut **keyspace)
    }

    #[inline]
    pub fn keyspace(&self, slot: Slot) -> &Keyspace {
        self.held[self.placement.owner(slot).index()].as_ref().expect(NOT_HELD)
    }

    #[inline]
    pub fn keyspace_mut(&mut self, slot: Slot) -> &mut Keyspace {
        held(&mut self.held, &self.placement, slot)
    }

    /// The selected database on the shard that has this slot.
    #[inline]
    pub fn database(&self, slot: Slot) -> &Database {
        self.keyspace(slot).database(self.selected)
    }

    #[inline]
    pub(super) fn database_mut(&mut self, slot: Slot) -> &mut Database {
        held(&mut self.held, &self.placement, slot).database_mut(self.selected)
    }

    #[inline(always)]
    pub(super) fn hashed_key(&self, key: &[u8]) -> HashedKey {
        let (address, len, hashed_key) = self.known;
        if key.as_ptr().addr() == address && key.len() == len { hashed_key } else { HashedKey::of(key) }
    }

    #[inline(always)]
    fn get_mut(&mut self, hashed_key: HashedKey, key: &[u8]) -> Option<&mut Entry> {
        self.expire_if_due(hashed_key, key, true);
        let entry = held(&mut self.held, &self.placement, hashed_key.slot)
            .database_mut(self.selected)
            .get_mut(hashed_key, key)?;
        if self.records_access & !self.records_only_changes {
            entry.set_access(self.settings.recording.used(entry.access(), self.now, &mut self.rng));
        }
        Some(entry)
    }

    #[inline]
    fn get_or_insert(&mut self, key: &[u8], make: impl FnOnce() -> Entry) -> &mut Entry {
        let hashed_key = self.hashed_key(key);
        if self.get_mut(hashed_key, key).is_none() {
            return self.insert_new(hashed_key, make());
        }
        self.database_mut(hashed_key.slot).get_mut(hashed_key, key).expect("the key was just found")
    }

    #[inline]
    fn insert_new(&mut self, hashed_key: HashedKey, entry: Entry) -> &mut Entry {
        entry.set_access(self.settings.recording.first(self.now));
        self.notify(entry.key(), Events::NEW, "new");
        self.database_mut(hashed_key.slot).insert_new(hashed_key, entry)
    }

    /// Deletes the key if it has expired and may be deleted. Says whether it has expired.
    #[inline(always)]
    fn expire_if_due(&mut self, hashed_key: HashedKey, key: &[u8], writing: bool) -> bool {
        self.database(hashed_key.slot).volatile_len() > 0 && self.check_deadline(hashed_key, key, writing)
    }

    fn check_deadline(&mut self, hashed_key: HashedKey, key: &[u8], writing: bool) -> bool {
        if self.database(hashed_key.slot).get(hashed_key, key).is_none_or(|entry| self.is_live(entry)) {
            return false;
        }
        if writing || self.on_expiry == OnExpiry::Delete {
            self.expire(hashed_key, key);
        }
        true
    }

    #[cold]
    pub(super) fn expire(&mut self, hashed_key: HashedKey, key: &[u8]) {
        if let Some(entry) = self.database_mut(hashed_key.slot).remove(hashed_key, key) {
            discard(entry);
            self.counters.expired += 1;
            self.effects.push(Some(self.selected), &[b"DEL", key]);
            self.alert(hashed_key.slot, key);
            self.notify(key, Events::EXPIRED, "expired");
        }
    }

    #[inline(always)]
    pub(super) fn alert(&mut self, slot: Slot, key: &[u8]) {
        self.touched.add(key);
        let keyspace = self.keyspace(slot);
        if keyspace.has_interests() {
            keyspace.alert_watchers(self.selected, key);
            self.wake_waiters(key);
        }
    }
}

const NOT_HELD: &str = "a command reached for a key on a shard it was not routed to";

#[inline]
fn held<'a>(held: &'a mut [Option<Box<Keyspace>>], placement: &Placement, slot: Slot) -> &'a mut Keyspace {
    held[placement.owner(slot).index()].as_mut().expect(NOT_HELD)
}

#[inline]
fn replace(old: &mut Entry, mut new: Entry) {
    new.set_access(old.access());
    new.set_marked(old.is_marked());
    discard(std::mem::replace(old, new));
}

#[inline]
fn typed<T: Collection>(entry: &Entry) -> Result<&T, WrongType> {
    entry.value().and_then(T::within).ok_or(WrongType)
}

#[inline]
fn typed_mut<T: Collection>(entry: &mut Entry) -> Result<&mut T, WrongType> {
    entry.value_mut().and_then(T::within_mut).ok_or(WrongType)
}

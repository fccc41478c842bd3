//! The commands queued after `MULTI`, and the keys named by `WATCH`.

use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::request::Request;
use crate::base::slot::Slot;
use crate::command::Reach;
use crate::command::{Args, Flags, Registered};
use crate::engine::state::channels::TABLE_ENTRY_BYTES;
use crate::memory::Exemption;
use crate::store::{Db, DbIndex, HashedKey, UnixMs, WatchFlag};

#[derive(Default)]
pub struct Transaction {
    queued: Vec<Queued>,
    byte_len: usize,
    exemption: Exemption,
    is_spoiled: bool,
    /// What the last queued `SELECT` names.
    selected: Option<DbIndex>,
}

pub struct Queued {
    command: &'static Registered,
    hashed_key: Option<HashedKey>,
    bytes: Box<[u8]>,
    lens: SmallVec<[usize; 4]>,
}

#[derive(Default)]
pub struct Watch {
    keys: HashMap<(DbIndex, Box<[u8]>), Watched>,
    has_changed: WatchFlag,
    /// What the keys take here and in their shards' tables.
    byte_len: usize,
}

/// What a key was at `WATCH`, by which `EXEC` tells that it, or a field of it, has expired since.
struct Watched {
    existed: bool,
    next_field_deadline: Option<UnixMs>,
}

impl Queued {
    pub fn with_request<R>(&self, work: impl FnOnce(Request) -> R) -> R {
        let mut bytes = &self.bytes[..];
        let args: SmallVec<[&[u8]; 8]> = self.lens.iter().filter_map(|&len| bytes.split_off(..len)).collect();
        work(Request { command: self.command, args: Args(&args), hashed_key: self.hashed_key })
    }
}

impl Transaction {
    pub fn queue(&mut self, request: Request) {
        let Request { command, args, hashed_key } = request;
        let arg_bytes: usize = args.0.iter().map(|arg| arg.len() + size_of::<usize>()).sum();
        self.byte_len += size_of::<Queued>() + arg_bytes;
        self.exemption.follow(self.byte_len);
        let queued = Queued {
            command,
            hashed_key,
            bytes: args.0.concat().into(),
            lens: args.0.iter().map(|arg| arg.len()).collect(),
        };
        self.queued.push(queued);
        if command.name == "select" {
            self.selected = args.integer(1).ok().and_then(|index| index.try_into().ok()).or(self.selected);
        }
    }

    /// The database that the next queued command would run in, if an earlier one selects it.
    pub(crate) fn selected(&self) -> Option<DbIndex> {
        self.selected
    }

    pub fn commands(&self) -> &[Queued] {
        &self.queued
    }

    pub fn queued_count(&self) -> usize {
        self.queued.len()
    }

    pub fn byte_len(&self) -> usize {
        self.byte_len
    }

    /// The flags of `EXEC` as it would run: it writes if any command does, and is allowed only where all are.
    fn flags(&self, exec: Flags) -> Flags {
        let by_any = Flags::WRITE | Flags::MAY_REPLICATE | Flags::DENYOOM;
        let by_all = Flags::LOADING | Flags::STALE;
        let each = self.queued.iter().map(|queued| queued.command.flags);
        each.fold(exec, |flags, queued| (flags | queued & by_any) - (by_all - queued))
    }

    /// Notes that a command could not be queued, so that none may run.
    pub fn spoil(&mut self) {
        self.is_spoiled = true;
    }

    pub fn is_spoiled(&self) -> bool {
        self.is_spoiled
    }
}

impl Watch {
    pub fn key_count(&self) -> usize {
        self.keys.len()
    }

    pub fn byte_len(&self) -> usize {
        self.byte_len
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.keys.keys().map(|(_, key)| Slot::of(key))
    }

    pub(crate) fn is_broken(&self, db: &mut Db) -> bool {
        let mut keys = self.keys.iter();
        self.has_changed.load(Relaxed)
            || keys.any(|((index, key), watched)| {
                watched.existed && db.within(*index, |db| db.peek(key).is_none())
                    || watched.next_field_deadline.is_some_and(|deadline| deadline < db.now)
            })
    }

    /// Starts to watch a key of a keyspace that `db` holds.
    pub fn add(&mut self, db: &mut Db, index: DbIndex, key: &[u8]) {
        // Looking deletes a key that has expired already, which then is no change.
        let (now, entry) = (db.now, db.inspect(key));
        let watched = Watched {
            existed: entry.is_some(),
            next_field_deadline: entry.and_then(|entry| entry.hash_with_ttls()?.live_at(now).next_deadline()),
        };
        self.keys.entry((index, key.into())).or_insert_with(|| {
            db.keyspace_mut(Slot::of(key)).watchers.add(index, key, self.has_changed.clone());
            self.byte_len += 2 * (key.len() + TABLE_ENTRY_BYTES);
            watched
        });
    }

    /// Stops watching, and returns the keys with the flag that their keyspaces must now forget.
    pub fn take(&mut self) -> impl Iterator<Item = (DbIndex, Box<[u8]>, WatchFlag)> + use<> {
        // The next watch gets a new flag, since other shards may raise this one until they hear of its end.
        let Watch { keys, has_changed, .. } = std::mem::take(self);
        keys.into_keys().map(move |(index, key)| (index, key, has_changed.clone()))
    }
}

/// A request's flags. Those of `EXEC` depend on the commands that its session has queued.
#[inline]
pub(crate) fn flags_of(request: Request, transaction: Option<&Transaction>) -> Flags {
    match (request.command.reach, transaction) {
        (Reach::Transaction, Some(transaction)) => transaction.flags(request.command.flags),
        _ => request.command.flags,
    }
}

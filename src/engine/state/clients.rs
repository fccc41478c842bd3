//! The node-wide list of clients, through which any core can see and find any of them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize};

use parking_lot::Mutex;

use super::channels::ByKind;
use super::endpoints::Endpoints;
use super::trackers::Mode;
use super::waiters::SpanningWaiters;
use crate::command::Waiter;
use crate::command::{CallerFlags, ClientRef};
use crate::resp::Protocol;
use crate::store::{DbIndex, UnixMs};

/// What others may know of a client. Only its own core writes it.
pub struct ClientInfo {
    pub client: ClientRef,
    pub endpoints: Endpoints,
    pub connected: UnixMs,
    pub last_active: AtomicI64,
    /// The registry's id of its latest command, or [`usize::MAX`].
    pub last_command: AtomicUsize,
    pub input_bytes: AtomicUsize,
    pub output_bytes: AtomicUsize,
    /// What its transaction, watched keys, subscriptions, tracking prefixes and names take.
    pub(crate) state_bytes: AtomicUsize,
    /// All that its own core holds for it.
    pub(crate) held_bytes: AtomicUsize,
    /// The bytes of replies that other shards have made for the client. This is the only field that they write.
    pub(crate) remote_bytes: AtomicUsize,
    pub is_blocked: AtomicBool,
    /// The keys that it is blocked on, if any.
    pub(crate) waiter: Mutex<Option<Arc<Waiter>>>,
    /// Its next command waits for a pause to end.
    pub(crate) is_paused: AtomicBool,
    /// It has been named in a `CLIENT TRACKING REDIRECT`, on any core.
    pub takes_invalidations: AtomicBool,
    pub details: Mutex<ClientDetails>,
}

/// What changes only by a command that has the session.
#[derive(Clone, Debug, Default)]
pub struct ClientDetails {
    pub name: Option<String>,
    pub user: crate::acl::UserId,
    pub db: DbIndex,
    pub protocol: Protocol,
    pub flags: CallerFlags,
    /// How many commands are queued, after `MULTI`.
    pub queued: Option<usize>,
    pub watched: usize,
    pub queued_bytes: usize,
    pub subscriptions: ByKind<usize>,
    /// How it tracks keys, and the id of the client that gets its invalidations instead.
    pub tracking: Option<(Mode, Option<u64>)>,
    pub library_name: Option<String>,
    pub library_version: Option<String>,
}

#[derive(Default)]
pub struct ClientRegistry {
    clients: Mutex<BTreeMap<u64, Arc<ClientInfo>>>,
    last_id: AtomicU64,
    pub(crate) spanning_waiters: SpanningWaiters,
    /// The sum of all clients' `remote_bytes`, also of those that have been closed since.
    pub(crate) remote_bytes: AtomicUsize,
}

impl ClientInfo {
    fn new(client: ClientRef, endpoints: Endpoints, now: UnixMs) -> ClientInfo {
        ClientInfo {
            client,
            endpoints,
            connected: now,
            last_active: now.into(),
            last_command: usize::MAX.into(),
            input_bytes: 0.into(),
            output_bytes: 0.into(),
            state_bytes: 0.into(),
            held_bytes: 0.into(),
            remote_bytes: 0.into(),
            is_blocked: false.into(),
            waiter: Mutex::default(),
            is_paused: false.into(),
            takes_invalidations: false.into(),
            details: Mutex::default(),
        }
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.held_bytes.load(Relaxed) + self.remote_bytes.load(Relaxed)
    }
}

impl ClientRegistry {
    pub fn get(&self, id: u64) -> Option<Arc<ClientInfo>> {
        self.clients.lock().get(&id).cloned()
    }

    /// Every client, oldest first.
    pub fn all(&self) -> Vec<Arc<ClientInfo>> {
        self.clients.lock().values().cloned().collect()
    }

    pub(crate) fn next_id(&self) -> u64 {
        self.last_id.fetch_add(1, Relaxed) + 1
    }

    pub(crate) fn add(&self, client: ClientRef, endpoints: Endpoints, now: UnixMs) -> Arc<ClientInfo> {
        let info = Arc::new(ClientInfo::new(client, endpoints, now));
        self.clients.lock().insert(client.id, info.clone());
        info
    }

    /// Makes a new record for a client that has come to another core, and says whether the client is still listed.
    pub(crate) fn relocate(&self, old: &ClientInfo, client: ClientRef) -> (Arc<ClientInfo>, bool) {
        let details = Mutex::new(old.details.lock().clone());
        let mut clients = self.clients.lock();
        let info = Arc::new(ClientInfo {
            last_active: old.last_active.load(Relaxed).into(),
            last_command: old.last_command.load(Relaxed).into(),
            takes_invalidations: old.takes_invalidations.load(Relaxed).into(),
            state_bytes: old.state_bytes.load(Relaxed).into(),
            details,
            ..ClientInfo::new(client, old.endpoints, old.connected)
        });
        let is_listed = clients.get_mut(&client.id).map(|listed| *listed = info.clone()).is_some();
        (info, is_listed)
    }

    /// Notes that another client's invalidations go to this one.
    pub(crate) fn redirect_to(&self, id: u64) -> Option<ClientRef> {
        let clients = self.clients.lock();
        clients.get(&id).inspect(|info| info.takes_invalidations.store(true, Relaxed)).map(|info| info.client)
    }

    /// Takes a client off the list, and returns where it was last. One that is moving finds on arrival that it is no
    /// longer listed.
    pub(crate) fn remove(&self, id: u64) -> Option<ClientRef> {
        self.clients.lock().remove(&id).map(|info| info.client)
    }
}

//! The node-wide list of clients, through which any core can see and find any of them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::listen::Endpoints;
use crate::command::{CallerFlags, ClientRef};
use crate::resp::Protocol;
use crate::store::{DbIndex, UnixMs};

/// What others may know of a client. Only its own core writes it.
pub struct ClientCard {
    pub client: ClientRef,
    pub endpoints: Endpoints,
    pub connected: UnixMs,
    pub last_active: AtomicI64,
    /// The registry's id of its latest command, or [`usize::MAX`].
    pub last_command: AtomicUsize,
    pub input_bytes: AtomicUsize,
    pub output_bytes: AtomicUsize,
    pub is_blocked: AtomicBool,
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
    pub subscriptions: super::pubsub::ByKind<usize>,
    /// How it tracks keys, and the id of the client that gets its invalidations instead.
    pub tracking: Option<(super::tracking::Mode, Option<u64>)>,
    pub library_name: Option<String>,
    pub library_version: Option<String>,
}

#[derive(Default)]
pub struct Directory {
    cards: Mutex<BTreeMap<u64, Arc<ClientCard>>>,
    last_id: AtomicU64,
}

impl Directory {
    pub fn get(&self, id: u64) -> Option<Arc<ClientCard>> {
        self.cards.lock().get(&id).cloned()
    }

    /// Every client, oldest first.
    pub fn all(&self) -> Vec<Arc<ClientCard>> {
        self.cards.lock().values().cloned().collect()
    }

    pub(super) fn next_id(&self) -> u64 {
        self.last_id.fetch_add(1, Relaxed) + 1
    }

    pub(super) fn add(&self, client: ClientRef, endpoints: Endpoints, now: UnixMs) -> Arc<ClientCard> {
        let card = Arc::new(ClientCard {
            client,
            endpoints,
            connected: now,
            last_active: now.into(),
            last_command: usize::MAX.into(),
            input_bytes: 0.into(),
            output_bytes: 0.into(),
            is_blocked: false.into(),
            details: Mutex::default(),
        });
        self.cards.lock().insert(client.id, card.clone());
        card
    }

    pub(super) fn remove(&self, id: u64) {
        self.cards.lock().remove(&id);
    }
}

//! What the replies in a batch count towards their clients' limits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::command::ClientRef;
use crate::engine::state::clients::{ClientInfo, ClientRegistry};
use crate::engine::state::view::OutputLimit;

#[derive(Default)]
pub(crate) struct Charges {
    /// Each client's share, which counts towards `maxmemory-clients` for as long as the replies are kept.
    accounts: Vec<Charge>,
    cut_off: Vec<(ClientRef, Option<OutputLimit>)>,
}

struct Charge {
    registry: &'static ClientRegistry,
    info: Arc<ClientInfo>,
    bytes: usize,
}

impl Charges {
    pub fn add(&mut self, registry: &'static ClientRegistry, info: Arc<ClientInfo>, bytes: usize) {
        info.remote_bytes.fetch_add(bytes, Relaxed);
        registry.remote_bytes.fetch_add(bytes, Relaxed);
        self.accounts.push(Charge { registry, info, bytes });
    }

    /// Notes that a client's replies were dropped. `limit` is the one it broke, unless that has been reported already.
    pub fn cut_off(&mut self, client: ClientRef, limit: Option<OutputLimit>) {
        self.accounts.retain(|charge| charge.info.client != client);
        self.cut_off.push((client, limit));
    }

    /// The clients that lack replies, and so must be closed.
    #[inline]
    pub fn cut_off_clients(&self) -> &[(ClientRef, Option<OutputLimit>)] {
        &self.cut_off
    }

    #[inline]
    pub fn clear(&mut self) {
        self.accounts.clear();
        self.cut_off.clear();
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.info.remote_bytes.fetch_sub(self.bytes, Relaxed);
        self.registry.remote_bytes.fetch_sub(self.bytes, Relaxed);
    }
}

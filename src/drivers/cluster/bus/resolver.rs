//! Looks up announced hostnames on a thread, since a lookup can block for long.

use std::net::ToSocketAddrs;
use std::sync::mpsc;

use crate::cluster::{Event, NodeId};

/// Lookups beyond this are dropped. The state machine asks again.
const MAX_WAITING: usize = 1024;

/// Queues lookups for a thread that starts with the first one.
#[derive(Default)]
pub(super) struct Resolver(Option<mpsc::SyncSender<(NodeId, Box<str>)>>);

impl Resolver {
    /// The `report` of the first lookup gets the answers to all of them, on the resolver's thread.
    pub fn look_up(&mut self, id: NodeId, hostname: Box<str>, report: impl Fn(Event) + Send + 'static) {
        if self.0.is_none() {
            let (requests, waiting) = mpsc::sync_channel(MAX_WAITING);
            let resolve_all = move || waiting.into_iter().filter_map(resolve).for_each(report);
            self.0 = crate::base::threads::spawn("resolver", resolve_all).ok().map(|_| requests);
        }
        if let Some(requests) = &self.0 {
            let _ = requests.try_send((id, hostname));
        }
    }
}

fn resolve((id, hostname): (NodeId, Box<str>)) -> Option<Event> {
    let addresses = (&*hostname, 0).to_socket_addrs();
    let addresses =
        addresses.inspect_err(|error| tracing::debug!("cannot look up {hostname}: {error}")).ok()?;
    Some(Event::Resolved(id, addresses.map(|address| address.ip()).collect()))
}

//! Looks up announced hostnames on a thread, since a lookup can block for long.

use std::net::ToSocketAddrs;
use std::sync::mpsc;

use crate::cluster::{Event, NodeId};
use crate::engine::context::Node;

/// Lookups beyond this are dropped. The state machine asks again.
const MAX_WAITING: usize = 1024;

/// Its thread starts with the first lookup.
#[derive(Default)]
pub(crate) struct Resolver(Option<mpsc::SyncSender<(NodeId, Box<str>)>>);

impl Resolver {
    pub fn look_up(&mut self, node: &'static Node, id: NodeId, hostname: Box<str>) {
        if self.0.is_none() {
            let (requests, waiting) = mpsc::sync_channel(MAX_WAITING);
            let resolve_all = move || waiting.into_iter().for_each(|request| resolve(node, request));
            self.0 = crate::base::threads::spawn("resolver", resolve_all).ok().map(|_| requests);
        }
        if let Some(requests) = &self.0 {
            let _ = requests.try_send((id, hostname));
        }
    }
}

fn resolve(node: &Node, (id, hostname): (NodeId, Box<str>)) {
    match (&*hostname, 0).to_socket_addrs() {
        Ok(addresses) => {
            let ips = addresses.map(|address| address.ip()).collect();
            node.on_control(move |control| control.tell_bus(Event::Resolved(id, ips)));
        }
        Err(error) => tracing::debug!("cannot look up {hostname}: {error}"),
    }
}

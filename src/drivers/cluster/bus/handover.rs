//! The cluster's step in shutting down: a master waits until a replica has taken its slots.

use std::net::SocketAddr;
use std::sync::mpsc;
use std::time::Duration;

use super::Bus;
use crate::client::{Client, Options, Request};
use crate::cluster::Event;
use crate::engine::context::Node;
use crate::runtime;

/// The state machine gives up sooner, unless it is itself waiting for the disk.
const LONGEST_WAIT: Duration = Duration::from_secs(6);
/// Time for the last messages, and the redirections of waiting clients, to leave.
const FAREWELL: Duration = Duration::from_millis(10);

/// Blocks until this node may exit. Not for the cores.
pub fn hand_over(node: &'static Node) {
    let (on_exit, may_exit) = mpsc::channel();
    node.on_control(move |control| {
        control.with_bus(|bus| bus.on_exit = Some(on_exit));
        control.tell_bus(Event::Leave);
    });
    let _ = may_exit.recv_timeout(LONGEST_WAIT);
}

/// Takes up this node's part in the cluster again, since it is not shutting down after all.
pub fn stay(node: &'static Node) {
    node.on_control(|control| control.tell_bus(Event::Stay));
}

impl Bus {
    pub(crate) fn allow_exit(&mut self) {
        let on_exit = self.on_exit.take();
        if let Some(on_exit) = &on_exit {
            self.saver.end_burst(on_exit.clone());
        }
        runtime::spawn(async move {
            runtime::sleep(FAREWELL).await;
            drop(on_exit);
        });
    }
}

/// Redis and Valkey replicas start a manual failover only on a client's command.
pub(crate) fn ask_to_take_over(node: &'static Node, replica: SocketAddr) {
    let config = node.config();
    let text = |bytes: &Vec<u8>| String::from_utf8_lossy(bytes).into_owned();
    let options = Options {
        timeout: LONGEST_WAIT,
        user: config.masteruser.as_ref().map(text),
        password: config.masterauth.as_ref().map(text),
        tls: node.published.tls.get().replication.clone(),
    };
    let ask = move || {
        let request = Request(vec![b"CLUSTER".to_vec(), b"FAILOVER".to_vec()]);
        if let Err(error) =
            Client::connect(&replica.to_string(), &options).and_then(|mut it| it.run(&request))
        {
            tracing::info!("the replica at {replica} did not accept CLUSTER FAILOVER: {error}");
        }
    };
    // Without the thread, the state machine's other way of handing over still works.
    let _ = crate::base::threads::spawn("handover", ask);
}

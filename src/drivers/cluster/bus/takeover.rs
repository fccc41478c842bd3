//! Asks a replica to replace its master, which is shutting down.

use std::net::SocketAddr;
use std::time::Duration;

use crate::client::{Client, Options, Request};
use crate::engine::context::Node;

const TIMEOUT: Duration = Duration::from_secs(6);

/// Redis and Valkey replicas start a manual failover only on a client's command.
pub(super) fn ask_to_take_over(node: &'static Node, replica: SocketAddr) {
    let options = client_options(node);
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

/// How this node logs in at the other nodes of its shard.
pub(super) fn client_options(node: &Node) -> Options {
    let config = node.config();
    let text = |bytes: &Vec<u8>| String::from_utf8_lossy(bytes).into_owned();
    Options {
        timeout: TIMEOUT,
        user: config.masteruser.as_ref().map(text),
        password: config.masterauth.as_ref().map(text),
        tls: node.published.tls.get().replication.clone(),
    }
}

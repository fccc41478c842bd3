//! The cluster's step in shutting down: a master waits until a replica has taken its slots.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::mpsc;
use std::time::Duration;

use super::takeover::client_options;
use crate::client::{Client, Error, Request};
use crate::cluster::{Event, FailoverMode};
use crate::engine::context::Node;
use crate::replication::Offset;
use crate::runtime;

/// The state machine gives up sooner, unless it is itself waiting for the disk.
const LONGEST_WAIT: Duration = Duration::from_secs(6);

/// Blocks until this node may exit. Not for the cores.
pub(crate) fn hand_over(node: &'static Node) {
    let (on_exit, may_exit) = mpsc::channel();
    node.post_to_control(move || {
        super::with(|bus| bus.on_exit = Some(on_exit));
        super::tell(Event::Leave);
    });
    let _ = may_exit.recv_timeout(LONGEST_WAIT);
}

/// Returns to normal work in the cluster, since the node is not shutting down after all.
pub(crate) fn stay(node: &'static Node) {
    super::post_event(node, Event::Stay);
}

/// Undoes the hand-over of a shutdown at this time and offset, unless the successor has kept running and has moved
/// on since. Says whether it did. Not for the cores.
pub(crate) fn take_back(node: &'static Node, stopped_at: i64, offset: Offset) -> bool {
    let Some(topology) = node.published.routes.topology() else { return false };
    let Some(address) = topology.my_master().map(|master| &master.address) else { return false };
    let Some(ip) = address.ip else { return false };
    let successor = SocketAddr::new(ip, address.client_port(node.config().tls_replication));
    let info = Client::connect(&successor.to_string(), &client_options(node))
        .and_then(|mut client| client.run(&Request(vec![b"INFO".to_vec()])));
    let may_take_back = match info {
        Ok(info) => {
            let field = |name| info.info_field(name).and_then(|value| value.parse::<u64>().ok());
            let elapsed = u64::try_from(runtime::clock::unix_ms() - stopped_at).unwrap_or(0);
            field("uptime_in_seconds").is_some_and(|uptime| uptime.saturating_mul(1000) < elapsed)
                || field("master_repl_offset") == Some(offset)
        }
        Err(Error::Connect(error)) if error.kind() == ErrorKind::ConnectionRefused => true,
        Err(error) => {
            tracing::warn!(
                "cannot ask the master at {successor} what it has done since the hand-over: {error}"
            );
            false
        }
    };
    if !may_take_back {
        return false;
    }
    tracing::warn!("taking back the slots that this node handed over when it stopped");
    super::ask(node, |bus| bus.cluster.fail_over(FailoverMode::Takeover).is_ok())
}

//! The cluster's step in shutting down: a master waits until a replica has taken its slots.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::mpsc;
use std::time::Duration;

use super::Bus;
use crate::client::{Client, Error, Options, Request};
use crate::cluster::{Event, FailoverMode};
use crate::drivers::control;
use crate::engine::context::Node;
use crate::replication::Offset;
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
    let take_over = |bus: &mut Bus| bus.cluster.fail_over(FailoverMode::Takeover).is_ok();
    control::ask_control(node, move |control| control.with_bus(take_over)) == Some(true)
}

fn client_options(node: &Node) -> Options {
    let config = node.config();
    let text = |bytes: &Vec<u8>| String::from_utf8_lossy(bytes).into_owned();
    Options {
        timeout: LONGEST_WAIT,
        user: config.masteruser.as_ref().map(text),
        password: config.masterauth.as_ref().map(text),
        tls: node.published.tls.get().replication.clone(),
    }
}

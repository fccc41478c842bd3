//! Replicas that may not know all that the data needs: asking Redis which release it is, and turning one away.

use std::time::Duration;

use super::master;
use crate::client::{Client, Options};
use crate::command::ClientRef;
use crate::engine::connection::feed::Feed;
use crate::engine::context::Node;
use crate::engine::work::replication;
use crate::replication::dialect::{Dialect, Obstacle};
use crate::replication::machine::{Event, Replica};

const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

/// Connects to the replica's own port, and tells the machine which release answers there. It blocks.
pub(super) fn identify(node: &Node, replica: &Replica) {
    let probed = probe(node, replica).inspect_err(|error| {
        tracing::warn!("cannot ask {replica} which commands it knows: {error}");
    });
    // Any other product at that address is not this replica.
    let release = match (probed, replica.options.dialect) {
        (Ok(Dialect::Redis(probed)), Dialect::Redis(announced)) => Dialect::Redis(probed.max(announced)),
        (_, announced) => announced,
    };
    replication::notify(node, Event::ReplicaIdentified(replica.client, release));
    node.wake(replica.client.shard);
}

fn probe(node: &Node, replica: &Replica) -> Result<Dialect, Box<dyn std::error::Error>> {
    let options = Options { timeout: PROBE_TIMEOUT, ..Options::default() };
    let address = (replica.host.clone(), replica.options.port);
    let socket = master::connect(&address, &node.config(), PROBE_TIMEOUT)?;
    let mut client = match &node.published.tls.get().replication {
        Some(connector) => Client::over(connector.wrap(socket)?, &options),
        None => Client::over(socket, &options),
    }?;
    Ok(Dialect::probe(&mut client)?)
}

/// Refuses a full sync to a replica that is waiting for one.
pub(super) fn refuse(node: &Node, replica: &Replica, obstacle: &Obstacle) {
    tracing::warn!("refusing {replica} a full sync: {obstacle}");
    let client = replica.client;
    // After any other code, Redis would fall back to `SYNC`.
    let line = format!("-NOMASTERLINK This replica cannot hold the data: {obstacle}\r\n");
    node.post(client.shard, move |shard, _| {
        let Some(connection) = shard.connection_mut(client) else { return };
        connection.output.raw(line.as_bytes());
        connection.session.is_quitting = true;
        shard.flush_later(client.index);
    });
}

/// For a feed that has stopped at a command: lets it go on if the replica turns out to know that.
/// An error is the reason to drop the replica.
pub(super) fn settle_obstacle(node: &'static Node, client: ClientRef, feed: &mut Feed) -> Result<(), String> {
    let mut machine = replication::lock(node);
    let Some(replica) = machine.replica(client).cloned() else { return Ok(()) };
    if replica.may_be_newer() {
        if feed.begin_probe() {
            let spawned = crate::base::threads::spawn("probe", move || identify(node, &replica));
            spawned.map_err(|error| format!("cannot start a thread to ask for its version: {error}"))?;
        }
        return Ok(());
    }
    feed.set_dialect(replica.options.dialect);
    let Some(obstacle) = feed.obstacle() else {
        node.wake(client.shard);
        return Ok(());
    };
    machine.notify(Event::ReplicaStopped(client));
    Err(format!("it does not know the next write: {obstacle}"))
}

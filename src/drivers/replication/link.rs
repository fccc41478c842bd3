//! A replica's running link: a connection whose requests are the master's stream.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;
use std::time::Duration;

use socket2::Socket;

use super::LinkState;
use crate::client::Request;
use crate::command::{CallerFlags, ClientRef};
use crate::engine::connection::Connection;
use crate::engine::connection::session::ReplyMode;
use crate::engine::context::Shard;
use crate::engine::features::{adopt, disconnect};
use crate::replication::Offset;
use crate::request;
use crate::store::Db;

const ACK_PERIOD: Duration = Duration::from_secs(1);

pub struct MasterLink {
    /// The bytes of a transaction that has not ended. They count once it has.
    unfinished: Vec<u8>,
    /// How much of the stream has been run or sent to other shards.
    pub(crate) taken: Offset,
    /// How much of the input was counted already while the link was opened.
    counted_ahead: usize,
    _on_close: Sender<Infallible>,
}

/// A link on which the stream comes next.
pub(crate) struct Opened {
    pub epoch: u64,
    pub socket: Socket,
    pub tls: Option<Box<crate::tls::Session>>,
    /// What has been read of the stream already.
    pub early_input: Vec<u8>,
    pub on_close: Sender<Infallible>,
}

pub(crate) fn adopt_master(shard: &mut Shard, Opened { epoch, socket, tls, early_input, on_close }: Opened) {
    let node = shard.node;
    let mut state = node.replication.state.lock();
    let Some(master) = state.master_in(epoch) else { return };
    shard.stats.clients.fetch_add(1, Relaxed);
    let client = adopt::adopt(shard, socket);
    if let Some(tls) = tls {
        shard.clients.ring.encrypt(client.index, tls);
    }
    let Some(connection) = shard.connection_mut(client) else { return };
    connection.input.append(&early_input);
    let session = &mut connection.session;
    session.is_authenticated = true;
    session.reply_mode = ReplyMode::Off;
    session.caller.flags |= CallerFlags::REPLAYED;
    session.caller.db = node.log.selected().unwrap_or(0);
    session.link = Some(Box::new(MasterLink {
        unfinished: Vec::new(),
        taken: node.log.end(),
        counted_ahead: early_input.len(),
        _on_close: on_close,
    }));
    session.describe();

    node.replication.has_diverged.store(false, Relaxed);
    (master.link, master.socket) = (LinkState::Up(client), None);
    // Most likely it will stop at the same command again.
    master.down_since = master.stuck_since(node);
    if master.down_since.is_none() {
        node.update_status(|status| status.is_stale = false);
        tracing::info!("the link to the master {}:{} is up", master.host, master.port);
    }
    drop(state);
    shard.wake(client);
    shard.after(Duration::ZERO, move |shard, db| link_cron(shard, db, client));
}

/// Passes a request of the master's, which has just been taken, on to the log.
///
/// Its bytes get the ticket under which it runs, so a snapshot's offset agrees with its content.
#[inline]
pub(crate) fn relay(shard: &mut Shard, db: &mut Db, connection: &mut Connection, request: &[u8]) {
    let session = &mut connection.session;
    session.is_quitting |= shard.node.replication.has_diverged.load(Relaxed);
    let Some(link) = session.link.as_mut().filter(|_| !session.is_quitting) else { return };
    shard.stats.bytes_from_master.add(request.len().saturating_sub(link.counted_ahead) as u64);
    link.counted_ahead = link.counted_ahead.saturating_sub(request.len());
    if session.transaction.is_some() {
        return link.unfinished.extend_from_slice(request);
    }
    let effects = if connection.awaited.is_empty() { &mut db.effects } else { shard.mesh.outbox.relayed() };
    if !link.unfinished.is_empty() {
        link.taken += link.unfinished.len() as u64;
        effects.relay(session.caller.db, &std::mem::take(&mut link.unfinished)[..]);
    }
    link.taken += request.len() as u64;
    effects.relay(session.caller.db, request);
}

/// Tells the master how much of its stream has been applied, and how much of that is on disk.
pub(crate) fn acknowledge(shard: &mut Shard, client: ClientRef) {
    let (node, logged) = (shard.node, shard.node.log.end());
    let Some(connection) = shard.connection_mut(client) else { return };
    let Some(link) = &connection.session.link else { return };
    if node.replication.has_diverged.load(Relaxed) {
        return;
    }
    let applied = if connection.awaited.is_empty() { link.taken } else { logged };
    let synced = node.persistence.synced_offset().map(|synced| ["FACK".into(), synced.to_string()]);
    let mut bytes = Vec::new();
    Request::encode(&request!["REPLCONF", "ACK", applied].args(synced.into_iter().flatten()), &mut bytes);
    connection.output.raw(&bytes);
    shard.flush_later(client.index);
}

fn link_cron(shard: &mut Shard, db: &mut Db, client: ClientRef) {
    let timeout_ms = shard.view.config.repl_timeout.as_millis() as i64;
    let Some(connection) = shard.connection_mut(client) else { return };
    let is_silent = db.now - connection.session.info.last_active.load(Relaxed) > timeout_ms;
    if is_silent && connection.can_proceed() && !has_arrivals_for(shard, client) {
        tracing::warn!("the master was silent for longer than repl-timeout");
        return disconnect::disconnect(shard, db, client);
    }
    note_if_resumed(shard, client);
    acknowledge(shard, client);
    shard.after(ACK_PERIOD, move |shard, db| link_cron(shard, db, client));
}

/// Counts the link as up once the stream has got past the offset at which it had stopped.
fn note_if_resumed(shard: &Shard, client: ClientRef) {
    let (node, mut state) = (shard.node, shard.node.replication.state.lock());
    if let Some(master) = state.master.as_mut().filter(|master| master.link == LinkState::Up(client))
        && master.stuck_since(node).is_none()
        && master.down_since.take().is_some()
    {
        node.update_status(|status| status.is_stale = false);
    }
}

/// After a long command or a freeze, what has arrived meanwhile is not yet on the client's card.
pub(crate) fn has_arrivals_for(shard: &Shard, client: ClientRef) -> bool {
    shard.clients.arrivals.iter().any(|(id, _)| *id == client.index)
}

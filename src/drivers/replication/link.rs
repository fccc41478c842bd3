//! A replica's running link: a connection whose requests are the master's stream.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;
use std::time::Duration;

use socket2::Socket;

use crate::client::Request;
use crate::command::{CallerFlags, ClientRef};
use crate::engine::connection::master_link::MasterLink;
use crate::engine::connection::session::ReplyMode;
use crate::engine::context::Shard;
use crate::engine::features::{adopt, disconnect};
use crate::engine::work::replication;
use crate::replication::machine::{Epoch, Event};
use crate::request;
use crate::store::Db;

const ACK_PERIOD: Duration = Duration::from_secs(1);

/// A link on which the stream comes next.
pub(crate) struct Opened {
    pub epoch: Epoch,
    pub socket: Socket,
    pub tls: Option<Box<crate::tls::Session>>,
    /// What has been read of the stream already.
    pub early_input: Vec<u8>,
    pub on_close: Sender<Infallible>,
}

pub(crate) fn adopt_master(shard: &mut Shard, Opened { epoch, socket, tls, early_input, on_close }: Opened) {
    let node = shard.node;
    let mut machine = replication::lock(node);
    if machine.master_in(epoch).is_err() {
        return;
    }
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
    session.link = Some(Box::new(MasterLink::new(node.log.end(), early_input.len(), on_close)));
    session.describe();

    machine.state().replace_opening_socket(None);
    machine.notify(Event::LinkUp(epoch, client));
    drop(machine);
    shard.wake(client);
    shard.after(Duration::ZERO, move |shard, db| link_cron(shard, db, client));
}

/// Tells the master how much of its stream has been applied, and how much of that is on disk.
pub(crate) fn acknowledge(shard: &mut Shard, client: ClientRef) {
    let (node, logged) = (shard.node, shard.node.log.end());
    let Some(connection) = shard.connection_mut(client) else { return };
    let Some(link) = &connection.session.link else { return };
    if node.replication.has_diverged() {
        return;
    }
    let applied = if connection.awaited.is_empty() { link.taken() } else { logged };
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
    replication::notify(shard.node, Event::LinkAlive(client));
    acknowledge(shard, client);
    shard.after(ACK_PERIOD, move |shard, db| link_cron(shard, db, client));
}

/// Whether input from a client has been fetched and not yet run. After a long command or a freeze, the client's
/// `last_active` does not show such input.
pub(crate) fn has_arrivals_for(shard: &Shard, client: ClientRef) -> bool {
    shard.clients.arrivals.iter().any(|(id, _)| *id == client.index)
}

//! A master's feed to one replica: the answer to its request, then its snapshot and the log, within limits.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{dialects, link, sentinels};
use crate::cluster::Status;
use crate::command::{CallerFlags, ClientRef};
use crate::engine::connection::Connection;
use crate::engine::connection::feed::Feed;
use crate::engine::connection::session::ReplyMode;
use crate::engine::context::{Node, Shard};
use crate::engine::features::disconnect;
use crate::engine::features::waiting::DeferredReply;
use crate::engine::work::replication;
use crate::replication::machine::{Event, Psync, PsyncRequest, Stage};
use crate::store::Db;

/// Answers a `PSYNC`, or without a `request` a `SYNC`.
pub(super) fn start_feed(shard: &mut Shard, deferred: DeferredReply, request: Option<PsyncRequest>) {
    let (node, client) = (shard.node, deferred.client());
    let is_nagled = shard.view.config.repl_disable_tcp_nodelay;
    if !deferred.is_waiting(shard) {
        return;
    }
    let Some(connection) = shard.connection_mut(client) else { return };
    let session = &mut connection.session;
    let options = session.replconf.as_deref().cloned().unwrap_or_default();
    let peer = session.info.endpoints.peer.map(|peer| peer.ip().to_string());

    let mut machine = replication::lock(node);
    // The reader is taken first, so that the backlog cannot lose the offset while the machine decides.
    let offset = request.as_ref().and_then(|request| request.offset);
    let reader = offset.and_then(|offset| node.log.reader(offset, false, move || node.wake(client.shard)));
    let psync = Psync {
        client,
        host: options.address.clone().or(peer).unwrap_or_default(),
        options,
        request,
        is_in_backlog: reader.is_some(),
        is_watched: sentinels::is_watched(node),
        is_withholding: node.published.routes.topology().is_some_and(|it| it.status() == Status::Withholding),
    };
    if let Err(refusal) = machine.handle(Event::Psync(psync)) {
        return deferred.finish(|_| Err(refusal.into()));
    }
    let snapshot = machine.state().snapshot_queue(client);
    let replica = machine.replica(client).expect("it has just been accepted");
    let reader = reader.filter(|_| replica.stage == Stage::Online);
    if reader.is_some() {
        let id = if replica.options.takes_new_id { &machine.ids().id } else { "" };
        connection.output.simple(format!("CONTINUE {id}").trim_end());
    }
    session.feed = Some(Box::new(Feed::new(replica, snapshot, reader)));
    session.reply_mode = ReplyMode::Off;
    session.caller.flags |= CallerFlags::REPLICA;
    session.describe();
    drop(machine);

    if is_nagled {
        shard.clients.ring.allow_delay(client.index);
    }
    shard.feeds.push(client);
    shard.flush_later(client.index);
    deferred.finish(|_| Ok(()));
}

/// Gives each of this core's replicas as much as its socket will take. Runs every turn.
pub(crate) fn pump_feeds(shard: &mut Shard, db: &mut Db) {
    let now = Instant::now();
    for index in (0..shard.feeds.len()).rev() {
        let (client, node, stats) = (shard.feeds[index], shard.node, shard.stats);
        let (limit, timeout) =
            (shard.view.config.client_output_buffer_limit.replica, shard.view.config.repl_timeout);
        let (unsent, has_arrivals) =
            (shard.clients.ring.unsent(client.index), link::has_arrivals_for(shard, client));
        let Some(connection) = shard.connection_mut(client).filter(|it| !it.session.is_quitting) else {
            shard.feeds.swap_remove(index);
            continue;
        };
        let Some(mut feed) = connection.session.feed.take() else { continue };
        let before = connection.output.len();
        let filled = fill(node, &mut feed, connection, now);
        let has_more = connection.output.len() > before;
        stats.bytes_to_replicas.add((connection.output.len() - before) as u64);
        feed.note_progress(has_more, unsent, now);
        let silence_ms =
            if has_arrivals { 0 } else { db.now - connection.session.info.last_active.load(Relaxed) };
        let silence = Duration::from_millis(silence_ms.max(0) as u64);
        let verdict =
            filled.and_then(|()| feed.check_limits(&limit, timeout, silence, now).map_err(String::from));
        if let Err(reason) = &verdict {
            tracing::warn!("dropping {feed}: {reason}");
        }
        let is_done = connection.session.is_quitting;
        connection.session.feed = Some(feed);
        if verdict.is_err() {
            disconnect::disconnect(shard, db, client);
        } else if has_more || is_done {
            shard.flush_later(client.index);
        }
    }
}

/// As [`Feed::fill`], and tells the machine when the snapshot has left.
fn fill(
    node: &'static Node,
    feed: &mut Feed,
    connection: &mut Connection,
    now: Instant,
) -> Result<(), String> {
    let (was_past_snapshot, waiting) = (feed.is_past_snapshot(), connection.output_bytes());
    feed.fill(&mut connection.output, waiting, now)?;
    if feed.obstacle().is_some() {
        dialects::settle_obstacle(node, connection.session.caller.client, feed)?;
    }
    if feed.is_past_snapshot() && !was_past_snapshot {
        tracing::info!("{feed} has been sent its snapshot");
        connection.session.is_quitting = feed.options().wants_only_snapshot;
        replication::notify(node, Event::SnapshotSent(connection.session.caller.client));
    }
    Ok(())
}

/// Takes a replica off the node's list, as its connection closes.
pub(crate) fn end_feed(node: &Node, client: ClientRef, feed: &Feed) {
    let mut machine = replication::lock(node);
    machine.state().abandon_snapshot(client);
    machine.notify(Event::ReplicaClosed(client));
    tracing::info!("{feed} has disconnected");
}

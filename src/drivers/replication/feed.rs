//! A master's feed to one replica: the answer to its request, then its snapshot and the log, within limits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::full_sync::Transfer;
use super::{LinkState, State, full_sync, link};
use crate::cluster::Status;
use crate::command::{CallerFlags, ClientRef, Error, Result};
use crate::config::OutputBufferLimit;
use crate::engine::connection::Connection;
use crate::engine::connection::session::ReplyMode;
use crate::engine::context::{Node, Shard};
use crate::engine::features::disconnect;
use crate::engine::features::waiting::DeferredReply;
use crate::replication::{LogReader, Offset};
use crate::store::Db;

/// So much is made ready for a replica's socket at a time.
const WINDOW_BYTES: usize = 256 * 1024;
/// A replica that takes nothing and says nothing for this long counts as stopped.
pub(crate) const STALL_TIME: Duration = Duration::from_secs(3);
/// Beyond its limit, a replica that is working through a full sync may fall behind by the size of the data, or this.
const LEAST_SYNC_ALLOWANCE: u64 = 1 << 30;

/// What a client has said of itself with `REPLCONF`.
#[derive(Clone, Debug, Default)]
pub struct Announced {
    pub port: u16,
    pub address: Option<String>,
    pub takes_end_mark: bool,
    pub takes_new_id: bool,
    pub wants_only_snapshot: bool,
    /// It has named its version, as Valkey does since it replicates `CLUSTER SETSLOT`.
    pub takes_setslot: bool,
}

/// What a replica has, as it says with `PSYNC`. `SYNC` says nothing.
#[derive(Clone)]
pub(crate) struct Claim {
    pub id: String,
    pub offset: Option<Offset>,
}

/// What all threads know of a replica.
pub(crate) struct Replica {
    pub client: ClientRef,
    pub host: String,
    pub announced: Announced,
    /// It asked with `PSYNC`, so it is told offsets and acknowledges them.
    pub knows_offsets: bool,
    pub arrived: Instant,
    pub transfer: Transfer,
    pub progress: Mutex<Progress>,
}

#[derive(Clone, Copy)]
pub(crate) struct Progress {
    pub stage: Stage,
    pub applied: Offset,
    pub synced: Option<Offset>,
    pub last_ack: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Waiting,
    Transferring,
    Online,
}

/// The part of a feed that lives with the replica's connection.
pub struct Feed {
    pub(crate) replica: Arc<Replica>,
    /// Here once the snapshot has left.
    reader: Option<LogReader>,
    /// A replica finds the end of a snapshot only if nothing follows it, so the log waits for its word.
    pub(crate) awaits_first_ack: bool,
    /// How far it may fall behind beyond its limit, until it has caught up after a full sync.
    sync_allowance: u64,
    last_progress: Instant,
    last_unsent: usize,
    last_newline: Instant,
    over_soft_limit: Option<Instant>,
}

impl State {
    /// Why no replica can be fed now.
    fn refusal(&mut self, node: &Node, claim: Option<&Claim>, replica: (&str, u16)) -> Result {
        self.check_restart(node, claim, replica)?;
        if self.handover.is_some() {
            return Err(Error::coded("NOMASTERLINK Can't SYNC while failing over"));
        }
        if node.published.routes.topology().is_some_and(|topology| topology.status() == Status::Withholding) {
            return Err(Error::coded("NOMASTERLINK Can't SYNC while a replica may hold newer data"));
        }
        let is_linked = self.master.as_ref().is_some_and(|master| matches!(master.link, LinkState::Up(_)));
        if node.status().is_replica && !is_linked {
            return Err(Error::coded("NOMASTERLINK Can't SYNC while not connected with my master"));
        }
        self.is_branch_unseen = false;
        Ok(())
    }

    /// A reader from the replica's position, if the log has all that it lacks.
    fn continuation(&self, node: &'static Node, claim: &Claim, client: ClientRef) -> Option<LogReader> {
        let offset = claim
            .offset
            .filter(|&offset| self.is_recorded && self.history.includes(&claim.id, offset, node.log.end()))?;
        node.log.reader(offset, false, move || node.wake(client.shard))
    }
}

/// Answers a parked `PSYNC` or `SYNC`.
pub(crate) fn start_feed(shard: &mut Shard, deferred: DeferredReply, claim: Option<Claim>) {
    let (node, client, now) = (shard.node, deferred.client(), Instant::now());
    let is_nagled = shard.view.config.repl_disable_tcp_nodelay;
    if !deferred.is_waiting(shard) {
        return;
    }
    let Some(connection) = shard.connection_mut(client) else { return };
    let mut state = node.replication.state.lock();
    let session = &mut connection.session;
    let announced = session.announced.as_deref().cloned().unwrap_or_default();
    let peer = session.info.endpoints.peer.map(|peer| peer.ip().to_string());
    let host = announced.address.clone().or(peer).unwrap_or_default();
    if let Err(error) = state.refusal(node, claim.as_ref(), (&host, announced.port)) {
        return deferred.finish(|_| Err(error));
    }
    let reader = claim.as_ref().and_then(|claim| state.continuation(node, claim, client));
    let stage = if reader.is_some() { Stage::Online } else { Stage::Waiting };
    let applied = reader.as_ref().map_or(0, LogReader::position);
    let replica = Arc::new(Replica {
        client,
        host,
        knows_offsets: claim.is_some(),
        arrived: now,
        transfer: Transfer::default(),
        progress: Mutex::new(Progress { stage, applied, synced: None, last_ack: now }),
        announced,
    });
    state.replicas.push(replica.clone());
    if reader.is_some() {
        tracing::info!("{replica} continues from offset {applied}");
        state.partial_syncs += 1;
        let id = if replica.announced.takes_new_id { &state.history.id } else { "" };
        connection.output.simple(format!("CONTINUE {id}").trim_end());
        state.count_good_replicas(node);
    } else {
        tracing::info!("{replica} needs a full sync");
        state.full_syncs += 1;
        state.refused_partial_syncs += u64::from(claim.is_some_and(|claim| claim.id != "?"));
        full_sync::schedule(node, &mut state);
        // A replica at offset 0 could not be told from one that never synced.
        if node.log.end() == 0 {
            state.tell_replicas(node, &["PING"]);
        }
    }
    let sync_allowance = (crate::memory::used_bytes() as u64).max(LEAST_SYNC_ALLOWANCE);
    session.reply_mode = ReplyMode::Off;
    session.caller.flags |= CallerFlags::REPLICA;
    session.feed = Some(Box::new(Feed {
        awaits_first_ack: reader.is_none() && replica.announced.takes_end_mark,
        sync_allowance: if reader.is_none() { sync_allowance } else { 0 },
        replica,
        reader,
        last_progress: now,
        last_unsent: 0,
        last_newline: now,
        over_soft_limit: None,
    }));
    session.describe();
    if is_nagled {
        shard.clients.ring.allow_delay(client.index);
    }
    shard.feeds.push(client);
    shard.flush_later(client.index);
    deferred.finish(|_| Ok(()));
}

/// Gives each of this core's replicas what its socket has room for. Runs every turn.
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
        let filled = feed.fill(node, connection, now);
        let has_more = connection.output.len() > before;
        stats.bytes_to_replicas.add((connection.output.len() - before) as u64);
        let silence_ms =
            if has_arrivals { 0 } else { db.now - connection.session.info.last_active.load(Relaxed) };
        if has_more || std::mem::replace(&mut feed.last_unsent, unsent) != unsent {
            feed.last_progress = now;
        }
        let silence = Duration::from_millis(silence_ms.max(0) as u64);
        let verdict = filled.and_then(|()| feed.judge(limit, timeout, silence, now));
        if let Err(reason) = verdict {
            tracing::warn!("dropping {}: {reason}", feed.replica);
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

impl Feed {
    fn fill(
        &mut self,
        node: &Node,
        connection: &mut Connection,
        now: Instant,
    ) -> std::result::Result<(), &'static str> {
        let output = &mut connection.output;
        let room = WINDOW_BYTES
            .saturating_sub(output.len() + connection.held.as_ref().map_or(0, |held| held.1.len()));
        if let Some(reader) = &mut self.reader {
            if room > 0 && !self.awaits_first_ack && reader.lag() > 0 {
                reader.read(room, |bytes| output.raw(bytes)).ok_or("this node took a full sync itself")?;
            }
            return Ok(());
        }
        let transfer = &self.replica.transfer;
        if !transfer.has_begun() && room > 0 && now - self.last_newline > Duration::from_secs(1) {
            self.last_newline = now;
            output.raw(b"\n");
        }
        self.reader = transfer.drain(room, output)?;
        if self.reader.is_some() {
            tracing::info!("{} has been sent its snapshot", self.replica);
            connection.session.is_quitting = self.replica.announced.wants_only_snapshot;
            let mut progress = self.replica.progress.lock();
            (progress.stage, progress.last_ack) = (Stage::Online, now);
            drop(progress);
            node.replication.state.lock().count_good_replicas(node);
        }
        Ok(())
    }

    /// Whether the replica may stay. `silence` is how long it has sent nothing.
    fn judge(
        &mut self,
        limit: OutputBufferLimit,
        timeout: Duration,
        silence: Duration,
        now: Instant,
    ) -> std::result::Result<(), &'static str> {
        let idle = silence.min(now - self.last_progress);
        let (lag, large_command) = match &self.reader {
            Some(reader) => (reader.lag(), reader.large_command_ahead()),
            None => (self.replica.transfer.lag(), 0),
        };
        let is_streaming = self.reader.is_some() && !self.awaits_first_ack;
        if is_streaming && lag == 0 {
            self.sync_allowance = 0;
        }
        let is_acknowledging = is_streaming && self.replica.knows_offsets;
        if is_acknowledging && silence > timeout || !is_streaming && idle > timeout {
            return Err("it was silent for longer than repl-timeout");
        }
        // One that is making progress is given the time to get through its sync, or one oversized command.
        let allowance = if idle < STALL_TIME { self.sync_allowance + large_command } else { 0 };
        let behind = lag.saturating_sub(allowance) as usize;
        let is_over_soft_limit = limit.soft != 0 && behind >= limit.soft;
        self.over_soft_limit = is_over_soft_limit.then(|| self.over_soft_limit.unwrap_or(now));
        if limit.hard != 0 && behind >= limit.hard
            || self.over_soft_limit.is_some_and(|since| now - since > limit.soft_for)
        {
            return Err("it is further behind than client-output-buffer-limit allows");
        }
        Ok(())
    }

    /// Takes the replica off the node's list, as its connection closes.
    pub(crate) fn end(self, node: &Node) {
        self.replica.transfer.abandon();
        let mut state = node.replication.state.lock();
        state.replicas.retain(|replica| !Arc::ptr_eq(replica, &self.replica));
        state.count_good_replicas(node);
        tracing::info!("{} has disconnected", self.replica);
    }
}

impl std::fmt::Display for Replica {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the replica {}:{}", self.host, self.announced.port)
    }
}

//! Replication at work: this node's role, its link to a master, and its feeds to replicas.
//!
//! Both ends of a running link are connections on a shard's ring. What takes long and may block, a full sync at
//! either end or a hand-over, has a thread of its own.

pub(crate) mod acks;
pub(crate) mod commands;
pub(crate) mod divergence;
pub(crate) mod failover;
pub(crate) mod feed;
pub(crate) mod full_sync;
pub(crate) mod info;
pub(crate) mod link;
pub(crate) mod master;
pub(crate) mod protection;
pub(crate) mod restart;
pub(crate) mod role;
pub(crate) mod wire;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::acks::AckWaiter;
use self::failover::Handover;
use self::feed::{Replica, Stage};
use self::protection::Protection;
use self::restart::Restart;
use self::wire::Transfer;
use crate::cluster::{ReplicationLinks, Source};
use crate::command::ClientRef;
use crate::engine::context::Node;
use crate::engine::state::random_id;
use crate::engine::state::status::PauseReason;
use crate::engine::work::barrier;
use crate::persistence::rdb::Header;
use crate::replication::{History, Offset, Position};
use crate::runtime;

const SUPERVISION_PERIOD: Duration = Duration::from_millis(100);

pub struct Replication {
    state: Mutex<State>,
    /// What was read from masters while links were opened: handshakes and snapshots.
    pub opening_bytes: AtomicU64,
    transfer: Transfer,
    /// A write of the present link's was not applied, so nothing more of it counts.
    has_diverged: AtomicBool,
    /// Clients have written to this replica since its last full sync. The AOF lacks those writes.
    has_own_writes: AtomicBool,
    /// In a cluster, where this replica's data came from, if it is to be kept from a master that has lost its own.
    pub(crate) protected_source: Mutex<Option<Source>>,
}

pub(crate) struct State {
    history: History,
    /// Whether the log has had every change since the history got its name, so that offsets mean something.
    is_recorded: bool,
    /// Where the data stood when a write of the master's failed, until a full sync or a promotion.
    diverged_at: Option<Position>,
    /// Rises with every change of master, which makes all work for the one before give up.
    epoch: u64,
    master: Option<Master>,
    replicas: Vec<Arc<Replica>>,
    waiters: Vec<AckWaiter>,
    handover: Option<Handover>,
    restart: Restart,
    /// The addresses of the replicas that were refused because they have data that this master lacks.
    refused_replicas: Vec<(String, u16)>,
    /// The history was branched at start, and no replica has asked for it since.
    is_branch_unseen: bool,
    is_snapshot_scheduled: bool,
    /// When the log last had a use.
    log_wanted: Instant,
    last_ping: Instant,
    full_syncs: u64,
    partial_syncs: u64,
    refused_partial_syncs: u64,
}

pub(crate) struct Master {
    host: String,
    port: u16,
    link: LinkState,
    /// `None` while the link is up, and if this node has had no link since it started or was a master.
    down_since: Option<Instant>,
    protection: Protection,
    /// Where the stream last had a command that could not be run, and since when.
    stuck: Option<(Offset, Instant)>,
    /// Shutting this down interrupts the thread that opens the link.
    socket: Option<std::net::TcpStream>,
}

impl Master {
    /// A link that comes up only to stop at the same command again makes the data no fresher.
    fn stuck_since(&self, node: &Node) -> Option<Instant> {
        self.stuck.filter(|(offset, _)| *offset == node.log.end()).map(|(_, since)| since)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LinkState {
    Waiting,
    Connecting,
    Syncing,
    Up(ClientRef),
}

/// What elections need to know.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub offset: Offset,
    pub link_is_up: bool,
}

impl Default for Replication {
    fn default() -> Replication {
        let state = State {
            history: History::new(random_id::random_id()),
            is_recorded: false,
            diverged_at: None,
            epoch: 0,
            master: None,
            replicas: Vec::new(),
            waiters: Vec::new(),
            handover: None,
            restart: Restart::Unproven(Instant::now()),
            refused_replicas: Vec::new(),
            is_branch_unseen: false,
            is_snapshot_scheduled: false,
            log_wanted: Instant::now(),
            last_ping: Instant::now(),
            full_syncs: 0,
            partial_syncs: 0,
            refused_partial_syncs: 0,
        };
        Replication {
            state: Mutex::new(state),
            opening_bytes: AtomicU64::new(0),
            transfer: Default::default(),
            has_diverged: AtomicBool::new(false),
            has_own_writes: AtomicBool::new(false),
            protected_source: Mutex::new(None),
        }
    }
}

impl Replication {
    /// Those in `WAIT` or `WAITAOF`.
    pub fn waiting_clients(&self) -> usize {
        self.state.lock().waiters.len()
    }

    pub fn reset_statistics(&self) {
        self.opening_bytes.store(0, Relaxed);
        let mut state = self.state.lock();
        (state.full_syncs, state.partial_syncs, state.refused_partial_syncs) = (0, 0, 0);
    }
}

pub(crate) fn replication_summary(node: &Node) -> Summary {
    let state = node.replication.state.lock();
    let is_up =
        |master: &Master| matches!(master.link, LinkState::Up(_)) && master.stuck_since(node).is_none();
    // Read first: a write that is missed is noted before the offset passes it.
    let offset = node.log.end();
    let link_is_up = state.master.as_ref().is_some_and(is_up) && !node.replication.has_diverged.load(Relaxed);
    Summary { offset, link_is_up }
}

pub(crate) fn replication_links(node: &Node) -> ReplicationLinks {
    let state = node.replication.state.lock();
    let is_online = |replica: &&Arc<Replica>| replica.progress.lock().stage == Stage::Online;
    ReplicationLinks {
        replicas: state.replicas.len(),
        online_replicas: state.replicas.iter().filter(is_online).count(),
        master_lost_data: state.master.as_ref().is_some_and(|master| master.protection.has_refused()),
        is_at_failed_write: state.is_at_failed_write(node),
    }
}

/// Where the data stands in its history, if that is recorded. Exact only with every shard in hand.
pub(crate) fn replication_position(node: &Node) -> Option<Position> {
    node.replication.state.lock().position(node)
}

/// Whether effects go to the log, and will for as long as a reader that exists now does.
pub(crate) fn keeps_logging(node: &Node) -> bool {
    let _not_being_dropped = node.replication.state.lock();
    node.status().is_logging
}

/// Has effects go to the log. They all do from the next [`Node::quiesce`] on, so attach readers there.
pub(crate) fn start_logging(node: &Node) {
    node.replication.state.lock().want_log(node);
}

impl State {
    fn position(&self, node: &Node) -> Option<Position> {
        let (id, db) = (self.history.id.clone(), node.log.selected().unwrap_or(0));
        self.is_recorded.then(|| Position { id, offset: node.log.end(), db })
    }

    fn want_log(&mut self, node: &Node) {
        self.log_wanted = Instant::now();
        node.log.set_backlog(node.config().repl_backlog_size as u64);
        if !node.status().is_logging {
            node.update_status(|status| status.is_logging = true);
        }
    }

    /// Adds a command of the master's own to the stream, unless its offset must stand still for a hand-over.
    fn tell_replicas(&self, node: &Node, command: &[&str]) {
        let status = node.status();
        let is_frozen = status.pauses.keys().any(|reason| *reason != PauseReason::Client);
        if self.master.is_none() && !status.is_relaying && !self.replicas.is_empty() && !is_frozen {
            node.log.append(command);
        }
    }
}

/// Takes up the history that the loaded snapshot was part of, and the configured master. Before loading ends.
pub(crate) fn start(node: &'static Node, loaded: Option<&Header>) {
    let config = node.config();
    if config.source.sentinel_mode {
        return;
    }
    node.replication.state.lock().note_loaded(node);
    let restored =
        loaded.and_then(Position::of).filter(|position| usize::from(position.db) < config.databases);
    if let Some(position) = restored {
        start_logging(node);
        barrier::with_all_shards(node, move |_, _| {
            let mut state = node.replication.state.lock();
            node.log.restart(position.offset, Some(position.db));
            (state.history, state.is_recorded) = (History::new(position.id), true);
            // Replicas may have had more of the old history than the snapshot holds.
            if state.master.is_none() && node.config().replicaof.is_none() {
                state.history.branch(random_id::random_id(), position.offset);
                state.is_branch_unseen = true;
            }
        });
    }
    if let Some((host, port)) = config.replicaof.clone() {
        role::follow(node, host, port);
    }
    node.on_control(move |_| {
        runtime::spawn(async move {
            loop {
                runtime::sleep(SUPERVISION_PERIOD).await;
                supervise(node);
            }
        });
    });
}

fn supervise(node: &Node) {
    let (config, mut state) = (node.config(), node.replication.state.lock());
    node.log.set_backlog(config.repl_backlog_size as u64);
    if state.last_ping.elapsed() >= config.repl_ping_replica_period {
        state.last_ping = Instant::now();
        state.tell_replicas(node, &["PING"]);
    }
    state.count_good_replicas(node);
    state.answer_waiters(node);

    let is_used = state.master.is_some()
        || !state.replicas.is_empty()
        || config.appendonly
        || node.log.reader_count() > 0;
    if is_used || config.repl_backlog_ttl.is_zero() {
        state.log_wanted = Instant::now();
    } else if state.log_wanted.elapsed() > config.repl_backlog_ttl && node.status().is_logging {
        tracing::info!("dropping the replication backlog, which no replica has used for repl-backlog-ttl");
        (state.history, state.is_recorded) = (History::new(random_id::random_id()), false);
        node.update_status(|status| status.is_logging = false);
    }
}

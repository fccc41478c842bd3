//! `Node`, which all threads share, and `Shard`, which one core owns. They hold the state and leave the work to others.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::connection::Connection;
use super::connection::push::{PendingPush, PushTargets};
use super::connection::table::ConnectionTable;
use super::mesh::Mesh;
use super::mesh::message::Message;
use super::mesh::tasks::Tasks;
use super::state::balancer::Balancer;
use super::state::clients::ClientRegistry;
use super::state::counter::Counter;
use super::state::diagnostics::Diagnostics;
use super::state::log_progress::LogProgress;
use super::state::mailbox::Mailbox;
use super::state::persistence::Persistence;
use super::state::process::ProcessState;
use super::state::published::PublishedState;
use super::state::replication::Replication;
use super::state::stats::ShardStats;
use super::state::status::{PauseReason, Status, WriteRefusal, node_store_settings};
use super::state::timer_key::TimerKey;
use super::state::view::View;
use super::state::{Gate, Memory, Meter, PubSub, Scripts};
use crate::command::{ClientRef, Error, NameCache, Registered, Registry};
use crate::config::NodeConfig;
use crate::replication::{Log, LogTicket};
use crate::resp::Reply;
use crate::runtime::{DataRing, Inbox, SocketId};
use crate::script::Engine;
use crate::store::{Db, Keyspace, ShardId, ShardSet, Size};

/// Work that any thread can give a shard.
pub(crate) type Job = Box<dyn FnOnce(&mut Shard, &mut Db) + Send>;
/// Work that a shard gives itself.
pub(crate) type LocalJob = Box<dyn FnOnce(&mut Shard, &mut Db)>;

/// What all cores share. There is one, for the life of the process.
pub struct Node {
    pub(crate) commands: Registry,
    pub(crate) shards: Box<[ShardHandle]>,
    pub(crate) published: PublishedState,
    pub(crate) clients: ClientRegistry,
    pub(crate) pubsub: PubSub,
    pub(crate) scripts: Scripts,
    pub(crate) memory: Memory,
    pub(crate) balancer: Balancer,
    pub(crate) log: Arc<Log>,
    pub(crate) replication: Replication,
    pub(crate) persistence: Persistence,
    pub(crate) diagnostics: Diagnostics,
    pub(crate) process: ProcessState,
}

/// What other threads see of a shard.
pub struct ShardHandle {
    pub(crate) inbox: Inbox<Message<Job>>,
    /// Each push comes with the ticket of the work that caused it, if it must wait for the disk.
    pub(crate) pending_pushes: Mailbox<(PendingPush, Option<LogTicket>)>,
    pub(crate) log_progress: LogProgress,
    /// The core is stuck while it has replicas to feed, and writes wait for it.
    pub(crate) is_feed_stalled: AtomicBool,
    pub(crate) stats: ShardStats,
    pub(crate) sizes: Arc<[Size]>,
    /// For each database, how many hashes have a TTL on some field.
    pub(crate) hashes_with_ttls: Arc<[std::sync::atomic::AtomicUsize]>,
    pub(crate) cpu: Option<usize>,
}

/// One shard core's state. Functions that run commands also take the core's [`Db`], which holds keyspaces only
/// while they are in use.
pub struct Shard {
    pub(crate) node: &'static Node,
    pub(crate) id: ShardId,
    pub(crate) view: View,
    pub(crate) stats: &'static ShardStats,
    pub(crate) clients: ConnectionTable,
    pub(crate) mesh: Mesh<Job, LocalJob>,
    pub(crate) tasks: Tasks<Job, LocalJob>,
    pub(crate) gate: Gate,
    pub(crate) meter: Meter,
    pub(crate) names: NameCache,
    pub(crate) push_targets: PushTargets,
    /// Connections from replicas.
    pub(crate) feeds: Vec<ClientRef>,
    /// The Lua interpreter. `None` before the first script, and while one runs.
    pub(crate) engine: Option<Box<Engine>>,
}

impl Node {
    /// The current configuration. On a shard, `shard.view.config` is the same without a lock.
    pub(crate) fn config(&self) -> Arc<NodeConfig> {
        self.published.config.get()
    }

    pub(crate) fn update_config<R>(&self, change: impl FnOnce(&mut NodeConfig) -> R) -> R {
        let result = self.published.config.update(change);
        self.announce_change();
        result
    }

    pub(crate) fn status(&self) -> Arc<Status> {
        self.published.status.get()
    }

    /// Changes the node's status. Shards follow it from their next request on; to wait for those under way, use
    /// `work::barrier::quiesce`.
    pub(crate) fn update_status<R>(&self, change: impl FnOnce(&mut Status) -> R) -> R {
        let result = self.published.status.update(|status| {
            let result = change(status);
            crate::process::follow_role(status.is_replica);
            result
        });
        self.announce_change();
        result
    }

    /// Has every shard renew its view, even if it is idle.
    pub(crate) fn announce_change(&self) {
        self.published.generation.advance();
        self.wake_all();
    }

    pub(crate) fn all_shards(&self) -> ShardSet {
        ShardSet::first(self.shards.len())
    }

    /// Runs `job` on a shard's core, with no keyspace held. Jobs from one thread run in order.
    pub(crate) fn post(&self, shard: ShardId, job: impl FnOnce(&mut Shard, &mut Db) + Send + 'static) {
        self.shards[shard.index()].inbox.send(Message::Run(Box::new(job)));
    }

    /// Makes a shard take a turn soon. Cheap if it is awake.
    pub(crate) fn wake(&self, shard: ShardId) {
        self.shards[shard.index()].inbox.wake();
    }

    pub(crate) fn wake_all(&self) {
        self.shards.iter().for_each(|shard| shard.inbox.wake());
    }

    /// Runs `job` on the control core. Each client has one such job under way at most, which bounds the queue.
    pub(crate) fn post_to_control(&self, job: impl FnOnce() + Send + 'static) {
        let _ = self.process.control.try_send(Box::new(job));
    }

    /// Has the cluster bus, if there is one, look at the node's data and replication again soon.
    pub(crate) fn wake_bus(&self) {
        self.process.bus_waker.wake();
    }

    /// One counter summed over the shards, since `CONFIG RESETSTAT` if that resets it.
    pub(crate) fn total(&self, statistic: impl Fn(&ShardStats) -> &Counter) -> u64 {
        self.shards.iter().map(|shard| statistic(&shard.stats).since_reset()).sum()
    }

    /// The bytes received from the network, including a master's snapshot, which no shard reads.
    pub(crate) fn bytes_received(&self) -> u64 {
        self.total(|stats| &stats.bytes_received) + self.replication.download().all_bytes()
    }

    pub(crate) fn bytes_from_master(&self) -> u64 {
        self.total(|stats| &stats.bytes_from_master) + self.replication.download().all_bytes()
    }

    pub(crate) fn client_count(&self) -> usize {
        self.shards.iter().map(|shard| shard.stats.clients.load(Relaxed)).sum()
    }

    pub(crate) fn resume(&self, reason: PauseReason) {
        self.update_status(|status| status.pauses.remove(&reason));
    }

    pub(crate) fn refuse_writes(&self, reason: WriteRefusal, error: Option<Error>) {
        if self.status().write_refusals.get(&reason) != error.as_ref() {
            self.update_status(|status| match error {
                Some(error) => status.write_refusals.insert(reason, error),
                None => status.write_refusals.remove(&reason),
            });
        }
    }
}

impl ShardHandle {
    pub(crate) fn key_count(&self) -> u64 {
        self.sizes.iter().map(|size| size.keys.load(Relaxed) as u64).sum()
    }
}

impl Shard {
    pub(crate) fn new(node: &'static Node, keyspace: Box<Keyspace>, ring: DataRing) -> Shard {
        Shard {
            node,
            id: keyspace.shard,
            view: View::of(&node.published),
            stats: &node.shards[keyspace.shard.index()].stats,
            clients: ConnectionTable::new(ring),
            mesh: Mesh::new(keyspace, node.shards.len()),
            tasks: Tasks::new(),
            gate: Gate::default(),
            meter: Meter::default(),
            names: NameCache::default(),
            push_targets: PushTargets::default(),
            feeds: Vec::new(),
            engine: None,
        }
    }

    #[inline]
    pub(crate) fn handle(&self) -> &'static ShardHandle {
        &self.node.shards[self.id.index()]
    }

    /// A `Db` that holds no keyspace.
    pub(crate) fn empty_db(&self) -> Db {
        let mut db = Db::new(self.view.placement.clone(), node_store_settings(&self.view.config));
        self.view.apply_to(&mut db);
        db
    }

    /// Fetches what other cores have published, if anything.
    #[inline]
    pub(crate) fn renew_view(&mut self, db: &mut Db) {
        if self.view.generation != self.node.published.generation.get() {
            self.replace_view(db);
        }
    }

    #[cold]
    fn replace_view(&mut self, db: &mut Db) {
        let old = std::mem::replace(&mut self.view, View::of(&self.node.published));
        self.view.apply_to(db);
        if !Arc::ptr_eq(&old.status, &self.view.status)
            || !Arc::ptr_eq(&old.config, &self.view.config)
            || old.has_holds
        {
            self.wake_paused();
            self.mesh.loans.retry_deferred();
        }
    }

    /// One of this core's connections, unless it has closed or is the one whose command is running.
    #[inline]
    pub(crate) fn connection_mut(&mut self, client: ClientRef) -> Option<&mut Connection> {
        self.clients.sockets.connection_mut(client)
    }

    /// Has one of this core's connections served again.
    pub(crate) fn wake(&mut self, client: ClientRef) {
        self.clients.sockets.wake(client.index);
    }

    /// Has requests that wait for a pause, or for a loan that a script holds up, admitted afresh.
    pub(crate) fn wake_paused(&mut self) {
        let mut on_loans = Vec::new();
        if !self.view.status.busy.is_empty() {
            self.mesh.loans.take_clients(&mut on_loans);
        }
        self.clients.sockets.wake_paused(on_loans);
    }

    /// Has a connection's output sent, and its limits checked, at the end of this turn.
    #[inline]
    pub(crate) fn flush_later(&mut self, id: SocketId) {
        self.clients.sockets.flush_later(id);
    }

    #[inline]
    pub(crate) fn has_pending_pushes(&self) -> bool {
        self.handle().pending_pushes.has_mail()
    }

    /// Runs `job` on this core after `delay`, with no keyspace held.
    pub(crate) fn after(
        &mut self,
        delay: Duration,
        job: impl FnOnce(&mut Shard, &mut Db) + 'static,
    ) -> TimerKey {
        self.tasks.set_timer(delay, Box::new(job))
    }

    /// Runs `job` on this core with the keyspaces of these shards, at least one, held.
    ///
    /// With all of them it is a barrier: the log then ends exactly with what has run before the job.
    pub(crate) fn borrow(&mut self, shards: ShardSet, job: impl FnOnce(&mut Shard, &mut Db) + 'static) {
        self.mesh.loans.want_for_job(shards, Box::new(job));
    }

    /// Tells whether a loan of some shards would leave any of them idle until a script that has run too long ends.
    #[inline]
    pub(crate) fn is_loan_blocked(&self) -> impl Fn(ShardSet) -> bool + use<> {
        let (busy, home) = (self.view.status.busy, self.id);
        move |shards| {
            !busy.is_empty()
                && shards != ShardSet::of(home)
                && shards.iter().chain([home]).any(|id| busy.contains(id))
        }
    }

    /// Answers a request that was refused before it ran.
    #[cold]
    pub(crate) fn write_rejection(&self, command: Option<&Registered>, error: &Error, reply: &mut Reply) {
        if let Some(command) = command {
            self.stats.commands[command.id].rejected.add(1);
        }
        self.write_error(command.map_or("", |command| &command.full_name), error, reply);
    }

    #[cold]
    pub(crate) fn write_error(&self, command: &str, error: &Error, reply: &mut Reply) {
        let text = error.text(command);
        self.stats.count_error(&text);
        reply.error(text);
    }
}

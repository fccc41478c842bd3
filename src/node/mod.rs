//! The wiring: connections, the shard loop and the control loop.
//!
//! A request goes through `requests` (parse), `admission` (may it run?), `route` (which shards?) and then
//! `execute`: at once, on another shard by `forward`, or with keyspaces borrowed by `loans`. `express` is a
//! short cut through all that for the commonest requests.

mod accept;
mod admission;
mod affinity;
mod balancer;
mod bus;
mod client_memory;
mod commands;
mod compaction;
mod connection;
mod control;
mod diagnostics;
mod directory;
mod dispatch;
mod eviction;
mod execute;
mod express;
mod fence;
mod forward;
mod input;
mod known_scripts;
mod listen;
mod loans;
mod long_scripts;
mod mailbox;
mod migration;
mod monitor;
mod part;
pub mod persistence;
mod pubsub;
mod pushes;
mod redirects;
mod replication;
mod reply_meter;
mod requests;
mod route;
mod scripting;
mod security;
mod sentinel;
mod session;
mod shard;
mod shutdown;
mod sockets;
mod startup;
mod stats;
mod status;
mod tickets;
mod timers;
mod tracking;
mod waiting;

use std::sync::Arc;
use std::sync::mpsc;
use std::time::Instant;

pub use control::Control;
pub use directory::{ClientCard, ClientDetails, Directory};
pub use execute::Request;
pub use session::{ReplyMode, Session};
pub use shard::Shard;
pub use startup::run;
pub use status::{Pause, PauseReason, Status, WriteRefusal, store_settings};
pub use waiting::Parked;

use self::shard::Message;
use self::stats::ShardStats;
use crate::command::Registry;
use crate::config::Config;
use crate::replication::Log;
use crate::runtime::{Generation, Inbox, Published};
use crate::store::{Db, Placement, ShardId, ShardSet, Size};

/// What all cores share. There is one, for the life of the process.
pub struct Node {
    pub commands: Registry,
    pub shards: Box<[ShardHandle]>,
    pub clients: Directory,
    pub channels: pubsub::Channels,
    pub scripts: crate::script::Catalog,
    long_scripts: long_scripts::LongScripts,
    pub tracking: tracking::Tracking,
    congestion: mailbox::Congestion,
    /// On their way from the shards to the cluster bus.
    publications: mailbox::Mailbox<crate::cluster::message::Publication>,
    pub balancer: balancer::Balancer,
    pub log: Arc<Log>,
    pub replication: replication::Replication,
    pub migrations: migration::Migrations,
    pub routes: redirects::Routes,
    pub persistence: persistence::Persistence,
    diagnostics: diagnostics::Diagnostics,
    eviction: eviction::Eviction,
    compactor: compaction::Compactor,
    /// With `port-per-core`, each shard's own port.
    pub core_ports: Box<[u16]>,
    pub run_id: String,
    pub started: Instant,
    /// Advance it after changing anything of which shards keep a copy in their `View`.
    pub generation: Generation,
    pub tls: Published<crate::tls::Tls>,
    /// What `ACL LOG` shows.
    pub refusals: parking_lot::Mutex<crate::acl::Log>,
    users: Published<crate::acl::Users>,
    /// Held while the configuration file or the ACL file is written, so that the latest state is the last written.
    file_lock: parking_lot::Mutex<()>,
    config: Published<Config>,
    status: Published<Status>,
    placement: Published<Placement>,
    spanning_waiters: waiting::SpanningWaiters,
    control: async_channel::Sender<control::Job>,
    /// A shutdown is waiting for replicas.
    is_stop_waiting: std::sync::atomic::AtomicBool,
    stop_requests: mpsc::Sender<shutdown::StopRequest>,
}

/// What other threads see of a shard.
pub struct ShardHandle {
    inbox: Inbox<Message>,
    /// Each with the ticket of the work that caused it, if it must wait for the disk.
    letters: mailbox::Mailbox<(pushes::Letter, Option<crate::replication::LogTicket>)>,
    log_progress: tickets::LogProgress,
    /// The core is stuck while it has replicas to feed, and writes wait for it.
    is_feed_stalled: std::sync::atomic::AtomicBool,
    pub stats: ShardStats,
    pub sizes: Arc<[Size]>,
    pub cpu: Option<usize>,
}

impl Node {
    /// On a shard, `shard.view.config` is the same without a lock.
    pub fn config(&self) -> Arc<Config> {
        self.config.get()
    }

    pub fn update_config<R>(&self, change: impl FnOnce(&mut Config) -> R) -> R {
        let result = self.config.update(change);
        self.announce_change();
        result
    }

    pub fn status(&self) -> Arc<Status> {
        self.status.get()
    }

    /// Shards follow it from their next request on. To wait for those under way, use [`Node::quiesce`].
    pub fn update_status<R>(&self, change: impl FnOnce(&mut Status) -> R) -> R {
        let result = self.status.update(change);
        self.announce_change();
        result
    }

    /// Has every shard renew its view, even if it is idle.
    pub fn announce_change(&self) {
        self.generation.advance();
        self.wake_all();
    }

    pub fn all_shards(&self) -> ShardSet {
        ShardSet::first(self.shards.len())
    }

    /// Runs `job` on a shard's core, with no keyspace in hand. Jobs from one thread run in order.
    pub fn post(&self, shard: ShardId, job: impl FnOnce(&mut Shard, &mut Db) + Send + 'static) {
        self.shards[shard.index()].inbox.send(Message::Run(Box::new(job)));
    }

    /// Makes a shard take a turn soon. Cheap if it is awake.
    pub fn wake(&self, shard: ShardId) {
        self.shards[shard.index()].inbox.wake();
    }

    pub fn wake_all(&self) {
        self.shards.iter().for_each(|shard| shard.inbox.wake());
    }
}

/// Forty random hexadecimal digits.
pub fn random_id() -> String {
    use std::hash::BuildHasher;
    // Each `RandomState` has keys from the system's random source.
    let words = (0..3).map(|_| format!("{:016x}", std::hash::RandomState::new().hash_one(Instant::now())));
    words.collect::<String>()[..40].into()
}

//! A connection's state, as commands see and change it.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use super::feed::Feed;
use super::master_link::MasterLink;
use super::transaction::{Transaction, Watch};
use crate::acl::User;
use crate::command::{Caller, CallerFlags};
use crate::config::OutputBufferLimit;
use crate::engine::state::channels::{Kind, Subscriptions};
use crate::engine::state::clients::ClientInfo;
use crate::engine::state::trackers::Tracker;
use crate::engine::state::view::View;
use crate::memory::Exemption;
use crate::replication::machine::ReplconfOptions;
use crate::replication::{LogTicket, Offset};
use crate::resp::Reply;
use crate::runtime::clock;

const NO_LIMIT: OutputBufferLimit =
    OutputBufferLimit { hard: 0, soft: 0, soft_for: std::time::Duration::ZERO };

/// A client that has not authenticated is sent only short errors, and must read them.
const UNAUTHENTICATED_LIMIT: OutputBufferLimit = OutputBufferLimit { hard: 1 << 20, ..NO_LIMIT };

pub struct Session {
    pub caller: Caller,
    pub info: Arc<ClientInfo>,
    pub is_authenticated: bool,
    pub transaction: Option<Transaction>,
    pub watch: Watch,
    pub subscriptions: Subscriptions,
    pub tracking: Option<Box<Tracker>>,
    pub reply_mode: ReplyMode,
    pub(crate) last_write: LastWrite,
    /// The ticket of its latest write, which that of the next must follow.
    ticket: Option<LogTicket>,
    /// What its subscriptions take, here and in the node's tables.
    pub(crate) subscription_bytes: usize,
    /// Keeps the client's names, watched keys, subscriptions and tracking prefixes out of `maxmemory`.
    exemption: Exemption,
    /// Set on a replica's connection to its master.
    pub(crate) link: Option<Box<MasterLink>>,
    /// Set on a master's connection from a replica: the first before it asks for the stream, the second after.
    pub(crate) replconf: Option<Box<ReplconfOptions>>,
    pub(crate) feed: Option<Box<Feed>>,
    /// Nothing more is read, and the connection closes once its replies have left.
    pub is_quitting: bool,
    /// Counts its deferred replies, so that a late answer to an earlier one is told apart.
    pub(crate) deferrals: u64,
    /// The client is blocked in `WAIT`, which may never end.
    pub(crate) awaits_replicas: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReplyMode {
    #[default]
    On,
    Off,
    /// Neither the running command nor the next is answered.
    SkipNext,
    Skipping,
}

/// How much of the log covers a client's writes.
#[derive(Clone, Copy, Debug)]
pub enum LastWrite {
    Before(Offset),
    /// The client has written since the log's offset was last read for it.
    Recent,
}

impl Session {
    pub(crate) fn new(info: Arc<ClientInfo>) -> Session {
        Session {
            caller: Caller { client: info.client, ..Caller::default() },
            info,
            is_authenticated: true,
            transaction: None,
            watch: Watch::default(),
            subscriptions: Subscriptions::default(),
            tracking: None,
            reply_mode: ReplyMode::On,
            last_write: LastWrite::Before(0),
            ticket: None,
            subscription_bytes: 0,
            exemption: Exemption::new(),
            link: None,
            replconf: None,
            feed: None,
            is_quitting: false,
            deferrals: 0,
            awaits_replicas: false,
        }
    }

    /// Whether it carries the master's stream.
    #[inline]
    pub fn is_replayed(&self) -> bool {
        self.caller.flags.contains(CallerFlags::REPLAYED)
    }

    /// Keeps the connection's writes under `ticket` behind its earlier ones in the log.
    #[inline]
    pub(crate) fn continue_under(&mut self, ticket: &LogTicket) {
        if let Some(earlier) = self.ticket.replace(ticket.clone()) {
            ticket.follow(&earlier);
        }
    }

    /// The ticket of the connection's latest write, unless that is in the log.
    #[inline]
    pub(crate) fn unwritten_ticket(&mut self) -> Option<&LogTicket> {
        self.ticket.take_if(|ticket| ticket.is_written());
        self.ticket.as_ref()
    }

    /// Whether the `timeout` directive applies to it.
    pub(crate) fn may_time_out(&self) -> bool {
        !self.is_replayed()
            && !self
                .caller
                .flags
                .intersects(CallerFlags::SUBSCRIBED | CallerFlags::MONITORING | CallerFlags::REPLICA)
    }

    /// Brings what `CLIENT LIST` shows of the client up to date. Runs after every command that has the session.
    pub(crate) fn describe(&self) {
        let mut details = self.info.details.lock();
        details.user = self.caller.user;
        details.db = self.caller.db;
        details.protocol = self.caller.protocol;
        details.flags = self.caller.flags;
        details.queued = self.transaction.as_ref().map(Transaction::queued_count);
        details.queued_bytes = self.transaction.as_ref().map_or(0, Transaction::byte_len);
        details.watched = self.watch.key_count();
        Kind::ALL.into_iter().for_each(|kind| details.subscriptions[kind] = self.subscriptions[kind].len());
        details.tracking = self.tracking.as_ref().map(|it| (it.mode, it.redirect.map(|target| target.id)));
        let names = [&details.name, &details.library_name, &details.library_version].into_iter().flatten();
        let state_bytes = details.queued_bytes
            + names.map(String::len).sum::<usize>()
            + self.watch.byte_len()
            + self.subscription_bytes
            + self.tracking.as_ref().map_or(0, |tracker| tracker.byte_len());
        self.info.state_bytes.store(state_bytes, Relaxed);
        self.exemption.follow(state_bytes - details.queued_bytes);
    }

    /// Whether the client has yet to give a password that is needed now.
    #[inline]
    pub(crate) fn needs_auth(&self, view: &View) -> bool {
        !self.is_authenticated && !view.users.default_user().is_open()
    }

    /// The `client-output-buffer-limit` of a session's class.
    #[inline]
    pub(crate) fn output_limit<'a>(&self, view: &'a View) -> &'a OutputBufferLimit {
        let limits = &view.config.client_output_buffer_limit;
        // A replica's limit applies to how far it is behind in the log, and a master is sent next to nothing.
        match self.caller.flags {
            flags if flags.contains(CallerFlags::SUBSCRIBED) => &limits.pubsub,
            flags if flags.intersects(CallerFlags::REPLICA | CallerFlags::REPLAYED) => &NO_LIMIT,
            _ if self.needs_auth(view) => &UNAUTHENTICATED_LIMIT,
            _ => &limits.normal,
        }
    }

    /// Writes the confirmation of a change, with how many subscriptions of that family are left.
    pub fn confirm(&self, reply: &mut Reply, command: &str, kind: Kind, name: Option<&[u8]>) {
        let count = |kind| self.subscriptions[kind].len();
        reply.push(3);
        reply.bulk(command);
        reply.bulk_or_null(name);
        reply.integer(match kind {
            Kind::ShardChannel => count(kind),
            Kind::Channel | Kind::Pattern => count(Kind::Channel) + count(Kind::Pattern),
        });
    }

    /// Whether this user may have all of the session's subscriptions.
    pub(crate) fn may_stay_subscribed(&self, user: &User) -> bool {
        let allows =
            |kind| self.subscriptions[kind].iter().all(|it| user.allows_channel(it, kind == Kind::Pattern));
        Kind::ALL.into_iter().all(allows)
    }

    /// Whether the client is on this host, by loopback or a Unix socket.
    pub fn is_local(&self) -> bool {
        self.info.endpoints.is_local
    }

    #[cold]
    pub(crate) fn turn_away_http(&mut self) {
        static LAST_WARNING: AtomicI64 = AtomicI64::new(0);
        let minute = clock::unix_ms() / 60_000;
        if LAST_WARNING.swap(minute, Relaxed) != minute {
            tracing::warn!(
                "closing a client that speaks HTTP: a web page may be trying to send commands to this port"
            );
        }
        self.is_quitting = true;
    }
}

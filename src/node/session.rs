//! A connection's state, as commands see and change it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::commands::transaction::{Transaction, Watch};
use super::pubsub::{Kind, Subscriptions};
use super::replication::{Announced, Feed, LastWrite, MasterLink};
use super::tracking::Tracker;
use super::{ClientCard, Shard};
use crate::command::{Caller, CallerFlags};
use crate::memory::Exemption;
use crate::replication::LogTicket;
use crate::store::Db;

pub struct Session {
    pub caller: Caller,
    pub card: Arc<ClientCard>,
    pub is_authenticated: bool,
    pub transaction: Option<Transaction>,
    pub watch: Watch,
    pub subscriptions: Subscriptions,
    pub tracking: Option<Box<Tracker>>,
    pub reply_mode: ReplyMode,
    pub(super) last_write: LastWrite,
    /// The ticket of its latest write, which that of the next must follow.
    ticket: Option<LogTicket>,
    /// What its subscriptions take, here and in the node's tables.
    pub(super) subscription_bytes: usize,
    /// Of its names, watched keys, subscriptions and tracking prefixes.
    exemption: Exemption,
    /// Set on a replica's connection to its master.
    pub(super) link: Option<Box<MasterLink>>,
    /// Set on a master's connection from a replica: the first before it asks for the stream, the second after.
    pub(super) announced: Option<Box<Announced>>,
    pub(super) feed: Option<Box<Feed>>,
    /// Nothing more is read, and the connection closes once its replies have left.
    pub is_quitting: bool,
    /// Counts [`Session::park`] calls, so that a late answer to an earlier one is told apart.
    pub(super) parkings: u64,
    /// It is parked in `WAIT`, which may never end.
    pub(super) awaits_replicas: bool,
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

impl Session {
    pub(super) fn new(card: Arc<ClientCard>) -> Session {
        Session {
            caller: Caller { client: card.client, ..Caller::default() },
            card,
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
            announced: None,
            feed: None,
            is_quitting: false,
            parkings: 0,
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
    pub(super) fn continue_under(&mut self, ticket: &LogTicket) {
        if let Some(earlier) = self.ticket.replace(ticket.clone()) {
            ticket.follow(&earlier);
        }
    }

    /// The ticket of the connection's latest write, unless that is in the log.
    #[inline]
    pub(super) fn unwritten_ticket(&mut self) -> Option<&LogTicket> {
        self.ticket.take_if(|ticket| ticket.is_written());
        self.ticket.as_ref()
    }

    /// Whether the `timeout` directive applies to it.
    pub(super) fn may_time_out(&self) -> bool {
        !self.is_replayed()
            && !self
                .caller
                .flags
                .intersects(CallerFlags::SUBSCRIBED | CallerFlags::MONITORING | CallerFlags::REPLICA)
    }

    /// Gives up all that the session holds elsewhere in the node: for `RESET`, and when the connection closes.
    pub fn release(&mut self, shard: &mut Shard, db: &mut Db) {
        self.discard_transaction(shard, db);
        self.unsubscribe_from_all(shard);
        self.set_tracking(shard.node, None);
        self.set_monitoring(shard, false);
        if let Some(feed) = self.feed.take() {
            feed.end(shard.node);
        }
    }

    /// Brings the client's card up to date. Runs after every command that has the session.
    pub(super) fn describe(&self) {
        let mut details = self.card.details.lock();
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
        self.card.state_bytes.store(state_bytes, Relaxed);
        self.exemption.follow(state_bytes - details.queued_bytes);
    }
}

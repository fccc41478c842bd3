//! The state machine's core: it takes events, runs the timers and reviews what has changed.
//!
//! Each rule of the protocol is in a file of its own, as further methods of [`Cluster`].

mod addresses;
mod admin;
mod claims;
mod election;
mod failure;
mod freshness;
mod gossip;
mod handover;
mod lease;
mod links;
mod manual;
mod membership;
mod migration;
mod orphans;
mod outbox;
mod receive;
mod recovery;
mod view;
mod vote;

use std::collections::BTreeMap;

pub use admin::{Refusal, Reset};
pub use manual::FailoverMode;
pub use view::{LinkInfo, Traffic};

use super::message::Traits;
use super::node::{Health, ME, Nodes, Place};
use super::nodes_conf::Vars;
use super::{
    Data, Event, Millis, NodeId, Now, ReplicationLinks, SavedState, Settings, SlotMove, Status, Time,
};
use crate::base::slot::Slot;

/// One node's part in the cluster protocol.
pub struct Cluster {
    settings: Settings,
    rng: fastrand::Rng,
    now: Now,
    started: Time,

    nodes: Nodes,
    moves: BTreeMap<Slot, SlotMove>,
    migrations: migration::Migrations,
    /// Slots that no other node's claim wins until this time. See [`Cluster::reserve_slots`].
    reserved: Option<(super::SlotSet, Time)>,
    vars: Vars,

    links: links::Links,
    membership: membership::Membership,
    outbox: outbox::Outbox,
    traffic: Traffic,

    next_tick: Time,
    next_sweep: Time,
    next_review: Time,
    last_review: Time,

    /// The findings of the last review.
    status: Status,
    lease: Time,
    suspects: Vec<NodeId>,

    data: Data,
    replication: ReplicationLinks,
    offset_at_start: Option<u64>,
    /// An operator put the loaded files there, so no replica's data counts as newer.
    prefers_own_data: bool,
    /// When this node last had its shard's newest data: as a linked replica, or as the master.
    last_current: Option<Time>,
    /// When this replica's master was last known to be linked to it and to have a majority.
    last_confirmed: Option<Time>,
    /// When this process last ran again after being frozen.
    thawed_at: Option<Time>,
    ip_is_confirmed: bool,
    /// The other nodes have yet to hear of a change in this one.
    has_changed: bool,
    stalled: bool,
    next_resignation: Time,
    recovery: Option<recovery::Recovery>,
    election: election::Election,
    manual: Option<manual::Manual>,
    handover: Option<handover::Handover>,
    orphan: Option<orphans::Orphan>,
}

const TICK: Millis = 100;
const SWEEP: Millis = 1000;

/// A review looks at every node, so in a large cluster each this many nodes put a millisecond between two.
const NODES_PER_REVIEW_MILLI: usize = 50;

impl Cluster {
    pub fn new(saved: SavedState, settings: Settings, rng: fastrand::Rng, now: Now) -> Cluster {
        let SavedState { nodes, moves, migrations, vars } = saved;
        let recovery = nodes[ME].is_voter().then_some(recovery::Recovery::Asking);
        let mut cluster = Cluster {
            settings,
            rng,
            now,
            started: now.time,
            nodes,
            moves,
            migrations: migration::Migrations::restored(migrations),
            reserved: None,
            vars,
            links: links::Links::default(),
            membership: membership::Membership::default(),
            outbox: outbox::Outbox::default(),
            traffic: Traffic::default(),
            next_tick: now.time,
            next_sweep: now.time,
            next_review: now.time,
            last_review: now.time,
            status: if recovery.is_some() { Status::Withholding } else { Status::Down },
            lease: Time::default(),
            suspects: Vec::new(),
            data: Data { loading: true, ..Data::default() },
            replication: ReplicationLinks::default(),
            offset_at_start: None,
            prefers_own_data: false,
            last_current: None,
            last_confirmed: None,
            thawed_at: None,
            ip_is_confirmed: false,
            has_changed: false,
            stalled: false,
            next_resignation: now.time,
            recovery,
            election: election::Election::default(),
            manual: None,
            handover: None,
            orphan: None,
        };
        cluster.assume_forgotten_past();
        cluster.announce_settings();
        cluster.commit();
        cluster
    }

    /// Makes up, on the safe side, what the file does not record about the other nodes.
    fn assume_forgotten_past(&mut self) {
        let (now, timeout, rejoin_delay) = (self.now.time, self.timeout(), self.rejoin_delay());
        for place in self.nodes.other_places() {
            if let Some(master) = self.nodes.master_of(place) {
                self.nodes[master].wants_replica = true;
            }
            let node = &mut self.nodes[place];
            node.ballot.believed_from = now + rejoin_delay;
            if node.has_failed() {
                node.health = Health::Failed { since: now };
            } else {
                node.ballot.promised_until = now + timeout;
            }
        }
        if let Some(master) = self.nodes.master_of(ME) {
            self.nodes[master].wants_replica = true;
        }
    }

    /// Takes an event. Afterwards, [`poll`](Cluster::poll) until there is nothing left to do.
    pub fn handle(&mut self, event: Event, data: Data, now: Now) {
        self.advance(data, now);
        match event {
            Event::Wake => {}
            Event::Connected(link) => self.on_connected(link),
            Event::Refused(link) => self.on_closed(link, true),
            Event::Closed(link) => self.on_closed(link, false),
            Event::Received(link, message) => self.receive(link, *message),
            Event::Saved => self.outbox.on_saved(),
            Event::Resolved(node, ips) => self.on_resolved(node, &ips),
            Event::WritesPaused => self.on_writes_paused(),
            Event::Stalled(stalled) => self.on_stalled(stalled),
            Event::Leave => self.begin_handover(),
            Event::Stay => self.cancel_handover(),
        }
        if self.next_tick <= now.time {
            self.tick();
        }
        if self.next_review <= now.time {
            self.review();
        }
    }

    /// When to send [`Event::Wake`], unless another event comes first.
    pub fn next_wake(&self) -> Time {
        self.next_tick.min(self.next_review)
    }

    /// Applies changed directives.
    pub fn configure(&mut self, settings: Settings) {
        if self.settings != settings {
            self.settings = settings;
            self.announce_settings();
            self.commit();
            self.spread_soon();
            self.review();
        }
    }

    fn announce_settings(&mut self) {
        let myself = &mut self.nodes[ME];
        let ip = self.settings.address.ip.or(myself.address.ip);
        myself.address = super::Address { ip, ..self.settings.address };
        myself.names = self.settings.names.clone();
        myself.no_failover = self.settings.replica_no_failover;
        myself.traits.get_or_insert(Traits::LOADING);
    }

    fn advance(&mut self, data: Data, now: Now) {
        self.now = now;
        // While this process was frozen it could not hear answers, so that time counts against nobody.
        let lateness = now.time.since(self.next_tick);
        if lateness > self.timeout() / 4 {
            for node in self.nodes.all_mut() {
                node.contact.waiting_since =
                    node.contact.waiting_since.map(|since| now.time.min(since + lateness));
            }
            (self.next_tick, self.thawed_at) = (now.time, Some(now.time));
        }
        self.observe(data);
    }

    fn tick(&mut self) {
        let now = self.now.time;
        self.next_tick = now + TICK.min(self.timeout() / 5).max(5);
        let sweep = self.next_sweep <= now;
        if sweep {
            self.next_sweep = now + SWEEP;
            self.close_idle_links();
            self.enforce_bans();
        }
        self.tend_handshakes();
        self.tend_links();
        if sweep || self.membership.has_news(now) {
            self.ping_at_random();
        }
        self.ping_the_unheard();
        if std::mem::take(&mut self.has_changed) {
            self.announce_to(|_| true);
        }
        self.adopt_orphan();
        self.review_now();
    }

    /// Draws the consequences of the present state. Each part says when it wants to look again.
    fn review(&mut self) {
        (self.next_review, self.last_review) = (Time::NEVER, self.now.time);
        self.follow_masters_master();
        self.review_health();
        self.review_manual_failover();
        self.review_election();
        self.review_lease();
        self.review_recovery();
        self.review_handover();
        self.review_migrations();
        self.review_traits();
        self.review_resignation();
        self.review_status();
    }

    fn review_by(&mut self, time: Time) {
        self.next_review = self.next_review.min(time);
    }

    fn review_now(&mut self) {
        self.review_by(self.now.time);
    }

    fn review_soon(&mut self) {
        self.review_by(self.last_review + (self.nodes.all().len() / NODES_PER_REVIEW_MILLI) as Millis);
    }

    /// Notes a change that must be on disk before anybody learns of it.
    fn commit(&mut self) {
        self.outbox.save_before_acting();
        self.outbox.reroute();
        self.review_now();
    }

    /// Notes a change in what is known of others, which they would tell again after a crash.
    fn note_change(&mut self) {
        self.outbox.save();
        self.outbox.reroute();
        self.review_soon();
    }

    fn timeout(&self) -> Millis {
        self.settings.node_timeout
    }

    /// The master of this node's shard: its master, or itself.
    fn shard_master(&self) -> Place {
        self.nodes.master_of(ME).unwrap_or(ME)
    }

    /// How many voters make a majority.
    fn quorum(&self) -> usize {
        self.nodes.all().iter().filter(|node| node.is_voter()).count() / 2 + 1
    }
}

//! The shard loop.
//!
//! A turn fetches what the sockets and the other cores have sent, runs the ordered work that was waiting for this
//! shard's keyspace, and only then the requests just received. So no request overtakes work that its client could
//! already know of.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Node;
use super::connection::{Connection, Seat};
use super::forward::Outbox;
use super::loans::{Loans, SlotJob};
use super::part::Part;
use super::stats::ShardStats;
use super::status::{View, store_settings};
use super::timers::Timers;
use crate::command::ClientRef;
use crate::replication::LogTicket;
use crate::runtime::stopwatch::Stopwatch;
use crate::runtime::{Buffer, DataRing, SocketId, Spinner, Stream, clock};
use crate::store::{Db, Keyspace, ShardId, ShardSet};

/// How often a shard does its housekeeping, and the longest it sleeps.
const TICK: Duration = Duration::from_millis(100);
/// A step of active expiry looks at about this many keys, in a few hundred microseconds.
const SWEEP_EFFORT: usize = 2048;

pub(super) type Job = Box<dyn FnOnce(&mut Shard, &mut Db) + Send>;

pub(super) enum Message {
    Ordered(Ordered),
    /// A part that this shard sent, with its replies.
    Answered(Box<Part>),
    Lent {
        loan: u64,
        keyspace: Box<Keyspace>,
    },
    /// This shard's keyspace, back from a loan.
    Returned(Box<Keyspace>),
    Adopt(socket2::Socket),
    /// A connection that comes from another core.
    TakeIn(Stream, Box<Connection>),
    /// A blocked client has been served.
    Wake(ClientRef),
    Run(Job),
}

/// Work that needs this shard's keyspace. It runs in order of arrival, and all shards agree on that order.
pub(super) enum Ordered {
    Part(Box<Part>),
    Lend { borrower: ShardId, loan: u64 },
    Job(SlotJob),
}

/// One shard core's state. Methods that run commands also take the core's [`Db`], which holds keyspaces only
/// while they are in use.
pub struct Shard {
    pub node: &'static Node,
    pub id: ShardId,
    pub view: View,
    pub stats: &'static ShardStats,
    pub(super) ring: DataRing,
    pub(super) names: crate::command::NameCache,
    pub(super) seats: Vec<Seat>,
    pub(super) arrivals: VecDeque<(SocketId, Buffer)>,
    /// Input has been fetched since the inbox was, so it must not overtake what is there.
    has_late_arrivals: bool,
    pub(super) woken: VecDeque<SocketId>,
    pub(super) flush_due: Vec<SocketId>,
    /// Connections whose replies wait for the log or the disk.
    pub(super) holding: Vec<SocketId>,
    /// Connections from replicas.
    pub(super) feeds: Vec<ClientRef>,
    /// Connections to look at again when the node's status changes.
    pub(super) paused: Vec<ClientRef>,
    /// This shard's keyspace, unless it is lent or in use.
    pub(super) home: Option<Box<Keyspace>>,
    pub(super) ordered: VecDeque<Ordered>,
    pub(super) outbox: Outbox,
    pub(super) loans: Loans,
    pub(super) tickets: super::tickets::Tickets,
    pub(super) timers: Timers,
    /// `None` before the first script, and while one runs.
    pub(super) engine: Option<Box<crate::script::Engine>>,
    pub(super) audience: super::pushes::Audience,
    /// The shards on which a connection's request may run here and now.
    pub(super) in_hand: ShardSet,
    /// The log or the delivery of pushes cannot keep up, so writes wait.
    pub(super) is_congested: bool,
    pub(super) fence: super::fence::Fence,
    pub(super) ticks: usize,
    /// Requests since the last one that was counted for its slot.
    pub(super) unsampled: u32,
    /// Read it before a command unless that follows another at once.
    pub(super) stopwatch: Stopwatch,
    pub(super) room: super::eviction::Room,
    /// What this shard's clients held when `maxmemory-clients` was last looked at.
    pub(super) client_bytes_checked: u64,
    mail: Vec<Message>,
    jobs: VecDeque<Job>,
    next_tick: Instant,
    next_sweep: Instant,
}

impl Shard {
    pub(super) fn new(node: &'static Node, keyspace: Box<Keyspace>, ring: DataRing) -> Shard {
        Shard {
            node,
            id: keyspace.shard,
            view: View::of(node),
            stats: &node.shards[keyspace.shard.index()].stats,
            ring,
            names: Default::default(),
            seats: Vec::new(),
            arrivals: VecDeque::new(),
            has_late_arrivals: false,
            woken: VecDeque::new(),
            flush_due: Vec::new(),
            holding: Vec::new(),
            feeds: Vec::new(),
            paused: Vec::new(),
            home: Some(keyspace),
            ordered: VecDeque::new(),
            outbox: Outbox::new(node.shards.len()),
            loans: Loans::default(),
            tickets: Default::default(),
            timers: Timers::default(),
            engine: None,
            audience: Default::default(),
            in_hand: ShardSet::EMPTY,
            is_congested: false,
            fence: Default::default(),
            ticks: 0,
            unsampled: 0,
            stopwatch: Stopwatch::default(),
            room: Default::default(),
            client_bytes_checked: 0,
            mail: Vec::new(),
            jobs: VecDeque::new(),
            next_tick: Instant::now(),
            next_sweep: Instant::now(),
        }
    }

    pub(super) async fn run(mut self) {
        let (mut db, mut spinner) = (self.empty_db(), Spinner::default());
        let inbox = &self.node.shards[self.id.index()].inbox;
        loop {
            self.turn(&mut db);
            let mut patience = self.patience();
            let spin = patience.min(Duration::from_micros(self.view.config.spin_before_sleep));
            if !self.ring.has_submissions()
                && spinner.finds_work(spin, || self.ring.has_work() || inbox.is_flagged())
            {
                patience = Duration::ZERO;
            }
            let sleeps = !patience.is_zero() && inbox.prepare_to_sleep();
            self.ring.turn(if sleeps { patience } else { Duration::ZERO }).await;
            if !patience.is_zero() {
                inbox.stop_sleeping();
            }
        }
    }

    /// Keeps this core's connections going from inside a script that has run too long. Commands that need the
    /// shards in `Status::busy` are refused; all else that needs a keyspace or a job on this core waits.
    pub fn serve_while_busy(&mut self) {
        let mut db = self.empty_db();
        self.ring.enter(Duration::ZERO);
        self.stats.turns.add(1);
        self.take_events(&mut db);
        self.take_mail(&mut db);
        self.give_up_blocked_loans();
        self.refuse_parts_if_busy(&mut db);
        self.in_hand = ShardSet::EMPTY;
        self.serve_connections(&mut db);
        self.send_outbox();
        self.flush_connections(&mut db);
    }

    /// Keeps output going from inside a script that is not yet refusing clients, since what other shards acknowledge
    /// must reach the replicas that this core feeds. Requests wait.
    pub(super) fn send_during_script(&mut self) {
        let mut db = self.empty_db();
        db.now = clock::unix_ms();
        self.ring.enter(Duration::ZERO);
        self.take_events(&mut db);
        (self.in_hand, self.has_late_arrivals) = (ShardSet::EMPTY, true);
        self.flush_connections(&mut db);
    }

    /// A `Db` with nothing in hand.
    pub fn empty_db(&self) -> Db {
        let mut db = Db::new(self.view.placement.clone(), store_settings(&self.view.config));
        db.touched.enabled = self.view.status.is_tracking;
        db
    }

    fn turn(&mut self, db: &mut Db) {
        self.stats.turns.add(1);
        self.take_events(db);
        // The second round runs what the first sent to this very shard, before the replies are flushed.
        for _ in 0..2 {
            self.take_mail(db);
            self.run_jobs(db);
            self.run_ordered(db);
            self.run_local(db);
            if !self.send_outbox() {
                break;
            }
        }
        self.flush_connections(db);
        crate::memory::settle();
    }

    /// How long the shard may sleep if nothing arrives.
    fn patience(&self) -> Duration {
        let has_ordered_work = self.home.is_some() && !self.ordered.is_empty() || self.loans.has_work();
        if has_ordered_work || !self.woken.is_empty() || !self.arrivals.is_empty() || !self.jobs.is_empty() {
            return Duration::ZERO;
        }
        let sweep = self.home.as_ref().map(|_| self.next_sweep);
        let due = [self.timers.next_due(), sweep].into_iter().flatten().fold(self.next_tick, Instant::min);
        due.saturating_duration_since(Instant::now())
    }

    fn take_mail(&mut self, db: &mut Db) {
        let mut mail = std::mem::take(&mut self.mail);
        self.node.shards[self.id.index()].inbox.receive(&mut mail);
        self.has_late_arrivals = false;
        self.renew_view(db);
        self.check_lease(db);
        db.now = clock::unix_ms();
        for message in mail.drain(..) {
            match message {
                Message::Ordered(work) => self.ordered.push_back(work),
                Message::Answered(part) => self.take_answers(db, part),
                Message::Lent { loan, keyspace } => self.take_lent(loan, keyspace),
                Message::Returned(keyspace) => self.home = Some(keyspace),
                Message::Adopt(socket) => self.welcome(db, socket),
                Message::TakeIn(stream, connection) => self.take_in(db, stream, connection),
                Message::Wake(client) => self.wake(client),
                Message::Run(job) => self.jobs.push_back(job),
            }
        }
        self.mail = mail;
        if self.has_letters() {
            self.deliver_letters(db);
        }
        let is_congested =
            self.view.status.is_logging && self.node.log.is_congested() || self.node.congestion.exists();
        if std::mem::replace(&mut self.is_congested, is_congested) && !is_congested {
            self.wake_paused();
        }
    }

    fn run_jobs(&mut self, db: &mut Db) {
        for _ in 0..self.jobs.len() {
            let Some(job) = self.jobs.pop_front() else { break };
            job(self, db);
        }
        let now = Instant::now();
        while let Some(job) = self.timers.take_due(now) {
            job(self, db);
        }
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            self.tend_sockets(db);
            self.tend_figures(db);
            self.tend_memory(db);
            self.collect_freed();
            self.evict_clients(db);
        }
    }

    fn run_ordered(&mut self, db: &mut Db) {
        self.give_up_blocked_loans();
        loop {
            self.run_complete_loans(db);
            if self.home.is_none() {
                return self.refuse_parts_if_busy(db);
            }
            match self.ordered.pop_front() {
                Some(Ordered::Part(part)) => self.run_part(db, part),
                Some(Ordered::Lend { borrower, loan }) => self.lend(borrower, loan),
                Some(Ordered::Job(job)) => self.run_slot_job(db, job),
                None => return,
            }
        }
    }

    /// Runs this core's own requests and housekeeping, on its keyspace if no other work is in line for it.
    fn run_local(&mut self, db: &mut Db) {
        let is_sweep_due = self.home.is_some() && Instant::now() >= self.next_sweep;
        if self.arrivals.is_empty() && self.woken.is_empty() && !is_sweep_due {
            return;
        }
        if self.home.is_some() && self.ordered.is_empty() && !self.has_late_arrivals {
            self.with_home(db, None, |shard, db| {
                shard.serve_connections(db);
                if is_sweep_due && !shard.in_hand.is_empty() {
                    shard.sweep(db);
                }
            });
        } else {
            self.with_held(db, None, Shard::serve_connections);
            if is_sweep_due {
                self.next_sweep = Instant::now() + TICK;
                self.borrow(ShardSet::of(self.id), Shard::sweep);
            }
        }
    }

    /// A step of active expiry. Steps that find little to delete take a small share of the core.
    fn sweep(&mut self, db: &mut Db) {
        let (started, expired_before) = (Instant::now(), db.counters.expired);
        db.on_expiry = self.view.on_expiry;
        let goes_on = !self.view.status.expires_only_lazily && db.sweep_expired(self.id, SWEEP_EFFORT);
        let is_fruitful = db.counters.expired - expired_before > SWEEP_EFFORT as u64 / 64;
        let rest_factor = if is_fruitful { 2 } else { 20 } / self.view.config.active_expire_effort;
        let took = started.elapsed();
        self.stats.expiry_micros.add(took.as_micros() as u64);
        self.note_latency("expire-cycle", took);
        self.next_sweep = if goes_on { Instant::now() + took * rest_factor } else { started + TICK };
        self.after_command(db);
    }

    /// Runs `work` with this shard's keyspace, which must be at home, in hand.
    pub(super) fn with_home(
        &mut self,
        db: &mut Db,
        ticket: Option<LogTicket>,
        work: impl FnOnce(&mut Shard, &mut Db),
    ) {
        db.hold(self.home.take().expect("the keyspace is at home"));
        self.with_held(db, ticket, work);
        self.home = db.release(self.id);
    }

    /// Runs `work` on the keyspaces in `db`, and then hands its effects to the log and its figures to the node.
    /// Only forwarded requests come with a `ticket`.
    pub(super) fn with_held(
        &mut self,
        db: &mut Db,
        ticket: Option<LogTicket>,
        work: impl FnOnce(&mut Shard, &mut Db),
    ) {
        self.renew_view(db);
        self.in_hand = db.held();
        db.hidden.clone_from(&self.view.hidden);
        db.now = clock::unix_ms();
        let outer = self.begin_batch(db, ticket);
        work(self, db);
        self.in_hand = ShardSet::EMPTY;
        // First, so that whoever sees the log's new end finds the figures that go with it.
        self.publish_figures(db);
        self.end_batch(db, outer);
    }

    /// For a job that is about to tell another thread that it is done, and may have moved keys without any command.
    pub(super) fn publish_job(&self, db: &mut Db) {
        db.keyspaces().for_each(Keyspace::publish_sizes);
        self.publish_figures(db);
    }

    /// Makes what the commands so far have done visible in the node's statistics.
    pub fn publish_figures(&self, db: &mut Db) {
        let counters = std::mem::take(&mut db.counters);
        self.stats.hits.add(counters.hits);
        self.stats.misses.add(counters.misses);
        if counters.changes + counters.expired > 0 {
            self.stats.expired.add(counters.expired);
            self.stats.changes.add(counters.changes);
            db.keyspaces().for_each(Keyspace::publish_sizes);
        }
    }

    /// Fetches what other cores have published, if anything.
    #[inline]
    pub fn renew_view(&mut self, db: &mut Db) {
        if self.view.generation != self.node.generation.get() {
            self.replace_view(db);
        }
    }

    #[cold]
    fn replace_view(&mut self, db: &mut Db) {
        let old = std::mem::replace(&mut self.view, View::of(self.node));
        db.settings = store_settings(&self.view.config);
        db.placement = self.view.placement.clone();
        db.touched.enabled = self.view.status.is_tracking;
        db.hidden.clone_from(&self.view.hidden);
        if !Arc::ptr_eq(&old.status, &self.view.status)
            || !Arc::ptr_eq(&old.config, &self.view.config)
            || old.has_holds
        {
            self.wake_paused();
            self.loans.retry_deferred();
        }
    }
}

//! Borrows other shards' keyspaces for work that spans them.
//!
//! A request for a loan enters all its shards' orders in one step, and each lends its keyspace when it gets there.
//! As all shards agree on the order, the earliest loan can always be completed, so loans cannot deadlock.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;

use super::shard::{Message, Ordered};
use super::timers::LocalJob;
use super::{Node, Shard};
use crate::command::ClientRef;
use crate::runtime::Inbox;
use crate::slot::Slot;
use crate::store::{Db, Keyspace, ShardId, ShardSet};

#[derive(Default)]
pub(super) struct Loans {
    /// One loan serves all of a turn's clients that need one.
    wanted: Loan,
    /// A job has a loan to itself, so that no effects but its own are missing from the log when it runs.
    wanted_for_jobs: Vec<Loan>,
    requested: BTreeMap<u64, Loan>,
    complete: Vec<Loan>,
    /// Those that a script which has run too long would keep from completing. They are asked for after it.
    deferred: Vec<Loan>,
    count: u64,
}

#[derive(Default)]
struct Loan {
    shards: ShardSet,
    #[expect(clippy::vec_box, reason = "a keyspace travels between cores as a pointer")]
    keyspaces: Vec<Box<Keyspace>>,
    clients: Vec<ClientRef>,
    job: Option<LocalJob>,
}

/// A job that follows its slot to whichever shard has it.
pub(super) struct SlotJob {
    slot: Slot,
    run: super::shard::Job,
}

impl Loans {
    pub fn want(&mut self, shards: ShardSet, client: ClientRef) {
        self.want_for_waiters(shards);
        self.wanted.clients.push(client);
    }

    /// Every loan ends by serving the waiters of its keyspaces.
    pub fn want_for_waiters(&mut self, shards: ShardSet) {
        self.wanted.shards = self.wanted.shards.union(shards);
    }

    pub fn retry_deferred(&mut self) {
        self.wanted_for_jobs.splice(..0, self.deferred.drain(..));
    }

    /// Takes every client off the loan it waits for.
    pub fn take_clients(&mut self, into: &mut Vec<ClientRef>) {
        let waiting =
            [&mut self.complete, &mut self.deferred, &mut self.wanted_for_jobs].into_iter().flatten();
        let loans = self.requested.values_mut().chain(waiting).chain([&mut self.wanted]);
        loans.for_each(|loan| into.append(&mut loan.clients));
    }

    pub fn has_work(&self) -> bool {
        !self.complete.is_empty() || !self.wanted.shards.is_empty() || !self.wanted_for_jobs.is_empty()
    }
}

impl Shard {
    /// Runs `job` on this core with these shards, at least one, in hand.
    ///
    /// With all of them it is a barrier: the log then ends exactly with what has run before the job.
    pub fn borrow(&mut self, shards: ShardSet, job: impl FnOnce(&mut Shard, &mut Db) + 'static) {
        self.loans.wanted_for_jobs.push(Loan { shards, job: Some(Box::new(job)), ..Loan::default() });
    }

    /// Runs `job` with a slot in hand: at once if it is, or else on the core that has it.
    pub fn at_slot(
        &mut self,
        db: &mut Db,
        slot: Slot,
        job: impl FnOnce(&mut Shard, &mut Db) + Send + 'static,
    ) {
        if db.held().contains(db.placement.owner(slot)) {
            job(self, db);
        } else {
            self.send_slot_job(SlotJob { slot, run: Box::new(job) });
        }
    }

    fn send_slot_job(&mut self, job: SlotJob) {
        let inbox = &self.node.shards[self.view.placement.owner(job.slot).index()].inbox;
        inbox.send(Message::Ordered(Ordered::Job(job)));
    }

    pub(super) fn run_slot_job(&mut self, db: &mut Db, job: SlotJob) {
        self.with_home(db, None, |shard, db| {
            if db.placement.owner(job.slot) != shard.id {
                return shard.send_slot_job(job);
            }
            shard.prepare_for_job(db);
            (job.run)(shard, db);
            shard.after_command(db);
        });
    }

    /// Says whether one of the loans includes this shard.
    pub(super) fn request_loans(&mut self) -> bool {
        let for_clients =
            (!self.loans.wanted.shards.is_empty()).then(|| std::mem::take(&mut self.loans.wanted));
        let mut includes_self = false;
        for loan in for_clients.into_iter().chain(std::mem::take(&mut self.loans.wanted_for_jobs)) {
            if self.is_loan_blocked(loan.shards) {
                self.loans.deferred.push(loan);
                continue;
            }
            self.loans.count += 1;
            let lend = || Message::Ordered(Ordered::Lend { borrower: self.id, loan: self.loans.count });
            let letters = loan.shards.iter().map(|owner| (&self.node.shards[owner.index()].inbox, lend()));
            Inbox::send_together(letters, |_| {});
            includes_self |= loan.shards.contains(self.id);
            self.stats.loans.add(1);
            self.loans.requested.insert(self.loans.count, loan);
        }
        includes_self
    }

    /// Whether a loan of these shards would leave some of them idle until a script that has run too long ends.
    #[inline]
    pub(super) fn is_loan_blocked(&self, shards: ShardSet) -> bool {
        let busy = self.view.status.busy;
        !busy.is_empty()
            && shards != ShardSet::of(self.id)
            && shards.iter().chain([self.id]).any(|shard| busy.contains(shard))
    }

    /// Sends back what such loans have gathered, so that those shards can go on.
    #[inline]
    pub(super) fn give_up_blocked_loans(&mut self) {
        if self.view.status.busy.is_empty() {
            return;
        }
        let mut requested = std::mem::take(&mut self.loans.requested);
        let mut complete = std::mem::take(&mut self.loans.complete);
        let mut blocked: Vec<_> = complete.extract_if(.., |loan| self.is_loan_blocked(loan.shards)).collect();
        blocked.extend(requested.extract_if(.., |_, loan| self.is_loan_blocked(loan.shards)).map(|it| it.1));
        (self.loans.requested, self.loans.complete) = (requested, complete);
        for mut loan in blocked {
            loan.keyspaces.drain(..).for_each(|keyspace| self.give_back(keyspace));
            self.loans.deferred.push(loan);
        }
    }

    pub(super) fn take_lent(&mut self, id: u64, keyspace: Box<Keyspace>) {
        let Some(loan) = self.loans.requested.get_mut(&id) else { return self.give_back(keyspace) };
        loan.keyspaces.push(keyspace);
        if loan.keyspaces.len() == loan.shards.len() {
            self.loans.complete.extend(self.loans.requested.remove(&id));
        }
    }

    fn give_back(&mut self, keyspace: Box<Keyspace>) {
        if keyspace.shard == self.id {
            self.home = Some(keyspace);
        } else {
            self.node.shards[keyspace.shard.index()].inbox.send(Message::Returned(keyspace));
        }
    }

    pub(super) fn lend(&mut self, borrower: ShardId, loan: u64) {
        let keyspace = self.home.take().expect("ordered work waits for the keyspace to be at home");
        if borrower == self.id {
            self.take_lent(loan, keyspace);
        } else {
            self.node.shards[borrower.index()].inbox.send(Message::Lent { loan, keyspace });
        }
    }

    pub(super) fn run_complete_loans(&mut self, db: &mut Db) {
        while let Some(loan) = self.loans.complete.pop() {
            loan.keyspaces.into_iter().for_each(|keyspace| db.hold(keyspace));
            self.with_held(db, None, |shard, db| {
                shard.prepare_for_job(db);
                if let Some(job) = loan.job {
                    job(shard, db);
                    db.keyspaces().for_each(Keyspace::publish_sizes);
                }
                shard.after_command(db);
                loan.clients.into_iter().for_each(|client| shard.serve_with_loan(db, client));
            });
            loan.shards.iter().filter_map(|owner| db.release(owner)).for_each(|it| self.give_back(it));
        }
    }

    /// Clears what the last command left set in `db`.
    fn prepare_for_job(&self, db: &mut Db) {
        (db.selected, db.on_expiry, db.records_access, db.counts_lookups) =
            (0, self.view.on_expiry, true, false);
    }
}

impl Node {
    /// Runs `job` with all shards in hand, after every request that was admitted before this call.
    ///
    /// After a change of status, this is how to know that no command admitted under the old one is still to run.
    pub fn quiesce(&'static self, job: impl FnOnce(&mut Shard, &mut Db) + Send + 'static) {
        let countdown = Arc::new((AtomicUsize::new(self.shards.len()), Mutex::new(Some(job))));
        for shard in self.all_shards().iter() {
            let countdown = countdown.clone();
            self.post(shard, move |shard, db| {
                shard.send_outbox();
                shard.renew_view(db);
                if countdown.0.fetch_sub(1, SeqCst) == 1
                    && let Some(job) = countdown.1.lock().take()
                {
                    shard.borrow(self.all_shards(), job);
                }
            });
        }
    }

    /// As [`Node::quiesce`], and blocks until the job has run. Not for the cores, only for other threads.
    pub fn with_all_shards<R: Send + 'static>(
        &'static self,
        job: impl FnOnce(&mut Shard, &mut Db) -> R + Send + 'static,
    ) -> R {
        let (answer, answered) = mpsc::sync_channel(1);
        self.quiesce(move |shard, db| {
            let result = job(shard, db);
            shard.publish_job(db);
            shard.once_logged(move || drop(answer.send(result)));
        });
        answered.recv().expect("shards run as long as the process")
    }

    /// Blocks until the requests that have been forwarded so far have run or been refused, and their replies have
    /// reached their connections. Unlike a barrier, it also gets past a script that has run too long.
    pub(super) fn wait_for_turns(&self) {
        // One whole turn of every shard sends the requests, another the replies, and a third takes those in.
        for shard in std::iter::repeat_n(self.all_shards(), 3).flat_map(ShardSet::iter) {
            let turns = &self.shards[shard.index()].stats.turns;
            let before = turns.get();
            while turns.get() < before + 2 {
                self.wake(shard);
                std::thread::sleep(Duration::from_micros(200));
            }
        }
    }

    /// As [`Node::with_all_shards`], but gives up, with `None`, behind a script that may never end.
    pub fn with_all_shards_unless_busy<R: Send + 'static>(
        &'static self,
        job: impl FnOnce(&mut Shard, &mut Db) -> R + Send + 'static,
    ) -> Option<R> {
        const LOOK_PERIOD: Duration = Duration::from_millis(10);
        let (answer, answered) = mpsc::sync_channel(1);
        let job = Arc::new(Mutex::new(Some(job)));
        let queued = job.clone();
        self.quiesce(move |shard, db| {
            let job = queued.lock().take();
            job.into_iter().for_each(|job| drop(answer.send(job(shard, db))));
        });
        loop {
            if let Ok(result) = answered.recv_timeout(LOOK_PERIOD) {
                return Some(result);
            }
            if !self.status().busy.is_empty() && job.lock().take().is_some() {
                return None;
            }
        }
    }
}

//! The shard loop.
//!
//! A turn fetches what the sockets and the other cores have sent, runs the ordered work that was waiting for this
//! shard's keyspace, and only then the requests just received. So no request overtakes work that its client could
//! already know of.

use std::time::{Duration, Instant};

use super::sockets;
use crate::base::slot::Slot;
use crate::engine::context::{Job, Shard};
use crate::engine::features::{
    affinity, after_command, client_memory, compaction, diagnostics, eviction, expiry, fence, idle_claims,
    pushes,
};
use crate::engine::mesh::message::{Message, Ordered};
use crate::engine::mesh::tasks::TICK;
use crate::engine::request::{forward, requests};
use crate::engine::work::{batch, loans, send};
use crate::runtime::{Spinner, clock};
use crate::store::{Db, Keyspace, ShardSet};

pub(crate) async fn run(shard: &mut Shard) {
    let (mut db, mut spinner) = (shard.empty_db(), Spinner::default());
    let inbox = &shard.handle().inbox;
    loop {
        turn(shard, &mut db);
        let mut timeout = sleep_timeout(shard);
        let spin = timeout.min(Duration::from_micros(shard.view.config.spin_before_sleep));
        if !shard.clients.ring.has_submissions()
            && spinner.finds_work(spin, || shard.clients.ring.has_work() || inbox.is_flagged())
        {
            timeout = Duration::ZERO;
        }
        let sleeps = !timeout.is_zero() && inbox.prepare_to_sleep();
        shard.clients.ring.turn(if sleeps { timeout } else { Duration::ZERO }).await;
        if !timeout.is_zero() {
            inbox.stop_sleeping();
        }
    }
}

/// Keeps this core's connections going from inside a script that has run too long. Commands that need the
/// shards in `Status::busy` are refused; all else that needs a keyspace or a job on this core waits.
pub(super) fn serve_while_busy(shard: &mut Shard) {
    let mut db = shard.empty_db();
    shard.clients.ring.enter(Duration::ZERO);
    shard.stats.turns.add(1);
    sockets::take_events(shard, &mut db);
    take_mail(shard, &mut db);
    loans::give_up_blocked_loans(shard);
    forward::refuse_batches_if_busy(shard, &mut db);
    shard.mesh.held = ShardSet::EMPTY;
    requests::serve_connections(shard, &mut db);
    send::send_outbox(shard);
    sockets::flush_connections(shard, &mut db);
}

/// Keeps output going from inside a script that is not yet refusing clients, since what other shards acknowledge
/// must reach the replicas that this core feeds. Requests wait.
pub(super) fn send_during_script(shard: &mut Shard) {
    let mut db = shard.empty_db();
    db.now = clock::unix_ms();
    shard.clients.ring.enter(Duration::ZERO);
    sockets::take_events(shard, &mut db);
    (shard.mesh.held, shard.clients.has_late_arrivals) = (ShardSet::EMPTY, true);
    sockets::flush_connections(shard, &mut db);
}

fn turn(shard: &mut Shard, db: &mut Db) {
    shard.stats.turns.add(1);
    sockets::take_events(shard, db);
    // The second round runs what the first sent to this very shard, before the replies are flushed.
    for _ in 0..2 {
        take_mail(shard, db);
        run_jobs(shard, db);
        run_ordered(shard, db);
        run_local(shard, db);
        if !send::send_outbox(shard) {
            break;
        }
    }
    sockets::flush_connections(shard, db);
    crate::memory::settle();
}

/// How long the shard may sleep if nothing arrives.
fn sleep_timeout(shard: &Shard) -> Duration {
    let has_requests = shard.clients.sockets.woken_count() > 0 || !shard.clients.arrivals.is_empty();
    if shard.mesh.has_work() || has_requests || shard.tasks.job_count() > 0 {
        return Duration::ZERO;
    }
    shard.tasks.next_due(shard.mesh.home.is_some()).saturating_duration_since(Instant::now())
}

fn take_mail(shard: &mut Shard, db: &mut Db) {
    let mut mail = std::mem::take(&mut shard.mesh.mail);
    shard.handle().inbox.receive(&mut mail);
    shard.clients.has_late_arrivals = false;
    shard.renew_view(db);
    fence::check_lease(shard, db);
    db.now = clock::unix_ms();
    for message in mail.drain(..) {
        match message {
            Message::Ordered(work) => shard.mesh.ordered.push_back(work),
            Message::Answered(batch) => forward::take_answers(shard, db, batch),
            Message::Lent { loan, keyspace } => loans::take_lent(shard, loan, keyspace),
            Message::Returned(keyspace) => shard.mesh.home = Some(keyspace),
            Message::Adopt(socket) => sockets::welcome(shard, db, socket),
            Message::TakeIn(stream, connection) => affinity::take_in(shard, db, stream, connection),
            Message::Wake(client) => shard.wake(client),
            Message::Run(job) => shard.tasks.push_job(job),
        }
    }
    shard.mesh.mail = mail;
    if shard.has_pending_pushes() {
        pushes::deliver_pushes(shard, db);
    }
    let is_congested = shard.view.status.is_logging && shard.node.log.is_congested()
        || shard.node.pubsub.congestion.exists();
    if std::mem::replace(&mut shard.gate.is_congested, is_congested) && !is_congested {
        shard.wake_paused();
    }
}

fn run_jobs(shard: &mut Shard, db: &mut Db) {
    for _ in 0..shard.tasks.job_count() {
        let Some(job) = shard.tasks.pop_job() else { break };
        job(shard, db);
    }
    let now = Instant::now();
    while let Some(job) = shard.tasks.pop_due_timer(now) {
        job(shard, db);
    }
    if shard.tasks.begin_tick(now) {
        sockets::sockets_cron(shard, db);
        diagnostics::stats_cron(shard, db);
        eviction::eviction_cron(shard, db);
        idle_claims::claims_cron(shard);
        compaction::collect_freed(shard);
        client_memory::evict_clients(shard, db);
    }
}

fn run_ordered(shard: &mut Shard, db: &mut Db) {
    loans::give_up_blocked_loans(shard);
    loop {
        run_complete_loans(shard, db);
        if shard.mesh.home.is_none() {
            return forward::refuse_batches_if_busy(shard, db);
        }
        match shard.mesh.ordered.pop_front() {
            Some(Ordered::Batch(batch)) => forward::run_batch(shard, db, batch),
            Some(Ordered::Lend { borrower, loan }) => loans::lend(shard, borrower, loan),
            Some(Ordered::AtSlot(slot, job)) => run_slot_job(shard, db, slot, job),
            None => return,
        }
    }
}

/// Runs this core's own requests and housekeeping, on its keyspace if no other work is in line for it.
fn run_local(shard: &mut Shard, db: &mut Db) {
    let is_sweep_due = shard.mesh.home.is_some() && shard.tasks.is_sweep_due();
    if shard.clients.arrivals.is_empty() && shard.clients.sockets.woken_count() == 0 && !is_sweep_due {
        return;
    }
    if shard.mesh.home.is_some() && shard.mesh.ordered.is_empty() && !shard.clients.has_late_arrivals {
        batch::with_home(shard, db, None, |shard, db| {
            requests::serve_connections(shard, db);
            if is_sweep_due && !shard.mesh.held.is_empty() {
                expiry::sweep(shard, db);
            }
        });
    } else {
        batch::with_held(shard, db, None, requests::serve_connections);
        if is_sweep_due {
            shard.tasks.sweep_at(Instant::now() + TICK);
            shard.borrow(ShardSet::of(shard.id), expiry::sweep);
        }
    }
}

fn run_slot_job(shard: &mut Shard, db: &mut Db, slot: Slot, job: Job) {
    batch::with_home(shard, db, None, |shard, db| {
        if db.placement.owner(slot) != shard.id {
            return loans::send_slot_job(shard, slot, job);
        }
        prepare_for_job(shard, db);
        job(shard, db);
        after_command::after_command(shard, db);
    });
}

fn run_complete_loans(shard: &mut Shard, db: &mut Db) {
    while let Some(loan) = shard.mesh.loans.pop_complete() {
        loan.keyspaces.into_iter().for_each(|keyspace| db.hold(keyspace));
        batch::with_held(shard, db, None, |shard, db| {
            prepare_for_job(shard, db);
            if let Some(job) = loan.job {
                job(shard, db);
                db.keyspaces().for_each(Keyspace::publish_sizes);
            }
            after_command::after_command(shard, db);
            loan.clients.into_iter().for_each(|client| requests::serve_with_loan(shard, db, client));
        });
        loan.shards.iter().filter_map(|owner| db.release(owner)).for_each(|it| loans::give_back(shard, it));
    }
}

/// Clears what the last command left set in `db`.
fn prepare_for_job(shard: &Shard, db: &mut Db) {
    (db.selected, db.on_expiry, db.records_access, db.counts_lookups) =
        (0, shard.view.on_expiry, true, false);
}

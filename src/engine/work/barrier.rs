//! Waiting until the requests under way have run, and running a job while every shard stands still.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;

use super::{batch, send, tickets};
use crate::base::slot::Slot;
use crate::engine::context::{Node, Shard};
use crate::store::{Db, ShardSet};

/// Runs `job` with every shard's keyspace held, after every request that was admitted before this call.
///
/// After a change of status, this is how to know that no command admitted under the old one is still to run.
pub(crate) fn quiesce(node: &'static Node, job: impl FnOnce(&mut Shard, &mut Db) + Send + 'static) {
    let countdown = Arc::new((AtomicUsize::new(node.shards.len()), Mutex::new(Some(job))));
    for shard in node.all_shards().iter() {
        let countdown = countdown.clone();
        node.post(shard, move |shard, db| {
            send::send_outbox(shard);
            shard.renew_view(db);
            if countdown.0.fetch_sub(1, SeqCst) == 1
                && let Some(job) = countdown.1.lock().take()
            {
                shard.borrow(node.all_shards(), job);
            }
        });
    }
}

/// As [`quiesce`], and blocks until the job has run. Not for the cores, only for other threads.
pub(crate) fn with_all_shards<R: Send + 'static>(
    node: &'static Node,
    job: impl FnOnce(&mut Shard, &mut Db) -> R + Send + 'static,
) -> R {
    let (answer, answered) = mpsc::sync_channel(1);
    quiesce(node, move |shard, db| {
        let result = job(shard, db);
        batch::publish_job(shard, db);
        tickets::once_logged(shard, move || drop(answer.send(result)));
    });
    answered.recv().expect("shards run as long as the process")
}

/// Blocks until the requests that have been forwarded so far have run or been refused, and their replies have
/// reached their connections. Unlike a barrier, it also gets past a script that has run too long.
pub(crate) fn wait_for_turns(node: &Node) {
    // One whole turn of every shard sends the requests, another the replies, and a third takes those in.
    for shard in std::iter::repeat_n(node.all_shards(), 3).flat_map(ShardSet::iter) {
        let turns = &node.shards[shard.index()].stats.turns;
        let before = turns.get();
        while turns.get() < before + 2 {
            node.wake(shard);
            std::thread::sleep(Duration::from_micros(200));
        }
    }
}

/// As [`with_all_shards`], but gives up, with `None`, behind a script that may never end.
pub(crate) fn with_all_shards_unless_busy<R: Send + 'static>(
    node: &'static Node,
    job: impl FnOnce(&mut Shard, &mut Db) -> R + Send + 'static,
) -> Option<R> {
    const LOOK_PERIOD: Duration = Duration::from_millis(10);
    let (answer, answered) = mpsc::sync_channel(1);
    let job = Arc::new(Mutex::new(Some(job)));
    let queued = job.clone();
    quiesce(node, move |shard, db| {
        let job = queued.lock().take();
        job.into_iter().for_each(|job| drop(answer.send(job(shard, db))));
    });
    loop {
        if let Ok(result) = answered.recv_timeout(LOOK_PERIOD) {
            return Some(result);
        }
        if !node.status().busy.is_empty() && job.lock().take().is_some() {
            return None;
        }
    }
}

/// Runs `job` with a slot's keyspace held, or with all of them for `None`, and blocks until it has. Not for the cores.
pub(crate) fn with_slot<R: Send + 'static>(
    node: &'static Node,
    slot: Option<Slot>,
    job: impl FnOnce(&mut Shard, &mut Db) -> R + Send + 'static,
) -> R {
    let Some(slot) = slot else { return with_all_shards(node, job) };
    let (answer, answered) = mpsc::sync_channel(1);
    node.post(node.published.placement.get().owner(slot), move |shard, db| {
        super::loans::at_slot(shard, db, slot, move |shard, db| {
            let result = job(shard, db);
            tickets::once_logged(shard, move || drop(answer.send(result)));
        });
    });
    answered.recv().expect("shards run as long as the process")
}

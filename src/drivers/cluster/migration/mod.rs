//! Moving data to other nodes: keys with `MIGRATE`, and whole slots with `CLUSTER MIGRATESLOTS`.
//!
//! Whatever waits for another node has a thread of its own, which gives the shards short jobs. The commands that
//! concern the moving data meanwhile wait at admission, behind a [`Hold`]. The rules of the hand-over are the
//! cluster's state machine's.

pub(crate) mod changes;
pub(crate) mod clear;
pub(crate) mod commands;
pub(crate) mod connections;
pub(crate) mod copies;
pub(crate) mod encode;
pub(crate) mod export;
pub(crate) mod hold;
pub(crate) mod import;
pub(crate) mod jobs;
pub(crate) mod keys;
pub(crate) mod lost_slots;
pub(crate) mod migrate;
pub(crate) mod slot_stats;

use std::sync::{Arc, mpsc};

use parking_lot::Mutex;

use self::connections::Cache;
use self::jobs::Job;
use crate::base::slot::Slot;
use crate::drivers::cluster::bus::Bus;
use crate::drivers::control;
use crate::engine::context::{Node, Shard};
use crate::engine::work::{barrier, loans, tickets};
use crate::store::Db;

#[derive(Default)]
pub struct Migrations {
    /// The newest first.
    jobs: Mutex<Vec<Arc<Job>>>,
    connections: Cache,
}

impl Migrations {
    /// The connections that `MIGRATE` keeps open for its next use.
    pub fn cached_connections(&self) -> usize {
        self.connections.len()
    }
}

/// Runs `job` with a slot in hand, or without one with all shards, and blocks until it has. Not for the cores.
pub(crate) fn with_slot<R: Send + 'static>(
    node: &'static Node,
    slot: Option<Slot>,
    job: impl FnOnce(&mut Shard, &mut Db) -> R + Send + 'static,
) -> R {
    let Some(slot) = slot else { return barrier::with_all_shards(node, job) };
    let (answer, answered) = mpsc::sync_channel(1);
    node.post(node.published.placement.get().owner(slot), move |shard, db| {
        loans::at_slot(shard, db, slot, move |shard, db| {
            let result = job(shard, db);
            tickets::once_logged(shard, move || drop(answer.send(result)));
        });
    });
    answered.recv().expect("shards run as long as the process")
}

/// Runs `job` on the cluster bus, and blocks until it has. Not for the cores.
pub(crate) fn with_bus<R: Send + 'static>(
    node: &Node,
    job: impl FnOnce(&mut Bus) -> R + Send + 'static,
) -> R {
    control::ask_control(node, |control| control.with_bus(job)).expect("slots migrate only in cluster mode")
}

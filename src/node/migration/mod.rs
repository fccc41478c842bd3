//! Moving data to other nodes: keys with `MIGRATE`, and whole slots with `CLUSTER MIGRATESLOTS`.
//!
//! Whatever waits for another node has a thread of its own, which gives the shards short jobs. The commands that
//! concern the moving data meanwhile wait at admission, behind a [`Hold`]. The rules of the hand-over are the
//! cluster's state machine's.

mod changes;
mod clear;
pub(super) mod commands;
mod connections;
mod copies;
mod encode;
mod export;
mod hold;
mod import;
mod jobs;
mod keys;
mod lost_slots;
pub(super) mod migrate;
pub(super) mod slot_stats;

use std::sync::{Arc, mpsc};

pub(super) use clear::clear_slots;
pub use hold::Hold;
pub(super) use jobs::{adopt_migrations, end_job};
pub(super) use lost_slots::check_lost_slots;
use parking_lot::Mutex;

use super::bus::Bus;
use super::{Node, Shard};
use crate::slot::Slot;
use crate::store::Db;

#[derive(Default)]
pub struct Migrations {
    /// The newest first.
    jobs: Mutex<Vec<Arc<jobs::Job>>>,
    connections: connections::Cache,
}

impl Migrations {
    /// The connections that `MIGRATE` keeps open for its next use.
    pub fn cached_connections(&self) -> usize {
        self.connections.len()
    }
}

/// Runs `job` with a slot in hand, or without one with all shards, and blocks until it has. Not for the cores.
fn with_slot<R: Send + 'static>(
    node: &'static Node,
    slot: Option<Slot>,
    job: impl FnOnce(&mut Shard, &mut Db) -> R + Send + 'static,
) -> R {
    let Some(slot) = slot else { return node.with_all_shards(job) };
    let (answer, answered) = mpsc::sync_channel(1);
    node.post(node.placement.get().owner(slot), move |shard, db| {
        shard.at_slot(db, slot, move |shard, db| {
            let result = job(shard, db);
            shard.once_logged(move || drop(answer.send(result)));
        });
    });
    answered.recv().expect("shards run as long as the process")
}

/// Runs `job` on the cluster bus, and blocks until it has. Not for the cores.
fn with_bus<R: Send + 'static>(node: &Node, job: impl FnOnce(&mut Bus) -> R + Send + 'static) -> R {
    node.ask_control(|control| control.with_bus(job)).expect("slots migrate only in cluster mode")
}

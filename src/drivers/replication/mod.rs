//! Carries out the actions of replication's state machine, and tells it what happens on links.
//!
//! Both ends of a running link are connections on a shard's ring. What takes long and may block, opening a link or
//! writing a snapshot for replicas, has a thread of its own.

mod actions;
pub(crate) mod commands;
mod dialects;
pub(crate) mod feed;
mod full_sync;
pub(crate) mod info;
mod link;
mod master;
mod sentinels;
mod wait;
mod wire;

use crate::cluster::{ReplicationLinks, Restored};
use crate::engine::context::Node;
use crate::engine::work::{barrier, replication};
use crate::persistence::rdb::Header;
use crate::replication::machine::{Event, Stage};
use crate::replication::{Offset, Position};

/// What elections need to know of this node's data.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Summary {
    pub offset: Offset,
    pub link_is_up: bool,
}

/// Has the machine's actions carried out from now on. It comes before any thread could give the machine an event.
pub(crate) fn attach(node: &'static Node) {
    node.replication.set_driver(move |state| actions::carry_out(node, state));
}

/// Goes on from the position of the loaded files, and follows the configured master. It comes before loading ends.
pub(crate) fn start(node: &'static Node, loaded: Option<&Header>) {
    let config = node.config();
    let has_aof = config.appendonly && node.persistence.restored() != Restored::Nothing;
    let is_authoritative = has_aof || node.persistence.is_restored_by_operator();
    replication::notify(node, Event::Loaded { is_authoritative });
    let restored =
        loaded.and_then(Position::of).filter(|position| usize::from(position.db) < config.database_count());
    if let Some(position) = restored {
        replication::start_logging(node);
        barrier::with_all_shards(node, move |_, _| replication::notify(node, Event::Restored(position)));
    }
    if let Some((host, port)) = config.replicaof.clone() {
        replication::notify(node, Event::Follow { host, port });
    }
}

/// The link also counts as up once after the first sync with a master, even if it has closed again since.
pub(crate) fn summary_for_cluster(node: &Node) -> Summary {
    let mut machine = replication::lock(node);
    let has_just_synced = machine.has_unreported_sync();
    if has_just_synced {
        machine.notify(Event::SyncReported);
    }
    let offset = node.log.end();
    Summary { offset, link_is_up: has_just_synced || machine.is_link_working(offset) }
}

pub(crate) fn replication_links(node: &Node) -> ReplicationLinks {
    let machine = replication::lock(node);
    ReplicationLinks {
        replicas: machine.replicas().len(),
        online_replicas: machine.replicas_in(Stage::Online).count(),
        master_lost_data: machine.master_lost_data(),
        is_at_failed_write: machine.is_at_failed_write(node.log.end()),
    }
}

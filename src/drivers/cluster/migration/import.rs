//! The target's side of an atomic migration: `CLUSTER SYNCSLOTS`, which the source sends around the data.
//!
//! The data itself is ordinary commands, which `BEGIN` lets this connection run on the hidden slots. So it reaches
//! the replicas, the append-only log and any snapshot as other writes do.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use crate::base::slot::Slot;
use crate::cluster::migration::{MigrationId, Obstacle, parse_slots};
use crate::cluster::{Cluster, NodeId, SlotSet};
use crate::command::{Call, CallerFlags, ClientRef, Error, Result};
use crate::drivers::cluster::arguments::require_cluster;
use crate::drivers::cluster::copies::{self, Copies};
use crate::drivers::cluster::jobs::{Job, State, unix_seconds};
use crate::drivers::cluster::{bus, clear};
use crate::engine::connection::session::Session;
use crate::engine::context::{Node, Shard};
use crate::engine::features::waiting;
use crate::engine::state::peer_migrations;
use crate::engine::work::barrier::with_slot;

/// How long `BEGIN` waits for this node's view to catch up with the source's, or for an earlier attempt's keys to go.
const BEGIN_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(20);

/// `CLUSTER SYNCSLOTS <BEGIN name source-id slots | SYNC name | END name>`
pub(crate) fn sync_slots(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    if session.is_replayed() {
        peer_migrations::note_command(call.args);
        call.reply.ok();
        return Ok(());
    }
    require_cluster(call)?;
    let (args, node, client) = (call.args, shard.node, call.caller.client);
    if args.is(2, "establish") {
        return Err(Error::plain(
            "Ringshard imports slots atomically only from Ringshard: move them key by key",
        ));
    }
    if !call.caller.may_block() {
        return Err(Error::plain("CLUSTER SYNCSLOTS is not allowed in a transaction"));
    }
    let id = args.optional(3).and_then(NodeId::parse).ok_or(Error::Syntax)?;
    if args.is(2, "begin") && args.count() == 6 {
        let source = NodeId::parse(args.get(4)).ok_or(Error::Syntax)?;
        let slots = str::from_utf8(args.get(5)).ok().and_then(parse_slots).ok_or(Error::Syntax)?;
        return waiting::answer_in_background(shard, call, session, move |reply| {
            begin(node, client, id, source, slots).map(|()| reply.ok())
        });
    }
    let step = match args.count() {
        4 if args.is(2, "sync") => catch_up,
        4 if args.is(2, "end") => end,
        _ => return Err(Error::Syntax),
    };
    let job = Job::find(id).filter(|job| job.progress.lock().client == Some(client));
    let job = job.ok_or(Obstacle::Ended)?;
    job.progress.lock().last_heard = unix_seconds();
    waiting::answer_in_background(shard, call, session, move |reply| step(node, &job).map(|()| reply.ok()))
}

fn begin(node: &'static Node, client: ClientRef, id: MigrationId, source: NodeId, slots: SlotSet) -> Result {
    let started = Instant::now();
    let job = loop {
        let slots = slots.clone();
        let added = bus::ask(node, move |bus| {
            bus.cluster.begin_import(id, slots, source)?;
            Job::add(&bus.cluster, id).ok_or(Obstacle::Ended)
        });
        match added {
            Err(
                Obstacle::Busy(_) | Obstacle::NotTheirSlots | Obstacle::UnknownNode(_) | Obstacle::Unsure,
            ) if started.elapsed() < BEGIN_TIMEOUT => {}
            added => break added?,
        }
        std::thread::sleep(RETRY);
    };
    tracing::info!("importing {} slot(s) from node {source} as migration {id}", slots.len());
    tell_replicas(node, |_| Ok(()))?;
    // Keys that were left in the slots would otherwise come to life with them.
    clear::delete_keys(node, &slots, || job.is_stopped());
    let flushes = count_flushes(node);
    let mut progress = job.progress.lock();
    if progress.is_stopped {
        return Err(Obstacle::Ended.into());
    }
    (progress.client, progress.flushes) = (Some(client), flushes);
    node.post(client.shard, move |shard, _| {
        if let Some(connection) = shard.connection_mut(client) {
            connection.session.caller.flags |= CallerFlags::IMPORTS;
        }
    });
    Ok(())
}

fn catch_up(node: &'static Node, job: &Arc<Job>) -> Result {
    if count_flushes(node) != job.progress.lock().flushes {
        return Err(Error::plain("Data was flushed"));
    }
    let is_copied = copies::wait_for(node, Copies::ReplicasAndDisk, || job.is_stopped());
    if is_copied { Ok(()) } else { Err(Obstacle::Ended.into()) }
}

fn end(node: &'static Node, job: &Arc<Job>) -> Result {
    catch_up(node, job)?;
    let id = job.id;
    tell_replicas(node, move |cluster| cluster.complete_import(id))?;
    job.advance(State::Ready);
    Ok(())
}

/// Every keyspace has the same count, so any slot will do.
fn count_flushes(node: &'static Node) -> u64 {
    with_slot(node, Some(Slot::default()), |_, db| db.keyspace(Slot::default()).flushes)
}

/// Makes a change, and blocks until it is in effect here and on the replicas.
fn tell_replicas(
    node: &Node,
    change: impl FnOnce(&mut Cluster) -> std::result::Result<(), Obstacle> + Send + 'static,
) -> Result {
    let (answer, answered) = mpsc::sync_channel(1);
    bus::ask(node, move |bus| {
        change(&mut bus.cluster).map(|()| bus.once_shared(None, move |shared| drop(answer.send(shared))))
    })?;
    answered.recv().expect("the control core runs as long as the process")
}

impl From<Obstacle> for Error {
    fn from(obstacle: Obstacle) -> Error {
        Error::plain(obstacle.to_string())
    }
}

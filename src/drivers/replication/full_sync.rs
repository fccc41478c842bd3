//! The thread that streams one snapshot to all the replicas that are waiting for one.

use std::io;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::dialects;
use crate::base::random_id;
use crate::drivers::persistence;
use crate::drivers::persistence::snapshot::Snapshot;
use crate::engine::context::Node;
use crate::engine::state::snapshot_queue::SnapshotQueue;
use crate::engine::work::replication;
use crate::persistence::rdb::{Header, NewerKeys};
use crate::replication::Position;
use crate::replication::machine::{Event, Replica, Stage};

/// While every replica has stopped reading, they are looked at this often.
const POLL_PERIOD: Duration = Duration::from_millis(10);

/// A replica that gets this snapshot.
struct Recipient {
    replica: Replica,
    queue: Arc<SnapshotQueue>,
}

/// What has become of the replicas that were waiting at a snapshot's instant.
#[derive(Default)]
struct Enlisted {
    /// The RDB version that the recipients get, if there are any.
    version: Option<u16>,
    recipients: Vec<Recipient>,
    /// These go on waiting, since only a later release than they are known to be could hold the data.
    to_identify: Vec<Replica>,
}

pub(super) fn send_in_background(node: &'static Node) {
    let send = move || {
        send_snapshot(node);
        replication::notify(node, Event::SnapshotEnded);
    };
    if let Err(error) = crate::base::threads::spawn("full-sync", send) {
        tracing::warn!("cannot start a thread for a full sync: {error}");
        node.post_to_control(move || turn_away_waiting(node));
    }
}

fn turn_away_waiting(node: &Node) {
    let mut machine = replication::lock(node);
    let waiting: Vec<_> = machine.replicas_in(Stage::Waiting).map(|replica| replica.client).collect();
    for client in waiting {
        machine.state().abandon_snapshot(client);
        machine.notify(Event::ReplicaClosed(client));
    }
    machine.notify(Event::SnapshotEnded);
}

fn send_snapshot(node: &'static Node) {
    let (mut snapshot, Enlisted { version, recipients, to_identify }) =
        Snapshot::begin(node, None, move |_, db, header| {
            enlist_waiting(node, &NewerKeys::of_all(db), header)
        });
    match version {
        Some(version) => {
            snapshot.set_version(version);
            stream(node, snapshot, recipients);
        }
        None => drop(snapshot),
    }
    to_identify.iter().for_each(|replica| dialects::identify(node, replica));
}

fn stream(node: &'static Node, snapshot: Snapshot, recipients: Vec<Recipient>) {
    tracing::info!("streaming a snapshot to {} replica(s)", recipients.len());
    let (marked, measured) = recipients.into_iter().partition(|it| it.replica.options.takes_end_mark);
    let mut sink = Sink { node, marked, measured, kept: Vec::new() };
    let mark = random_id::random_id();
    sink.marked.iter().for_each(|it| it.queue.begin(format!("$EOF:{mark}\r\n")));
    let is_written = snapshot.write(&mut sink).is_ok();
    let all = || sink.marked.iter().chain(&sink.measured);
    if is_written && all().any(|it| !it.replica.options.wants_only_snapshot) {
        persistence::note_snapshot_sent(node);
    }
    sink.marked.iter().for_each(|it| it.queue.push(mark.clone().into()));
    for Recipient { queue, .. } in &sink.measured {
        queue.begin(format!("${}\r\n", sink.kept.iter().map(Bytes::len).sum::<usize>()));
        sink.kept.iter().for_each(|chunk| queue.push(chunk.clone()));
    }
    for Recipient { replica, queue } in all() {
        if is_written {
            queue.complete();
        } else {
            queue.abandon();
        }
        node.wake(replica.client.shard);
    }
}

/// At the snapshot's instant: starts the log there for each waiting replica that reads the same RDB version as the
/// first, and tells it so.
fn enlist_waiting(node: &'static Node, keys: &NewerKeys, header: &mut Header) -> Enlisted {
    let mut machine = replication::lock(node);
    let (mut enlisted, mut waiting) = (Enlisted::default(), Vec::new());
    for replica in machine.replicas_in(Stage::Waiting).cloned().collect::<Vec<_>>() {
        match replica.options.dialect.rdb_version(keys) {
            Ok(version) if version == *enlisted.version.get_or_insert(version) => waiting.push(replica),
            Ok(_) => {}
            Err(_) if replica.may_be_newer() => enlisted.to_identify.push(replica),
            Err(obstacle) => {
                dialects::refuse(node, &replica, &obstacle);
                machine.notify(Event::ReplicaClosed(replica.client));
            }
        }
    }
    // Read first, since the event has the log forget its database.
    let db = node.log.selected().unwrap_or(0);
    machine.notify(Event::SnapshotBeganFor(waiting.iter().map(|replica| replica.client).collect()));
    let position = Position { id: machine.ids().id.clone(), offset: node.log.end(), db };
    if Position::of(header).is_none() {
        position.write_to(header);
    }
    let enlist = |replica: Replica| {
        let (queue, shard) = (machine.state().snapshot_queue(replica.client), replica.client.shard);
        queue.set_reader(node.log.reader(position.offset, false, move || node.wake(shard)));
        if replica.knows_offsets {
            queue.push(format!("+FULLRESYNC {} {}\r\n", position.id, position.offset).into());
        }
        Recipient { replica, queue }
    };
    Enlisted { recipients: waiting.into_iter().map(enlist).collect(), ..enlisted }
}

struct Sink {
    node: &'static Node,
    /// The replicas that take a snapshot as it is written, up to an end mark.
    marked: Vec<Recipient>,
    /// The replicas that must be told its length first, and the snapshot so far, which is kept for them.
    measured: Vec<Recipient>,
    kept: Vec<Bytes>,
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // The slowest replica that is still moving sets the pace. A stopped one falls behind, up to its limit.
        loop {
            for recipients in [&mut self.marked, &mut self.measured] {
                recipients.retain(|it| !it.queue.is_abandoned());
            }
            if self.marked.is_empty() && self.measured.is_empty() {
                return Err(io::Error::other("every replica has gone"));
            }
            let ready = self.marked.iter().filter(|it| it.queue.wait_for_space()).count();
            if ready > 0 || !self.measured.is_empty() {
                break;
            }
            std::thread::sleep(POLL_PERIOD);
        }
        let chunk = Bytes::copy_from_slice(bytes);
        for Recipient { replica, queue } in &self.marked {
            queue.push(chunk.clone());
            self.node.wake(replica.client.shard);
        }
        self.kept.extend((!self.measured.is_empty()).then_some(chunk));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

//! The thread that streams one snapshot to all the replicas that are waiting for one.

use std::collections::VecDeque;
use std::io;
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use super::State;
use super::feed::{Replica, STALL_TIME, Stage};
use crate::drivers::persistence;
use crate::drivers::persistence::snapshot::Snapshot;
use crate::engine::context::Node;
use crate::engine::state::random_id;
use crate::persistence::rdb::Header;
use crate::replication::{LogReader, Position};
use crate::resp::Reply;

/// The snapshot is written this far ahead of a replica that keeps up.
const AHEAD_BYTES: usize = 4 << 20;
const POLL_PERIOD: Duration = Duration::from_millis(10);

/// A snapshot on its way from that thread to one replica's core.
#[derive(Default)]
pub(crate) struct Transfer {
    queue: Mutex<Queue>,
    has_room: Condvar,
}

#[derive(Default)]
struct Queue {
    chunks: VecDeque<Bytes>,
    len: usize,
    /// The log from the snapshot's instant on.
    reader: Option<LogReader>,
    /// Since when nothing has been taken although the queue is full.
    full_since: Option<Instant>,
    has_begun: bool,
    is_complete: bool,
    is_abandoned: bool,
}

impl Transfer {
    /// Whether the snapshot's own bytes have begun, among which nothing else may be sent.
    pub fn has_begun(&self) -> bool {
        self.queue.lock().has_begun
    }

    /// The bytes that are kept for this replica.
    pub fn lag(&self) -> u64 {
        let queue = self.queue.lock();
        queue.len.saturating_sub(2 * AHEAD_BYTES) as u64 + queue.reader.as_ref().map_or(0, LogReader::lag)
    }

    /// Moves about `room` bytes to `output`. After the last, it gives the reader of the log that follows.
    pub fn drain(&self, room: usize, output: &mut Reply) -> Result<Option<LogReader>, &'static str> {
        let mut queue = self.queue.lock();
        if queue.is_abandoned {
            return Err("its snapshot was given up");
        }
        let goal = output.len() + room;
        while let Some(chunk) = queue.chunks.pop_front_if(|_| output.len() < goal) {
            queue.len -= chunk.len();
            queue.full_since = None;
            output.raw_shared(&chunk);
        }
        if queue.len < AHEAD_BYTES / 2 {
            self.has_room.notify_one();
        }
        let is_sent = queue.is_complete && queue.chunks.is_empty();
        Ok(queue.reader.take_if(|_| is_sent))
    }

    pub fn abandon(&self) {
        *self.queue.lock() = Queue { is_abandoned: true, ..Queue::default() };
        self.has_room.notify_one();
    }

    fn push(&self, chunk: Bytes) {
        let mut queue = self.queue.lock();
        if !queue.is_abandoned {
            queue.len += chunk.len();
            queue.chunks.push_back(chunk);
        }
    }

    /// Waits for room, unless the replica has stopped. Says whether there is room.
    fn wait_for_room(&self) -> bool {
        let mut queue = self.queue.lock();
        while queue.len > AHEAD_BYTES {
            let deadline = *queue.full_since.get_or_insert_with(Instant::now) + STALL_TIME;
            if Instant::now() >= deadline {
                return false;
            }
            self.has_room.wait_until(&mut queue, deadline);
        }
        !queue.is_abandoned
    }
}

/// Sees to it that the waiting replicas get a snapshot.
pub(crate) fn schedule(node: &'static Node, state: &mut State) {
    state.want_log(node);
    if !std::mem::replace(&mut state.is_snapshot_scheduled, true)
        && let Err(error) = crate::base::threads::spawn("full-sync", move || serve_waiting_replicas(node))
    {
        tracing::warn!("cannot start a thread for a full sync: {error}");
        state.is_snapshot_scheduled = false;
        state.waiting().for_each(|replica| replica.transfer.abandon());
    }
}

impl State {
    fn waiting(&self) -> impl Iterator<Item = &Arc<Replica>> {
        self.replicas.iter().filter(|replica| replica.progress.lock().stage == Stage::Waiting)
    }
}

fn serve_waiting_replicas(node: &'static Node) {
    loop {
        let (config, mut state) = (node.config(), node.replication.state.lock());
        let Some(first_arrival) = state.waiting().map(|replica| replica.arrived).min() else {
            state.is_snapshot_scheduled = false;
            return;
        };
        let is_full = (1..=state.waiting().count()).contains(&config.repl_diskless_sync_max_replicas);
        drop(state);
        if is_full || first_arrival.elapsed() >= config.repl_diskless_sync_delay {
            send_snapshot(node);
        } else {
            std::thread::sleep(POLL_PERIOD);
        }
    }
}

fn send_snapshot(node: &'static Node) {
    let (snapshot, replicas) = Snapshot::begin(node, None, move |_, _, header| enlist_waiting(node, header));
    tracing::info!("streaming a snapshot to {} replica(s)", replicas.len());
    let (marked, measured) = replicas.into_iter().partition(|replica| replica.announced.takes_end_mark);
    let mut sink = Sink { node, marked, measured, kept: Vec::new() };
    let mark = random_id::random_id();
    for replica in &sink.marked {
        replica.transfer.queue.lock().has_begun = true;
        replica.transfer.push(format!("$EOF:{mark}\r\n").into());
    }
    let is_written = snapshot.write(&mut sink).is_ok();
    if is_written && sink.marked.iter().chain(&sink.measured).any(|it| !it.announced.wants_only_snapshot) {
        persistence::note_snapshot_sent(node);
    }
    sink.marked.iter().for_each(|replica| replica.transfer.push(mark.clone().into()));
    for replica in &sink.measured {
        replica.transfer.queue.lock().has_begun = true;
        replica.transfer.push(format!("${}\r\n", sink.kept.iter().map(Bytes::len).sum::<usize>()).into());
        sink.kept.iter().for_each(|chunk| replica.transfer.push(chunk.clone()));
    }
    for replica in sink.marked.iter().chain(&sink.measured) {
        if is_written {
            replica.transfer.queue.lock().is_complete = true;
        } else {
            replica.transfer.abandon();
        }
        node.wake(replica.client.shard);
    }
}

/// At the snapshot's instant: starts each waiting replica's log there, and tells it so.
fn enlist_waiting(node: &'static Node, header: &mut Header) -> Vec<Arc<Replica>> {
    let mut state = node.replication.state.lock();
    state.is_recorded = true;
    let Some(position) = state.position(node) else { return Vec::new() };
    if Position::of(header).is_none() {
        position.write_to(header);
    }
    // Some tools know nothing of the snapshot's `repl-stream-db`. A relayed stream cannot be added to.
    if !node.status().is_relaying {
        node.log.forget_selected();
    }
    let replicas: Vec<_> = state.waiting().cloned().collect();
    for replica in &replicas {
        let shard = replica.client.shard;
        replica.progress.lock().stage = Stage::Transferring;
        replica.transfer.queue.lock().reader =
            node.log.reader(position.offset, false, move || node.wake(shard));
        if replica.knows_offsets {
            replica.transfer.push(format!("+FULLRESYNC {} {}\r\n", position.id, position.offset).into());
        }
    }
    replicas
}

struct Sink {
    node: &'static Node,
    /// The replicas that take a snapshot as it is written, up to an end mark.
    marked: Vec<Arc<Replica>>,
    /// Those that must be told its length first, and what is kept for them.
    measured: Vec<Arc<Replica>>,
    kept: Vec<Bytes>,
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // The slowest replica that is still moving sets the pace. A stopped one falls behind, up to its limit.
        loop {
            for replicas in [&mut self.marked, &mut self.measured] {
                replicas.retain(|replica| !replica.transfer.queue.lock().is_abandoned);
            }
            if self.marked.is_empty() && self.measured.is_empty() {
                return Err(io::Error::other("every replica has gone"));
            }
            let with_room = self.marked.iter().filter(|replica| replica.transfer.wait_for_room()).count();
            if with_room > 0 || !self.measured.is_empty() {
                break;
            }
            std::thread::sleep(POLL_PERIOD);
        }
        let chunk = Bytes::copy_from_slice(bytes);
        for replica in &self.marked {
            replica.transfer.push(chunk.clone());
            self.node.wake(replica.client.shard);
        }
        self.kept.extend((!self.measured.is_empty()).then_some(chunk));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

//! A snapshot on its way from the thread that writes it to the core of one replica's connection.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use crate::replication::LogReader;
use crate::resp::Reply;

/// A replica that takes nothing and says nothing for this long counts as stopped.
pub(crate) const STALL_TIME: Duration = Duration::from_secs(3);
/// The snapshot is written this far ahead of a replica that keeps up.
const AHEAD_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(crate) struct SnapshotQueue {
    queue: Mutex<Queue>,
    has_space: Condvar,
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

impl SnapshotQueue {
    /// Sets the reader of the log that follows the snapshot.
    pub fn set_reader(&self, reader: Option<LogReader>) {
        self.queue.lock().reader = reader;
    }

    /// Queues the line that comes just before the snapshot's own bytes.
    pub fn begin(&self, line: String) {
        self.queue.lock().has_begun = true;
        self.push(line.into());
    }

    /// Whether the snapshot's own bytes have begun, among which nothing else may be sent.
    pub fn has_begun(&self) -> bool {
        self.queue.lock().has_begun
    }

    pub fn push(&self, chunk: Bytes) {
        let mut queue = self.queue.lock();
        if !queue.is_abandoned {
            queue.len += chunk.len();
            queue.chunks.push_back(chunk);
        }
    }

    /// Waits until the queue is no longer full, unless the replica has stopped. Says whether it takes more.
    pub fn wait_for_space(&self) -> bool {
        let mut queue = self.queue.lock();
        while queue.len > AHEAD_BYTES {
            let deadline = *queue.full_since.get_or_insert_with(Instant::now) + STALL_TIME;
            if Instant::now() >= deadline {
                return false;
            }
            self.has_space.wait_until(&mut queue, deadline);
        }
        !queue.is_abandoned
    }

    pub fn complete(&self) {
        self.queue.lock().is_complete = true;
    }

    pub fn abandon(&self) {
        *self.queue.lock() = Queue { is_abandoned: true, ..Queue::default() };
        self.has_space.notify_one();
    }

    pub fn is_abandoned(&self) -> bool {
        self.queue.lock().is_abandoned
    }

    /// How many bytes of snapshot and log are kept for this replica, beyond what one that keeps up needs.
    pub fn lag(&self) -> u64 {
        let queue = self.queue.lock();
        queue.len.saturating_sub(2 * AHEAD_BYTES) as u64 + queue.reader.as_ref().map_or(0, LogReader::lag)
    }

    /// Moves about `limit` bytes to `output`. After the last, it returns the reader of the log that follows.
    pub fn drain(&self, limit: usize, output: &mut Reply) -> Result<Option<LogReader>, &'static str> {
        let mut queue = self.queue.lock();
        if queue.is_abandoned {
            return Err("its snapshot was given up");
        }
        let goal = output.len() + limit;
        while let Some(chunk) = queue.chunks.pop_front_if(|_| output.len() < goal) {
            queue.len -= chunk.len();
            queue.full_since = None;
            output.raw_shared(&chunk);
        }
        if queue.len < AHEAD_BYTES / 2 {
            self.has_space.notify_one();
        }
        let is_sent = queue.is_complete && queue.chunks.is_empty();
        Ok(queue.reader.take_if(|_| is_sent))
    }
}

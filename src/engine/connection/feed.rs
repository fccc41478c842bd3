//! What a master's connection from a replica has beyond a client's: its place in the snapshot or the log.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::output_limit::SoftLimitTimer;
use crate::config::OutputBufferLimit;
use crate::engine::state::snapshot_queue::{STALL_TIME, SnapshotQueue};
use crate::replication::LogReader;
use crate::replication::dialect::{Dialect, Obstacle};
use crate::replication::machine::{ReplconfOptions, Replica};
use crate::replication::stream_check::StreamCheck;
use crate::resp::Reply;

/// So much output is made ready for a replica's socket at a time.
const WINDOW_BYTES: usize = 256 * 1024;
/// Beyond its limit, a replica that is working through a full sync may fall behind by the size of the data, or this.
const LEAST_SYNC_ALLOWANCE: u64 = 1 << 30;
/// A replica that waits for its snapshot is sent an empty line this often, so that it does not time out.
const NEWLINE_PERIOD: Duration = Duration::from_secs(1);

pub(crate) struct Feed {
    /// How the log calls the replica.
    name: String,
    options: ReplconfOptions,
    /// It asked with `PSYNC`, so it sends acknowledgements.
    knows_offsets: bool,
    snapshot: Arc<SnapshotQueue>,
    /// `None` until the snapshot has left.
    reader: Option<LogReader>,
    /// `None` for a replica that knows every command.
    check: Option<StreamCheck>,
    has_begun_probe: bool,
    /// A replica finds the end of a snapshot only if nothing follows it, so the log waits for its first `REPLCONF ACK`.
    awaits_first_ack: bool,
    /// How far it may fall behind beyond its limit, until it has caught up after a full sync.
    sync_allowance: u64,
    last_progress: Instant,
    last_unsent: usize,
    last_newline: Instant,
    soft_limit: SoftLimitTimer,
}

impl Feed {
    /// With a `reader` for a partial sync, and without one for a full sync.
    pub fn new(replica: &Replica, snapshot: Arc<SnapshotQueue>, reader: Option<LogReader>) -> Feed {
        let (now, is_full_sync) = (Instant::now(), reader.is_none());
        let sync_allowance = (crate::memory::used_bytes() as u64).max(LEAST_SYNC_ALLOWANCE);
        Feed {
            name: replica.to_string(),
            options: replica.options.clone(),
            knows_offsets: replica.knows_offsets,
            snapshot,
            reader,
            check: StreamCheck::new(replica.options.dialect),
            has_begun_probe: false,
            awaits_first_ack: is_full_sync && replica.options.takes_end_mark,
            sync_allowance: if is_full_sync { sync_allowance } else { 0 },
            last_progress: now,
            last_unsent: 0,
            last_newline: now,
            soft_limit: SoftLimitTimer::default(),
        }
    }

    pub fn options(&self) -> &ReplconfOptions {
        &self.options
    }

    /// Whether the snapshot has left, or none was needed.
    pub fn is_past_snapshot(&self) -> bool {
        self.reader.is_some()
    }

    pub fn note_ack(&mut self) {
        self.awaits_first_ack &= !self.is_past_snapshot();
    }

    /// What keeps the stream from going on, if the replica does not know its next command.
    pub fn obstacle(&self) -> Option<&Obstacle> {
        self.check.as_ref()?.obstacle()
    }

    pub fn set_dialect(&mut self, dialect: Dialect) {
        self.check.iter_mut().for_each(|check| check.set_dialect(dialect));
    }

    /// Says whether the replica has yet to be asked which release it is, and notes that it will be.
    pub fn begin_probe(&mut self) -> bool {
        !std::mem::replace(&mut self.has_begun_probe, true)
    }

    /// Adds what comes next to `output`, unless enough is `waiting` there. An error is the reason to drop the replica.
    pub fn fill(&mut self, output: &mut Reply, waiting: usize, now: Instant) -> Result<(), &'static str> {
        let limit = if self.obstacle().is_some() { 0 } else { WINDOW_BYTES.saturating_sub(waiting) };
        if let Some(reader) = &mut self.reader {
            if limit > 0 && !self.awaits_first_ack && reader.lag() > 0 {
                let take = |bytes: &[u8]| match &mut self.check {
                    Some(check) => check.push(bytes),
                    None => output.raw(bytes),
                };
                reader.read(limit, take).ok_or("this node took a full sync itself")?;
            }
            if let Some(check) = &mut self.check {
                check.release(|bytes| output.raw(bytes));
            }
            return Ok(());
        }
        if !self.snapshot.has_begun() && limit > 0 && now - self.last_newline > NEWLINE_PERIOD {
            self.last_newline = now;
            output.raw(b"\n");
        }
        self.reader = self.snapshot.drain(limit, output)?;
        Ok(())
    }

    /// Notes whether the replica is taking its output, given how much of that the ring has not sent.
    pub fn note_progress(&mut self, has_new_output: bool, unsent: usize, now: Instant) {
        if has_new_output || std::mem::replace(&mut self.last_unsent, unsent) != unsent {
            self.last_progress = now;
        }
    }

    /// An error is the reason to drop the replica, which has sent nothing for the time of `silence`.
    pub fn check_limits(
        &mut self,
        limit: &OutputBufferLimit,
        timeout: Duration,
        silence: Duration,
        now: Instant,
    ) -> Result<(), &'static str> {
        let idle = silence.min(now - self.last_progress);
        let (lag, large_command) = match &self.reader {
            Some(reader) => (reader.lag(), reader.large_command_ahead()),
            None => (self.snapshot.lag(), 0),
        };
        let is_streaming = self.reader.is_some() && !self.awaits_first_ack;
        if is_streaming && lag == 0 {
            self.sync_allowance = 0;
        }
        let is_acknowledging = is_streaming && self.knows_offsets;
        if is_acknowledging && silence > timeout || !is_streaming && idle > timeout {
            return Err("it was silent for longer than repl-timeout");
        }
        // A replica that is making progress is given the time to get through its sync, or one oversized command.
        let allowance = if idle < STALL_TIME { self.sync_allowance + large_command } else { 0 };
        if self.soft_limit.is_over(limit, lag.saturating_sub(allowance) as usize) {
            return Err("it is further behind than client-output-buffer-limit allows");
        }
        Ok(())
    }
}

impl fmt::Display for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

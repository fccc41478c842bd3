//! The logs of slow commands, large requests and large replies.

use std::collections::VecDeque;
use std::time::Duration;

use crate::config::{Config, NodeConfig};

#[derive(Default)]
pub struct Slowlog {
    entries: VecDeque<SlowCommand>,
    next_id: u64,
}

pub struct SlowCommand {
    pub id: u64,
    pub unix_seconds: u64,
    /// Microseconds or bytes.
    pub amount: u64,
    pub args: Vec<Vec<u8>>,
    pub address: String,
    pub client_name: String,
}

pub(crate) fn threshold(config: &Config) -> Option<Duration> {
    u64::try_from(config.slowlog_log_slower_than).ok().map(Duration::from_micros)
}

/// The most bytes that a request may have and not be logged.
pub(crate) fn large_request(config: &NodeConfig) -> usize {
    usize::try_from(config.commandlog_request_larger_than).unwrap_or(usize::MAX)
}

/// The most bytes that a reply may have and not be logged.
pub(crate) fn large_reply(config: &NodeConfig) -> usize {
    usize::try_from(config.commandlog_reply_larger_than).unwrap_or(usize::MAX)
}

#[derive(Clone, Copy)]
pub(crate) enum LogKind {
    Slow,
    LargeRequest,
    LargeReply,
}

impl LogKind {
    pub fn max_len(self, config: &NodeConfig) -> usize {
        match self {
            LogKind::Slow => config.slowlog_max_len,
            LogKind::LargeRequest => config.commandlog_large_request_max_len,
            LogKind::LargeReply => config.commandlog_large_reply_max_len,
        }
    }
}

impl Slowlog {
    /// The logged commands, newest first.
    pub fn entries(&self) -> &VecDeque<SlowCommand> {
        &self.entries
    }

    /// Logs a command, which `entry` makes from its id.
    pub fn add(&mut self, max_len: usize, entry: impl FnOnce(u64) -> SlowCommand) {
        self.entries.push_front(entry(self.next_id));
        self.entries.truncate(max_len);
        self.next_id += 1;
    }

    /// Empties the log. Ids go on from where they were.
    pub fn clear(&mut self) {
        self.entries = VecDeque::new();
    }
}

//! The slow log.

use std::collections::VecDeque;
use std::time::Duration;

use crate::config::Config;

#[derive(Default)]
pub struct Slowlog {
    entries: VecDeque<SlowCommand>,
    next_id: u64,
}

pub struct SlowCommand {
    pub id: u64,
    pub unix_seconds: u64,
    pub took: Duration,
    pub args: Vec<Vec<u8>>,
    pub address: String,
    pub client_name: String,
}

pub(crate) fn threshold(config: &Config) -> Option<Duration> {
    u64::try_from(config.slowlog_log_slower_than).ok().map(Duration::from_micros)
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

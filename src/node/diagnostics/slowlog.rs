//! The latest commands that ran for longer than `slowlog-log-slower-than`.

use std::collections::VecDeque;
use std::time::Duration;

use crate::command::Caller;
use crate::config::Config;
use crate::node::{Request, Shard};
use crate::runtime::clock;

const MAX_ARGS: usize = 32;
const MAX_ARG_BYTES: usize = 128;

#[derive(Default)]
pub struct Slowlog {
    /// Newest first.
    pub entries: VecDeque<SlowCommand>,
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

pub(super) fn threshold(config: &Config) -> Option<Duration> {
    u64::try_from(config.slowlog_log_slower_than).ok().map(Duration::from_micros)
}

impl Shard {
    pub(super) fn log_slow_command(&self, request: Request, caller: &Caller, took: Duration) {
        let count = request.args.count();
        let shown = if count > MAX_ARGS { MAX_ARGS - 1 } else { count };
        let mut args: Vec<Vec<u8>> = request.redacted().take(shown).map(shortened).collect();
        args.extend((shown < count).then(|| format!("... ({} more arguments)", count - shown).into_bytes()));
        let card = self.node.clients.get(caller.client.id);
        let address = card.as_ref().map_or("?:0".into(), |card| self.address(card.endpoints.peer));
        let client_name = card.and_then(|card| card.details.lock().name.clone()).unwrap_or_default();
        let unix_seconds = clock::unix_time().as_secs();

        let mut log = self.node.diagnostics.slowlog.lock();
        let id = log.next_id;
        log.next_id += 1;
        log.entries.push_front(SlowCommand { id, unix_seconds, took, args, address, client_name });
        log.entries.truncate(self.view.config.slowlog_max_len);
    }
}

fn shortened(arg: &[u8]) -> Vec<u8> {
    match arg.split_at_checked(MAX_ARG_BYTES) {
        Some((kept, rest @ [_, ..])) => {
            [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => arg.to_vec(),
    }
}

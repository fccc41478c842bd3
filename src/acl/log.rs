//! `ACL LOG`: the latest refusals, with repeats counted together.

use std::collections::{HashSet, VecDeque};

use super::Denial;

/// A refusal is counted with an equal one among the newest few, if that was seen within a minute.
const GROUPED_AMONG: usize = 10;
const GROUPED_WITHIN_MS: i64 = 60_000;
/// Names come from clients that may not even be authenticated.
const MAX_NAME_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub fn name(self) -> &'static str {
        match self {
            Reason::Auth => "auth",
            Reason::Command => "command",
            Reason::Key => "key",
            Reason::Channel => "channel",
        }
    }
}

impl From<Denial> for Reason {
    fn from(denial: Denial) -> Reason {
        match denial {
            Denial::Command => Reason::Command,
            Denial::Key(_) => Reason::Key,
            Denial::Channel(_) => Reason::Channel,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Context {
    TopLevel,
    Transaction,
    Script,
}

impl Context {
    pub fn name(self) -> &'static str {
        match self {
            Context::TopLevel => "toplevel",
            Context::Transaction => "multi",
            Context::Script => "lua",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub reason: Reason,
    pub context: Context,
    /// The command, key or channel.
    pub object: Vec<u8>,
    pub user: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub refusal: Refusal,
    pub id: u64,
    pub count: u64,
    /// The latest client, as `CLIENT INFO` shows it.
    pub client: Vec<u8>,
    pub created_ms: i64,
    pub updated_ms: i64,
}

#[derive(Debug, Default)]
pub struct Log {
    /// Newest first.
    pub entries: VecDeque<Entry>,
    /// How many refusals there were, by [`Reason`].
    pub totals: [u64; 4],
    /// How many more were for a database.
    pub(crate) database_total: u64,
    /// The ids of the entries whose reason was a database, which the released [`Reason`] and [`Entry`] cannot say.
    database_entries: HashSet<u64>,
    next_id: u64,
}

impl Log {
    pub(crate) fn reason_of(&self, entry: &Entry) -> &'static str {
        if self.database_entries.contains(&entry.id) { "database" } else { entry.refusal.reason.name() }
    }

    pub fn record(&mut self, refusal: Refusal, client: Vec<u8>, now_ms: i64, max_len: usize) {
        self.totals[refusal.reason as usize] += 1;
        self.add(refusal, false, client, now_ms, max_len);
    }

    /// Records that a database was refused, whatever the refusal's `reason`.
    pub(crate) fn record_database(&mut self, refusal: Refusal, client: Vec<u8>, now_ms: i64, max_len: usize) {
        self.database_total += 1;
        self.add(refusal, true, client, now_ms, max_len);
    }

    pub(crate) fn reset_totals(&mut self) {
        (self.totals, self.database_total) = Default::default();
    }

    fn add(
        &mut self,
        mut refusal: Refusal,
        is_about_database: bool,
        client: Vec<u8>,
        now_ms: i64,
        max_len: usize,
    ) {
        for name in [&mut refusal.object, &mut refusal.user] {
            name.truncate(MAX_NAME_BYTES);
            name.shrink_to_fit();
        }
        let is_repeated = |entry: &Entry| {
            entry.refusal == refusal
                && self.database_entries.contains(&entry.id) == is_about_database
                && now_ms - entry.updated_ms <= GROUPED_WITHIN_MS
        };
        let repeated = self.entries.iter().take(GROUPED_AMONG).position(is_repeated);
        let entry = match repeated.and_then(|index| self.entries.remove(index)) {
            Some(entry) => Entry { count: entry.count + 1, client, updated_ms: now_ms, ..entry },
            None => {
                self.next_id += 1;
                Entry {
                    refusal,
                    id: self.next_id - 1,
                    count: 1,
                    client,
                    created_ms: now_ms,
                    updated_ms: now_ms,
                }
            }
        };
        self.database_entries.extend(is_about_database.then_some(entry.id));
        self.entries.push_front(entry);
        self.entries.truncate(max_len);
        if self.database_entries.len() > 2 * self.entries.len() {
            let kept =
                self.entries.iter().map(|entry| entry.id).filter(|id| self.database_entries.contains(id));
            self.database_entries = kept.collect();
        }
    }
}

//! Tracks which changes have reached the configuration file, and holds back the replies that depend on them.

use super::Action;
use super::context::Context;
use super::ids::{self, Millis, Ticket};
use crate::client::Value;

const RETRY_DELAY: Millis = 1000;
const MAX_HELD_REPLIES: usize = 4096;

/// Counts changes to what the file must hold.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Revision(u64);

#[derive(Default)]
pub(super) struct Journal {
    latest: Revision,
    saved: Revision,
    saving: Option<Revision>,
    retry_at: Option<Millis>,
    held: Vec<HeldReply>,
}

struct HeldReply {
    needs: Revision,
    ticket: Ticket,
    value: Value,
}

impl Journal {
    pub fn note_change(&mut self) -> Revision {
        self.latest.0 += 1;
        self.latest
    }

    pub fn is_saved(&self, revision: Revision) -> bool {
        revision <= self.saved
    }

    /// Returns true if the caller must now ask for a save. A waiting client cuts the pause after a failure short.
    pub fn begin_save(&mut self, now: Millis) -> bool {
        let may_try = self.retry_at.is_none_or(|at| now >= at) || !self.held.is_empty();
        let begin = self.saving.is_none() && self.saved < self.latest && may_try;
        if begin {
            self.saving = Some(self.latest);
        }
        begin
    }
}

impl Context {
    /// Replies once everything changed so far is on disk, or with an error if that fails.
    pub fn reply_when_saved(&mut self, ticket: Ticket, value: Value) {
        let journal = &mut self.journal;
        if journal.is_saved(journal.latest) {
            self.reply(ticket, value);
        } else if journal.held.len() < MAX_HELD_REPLIES {
            journal.held.push(HeldReply { needs: journal.latest, ticket, value });
        } else {
            self.reply(ticket, not_saved());
        }
    }

    pub fn on_saved(&mut self, outcome: Result<(), String>) {
        let Some(revision) = self.journal.saving.take() else { return };
        match &outcome {
            Ok(()) => (self.journal.saved, self.journal.retry_at) = (revision, None),
            Err(cause) => {
                if self.journal.retry_at.replace(self.now + RETRY_DELAY).is_none() {
                    self.actions.push(Action::Warn(format!(
                        "Cannot save the Sentinel configuration, and will not vote until that works: {}",
                        ids::printable(cause.as_bytes())
                    )));
                }
            }
        }
        let released = self.journal.held.extract_if(.., |reply| reply.needs <= revision);
        self.actions.extend(released.map(|HeldReply { ticket, value, .. }| Action::Reply {
            ticket,
            value: if outcome.is_ok() { value } else { not_saved() },
        }));
    }
}

fn not_saved() -> Value {
    Value::Error("ERR Failed to save config file. Check server logs.".into())
}

//! Numbered tickets, each of which follows the one before. They are part of the released library; the server orders
//! its work with [`LogTicket`]s, since one late numbered ticket holds up all later ones.

use std::collections::VecDeque;

use super::{Log, LogTicket};
use crate::store::{Effects, ShardSet};

/// A place in the log. Each of its parts must be delivered, with effects or without, or no later one is written.
#[derive(Clone, Copy, Debug)]
pub struct Ticket(u64);

#[derive(Default)]
pub(super) struct Numbered {
    released: u64,
    /// For each written ticket after those, the log's count of commits just after it.
    unreleased: VecDeque<u64>,
    unwritten: VecDeque<(usize, Vec<Effects>)>,
}

impl Numbered {
    fn written(&self) -> u64 {
        self.released + self.unreleased.len() as u64
    }

    fn issued(&self) -> u64 {
        self.written() + self.unwritten.len() as u64
    }

    fn release(&mut self, durable_commits: u64) {
        while self.unreleased.pop_front_if(|commits| *commits <= durable_commits).is_some() {
            self.released += 1;
        }
    }
}

impl Log {
    pub fn issue(&self, parts: usize) -> Ticket {
        let mut numbered = self.numbered.lock();
        numbered.unwritten.push_back((parts, Vec::new()));
        Ticket(numbered.issued() - 1)
    }

    /// Hands in one part of a ticket and leaves `effects` empty.
    pub fn deliver(&self, ticket: Ticket, effects: &mut Effects) {
        let mut numbered = self.numbered.lock();
        let place = (ticket.0 - numbered.written()) as usize;
        let mut empty = Effects::default();
        empty.enabled = effects.enabled;
        numbered.unwritten[place].1.push(std::mem::replace(effects, empty));
        while let Some((count, parts)) =
            numbered.unwritten.pop_front_if(|(count, parts)| parts.len() == *count)
        {
            let whole = LogTicket::new(count);
            parts.into_iter().for_each(|mut part| self.deliver_part(&whole, ShardSet::EMPTY, &mut part));
            numbered.unreleased.push_back(self.commits());
        }
        numbered.release(self.durable_commits());
    }

    /// How many numbered tickets there have been.
    pub fn issued(&self) -> u64 {
        self.numbered.lock().issued()
    }

    /// How many numbered tickets are in the stream.
    pub fn written(&self) -> u64 {
        self.numbered.lock().written()
    }

    /// How many numbered tickets are on disk, as told to [`Log::mark_durable`]; all written ones if there is no gate.
    pub fn released(&self) -> u64 {
        let mut numbered = self.numbered.lock();
        numbered.release(self.durable_commits());
        numbered.released
    }
}

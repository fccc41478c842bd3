//! What a connection's output must wait for before it may leave.

use smallvec::SmallVec;

use crate::replication::{Log, LogTicket};

/// The unwritten tickets whose work a connection's output reveals.
#[derive(Default)]
pub(crate) struct Revealed(SmallVec<[LogTicket; 2]>);

/// What held replies wait for.
pub(crate) struct ReleaseCondition {
    tickets: Revealed,
    /// How many of the log's commits must be on disk. That is known once the tickets are written.
    commits: Option<u64>,
}

impl Revealed {
    #[inline]
    pub fn add(&mut self, ticket: &LogTicket) {
        if !self.0.last().is_some_and(|last| last.is(ticket)) {
            self.0.push(ticket.clone());
        }
    }

    #[inline]
    pub fn are_written(&mut self) -> bool {
        if !self.0.is_empty() {
            self.0.retain(|ticket| !ticket.is_written());
        }
        self.0.is_empty()
    }
}

impl ReleaseCondition {
    /// A condition that holds once these tickets are in the log. `wake` is called as each of them is written.
    pub fn new(
        tickets: Revealed,
        awaits_disk: bool,
        wake: impl Fn() + Copy + Send + 'static,
    ) -> ReleaseCondition {
        tickets.0.iter().filter(|ticket| !ticket.is_written()).for_each(|ticket| ticket.once_written(wake));
        ReleaseCondition { tickets, commits: (!awaits_disk).then_some(0) }
    }

    pub fn is_met(&mut self, log: &Log) -> bool {
        self.tickets.are_written()
            && *self.commits.get_or_insert_with(|| log.commits()) <= log.durable_commits()
    }
}

//! The replication ids that a group's masters have had, which tell whose data a replica holds.

use super::ids::RunId;
use super::info::DataReport;

const MAX_HISTORIES: usize = 32;

/// Oldest first. They are not saved: a sentinel that has seen none judges no replica by them.
#[derive(Default)]
pub(super) struct Histories(Vec<RunId>);

impl Histories {
    /// Takes in the report of the master, or of a replica that is linked to it.
    pub fn note(&mut self, data: &DataReport) {
        for id in [data.former_history, data.history].into_iter().flatten() {
            if !self.0.contains(&id) {
                self.0.push(id);
            }
        }
        self.0.drain(..self.0.len().saturating_sub(MAX_HISTORIES));
    }

    /// Greater for data from a later master, and `None` for data from none that is known.
    pub fn rank(&self, data: &DataReport) -> Option<usize> {
        [data.history, data.former_history].into_iter().filter_map(|id| self.rank_of(id?)).max()
    }

    pub fn rank_of(&self, id: RunId) -> Option<usize> {
        self.0.iter().position(|&known| known == id)
    }

    /// Whether the data is known to have come from elsewhere.
    pub fn excludes(&self, data: &DataReport) -> bool {
        !self.0.is_empty() && data.history.is_some() && self.rank(data).is_none()
    }
}

//! The latency monitor's record of spikes.

use std::collections::{BTreeMap, VecDeque};

const MAX_SPIKES: usize = 160;

pub type Events = BTreeMap<&'static str, History>;

#[derive(Clone, Default)]
pub struct History {
    spikes: VecDeque<Spike>,
    worst_ms: u64,
}

/// The longest event of one second.
#[derive(Clone, Copy, Default)]
pub struct Spike {
    pub unix_seconds: u64,
    pub ms: u64,
}

impl History {
    pub fn latest(&self) -> Spike {
        self.spikes.back().copied().unwrap_or_default()
    }

    pub(crate) fn add(&mut self, mut spike: Spike) {
        self.worst_ms = self.worst_ms.max(spike.ms);
        if let Some(same_second) = self.spikes.pop_back_if(|last| last.unix_seconds == spike.unix_seconds) {
            spike.ms = spike.ms.max(same_second.ms);
        }
        if self.spikes.len() == MAX_SPIKES {
            self.spikes.pop_front();
        }
        self.spikes.push_back(spike);
    }

    /// Oldest first, and never empty.
    pub fn spikes(&self) -> &VecDeque<Spike> {
        &self.spikes
    }

    /// The longest of all spikes, also of those that have been dropped.
    pub fn worst_ms(&self) -> u64 {
        self.worst_ms
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_history_keeps_the_worst_of_each_of_its_latest_seconds() {
        let mut history = History::default();
        history.add(Spike { unix_seconds: 0, ms: 900 });
        for unix_seconds in 1..=200 {
            [2, 7, 3].into_iter().for_each(|ms| history.add(Spike { unix_seconds, ms }));
        }
        assert_eq!((history.spikes.len(), history.spikes[0].unix_seconds), (MAX_SPIKES, 41));
        assert_eq!((history.latest().ms, history.worst_ms), (7, 900));
    }
}

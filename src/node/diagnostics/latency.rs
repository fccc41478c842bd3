//! The latency monitor: for each kind of event, the seconds in which one held a shard up.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::node::Shard;
use crate::runtime::clock;

const MAX_SPIKES: usize = 160;

pub type Events = BTreeMap<&'static str, History>;

#[derive(Clone, Default)]
pub struct History {
    /// Oldest first, and never empty.
    pub spikes: VecDeque<Spike>,
    pub worst_ms: u64,
}

/// The longest event of one second.
#[derive(Clone, Copy, Default)]
pub struct Spike {
    pub unix_seconds: u64,
    pub ms: u64,
}

impl Shard {
    /// Records an event if it took as long as `latency-monitor-threshold`.
    pub fn note_latency(&self, event: &'static str, took: Duration) {
        let threshold = self.view.config.latency_monitor_threshold;
        if threshold.is_zero() || took < threshold {
            return;
        }
        let mut events = self.node.diagnostics.latency.lock();
        let spike = Spike { unix_seconds: clock::unix_time().as_secs(), ms: took.as_millis() as u64 };
        events.entry(event).or_default().add(spike);
    }
}

impl History {
    pub fn latest(&self) -> Spike {
        self.spikes.back().copied().unwrap_or_default()
    }

    fn add(&mut self, mut spike: Spike) {
        self.worst_ms = self.worst_ms.max(spike.ms);
        if let Some(same_second) = self.spikes.pop_back_if(|last| last.unix_seconds == spike.unix_seconds) {
            spike.ms = spike.ms.max(same_second.ms);
        }
        if self.spikes.len() == MAX_SPIKES {
            self.spikes.pop_front();
        }
        self.spikes.push_back(spike);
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

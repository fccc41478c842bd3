//! What lets an operator see inside a node: timings, the slow log, sampled figures and the HTTP port.

pub mod histogram;
pub mod http;
pub mod latency;
mod metrics;
pub mod sampler;
pub mod slowlog;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::{Node, Request, Shard};
use crate::command::{Caller, CallerFlags, Flags};
use crate::config::Config;
use crate::runtime::stopwatch::{self, Ticks};
use crate::store::Db;

/// The peaks of clients' buffers are over the last one or two spans of this many ticks.
const PEAK_TICKS: usize = 40;
/// Each tick, so many keys with a deadline go into one database's average time to live.
const TTL_SAMPLES: usize = 16;

#[derive(Default)]
pub struct Diagnostics {
    pub slowlog: Mutex<slowlog::Slowlog>,
    pub latency: Mutex<latency::Events>,
    pub samples: Mutex<sampler::Samples>,
    /// The cluster bus's connections, as the control core last counted them.
    pub bus_links: AtomicUsize,
}

/// The shortest command that the slow log or the latency monitor wants to hear of.
pub(super) fn slow_from(config: &Config) -> Ticks {
    let monitored = Some(config.latency_monitor_threshold).filter(|threshold| !threshold.is_zero());
    slowlog::threshold(config).into_iter().chain(monitored).min().map_or(Ticks::MAX, stopwatch::ticks_in)
}

impl Shard {
    /// Counts a command that has just run, and began at the stopwatch's reading `started`.
    #[inline(always)]
    pub(super) fn count_call(&mut self, request: Request, caller: &Caller, started: Ticks) {
        let ticks = self.stopwatch.read().saturating_sub(started);
        let stats = &self.stats.commands[request.command.id];
        stats.ticks.add(ticks);
        if !caller.flags.contains(CallerFlags::FURTHER_PIECE) {
            stats.calls.add(1);
            if self.view.config.latency_tracking {
                stats.histogram.record(ticks);
            }
        }
        if ticks >= self.view.slow_from {
            self.note_slow_command(request, caller, ticks);
        }
    }

    #[cold]
    fn note_slow_command(&mut self, request: Request, caller: &Caller, ticks: Ticks) {
        if self.view.status.is_loading && caller.flags.contains(CallerFlags::REPLAYED) {
            return;
        }
        let (flags, took) = (request.command.flags, stopwatch::duration_of(ticks));
        self.note_latency(if flags.contains(Flags::FAST) { "fast-command" } else { "command" }, took);
        let is_slow =
            slowlog::threshold(&self.view.config).is_some_and(|it| ticks >= stopwatch::ticks_in(it));
        if is_slow && !flags.contains(Flags::SKIP_SLOWLOG) {
            self.log_slow_command(request, caller, took);
        }
        self.stopwatch.read();
    }

    /// Housekeeping: the figures that are sampled on the shard itself.
    pub(super) fn tend_figures(&mut self, db: &mut Db) {
        if self.ticks.is_multiple_of(PEAK_TICKS) {
            self.stats.recent_input.age();
            self.stats.recent_output.age();
        }
        if let Some(engine) = &self.engine {
            self.stats.lua_bytes.set(engine.memory_bytes() as u64);
        }
        let Some(keyspace) = &self.home else { return };
        let volatile = || keyspace.databases().filter(|(_, database)| database.volatile_len() > 0);
        let Some((index, database)) = volatile().nth(self.ticks % volatile().count().max(1)) else { return };
        let mut sample = Vec::new();
        database.sample_volatile(TTL_SAMPLES, &mut db.rng, &mut sample);
        let time_left =
            sample.iter().filter_map(|it| it.deadline()).map(|it| it.saturating_sub(db.now).max(0));
        let Some(mean) = time_left.map(i128::from).sum::<i128>().checked_div(sample.len() as i128) else {
            return;
        };
        let average = &self.node.shards[self.id.index()].sizes[usize::from(index)].average_ttl;
        let old = i128::from(average.load(Relaxed));
        average.store(if old == 0 { mean } else { (3 * old + mean) / 4 } as u64, Relaxed);
    }
}

impl Node {
    /// What `CONFIG RESETSTAT` does.
    pub fn reset_statistics(&'static self) {
        self.shards.iter().for_each(|shard| shard.stats.reset());
        self.diagnostics.samples.lock().reset();
        self.refusals.lock().totals = Default::default();
        self.replication.reset_statistics();
        self.reset_slot_stats(&crate::slot::Slot::all().collect());
        self.on_control(|control| control.bus.iter_mut().for_each(|bus| bus.cluster.reset_traffic()));
    }
}

/// As `INFO` gives durations that are not whole.
pub fn micros(duration: Duration) -> f64 {
    duration.as_nanos() as f64 / 1000.0
}

//! How long a command's runs took, counted in buckets that are at most an eighth as wide as their values.

use std::sync::OnceLock;
use std::time::Duration;

use super::counter::Counter;
use crate::runtime::stopwatch;
use crate::runtime::stopwatch::Ticks;

/// Each power of two is divided by this many further bits.
const PRECISION_BITS: u32 = 3;
/// Longer runs, of many minutes, count as this long.
const LONGEST: Ticks = (1 << 42) - 1;
const BUCKETS: usize = bucket_of(LONGEST) + 1;

/// One command's histogram on one shard, allocated when the shard first runs the command.
#[derive(Default)]
pub struct Histogram(OnceLock<Box<[Counter; BUCKETS]>>);

/// A command's runs on all shards: the middle of each bucket that has any, and how many took no longer.
pub struct Distribution(Vec<(Duration, u64)>);

impl Histogram {
    #[inline(always)]
    pub fn record(&self, ticks: Ticks) {
        self.0.get_or_init(empty_buckets)[bucket_of(ticks.min(LONGEST))].add(1);
    }

    pub fn reset(&self) {
        self.counters().for_each(Counter::reset);
    }

    fn counters(&self) -> impl Iterator<Item = &Counter> {
        self.0.get().into_iter().flat_map(|buckets| buckets.iter())
    }
}

impl Distribution {
    /// Sums one command's histograms, of which each shard has one.
    pub fn of<'a>(histograms: impl Iterator<Item = &'a Histogram>) -> Distribution {
        let mut counts = Vec::new();
        for histogram in histograms {
            for (bucket, counter) in histogram.counters().enumerate() {
                counts.resize(BUCKETS, 0);
                counts[bucket] += counter.since_reset();
            }
        }
        let mut so_far = 0;
        let filled = counts.into_iter().enumerate().filter(|&(_, count)| count > 0).map(|(bucket, count)| {
            so_far += count;
            (stopwatch::duration_of((start_of(bucket) + start_of(bucket + 1)) / 2), so_far)
        });
        Distribution(filled.collect())
    }

    pub fn count(&self) -> u64 {
        self.0.last().map_or(0, |&(_, count)| count)
    }

    pub fn count_up_to(&self, limit: Duration) -> u64 {
        self.0.iter().rfind(|(time, _)| *time <= limit).map_or(0, |&(_, count)| count)
    }

    pub fn percentile(&self, percent: f64) -> Duration {
        let rank = ((self.count() as f64 * percent / 100.0).ceil() as u64).min(self.count());
        self.0.iter().find(|&&(_, count)| count >= rank).map_or(Duration::ZERO, |&(time, _)| time)
    }
}

#[cold]
fn empty_buckets() -> Box<[Counter; BUCKETS]> {
    Box::new(std::array::from_fn(|_| Counter::default()))
}

#[inline]
const fn bucket_of(ticks: Ticks) -> usize {
    let shift = (ticks | 1 << PRECISION_BITS).ilog2() - PRECISION_BITS;
    ((shift as usize) << PRECISION_BITS) + (ticks >> shift) as usize
}

/// The shortest duration that falls into a bucket.
fn start_of(bucket: usize) -> Ticks {
    let shift = (bucket >> PRECISION_BITS).saturating_sub(1);
    ((bucket - (shift << PRECISION_BITS)) as Ticks) << shift
}

/// A duration in microseconds with a fraction, as `INFO latencystats` gives it.
pub fn micros(duration: Duration) -> f64 {
    duration.as_nanos() as f64 / 1000.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_adjoin_and_are_narrow() {
        for bucket in 0..BUCKETS {
            let (start, end) = (start_of(bucket), start_of(bucket + 1));
            assert_eq!((bucket_of(start), bucket_of(end - 1)), (bucket, bucket));
            assert!(end - start <= (start / 8).max(1));
        }
        assert_eq!((start_of(0), start_of(BUCKETS)), (0, LONGEST + 1));
    }

    #[test]
    fn percentiles_go_by_rank() {
        let [short, long] = [1, 50].map(Duration::from_micros);
        let distribution = Distribution(vec![(short, 99), (long, 100)]);
        assert_eq!(
            [0.0, 99.0, 99.9, 100.0].map(|it| distribution.percentile(it)),
            [short, short, long, long]
        );
        assert_eq!([short / 2, short, long].map(|it| distribution.count_up_to(it)), [0, 99, 100]);
    }
}

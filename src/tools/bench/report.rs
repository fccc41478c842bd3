//! What a run measured, as numbers, as a table and as JSON.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde_json::{Value as Json, json};

/// Longer latencies are recorded as this.
const LONGEST_NANOS: u64 = 86_400 * 1_000_000_000;
const PERCENTILES: [(&str, f64); 6] =
    [("p50", 50.0), ("p90", 90.0), ("p99", 99.0), ("p99.9", 99.9), ("p99.99", 99.99), ("max", 100.0)];

#[derive(Clone)]
pub struct Report {
    pub elapsed: Duration,
    /// How much of that the generator was working, rather than spinning or sleeping. With threads, the busiest's.
    pub busy: Duration,
    /// In nanoseconds, to three digits. Every request is in it once, whatever its reply.
    pub latency: Histogram<u64>,
    /// Null replies.
    pub misses: u64,
    /// `MOVED`, `ASK` and `TRYAGAIN` replies that were followed.
    pub redirections: u64,
    pub errors: u64,
    /// Replies that were neither errors nor what was expected.
    pub wrong: u64,
    /// The first error or wrong reply.
    pub first_fault: Option<String>,
}

impl Default for Report {
    fn default() -> Report {
        Report {
            elapsed: Duration::ZERO,
            busy: Duration::ZERO,
            latency: Histogram::new_with_max(LONGEST_NANOS, 3).expect("the bounds are valid"),
            misses: 0,
            redirections: 0,
            errors: 0,
            wrong: 0,
            first_fault: None,
        }
    }
}

impl Report {
    pub fn requests(&self) -> u64 {
        self.latency.len()
    }

    /// Requests a second.
    pub fn rate(&self) -> f64 {
        self.requests() as f64 / self.elapsed.as_secs_f64().max(1e-9)
    }

    /// From 0 to 1. Near 1 the generator may have been the limit, and not the server.
    pub fn busy_share(&self) -> f64 {
        self.busy.as_secs_f64() / self.elapsed.as_secs_f64().max(1e-9)
    }

    /// The latency in microseconds that this percentage of the requests kept within.
    pub fn micros_at(&self, percentile: f64) -> f64 {
        self.latency.value_at_percentile(percentile) as f64 / 1e3
    }

    /// Adds the part of a run that another thread made at the same time.
    pub fn merge(&mut self, other: Report) {
        self.latency += other.latency;
        self.elapsed = self.elapsed.max(other.elapsed);
        self.busy = self.busy.max(other.busy);
        self.misses += other.misses;
        self.redirections += other.redirections;
        self.errors += other.errors;
        self.wrong += other.wrong;
        self.first_fault = self.first_fault.take().or(other.first_fault);
    }

    #[inline]
    pub(super) fn record(&mut self, nanos: u64, requests: u64) {
        if requests > 0 {
            self.latency.saturating_record_n(nanos, requests);
        }
    }

    pub(super) fn to_json(&self) -> Json {
        let percentiles = PERCENTILES.map(|(name, percentile)| (name, self.micros_at(percentile)));
        let mean = ("mean", self.latency.mean().round() / 1e3);
        json!({
            "requests": self.requests(),
            "seconds": self.elapsed.as_secs_f64(),
            "requests_per_second": self.rate(),
            "latency_us": Json::from_iter(percentiles.into_iter().chain([mean])),
            "misses": self.misses,
            "redirections": self.redirections,
            "errors": self.errors,
            "wrong_replies": self.wrong,
            "first_fault": self.first_fault,
            "generator_busy": self.busy_share(),
        })
    }

    fn rows(&self) -> Vec<(String, String)> {
        let counts = [
            ("misses", self.misses),
            ("redirections", self.redirections),
            ("errors", self.errors),
            ("wrong replies", self.wrong),
        ];
        let mut rows = vec![
            ("requests".into(), self.requests().to_string()),
            ("requests a second".into(), format!("{:.0}", self.rate())),
        ];
        rows.extend(
            PERCENTILES.map(|(name, at)| (format!("{name}, µs"), format!("{:.1}", self.micros_at(at)))),
        );
        rows.extend(counts.map(|(name, count)| (name.into(), count.to_string())));
        rows.push(("generator busy".into(), format!("{:.0}%", 100.0 * self.busy_share())));
        rows
    }
}

/// A column for each server.
pub fn table(reports: &[(String, Report)]) -> String {
    let labels = Report::default().rows().into_iter().map(|row| row.0);
    let mut lines: Vec<_> =
        [String::new()].into_iter().chain(labels).map(|label| format!("{label:17}")).collect();
    for (name, report) in reports {
        let width = name.chars().count().max(10) + 2;
        let cells = [crate::tools::text::printable(name)]
            .into_iter()
            .chain(report.rows().into_iter().map(|row| row.1));
        lines.iter_mut().zip(cells).for_each(|(line, cell)| line.push_str(&format!("{cell:>width$}")));
    }
    lines.join("\n")
}

//! The rule of `client-output-buffer-limit`, for clients and replicas alike.

use std::time::Instant;

use crate::config::OutputBufferLimit;

/// Remembers since when a connection has been over its soft limit.
#[derive(Default)]
pub(crate) struct SoftLimitTimer(Option<Instant>);

impl SoftLimitTimer {
    /// Notes how many bytes wait for the connection now, and says whether it must be closed for that.
    pub fn is_over(&mut self, limit: &OutputBufferLimit, bytes: usize) -> bool {
        self.0 = (limit.soft != 0 && bytes >= limit.soft).then(|| self.0.unwrap_or_else(Instant::now));
        limit.hard != 0 && bytes >= limit.hard || self.0.is_some_and(|since| since.elapsed() > limit.soft_for)
    }

    pub fn is_running(&self) -> bool {
        self.0.is_some()
    }
}

//! The wall clock.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};

/// The time since the Unix epoch.
#[inline]
pub fn unix_time() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

#[inline]
pub fn unix_ms() -> i64 {
    unix_time().as_millis() as i64
}

/// Milliseconds on a clock that never goes back, and runs on while the host is suspended.
#[inline]
pub fn boot_ms() -> u64 {
    let now = clock_gettime(ClockId::Boottime);
    (now.tv_sec * 1000 + now.tv_nsec / 1_000_000) as u64
}

//! The clock that times commands: the processor's time-stamp counter where it is steady, which is far cheaper to
//! read than the system's clock.

use std::io::BufRead;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// Long enough to know the counter's rate to a hundredth of a percent.
const CALIBRATION: Duration = Duration::from_millis(2);

/// Time in the stopwatch's own unit.
pub type Ticks = u64;

struct Clock {
    uses_counter: bool,
    origin: Instant,
    nanos_per_tick: f64,
}

static CLOCK: LazyLock<Clock> = LazyLock::new(|| {
    let (uses_counter, origin) = (has_steady_counter(), Instant::now());
    Clock { uses_counter, origin, nanos_per_tick: if uses_counter { calibrate() } else { 1.0 } }
});

/// Times things that follow one another with one reading each: the end of one is the start of the next.
pub struct Stopwatch {
    uses_counter: bool,
    latest: Ticks,
}

impl Default for Stopwatch {
    fn default() -> Stopwatch {
        let mut stopwatch = Stopwatch { uses_counter: CLOCK.uses_counter, latest: 0 };
        stopwatch.read();
        stopwatch
    }
}

impl Stopwatch {
    /// Reads the clock. What has happened until now is not counted for what comes next.
    #[inline]
    pub fn read(&mut self) -> Ticks {
        self.latest = if self.uses_counter { counter() } else { system_nanos() };
        self.latest
    }

    #[inline]
    pub fn latest(&self) -> Ticks {
        self.latest
    }

    pub fn source() -> &'static str {
        if CLOCK.uses_counter { "time-stamp counter" } else { "clock_gettime" }
    }
}

pub fn duration_of(ticks: Ticks) -> Duration {
    Duration::from_nanos((ticks as f64 * CLOCK.nanos_per_tick) as u64)
}

pub fn ticks_in(duration: Duration) -> Ticks {
    (duration.as_nanos() as f64 / CLOCK.nanos_per_tick).ceil() as Ticks
}

#[inline(never)]
fn system_nanos() -> u64 {
    CLOCK.origin.elapsed().as_nanos() as u64
}

#[cfg(target_arch = "x86_64")]
#[inline]
fn counter() -> Ticks {
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}

#[cfg(not(target_arch = "x86_64"))]
fn counter() -> Ticks {
    system_nanos()
}

/// Whether the counter runs at one rate, whatever the processor's frequency and sleep state.
fn has_steady_counter() -> bool {
    let Ok(file) = std::fs::File::open("/proc/cpuinfo") else { return false };
    let flags =
        std::io::BufReader::new(file).lines().map_while(Result::ok).find(|it| it.starts_with("flags"));
    cfg!(target_arch = "x86_64")
        && flags.is_some_and(|it| it.contains("constant_tsc") && it.contains("nonstop_tsc"))
}

fn calibrate() -> f64 {
    // Of several tries the tightest is taken, as any may have been interrupted.
    let both_clocks = || {
        let tries = (0..8).map(|_| (counter(), Instant::now(), counter()));
        let tightest = tries.min_by_key(|(before, _, after)| after.wrapping_sub(*before));
        tightest.map(|(ticks, time, _)| (ticks, time)).expect("there are several tries")
    };
    let start = both_clocks();
    std::thread::sleep(CALIBRATION);
    let end = both_clocks();
    (end.1 - start.1).as_nanos() as f64 / end.0.saturating_sub(start.0).max(1) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_the_system_clock() {
        let (mut stopwatch, pause) = (Stopwatch::default(), Duration::from_millis(20));
        let (outer, start) = (Instant::now(), stopwatch.read());
        std::thread::sleep(pause);
        let measured = duration_of(stopwatch.read() - start);
        assert!(measured > pause.mul_f64(0.98) && measured < outer.elapsed().mul_f64(1.02), "{measured:?}");
    }
}

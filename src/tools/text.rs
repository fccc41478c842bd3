//! Reading and writing text, in ways that all the tools share.

use std::fmt::Display;
use std::time::Duration;

/// Replaces control characters. Servers supply much of what the tools print, and must not steer the terminal.
pub fn printable(line: impl Display) -> String {
    line.to_string().replace(char::is_control, "\u{fffd}")
}

/// Parses a command-line argument that is a number of seconds.
pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected seconds, from 0.01 to 86400")
}

//! The text of an `INFO` reply.

use std::fmt::{Display, Write};

/// The version of Redis whose commands and replies Ringshard has. Clients choose features by it.
pub const REDIS_VERSION: &str = "7.4.0";

#[derive(Default)]
pub struct Report(String);

impl Report {
    /// Adds a line. Control characters in it, as in a user's file name, cannot start another.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let line = format!("{name}:{value}").replace(char::is_control, "_");
        let _ = write!(self.0, "{line}\r\n");
    }

    pub fn flag(&mut self, name: &str, is_set: bool) {
        self.field(name, u8::from(is_set));
    }

    /// A size in bytes, and again for people to read.
    pub fn size(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        let human = match (bytes.max(1).ilog2() / 10).min(5) {
            0 => format!("{bytes}B"),
            power => format!(
                "{:.2}{}",
                bytes as f64 / 1024f64.powi(power as i32),
                b"KMGTP"[power as usize - 1] as char
            ),
        };
        self.field(format_args!("{name}_human"), human);
    }

    pub fn begin_section(&mut self, title: &str) {
        let gap = if self.0.is_empty() { "" } else { "\r\n" };
        let _ = write!(self.0, "{gap}# {title}\r\n");
    }

    pub fn into_text(self) -> String {
        self.0
    }
}

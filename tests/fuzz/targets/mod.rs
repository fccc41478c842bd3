//! What each fuzz target checks, and the inputs it starts from. The test suite runs them too.

mod bus;
mod config;
mod log;
mod rdb;
mod request;
mod values;

use std::io::{self, Read};

pub struct Target {
    pub name: &'static str,
    /// Panics if the input shows a fault. Says whether the parser accepted it.
    pub check: fn(&[u8]) -> bool,
    /// Inputs that are all accepted.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 5] = [
    Target { name: "request", check: request::check, seeds: request::seeds },
    Target { name: "bus", check: bus::check, seeds: bus::seeds },
    Target { name: "rdb", check: rdb::check, seeds: rdb::seeds },
    Target { name: "log", check: log::check, seeds: log::seeds },
    Target { name: "config", check: config::check, seeds: config::seeds },
];

pub fn target(name: &str) -> &'static Target {
    TARGETS.iter().find(|target| target.name == name).expect("there is a target of that name")
}

/// A source that gives at most `step` bytes at a time.
struct Trickle<'a> {
    bytes: &'a [u8],
    step: usize,
}

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = buffer.len().min(self.step);
        self.bytes.read(&mut buffer[..len])
    }
}

/// An input's text must not put lines or control codes in a log.
#[track_caller]
fn assert_harmless(message: impl ToString) {
    let message = message.to_string();
    assert!(!message.contains(char::is_control), "a control code in {message:?}");
}

/// The requests that lines of words stand for.
fn encoded(lines: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    for line in lines.lines() {
        ringshard::resp::write_command(&mut bytes, &ringshard::words::split(line.as_bytes()).unwrap());
    }
    bytes
}

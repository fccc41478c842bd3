//! Matches replies with the requests that await them, checks them and times them.

use std::collections::VecDeque;

use super::Report;
use super::command::Expected;
use super::requests::{Stamp, ValueReply};
use super::scanner::{Found, Malformed, Scanner};

/// Nanoseconds since the run began.
pub type Nanos = u64;

/// A request that has been sent.
#[derive(Clone, Copy)]
pub struct Awaited {
    pub serial: u64,
    /// When it was due to be sent, however late that happened.
    pub since: Nanos,
    pub stamp: Stamp,
    /// `None` for the `ASKING` that goes before a redirected request.
    pub expected: Option<Expected>,
}

/// A request that the cluster wants sent again.
pub struct Detour {
    pub socket: usize,
    pub request: Awaited,
    pub error: String,
}

/// One socket's side of the exchange.
#[derive(Default)]
pub struct Line {
    pub awaited: VecDeque<Awaited>,
    scanner: Scanner,
}

pub struct Replies {
    pub lines: Vec<Line>,
    pub detours: Vec<Detour>,
    pub report: Report,
    value_reply: ValueReply,
    /// A request is not redirected for longer than this.
    timeout: Nanos,
}

impl Replies {
    pub fn new(value_reply: ValueReply, timeout: Nanos) -> Replies {
        Replies { lines: Vec::new(), detours: Vec::new(), report: Report::default(), value_reply, timeout }
    }

    /// Returns how many requests these bytes settle, or what is wrong with the server.
    #[inline]
    pub fn take(&mut self, socket: usize, mut input: &[u8], now: Nanos) -> Result<usize, &'static str> {
        let Line { awaited, scanner } = &mut self.lines[socket];
        // Requests that left and were answered together enter the histogram together.
        let (mut settled, mut since, mut alike) = (0, 0, 0);
        while !input.is_empty() {
            let request = *awaited.front().ok_or("sent a reply that nothing asked for")?;
            let usual_rest = match request.expected {
                _ if !scanner.is_between_replies() => None,
                Some(Expected::Value) => input.strip_prefix(self.value_reply.stamped(request.stamp)),
                Some(Expected::Ok) => input.strip_prefix(b"+OK\r\n"),
                _ => None,
            };
            if let Some(rest) = usual_rest {
                input = rest;
                awaited.pop_front();
            } else {
                let value = (request.expected == Some(Expected::Value)).then(|| {
                    self.value_reply.stamped(request.stamp);
                    self.value_reply.value()
                });
                let found =
                    scanner.scan(&mut input, value).map_err(|Malformed| "sent something that is not RESP")?;
                let Some(found) = found else { break };
                awaited.pop_front();
                match (request.expected, found) {
                    (None, _) => continue,
                    (_, Found::Error(error)) if is_detour(&error) && now - request.since < self.timeout => {
                        self.detours.push(Detour { socket, request, error });
                        continue;
                    }
                    (Some(expected), found) => judge(expected, found, &mut self.report),
                }
            }
            if request.since != since {
                self.report.record(now - since, alike);
                (since, alike) = (request.since, 0);
            }
            alike += 1;
            settled += 1;
        }
        self.report.record(now - since, alike);
        Ok(settled)
    }
}

fn is_detour(error: &str) -> bool {
    ["MOVED ", "ASK ", "TRYAGAIN"].iter().any(|start| error.starts_with(start))
}

fn judge(expected: Expected, found: Found, report: &mut Report) {
    let description = match (expected, found) {
        (_, Found::Error(error)) => {
            report.errors += 1;
            report.first_fault.get_or_insert(error);
            return;
        }
        (Expected::Value | Expected::String | Expected::Array | Expected::Any, Found::Null) => {
            report.misses += 1;
            return;
        }
        (Expected::Any, _)
        | (Expected::Ok | Expected::Status, Found::Ok)
        | (Expected::Status, Found::Status)
        | (Expected::Integer, Found::Integer)
        | (Expected::Value, Found::Value)
        | (Expected::String, Found::String)
        | (Expected::Array, Found::Array) => return,
        (Expected::Value, Found::String) => "a string that is not the key's value",
        (_, Found::String | Found::Value) => "a string",
        (_, Found::Ok | Found::Status) => "another status",
        (_, Found::Integer) => "an integer",
        (_, Found::Null) => "a null",
        (_, Found::Array) => "an array",
    };
    report.wrong += 1;
    report.first_fault.get_or_insert_with(|| format!("expected {}, got {description}", expected.name()));
}

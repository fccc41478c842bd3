//! The small values a sentinel deals in: times, epochs, ids and names.

use std::fmt;
use std::str::FromStr;

/// Milliseconds: a length of time, or a reading of a clock that never runs backwards.
pub type Millis = u64;

/// The longest period a setting may name (about 35 years), so that sums of periods cannot overflow.
const MAX_PERIOD: Millis = 1 << 40;
const MAX_NAME_BYTES: usize = 1024;

/// Numbers the elections. Of two configurations of a master, the one from the later epoch wins.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(i64);

impl Epoch {
    pub fn new(number: i64) -> Option<Self> {
        (number >= 0).then_some(Self(number))
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        parse(text).and_then(Self::new)
    }

    pub fn number(self) -> i64 {
        self.0
    }

    /// `None` once the numbers are used up, which only a peer's absurd claim can bring about.
    pub(super) fn next(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The 40 characters that identify a sentinel, or one run of a server.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct RunId([u8; 40]);

impl RunId {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let id: [u8; 40] = text.try_into().ok()?;
        id.iter().all(u8::is_ascii_alphanumeric).then_some(Self(id))
    }

    pub fn random(rng: &mut fastrand::Rng) -> Self {
        Self(std::array::from_fn(|_| b"0123456789abcdef"[rng.usize(..16)]))
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("ids are ASCII")
    }
}

impl fmt::Display for RunId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// One attempt at a connection. A reconnection gets a new id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

/// Pairs a client's command with its reply. The caller chooses it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// One run of a script.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct JobId(pub u64);

pub(super) fn parse<T: FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

pub(super) fn parse_positive(text: &[u8]) -> Option<u32> {
    parse(text).filter(|&number| number > 0)
}

pub(super) fn parse_period(text: &[u8]) -> Option<Millis> {
    parse(text).filter(|&period| period <= MAX_PERIOD)
}

pub(super) fn parse_yes_no(text: &[u8]) -> Option<bool> {
    match text.to_ascii_lowercase().as_slice() {
        b"yes" => Some(true),
        b"no" => Some(false),
        _ => None,
    }
}

/// A master's name travels in comma-separated hellos and space-separated events, so it may hold neither.
pub(super) fn parse_master_name(text: &[u8]) -> Option<&str> {
    let name = str::from_utf8(text).ok()?;
    let is_separator = |c: char| c == ',' || c.is_whitespace() || c.is_control();
    ((1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(is_separator)).then_some(name)
}

/// The start of a user's text, fit for one line of an error or a log.
pub(super) fn printable(text: &[u8]) -> String {
    String::from_utf8_lossy(text).chars().take(256).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

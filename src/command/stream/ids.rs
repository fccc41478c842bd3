//! The forms in which clients write stream IDs.

use crate::base::number::parse_unsigned;
use crate::command::{Error, Result};
use crate::store::stream::StreamId;

const MAX_TEXT_BYTES: usize = 127;

/// The ID that `XADD` is asked to use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NewId {
    /// `*`
    Automatic,
    /// `ms-*`
    Within(u64),
    Exactly(StreamId),
}

impl NewId {
    pub fn parse(text: &[u8]) -> Result<NewId> {
        match text {
            b"*" => Ok(NewId::Automatic),
            [ms @ .., b'-', b'*'] => number(ms).map(NewId::Within),
            _ => exact(text).map(NewId::Exactly),
        }
    }

    /// `None` if it would not come after `last`.
    pub fn resolve(self, last: StreamId, now_ms: u64) -> Option<StreamId> {
        let id = match self {
            NewId::Automatic => last.next()?.max(StreamId { ms: now_ms, seq: 0 }),
            NewId::Within(ms) if ms == last.ms => StreamId { ms, seq: last.seq.checked_add(1)? },
            NewId::Within(ms) => StreamId { ms, seq: 0 },
            NewId::Exactly(id) => id,
        };
        (id > last).then_some(id)
    }
}

/// `ms-seq`, or `ms` for `ms-0`.
pub fn exact(text: &[u8]) -> Result<StreamId> {
    numeric(text, 0)
}

pub fn all_exact(texts: &[&[u8]]) -> Result<Vec<StreamId>> {
    texts.iter().map(|text| exact(text)).collect()
}

/// Also `-` and `+` for the lowest and the highest.
pub fn or_extreme(text: &[u8], default_seq: u64) -> Result<StreamId> {
    match text {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => numeric(text, default_seq),
    }
}

/// The first ID within a range; after `(` the one given is left out.
pub fn range_start(text: &[u8]) -> Result<StreamId> {
    match text.strip_prefix(b"(") {
        Some(excluded) => exact(excluded)?.next().ok_or(Error::plain("invalid start ID for the interval")),
        None => or_extreme(text, 0),
    }
}

pub fn range_end(text: &[u8]) -> Result<StreamId> {
    match text.strip_prefix(b"(") {
        Some(excluded) => {
            numeric(excluded, u64::MAX)?.previous().ok_or(Error::plain("invalid end ID for the interval"))
        }
        None => or_extreme(text, u64::MAX),
    }
}

fn numeric(text: &[u8], default_seq: u64) -> Result<StreamId> {
    let mut parts = text.splitn(2, |&byte| byte == b'-').map(number);
    let ms = parts.next().filter(|_| text.len() <= MAX_TEXT_BYTES).ok_or_else(invalid)??;
    Ok(StreamId { ms, seq: parts.next().unwrap_or(Ok(default_seq))? })
}

fn number(text: &[u8]) -> Result<u64> {
    parse_unsigned(text).ok_or_else(invalid)
}

fn invalid() -> Error {
    Error::plain("Invalid stream ID specified as stream command argument")
}

//! The payloads of `DUMP` and `FUNCTION DUMP`: records as in a snapshot, then the RDB version and a checksum.

use super::rdb::codes::{self, CRC64};
use super::rdb::input::Input;
use super::rdb::output::Output;
use super::rdb::{
    KEY_METADATA, KEY_METADATA_REFUSAL, NewerKeys, WRITTEN_VERSION, decode, encode, is_readable_version,
};
use super::{Error, Problem};
use crate::store::{Entry, Limits, UnixMs};

/// Why a payload was not taken.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadPayload {
    #[error("DUMP payload version or checksum are wrong")]
    Footer,
    #[error("Bad data format")]
    Malformed,
    #[error("Bad data format: {0}")]
    Refused(String),
}

impl From<Error> for BadPayload {
    fn from(error: Error) -> BadPayload {
        if let Problem::Refused(why) = error.problem {
            BadPayload::Refused(why)
        } else {
            BadPayload::Malformed
        }
    }
}

/// The payload for an entry's value, in the oldest RDB version that holds it.
pub fn of_entry(entry: &Entry, compresses: bool) -> Vec<u8> {
    of_entry_in(NewerKeys::of_entry(entry).oldest_version(), entry, compresses)
}

/// `version` must hold the entry.
pub(crate) fn of_entry_in(version: u16, entry: &Entry, compresses: bool) -> Vec<u8> {
    collect(version, compresses, |output| encode::entry(output, None, entry, version))
}

pub(crate) fn of_empty_string() -> Vec<u8> {
    collect(WRITTEN_VERSION, false, |output| {
        output.byte(codes::STRING);
        output.string(b"");
    })
}

/// The payload for these sources of libraries.
pub fn of_functions(sources: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    collect(WRITTEN_VERSION, true, |output| {
        for source in sources {
            output.byte(codes::FUNCTION);
            output.string(source.as_ref());
        }
    })
}

fn collect(version: u16, compresses: bool, content: impl FnOnce(&mut Output)) -> Vec<u8> {
    let mut payload = Vec::new();
    let mut output = Output::new(&mut payload, compresses);
    content(&mut output);
    output.raw(&version.to_le_bytes());
    output.finish(true).expect("a vector takes all that is written");
    payload
}

/// An entry with the value in a payload.
pub fn to_entry(
    payload: &[u8],
    key: &[u8],
    deadline: Option<UnixMs>,
    limits: &Limits,
) -> Result<Entry, BadPayload> {
    let (content, version) = content(payload)?;
    let mut input = Input::of(content);
    let code = input.byte()?;
    if code == KEY_METADATA {
        return Err(BadPayload::Refused(KEY_METADATA_REFUSAL.into()));
    }
    decode::entry(&mut input, code, version, key, deadline, limits)?.ok_or(BadPayload::Malformed)
}

/// The sources of the libraries in a payload.
pub fn to_functions(payload: &[u8]) -> Result<Vec<Box<[u8]>>, BadPayload> {
    let mut input = Input::of(content(payload)?.0);
    let mut sources = Vec::new();
    while !input.unread().is_empty() {
        if input.byte()? != codes::FUNCTION {
            return Err(BadPayload::Malformed);
        }
        sources.push(input.owned_string()?);
    }
    Ok(sources)
}

/// Whether a payload is of a later version than 10, which Redis 7.0 would refuse.
pub(crate) fn is_of_later_version(payload: &[u8]) -> bool {
    payload
        .last_chunk::<10>()
        .is_some_and(|footer| u16::from_le_bytes([footer[0], footer[1]]) > WRITTEN_VERSION)
}

/// The records and the RDB version of a payload whose footer is right.
fn content(payload: &[u8]) -> Result<(&[u8], u16), BadPayload> {
    let (summed, &checksum) = payload.split_last_chunk().ok_or(BadPayload::Footer)?;
    let (content, &version) = summed.split_last_chunk().ok_or(BadPayload::Footer)?;
    let (version, checksum) = (u16::from_le_bytes(version), u64::from_le_bytes(checksum));
    // Redis 8 leaves the checksum out of the payloads of its slot migration, and so of its log.
    let is_unsummed = checksum == 0 && matches!(version, 12 | 13);
    let is_right = is_readable_version(version) && (is_unsummed || CRC64.checksum(summed) == checksum);
    is_right.then_some((content, version)).ok_or(BadPayload::Footer)
}

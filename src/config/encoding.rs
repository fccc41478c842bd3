//! Turns a text file, however an editor saved it, into lines of words.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::portable::OWN_LINE_PREFIX;
use crate::base::words::{self, UnbalancedQuotes};

const MAX_FILE_BYTES: u64 = 16 << 20;
const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

/// Reads a file's text. UTF-16 and UTF-32 become UTF-8; other bytes stay as they are, since passwords
/// and paths need not be in any encoding.
pub fn read_text(path: &Path) -> io::Result<Vec<u8>> {
    read_text_from(File::open(path)?)
}

/// As [`read_text`], from any source.
pub fn read_text_from(input: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if input.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20)));
    }
    decode(bytes).ok_or_else(|| io::Error::other("it is damaged or not text; save it as UTF-8"))
}

fn decode(bytes: Vec<u8>) -> Option<Vec<u8>> {
    // Without a mark, the zero byte of the first character, which is ASCII, gives the encoding away.
    let mut text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => from_utf32(&bytes, u32::from_le_bytes)?,
        [0, 0, ..] => from_utf32(&bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [_, 0, ..] => from_utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, ..] => from_utf16(&bytes, u16::from_be_bytes)?,
        _ => bytes,
    };
    // DOS's end-of-file mark.
    text.pop_if(|last| *last == 0x1a);
    (!text.contains(&0)).then_some(text)
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<Vec<u8>> {
    let (units, []) = bytes.as_chunks() else { return None };
    let text: Result<String, _> = char::decode_utf16(units.iter().copied().map(unit)).collect();
    Some(text.ok()?.into())
}

fn from_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Option<Vec<u8>> {
    let (units, []) = bytes.as_chunks() else { return None };
    let text: Option<String> = units.iter().copied().map(unit).map(char::from_u32).collect();
    Some(text?.into())
}

/// The lines of `text`, ended by LF, CRLF or CR. Joining files leaves byte-order marks on any line.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n')
        .flat_map(|line| {
            let line = line.strip_suffix(b"\n").unwrap_or(line);
            line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\r')
        })
        .map(|line| line.strip_prefix(UTF8_MARK).unwrap_or(line))
}

/// A line's words: none for a comment or a blank line.
pub(super) fn words_of(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let line = line.trim_ascii_start().strip_prefix(OWN_LINE_PREFIX.as_bytes()).unwrap_or(line);
    if line.trim_ascii_start().starts_with(b"#") { Ok(Vec::new()) } else { words::split(line) }
}

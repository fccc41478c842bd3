//! The line that ends the log of a node that stopped in order: an annotation, which other servers pass over.

use crate::persistence::rdb::Header;

const MARK: &str = "#STOPPED";
/// The field that vouches for the content of the log's files.
pub(crate) const CHECKSUM: &str = "checksum";

/// The line that closes an AOF. It keeps, from the header, the place in the replication stream, and the log's checksum.
pub fn line(header: &Header) -> String {
    let kept = header.fields.iter().filter(|(name, _)| name.starts_with("repl-") || name == CHECKSUM);
    kept.fold(MARK.to_owned(), |line, (name, value)| format!("{line} {name}={value}")) + "\r\n"
}

pub(super) fn parse(line: &[u8]) -> Option<Header> {
    let words = str::from_utf8(line.strip_prefix(MARK.as_bytes())?).ok()?.split_whitespace();
    let field = |word: &str| word.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned()));
    Some(Header { fields: words.map(field).collect::<Option<_>>()?, functions: Vec::new() })
}

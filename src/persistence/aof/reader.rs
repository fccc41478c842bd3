//! Reads a file of commands in batches of whole transactions, and tells a torn tail from damage.

use std::io::Read;

use smallvec::SmallVec;

use super::closing;
use crate::persistence::rdb::Header;
use crate::persistence::{Error, Problem, Result};
use crate::resp::{Parsed, Parser, RequestLimits};

const READ_BYTES: u64 = 128 * 1024;
/// What was accepted once is replayed whatever `proto-max-bulk-len` is now.
const LIMITS: RequestLimits = RequestLimits { max_bulk_bytes: (4 << 30) - 1024, authenticated: true };

type Words<'a> = SmallVec<[&'a [u8]; 8]>;

pub struct Reader<R> {
    source: R,
    /// The bytes from `offset` on that were read and not yet handed out.
    buffer: Vec<u8>,
    offset: u64,
    /// How much of the buffer is known to be whole commands.
    checked: usize,
    in_transaction: bool,
    parser: Parser,
    /// How the file ends if nothing more comes.
    ending: Ending,
}

pub enum Next {
    Batch(Batch),
    End(Ending),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    Whole,
    /// The file ends with a [`closing`] line, at this offset.
    Closed {
        offset: u64,
        header: Header,
    },
    /// The file stops within a command or a transaction. It is whole up to this offset.
    Torn {
        whole_len: u64,
    },
}

/// Well-formed commands, with no transaction left open.
pub struct Batch {
    offset: u64,
    bytes: Vec<u8>,
}

impl Batch {
    /// Each command's offset in the file, and its words, of which there is at least one.
    pub fn commands(&self) -> impl Iterator<Item = (u64, Words<'_>)> {
        let mut at = 0;
        std::iter::from_fn(move || {
            loop {
                let (start, mut words) = (at, Words::new());
                at += item(&mut Parser::default(), &self.bytes[at..], &mut words).ok()??;
                if !words.is_empty() {
                    return Some((self.offset + start as u64, words));
                }
            }
        })
    }
}

impl<R: Read> Reader<R> {
    /// `source` begins at this offset in its file.
    pub fn new(source: R, offset: u64) -> Reader<R> {
        let (parser, ending) = (Parser::default(), Ending::Whole);
        Reader { source, buffer: Vec::new(), offset, checked: 0, in_transaction: false, parser, ending }
    }

    pub fn read(&mut self) -> Result<Next> {
        loop {
            let read = self.source.by_ref().take(READ_BYTES).read_to_end(&mut self.buffer);
            if read.map_err(|error| self.error(error.into()))? == 0 {
                return self.ending().map(Next::End);
            }
            let whole = self.check()?;
            if whole > 0 {
                let rest = self.buffer.split_off(whole);
                let batch = Batch { offset: self.offset, bytes: std::mem::replace(&mut self.buffer, rest) };
                self.offset += whole as u64;
                self.checked -= whole;
                return Ok(Next::Batch(batch));
            }
        }
    }

    /// Checks what has arrived, and returns where the last whole transaction or single command in it ends.
    fn check(&mut self) -> Result<usize> {
        let mut whole = 0;
        loop {
            let mut words = Words::new();
            let item = item(&mut self.parser, &self.buffer[self.checked..], &mut words);
            let Some(len) = item.map_err(|what| self.error(Problem::Damaged(what)))? else {
                return Ok(whole);
            };
            if let [name] = words[..] {
                let (opens, closes) =
                    (name.eq_ignore_ascii_case(b"MULTI"), name.eq_ignore_ascii_case(b"EXEC"));
                if opens && self.in_transaction || closes && !self.in_transaction {
                    return Err(self.error(Problem::Damaged("MULTI and EXEC do not pair up")));
                }
                self.in_transaction ^= opens || closes;
            }
            let offset = self.offset + self.checked as u64;
            let header = closing::parse(&self.buffer[self.checked..][..len]);
            self.ending = header.map_or(Ending::Whole, |header| Ending::Closed { offset, header });
            self.checked += len;
            if !self.in_transaction {
                whole = self.checked;
            }
        }
    }

    fn ending(&self) -> Result<Ending> {
        if self.buffer.is_empty() {
            Ok(self.ending.clone())
        } else if ends_with_command(&self.buffer[self.checked..]) {
            Err(self.error(Problem::Damaged("a length reaches past the commands that follow it")))
        } else {
            Ok(Ending::Torn { whole_len: self.offset })
        }
    }

    fn error(&self, problem: Problem) -> Error {
        Error::new(self.offset + self.checked as u64, problem)
    }
}

/// The length of the command or the annotation that `bytes` begins with, if it is all there.
fn item<'a>(
    parser: &mut Parser,
    bytes: &'a [u8],
    words: &mut Words<'a>,
) -> std::result::Result<Option<usize>, &'static str> {
    const MAX_ANNOTATION_BYTES: usize = 1024;
    match bytes.first() {
        None => Ok(None),
        Some(b'#') => match memchr::memchr(b'\n', &bytes[..bytes.len().min(MAX_ANNOTATION_BYTES)]) {
            None if bytes.len() >= MAX_ANNOTATION_BYTES => Err("an annotation has no end"),
            end => Ok(end.map(|end| end + 1)),
        },
        Some(b'*') => match parser.parse(bytes, LIMITS, words) {
            Ok(Parsed::Incomplete) => Ok(None),
            Ok(Parsed::Array { len }) if !words.is_empty() => Ok(Some(len)),
            _ => Err("a malformed command"),
        },
        Some(_) => Err("no command begins here"),
    }
}

/// Whether an unfinished command has a whole one at its very end. Then its length is wrong, and cutting it off
/// would cut off sound commands too.
fn ends_with_command(unfinished: &[u8]) -> bool {
    const MAX_CANDIDATES: usize = 64;
    memchr::memmem::rfind_iter(unfinished, b"\r\n*").take(MAX_CANDIDATES).any(|line_end| {
        let candidate = &unfinished[line_end + 2..];
        item(&mut Parser::default(), candidate, &mut Words::new()) == Ok(Some(candidate.len()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::write_command;

    /// The file, and the offsets at which it is whole.
    fn log(groups: &[&[&str]]) -> (Vec<u8>, Vec<u64>) {
        let (mut bytes, mut ends) = (b"#TS:1\r\n".to_vec(), vec![0, 7]);
        for group in groups {
            group.iter().for_each(|line| write_command(&mut bytes, &line.split(' ').collect::<Vec<_>>()));
            ends.push(bytes.len() as u64);
        }
        (bytes, ends)
    }

    fn read(bytes: &[u8]) -> Result<(usize, Ending)> {
        let (mut reader, mut commands) = (Reader::new(bytes, 0), 0);
        loop {
            match reader.read()? {
                Next::Batch(batch) => commands += batch.commands().count(),
                Next::End(ending) => return Ok((commands, ending)),
            }
        }
    }

    #[test]
    fn a_cut_at_any_byte_goes_back_to_the_last_whole_transaction() {
        let (bytes, ends) = log(&[&["SET a 1"], &["MULTI", "SET b 2", "INCR c", "EXEC"], &["DEL a"]]);
        for len in 0..=bytes.len() {
            let whole = ends.iter().rposition(|&end| end <= len as u64).unwrap();
            let ending = if ends[whole] == len as u64 {
                Ending::Whole
            } else {
                Ending::Torn { whole_len: ends[whole] }
            };
            assert_eq!(read(&bytes[..len]).unwrap(), ([0, 0, 1, 5, 6][whole], ending), "cut at {len}");
        }
    }

    #[test]
    fn a_transaction_may_be_longer_than_one_read() {
        let long = format!("SET a {}", "x".repeat(3 * READ_BYTES as usize));
        let (bytes, _) = log(&[&["DEL a"], &["MULTI", &long, &long, "EXEC"], &["DEL a"]]);
        assert_eq!(read(&bytes).unwrap(), (6, Ending::Whole));
    }

    #[test]
    fn a_closing_line_counts_only_at_the_very_end() {
        let mut header = Header::default();
        header.add("repl-offset", 7);
        let (bytes, line) = (log(&[&["DEL a"]]).0, closing::line(&header).into_bytes());
        let ending = Ending::Closed { offset: bytes.len() as u64, header };
        assert_eq!(read(&[&bytes[..], &line].concat()).unwrap(), (1, ending));
        assert_eq!(read(&[line, bytes].concat()).unwrap(), (1, Ending::Whole));
    }

    #[test]
    fn damage_is_not_taken_for_a_torn_tail() {
        let (bytes, ends) = log(&[&["SET a 1"], &["SET b 0123456789"], &["SET c 3"]]);
        let text = String::from_utf8(bytes).unwrap();
        for (sound, damaged) in [("$10", "$90"), ("$10", "$11"), ("$1\r\nb", "?1\r\nb")] {
            assert_eq!(
                read(text.replace(sound, damaged).as_bytes()).unwrap_err().offset,
                ends[2],
                "{damaged}"
            );
        }
        assert!(read(&log(&[&["EXEC"]]).0).is_err());
    }
}

//! Turns a server's bytes, however they are split, into replies. No I/O.

use super::Value;
use crate::base::number;

/// Deeper replies are refused, which also bounds the recursion of whatever walks or drops a [`Value`].
const MAX_DEPTH: usize = 256;
const MAX_LINE_BYTES: usize = 1 << 20;
const DEFAULT_MAX_REPLY_BYTES: usize = 4 << 30;

/// Why a stream is not RESP. The stream cannot be read any further.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("a reply begins with the unknown type '{}'", .0.escape_ascii())]
    UnknownType(u8),
    #[error("a reply has a malformed {0}")]
    Malformed(&'static str),
    #[error("a reply is nested more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("a reply is larger than {0} bytes")]
    TooLarge(usize),
}

/// An incremental reply decoder. Its memory follows the bytes received, never a declared length.
#[derive(Debug)]
pub struct Decoder {
    buffer: Vec<u8>,
    /// How much of `buffer` is already decoded.
    position: usize,
    /// The aggregates that the next element lies within, outermost first.
    open: Vec<Aggregate>,
    /// The memory taken by the reply being decoded.
    reply_bytes: usize,
    max_reply_bytes: usize,
}

#[derive(Debug)]
struct Aggregate {
    marker: u8,
    missing: usize,
    items: Vec<Value>,
}

enum Element {
    Whole(Value),
    Opening(Aggregate),
}

impl Default for Decoder {
    fn default() -> Self {
        Self::with_limit(DEFAULT_MAX_REPLY_BYTES)
    }
}

impl Decoder {
    /// A decoder that refuses any reply taking more than about `max_reply_bytes` of memory.
    pub fn with_limit(max_reply_bytes: usize) -> Self {
        Self { buffer: Vec::new(), position: 0, open: Vec::new(), reply_bytes: 0, max_reply_bytes }
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        if self.position >= self.buffer.len() / 2 {
            self.buffer.drain(..self.position);
            self.position = 0;
        }
        self.buffer.extend_from_slice(bytes);
    }

    /// The next whole reply, or `None` until more bytes are fed. RESP3 attributes are skipped.
    pub fn next_reply(&mut self) -> Result<Option<Value>, DecodeError> {
        while let Some((element, length)) = self.next_element()? {
            self.position += length;
            self.reply_bytes += length + size_of::<Value>();
            if self.reply_bytes > self.max_reply_bytes {
                return Err(DecodeError::TooLarge(self.max_reply_bytes));
            }
            let mut finished = match element {
                Element::Whole(value) => Some(value),
                Element::Opening(aggregate) if aggregate.missing == 0 => aggregate.close(),
                Element::Opening(_) if self.open.len() == MAX_DEPTH => return Err(DecodeError::TooDeep),
                Element::Opening(aggregate) => {
                    self.open.push(aggregate);
                    None
                }
            };
            while let Some(value) = finished {
                let Some(parent) = self.open.last_mut() else {
                    self.reply_bytes = 0;
                    return Ok(Some(value));
                };
                parent.items.push(value);
                parent.missing -= 1;
                finished = self.open.pop_if(|parent| parent.missing == 0).and_then(Aggregate::close);
            }
        }
        Ok(None)
    }

    /// The bytes fed but not yet decoded, for streams that stop being RESP, as replication's does.
    pub fn pending(&self) -> &[u8] {
        &self.buffer[self.position..]
    }

    /// Discards up to `length` bytes of [`Self::pending`].
    pub fn skip(&mut self, length: usize) {
        self.position += length.min(self.pending().len());
    }

    /// The scalar or aggregate header that comes next, and its length on the wire.
    fn next_element(&self) -> Result<Option<(Element, usize)>, DecodeError> {
        let input = self.pending();
        let Some(end) = memchr::memchr(b'\n', input) else {
            return if input.len() > MAX_LINE_BYTES {
                Err(DecodeError::TooLarge(MAX_LINE_BYTES))
            } else {
                Ok(None)
            };
        };
        let [marker, line @ .., b'\r'] = &input[..end] else {
            return Err(DecodeError::Malformed("line"));
        };
        let text = || String::from_utf8_lossy(line).into_owned();
        let mut length = end + 1;
        let value = match (*marker, line) {
            (b'+', _) => Value::Status(text()),
            (b'-', _) => Value::Error(text()),
            (b':', _) => {
                Value::Integer(number::parse_integer(line).ok_or(DecodeError::Malformed("integer"))?)
            }
            (b',', _) => Value::Double(text()),
            (b'(', _) => Value::BigNumber(text()),
            (b'_', b"") => Value::Null,
            (b'#', b"t" | b"f") => Value::Boolean(line == b"t"),
            (b'_' | b'#', _) => return Err(DecodeError::Malformed("null or boolean")),
            (b'$', b"-1") => Value::NilBulk,
            (b'*', b"-1") => Value::NilArray,
            (b'$' | b'=' | b'!', _) => {
                let size = self.declared_length(line)?;
                let Some(body) = input.get(length..length + size + 2) else { return Ok(None) };
                length += body.len();
                blob(*marker, body.strip_suffix(b"\r\n").ok_or(DecodeError::Malformed("string"))?)?
            }
            (b'*' | b'~' | b'>' | b'%' | b'|', _) => {
                let per_entry = if matches!(marker, b'%' | b'|') { 2 } else { 1 };
                let missing = self.declared_length(line)? * per_entry;
                return Ok(Some((
                    Element::Opening(Aggregate { marker: *marker, missing, items: Vec::new() }),
                    length,
                )));
            }
            (unknown, _) => return Err(DecodeError::UnknownType(unknown)),
        };
        Ok(Some((Element::Whole(value), length)))
    }

    fn declared_length(&self, digits: &[u8]) -> Result<usize, DecodeError> {
        let length = number::parse_integer(digits).and_then(|length| usize::try_from(length).ok());
        match length.ok_or(DecodeError::Malformed("length"))? {
            length if length > self.max_reply_bytes => Err(DecodeError::TooLarge(self.max_reply_bytes)),
            length => Ok(length),
        }
    }
}

fn blob(marker: u8, body: &[u8]) -> Result<Value, DecodeError> {
    match (marker, body) {
        (b'$', _) => Ok(Value::bulk(body)),
        (b'!', _) => Ok(Value::Error(String::from_utf8_lossy(body).into_owned())),
        (_, [a, b, c, b':', text @ ..]) => Ok(Value::Verbatim { format: [*a, *b, *c], text: text.to_vec() }),
        _ => Err(DecodeError::Malformed("verbatim string")),
    }
}

impl Aggregate {
    /// The finished value; an attribute has none.
    fn close(self) -> Option<Value> {
        match self.marker {
            b'*' => Some(Value::Array(self.items)),
            b'~' => Some(Value::Set(self.items)),
            b'>' => Some(Value::Push(self.items)),
            b'%' => {
                let mut items = self.items.into_iter();
                Some(Value::Map(std::iter::from_fn(|| items.next().zip(items.next())).collect()))
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EVERY_TYPE: &[u8] = b"+OK\r\n-ERR no\r\n:-7\r\n$4\r\na\r\nb\r\n$-1\r\n*-1\r\n_\r\n#t\r\n,1.5\r\n(12\r\n\
        =6\r\ntxt:hi\r\n!3\r\nBAD\r\n*2\r\n*0\r\n%1\r\n+k\r\n|1\r\n+ttl\r\n:3\r\n~1\r\n:1\r\n>1\r\n$0\r\n\r\n";

    fn decode(mut decoder: Decoder, input: &[u8], piece: usize) -> Result<Vec<Value>, DecodeError> {
        let mut replies = Vec::new();
        for piece in input.chunks(piece) {
            decoder.feed(piece);
            while let Some(reply) = decoder.next_reply()? {
                replies.push(reply);
            }
        }
        Ok(replies)
    }

    #[test]
    fn every_type_decodes_however_it_is_split() {
        let expected = "[+OK, -ERR no, -7, 'a\\r\\nb', nil, nil-array, null, true, double(1.5), big(12), \
            txt:'hi', -BAD, [[], {+k: set[1]}], push['']]";
        for piece in 1..=EVERY_TYPE.len() {
            assert_eq!(format!("{:?}", decode(Decoder::default(), EVERY_TYPE, piece).unwrap()), expected);
        }
    }

    #[test]
    fn bad_streams_are_refused_by_cause() {
        let check =
            |input: &[u8], error| assert_eq!(decode(Decoder::with_limit(20_000), input, 4096), Err(error));
        check(b"HTTP/1.1 400\r\n", DecodeError::UnknownType(b'H'));
        check(b"\n", DecodeError::Malformed("line"));
        check(b"$-2\r\n", DecodeError::Malformed("length"));
        check(b"$1\r\nabc", DecodeError::Malformed("string"));
        check(b"%9223372036854775807\r\n", DecodeError::TooLarge(20_000));
        check(&[b"*9999\r\n".as_slice(), &b":1\r\n".repeat(9999)].concat(), DecodeError::TooLarge(20_000));
        check(&b"*1\r\n".repeat(MAX_DEPTH + 1), DecodeError::TooDeep);
        check(&vec![b'+'; MAX_LINE_BYTES + 1], DecodeError::TooLarge(MAX_LINE_BYTES));
    }

    #[test]
    fn a_declared_length_allocates_nothing() {
        let mut decoder = Decoder::default();
        decoder.feed(b"*1000000000\r\n$1000000000\r\n");
        assert_eq!(decoder.next_reply(), Ok(None));
        assert!(decoder.buffer.capacity() < 100 && decoder.open[0].items.capacity() == 0);
    }

    proptest::proptest! {
        #[test]
        fn damaged_streams_decode_alike_whole_and_bytewise(at in 0..EVERY_TYPE.len(), byte: u8) {
            let mut input = EVERY_TYPE.to_vec();
            input[at] = byte;
            assert_eq!(decode(Decoder::default(), &input, 1), decode(Decoder::default(), &input, input.len()));
        }
    }
}

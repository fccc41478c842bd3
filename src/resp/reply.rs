//! Writes replies in RESP2 or RESP3, holding large values by reference.

use bytes::Bytes;

use crate::base::number::FloatText;
use crate::memory::Buffer;

/// A shorter value is cheaper to copy than to send from where it lies.
pub const SHARED_FROM_BYTES: usize = 16 * 1024;
const BULK_FRAME_BYTES: usize = 16;
const HEADER_BYTES: usize = 24;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// A place in a [`Reply`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    bytes: usize,
    shared: usize,
}

/// A run of encoded replies.
#[derive(Clone, Debug, Default)]
pub struct Reply {
    pub protocol: Protocol,
    bytes: Buffer,
    /// Large values, each with the offset in `bytes` before which it belongs.
    shared: Vec<(usize, Bytes)>,
    shared_len: usize,
    /// From this length on, values that would need more memory are left out. Zero is no limit.
    ceiling: usize,
    is_cut: bool,
}

/// Anything that can be an integer reply.
pub trait Integer {
    fn to_i64(self) -> i64;
}

macro_rules! integer_replies {
    ($($type:ty),*) => {$(
        impl Integer for $type {
            #[inline]
            fn to_i64(self) -> i64 {
                self as i64
            }
        }
    )*};
}
integer_replies!(bool, u8, u16, u32, u64, usize, i32, i64, isize);

impl Reply {
    pub fn new(protocol: Protocol) -> Reply {
        Reply { protocol, ..Reply::default() }
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// An error whose text begins with its code, such as `ERR`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    #[inline]
    pub fn integer(&mut self, value: impl Integer) {
        self.bytes.push(b':');
        self.raw(itoa::Buffer::new().format(value.to_i64()).as_bytes());
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn bulk(&mut self, value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        let fits = self.bytes.capacity() - self.bytes.len() >= value.len() + BULK_FRAME_BYTES;
        // Headers still grow the buffer once it is cut, and values must not fill what they add.
        if fits && !self.is_cut || self.may_grow() {
            write_bulk(self.bytes.reserve(value.len() + BULK_FRAME_BYTES), value);
        }
    }

    #[cold]
    fn may_grow(&mut self) -> bool {
        self.is_cut |= (1..=self.len()).contains(&self.ceiling);
        !self.is_cut
    }

    #[inline]
    pub fn set_ceiling(&mut self, bytes: usize) {
        self.ceiling = bytes;
    }

    /// Says whether anything was left out, in which case none of the reply may be sent.
    #[inline]
    pub fn lift_ceiling(&mut self) -> bool {
        self.ceiling = 0;
        std::mem::take(&mut self.is_cut)
    }

    /// A bulk string that is sent from where it lies if it is large.
    pub fn bulk_shared(&mut self, value: &Bytes) {
        write_header(self.bytes.reserve(HEADER_BYTES), b'$', value.len());
        self.raw_shared(value);
        self.raw(b"\r\n");
    }

    pub fn bulk_integer(&mut self, value: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    pub fn bulk_or_null(&mut self, value: Option<impl AsRef<[u8]>>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    /// An array of bulk strings.
    pub fn bulks(&mut self, values: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>) {
        let values = values.into_iter();
        self.array(values.len());
        values.for_each(|value| self.bulk(value));
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    pub fn double(&mut self, value: f64) {
        self.number_text(b',', FloatText::new(value).as_bytes());
    }

    /// A double that the caller has formatted.
    pub fn double_text(&mut self, text: impl AsRef<[u8]>) {
        self.number_text(b',', text.as_ref());
    }

    pub fn big_number(&mut self, digits: impl AsRef<[u8]>) {
        self.number_text(b'(', digits.as_ref());
    }

    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.integer(value),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    /// Text for people to read; `format` is `txt` or `mkd`.
    pub fn verbatim(&mut self, format: &[u8; 3], text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        if !self.is_resp3() {
            return self.bulk(text);
        }
        write_header(self.bytes.reserve(HEADER_BYTES), b'=', text.len() + 4);
        for piece in [format, &b":"[..], text, b"\r\n"] {
            self.raw(piece);
        }
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        write_header(self.bytes.reserve(HEADER_BYTES), b'*', len);
    }

    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(pairs * 2),
            Protocol::Resp3 => write_header(self.bytes.reserve(HEADER_BYTES), b'%', pairs),
        }
    }

    pub fn set(&mut self, len: usize) {
        write_header(
            self.bytes.reserve(HEADER_BYTES),
            if self.protocol == Protocol::Resp3 { b'~' } else { b'*' },
            len,
        );
    }

    pub fn push(&mut self, len: usize) {
        write_header(
            self.bytes.reserve(HEADER_BYTES),
            if self.protocol == Protocol::Resp3 { b'>' } else { b'*' },
            len,
        );
    }

    /// Bytes that are encoded already.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        self.bytes.extend_from_slice(encoded);
    }

    /// As [`Reply::raw`], without a copy if they are many.
    pub fn raw_shared(&mut self, encoded: &Bytes) {
        if encoded.len() < SHARED_FROM_BYTES {
            return self.raw(encoded);
        }
        self.shared_len += encoded.len();
        self.shared.push((self.bytes.len(), encoded.clone()));
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark { bytes: self.bytes.len(), shared: self.shared.len() }
    }

    /// Puts a header in front of what was written since `mark`, for a length not known beforehand:
    /// `reply.insert_at(mark, |reply| reply.array(len))`.
    pub fn insert_at(&mut self, mark: Mark, header: impl FnOnce(&mut Reply)) {
        let end = self.bytes.len();
        header(self);
        let header_len = self.bytes.len() - end;
        self.bytes[mark.bytes..].rotate_right(header_len);
        self.shared[mark.shared..].iter_mut().for_each(|(offset, _)| *offset += header_len);
    }

    /// Takes back what was written since `mark`.
    pub fn truncate(&mut self, mark: Mark) {
        self.bytes.truncate(mark.bytes);
        self.shared_len -= self.shared.drain(mark.shared..).map(|(_, value)| value.len()).sum::<usize>();
    }

    /// Empties the reply and gives back memory beyond `kept_bytes`.
    pub fn clear(&mut self, kept_bytes: usize) {
        self.truncate(Mark::default());
        if self.bytes.capacity() > kept_bytes {
            self.bytes = Buffer::default();
        }
    }

    /// The encoded length.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() + self.shared_len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn append(&mut self, other: &Reply) {
        self.append_range(other, Mark::default(), other.mark());
    }

    #[inline]
    pub fn append_range(&mut self, other: &Reply, from: Mark, to: Mark) {
        for (offset, value) in &other.shared[from.shared..to.shared] {
            self.shared_len += value.len();
            self.shared.push((self.bytes.len() + offset - from.bytes, value.clone()));
        }
        self.raw(&other.bytes[from.bytes..to.bytes]);
    }

    /// The first line after `mark` without its line end, and the place after it.
    pub fn line_at(&self, mark: Mark) -> (&[u8], Mark) {
        let rest = &self.bytes[mark.bytes..];
        let len = memchr::memchr(b'\r', rest).unwrap_or(rest.len());
        (&rest[..len], Mark { bytes: self.bytes.len().min(mark.bytes + len + 2), ..mark })
    }

    /// The encoded bytes in one piece, unless some are held by reference.
    #[inline]
    pub fn contiguous(&self) -> Option<&[u8]> {
        self.shared.is_empty().then_some(&self.bytes[..])
    }

    /// The encoded bytes in order.
    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        let mut written = 0;
        let tail = &self.bytes[self.shared.last().map_or(0, |(offset, _)| *offset)..];
        let interleaved = self.shared.iter().flat_map(move |(offset, value)| {
            [&self.bytes[std::mem::replace(&mut written, *offset)..*offset], &value[..]]
        });
        interleaved.chain([tail]).filter(|piece| !piece.is_empty())
    }

    pub fn to_vec(&self) -> Vec<u8> {
        self.pieces().collect::<Vec<_>>().concat()
    }

    /// Line ends in the text become spaces, so that users' text cannot forge a reply.
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        let spaced = text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte });
        self.bytes.reserve(text.len()).extend(spaced);
        self.raw(b"\r\n");
    }

    fn number_text(&mut self, kind: u8, text: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => self.line(kind, text),
        }
    }
}

/// Encodes a command as a client would send it.
pub fn write_command(out: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    write_header(out, b'*', args.len());
    for arg in args {
        write_bulk(out, arg.as_ref());
    }
}

#[inline(always)]
fn write_bulk(out: &mut Vec<u8>, value: &[u8]) {
    out.reserve(value.len() + BULK_FRAME_BYTES);
    write_header(out, b'$', value.len());
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

#[inline(always)]
fn write_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    match len {
        0..10 => out.extend_from_slice(&[kind, b'0' + len as u8, b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, b'0' + len as u8 / 10, b'0' + len as u8 % 10, b'\r', b'\n']),
        _ => write_long_header(out, kind, len),
    }
}

fn write_long_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    out.push(kind);
    out.extend_from_slice(itoa::Buffer::new().format(len).as_bytes());
    out.extend_from_slice(b"\r\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shared_values_keep_their_place_through_inserts_and_copies() {
        let large = Bytes::from(vec![b'x'; SHARED_FROM_BYTES]);
        let (mut shared, mut plain, mut copy) = (Reply::default(), Reply::default(), Reply::default());
        shared.ok();
        let start = shared.mark();
        shared.bulk_shared(&large);
        shared.integer(7);
        shared.insert_at(start, |reply| reply.array(2));
        copy.null();
        copy.append_range(&shared, start, shared.mark());

        plain.null();
        plain.array(2);
        plain.bulk(&large);
        plain.integer(7);
        assert_eq!(copy.to_vec(), plain.to_vec());
        assert_eq!(copy.len(), plain.len());
        assert!(copy.contiguous().is_none());
    }

    #[test]
    fn an_error_stays_on_one_line() {
        let mut reply = Reply::default();
        reply.error("ERR a\r\n+OK");
        assert_eq!(reply.to_vec(), b"-ERR a  +OK\r\n");
    }
}

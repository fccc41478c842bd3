//! Reads the lengths and strings that a snapshot is made of, and sums them.
//!
//! Memory grows with the bytes that have arrived, never with a length that was only declared.

use std::borrow::Cow;
use std::io::{self, Read};

use crc::{Digest, Table};

use super::codes::{self, CRC64};
use crate::persistence::{Error, Problem, Result, lzf};

const BUFFER_BYTES: usize = 256 * 1024;
/// The store counts the bytes of keys and elements in 32 bits.
const MAX_STRING_BYTES: u64 = (4 << 30) - 1024;

pub struct Input<'a> {
    /// `None` if all there is is in the buffer.
    source: Option<&'a mut dyn Read>,
    buffer: Cow<'a, [u8]>,
    /// The unread part of the buffer.
    at: usize,
    end: usize,
    /// How many bytes came before the buffer, and their sum.
    passed: u64,
    digest: Digest<'static, u64, Table<16>>,
    /// The last string, if it is not in the buffer as it is.
    spelled: Vec<u8>,
}

impl<'a> Input<'a> {
    pub fn streaming(source: &'a mut dyn Read) -> Input<'a> {
        Input { source: Some(source), buffer: vec![0; BUFFER_BYTES].into(), ..Input::of(&[]) }
    }

    pub fn of(bytes: &'a [u8]) -> Input<'a> {
        let (buffer, digest) = (bytes.into(), CRC64.digest());
        Input { source: None, buffer, at: 0, end: bytes.len(), passed: 0, digest, spelled: Vec::new() }
    }

    pub fn offset(&self) -> u64 {
        self.passed + self.at as u64
    }

    /// The bytes taken from the source but not read.
    pub fn unread(&self) -> &[u8] {
        &self.buffer[self.at..self.end]
    }

    /// The sum of all that was read.
    pub fn checksum(&self) -> u64 {
        let mut digest = self.digest.clone();
        digest.update(&self.buffer[..self.at]);
        digest.finalize()
    }

    #[cold]
    pub fn damaged(&self, what: &'static str) -> Error {
        Error::new(self.offset(), Problem::Damaged(what))
    }

    #[cold]
    pub fn refused(&self, why: impl Into<String>) -> Error {
        Error::new(self.offset(), Problem::Refused(why.into()))
    }

    pub fn require(&self, holds: bool, otherwise: &'static str) -> Result {
        if holds { Ok(()) } else { Err(self.damaged(otherwise)) }
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into().expect("as many as were asked for"))
    }

    /// The next few bytes.
    #[inline]
    pub fn take(&mut self, len: usize) -> Result<&[u8]> {
        self.fill(len)?;
        self.at += len;
        Ok(&self.buffer[self.at - len..self.at])
    }

    /// Steps over these bytes if they come next. Waits for no byte beyond the first that differs.
    pub fn skip_if(&mut self, expected: &[u8]) -> Result<bool> {
        for (index, byte) in expected.iter().enumerate() {
            match self.fill(index + 1) {
                Ok(()) if self.unread()[index] == *byte => {}
                Ok(()) | Err(Error { problem: Problem::Truncated, .. }) => return Ok(false),
                Err(error) => return Err(error),
            }
        }
        self.at += expected.len();
        Ok(true)
    }

    pub fn milliseconds(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    #[inline]
    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    #[inline]
    fn length_from(&mut self, first: u8) -> Result<u64> {
        match first {
            0x00..0x40 => Ok(first.into()),
            0x40..0x80 => Ok(u16::from_be_bytes([first & 0x3F, self.byte()?]).into()),
            codes::LENGTH_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            codes::LENGTH_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(self.damaged("an unknown encoding of a length")),
        }
    }

    /// A string, which is valid until the next read.
    #[inline]
    pub fn string(&mut self) -> Result<&[u8]> {
        Ok(match self.read_string()? {
            Some(len) => &self.buffer[self.at - len..self.at],
            None => &self.spelled,
        })
    }

    /// As [`Input::string`], but a long one is handed over.
    #[inline]
    pub fn string_or_buffer(&mut self) -> Result<Cow<'_, [u8]>> {
        Ok(match self.read_string()? {
            Some(len) => self.buffer[self.at - len..self.at].into(),
            None if self.spelled.len() > BUFFER_BYTES => std::mem::take(&mut self.spelled).into(),
            None => self.spelled[..].into(),
        })
    }

    /// As [`Input::string`], into a buffer that may be exchanged for another to save copying a long one.
    #[inline]
    pub fn string_into(&mut self, out: &mut Vec<u8>) -> Result {
        match self.read_string()? {
            Some(len) => self.buffer[self.at - len..self.at].clone_into(out),
            None => std::mem::swap(out, &mut self.spelled),
        }
        Ok(())
    }

    pub fn owned_string(&mut self) -> Result<Box<[u8]>> {
        self.string_or_buffer().map(Into::into)
    }

    /// Returns the length of a string that was just passed in the buffer; any other is in `spelled`.
    #[inline]
    fn read_string(&mut self) -> Result<Option<usize>> {
        let integer: i32 = match self.byte()? {
            codes::INTEGER_8 => i8::from_le_bytes(self.array()?).into(),
            codes::INTEGER_16 => i16::from_le_bytes(self.array()?).into(),
            codes::INTEGER_32 => i32::from_le_bytes(self.array()?),
            codes::COMPRESSED => return self.decompress().map(|()| None),
            first => {
                let len = self.string_length(first)?;
                if len <= BUFFER_BYTES {
                    return self.take(len).map(|_| Some(len));
                }
                self.spelled = self.take_long(len)?;
                return Ok(None);
            }
        };
        itoa::Buffer::new().format(integer).as_bytes().clone_into(&mut self.spelled);
        Ok(None)
    }

    #[inline]
    fn string_length(&mut self, first: u8) -> Result<usize> {
        let len = self.length_from(first)?;
        self.require(len <= MAX_STRING_BYTES, "a string of 4 GiB or more").map(|()| len as usize)
    }

    fn decompress(&mut self) -> Result {
        let packed_len = self.byte().and_then(|first| self.string_length(first))?;
        let len = self.byte().and_then(|first| self.string_length(first))?;
        let mut spelled = std::mem::take(&mut self.spelled);
        let outcome = if packed_len <= BUFFER_BYTES {
            lzf::decompress(self.take(packed_len)?, len, &mut spelled)
        } else {
            lzf::decompress(&self.take_long(packed_len)?, len, &mut spelled)
        };
        self.spelled = spelled;
        self.require(outcome.is_some(), "a compressed string is malformed")
    }

    fn take_long(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while bytes.len() < len {
            self.fill(1)?;
            let piece = self.take(self.unread().len().min(len - bytes.len()))?;
            if bytes.capacity() - bytes.len() < piece.len() {
                bytes.reserve_exact(bytes.len().max(piece.len()).min(len - bytes.len()));
            }
            bytes.extend_from_slice(piece);
        }
        Ok(bytes)
    }

    #[inline]
    fn fill(&mut self, len: usize) -> Result {
        if self.end - self.at >= len { Ok(()) } else { self.refill(len) }
    }

    #[cold]
    fn refill(&mut self, len: usize) -> Result {
        let Some(source) = &mut self.source else {
            return Err(Error::new(self.end as u64, Problem::Truncated));
        };
        let buffer = self.buffer.to_mut();
        self.digest.update(&buffer[..self.at]);
        buffer.copy_within(self.at..self.end, 0);
        self.passed += self.at as u64;
        (self.at, self.end) = (0, self.end - self.at);
        while self.end < len {
            let reached = self.passed + self.end as u64;
            match source.read(&mut buffer[self.end..]) {
                Ok(0) => return Err(Error::new(reached, Problem::Truncated)),
                Ok(read) => self.end += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(Error::new(reached, error.into())),
            }
        }
        Ok(())
    }
}

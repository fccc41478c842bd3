//! Writes the lengths and strings that a snapshot is made of, in chunks of bounded size, and sums them.

use std::io::{self, Write};

use crc::{Digest, Table};

use super::codes::{self, CRC64};
use crate::base::number::parse_integer;
use crate::persistence::lzf::Compressor;

const CHUNK_BYTES: usize = 256 * 1024;
/// Shorter strings are not worth compressing.
const COMPRESS_ABOVE: usize = 20;
/// What the extra lengths before a compressed string may take.
const MIN_SAVING: usize = 5;

/// The first failure of the sink is kept for [`Output::check`], and all that follows is dropped.
pub struct Output<'a> {
    sink: &'a mut dyn Write,
    buffer: Vec<u8>,
    digest: Digest<'static, u64, Table<16>>,
    failure: Option<io::Error>,
    pub compresses: bool,
    compressor: Option<Box<Compressor>>,
    compressed: Vec<u8>,
}

impl<'a> Output<'a> {
    pub fn new(sink: &'a mut dyn Write, compresses: bool) -> Output<'a> {
        let (buffer, compressed, digest) = (Vec::new(), Vec::new(), CRC64.digest());
        Output { sink, buffer, digest, failure: None, compresses, compressor: None, compressed }
    }

    pub fn check(&mut self) -> io::Result<()> {
        self.failure.take().map_or(Ok(()), Err)
    }

    /// Ends with the sum of all that was written, or with the zeros that stand for no sum.
    pub fn finish(mut self, with_checksum: bool) -> io::Result<()> {
        let mut digest = self.digest.clone();
        digest.update(&self.buffer);
        self.raw(&if with_checksum { digest.finalize() } else { 0 }.to_le_bytes());
        self.flush()
    }

    pub fn flush(mut self) -> io::Result<()> {
        self.check()?;
        self.sink.write_all(&self.buffer)
    }

    #[inline]
    pub fn byte(&mut self, byte: u8) {
        self.buffer.push(byte);
    }

    #[inline]
    pub fn raw(&mut self, mut bytes: &[u8]) {
        while self.buffer.len() + bytes.len() > CHUNK_BYTES {
            let (head, rest) = bytes.split_at(CHUNK_BYTES.saturating_sub(self.buffer.len()));
            self.buffer.extend_from_slice(head);
            self.send();
            bytes = rest;
        }
        self.buffer.extend_from_slice(bytes);
    }

    #[cold]
    fn send(&mut self) {
        if self.failure.is_none() {
            self.digest.update(&self.buffer);
            self.failure = self.sink.write_all(&self.buffer).err();
        }
        self.buffer.clear();
    }

    pub fn milliseconds(&mut self, time: i64) {
        self.raw(&time.to_le_bytes());
    }

    #[inline]
    pub fn length(&mut self, len: u64) {
        match len {
            ..0x40 => self.byte(len as u8),
            0x40..0x4000 => self.raw(&(len as u16 | 0x4000).to_be_bytes()),
            0x4000..=0xFFFF_FFFF => self.tagged(codes::LENGTH_32, &(len as u32).to_be_bytes()),
            _ => self.tagged(codes::LENGTH_64, &len.to_be_bytes()),
        }
    }

    #[inline]
    pub fn count(&mut self, count: usize) {
        self.length(count as u64);
    }

    #[inline]
    pub fn string(&mut self, text: &[u8]) {
        if text.len() <= "-2147483648".len()
            && let Some(Ok(integer)) = parse_integer(text).map(i32::try_from)
        {
            self.integer(integer);
        } else if !(self.compresses && text.len() > COMPRESS_ABOVE && self.compress(text)) {
            self.count(text.len());
            self.raw(text);
        }
    }

    fn integer(&mut self, integer: i32) {
        let bytes = integer.to_le_bytes();
        match integer {
            -0x80..0x80 => self.tagged(codes::INTEGER_8, &bytes[..1]),
            -0x8000..0x8000 => self.tagged(codes::INTEGER_16, &bytes[..2]),
            _ => self.tagged(codes::INTEGER_32, &bytes),
        }
    }

    /// Writes the string compressed if that pays. Says whether it did.
    fn compress(&mut self, text: &[u8]) -> bool {
        let mut compressed = std::mem::take(&mut self.compressed);
        let pays = self.compressor.get_or_insert_default().compress(text, &mut compressed, MIN_SAVING);
        if pays {
            self.byte(codes::COMPRESSED);
            self.count(compressed.len());
            self.count(text.len());
            self.raw(&compressed);
        }
        if compressed.capacity() <= CHUNK_BYTES {
            self.compressed = compressed;
        }
        pays
    }

    #[inline]
    fn tagged(&mut self, tag: u8, bytes: &[u8]) {
        self.byte(tag);
        self.raw(bytes);
    }
}

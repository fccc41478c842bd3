//! The bytes of the log that are still needed, in blocks that are used again.

use std::collections::VecDeque;

use crate::memory::Exemption;

/// A count of bytes since the beginning of a replication history.
pub type Offset = u64;

const BLOCK_BYTES: usize = 64 * 1024;
const SPARE_BLOCKS: usize = 16;

#[derive(Default)]
pub struct Stream {
    /// All but the last are full.
    blocks: VecDeque<Vec<u8>>,
    spare: Vec<Vec<u8>>,
    start: Offset,
    end: Offset,
    exemption: Exemption,
}

impl Stream {
    pub fn starting_at(offset: Offset) -> Stream {
        Stream { start: offset, end: offset, ..Stream::default() }
    }

    pub fn start(&self) -> Offset {
        self.start
    }

    pub fn end(&self) -> Offset {
        self.end
    }

    pub fn memory_bytes(&self) -> u64 {
        ((self.blocks.len() + self.spare.len()) * BLOCK_BYTES) as u64
    }

    #[inline]
    pub fn append(&mut self, mut bytes: &[u8]) {
        self.end += bytes.len() as u64;
        loop {
            if let Some(block) = self.blocks.back_mut() {
                let (fitting, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - block.len()));
                block.extend_from_slice(fitting);
                bytes = rest;
            }
            if bytes.is_empty() {
                return;
            }
            let block = self.spare.pop().unwrap_or_else(|| {
                self.exemption.add(BLOCK_BYTES);
                Vec::with_capacity(BLOCK_BYTES)
            });
            self.blocks.push_back(block);
        }
    }

    /// The bytes from `from`, which is not before the start, to the end of its block.
    pub fn piece_at(&self, from: Offset) -> &[u8] {
        let skipped = (from - self.start) as usize;
        self.blocks.get(skipped / BLOCK_BYTES).map_or(&[], |block| &block[skipped % BLOCK_BYTES..])
    }

    /// Drops the whole blocks before `offset`.
    pub fn trim(&mut self, offset: Offset) {
        while self.start + BLOCK_BYTES as u64 <= offset.min(self.end) {
            let Some(mut block) = self.blocks.pop_front() else { return };
            self.start += BLOCK_BYTES as u64;
            if self.spare.len() < SPARE_BLOCKS {
                block.clear();
                self.spare.push(block);
            }
        }
        self.exemption.follow(self.memory_bytes() as usize);
    }
}

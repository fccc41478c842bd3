//! The commands that reproduce what was just changed, for replicas and the append-only file.

use super::DbIndex;
use crate::memory::Buffer;
use crate::resp::write_command;

/// The most that RESP adds to an argument, or to a command.
const FRAME_BYTES: usize = 16;

/// One encoded command.
#[derive(Clone, Copy, Debug)]
pub struct Effect<'a> {
    /// Effects of the same step take place together or not at all.
    pub step: u32,
    /// `None` for a command that concerns no database.
    pub db: Option<DbIndex>,
    pub command: &'a [u8],
    /// The effect is a piece of the master's stream, to be passed on as it is; `db` is selected after it.
    pub is_relayed: bool,
}

#[derive(Debug, Default)]
pub struct Effects {
    /// Off while nothing consumes them.
    pub enabled: bool,
    /// The step that effects are now part of.
    pub step: u32,
    bytes: Buffer,
    records: Vec<Record>,
}

#[derive(Debug)]
struct Record {
    step: u32,
    db: Option<DbIndex>,
    is_relayed: bool,
    end: usize,
}

impl Effects {
    #[inline]
    pub fn push(&mut self, db: Option<DbIndex>, args: &[impl AsRef<[u8]>]) {
        if self.enabled {
            let len: usize = args.iter().map(|arg| arg.as_ref().len() + FRAME_BYTES).sum();
            write_command(self.bytes.reserve(FRAME_BYTES + len), args);
            self.records.push(Record { step: self.step, db, is_relayed: false, end: self.bytes.len() });
        }
    }

    /// Passes on whole commands and transactions from the master, after which `selected` is its database.
    #[inline]
    pub fn relay(&mut self, selected: DbIndex, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        self.records.pop_if(|last| last.is_relayed);
        self.records.push(Record {
            step: self.step,
            db: Some(selected),
            is_relayed: true,
            end: self.bytes.len(),
        });
    }

    /// Takes out the effects of the steps that have ended.
    pub(crate) fn take_finished(&mut self) -> Effects {
        let is_finished = |record: &Record| record.step != self.step || record.is_relayed;
        let count = self.records.iter().rposition(is_finished).map_or(0, |last| last + 1);
        let records: Vec<_> = self.records.drain(..count).collect();
        let len = records.last().map_or(0, |last| last.end);
        self.records.iter_mut().for_each(|record| record.end -= len);
        let mut finished = Effects { records, ..Effects::default() };
        finished.bytes.extend_from_slice(&self.bytes[..len]);
        self.bytes.copy_within(len.., 0);
        self.bytes.truncate(self.bytes.len() - len);
        finished
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub fn byte_len(&self) -> usize {
        self.bytes.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = Effect<'_>> {
        let mut start = 0;
        self.records.iter().map(move |record| {
            let command = &self.bytes[std::mem::replace(&mut start, record.end)..record.end];
            Effect { step: record.step, db: record.db, command, is_relayed: record.is_relayed }
        })
    }

    pub fn clear(&mut self) {
        const KEPT_BYTES: usize = 256 * 1024;
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES);
        self.records.clear();
        self.records.shrink_to(KEPT_BYTES / size_of::<Record>());
        self.step = 0;
    }

    pub fn capacity_bytes(&self) -> usize {
        self.bytes.capacity() + self.records.capacity() * size_of::<Record>()
    }
}

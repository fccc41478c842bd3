//! Moves data out of sparsely used pages, so that those can go back to the system.

use std::ops::DerefMut;

use super::record::Record;
use super::{DbIndex, Keyspace, Listpack, Map, Value};
use crate::base::slot::Slot;
use crate::memory::is_worth_moving;

/// A longer collection stays where it is. Its elements were mostly made together, and they go together.
const LONGEST_MOVED: usize = 1024;
/// A step looks at about this many entries, in a few hundred microseconds.
const STEP_EFFORT: usize = 8192;
/// Moving a small block costs about as much as looking at this many.
pub(super) const MOVE_EFFORT: usize = 8;

/// Where a pass over a keyspace has got to. Writes meanwhile may make it miss a few entries.
#[derive(Clone, Copy, Default)]
pub struct Compaction {
    db: DbIndex,
    slot: Slot,
    position: u32,
    /// How many of the segment's entries it has seen.
    seen: usize,
}

impl Keyspace {
    /// Takes a short step, and returns where to go on unless the pass is over.
    pub fn compact(&mut self, mut at: Compaction) -> Option<Compaction> {
        let mut spent = 0;
        while spent < STEP_EFFORT {
            spent += 1;
            let next_db = Compaction { db: at.db.checked_add(1)?, ..Compaction::default() };
            let database = self.databases.get_mut(usize::from(at.db))?;
            let Some(table) = database.table_mut(at.slot) else {
                let in_slot = |slot| Compaction { db: at.db, slot, ..Compaction::default() };
                at = database.next_slot(at.slot).map_or(next_db, in_slot);
                continue;
            };
            if at.seen == 0 {
                spent += table.compact_segment(at.position) * MOVE_EFFORT;
            }
            let (entries, rest) = table.segment_mut(at.position);
            for entry in entries.skip(at.seen) {
                at.seen += 1;
                spent += 1 + entry.compact();
                if spent >= STEP_EFFORT {
                    return Some(at);
                }
            }
            at = match (rest, at.slot.next()) {
                (Some(position), _) => Compaction { position, seen: 0, ..at },
                (None, Some(slot)) => Compaction { db: at.db, slot, ..Compaction::default() },
                (None, None) => next_db,
            };
        }
        Some(at)
    }
}

impl Value {
    /// Returns the effort.
    pub(super) fn compact(&mut self) -> usize {
        let packed = match self {
            Value::String(bytes) if is_worth_moving(bytes.as_ptr()) => {
                *self = bytes::Bytes::copy_from_slice(bytes).into();
                return MOVE_EFFORT;
            }
            Value::Hash(hash) => match hash.records_mut() {
                Some(records) => return compact_records(records),
                None => hash.as_listpack().map(Listpack::as_bytes),
            },
            Value::Set(set) => match set.records_mut() {
                Some(records) => return compact_records(records),
                None => set.as_listpack().map(Listpack::as_bytes).or(set.as_intset()),
            },
            Value::SortedSet(set) => set.as_listpack().map(Listpack::as_bytes),
            Value::List(list) => list.as_listpack().map(Listpack::as_bytes),
            Value::String(_) | Value::Stream(_) => None,
        };
        let Some(len) = packed.filter(|bytes| is_worth_moving(bytes.as_ptr())).map(<[u8]>::len) else {
            return 1;
        };
        *self = self.clone();
        MOVE_EFFORT + len / 64
    }
}

fn compact_records(records: &mut (impl DerefMut<Target = Map<Record>> + From<Map<Record>>)) -> usize {
    if records.len() > LONGEST_MOVED {
        return 1;
    }
    if is_worth_moving(&raw const **records) {
        // The new box is made while the old one is still there.
        let moved = std::mem::take(&mut **records).into();
        *records = moved;
    }
    let (mut effort, mut cursor) = (0, Some(0));
    while let Some(position) = cursor {
        effort += records.compact_segment(position) * MOVE_EFFORT;
        let (segment, rest) = records.segment_mut(position);
        effort += segment.map(|record| 1 + record.compact()).sum::<usize>();
        cursor = rest;
    }
    effort
}

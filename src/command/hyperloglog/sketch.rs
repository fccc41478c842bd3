//! A HyperLogLog as a string, byte for byte as Redis writes it.
//!
//! The header is `HYLL`, the encoding, three unused bytes, and the last estimate, whose top bit marks it as stale.
//! Dense registers take six bits each, lowest first. Sparse ones are runs: `00xxxxxx` for up to 64 zeros,
//! `01xxxxxx xxxxxxxx` for more, and `1vvvvvxx` for up to four registers of one rank. All are stored less one.

use std::fmt;
use std::ops::Range;

use smallvec::SmallVec;

use super::estimate::{REGISTERS, Registers};

const MAGIC: &[u8] = b"HYLL";
const ENCODING_AT: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const CACHE: Range<usize> = 8..HEADER_BYTES;
const HEADER_BYTES: usize = 16;
const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;

const MAX_SHORT_ZEROS: usize = 64;
const MAX_SPARSE_RANK: u8 = 32;
const MAX_RANK_RUN: usize = 4;
/// How many runs around a change Redis looks at for some to join.
const JOIN_STEPS: usize = 5;

/// The runs do not add up to all the registers.
#[derive(Debug)]
pub struct Corrupt;

/// Whether the header fits. Everything else here takes only such bytes.
pub fn is_sketch(bytes: &[u8]) -> bool {
    let fits = |encoding| encoding == SPARSE || encoding == DENSE && bytes.len() == DENSE_BYTES;
    bytes.len() >= HEADER_BYTES && bytes.starts_with(MAGIC) && fits(bytes[ENCODING_AT])
}

pub fn empty() -> Vec<u8> {
    [MAGIC, &[SPARSE], &[0; HEADER_BYTES - ENCODING_AT - 1], &Run::new(0, REGISTERS).encoded()].concat()
}

pub fn is_dense(sketch: &[u8]) -> bool {
    sketch[ENCODING_AT] == DENSE
}

pub fn cached_count(sketch: &[u8]) -> Option<u64> {
    i64::from_le_bytes(sketch[CACHE].try_into().ok()?).try_into().ok()
}

pub fn cache_count(sketch: &mut [u8], count: u64) {
    sketch[CACHE].copy_from_slice(&count.to_le_bytes());
}

pub fn mark_stale(sketch: &mut [u8]) {
    sketch[CACHE.end - 1] |= 0x80;
}

/// Raises each register to at least the sketch's.
pub fn merge_into(registers: &mut Registers, sketch: &[u8]) -> Result<(), Corrupt> {
    let raise = |register: &mut u8, rank: u8| *register = rank.max(*register);
    if is_dense(sketch) {
        for (four, &[a, b, c]) in
            registers.as_chunks_mut::<4>().0.iter_mut().zip(sketch[HEADER_BYTES..].as_chunks().0)
        {
            let bits = u32::from_le_bytes([a, b, c, 0]);
            for (place, register) in four.iter_mut().enumerate() {
                raise(register, (bits >> (6 * place)) as u8 & 63);
            }
        }
        return Ok(());
    }
    let mut rest = &mut registers[..];
    for (_, run) in runs(sketch) {
        rest.split_off_mut(..run.len)
            .ok_or(Corrupt)?
            .iter_mut()
            .for_each(|register| raise(register, run.rank));
    }
    if rest.is_empty() { Ok(()) } else { Err(Corrupt) }
}

pub fn registers(sketch: &[u8]) -> Result<Box<Registers>, Corrupt> {
    let mut registers = Box::new([0; REGISTERS]);
    merge_into(&mut registers, sketch).map(|()| registers)
}

pub fn make_dense(sketch: &mut Vec<u8>) -> Result<(), Corrupt> {
    let registers = registers(sketch)?;
    sketch.truncate(HEADER_BYTES);
    sketch[ENCODING_AT] = DENSE;
    for four in registers.as_chunks::<4>().0 {
        let bits = four.iter().rfold(0, |bits, &rank| bits << 6 | u32::from(rank));
        sketch.extend_from_slice(&bits.to_le_bytes()[..3]);
    }
    Ok(())
}

/// Raises one register to at least `rank`, and says whether it was lower.
pub fn raise_dense(sketch: &mut [u8], index: usize, rank: u8) -> bool {
    let three = &mut sketch[HEADER_BYTES + index / 4 * 3..][..3];
    let (bits, shift) = (u32::from_le_bytes([three[0], three[1], three[2], 0]), index % 4 * 6);
    let is_lower = bits >> shift & 63 < rank.into();
    if is_lower {
        three.copy_from_slice(&(bits & !(63 << shift) | u32::from(rank) << shift).to_le_bytes()[..3]);
    }
    is_lower
}

/// As [`raise_dense`], for either encoding. A sparse sketch turns dense rather than outgrow `max_sparse_bytes`.
pub fn raise(sketch: &mut Vec<u8>, index: usize, rank: u8, max_sparse_bytes: usize) -> Result<bool, Corrupt> {
    if !is_dense(sketch) {
        if let Some(was_lower) = raise_sparse(sketch, index, rank, max_sparse_bytes)? {
            return Ok(was_lower);
        }
        make_dense(sketch)?;
    }
    Ok(raise_dense(sketch, index, rank))
}

/// `None` if it takes the dense encoding.
fn raise_sparse(
    sketch: &mut Vec<u8>,
    index: usize,
    rank: u8,
    max_bytes: usize,
) -> Result<Option<bool>, Corrupt> {
    if rank > MAX_SPARSE_RANK {
        return Ok(None);
    }
    let (mut before, mut previous_at) = (index, HEADER_BYTES);
    let covers = |&(at, run): &(usize, Run)| {
        let is_earlier = run.len <= before;
        if is_earlier {
            (before, previous_at) = (before - run.len, at);
        }
        !is_earlier
    };
    let is_whole = |(at, run): &(usize, Run)| at + run.size() <= sketch.len();
    let (at, run) = runs(sketch).find(covers).filter(is_whole).ok_or(Corrupt)?;
    if run.rank >= rank {
        return Ok(Some(false));
    }
    let pieces = [Run::new(run.rank, before), Run::new(rank, 1), Run::new(run.rank, run.len - before - 1)];
    let encoded: SmallVec<[u8; 5]> =
        pieces.into_iter().filter(|run| run.len > 0).flat_map(Run::encoded).collect();
    if encoded.len() > run.size() && sketch.len() + encoded.len() - run.size() > max_bytes {
        return Ok(None);
    }
    sketch.splice(at..at + run.size(), encoded);
    join_runs(sketch, previous_at);
    Ok(Some(true))
}

fn join_runs(sketch: &mut Vec<u8>, mut at: usize) {
    for _ in 0..JOIN_STEPS {
        let Some(run) = Run::at(sketch, at) else { return };
        match Run::at(sketch, at + run.size()) {
            Some(next) if run.rank > 0 && next.rank == run.rank && run.len + next.len <= MAX_RANK_RUN => {
                sketch.splice(at..at + 2, Run::new(run.rank, run.len + next.len).encoded());
            }
            _ => at += run.size(),
        }
    }
}

/// A sparse sketch's runs, each with its offset.
pub fn runs(sketch: &[u8]) -> impl Iterator<Item = (usize, Run)> {
    let run_at = move |at| Some((at, Run::at(sketch, at)?));
    std::iter::successors(run_at(HEADER_BYTES), move |(at, run)| run_at(at + run.size()))
}

#[derive(Clone, Copy)]
pub struct Run {
    rank: u8,
    len: usize,
    takes_two_bytes: bool,
}

impl Run {
    fn new(rank: u8, len: usize) -> Run {
        Run { rank, len, takes_two_bytes: len > MAX_SHORT_ZEROS }
    }

    /// A last byte that is missing reads as zero, as it does in Redis.
    fn at(sketch: &[u8], at: usize) -> Option<Run> {
        Some(match *sketch.get(at)? {
            byte @ ..0x40 => Run::new(0, usize::from(byte) + 1),
            byte @ 0x80.. => Run::new((byte >> 2 & 0x1F) + 1, usize::from(byte & 3) + 1),
            byte => {
                let len = u16::from_be_bytes([byte & 0x3F, *sketch.get(at + 1).unwrap_or(&0)]);
                Run { rank: 0, len: usize::from(len) + 1, takes_two_bytes: true }
            }
        })
    }

    fn size(self) -> usize {
        1 + usize::from(self.takes_two_bytes)
    }

    fn encoded(self) -> SmallVec<[u8; 2]> {
        let [high, low] = (self.len as u16 - 1).to_be_bytes();
        match self.rank {
            0 if self.takes_two_bytes => [0x40 | high, low].into(),
            0 => SmallVec::from_elem(low, 1),
            rank => SmallVec::from_elem(0x80 | (rank - 1) << 2 | low, 1),
        }
    }
}

/// As `PFDEBUG DECODE` shows it.
impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.rank {
            0 => write!(f, "{}:{}", if self.takes_two_bytes { 'Z' } else { 'z' }, self.len),
            rank => write!(f, "v:{rank},{}", self.len),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_run_that_is_cut_short_is_corrupt() {
        let mut sketch = empty();
        sketch.pop();
        assert!(raise(&mut sketch, 0, 1, 3000).is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn behaves_as_plain_registers(raises in prop::collection::vec((prop_oneof![0..24usize, 0..REGISTERS], 1..4u8), 0..90)) {
            let (mut sketch, mut model) = (empty(), [0; REGISTERS]);
            for (index, rank) in raises {
                prop_assert_eq!(raise(&mut sketch, index, rank, 120).unwrap(), model[index] < rank);
                model[index] = model[index].max(rank);
            }
            prop_assert!(is_sketch(&sketch) && *registers(&sketch).unwrap() == model);
        }

        #[test]
        fn a_change_neither_mends_nor_breaks_arbitrary_runs(extra: Vec<u8>, cut in 0..3usize, index in 0..REGISTERS, rank in 1..40u8) {
            let mut sketch = [&empty()[..HEADER_BYTES + cut], &extra].concat();
            let was_sound = registers(&sketch).is_ok();
            let raised = raise(&mut sketch, index, rank, 60);
            prop_assert_eq!(raised.is_ok() && registers(&sketch).is_ok(), was_sound);
        }
    }
}

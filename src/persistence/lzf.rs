//! LZF, the compression of strings in snapshots.
//!
//! A control byte below 32 announces that many literal bytes and one more. Any other is a reference back into
//! the output: three bits of length, extended by a byte when all are set, and thirteen bits of distance.

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MAX_MATCH: usize = 2 + 7 + 255;
/// A reference takes three bytes for the longest match.
const MAX_EXPANSION: usize = MAX_MATCH / 3;
const TABLE_BITS: u32 = 12;

pub struct Compressor {
    /// Where each hash of four bytes was last seen, modulo 2^16. Never cleared, since every match is verified.
    seen: [u16; 1 << TABLE_BITS],
}

impl Default for Compressor {
    fn default() -> Compressor {
        Compressor { seen: [0; 1 << TABLE_BITS] }
    }
}

impl Compressor {
    /// Fills `out` with the compressed form, if that saves at least `saving` bytes. Says whether it does.
    pub fn compress(&mut self, input: &[u8], out: &mut Vec<u8>, saving: usize) -> bool {
        out.clear();
        let (mut at, mut literals_from, mut misses) = (0, 0, 0);
        while let Some(&word) = input.get(at..).and_then(<[u8]>::first_chunk) {
            let hash = u32::from_le_bytes(word).wrapping_mul(0x9E37_79B1) >> (32 - TABLE_BITS);
            let last = std::mem::replace(&mut self.seen[hash as usize], at as u16);
            let distance = usize::from((at as u16).wrapping_sub(last));
            if distance == 0 || distance > at.min(MAX_DISTANCE) || !input[at - distance..].starts_with(&word)
            {
                // Data that does not repeat is passed over ever faster.
                misses += 1;
                at += 1 + misses / 16;
                continue;
            }
            // Redis's own compressor never ends on a reference, so no reader has to expect one there.
            let ahead = &input[at..(input.len() - 1).min(at + MAX_MATCH)];
            let len = common_prefix(ahead, &input[at - distance..]);
            push_literals(out, &input[literals_from..at]);
            push_reference(out, distance, len);
            at += len;
            (literals_from, misses) = (at, 0);
        }
        let rest = &input[literals_from..];
        let is_worth_it = out.len() + rest.len() + rest.len().div_ceil(MAX_LITERALS) + saving <= input.len();
        if is_worth_it {
            push_literals(out, rest);
        }
        is_worth_it
    }
}

fn common_prefix(first: &[u8], second: &[u8]) -> usize {
    let words = first.as_chunks::<8>().0.iter().zip(second.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(a, b)| a == b).count();
    whole + first[whole..].iter().zip(&second[whole..]).take_while(|(a, b)| a == b).count()
}

fn push_literals(out: &mut Vec<u8>, literals: &[u8]) {
    for run in literals.chunks(MAX_LITERALS) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

fn push_reference(out: &mut Vec<u8>, distance: usize, len: usize) {
    let [high, low] = (distance as u16 - 1).to_be_bytes();
    match len - 2 {
        short @ ..7 => out.extend_from_slice(&[(short as u8) << 5 | high, low]),
        long => out.extend_from_slice(&[7 << 5 | high, (long - 7) as u8, low]),
    }
}

/// Fills `out` with what `input` stands for. `None` if it is malformed or that is not `len` bytes.
pub fn decompress(mut input: &[u8], len: usize, out: &mut Vec<u8>) -> Option<()> {
    if len > input.len().saturating_mul(MAX_EXPANSION) {
        return None;
    }
    out.clear();
    out.reserve_exact(len);
    while let Some(&control) = input.split_off_first() {
        let control = usize::from(control);
        if control < MAX_LITERALS {
            out.extend_from_slice(input.split_off(..=control)?);
        } else {
            let mut left = 2 + (control >> 5);
            if control >> 5 == 7 {
                left += usize::from(*input.split_off_first()?);
            }
            let distance = 1 + ((control & 0x1F) << 8 | usize::from(*input.split_off_first()?));
            let from = out.len().checked_sub(distance)?;
            // A match may overlap what it produces, and then repeats.
            while left > 0 {
                let piece = left.min(out.len() - from);
                out.extend_from_within(from..from + piece);
                left -= piece;
            }
        }
        if out.len() > len {
            return None;
        }
    }
    (out.len() == len).then_some(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn repetitive() -> impl Strategy<Value = Vec<u8>> {
        let run = (prop::collection::vec(any::<u8>(), 0..40), 1..300usize);
        prop::collection::vec(run.prop_map(|(bytes, times)| bytes.repeat(times)), 0..20)
            .prop_map(|runs| runs.concat())
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(40))]

        #[test]
        fn what_is_compressed_comes_back(inputs in prop::collection::vec(repetitive(), 1..3)) {
            let (mut compressor, mut packed, mut unpacked) = (Compressor::default(), Vec::new(), Vec::new());
            for input in inputs {
                if compressor.compress(&input, &mut packed, 4) {
                    prop_assert!(packed.len() + 4 <= input.len());
                    prop_assert!(decompress(&packed, input.len(), &mut unpacked).is_some());
                    prop_assert!(unpacked == input);
                }
            }
        }
    }

    #[test]
    fn a_run_shrinks_and_a_wrong_length_is_refused() {
        let (mut packed, mut unpacked) = (Vec::new(), Vec::new());
        assert!(Compressor::default().compress(&[7; 1000], &mut packed, 900));
        for len in [999, 1001, usize::MAX] {
            assert!(decompress(&packed, len, &mut unpacked).is_none());
        }
        assert!(decompress(&[0x20, 0], 3, &mut unpacked).is_none(), "a reference before the start");
    }
}

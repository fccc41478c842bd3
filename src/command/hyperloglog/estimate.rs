//! From elements to registers, and from registers to an estimate of how many elements there were.

pub const REGISTERS: usize = 1 << INDEX_BITS;
const INDEX_BITS: u32 = 14;
/// The bits of a hash that are left for the rank.
const RANK_BITS: usize = 64 - INDEX_BITS as usize;

/// Each holds the highest rank that fell to it, which is below 64.
pub type Registers = [u8; REGISTERS];

/// The element's register, and its rank there: the place of the lowest one in the rest of its hash.
pub fn place(element: &[u8]) -> (usize, u8) {
    let hash = murmur64a(element);
    (hash as usize % REGISTERS, (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() as u8 + 1)
}

/// Ertl's improved raw estimator, in the order of operations that gives Redis's results to the last digit.
pub fn cardinality(registers: &Registers) -> u64 {
    const ALPHA: f64 = std::f64::consts::LOG2_E / 2.0;
    let mut histogram = [0u32; 64];
    for &rank in registers {
        histogram[usize::from(rank)] += 1;
    }
    let (m, histogram) = (REGISTERS as f64, histogram.map(f64::from));
    let saturated = m * tau((m - histogram[RANK_BITS + 1]) / m);
    let sum = histogram[1..=RANK_BITS].iter().rfold(saturated, |sum, count| (sum + count) * 0.5);
    (ALPHA * m * m / (sum + m * sigma(histogram[0] / m))).round() as i64 as u64
}

/// The correction for the share `x` of registers that are empty.
fn sigma(mut x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut weight, mut sum) = (1.0, x);
    loop {
        x *= x;
        let next = sum + x * weight;
        if next == sum {
            return sum;
        }
        (weight, sum) = (weight * 2.0, next);
    }
}

/// The correction for the share `1 - x` of registers that are full.
fn tau(mut x: f64) -> f64 {
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let (mut weight, mut sum) = (0.5, 1.0 - x);
    loop {
        x = x.sqrt();
        let next = sum - (1.0 - x).powi(2) * weight;
        if next == sum {
            return sum / 3.0;
        }
        (weight, sum) = (weight * 0.5, next);
    }
}

/// MurmurHash64A with Redis's seed.
fn murmur64a(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    const MULTIPLIER: u64 = 0xc6a4_a793_5bd1_e995;
    let multiply = |value: u64| value.wrapping_mul(MULTIPLIER);
    let fold = |value: u64| value ^ value >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = SEED ^ multiply(bytes.len() as u64);
    for &word in words {
        hash = multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(word)))));
    }
    if !tail.is_empty() {
        hash = multiply(hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(multiply(fold(hash)))
}

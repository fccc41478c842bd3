//! Chooses keys and commands, in constant time whatever the distribution.

use std::str::FromStr;

use fastrand::Rng;

/// Numbers in requests have this many digits, so that a request's length never changes.
pub const DIGITS: usize = 12;
pub const MAX_KEYS: u64 = 10u64.pow(DIGITS as u32);
/// Zipf's ranks are taken in bands no wider than this fraction of their rank, within which all are equally likely.
const BAND_DIVISOR: u64 = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Distribution {
    Uniform,
    /// Each key in turn.
    Sequential,
    /// Key `n` is chosen in proportion to `1 / (n + 1)^exponent`.
    Zipf(f64),
}

impl FromStr for Distribution {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "uniform" => Ok(Self::Uniform),
            "sequential" => Ok(Self::Sequential),
            "zipf" => Ok(Self::Zipf(0.99)),
            _ => (text.strip_prefix("zipf:").and_then(|exponent| exponent.parse().ok()))
                .filter(|exponent| (0.0..=10.0).contains(exponent))
                .map(Self::Zipf)
                .ok_or("expected uniform, sequential, zipf, or zipf:EXPONENT with an exponent from 0 to 10"),
        }
    }
}

pub struct Keys {
    pub count: u64,
    order: Order,
}

enum Order {
    Uniform,
    Sequential,
    /// Ranges of keys, as their start and width.
    Banded(Weighted<(u64, u64)>),
}

impl Keys {
    pub fn new(count: u64, distribution: Distribution) -> Keys {
        let order = match distribution {
            Distribution::Uniform => Order::Uniform,
            Distribution::Sequential => Order::Sequential,
            Distribution::Zipf(exponent) => {
                let band = |start: u64| {
                    (start < count).then(|| (start, (start / BAND_DIVISOR).clamp(1, count - start)))
                };
                let bands = std::iter::successors(band(0), |(start, width)| band(start + width));
                let weight =
                    |start: u64, width: f64| width * (start as f64 + (width + 1.0) / 2.0).powf(-exponent);
                Order::Banded(Weighted::new(
                    bands.map(|band| (band, weight(band.0, band.1 as f64))).collect(),
                ))
            }
        };
        Keys { count, order }
    }

    /// A key for the request with this serial number.
    #[inline]
    pub fn choose(&self, serial: u64, rng: &mut Rng) -> u64 {
        match &self.order {
            Order::Uniform => below(self.count, rng),
            Order::Sequential => serial % self.count,
            Order::Banded(bands) => {
                let (start, width) = bands.choose(rng);
                start + below(width, rng)
            }
        }
    }
}

/// A random number below `limit`. Its bias, of at most `limit / 2^64`, buys it freedom from branches.
#[inline]
pub fn below(limit: u64, rng: &mut Rng) -> u64 {
    ((u128::from(rng.u64(..)) * u128::from(limit)) >> 64) as u64
}

/// The alias method: equally likely columns, each shared by at most two items.
pub struct Weighted<T>(Vec<Column<T>>);

struct Column<T> {
    /// The first item's part of the column, out of `u32::MAX`.
    threshold: u32,
    items: [T; 2],
}

impl<T: Copy> Weighted<T> {
    /// There must be an item, and the weights must be positive.
    pub fn new(items: Vec<(T, f64)>) -> Self {
        let mean = items.iter().map(|item| item.1).sum::<f64>() / items.len() as f64;
        let mut heights: Vec<f64> = items.iter().map(|item| item.1 / mean).collect();
        let mut columns: Vec<_> =
            items.iter().map(|&(item, _)| Column { threshold: u32::MAX, items: [item; 2] }).collect();
        let (mut short, mut tall): (Vec<_>, Vec<_>) =
            (0..items.len()).partition(|&index| heights[index] < 1.0);
        while let (Some(taker), Some(&giver)) = (short.pop(), tall.last()) {
            columns[taker].threshold = (heights[taker] * f64::from(u32::MAX)) as u32;
            columns[taker].items[1] = items[giver].0;
            heights[giver] -= 1.0 - heights[taker];
            if heights[giver] < 1.0 {
                short.extend(tall.pop());
            }
        }
        Weighted(columns)
    }

    #[inline]
    pub fn choose(&self, rng: &mut Rng) -> T {
        let random = rng.u64(..);
        let column = &self.0[(((random >> 32) * self.0.len() as u64) >> 32) as usize];
        column.items[usize::from(random as u32 >= column.threshold)]
    }
}

/// The last [`DIGITS`] digits of a number.
#[inline]
pub fn digits(number: u64) -> [u8; DIGITS] {
    const PAIRS: [[u8; 2]; 100] = {
        let (mut pairs, mut number) = ([[0; 2]; 100], 0);
        while number < 100 {
            pairs[number as usize] = [b'0' + number / 10, b'0' + number % 10];
            number += 1;
        }
        pairs
    };
    let groups = [number / 100_000_000 % 10_000, number / 10_000 % 10_000, number % 10_000];
    let mut text = [0; DIGITS];
    for (place, group) in text.as_chunks_mut::<4>().0.iter_mut().zip(groups) {
        let ([a, b], [c, d]) = (PAIRS[group as usize / 100], PAIRS[group as usize % 100]);
        *place = [a, b, c, d];
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    const DRAWS: u64 = 100_000;

    fn share(keys: &Keys, range: std::ops::Range<u64>) -> f64 {
        let mut rng = Rng::with_seed(1);
        let drawn = (0..DRAWS).map(|serial| keys.choose(serial, &mut rng));
        drawn.inspect(|&key| assert!(key < keys.count)).filter(|key| range.contains(key)).count() as f64
            / DRAWS as f64
    }

    #[test]
    fn zipf_keys_follow_the_law_from_head_to_tail() {
        for exponent in [0.0, 0.99, 1.5] {
            let mass =
                |keys: std::ops::Range<u64>| keys.map(|key| (key as f64 + 1.0).powf(-exponent)).sum::<f64>();
            let keys = Keys::new(50_000, Distribution::Zipf(exponent));
            for range in [0..1, 1..10, 10..1000, 1000..20_000, 20_000..50_000] {
                let (expected, found) = (mass(range.clone()) / mass(0..50_000), share(&keys, range.clone()));
                assert!((found - expected).abs() < 0.006, "{exponent} {range:?}: {found} for {expected}");
            }
        }
    }

    #[test]
    fn every_distribution_stays_within_the_smallest_and_largest_keyspace() {
        for distribution in [Distribution::Uniform, Distribution::Sequential, Distribution::Zipf(10.0)] {
            assert_eq!(share(&Keys::new(1, distribution), 0..1), 1.0);
            assert_eq!(share(&Keys::new(MAX_KEYS, distribution), 0..MAX_KEYS), 1.0);
        }
        assert!((share(&Keys::new(10, Distribution::Uniform), 7..10) - 0.3).abs() < 0.006);
    }

    proptest::proptest! {
        #[test]
        fn digits_are_the_padded_number(number in 0..MAX_KEYS) {
            proptest::prop_assert_eq!(digits(number).to_vec(), format!("{number:012}").into_bytes());
        }
    }
}

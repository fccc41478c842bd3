//! The x87 80-bit float in software, which is what Redis adds with in `INCRBYFLOAT` and `HINCRBYFLOAT`.
//!
//! Its 64-bit mantissa is why `0.1 + 0.2` reads `0.3` there. Reading, adding and writing all round to nearest even.

use std::fmt;

/// Redis reads no longer text as a number.
const MAX_TEXT_BYTES: usize = 5 * 1024 - 1;
/// The powers of two of the mantissa's last bit in the smallest and the largest values.
const MIN_EXPONENT: i64 = -16445;
const MAX_EXPONENT: i64 = 16320;
/// No value has its first digit at a power of ten beyond this, either way.
const MAX_DECIMAL_EXPONENT: i64 = 4960;
const FRACTION_DIGITS: usize = 17;
/// The most decimal digits that fit in a limb.
const LIMB_DIGITS: u64 = 19;

/// `mantissa * 2^exponent`, with the mantissa's top bit set unless it is zero or subnormal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LongDouble {
    negative: bool,
    mantissa: u64,
    exponent: i64,
}

impl LongDouble {
    pub const ZERO: LongDouble = LongDouble { negative: false, mantissa: 0, exponent: MIN_EXPONENT };
    const INFINITY: LongDouble =
        LongDouble { negative: false, mantissa: 1 << 63, exponent: MAX_EXPONENT + 1 };

    /// Reads decimal or hexadecimal text. Infinities are allowed by name; NaN, overflow and underflow are not.
    pub fn parse(text: &[u8]) -> Option<LongDouble> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT_BYTES)?;
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text).to_ascii_lowercase();
        let magnitude = match unsigned.strip_prefix("0x") {
            Some(hexadecimal) => parse_magnitude(hexadecimal, 16)?,
            None if unsigned == "inf" || unsigned == "infinity" => LongDouble::INFINITY,
            None => parse_magnitude(&unsigned, 10)?,
        };
        Some(LongDouble { negative: text.starts_with('-'), ..magnitude })
    }

    pub fn is_finite(self) -> bool {
        self.exponent <= MAX_EXPONENT
    }

    /// The sum, unless it is infinite or not a number.
    pub fn checked_add(self, other: LongDouble) -> Option<LongDouble> {
        let is_larger = (self.exponent, self.mantissa) >= (other.exponent, other.mantissa);
        let (large, small) = if is_larger { (self, other) } else { (other, self) };
        if !large.is_finite() {
            return None;
        }
        let widened = |value: LongDouble| u128::from(value.mantissa) << 63;
        let aligned = shift_right_sticky(widened(small), large.exponent - small.exponent);
        let sum = if large.negative == small.negative {
            widened(large) + aligned
        } else {
            widened(large) - aligned
        };
        let sum = LongDouble { negative: large.negative, ..LongDouble::nearest(sum, large.exponent - 63) };
        sum.is_finite().then_some(sum)
    }

    /// The value nearest to `mantissa * 2^exponent`.
    fn nearest(mantissa: u128, exponent: i64) -> LongDouble {
        if mantissa == 0 {
            return LongDouble::ZERO;
        }
        let excess = (64 - i64::from(mantissa.leading_zeros())).max(MIN_EXPONENT - exponent);
        let rounded = if excess > 0 { shift_right_rounded(mantissa, excess) } else { mantissa << -excess };
        let carry = (rounded >> 64) as i64;
        LongDouble {
            negative: false,
            mantissa: (rounded >> carry) as u64,
            exponent: exponent + excess + carry,
        }
    }
}

/// Plain notation with at most 17 decimals, and no sign on zero.
impl fmt::Display for LongDouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scaled = u128::from(self.mantissa) * 10u128.pow(FRACTION_DIGITS as u32);
        let scaled = if self.exponent < 0 { shift_right_rounded(scaled, -self.exponent) } else { scaled };
        let mut number = Natural(vec![scaled as u64, (scaled >> 64) as u64]);
        number.shift_left(self.exponent.max(0) as u64);
        let digits = format!("{:0>1$}", number.into_decimal(), FRACTION_DIGITS + 1);
        let (whole, fraction) = digits.split_at(digits.len() - FRACTION_DIGITS);
        let sign = if self.negative && scaled != 0 { "-" } else { "" };
        match fraction.trim_end_matches('0') {
            "" => write!(f, "{sign}{whole}"),
            fraction => write!(f, "{sign}{whole}.{fraction}"),
        }
    }
}

fn parse_magnitude(text: &str, radix: u32) -> Option<LongDouble> {
    let (digits, exponent) = text.split_once(if radix == 16 { 'p' } else { 'e' }).unwrap_or((text, "0"));
    let exponent = parse_exponent(exponent)?;
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let (mut number, mut significant) = (Natural(Vec::new()), 0);
    for digit in whole.chars().chain(fraction.chars()) {
        number.multiply_add(radix.into(), digit.to_digit(radix)?.into());
        significant += i64::from(!number.0.is_empty());
    }
    if significant == 0 {
        return Some(LongDouble::ZERO);
    }
    let value = if radix == 16 {
        number.nearest(exponent - 4 * fraction.len() as i64, false)
    } else {
        let power = exponent - fraction.len() as i64;
        ((power + significant).abs() <= MAX_DECIMAL_EXPONENT).then(|| number.times_power_of_ten(power))?
    };
    (value.is_finite() && value.mantissa != 0).then_some(value)
}

/// An exponent of any length, capped far outside the range of values.
fn parse_exponent(text: &str) -> Option<i64> {
    let digits = Some(text.strip_prefix(['+', '-']).unwrap_or(text)).filter(|digits| !digits.is_empty())?;
    let magnitude = digits
        .chars()
        .try_fold(0, |sum, digit| Some((sum * 10 + i64::from(digit.to_digit(10)?)).min(1 << 30)))?;
    Some(if text.starts_with('-') { -magnitude } else { magnitude })
}

/// Sets the last bit if any bit was lost, which is enough for rounding later.
fn shift_right_sticky(value: u128, by: i64) -> u128 {
    if by >= 128 {
        return u128::from(value != 0);
    }
    value >> by | u128::from(value >> by << by != value)
}

fn shift_right_rounded(value: u128, by: i64) -> u128 {
    let with_two_spare_bits = if by >= 2 { shift_right_sticky(value, by - 2) } else { value << (2 - by) };
    let (kept, lost) = (with_two_spare_bits >> 2, with_two_spare_bits & 3);
    kept + u128::from(lost == 3 || lost == 2 && kept & 1 == 1)
}

/// An unsigned integer of any size, least significant limb first.
struct Natural(Vec<u64>);

impl Natural {
    fn multiply_add(&mut self, factor: u64, mut carry: u64) {
        for limb in &mut self.0 {
            let product = u128::from(*limb) * u128::from(factor) + u128::from(carry);
            (*limb, carry) = (product as u64, (product >> 64) as u64);
        }
        self.0.extend((carry != 0).then_some(carry));
    }

    /// Returns the remainder.
    fn divide(&mut self, divisor: u64) -> u64 {
        let (divisor, mut remainder) = (u128::from(divisor), 0);
        for limb in self.0.iter_mut().rev() {
            let dividend = remainder << 64 | u128::from(*limb);
            (*limb, remainder) = ((dividend / divisor) as u64, dividend % divisor);
        }
        while self.0.pop_if(|limb| *limb == 0).is_some() {}
        remainder as u64
    }

    fn shift_left(&mut self, bits: u64) {
        self.multiply_add(1 << (bits % 64), 0);
        self.0.splice(..0, std::iter::repeat_n(0, (bits / 64) as usize));
    }

    fn times_power_of_ten(mut self, power: i64) -> LongDouble {
        let steps = power.unsigned_abs();
        let factors = std::iter::repeat_n(LIMB_DIGITS, (steps / LIMB_DIGITS) as usize)
            .chain([steps % LIMB_DIGITS])
            .map(|digits| 10u64.pow(digits as u32));
        if power >= 0 {
            factors.for_each(|factor| self.multiply_add(factor, 0));
            return self.nearest(0, false);
        }
        // Each division by ten takes fewer than four bits, so more than a mantissa's worth is left.
        let headroom = 128 + 4 * steps;
        self.shift_left(headroom);
        let is_inexact = factors.fold(false, |is_inexact, factor| is_inexact | (self.divide(factor) != 0));
        self.nearest(-(headroom as i64), is_inexact)
    }

    /// The value nearest to this times `2^exponent`; `is_inexact` says that it stands for a little more.
    fn nearest(mut self, exponent: i64, is_inexact: bool) -> LongDouble {
        let padding = u64::from(self.0.last().map_or(0, |limb| limb.leading_zeros())) + 64;
        self.shift_left(padding);
        let [rest @ .., low, high] = &self.0[..] else { return LongDouble::ZERO };
        let sticky = is_inexact || rest.iter().any(|&limb| limb != 0);
        let top = u128::from(*high) << 64 | u128::from(*low) | u128::from(sticky);
        LongDouble::nearest(top, exponent - padding as i64 + 64 * rest.len() as i64)
    }

    fn into_decimal(mut self) -> String {
        let mut groups = Vec::new();
        while !self.0.is_empty() {
            groups.push(format!("{:019}", self.divide(10u64.pow(LIMB_DIGITS as u32))));
        }
        groups.reverse();
        groups.concat().trim_start_matches('0').into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(first: &str, second: &str) -> Option<String> {
        let sum = LongDouble::parse(first.as_bytes())?.checked_add(LongDouble::parse(second.as_bytes())?);
        Some(sum?.to_string())
    }

    #[test]
    fn sums_have_64_bits_of_precision() {
        for (first, second, expected) in [
            ("0.1", "0.2", "0.3"),
            ("5.0e3", "-2E2", "4800"),
            ("0x10", "-0x.8p1", "15"),
            ("0", "-1e-30", "0"),
            ("18446744073709551614", "1", "18446744073709551615"),
            ("18446744073709551616", "1", "18446744073709551616"),
            ("18446744073709551616", "3", "18446744073709551620"),
        ] {
            assert_eq!(sum(first, second).as_deref(), Some(expected), "{first} + {second}");
        }
    }

    #[test]
    fn what_is_out_of_range_is_refused() {
        for text in
            ["", ".", "nan", " 1", "1 ", "1e", "--1", "0x", "1e5000", "1e-5000", "1e99999999999999999999"]
        {
            assert_eq!(LongDouble::parse(text.as_bytes()), None, "{text:?}");
        }
        assert_eq!(sum("1e4932", "1e4932"), None);
        assert_eq!(sum("inf", "-inf"), None);
    }
}

//! Numbers as text, read and written by Redis's rules.

mod grisu;
pub(crate) mod long_double;

use std::cell::Cell;

use self::grisu::Decimal;

/// Reads a canonical decimal integer: no sign but `-`, no leading zero, no space.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        b"0" => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if !matches!(digits, [b'1'..=b'9', ..]) || digits.len() > 19 {
        return None;
    }
    let mut magnitude = 0u64;
    for digit in digits {
        magnitude = magnitude * 10 + u64::from(char::from(*digit).to_digit(10)?);
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// Reads a cursor or part of a stream ID. As with C's `strtoull`, leading spaces, zeros and a sign are allowed, and
/// a negative number wraps around, unless it is a canonical integer.
pub fn parse_unsigned(text: &[u8]) -> Option<u64> {
    if let Some(integer) = parse_integer(text) {
        return integer.try_into().ok();
    }
    let text = str::from_utf8(text.trim_ascii_start()).ok()?;
    let number: i128 = text.parse().ok()?;
    (number.unsigned_abs() <= u64::MAX.into()).then_some(number as u64)
}

/// Reads a float. Infinities are allowed by name; NaN, overflow and underflow to zero are not.
pub fn parse_float(text: &[u8]) -> Option<f64> {
    parse_decimal_float(text).or_else(|| parse_replayed_float(text))
}

thread_local! {
    static IS_REPLAYING: Cell<bool> = const { Cell::new(false) };
}

/// Says whether this thread's present command comes from a master or an AOF: see [`parse_replayed_float`].
#[inline(always)]
pub(crate) fn set_replaying(is_replaying: bool) {
    IS_REPLAYING.set(is_replaying);
}

/// In a replayed command only, reads a float in any form that Redis may have accepted, as C's `strtod` does:
/// after spaces, up to a NUL, empty, or in hexadecimal.
#[cold]
pub(crate) fn parse_replayed_float(text: &[u8]) -> Option<f64> {
    let text = text.split(|&byte| byte == 0).next().filter(|_| IS_REPLAYING.get())?;
    let text = str::from_utf8(text.trim_ascii_start()).ok()?.to_ascii_lowercase();
    let Some((sign @ ("" | "+" | "-"), number)) = text.split_once("0x") else {
        return if text.is_empty() {
            Some(0.0)
        } else {
            text.parse().ok().filter(|value: &f64| !value.is_nan())
        };
    };
    let (digits, exponent) = number.split_once('p').unwrap_or((number, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let mantissa = u128::from_str_radix(&[whole, fraction].concat(), 16).ok()?;
    let exponent = i32::from(exponent.parse::<i16>().ok()?) - 4 * fraction.len().min(4096) as i32;
    // In two steps, since a float in range can have a power of two that is not.
    let value = mantissa as f64 * 2f64.powi(exponent / 2) * 2f64.powi(exponent - exponent / 2);
    Some(if sign == "-" { -value } else { value }).filter(|value| !value.is_nan())
}

fn parse_decimal_float(text: &[u8]) -> Option<f64> {
    let text = std::str::from_utf8(text).ok()?;
    let value: f64 = text.parse().ok()?;
    let mut mantissa = text.bytes().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let out_of_range =
        (value.is_infinite() || value == 0.0) && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!value.is_nan() && !out_of_range).then_some(value)
}

/// A float's shortest text that reads back the same, on the stack.
#[derive(Clone, Copy, Default)]
pub struct FloatText {
    bytes: [u8; 32],
    len: usize,
}

impl FloatText {
    pub fn new(value: f64) -> FloatText {
        let mut text = FloatText::default();
        if value.is_nan() {
            text.push(b"nan");
            return text;
        }
        if value.is_sign_negative() {
            text.push(b"-");
        }
        let magnitude = value.abs();
        if magnitude.is_infinite() {
            text.push(b"inf");
        } else if magnitude <= (1u64 << 62) as f64 && magnitude as u64 as f64 == magnitude {
            text.push(itoa::Buffer::new().format(magnitude as u64).as_bytes());
        } else {
            text.push_decimal(grisu::decimal(magnitude));
        }
        text
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    fn push(&mut self, bytes: &[u8]) {
        self.bytes[self.len..self.len + bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    fn push_zeros(&mut self, count: i32) {
        (0..count).for_each(|_| self.push(b"0"));
    }

    /// Chooses between plain and scientific notation where Redis does.
    fn push_decimal(&mut self, Decimal { digits, power }: Decimal) {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(digits).as_bytes();
        let exponent = power + digits.len() as i32 - 1;
        if (0..8).contains(&power) {
            self.push(digits);
            self.push_zeros(power);
        } else if power >= 8 || (power <= -7 && exponent.abs() >= 4) {
            self.push_with_point(digits, 1);
            self.push(if exponent < 0 { b"e" } else { b"e+" });
            self.push(itoa::Buffer::new().format(exponent).as_bytes());
        } else if exponent >= 0 {
            self.push_with_point(digits, exponent as usize + 1);
        } else {
            self.push(b"0.");
            self.push_zeros(-exponent - 1);
            self.push(digits);
        }
    }

    fn push_with_point(&mut self, digits: &[u8], whole_digits: usize) {
        let (whole, fraction) = digits.split_at(whole_digits);
        self.push(whole);
        if !fraction.is_empty() {
            self.push(b".");
            self.push(fraction);
        }
    }
}

/// Writes a finite number as C's `%.*g` does.
pub fn write_general(out: &mut Vec<u8>, number: f64, digits: i32) {
    if number != 0.0 && number.fract() == 0.0 && number.abs() < 10f64.powi(digits) {
        return out.extend(itoa::Buffer::new().format(number as i64).bytes());
    }
    fn trimmed(text: &str) -> &str {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
    }
    let scientific = format!("{number:.*e}", digits as usize - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    let exponent: i32 = exponent.parse().unwrap_or_default();
    if (-4..digits).contains(&exponent) {
        out.extend(trimmed(&format!("{number:.*}", (digits - 1 - exponent) as usize)).bytes());
    } else {
        out.extend(format!("{}e{exponent:+03}", trimmed(mantissa)).bytes());
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn integers_must_be_canonical() {
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808"] {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text:?}");
        }
        assert_eq!(parse_integer(b"-9223372036854775808"), Some(i64::MIN));
    }

    #[test]
    fn floats_out_of_range_are_refused() {
        for text in ["", "nan", "1e400", "1e-400", " 1", "1x"] {
            assert_eq!(parse_float(text.as_bytes()), None, "{text:?}");
        }
        assert_eq!(parse_float(b"-inf"), Some(f64::NEG_INFINITY));
        assert_eq!(parse_float(b"0e5"), Some(0.0));
    }

    #[test]
    fn floats_are_written_as_redis_writes_them() {
        for (value, text) in [(3.0, "3"), (-0.0, "-0"), (0.1, "0.1"), (1e-7, "1e-7"), (1.5e300, "1.5e+300")] {
            assert_eq!(FloatText::new(value).as_bytes(), text.as_bytes());
        }
    }

    proptest! {
        #[test]
        fn numbers_survive_a_round_trip(integer: i64, float: f64) {
            prop_assert_eq!(parse_integer(integer.to_string().as_bytes()), Some(integer));
            prop_assert_eq!(parse_float(FloatText::new(float).as_bytes()), Some(float));
        }
    }
}

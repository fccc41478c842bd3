//! A double's decimal digits by Loitsch's Grisu2, which Redis uses.
//!
//! The digits always read back as the same double. For about one double in a thousand they are not the fewest that
//! do, or not the closest, so Rust's own formatting would spell some scores differently from Redis.

/// The table holds every eighth power of ten, from this one on.
const FIRST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;
const POWER_COUNT: usize = 87;
static POWERS_OF_TEN: [Binary; POWER_COUNT] = powers_of_ten();

/// `digits × 10^power`.
#[derive(Debug, PartialEq, Eq)]
pub struct Decimal {
    pub digits: u64,
    pub power: i32,
}

/// `mantissa × 2^exponent`.
#[derive(Clone, Copy)]
struct Binary {
    mantissa: u64,
    exponent: i32,
}

/// The digits of a finite double above zero.
pub fn decimal(value: f64) -> Decimal {
    let (fraction, biased) = (value.to_bits() & ((1 << 52) - 1), (value.to_bits() >> 52) as i32);
    let (mantissa, exponent) =
        if biased == 0 { (fraction, -1074) } else { (fraction | 1 << 52, biased - 1075) };

    // In quarters of the last place: the value, and the points halfway to its neighbours.
    let above = 4 * mantissa + 2;
    let below = 4 * mantissa - if mantissa == 1 << 52 { 1 } else { 2 };
    let shift = above.leading_zeros();
    let exponent = exponent - 2 - shift as i32;

    let (scale, scale_power) = scale_for(exponent);
    let scaled = |quarters: u64| {
        ((u128::from(quarters << shift) * u128::from(scale.mantissa) + (1 << 63)) >> 64) as u64
    };
    // Scaling rounds, so the interval is narrowed by a unit at each end.
    let (below, above) = (scaled(below) + 1, scaled(above) - 1);
    let fraction_bits = -(exponent + scale.exponent + 64) as u32;
    let Decimal { digits, power } =
        digits_within(above, above - below, above - scaled(4 * mantissa), fraction_bits);
    Decimal { digits, power: power - scale_power }
}

/// A power of ten, and its exponent, that leaves a 64-bit mantissa with 32 to 60 bits after the point.
fn scale_for(exponent: i32) -> (Binary, i32) {
    // Two may fit. Starting from Redis's estimate finds the one that it finds.
    let estimate = (f64::from(-exponent - POWER_COUNT as i32) * std::f64::consts::LOG10_2) as i32;
    let mut index = (estimate - FIRST_POWER) / POWER_STEP;
    loop {
        let scale = POWERS_OF_TEN[index as usize];
        match exponent + scale.exponent + 64 {
            ..-60 => index += 1,
            -60..=-32 => return (scale, FIRST_POWER + index * POWER_STEP),
            _ => index -= 1,
        }
    }
}

/// Takes digits of the fixed-point `top` until the rest is within `width`, then steps down towards `top - offset`.
fn digits_within(top: u64, mut width: u64, mut offset: u64, fraction_bits: u32) -> Decimal {
    let one = 1 << fraction_bits;
    let whole = top >> fraction_bits;
    for power in (0..=whole.ilog10()).rev() {
        let place = 10u64.pow(power) << fraction_bits;
        if top % place <= width {
            return Decimal {
                digits: top / place - steps_down(top % place, place, width, offset),
                power: power as i32,
            };
        }
    }
    let (mut digits, mut power, mut rest) = (whole, 0, top % one);
    loop {
        (rest, width, offset) = (rest * 10, width * 10, offset * 10);
        (digits, power, rest) = (digits * 10 + (rest >> fraction_bits), power - 1, rest % one);
        if rest < width {
            return Decimal { digits: digits - steps_down(rest, one, width, offset), power };
        }
    }
}

/// How often the last digit can be lowered, each time coming closer to the value and staying within the interval.
fn steps_down(mut rest: u64, place: u64, width: u64, offset: u64) -> u64 {
    let mut steps = 0;
    while rest < offset
        && width - rest >= place
        && (rest + place < offset || offset - rest > rest + place - offset)
    {
        rest += place;
        steps += 1;
    }
    steps
}

const fn powers_of_ten() -> [Binary; POWER_COUNT] {
    let mut table = [Binary { mantissa: 0, exponent: 0 }; POWER_COUNT];
    let mut index = 0;
    while index < POWER_COUNT {
        table[index] = power_of_ten(FIRST_POWER + index as i32 * POWER_STEP);
        index += 1;
    }
    table
}

/// Worked out with 120 bits, so that the error of some hundred steps stays far below the 64 that are kept.
const fn power_of_ten(mut power: i32) -> Binary {
    let (mut mantissa, mut exponent) = (1u128 << 119, -119);
    while power != 0 {
        (mantissa, exponent) =
            if power > 0 { (mantissa * 10, exponent) } else { ((mantissa << 4) / 10, exponent - 4) };
        let excess = mantissa.ilog2() - 119;
        (mantissa, exponent, power) = (mantissa >> excess, exponent + excess as i32, power - power.signum());
    }
    Binary { mantissa: ((mantissa + (1 << 55)) >> 56) as u64, exponent: exponent + 56 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digits_read_back_at_every_exponent() {
        for (exponent, fraction) in
            (0..2047).flat_map(|exponent| [0, 1, (1 << 52) - 1].map(|low| (exponent, low))).skip(1)
        {
            let value = f64::from_bits(exponent << 52 | fraction);
            let Decimal { digits, power } = decimal(value);
            assert_eq!(format!("{digits}e{power}").parse(), Ok(value));
        }
    }

    #[test]
    fn digits_are_redis_s_where_fewer_would_do() {
        assert_eq!(decimal(0.3), Decimal { digits: 3, power: -1 });
        assert_eq!(decimal(6.75e21), Decimal { digits: 6_750_000_000_000_001, power: 6 });
    }
}

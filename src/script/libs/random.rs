//! `math.random`, on the `rand48` generator so that a seed gives the numbers it gives in Redis.

use super::returning_number;
use crate::script::api::Run;
use crate::script::stack::{Raise, Stack};
use crate::script::vm::Native;

pub const FUNCTIONS: &[(&str, Native)] = &[("random", random), ("randomseed", seed)];

#[derive(Clone, Copy, Debug, Default)]
pub struct Random(u64);

impl Random {
    pub fn seeded(seed: i32) -> Random {
        Random(u64::from(seed as u32) << 16 | 0x330E)
    }

    /// From 0 up to, but not including, 1.
    fn fraction(&mut self) -> f64 {
        self.0 = self.0.wrapping_mul(0x5_DEEC_E66D).wrapping_add(0xB) % (1 << 48);
        f64::from((self.0 >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}

fn random(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    let fraction = run.random.fraction();
    let bound = |index| stack.number_argument(index).map(|bound| f64::from(bound as i64 as i32));
    let (low, high) = match stack.top() {
        0 => return returning_number(stack, fraction),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(Raise::at("wrong number of arguments")),
    };
    if low > high {
        return Err(Raise::argument(stack.top(), "interval is empty"));
    }
    returning_number(stack, (fraction * (high - low + 1.0)).floor() + low)
}

fn seed(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    run.random = Random::seeded(stack.number_argument(1)? as i64 as i32);
    Ok(0)
}

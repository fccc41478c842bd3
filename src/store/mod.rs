//! One shard's data: slot tables, value types and expiry. No I/O.

mod map;

pub use map::{KeyHash, Keyed, Map};

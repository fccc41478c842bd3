//! Run ids, replication ids and the like.

use std::time::Instant;

/// Forty random hexadecimal digits.
pub fn random_id() -> String {
    use std::hash::BuildHasher;
    // Each `RandomState` has keys from the system's random source.
    let words = (0..3).map(|_| format!("{:016x}", std::hash::RandomState::new().hash_one(Instant::now())));
    words.collect::<String>()[..40].into()
}

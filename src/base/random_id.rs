//! Run ids, replication ids and the like.

use ring::rand::{SecureRandom, SystemRandom};

/// Forty random hexadecimal digits.
pub fn random_id() -> String {
    let mut bytes = [0; 20];
    SystemRandom::new().fill(&mut bytes).expect("the kernel supplies random bytes");
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn ids_are_forty_lower_case_digits_and_never_repeat() {
        let ids: BTreeSet<_> = (0..100).map(|_| random_id()).collect();
        assert_eq!(ids.len(), 100);
        for id in ids {
            assert!(id.len() == 40 && id.bytes().all(|digit| b"0123456789abcdef".contains(&digit)), "{id}");
        }
    }
}

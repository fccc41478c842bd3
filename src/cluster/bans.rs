//! The list of forgotten nodes. Lists merge in any order to the same result, so all nodes come to agree.

use std::collections::BTreeMap;

use super::NodeId;
use super::message::Ban;

/// Beyond this many records the oldest are dropped.
const MAX_BANS: usize = 1024;

#[derive(Clone, Debug, Default)]
pub(super) struct Bans {
    records: BTreeMap<NodeId, Ban>,
    digest: u64,
}

impl Bans {
    pub fn get(&self, node: NodeId) -> Option<Ban> {
        self.records.get(&node).copied()
    }

    pub fn forbids(&self, node: NodeId) -> bool {
        self.get(node).is_some_and(|ban| !ban.lifted)
    }

    pub fn iter(&self) -> impl Iterator<Item = Ban> + '_ {
        self.records.values().copied()
    }

    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// Records an operator's decision so that it overrides what is known, whatever the clock says.
    pub fn decide(&mut self, node: NodeId, lifted: bool, unix_millis: u64) {
        let date = self.get(node).map_or(0, |ban| ban.date.saturating_add(1)).max(unix_millis);
        self.merge(&[Ban { date, lifted, node }]);
    }

    /// Says whether anything changed.
    pub fn merge(&mut self, bans: &[Ban]) -> bool {
        for &ban in bans {
            self.records.entry(ban.node).and_modify(|known| *known = ban.max(*known)).or_insert(ban);
        }
        if self.records.len() > MAX_BANS {
            let mut by_age: Vec<Ban> = self.iter().collect();
            by_age.sort_unstable();
            self.records = by_age.into_iter().rev().take(MAX_BANS).map(|ban| (ban.node, ban)).collect();
        }
        let crc = const { &crc::Crc::<u64>::new(&crc::CRC_64_REDIS) };
        let mut digest = crc.digest();
        for ban in self.records.values() {
            digest.update(ban.node.as_bytes());
            digest.update(&ban.date.to_be_bytes());
            digest.update(&[ban.lifted.into()]);
        }
        let digest = digest.finalize();
        std::mem::replace(&mut self.digest, digest) != digest
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_decision_wins_even_if_the_clock_went_back() {
        let node = NodeId::random(&mut fastrand::Rng::with_seed(1));
        let mut bans = Bans::default();
        bans.decide(node, false, 5000);
        let stale: Vec<Ban> = bans.iter().collect();
        bans.decide(node, true, 1000);
        assert!(!bans.merge(&stale));
        assert!(!bans.forbids(node));
    }

    #[test]
    fn full_lists_agree_whatever_the_order_of_merging() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let mut all: Vec<Ban> = (0..1500)
            .map(|_| Ban { date: rng.u64(..99), lifted: false, node: NodeId::random(rng) })
            .collect();
        let (mut first, mut second) = (Bans::default(), Bans::default());
        first.merge(&all);
        rng.shuffle(&mut all);
        assert!(all.chunks(300).all(|chunk| second.merge(chunk)));
        assert_eq!(first.digest(), second.digest());
        assert_eq!(first.iter().count(), MAX_BANS);
    }
}

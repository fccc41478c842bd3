//! Which core owns most of a connection's keys.

use crate::store::ShardId;

/// The lead in the vote that a core needs for a connection's first move. It doubles with each try, so that no client is
/// moved to and fro.
const FIRST_LEAD: u32 = 1024;
const MOST_DOUBLINGS: u8 = 5;

/// A running vote, in which a core gains a lead only with over two thirds of the requests.
#[derive(Default)]
pub(crate) struct Affinity {
    favourite: ShardId,
    lead: u32,
    tries: u8,
    destination: Option<ShardId>,
}

impl Affinity {
    #[inline(always)]
    pub fn note(&mut self, owner: ShardId) {
        self.favourite = std::hint::select_unpredictable(self.lead == 0, owner, self.favourite);
        let (gained, lost) = ((self.lead + 1).min(self.needed()), self.lead.saturating_sub(2));
        self.lead = std::hint::select_unpredictable(owner == self.favourite, gained, lost);
    }

    /// Whether another core leads the vote by enough, or a move to it is under way.
    #[inline]
    pub fn is_restless(&self, home: ShardId) -> bool {
        self.destination.is_some() || self.favourite != home && self.lead >= self.needed()
    }

    #[inline(always)]
    fn needed(&self) -> u32 {
        FIRST_LEAD << self.tries
    }

    /// The core to which the connection is moving.
    pub fn destination(&self) -> Option<ShardId> {
        self.destination
    }

    /// Starts the vote afresh, and begins a move to the core that won it if that is acceptable.
    pub fn begin_move(&mut self, is_acceptable: impl FnOnce(ShardId) -> bool) {
        (self.lead, self.destination) = (0, Some(self.favourite).filter(|&core| is_acceptable(core)));
        self.tries = (self.tries + u8::from(self.destination.is_some())).min(MOST_DOUBLINGS);
    }

    pub fn end_move(&mut self) {
        self.destination = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_core_with_over_two_thirds_of_the_requests_attracts_a_connection() {
        let moves_with = |pattern: &[u8]| {
            let mut affinity = Affinity::default();
            pattern.iter().cycle().take(100_000).any(|&owner| {
                affinity.note(ShardId(owner));
                affinity.is_restless(ShardId(0))
            })
        };
        assert!(moves_with(&[1]) && moves_with(&[2, 1, 1, 1]) && moves_with(&[0, 1, 1, 1]));
        assert!(
            !moves_with(&[0]) && !moves_with(&[0, 1]) && !moves_with(&[1, 1, 0]) && !moves_with(&[1, 2, 3])
        );
    }
}

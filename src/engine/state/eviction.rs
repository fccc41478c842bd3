//! `maxmemory`, and how much each shard has yet to evict.

use std::cmp::Reverse;

use parking_lot::Mutex;

use super::status::{Status, recording};
use crate::config::{Config, MaxmemoryPolicy};
use crate::memory;
use crate::store::{EvictionRule, Ranking, UnixMs};
use crate::store::{ShardId, ShardSet};

/// Eviction starts a 128th below the limit, and at most this far below.
const MAX_SLACK_BYTES: u64 = 4 << 20;
/// A lowered limit is enforced before the next write, unless that takes evicting more than this.
const PROMPT_BYTES: u64 = 8 << 20;

/// The scores of a sample of a shard's keys, never empty, and the rule that they are by.
pub(crate) type Survey = (EvictionRule, Vec<u64>);

#[derive(Clone, Copy)]
pub struct MemoryLimit {
    pub bytes: u64,
    /// `None` under `noeviction`.
    pub rule: Option<EvictionRule>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pressure {
    Bearable,
    /// Over the limit by this much, and memory is being freed.
    Behind(u64),
    /// Over the limit with nothing to evict.
    Full,
}

/// A shard's last finding that memory is under the limit, and for how long it holds.
#[derive(Default)]
pub(crate) struct Headroom {
    /// When the finding was made: the millisecond, and the generation of the view.
    found: (UnixMs, u64),
    /// The finding holds until [`memory::net_bytes`] reaches this.
    lasts_until: isize,
    is_retry_due: bool,
}

/// What a shard knows when it finds memory near the limit.
pub(crate) struct Shortage {
    pub limit: MemoryLimit,
    pub rule: EvictionRule,
    pub used: u64,
    /// Memory is being freed in the background, so no more is to be evicted yet.
    pub is_freeing: bool,
    /// The shards that a script keeps from evicting.
    pub busy: ShardSet,
    /// Writes wait for all of the excess over a lowered limit to go.
    pub is_strict: bool,
}

/// What one step of eviction on a shard came to.
pub(crate) struct EvictionStep {
    pub freed_bytes: u64,
    /// How much of the shard's quota needs no further step.
    pub settled_bytes: u64,
    pub has_no_candidates: bool,
    pub survey: Option<Survey>,
}

/// The node's side of eviction, locked only near the limit.
pub(crate) struct Eviction(Mutex<Ledger>);

struct Ledger {
    accounts: Vec<Account>,
    /// The limit for which `grace` was worked out.
    limit: u64,
    /// Writes go on this far above a limit that has just been lowered. It shrinks as keys are evicted.
    grace: u64,
    rng: fastrand::Rng,
}

#[derive(Clone, Default)]
struct Account {
    /// The bytes that the shard has yet to evict.
    quota: u64,
    /// Whether a step is on its way to the shard.
    is_evicting: bool,
    /// Its last step found only keys that may not go, so it counts as having none until its next tick.
    has_no_candidates: bool,
    survey: Option<Survey>,
}

impl MemoryLimit {
    /// The limit in force. While writes are paused nothing may be evicted, and nothing grows.
    pub(crate) fn of(config: &Config, status: &Status) -> Option<MemoryLimit> {
        use MaxmemoryPolicy::*;
        let policy = config.maxmemory_policy;
        let ranking = match policy {
            AllKeysLru | AllKeysLfu | VolatileLru | VolatileLfu => Some(Ranking::Use(recording(config))),
            AllKeysRandom | VolatileRandom => Some(Ranking::Random),
            VolatileTtl => Some(Ranking::Deadline),
            NoEviction => None,
        };
        let rule = ranking.map(|ranking| EvictionRule {
            ranking,
            only_volatile: !matches!(policy, AllKeysLru | AllKeysLfu | AllKeysRandom),
            samples: if ranking == Ranking::Random { 1 } else { config.maxmemory_samples },
        });
        let is_lifted = status.is_loading
            || !status.pauses.is_empty()
            || status.is_replica && config.replica_ignore_maxmemory;
        (config.maxmemory > 0 && !is_lifted).then_some(MemoryLimit { bytes: config.maxmemory, rule })
    }

    pub(crate) fn slack(self) -> u64 {
        (self.bytes / 128).min(MAX_SLACK_BYTES)
    }

    /// Eviction starts above this.
    pub(crate) fn trigger(self) -> u64 {
        self.bytes - self.slack()
    }

    /// Eviction stops below this.
    pub(crate) fn target(self) -> u64 {
        self.trigger() - self.slack() / 2
    }
}

impl Eviction {
    pub fn new(shards: usize) -> Eviction {
        let accounts = vec![Account::default(); shards];
        Eviction(Mutex::new(Ledger { accounts, limit: 0, grace: 0, rng: fastrand::Rng::new() }))
    }

    pub fn set_survey(&self, shard: ShardId, survey: Option<Survey>) {
        let account = &mut self.0.lock().accounts[shard.index()];
        (account.survey, account.has_no_candidates) = (survey, false);
    }

    /// Call while nothing is evicted. The next limit then counts as newly lowered.
    pub fn forget_limit(&self) {
        self.0.lock().limit = 0;
    }

    /// Adds to the quotas what is not being evicted yet, and calls `start_step` for each shard that is to take a step.
    /// Returns how far over the limit writes may go on, or `None` if there is nothing to evict.
    pub fn arrange(
        &self,
        shortage: Shortage,
        evictable_keys: impl Fn(ShardId) -> u64,
        mut start_step: impl FnMut(ShardId),
    ) -> Option<u64> {
        let Shortage { limit, rule, used, is_freeing, busy, is_strict } = shortage;
        let ledger = &mut *self.0.lock();
        let shards = ShardSet::first(ledger.accounts.len());
        let can_evict = |id: ShardId| !busy.contains(id) && !ledger.accounts[id.index()].has_no_candidates;
        let keys: Vec<u64> =
            shards.iter().map(|id| if can_evict(id) { evictable_keys(id) } else { 0 }).collect();
        let average_bytes = used.checked_div(keys.iter().sum())?.max(1);

        let excess = used.saturating_sub(limit.bytes);
        if std::mem::replace(&mut ledger.limit, limit.bytes) != limit.bytes && !is_strict {
            ledger.grace = excess.saturating_sub(PROMPT_BYTES) * 2;
        }
        ledger.grace = ledger.grace.min(excess + limit.slack());

        busy.iter().for_each(|id| ledger.accounts[id.index()].quota = 0);
        let lacks_survey = |(account, &keys): (&Account, &u64)| {
            keys > 0 && account.survey.as_ref().is_none_or(|(by, _)| *by != rule)
        };
        let unsurveyed: Vec<bool> = ledger.accounts.iter().zip(&keys).map(lacks_survey).collect();
        let booked: u64 = ledger.accounts.iter().map(|account| account.quota).sum();
        // A great excess goes in rounds, since which shard has the best keys to evict changes on the way.
        let round = (used / 32).min(2 * MAX_SLACK_BYTES * keys.len() as u64);
        if !is_freeing && !unsurveyed.contains(&true) && booked < (used - limit.trigger()).min(round / 2) {
            let bytes = (used - limit.target()).min(round) - booked;
            ledger.share_out(bytes, (bytes / average_bytes).clamp(1, 8 * keys.len() as u64), &keys, rule);
        }
        for ((id, account), is_unsurveyed) in shards.iter().zip(&mut ledger.accounts).zip(unsurveyed) {
            if (account.quota > 0 || is_unsurveyed) && !std::mem::replace(&mut account.is_evicting, true) {
                start_step(id);
            }
        }
        Some(ledger.grace)
    }

    pub fn quota(&self, shard: ShardId) -> u64 {
        self.0.lock().accounts[shard.index()].quota
    }

    pub fn end_step(&self, shard: ShardId, step: EvictionStep) {
        let EvictionStep { freed_bytes, settled_bytes, has_no_candidates, survey } = step;
        let mut ledger = self.0.lock();
        ledger.grace = ledger.grace.saturating_sub(freed_bytes / 2);
        let account = &mut ledger.accounts[shard.index()];
        let quota = account.quota.saturating_sub(settled_bytes);
        *account = Account { quota, is_evicting: false, has_no_candidates, survey };
    }

    /// Call in place of a step, when the limit or the policy has gone since the step was asked for.
    pub fn cancel_step(&self, shard: ShardId) {
        self.0.lock().accounts[shard.index()] = Account::default();
    }
}

impl Ledger {
    /// Adds `bytes` to the shards' quotas in `lots` equal amounts. Each goes to the shard of one of the node's best
    /// keys to evict, drawn at random, so that the shards together evict as one sample over all their keys would.
    fn share_out(&mut self, bytes: u64, lots: u64, keys: &[u64], rule: EvictionRule) {
        struct Witness {
            score: u64,
            shard: usize,
            /// How many keys it stands for.
            weight: f64,
        }
        let mut witnesses = Vec::new();
        for (shard, account) in self.accounts.iter().enumerate().filter(|&(shard, _)| keys[shard] > 0) {
            let scores = account.survey.as_ref().map_or(&[][..], |(_, scores)| scores);
            let weight = keys[shard] as f64 / scores.len() as f64;
            witnesses.extend(scores.iter().map(|&score| Witness { score, shard, weight }));
        }
        witnesses.sort_unstable_by_key(|witness| Reverse(witness.score));
        let at_weight = |mut weight: f64| {
            let reaches = |witness: &&Witness| {
                weight -= witness.weight;
                weight <= 0.0
            };
            witnesses.iter().find(reaches).or(witnesses.last())
        };
        let Some(last) = at_weight(keys.iter().sum::<u64>() as f64 / rule.samples as f64) else { return };
        let best: f64 = witnesses.iter().take_while(|it| it.score >= last.score).map(|it| it.weight).sum();
        for _ in 0..lots {
            let Some(drawn) = at_weight(self.rng.f64() * best) else { return };
            self.accounts[drawn.shard].quota += bytes.div_ceil(lots);
        }
    }
}

/// The memory that counts towards `maxmemory`.
pub(crate) fn counted_bytes() -> u64 {
    memory::counted_bytes() as u64
}

impl Headroom {
    /// Whether the finding still holds. `at` is the millisecond and the generation of the view, and `net_bytes` what
    /// the shard has allocated.
    #[inline]
    pub fn holds(&self, at: (UnixMs, u64), net_bytes: isize) -> bool {
        self.found == at && net_bytes < self.lasts_until
    }

    /// Notes a finding, which holds until the shard has allocated `net_bytes`. `None` if memory is over the limit.
    pub fn note(&mut self, at: (UnixMs, u64), net_bytes: Option<isize>) {
        (self.found, self.lasts_until) = (at, net_bytes.unwrap_or(isize::MIN));
    }

    /// Notes whether a retry of the waiting writes is scheduled, and says whether one was.
    pub fn set_retry_due(&mut self, is_due: bool) -> bool {
        std::mem::replace(&mut self.is_retry_due, is_due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RULE: EvictionRule = EvictionRule { ranking: Ranking::Deadline, only_volatile: false, samples: 5 };
    const LIMIT: MemoryLimit = MemoryLimit { bytes: 100 << 20, rule: Some(RULE) };

    /// Each shard's quota after one arrangement, when shard 1 has the best keys to evict.
    fn quotas(busy: ShardSet) -> [u64; 2] {
        let eviction = Eviction::new(2);
        eviction.set_survey(ShardId(0), Some((RULE, vec![1; 32])));
        eviction.set_survey(ShardId(1), Some((RULE, vec![9; 32])));
        let shortage = Shortage {
            limit: LIMIT,
            rule: RULE,
            used: LIMIT.bytes,
            is_freeing: false,
            busy,
            is_strict: false,
        };
        let mut started = Vec::new();
        assert_eq!(eviction.arrange(shortage, |_| 1000, |shard| started.push(shard)), Some(0));
        assert!(matches!(started[..], [shard] if eviction.quota(shard) >= LIMIT.bytes - LIMIT.target()));
        [0, 1].map(|shard| eviction.quota(ShardId(shard)))
    }

    #[test]
    fn the_shard_with_the_best_keys_evicts_unless_a_script_keeps_it_busy() {
        assert!(matches!(quotas(ShardSet::EMPTY), [0, (1..)]));
        assert!(matches!(quotas(ShardSet::of(ShardId(1))), [(1..), 0]));
    }
}

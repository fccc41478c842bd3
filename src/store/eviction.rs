//! Chooses keys to evict: the best few of a random sample.

use std::cmp::Reverse;

use super::{Database, Db, DbIndex, Entry, Events, Keyed, Keyspace, Recording, ShardId, UnixMs};
use crate::base::slot::Slot;

/// Keys evicted per sample. Several from one sample come closer to the true order than one from each.
const VICTIMS_PER_SAMPLE: usize = 8;
/// Where fewer than one key in this many has a deadline, those are searched for instead of drawn.
const SPARSE_RATIO: usize = 8;
/// A search looks at about this many entries, without reading them.
const SEARCH_EFFORT: usize = 8192;

/// Which keys may go, and which first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EvictionRule {
    pub ranking: Ranking,
    pub only_volatile: bool,
    /// How many keys are looked at for each one that goes.
    pub samples: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ranking {
    /// By the access record: the least recently or the least frequently used first.
    Use(Recording),
    Deadline,
    Random,
}

impl Ranking {
    /// Higher goes first. Scores taken on different shards, or moments apart, compare.
    pub fn score(self, entry: &Entry, now: UnixMs) -> u64 {
        match self {
            Ranking::Use(recording) => match recording.idle_seconds(entry.access(), now) {
                Some(idle) => u64::MAX / 2 - now as u64 / 1000 + idle,
                None => u64::from(u8::MAX - recording.frequency(entry.access(), now).unwrap_or_default()),
            },
            Ranking::Deadline => entry.deadline().map_or(0, |deadline| UnixMs::MAX.abs_diff(deadline)),
            Ranking::Random => 0,
        }
    }
}

impl Database {
    /// Adds about `count` random entries that have a deadline: fewer, or none, where they are hard to find.
    pub fn sample_volatile<'a>(&'a self, count: usize, rng: &mut fastrand::Rng, into: &mut Vec<&'a Entry>) {
        if self.volatile_len() * SPARSE_RATIO >= self.len() {
            let draws = std::iter::from_fn(|| self.random(rng));
            return into.extend(draws.filter(|entry| entry.has_deadline()).take(count));
        }
        // A slot whose keys are all due at the end of time looks as if it had no deadlines.
        let skips_slots = rng.u8(..8) != 0;
        let (start, first_slot, mut spent) = (into.len(), rng.usize(..Slot::COUNT), 0);
        let slots = (first_slot..Slot::COUNT).chain(0..first_slot).filter_map(Slot::new);
        for slot in slots.filter(|&slot| !skips_slots || self.due(slot) < UnixMs::MAX) {
            let Some(table) = self.table(slot) else { continue };
            let entries = table.segment(rng.u32(..)).0;
            into.extend(entries.inspect(|_| spent += 1).filter(|entry| entry.has_deadline()));
            spent += 1;
            if into.len() - start >= count || spent >= SEARCH_EFFORT {
                break;
            }
        }
        rng.shuffle(&mut into[start..]);
        into.truncate(start + count);
    }
}

impl Keyspace {
    /// How many keys the rule may evict.
    pub fn evictable(&self, rule: EvictionRule) -> usize {
        self.databases().map(|(_, database)| evictable(database, rule)).sum()
    }

    /// About `count` random keys that the rule may evict, each database giving its share.
    pub fn sample(
        &self,
        rule: EvictionRule,
        count: usize,
        rng: &mut fastrand::Rng,
    ) -> Vec<(DbIndex, &Entry)> {
        let total = self.evictable(rule).max(1);
        let (mut sample, mut entries, mut carried) = (Vec::new(), Vec::new(), rng.usize(..total));
        for (index, database) in self.databases() {
            carried += evictable(database, rule) * count;
            let share = carried / total;
            carried %= total;
            if !rule.only_volatile {
                entries.extend(std::iter::from_fn(|| database.random(rng)).take(share));
            } else if share > 0 {
                database.sample_volatile(share, rng, &mut entries);
            }
            sample.extend(entries.drain(..).inspect(|entry| entry.prefetch()).map(|entry| (index, entry)));
        }
        sample
    }
}

fn evictable(database: &Database, rule: EvictionRule) -> usize {
    if rule.only_volatile { database.volatile_len() } else { database.len() }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Evicted {
    pub keys: u64,
    pub bytes: u64,
    /// Keys that were drawn but are in hidden slots. Evicting one that is half imported would corrupt it.
    pub spared: usize,
}

impl Db {
    /// Evicts a few keys of a held shard, each as a step of its own, and stops early at `enough` bytes.
    pub fn evict(&mut self, shard: ShardId, rule: EvictionRule, enough: u64) -> Evicted {
        let mut evicted = Evicted::default();
        let Some(keyspace) = &self.held[shard.index()] else { return evicted };
        let mut sample = keyspace.sample(rule, VICTIMS_PER_SAMPLE * rule.samples, &mut self.rng);
        let drawn = sample.len();
        sample.retain(|(_, entry)| self.hidden.is_none() || !self.is_hidden(Slot::of(entry.key())));
        evicted.spared = drawn - sample.len();
        sample.sort_by_cached_key(|(_, entry)| Reverse(rule.ranking.score(entry, self.now)));
        sample.truncate(sample.len().div_ceil(rule.samples));
        let victims: Vec<(DbIndex, Box<[u8]>, usize)> =
            sample.into_iter().map(|(db, entry)| (db, entry.key().into(), entry.memory_usage())).collect();

        for (index, key, bytes) in victims {
            self.within(index, |db| {
                // It may have been drawn twice, or have expired.
                if db.remove(&key) {
                    db.effects.push(Some(index), &[b"DEL", &*key]);
                    db.changed(&key, Events::EVICTED, "evicted");
                    evicted.keys += 1;
                    evicted.bytes += bytes as u64;
                }
                db.effects.step += 1;
            });
            if evicted.bytes >= enough {
                break;
            }
        }
        evicted
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::store::{Placement, Settings};

    #[test]
    fn keys_in_hidden_slots_are_spared() {
        let (events, limits, recording) = Default::default();
        let settings = Settings { databases: 1, cluster_enabled: true, events, limits, recording };
        let mut db = Db::new(Arc::new(Placement::even(1)), settings);
        db.hold(Keyspace::new(ShardId(0), 1));
        db.hidden = Some(Arc::new(|slot| slot == Slot::of(b"hidden")));
        db.rng.seed(1);
        for key in ["hidden", "shown"] {
            db.insert(Entry::string(key.as_bytes(), b"value", None));
        }
        let rule = EvictionRule { ranking: Ranking::Random, only_volatile: false, samples: 5 };
        let [first, second] = [(); 2].map(|()| db.evict(ShardId(0), rule, u64::MAX));
        assert_eq!((first.keys, second.keys, second.spared), (1, 0, 40));
    }
}

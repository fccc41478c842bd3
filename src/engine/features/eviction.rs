//! Keeps the node within `maxmemory`.
//!
//! A shard adds up the node's memory only once a millisecond, or sooner if it has itself allocated much. One that
//! finds the node nearly full books the excess as quotas of the shards that have the best keys to evict, wherever
//! the writes go. They evict in short steps, side by side, and writes wait only if they fall behind.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::diagnostics;
use crate::engine::context::{Node, Shard};
use crate::engine::state::eviction::{EvictionStep, MemoryLimit, Pressure, Shortage, Survey, counted_bytes};
use crate::store::{Db, EvictionRule, Keyspace, ShardId, ShardSet, UnixMs};
use crate::{memory, store};

/// The most that a shard allocates before it looks at the node's memory again.
const ALLOWANCE_BYTES: u64 = 64 * 1024;
/// How many of its keys' scores a shard shows the others.
const SURVEY_KEYS: usize = 32;
/// A step gives up once it has drawn this many keys that may not go, and no other.
const MAX_SPARED_KEYS: usize = 512;
/// A step lasts this long for each point of `maxmemory-eviction-tenacity`.
const STEP_PER_TENACITY: Duration = Duration::from_micros(40);
const RETRY_WRITES_AFTER: Duration = Duration::from_micros(100);

fn evictable_keys(node: &Node, shard: ShardId, rule: EvictionRule) -> u64 {
    let sizes = node.shards[shard.index()].sizes.iter();
    sizes.map(|size| if rule.only_volatile { &size.volatile } else { &size.keys }.load(Relaxed) as u64).sum()
}

#[inline]
pub(crate) fn memory_pressure(shard: &mut Shard, db: &Db) -> Pressure {
    let is_known = shard.gate.headroom.holds((db.now, shard.view.generation), memory::net_bytes(shard.id));
    if is_known || shard.view.memory_limit.is_none() { Pressure::Bearable } else { measure(shard, db) }
}

/// Housekeeping: keeps this shard's survey fresh, and evicts if memory has grown without any write.
pub(crate) fn eviction_cron(shard: &mut Shard, db: &mut Db) {
    let rule = shard.view.memory_limit.and_then(|limit| limit.rule);
    if let Some(keyspace) = &shard.mesh.home {
        let survey = rule.map(|rule| survey(keyspace, rule, db.now, &mut db.rng));
        shard.node.memory.eviction.set_survey(shard.id, survey);
    }
    if rule.is_some() {
        measure(shard, db);
    } else {
        shard.node.memory.eviction.forget_limit();
    }
}

fn measure(shard: &mut Shard, db: &Db) -> Pressure {
    let Some(limit) = shard.view.memory_limit else { return Pressure::Bearable };
    // Read before the memory in use: what is freed between the two readings must not be taken for memory that stays.
    let is_freeing = store::frees_pending() > 0;
    let used = counted_bytes();
    let grace = limit.rule.filter(|_| used > limit.trigger()).and_then(|rule| {
        db.keyspaces().for_each(Keyspace::publish_sizes);
        arrange_eviction(shard, limit, rule, used, is_freeing)
    });
    let ceiling = limit.bytes.saturating_add(grace.unwrap_or(0));
    let spare = ceiling.checked_sub(used);
    let allowance = spare.map(|spare| (spare / 2 / shard.node.shards.len() as u64).min(ALLOWANCE_BYTES));
    let lasts_until = allowance.map(|bytes| memory::net_bytes(shard.id) + bytes as isize);
    shard.gate.headroom.note((db.now, shard.view.generation), lasts_until);
    match spare {
        Some(_) => Pressure::Bearable,
        None if grace.is_some() || is_freeing => Pressure::Behind(used - ceiling),
        None => Pressure::Full,
    }
}

/// Returns how far over the limit writes may go on, or `None` if there is nothing to evict.
fn arrange_eviction(
    shard: &Shard,
    limit: MemoryLimit,
    rule: EvictionRule,
    used: u64,
    is_freeing: bool,
) -> Option<u64> {
    let (node, busy) = (shard.node, shard.view.status.busy);
    let is_strict = shard.view.config.maxmemory_eviction_tenacity >= 100;
    node.memory.eviction.arrange(
        Shortage { limit, rule, used, is_freeing, busy, is_strict },
        |id| evictable_keys(node, id, rule),
        |id| node.post(id, |shard, _| shard.borrow(ShardSet::of(shard.id), evict_step)),
    )
}

/// One step of eviction on this shard.
fn evict_step(shard: &mut Shard, db: &mut Db) {
    let (node, id, started) = (shard.node, shard.id, Instant::now());
    let limit = shard.view.memory_limit;
    let Some((limit, rule)) = limit.and_then(|limit| Some((limit, limit.rule?))) else {
        return node.memory.eviction.cancel_step(id);
    };
    let has_keys = |db: &Db| db.keyspaces().any(|keyspace| keyspace.evictable(rule) > 0);
    let quota = node.memory.eviction.quota(id);
    let due = quota.min(counted_bytes().saturating_sub(limit.target()));
    let longest = STEP_PER_TENACITY * shard.view.config.maxmemory_eviction_tenacity;
    let (mut freed_bytes, mut spared) = (0, 0);
    while freed_bytes < due && has_keys(db) {
        let evicted = db.evict(id, rule, due - freed_bytes);
        shard.stats.evicted.add(evicted.keys);
        freed_bytes += evicted.bytes;
        spared += evicted.spared;
        if started.elapsed() >= longest && (freed_bytes > 0 || !(1..MAX_SPARED_KEYS).contains(&spared)) {
            break;
        }
    }
    let has_no_candidates = freed_bytes == 0 && spared > 0;
    let settled_bytes =
        if freed_bytes >= due || has_no_candidates || !has_keys(db) { quota } else { freed_bytes };
    let mut rng = db.rng.fork();
    let survey = db.keyspaces().next().map(|keyspace| survey(keyspace, rule, db.now, &mut rng));

    node.memory.eviction.end_step(id, EvictionStep { freed_bytes, settled_bytes, has_no_candidates, survey });
    diagnostics::note_latency(shard, "eviction-cycle", started.elapsed());
    measure(shard, db);
}

pub(crate) fn retry_writes_soon(shard: &mut Shard) {
    if !shard.gate.headroom.set_retry_due(true) {
        shard.after(RETRY_WRITES_AFTER, |shard, _| {
            shard.gate.headroom.set_retry_due(false);
            shard.wake_paused();
        });
    }
}

fn survey(keyspace: &Keyspace, rule: EvictionRule, now: UnixMs, rng: &mut fastrand::Rng) -> Survey {
    let sample = keyspace.sample(rule, SURVEY_KEYS, rng);
    let mut scores: Vec<u64> = sample.iter().map(|(_, entry)| rule.ranking.score(entry, now)).collect();
    // Keys that arrive before the next survey are the last to go.
    scores.resize(scores.len().max(1), 0);
    (rule, scores)
}

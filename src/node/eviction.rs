//! Keeps the node within `maxmemory`.
//!
//! A shard adds up the node's memory only once a millisecond, or sooner if it has itself allocated much. One that
//! finds the node nearly full books the excess as debts of the shards that have the best keys to evict, wherever
//! the writes go. They pay in short steps, side by side, and writes wait only if they fall behind.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::admission::Refusal;
use super::route::Route;
use super::status::recording;
use super::{Node, Request, Session, Shard, Status};
use crate::command::{Error, Flags, Reach};
use crate::config::{Config, MaxmemoryPolicy};
use crate::memory;
use crate::store::{self, Db, EvictionRule, Keyspace, Ranking, ShardId, ShardSet, UnixMs};

/// The most that a shard allocates before it looks at the node's memory again.
const ALLOWANCE_BYTES: u64 = 64 * 1024;
/// Eviction starts a 128th below the limit, and at most this far below.
const MAX_SLACK_BYTES: u64 = 4 << 20;
/// A lowered limit is enforced before the next write, unless that takes evicting more than this.
const PROMPT_BYTES: u64 = 8 << 20;
/// Writes that are already on their way to another shard are refused this far over the limit.
const MAX_OVERSHOOT_BYTES: u64 = 256 << 20;
/// How many of its keys' scores a shard shows the others.
const SURVEY_KEYS: usize = 32;
/// A step gives up once it has drawn this many keys that may not go, and no other.
const BARREN_KEYS: usize = 512;
/// A step lasts this long for each point of `maxmemory-eviction-tenacity`.
const STEP_PER_TENACITY: Duration = Duration::from_micros(40);
const RETRY_WRITES_AFTER: Duration = Duration::from_micros(100);

pub(super) fn out_of_memory() -> Error {
    Error::coded("OOM command not allowed when used memory > 'maxmemory'.")
}

#[derive(Clone, Copy)]
pub struct MemoryLimit {
    bytes: u64,
    rule: Option<EvictionRule>,
}

impl MemoryLimit {
    /// The limit in force. While writes are paused nothing may be evicted, and nothing grows.
    pub(super) fn of(config: &Config, status: &Status) -> Option<MemoryLimit> {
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

    fn slack(self) -> u64 {
        (self.bytes / 128).min(MAX_SLACK_BYTES)
    }

    /// Eviction starts above this.
    fn trigger(self) -> u64 {
        self.bytes - self.slack()
    }

    /// Eviction stops below this.
    fn target(self) -> u64 {
        self.trigger() - self.slack() / 2
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pressure {
    Bearable,
    /// Over the limit by this much, and memory is being freed.
    Behind(u64),
    /// Over the limit with nothing to evict.
    Full,
}

/// A shard's last finding that there is room, and for how long it holds.
#[derive(Default)]
pub(super) struct Room {
    /// The millisecond, and the generation of the view.
    found: (UnixMs, u64),
    /// In terms of [`memory::net_bytes`].
    lasts_until: isize,
    is_retry_due: bool,
}

/// The node's side of eviction, locked only near the limit.
pub(super) struct Eviction(Mutex<Ledger>);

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
    debt: u64,
    /// Whether a step is on its way to the shard.
    is_paying: bool,
    /// Its last step found only keys that may not go, so it counts as having none until its next tick.
    is_barren: bool,
    /// The scores of some of the shard's keys, never empty, and the rule that they are by.
    survey: Option<(EvictionRule, Vec<u64>)>,
}

impl Eviction {
    pub fn new(shards: usize) -> Eviction {
        let accounts = vec![Account::default(); shards];
        Eviction(Mutex::new(Ledger { accounts, limit: 0, grace: 0, rng: fastrand::Rng::new() }))
    }
}

impl Node {
    /// The memory that `maxmemory` leaves out because it is not data. Evicting would not free it, and makes
    /// the log and a snapshot's copies grow.
    pub fn uncounted_bytes(&self) -> u64 {
        memory::exempt_bytes() as u64
    }

    pub fn counted_bytes(&self) -> u64 {
        memory::counted_bytes() as u64
    }

    fn evictable_keys(&self, shard: ShardId, rule: EvictionRule) -> u64 {
        let sizes = self.shards[shard.index()].sizes.iter();
        sizes
            .map(|size| if rule.only_volatile { &size.volatile } else { &size.keys }.load(Relaxed) as u64)
            .sum()
    }
}

impl Shard {
    /// Lets a request that may need memory go on, wait or fail.
    #[inline]
    pub(super) fn admit_growth(
        &mut self,
        db: &mut Db,
        session: &Session,
        request: Request,
        route: &Route,
    ) -> Result<(), Refusal> {
        let (flags, may_run_script) = match (request.command.reach, &session.transaction) {
            (Reach::Transaction, Some(transaction)) => {
                let flags = transaction.flags(request.command.flags);
                (flags, flags.contains(Flags::MAY_REPLICATE))
            }
            (reach, _) => (request.command.flags, matches!(reach, Reach::Script)),
        };
        if !flags.contains(Flags::DENYOOM) && !may_run_script {
            return Ok(());
        }
        match self.pressure(db) {
            Pressure::Behind(_) => {
                self.retry_writes_soon();
                Err(Refusal::Wait)
            }
            Pressure::Full if flags.contains(Flags::DENYOOM) && !session.is_replayed() => {
                if let Some(slot) = route.slot {
                    self.check_slot(db, slot, request, &session.caller, session.transaction.as_ref())?;
                }
                Err(out_of_memory().into())
            }
            Pressure::Full | Pressure::Bearable => Ok(()),
        }
    }

    /// Whether a write that was admitted on another core, and cannot wait any more, must be refused.
    #[inline]
    pub(super) fn lacks_room(&mut self, db: &Db) -> bool {
        matches!(self.pressure(db), Pressure::Full | Pressure::Behind(MAX_OVERSHOOT_BYTES..))
    }

    #[inline]
    pub(super) fn pressure(&mut self, db: &Db) -> Pressure {
        let is_known = self.room.found == (db.now, self.view.generation)
            && memory::net_bytes(self.id) < self.room.lasts_until;
        if is_known || self.view.memory_limit.is_none() { Pressure::Bearable } else { self.measure(db) }
    }

    /// Housekeeping: keeps this shard's survey fresh, and evicts if memory has grown without any write.
    pub(super) fn tend_memory(&mut self, db: &mut Db) {
        let rule = self.view.memory_limit.and_then(|limit| limit.rule);
        if let Some(keyspace) = &self.home {
            let survey = rule.map(|rule| survey(keyspace, rule, db.now, &mut db.rng));
            let account = &mut self.node.eviction.0.lock().accounts[self.id.index()];
            (account.survey, account.is_barren) = (survey, false);
        }
        if rule.is_some() {
            self.measure(db);
        } else {
            self.node.eviction.0.lock().limit = 0;
        }
    }

    fn measure(&mut self, db: &Db) -> Pressure {
        let Some(limit) = self.view.memory_limit else { return Pressure::Bearable };
        // Asked first: what is freed between the two must not be taken for memory that stays.
        let is_freeing = store::frees_pending() > 0;
        let used = self.node.counted_bytes();
        let grace = limit.rule.filter(|_| used > limit.trigger()).and_then(|rule| {
            db.keyspaces().for_each(Keyspace::publish_sizes);
            self.arrange_eviction(limit, rule, used, is_freeing)
        });
        let ceiling = limit.bytes.saturating_add(grace.unwrap_or(0));
        self.room.found = (db.now, self.view.generation);
        self.room.lasts_until = isize::MIN;
        match ceiling.checked_sub(used) {
            Some(room) => {
                let allowance = (room / 2 / self.node.shards.len() as u64).min(ALLOWANCE_BYTES);
                self.room.lasts_until = memory::net_bytes(self.id) + allowance as isize;
                Pressure::Bearable
            }
            None if grace.is_some() || is_freeing => Pressure::Behind(used - ceiling),
            None => Pressure::Full,
        }
    }

    /// Books what is not being evicted yet. Returns the grace, or `None` if there is nothing to evict.
    fn arrange_eviction(
        &self,
        limit: MemoryLimit,
        rule: EvictionRule,
        used: u64,
        is_freeing: bool,
    ) -> Option<u64> {
        let (node, busy) = (self.node, self.view.status.busy);
        let mut ledger = node.eviction.0.lock();
        let can_pay = |shard: ShardId| !busy.contains(shard) && !ledger.accounts[shard.index()].is_barren;
        let keys = |shard| if can_pay(shard) { node.evictable_keys(shard, rule) } else { 0 };
        let keys: Vec<u64> = node.all_shards().iter().map(keys).collect();
        let average_bytes = used.checked_div(keys.iter().sum())?.max(1);

        let excess = used.saturating_sub(limit.bytes);
        let is_new = std::mem::replace(&mut ledger.limit, limit.bytes) != limit.bytes;
        ledger.grace = if is_new && self.view.config.maxmemory_eviction_tenacity < 100 {
            excess.saturating_sub(PROMPT_BYTES) * 2
        } else {
            ledger.grace
        }
        .min(excess + limit.slack());

        busy.iter().for_each(|shard| ledger.accounts[shard.index()].debt = 0);
        let lacks_survey = |(account, &keys): (&Account, &u64)| {
            keys > 0 && account.survey.as_ref().is_none_or(|(by, _)| *by != rule)
        };
        let unsurveyed: Vec<bool> = ledger.accounts.iter().zip(&keys).map(lacks_survey).collect();
        let owed: u64 = ledger.accounts.iter().map(|account| account.debt).sum();
        // A great excess goes in rounds, since which shard has the best keys to evict changes on the way.
        let round = (used / 32).min(2 * MAX_SLACK_BYTES * keys.len() as u64);
        if !is_freeing && !unsurveyed.contains(&true) && owed < (used - limit.trigger()).min(round / 2) {
            let bytes = (used - limit.target()).min(round) - owed;
            ledger.share_out(bytes, (bytes / average_bytes).clamp(1, 8 * keys.len() as u64), &keys, rule);
        }
        for ((shard, account), is_unsurveyed) in
            node.all_shards().iter().zip(&mut ledger.accounts).zip(unsurveyed)
        {
            if (account.debt > 0 || is_unsurveyed) && !std::mem::replace(&mut account.is_paying, true) {
                node.post(shard, |shard, _| shard.borrow(ShardSet::of(shard.id), Shard::pay));
            }
        }
        Some(ledger.grace)
    }

    /// One step of eviction on this shard.
    fn pay(&mut self, db: &mut Db) {
        let (node, id, started) = (self.node, self.id, Instant::now());
        let limit = self.view.memory_limit;
        let Some((limit, rule)) = limit.and_then(|limit| Some((limit, limit.rule?))) else {
            node.eviction.0.lock().accounts[id.index()] = Account::default();
            return;
        };
        let has_keys = |db: &Db| db.keyspaces().any(|keyspace| keyspace.evictable(rule) > 0);
        let debt = node.eviction.0.lock().accounts[id.index()].debt;
        let due = debt.min(node.counted_bytes().saturating_sub(limit.target()));
        let longest = STEP_PER_TENACITY * self.view.config.maxmemory_eviction_tenacity;
        let (mut paid, mut spared) = (0, 0);
        while paid < due && has_keys(db) {
            let evicted = db.evict(id, rule, due - paid);
            self.stats.evicted.add(evicted.keys);
            paid += evicted.bytes;
            spared += evicted.spared;
            if started.elapsed() >= longest && (paid > 0 || !(1..BARREN_KEYS).contains(&spared)) {
                break;
            }
        }
        let is_barren = paid == 0 && spared > 0;
        let settled = if paid >= due || is_barren || !has_keys(db) { debt } else { paid };
        let mut rng = db.rng.fork();
        let survey = db.keyspaces().next().map(|keyspace| survey(keyspace, rule, db.now, &mut rng));

        let mut ledger = node.eviction.0.lock();
        ledger.grace = ledger.grace.saturating_sub(paid / 2);
        let account = &mut ledger.accounts[id.index()];
        *account =
            Account { debt: account.debt.saturating_sub(settled), is_paying: false, is_barren, survey };
        drop(ledger);
        self.note_latency("eviction-cycle", started.elapsed());
        self.measure(db);
    }

    fn retry_writes_soon(&mut self) {
        if !std::mem::replace(&mut self.room.is_retry_due, true) {
            self.after(RETRY_WRITES_AFTER, |shard, _| {
                shard.room.is_retry_due = false;
                shard.wake_paused();
            });
        }
    }
}

impl Ledger {
    /// Draws each lot for the shard of one of the node's best keys to evict, as one sample over all shards would.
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
            self.accounts[drawn.shard].debt += bytes.div_ceil(lots);
        }
    }
}

fn survey(
    keyspace: &Keyspace,
    rule: EvictionRule,
    now: UnixMs,
    rng: &mut fastrand::Rng,
) -> (EvictionRule, Vec<u64>) {
    let sample = keyspace.sample(rule, SURVEY_KEYS, rng);
    let mut scores: Vec<u64> = sample.iter().map(|(_, entry)| rule.ranking.score(entry, now)).collect();
    // Keys that arrive before the next survey are the last to go.
    scores.resize(scores.len().max(1), 0);
    (rule, scores)
}

//! The messages that a stream's producers have sent lately, by which a retried `XADD` is recognised.

use hashbrown::HashMap;

use super::{Name, OrderedMap, StreamId};
use crate::store::UnixMs;

/// The most expired records that one write frees. Those that are left are never shown.
const EXPIRIES_PER_WRITE: usize = 64;
/// A record of an old entry lasts this long, as it does until Redis's next sweep.
const SHORTEST_LIFE_MS: UnixMs = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct IdempotencyLimits {
    /// How long a message is remembered, from the time in its entry's ID.
    pub seconds: u64,
    /// How many messages of each producer are remembered.
    pub per_producer: u64,
}

impl IdempotencyLimits {
    pub const DEFAULT: IdempotencyLimits = IdempotencyLimits { seconds: 100, per_producer: 100 };
    pub const MAX: IdempotencyLimits = IdempotencyLimits { seconds: 86_400, per_producer: 10_000 };

    pub fn are_valid(self) -> bool {
        (1..=Self::MAX.seconds).contains(&self.seconds)
            && (1..=Self::MAX.per_producer).contains(&self.per_producer)
    }
}

#[derive(Clone)]
pub(crate) struct Idempotency {
    /// How many messages were ever recorded.
    pub added: u64,
    /// How many retries were recognised.
    pub duplicates: u64,
    limits: IdempotencyLimits,
    producers: OrderedMap<Name, Producer>,
    /// The producer of each record, by the record's expiry time and serial number.
    expiries: OrderedMap<(UnixMs, u64), Name>,
    next_serial: u64,
}

/// Never without a record.
#[derive(Clone, Default)]
pub(crate) struct Producer {
    /// By serial number, so oldest first.
    records: OrderedMap<u64, Record>,
    /// The serial number of each message's record.
    serials: OrderedMap<Name, u64>,
}

#[derive(Clone)]
struct Record {
    message: Name,
    entry: StreamId,
    expires_at: UnixMs,
}

impl Producer {
    /// Each message's idempotent ID and its entry's ID, oldest first.
    pub fn messages(&self) -> impl Iterator<Item = (&Name, StreamId)> {
        self.records.iter().map(|(_, record)| (&record.message, record.entry))
    }

    pub fn message_count(&self) -> usize {
        self.records.len()
    }
}

impl Idempotency {
    pub fn new(limits: IdempotencyLimits) -> Idempotency {
        let (producers, expiries) = Default::default();
        Idempotency { added: 0, duplicates: 0, limits, producers, expiries, next_serial: 0 }
    }

    pub fn limits(&self) -> IdempotencyLimits {
        self.limits
    }

    /// Other limits than the present ones drop every record. Says whether they are other.
    pub fn set_limits(&mut self, limits: IdempotencyLimits) -> bool {
        let differ = limits != self.limits;
        if differ {
            *self =
                Idempotency { added: self.added, duplicates: self.duplicates, ..Idempotency::new(limits) };
        }
        differ
    }

    /// Whether a stream would behave the same without this state.
    pub fn is_dispensable(&self, now: UnixMs) -> bool {
        let latest = self.expiries.iter().next_back();
        self.limits == IdempotencyLimits::DEFAULT && latest.is_none_or(|(&(time, _), _)| time <= now)
    }

    /// With the records that have expired but are not yet freed.
    pub fn producers(&self) -> impl Iterator<Item = (&Name, &Producer)> {
        self.producers.iter()
    }

    /// How many producers and how many messages are remembered.
    pub fn counts(&self, now: UnixMs) -> (usize, usize) {
        let mut expired = HashMap::<&[u8], usize>::new();
        for (_, name) in self.expiries.iter().take_while(|((time, _), _)| *time <= now) {
            *expired.entry(&name[..]).or_default() += 1;
        }
        let forgotten = expired.iter().filter(|&(&name, &count)| {
            self.producers.get(name).is_some_and(|producer| producer.message_count() == count)
        });
        (self.producers.len() - forgotten.count(), self.expiries.len() - expired.values().sum::<usize>())
    }

    /// The entry that a message was stored as.
    pub fn entry_of(&self, producer: &[u8], message: &[u8], now: UnixMs) -> Option<StreamId> {
        let producer = self.producers.get(producer)?;
        let record = producer.records.get(producer.serials.get(message)?)?;
        (record.expires_at > now).then_some(record.entry)
    }

    /// Remembers a message, in place of its producer's oldest if that has as many as it may.
    pub fn record(&mut self, producer: &[u8], message: &[u8], entry: StreamId, now: UnixMs) {
        let replaced = self.producers.get(producer).and_then(|known| {
            let is_full = known.message_count() as u64 >= self.limits.per_producer;
            let oldest = known.records.iter().next().map(|(serial, _)| serial);
            known.serials.get(message).or(oldest.filter(|_| is_full)).copied()
        });
        if let Some(serial) = replaced {
            self.forget(producer, serial);
        }
        let name = match self.producers.get_with_key(producer) {
            Some((name, _)) => name.clone(),
            None => {
                let name = Name::from(producer);
                self.producers.insert(name.clone(), Producer::default());
                name
            }
        };
        let by_entry = UnixMs::try_from(entry.ms.saturating_add(self.limits.seconds * 1000));
        let expires_at = by_entry.unwrap_or(UnixMs::MAX).max(now + SHORTEST_LIFE_MS);
        let (serial, message) = (self.next_serial, Name::from(message));
        if let Some(producer) = self.producers.get_mut(producer) {
            producer.serials.insert(message.clone(), serial);
            producer.records.insert(serial, Record { message, entry, expires_at });
        }
        self.expiries.insert((expires_at, serial), name);
        self.next_serial += 1;
        self.added = self.added.wrapping_add(1);
    }

    /// Frees a bounded number of expired records.
    pub fn expire(&mut self, now: UnixMs) {
        for _ in 0..EXPIRIES_PER_WRITE {
            let due = self.expiries.iter().next().filter(|((time, _), _)| *time <= now);
            let Some((serial, name)) = due.map(|(&(_, serial), name)| (serial, name.clone())) else { break };
            self.forget(&name, serial);
        }
    }

    pub fn memory_usage(&self) -> usize {
        let of_producer = |name: &Name, producer: &Producer| {
            name.len()
                + producer.records.memory_usage(|_, record| record.message.len())
                + producer.serials.memory_usage(|_, _| 0)
        };
        size_of::<Self>() + self.producers.memory_usage(of_producer) + self.expiries.memory_usage(|_, _| 0)
    }

    fn forget(&mut self, name: &[u8], serial: u64) {
        let Some(producer) = self.producers.get_mut(name) else { return };
        let Some(record) = producer.records.remove(&serial) else { return };
        producer.serials.remove(&record.message);
        if producer.message_count() == 0 {
            self.producers.remove(name);
        }
        self.expiries.remove(&(record.expires_at, serial));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_go_by_age_and_by_number() {
        let id = |ms| StreamId { ms, seq: 0 };
        let mut state = Idempotency::new(IdempotencyLimits { seconds: 10, per_producer: 2 });
        for (producer, message, ms) in [(b"p", b"a", 1), (b"q", b"a", 2), (b"p", b"b", 3), (b"p", b"c", 4)] {
            state.record(producer, message, id(ms), 0);
        }
        assert_eq!(state.entry_of(b"p", b"a", 5), None);
        assert_eq!(state.entry_of(b"q", b"a", 10_001), Some(id(2)));
        assert_eq!(state.entry_of(b"q", b"a", 10_002), None);
        assert_eq!(
            [10_001, 10_002, 10_003, 10_004].map(|now| state.counts(now)),
            [(2, 3), (1, 2), (1, 1), (0, 0)]
        );
        state.expire(10_003);
        assert_eq!((state.counts(0), state.added), ((1, 1), 4));
    }
}

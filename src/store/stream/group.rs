//! A consumer group: how far it has read, and which consumer has yet to acknowledge which entry.

use super::{Name, OrderedMap, StreamId, StreamLog};
use crate::store::UnixMs;

/// Every pending ID is listed both here and with its consumer.
#[derive(Clone, Default)]
pub struct ConsumerGroup {
    pub last_delivered: StreamId,
    /// How many entries were ever added up to `last_delivered`, if that is known.
    pub entries_read: Option<u64>,
    pending: OrderedMap<StreamId, Delivery>,
    /// The pending IDs by the time of their delivery. Kept only from the first `XREADGROUP ... CLAIM` on.
    by_time: Option<OrderedMap<(UnixMs, StreamId), ()>>,
    consumers: OrderedMap<Name, Consumer>,
}

/// The latest delivery of an entry that is not acknowledged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub consumer: Name,
    pub time: UnixMs,
    pub count: u64,
}

#[derive(Clone, Default)]
pub struct Consumer {
    /// When it last asked for entries.
    pub seen_at: UnixMs,
    /// When it last got any.
    pub active_at: Option<UnixMs>,
    pending: OrderedMap<StreamId, ()>,
}

impl Delivery {
    pub fn idle_ms(&self, now: UnixMs) -> i64 {
        now.saturating_sub(self.time).max(0)
    }
}

impl Consumer {
    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub fn pending_ids(&self, first: StreamId, last: StreamId) -> impl Iterator<Item = StreamId> {
        self.pending.range(first, last).map(|(&id, ())| id)
    }
}

impl ConsumerGroup {
    pub fn new(last_delivered: StreamId, entries_read: Option<u64>) -> ConsumerGroup {
        ConsumerGroup { last_delivered, entries_read, ..ConsumerGroup::default() }
    }

    /// Moves past the next entry.
    pub fn advance(&mut self, log: &StreamLog, id: StreamId) {
        let is_consecutive = self.last_delivered >= log.first_id() && !log.has_gaps_from(self.last_delivered);
        match self.entries_read {
            Some(read) if is_consecutive => self.entries_read = Some(read.wrapping_add(1)),
            _ => self.entries_read = log.entries_up_to(id),
        }
        self.last_delivered = id;
    }

    /// How many entries are yet to be delivered, if that can be told. A client can make it negative.
    pub fn lag(&self, log: &StreamLog) -> Option<i64> {
        let added = log.history().entries_added;
        let counted = self.entries_read.filter(|_| added != 0 && !log.has_gaps_from(self.last_delivered));
        Some(added.wrapping_sub(counted.or_else(|| log.entries_up_to(self.last_delivered))?) as i64)
    }

    pub fn consumer_count(&self) -> usize {
        self.consumers.len()
    }

    /// In order of name.
    pub fn consumers(&self) -> impl Iterator<Item = (&Name, &Consumer)> {
        self.consumers.iter()
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Records that a consumer was heard from. Says whether it is new.
    pub fn see_consumer(&mut self, name: &[u8], now: UnixMs) -> bool {
        match self.consumers.get_mut(name) {
            Some(consumer) => {
                consumer.seen_at = now;
                false
            }
            None => {
                self.consumers.insert(name.into(), Consumer { seen_at: now, ..Consumer::default() }).is_none()
            }
        }
    }

    /// What was pending for it is dropped too.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<Consumer> {
        let consumer = self.consumers.remove(name)?;
        for (id, ()) in consumer.pending.iter() {
            self.remove_pending(*id);
        }
        Some(consumer)
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    /// From `first` to `last`, both included.
    pub fn pending(
        &self,
        first: StreamId,
        last: StreamId,
    ) -> impl DoubleEndedIterator<Item = (StreamId, &Delivery)> {
        self.pending.range(first, last).map(|(&id, delivery)| (id, delivery))
    }

    pub fn delivery(&self, id: StreamId) -> Option<&Delivery> {
        self.pending.get(&id)
    }

    /// Makes an entry pending for this consumer and for no other. Says whether the consumer exists.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], time: UnixMs, count: u64) -> bool {
        let Some((name, _)) = self.consumers.get_with_key(consumer) else { return false };
        let previous = self.pending.insert(id, Delivery { consumer: name.clone(), time, count });
        if let Some(previous) = previous {
            self.unlist(id, &previous.consumer);
            self.unindex(id, &previous);
        }
        if let Some(by_time) = &mut self.by_time {
            by_time.insert((time, id), ());
        }
        self.consumers.get_mut(consumer).is_some_and(|consumer| consumer.pending.insert(id, ()).is_none())
    }

    /// Says whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.remove_pending(id).map(|delivery| self.unlist(id, &delivery.consumer)).is_some()
    }

    /// Makes [`ConsumerGroup::delivered_by`] work.
    pub(crate) fn index_by_time(&mut self) {
        if self.by_time.is_none() {
            let mut keys: Vec<_> = self.pending.iter().map(|(&id, delivery)| (delivery.time, id)).collect();
            keys.sort_unstable();
            let by_time = self.by_time.insert(OrderedMap::default());
            keys.into_iter().for_each(|key| _ = by_time.insert(key, ()));
        }
    }

    /// The pending IDs that were last delivered at or before this time, earliest first. `None` without the index.
    pub(crate) fn delivered_by(&self, time: UnixMs) -> Option<impl Iterator<Item = StreamId>> {
        let keys = self.by_time.as_ref()?.range((UnixMs::MIN, StreamId::MIN), (time, StreamId::MAX));
        Some(keys.map(|(&(_, id), ())| id))
    }

    pub fn memory_usage(&self) -> usize {
        self.pending.memory_usage(|_, _| size_of::<StreamId>())
            + self.by_time.as_ref().map_or(0, |by_time| by_time.memory_usage(|_, _| 0))
            + self.consumers.memory_usage(|name, _| name.len() + size_of::<[usize; 8]>())
    }

    fn remove_pending(&mut self, id: StreamId) -> Option<Delivery> {
        self.pending.remove(&id).inspect(|delivery| self.unindex(id, delivery))
    }

    fn unindex(&mut self, id: StreamId, delivery: &Delivery) {
        if let Some(by_time) = &mut self.by_time {
            by_time.remove(&(delivery.time, id));
        }
    }

    fn unlist(&mut self, id: StreamId, consumer: &[u8]) {
        if let Some(consumer) = self.consumers.get_mut(consumer) {
            consumer.pending.remove(&id);
        }
    }
}

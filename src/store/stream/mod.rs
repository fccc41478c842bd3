//! Streams: a log of entries in order of ID, and the consumer groups that read it.
//!
//! Every part is behind an `Arc`, so a clone costs a few counts and a later write copies only what it touches.

mod group;
mod id;
mod idempotency;
pub(super) mod index;
mod log;
mod node;
mod ordered_map;

use std::sync::Arc;

pub use group::{Consumer, ConsumerGroup, Delivery};
pub use id::{IdText, StreamId};
pub(crate) use idempotency::{Idempotency, IdempotencyLimits};
pub use log::{History, StreamLog, Trim, TrimTo};
pub use node::StreamEntry;
use ordered_map::OrderedMap;

/// The name of a group or a consumer.
pub type Name = Arc<[u8]>;

#[derive(Clone, Default)]
pub struct Stream(Box<Parts>);

#[derive(Clone, Default)]
struct Parts {
    log: StreamLog,
    groups: OrderedMap<Name, ConsumerGroup>,
    /// `None` until a command uses or configures it.
    idempotency: Option<Box<Idempotency>>,
}

impl Stream {
    pub fn len(&self) -> usize {
        self.0.log.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        "stream"
    }

    pub fn memory_usage(&self) -> usize {
        size_of::<Parts>()
            + self.0.log.memory_usage()
            + self.0.groups.memory_usage(|name, group| name.len() + group.memory_usage())
            + self.idempotency().map_or(0, Idempotency::memory_usage)
    }

    pub fn log(&self) -> &StreamLog {
        &self.0.log
    }

    pub fn log_mut(&mut self) -> &mut StreamLog {
        &mut self.0.log
    }

    pub fn group_count(&self) -> usize {
        self.0.groups.len()
    }

    /// In order of name.
    pub fn groups(&self) -> impl Iterator<Item = (&Name, &ConsumerGroup)> {
        self.0.groups.iter()
    }

    pub fn group(&self, name: &[u8]) -> Option<&ConsumerGroup> {
        self.0.groups.get(name)
    }

    /// A group to change, with the log that it reads.
    pub fn group_mut(&mut self, name: &[u8]) -> Option<(&StreamLog, &mut ConsumerGroup)> {
        Some((&self.0.log, self.0.groups.get_mut(name)?))
    }

    /// Says whether the name was free.
    pub fn add_group(&mut self, name: &[u8], group: ConsumerGroup) -> bool {
        self.group(name).is_none() && self.0.groups.insert(name.into(), group).is_none()
    }

    pub fn remove_group(&mut self, name: &[u8]) -> Option<ConsumerGroup> {
        self.0.groups.remove(name)
    }

    /// Whether some group has yet to read or to acknowledge an entry with this ID.
    pub(crate) fn is_referenced(&self, id: StreamId) -> bool {
        is_referenced(&self.0.groups, id)
    }

    /// Takes the IDs off every pending list. Returns those that each group had, if any.
    pub(crate) fn drop_references(&mut self, ids: &[StreamId]) -> Vec<(Name, Vec<StreamId>)> {
        let pending_in = |group: &ConsumerGroup| -> Vec<_> {
            ids.iter().copied().filter(|&id| group.delivery(id).is_some()).collect()
        };
        let mut dropped: Vec<_> =
            self.groups().map(|(name, group)| (name.clone(), pending_in(group))).collect();
        dropped.retain_mut(|(name, ids)| {
            if let Some(group) = self.0.groups.get_mut(&name[..]).filter(|_| !ids.is_empty()) {
                ids.retain(|&id| group.acknowledge(id));
            }
            !ids.is_empty()
        });
        dropped
    }

    /// Trims, if asked only the entries that no group refers to, and returns the IDs that it removed.
    pub(crate) fn trim_entry_by_entry(&mut self, trim: Trim, spares_referenced: bool) -> Vec<StreamId> {
        let Parts { log, groups, .. } = &mut *self.0;
        let read_by_all = groups.iter().map(|(_, group)| group.last_delivered).min();
        let last = read_by_all.filter(|_| spares_referenced).unwrap_or(StreamId::MAX);
        log.trim_where(trim, last, |id| !spares_referenced || !is_referenced(groups, id))
    }

    pub(crate) fn idempotency(&self) -> Option<&Idempotency> {
        self.0.idempotency.as_deref()
    }

    pub(crate) fn idempotency_mut(&mut self) -> Option<&mut Idempotency> {
        self.0.idempotency.as_deref_mut()
    }

    pub(crate) fn idempotency_or_new(&mut self, limits: IdempotencyLimits) -> &mut Idempotency {
        self.0.idempotency.get_or_insert_with(|| Box::new(Idempotency::new(limits)))
    }
}

fn is_referenced(groups: &OrderedMap<Name, ConsumerGroup>, id: StreamId) -> bool {
    groups.iter().any(|(_, group)| id > group.last_delivered || group.delivery(id).is_some())
}

#[cfg(test)]
mod tests;

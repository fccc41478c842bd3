//! Streams: a log of entries in order of ID, and the consumer groups that read it.
//!
//! Every part is behind an `Arc`, so a clone costs a few counts and a later write copies only what it touches.

mod group;
mod id;
mod log;
mod node;
mod ordered_map;

use std::sync::Arc;

pub use group::{Consumer, ConsumerGroup, Delivery};
pub use id::{IdText, StreamId};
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
}

#[cfg(test)]
mod tests;

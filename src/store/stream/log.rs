//! A stream's entries, and what it remembers of those that are gone.

use std::sync::Arc;

use super::node::Node;
use super::{OrderedMap, StreamEntry, StreamId};
use crate::store::Limits;
use crate::store::listpack::Listpack;

#[derive(Clone, Default)]
pub struct StreamLog {
    /// By an ID that none of their entries is below, and all earlier nodes' entries are.
    nodes: OrderedMap<StreamId, Arc<Node>>,
    len: usize,
    first_id: StreamId,
    history: History,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// A new entry's ID must be above this.
    pub last_id: StreamId,
    /// The highest that `XDEL` has removed.
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

#[derive(Clone, Copy, Debug)]
pub enum TrimTo {
    MaxLen(usize),
    MinId(StreamId),
}

#[derive(Clone, Copy, Debug)]
pub struct Trim {
    pub to: TrimTo,
    /// If set, only whole nodes go, and with them at most this many entries.
    pub approximate_limit: Option<usize>,
}

impl StreamLog {
    /// The most bytes of names and values in one entry.
    pub const MAX_ENTRY_BYTES: usize = Listpack::MAX_BYTES;

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The ID of the first live entry; 0-0 if there is none.
    pub fn first_id(&self) -> StreamId {
        self.first_id
    }

    pub fn history(&self) -> History {
        self.history
    }

    /// Says whether it could: the last ID may not be below a live entry's.
    pub fn set_history(&mut self, history: History) -> bool {
        let fits = self.iter().next_back().is_none_or(|last| last.id <= history.last_id);
        if fits {
            self.history = history;
        }
        fits
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// The nodes as a snapshot holds them, from those filed under `from` on.
    pub fn nodes_from(&self, from: StreamId) -> impl Iterator<Item = (StreamId, &Listpack)> {
        self.nodes.range(from, StreamId::MAX).map(|(&base, node)| (base, node.listpack()))
    }

    /// Appends a node from a snapshot. Says whether it is well formed and comes after all live entries.
    pub fn adopt_node(&mut self, base: StreamId, listpack: Listpack) -> bool {
        let Some(node) = Node::from_listpack(base, listpack) else { return false };
        let Some(last) = node.entries(base).rfind(StreamEntry::is_live).map(|entry| entry.id) else {
            // Trimming can leave a node of deleted entries only, which nothing needs.
            return true;
        };
        let is_after = |(&previous, _): (&StreamId, _)| previous < base;
        if !self.nodes.iter().next_back().is_none_or(is_after)
            || self.range(base, StreamId::MAX).next().is_some()
        {
            return false;
        }
        self.len += node.counts().0;
        self.nodes.insert(base, Arc::new(node));
        self.history.last_id = last;
        self.history.entries_added = self.len as u64;
        self.find_first_id();
        true
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        self.nodes.iter().flat_map(|(&base, node)| node.entries(base)).filter(StreamEntry::is_live)
    }

    /// The entries from `first` to `last`, both included.
    pub fn range(&self, first: StreamId, last: StreamId) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        let nodes = self.nodes.range(*self.nodes.floor(&first).unwrap_or(&first), last);
        let entries = nodes.flat_map(|(&base, node)| node.entries(base));
        entries.filter(move |entry| entry.is_live() && (first..=last).contains(&entry.id))
    }

    pub fn after(&self, id: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        let first = id.next().filter(|_| id < self.history.last_id);
        first.into_iter().flat_map(|first| self.range(first, StreamId::MAX))
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id, id).next()
    }

    /// The ID must be above the last, and the pairs within [`StreamLog::MAX_ENTRY_BYTES`].
    pub fn append(&mut self, id: StreamId, pairs: &[[&[u8]; 2]], limits: &Limits) {
        debug_assert!(id > self.history.last_id);
        // `XSETID` can put the last ID below a node that holds only deleted entries.
        while let Some((&base, _)) = self.nodes.last_mut().filter(|(base, _)| **base >= id) {
            self.nodes.remove(&base);
        }
        let bytes: usize = pairs.as_flattened().iter().map(|text| text.len()).sum();
        let or_unlimited = |limit| if limit == 0 { usize::MAX } else { limit };
        let can_append = |node: &Node| {
            let (live, deleted) = node.counts();
            live + deleted < or_unlimited(limits.stream_node_max_entries)
                && node.listpack().byte_len() + bytes
                    < or_unlimited(limits.stream_node_max_bytes).min(Listpack::MAX_BYTES)
        };
        match self.nodes.last_mut().filter(|(_, node)| can_append(node)) {
            Some((&base, node)) => Arc::make_mut(node).push(base, id, pairs),
            None => {
                let mut node = Node::new(pairs);
                node.push(id, id, pairs);
                self.nodes.insert(id, Arc::new(node));
            }
        }
        if self.len == 0 {
            self.first_id = id;
        }
        self.len += 1;
        self.history.last_id = id;
        self.history.entries_added = self.history.entries_added.wrapping_add(1);
    }

    /// Says whether the entry was there.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let Some(&base) = self.nodes.floor(&id).filter(|_| self.get(id).is_some()) else { return false };
        match self.nodes.get_mut(&base).filter(|node| node.counts().0 > 1) {
            Some(node) => _ = Arc::make_mut(node).delete(base, |entry| entry.id == id),
            None => _ = self.nodes.remove(&base),
        }
        self.len -= 1;
        self.history.max_deleted_id = self.history.max_deleted_id.max(id);
        if id == self.first_id {
            self.find_first_id();
        }
        true
    }

    /// Removes entries from the front and says how many.
    pub fn trim(&mut self, trim: Trim) -> usize {
        let old_len = self.len;
        while let Some((base, live)) = self.next_node_to_trim(trim.to) {
            if trim.approximate_limit.is_some_and(|limit| old_len - self.len + live > limit) {
                break;
            }
            self.nodes.remove(&base);
            self.len -= live;
        }
        let first_base = self.nodes.iter().next().map(|(&base, _)| base);
        if let (None, Some(base)) = (trim.approximate_limit, first_base) {
            self.trim_within(base, trim.to);
        }
        if self.len < old_len {
            self.find_first_id();
        }
        old_len - self.len
    }

    /// Trims only entries that `may_go` allows, none of which is above `last`, and returns their IDs in order.
    ///
    /// As in Redis, it stops after the first node that plain trimming would not remove whole. A replica of Redis
    /// has to stop at the same place.
    pub(super) fn trim_where(
        &mut self,
        trim: Trim,
        last: StreamId,
        may_go: impl Fn(StreamId) -> bool,
    ) -> Vec<StreamId> {
        let (mut removed, mut from) = (Vec::new(), Some(StreamId::MIN));
        while let Some((&base, node)) = from.and_then(|from| self.nodes.range(from, last).next()) {
            let (live, is_within) = (node.counts().0, self.is_trimmed_whole(base, node, trim.to));
            if trim.approximate_limit.is_some_and(|limit| removed.len() + live > limit) {
                break;
            }
            let ids = node.entries(base).filter(StreamEntry::is_live).map(|entry| entry.id);
            let ids = ids.filter(|&id| may_go(id));
            let ids: Vec<_> = match trim.to {
                TrimTo::MaxLen(len) => ids.take(self.len.saturating_sub(len)).collect(),
                TrimTo::MinId(lowest) => ids.take_while(|&id| id < lowest).collect(),
            };
            if is_within && ids.len() == live {
                self.nodes.remove(&base);
            } else if !ids.is_empty()
                && let Some(node) = self.nodes.get_mut(&base)
            {
                Arc::make_mut(node).delete(base, |entry| ids.binary_search(&entry.id).is_ok());
            }
            self.len -= ids.len();
            removed.extend(ids);
            from = base.next().filter(|_| is_within);
        }
        self.find_first_id();
        removed
    }

    /// How many entries were ever added up to this ID, where that can be told without counting.
    pub fn entries_up_to(&self, id: StreamId) -> Option<u64> {
        let History { last_id, max_deleted_id, entries_added } = self.history;
        if entries_added == 0 || id == last_id || self.is_empty() && id < last_id {
            return Some(entries_added);
        }
        let has_no_gaps = max_deleted_id == StreamId::MIN
            || max_deleted_id < self.first_id && (id == StreamId::MIN || id >= max_deleted_id);
        let before_first = entries_added.wrapping_sub(self.len as u64);
        (id < last_id && id <= self.first_id && has_no_gaps)
            .then(|| before_first.wrapping_add(u64::from(id == self.first_id)))
    }

    /// Whether an entry at or after this ID may have been deleted.
    pub fn has_gaps_from(&self, id: StreamId) -> bool {
        let deleted = self.history.max_deleted_id;
        !self.is_empty() && deleted != StreamId::MIN && deleted >= id
    }

    pub fn memory_usage(&self) -> usize {
        self.nodes.memory_usage(|_, node| {
            2 * size_of::<usize>() + size_of::<Node>() + node.listpack().memory_usage()
        })
    }

    /// The first node and its live count, if all of it is to go.
    fn next_node_to_trim(&self, to: TrimTo) -> Option<(StreamId, usize)> {
        let (&base, node) = self.nodes.iter().next()?;
        self.is_trimmed_whole(base, node, to).then(|| (base, node.counts().0))
    }

    fn is_trimmed_whole(&self, base: StreamId, node: &Node, to: TrimTo) -> bool {
        match to {
            TrimTo::MaxLen(len) => self.len > len && self.len - node.counts().0 >= len,
            TrimTo::MinId(id) => node.entries(base).next_back().is_none_or(|last| last.id < id),
        }
    }

    fn trim_within(&mut self, base: StreamId, to: TrimTo) {
        let excess = match to {
            TrimTo::MaxLen(len) => self.len.saturating_sub(len),
            TrimTo::MinId(id) => self.iter().take_while(|entry| entry.id < id).count(),
        };
        if excess > 0
            && let Some(node) = self.nodes.get_mut(&base)
        {
            let mut countdown = 0..excess;
            self.len -= Arc::make_mut(node).delete(base, |_| countdown.next().is_some());
        }
    }

    fn find_first_id(&mut self) {
        let first = self.iter().next().map(|entry| entry.id);
        self.first_id = first.unwrap_or_default();
    }
}

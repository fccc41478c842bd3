//! Which channels and patterns have subscribers, on the node and on one core.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;
use parking_lot::RwLock;
use smallvec::SmallVec;

use crate::base::glob;
use crate::command::ClientRef;
use crate::store::ShardId;

/// About what a name takes in a hash table beside its own bytes.
pub(crate) const TABLE_ENTRY_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Channel,
    Pattern,
    ShardChannel,
}

/// One `T` for each kind of subscription.
#[derive(Clone, Debug, Default)]
pub struct ByKind<T>([T; 3]);

/// How many subscribers a name has on each core that has any.
type Counts = SmallVec<[(ShardId, u32); 2]>;

#[derive(Default)]
pub struct Channels(RwLock<ByKind<HashMap<Bytes, Counts>>>);

/// One core's subscribers.
#[derive(Default)]
pub(crate) struct Subscribers(ByKind<HashMap<Bytes, ClientSet>>);

/// One connection's subscriptions.
pub type Subscriptions = ByKind<HashSet<Bytes>>;

pub(crate) type ClientSet = HashSet<ClientRef, foldhash::fast::RandomState>;

impl<T> std::ops::Index<Kind> for ByKind<T> {
    type Output = T;

    fn index(&self, kind: Kind) -> &T {
        &self.0[kind as usize]
    }
}

impl<T> std::ops::IndexMut<Kind> for ByKind<T> {
    fn index_mut(&mut self, kind: Kind) -> &mut T {
        &mut self.0[kind as usize]
    }
}

impl Subscribers {
    pub fn add(&mut self, kind: Kind, name: Bytes, client: ClientRef) {
        self.0[kind].entry(name).or_default().insert(client);
    }

    pub fn remove(&mut self, kind: Kind, name: &[u8], client: ClientRef) {
        if self.0[kind].get_mut(name).is_some_and(|all| all.remove(&client) && all.is_empty()) {
            self.0[kind].remove(name);
        }
    }

    /// Each name of a kind, with its subscribers.
    pub fn all(&self, kind: Kind) -> impl Iterator<Item = (&Bytes, &ClientSet)> {
        self.0[kind].iter()
    }

    pub fn of(&self, kind: Kind, name: &[u8]) -> Option<&ClientSet> {
        self.0[kind].get(name)
    }
}

impl Kind {
    pub const ALL: [Kind; 3] = [Kind::Channel, Kind::Pattern, Kind::ShardChannel];
}

impl Channels {
    /// How many names have subscribers.
    pub fn count(&self, kind: Kind) -> usize {
        self.0.read()[kind].len()
    }

    pub fn names(&self, kind: Kind, pattern: Option<&[u8]>) -> Vec<Bytes> {
        let is_wanted = |name: &&Bytes| pattern.is_none_or(|pattern| glob::matches(pattern, name));
        self.0.read()[kind].keys().filter(is_wanted).cloned().collect()
    }

    pub fn subscriber_count(&self, kind: Kind, name: &[u8]) -> u32 {
        self.0.read()[kind].get(name).into_iter().flatten().map(|(_, count)| count).sum()
    }

    pub(crate) fn add(&self, kind: Kind, name: Bytes, shard: ShardId) {
        let mut channels = self.0.write();
        let counts = channels[kind].entry(name).or_default();
        match counts.iter_mut().find(|(listed, _)| *listed == shard) {
            Some((_, count)) => *count += 1,
            None => counts.push((shard, 1)),
        }
    }

    pub(crate) fn remove(&self, kind: Kind, name: &[u8], shard: ShardId) {
        let names = &mut self.0.write()[kind];
        let Some(counts) = names.get_mut(name) else { return };
        counts.retain_mut(|(listed, count)| {
            *count -= u32::from(*listed == shard);
            *count > 0
        });
        if counts.is_empty() {
            names.remove(name);
        }
    }

    /// Calls `send` for the channel and for each pattern that matches it, or with `Kind::ShardChannel` for that channel
    /// alone, with the name and the cores on which it has subscribers. Returns how many subscribers there are.
    pub fn each_match(
        &self,
        kind: Kind,
        channel: &[u8],
        mut send: impl FnMut(Kind, &Bytes, &mut dyn Iterator<Item = ShardId>),
    ) -> usize {
        let channels = self.0.read();
        let direct = channels[kind].get_key_value(channel).map(|listed| (kind, listed));
        let patterns = channels[Kind::Pattern].iter().take_while(|_| kind == Kind::Channel);
        let patterns = patterns.filter(|(pattern, _)| glob::matches(pattern, channel));
        let mut subscribers = 0;
        for (kind, (name, counts)) in direct.into_iter().chain(patterns.map(|listed| (Kind::Pattern, listed)))
        {
            send(kind, name, &mut counts.iter().map(|(shard, _)| *shard));
            subscribers += counts.iter().map(|(_, count)| *count as usize).sum::<usize>();
        }
        subscribers
    }
}

//! Who is subscribed to what, and publishing to them.
//!
//! The node counts subscribers by core, so a publisher knows at once how many there are and which cores to write
//! to. Each core knows which of its connections they are.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;
use parking_lot::RwLock;
use smallvec::SmallVec;

use super::client_memory::TABLE_ENTRY_BYTES;
use super::connection::Connection;
use super::pushes::{ClientSet, Letter, Push};
use super::{Node, Session, Shard};
use crate::acl::User;
use crate::command::CallerFlags;
use crate::glob;
use crate::resp::Reply;
use crate::slot::Slot;
use crate::store::{Db, Events, ShardId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Channel,
    Pattern,
    ShardChannel,
}

impl Kind {
    pub const ALL: [Kind; 3] = [Kind::Channel, Kind::Pattern, Kind::ShardChannel];
}

/// One `T` for each kind of subscription.
#[derive(Clone, Debug, Default)]
pub struct ByKind<T>([T; 3]);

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

/// How many subscribers a name has on each core that has any.
type Counts = SmallVec<[(ShardId, u32); 2]>;

#[derive(Default)]
pub struct Channels(RwLock<ByKind<HashMap<Bytes, Counts>>>);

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

    fn add(&self, kind: Kind, name: Bytes, shard: ShardId) {
        let mut channels = self.0.write();
        let counts = channels[kind].entry(name).or_default();
        match counts.iter_mut().find(|(listed, _)| *listed == shard) {
            Some((_, count)) => *count += 1,
            None => counts.push((shard, 1)),
        }
    }

    fn remove(&self, kind: Kind, name: &[u8], shard: ShardId) {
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
}

/// One core's subscribers.
#[derive(Default)]
pub(super) struct Subscribers(ByKind<HashMap<Bytes, ClientSet>>);

impl Subscribers {
    pub fn of(&self, kind: Kind, name: &[u8]) -> Option<&ClientSet> {
        self.0[kind].get(name)
    }
}

/// One connection's subscriptions.
pub type Subscriptions = ByKind<HashSet<Bytes>>;

impl Node {
    /// Sends a message to this node's subscribers of a channel, and says how many they are. For any thread.
    pub fn publish(&self, channel: &[u8], message: &[u8]) -> usize {
        let channels = self.channels.0.read();
        let direct = channels[Kind::Channel].get_key_value(channel);
        let direct = direct.map(|listed| self.send(Kind::Channel, listed, &[b"message", channel, message]));
        let patterns = channels[Kind::Pattern].iter().filter(|(pattern, _)| glob::matches(pattern, channel));
        let by_pattern =
            patterns.map(|it| self.send(Kind::Pattern, it, &[b"pmessage", it.0, channel, message]));
        by_pattern.chain(direct).sum()
    }

    /// As [`Node::publish`], to a sharded channel.
    pub fn publish_sharded(&self, channel: &[u8], message: &[u8]) -> usize {
        let channels = self.channels.0.read();
        let listed = channels[Kind::ShardChannel].get_key_value(channel);
        listed.map_or(0, |listed| self.send(Kind::ShardChannel, listed, &[b"smessage", channel, message]))
    }

    fn send(&self, kind: Kind, (name, counts): (&Bytes, &Counts), elements: &[&[u8]]) -> usize {
        let push = Push::Message(elements.len() as u8, encode_bulks(elements, false));
        for (shard, _) in counts {
            self.send_letter(*shard, Letter::ToSubscribers(kind, name.clone(), push.clone()));
        }
        counts.iter().map(|(_, count)| *count as usize).sum()
    }
}

/// Bulk strings, with the header of their array or without it.
pub(super) fn encode_bulks(elements: &[&[u8]], with_header: bool) -> Bytes {
    // A large message waits in subscribers' output by reference.
    let _scope = crate::memory::BufferScope::open();
    let mut encoded = Vec::with_capacity(elements.iter().map(|element| element.len() + 24).sum());
    crate::resp::write_command(&mut encoded, elements);
    let start = memchr::memchr(b'\n', &encoded).filter(|_| !with_header).map_or(0, |end| end + 1);
    Bytes::from(encoded).slice(start..)
}

impl Shard {
    /// Unsubscribes this core's clients from the sharded channels of slots that have left the node.
    pub(super) fn close_shard_channels(&mut self, has_left: impl Fn(Slot) -> bool) {
        let channels = self.audience.subscribers.0[Kind::ShardChannel].iter();
        let closed = channels.filter(|(name, _)| has_left(Slot::of(name)));
        for (name, clients) in closed.map(|(name, all)| (name.clone(), all.clone())).collect::<Vec<_>>() {
            for client in clients {
                let Some(mut connection) = self.seats[client.index as usize].connection.take() else {
                    continue;
                };
                let Connection { session, output, .. } = &mut *connection;
                session.unsubscribe(self, Kind::ShardChannel, &name);
                output.protocol = session.caller.protocol;
                session.confirm(output, "sunsubscribe", Kind::ShardChannel, Some(&name));
                session.describe();
                self.seats[client.index as usize].connection = Some(connection);
                self.flush_later(client.index);
            }
        }
    }

    /// Publishes the keyspace events that `db` has gathered.
    #[cold]
    pub(super) fn publish_notices(&self, db: &mut Db) {
        let events = db.settings.events;
        for notice in db.notices.drain(..) {
            let (event, key, mut number) = (notice.event.as_bytes(), &*notice.key, itoa::Buffer::new());
            let number = number.format(notice.db).as_bytes();
            if events.contains(Events::KEYSPACE_CHANNEL) {
                self.node.publish(&[b"__keyspace@", number, b"__:", key].concat(), event);
            }
            if events.contains(Events::KEYEVENT_CHANNEL) {
                self.node.publish(&[b"__keyevent@", number, b"__:", event].concat(), key);
            }
        }
    }
}

/// The name is shared by the session's table, its core's and the node's. The last two have a collection for it.
fn subscription_bytes(name: &[u8]) -> usize {
    name.len() + 6 * TABLE_ENTRY_BYTES
}

impl Session {
    pub fn subscribe(&mut self, shard: &mut Shard, kind: Kind, name: &[u8]) {
        if self.subscriptions[kind].contains(name) {
            return;
        }
        self.subscription_bytes += subscription_bytes(name);
        let name = Bytes::copy_from_slice(name);
        self.subscriptions[kind].insert(name.clone());
        self.caller.flags.insert(CallerFlags::SUBSCRIBED);
        shard.audience.subscribers.0[kind].entry(name.clone()).or_default().insert(self.caller.client);
        shard.node.channels.add(kind, name, shard.id);
    }

    pub fn unsubscribe(&mut self, shard: &mut Shard, kind: Kind, name: &[u8]) {
        if !self.subscriptions[kind].remove(name) {
            return;
        }
        self.subscription_bytes -= subscription_bytes(name);
        self.caller
            .flags
            .set(CallerFlags::SUBSCRIBED, self.subscriptions.0.iter().any(|all| !all.is_empty()));
        let subscribers = &mut shard.audience.subscribers.0[kind];
        if subscribers.get_mut(name).is_some_and(|all| all.remove(&self.caller.client) && all.is_empty()) {
            subscribers.remove(name);
        }
        shard.node.channels.remove(kind, name, shard.id);
    }

    pub(super) fn unsubscribe_from_all(&mut self, shard: &mut Shard) {
        for kind in Kind::ALL {
            for name in self.subscriptions[kind].clone() {
                self.unsubscribe(shard, kind, &name);
            }
        }
    }

    /// Writes the confirmation of a change, with how many subscriptions of that family are left.
    pub fn confirm(&self, reply: &mut Reply, command: &str, kind: Kind, name: Option<&[u8]>) {
        let count = |kind| self.subscriptions[kind].len();
        reply.push(3);
        reply.bulk(command);
        reply.bulk_or_null(name);
        reply.integer(match kind {
            Kind::ShardChannel => count(kind),
            Kind::Channel | Kind::Pattern => count(Kind::Channel) + count(Kind::Pattern),
        });
    }

    /// Whether this user may have all of the session's subscriptions.
    pub(super) fn may_stay_subscribed(&self, user: &User) -> bool {
        let allows =
            |kind| self.subscriptions[kind].iter().all(|it| user.allows_channel(it, kind == Kind::Pattern));
        Kind::ALL.into_iter().all(allows)
    }
}

//! Who is subscribed to what, and publishing to them.
//!
//! The node counts subscribers by core, so a publisher knows at once how many there are and which cores to write
//! to. Each core knows which of its connections they are.

use bytes::Bytes;

use crate::base::slot::Slot;
use crate::command::CallerFlags;
use crate::engine::connection::Connection;
use crate::engine::connection::push::encode_bulks;
use crate::engine::connection::push::{PendingPush, Push};
use crate::engine::connection::session::Session;
use crate::engine::context::{Node, Shard};
use crate::engine::state::channels::{Kind, TABLE_ENTRY_BYTES};
use crate::engine::work::notify;
use crate::store::{Db, Events};

/// Sends a message to this node's subscribers of a channel, and says how many they are. For any thread.
pub(crate) fn publish(node: &Node, channel: &[u8], message: &[u8]) -> usize {
    send_to_subscribers(node, Kind::Channel, channel, message)
}

/// As [`publish`], to a sharded channel.
pub(crate) fn publish_sharded(node: &Node, channel: &[u8], message: &[u8]) -> usize {
    send_to_subscribers(node, Kind::ShardChannel, channel, message)
}

fn send_to_subscribers(node: &Node, kind: Kind, channel: &[u8], message: &[u8]) -> usize {
    node.pubsub.channels.each_match(kind, channel, |kind, name, cores| {
        let elements: &[&[u8]] = match kind {
            Kind::Channel => &[b"message", channel, message],
            Kind::Pattern => &[b"pmessage", name, channel, message],
            Kind::ShardChannel => &[b"smessage", channel, message],
        };
        let push = Push::Message(elements.len() as u8, encode_bulks(elements, false));
        for core in cores {
            notify::send_push(node, core, PendingPush::ToSubscribers(kind, name.clone(), push.clone()));
        }
    })
}

/// Unsubscribes this core's clients from the sharded channels of slots that have left the node.
pub(crate) fn close_shard_channels(shard: &mut Shard, has_left: impl Fn(Slot) -> bool) {
    let channels = shard.push_targets.subscribers.all(Kind::ShardChannel);
    let closed = channels.filter(|(name, _)| has_left(Slot::of(name)));
    for (name, clients) in closed.map(|(name, all)| (name.clone(), all.clone())).collect::<Vec<_>>() {
        for client in clients {
            let Some(mut connection) = shard.clients.sockets[client.index].connection.take() else {
                continue;
            };
            let Connection { session, output, .. } = &mut *connection;
            unsubscribe(session, shard, Kind::ShardChannel, &name);
            output.protocol = session.caller.protocol;
            session.confirm(output, "sunsubscribe", Kind::ShardChannel, Some(&name));
            session.describe();
            shard.clients.sockets[client.index].connection = Some(connection);
            shard.flush_later(client.index);
        }
    }
}

/// Publishes the keyspace events that `db` has gathered.
#[cold]
pub(crate) fn publish_keyspace_events(shard: &Shard, db: &mut Db) {
    let events = db.settings.events;
    for notice in db.notices.drain(..) {
        let (event, key, mut number) = (notice.event.as_bytes(), &*notice.key, itoa::Buffer::new());
        let number = number.format(notice.db).as_bytes();
        if events.contains(Events::KEYSPACE_CHANNEL) {
            publish(shard.node, &[b"__keyspace@", number, b"__:", key].concat(), event);
        }
        if events.contains(Events::KEYEVENT_CHANNEL) {
            publish(shard.node, &[b"__keyevent@", number, b"__:", event].concat(), key);
        }
    }
}

/// What one subscription takes. The session's table, its core's and the node's share the name, and the last two each
/// have a collection for it.
fn subscription_bytes(name: &[u8]) -> usize {
    name.len() + 6 * TABLE_ENTRY_BYTES
}

pub(crate) fn subscribe(session: &mut Session, shard: &mut Shard, kind: Kind, name: &[u8]) {
    if session.subscriptions[kind].contains(name) {
        return;
    }
    session.subscription_bytes += subscription_bytes(name);
    let name = Bytes::copy_from_slice(name);
    session.subscriptions[kind].insert(name.clone());
    session.caller.flags.insert(CallerFlags::SUBSCRIBED);
    shard.push_targets.subscribers.add(kind, name.clone(), session.caller.client);
    shard.node.pubsub.channels.add(kind, name, shard.id);
}

pub(crate) fn unsubscribe(session: &mut Session, shard: &mut Shard, kind: Kind, name: &[u8]) {
    if !session.subscriptions[kind].remove(name) {
        return;
    }
    session.subscription_bytes -= subscription_bytes(name);
    let is_subscribed = Kind::ALL.into_iter().any(|kind| !session.subscriptions[kind].is_empty());
    session.caller.flags.set(CallerFlags::SUBSCRIBED, is_subscribed);
    shard.push_targets.subscribers.remove(kind, name, session.caller.client);
    shard.node.pubsub.channels.remove(kind, name, shard.id);
}

pub(crate) fn unsubscribe_from_all(session: &mut Session, shard: &mut Shard) {
    for kind in Kind::ALL {
        for name in session.subscriptions[kind].clone() {
            unsubscribe(session, shard, kind, &name);
        }
    }
}

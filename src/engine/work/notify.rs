//! Puts pushes into the mailboxes of their clients' cores.

use super::tickets;
use crate::command::ClientRef;
use crate::engine::connection::push::{PendingPush, Push, encode_bulks};
use crate::engine::context::{Node, Shard};
use crate::engine::state::trackers::Tracker;
use crate::store::ShardId;

pub(crate) fn send_push(node: &Node, shard: ShardId, pending: PendingPush) {
    let (PendingPush::To(_, push) | PendingPush::ToSubscribers(_, _, push) | PendingPush::ToMonitors(push)) =
        &pending;
    let bytes = push.byte_len();
    if node.shards[shard.index()].pending_pushes.put(
        (pending, tickets::push_cause()),
        bytes,
        &node.pubsub.congestion,
    ) {
        node.wake(shard);
    }
}

/// Sends an invalidation to a tracking client, or to where it has them redirected, unless it does not want to hear of
/// `writer`'s changes.
pub(crate) fn tell(shard: &Shard, tracker: &Tracker, push: &Push, writer: Option<ClientRef>) {
    if tracker.skips_own_writes && writer == Some(tracker.client) {
        return;
    }
    let (client, push) = match tracker.redirect.map(|target| (target.id, shard.node.clients.get(target.id))) {
        Some((gone, None)) => (tracker.client, Push::RedirectBroken(gone)),
        Some((_, Some(target))) => (target.client, push.clone()),
        None => (tracker.client, push.clone()),
    };
    send_push(shard.node, client.shard, PendingPush::To(client, push));
}

/// Tells the clients that track by prefix of the keys that the running batch has changed so far.
#[inline]
pub(crate) fn send_broadcasts(shard: &mut Shard) {
    if !shard.push_targets.changed_keys.is_empty() {
        send_changed_keys(shard);
    }
}

#[cold]
fn send_changed_keys(shard: &mut Shard) {
    let changed = std::mem::take(&mut shard.push_targets.changed_keys);
    let trackers = shard.node.pubsub.tracking.trackers();
    for (prefix, clients) in trackers.by_prefix() {
        let invalidation = |skipped_writer| {
            let keys: Vec<_> = changed.with_prefix(prefix, skipped_writer).collect();
            (!keys.is_empty()).then(|| Push::Invalidation(Some(encode_bulks(&keys, true))))
        };
        let Some(of_all) = invalidation(None) else { continue };
        for tracker in clients {
            let push = if tracker.skips_own_writes {
                invalidation(Some(tracker.client))
            } else {
                Some(of_all.clone())
            };
            push.inspect(|push| tell(shard, tracker, push, None));
        }
    }
}

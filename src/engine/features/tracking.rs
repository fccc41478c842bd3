//! Client-side caching: remembers who has read which key, and tells them when it changes.
//!
//! The table is the node's, so it is the same wherever a slot is. A key's reads and changes reach it in order,
//! because both are recorded while the key's shard is held.

use crate::command::{CallerFlags, ClientRef};
use crate::engine::connection::push::Push;
use crate::engine::connection::push::encode_bulks;
use crate::engine::connection::session::Session;
use crate::engine::context::{Node, Shard};
use crate::engine::state::trackers::{Mode, Readers, Tracker, Trackers};
use crate::engine::work::notify::tell;
use crate::store::{Db, Keyed};

/// One read evicts at most this many tracked keys, so that lowering `tracking-table-max-keys` does not stall a shard.
const MAX_EVICTIONS_PER_READ: usize = 100;

/// Starts, changes or ends the session's tracking.
pub(crate) fn set_tracking(session: &mut Session, node: &Node, tracker: Option<Tracker>) {
    if session.tracking.is_none() && tracker.is_none() {
        return;
    }
    let switch = |is_in_use| node.update_status(|status| status.is_tracking = is_in_use);
    node.pubsub.tracking.set(session.caller.client.id, tracker.clone(), switch);
    let tracks_reads = tracker.as_ref().is_some_and(|it| matches!(it.mode, Mode::EveryRead | Mode::OptOut));
    session.caller.flags.set(CallerFlags::TRACKS_READS, tracks_reads);
    session.caller.flags.remove(CallerFlags::CACHING);
    session.tracking = tracker.map(Box::new);
}

/// Remembers that a client has read these keys.
pub(crate) fn track_read<'a>(
    shard: &Shard,
    db: &mut Db,
    keys: impl Iterator<Item = &'a [u8]>,
    reader: ClientRef,
) {
    let (tracking, max_keys) = (&shard.node.pubsub.tracking, shard.view.config.tracking_table_max_keys);
    let trackers = tracking.trackers();
    keys.for_each(|key| tracking.remember(key, reader.id, &trackers));
    for _ in 0..MAX_EVICTIONS_PER_READ {
        let is_over = max_keys != 0 && tracking.key_count() > max_keys;
        let Some(readers) = is_over.then(|| tracking.forget_any(&mut db.rng)).flatten() else { break };
        tell_readers(shard, &trackers, &readers, None);
    }
}

/// Tells clients of the changes that `db` has gathered, which are `writer`'s if anybody's.
#[cold]
pub(crate) fn invalidate(shard: &mut Shard, db: &mut Db, writer: Option<ClientRef>) {
    let tracking = &shard.node.pubsub.tracking;
    let trackers = tracking.trackers();
    if db.touched.includes_all {
        tracking.forget_all();
        trackers.all().for_each(|tracker| tell(shard, tracker, &Push::Invalidation(None), None));
    }
    for key in db.touched.keys() {
        tracking.forget(key).inspect(|readers| tell_readers(shard, &trackers, readers, writer));
        if trackers.by_prefix().any(|(prefix, _)| key.starts_with(prefix)) {
            shard.push_targets.changed_keys.add(key, writer);
        }
    }
    db.touched.clear();
}

fn tell_readers(shard: &Shard, trackers: &Trackers, readers: &Readers, writer: Option<ClientRef>) {
    let push = Push::Invalidation(Some(encode_bulks(&[readers.key()], true)));
    trackers.among(readers).for_each(|tracker| tell(shard, tracker, &push, writer));
}

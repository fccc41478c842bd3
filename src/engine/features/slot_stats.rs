//! Counts commands for `CLUSTER SLOT-STATS`.

use std::time::Instant;

use crate::base::slot::Slot;
use crate::cluster::SlotSet;
use crate::command::{Caller, CallerFlags, Reach};
use crate::engine::connection::request::Request;
use crate::engine::context::{Node, Shard};

/// Starts the counts of these slots afresh.
pub(crate) fn reset_slot_stats(node: &Node, slots: &SlotSet) {
    for shard in node.all_shards().iter() {
        let slots = slots.clone();
        node.post(shard, move |shard, _| shard.stats.slots.reset(&slots));
    }
}

/// Counts a command for its slot. A script's time includes its commands', and a transaction is counted command by
/// command.
#[cold]
pub(crate) fn count_for_slot(
    shard: &Shard,
    request: Request,
    caller: &Caller,
    started: Instant,
    reply_bytes: usize,
) {
    let Request { command, args, .. } = request;
    if caller.flags.intersects(CallerFlags::IN_SCRIPT | CallerFlags::IMPORTS)
        || matches!(command.reach, Reach::Transaction)
    {
        return;
    }
    let Some(key) = command.only_key.or_else(|| Some(command.keys_in(args)?.first()?.index)) else {
        return;
    };
    let [time, bytes_in, bytes_out] = shard.stats.slots.to_count(Slot::of(args.get(key)));
    time.add(started.elapsed().as_nanos() as u64);
    bytes_in.add(request.encoded_len() as u64);
    bytes_out.add(reply_bytes as u64);
}

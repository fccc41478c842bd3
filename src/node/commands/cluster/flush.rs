//! `CLUSTER FLUSHSLOT`.

use super::slots::slot_at;
use crate::cluster::SlotSet;
use crate::command::{Call, CallerFlags, Error, Result};
use crate::drivers::cluster::arguments::require_cluster;
use crate::drivers::cluster::migration::trim_slots::empty_slots;
use crate::engine::context::Shard;
use crate::store::Events;

/// `CLUSTER FLUSHSLOT slot [SYNC | ASYNC]`
pub(super) fn flush_slot(call: &mut Call, shard: &mut Shard) -> Result {
    let is_replayed = call.caller.flags.contains(CallerFlags::REPLAYED);
    if !is_replayed {
        require_cluster(call)?;
    }
    let slot = slot_at(call.args, 2)?;
    let mut options = call.args.options(3);
    _ = options.take("ASYNC") || options.take("SYNC");
    options.finish()?;
    let moving = shard.view.topology.as_ref().filter(|_| !is_replayed).map(|topology| topology.moving());
    if moving.is_some_and(|moving| moving.hidden.contains(slot) || moving.held.contains(slot)) {
        return Err(Error::plain(format!("the slot {slot} is being migrated")));
    }
    empty_slots(call, &SlotSet::single(slot), Events::GENERIC);
    call.reply.ok();
    Ok(())
}

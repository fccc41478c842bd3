//! The subcommands on slots and their keys.

use super::on_bus::change;
use crate::base::slot::Slot;
use crate::cluster::SlotSet;
use crate::command::{Args, Call, Error, Result, Scope};
use crate::drivers::cluster::arguments::require_cluster;
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::store::{Entry, Keyed, Map};

/// The subcommand runs with the keyspace of the slot that follows its name held.
pub fn scope(args: Args, _cluster_enabled: bool) -> Scope {
    slot_at(args, 2).map_or(Scope::Keys, Scope::Slot)
}

pub fn key_slot(call: &mut Call) -> Result {
    require_cluster(call)?;
    call.reply.integer(Slot::of(call.args.get(2)).index());
    Ok(())
}

pub fn count_keys(call: &mut Call) -> Result {
    require_cluster(call)?;
    let slot = Slot::new(call.args.integer(2)?).ok_or(Error::plain("Invalid slot"))?;
    call.reply.integer(key_count(call, slot));
    Ok(())
}

pub fn get_keys(call: &mut Call) -> Result {
    require_cluster(call)?;
    let (slot, count) = (Slot::new(call.args.integer(2)?), usize::try_from(call.args.integer(3)?).ok());
    let (slot, count) = slot.zip(count).ok_or(Error::plain("Invalid slot or number of keys"))?;
    call.reply.array(count.min(key_count(call, slot)));
    for key in call.db.visible_table(slot).into_iter().flat_map(Map::iter).map(Entry::key).take(count) {
        call.reply.bulk(key);
    }
    Ok(())
}

pub fn add_slots(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    require_cluster(call)?;
    let slots = listed_slots(call.args, call.args.is(1, "addslotsrange"))?;
    change(call, shard, session, move |cluster| Ok(cluster.add_slots(&slots)?))
}

pub fn delete_slots(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    require_cluster(call)?;
    let slots = listed_slots(call.args, call.args.is(1, "delslotsrange"))?;
    let is_in_transaction = !call.caller.may_block();
    change(call, shard, session, move |cluster| {
        Ok(if is_in_transaction {
            cluster.delete_and_reserve_slots(slots)
        } else {
            cluster.delete_slots(&slots)
        }?)
    })
}

pub fn flush_slots(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    require_cluster(call)?;
    if call.db.has_any_key() {
        return Err(Error::plain("DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    change(call, shard, session, |cluster| Ok(cluster.delete_slots(&cluster.myself().slots.clone())?))
}

/// In the selected database.
fn key_count(call: &Call, slot: Slot) -> usize {
    call.db.visible_table(slot).map_or(0, Map::len)
}

pub fn slot_at(args: Args, index: usize) -> Result<Slot> {
    args.integer(index).ok().and_then(Slot::new).ok_or(Error::plain("Invalid or out of range slot"))
}

/// The slots after the subcommand's name, given one by one or as ranges. None may come twice.
fn listed_slots(args: Args, as_ranges: bool) -> Result<SlotSet> {
    if as_ranges && args.count() % 2 == 1 {
        return Err(Error::Arity);
    }
    let numbers = (2..args.count()).map(|index| slot_at(args, index)).collect::<Result<Vec<Slot>>>()?;
    let mut is_listed = vec![false; Slot::COUNT];
    let mut ranges = Vec::new();
    for range in numbers.chunks(if as_ranges { 2 } else { 1 }) {
        let (first, last) = (range[0], range[range.len() - 1]);
        if first > last {
            return Err(Error::plain(format!(
                "start slot number {first} is greater than end slot number {last}"
            )));
        }
        if let Some(twice) =
            (first.index()..=last.index()).find(|&slot| std::mem::replace(&mut is_listed[slot], true))
        {
            return Err(Error::plain(format!("Slot {twice} specified multiple times")));
        }
        ranges.push((first, last));
    }
    Ok(SlotSet::from_ranges(ranges))
}

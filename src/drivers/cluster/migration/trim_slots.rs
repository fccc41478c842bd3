//! `TRIMSLOTS`, with which Redis tells its replicas and its AOF to drop the keys of slots that have moved away.

use crate::base::number::parse_integer;
use crate::base::slot::Slot;
use crate::cluster::SlotSet;
use crate::command::{Args, Call, CallerFlags, Command, Error, Flags, Group, Handler, Reach, Result};
use crate::engine::context::Shard;
use crate::flags;
use crate::store::{DbIndex, Events, Keyed, drop_in_background};

pub(super) const TRIMSLOTS: Command = Command {
    name: "trimslots",
    syntax: "RANGES numranges startslot endslot [startslot endslot ...]",
    summary: "Deletes the keys in hash slots that this node does not serve.",
    since: "8.4.0",
    group: Group::Server,
    arity: -5,
    flags: Flags::WRITE,
    categories: flags!(Categories: KEYSPACE | DANGEROUS),
    reach: Reach::AllShards,
    run: Handler::Shard(trimslots),
    ..Command::DEFAULT
};

const KEYS_PER_UNLINK: usize = 1024;

fn trimslots(call: &mut Call, shard: &mut Shard) -> Result {
    let is_replayed = call.caller.flags.contains(CallerFlags::REPLAYED);
    if !shard.view.config.cluster_enabled && !is_replayed {
        return Err(Error::plain("This instance has cluster support disabled"));
    }
    let slots = parse_ranges(call.args)?;
    if !is_replayed {
        let topology = shard.view.topology.as_ref();
        // Keys that are being imported are as much this node's as those that it serves.
        let is_served = |&slot: &Slot| {
            call.db.is_hidden(slot)
                || topology.is_none_or(|it| it.myself().slots.contains(slot) || it.slot_move(slot).is_some())
        };
        if let Some(slot) = slots.iter().find(is_served) {
            return Err(Error::plain(format!("the slot {slot} is served by this node")));
        }
    }
    // The keys live on elsewhere, so no subscriber is told of a deletion.
    empty_slots(call, &slots, Events::empty());
    call.reply.ok();
    Ok(())
}

/// Deletes the slots' keys in all databases, with events of this class, and propagates that as `UNLINK`.
pub(crate) fn empty_slots(call: &mut Call, slots: &SlotSet, class: Events) {
    call.is_rewritten = true;
    let (selected, mut garbage) = (call.db.selected, Vec::new());
    for index in 0..call.db.database_count() {
        call.db.selected = index as DbIndex;
        for slot in slots.iter() {
            let entries = call.db.database(slot).table(slot).into_iter().flat_map(|table| table.iter());
            let keys: Vec<Box<[u8]>> = entries.map(|entry| entry.key().into()).collect();
            for keys in keys.chunks(KEYS_PER_UNLINK) {
                let mut unlink = vec![&b"UNLINK"[..]];
                for key in keys {
                    garbage.extend(call.db.take(key));
                    call.db.changed(key, class, "del");
                    unlink.push(key);
                }
                call.propagate(&unlink);
            }
        }
    }
    call.db.selected = selected;
    drop_in_background(garbage);
}

fn parse_ranges(args: Args) -> Result<SlotSet> {
    if !args.is(1, "RANGES") {
        return Err(Error::plain("missing ranges argument"));
    }
    let (count, (ranges, rest)) = (args.integer(2)?, args.rest(3).as_chunks());
    if count != ranges.len() as i64 || !rest.is_empty() {
        return Err(Error::plain("invalid number of ranges"));
    }
    let slot =
        |text| parse_integer(text).and_then(Slot::new).ok_or(Error::plain("Invalid or out of range slot"));
    let mut slots = SlotSet::default();
    for &[first, last] in ranges {
        let (first, last) = (slot(first)?, slot(last)?);
        if first > last {
            return Err(Error::plain(format!(
                "start slot number {first} is greater than end slot number {last}"
            )));
        }
        let range = SlotSet::range(first, last);
        if let Some(slot) = slots.intersection(&range).iter().next() {
            return Err(Error::plain(format!("Slot {slot} specified multiple times")));
        }
        slots = slots.union(&range);
    }
    Ok(slots)
}

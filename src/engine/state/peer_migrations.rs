//! The atomic slot migrations that a Redis or Valkey master has under way, as its replica hears of them.
//!
//! Such a master deletes the keys that a migration leaves in another node's slots. If it fails first, its successor
//! must, or a partial copy would stay, and come to life if the slots ever moved here.

use parking_lot::Mutex;

use crate::base::slot::Slot;
use crate::cluster::SlotSet;
use crate::command::Args;
use crate::persistence::rdb::{Header, SLOT_IMPORT_FIELD};

/// Where Redis's snapshots describe a task.
const REDIS_TASK_FIELD: &str = "cluster-asm-task";

/// The name and the slots of each.
static UNFINISHED: Mutex<Vec<(String, SlotSet)>> = Mutex::new(Vec::new());

/// Starts over with what a snapshot says.
pub(crate) fn note_snapshot(header: &Header) {
    UNFINISHED.lock().clear();
    for (field, text) in &header.fields {
        if field == REDIS_TASK_FIELD {
            note_redis_task(text);
        } else if let Some((name, ranges)) = text.split_once(':').filter(|_| field == SLOT_IMPORT_FIELD) {
            set(name, parse_ranges(ranges));
        }
    }
}

/// Takes in a replayed command, if it is one of the forms of `CLUSTER SYNCSLOTS` that begin or end a migration.
pub(crate) fn note_command(args: Args) {
    let words: Vec<_> = args.rest(1).iter().map(|word| str::from_utf8(word).unwrap_or_default()).collect();
    match words[..] {
        ["SYNCSLOTS", "CONF", "ASM-TASK", task] => note_redis_task(task),
        ["SYNCSLOTS", "ESTABLISH", "SOURCE", _, "NAME", name, "SLOTSRANGE", ref bounds @ ..] => {
            set(name, parse_ranges(&bounds.join(" ")));
        }
        ["SYNCSLOTS", "FINISH", "STATE", _, "NAME", name, ..] => set(name, None),
        _ => {}
    }
}

pub(crate) fn are_unfinished() -> bool {
    !UNFINISHED.lock().is_empty()
}

/// The slots of all unfinished migrations, which are then forgotten.
pub(crate) fn take_slots() -> SlotSet {
    UNFINISHED.lock().drain(..).fold(SlotSet::default(), |all, (_, slots)| all.union(&slots))
}

/// `name:source:target:direction:state:ranges`
fn note_redis_task(text: &str) {
    if let [name, _, _, _, state, ranges] = text.split(':').collect::<Vec<_>>()[..] {
        set(name, parse_ranges(ranges).filter(|_| !["completed", "failed", "canceled"].contains(&state)));
    }
}

fn set(name: &str, slots: Option<SlotSet>) {
    let mut unfinished = UNFINISHED.lock();
    // No slot is in two migrations at once, so an overlapping one has ended unheard.
    unfinished.retain(|(known, old)| known != name && slots.as_ref().is_none_or(|new| !new.overlaps(old)));
    unfinished.extend(slots.map(|slots| (name.to_owned(), slots)));
}

/// The first and last slot of each range, separated by spaces or hyphens.
fn parse_ranges(text: &str) -> Option<SlotSet> {
    let slot = |number: &str| Slot::new(number.parse::<u16>().ok()?);
    let bounds = text.split([' ', '-']).map(slot).collect::<Option<Vec<_>>>()?;
    let (pairs, []) = bounds.as_chunks() else { return None };
    let ranges = pairs.iter().map(|&[first, last]| (first <= last).then_some((first, last)));
    ranges.collect::<Option<_>>().map(SlotSet::from_ranges)
}

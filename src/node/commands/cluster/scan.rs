//! `CLUSTERSCAN`, which walks the slots in order with a cursor that routes like a key.
//!
//! A cursor is `process-{tag}-position`, as in Valkey, so one scan can cross servers of both kinds. The hash tag
//! names the slot. A position means something only to the process that gave it, and any other starts the slot anew.

use std::sync::LazyLock;

use crate::base::number::{parse_integer, parse_unsigned};
use crate::base::random_id::random_id;
use crate::base::slot::Slot;
use crate::cluster::{SlotMove, Topology};
use crate::command::{
    Args, Call, Command, Error, FoundKey, FoundKeys, Group, Handler, KeyFlags, KeySpec, Reach, Result,
    ScanOptions, slot_of_pattern,
};
use crate::drivers::cluster::arguments::topology;
use crate::engine::context::Shard;
use crate::engine::request::redirects;
use crate::flags;
use crate::store::{Db, Keyed};

pub(super) const CLUSTERSCAN: Command = Command {
    name: "clusterscan",
    syntax: "cursor [MATCH pattern] [COUNT count] [TYPE type] [SLOT slot]",
    summary: "Lists some keys of the whole cluster, and gives a cursor that routes to the node with the next.",
    since: "9.1.0",
    group: Group::Cluster,
    flags: flags!(Flags: READONLY),
    categories: flags!(Categories: KEYSPACE),
    tips: &["nondeterministic_output", "request_policy:special", "response_policy:special"],
    keys: &[KeySpec::at(1, KeyFlags::NOT_KEY)],
    find_keys: Some(find_cursor),
    reach: Reach::AllShards,
    run: Handler::Shard(cluster_scan),
    ..Command::DEFAULT
};

/// Stands for the process in a cursor at the start of a slot.
const ANY_PROCESS: &str = "0";
/// Stands for it once the source of a key-by-key move has listed its share of the slot.
const TARGET_PROCESS: &str = "target";

static THIS_PROCESS: LazyLock<String> = LazyLock::new(|| random_id()[..10].to_owned());

/// For each slot, the first of the shortest alphanumeric words that hash to it.
static TAGS: LazyLock<Vec<[u8; 3]>> = LazyLock::new(|| {
    let letters = || (b'0'..=b'9').chain(b'A'..=b'Z').chain(b'a'..=b'z');
    let pairs = || letters().flat_map(move |first| letters().map(move |second| [first, second]));
    let words = (letters().map(|only| [only, b' ', b' ']))
        .chain(pairs().map(|[first, second]| [first, second, b' ']))
        .chain(pairs().flat_map(|[first, second]| letters().map(move |third| [first, second, third])));
    let mut tags = vec![[0; 3]; Slot::COUNT];
    for word in words {
        let tag = &mut tags[Slot::of(word.trim_ascii_end()).index()];
        if *tag == [0; 3] {
            *tag = word;
        }
    }
    tags
});

struct Cursor<'a> {
    process: &'a [u8],
    slot: Slot,
    position: u64,
}

impl Cursor<'_> {
    fn parse(text: &[u8]) -> Option<Cursor<'_>> {
        let mut fields = text.splitn(3, |&byte| byte == b'-');
        let (process, slot, position) =
            (fields.next()?, Slot::of(fields.next()?), parse_unsigned(fields.next()?)?);
        (slot == Slot::of(text)).then_some(Cursor { process, slot, position })
    }
}

fn cursor_text(process: &str, slot: Slot, position: u32) -> String {
    format!("{process}-{{{}}}-{position}", TAGS[slot.index()].trim_ascii_end().escape_ascii())
}

/// The cursor at the start of a slot, or without one that which ends the scan.
fn start_of(slot: Option<Slot>) -> String {
    slot.map_or("0".into(), |slot| cursor_text(ANY_PROCESS, slot, 0))
}

/// Any node answers the first cursor, and one that is malformed.
fn find_cursor(args: Args) -> Option<FoundKeys> {
    let cursor = Cursor::parse(args.get(1));
    Some(cursor.iter().map(|_| FoundKey { index: 1, flags: KeyFlags::NOT_KEY }).collect())
}

fn parse_options(args: Args<'_>) -> Result<(ScanOptions<'_>, Option<Slot>)> {
    let (mut options, mut wanted, mut only) = (args.options(2), ScanOptions::DEFAULT, None);
    while !options.is_empty() {
        if !options.take_with("SLOT", 1) {
            wanted.take_from(&mut options)?;
        } else if only.is_some() {
            return Err(Error::plain("SLOT option can only be specified once"));
        } else {
            let slot = parse_integer(options.value()?).and_then(Slot::new);
            only = Some(slot.ok_or(Error::plain("Invalid or out of range slot"))?);
        }
    }
    Ok((wanted, only))
}

fn cluster_scan(call: &mut Call, shard: &mut Shard) -> Result {
    let (args, topology) = (call.args, topology(shard)?);
    let cursor = match args.get(1) {
        b"0" => None,
        text => Some(Cursor::parse(text).ok_or(Error::plain("Invalid cursor"))?),
    };
    let (wanted, named) = parse_options(args)?;
    if cursor.as_ref().zip(named).is_some_and(|(cursor, named)| cursor.slot != named) {
        return Err(Error::plain("Cursor slot mismatch with SLOT argument"));
    }
    let matching = slot_of_pattern(wanted.pattern);
    let (only, mut found) = (named.or(matching), Vec::new());
    let next = match (cursor, only) {
        _ if named.zip(matching).is_some_and(|(named, matching)| named != matching) => start_of(None),
        (None, _) => start_of(Some(only.unwrap_or_default())),
        (Some(cursor), Some(only)) if cursor.slot != only => start_of((cursor.slot < only).then_some(only)),
        (Some(Cursor { process, slot, position }), _) => {
            let is_ours = process == THIS_PROCESS.as_bytes();
            // Keys only ever go from the source to the target, so a scan of the two in this order misses none.
            // Valkey as the target would go on past the slot, to the end of the source's range.
            let target = match topology.slot_move(slot) {
                Some(SlotMove::MigratingTo(id)) => topology.member(id).filter(|target| target.is_ringshard),
                _ => None,
            };
            if let Some(target) = target.filter(|_| !is_ours && process != ANY_PROCESS.as_bytes()) {
                return Err(match call.caller.may_block() {
                    true => redirects::redirect(shard, "ASK", slot, target, call.caller),
                    false => Error::plain("The rest of the cursor's slot is on the target of its migration"),
                });
            }
            let position = u32::try_from(position).ok().filter(|_| is_ours).unwrap_or(0);
            let follows = |next| only.is_none() && is_served_alike(&topology, slot, next);
            match walk(call.db, (slot, position), follows, &wanted, &mut found) {
                (slot, Some(position)) => cursor_text(&THIS_PROCESS, slot, position),
                (slot, None) if target.is_some() => cursor_text(TARGET_PROCESS, slot, 0),
                (slot, None) => start_of(slot.next().filter(|_| only.is_none())),
            }
        }
    };
    call.reply.array(2);
    call.reply.bulk(next);
    call.reply.bulks(found);
    Ok(())
}

/// Whether a request that was admitted for the slot `first` would be for `other` too, with neither one moving.
fn is_served_alike(topology: &Topology, first: Slot, other: Slot) -> bool {
    let (owner, moving) = (|slot| topology.owner(slot).map(|owner| owner.id), topology.moving());
    owner(first) == owner(other)
        && [first, other].into_iter().all(|slot| topology.slot_move(slot).is_none())
        && [&moving.hidden, &moving.held, &moving.given].into_iter().all(|slots| !slots.contains(other))
}

/// Visits about as many keys as are wanted. Returns the last slot that it looked at and, unless that is finished,
/// the position in it.
fn walk<'a>(
    db: &'a Db,
    (mut slot, mut position): (Slot, u32),
    follows: impl Fn(Slot) -> bool,
    wanted: &ScanOptions,
    found: &mut Vec<&'a [u8]>,
) -> (Slot, Option<u32>) {
    let mut visited = 0;
    loop {
        let rest = db.visible_table(slot).and_then(|table| {
            table.scan(position, wanted.count - visited, |entry| {
                visited += 1;
                if db.is_live(entry) && wanted.selects(entry) {
                    found.push(entry.key());
                }
            })
        });
        match slot.next() {
            Some(next) if rest.is_none() && visited < wanted.count && follows(next) => {
                (slot, position) = (next, 0)
            }
            _ => return (slot, rest),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_slot_has_a_cursor_that_routes_to_it() {
        for slot in Slot::all() {
            let text = cursor_text(&THIS_PROCESS, slot, 7);
            assert_eq!(Cursor::parse(text.as_bytes()).map(|it| (it.slot, it.position)), Some((slot, 7)));
        }
    }
}

//! `CLUSTER SLOT-STATS`, and the counting behind it that `cluster-slot-stats-enabled` turns on.

use crate::base::slot::Slot;
use crate::cluster::SlotSet;
use crate::command::{Args, Call, Error, Result};
use crate::drivers::cluster::arguments::{too_many_arguments, topology};
use crate::engine::context::Shard;

/// The first is always there; the others count only while the directive is on.
const METRICS: [&str; 4] = ["key-count", "cpu-usec", "network-bytes-in", "network-bytes-out"];

/// `CLUSTER SLOT-STATS <SLOTSRANGE first last | ORDERBY metric [LIMIT count] [ASC | DESC]>`
pub(crate) fn slot_stats(call: &mut Call, shard: &mut Shard) -> Result {
    let (args, topology) = (call.args, topology(shard)?);
    let metrics = &METRICS[..if shard.view.config.cluster_slot_stats_enabled { METRICS.len() } else { 1 }];
    let statistic = |slot: Slot, metric: usize| {
        let shards = shard.node.shards.iter().filter_map(|shard| shard.stats.slots.of(slot));
        match metric {
            0 => call.db.tables_of(slot).map(|(_, table)| table.len() as u64).sum(),
            _ => shards.map(|it| it[metric - 1].get()).sum::<u64>() / if metric == 1 { 1000 } else { 1 },
        }
    };
    let owned = &topology.my_master().unwrap_or(topology.myself()).slots;
    let slots: Vec<Slot> = if args.is(2, "slotsrange") && args.count() == 5 {
        owned.intersection(&parse_range(args)?).iter().collect()
    } else if args.is(2, "orderby") {
        let metric = metrics.iter().position(|name| args.is(3, name));
        let metric = metric.ok_or(Error::plain("Unrecognized sort metric for ORDERBY."))?;
        let (limit, is_ascending) = parse_ordering(args)?;
        let rank =
            |slot| if is_ascending { statistic(slot, metric) } else { u64::MAX - statistic(slot, metric) };
        let mut ranked: Vec<(u64, Slot)> = owned.iter().map(|slot| (rank(slot), slot)).collect();
        if limit < ranked.len() {
            ranked.select_nth_unstable(limit);
            ranked.truncate(limit);
        }
        ranked.sort_unstable();
        ranked.into_iter().map(|(_, slot)| slot).collect()
    } else {
        return Err(too_many_arguments(args));
    };
    call.reply.array(slots.len());
    for slot in slots {
        call.reply.array(2);
        call.reply.integer(slot.index());
        call.reply.map(metrics.len());
        for (metric, name) in metrics.iter().enumerate() {
            call.reply.bulk(name);
            call.reply.integer(statistic(slot, metric));
        }
    }
    Ok(())
}

fn parse_range(args: Args) -> Result<SlotSet> {
    let slot = |index| {
        args.integer(index).ok().and_then(Slot::new).ok_or(Error::plain("Invalid or out of range slot"))
    };
    let (first, last) = (slot(3)?, slot(4)?);
    if first > last {
        return Err(Error::plain(format!(
            "Start slot number {first} is greater than end slot number {last}"
        )));
    }
    Ok(SlotSet::range(first, last))
}

/// The limit, and whether the order is ascending.
fn parse_ordering(args: Args) -> Result<(usize, bool)> {
    let (mut options, mut limit, mut is_ascending) = (args.options(4), None, None);
    while !options.is_empty() {
        let is_repeated = if options.take_with("LIMIT", 1) {
            let count = options.integer().ok().filter(|count| (1..=Slot::COUNT as i64).contains(count));
            let range = Error::plain("Limit has to lie in between 1 and 16384 (maximum number of slots).");
            limit.replace(count.ok_or(range)? as usize).is_some()
        } else if options.take("ASC") {
            is_ascending.replace(true).is_some()
        } else if options.take("DESC") {
            is_ascending.replace(false).is_some()
        } else {
            return Err(Error::Syntax);
        };
        if is_repeated {
            return Err(Error::plain("Multiple filters of the same type are disallowed."));
        }
    }
    Ok((limit.unwrap_or(Slot::COUNT), is_ascending.unwrap_or(false)))
}

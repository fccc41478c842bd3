//! `CLUSTER SLOT-STATS`, and the counting behind it that `cluster-slot-stats-enabled` turns on.

use std::sync::OnceLock;
use std::time::Instant;

use crate::cluster::SlotSet;
use crate::command::{Args, Call, Caller, CallerFlags, Error, Reach, Result};
use crate::node::commands::cluster::{too_many_arguments, topology};
use crate::node::stats::Counter;
use crate::node::{Node, Request, Shard};
use crate::slot::Slot;

/// The first is always there; the others count only while the directive is on.
const METRICS: [&str; 4] = ["key-count", "cpu-usec", "network-bytes-in", "network-bytes-out"];

/// What one core has done for each slot: nanoseconds, bytes in and bytes out. Made at the first command counted.
#[derive(Default)]
pub struct SlotCounters(OnceLock<Box<[[Counter; 3]]>>);

impl SlotCounters {
    fn of(&self, slot: Slot) -> Option<&[Counter; 3]> {
        Some(&self.0.get()?[slot.index()])
    }

    /// On the core that counts.
    fn reset(&self, slots: &SlotSet) {
        slots.iter().filter_map(|slot| self.of(slot)).flatten().for_each(|it| it.subtract(it.get()));
    }
}

impl Node {
    /// Starts the counts of these slots afresh.
    pub(in crate::node) fn reset_slot_stats(&self, slots: &SlotSet) {
        for shard in self.all_shards().iter() {
            let slots = slots.clone();
            self.post(shard, move |shard, _| shard.stats.slots.reset(&slots));
        }
    }
}

impl Shard {
    /// A script's time includes its commands', and a transaction is counted command by command.
    #[cold]
    pub(in crate::node) fn count_for_slot(
        &self,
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
        let counters = self.stats.slots.0.get_or_init(|| Slot::all().map(|_| Default::default()).collect());
        let [time, bytes_in, bytes_out] = &counters[Slot::of(args.get(key)).index()];
        let line = |number: usize| 3 + itoa::Buffer::new().format(number).len();
        let request_bytes = args.0.iter().map(|arg| line(arg.len()) + arg.len() + 2).sum::<usize>();
        time.add(started.elapsed().as_nanos() as u64);
        bytes_in.add((line(args.count()) + request_bytes) as u64);
        bytes_out.add(reply_bytes as u64);
    }
}

/// `CLUSTER SLOT-STATS <SLOTSRANGE first last | ORDERBY metric [LIMIT count] [ASC | DESC]>`
pub(in crate::node) fn slot_stats(call: &mut Call, shard: &mut Shard) -> Result {
    let (args, topology) = (call.args, topology(shard)?);
    let metrics = &METRICS[..if shard.view.config.cluster_slot_stats_enabled { METRICS.len() } else { 1 }];
    let figure = |slot: Slot, metric: usize| {
        let shards = shard.node.shards.iter().filter_map(|shard| shard.stats.slots.of(slot));
        match metric {
            0 => call.db.database(slot).table(slot).map_or(0, |table| table.len() as u64),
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
        let rank = |slot| if is_ascending { figure(slot, metric) } else { u64::MAX - figure(slot, metric) };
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
            call.reply.integer(figure(slot, metric));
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

//! The subcommands of `CLUSTER` that start, list and cancel atomic migrations.

use super::export;
use crate::base::slot::Slot;
use crate::cluster::migration::Obstacle;
use crate::cluster::{NodeId, Role, SlotSet};
use crate::command::{Args, Call, Error, Options, Result};
use crate::drivers::cluster::arguments::{require_cluster, topology};
use crate::drivers::cluster::bus;
use crate::drivers::cluster::jobs::{Job, Operation};
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::engine::features::control;

/// Each export has a thread and a connection while it runs.
const MAX_EXPORTS: usize = 128;

/// `CLUSTER MIGRATESLOTS SLOTSRANGE first last [first last ...] NODE id [SLOTSRANGE ...]`
pub(crate) fn migrate_slots(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    if topology(shard)?.myself().role != Role::Master {
        return Err(Obstacle::NotAMaster.into());
    }
    let (node, exports) = (shard.node, parse_exports(call.args)?);
    control::answer(shard, call, session, move |reply| {
        let begun = bus::with(|bus| {
            exports.iter().try_for_each(|(slots, target)| bus.cluster.check_export(slots, *target))?;
            if bus.cluster.migrations().count() + exports.len() > MAX_EXPORTS {
                return Err(Error::plain(format!("At most {MAX_EXPORTS} migrations can run at once")));
            }
            for (slots, target) in exports {
                let (count, id) = (slots.len(), bus.cluster.begin_export(slots, target)?);
                tracing::info!("exporting {count} slot(s) to node {target} as migration {id}");
                Job::add(&bus.cluster, id).into_iter().for_each(|job| export::start(node, job));
            }
            Ok(())
        });
        begun.unwrap_or(Ok(())).map(|()| reply.ok())
    })
}

fn parse_exports(args: Args) -> Result<Vec<(SlotSet, NodeId)>> {
    let (mut options, mut exports, mut all) = (args.options(2), Vec::new(), SlotSet::default());
    while !options.is_empty() {
        if !options.take("SLOTSRANGE") {
            return Err(Error::Syntax);
        }
        let slots = parse_ranges(&mut options)?;
        if !options.take_with("NODE", 1) {
            return Err(Error::Syntax);
        }
        let name = options.value()?;
        let target =
            NodeId::parse(name).ok_or_else(|| Error::quoting("ERR Invalid node name: ", name, ""))?;
        if all.overlaps(&slots) {
            return Err(Error::plain("Slot ranges in migrations overlap"));
        }
        all = all.union(&slots);
        exports.push((slots, target));
    }
    Ok(exports)
}

fn parse_ranges(options: &mut Options) -> Result<SlotSet> {
    let slot = |options: &mut Options| {
        options.integer().ok().and_then(Slot::new).ok_or(Error::plain("Invalid or out of range slot"))
    };
    // For each slot, the range that it is in.
    let (mut ranges, mut listed) = (Vec::new(), vec![None; Slot::COUNT]);
    while options
        .remaining()
        .first()
        .is_some_and(|word| word.first().is_some_and(|it| !it.is_ascii_alphabetic()))
    {
        let first = slot(options)?;
        if options.is_empty() {
            return Err(Error::plain("No end slot for final slot range"));
        }
        let last = slot(options)?;
        if first > last {
            return Err(Error::plain(format!(
                "Start slot number {first} is greater than end slot number {last}."
            )));
        }
        let mut marks = listed[first.index()..=last.index()].iter_mut();
        if let Some((from, to)) = marks.find_map(|mark| mark.replace((first, last))) {
            return Err(Error::plain(format!(
                "Slot range {first}-{last} overlaps with previous range {from}-{to}."
            )));
        }
        ranges.push((first, last));
    }
    if ranges.is_empty() {
        Err(Error::plain("No slot ranges specified"))
    } else {
        Ok(SlotSet::from_ranges(ranges))
    }
}

pub(crate) fn get_migrations(call: &mut Call, shard: &mut Shard) -> Result {
    require_cluster(call)?;
    let jobs = Job::all();
    call.reply.array(jobs.len());
    jobs.iter().for_each(|job| job.describe(shard.node, call.reply));
    Ok(())
}

pub(crate) fn cancel_migrations(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    require_cluster(call)?;
    let node = shard.node;
    control::answer(shard, call, session, move |reply| {
        let mut exports = Job::running();
        exports.retain(|job| job.operation == Operation::Export);
        if exports.is_empty() {
            return Err(Error::plain("No migrations ongoing"));
        }
        bus::with(|bus| {
            for job in exports {
                if job.abandon(node, &mut bus.cluster, "CLUSTER CANCELSLOTMIGRATIONS was sent") {
                    job.progress.lock().is_cancelled = true;
                }
            }
        });
        reply.ok();
        Ok(())
    })
}

//! `CORES`: shows and changes which of this node's cores has which slot.

use std::sync::atomic::Ordering::Relaxed;

use crate::base::slot::Slot;
use crate::cluster::SlotSet;
use crate::command::{Call, Command, Error, Group, Handler, Result};
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::engine::features::{balancer, waiting};
use crate::engine::work::batch;
use crate::flags;
use crate::store::ShardId;

const CORES: Command = Command {
    group: Group::Server,
    since: "7.2.0",
    flags: flags!(Flags: ADMIN | NOSCRIPT | STALE),
    ..Command::DEFAULT
};

pub const COMMANDS: &[Command] = &[Command {
    name: "cores",
    summary: "Shows and changes which core has which slot.",
    subcommands: &[
        Command {
            name: "list",
            summary: "Gives each shard core's CPU, port, slots, keys, clients and load.",
            arity: 2,
            run: Handler::Shard(list),
            ..CORES
        },
        Command {
            name: "of",
            syntax: "slot",
            summary: "Gives the number of the core that has a slot.",
            arity: 3,
            run: Handler::Shard(of),
            ..CORES
        },
        Command {
            name: "move",
            syntax: "core slot [last-slot]",
            summary: "Hands slots to a core, where they stay until CORES RELEASE.",
            arity: -4,
            flags: CORES.flags.union(flags!(Flags: NO_MULTI)),
            run: Handler::Session(relocate),
            ..CORES
        },
        Command {
            name: "release",
            summary: "Lets the node place the slots again that CORES MOVE has placed.",
            arity: 2,
            run: Handler::Shard(release),
            ..CORES
        },
    ],
    flags: crate::command::Flags::empty(),
    ..CORES
}];

fn slot(call: &Call, index: usize) -> Result<Slot> {
    call.args.integer(index).ok().and_then(Slot::new).ok_or(Error::plain("Invalid or out of range slot"))
}

fn list(call: &mut Call, shard: &mut Shard) -> Result {
    batch::publish_stats(shard, call.db);
    let (node, reply) = (shard.node, &mut *call.reply);
    let (served, fixed) = (balancer::served_slots(node), node.balancer.fixed().clone());
    reply.array(node.shards.len());
    for (id, core) in node.all_shards().iter().zip(&node.shards) {
        let slots: SlotSet = served.iter().filter(|&slot| shard.view.placement.owner(slot) == id).collect();
        let stats = [
            ("core", id.index() as i64),
            ("cpu", core.cpu.map_or(-1, |cpu| cpu as i64)),
            ("port", node.process.core_ports.get(id.index()).map_or(0, |&port| port.into())),
            ("keys", core.sizes.iter().map(|size| size.keys.load(Relaxed) as i64).sum()),
            ("clients", core.stats.clients.load(Relaxed) as i64),
            ("requests-per-second", node.balancer.request_rate(&slots) as i64),
            ("slot-count", slots.len() as i64),
            ("fixed-slot-count", slots.intersection(&fixed).len() as i64),
        ];
        reply.map(stats.len() + 1);
        for (name, statistic) in stats {
            reply.bulk(name);
            reply.integer(statistic);
        }
        let ranges = slots
            .ranges()
            .map(|(first, last)| if first == last { first.to_string() } else { format!("{first}-{last}") });
        reply.bulk("slots");
        reply.bulk(ranges.collect::<Vec<_>>().join(" "));
    }
    Ok(())
}

fn of(call: &mut Call, shard: &mut Shard) -> Result {
    let slot = slot(call, 2)?;
    call.reply.integer(shard.view.placement.owner(slot).0);
    Ok(())
}

fn relocate(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    if call.args.count() > 5 {
        return Err(Error::Arity);
    }
    if !call.caller.may_block() {
        return Err(Error::plain("CORES MOVE must be sent by a client"));
    }
    let node = shard.node;
    if !node.process.core_ports.is_empty() {
        return Err(Error::plain(
            "With port-per-core, slots stay on the cores whose ports clients were told",
        ));
    }
    let core = u8::try_from(call.args.integer(2)?).ok().filter(|&core| usize::from(core) < node.shards.len());
    let core = core.ok_or_else(|| {
        Error::plain(format!("No such core: they are numbered 0 to {}", node.shards.len() - 1))
    })?;
    let (first, last) = (slot(call, 3)?, slot(call, call.args.count() - 1)?);
    if last < first {
        return Err(Error::plain("The last slot is before the first"));
    }
    let slots = SlotSet::range(first, last);
    let moves: Vec<_> = slots.iter().map(|slot| (slot, ShardId(core))).collect();
    waiting::answer_in_background(shard, call, session, move |reply| {
        let mut fixed = node.balancer.fixed();
        *fixed = fixed.union(&slots);
        drop(fixed);
        balancer::relocate(node, &moves);
        reply.ok();
        Ok(())
    })
}

fn release(call: &mut Call, shard: &mut Shard) -> Result {
    *shard.node.balancer.fixed() = SlotSet::default();
    call.reply.ok();
    Ok(())
}

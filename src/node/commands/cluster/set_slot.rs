//! `CLUSTER SETSLOT`, and how a master's replicas learn of it.
//!
//! Ringshard replicas are told over the bus, and the reply waits for them. Valkey's find the command in the stream.

use std::time::Duration;

use super::on_bus::change;
use super::slots::slot_at;
use crate::base::slot::Slot;
use crate::cluster::{Cluster, Member, NodeId, Refusal, Role, SlotMove};
use crate::command::{Args, Call, Error, Result};
use crate::drivers::cluster::arguments::{node_id, not_saved, topology};
use crate::drivers::cluster::bus;
use crate::engine::connection::session::Session;
use crate::engine::context::{Node, Shard};
use crate::engine::features::waiting;
use crate::engine::work::replication;
use crate::replication::machine::Event;

#[derive(Clone, Copy)]
struct SetSlot {
    slot: Slot,
    action: SlotAction,
    has_keys: bool,
}

#[derive(Clone, Copy)]
enum SlotAction {
    Mark(SlotMove),
    Stable,
    Assign(NodeId),
}

pub fn set_slot(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let (node, topology) = (shard.node, topology(shard)?);
    let is_master = topology.myself().role == Role::Master;
    let (order, timeout) = match SetSlot::parse(call) {
        Err(_) if !is_master && !session.is_replayed() => return Err(only_with_masters()),
        parsed => parsed?,
    };
    if session.is_replayed() {
        if topology.my_master().is_some_and(|master| !master.is_ringshard) {
            // A refusal means that the bus has brought later news already.
            bus::post(node, move |bus| _ = order.apply(&mut bus.cluster));
        }
        return Ok(());
    }
    if !call.caller.may_block() {
        return change(call, shard, session, move |cluster| order.apply_for_client(node, cluster));
    }
    let deferred = waiting::defer_reply(session, node);
    bus::post(node, move |bus| match order.apply_for_client(node, &mut bus.cluster) {
        Ok(()) if !bus.cluster.myself().is_master() => bus.once_saved(|saved| {
            let saved = saved.map_err(not_saved);
            deferred.finish(|reply| saved.map(|()| reply.ok()));
        }),
        Ok(()) => bus.once_shared(timeout, |shared| deferred.finish(|reply| shared.map(|()| reply.ok()))),
        Err(error) => deferred.finish(|_| Err(error)),
    });
    Ok(())
}

/// A timeout of zero never ends.
fn split_timeout(args: Args) -> Result<(Args, Option<Duration>)> {
    let Some(at) = (4..args.count()).find(|&at| args.is(at, "timeout")) else {
        return Ok((args, None));
    };
    args.optional(at + 1).ok_or(Error::plain("Missing timeout value"))?;
    let timeout = match args.integer(at + 1) {
        _ if args.count() > at + 2 => return Err(Error::Syntax),
        Ok(0) => Duration::MAX,
        Ok(millis @ 1..) => Duration::from_millis(millis as u64),
        Ok(_) => return Err(Error::plain("timeout is negative")),
        Err(_) => return Err(Error::plain("timeout is not an integer or out of range")),
    };
    Ok((Args(&args.0[..at]), Some(timeout)))
}

fn parse_action(args: Args) -> Result<SlotAction> {
    let peer = || NodeId::parse(args.get(4)).ok_or_else(|| unknown_peer(args.get(4)));
    Ok(match args.count() {
        4 if args.is(3, "stable") => SlotAction::Stable,
        5 if args.is(3, "migrating") => SlotAction::Mark(SlotMove::MigratingTo(peer()?)),
        5 if args.is(3, "importing") => SlotAction::Mark(SlotMove::ImportingFrom(peer()?)),
        5 if args.is(3, "node") => SlotAction::Assign(node_id(args.get(4))?),
        _ => {
            return Err(Error::plain(
                "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
            ));
        }
    })
}

fn only_with_masters() -> Error {
    Error::plain("Please use SETSLOT only with masters.")
}

fn unknown_peer(name: &[u8]) -> Error {
    Error::quoting("ERR I don't know about node ", name, "")
}

impl SetSlot {
    fn parse(call: &Call) -> Result<(SetSlot, Option<Duration>)> {
        let (args, timeout) = split_timeout(call.args)?;
        let slot = slot_at(args, 2)?;
        let has_keys = call.db.has_keys_in(slot) && !call.db.is_hidden(slot);
        Ok((SetSlot { slot, action: parse_action(args)?, has_keys }, timeout))
    }

    fn apply(self, cluster: &mut Cluster) -> Result {
        match self.action {
            SlotAction::Mark(mark) => {
                cluster.mark_slot(self.slot, Some(mark)).map_err(|refusal| match refusal {
                    Refusal::UnknownNode(id) => unknown_peer(id.as_bytes()),
                    refusal => refusal.into(),
                })
            }
            SlotAction::Stable => Ok(cluster.mark_slot(self.slot, None)?),
            SlotAction::Assign(owner) => Ok(cluster.assign_slot(self.slot, owner, self.has_keys)?),
        }
    }

    fn apply_for_client(self, node: &Node, cluster: &mut Cluster) -> Result {
        if !cluster.myself().is_master() {
            // `redis-cli` tells every node that was a master when it began, and stops at the first refusal. The bus
            // brings a replica the same news.
            let is_only_news = match self.action {
                SlotAction::Assign(owner) => cluster.node(owner).is_some_and(|owner| owner.is_master()),
                SlotAction::Stable => true,
                SlotAction::Mark(_) => false,
            };
            return (is_only_news && cluster.was_emptied()).then_some(()).ok_or_else(only_with_masters);
        }
        self.apply(cluster)?;
        let myself = cluster.myself().id;
        let is_foreign_replica = |it: &Member| it.role.master() == Some(myself) && !it.is_ringshard;
        if node
            .published
            .routes
            .topology()
            .is_some_and(|topology| topology.members().iter().any(is_foreign_replica))
        {
            let action: &[&str] = match &self.action {
                SlotAction::Mark(SlotMove::MigratingTo(target)) => &["MIGRATING", target.as_str()],
                SlotAction::Mark(SlotMove::ImportingFrom(source)) => &["IMPORTING", source.as_str()],
                SlotAction::Stable => &["STABLE"],
                SlotAction::Assign(owner) => &["NODE", owner.as_str()],
            };
            let slot = self.slot.to_string();
            let command = ["CLUSTER", "SETSLOT", &slot].into_iter().chain(action.iter().copied());
            replication::notify(node, Event::SetSlot(command.map(str::to_owned).collect()));
        }
        Ok(())
    }
}

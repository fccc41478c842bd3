//! Works out which shards a request needs, and in cluster mode its slot.

use crate::base::number::parse_integer;
use crate::base::slot::Slot;
use crate::command::{Error, Flags, KeyFlags, Reach, Result, Scope};
use crate::engine::connection::request::Request;
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::script::{Digest, Profile, ScriptFlags};
use crate::store::ShardSet;

#[derive(Clone, Copy, Debug, Default)]
pub struct Route {
    pub shards: ShardSet,
    /// In cluster mode, the slot of its keys, which this node must serve.
    pub slot: Option<Slot>,
}

/// The shards that a request needs. Fails if, in cluster mode, its keys are in several slots.
#[inline]
pub(crate) fn route_of(shard: &Shard, request: Request, session: Option<&Session>) -> Result<Route> {
    let mut route = Route::default();
    // The master's stream may hold transactions that span slots, and is not this node's to redirect.
    let is_clustered = shard.view.config.cluster_enabled && !session.is_some_and(Session::is_replayed);
    match (request.hashed_key, request.command.reach) {
        (Some(hashed_key), Reach::Keys) => {
            add_slot(shard, &mut route, hashed_key.slot, request, is_clustered)?
        }
        (_, Reach::Transaction) => {
            let Some(session) = session else { return Ok(route) };
            for queued in session.transaction.iter().flat_map(|transaction| transaction.commands()) {
                queued.with_request(|request| add_request(shard, &mut route, request, is_clustered))?;
            }
            route.shards = session
                .watch
                .slots()
                .map(|slot| shard.view.placement.owner(slot))
                .collect::<ShardSet>()
                .union(route.shards);
        }
        _ => add_request(shard, &mut route, request, is_clustered)?,
    }
    Ok(route)
}

fn add_request(shard: &Shard, route: &mut Route, request: Request, is_clustered: bool) -> Result {
    let Request { command, args, .. } = request;
    let keys = command.keys_in(args);
    for key in keys.iter().flatten() {
        let shards = route.shards;
        add_slot(shard, route, Slot::of(args.get(key.index)), request, is_clustered)?;
        // A sharded channel has a slot, but nothing in any keyspace.
        if key.flags.contains(KeyFlags::NOT_KEY) {
            route.shards = shards;
        }
    }
    let scope = match command.reach {
        // A command whose keys cannot be found will most likely fail, but may look at any of its arguments first.
        _ if keys.is_none() => Scope::AllShards,
        Reach::AllShards => Scope::AllShards,
        Reach::Script => script_scope(shard, request),
        Reach::Chosen(choose) => choose(args, shard.view.config.cluster_enabled),
        Reach::Keys | Reach::EachKey(_) | Reach::Transaction => Scope::Keys,
    };
    match scope {
        Scope::Keys => {}
        Scope::Slot(slot) => route.shards.insert(shard.view.placement.owner(slot)),
        Scope::AllShards => route.shards = shard.node.all_shards(),
    }
    Ok(())
}

#[inline]
fn add_slot(shard: &Shard, route: &mut Route, slot: Slot, request: Request, is_clustered: bool) -> Result {
    if is_clustered && route.slot.replace(slot).is_some_and(|other| other != slot) {
        return Err(Error::coded("CROSSSLOT Keys in request don't hash to the same slot"));
    }
    route.shards.insert(shard.view.placement.owner(slot));
    // A blocked move out of this slot is served in the same step as the push, wherever it moves to.
    if request.command.flags.contains(Flags::WRITE) && shard.node.clients.spanning_waiters.wait_on(slot) {
        route.shards = shard.node.all_shards();
    }
    Ok(())
}

/// Which shards a script is given.
pub(crate) fn script_scope(shard: &Shard, request: Request) -> Scope {
    let is_confined = shard.view.config.cluster_enabled
        && parse_integer(request.args.get(2)) != Some(0)
        // An unknown script waits for the replies before it: an `EVAL` on another shard may be bringing it.
        && script_profile(shard, request).is_some_and(|profile| !profile.is_wide);
    if is_confined { Scope::Keys } else { Scope::AllShards }
}

/// Whether the request runs a script that is sure not to write, and so need not wait while writes do.
pub(crate) fn is_read_only_script(shard: &Shard, request: Request) -> bool {
    matches!(request.command.reach, Reach::Script)
        && script_profile(shard, request).is_some_and(|profile| profile.declares(ScriptFlags::NO_WRITES))
}

fn script_profile(shard: &Shard, Request { command, args, .. }: Request) -> Option<Profile> {
    match command.name {
        "eval" | "eval_ro" => Profile::of_script(args.get(1)).ok(),
        "evalsha" | "evalsha_ro" => shard.node.scripts.catalog.script_profile(&Digest::parse(args.get(1))?),
        _ => shard.node.scripts.catalog.function_profile(args.get(1)),
    }
}

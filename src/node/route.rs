//! Works out which shards a request needs, and in cluster mode its slot.

use super::{Request, Session, Shard};
use crate::command::{Error, Flags, KeyFlags, Reach, Result, Scope};
use crate::slot::Slot;
use crate::store::ShardSet;

#[derive(Clone, Copy, Debug, Default)]
pub struct Route {
    pub shards: ShardSet,
    /// In cluster mode, the slot of its keys, which this node must serve.
    pub slot: Option<Slot>,
}

impl Shard {
    /// Fails if, in cluster mode, the keys are in several slots.
    #[inline]
    pub fn route(&self, request: Request, session: Option<&Session>) -> Result<Route> {
        let mut route = Route::default();
        // The master's stream may hold transactions that span slots, and is not this node's to redirect.
        let is_clustered = self.view.config.cluster_enabled && !session.is_some_and(Session::is_replayed);
        match (request.spot, request.command.reach) {
            (Some(spot), Reach::Keys) => self.add_slot(&mut route, spot.slot, request, is_clustered)?,
            (_, Reach::Transaction) => {
                let Some(session) = session else { return Ok(route) };
                for queued in session.transaction.iter().flat_map(|transaction| transaction.commands()) {
                    queued.with_request(|request| self.add_request(&mut route, request, is_clustered))?;
                }
                route.shards = session
                    .watch
                    .slots()
                    .map(|slot| self.view.placement.owner(slot))
                    .collect::<ShardSet>()
                    .union(route.shards);
            }
            _ => self.add_request(&mut route, request, is_clustered)?,
        }
        Ok(route)
    }

    fn add_request(&self, route: &mut Route, request: Request, is_clustered: bool) -> Result {
        let Request { command, args, .. } = request;
        let keys = command.keys_in(args);
        for key in keys.iter().flatten() {
            let shards = route.shards;
            self.add_slot(route, Slot::of(args.get(key.index)), request, is_clustered)?;
            // A sharded channel has a slot, but nothing in any keyspace.
            if key.flags.contains(KeyFlags::NOT_KEY) {
                route.shards = shards;
            }
        }
        let scope = match command.reach {
            // It will most likely fail, but it may look at any of its arguments first.
            _ if keys.is_none() => Scope::AllShards,
            Reach::AllShards => Scope::AllShards,
            Reach::Script => self.script_scope(request),
            Reach::Chosen(choose) => choose(args, self.view.config.cluster_enabled),
            Reach::Keys | Reach::EachKey(_) | Reach::Transaction => Scope::Keys,
        };
        match scope {
            Scope::Keys => {}
            Scope::Slot(slot) => route.shards.insert(self.view.placement.owner(slot)),
            Scope::AllShards => route.shards = self.node.all_shards(),
        }
        Ok(())
    }

    #[inline]
    fn add_slot(&self, route: &mut Route, slot: Slot, request: Request, is_clustered: bool) -> Result {
        if is_clustered && route.slot.replace(slot).is_some_and(|other| other != slot) {
            return Err(Error::coded("CROSSSLOT Keys in request don't hash to the same slot"));
        }
        route.shards.insert(self.view.placement.owner(slot));
        // A blocked move out of this slot is served in the same step as the push, wherever it moves to.
        if request.command.flags.contains(Flags::WRITE) && self.node.spanning_waiters.wait_on(slot) {
            route.shards = self.node.all_shards();
        }
        Ok(())
    }
}

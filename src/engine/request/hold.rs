//! Whether a request must wait for data that is moving to another node.

use super::route;
use super::route::Route;
use crate::cluster::{SlotSet, Status};
use crate::command::{Flags, Reach, Scope};
use crate::engine::connection::request::Request;
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::engine::state::hold::Hold;

/// Whether the request must wait for data that is moving.
pub(crate) fn is_held(shard: &Shard, session: &Session, request: Request, route: &Route) -> bool {
    let any_command = |test: &dyn Fn(Request) -> bool| match (request.command.reach, &session.transaction) {
        (Reach::Transaction, Some(transaction)) => {
            transaction.commands().iter().any(|queued| queued.with_request(test))
        }
        _ => test(request),
    };
    let concerns = |slots: &SlotSet| {
        route.slot.is_some_and(|slot| slots.contains(slot))
            || !slots.is_empty() && any_command(&|request| reaches_any_slot(shard, request))
    };
    let topology = shard.view.topology.as_ref().filter(|topology| topology.status() == Status::Ok);
    topology.is_some_and(|topology| concerns(&topology.moving().held))
        || shard.view.status.holds.iter().any(|hold| match &**hold {
            Hold::Keys(keys) => any_command(&|Request { command, args, .. }| {
                command.keys_in(args).iter().flatten().any(|key| keys.contains(args.get(key.index)))
            }),
            Hold::Slots(slots) => concerns(slots),
            Hold::Writes => any_command(&may_write),
        })
}

fn reaches_any_slot(shard: &Shard, request: Request) -> bool {
    match request.command.reach {
        Reach::Script => route::script_scope(shard, request) == Scope::AllShards,
        Reach::AllShards => may_write(request),
        _ => false,
    }
}

fn may_write(request: Request) -> bool {
    request.command.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE)
}

//! Makes the commands wait that concern data on its way to another node.
//!
//! They wait at admission, on their connection's core, so whatever the connection sends next waits behind them.

use std::sync::{Arc, mpsc};

use hashbrown::HashSet;

use crate::cluster::{SlotSet, Status};
use crate::command::{Flags, Reach, Scope};
use crate::node::route::Route;
use crate::node::{Node, Request, Session, Shard};

#[derive(Debug)]
pub enum Hold {
    /// Commands that name one of these keys, in any database.
    Keys(HashSet<Box<[u8]>>),
    /// Commands on these slots, and those that could change them without naming a key.
    Slots(SlotSet),
    /// Every command that may write.
    Writes,
}

/// Keeps a hold in force until it is dropped.
pub(super) struct Holding {
    node: &'static Node,
    hold: Arc<Hold>,
}

impl Holding {
    /// Requests that were admitted before may still run: see [`Holding::let_earlier_requests_pass`].
    pub fn begin(node: &'static Node, hold: Hold) -> Holding {
        let hold = Arc::new(hold);
        node.update_status(|status| status.holds.push(hold.clone()));
        Holding { node, hold }
    }

    /// Blocks until every request admitted before the hold is in line at its shard, ahead of any job sent later.
    pub fn let_earlier_requests_pass(&self) {
        if self.node.shards.len() == 1 {
            return;
        }
        let (under_way, all_done) = mpsc::channel::<()>();
        for shard in self.node.all_shards().iter() {
            let under_way = under_way.clone();
            self.node.post(shard, move |shard, _| {
                shard.send_outbox();
                drop(under_way);
            });
        }
        drop(under_way);
        let _ = all_done.recv();
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        self.node.update_status(|status| status.holds.retain(|hold| !Arc::ptr_eq(hold, &self.hold)));
    }
}

impl Shard {
    /// Whether the request must wait for data that is moving.
    pub(in crate::node) fn is_held(&self, session: &Session, request: Request, route: &Route) -> bool {
        let any_command = |test: &dyn Fn(Request) -> bool| match (request.command.reach, &session.transaction)
        {
            (Reach::Transaction, Some(transaction)) => {
                transaction.commands().iter().any(|queued| queued.with_request(test))
            }
            _ => test(request),
        };
        let concerns = |slots: &SlotSet| {
            route.slot.is_some_and(|slot| slots.contains(slot))
                || !slots.is_empty() && any_command(&|request| self.reaches_any_slot(request))
        };
        let topology = self.view.topology.as_ref().filter(|topology| topology.status() == Status::Ok);
        topology.is_some_and(|topology| concerns(&topology.moving().held))
            || self.view.status.holds.iter().any(|hold| match &**hold {
                Hold::Keys(keys) => any_command(&|Request { command, args, .. }| {
                    command.keys_in(args).iter().flatten().any(|key| keys.contains(args.get(key.index)))
                }),
                Hold::Slots(slots) => concerns(slots),
                Hold::Writes => any_command(&may_write),
            })
    }

    fn reaches_any_slot(&self, request: Request) -> bool {
        match request.command.reach {
            Reach::Script => self.script_scope(request) == Scope::AllShards,
            Reach::AllShards => may_write(request),
            _ => false,
        }
    }
}

fn may_write(request: Request) -> bool {
    request.command.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE)
}

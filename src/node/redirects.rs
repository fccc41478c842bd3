//! In cluster mode, whether this node serves a request's slot, and where to send the client if not.

use std::sync::Arc;
use std::time::Duration;

use super::commands::transaction::Transaction;
use super::fence::Lease;
use super::{Node, Request, Shard, migration};
use crate::cluster::{EndpointKind, Member, Role, SlotMove, Status, Topology, Viewer};
use crate::command::{Caller, CallerFlags, Error, Flags, Reach, Result, Waiter};
use crate::config::EndpointType;
use crate::runtime::Published;
use crate::slot::Slot;
use crate::store::Db;

/// A command that was on its way to another shard when the routes changed has blocked by this time.
const SECOND_LOOK: Duration = Duration::from_millis(100);

/// What the control core publishes for the shards to route by.
#[derive(Default)]
pub struct Routes {
    topology: Published<Option<Arc<Topology>>>,
    pub(super) lease: Lease,
}

impl Routes {
    /// `None` outside cluster mode. On a shard, `shard.view.topology` is the same without a lock.
    pub fn topology(&self) -> Option<Arc<Topology>> {
        Option::clone(&self.topology.get())
    }

    pub(super) fn publish(&self, topology: Topology) {
        self.topology.set(Some(Arc::new(topology)));
    }
}

impl Node {
    /// Gives the shards a new topology, and sends away the clients that wait on slots it no longer serves.
    pub(super) fn reroute(&'static self, topology: Topology) {
        let facts = |it: &Topology| {
            (it.status(), it.myself().role, it.my_master().unwrap_or(it.myself()).slots.clone())
        };
        let before = self.routes.topology().map(|before| (facts(&before), before.slot_moves().len()));
        let concerns_waiters = before != Some((facts(&topology), topology.slot_moves().len()));
        let was_master = before.is_some_and(|((_, role, _), _)| role == Role::Master);
        let owned = |it: &Topology| it.my_master().unwrap_or(it.myself()).slots.clone();
        if let Some(before) = self.routes.topology().filter(|_| self.config().cluster_slot_stats_enabled) {
            self.reset_slot_stats(&owned(&before).without(&owned(&topology)));
        }
        self.routes.publish(topology);
        self.announce_change();
        if let Some(topology) = self.routes.topology() {
            migration::check_lost_slots(self, &topology);
        }
        for shard in self.all_shards().iter().filter(|_| concerns_waiters) {
            self.post(shard, move |shard, db| {
                shard.redirect_waiters(db, was_master);
                shard.after(SECOND_LOOK, |shard, db| shard.redirect_waiters(db, false));
            });
        }
    }
}

impl Shard {
    /// Runs on the core that is about to run the request, with its slot in hand; `transaction` is given for
    /// `EXEC`. It also runs when a command is queued, and then the slot may not be in hand.
    #[inline]
    pub fn check_slot(
        &self,
        db: &mut Db,
        slot: Slot,
        request: Request,
        caller: &Caller,
        transaction: Option<&Transaction>,
    ) -> Result {
        match &self.view.topology {
            Some(topology) if !topology.serves(slot) || self.fence.is_closed => {
                let transaction = transaction.filter(|_| matches!(request.command.reach, Reach::Transaction));
                self.check_unusual_slot(db, topology, slot, request, caller, transaction)
            }
            _ => Ok(()),
        }
    }

    #[cold]
    fn check_unusual_slot(
        &self,
        db: &mut Db,
        topology: &Topology,
        slot: Slot,
        request: Request,
        caller: &Caller,
        transaction: Option<&Transaction>,
    ) -> Result {
        if caller.flags.contains(CallerFlags::IMPORTS) && topology.moving().receiving.contains(slot) {
            return Ok(());
        }
        let flags = transaction.map_or(request.command.flags, |it| it.flags(request.command.flags));
        let owner = topology.owner(slot).ok_or_else(unserved)?;
        self.check_up(topology, flags)?;
        // Admission holds such commands, but this one was admitted just before a promotion.
        if topology.moving().given.contains(slot) {
            return Err(try_again());
        }
        let is_mine = owner.id == topology.myself().id;
        let reads_a_copy = caller.flags.contains(CallerFlags::READ_ONLY) && !flags.contains(Flags::WRITE);
        let is_here =
            is_mine || topology.is_in_my_shard(slot) && (reads_a_copy || flags.contains(Flags::PUBSUB));
        let is_asking = caller.flags.contains(CallerFlags::ASKING) || flags.contains(Flags::ASKING);
        let may_import = is_asking && (topology.myself().role == Role::Master || reads_a_copy);
        let mut count_keys = || KeyCount::of(db, slot, request, caller, transaction);
        match topology.slot_move(slot) {
            Some(_) if request.command.name == "migrate" && topology.myself().role == Role::Master => Ok(()),
            Some(SlotMove::MigratingTo(target)) if is_here => match (count_keys(), topology.member(target)) {
                (KeyCount { missing: 0, .. }, _) | (_, None) => Ok(()),
                (KeyCount { present: 0, .. }, Some(target)) => {
                    Err(self.redirect("ASK", slot, target, caller))
                }
                _ => Err(try_again()),
            },
            Some(SlotMove::ImportingFrom(_)) if may_import => match count_keys() {
                KeyCount { missing: 1.., has_several: true, .. } => Err(try_again()),
                _ => Ok(()),
            },
            _ if is_here => Ok(()),
            _ => Err(self.redirect("MOVED", slot, owner, caller)),
        }
    }

    /// Fails while the cluster is down, except for what the directives allow then.
    fn check_up(&self, topology: &Topology, flags: Flags) -> Result {
        let config = &self.view.config;
        let is_allowed = match topology.status() {
            Status::Ok if !self.fence.is_closed => return Ok(()),
            _ if flags.contains(Flags::PUBSUB) => config.cluster_allow_pubsubshard_when_down,
            Status::Withholding => false,
            _ => config.cluster_allow_reads_when_down,
        };
        if !is_allowed {
            Err(Error::coded("CLUSTERDOWN The cluster is down"))
        } else if flags.contains(Flags::WRITE) {
            Err(Error::coded("CLUSTERDOWN The cluster is down and only accepts read commands"))
        } else {
            Ok(())
        }
    }

    fn redirect(&self, code: &str, slot: Slot, to: &Member, caller: &Caller) -> Error {
        Error::coded(format!(
            "{code} {slot} {}",
            to.redirect_target(slot, self.endpoint_kind(), self.viewer(caller))
        ))
    }

    pub fn endpoint_kind(&self) -> EndpointKind {
        match self.view.config.cluster_preferred_endpoint_type {
            EndpointType::Ip => EndpointKind::Ip,
            EndpointType::Hostname => EndpointKind::Hostname,
            EndpointType::Unknown => EndpointKind::Unknown,
        }
    }

    /// A client is told addresses of the kind by which it came.
    pub fn viewer(&self, caller: &Caller) -> Viewer {
        let local = self.node.clients.get(caller.client.id).and_then(|card| card.endpoints.local);
        let by_default = Viewer { tls: self.view.config.tls_cluster, ..Viewer::default() };
        local.map_or(by_default, |local| Viewer {
            tls: self.is_tls_port(local.port()),
            ipv6: local.is_ipv6(),
            reached_at: Some(local.ip().to_canonical()),
        })
    }

    /// A replica keeps only waiters that read, and one that blocked on a master may not be such.
    fn redirect_waiters(&mut self, db: &mut Db, was_master: bool) {
        self.renew_view(db);
        let Some(topology) = self.view.topology.clone() else { return };
        self.close_shard_channels(|slot| !topology.is_in_my_shard(slot));
        self.unblock_where(db, |shard, waiter: &Waiter| {
            let slot = Slot::of(waiter.keys.first()?);
            let Some(owner) = topology.owner(slot) else { return Some(unserved()) };
            if topology.status() != Status::Ok {
                return Some(Error::coded("CLUSTERDOWN The cluster is down"));
            }
            let stays = match topology.myself().role {
                Role::Master => {
                    owner.id == topology.myself().id
                        || matches!(topology.slot_move(slot), Some(SlotMove::ImportingFrom(_)))
                }
                Role::Replica(_) => {
                    !was_master
                        && waiter.caller.flags.contains(CallerFlags::READ_ONLY)
                        && topology.is_in_my_shard(slot)
                }
            };
            (!stays).then(|| shard.redirect("MOVED", slot, owner, &waiter.caller))
        });
    }
}

/// Where the keys of a request are while their slot moves.
#[derive(Default)]
struct KeyCount {
    present: usize,
    missing: usize,
    has_several: bool,
}

impl KeyCount {
    /// Counts none for a command that is only being queued without its slot in hand: `EXEC` checks again.
    fn of(
        db: &mut Db,
        slot: Slot,
        request: Request,
        caller: &Caller,
        transaction: Option<&Transaction>,
    ) -> KeyCount {
        let mut count = KeyCount::default();
        if !db.held().contains(db.placement.owner(slot)) {
            return count;
        }
        db.selected = caller.db;
        let mut first_key: Option<Vec<u8>> = None;
        let mut add = |Request { command, args, .. }: Request| {
            // A channel is where its slot's owner is.
            let keys = command.keys_in(args).filter(|_| !command.flags.contains(Flags::PUBSUB));
            for key in keys.iter().flatten().map(|key| args.get(key.index)) {
                count.has_several |= first_key.get_or_insert_with(|| key.to_vec()) != key;
                match db.peek(key) {
                    Some(_) => count.present += 1,
                    None => count.missing += 1,
                }
            }
        };
        match transaction {
            Some(transaction) => {
                transaction.commands().iter().for_each(|queued| queued.with_request(&mut add))
            }
            None => add(request),
        }
        count
    }
}

fn unserved() -> Error {
    Error::coded("CLUSTERDOWN Hash slot not served")
}

fn try_again() -> Error {
    Error::coded("TRYAGAIN Multiple keys request during rehashing of slot")
}

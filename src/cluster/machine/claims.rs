//! Roles and slot ownership. Of two claims to a slot, the one with the greater config epoch holds.

use tracing::{info, warn};

use super::Cluster;
use super::receive::Arrival;
use crate::cluster::message::{Body, Claim, Header};
use crate::cluster::node::{ME, Node, Place};
use crate::cluster::{Epoch, LinkId, NodeId, Role, SlotMove, SlotSet};

impl Cluster {
    pub(super) fn learn_role_and_slots(
        &mut self,
        sender: Place,
        header: &Header,
        shard: Option<NodeId>,
        arrival: Arrival,
    ) {
        if self.is_outdated(sender, header, arrival) {
            return;
        }
        if let Some(master) = header.master {
            return self.learn_replica(sender, master, header);
        }
        if !self.nodes[sender].is_master() && header.slots.is_empty() {
            // It was reset, not elected: it has left its shard.
            self.nodes[sender].shard = NodeId::random(&mut self.rng);
        }
        // Whether it comes from this shard decides what its claim means. Either name for the shard will do.
        if shard == Some(self.nodes[ME].shard) {
            self.rename_shard(sender, self.nodes[ME].shard);
        }
        self.set_role(sender, Role::Master);
        self.weigh_claim(sender, header.config_epoch, &header.slots);
        if let Some(shard) = shard {
            self.rename_shard(sender, shard);
        }
        self.correct_claim(sender, header, arrival.link);
        self.resolve_epoch_collision(header);
    }

    /// Two links run between two nodes, so a message can be overtaken. A change of role to an older epoch is
    /// believed only from the answer to a ping sent since the last change.
    fn is_outdated(&self, sender: Place, header: &Header, arrival: Arrival) -> bool {
        let node = &self.nodes[sender];
        node.role.master() != header.master
            && header.config_epoch < self.nodes[self.nodes.master_of(sender).unwrap_or(sender)].config_epoch
            && arrival.answers.is_none_or(|sent| sent <= node.role_changed_at)
    }

    fn learn_replica(&mut self, sender: Place, master: NodeId, header: &Header) {
        // It speaks for the master that replaced it, so its slots need not be without an owner meanwhile.
        if self.nodes[sender].is_voter() {
            self.on_update(&Claim { owner: master, epoch: header.config_epoch, slots: header.slots.clone() });
        }
        self.set_role(sender, Role::Replica(Some(master)));
        if let Some(master) = self.nodes.find(master) {
            self.nodes[sender].shard = self.nodes[master].shard;
            self.nodes[master].wants_replica = true;
        }
    }

    pub(super) fn set_role(&mut self, place: Place, role: Role) {
        let node = &mut self.nodes[place];
        let former = std::mem::replace(&mut node.role, role);
        if former != role {
            (node.role_changed_at, node.ballot.voted) = (self.now.time, None);
            (node.slots, node.disowned) = Default::default();
            node.wants_replica = role == Role::Master && former.master().is_some();
            self.note_replica_gone(former.master());
            self.note_change();
        }
    }

    fn rename_shard(&mut self, master: Place, shard: NodeId) {
        if self.nodes[master].shard != shard {
            let id = self.nodes[master].id;
            let members =
                self.nodes.all_mut().iter_mut().filter(|node| node.id == id || node.is_replica_of(id));
            members.for_each(|node| node.shard = shard);
            self.note_change();
        }
    }

    pub(super) fn on_update(&mut self, claim: &Claim) {
        if claim.owner == self.nodes[ME].id {
            return self.adopt_epoch(claim);
        }
        let is_news = |&place: &Place| self.nodes[place].config_epoch < claim.epoch;
        if let Some(owner) = self.nodes.find(claim.owner).filter(is_news) {
            if claim.epoch > self.vars.current_epoch {
                self.vars.current_epoch = claim.epoch;
                self.outbox.save_before_acting();
            }
            self.set_role(owner, Role::Master);
            self.weigh_claim(owner, claim.epoch, &claim.slots);
        }
    }

    /// Catches up with a claim that a migration's source has made in this node's name. That wins it nothing:
    /// others already hold that it has exactly these slots in that epoch.
    fn adopt_epoch(&mut self, claim: &Claim) {
        let myself = &mut self.nodes[ME];
        let is_later = myself.config_epoch < claim.epoch && claim.epoch <= self.vars.current_epoch;
        if is_later && myself.is_master() && myself.slots == claim.slots {
            myself.config_epoch = claim.epoch;
            self.commit();
        }
    }

    /// Gives a master those of the slots it claims that nobody holds in a later epoch.
    fn weigh_claim(&mut self, claimant: Place, epoch: Epoch, claimed: &SlotSet) {
        let node = &mut self.nodes[claimant];
        if epoch >= node.config_epoch && (node.slots != *claimed || !node.disowned.is_empty()) {
            node.disowned = node.slots.without(claimed);
            if self.awaits_claim() {
                self.review_soon();
            }
        }
        let node = &mut self.nodes[claimant];
        if epoch > node.config_epoch {
            (node.config_epoch, node.ballot.voted) = (epoch, None);
            self.note_change();
        }
        if self.nodes[claimant].slots == *claimed {
            return;
        }
        let mut gained = claimed.without(&self.nodes[claimant].slots);
        for holder in self.nodes.all() {
            if holder.config_epoch >= epoch && holder.slots.overlaps(&gained) {
                gained = gained.without(&holder.slots.without(&holder.disowned));
            }
        }
        if let Some(reserved) = self.reservation() {
            gained = gained.without(reserved);
        }
        if !gained.is_empty() {
            self.transfer(&gained, claimant);
        }
    }

    /// Makes `owner` the owner of `slots`, with all that follows for this node if its shard loses them.
    pub(super) fn transfer(&mut self, slots: &SlotSet, owner: Place) {
        let my_master = self.shard_master();
        let (owner_id, owner_shard) = (self.nodes[owner].id, self.nodes[owner].shard);
        let lost = if owner == my_master {
            SlotSet::default()
        } else {
            self.nodes[my_master].slots.intersection(slots)
        };
        for holder in self.nodes.all_mut().iter_mut().filter(|holder| holder.slots.overlaps(slots)) {
            (holder.slots, holder.disowned) = (holder.slots.without(slots), holder.disowned.without(slots));
            if holder.shard == owner_shard && holder.slots == holder.disowned {
                // A failover: moves to or from the old master go on with the new one.
                for slot_move in self.moves.values_mut() {
                    let (SlotMove::MigratingTo(peer) | SlotMove::ImportingFrom(peer)) = slot_move;
                    if *peer == holder.id {
                        *peer = owner_id;
                    }
                }
            }
        }
        if !self.nodes[owner].is_voter() && self.nodes.all().iter().any(|node| !node.is_master()) {
            self.nodes[owner].wants_replica = true;
        }
        self.nodes[owner].slots = self.nodes[owner].slots.union(slots);
        self.note_change();

        let within_shard = owner_shard == self.nodes[ME].shard;
        // A Ringshard master removes its mark when the slot has no keys left, and tells its replicas.
        let keeps_marks = within_shard || self.nodes[my_master].traits.is_some();
        self.moves.retain(|&slot, slot_move| match slot_move {
            SlotMove::MigratingTo(_) => keeps_marks || !lost.contains(slot),
            SlotMove::ImportingFrom(_) => !(within_shard && slots.contains(slot)),
        });
        if lost.is_empty() || owner == ME {
            return;
        }
        self.commit();
        // A migration keeps its keys, and so its shard, until it is over.
        let lost = lost.without(&self.migrations.slots());
        let may_leave = self.settings.allow_replica_migration && !lost.is_empty();
        let obsolete = if within_shard { lost.clone() } else { self.keep_unmoved_keys(&lost, owner) };
        if !self.nodes[my_master].is_voter() && (within_shard || may_leave) {
            info!("node {owner_id} has taken the last slots of this shard");
            // A master that returns after a failover may hear last of a slot that its successor has given away.
            let is_successor = |node: &&Node| node.shard == self.nodes[ME].shard && node.is_voter();
            let successor = self.nodes.all().iter().find(is_successor).filter(|_| !within_shard);
            match successor.and_then(|node| self.nodes.find(node.id)) {
                Some(successor) => self.follow(successor),
                None if within_shard || !obsolete.is_empty() => self.depart(owner),
                None => self.depart_later(lost, owner),
            }
        } else if my_master == ME {
            self.outbox.drop_keys_of(&obsolete);
        }
    }

    /// Tells a master that claims slots which have gone to others in a later epoch, or that is behind its own.
    fn correct_claim(&mut self, sender: Place, header: &Header, link: LinkId) {
        if self.nodes[sender].slots == header.slots {
            if header.config_epoch < self.nodes[sender].config_epoch && header.mark.is_some() {
                self.send_on(link, Body::Update(self.claim_of(sender)));
            }
            return;
        }
        let outbids = |node: &&Node| node.id != header.sender && node.config_epoch > header.config_epoch;
        let corrections: Vec<Claim> = (self.nodes.all().iter().filter(outbids))
            .map(|node| Claim {
                owner: node.id,
                epoch: node.config_epoch,
                slots: node.slots.without(&node.disowned),
            })
            .filter(|claim| claim.slots.overlaps(&header.slots))
            .collect();
        for claim in corrections {
            self.send_on(link, Body::Update(claim));
        }
    }

    /// Of two masters with one config epoch, the one with the smaller id takes a new one. A master that may
    /// have been replaced waits, since the new epoch would win its slots back.
    fn resolve_epoch_collision(&mut self, header: &Header) {
        let myself = &self.nodes[ME];
        let is_sure_of_itself = self.recovery.is_none() && self.now.time < self.lease;
        if myself.is_master()
            && myself.config_epoch == header.config_epoch
            && myself.id < header.sender
            && (is_sure_of_itself || !myself.is_voter() || myself.slots.overlaps(&header.slots))
        {
            self.take_new_epoch();
            warn!("config epoch collision with node {}: now at {}", header.sender, self.vars.current_epoch);
        }
    }

    pub(super) fn take_new_epoch(&mut self) {
        self.vars.current_epoch = self.vars.current_epoch.next();
        self.nodes[ME].config_epoch = self.vars.current_epoch;
        self.commit();
    }

    /// Makes this node a replica.
    pub(super) fn follow(&mut self, master: Place) {
        let (id, shard) = (self.nodes[master].id, self.nodes[master].shard);
        if self.nodes[ME].is_replica_of(id) {
            return;
        }
        info!("becoming a replica of node {id}");
        self.leave_migrations(shard == self.nodes[ME].shard);
        if shard != self.nodes[ME].shard {
            self.moves.clear();
            (self.vars.synced, self.last_current) = (false, None);
        } else if self.nodes[ME].is_master() {
            self.keep_data_as_replica();
        }
        self.set_role(ME, Role::Replica(Some(id)));
        self.nodes[ME].shard = shard;
        self.nodes[master].wants_replica = true;
        (self.recovery, self.manual, self.orphan) = (None, None, None);
        self.election = Default::default();
        self.commit();
        self.refresh_traits();
        self.announce_to(|_| true);
    }

    /// Replicas do not form chains: when this node's master has become a replica, it goes along.
    pub(super) fn follow_masters_master(&mut self) {
        if let Some(master) = self.nodes.master_of(ME)
            && let Some(above) = self.nodes.master_of(master)
            && self.nodes[above].is_master()
        {
            self.follow(above);
        }
    }

    /// Makes this replica the master of its master's slots, in its present config epoch.
    pub(super) fn replace_master(&mut self, master: Place) {
        let slots = std::mem::take(&mut self.nodes[master].slots);
        self.nodes[master].disowned = SlotSet::default();
        self.leave_migrations(true);
        self.set_role(ME, Role::Master);
        self.nodes[ME].slots = slots;
        (self.manual, self.orphan, self.vars.synced) = (None, None, false);
        self.election = Default::default();
        self.commit();
        self.refresh_traits();
        self.announce_to(|_| true);
    }
}

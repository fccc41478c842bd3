//! Hands out actions in a safe order: nothing that relies on a saved state leaves before that state is saved.

use std::collections::VecDeque;
use std::net::SocketAddr;

use super::Cluster;
use crate::cluster::node::ME;
use crate::cluster::{Action, NodeId, SlotSet, Time};

/// With this many actions waiting for the disk, links are closed rather than written to.
const MAX_HELD: usize = 65_536;

#[derive(Default)]
pub(super) struct Outbox {
    /// Each with the version of the state that must be on disk first, and the time before which it stays here.
    queue: VecDeque<(u64, Time, Action)>,
    delayed_until: Time,
    version: u64,
    required: u64,
    saving: Option<u64>,
    saved: u64,

    /// What the rest of the node has yet to be told, or was told last.
    topology_changed: bool,
    lost_slots: SlotSet,
    following: Option<(NodeId, SocketAddr)>,
    lease: Time,
    paused: bool,
    pub told_to_exit: bool,
}

impl Outbox {
    pub fn push(&mut self, action: Action) {
        self.queue.push_back((self.required, self.delayed_until, action));
    }

    /// Holds back what is pushed from now on.
    pub fn delay_until(&mut self, time: Time) {
        self.delayed_until = time;
    }

    pub fn is_full(&self) -> bool {
        self.queue.len() >= MAX_HELD
    }

    pub fn save(&mut self) {
        self.version += 1;
    }

    pub fn save_before_acting(&mut self) {
        self.save();
        self.required = self.version;
    }

    pub fn on_saved(&mut self) {
        self.saved = self.saving.take().unwrap_or(self.saved);
    }

    pub fn reroute(&mut self) {
        self.topology_changed = true;
    }

    pub fn drop_keys_of(&mut self, slots: &SlotSet) {
        self.lost_slots = self.lost_slots.union(slots);
    }

    /// The master that replication has been pointed at.
    pub fn followed(&self) -> Option<NodeId> {
        self.following.map(|(master, _)| master)
    }
}

impl Cluster {
    /// The next thing to do.
    pub fn poll(&mut self) -> Option<Action> {
        if self.outbox.saving.is_none() && self.outbox.saved < self.outbox.version {
            self.outbox.saving = Some(self.outbox.version);
            return Some(Action::Save);
        }
        // This node acts on a change before it tells others, who will send clients here.
        if self.is_durable()
            && let Some(action) = self.poll_local()
        {
            return Some(action);
        }
        let (outbox, now) = (&mut self.outbox, self.now.time);
        if outbox.queue.front().is_some_and(|&(required, time, _)| required <= outbox.saved && time <= now) {
            return outbox.queue.pop_front().map(|(.., action)| action);
        }
        let may_exit = self.has_left() && self.outbox.saving.is_none();
        (may_exit && !std::mem::replace(&mut self.outbox.told_to_exit, true)).then_some(Action::ReadyToExit)
    }

    /// Whether every change that must be on disk before it takes effect is there.
    pub fn is_durable(&self) -> bool {
        self.outbox.required <= self.outbox.saved
    }

    /// A promotion precedes the routes that bring writes; everything that gives slots up follows them.
    fn poll_local(&mut self) -> Option<Action> {
        let wants_pause = self.wants_writes_paused();
        let outbox = &mut self.outbox;
        if self.nodes[ME].is_master() && outbox.following.take().is_some() {
            return Some(Action::Promote);
        }
        if std::mem::take(&mut outbox.topology_changed) {
            return Some(Action::Route);
        }
        if std::mem::replace(&mut outbox.lease, self.lease) != self.lease {
            return Some(Action::Lease(self.lease));
        }
        if let Some(master) = self.nodes.master_of(ME).map(|place| &self.nodes[place])
            && let Some(ip) = master.address.ip
        {
            let address = SocketAddr::new(ip, master.address.client_port(self.settings.tls_replication));
            if outbox.following.replace((master.id, address)) != Some((master.id, address)) {
                return Some(Action::Follow(address));
            }
        }
        if !outbox.lost_slots.is_empty() {
            let lost = std::mem::take(&mut outbox.lost_slots).without(&self.nodes[ME].slots);
            if self.nodes[ME].is_master() {
                return Some(Action::DropSlots(lost));
            }
        }
        (std::mem::replace(&mut outbox.paused, wants_pause) != wants_pause).then_some(if wants_pause {
            Action::PauseWrites
        } else {
            Action::ResumeWrites
        })
    }
}

//! Keeps a master's Ringshard replicas informed of its moving slots: the marks of `CLUSTER SETSLOT`, and the records
//! of migrations. The whole state is sent each time, so a replica that is new or has missed something needs no more.

use std::collections::BTreeMap;

use super::{REPEAT, Record};
use crate::cluster::machine::Cluster;
use crate::cluster::message::{Body, Header, Traits};
use crate::cluster::migration::note::{AT_REST, Note, SlotState, Version};
use crate::cluster::migration::{Migration, Stage};
use crate::cluster::node::{ME, Place};
use crate::cluster::{Millis, NodeId, SlotSet, Time};

/// How often master and replica compare versions while anything is moving, in case the replica has restarted.
const REFRESH: Millis = 1000;

#[derive(Default)]
pub(super) struct Sharing {
    version: Version,
    /// On a master, what `version` stands for: the state, and which of the migrating slots it owns.
    state: SlotState,
    owned: SlotSet,
    replicas: BTreeMap<NodeId, Informed>,
    /// On a replica, when it next says what it has.
    next_report: Time,
}

#[derive(Clone, Copy, Default)]
struct Informed {
    seen: Version,
    sent: Option<(Version, Time)>,
}

impl Cluster {
    /// Whether every Ringshard replica that could take over knows how this master's slots are moving.
    pub fn is_shared(&self) -> bool {
        let sharing = &self.migrations.sharing;
        let replicas = self.nodes.replicas_of(self.nodes[ME].id);
        replicas.filter(|replica| replica.has(Traits::HOLDS_DATA) && !replica.has_failed()).all(|heir| {
            let seen = sharing.replicas.get(&heir.id).map_or(AT_REST, |informed| informed.seen);
            seen == sharing.version && self.is_version_current()
        })
    }

    fn is_version_current(&self) -> bool {
        let sharing = &self.migrations.sharing;
        sharing.state.marks == self.moves
            && sharing.state.migrations.iter().eq(self.migrations())
            && sharing.owned == self.migrations.slots().intersection(&self.nodes[ME].slots)
    }

    fn is_at_rest(&self) -> bool {
        self.moves.is_empty() && self.migrations.records.is_empty()
    }

    pub(super) fn share_slot_state(&mut self) {
        if let Some(master) = self.nodes.master_of(ME) {
            return self.report_slot_state(master);
        }
        // What a restarted master has on disk may be older than what its successor is about to act on.
        if self.recovery.is_some() || !self.migrations.is_checked {
            return;
        }
        if !self.is_version_current() {
            let state =
                SlotState { marks: self.moves.clone(), migrations: self.migrations().cloned().collect() };
            let owned = self.migrations.slots().intersection(&self.nodes[ME].slots);
            let version = if self.is_at_rest() { AT_REST } else { self.rng.u64(AT_REST + 2..) };
            let sharing = &mut self.migrations.sharing;
            (sharing.version, sharing.state, sharing.owned) = (version, state, owned);
        }
        let (me, now, version) = (self.nodes[ME].id, self.now.time, self.migrations.sharing.version);
        if version == AT_REST && self.migrations.sharing.replicas.is_empty() {
            return;
        }
        let before = std::mem::take(&mut self.migrations.sharing.replicas);
        for place in self.nodes.select(|node| node.is_replica_of(me) && node.traits.is_some()) {
            let id = self.nodes[place].id;
            let mut informed = before.get(&id).copied().unwrap_or_default();
            if version == AT_REST && informed.seen == AT_REST && informed.sent.is_none() {
                continue;
            }
            let period = if informed.seen == version { REFRESH } else { REPEAT };
            if informed.sent.is_none_or(|(sent, at)| sent != version || now.since(at) >= period) {
                informed.sent = Some((version, now));
                self.send_slot_state(place);
            }
            self.migrations.sharing.replicas.insert(id, informed);
        }
    }

    /// The claims go first, since the replica confirms only what agrees with its view of the slots.
    fn send_slot_state(&mut self, replica: Place) {
        let moving = self.migrations.slots();
        for owner in self.nodes.select(|node| node.slots.overlaps(&moving)) {
            self.send_to(replica, Body::Update(self.claim_of(owner)));
        }
        self.send_to(replica, Body::Update(self.claim_of(ME)));
        let sharing = &self.migrations.sharing;
        self.tell(replica, &Note::State(sharing.version, sharing.state.clone()));
    }

    pub(super) fn on_seen(&mut self, replica: Place, version: Version) {
        let (node, sharing) = (&self.nodes[replica], &mut self.migrations.sharing);
        if !node.is_replica_of(self.nodes[ME].id) {
            return;
        }
        if version == AT_REST && sharing.version == AT_REST {
            sharing.replicas.remove(&node.id);
        } else {
            sharing.replicas.entry(node.id).or_default().seen = version;
        }
    }

    /// A replica's own copy may be a former master's, or an old one from its disk.
    fn report_slot_state(&mut self, master: Place) {
        if !self.is_at_rest() && self.migrations.sharing.next_report <= self.now.time {
            self.migrations.sharing.next_report = self.now.time + REFRESH;
            self.tell(master, &Note::Seen(self.migrations.sharing.version.max(AT_REST + 1)));
        }
    }

    pub(super) fn on_slot_state(
        &mut self,
        sender: Place,
        header: &Header,
        version: Version,
        state: SlotState,
    ) {
        let SlotState { mut marks, migrations } = state;
        let agrees = |migration: &Migration| {
            let has_copy = match migration.stage {
                Stage::Ready { offset } => self.holds_shard_data() && self.data.offset >= offset,
                _ => true,
            };
            has_copy
                && self.nodes[sender].slots.intersection(&migration.slots)
                    == header.slots.intersection(&migration.slots)
        };
        if self.nodes.master_of(ME) != Some(sender)
            || !self.migrations.is_checked
            || !migrations.iter().all(agrees)
        {
            return;
        }
        marks.retain(|_, mark| self.nodes.find(mark.peer()).is_some());
        if self.moves != marks || !self.migrations().eq(&migrations) {
            self.moves = marks;
            self.migrations.records = migrations.into_iter().map(Record::from).collect();
            self.note_change();
        }
        self.migrations.sharing.version = version;
        self.tell(sender, &Note::Seen(version));
    }
}

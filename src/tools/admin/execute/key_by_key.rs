//! Moving slots key by key with `CLUSTER SETSLOT` and `MIGRATE`, and tidying up after such moves.

use indicatif::ProgressBar;

use super::Executor;
use crate::base::slot::Slot;
use crate::client::{Request, Value};
use crate::cluster::SlotSet;
use crate::request;
use crate::tools::admin::error::{Result, ensure, failure};
use crate::tools::admin::network::Waiting;
use crate::tools::admin::signals;
use crate::tools::admin::view::Peer;

/// Slots opened together share their round trips, and the nodes' writes of their configuration.
const SLOTS_AT_ONCE: usize = 16;
const KEYS_AT_ONCE: usize = 100;
/// What a master answers once it has become a replica, as it may on giving away its last slot.
const NOT_A_MASTER: &str = "SETSLOT only with";

impl Executor<'_> {
    pub(super) fn move_key_by_key(
        &mut self,
        slots: &SlotSet,
        from: &Peer,
        to: &Peer,
        progress: &ProgressBar,
    ) -> Result {
        let view = self.network.view(&to.address)?;
        let is_bystander = |member: &&Peer| {
            ![from.id, to.id].contains(&member.id)
                && view.member(member.id).is_some_and(|seen| seen.master.is_none())
        };
        let bystanders: Vec<_> = self.members.iter().filter(is_bystander).cloned().collect();
        let mut moved = 0;
        for batch in slots.iter().collect::<Vec<_>>().chunks(SLOTS_AT_ONCE) {
            // A stop request is honoured only here, where no slot is open.
            signals::checkpoint()?;
            self.set_slots(to, batch, &["IMPORTING", from.id.as_str()])?;
            self.set_slots(from, batch, &["MIGRATING", to.id.as_str()])?;
            let mut empty = |executor: &mut Self, db| -> Result {
                for &slot in batch {
                    while let Some(keys) = executor.some_keys(from, db, slot)? {
                        // While the source has a key, that is the copy that clients see.
                        let request = executor.migrate_request(to, db, &keys, Some("REPLACE"));
                        executor.network.run_in(&from.address, db, &[request])?;
                        moved += keys.len();
                        progress.set_message(format!("{moved} keys"));
                    }
                }
                Ok(())
            };
            empty(self, 0)?;
            // Asked only now, when every write that could still add a key to these slots has ended.
            for db in self.network.further_databases(&from.address)? {
                empty(self, db)?;
            }
            // The target first: were the source to let go first, the two would redirect clients to each other.
            let handover = ["NODE", to.id.as_str()];
            self.set_slots(to, batch, &handover)?;
            match self.set_slots(from, batch, &handover) {
                Err(error) if !error.is_refusal(NOT_A_MASTER) => return Err(error),
                _ => {}
            }
            for master in &bystanders {
                // One that misses this hears of it over the bus.
                let _ = self.network.run_all(&master.address, &set_slot_requests(batch, &handover));
            }
            progress.inc(batch.len() as u64);
        }
        Ok(())
    }

    pub(super) fn close(&mut self, slots: &SlotSet, node: &Peer) -> Result {
        self.set_slots(node, &slots.iter().collect::<Vec<_>>(), &["STABLE"])
    }

    pub(super) fn give_back(
        &mut self,
        slots: &SlotSet,
        from: &Peer,
        to: &Peer,
        discard_duplicates: bool,
    ) -> Result {
        let databases = [vec![0], self.network.further_databases(&from.address)?].concat();
        for (slot, _) in self.network.count_keys(&from.address, slots)? {
            // A node touches keys of a slot that it does not own only while importing it.
            self.set_slots(from, &[slot], &["IMPORTING", to.id.as_str()])?;
            let result = databases
                .iter()
                .try_for_each(|&db| self.give_back_keys(db, slot, from, to, discard_duplicates));
            // Left open, it would look like a move to finish, and in the wrong direction.
            self.set_slots(from, &[slot], &["STABLE"])?;
            result?;
        }
        match self.close(slots, from) {
            Err(error) if error.is_refusal(NOT_A_MASTER) => Ok(()),
            result => result,
        }
    }

    fn give_back_keys(
        &mut self,
        db: u32,
        slot: Slot,
        from: &Peer,
        to: &Peer,
        discard_duplicates: bool,
    ) -> Result {
        while let Some(keys) = self.some_keys(from, db, slot)? {
            for key in keys {
                let request = self.migrate_request(to, db, std::slice::from_ref(&key), None);
                match self.network.run_in(&from.address, db, &[request]) {
                    Err(error) if error.is_refusal("BUSYKEY") => {
                        ensure!(
                            discard_duplicates,
                            "{from} and the owner, {to}, both have the key {} in database {db}; \
                             --discard-duplicates keeps only the owner's",
                            Value::Bulk(key)
                        );
                        self.network.run_in(
                            &from.address,
                            db,
                            &[request!["ASKING"], request!["DEL", key]],
                        )?;
                    }
                    result => drop(result?),
                }
            }
        }
        Ok(())
    }

    fn set_slots(&mut self, node: &Peer, slots: &[Slot], state: &[&str]) -> Result {
        let requests = set_slot_requests(slots, state);
        match self.network.run_all(&node.address, &requests) {
            // A master that tells its replicas first refuses while they are slow to answer.
            Err(error) if error.is_refusal("NOREPLICAS") => {
                self.network.wait("the replicas to answer", |network| {
                    network.run_all(&node.address, &requests).map(|_| Waiting::Done)
                })
            }
            result => result.map(drop),
        }
    }

    fn some_keys(&mut self, node: &Peer, db: u32, slot: Slot) -> Result<Option<Vec<Vec<u8>>>> {
        let request = request!["CLUSTER", "GETKEYSINSLOT", slot.number(), KEYS_AT_ONCE];
        let reply = self.network.run_in(&node.address, db, &[request])?.remove(0);
        let Value::Array(keys) = reply else { return Err(failure!("{node} listed its keys as {reply}")) };
        let keys: Vec<_> = keys.iter().filter_map(Value::as_bytes).map(<[u8]>::to_vec).collect();
        Ok(Some(keys).filter(|keys| !keys.is_empty()))
    }

    fn migrate_request(&self, to: &Peer, db: u32, keys: &[Vec<u8>], option: Option<&str>) -> Request {
        // Shorter than the tool's own wait, so that the node's account of a failure arrives.
        let timeout = self.network.wait_timeout.mul_f32(0.9).as_millis();
        let request = request!["MIGRATE", to.host(), to.port(), "", db, timeout].args(option);
        let request = match (&self.network.options.user, &self.network.options.password) {
            (Some(user), Some(password)) => request.args(["AUTH2", user, password]),
            (None, Some(password)) => request.args(["AUTH", password]),
            (_, None) => request,
        };
        request.arg("KEYS").args(keys)
    }
}

fn set_slot_requests(slots: &[Slot], state: &[&str]) -> Vec<Request> {
    slots.iter().map(|slot| request!["CLUSTER", "SETSLOT", slot.number()].args(state)).collect()
}

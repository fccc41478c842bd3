//! Moving whole slots with `CLUSTER MIGRATESLOTS`, which the nodes commit or roll back by themselves.

use indicatif::ProgressBar;

use super::Executor;
use crate::base::slot::Slot;
use crate::client::Value;
use crate::cluster::SlotSet;
use crate::request;
use crate::tools::admin::error::{Error, Result, failure};
use crate::tools::admin::network::{Network, Waiting};
use crate::tools::admin::signals;
use crate::tools::admin::view::Peer;

/// Bounds the work that a rollback wastes, and the data held twice meanwhile.
const SLOTS_PER_MIGRATION: usize = 1024;

/// An entry of `CLUSTER GETSLOTMIGRATIONS`.
pub struct Migration {
    name: String,
    state: String,
    message: String,
}

impl Migration {
    pub fn is_running(&self) -> bool {
        !matches!(self.state.as_str(), "success" | "failed" | "cancelled")
    }
}

pub fn migrations(address: &str, network: &mut Network) -> Result<Vec<Migration>> {
    let migration = |entry: &Value| {
        let field = |name| entry.get(name).and_then(Value::as_str).unwrap_or_default().to_owned();
        Migration { name: field("name"), state: field("state"), message: field("message") }
    };
    Ok(network
        .ask(address, &request!["CLUSTER", "GETSLOTMIGRATIONS"])?
        .items()
        .iter()
        .map(migration)
        .collect())
}

impl Executor<'_> {
    pub(super) fn move_atomically(
        &mut self,
        slots: &SlotSet,
        from: &Peer,
        to: &Peer,
        progress: &ProgressBar,
    ) -> Result {
        for batch in slots.iter().collect::<Vec<Slot>>().chunks(SLOTS_PER_MIGRATION) {
            signals::checkpoint()?;
            let result = self.migrate(&batch.iter().copied().collect(), from, to, progress);
            if matches!(result, Err(Error::Interrupted)) {
                // If this comes too late, the move commits, which is as safe.
                let _ = self.network.run(&from.address, &request!["CLUSTER", "CANCELSLOTMIGRATIONS"]);
            }
            result?;
            progress.inc(batch.len() as u64);
        }
        Ok(())
    }

    fn migrate(&mut self, slots: &SlotSet, from: &Peer, to: &Peer, progress: &ProgressBar) -> Result {
        let earlier = migrations(&from.address, self.network)?;
        let bounds = slots.ranges().flat_map(|(first, last)| [first.number(), last.number()]);
        let request =
            request!["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE"].args(bounds).args(["NODE", to.id.as_str()]);
        self.network.run(&from.address, &request)?;
        self.network.wait("the slots to move", |network| {
            let listed = migrations(&from.address, network).map_err(|error| {
                failure!("lost the source in mid-move, which the nodes will commit or roll back: {error}")
            })?;
            match listed.iter().find(|listed| earlier.iter().all(|earlier| earlier.name != listed.name)) {
                // The nodes watch each other, and end a migration that stalls.
                Some(migration) if migration.is_running() => {
                    progress.tick();
                    Ok(Waiting::Advancing)
                }
                _ if slots.without(&network.view(&to.address)?.myself.slots).is_empty() => Ok(Waiting::Done),
                Some(Migration { state, message, .. }) if state != "success" => {
                    Err(failure!("the move from {from} to {to} was rolled back ({state}): {message}"))
                }
                _ => Ok(Waiting::Because(format!("{to} does not claim them"))),
            }
        })
    }
}

//! The scripts that have been running for a while, so that other cores can see and kill them.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use crate::command::{Error, Result};
use crate::store::ShardSet;

pub struct LongScript {
    pub is_function: bool,
    /// The command that started it; kept for functions only.
    pub command: Vec<Box<[u8]>>,
    pub started: Instant,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    has_written: bool,
    is_killed: bool,
    /// The shards that it keeps from their work, once it has passed `busy-reply-threshold`.
    busy: ShardSet,
}

/// The long scripts that are running, at most one for each core.
#[derive(Default)]
pub struct LongScripts(Mutex<Vec<Arc<LongScript>>>);

impl LongScripts {
    pub fn all(&self) -> Vec<Arc<LongScript>> {
        self.0.lock().clone()
    }

    /// Kills every running script, or every running function, that has not written.
    pub fn kill(&self, functions: bool) -> Result {
        let running = self.all();
        let (mut has_killed, mut refusal) =
            (false, Error::coded("NOTBUSY No scripts in execution right now."));
        for script in running {
            let mut state = script.state.lock();
            if state.has_written {
                refusal = Error::coded(
                    "UNKILLABLE Sorry the script already executed write commands against the dataset. You can \
                     either wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE \
                     command.",
                );
            } else if script.is_function != functions {
                refusal = script.busy_error();
            } else {
                (state.is_killed, has_killed) = (true, true);
            }
        }
        if has_killed { Ok(()) } else { Err(refusal) }
    }

    pub fn add(
        &self,
        is_function: bool,
        command: Vec<Box<[u8]>>,
        started: Instant,
        has_written: bool,
    ) -> Arc<LongScript> {
        let state = Mutex::new(State { has_written, ..State::default() });
        let script = Arc::new(LongScript { is_function, command, started, state });
        self.0.lock().push(script.clone());
        script
    }

    pub fn remove(&self, script: &Arc<LongScript>) {
        self.0.lock().retain(|listed| !Arc::ptr_eq(listed, script));
    }

    /// Gives `publish` the shards that scripts keep busy, and the error for commands that need them. Calls take turns.
    pub fn report_busy(&self, publish: impl FnOnce(ShardSet, Option<Error>)) {
        let running = self.0.lock();
        let busy = running.iter().map(|script| (script, script.state.lock().busy));
        let busy: Vec<_> = busy.filter(|(_, shards)| !shards.is_empty()).collect();
        let shards = busy.iter().fold(ShardSet::EMPTY, |all, (_, shards)| all.union(*shards));
        publish(shards, busy.first().map(|(script, _)| script.busy_error()));
    }
}

impl LongScript {
    fn busy_error(&self) -> Error {
        let command = if self.is_function { "FUNCTION" } else { "SCRIPT" };
        Error::coded(format!(
            "BUSY Redis is busy running a script. You can only call {command} KILL or SHUTDOWN NOSAVE."
        ))
    }

    /// Sets the shards that the script keeps busy, and says whether that is a change.
    pub fn set_busy(&self, shards: ShardSet) -> bool {
        std::mem::replace(&mut self.state.lock().busy, shards) != shards
    }

    pub fn is_killed(&self) -> bool {
        self.state.lock().is_killed
    }

    /// Call before the script's first write. Fails if the script has been killed already.
    pub fn forbid_killing(&self) -> bool {
        let mut state = self.state.lock();
        state.has_written = !state.is_killed;
        state.has_written
    }
}

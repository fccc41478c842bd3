//! Remembers which scripts a core has seen finish on other shards.
//!
//! Requests that travel to a shard in one batch are answered together, so a script that never ends would keep the
//! others from even a `BUSY`. A script therefore travels alone until it has once finished without an error.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use super::request::Request;

const CAPACITY: usize = 256;

/// Stands for a script's source or digest, or a function's name.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct ScriptHash(u64);

/// A direct-mapped cache of the scripts that have finished once.
pub(crate) struct KnownScripts(Box<[Option<ScriptHash>; CAPACITY]>);

impl Default for KnownScripts {
    fn default() -> KnownScripts {
        KnownScripts(Box::new([None; CAPACITY]))
    }
}

impl KnownScripts {
    /// The script that a request runs, unless it is known.
    pub fn unknown(&self, request: Request) -> Option<ScriptHash> {
        let script = ScriptHash(FixedState::default().hash_one(request.args.get(1)));
        (self.0[script.0 as usize % CAPACITY] != Some(script)).then_some(script)
    }

    pub fn add(&mut self, script: ScriptHash) {
        self.0[script.0 as usize % CAPACITY] = Some(script);
    }
}

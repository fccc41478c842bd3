//! The scripts and libraries that a node knows, shared by its cores.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use parking_lot::Mutex;

use super::{Digest, Libraries, Profile, Script};

/// How many scripts that came only by `EVAL` are kept. Those from `SCRIPT LOAD` stay until flushed.
pub const MAX_EVAL_SCRIPTS: usize = 2000;

#[derive(Default)]
pub struct Catalog {
    scripts: Mutex<Scripts>,
    libraries: Mutex<Arc<Libraries>>,
    /// Counts the removals of scripts and the changes of libraries, so that engines need no lock to keep up.
    version: AtomicU64,
}

#[derive(Default)]
struct Scripts {
    by_digest: HashMap<Digest, Known>,
    /// The scripts that came by `EVAL`, oldest first.
    evictable: VecDeque<Digest>,
    evicted: u64,
}

struct Known {
    script: Arc<Script>,
    is_pinned: bool,
}

impl Catalog {
    pub fn script(&self, digest: &Digest) -> Option<Arc<Script>> {
        self.scripts.lock().by_digest.get(digest).map(|known| known.script.clone())
    }

    pub fn script_profile(&self, digest: &Digest) -> Option<Profile> {
        self.scripts.lock().by_digest.get(digest).map(|known| known.script.profile)
    }

    pub fn function_profile(&self, name: &[u8]) -> Option<Profile> {
        self.libraries.lock().profile(name)
    }

    /// How many scripts there are, and the length of their texts.
    pub fn script_totals(&self) -> (usize, usize) {
        let scripts = &self.scripts.lock().by_digest;
        (scripts.len(), scripts.values().map(|known| known.script.text.len()).sum())
    }

    pub fn evicted_scripts(&self) -> u64 {
        self.scripts.lock().evicted
    }

    pub fn flush_scripts(&self) {
        let mut scripts = self.scripts.lock();
        scripts.evictable.clear();
        scripts.by_digest.drain().for_each(|(_, known)| known.script.is_dropped.store(true, Relaxed));
        self.version.fetch_add(1, Release);
    }

    pub fn libraries(&self) -> Arc<Libraries> {
        self.libraries.lock().clone()
    }

    pub fn set_libraries(&self, libraries: Libraries) {
        *self.libraries.lock() = Arc::new(libraries);
        self.version.fetch_add(1, Release);
    }

    pub(super) fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    /// Gives the catalog's own copy, which is another if a second core got there first.
    pub(super) fn add_script(&self, script: Arc<Script>, pin: bool) -> Arc<Script> {
        let scripts = &mut *self.scripts.lock();
        match scripts.by_digest.entry(script.digest) {
            Entry::Occupied(mut known) => {
                known.get_mut().is_pinned |= pin;
                return known.get().script.clone();
            }
            Entry::Vacant(place) => place.insert(Known { script: script.clone(), is_pinned: pin }),
        };
        if !pin {
            if scripts.evictable.len() >= MAX_EVAL_SCRIPTS {
                scripts.evict_to(MAX_EVAL_SCRIPTS * 9 / 10);
                self.version.fetch_add(1, Release);
            }
            scripts.evictable.push_back(script.digest);
        }
        script
    }
}

impl Scripts {
    /// Oldest first, but one that has been used since its last turn gets another.
    fn evict_to(&mut self, kept: usize) {
        let mut reprieves = self.evictable.len();
        while self.evictable.len() > kept
            && let Some(digest) = self.evictable.pop_front()
        {
            let Some(known) = self.by_digest.get(&digest).filter(|known| !known.is_pinned) else { continue };
            if known.script.was_used.swap(false, Relaxed) && reprieves > 0 {
                reprieves -= 1;
                self.evictable.push_back(digest);
            } else {
                known.script.is_dropped.store(true, Relaxed);
                self.by_digest.remove(&digest);
                self.evicted += 1;
            }
        }
    }
}

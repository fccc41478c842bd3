//! What is known of the shards' compaction passes.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

#[derive(Default)]
pub struct Compactor {
    /// A pass has been asked for, by `MEMORY PURGE`.
    is_wanted: AtomicBool,
    passes: AtomicU64,
    shards_at_work: AtomicUsize,
}

impl Compactor {
    pub fn is_running(&self) -> bool {
        self.shards_at_work.load(Relaxed) > 0
    }

    pub fn passes(&self) -> u64 {
        self.passes.load(Relaxed)
    }

    pub fn request_pass(&self) {
        self.is_wanted.store(true, Relaxed);
    }

    /// Says whether a pass has been requested since the last call.
    pub fn take_request(&self) -> bool {
        self.is_wanted.swap(false, Relaxed)
    }

    pub fn begin_pass(&self, shards: usize) {
        self.shards_at_work.store(shards, Relaxed);
        self.passes.fetch_add(1, Relaxed);
    }

    /// One shard has come to the end of the pass.
    pub fn finish_shard(&self) {
        self.shards_at_work.fetch_sub(1, Relaxed);
    }
}

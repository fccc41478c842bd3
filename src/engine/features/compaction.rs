//! Makes resident memory follow the data: decides when to compact and to purge, and paces the shards' passes.

use std::time::{Duration, Instant};

use super::diagnostics;
use crate::config::Config;
use crate::engine::context::{Node, Shard};
use crate::memory;
use crate::store::{Compaction, ShardSet};

/// Less than this is not worth giving back.
const NOTABLE_BYTES: u64 = 4 << 20;
/// Memory is given back once it has been unused at so many looks in a row.
const UNUSED_LOOKS: u32 = 10;

/// What a background thread remembers between its looks at the node's memory.
#[derive(Default)]
pub(crate) struct MemoryWatch {
    highest_used: u64,
    /// The spare bytes that a pass has failed to free.
    immovable: u64,
    looks_unused: u32,
    /// The bytes used and spare when the running pass began.
    before_pass: Option<(u64, u64)>,
    is_purge_due: bool,
}

impl MemoryWatch {
    pub fn look(&mut self, node: &'static Node) {
        let config = node.config();
        while memory::collect_freed() {}
        // The shards have given up their empty pages since the last look. Purging them is slow, so this thread does it.
        if self.is_purge_due {
            memory::purge(config.maxmemory > 0);
        }
        let (used, spare) = (memory::used_bytes() as u64, memory::spare_bytes() as u64);
        let ended_pass = self.before_pass.take_if(|_| !node.memory.compactor.is_running());
        self.immovable = match ended_pass {
            // Gaps may have opened behind the pass, and only a further one tells those from the gaps that stay.
            Some((was_used, was_spare)) if used + NOTABLE_BYTES < was_used || spare < was_spare / 4 * 3 => 0,
            Some(_) => spare,
            None => self.immovable.min(spare),
        };
        if self.before_pass.is_none()
            && (node.memory.compactor.take_request()
                || is_worth_compacting(&config, used, spare, self.immovable))
        {
            self.before_pass = Some((used, spare));
            node.memory.compactor.begin_pass(node.shards.len());
            for shard in node.all_shards().iter() {
                node.post(shard, |shard, _| compact(shard, Compaction::default()));
            }
        }

        self.highest_used = self.highest_used.max(used + memory::take_outgrown_bytes() as u64);
        let is_unused = self.highest_used - used >= NOTABLE_BYTES
            || memory::idle_bytes() as u64 >= NOTABLE_BYTES.max(used / 32);
        self.looks_unused = if is_unused { self.looks_unused + 1 } else { 0 };
        self.is_purge_due = ended_pass.is_some() || self.looks_unused >= UNUSED_LOOKS;
        if self.is_purge_due {
            node.all_shards().iter().for_each(|shard| node.post(shard, |_, _| memory::release_own_pages()));
            (self.highest_used, self.looks_unused) = (used, 0);
        }
    }
}

fn is_worth_compacting(config: &Config, used: u64, spare: u64, immovable: u64) -> bool {
    let gain = spare - immovable;
    let is_over_limit = (1..used + spare).contains(&config.maxmemory) && gain >= NOTABLE_BYTES;
    (is_over_limit || config.activedefrag && gain >= config.active_defrag_ignore_bytes.max(1))
        && gain >= used / 100 * u64::from(config.active_defrag_threshold_lower)
}

/// Housekeeping: reuses the blocks that other threads have freed.
pub(crate) fn collect_freed(shard: &mut Shard) {
    if memory::collect_freed() {
        shard.after(Duration::from_millis(1), |shard, _| collect_freed(shard));
    }
}

fn compact(shard: &mut Shard, at: Compaction) {
    shard.borrow(ShardSet::of(shard.id), move |shard, db| {
        let started = Instant::now();
        let next = db.keyspaces_mut().find_map(|keyspace| keyspace.compact(at));
        let (took, share) = (started.elapsed(), shard.view.config.active_defrag_cycle_max);
        diagnostics::note_latency(shard, "active-defrag-cycle", took);
        match next {
            Some(at) => _ = shard.after(took * (100 - share) / share, move |shard, _| compact(shard, at)),
            None => {
                collect_freed(shard);
                shard.node.memory.compactor.finish_shard();
            }
        }
    });
}

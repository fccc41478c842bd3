//! `MEMORY`, and the account of the node's memory that `INFO` gives too.

use std::fmt::Write;

use crate::command::{self, Call, Command, Flags, Group, Handler, Result};
use crate::engine::context::{Node, Shard};
use crate::engine::features::totals::DatabaseTotals;
use crate::engine::state::eviction::counted_bytes;
use crate::engine::work::batch;
use crate::memory;

/// `MEMORY DOCTOR` passes over anything smaller.
const NOTABLE_BYTES: u64 = 64 << 20;

const MEMORY: Command = Command {
    group: Group::Server,
    since: "4.0.0",
    arity: 2,
    tips: &["nondeterministic_output", "request_policy:all_shards", "response_policy:special"],
    ..Command::DEFAULT
};

pub const COMMANDS: &[Command] = &[Command {
    name: "memory",
    summary: "Reports on the use of memory.",
    arity: -2,
    tips: &[],
    subcommands: &[
        command::MEMORY_USAGE,
        Command {
            name: "stats",
            summary: "Tells what the memory is used for.",
            run: Handler::Shard(stats),
            ..MEMORY
        },
        Command {
            name: "doctor",
            summary: "Names what is unusual about the use of memory.",
            run: Handler::Shard(doctor),
            ..MEMORY
        },
        Command {
            name: "malloc-stats",
            summary: "Gives the allocator's figures for each shard.",
            flags: Flags::LOADING,
            run: Handler::Shard(malloc_stats),
            ..MEMORY
        },
        Command {
            name: "purge",
            summary: "Has the data compacted and free pages given back to the system, in the background.",
            flags: Flags::LOADING,
            tips: &["request_policy:all_shards", "response_policy:all_succeeded"],
            run: Handler::Shard(purge),
            ..MEMORY
        },
    ],
    ..MEMORY
}];

/// What the node's memory is used for, in bytes.
pub struct Breakdown {
    pub used: u64,
    pub peak: u64,
    pub resident: u64,
    pub startup: u64,
    /// The one log that is the backlog, every replica's buffer and the append-only file's.
    pub log: u64,
    pub clients: u64,
    pub scripts: u64,
    pub functions: u64,
}

impl Breakdown {
    pub fn of(node: &Node) -> Breakdown {
        let (used, resident) = (memory::used_bytes() as u64, memory::resident_bytes() as u64);
        let mut samples = node.diagnostics.samples.lock();
        Breakdown {
            used,
            resident,
            peak: samples.peak_bytes(used),
            startup: samples.startup_bytes().0,
            log: node.log.memory_bytes(),
            clients: node.total(|stats| &stats.client_bytes),
            scripts: node.scripts.catalog.script_totals().1 as u64,
            functions: node.scripts.catalog.libraries().iter().map(|library| library.code.len() as u64).sum(),
        }
    }

    pub fn overhead(&self) -> u64 {
        // The log and clients' buffers are among what is exempt.
        let buffers = (self.log + self.clients).max(memory::exempt_bytes() as u64);
        (self.startup + buffers + self.scripts + self.functions).min(self.used)
    }

    /// Keys and values, with their tables.
    pub fn dataset(&self) -> u64 {
        self.used - self.overhead()
    }

    pub fn dataset_percent(&self) -> f64 {
        100.0 * ratio(self.dataset(), self.used.saturating_sub(self.startup))
    }

    pub fn peak_percent(&self) -> f64 {
        100.0 * ratio(self.used, self.peak)
    }

    pub fn fragmentation(&self) -> f64 {
        ratio(self.resident, self.used)
    }

    pub fn fragmentation_bytes(&self) -> i64 {
        self.resident as i64 - self.used as i64
    }
}

fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

fn stats(call: &mut Call, shard: &mut Shard) -> Result {
    batch::publish_stats(shard, call.db);
    let memory = Breakdown::of(shard.node);
    let keys: u64 = DatabaseTotals::all(shard.node).iter().map(|database| database.keys).sum();
    let sizes = [
        ("peak.allocated", memory.peak),
        ("total.allocated", memory.used),
        ("startup.allocated", memory.startup),
        ("replication.backlog", memory.log),
        ("clients.slaves", 0),
        ("clients.normal", memory.clients),
        ("aof.buffer", 0),
        ("lua.caches", memory.scripts),
        ("functions.caches", memory.functions),
        ("overhead.total", memory.overhead()),
        ("keys.count", keys),
        ("keys.bytes-per-key", memory.used.saturating_sub(memory.startup).checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", memory.dataset()),
    ];
    let shares = [
        ("dataset.percentage", memory.dataset_percent()),
        ("peak.percentage", memory.peak_percent()),
        ("fragmentation", memory.fragmentation()),
    ];
    call.reply.map(sizes.len() + shares.len() + 1);
    for (name, size) in sizes {
        call.reply.bulk(name);
        call.reply.integer(size);
    }
    for (name, share) in shares {
        call.reply.bulk(name);
        call.reply.double(share);
    }
    call.reply.bulk("fragmentation.bytes");
    call.reply.integer(memory.fragmentation_bytes());
    Ok(())
}

fn doctor(call: &mut Call, shard: &mut Shard) -> Result {
    let memory = Breakdown::of(shard.node);
    let over_limit = match shard.view.config.maxmemory {
        0 => 0,
        limit => counted_bytes().saturating_sub(limit),
    };
    let at_start = shard.node.diagnostics.samples.lock().startup_bytes().1;
    let notable = |bytes: u64| if bytes > NOTABLE_BYTES.max(memory.used / 4) { bytes } else { 0 };
    let findings = [
        (over_limit, "are over maxmemory. Delete keys, raise the limit or choose a policy that evicts."),
        (notable(memory.peak - memory.used), "more were in use at the peak. Size the host for that."),
        (
            notable(memory.resident.saturating_sub(memory.used + at_start)),
            "are resident but unused. New data fills those gaps, and MEMORY PURGE closes them.",
        ),
        (
            notable(memory.clients),
            "are in clients' buffers. CLIENT LIST shows whose, and maxmemory-clients caps it.",
        ),
        (
            notable(memory.log),
            "are in the replication log. Look for a slow replica or disk, or a large backlog.",
        ),
        (
            notable(memory.scripts),
            "are in cached scripts. Pass values as arguments, not in the script's text.",
        ),
    ];
    let mut text = String::new();
    for (bytes, finding) in findings.into_iter().filter(|&(bytes, _)| bytes > 0) {
        let _ = writeln!(text, "{bytes} bytes {finding}");
    }
    call.reply.verbatim(
        b"txt",
        if text.is_empty() { "Nothing is unusual about the use of memory.\n" } else { &text },
    );
    Ok(())
}

fn malloc_stats(call: &mut Call, shard: &mut Shard) -> Result {
    let (used, resident) = (memory::used_bytes(), memory::resident_bytes());
    let mut text = format!("{}: {used} bytes allocated, {resident} resident\n", memory::ALLOCATOR_NAME);
    for id in shard.node.all_shards().iter() {
        let (count, bytes) = (memory::allocations(id), memory::net_bytes(id));
        let _ = writeln!(text, "shard {id}: {count} allocations, {bytes} bytes more allocated than freed");
    }
    call.reply.verbatim(b"txt", text);
    Ok(())
}

fn purge(call: &mut Call, shard: &mut Shard) -> Result {
    shard.node.memory.compactor.request_pass();
    call.reply.ok();
    Ok(())
}

//! Disturbances that leave the roles alone. None of them may lose a write, whatever else is going on.

use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::deployment::{BACKLOG_BYTES, Deployment, other};
use super::workload::Form;
use crate::support::*;

const FILLER_BYTES: usize = 16 << 10;
const EVICTION_HEADROOM_BYTES: usize = 128 << 10;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Snapshot,
    AofRewrite,
    PartialSync,
    FullSync,
    Eviction,
    Sleep,
    LongScript,
    Freeze,
}

impl Fault {
    pub const ALL: [Fault; 8] = {
        use Fault::*;
        [Snapshot, AofRewrite, PartialSync, FullSync, Eviction, Sleep, LongScript, Freeze]
    };

    /// Tries until the fault has really happened, since another may get in its way.
    pub fn inject(self, on: &Deployment, rng: &mut Rng) {
        wait_for(&format!("{self:?} has happened"), || self.attempt(on, rng));
    }

    fn attempt(self, on: &Deployment, rng: &mut Rng) -> Option<()> {
        let master = on.workload.master();
        let either = if rng.u32(..3) == 0 { other(master) } else { master };
        let duration = Duration::from_millis(rng.u64(20..400));
        match self {
            Fault::Snapshot => on.ask(either, "BGSAVE SCHEDULE").map(drop),
            Fault::AofRewrite => on.ask(either, "BGREWRITEAOF").map(drop),
            Fault::PartialSync => resync(on, "sync_partial_ok", |master| cut_link(on, master)),
            Fault::FullSync => resync(on, "sync_full", |master| {
                on.freeze(other(master), || cut_link(on, master).map(|()| _ = overflow_backlog(on, master)))?
            }),
            Fault::Eviction => evict(on, master),
            Fault::Sleep => on.ask(either, request!["DEBUG", "SLEEP", duration.as_secs_f64()]).map(drop),
            Fault::LongScript => {
                let (mut client, tag) = (on.workload.connect(master).ok()?, *rng.choice(&on.workload.tags)?);
                on.workload
                    .send(&mut client, master, tag, &[Form::Script { spin: duration }], rng)
                    .then_some(())
            }
            Fault::Freeze => {
                let node = if rng.bool() { either } else { rng.usize(..on.nodes.len()) };
                on.freeze(node, || thread::sleep(duration * 2))
            }
        }
    }
}

/// Breaks the link, and succeeds if the replica comes back by the kind of sync that `counter` counts.
fn resync(on: &Deployment, counter: &str, break_link: impl FnOnce(usize) -> Option<()>) -> Option<()> {
    let _link = on.link.lock();
    let master = on.workload.master();
    let syncs = || {
        let info = on.ask(master, "INFO")?;
        Some(
            [counter, "sync_full", "sync_partial_ok", "run_id"]
                .map(|it| info.info_field(it).map(str::to_owned)),
        )
    };
    let before = syncs().filter(|_| on.is_followed(master))?;
    break_link(master)?;
    // `CLIENT KILL` answers before a stuck shard has closed the link, which looks unbroken until then.
    wait_until("the replica is back", || {
        let now = on.workload.master();
        (now != master || syncs().is_some_and(|syncs| syncs != before)) && on.is_followed(now)
    });
    // If the roles were swapped meanwhile, or the master restarted, this is tried again.
    let [count, .., run_id] = syncs()?;
    (count != before[0] && run_id == before[3]).then_some(())
}

fn cut_link(on: &Deployment, master: usize) -> Option<()> {
    (on.ask(master, "CLIENT KILL TYPE replica")? != Value::Integer(0)).then_some(())
}

fn overflow_backlog(on: &Deployment, master: usize) -> Option<()> {
    let mut client = on.workload.connect(master).ok()?;
    // A failover may have paused writes until the replica, which is frozen meanwhile, has caught up.
    client.set_timeout(Duration::from_secs(2)).ok()?;
    let write = filler(on, 0);
    (0..3 * BACKLOG_BYTES / FILLER_BYTES).try_for_each(|_| client.run(&write).ok().map(drop))
}

/// Only the filler has a TTL, so only it can be evicted. The workload's writes may get `-OOM` meanwhile.
fn evict(on: &Deployment, master: usize) -> Option<()> {
    let _maxmemory = on.maxmemory.lock();
    let info = on.ask(master, "INFO")?;
    let [used, not_counted, evicted] = ["used_memory", "mem_not_counted_for_evict", "evicted_keys"]
        .map(|field| info.info_field(field).unwrap().parse::<usize>().unwrap());
    let limit = used.saturating_sub(not_counted) + EVICTION_HEADROOM_BYTES;
    on.ask(master, request!["CONFIG", "SET", "maxmemory", limit]);
    // The names are new, or the writes would replace earlier filler and need no memory.
    let first = on.workload.history.lock().writes.len() * 100;
    for number in first..first + 3 * EVICTION_HEADROOM_BYTES / FILLER_BYTES {
        on.ask(master, filler(on, number));
    }
    on.insist(master, "CONFIG SET maxmemory 0");
    (on.count(master, "evicted_keys")? > evicted as u64).then_some(())
}

/// It soon expires, which keeps the data small and adds expiry to the mix.
fn filler(on: &Deployment, number: usize) -> Request {
    request!["SET", on.filler_key(number), "x".repeat(FILLER_BYTES), "EX", 3]
}

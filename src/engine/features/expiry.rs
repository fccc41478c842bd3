//! Active expiry: deletes keys and hash fields whose TTL has run out, in short steps.

use std::time::Instant;

use super::{after_command, diagnostics};
use crate::engine::context::Shard;
use crate::engine::mesh::tasks::TICK;
use crate::store::Db;

/// A step of active expiry looks at about this many keys, in a few hundred microseconds.
const SWEEP_EFFORT: usize = 2048;

/// A step of active expiry. Steps that find little to delete take a small share of the core.
pub(crate) fn sweep(shard: &mut Shard, db: &mut Db) {
    let expired = |db: &Db| db.counters.expired + db.expired_fields.total;
    let (started, expired_before) = (Instant::now(), expired(db));
    db.on_expiry = shard.view.on_expiry;
    let status = &shard.view.status;
    let goes_on = if status.is_replica {
        let may_delete = !status.expires_only_lazily && !status.is_loading && status.pauses.is_empty();
        may_delete && db.sweep_local_ttls(shard.id, SWEEP_EFFORT)
    } else {
        db.forget_local_ttls(shard.id);
        !status.expires_only_lazily && db.sweep_expired(shard.id, SWEEP_EFFORT)
    };
    let is_fruitful = expired(db) - expired_before > SWEEP_EFFORT as u64 / 64;
    let rest_factor = if is_fruitful { 2 } else { 20 } / shard.view.config.active_expire_effort;
    let took = started.elapsed();
    shard.stats.expiry_micros.add(took.as_micros() as u64);
    diagnostics::note_latency(shard, "expire-cycle", took);
    shard.tasks.sweep_at(if goes_on { Instant::now() + took * rest_factor } else { started + TICK });
    after_command::after_command(shard, db);
}

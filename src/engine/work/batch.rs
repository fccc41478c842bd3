//! Runs a batch of work on the keyspaces that a core holds.

use super::notify;
use super::tickets;
use crate::engine::context::Shard;
use crate::replication::LogTicket;
use crate::runtime::clock;
use crate::store::{Db, Keyspace, ShardSet};

/// Runs `work` with this shard's own keyspace held, which must not be out on loan.
pub(crate) fn with_home(
    shard: &mut Shard,
    db: &mut Db,
    ticket: Option<LogTicket>,
    work: impl FnOnce(&mut Shard, &mut Db),
) {
    db.hold(shard.mesh.home.take().expect("the keyspace is at home"));
    with_held(shard, db, ticket, work);
    shard.mesh.home = db.release(shard.id);
}

/// Runs `work` on the keyspaces in `db`, and then hands its effects to the log and its statistics to the node. Only
/// forwarded requests come with a `ticket`.
pub(crate) fn with_held(
    shard: &mut Shard,
    db: &mut Db,
    ticket: Option<LogTicket>,
    work: impl FnOnce(&mut Shard, &mut Db),
) {
    shard.renew_view(db);
    shard.mesh.held = db.held();
    db.hidden.clone_from(&shard.view.hidden);
    db.now = clock::unix_ms();
    let outer = tickets::begin_batch(shard, db, ticket);
    work(shard, db);
    shard.mesh.held = ShardSet::EMPTY;
    notify::send_broadcasts(shard);
    // Before the effects, so that whoever sees the log's new end finds the statistics that go with it.
    publish_stats(shard, db);
    tickets::end_batch(shard, db, outer);
}

/// Publishes a job's statistics before it tells another thread that it is done, since it may have moved keys without
/// any command.
pub(crate) fn publish_job(shard: &Shard, db: &mut Db) {
    db.keyspaces().for_each(Keyspace::publish_sizes);
    publish_stats(shard, db);
}

/// Makes what the commands so far have done visible in the node's statistics.
pub(crate) fn publish_stats(shard: &Shard, db: &mut Db) {
    let counters = std::mem::take(&mut db.counters);
    shard.stats.hits.add(counters.hits);
    shard.stats.misses.add(counters.misses);
    if counters.changes + counters.expired + db.expired_fields.total > 0 {
        let fields = std::mem::take(&mut db.expired_fields);
        shard.stats.expired_fields.add(fields.total);
        shard.stats.actively_expired_fields.add(fields.active);
        shard.stats.expired.add(counters.expired);
        shard.stats.changes.add(counters.changes);
        db.keyspaces().for_each(Keyspace::publish_sizes);
    }
}

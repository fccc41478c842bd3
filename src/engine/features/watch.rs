//! Ends a session's `WATCH` and its transaction.

use std::sync::Arc;

use crate::base::slot::Slot;
use crate::engine::connection::session::Session;
use crate::engine::connection::transaction::Watch;
use crate::engine::context::Shard;
use crate::engine::work::loans;
use crate::store::Db;

pub(crate) fn unwatch_all(watch: &mut Watch, shard: &mut Shard, db: &mut Db) {
    if watch.key_count() == 0 {
        return;
    }
    for (index, key, flag) in watch.take() {
        let slot = Slot::of(&key);
        loans::at_slot(shard, db, slot, move |_, db| {
            db.keyspace_mut(slot).watchers.remove(index, &key, |listed| Arc::ptr_eq(listed, &flag));
        });
    }
}

pub(crate) fn discard_transaction(session: &mut Session, shard: &mut Shard, db: &mut Db) {
    session.transaction = None;
    unwatch_all(&mut session.watch, shard, db);
}

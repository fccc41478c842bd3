//! Borrows other shards' keyspaces for work that spans them.
//!
//! A request for a loan enters all its shards' orders in one step, and each lends its keyspace when it gets there.
//! As all shards agree on the order, the earliest loan can always be completed, so loans cannot deadlock.

use crate::base::slot::Slot;
use crate::engine::context::{Job, Shard};
use crate::engine::mesh::message::{Message, Ordered};
use crate::store::{Db, Keyspace, ShardId};

/// Runs `job` with a slot's keyspace held: at once if it is, or else on the core that has it.
pub(crate) fn at_slot(
    shard: &mut Shard,
    db: &mut Db,
    slot: Slot,
    job: impl FnOnce(&mut Shard, &mut Db) + Send + 'static,
) {
    if db.held().contains(db.placement.owner(slot)) {
        job(shard, db);
    } else {
        send_slot_job(shard, slot, Box::new(job));
    }
}

pub(crate) fn send_slot_job(shard: &mut Shard, slot: Slot, job: Job) {
    let inbox = &shard.node.shards[shard.view.placement.owner(slot).index()].inbox;
    inbox.send(Message::Ordered(Ordered::AtSlot(slot, job)));
}

/// Sends back what loans have gathered that wait for a script which has run too long, so that those shards can go on.
#[inline]
pub(crate) fn give_up_blocked_loans(shard: &mut Shard) {
    if !shard.view.status.busy.is_empty() {
        let gathered = shard.mesh.loans.defer(shard.is_loan_blocked());
        gathered.into_iter().for_each(|keyspace| give_back(shard, keyspace));
    }
}

pub(crate) fn take_lent(shard: &mut Shard, loan: u64, keyspace: Box<Keyspace>) {
    if let Some(unwanted) = shard.mesh.loans.receive(loan, keyspace) {
        give_back(shard, unwanted);
    }
}

pub(crate) fn give_back(shard: &mut Shard, keyspace: Box<Keyspace>) {
    if keyspace.shard == shard.id {
        shard.mesh.home = Some(keyspace);
    } else {
        shard.node.shards[keyspace.shard.index()].inbox.send(Message::Returned(keyspace));
    }
}

pub(crate) fn lend(shard: &mut Shard, borrower: ShardId, loan: u64) {
    let keyspace = shard.mesh.home.take().expect("ordered work waits for the keyspace to be at home");
    if borrower == shard.id {
        take_lent(shard, loan, keyspace);
    } else {
        shard.node.shards[borrower.index()].inbox.send(Message::Lent { loan, keyspace });
    }
}

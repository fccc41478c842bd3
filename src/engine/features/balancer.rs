//! Moves slots between this node's cores: when an operator asks, and to keep the cores evenly loaded.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use crate::base::slot::Slot;
use crate::cluster::SlotSet;
use crate::engine::context::{Node, Shard};
use crate::engine::state::balancer::{PERIOD, SAMPLE_EVERY};
use crate::engine::work::{barrier, batch};
use crate::store::{ShardId, balance};

/// Skew must last this many periods in a row before slots move, and again after they have.
const SKEWED_PERIODS: u32 = 3;
/// So many slots change hands in one pause, which keeps it short.
const SLOTS_PER_PAUSE: usize = 512;
/// No slots move while a core takes longer than this to answer, since it would keep the others paused.
const PROMPT: Duration = Duration::from_millis(50);

#[inline]
pub(crate) fn sample_load(shard: &mut Shard, slot: impl FnOnce() -> Option<Slot>) {
    shard.meter.unsampled += 1;
    if shard.meter.unsampled == SAMPLE_EVERY {
        shard.meter.unsampled = 0;
        if let Some(slot) = slot() {
            shard.node.balancer.sample(slot);
        }
    }
}

/// The slots whose keys this node holds.
pub(crate) fn served_slots(node: &Node) -> SlotSet {
    match node.published.routes.topology() {
        Some(topology) => topology.my_master().unwrap_or(topology.myself()).slots.clone(),
        None => Slot::all().collect(),
    }
}

/// Hands slots to other cores, after any snapshot under way. It blocks, so it is not for the cores.
pub(crate) fn relocate(node: &'static Node, moves: &[(Slot, ShardId)]) {
    for moves in moves.chunks(SLOTS_PER_PAUSE).map(<[_]>::to_vec) {
        let _no_snapshot = node.persistence.hold_off_snapshots();
        while try_to_relocate(node, moves.clone()).is_none() {
            // A barrier behind a script that may never end must not keep requests for keys waiting.
            node.update_status(|status| status.is_relocating = false);
            while !node.status().busy.is_empty() {
                std::thread::sleep(PROMPT);
            }
        }
    }
}

fn try_to_relocate(node: &'static Node, moves: Vec<(Slot, ShardId)>) -> Option<()> {
    // Requests routed by the old placement all run before the barrier, and no more are routed until after.
    node.update_status(|status| status.is_relocating = true);
    barrier::with_all_shards_unless_busy(node, move |shard, db| {
        db.relocate(&moves);
        node.published.placement.set(db.placement.clone());
        node.update_status(|status| status.is_relocating = false);
        shard.renew_view(db);
        shard.stats.slots_moved.add(moves.len() as u64);
        batch::publish_job(shard, db);
    })
}

fn cores_answer_promptly(node: &Node) -> bool {
    let ((answer, answers), deadline) = (mpsc::channel(), Instant::now() + PROMPT);
    for shard in node.all_shards().iter() {
        let answer = answer.clone();
        node.post(shard, move |_, _| _ = answer.send(()));
    }
    node.shards
        .iter()
        .all(|_| answers.recv_timeout(deadline.saturating_duration_since(Instant::now())).is_ok())
}

/// Moves slots whenever the cores' loads are uneven. Runs for the life of the process, on a thread of its own.
pub(crate) fn keep_balanced(node: &'static Node) {
    let (mut counted, mut last_served, mut skewed_periods) = (SlotSet::default(), SlotSet::default(), 0);
    loop {
        std::thread::sleep(PERIOD);
        let served = served_slots(node);
        let slots = node.balancer.measure(&served);
        let is_settled = std::mem::replace(&mut last_served, served.clone()) == served;
        // Clients have been told which core's port has which slot, and no redirect would correct them.
        let is_fixed = node.shards.len() == 1 || !node.process.core_ports.is_empty();
        if !node.config().balance_cores || is_fixed || node.persistence.is_snapshotting() {
            continue;
        }
        let placement = node.published.placement.get();
        // Counts are evened only once after the slots change, so that they cannot undo what the load asks for.
        let evens_counts = is_settled && counted != served;
        let moves = if evens_counts {
            balance::by_count(&placement, &slots)
        } else {
            balance::by_load(&placement, &slots)
        };
        skewed_periods = if moves.is_empty() { 0 } else { skewed_periods + 1 };
        if !moves.is_empty() {
            if !evens_counts && skewed_periods < SKEWED_PERIODS || !cores_answer_promptly(node) {
                continue;
            }
            relocate(node, &moves);
            tracing::info!(
                "moved {} slot(s) between cores to even out their {}",
                moves.len(),
                if evens_counts { "slots" } else { "load" }
            );
            skewed_periods = 0;
        }
        if evens_counts {
            counted = served;
        }
    }
}

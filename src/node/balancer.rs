//! Moves slots between this node's cores: when an operator asks, and to keep the cores evenly loaded.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Node, Shard};
use crate::cluster::SlotSet;
use crate::slot::Slot;
use crate::store::ShardId;
use crate::store::balance::{self, SlotLoad};

/// One request in so many is counted. A prime, so that no pipeline's rhythm hides a slot.
const SAMPLE_EVERY: u32 = 61;
const PERIOD: Duration = Duration::from_secs(1);
/// What is left of a sample after each period.
const DECAY: f32 = 0.75;
const NEGLIGIBLE: f32 = 0.01;
/// Skew must last this many periods in a row before slots move, and again after they have.
const PATIENCE_PERIODS: u32 = 3;
/// So many slots change hands in one pause, which keeps it short.
const SLOTS_PER_PAUSE: usize = 512;
/// A core that takes longer than this to answer would keep the others paused.
const PROMPT: Duration = Duration::from_millis(50);

pub struct Balancer {
    samples: Box<[AtomicU32]>,
    /// For each slot, its samples with the older ones fading.
    loads: Mutex<Vec<f32>>,
    /// The slots that an operator has placed.
    pub fixed: Mutex<SlotSet>,
}

impl Default for Balancer {
    fn default() -> Balancer {
        let samples = Slot::all().map(|_| AtomicU32::new(0)).collect();
        Balancer { samples, loads: Mutex::new(vec![0.0; Slot::COUNT]), fixed: Mutex::default() }
    }
}

impl Balancer {
    /// An estimate of the recent requests a second for these slots.
    pub fn request_rate(&self, slots: &SlotSet) -> u64 {
        let loads = self.loads.lock();
        let samples: f32 = slots.iter().map(|slot| loads[slot.index()]).sum();
        (samples * (1.0 - DECAY) * SAMPLE_EVERY as f32 / PERIOD.as_secs_f32()) as u64
    }

    /// Takes in the samples of one period.
    fn measure(&self, served: &SlotSet) -> Vec<SlotLoad> {
        let (mut loads, fixed) = (self.loads.lock(), self.fixed.lock());
        for (load, samples) in loads.iter_mut().zip(&self.samples) {
            let remainder = if *load < NEGLIGIBLE { 0.0 } else { *load * DECAY };
            *load = remainder + samples.swap(0, Relaxed) as f32;
        }
        served
            .iter()
            .map(|slot| SlotLoad { slot, load: loads[slot.index()], is_fixed: fixed.contains(slot) })
            .collect()
    }
}

impl Shard {
    #[inline]
    pub(super) fn sample_load(&mut self, slot: impl FnOnce() -> Option<Slot>) {
        self.unsampled += 1;
        if self.unsampled == SAMPLE_EVERY {
            self.unsampled = 0;
            if let Some(slot) = slot() {
                self.node.balancer.samples[slot.index()].fetch_add(1, Relaxed);
            }
        }
    }
}

impl Node {
    /// The slots whose keys this node holds.
    pub fn served_slots(&self) -> SlotSet {
        match self.routes.topology() {
            Some(topology) => topology.my_master().unwrap_or(topology.myself()).slots.clone(),
            None => Slot::all().collect(),
        }
    }

    /// Hands slots to other cores, after any snapshot under way. It blocks, so it is not for the cores.
    pub fn relocate(&'static self, moves: &[(Slot, ShardId)]) {
        for moves in moves.chunks(SLOTS_PER_PAUSE).map(<[_]>::to_vec) {
            let _no_snapshot = self.persistence.hold_off_snapshots();
            while self.try_to_relocate(moves.clone()).is_none() {
                // Requests for keys must not wait with it for a script that may never end.
                self.update_status(|status| status.is_relocating = false);
                while !self.status().busy.is_empty() {
                    std::thread::sleep(PROMPT);
                }
            }
        }
    }

    fn try_to_relocate(&'static self, moves: Vec<(Slot, ShardId)>) -> Option<()> {
        // Requests routed by the old placement all run before the barrier, and no more are routed until after.
        self.update_status(|status| status.is_relocating = true);
        self.with_all_shards_unless_busy(move |shard, db| {
            db.relocate(&moves);
            self.placement.set(db.placement.clone());
            self.update_status(|status| status.is_relocating = false);
            shard.renew_view(db);
            shard.stats.slots_moved.add(moves.len() as u64);
            shard.publish_job(db);
        })
    }

    fn cores_answer_promptly(&self) -> bool {
        let ((answer, answers), deadline) = (mpsc::channel(), Instant::now() + PROMPT);
        for shard in self.all_shards().iter() {
            let answer = answer.clone();
            self.post(shard, move |_, _| _ = answer.send(()));
        }
        self.shards
            .iter()
            .all(|_| answers.recv_timeout(deadline.saturating_duration_since(Instant::now())).is_ok())
    }
}

/// Runs for the life of the process, on a thread of its own.
pub(super) fn keep_balanced(node: &'static Node) {
    let (mut counted, mut last_served, mut skewed_periods) = (SlotSet::default(), SlotSet::default(), 0);
    loop {
        std::thread::sleep(PERIOD);
        let served = node.served_slots();
        let slots = node.balancer.measure(&served);
        let is_settled = std::mem::replace(&mut last_served, served.clone()) == served;
        // Clients have been told which core's port has which slot, and no redirect would correct them.
        let is_fixed = node.shards.len() == 1 || !node.core_ports.is_empty();
        if !node.config().balance_cores || is_fixed || node.persistence.is_snapshotting() {
            continue;
        }
        let placement = node.placement.get();
        // Counts are evened only once after the slots change, so that they cannot undo what the load asks for.
        let evens_counts = is_settled && counted != served;
        let moves = if evens_counts {
            balance::by_count(&placement, &slots)
        } else {
            balance::by_load(&placement, &slots)
        };
        skewed_periods = if moves.is_empty() { 0 } else { skewed_periods + 1 };
        if !moves.is_empty() {
            if !evens_counts && skewed_periods < PATIENCE_PERIODS || !node.cores_answer_promptly() {
                continue;
            }
            node.relocate(&moves);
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

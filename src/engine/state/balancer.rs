//! The recent load on each slot, by which slots are placed on the node's cores.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use crate::base::slot::Slot;
use crate::cluster::SlotSet;
use crate::store::balance::SlotLoad;

/// One request in so many is counted. A prime, so that no pipeline's rhythm hides a slot.
pub(crate) const SAMPLE_EVERY: u32 = 61;
pub(crate) const PERIOD: Duration = Duration::from_secs(1);
/// The fraction of a slot's load that is left after each period.
const DECAY: f32 = 0.75;
const NEGLIGIBLE: f32 = 0.01;

pub struct Balancer {
    samples: Box<[AtomicU32]>,
    /// For each slot, its samples with the older ones fading.
    loads: Mutex<Vec<f32>>,
    fixed: Mutex<SlotSet>,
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
    pub(crate) fn measure(&self, served: &SlotSet) -> Vec<SlotLoad> {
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

    pub fn sample(&self, slot: Slot) {
        self.samples[slot.index()].fetch_add(1, Relaxed);
    }

    /// The slots that an operator has placed.
    pub fn fixed(&self) -> MutexGuard<'_, SlotSet> {
        self.fixed.lock()
    }
}

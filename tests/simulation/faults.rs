//! Random faults, and the healing of all of them.

use crate::world::{Conditions, Millis, Pid, World};

impl<M> World<M> {
    /// Breaks or mends one thing, and says what. `timeout` is the protocol's own, and scales delays.
    pub fn random_fault(&mut self, timeout: Millis) -> String {
        let pids = self.pids();
        let (pid, other) = (self.rng.usize(pids.clone()), self.rng.usize(pids.clone()));
        match self.rng.u8(..16) {
            0..=2 => {
                let silently = self.rng.bool();
                self.crash(pid, silently);
                format!("crash {pid}")
            }
            3 | 4 => {
                self.crash(pid, false);
                self.restart(pid);
                format!("crash and restart {pid}")
            }
            5 => {
                self.pause(pid);
                format!("pause {pid}")
            }
            6 => {
                let group: Vec<Pid> = pids.filter(|&each| each == pid || self.rng.u8(..4) == 0).collect();
                self.isolate(&group);
                format!("isolate {group:?}")
            }
            7 => {
                self.cut(pid, other);
                format!("cut {pid} to {other}")
            }
            8 => {
                let deaf = self.rng.bool();
                pids.for_each(|each| if deaf { self.cut(each, pid) } else { self.cut(pid, each) });
                format!("cut all {} {pid}", if deaf { "to" } else { "from" })
            }
            9 => {
                let (monotonic, wall) = (self.rng.u64(..2 * timeout), self.rng.i64(-100_000..100_000));
                self.jump_clocks(pid, monotonic, wall);
                format!("jump the clocks of {pid} by {monotonic} and {wall}")
            }
            10 => {
                self.conditions = Conditions {
                    latency: 1..=self.rng.u64(2..=timeout / 3),
                    loss: self.rng.f64() * 0.1,
                    sync_time: 1..=self.rng.u64(2..=timeout / 3),
                };
                format!("{:?}", self.conditions)
            }
            11 | 12 => {
                self.mend_cuts();
                "mend cuts".to_owned()
            }
            _ => {
                self.revive_all();
                "revive all".to_owned()
            }
        }
    }

    /// Ends every fault. Clocks stay as wrong as they are.
    pub fn heal(&mut self) {
        self.conditions = Conditions::CALM;
        self.mend_cuts();
        self.revive_all();
    }

    fn revive_all(&mut self) {
        for pid in self.pids() {
            self.resume(pid);
            self.restart(pid);
        }
    }
}

//! Starts background threads where they do not compete with a shard for its core.

use std::io;
use std::sync::OnceLock;
use std::thread::{self, JoinHandle};

use rustix::thread::{CpuSet, sched_setaffinity};

static BACKGROUND_CPUS: OnceLock<Vec<usize>> = OnceLock::new();

/// Names the CPUs for background threads. Called once, at start-up.
pub fn reserve_cpus(cpus: Vec<usize>) {
    let _ = BACKGROUND_CPUS.set(cpus);
}

/// Starts a thread that does not inherit the pinning of the shard that starts it.
pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    thread::Builder::new().name(name.into()).spawn(|| {
        if let Some(cpus) = BACKGROUND_CPUS.get() {
            run_on(cpus);
        }
        work()
    })
}

fn run_on(cpus: &[usize]) {
    let mut set = CpuSet::new();
    cpus.iter().filter(|&&cpu| cpu < CpuSet::MAX_CPU).for_each(|&cpu| set.set(cpu));
    // If this is refused the thread stays where it is, which is slower but right.
    let _ = sched_setaffinity(None, &set);
}

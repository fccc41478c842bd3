//! What the system allows the process, and what it has used: descriptors and CPU time.

use std::io;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Descriptors set aside for files, listeners, the metrics port and links to other nodes. `runtime::descriptors`
/// keeps connections from taking the last of them.
const RESERVED: usize = 64;
/// Each core has this many for its rings, timers and wake-ups.
const RESERVED_PER_CORE: usize = 10;

/// Raises the limit on open descriptors as far as is allowed, and returns how many of `clients` then fit.
pub fn raise_open_file_limit(clients: usize, shards: usize) -> io::Result<usize> {
    let reserved = RESERVED + RESERVED_PER_CORE * (shards + 1);
    let limit = getrlimit(Resource::Nofile);
    let [soft, hard] = [limit.current, limit.maximum].map(|count| count.unwrap_or(u64::MAX));
    let is_granted = |&count: &u64| {
        setrlimit(Resource::Nofile, Rlimit { current: Some(count), maximum: Some(count) }).is_ok()
    };
    // Only a privileged process gets more than the hard limit.
    let wishes = [hard.max((clients + reserved) as u64), hard];
    let granted = wishes.into_iter().find(is_granted).unwrap_or(soft) as usize;
    match granted.saturating_sub(reserved) {
        0 => Err(io::Error::other(format!(
            "the limit of {granted} open files leaves none for clients; raise it above {reserved} with ulimit -n"
        ))),
        available => Ok(available.min(clients)),
    }
}

/// CPU time in the kernel and outside it: of this process, or of the children it has waited for.
pub fn cpu_time(of_children: bool) -> [Duration; 2] {
    // SAFETY: an all-zero `rusage` is valid, and the pointer is to it.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(if of_children { libc::RUSAGE_CHILDREN } else { libc::RUSAGE_SELF }, &mut usage);
        usage
    };
    [usage.ru_stime, usage.ru_utime].map(|time| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000))
}

/// One thread's CPU time, which any thread may read.
#[derive(Clone, Copy)]
pub struct ThreadClock(libc::clockid_t);

impl ThreadClock {
    pub fn of_this_thread() -> Option<ThreadClock> {
        let mut id = 0;
        // SAFETY: the thread is alive, and the pointer is to a live id.
        (unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut id) } == 0)
            .then_some(ThreadClock(id))
    }

    pub fn read(self) -> Duration {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the pointer is to a live `timespec`.
        unsafe { libc::clock_gettime(self.0, &mut time) };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }
}

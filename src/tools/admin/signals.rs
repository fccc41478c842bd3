//! Stopping at a safe point on Ctrl-C, and the signals that a supervisor sends.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};

use super::error::{Error, Result};

static STOP_REQUESTED: AtomicBool = AtomicBool::new(false);

/// From now on the first SIGINT or SIGTERM is only noted. A second one ends the process.
pub fn catch_stop_requests() {
    extern "C" fn note(_signal: libc::c_int) {
        STOP_REQUESTED.store(true, Relaxed);
    }
    for signal in [libc::SIGINT, libc::SIGTERM] {
        // SAFETY: an all-zero sigaction is valid, and the handler only stores to an atomic.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = note as extern "C" fn(libc::c_int) as usize;
            action.sa_flags = libc::SA_RESETHAND | libc::SA_RESTART;
            libc::sigaction(signal, &action, std::ptr::null_mut());
        }
    }
}

/// Fails once a stop has been requested.
pub fn checkpoint() -> Result {
    if STOP_REQUESTED.load(Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
}

/// Starts a child that the terminal's Ctrl-C does not reach, and that gets SIGTERM if the calling thread dies.
pub fn spawn_supervised(command: &mut Command) -> io::Result<Child> {
    // SAFETY: between fork and exec the closure makes one system call and touches no memory.
    unsafe {
        command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?));
    }
    command.process_group(0).spawn()
}

/// Sends SIGTERM, unless the child has ended.
pub fn terminate(child: &mut Child) {
    if let Ok(None) = child.try_wait() {
        // A child that has not been reaped still has its id.
        let _ = kill_process(Pid::from_child(child), Signal::TERM);
    }
}

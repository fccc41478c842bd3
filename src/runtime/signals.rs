//! Takes the signals that ask the process to stop, as plain return values.

fn stop_signals() -> libc::sigset_t {
    // SAFETY: the set is initialised by `sigemptyset` before anything reads it.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigemptyset(&mut set);
        libc::sigaddset(&mut set, libc::SIGINT);
        libc::sigaddset(&mut set, libc::SIGTERM);
        set
    }
}

/// Keeps SIGINT and SIGTERM for [`wait`]. Call it before starting any thread, so that all inherit it.
pub fn hold() {
    // SAFETY: the set is valid, and ignoring a signal installs no code.
    unsafe {
        libc::pthread_sigmask(libc::SIG_BLOCK, &stop_signals(), std::ptr::null_mut());
        // A closed terminal or a file size limit is no reason to lose the data in memory.
        libc::signal(libc::SIGHUP, libc::SIG_IGN);
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
    }
}

/// Undoes [`hold`] for a program that is about to be started, which would otherwise inherit it.
pub fn release_in_child(command: &mut std::process::Command) {
    // SAFETY: the closure runs between fork and exec, and makes only calls that are allowed there.
    unsafe {
        std::os::unix::process::CommandExt::pre_exec(command, || {
            libc::sigprocmask(libc::SIG_UNBLOCK, &stop_signals(), std::ptr::null_mut());
            libc::signal(libc::SIGHUP, libc::SIG_DFL);
            libc::signal(libc::SIGXFSZ, libc::SIG_DFL);
            Ok(())
        });
    }
}

/// Blocks until a stop signal arrives, and returns its name.
pub fn wait() -> &'static str {
    let mut signal = 0;
    // SAFETY: both pointers are to live values.
    while unsafe { libc::sigwait(&stop_signals(), &mut signal) } != 0 {}
    if signal == libc::SIGINT { "SIGINT" } else { "SIGTERM" }
}

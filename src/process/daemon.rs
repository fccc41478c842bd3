//! `daemonize yes`: leaving the terminal, with an exit status that tells whether start-up succeeded.

use std::fs::File;
use std::io::{self, PipeWriter, Read};

use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};

/// Returns only in the daemon. The parent exits with success once something is written to the pipe,
/// and with failure if it is closed first.
pub fn fork() -> io::Result<PipeWriter> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: no other thread has been started, so the child's copy of the process is consistent.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            // This cannot fail in a new child.
            let _ = rustix::process::setsid();
            Ok(writer)
        }
        _ => {
            drop(writer);
            std::process::exit(if reader.read_exact(&mut [0]).is_ok() { 0 } else { 1 })
        }
    }
}

pub fn close_standard_streams() -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    dup2_stdin(&null)?;
    dup2_stdout(&null)?;
    dup2_stderr(&null)?;
    Ok(())
}

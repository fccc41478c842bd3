//! Keeps connections from taking the descriptors that the node's files need.
//!
//! The kernel gives out the lowest free number. So as long as no connection is allowed to keep one of the highest
//! numbers, those stay free, whatever else has been opened or inherited.

use std::io;
use std::os::fd::AsRawFd;

use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

/// No connection gets one of the last so many: they are for the AOF, snapshots, nodes.conf and the log file.
pub const KEPT_FOR_FILES: u64 = 16;
/// No client gets one of the last so many: the difference is for links to other nodes.
pub const KEPT_FROM_CLIENTS: u64 = 32;

/// Fails if the descriptor is among the last `kept` that the process may have.
pub fn check_spare(descriptor: &impl AsRawFd, kept: u64) -> io::Result<()> {
    let limit = getrlimit(Resource::Nofile).current;
    let is_spare = limit.is_none_or(|limit| descriptor.as_raw_fd() as u64 + kept < limit);
    if is_spare { Ok(()) } else { Err(Errno::MFILE.into()) }
}

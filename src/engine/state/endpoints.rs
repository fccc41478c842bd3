//! The addresses of a connection.

use std::net::SocketAddr;
use std::os::fd::RawFd;

/// The two ends of a connection. A Unix socket has no addresses.
#[derive(Clone, Copy, Debug)]
pub struct Endpoints {
    pub peer: Option<SocketAddr>,
    pub local: Option<SocketAddr>,
    /// The peer came by loopback or a Unix socket.
    pub is_local: bool,
    pub fd: RawFd,
}

//! Opens the listening sockets, and describes and tunes the accepted ones.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};

use socket2::{Domain, Socket, TcpKeepalive, Type};

use crate::config::Config;

/// The two ends of a connection. A Unix socket has no addresses.
#[derive(Clone, Copy, Debug)]
pub struct Endpoints {
    pub peer: Option<SocketAddr>,
    pub local: Option<SocketAddr>,
    pub fd: RawFd,
}

/// Listens on `port` of every `bind` address. `directive` names the port's setting, for the message.
pub fn listen(config: &Config, port: u16, directive: &str) -> Result<Vec<Socket>, String> {
    let mut listeners = Vec::new();
    for address in &config.bind {
        let error = match address.resolve(port).and_then(|address| open(address, config.tcp_backlog)) {
            Ok(listener) => {
                listeners.push(listener);
                continue;
            }
            Err(error) => error,
        };
        let remedy = match error.kind() {
            ErrorKind::AddrInUse => {
                format!("stop the program that uses it, or choose another with --{directive}")
            }
            ErrorKind::PermissionDenied => format!("choose a port from 1024 up with --{directive}"),
            _ if address.optional => continue,
            _ => "name an address of this host with --bind".into(),
        };
        return Err(format!("cannot listen on {} port {port}: {error}; {remedy}", address.host));
    }
    Ok(listeners)
}

fn open(address: SocketAddr, backlog: i32) -> io::Result<Socket> {
    let listener = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    listener.set_reuse_address(true)?;
    if address.is_ipv6() {
        listener.set_only_v6(true)?;
    }
    listener.bind(&address.into())?;
    listener.listen(backlog)?;
    Ok(listener)
}

/// Sets a new connection's options. One that fails concerns a Unix socket or a peer that has gone already.
pub fn prepare(socket: &Socket, config: &Config) -> Endpoints {
    let _ = socket.set_tcp_nodelay(true);
    if !config.tcp_keepalive.is_zero() {
        let interval = (config.tcp_keepalive / 3).max(std::time::Duration::from_secs(1));
        let keepalive =
            TcpKeepalive::new().with_time(config.tcp_keepalive).with_interval(interval).with_retries(3);
        let _ = socket.set_tcp_keepalive(&keepalive);
    }
    Endpoints {
        peer: socket.peer_addr().ok().and_then(|address| address.as_socket()),
        local: socket.local_addr().ok().and_then(|address| address.as_socket()),
        fd: socket.as_raw_fd(),
    }
}

//! Opens the listening sockets, and describes and tunes the accepted ones.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

use crate::config::Config;
use crate::engine::state::endpoints::Endpoints;
use crate::process::explain;
use crate::runtime::net::bind_when_free;

/// Removes a Unix socket's file when dropped.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// Listens on `port`, `tls-port` and `unixsocket`, where they are set.
pub fn listen_for_clients(config: &Config) -> Result<(Vec<Socket>, Option<SocketFile>), String> {
    let mut listeners = Vec::new();
    for (port, directive) in [(config.port, "port"), (config.tls_port, "tls-port")] {
        if port != 0 {
            listeners.extend(listen(config, port, directive)?);
        }
    }
    if let Some(path) = &config.unixsocket {
        let listener = open_unix(path, config);
        listeners.push(listener.map_err(|cause| explain("listen on unixsocket", path, cause).to_string())?);
    }
    if listeners.is_empty() {
        return Err("there is nowhere to listen; set port, and bind to an address of this host".into());
    }
    Ok((listeners, config.unixsocket.as_ref().map(|path| SocketFile(config.dir.join(path)))))
}

/// With `port-per-core`, each shard's port and its listeners.
pub fn listen_on_cores(config: &Config, shards: usize) -> Result<Vec<(u16, Vec<Socket>)>, String> {
    /// A port that the kernel found free on one address may be taken on another.
    const TRIES: usize = 4;
    if config.port_per_core && !config.cluster_enabled {
        return Err(
            "port-per-core needs cluster-enabled yes, since only cluster clients can find the ports".into()
        );
    }
    if config.port_per_core && config.port == 0 && !config.tls_cluster {
        return Err("port-per-core would open plain ports although port is 0; set tls-cluster yes".into());
    }
    let first = config.first_core_port;
    if config.port_per_core && first.checked_add(shards as u16 - 1).is_none() {
        return Err(format!("first-core-port {first} leaves no room for {shards} ports; choose a lower one"));
    }
    let listen_on_core = |shard: u16| {
        let port = if first == 0 { 0 } else { first + shard };
        let try_once = || listen(config, port, "first-core-port");
        let listeners = (1..TRIES)
            .filter(|_| port == 0)
            .fold(try_once(), |outcome, _| outcome.or_else(|_| try_once()))?;
        let port = listeners.first().and_then(port_of).ok_or("port-per-core needs an address to bind to")?;
        Ok((port, listeners))
    };
    (0..shards as u16).filter(|_| config.port_per_core).map(listen_on_core).collect()
}

pub fn port_of(socket: &Socket) -> Option<u16> {
    Some(socket.local_addr().ok()?.as_socket()?.port())
}

fn open_unix(path: &Path, config: &Config) -> io::Result<Socket> {
    // Only a socket that a dead server left behind is replaced.
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    if is_socket && UnixStream::connect(path).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    let listener = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    listener.bind(&SockAddr::unix(path)?)?;
    if config.unixsocketperm != 0 {
        fs::set_permissions(path, fs::Permissions::from_mode(config.unixsocketperm))?;
    }
    listener.listen(config.tcp_backlog)?;
    Ok(listener)
}

/// Listens on `port`, or with zero on one free port, of every `bind` address. `directive` names the port's
/// setting, for the message.
pub fn listen(config: &Config, mut port: u16, directive: &str) -> Result<Vec<Socket>, String> {
    let mut listeners = Vec::new();
    for address in &config.bind {
        let error = match address.resolve(port).and_then(|address| open(address, config.tcp_backlog)) {
            Ok(listener) => {
                port = port_of(&listener).unwrap_or(port);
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
    bind_when_free(|| listener.bind(&address.into()))?;
    listener.listen(backlog)?;
    Ok(listener)
}

/// Sets a new connection's options. One that fails concerns a Unix socket or a peer that has gone already.
pub fn prepare(socket: &Socket, config: &Config) -> Endpoints {
    let _ = socket.set_tcp_nodelay(true);
    if !config.tcp_keepalive.is_zero() {
        // The kernel refuses a longer keep-alive time.
        let time = config.tcp_keepalive.min(Duration::from_secs(32_767));
        let interval = (time / 3).max(Duration::from_secs(1));
        let keepalive = TcpKeepalive::new().with_time(time).with_interval(interval).with_retries(3);
        let _ = socket.set_tcp_keepalive(&keepalive);
    }
    let peer = socket.peer_addr().ok();
    let is_loopback = |address: SocketAddr| address.ip().to_canonical().is_loopback();
    Endpoints {
        is_local: peer
            .as_ref()
            .is_some_and(|peer| peer.is_unix() || peer.as_socket().is_some_and(is_loopback)),
        peer: peer.and_then(|address| address.as_socket()),
        local: socket.local_addr().ok().and_then(|address| address.as_socket()),
        fd: socket.as_raw_fd(),
    }
}

//! Binding ports, and sockets for the executor's tasks where they need options that glommio's constructors lack.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd};
use std::time::{Duration, Instant};

use futures_lite::AsyncWriteExt;
use glommio::net::{TcpListener, TcpStream};
use socket2::{Domain, SockRef, Socket, Type};

use super::descriptors;

const BIND_TIMEOUT: Duration = Duration::from_secs(2);

/// Repeats `bind` for a moment while the port is in use: a server that was just killed keeps its listeners until its
/// last thread has gone.
pub(crate) fn bind_when_free<T>(mut bind: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + BIND_TIMEOUT;
    loop {
        match bind() {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && Instant::now() <= deadline => {
                std::thread::sleep(Duration::from_millis(10));
            }
            outcome => return outcome,
        }
    }
}

/// Makes a listening socket this core's.
pub fn adopt_listener(listener: Socket) -> TcpListener {
    // SAFETY: the descriptor is a socket that nothing else owns.
    unsafe { TcpListener::from_raw_fd(listener.into_raw_fd()) }
}

/// Makes an accepted socket this core's.
pub(crate) fn adopt_stream(socket: Socket) -> TcpStream {
    // SAFETY: the descriptor is a socket that nothing else owns.
    unsafe { TcpStream::from_raw_fd(socket.into_raw_fd()) }
}

/// Connects from `source`, or from the address that the system picks.
pub async fn connect_from(source: Option<IpAddr>, to: SocketAddr) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(to), Type::STREAM, None)?;
    descriptors::check_spare(&socket, descriptors::KEPT_FOR_FILES)?;
    socket.set_nonblocking(true)?;
    // A port that this socket happens to get must not keep a server on this host from listening there.
    socket.set_reuse_address(true)?;
    if let Some(source) = source {
        socket.bind(&SocketAddr::new(source, 0).into())?;
    }
    match socket.connect(&to.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
        _ => {}
    }
    let mut stream = adopt_stream(socket);
    // An empty write waits for the connection, and reports its failure.
    let _empty = stream.write(&[]).await?;
    Ok(stream)
}

/// Reads or sets a stream's socket options.
pub fn with_options<R>(stream: &TcpStream, work: impl FnOnce(SockRef) -> R) -> R {
    // SAFETY: the stream keeps the descriptor open for as long as it is borrowed here.
    let fd = unsafe { BorrowedFd::borrow_raw(stream.as_raw_fd()) };
    work(SockRef::from(&fd))
}

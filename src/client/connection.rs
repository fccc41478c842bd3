//! A blocking connection to one server.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use super::{DecodeError, Decoder, Request, Value};
use crate::request;
use crate::tls::Connector;

/// A pipeline's replies are read after this many request bytes, so that neither side's buffers grow without bound.
const PIPELINE_WINDOW_BYTES: usize = 64 << 10;
const READ_BYTES: usize = 16 << 10;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Nothing was sent, so nothing was executed.
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error("no answer in time")]
    Timeout,
    #[error("the server closed the connection")]
    Closed,
    #[error("{0}")]
    Io(io::Error),
    #[error("the server does not speak RESP: {0}")]
    Protocol(#[from] DecodeError),
    /// An error reply where the caller needed success.
    #[error("{}", Value::Status(.0.clone()))]
    Refused(String),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Self::Timeout,
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => Self::Closed,
            _ => Self::Io(error),
        }
    }
}

/// How to connect.
#[derive(Clone)]
pub struct Options {
    /// The longest wait for a connection, and for any one read or write.
    pub timeout: Duration,
    pub user: Option<String>,
    pub password: Option<String>,
    /// Encrypts TCP connections. A Unix socket is never encrypted.
    pub tls: Option<Connector>,
}

impl Default for Options {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(10), user: None, password: None, tls: None }
    }
}

/// A transport that a [`Client`] can use.
pub trait Stream: Read + Write + Send {
    fn set_timeout(&self, timeout: Duration) -> io::Result<()>;
}

impl Stream for TcpStream {
    fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.set_read_timeout(Some(timeout))?;
        self.set_write_timeout(Some(timeout))
    }
}

impl Stream for rustls::StreamOwned<rustls::ClientConnection, TcpStream> {
    fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.sock.set_timeout(timeout)
    }
}

impl Stream for UnixStream {
    fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.set_read_timeout(Some(timeout))?;
        self.set_write_timeout(Some(timeout))
    }
}

/// A connection. After a failed [`Client::call`] a reply may still be on its way, so drop the client.
pub struct Client {
    stream: Box<dyn Stream>,
    decoder: Decoder,
}

impl Client {
    /// Connects to `host:port`, or to a Unix socket if `address` begins with a slash, and authenticates.
    pub fn connect(address: &str, options: &Options) -> Result<Self, Error> {
        if address.starts_with('/') {
            Self::over(UnixStream::connect(address).map_err(Error::Connect)?, options)
        } else {
            let socket = connect_tcp(address, options.timeout).map_err(Error::Connect)?;
            match &options.tls {
                Some(tls) => Self::over(tls.wrap(socket).map_err(Error::Connect)?, options),
                None => Self::over(socket, options),
            }
        }
    }

    /// Authenticates over a transport that is already open.
    pub fn over(stream: impl Stream + 'static, options: &Options) -> Result<Self, Error> {
        stream.set_timeout(options.timeout)?;
        let mut client = Self { stream: Box::new(stream), decoder: Decoder::default() };
        if let Some(password) = &options.password {
            client.run(&request!["AUTH"].args(&options.user).arg(password))?;
        }
        Ok(client)
    }

    pub fn set_timeout(&self, timeout: Duration) -> Result<(), Error> {
        Ok(self.stream.set_timeout(timeout)?)
    }

    /// Sends a request and returns its reply, which may be a [`Value::Error`].
    pub fn call(&mut self, request: &Request) -> Result<Value, Error> {
        self.send(request)?;
        self.receive()
    }

    /// Like [`Self::call`], but an error reply becomes [`Error::Refused`].
    pub fn run(&mut self, request: &Request) -> Result<Value, Error> {
        match self.call(request)? {
            Value::Error(message) => Err(Error::Refused(message)),
            reply => Ok(reply),
        }
    }

    /// Sends the requests without waiting for each reply, and returns one reply for each.
    pub fn pipeline(&mut self, requests: &[Request]) -> Result<Vec<Value>, Error> {
        let mut replies = Vec::with_capacity(requests.len());
        let mut wire = Vec::new();
        for (sent, request) in (1..).zip(requests) {
            request.encode(&mut wire);
            if wire.len() >= PIPELINE_WINDOW_BYTES || sent == requests.len() {
                self.send_bytes(&wire)?;
                wire.clear();
                while replies.len() < sent {
                    replies.push(self.receive()?);
                }
            }
        }
        Ok(replies)
    }

    pub fn send(&mut self, request: &Request) -> Result<(), Error> {
        let mut wire = Vec::new();
        request.encode(&mut wire);
        self.send_bytes(&wire)
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.stream.write_all(bytes)?;
        Ok(self.stream.flush()?)
    }

    /// Waits for the next reply or push. It can be called again after a timeout.
    pub fn receive(&mut self) -> Result<Value, Error> {
        loop {
            if let Some(reply) = self.decoder.next_reply()? {
                return Ok(reply);
            }
            let mut bytes = [0; READ_BYTES];
            match self.stream.read(&mut bytes) {
                Ok(0) => return Err(Error::Closed),
                Ok(length) => self.decoder.feed(&bytes[..length]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}

/// The raw bytes that follow the last reply received.
impl Read for Client {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.decoder.pending().is_empty() {
            return self.stream.read(out);
        }
        let length = self.decoder.pending().read(out)?;
        self.decoder.skip(length);
        Ok(length)
    }
}

/// Splits `host:port`. An IPv6 host may be in brackets or, as Redis prints it, bare.
pub fn split_address(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
    Some((host, port.parse().ok()?))
}

/// Spells an address as Redis does, so that equal addresses compare equal.
pub fn join_address(host: &str, port: u16) -> String {
    format!("{host}:{port}")
}

/// Connects to the first address of `host:port` that answers.
pub fn connect_tcp(address: &str, timeout: Duration) -> io::Result<TcpStream> {
    let address = split_address(address)
        .ok_or_else(|| io::Error::new(ErrorKind::InvalidInput, "an address must be HOST:PORT"))?;
    let mut failure = io::Error::new(ErrorKind::NotFound, "the host has no address");
    for candidate in address.to_socket_addrs()? {
        match TcpStream::connect_timeout(&candidate, timeout) {
            Ok(stream) => return stream.set_nodelay(true).map(|()| stream),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

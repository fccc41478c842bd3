//! The blocking connection on which a replica opens its link.

use std::io;
use std::io::Read;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use rustls::{ClientConnection, StreamOwned};

use crate::client::{Request, Stream};
use crate::engine::state::replication::Download;
use crate::tls;

/// While loading, a replica shows this often that it is alive.
const SIGN_OF_LIFE_PERIOD: Duration = Duration::from_millis(500);

pub(crate) struct Wire {
    pub transport: Transport,
    pub is_loading: bool,
    pub last_sign_of_life: Instant,
    pub download: &'static Download,
}

pub(crate) enum Transport {
    Plain(TcpStream),
    Encrypted(Box<StreamOwned<ClientConnection, TcpStream>>),
}

impl Transport {
    /// What a ring needs to go on with the connection. Text that is decrypted already is added to `unread`.
    pub fn into_parts(self, unread: &mut Vec<u8>) -> (TcpStream, Option<Box<tls::Session>>) {
        match self {
            Transport::Plain(socket) => (socket, None),
            Transport::Encrypted(stream) => {
                let (mut connection, socket) = stream.into_parts();
                // The read ends with "would block", having kept what there was.
                let _ = connection.reader().read_to_end(unread);
                (socket, Some(tls::Session::new(connection)))
            }
        }
    }

    fn stream(&mut self) -> &mut dyn Stream {
        match self {
            Transport::Plain(socket) => socket,
            Transport::Encrypted(stream) => &mut **stream,
        }
    }
}

impl Wire {
    pub fn send(&mut self, request: &Request) -> io::Result<()> {
        let mut bytes = Vec::new();
        request.encode(&mut bytes);
        self.write(&bytes)
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.transport.stream().write_all(bytes)?;
        self.transport.stream().flush()
    }
}

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.is_loading && self.last_sign_of_life.elapsed() > SIGN_OF_LIFE_PERIOD {
            self.last_sign_of_life = Instant::now();
            self.write(b"\n")?;
        }
        let len = self.transport.stream().read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => {
                io::Error::other("the master was silent for longer than repl-timeout")
            }
            _ => error,
        })?;
        self.download.count(len as u64, self.is_loading);
        Ok(len)
    }
}

//! A client's TLS session, without I/O: the data ring passes the socket's bytes through it.

use std::io::{self, ErrorKind, Read, Write};

use rustls::Connection;

use crate::resp::Reply;

/// A session keeps a plaintext buffer of up to this size between replies.
const KEPT_BYTES: usize = 16 * 1024;

pub struct Session {
    connection: Connection,
    /// Replies to encrypt, a piece at a time, so that a large one is never held twice.
    plain: Reply,
    encrypted: usize,
    has_input_ended: bool,
}

impl Session {
    pub fn new(connection: impl Into<Connection>) -> Box<Session> {
        let connection = connection.into();
        Box::new(Session { connection, plain: Reply::default(), encrypted: 0, has_input_ended: false })
    }

    /// The plaintext that these bytes complete. `None` once the peer has finished or broken the protocol.
    pub fn decrypt(&mut self, received: &[u8]) -> Option<Vec<u8>> {
        let mut plain = Vec::new();
        match self.decrypt_into(received, &mut plain) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Some(plain),
            Err(error) => tracing::debug!("closing a TLS connection: {error}"),
            Ok(()) => {}
        }
        self.end_input();
        (!plain.is_empty()).then_some(plain)
    }

    /// Succeeds only at the peer's orderly end.
    fn decrypt_into(&mut self, mut received: &[u8], plain: &mut Vec<u8>) -> io::Result<()> {
        loop {
            self.connection.read_tls(&mut received)?;
            self.connection.process_new_packets().map_err(io::Error::other)?;
            match self.connection.reader().read_to_end(plain) {
                Err(error) if error.kind() == ErrorKind::WouldBlock && !received.is_empty() => {}
                outcome => return outcome.map(drop),
            }
        }
    }

    pub fn end_input(&mut self) {
        self.has_input_ended = true;
    }

    /// Whether nothing can be sent until the peer has said more.
    pub fn awaits_handshake(&self) -> bool {
        self.connection.is_handshaking() && !self.has_input_ended
    }

    /// Takes all of `output` and leaves it empty, unless earlier output is still here.
    pub fn take(&mut self, output: &mut Reply) {
        if self.plain.is_empty() {
            self.plain.protocol = output.protocol;
            std::mem::swap(&mut self.plain, output);
        }
    }

    /// Plaintext that is still to leave.
    pub fn unsent(&self) -> usize {
        let is_hopeless = self.connection.is_handshaking() && self.has_input_ended;
        if is_hopeless { 0 } else { self.plain.len() - self.encrypted }
    }

    /// Appends the next records, about 64 KiB at most, to `records`.
    pub fn encrypt(&mut self, records: &mut Reply) {
        if !self.connection.is_handshaking() {
            let mut skipped = self.encrypted;
            for piece in self.plain.pieces() {
                let rest = &piece[skipped.min(piece.len())..];
                skipped -= piece.len() - rest.len();
                let written = self.connection.writer().write(rest).unwrap_or(0);
                self.encrypted += written;
                if written < rest.len() {
                    break;
                }
            }
            if self.encrypted == self.plain.len() {
                self.plain.clear(KEPT_BYTES);
                self.encrypted = 0;
            }
        }
        while self.connection.wants_write() && self.connection.write_tls(&mut Appender(records)).is_ok() {}
    }

    /// The record that tells the peer that nothing was cut off.
    pub fn farewell(&mut self) -> Vec<u8> {
        let mut record = Vec::new();
        self.connection.send_close_notify();
        let _ = self.connection.write_tls(&mut record);
        record
    }
}

struct Appender<'a>(&'a mut Reply);

impl Write for Appender<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.raw(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

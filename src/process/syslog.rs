//! Copies of log lines for the system's logger.

use std::io;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

use tracing::Level;

use crate::config::{Config, SyslogFacility};

pub const SYSTEM_SOCKET: &str = "/dev/log";

pub struct Syslog {
    socket: UnixDatagram,
    path: PathBuf,
    facility: u8,
    ident: String,
}

impl Syslog {
    pub fn new(path: PathBuf, config: &Config) -> io::Result<Syslog> {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        let facility = match config.syslog_facility {
            SyslogFacility::User => 1,
            local => 16 + local as u8 - SyslogFacility::Local0 as u8,
        };
        Ok(Syslog { socket, path, facility, ident: config.syslog_ident.clone() })
    }

    /// The line is lost if the logger is absent or behind.
    pub fn send(&self, level: Level, text: &str) {
        let severity = match level {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 5,
            Level::DEBUG => 6,
            Level::TRACE => 7,
        };
        let line =
            format!("<{}>{}[{}]: {text}", self.facility * 8 + severity, self.ident, std::process::id());
        let _ = self.socket.send_to(line.as_bytes(), &self.path);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_has_its_priority_and_ident() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("log");
        let logger = UnixDatagram::bind(&path).unwrap();
        let config = Config::from_text(b"syslog-facility local3\nsyslog-ident cache").unwrap();
        Syslog::new(path, &config).unwrap().send(Level::WARN, "hello");
        let mut line = [0; 100];
        let len = logger.recv(&mut line).unwrap();
        assert_eq!(&line[..len], format!("<156>cache[{}]: hello", std::process::id()).as_bytes());
    }
}

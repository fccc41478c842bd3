//! Ten thousand connections, each of which leaves the node something to clean up.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use socket2::SockRef;

use super::HOME;
use crate::monitoring::info_number;
use crate::support::*;

const SIZE: usize = 10_000;
/// Left for the tests that share this process.
const SPARE_DESCRIPTORS: usize = 2_000;
/// So many connect before any is waited for. They fit in the listener's backlog.
const WAVE: usize = 100;
/// The fields of `INFO` that count what the crowd is doing.
const TRACES: [&str; 4] = ["pubsub_channels", "blocked_clients", "watching_clients", "tracking_total_keys"];

pub struct Crowd(Vec<TcpStream>);

impl Crowd {
    pub fn gather(server: &Server, observer: &mut Connection, round: u64) -> Crowd {
        let size =
            SIZE.min(raise_descriptor_limit().saturating_sub(SPARE_DESCRIPTORS)).max(WAVE) / WAVE * WAVE;
        let mut streams = Vec::new();
        for first in (0..size).step_by(WAVE) {
            streams.extend((first..first + WAVE).map(|number| join(server, round, number)));
            for (number, mut stream) in streams.iter().enumerate().skip(first) {
                let expected = format!("$5\r\n{number:05}\r\n");
                let mut reply = vec![0; expected.len()];
                stream.read_exact(&mut reply).unwrap();
                assert_eq!(String::from_utf8_lossy(&reply), expected);
            }
        }
        for field in TRACES {
            wait_until(&format!("{field} counts the crowd"), || {
                info_number(observer, field) == (size / 10) as f64
            });
        }
        Crowd(streams)
    }

    pub fn disperse(self, observer: &mut Connection) {
        // Most are reset, as a connection closed in order keeps its port for a minute.
        for (_, stream) in self.0.iter().enumerate().filter(|(number, _)| !number.is_multiple_of(11)) {
            SockRef::from(stream).set_linger(Some(Duration::ZERO)).unwrap();
        }
        drop(self.0);
        for field in TRACES {
            wait_until(&format!("{field} is 0 again"), || observer.info(field) == "0");
        }
    }
}

fn join(server: &Server, round: u64, number: usize) -> TcpStream {
    let name = format!("{HOME}crowd:{round}:{number}");
    let then = match number % 10 {
        0 => format!("SUBSCRIBE {name}\r\n"),
        1 => format!("BLPOP {name} 10000\r\n"),
        2 => format!("WATCH {name}\r\nMULTI\r\nGET {name}\r\n"),
        3 => format!("CLIENT TRACKING ON\r\nGET {name}\r\n"),
        4 => "*2\r\n$4\r\nECHO\r\n$1000\r\nunfinished".to_owned(),
        _ => String::new(),
    };
    let mut stream = TcpStream::connect(server.address()).unwrap();
    stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    stream.write_all(format!("ECHO {number:05}\r\n{then}").as_bytes()).unwrap();
    stream
}

/// As far as the hard limit, which it returns.
fn raise_descriptor_limit() -> usize {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls are given a live `rlimit`.
    unsafe {
        assert_eq!(libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit), 0);
        limit.rlim_cur = limit.rlim_max;
        assert_eq!(libc::setrlimit(libc::RLIMIT_NOFILE, &limit), 0);
    }
    limit.rlim_max as usize
}

//! A closed-loop load that costs far less per request than a server does, so that the server stays the bottleneck.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::time::{Duration, Instant};

use ringshard::resp::write_command;

const KEY_DIGITS: usize = 12;

#[derive(Clone, Copy, PartialEq)]
pub enum Command {
    Get,
    Set,
}

#[derive(Clone, Copy)]
pub struct Load {
    pub command: Command,
    pub connections: usize,
    pub depth: usize,
    pub keys: u64,
    pub value_bytes: usize,
}

/// One pipeline of requests, whose keys are filled in before each sending, and the replies it must get.
struct Batch {
    requests: Vec<u8>,
    request_len: usize,
    digits_at: usize,
    replies: Vec<u8>,
}

impl Load {
    /// Sets each key.
    pub fn fill(self, address: &str) {
        let mut keys = (0..self.keys).cycle();
        let load = Load { command: Command::Set, depth: 64, ..self };
        load.drive(address, || keys.next().unwrap_or(0), |sent| sent < self.keys);
    }

    /// Asks for uniformly random keys for this long. Returns how many requests were answered, and in what time.
    pub fn run(self, address: &str, duration: Duration, seed: u64) -> (u64, Duration) {
        let (mut rng, started) = (fastrand::Rng::with_seed(seed), Instant::now());
        (self.drive(address, || rng.u64(..self.keys), |_| started.elapsed() < duration), started.elapsed())
    }

    fn drive(self, address: &str, mut next_key: impl FnMut() -> u64, goes_on: impl Fn(u64) -> bool) -> u64 {
        let (mut batch, poller) = (self.batch(), Poller::new());
        let mut connections = Vec::new();
        for index in 0..self.connections {
            let mut socket = TcpStream::connect(address).unwrap();
            socket.set_nodelay(true).unwrap();
            poller.watch(&socket, index);
            batch.send(&mut socket, &mut next_key);
            connections.push((socket, 0));
        }
        let (mut sent, mut busy) = ((self.connections * self.depth) as u64, self.connections);
        let mut buffer = vec![0; batch.replies.len()];
        while busy > 0 {
            let sends_more = goes_on(sent);
            poller.wait(|index| {
                let (socket, received) = &mut connections[index];
                let len = socket.read(&mut buffer[*received..]).unwrap();
                let part = *received..*received + len;
                assert!(len > 0 && buffer[part.clone()] == batch.replies[part.clone()], "a wrong reply");
                *received = part.end % batch.replies.len();
                if *received == 0 && sends_more {
                    batch.send(socket, &mut next_key);
                    sent += self.depth as u64;
                } else if *received == 0 {
                    busy -= 1;
                }
            });
        }
        sent
    }

    fn batch(self) -> Batch {
        let (key, value) = (format!("key:{}", "0".repeat(KEY_DIGITS)), "v".repeat(self.value_bytes));
        let mut request = Vec::new();
        let reply = match self.command {
            Command::Get => {
                write_command(&mut request, &["GET", &key]);
                format!("${}\r\n{value}\r\n", value.len())
            }
            Command::Set => {
                write_command(&mut request, &["SET", &key, &value]);
                "+OK\r\n".into()
            }
        };
        Batch {
            requests: request.repeat(self.depth),
            request_len: request.len(),
            digits_at: request.iter().position(|&byte| byte == b':').unwrap() + 1,
            replies: reply.repeat(self.depth).into(),
        }
    }
}

impl Batch {
    fn send(&mut self, socket: &mut TcpStream, mut next_key: impl FnMut() -> u64) {
        for request in self.requests.chunks_exact_mut(self.request_len) {
            let mut key = next_key();
            for digit in request[self.digits_at..][..KEY_DIGITS].iter_mut().rev() {
                *digit = b'0' + (key % 10) as u8;
                key /= 10;
            }
        }
        socket.write_all(&self.requests).unwrap();
    }
}

struct Poller(OwnedFd);

impl Poller {
    fn new() -> Poller {
        // SAFETY: the call takes no pointer.
        let fd = unsafe { libc::epoll_create1(libc::EPOLL_CLOEXEC) };
        assert!(fd >= 0);
        // SAFETY: the descriptor is new, so nothing else owns it.
        Poller(unsafe { OwnedFd::from_raw_fd(fd) })
    }

    fn watch(&self, socket: &TcpStream, index: usize) {
        let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: index as u64 };
        // SAFETY: the pointer is to a live event.
        let added = unsafe {
            libc::epoll_ctl(self.0.as_raw_fd(), libc::EPOLL_CTL_ADD, socket.as_raw_fd(), &mut event)
        };
        assert_eq!(added, 0);
    }

    fn wait(&self, mut readable: impl FnMut(usize)) {
        const PATIENCE_MS: i32 = 30_000;
        let mut events = [libc::epoll_event { events: 0, u64: 0 }; 128];
        // SAFETY: the array has as many events as is said.
        let count = unsafe {
            libc::epoll_wait(self.0.as_raw_fd(), events.as_mut_ptr(), events.len() as i32, PATIENCE_MS)
        };
        assert!(count != 0, "the server does not answer");
        events[..count.max(0) as usize].iter().for_each(|event| readable(event.u64 as usize));
    }
}

//! The loop that drives a load on one thread: issue what is due, enter the kernel once, take the replies.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::network::{Network, Node};
use super::replies::{Awaited, Detour, Nanos, Replies};
use super::requests::Requests;
use super::{Error, Length, Load, Report};
use crate::base::slot::Slot;
use crate::client::{self, Options, Redirect, RedirectKind, Value};
use crate::runtime::LoadRingError;

/// A timer may fire this late, so the last of the time before a request is due is always spun away.
const TIMER_SLACK: Nanos = 500_000;
/// How often an idle generator looks at its deadlines.
const LONGEST_WAIT: Nanos = 20_000_000;
/// A backlog is sent in parts, so that replies are timed in between.
const MOST_DUE_PER_TURN: usize = 256;

/// Lets other threads follow a run, and end it early.
#[derive(Default)]
pub struct Watch {
    pub answered: AtomicU64,
    pub stop: AtomicBool,
}

/// Connections to a server or cluster, over which loads can be run one after another.
pub struct Generator {
    network: Network,
    /// This generator makes the requests whose serial numbers leave the first as the remainder of the second.
    share: (u64, u64),
}

impl Generator {
    /// Opens `connections` to the server, or to each address that serves slots in its cluster.
    pub fn connect(address: &str, options: &Options, connections: usize) -> Result<Generator, Error> {
        Ok(Generator { network: Network::connect(address, options, connections.max(1))?, share: (0, 1) })
    }

    /// Makes this one of `count` generators that run a load between them.
    pub fn share(self, index: usize, count: usize) -> Generator {
        Generator { share: (index as u64, count as u64), ..self }
    }

    /// Returns when every request has its reply. After an error the generator is of no more use.
    pub fn run(&mut self, load: &Load, watch: &Watch) -> Result<Report, Error> {
        let requests = Requests::new(load);
        let mut replies = Replies::new(requests.value_reply(), nanos(self.network.options.timeout));
        replies.lines.resize_with(self.network.sockets(), Default::default);
        let (end, serials) = match load.length {
            Length::Time(time) => (nanos(time), u64::MAX),
            Length::Requests(count) => (Nanos::MAX, count),
        };
        let clients = self.network.clients;
        Run {
            network: &mut self.network,
            load,
            requests,
            replies,
            serial: self.share.0,
            stride: self.share.1,
            serials,
            end,
            interval: load.rate.map(|rate| 1e9 / rate),
            unanswered: vec![0; clients],
            all_unanswered: 0,
            ready: (0..clients).collect(),
            next_client: 0,
            started: Instant::now(),
        }
        .finish(watch)
    }
}

struct Run<'a> {
    network: &'a mut Network,
    load: &'a Load,
    requests: Requests,
    replies: Replies,
    /// The next request's.
    serial: u64,
    stride: u64,
    /// No request is made with a serial number from this on, nor one that is due from `end` on.
    serials: u64,
    end: Nanos,
    /// At a fixed rate, the nanoseconds from one serial number to the next.
    interval: Option<f64>,
    /// For each client.
    unanswered: Vec<usize>,
    all_unanswered: usize,
    /// In a closed loop, the clients that have all their replies.
    ready: Vec<usize>,
    /// At a fixed rate, the client whose turn it is.
    next_client: usize,
    started: Instant,
}

enum Failure {
    Ring(LoadRingError),
    Server(usize, &'static str),
}

impl From<LoadRingError> for Failure {
    fn from(error: LoadRingError) -> Failure {
        Failure::Ring(error)
    }
}

impl Run<'_> {
    fn finish(mut self, watch: &Watch) -> Result<Report, Error> {
        let (mut now, mut heard, mut idle) = (0, 0, 0);
        loop {
            if watch.stop.load(Relaxed) {
                self.end = self.end.min(now);
            }
            if self.all_unanswered == 0 {
                heard = now;
            }
            let next_due = self.issue(now);
            if self.all_unanswered == 0 && next_due.is_none() {
                break;
            }
            if !self.network.ring.has_work() {
                idle += self.wait(next_due).map_err(|error| self.network.explain(error))?;
            }
            self.network.ring.enter().map_err(|error| self.network.explain(error))?;
            now = self.clock();
            let awaited = self.all_unanswered;
            if self.receive(now)? {
                heard = now;
                watch.answered.fetch_add((awaited - self.all_unanswered) as u64, Relaxed);
            } else if awaited > 0 && now - heard > nanos(self.network.options.timeout) {
                let silent = self.replies.lines.iter().position(|line| !line.awaited.is_empty()).unwrap_or(0);
                let address = self.network.address_of(silent).into();
                return Err(Error::Server { address, cause: client::Error::Timeout });
            }
            while let Some(detour) = self.replies.detours.pop() {
                self.follow(detour)?;
            }
        }
        // The last request of a fixed rate stands for the interval after it too.
        let scheduled =
            self.interval.map_or(0, |interval| self.end.min((self.serial as f64 * interval) as Nanos));
        let (elapsed, busy) = (Duration::from_nanos(now.max(scheduled)), Duration::from_nanos(now - idle));
        Ok(Report { elapsed, busy, ..self.replies.report })
    }

    #[inline]
    fn clock(&self) -> Nanos {
        nanos(self.started.elapsed())
    }

    /// Makes the requests that may go now. Returns when the next is due, unless that depends on a reply.
    fn issue(&mut self, now: Nanos) -> Option<Nanos> {
        let Some(interval) = self.interval else {
            for index in 0..self.ready.len() {
                for _ in 0..self.load.depth {
                    if now < self.end && self.serial < self.serials {
                        self.issue_one(self.ready[index], now);
                    }
                }
            }
            self.ready.clear();
            return None;
        };
        for _ in 0..MOST_DUE_PER_TURN {
            let due = (self.serial as f64 * interval) as Nanos;
            if due >= self.end || self.serial >= self.serials {
                return None;
            }
            if due > now {
                return Some(due);
            }
            let clients = self.network.clients;
            if self.all_unanswered == clients * self.load.depth {
                return None;
            }
            while self.unanswered[self.next_client] == self.load.depth {
                self.next_client = (self.next_client + 1) % clients;
            }
            self.issue_one(self.next_client, due);
            self.next_client = (self.next_client + 1) % clients;
        }
        Some(now)
    }

    #[inline]
    fn issue_one(&mut self, client: usize, since: Nanos) {
        self.send(client, self.serial, since, None);
        self.serial += self.stride;
        self.unanswered[client] += 1;
        self.all_unanswered += 1;
    }

    #[inline]
    fn send(&mut self, client: usize, serial: u64, since: Nanos, node: Option<Node>) {
        let request = self.requests.make(serial);
        let node = node.unwrap_or_else(|| self.network.owner(request.key(), serial));
        let socket = self.network.socket(client, node);
        request.write(self.network.ring.output(socket));
        let awaited = Awaited { serial, since, stamp: request.stamp, expected: Some(request.expected()) };
        self.replies.lines[socket].awaited.push_back(awaited);
    }

    /// Waits for something to arrive or to fall due, and returns how long that took.
    fn wait(&mut self, next_due: Option<Nanos>) -> Result<Nanos, LoadRingError> {
        let began = self.clock();
        let (due, sleep_from) = (next_due.unwrap_or(Nanos::MAX), began.saturating_add(nanos(self.load.spin)));
        let until = due.min(began + LONGEST_WAIT);
        let wake_at = until.min(due.saturating_sub(TIMER_SLACK));
        let mut now = began;
        while now < until && !self.network.ring.has_work() {
            if (sleep_from..wake_at).contains(&now) {
                self.network.ring.sleep(Duration::from_nanos(wake_at - now))?;
            } else {
                std::hint::spin_loop();
            }
            now = self.clock();
        }
        Ok(now - began)
    }

    /// Says whether anything arrived.
    fn receive(&mut self, now: Nanos) -> Result<bool, Error> {
        let (clients, mut has_heard) = (self.network.clients, false);
        let outcome = self.network.ring.receive(|socket, bytes| {
            let settled =
                self.replies.take(socket, bytes, now).map_err(|fault| Failure::Server(socket, fault))?;
            let client = socket % clients;
            self.unanswered[client] -= settled;
            self.all_unanswered -= settled;
            if settled > 0 && self.unanswered[client] == 0 && self.interval.is_none() {
                self.ready.push(client);
            }
            has_heard = true;
            Ok(())
        });
        outcome.map(|()| has_heard).map_err(|failure| match failure {
            Failure::Ring(error) => self.network.explain(error),
            Failure::Server(socket, fault) => {
                Error::Protocol { address: self.network.address_of(socket).into(), fault }
            }
        })
    }

    /// Sends a request again where the cluster says. Its time runs on.
    fn follow(&mut self, Detour { socket, request, error }: Detour) -> Result<(), Error> {
        let client = socket % self.network.clients;
        self.replies.report.redirections += 1;
        let Some(redirect) = Redirect::parse(&Value::Error(error), self.network.address_of(socket)) else {
            self.send(client, request.serial, request.since, None);
            return Ok(());
        };
        let node = self.network.node_at(&redirect.address)?;
        self.replies.lines.resize_with(self.network.sockets(), Default::default);
        if redirect.kind == RedirectKind::Ask {
            let socket = self.network.socket(client, node);
            self.network.ring.output(socket).raw(b"*1\r\n$6\r\nASKING\r\n");
            self.replies.lines[socket].awaited.push_back(Awaited { expected: None, ..request });
        } else if let Some(slot) = Slot::new(redirect.slot) {
            self.network.set_owner(slot, node);
        }
        self.send(client, request.serial, request.since, Some(node));
        Ok(())
    }
}

#[inline]
fn nanos(duration: Duration) -> Nanos {
    duration.as_nanos() as Nanos
}

//! Reads and writes of every type. A key's value follows from its count of writes, so every reply is known.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use ringshard::client::{ClusterClient, Error, Options};

use crate::support::*;

const WORKERS: usize = 2;
const KEYS_PER_WORKER: usize = 60;
const PAUSE: Duration = Duration::from_millis(1);
/// Errors which say that a command did not run.
const REFUSALS: [&str; 3] = ["CLUSTERDOWN", "LOADING", "OOM"];

const PUSH_AND_TRIM: &str = "redis.call('RPUSH', KEYS[1], ARGV[1]) redis.call('LTRIM', KEYS[1], -3, -1) \
                             return redis.call('LLEN', KEYS[1])";

pub struct Load {
    workers: Vec<Worker>,
    checked: u64,
}

/// What the workers of one round and the test tell each other.
#[derive(Default)]
pub struct Signals {
    checked: AtomicU64,
    may_break: AtomicBool,
    is_over: AtomicBool,
}

impl Load {
    pub fn new(seed: u64) -> Load {
        let mut rng = fastrand::Rng::with_seed(seed);
        let key = |number| Key { name: format!("load:{number}"), kind: number % 6, writes: 0 };
        let worker = |index| Worker {
            keys: (index * KEYS_PER_WORKER..).take(KEYS_PER_WORKER).map(key).collect(),
            rng: rng.fork(),
        };
        Load { workers: (0..WORKERS).map(worker).collect(), checked: 0 }
    }

    /// Runs while `events` does, and then checks every key.
    pub fn run_during(&mut self, addresses: Vec<String>, events: impl FnOnce(&Signals)) {
        let signals = Signals::default();
        thread::scope(|scope| {
            for worker in &mut self.workers {
                let options = Options { timeout: WAIT_TIMEOUT, ..Options::default() };
                let mut caller =
                    Caller { client: ClusterClient::new(addresses.clone(), options), signals: &signals };
                scope.spawn(move || worker.run(&mut caller));
            }
            let _ending = Ending(&signals);
            events(&signals);
        });
        self.checked += signals.checked.into_inner();
    }

    pub fn checked(&self) -> u64 {
        self.checked
    }
}

impl Signals {
    pub fn wait_for_more(&self) {
        let goal = self.checked.load(SeqCst) + 200;
        wait_until("more replies are checked", || {
            self.checked.load(SeqCst) >= goal || self.is_over.load(SeqCst)
        });
    }

    pub fn expect_broken_connections(&self) {
        self.may_break.store(true, SeqCst);
    }
}

/// Ends the round, also when its holder panics.
struct Ending<'a>(&'a Signals);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

struct Worker {
    keys: Vec<Key>,
    rng: fastrand::Rng,
}

impl Worker {
    fn run(&mut self, caller: &mut Caller) {
        let _ending = Ending(caller.signals);
        while !caller.signals.is_over.load(SeqCst) {
            let key = &mut self.keys[self.rng.usize(..KEYS_PER_WORKER)];
            if key.writes == 0 || self.rng.bool() {
                caller.write(key);
            } else {
                caller.check(key);
            }
            caller.signals.checked.fetch_add(1, SeqCst);
            thread::sleep(PAUSE);
        }
        self.keys.iter().for_each(|key| caller.check(key));
    }
}

struct Caller<'a> {
    client: ClusterClient,
    signals: &'a Signals,
}

impl Caller<'_> {
    fn write(&mut self, key: &mut Key) {
        let (request, expected) = key.write(key.writes + 1);
        match self.call(&request) {
            Some(reply) => assert_eq!(reply, expected, "{request:.100}"),
            None if self.read(key) == key.content(key.writes) => return,
            None => {}
        }
        key.writes += 1;
        self.check(key);
    }

    fn check(&mut self, key: &Key) {
        assert_eq!(self.read(key), key.content(key.writes), "{} after {} writes", key.name, key.writes);
    }

    fn read(&mut self, key: &Key) -> String {
        wait_for("a read is answered", || self.call(&key.read()))
    }

    /// `None` if the node died before it answered.
    fn call(&mut self, request: &Request) -> Option<String> {
        let may_break = || self.signals.may_break.load(SeqCst);
        wait_for("a command is accepted", || match self.client.call(request) {
            Ok(Value::Error(why)) if REFUSALS.iter().any(|code| why.starts_with(code)) => None,
            Ok(reply) => Some(Some(reply.to_string())),
            Err(Error::Connect(_)) if may_break() => None,
            Err(Error::Closed) if may_break() => Some(None),
            Err(error) => panic!("{request:.100}: {error}"),
        })
    }
}

struct Key {
    name: String,
    kind: usize,
    writes: usize,
}

impl Key {
    /// The write of this number, from 1, and its reply.
    fn write(&self, number: usize) -> (Request, String) {
        let name = &self.name;
        match self.kind {
            0 => (request!["INCR", name], number.to_string()),
            1 => (request!["SET", name, text(number), "GET"], self.content(number - 1)),
            2 => (request!["EVAL", PUSH_AND_TRIM, 1, name, number], number.min(3).to_string()),
            3 => (request!["HINCRBY", name, number % 2, 1], number.div_ceil(2).to_string()),
            4 => (request!["ZINCRBY", name, 1, "member"], format!("'{number}'")),
            _ => (request!["XADD", name, "MAXLEN", 1, number, "n", number], format!("'{number}-0'")),
        }
    }

    fn read(&self) -> Request {
        let name = &self.name;
        match self.kind {
            0 | 1 => request!["GET", name],
            2 => request!["LRANGE", name, 0, -1],
            3 => request!["HMGET", name, 0, 1],
            4 => request!["ZSCORE", name, "member"],
            _ => request!["XRANGE", name, "-", "+"],
        }
    }

    /// What a read gives after so many writes.
    fn content(&self, writes: usize) -> String {
        let count = |count: usize| if count == 0 { "nil".to_owned() } else { format!("'{count}'") };
        match (self.kind, writes) {
            (0 | 4, _) | (1, 0) => count(writes),
            (1, _) => format!("'{}'", text(writes)),
            (2, _) => {
                let kept: Vec<_> = (writes.saturating_sub(3) + 1..=writes).map(count).collect();
                format!("[{}]", kept.join(", "))
            }
            (3, _) => format!("[{}, {}]", count(writes / 2), count(writes.div_ceil(2))),
            (_, 0) => "[]".to_owned(),
            _ => format!("[['{writes}-0', ['n', '{writes}']]]"),
        }
    }
}

/// Now and then long enough to be stored and sent in another way.
fn text(number: usize) -> String {
    format!("{number:08}").repeat([1, 10, 100, 1, 10, 2_500][number % 6])
}

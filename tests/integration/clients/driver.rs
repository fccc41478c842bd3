//! Four client libraries in cluster mode behind one interface. Each has a program with two modes.
//!
//! `write HOST:PORT` adds 0, 1, 2... to the sets `{N}:LIBRARY`, N being the number modulo [`KEYS`], and reads each back.
//! For each number it prints a line: `ok NUMBER`, `missing NUMBER` or `failed NUMBER ERROR`.
//!
//! `census HOST:PORT` prints the masters' total `DBSIZE`, the total length of their `KEYS *`, and then a line
//! `KEY MEMBER...` for each key that `SCAN` finds.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::process::Command;

use super::{redis_rs, script};
use crate::support::*;

/// How many sets each library writes to. The scripts have the same number.
pub const KEYS: usize = 32;

/// Each key's members.
pub type Sets = BTreeMap<String, BTreeSet<usize>>;

#[derive(Debug, Clone, Copy)]
pub enum Library {
    RedisPy,
    Ioredis,
    NodeRedis,
    RedisRs,
}

/// A library that keeps writing until this is dropped.
pub struct Driver {
    pub library: Library,
    program: Program,
}

enum Program {
    Script(Process),
    Thread(redis_rs::Writing),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Outcome {
    Ok,
    /// Acknowledged, but not there when read back.
    Missing,
    Failed(String),
}

/// What became of each write, by its number.
pub struct History {
    pub library: Library,
    pub outcomes: Vec<Outcome>,
}

impl Library {
    pub const ALL: [Self; 4] = [Self::RedisPy, Self::Ioredis, Self::NodeRedis, Self::RedisRs];

    /// The set that receives `number`. Every library's key for one number is in the same slot.
    pub fn key(self, number: usize) -> String {
        format!("{{{}}}:{}", number % KEYS, self.name())
    }

    /// Starts writing to the cluster that has a node at `address`.
    pub fn start(self, address: &str) -> Driver {
        let program = match self.script() {
            Some(mut script) => Program::Script(Process::spawn(script.args(["write", address]))),
            None => Program::Thread(redis_rs::Writing::start(address)),
        };
        Driver { library: self, program }
    }

    /// Reads every set of a cluster at rest, and requires that `DBSIZE`, `KEYS` and `SCAN` each count every key once.
    #[track_caller]
    pub fn census(self, address: &str) -> Sets {
        let output = match self.script() {
            Some(mut script) => run(script.args(["census", address])).success(),
            None => redis_rs::census(address).unwrap(),
        };
        let lines: Vec<_> = output.lines().collect();
        let set = |line: &&str| {
            let mut words = line.split(' ');
            (words.next().unwrap().to_owned(), words.map(|member| member.parse().unwrap()).collect())
        };
        let sets: Sets = lines[2..].iter().map(set).collect();
        let counts = [lines[0].parse().unwrap(), lines[1].parse().unwrap(), lines.len() - 2];
        assert_eq!(counts, [sets.len(); 3], "DBSIZE, KEYS and SCAN through {self:?}");
        sets
    }

    fn name(self) -> &'static str {
        match self {
            Self::RedisPy => "redis-py",
            Self::Ioredis => "ioredis",
            Self::NodeRedis => "node-redis",
            Self::RedisRs => "redis-rs",
        }
    }

    fn script(self) -> Option<Command> {
        match self {
            Self::RedisPy => Some(script("redis_py.py")),
            Self::Ioredis => Some(script("ioredis.js")),
            Self::NodeRedis => Some(script("node_redis.js")),
            Self::RedisRs => None,
        }
    }
}

impl Driver {
    /// What has become of the writes so far. One more may be under way.
    #[track_caller]
    pub fn outcomes(&mut self) -> Vec<Outcome> {
        match &mut self.program {
            Program::Script(process) => {
                assert!(process.is_running(), "{:?} has ended", self.library);
                process.output().split_inclusive('\n').filter_map(Outcome::parse).collect()
            }
            Program::Thread(writing) => writing.outcomes(),
        }
    }

    #[track_caller]
    pub fn stop(mut self) -> History {
        History { library: self.library, outcomes: self.outcomes() }
    }
}

/// Waits until each driver has, from now on, written and read all its keys in a row without a fault.
#[track_caller]
pub fn wait_for_a_clean_round(drivers: &mut [Driver]) {
    let starts: Vec<_> = drivers.iter_mut().map(|driver| driver.outcomes().len() + 1).collect();
    for (driver, start) in drivers.iter_mut().zip(starts) {
        wait_until(&format!("{:?} reaches all its keys", driver.library), || {
            let outcomes = driver.outcomes();
            outcomes.iter().skip(start).rev().take_while(|&outcome| *outcome == Outcome::Ok).count() >= KEYS
        });
    }
}

impl Outcome {
    fn parse(line: &str) -> Option<Self> {
        match line.strip_suffix('\n')?.split_once(' ')? {
            ("ok", _) => Some(Self::Ok),
            ("missing", _) => Some(Self::Missing),
            ("failed", error) => Some(Self::Failed(error.to_owned())),
            _ => None,
        }
    }

    /// The libraries' default timeouts are a few seconds, which a busy host can exceed.
    fn is_timeout(&self) -> bool {
        matches!(self, Self::Failed(error) if ["timeout", "timed out"].iter().any(|text| error.to_lowercase().contains(text)))
    }
}

impl History {
    /// Requires that the library reported no fault but timeouts in these writes.
    #[track_caller]
    pub fn assert_undisturbed(&self, numbers: Range<usize>) {
        for outcome in &self.outcomes[numbers] {
            assert!(*outcome == Outcome::Ok || outcome.is_timeout(), "{:?}: {outcome:?}", self.library);
        }
    }

    /// Requires that `sets` hold every acknowledged write, except for those that a crash put at risk.
    #[track_caller]
    pub fn assert_held(&self, sets: &Sets, at_risk: Range<usize>) {
        for (number, outcome) in self.outcomes.iter().enumerate() {
            let is_held = sets.get(&self.library.key(number)).is_some_and(|set| set.contains(&number));
            let is_promised = !matches!(outcome, Outcome::Failed(_)) && !at_risk.contains(&number);
            assert!(
                !is_promised || (is_held && *outcome == Outcome::Ok),
                "{:?} lost write {number} ({outcome:?}); only {at_risk:?} were at risk",
                self.library
            );
        }
    }
}

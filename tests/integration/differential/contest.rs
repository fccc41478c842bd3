//! Running one case on two servers, and shrinking it if they differ.

use std::collections::BTreeMap;
use std::fmt::Write;

use ringshard::client::Error;

use super::data::{Data, contrast};
use super::generator::{Generator, Step, Wrapper};
use super::{redis, rules};
use crate::support::*;

const STEPS_PER_CASE: usize = 250;
const MAX_SHRINKING_RUNS: usize = 600;
const MAX_FINDINGS: usize = 25;
const VALKEY_EVENTS: &str = "EAn";

/// Limits on packed encodings: the usual ones, and ones that a few elements exceed.
const LIMITS: [(&str, [i32; 2]); 10] = [
    ("hash-max-listpack-entries", [128, 4]),
    ("hash-max-listpack-value", [64, 12]),
    ("set-max-intset-entries", [512, 5]),
    ("set-max-listpack-entries", [128, 3]),
    ("set-max-listpack-value", [64, 12]),
    ("zset-max-listpack-entries", [128, 4]),
    ("zset-max-listpack-value", [64, 12]),
    ("list-max-listpack-size", [-2, 3]),
    ("stream-node-max-entries", [100, 3]),
    ("hll-sparse-max-bytes", [3000, 60]),
];

#[derive(Clone)]
struct Case {
    /// The kind of the oracle.
    peer: Kind,
    events: &'static str,
    protocol: u16,
    has_small_limits: bool,
    /// How many requests are sent before their replies are read.
    depth: usize,
    steps: Vec<Step>,
}

#[derive(Default)]
struct Outcome {
    replies: Vec<Value>,
    /// Each key's notifications, in order. Those of different keys may come from different shards.
    events: BTreeMap<Value, Vec<String>>,
}

struct Difference {
    /// The command at fault, or what else went wrong. Shrinking keeps it the same.
    subject: String,
    /// How many steps it took to show.
    steps: usize,
    detail: String,
}

/// A server under test, and the one whose answers are right.
pub struct Contest {
    pub subject: Server,
    pub oracle: Server,
}

impl Contest {
    pub fn against_valkey(subject: Server) -> Self {
        Self::against(Server::valkey(), subject)
    }

    pub fn against(oracle: Spec, subject: Server) -> Self {
        // A peer notices that a blocked command has timed out only when its timer runs.
        Self { subject, oracle: oracle.with("hz 500").start() }
    }

    /// Runs seeded cases, and fails with a shrunk one for each command that differs.
    pub fn hold(&mut self, seed: u64, cases: u64) {
        let findings = self.findings(seed, cases);
        assert!(findings.is_empty(), "{}", findings.into_values().collect::<Vec<_>>().join("\n"));
    }

    pub fn findings(&mut self, seed: u64, cases: u64) -> BTreeMap<String, String> {
        let mut findings = BTreeMap::new();
        for seed in (0..cases).map(|case| seed.wrapping_add(case)) {
            let case = Case::new(self.oracle.spec.kind, seed);
            if let Some(difference) = self.run(&case).filter(|found| !findings.contains_key(&found.subject)) {
                let (case, difference) = self.shrink(case, difference);
                if !self.is_between_redis_and_valkey(&case) {
                    findings.insert(difference.subject.clone(), case.report(seed, &difference));
                }
            }
            if findings.len() == MAX_FINDINGS {
                break;
            }
        }
        findings
    }

    /// Whether a case that fails against Redis needs nothing that Valkey lacks, and passes against Valkey.
    fn is_between_redis_and_valkey(&mut self, case: &Case) -> bool {
        let case = Case { events: VALKEY_EVENTS, ..case.clone() };
        if !redis::is_redis_8(case.peer) || self.run(&case).is_none() {
            return false;
        }
        let redis = std::mem::replace(&mut self.oracle, Server::valkey().with("hz 500").start());
        let difference = self.run(&Case { peer: Kind::Valkey, ..case });
        self.oracle = redis;
        difference.is_none()
    }

    fn run(&mut self, case: &Case) -> Option<Difference> {
        let steps: Vec<_> = case.steps.iter().map(|step| made_comparable(step, case.protocol)).collect();
        let requests: Vec<_> = steps.iter().map(Step::requests).collect();
        let all_requests = requests.concat();
        let expected = case.play(&self.oracle, &all_requests).expect("the oracle failed");
        let actual = match case.play(&self.subject, &all_requests) {
            Ok(outcome) => outcome,
            Err(error) => {
                let log = self.subject.log();
                let last_words = log.find("panicked").map_or("", |start| &log[start..]);
                let detail = format!("{error} {last_words:.400}");
                self.subject.restart();
                return Some(Difference { subject: "the connection".into(), steps: steps.len(), detail });
            }
        };
        let mut replies = actual.replies.iter().zip(&expected.replies);
        for (index, (step, requests)) in steps.iter().zip(&requests).enumerate() {
            for (position, (actual, expected)) in replies.by_ref().take(requests.len()).enumerate() {
                if let Some((command, actual, expected)) =
                    mismatch(case.peer, step, requests, position, actual, expected)
                {
                    let subject = String::from_utf8_lossy(&command.0[0]).to_uppercase();
                    let detail = format!(
                        "{:.200} (got, then expected):\n{}",
                        abridged(command),
                        contrast(actual, expected)
                    );
                    return Some(Difference { subject, steps: index + 1, detail });
                }
            }
        }
        let data = |server| Data::of(server).comparable_with(case.peer);
        if let Some(detail) = data(&self.subject).difference_beyond_timing(&data(&self.oracle)) {
            return Some(Difference { subject: "the final data".into(), steps: steps.len(), detail });
        }
        let keys = actual.events.keys().chain(expected.events.keys());
        let mut events = keys.map(|key| (key, actual.events.get(key), expected.events.get(key)));
        let (key, actual, expected) = events.find(|(_, actual, expected)| actual != expected)?;
        let detail = format!("the events of {key} (got, then expected):\n{}", contrast(&actual, &expected));
        Some(Difference { subject: "the keyspace events".into(), steps: steps.len(), detail })
    }

    /// Drops runs of steps, then wrappers, commands and arguments, for as long as the same difference shows.
    fn shrink(&mut self, mut case: Case, mut difference: Difference) -> (Case, Difference) {
        case.steps.truncate(difference.steps);
        let mut runs = 0;
        let mut attempt = |case: &mut Case, range: std::ops::Range<usize>, replacement: Option<Step>| {
            let mut smaller = case.clone();
            smaller.steps.splice(range, replacement);
            runs += 1;
            let found = if runs < MAX_SHRINKING_RUNS { self.run(&smaller) } else { None };
            found
                .filter(|found| found.subject == difference.subject)
                .map(|found| (*case, difference) = (smaller, found))
                .is_some()
        };
        let mut length = case.steps.len().next_power_of_two();
        while length > 0 {
            let mut end = case.steps.len();
            while end > 0 {
                let start = end.saturating_sub(length);
                attempt(&mut case, start..end, None);
                end = start;
            }
            length /= 2;
        }
        for index in 0..case.steps.len() {
            while simpler(&case.steps[index], case.peer)
                .into_iter()
                .any(|step| attempt(&mut case, index..index + 1, Some(step)))
            {}
        }
        case.steps.retain(|step| step.wrapper != Wrapper::Plain || !step.commands.is_empty());
        (case, difference)
    }
}

impl Case {
    fn new(peer: Kind, seed: u64) -> Self {
        Self {
            peer,
            events: if redis::is_redis_8(peer) { "EAnoc" } else { VALKEY_EVENTS },
            protocol: 2 + (seed % 2) as u16,
            has_small_limits: seed / 2 % 2 == 1,
            depth: [1000, 16, 1000, 3, 1][(seed % 5) as usize],
            steps: Generator::for_server(peer, seed).steps(STEPS_PER_CASE),
        }
    }

    fn play(&self, server: &Server, requests: &[Request]) -> Result<Outcome, Error> {
        let mut client = server.connect().client;
        let limit = |request: Request, (name, values): &(&str, [i32; 2])| {
            request.arg(name).arg(values[usize::from(self.has_small_limits)])
        };
        client.run(
            &LIMITS.iter().fold(request!["CONFIG", "SET", "notify-keyspace-events", self.events], limit),
        )?;
        client.run(&request!["FLUSHALL"])?;
        client.run(&request!["HELLO", self.protocol])?;
        let mut subscriber = server.connect().client;
        subscriber.run(&request!["PSUBSCRIBE", "__keyevent@*"])?;
        let mut outcome = Outcome::default();
        for requests in requests.chunks(self.depth) {
            outcome.replies.extend(client.pipeline(requests)?);
        }
        subscriber.send(&request!["PING"])?;
        while let [_, _, event, key] = subscriber.receive()?.items() {
            // A deadline set in the past is a deletion to Redis 7.2 and Ringshard, but an expiry to Valkey.
            let event = event.as_str().unwrap().replace("__keyevent", "").replace("expired", "del");
            outcome.events.entry(key.clone()).or_default().push(event);
        }
        Ok(outcome)
    }

    fn report(&self, seed: u64, difference: &Difference) -> String {
        let limits = if self.has_small_limits { "small" } else { "usual" };
        let mut report = format!(
            "RINGSHARD_SEED={seed} (RESP{}, {limits} limits, depth {}):\n",
            self.protocol, self.depth
        );
        for step in &self.steps {
            let commands: Vec<_> = step.commands.iter().map(abridged).collect();
            let wrapper =
                if step.wrapper == Wrapper::Plain { String::new() } else { format!("{:?}: ", step.wrapper) };
            writeln!(report, "  > {wrapper}{}", commands.join("; ")).unwrap();
        }
        format!("{report}  {}\n", difference.detail)
    }
}

/// The command, with each long run of one byte given by its length.
fn abridged(command: &Request) -> String {
    let word = |word: &Vec<u8>| match word[..] {
        [first, ..] if word.len() > 16 && word.iter().all(|&byte| byte == first) => {
            format!("<{}*{}>", word.len(), first.escape_ascii()).into_bytes()
        }
        _ => word.clone(),
    };
    Request(command.0.iter().map(word).collect()).to_string()
}

fn made_comparable(step: &Step, client_protocol: u16) -> Step {
    let mut wrapper = step.wrapper;
    if let Wrapper::Script { protocol, protected, .. } = &mut wrapper {
        // An error must not end the script half way through a cleanup.
        *protected |= step.commands.iter().any(|command| !rules::cleanup(command).is_empty());
        if client_protocol == 2 && step.commands.iter().any(rules::replies_with_a_map) {
            *protocol = 2;
        }
    }
    let commands = step.commands.iter().flat_map(|command| {
        [rules::preparation(command), vec![command.clone()], rules::cleanup(command)].concat()
    });
    Step { wrapper, commands: commands.collect() }
}

/// The command to blame for the replies to one of a step's requests, and its own replies.
fn mismatch<'a>(
    peer: Kind,
    step: &'a Step,
    requests: &'a [Request],
    position: usize,
    actual: &'a Value,
    expected: &'a Value,
) -> Option<(&'a Request, &'a Value, &'a Value)> {
    let differs = |(command, actual, expected): &(&Request, &Value, &Value)| {
        !rules::are_alike(command, actual, expected) && !redis::are_alike(peer, command, actual, expected)
    };
    let gathers_replies = step.wrapper != Wrapper::Plain && position + 1 == requests.len();
    match (actual, expected) {
        (Value::Array(actual), Value::Array(expected))
            if gathers_replies && actual.len() == expected.len() =>
        {
            let replies = step.commands.iter().zip(actual.iter().zip(expected));
            replies.map(|(command, (actual, expected))| (command, actual, expected)).find(differs)
        }
        _ => Some((&requests[position], actual, expected)).filter(differs),
    }
}

/// Steps that are a little smaller than this one.
fn simpler(step: &Step, peer: Kind) -> Vec<Step> {
    let mut simpler = Vec::new();
    if step.wrapper != Wrapper::Plain {
        simpler.push(Step { wrapper: Wrapper::Plain, ..step.clone() });
    }
    for (index, command) in step.commands.iter().enumerate() {
        let replaced = |replacement: Option<Request>| {
            let mut step = step.clone();
            step.commands.splice(index..=index, replacement);
            step
        };
        simpler.push(replaced(None));
        let length = command.0.len();
        let cuts = [length / 12 * 6, 2, 1].into_iter().filter(|&cut| cut > 0 && cut + 2 <= length);
        for cut in cuts {
            for start in (2..=length - cut).rev().step_by(cut).take(8) {
                let shorter = Request([&command.0[..start], &command.0[start + cut..]].concat());
                simpler.extend(rules::is_allowed(&shorter, peer).then(|| replaced(Some(shorter))));
            }
        }
    }
    simpler
}

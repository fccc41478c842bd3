//! Clients that write in every way to whichever node takes writes, and record each outcome in the history.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};
use ringshard::client::{Client, Error, Options};

use super::check::number;
use super::history::{Effect, History, Id, Key, Outcome, Shape};
use crate::support::*;

/// Between one client's pipelines. It keeps the history, and the CPU time, small.
const PAUSE: Duration = Duration::from_millis(25);
const POP_TIMEOUT_SECONDS: f64 = 0.1;

/// The errors that the faults can cause. Each says that nothing was written. Any other fails the test.
const REFUSALS: [&str; 8] =
    ["MOVED", "READONLY", "CLUSTERDOWN", "LOADING", "BUSY", "OOM", "EXECABORT", "UNBLOCKED"];

/// Runs a command for each key, and spins for `ARGV[1]` seconds after the first. The further arguments are the
/// commands, each after its number of words.
const SCRIPT: &str = "
    local at, deadline = 2, os.clock() + ARGV[1]
    for _ in ipairs(KEYS) do
        redis.call(unpack(ARGV, at + 1, at + ARGV[at]))
        at = at + ARGV[at] + 1
        while os.clock() < deadline do end
    end
    return 1";

/// How a write is sent.
#[derive(Clone, Copy)]
pub enum Form {
    Command,
    Transaction,
    Script {
        spin: Duration,
    },
    Mset,
    /// `BLPOP` or `BLMOVE`.
    Pop(Shape),
}

pub struct Workload {
    pub history: Mutex<History>,
    addresses: Vec<String>,
    /// Each writer has one hash tag, so that it goes on when another's shard is stuck.
    pub tags: Vec<u32>,
    /// Outside cluster mode a write's further keys may have any tag.
    may_mix_tags: bool,
    last_to_acknowledge: AtomicUsize,
    /// Whoever holds this keeps the clients from sending more.
    pause: Mutex<()>,
    is_stopping: AtomicBool,
}

/// The workload's threads. Dropping this tells them to stop.
pub struct Clients {
    pub workload: Arc<Workload>,
    threads: Vec<JoinHandle<()>>,
}

impl Clients {
    pub fn start(addresses: Vec<String>, tags: Vec<u32>, may_mix_tags: bool, rng: &mut Rng) -> Clients {
        let writers = tags.iter().map(|&tag| (tag, None));
        let poppers = tags.iter().copied().zip([Shape::Jobs, Shape::Inbox].map(Some));
        let clients: Vec<_> = writers.chain(poppers).collect();
        let workload = Arc::new(Workload {
            history: Mutex::default(),
            addresses,
            tags,
            may_mix_tags,
            last_to_acknowledge: 0.into(),
            pause: Mutex::default(),
            is_stopping: false.into(),
        });
        let spawn = |(tag, pops)| {
            let (workload, rng) = (workload.clone(), rng.fork());
            thread::spawn(move || workload.run_client(tag, pops, rng))
        };
        Clients { threads: clients.into_iter().map(spawn).collect(), workload }
    }

    /// Waits until `count` writes that have not been sent yet are acknowledged.
    #[track_caller]
    pub fn wait_for_more(&self, count: usize) {
        let first = self.workload.history.lock().writes.len();
        wait_until("more writes are acknowledged", || {
            assert!(!self.threads.iter().any(JoinHandle::is_finished), "a client has failed");
            let history = self.workload.history.lock();
            history.writes[first..].iter().filter(|write| write.acknowledged().is_some()).count() >= count
        });
    }

    pub fn stop(mut self) -> History {
        self.workload.is_stopping.store(true, SeqCst);
        self.threads.drain(..).for_each(|thread| thread.join().expect("a client has failed"));
        self.workload.history.lock().clone()
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        self.workload.is_stopping.store(true, SeqCst);
    }
}

impl Workload {
    /// The master, as far as the clients can tell.
    pub fn master(&self) -> usize {
        self.last_to_acknowledge.load(SeqCst)
    }

    pub fn pause(&self) -> MutexGuard<'_, ()> {
        self.pause.lock()
    }

    pub fn connect(&self, node: usize) -> Result<Client, Error> {
        Client::connect(&self.addresses[node], &Options { timeout: WAIT_TIMEOUT, ..Options::default() })
    }

    /// A client keeps its connection until that fails it, so a former master goes on getting writes.
    fn run_client(&self, tag: u32, pops: Option<Shape>, mut rng: Rng) {
        let (mut node, mut connection) = (0, None);
        while !self.is_stopping.load(SeqCst) {
            drop(self.pause());
            let forms = match pops {
                Some(shape) => vec![Form::Pop(shape)],
                None => (0..rng.usize(1..=4)).map(|_| random_form(&mut rng)).collect(),
            };
            connection = connection.or_else(|| self.connect(node).ok());
            if !connection.as_mut().is_some_and(|client| self.send(client, node, tag, &forms, &mut rng)) {
                (node, connection) = ((node + 1) % self.addresses.len(), None);
            }
            thread::sleep(PAUSE);
        }
    }

    /// Sends a pipeline of new writes, never to be sent again. Says whether none was refused or left unanswered.
    pub fn send(&self, client: &mut Client, node: usize, tag: u32, forms: &[Form], rng: &mut Rng) -> bool {
        let (mut wire, mut writes) = (Vec::new(), Vec::new());
        for &form in forms {
            let mut history = self.history.lock();
            let id = history.begin(node, |id| self.random_effect(form, id, tag, rng));
            let requests = requests(form, id, &history.writes[id].effect);
            requests.iter().for_each(|request| request.encode(&mut wire));
            writes.push((id, requests.len()));
        }
        let mut is_served = true;
        let exchange = client.send_bytes(&wire).and_then(|()| {
            for (id, count) in writes {
                let replies = (0..count).map(|_| client.receive()).collect::<Result<Vec<_>, _>>()?;
                is_served &= self.record(id, &replies);
            }
            Ok(())
        });
        match exchange {
            Ok(()) => is_served,
            Err(Error::Closed | Error::Io(_)) => false,
            Err(error) => panic!("node {node}: {error}"),
        }
    }

    fn record(&self, id: Id, replies: &[Value]) -> bool {
        let reply = replies.last().unwrap();
        let is_refusal = |error: &str| REFUSALS.iter().any(|code| error.split(' ').next() == Some(code));
        let is_expected = replies.iter().filter_map(Value::as_error).all(is_refusal)
            && (replies.len() == 1 || replies[0].is_ok())
            && reply.items().iter().all(|item| item.as_error().is_none());
        assert!(is_expected, "write {id} got {replies:?}");

        let write = &mut self.history.lock().writes[id];
        if reply.as_error().is_some() || reply.is_nil() {
            write.outcome = Outcome::Refused;
            return reply.is_nil();
        }
        write.outcome = Outcome::Acknowledged(Instant::now());
        match &mut write.effect {
            Effect::Pop { id, .. } => *id = Some(number(reply.items().last().unwrap_or(reply))),
            Effect::Add(_) => self.last_to_acknowledge.store(write.node, SeqCst),
        }
        true
    }

    fn random_effect(&self, form: Form, id: Id, tag: u32, rng: &mut Rng) -> Effect {
        use Shape::*;
        let count = match form {
            Form::Pop(shape) => return Effect::Pop { from: Key { tag, shape }, id: None },
            Form::Command => 1,
            _ => 3,
        };
        let mut shapes = match form {
            Form::Mset => vec![Value(id), Counter(id)],
            _ => vec![Text, List, Hash, Set, SortedSet, Stream, Counter(id), Value(id), Jobs, Inbox],
        };
        rng.shuffle(&mut shapes);
        let key = |shape| Key {
            shape,
            tag: if self.may_mix_tags { *rng.choice(&self.tags).unwrap() } else { tag },
        };
        Effect::Add(shapes.into_iter().take(count).map(key).collect())
    }
}

fn random_form(rng: &mut Rng) -> Form {
    match rng.u32(..6) {
        0 => Form::Transaction,
        1 => Form::Script { spin: Duration::ZERO },
        2 => Form::Mset,
        _ => Form::Command,
    }
}

fn requests(form: Form, id: Id, effect: &Effect) -> Vec<Request> {
    let keys = match effect {
        Effect::Add(keys) => keys,
        Effect::Pop { from, .. } if from.shape == Shape::Jobs => {
            return vec![request!["BLPOP", from.name(), POP_TIMEOUT_SECONDS]];
        }
        Effect::Pop { from, .. } => {
            return vec![request![
                "BLMOVE",
                from.name(),
                from.outbox().name(),
                "LEFT",
                "RIGHT",
                POP_TIMEOUT_SECONDS
            ]];
        }
    };
    let commands = keys.iter().map(|&key| adding(key, id));
    match form {
        Form::Transaction => {
            [request!["MULTI"]].into_iter().chain(commands).chain([request!["EXEC"]]).collect()
        }
        Form::Script { spin } => {
            let call = request!["EVAL", SCRIPT, keys.len()].args(keys.iter().map(|key| key.name()));
            vec![commands.fold(call.arg(spin.as_secs_f64()), |call, it| call.arg(it.0.len()).args(it.0))]
        }
        Form::Mset => {
            let value = |key: &Key| if key.shape == Shape::Value(id) { id } else { 1 };
            vec![keys.iter().fold(request!["MSET"], |request, key| request.arg(key.name()).arg(value(key)))]
        }
        Form::Command | Form::Pop(_) => commands.collect(),
    }
}

/// The command that adds `id` to the key. Except for `SET` and `SADD`, running it twice shows.
pub fn adding(key: Key, id: Id) -> Request {
    let name = key.name();
    match key.shape {
        Shape::Text => request!["APPEND", name, format!("{id} ")],
        Shape::List | Shape::Jobs | Shape::Inbox | Shape::Outbox => request!["RPUSH", name, id],
        Shape::Hash => request!["HINCRBY", name, id, 1],
        Shape::Set => request!["SADD", name, id],
        Shape::SortedSet => request!["ZINCRBY", name, 1, id],
        Shape::Stream => request!["XADD", name, "*", "id", id],
        Shape::Counter(_) => request!["INCR", name],
        Shape::Value(_) => request!["SET", name, id],
    }
}

//! A master and its replica, alone or in a cluster, in a form that several threads can disturb at once.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use ringshard::client::Error;
use ringshard::slot::Slot;

use super::check::{Contents, describe};
use super::history::Write;
use super::workload::{Clients, Workload};
use crate::replication::replica_of;
use crate::support::*;

pub const BACKLOG_BYTES: usize = 128 << 10;
const WRITERS: usize = 6;
/// The first of three masters has the slots below this.
const OWN_SLOTS: usize = 16_384 / 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Standalone,
    Cluster,
}

pub struct Deployment {
    pub mode: Mode,
    /// Nodes 0 and 1 have the data. In a cluster two more masters vote. A frozen node stays locked.
    pub nodes: Vec<Mutex<Server>>,
    pub workload: Arc<Workload>,
    /// Held by a fault that breaks the replication link, and by one that needs it unbroken.
    pub link: Mutex<()>,
    /// Held by the fault that has set `maxmemory`.
    pub maxmemory: Mutex<()>,
    started: Instant,
}

pub fn other(node: usize) -> usize {
    1 - node
}

impl Deployment {
    pub fn start(mode: Mode, shards: usize, rng: &mut Rng) -> (Deployment, Clients) {
        // No freeze lasts that long, so the roles change only in the ways that the test chooses.
        let voter = Server::ringshard(1).with("cluster-node-timeout 30000");
        let node = (Server::ringshard(shards).with("cluster-node-timeout 30000"))
            .with("appendonly yes")
            .with("maxmemory-policy volatile-lru")
            .with("busy-reply-threshold 150")
            .with(&format!("repl-backlog-size {BACKLOG_BYTES}"));
        let nodes = match mode {
            Mode::Standalone => {
                let master = node.start();
                let replica = replica_of(&master, node);
                vec![master, replica]
            }
            Mode::Cluster => {
                let mut nodes = Cluster::of([node.clone(), voter.clone(), voter]).with_replicas([node]).nodes;
                nodes.swap(1, 3);
                nodes
            }
        };
        let tags = spread_tags(&nodes[0], shards);
        let addresses = nodes[..2].iter().map(Server::address).collect();
        let clients = Clients::start(addresses, tags, mode == Mode::Standalone, rng);
        let deployment = Deployment {
            mode,
            nodes: nodes.into_iter().map(Mutex::new).collect(),
            workload: clients.workload.clone(),
            link: Mutex::default(),
            maxmemory: Mutex::default(),
            started: Instant::now(),
        };
        (deployment, clients)
    }

    /// Adds a line to the timeline that a failed test shows.
    pub fn note(&self, event: impl AsRef<str>) {
        println!("{:7.3} {}", self.started.elapsed().as_secs_f64(), event.as_ref());
    }

    /// The reply on a new connection. There is none if the node refuses or is down, which another fault may cause.
    pub fn ask(&self, node: usize, request: impl ToRequest) -> Option<Value> {
        match self.workload.connect(node).and_then(|mut client| client.run(&request.to_request())) {
            Err(Error::Timeout) => panic!("node {node} does not answer {:.100}", request.to_request()),
            reply => reply.ok(),
        }
    }

    /// Repeats the request until the node accepts it.
    #[track_caller]
    pub fn insist(&self, node: usize, request: impl ToRequest) -> Value {
        wait_for(&format!("node {node} accepts {}", request.to_request()), || self.ask(node, &request))
    }

    pub fn info(&self, node: usize, field: &str) -> Option<String> {
        Some(self.ask(node, "INFO")?.info_field(field)?.to_owned())
    }

    pub fn count(&self, node: usize, field: &str) -> Option<u64> {
        self.info(node, field)?.parse().ok()
    }

    /// Whether both ends find that the other node follows this one's replication stream.
    pub fn is_followed(&self, master: usize) -> bool {
        self.info(master, "slave0").is_some_and(|line| line.contains("state=online"))
            && self.info(other(master), "master_link_status").is_some_and(|status| status == "up")
    }

    /// A key of the master's that the history does not cover.
    pub fn filler_key(&self, number: usize) -> String {
        format!("{{{}}}filler:{number}", self.workload.tags[number % WRITERS])
    }

    /// Stops the process for as long as `meanwhile` takes.
    pub fn freeze<T>(&self, node: usize, meanwhile: impl FnOnce() -> T) -> Option<T> {
        let mut server = self.nodes[node].lock();
        server.process.is_running().then(|| {
            server.signal(Signal::Stop);
            let result = meanwhile();
            server.signal(Signal::Continue);
            result
        })
    }

    /// Waits until the node has every write that has been acknowledged so far. Returns the time of that "so far".
    #[track_caller]
    pub fn wait_until_it_has_all(&self, node: usize) -> Instant {
        // Keys are read one by one, so they must come to rest.
        let _pause = self.workload.pause();
        let now = Instant::now();
        wait_until("the node has every acknowledged write", || {
            let writes = self.workload.history.lock().promised_before(now);
            let contents =
                self.workload.connect(node).and_then(|mut client| Contents::read(&mut client, &writes));
            let problem = match contents.map(|contents| contents.violations(&writes)) {
                Ok(violations) if violations.is_empty() => return true,
                Ok(violations) => describe(&violations, &writes),
                Err(error) => error.to_string(),
            };
            assert!(
                now.elapsed() < WAIT_TIMEOUT - Duration::from_secs(10),
                "node {node} never caught up: {problem}"
            );
            false
        });
        now
    }
}

/// Hash tags of the first master's slots, dealt over its shards.
fn spread_tags(master: &Server, shards: usize) -> Vec<u32> {
    let (mut connection, mut candidates) = (master.connect(), 0..);
    let mut is_on = |tag: u32, shard: usize| {
        Slot::of(tag.to_string().as_bytes()).index() < OWN_SLOTS
            && connection.integer(request!["DEBUG", "SHARD-OF", tag]) == shard as i64
    };
    (0..WRITERS).map(|writer| candidates.find(|&tag| is_on(tag, writer % shards)).unwrap()).collect()
}

/// A new standalone server with a copy of the AOF of one that has stopped, and nothing else of it.
pub fn with_aof_of(server: &Server) -> Spec {
    let spec = Server::ringshard(2).with("appendonly yes");
    fs::read_dir(server.path("appendonlydir")).unwrap().map(Result::unwrap).fold(spec, |spec, file| {
        spec.file(&format!("appendonlydir/{}", file.file_name().display()), fs::read(file.path()).unwrap())
    })
}

#[track_caller]
pub fn contents_of(server: &Server, writes: &[Write]) -> Contents {
    Contents::read(&mut server.connect().client, writes).expect("cannot read the data")
}

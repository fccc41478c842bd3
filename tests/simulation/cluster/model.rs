//! Drives one `Cluster` per process, as the node's bus does, with an offset standing in for the data.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ringshard::cluster::message::{Body, Message, Signals};
use ringshard::cluster::{
    self, Action, Address, Cluster, Data, LinkId, MovingSlots, Now, Restored, SavedState, Settings, SlotSet,
    Status, Time, wire,
};
use ringshard::replication::machine;

use super::checks::Checks;
use super::replication::Replication;
use crate::world::{Event, Millis, Pid, Socket, World};

const PORT: u16 = 6379;
const BUS_PORT: u16 = 16_379;

/// How often masters take a write and replicas copy it.
const DATA_STEP: Millis = 20;

pub struct Simulation {
    pub world: World<Box<Message>>,
    pub hosts: Vec<Host>,
    pub checks: Checks,
    pub bug: Option<Bug>,
    /// Whether messages pass through their bytes.
    pub encodes: bool,
    /// Off only where nobody restarts and the files' text would take most of the time.
    pub writes_files: bool,
    /// Whether a voter may crash just as its vote leaves, which is the worst moment.
    pub crashes_voters: bool,
    /// Who has which IP now.
    pub directory: BTreeMap<IpAddr, Pid>,
    next_data_step: Millis,
}

/// Faults planted around the shipped code, each equal to a bug in it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bug {
    /// The save that records a vote is reported done and never made.
    VoteNotSaved,
    /// One vote that a candidate receives counts twice.
    QuorumOneShort,
}

/// Where a node's data came from, as seen from outside.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    Nowhere,
    /// It took the last writes itself, as a master.
    Clients,
    Master,
}

pub struct Host {
    pub ip: IpAddr,
    pub settings: Settings,
    /// What it finds on disk at its next start.
    pub keeps: Restored,
    pub data: Data,
    pub origin: Origin,
    /// It has restarted empty and, like a Redis master, goes on as if it had lost nothing.
    pub hides_loss: bool,
    /// Its replication link fails although the bus works, as with a wrong password.
    pub cannot_sync: bool,
    pub bytes_sent: u64,
    pub writes_taken: u64,
    /// For a model of the keys: how often it has started, the slots that its shards were last given, the deletions
    /// that are due, and whose data it has just copied.
    pub starts: u64,
    pub routed_slots: SlotSet,
    pub routed_moving: MovingSlots,
    pub deletions: Vec<Action>,
    pub copied_from: Option<Pid>,
    /// Remains after a crash, until the next start.
    pub process: Option<Process>,
}

pub struct Process {
    pub cluster: Cluster,
    pub replication: Replication,
    sockets: BTreeMap<LinkId, Socket>,
    /// Each socket's link, and whether it is still connecting.
    links: BTreeMap<Socket, (LinkId, bool)>,
    /// What its shards have been told.
    pub routed: Option<(Status, bool)>,
    lease: Time,
    writes_paused: bool,
}

impl Simulation {
    /// Nodes that are running and do not know each other yet.
    pub fn new(seed: u64, nodes: usize, node_timeout: Millis) -> Simulation {
        let address = Address { ip: None, port: PORT, tls_port: 0, bus_port: BUS_PORT };
        let host = |pid: Pid| Host {
            ip: Ipv4Addr::from(0x0a00_0001 + pid as u32).into(),
            settings: Settings { node_timeout, address, ..Settings::default() },
            keeps: Restored::Nothing,
            data: Data::default(),
            origin: Origin::Nowhere,
            hides_loss: false,
            cannot_sync: false,
            bytes_sent: 0,
            writes_taken: 0,
            starts: 0,
            routed_slots: SlotSet::default(),
            routed_moving: MovingSlots::default(),
            deletions: Vec::new(),
            copied_from: None,
            process: None,
        };
        let hosts: Vec<Host> = (0..nodes).map(host).collect();
        let mut simulation = Simulation {
            world: World::new(seed, nodes),
            directory: hosts.iter().zip(0..).map(|(host, pid)| (host.ip, pid)).collect(),
            hosts,
            checks: Checks::default(),
            bug: None,
            encodes: false,
            writes_files: true,
            crashes_voters: false,
            next_data_step: DATA_STEP,
        };
        simulation.run(1);
        simulation
    }

    pub fn cluster(&self, pid: Pid) -> &Cluster {
        &self.hosts[pid].process.as_ref().expect("it has started").cluster
    }

    pub fn address(&self, pid: Pid) -> Address {
        Address { ip: Some(self.hosts[pid].ip), ..self.hosts[pid].settings.address }
    }

    /// Whether a client's write would be acknowledged now.
    pub fn takes_writes(&self, pid: Pid) -> bool {
        let Some(process) = self.hosts[pid].process.as_ref().filter(|_| self.world.is_awake(pid)) else {
            return false;
        };
        process.routed == Some((Status::Ok, true))
            && !process.writes_paused
            && !process.replication.machine.status().is_replica
            && self.now(pid).time < process.lease
    }

    pub fn run(&mut self, duration: Millis) {
        let end = self.world.time() + duration;
        while self.world.time() < end {
            while let Some((pid, event)) = self.world.next(end.min(self.next_data_step)) {
                self.deliver(pid, event);
            }
            if self.world.time() >= self.next_data_step {
                self.next_data_step += DATA_STEP;
                self.move_data();
            }
        }
    }

    /// Gives a running node an operator's command.
    pub fn command<R>(&mut self, pid: Pid, command: impl FnOnce(&mut Cluster) -> R) -> R {
        self.handle(pid, cluster::Event::Wake);
        let result = command(&mut self.process(pid).cluster);
        self.act(pid);
        result
    }

    pub fn handle(&mut self, pid: Pid, event: cluster::Event) {
        let (data, now) = (self.hosts[pid].data, self.now(pid));
        self.process(pid).cluster.handle(event, data, now);
        self.act(pid);
    }

    pub(super) fn process(&mut self, pid: Pid) -> &mut Process {
        self.hosts[pid].process.as_mut().expect("it has started")
    }

    fn now(&self, pid: Pid) -> Now {
        Now { time: Time(self.world.clock(pid)), unix_millis: self.world.wall_clock(pid) }
    }

    fn deliver(&mut self, pid: Pid, event: Event<Box<Message>>) {
        let event = match event {
            Event::Started => return self.start(pid),
            Event::Wake => cluster::Event::Wake,
            Event::Saved => cluster::Event::Saved,
            Event::Accepted(socket, from) => {
                let (remote, local) = (self.hosts[from].ip, self.hosts[pid].ip);
                let process = self.process(pid);
                let link = process.cluster.accept(remote, local).expect("far from the limit");
                process.sockets.insert(link, socket);
                process.links.insert(socket, (link, false));
                return;
            }
            Event::Connected(socket) => {
                let (link, connecting) = self.process(pid).links.get_mut(&socket).expect("an open socket");
                *connecting = false;
                cluster::Event::Connected(*link)
            }
            Event::Closed(socket) => {
                let process = self.process(pid);
                let (link, connecting) = process.links.remove(&socket).expect("an open socket");
                process.sockets.remove(&link);
                if connecting { cluster::Event::Refused(link) } else { cluster::Event::Closed(link) }
            }
            Event::Received(socket, message) => {
                let link = self.process(pid).links[&socket].0;
                if self.bug == Some(Bug::QuorumOneShort) && message.body == Body::Vote {
                    self.forge_vote(pid, link, &message);
                }
                cluster::Event::Received(link, message)
            }
        };
        self.handle(pid, event);
    }

    /// A vote in the name of the candidate's own master, so that the same one is added however often.
    fn forge_vote(&mut self, pid: Pid, link: LinkId, vote: &Message) {
        if let Some(master) = self.cluster(pid).myself().role.master() {
            let mut forged = Box::new(vote.clone());
            forged.header.sender = master;
            self.handle(pid, cluster::Event::Received(link, forged));
        }
    }

    fn start(&mut self, pid: Pid) {
        let mut rng = self.world.rng.fork();
        let saved = match self.world.disk(pid) {
            Some(file) => {
                SavedState::parse(str::from_utf8(file).unwrap()).expect("a node reads its own file")
            }
            None => SavedState::fresh(&mut rng),
        };
        let now = self.now(pid);
        let host = &mut self.hosts[pid];
        let offset = match host.keeps {
            Restored::Nothing | Restored::NearlyEverything => 0,
            Restored::Snapshot => rng.u64(..=host.data.offset),
            Restored::Everything => host.data.offset,
        };
        host.data = Data { restored: host.keeps, offset, ..Data::default() };
        host.origin = match (host.keeps, host.origin) {
            (Restored::Nothing, _) => Origin::Nowhere,
            (_, Origin::Nowhere) => Origin::Master,
            (_, origin) => origin,
        };
        host.starts += 1;
        host.deletions.clear();
        let id =
            host.process.as_ref().and_then(|old| old.replication.machine.recorded_id()).map(str::to_owned);
        host.process = Some(Process {
            replication: Replication::new(rng.clone(), now.time.0),
            cluster: Cluster::new(saved, host.settings.clone(), rng, now),
            sockets: BTreeMap::new(),
            links: BTreeMap::new(),
            routed: None,
            lease: Time::default(),
            writes_paused: false,
        });
        self.load_data(pid, id);
        self.checks.started(pid);
        self.handle(pid, cluster::Event::Wake);
    }

    fn act(&mut self, pid: Pid) {
        let process = self.hosts[pid].process.as_ref().expect("it has started");
        self.checks.step(self.world.time(), pid, &process.cluster);
        while self.world.is_running(pid)
            && let Some(action) = self.process(pid).cluster.poll()
        {
            self.perform(pid, action);
        }
        if self.world.is_running(pid) {
            self.world.wake_at(pid, self.cluster(pid).next_wake().0);
        }
    }

    fn perform(&mut self, pid: Pid, action: Action) {
        let Host { process, routed_slots, routed_moving, deletions, .. } = &mut self.hosts[pid];
        let process = process.as_mut().expect("it has started");
        match action {
            Action::Save => self.save(pid),
            Action::Connect(link, address) => self.connect(pid, link, address),
            Action::Send(link, message) => self.send(pid, link, message),
            Action::Close(link) => {
                if let Some(socket) = process.sockets.remove(&link) {
                    process.links.remove(&socket);
                    self.world.close(socket);
                }
            }
            Action::Resolve(node, hostname) => {
                let is_named = |host: &&Host| host.settings.names.hostname.as_ref() == Some(&hostname);
                let ips = self.hosts.iter().filter(is_named).map(|host| host.ip).collect();
                self.handle(pid, cluster::Event::Resolved(node, ips));
            }
            Action::Route => {
                process.routed = Some((process.cluster.status(), process.cluster.myself().is_voter()));
                (*routed_slots, *routed_moving) =
                    (process.cluster.myself().slots.clone(), process.cluster.moving_slots());
            }
            Action::Lease(until) => process.lease = until,
            Action::Promote => self.notify(pid, machine::Event::Promote),
            Action::Follow(master) => self
                .notify(pid, machine::Event::Follow { host: master.ip().to_string(), port: master.port() }),
            Action::PauseWrites => {
                process.writes_paused = true;
                self.handle(pid, cluster::Event::WritesPaused);
            }
            Action::ResumeWrites => process.writes_paused = false,
            Action::ReadyToExit => self.world.crash(pid, false),
            Action::DropSlots(_) | Action::ClearSlots(..) => deletions.push(action),
            Action::MigrationEnded(..)
            | Action::AskToTakeOver(_)
            | Action::Publish(_)
            | Action::Custom { .. } => {}
        }
    }

    fn save(&mut self, pid: Pid) {
        let text = if self.writes_files { self.cluster(pid).nodes_conf() } else { String::new() };
        let on_disk = self.world.disk(pid).unwrap_or_default();
        if self.bug == Some(Bug::VoteNotSaved) && last_vote(text.as_bytes()) > last_vote(on_disk) {
            return self.handle(pid, cluster::Event::Saved);
        }
        self.world.save(pid, text.into_bytes());
    }

    /// An address that nobody has swallows the attempt.
    fn connect(&mut self, pid: Pid, link: LinkId, address: SocketAddr) {
        if let Some(&to) = self.directory.get(&address.ip()) {
            let socket = self.world.connect(pid, to);
            let process = self.process(pid);
            process.sockets.insert(link, socket);
            process.links.insert(socket, (link, true));
        }
    }

    fn send(&mut self, pid: Pid, link: LinkId, mut message: Box<Message>) {
        let Some(&socket) = self.process(pid).sockets.get(&link) else { return };
        if self.encodes {
            *message = wire::decode(&wire::encode(&message)).expect("a node reads what a node writes");
        }
        self.hosts[pid].bytes_sent += wire::encoded_len(&message) as u64;
        self.checks.sent(self.world.time(), pid, &message);
        let origin = self.hosts[pid].origin;
        let stands_unasked =
            message.body == Body::VoteRequest && !message.header.signals.contains(Signals::FORCE_VOTE);
        if stands_unasked && origin != Origin::Master {
            let time = self.world.time();
            self.checks.violations.push(format!("at {time}: node {pid} stands with data from {origin:?}"));
        }
        let is_vote = message.body == Body::Vote;
        if is_vote {
            let saved = self.world.disk(pid).filter(|_| self.writes_files).map(last_vote);
            self.checks.voted(
                self.world.time(),
                pid,
                self.world.peer(socket),
                message.header.current_epoch,
                saved,
            );
        }
        self.world.send(socket, message);
        if is_vote && self.crashes_voters && self.world.rng.u8(..4) == 0 {
            self.world.crash(pid, false);
            self.world.restart(pid);
        }
    }

    fn move_data(&mut self) {
        for pid in self.world.pids() {
            if self.takes_writes(pid) {
                self.hosts[pid].data.offset += 1;
                self.hosts[pid].writes_taken += 1;
                self.hosts[pid].origin = Origin::Clients;
            }
        }
        for pid in self.world.pids() {
            if self.world.is_awake(pid) {
                self.step_replication(pid);
            }
        }
    }
}

fn last_vote(file: &[u8]) -> u64 {
    let text = str::from_utf8(file).unwrap();
    text.split_once("lastVoteEpoch ")
        .map_or(0, |(_, rest)| rest.split_whitespace().next().unwrap().parse().unwrap())
}

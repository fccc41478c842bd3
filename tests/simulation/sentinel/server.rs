//! A model of a data server: its role, its replication link, and the commands that sentinels send it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use ringshard::client::Value;
use ringshard::sentinel::{HELLO_CHANNEL, Words};

use super::{Message, PORT, host_of, pid_of};
use crate::world::{Event, Millis, Pid, Socket, World};

const TICK: Millis = 200;

/// Its data is a count of writes. As a master it takes one write per tick.
pub struct Server {
    pid: Pid,
    run_id: String,
    pub master: Option<Pid>,
    pub offset: u64,
    /// Its replication id, and the one before its last promotion.
    history: [u64; 2],
    /// Whether it has had a link since it started, or was last a master.
    has_synced: bool,
    /// It was promoted although it had not.
    pub promoted_without_data: bool,
    pub priority: u32,
    upstream: Option<Socket>,
    /// Since when the link to the master has been down; `None` while it is up.
    unlinked_since: Option<Millis>,
    /// The offset that each replica has acknowledged.
    replicas: BTreeMap<Socket, u64>,
    clients: BTreeMap<Socket, Option<Vec<Words>>>,
    subscribers: BTreeSet<Socket>,
    /// The target and the deadline of a `FAILOVER`.
    handover: Option<(Pid, Millis)>,
    /// It has asked its new master to take over, and has had no answer.
    stepping_down: bool,
    /// The writes that it had taken as a master, and that the master it then followed did not have.
    pub discarded_writes: u64,
}

impl Server {
    /// Starts with the role last written by `CONFIG REWRITE`, or else with `first_master`.
    pub fn start(world: &mut World<Message>, pid: Pid, first_master: Option<Pid>) -> Self {
        let master = world.disk(pid).map_or(first_master, |file| file.first().map(|&pid| pid.into()));
        world.wake_at(pid, world.clock(pid));
        Self {
            pid,
            run_id: format!("{:040x}", world.rng.u128(..)),
            master,
            offset: 0,
            history: [world.rng.u64(1..), 0],
            has_synced: false,
            promoted_without_data: false,
            priority: 100,
            upstream: None,
            unlinked_since: Some(world.time()),
            replicas: BTreeMap::new(),
            clients: BTreeMap::new(),
            subscribers: BTreeSet::new(),
            handover: None,
            stepping_down: false,
            discarded_writes: 0,
        }
    }

    pub fn is_in_step_with(&self, master: Pid) -> bool {
        self.master == Some(master) && self.unlinked_since.is_none()
    }

    pub fn handle(&mut self, world: &mut World<Message>, event: Event<Message>) {
        match event {
            Event::Wake => self.tick(world),
            Event::Accepted(socket, _) => drop(self.clients.insert(socket, None)),
            Event::Connected(socket) => world.send(socket, Message::Sync { take_over: self.stepping_down }),
            Event::Closed(socket) => self.forget(world, socket),
            Event::Received(socket, message) => self.receive(world, socket, message),
            Event::Started | Event::Saved => {}
        }
    }

    fn tick(&mut self, world: &mut World<Message>) {
        world.wake_at(self.pid, world.clock(self.pid) + TICK);
        self.handover.take_if(|(_, deadline)| world.time() > *deadline);
        match self.master {
            Some(master) => drop(self.upstream.get_or_insert_with(|| world.connect(self.pid, master))),
            None if self.handover.is_none() => self.offset += 1,
            None => {}
        }
        for &socket in self.replicas.keys() {
            world.send(socket, Message::Stream(self.offset, self.history));
        }
    }

    fn forget(&mut self, world: &mut World<Message>, socket: Socket) {
        world.close(socket);
        self.replicas.remove(&socket);
        self.clients.remove(&socket);
        self.subscribers.remove(&socket);
        if self.upstream.take_if(|upstream| *upstream == socket).is_some() {
            self.unlinked_since.get_or_insert(world.time());
        }
    }

    fn follow(&mut self, world: &mut World<Message>, master: Option<Pid>) {
        if std::mem::replace(&mut self.master, master) != master {
            if let Some(socket) = self.upstream {
                self.forget(world, socket);
            }
            if master.is_none() {
                (self.history, self.has_synced) = ([world.rng.u64(1..), self.history[0]], false);
            }
            self.unlinked_since.get_or_insert(world.time());
            self.upstream = master.map(|master| world.connect(self.pid, master));
        }
    }

    fn receive(&mut self, world: &mut World<Message>, socket: Socket, message: Message) {
        match message {
            Message::Command(words) => {
                let reply = self.execute(world, socket, words);
                world.send(socket, Message::Reply(reply));
            }
            Message::Sync { take_over } => {
                if take_over {
                    self.follow(world, None);
                }
                if self.master.is_some() && self.unlinked_since.is_some() {
                    return self.forget(world, socket);
                }
                self.clients.remove(&socket);
                self.replicas.insert(socket, 0);
                world.send(socket, Message::Stream(self.offset, self.history));
            }
            Message::Stream(offset, history) => {
                (self.history, self.has_synced) = (history, true);
                self.discarded_writes += self.offset.saturating_sub(offset);
                (self.offset, self.unlinked_since, self.stepping_down) = (offset, None, false);
                world.send(socket, Message::Ack(offset));
            }
            Message::Ack(offset) => {
                self.replicas.insert(socket, offset);
                let replica = world.peer(socket);
                if offset == self.offset && self.handover.take_if(|(target, _)| *target == replica).is_some()
                {
                    self.stepping_down = true;
                    self.follow(world, Some(replica));
                }
            }
            Message::Reply(_) => unreachable!("a server sends no commands"),
        }
    }

    fn execute(&mut self, world: &mut World<Message>, socket: Socket, words: Words) -> Value {
        let text: Vec<&str> = words.iter().map(|word| str::from_utf8(word).unwrap()).collect();
        let transaction = self.clients.get_mut(&socket).expect("a connected client");
        match (text.as_slice(), transaction.as_mut()) {
            (["MULTI"], None) => *transaction = Some(Vec::new()),
            (["EXEC"], Some(_)) => {
                let queued = transaction.take().unwrap_or_default();
                return Value::Array(
                    queued.into_iter().map(|words| self.execute(world, socket, words)).collect(),
                );
            }
            (_, Some(queued)) => queued.push(words.clone()),
            (["PING"], _) => return Value::Status("PONG".into()),
            (["INFO"], _) => return Value::bulk(self.info(world)),
            (["CLIENT", "SETNAME", _], _) => {}
            (["SUBSCRIBE", HELLO_CHANNEL], _) => drop(self.subscribers.insert(socket)),
            (["PUBLISH", channel, hello], _) => {
                for &subscriber in &self.subscribers {
                    let message = Value::Array(["message", channel, hello].map(Value::bulk).into());
                    world.send(subscriber, Message::Reply(message));
                }
            }
            (["CLIENT", "KILL", "TYPE", kind], _) => {
                let is_hit = |other: &Socket| {
                    *other != socket && self.subscribers.contains(other) == (*kind == "pubsub")
                };
                for other in self.clients.keys().copied().filter(is_hit).collect::<Vec<_>>() {
                    self.forget(world, other);
                }
            }
            (["CONFIG", "REWRITE"], _) => {
                world.save(self.pid, self.master.iter().map(|&pid| pid as u8).collect())
            }
            (["FAILOVER", "ABORT"], _) => {
                self.handover = None;
                if std::mem::take(&mut self.stepping_down) {
                    self.follow(world, None);
                }
            }
            (["SLAVEOF" | "FAILOVER", ..], _) if self.handover.is_some() || self.stepping_down => {
                return Value::Error("ERR a hand-over is under way".into());
            }
            (["SLAVEOF", "NO", "ONE"], _) => {
                self.promoted_without_data |= self.master.is_some() && !self.has_synced;
                self.follow(world, None);
            }
            (["SLAVEOF", host, _], _) => self.follow(world, Some(pid_of(host))),
            (["FAILOVER", "TO", host, _, "TIMEOUT", timeout], _) => {
                let is_target = |socket: &Socket| world.peer(*socket) == pid_of(host);
                if self.master.is_some() || !self.replicas.keys().any(is_target) {
                    return Value::Error("ERR not a replica of this master".into());
                }
                self.handover = Some((pid_of(host), world.time() + timeout.parse::<Millis>().unwrap()));
            }
            _ => panic!("a sentinel sent {text:?}"),
        }
        Value::Status("OK".into())
    }

    fn info(&self, world: &World<Message>) -> String {
        let mut info = format!("run_id:{}\r\n", self.run_id);
        let mut line = |text: std::fmt::Arguments| write!(info, "{text}\r\n").unwrap();
        line(format_args!(
            "master_replid:{:040x}\r\nmaster_replid2:{:040x}",
            self.history[0], self.history[1]
        ));
        for (index, &socket) in self.replicas.keys().enumerate() {
            line(format_args!("slave{index}:ip={},port={PORT},state=online", host_of(world.peer(socket))));
        }
        let Some(master) = self.master else { return info + "role:master\r\n" };
        line(format_args!("role:slave\r\nmaster_host:{}\r\nmaster_port:{PORT}", host_of(master)));
        line(format_args!("slave_repl_offset:{}\r\nslave_priority:{}", self.offset, self.priority));
        match self.unlinked_since {
            None => line(format_args!("master_link_status:up")),
            Some(_) if !self.has_synced => line(format_args!("master_link_down_since_seconds:-1")),
            Some(since) => {
                line(format_args!("master_link_down_since_seconds:{}", (world.time() - since) / 1000))
            }
        }
        info
    }
}

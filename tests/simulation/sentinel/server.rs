//! A data server: the shipped replication machine, and the commands that sentinels send.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::time::Duration;

use ringshard::client::Value;
use ringshard::command::ClientRef;
use ringshard::replication::Position;
use ringshard::replication::handshake::Resync;
use ringshard::replication::machine::{
    self, Action, Epoch, FailoverPlan, FailoverState, KeyCounts, LinkFailure, Machine, Psync, PsyncRequest,
    Refusal, ReplconfOptions, Settings, SnapshotOffer, Stage, Standing, Time,
};
use ringshard::sentinel::{HELLO_CHANNEL, Words};

use super::{Message, PORT, host_of, pid_of};
use crate::world::{Event, Millis, Pid, Socket, World};

const TICK: Millis = 200;

/// Its data is a count of writes, each of which adds a key. As a master it takes one write per tick.
pub struct Server {
    pid: Pid,
    run_id: String,
    machine: Machine<()>,
    /// Its `replicaof` directive.
    pub master: Option<Pid>,
    pub offset: u64,
    /// Whether it has had a link since it started, or was last a master with a replica.
    has_synced: bool,
    /// Its master last refused it for having data that the master lacks, which makes any such data worth promoting.
    is_ahead_of_master: bool,
    /// It was promoted although neither was so.
    pub promoted_without_data: bool,
    pub priority: u32,
    upstream: Option<(Socket, Epoch)>,
    /// The sockets of the links to its master and from its replicas, by the names that the machine knows them by.
    links: BTreeMap<ClientRef, Socket>,
    links_named: u64,
    clients: BTreeMap<Socket, Option<Vec<Words>>>,
    subscribers: BTreeSet<Socket>,
    is_paused: bool,
    next_tick: Millis,
    /// When it started, and when it found that it had restarted without its replicas' data, in the world's time.
    pub started: Millis,
    lost_data_at: Option<Millis>,
    /// The writes that it had taken as a master, and that the master it then followed did not have.
    pub discarded_writes: u64,
}

impl Server {
    /// Starts with the role last written by `CONFIG REWRITE`, or else with `first_master`.
    pub fn start(world: &mut World<Message>, pid: Pid, first_master: Option<Pid>) -> Self {
        let master = world.disk(pid).map_or(first_master, |file| file.first().map(|&pid| pid.into()));
        let (mut rng, clock) = (world.rng.fork(), world.clock(pid));
        let mut server = Self {
            pid,
            run_id: format!("{:040x}", world.rng.u128(..)),
            machine: Machine::new(move || format!("{:040x}", rng.u128(..)), Time::from_millis(clock)),
            master,
            offset: 0,
            has_synced: false,
            is_ahead_of_master: false,
            promoted_without_data: false,
            priority: 100,
            upstream: None,
            links: BTreeMap::new(),
            links_named: 0,
            clients: BTreeMap::new(),
            subscribers: BTreeSet::new(),
            is_paused: false,
            next_tick: clock,
            started: world.time(),
            lost_data_at: None,
            discarded_writes: 0,
        };
        server.notify(world, machine::Event::Loaded { is_authoritative: false });
        if let Some(master) = master {
            server.notify(world, machine::Event::Follow { host: host_of(master), port: PORT });
        }
        server
    }

    pub fn is_in_step_with(&self, master: Pid) -> bool {
        self.master == Some(master) && self.machine.is_link_working(self.offset)
    }

    /// Since when it has answered `DATALOST`, and which replicas then had its data.
    pub fn data_loss(&self) -> Option<(Millis, impl Iterator<Item = Pid>)> {
        Some((
            self.lost_data_at?,
            self.machine.replicas_with_lost_data().iter().map(|(host, _)| pid_of(host)),
        ))
    }

    /// An operator's `REPLICAOF NO ONE` to a master that has lost its data.
    pub fn accept_loss(&mut self, world: &mut World<Message>) {
        self.notify(world, machine::Event::Promote);
    }

    pub fn handle(&mut self, world: &mut World<Message>, event: Event<Message>) {
        match event {
            Event::Wake => self.wake(world),
            Event::Accepted(socket, _) => drop(self.clients.insert(socket, None)),
            Event::Connected(socket) => {
                let request = match self.machine.recorded_id() {
                    Some(id) => PsyncRequest { id: id.into(), offset: Some(self.offset) },
                    None => PsyncRequest { id: "?".into(), offset: None },
                };
                let take_over = self.machine.failover_state() == Some(FailoverState::Swapping);
                world.send(socket, Message::Psync { request, take_over });
            }
            Event::Closed(socket) => self.close(world, socket, LinkFailure::Lost),
            Event::Received(socket, message) => self.receive(world, socket, message),
            Event::Started | Event::Saved => {}
        }
    }

    fn now(&self, world: &World<Message>) -> Time {
        Time::from_millis(world.clock(self.pid))
    }

    fn is_watched(&self) -> bool {
        !self.subscribers.is_empty()
    }

    fn replicate(&mut self, world: &mut World<Message>, event: machine::Event<()>) -> Result<(), Refusal> {
        let ten_seconds = Duration::from_secs(10);
        self.machine.configure(Settings {
            has_replicaof: self.master.is_some(),
            min_replicas_max_lag: ten_seconds,
            ping_period: ten_seconds,
            ..Settings::default()
        });
        let outcome = self.machine.handle(event, self.offset, self.now(world));
        while let Some(action) = self.machine.poll() {
            self.perform(world, action);
        }
        let next_wake = self.machine.next_wake().map_or(Millis::MAX, |due| due.as_millis() as Millis);
        world.wake_at(self.pid, next_wake.min(self.next_tick));
        outcome
    }

    fn notify(&mut self, world: &mut World<Message>, event: machine::Event<()>) {
        let _ = self.replicate(world, event);
    }

    fn perform(&mut self, world: &mut World<Message>, action: Action<()>) {
        match action {
            Action::SetReplicaof(master) => self.master = master.map(|(host, _)| pid_of(&host)),
            Action::Drain(drain) => self.notify(world, machine::Event::Drained(drain)),
            Action::Pause => self.is_paused = true,
            Action::Resume => self.is_paused = false,
            Action::Connect(epoch) => {
                self.upstream = Some((world.connect(self.pid, self.master.expect("it is a replica")), epoch));
                self.notify(world, machine::Event::Connecting(epoch));
            }
            Action::CancelConnect => {
                self.upstream.take().into_iter().for_each(|(socket, _)| world.close(socket))
            }
            Action::Disconnect(client) => {
                let socket = self.links.remove(&client).expect("an open link");
                self.upstream.take_if(|(upstream, _)| *upstream == socket);
                world.close(socket);
            }
            Action::SendSnapshot => {
                let waiting: Vec<_> = self.machine.replicas_in(Stage::Waiting).map(|it| it.client).collect();
                self.notify(world, machine::Event::SnapshotBegan);
                for client in waiting {
                    let resync = Resync::Full { id: self.machine.ids().id.clone(), offset: self.offset };
                    self.send_resync(world, self.links[&client], resync);
                    self.notify(world, machine::Event::SnapshotSent(client));
                }
                self.notify(world, machine::Event::SnapshotEnded);
            }
            // The offset counts only clients' writes. Replicas acknowledge whatever they are sent.
            Action::Append(_) => self.send_stream(world),
            Action::RestartLog(position) => {
                self.discarded_writes += self.offset.saturating_sub(position.offset);
                self.offset = position.offset;
            }
            Action::Publish(status) => {
                self.lost_data_at = status.has_lost_data.then(|| self.lost_data_at.unwrap_or(world.time()))
            }
            Action::UnblockClients
            | Action::WakeCluster
            | Action::ForgetSelectedDb
            | Action::ResizeBacklog => {}
            other => panic!("nothing calls for {other:?}"),
        }
    }

    fn wake(&mut self, world: &mut World<Message>) {
        if world.clock(self.pid) >= self.next_tick {
            self.next_tick = world.clock(self.pid) + TICK;
            let status = self.machine.status();
            self.offset += u64::from(!status.is_replica && !status.has_lost_data && !self.is_paused);
            self.send_stream(world);
        }
        self.notify(world, machine::Event::Wake { log_has_readers: false });
    }

    fn send_stream(&self, world: &mut World<Message>) {
        for replica in self.machine.replicas_in(Stage::Online) {
            world.send(self.links[&replica.client], Message::Stream(self.offset));
        }
    }

    fn send_resync(&self, world: &mut World<Message>, socket: Socket, resync: Resync) {
        let standing = self.machine.standing(self.now(world));
        world.send(socket, Message::Resync(Ok((resync, standing))));
    }

    fn name_link(&mut self, socket: Socket) -> ClientRef {
        self.links_named += 1;
        let client = ClientRef { id: self.links_named, ..ClientRef::default() };
        self.links.insert(client, socket);
        client
    }

    fn link_on(&self, socket: Socket) -> Option<ClientRef> {
        self.links.iter().find(|(_, known)| **known == socket).map(|(client, _)| *client)
    }

    /// `failure` is what the machine is told if the socket was the link to the master.
    fn close(&mut self, world: &mut World<Message>, socket: Socket, failure: LinkFailure) {
        world.close(socket);
        self.clients.remove(&socket);
        self.subscribers.remove(&socket);
        let link = self.link_on(socket).inspect(|client| _ = self.links.remove(client));
        if let Some((_, epoch)) = self.upstream.take_if(|(upstream, _)| *upstream == socket) {
            self.notify(world, machine::Event::LinkClosed(epoch, failure));
        } else if let Some(client) = link {
            self.notify(world, machine::Event::ReplicaClosed(client));
        }
    }

    fn receive(&mut self, world: &mut World<Message>, socket: Socket, message: Message) {
        match message {
            Message::Command(words) => {
                let reply = self.execute(world, socket, words);
                world.send(socket, Message::Reply(reply));
            }
            Message::Psync { request, take_over } => {
                if let Err(refusal) = self.answer_psync(world, socket, request, take_over) {
                    world.send(socket, Message::Resync(Err(refusal)));
                }
            }
            Message::Resync(answer) => {
                self.is_ahead_of_master =
                    self.offset > 0 && matches!(answer, Err(Refusal::ReplicaMayBeAhead | Refusal::DataLost));
                let answer = answer.map_err(|refusal| LinkFailure::Other(refusal.to_string()));
                if let Err(failure) =
                    answer.and_then(|(resync, standing)| self.resync(world, resync, standing))
                {
                    self.close(world, socket, failure);
                }
            }
            Message::Stream(offset) => {
                self.offset = offset;
                world.send(socket, Message::Ack(offset));
            }
            Message::Ack(applied) => {
                let client = self.link_on(socket).expect("a replica's link");
                self.notify(world, machine::Event::Ack { client, applied, synced: None });
            }
            Message::Reply(_) => unreachable!("a server sends no commands"),
        }
    }

    fn answer_psync(
        &mut self,
        world: &mut World<Message>,
        socket: Socket,
        request: PsyncRequest,
        take_over: bool,
    ) -> Result<(), Refusal> {
        if take_over {
            self.replicate(world, machine::Event::TakeOver { id: request.id.clone() })?;
        }
        self.clients.remove(&socket);
        let psync = Psync {
            client: self.name_link(socket),
            host: host_of(world.peer(socket)),
            options: ReplconfOptions { port: PORT, ..ReplconfOptions::default() },
            request: Some(request),
            is_in_backlog: true,
            is_watched: self.is_watched(),
            is_withholding: false,
        };
        let partial_syncs = self.machine.sync_counts().partial;
        self.replicate(world, machine::Event::Psync(psync))?;
        self.has_synced &= self.master.is_some();
        if self.machine.sync_counts().partial > partial_syncs {
            self.send_resync(world, socket, Resync::Continue { id: Some(self.machine.ids().id.clone()) });
            world.send(socket, Message::Stream(self.offset));
        }
        Ok(())
    }

    fn resync(
        &mut self,
        world: &mut World<Message>,
        resync: Resync,
        standing: Standing,
    ) -> Result<(), LinkFailure> {
        let (socket, epoch) = self.upstream.expect("it has asked");
        match resync {
            Resync::Continue { id } => {
                self.replicate(world, machine::Event::PsyncAccepted { epoch, continues_as: id })?
            }
            Resync::Full { id, offset } => {
                let keys = Some(KeyCounts { offered: offset, own: self.offset });
                let offer =
                    SnapshotOffer { id: id.clone(), offset, standing, keys, is_watched: self.is_watched() };
                self.replicate(world, machine::Event::PsyncAccepted { epoch, continues_as: None })?;
                self.replicate(world, machine::Event::SnapshotOffered(epoch, offer))?;
                self.replicate(world, machine::Event::SnapshotLoaded(epoch, Position { id, offset, db: 0 }))?;
            }
        }
        self.has_synced = true;
        let client = self.name_link(socket);
        self.replicate(world, machine::Event::Resynced(epoch))?;
        Ok(self.replicate(world, machine::Event::LinkUp(epoch, client))?)
    }

    fn reply_to(&mut self, world: &mut World<Message>, event: machine::Event<()>) -> Value {
        match self.replicate(world, event) {
            Ok(()) => Value::Status("OK".into()),
            Err(refusal) => Value::Error(refusal.to_string()),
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
            (["PING"], _) if self.machine.status().has_lost_data => {
                return Value::Error(Refusal::DataLost.to_string());
            }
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
                    self.close(world, other, LinkFailure::Lost);
                }
            }
            (["CONFIG", "REWRITE"], _) => {
                world.save(self.pid, self.master.iter().map(|&pid| pid as u8).collect())
            }
            (["FAILOVER", "ABORT"], _) => return self.reply_to(world, machine::Event::AbortFailover),
            (["FAILOVER", "TO", host, _, "TIMEOUT", timeout], _) => {
                let timeout = Some(Duration::from_millis(timeout.parse().unwrap()));
                let plan = FailoverPlan { target: Some((host.to_string(), PORT)), timeout, is_forced: false };
                return self.reply_to(world, machine::Event::Failover(plan));
            }
            (["SLAVEOF", ..], _) if self.machine.failover_state().is_some() => {
                return Value::Error("ERR REPLICAOF not allowed while failing over.".into());
            }
            (["SLAVEOF", "NO", "ONE"], _) => {
                self.promoted_without_data |=
                    self.master.is_some() && !self.has_synced && !self.is_ahead_of_master;
                self.notify(world, machine::Event::Promote);
            }
            (["SLAVEOF", host, _], _) => {
                self.notify(world, machine::Event::Follow { host: host.to_string(), port: PORT })
            }
            _ => panic!("a sentinel sent {text:?}"),
        }
        Value::Status("OK".into())
    }

    pub fn info(&self, world: &World<Message>) -> String {
        let mut info = format!("run_id:{}\r\n", self.run_id);
        let mut line = |text: std::fmt::Arguments| write!(info, "{text}\r\n").unwrap();
        if self.offset > 0 {
            line(format_args!("db0:keys={}", self.offset));
        }
        let ids = self.machine.ids();
        let former_id = ids.former.as_ref().map_or("0".repeat(40), |(id, _)| id.clone());
        line(format_args!("master_replid:{}\r\nmaster_replid2:{former_id}", ids.id));
        let online = self.machine.replicas().iter().map(|replica| (&replica.host, "online"));
        let refused = self.machine.replicas_with_lost_data().iter().map(|(host, _)| (host, "wait_bgsave"));
        for (index, (host, state)) in online.chain(refused).enumerate() {
            line(format_args!("slave{index}:ip={host},port={PORT},state={state}"));
        }
        let Some(master) = self.machine.master() else { return info + "role:master\r\n" };
        line(format_args!("role:slave\r\nmaster_host:{}\r\nmaster_port:{PORT}", master.host));
        line(format_args!("slave_repl_offset:{}", self.offset));
        if master.connection().is_some() {
            line(format_args!("master_link_status:up"));
        } else {
            let down_for = master.down_since.map_or(-1, |since| (self.now(world) - since).as_secs() as i64);
            line(format_args!("master_link_down_since_seconds:{down_for}"));
        }
        if self.machine.master_lost_data() {
            line(format_args!("master_lost_data:1"));
        }
        if self.is_watched() && self.machine.is_unfit_for_promotion(false) {
            line(format_args!("slave_priority:0\r\nslave_configured_priority:{}", self.priority));
        } else {
            line(format_args!("slave_priority:{}", self.priority));
        }
        info
    }
}

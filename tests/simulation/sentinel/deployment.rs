//! Sentinels and model servers in one simulated world, with the rules that must hold at every step.

use std::collections::BTreeMap;

use ringshard::client::Value;
use ringshard::sentinel::{self, Action, LinkId, Sentinel, Setup, Ticket, Words};
use ringshard::words;

use super::server::Server;
use super::{Message, PORT, host_of, pid_of};
use crate::seeds::Verdict;
use crate::world::{Event, Millis, Pid, Socket, World};

pub const DOWN_AFTER: Millis = 1500;
pub const FAILOVER_TIMEOUT: Millis = 6000;
const MASTER: &str = "m";

/// A fault planted between the state machine and its surroundings, which the checks must catch.
#[derive(Clone, Copy, PartialEq)]
pub enum Bug {
    /// The epoch of a vote is left out of the file.
    VoteNotSaved,
    /// Each vote that a sentinel gives to anybody is reported to every candidate as its own.
    VoteCountedForAll,
}

/// The servers are the first processes, and the first of them is the master.
pub struct Deployment {
    pub world: World<Message>,
    pub servers: Vec<Option<Server>>,
    watchers: BTreeMap<Pid, Watcher>,
    quorum: usize,
    pub bug: Option<Bug>,
    /// Every event, with the time and the sentinel that announced it.
    pub events: Vec<(Millis, Pid, String)>,
    /// The replies to [`Self::command`].
    pub replies: Vec<Value>,
    votes: BTreeMap<(Pid, i64), String>,
    leaders: BTreeMap<i64, Pid>,
    masters: BTreeMap<i64, Pid>,
}

struct Watcher {
    machine: Sentinel,
    links: BTreeMap<Socket, LinkId>,
    /// The commands from each other sentinel that await their replies, in order.
    callers: BTreeMap<Ticket, (Socket, Words, Option<Value>)>,
    last_ticket: u64,
    candidacy: i64,
    config_epoch: i64,
}

impl Deployment {
    pub fn new(seed: u64, servers: usize, sentinels: usize, quorum: usize) -> Self {
        Self {
            world: World::new(seed, servers + sentinels),
            servers: (0..servers).map(|_| None).collect(),
            watchers: BTreeMap::new(),
            quorum,
            bug: None,
            events: Vec::new(),
            replies: Vec::new(),
            votes: BTreeMap::new(),
            leaders: BTreeMap::new(),
            masters: BTreeMap::new(),
        }
    }

    pub fn sentinels(&self) -> std::ops::Range<Pid> {
        self.servers.len()..self.world.pids().end
    }

    pub fn server(&mut self, pid: Pid) -> &mut Server {
        self.servers[pid].as_mut().expect("it has started")
    }

    pub fn master_seen_by(&self, sentinel: Pid) -> Pid {
        pid_of(&self.watchers[&sentinel].machine.master(MASTER).expect("it is monitored").0.host)
    }

    pub fn count_events(&self, channel: &str) -> usize {
        self.events.iter().filter(|(.., event)| event.split(' ').next() == Some(channel)).count()
    }

    /// The master, if all running sentinels agree on it and all other running servers replicate from it.
    pub fn settled_master(&self) -> Option<Pid> {
        let running = |pid: &Pid| self.world.is_running(*pid);
        let mut views = self.sentinels().filter(running).map(|sentinel| self.master_seen_by(sentinel));
        let master = views.next().filter(running)?;
        let is_in_place = |pid: Pid| {
            let server = self.servers[pid].as_ref();
            server.is_some_and(|server| {
                if pid == master { server.master.is_none() } else { server.is_in_step_with(master) }
            })
        };
        let is_settled =
            views.all(|view| view == master) && (0..self.servers.len()).filter(running).all(is_in_place);
        is_settled.then_some(master)
    }

    pub fn run_for(&mut self, time: Millis) -> Verdict {
        let until = self.world.time() + time;
        while let Some((pid, event)) = self.world.next(until) {
            match (self.servers.get_mut(pid), event) {
                (Some(server), Event::Started) => {
                    *server = Some(Server::start(&mut self.world, pid, (pid > 0).then_some(0)));
                }
                (Some(server), event) => {
                    let server = server.as_mut().expect("it has started");
                    server.handle(&mut self.world, event);
                    if server.promoted_without_data {
                        return Err(format!("{pid} was promoted without having synced\n{}", self.describe()));
                    }
                }
                (None, event) => self.deliver(pid, event)?,
            }
        }
        Ok(())
    }

    pub fn run_until(&mut self, limit: Millis, what: &str, is_done: impl Fn(&Self) -> bool) -> Verdict {
        let deadline = self.world.time() + limit;
        while !is_done(self) {
            if self.world.time() > deadline {
                return Err(format!("waited in vain until {what}\n{}", self.describe()));
            }
            self.run_for(100)?;
        }
        Ok(())
    }

    /// Runs until each sentinel has every replica and every other sentinel in its file.
    pub fn warm_up(&mut self) -> Verdict {
        let others = self.world.pids().len() - 2;
        self.run_until(30_000, "everybody is known", |this| {
            let known = |file: &[u8]| String::from_utf8_lossy(file).matches("known-").count();
            this.sentinels().all(|pid| this.world.disk(pid).map(known) == Some(others))
        })?;
        self.run_for(500)
    }

    /// A master that restarted empty waits for a replica with its data to replace it. If all those have restarted empty
    /// too, only an operator can end the wait.
    pub fn accept_total_losses(&mut self) {
        for pid in 0..self.servers.len() {
            let started = |pid: Pid| self.servers[pid].as_ref().map(|server| server.started);
            let loss = self.servers[pid].as_ref().and_then(Server::data_loss);
            if loss.is_some_and(|(since, mut holders)| holders.all(|holder| started(holder) > Some(since))) {
                self.servers[pid].as_mut().expect("it has started").accept_loss(&mut self.world);
            }
        }
    }

    /// An operator's `SENTINEL` command.
    pub fn command(&mut self, pid: Pid, line: &str) -> Verdict {
        let args = words::split(line.as_bytes()).unwrap();
        self.step(pid, sentinel::Event::Command { ticket: Ticket(0), args })
    }

    pub fn describe(&self) -> String {
        let roles: Vec<_> = self.servers.iter().flatten().map(|server| server.master).collect();
        let recent = self.events[self.events.len().saturating_sub(60)..].iter();
        let recent = recent.map(|(time, pid, event)| format!("{time} [{pid}] {event}"));
        let reports =
            self.servers.iter().flatten().map(|server| server.info(&self.world).replace("\r\n", " "));
        let details: Vec<_> = reports.chain(recent).collect();
        format!("at {} the servers follow {roles:?}\n{}", self.world.time(), details.join("\n"))
    }

    fn start_sentinel(&mut self, pid: Pid) {
        let first_file = format!(
            "monitor {MASTER} {} {PORT} {}\ndown-after-milliseconds {MASTER} {DOWN_AFTER}\n\
             failover-timeout {MASTER} {FAILOVER_TIMEOUT}",
            host_of(0),
            self.quorum
        );
        let file = self.world.disk(pid).unwrap_or(first_file.as_bytes());
        let lines: Vec<Words> =
            file.split(|&byte| byte == b'\n').map(|line| words::split(line).unwrap()).collect();
        let setup = Setup {
            port: PORT,
            own_password: None,
            log_level: "notice".into(),
            is_executable: |_| false,
            rng: self.world.rng.fork(),
        };
        let machine =
            Sentinel::new(&lines, setup, self.world.clock(pid)).expect("a sentinel can read its own file");
        let (links, callers) = (BTreeMap::new(), BTreeMap::new());
        self.watchers
            .insert(pid, Watcher { machine, links, callers, last_ticket: 0, candidacy: 0, config_epoch: 0 });
    }

    fn deliver(&mut self, pid: Pid, event: Event<Message>) -> Verdict {
        if matches!(event, Event::Started) {
            self.start_sentinel(pid);
        }
        let watcher = self.watchers.get_mut(&pid).expect("it has started");
        let event = match event {
            Event::Started | Event::Wake => {
                self.world.wake_at(pid, self.world.clock(pid) + sentinel::TICK);
                sentinel::Event::Tick
            }
            Event::Saved => sentinel::Event::Saved(Ok(())),
            Event::Accepted(..) => return Ok(()),
            Event::Connected(socket) => sentinel::Event::Connected {
                link: watcher.links[&socket],
                local_ip: host_of(pid).parse().unwrap(),
            },
            Event::Closed(socket) => match watcher.links.remove(&socket) {
                Some(link) => sentinel::Event::Closed(link),
                None => return Ok(()),
            },
            Event::Received(socket, Message::Reply(value)) => {
                sentinel::Event::Received { link: watcher.links[&socket], value }
            }
            Event::Received(socket, Message::Command(words)) => {
                watcher.last_ticket += 1;
                let ticket = Ticket(watcher.last_ticket);
                let reply = (words[0] != b"SENTINEL").then(|| Value::Status("PONG".into()));
                watcher.callers.insert(ticket, (socket, words.clone(), reply));
                match words[0].as_slice() {
                    b"SENTINEL" => sentinel::Event::Command { ticket, args: words[1..].to_vec() },
                    b"PUBLISH" => sentinel::Event::Hello(words[2].clone()),
                    _ => return self.send_replies(pid),
                }
            }
            Event::Received(_, other) => panic!("a sentinel was sent {other:?}"),
        };
        self.step(pid, event)
    }

    fn step(&mut self, pid: Pid, event: sentinel::Event) -> Verdict {
        let watcher = self.watchers.get_mut(&pid).expect("it has started");
        for action in watcher.machine.handle(event, self.world.clock(pid)) {
            self.perform(pid, action)?;
        }
        self.send_replies(pid)?;
        self.check_configuration(pid)
    }

    fn perform(&mut self, pid: Pid, action: Action) -> Verdict {
        let watcher = self.watchers.get_mut(&pid).expect("it has started");
        let socket_of =
            |link| watcher.links.iter().find(|(_, known)| **known == link).map(|(socket, _)| *socket);
        match action {
            Action::Connect { link, to } => {
                watcher.links.insert(self.world.connect(pid, pid_of(&to.ip().to_string())), link);
            }
            Action::Send { link, command } => {
                let socket = socket_of(link).ok_or("sent on a closed link")?;
                self.world.send(socket, Message::Command(command));
            }
            Action::Close(link) => {
                if let Some(socket) = socket_of(link) {
                    watcher.links.remove(&socket);
                    self.world.close(socket);
                }
            }
            Action::Save(mut lines) => {
                if self.bug == Some(Bug::VoteNotSaved) {
                    lines.retain(|line| line[0] != b"leader-epoch");
                }
                let lines: Vec<Vec<u8>> = lines.iter().map(|line| line.join(&b' ')).collect();
                self.world.save(pid, lines.join(&b'\n'));
            }
            Action::Reply { ticket, value } => match watcher.callers.get_mut(&ticket) {
                Some((.., reply)) => *reply = Some(value),
                None => self.replies.push(value),
            },
            Action::Announce { channel, message, .. } => {
                self.events.push((self.world.time(), pid, format!("{channel} {message}")));
                match channel {
                    "+vote-for-leader" if message.starts_with(watcher.machine.id().as_str()) => {
                        watcher.candidacy = message[41..].parse().unwrap();
                    }
                    "+elected-leader" => {
                        let (epoch, id) = (watcher.candidacy, watcher.machine.id().to_string());
                        self.check_vote(pid, epoch, &id)?;
                        self.check_leader(pid, epoch, &id)?;
                    }
                    _ => {}
                }
            }
            Action::Warn(text) => self.events.push((self.world.time(), pid, text)),
            Action::Crash => self.world.crash(pid, false),
            other => panic!("nothing calls for {other:?}"),
        }
        Ok(())
    }

    /// Sends the replies that are ready, in the order of each connection's commands.
    fn send_replies(&mut self, pid: Pid) -> Verdict {
        let watcher = self.watchers.get_mut(&pid).expect("it has started");
        let (mut waiting, mut ready) = (Vec::new(), Vec::new());
        watcher.callers.retain(|_, (socket, command, reply)| {
            match reply.take_if(|_| !waiting.contains(socket)) {
                Some(value) => ready.push((*socket, std::mem::take(command), value)),
                None => waiting.push(*socket),
            }
            !command.is_empty()
        });
        for (socket, command, mut value) in ready {
            if let Value::Array(opinion) = &mut value
                && let Some(leader) = opinion[1].as_str().filter(|&leader| leader != "*")
            {
                self.check_vote(pid, opinion[2].as_integer().unwrap(), leader)?;
                if self.bug == Some(Bug::VoteCountedForAll) {
                    opinion[1] = Value::bulk(&command[5]);
                }
            }
            self.world.send(socket, Message::Reply(value));
        }
        Ok(())
    }

    /// A vote that has been sent or counted is on disk, and is its sentinel's only one in that epoch.
    fn check_vote(&mut self, voter: Pid, epoch: i64, candidate: &str) -> Verdict {
        if self.votes.entry((voter, epoch)).or_insert_with(|| candidate.to_owned()) != candidate {
            return Err(format!("{voter} voted twice in epoch {epoch}"));
        }
        let file = String::from_utf8_lossy(self.world.disk(voter).unwrap_or_default());
        let saved = file.lines().find_map(|line| line.strip_prefix("leader-epoch m ")?.parse::<i64>().ok());
        if saved < Some(epoch) {
            return Err(format!("the vote of {voter} in epoch {epoch} is not on disk"));
        }
        Ok(())
    }

    fn check_leader(&mut self, leader: Pid, epoch: i64, id: &str) -> Verdict {
        if self.leaders.insert(epoch, leader).is_some() {
            return Err(format!("two leaders in epoch {epoch}\n{}", self.describe()));
        }
        let is_for_leader = |&voter: &Pid| self.votes.get(&(voter, epoch)).is_some_and(|vote| vote == id);
        if self.bug.is_none() && 2 * self.sentinels().filter(is_for_leader).count() <= self.sentinels().len()
        {
            return Err(format!("a minority elected {leader} in epoch {epoch}\n{}", self.describe()));
        }
        Ok(())
    }

    /// An epoch names one master, and a running sentinel never goes back to an older one.
    fn check_configuration(&mut self, pid: Pid) -> Verdict {
        let master = self.master_seen_by(pid);
        let watcher = self.watchers.get_mut(&pid).expect("it has started");
        let epoch = watcher.machine.master(MASTER).expect("it is monitored").1.number();
        if epoch < std::mem::replace(&mut watcher.config_epoch, epoch) {
            return Err(format!("the configuration of {pid} fell to epoch {epoch}\n{}", self.describe()));
        }
        if *self.masters.entry(epoch).or_insert(master) != master {
            return Err(format!("two masters in epoch {epoch}\n{}", self.describe()));
        }
        Ok(())
    }
}

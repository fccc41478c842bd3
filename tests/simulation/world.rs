//! Processes, connections, disks and clocks, all driven by one seed. It knows no protocol.
//!
//! A model calls [`World::next`] in a loop, hands each event to the process's state machine, and carries
//! out its actions here. Connections behave as TCP's do: ordered, and late or broken rather than lossy.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use std::ops::RangeInclusive;

pub type Millis = u64;

/// A process, numbered from 0. Each has a host and a disk of its own.
pub type Pid = usize;

/// One end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Socket(usize);

impl Socket {
    fn far_end(self) -> Socket {
        Socket(self.0 ^ 1)
    }
}

#[derive(Debug, PartialEq)]
pub enum Event<M> {
    /// The process starts, or starts again after a crash: build it from [`World::disk`] alone.
    Started,
    /// The time given to [`World::wake_at`] has come.
    Wake,
    Accepted(Socket, Pid),
    Connected(Socket),
    Received(Socket, M),
    /// Refused, reset or closed by the other end.
    Closed(Socket),
    /// The oldest unfinished [`World::save`] is on disk.
    Saved,
}

/// How well the network and the disks work.
#[derive(Clone, Debug)]
pub struct Conditions {
    pub latency: RangeInclusive<Millis>,
    /// The chance that a packet is lost. It is sent again, later, or now and then breaks the connection.
    pub loss: f64,
    pub sync_time: RangeInclusive<Millis>,
}

impl Conditions {
    pub const CALM: Conditions = Conditions { latency: 1..=2, loss: 0.0, sync_time: 1..=5 };
}

pub struct World<M> {
    pub rng: fastrand::Rng,
    pub conditions: Conditions,
    time: Millis,
    agenda: BinaryHeap<Reverse<(Millis, u64, Due)>>,
    scheduled: u64,
    /// Counted so that a machine which spins fails a test instead of hanging it.
    events_at_once: usize,
    /// What came due while its process was paused or its path was cut.
    deferred: Vec<Due>,
    processes: Vec<Process>,
    ends: Vec<End<M>>,
    cuts: BTreeSet<(Pid, Pid)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Due {
    Start(Pid),
    Wake(Pid, Millis),
    Sync { pid: Pid, life: u32 },
    Packet(Socket),
}

#[derive(Default)]
struct Process {
    running: bool,
    paused: bool,
    life: u32,
    alarm: Option<Millis>,
    clock_lead: Millis,
    wall_skew: i64,
    disk: Option<Vec<u8>>,
    unsynced: VecDeque<Vec<u8>>,
}

struct End<M> {
    owner: Pid,
    open: bool,
    inbox: VecDeque<Packet<M>>,
    last_arrival: Millis,
}

enum Packet<M> {
    Open,
    Opened,
    Data(M),
    Close,
}

impl<M> World<M> {
    /// A calm world whose processes are about to start.
    pub fn new(seed: u64, processes: usize) -> World<M> {
        let mut world = World {
            rng: fastrand::Rng::with_seed(seed),
            conditions: Conditions::CALM,
            time: 0,
            agenda: BinaryHeap::new(),
            scheduled: 0,
            events_at_once: 0,
            deferred: Vec::new(),
            processes: (0..processes).map(|_| Process::default()).collect(),
            ends: Vec::new(),
            cuts: BTreeSet::new(),
        };
        (0..processes).for_each(|pid| world.restart(pid));
        world
    }

    /// The next event up to the time `until`; without one, time moves on to `until`.
    pub fn next(&mut self, until: Millis) -> Option<(Pid, Event<M>)> {
        while let Some(&Reverse((time, _, due))) = self.agenda.peek().filter(|next| next.0.0 <= until) {
            self.agenda.pop();
            self.events_at_once = if time == self.time { self.events_at_once + 1 } else { 0 };
            assert!(self.events_at_once <= 10_000 * self.processes.len(), "time stands still at {time} ms");
            self.time = time;
            let pid = match due {
                Due::Start(pid) | Due::Wake(pid, _) | Due::Sync { pid, .. } => pid,
                Due::Packet(socket) => self.ends[socket.0].owner,
            };
            let cut = matches!(due, Due::Packet(socket) if self.is_cut(self.peer(socket), pid));
            if cut || self.processes[pid].paused {
                self.deferred.push(due);
            } else if let Some(event) = self.happen(pid, due) {
                return Some((pid, event));
            }
        }
        self.time = self.time.max(until);
        None
    }

    fn happen(&mut self, pid: Pid, due: Due) -> Option<Event<M>> {
        let process = &mut self.processes[pid];
        match due {
            Due::Start(_) => (!std::mem::replace(&mut process.running, true)).then_some(Event::Started),
            Due::Wake(_, time) => process.alarm.take_if(|alarm| *alarm == time).map(|_| Event::Wake),
            Due::Sync { life, .. } => (life == process.life).then(|| {
                process.disk = process.unsynced.pop_front();
                Event::Saved
            }),
            Due::Packet(socket) => {
                let running = process.running;
                let end = &mut self.ends[socket.0];
                match end.inbox.pop_front()? {
                    Packet::Open if running => {
                        end.open = true;
                        self.transmit(socket.far_end(), Packet::Opened);
                        Some(Event::Accepted(socket, self.peer(socket)))
                    }
                    Packet::Close => std::mem::take(&mut end.open).then_some(Event::Closed(socket)),
                    Packet::Opened if end.open => Some(Event::Connected(socket)),
                    Packet::Data(message) if end.open => Some(Event::Received(socket, message)),
                    _ => {
                        self.transmit(socket.far_end(), Packet::Close);
                        None
                    }
                }
            }
        }
    }

    fn schedule(&mut self, time: Millis, due: Due) {
        self.scheduled += 1;
        self.agenda.push(Reverse((time, self.scheduled, due)));
    }

    fn transmit(&mut self, to: Socket, packet: Packet<M>) {
        let mut delay = self.rng.u64(self.conditions.latency.clone());
        let mut packet = packet;
        if self.conditions.loss > 0.0 && self.rng.f64() < self.conditions.loss {
            delay += self.rng.u64(200..600);
            if matches!(packet, Packet::Data(_)) && self.rng.u8(..4) == 0 {
                packet = Packet::Close;
                self.transmit(to.far_end(), Packet::Close);
            }
        }
        let end = &mut self.ends[to.0];
        end.last_arrival = end.last_arrival.max(self.time + delay);
        end.inbox.push_back(packet);
        let arrival = end.last_arrival;
        self.schedule(arrival, Due::Packet(to));
    }

    fn retry_deferred(&mut self) {
        for due in std::mem::take(&mut self.deferred) {
            let delay = self.rng.u64(0..=2);
            self.schedule(self.time + delay, due);
        }
    }
}

/// What a process can do.
impl<M> World<M> {
    /// Its monotonic clock.
    pub fn clock(&self, pid: Pid) -> Millis {
        self.time + self.processes[pid].clock_lead
    }

    /// Its wall clock, in milliseconds since 1970.
    pub fn wall_clock(&self, pid: Pid) -> Millis {
        (1_800_000_000_000 + self.clock(pid)).saturating_add_signed(self.processes[pid].wall_skew)
    }

    /// Sets its one alarm, by its monotonic clock.
    pub fn wake_at(&mut self, pid: Pid, clock: Millis) {
        let time = self.time + clock.saturating_sub(self.clock(pid));
        if self.processes[pid].alarm.replace(time) != Some(time) {
            self.schedule(time, Due::Wake(pid, time));
        }
    }

    /// Answered by `Connected` or `Closed`, or by nothing across a partition.
    pub fn connect(&mut self, from: Pid, to: Pid) -> Socket {
        let socket = Socket(self.ends.len());
        for (owner, open) in [(from, true), (to, false)] {
            self.ends.push(End { owner, open, inbox: VecDeque::new(), last_arrival: 0 });
        }
        self.transmit(socket.far_end(), Packet::Open);
        socket
    }

    /// The process at the other end.
    pub fn peer(&self, socket: Socket) -> Pid {
        self.ends[socket.far_end().0].owner
    }

    pub fn send(&mut self, socket: Socket, message: M) {
        if self.ends[socket.0].open {
            self.transmit(socket.far_end(), Packet::Data(message));
        }
    }

    /// No further event names this socket.
    pub fn close(&mut self, socket: Socket) {
        if std::mem::take(&mut self.ends[socket.0].open) {
            self.transmit(socket.far_end(), Packet::Close);
        }
    }

    /// Starts to replace its one file. A crash before the `Saved` event leaves the old contents.
    pub fn save(&mut self, pid: Pid, contents: Vec<u8>) {
        self.processes[pid].unsynced.push_back(contents);
        let done = self.time + self.rng.u64(self.conditions.sync_time.clone());
        self.schedule(done, Due::Sync { pid, life: self.processes[pid].life });
    }

    pub fn disk(&self, pid: Pid) -> Option<&[u8]> {
        self.processes[pid].disk.as_deref()
    }
}

/// What can be done to processes.
impl<M> World<M> {
    /// The true time, which no process knows.
    pub fn time(&self) -> Millis {
        self.time
    }

    pub fn pids(&self) -> std::ops::Range<Pid> {
        0..self.processes.len()
    }

    pub fn is_running(&self, pid: Pid) -> bool {
        self.processes[pid].running
    }

    /// Running, and not paused.
    pub fn is_awake(&self, pid: Pid) -> bool {
        self.processes[pid].running && !self.processes[pid].paused
    }

    /// Kills it. Its peers see their connections close, unless the whole host went (`silently`).
    pub fn crash(&mut self, pid: Pid, silently: bool) {
        let process = &mut self.processes[pid];
        (process.running, process.alarm, process.life) = (false, None, process.life + 1);
        process.unsynced.clear();
        for index in 0..self.ends.len() {
            match &mut self.ends[index] {
                end if end.owner != pid => {}
                end if silently => end.open = false,
                _ => self.close(Socket(index)),
            }
        }
        self.resume(pid);
    }

    /// Does nothing to a running process.
    pub fn restart(&mut self, pid: Pid) {
        self.schedule(self.time, Due::Start(pid));
    }

    /// As SIGSTOP does: its events wait and its clocks run on.
    pub fn pause(&mut self, pid: Pid) {
        self.processes[pid].paused = true;
    }

    pub fn resume(&mut self, pid: Pid) {
        self.processes[pid].paused = false;
        self.retry_deferred();
    }

    /// Holds back all traffic in this one direction.
    pub fn cut(&mut self, from: Pid, to: Pid) {
        self.cuts.insert((from, to));
    }

    pub fn is_cut(&self, from: Pid, to: Pid) -> bool {
        self.cuts.contains(&(from, to))
    }

    /// Cuts both directions between `group` and everybody else.
    pub fn isolate(&mut self, group: &[Pid]) {
        for outsider in self.pids().filter(|pid| !group.contains(pid)) {
            for &member in group {
                self.cut(member, outsider);
                self.cut(outsider, member);
            }
        }
    }

    pub fn mend_cuts(&mut self) {
        self.cuts.clear();
        self.retry_deferred();
    }

    /// Moves its monotonic clock forward, and its wall clock either way.
    pub fn jump_clocks(&mut self, pid: Pid, monotonic: Millis, wall: i64) {
        self.processes[pid].clock_lead += monotonic;
        self.processes[pid].wall_skew += wall;
    }
}

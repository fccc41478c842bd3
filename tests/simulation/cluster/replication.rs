//! Drives each process's replication machine. A link carries the master's offset at each step, with no delay.
//!
//! A link closes as soon as its master is cut off or frozen, and an attempt to open one hangs for as long as that lasts.

use std::net::IpAddr;
use std::time::Duration;

use ringshard::cluster::{self, ReplicationLinks, Restored, Status};
use ringshard::command::ClientRef;
use ringshard::replication::Position;
use ringshard::replication::machine::{
    Action, Epoch, Event, KeyCounts, LinkFailure, Machine, Psync, PsyncRequest, Refusal, Settings,
    SnapshotOffer, Stage, Standing, Time,
};

use super::model::{Origin, Simulation};
use crate::world::Pid;

const ACK_PERIOD: Duration = Duration::from_secs(1);

pub struct Replication {
    pub machine: Machine<()>,
    /// The machine's `next_wake`, which is looked at far more often than it changes.
    next_wake: Option<Time>,
    /// The machine has asked for a link, which is not open yet.
    attempt: Option<Epoch>,
    link: Option<Link>,
}

#[derive(Clone, Copy)]
struct Link {
    epoch: Epoch,
    master_ip: IpAddr,
    /// Both ends call the connection so. Its `index` is the replica's [`Pid`].
    client: ClientRef,
    next_ack: Time,
}

impl Replication {
    pub fn new(mut rng: fastrand::Rng, clock: u64) -> Replication {
        let mut machine = Machine::new(move || format!("{:040x}", rng.u128(..)), Time::from_millis(clock));
        let ten_seconds = Duration::from_secs(10);
        machine.configure(Settings {
            cluster_enabled: true,
            min_replicas_max_lag: ten_seconds,
            ping_period: ten_seconds,
            ..Settings::default()
        });
        Replication { machine, next_wake: None, attempt: None, link: None }
    }
}

impl Simulation {
    /// Tells a process that has just started what it has loaded. `id` is the replication ID that it had before.
    pub(super) fn load_data(&mut self, pid: Pid, id: Option<String>) {
        let (keeps, offset) = (self.hosts[pid].keeps, self.hosts[pid].data.offset);
        let is_authoritative = matches!(keeps, Restored::NearlyEverything | Restored::Everything);
        self.notify(pid, Event::Loaded { is_authoritative });
        if let Some(id) = id.filter(|_| offset > 0) {
            self.notify(pid, Event::LogWanted);
            self.notify(pid, Event::Restored(Position { id, offset, db: 0 }));
        }
    }

    pub(super) fn notify(&mut self, pid: Pid, event: Event<()>) {
        let _ = self.replicate(pid, event);
    }

    /// One step of a process that is awake.
    pub(super) fn step_replication(&mut self, pid: Pid) {
        let now = self.time_of(pid);
        if self.replication(pid).next_wake.is_some_and(|due| due <= now) {
            self.notify(pid, Event::Wake { log_has_readers: false });
        }
        while let Some(client) = self.departed_replica(pid) {
            self.notify(pid, Event::ReplicaClosed(client));
        }
        self.hosts[pid].copied_from = None;
        if let Some(link) = self.replication(pid).link {
            self.use_link(pid, link);
        } else if let Some(epoch) = self.replication(pid).attempt {
            self.open_link(pid, epoch);
        }
    }

    fn replication(&self, pid: Pid) -> &Replication {
        &self.hosts[pid].process.as_ref().expect("it has started").replication
    }

    fn time_of(&self, pid: Pid) -> Time {
        Time::from_millis(self.world.clock(pid))
    }

    fn replicate(&mut self, pid: Pid, event: Event<()>) -> Result<(), Refusal> {
        let (offset, now) = (self.hosts[pid].data.offset, self.time_of(pid));
        let process = self.process(pid);
        let machine = &mut process.replication.machine;
        let outcome = machine.handle(event, offset, now);
        let mut links = ReplicationLinks::default();
        links.replicas = machine.replicas().len();
        links.online_replicas = machine.replicas_in(Stage::Online).count();
        links.master_lost_data = machine.master_lost_data();
        let link_is_up = machine.is_link_working(offset);
        process.replication.next_wake = machine.next_wake();
        process.cluster.observe_links(links);
        self.hosts[pid].data.link_is_up = link_is_up;
        while let Some(action) = self.process(pid).replication.machine.poll() {
            self.perform_for_replication(pid, action);
        }
        outcome
    }

    fn perform_for_replication(&mut self, pid: Pid, action: Action<()>) {
        let replication = &mut self.process(pid).replication;
        match action {
            Action::Connect(epoch) => replication.attempt = Some(epoch),
            Action::CancelConnect => replication.attempt = None,
            Action::Disconnect(client) => _ = replication.link.take_if(|link| link.client == client),
            Action::SendSnapshot => {
                let waiting: Vec<_> =
                    replication.machine.replicas_in(Stage::Waiting).map(|it| it.client).collect();
                self.notify(pid, Event::SnapshotBegan);
                waiting.into_iter().for_each(|client| self.notify(pid, Event::SnapshotSent(client)));
                self.notify(pid, Event::SnapshotEnded);
            }
            Action::Drain(drain) => self.notify(pid, Event::Drained(drain)),
            Action::RestartLog(position) => self.hosts[pid].data.offset = position.offset,
            Action::WakeCluster => self.handle(pid, cluster::Event::Wake),
            // The offset counts only clients' writes, and the status is read from the machine.
            Action::Append(_)
            | Action::Publish(_)
            | Action::SetReplicaof(_)
            | Action::ForgetSelectedDb
            | Action::ResizeBacklog => {}
            other => panic!("nothing calls for {other:?}"),
        }
    }

    /// A replica of `master` that no longer has its end of the link.
    fn departed_replica(&self, master: Pid) -> Option<ClientRef> {
        let has_left = |client: &ClientRef| {
            let replica = client.index as Pid;
            !self.world.is_running(replica)
                || self.replication(replica).link.is_none_or(|it| it.client != *client)
        };
        self.replication(master).machine.replicas().iter().map(|replica| replica.client).find(has_left)
    }

    /// The process at that address, if `pid` could exchange packets with its host now.
    fn reachable(&self, pid: Pid, ip: IpAddr) -> Option<Pid> {
        let other = *self.directory.get(&ip)?;
        let is_frozen = self.world.is_running(other) && !self.world.is_awake(other);
        (!is_frozen && !self.world.is_cut(other, pid) && !self.world.is_cut(pid, other)).then_some(other)
    }

    fn use_link(&mut self, pid: Pid, Link { epoch, master_ip, client, next_ack }: Link) {
        let feeds = |&master: &Pid| {
            self.world.is_running(master) && self.replication(master).machine.replica(client).is_some()
        };
        let Some(master) =
            self.reachable(pid, master_ip).filter(feeds).filter(|_| !self.hosts[pid].cannot_sync)
        else {
            self.process(pid).replication.link = None;
            return self.notify(pid, Event::LinkClosed(epoch, LinkFailure::Lost));
        };
        self.copy_data(pid, master);
        let now = self.time_of(pid);
        if next_ack <= now {
            self.process(pid).replication.link =
                Some(Link { epoch, master_ip, client, next_ack: now + ACK_PERIOD });
            self.notify(master, Event::Ack { client, applied: self.hosts[pid].data.offset, synced: None });
        }
    }

    fn copy_data(&mut self, pid: Pid, master: Pid) {
        let offset = self.hosts[master].data.offset;
        let host = &mut self.hosts[pid];
        (host.data.offset, host.copied_from) = (offset, Some(master));
        (host.origin, host.hides_loss) = (Origin::Master, false);
    }

    fn open_link(&mut self, pid: Pid, epoch: Epoch) {
        let named = self.replication(pid).machine.master_in(epoch).expect("the attempt was not cancelled");
        let master_ip = named.host.parse().expect("the cluster names masters by IP");
        let Some(master) = self.reachable(pid, master_ip) else { return };
        self.process(pid).replication.attempt = None;
        let client = ClientRef { id: self.world.time(), index: pid as u32, ..ClientRef::default() };
        if let Err(failure) = self.resync(pid, master, epoch, client) {
            return self.notify(pid, Event::LinkClosed(epoch, failure));
        }
        self.copy_data(pid, master);
        self.process(pid).replication.link = Some(Link { epoch, master_ip, client, next_ack: Time::ZERO });
        self.notify(pid, Event::LinkUp(epoch, client));
    }

    fn resync(&mut self, pid: Pid, master: Pid, epoch: Epoch, client: ClientRef) -> Result<(), LinkFailure> {
        self.replicate(pid, Event::Connecting(epoch))?;
        if !self.world.is_running(master) || self.hosts[pid].cannot_sync {
            return Err(LinkFailure::Other("the connection was refused".into()));
        }
        let own = self.hosts[pid].data.offset;
        let request = match self.replication(pid).machine.recorded_id() {
            Some(id) => PsyncRequest { id: id.into(), offset: Some(own) },
            None => PsyncRequest { id: "?".into(), offset: None },
        };
        let psync = Psync {
            client,
            host: self.hosts[pid].ip.to_string(),
            request: Some(request),
            is_in_backlog: true,
            is_withholding: self
                .process(master)
                .routed
                .is_none_or(|(status, _)| status == Status::Withholding),
            ..Psync::default()
        };
        let full_syncs = self.replication(master).machine.sync_counts().full;
        self.replicate(master, Event::Psync(psync))?;

        let theirs = &self.replication(master).machine;
        let (id, offset) = (theirs.ids().id.clone(), self.hosts[master].data.offset);
        if theirs.sync_counts().full == full_syncs {
            self.replicate(pid, Event::PsyncAccepted { epoch, continues_as: Some(id) })?;
        } else {
            let is_like_redis = self.hosts[master].hides_loss;
            let standing =
                if is_like_redis { Standing::Unknown } else { theirs.standing(self.time_of(master)) };
            // Each write adds a key.
            let keys = Some(KeyCounts { offered: offset, own });
            let offer = SnapshotOffer { id: id.clone(), offset, standing, keys, is_watched: false };
            self.replicate(pid, Event::ClusterProtects(self.cluster(pid).protected_source()))?;
            self.replicate(pid, Event::PsyncAccepted { epoch, continues_as: None })?;
            self.replicate(pid, Event::SnapshotOffered(epoch, offer))?;
            self.replicate(pid, Event::SnapshotLoaded(epoch, Position { id, offset, db: 0 }))?;
        }
        Ok(self.replicate(pid, Event::Resynced(epoch))?)
    }
}

//! Drives the cluster's state machine on the control core: gives it events and carries out its actions.

pub(crate) mod data;
pub(crate) mod file;
pub(crate) mod handover;
pub(crate) mod link;
pub(crate) mod publications;
pub(crate) mod queue;
pub(crate) mod resolver;
pub(crate) mod routing;
pub(crate) mod settings;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_lite::FutureExt;

use self::file::{NodesFile, Saver};
use self::link::Link;
use self::resolver::Resolver;
use crate::cluster::{Action, Cluster, Event, LinkId, Millis, Now, SavedState, Time, wire};
use crate::config::Config;
use crate::drivers::cluster::migration::{clear, jobs};
use crate::drivers::control::Control;
use crate::drivers::{accept, replication};
use crate::engine::connection::listen;
use crate::engine::context::Node;
use crate::engine::state::random_id;
use crate::engine::state::status::{Pause, PauseReason};
use crate::engine::work::{barrier, pause};
use crate::runtime::clock;
use crate::{command, runtime};

/// With replicas, however short the node timeout is: their disks may be slow.
const SHORTEST_REPLICA_TIMEOUT: Duration = Duration::from_secs(5);

/// The cluster's part of the control core.
pub struct Bus {
    pub cluster: Cluster,
    /// How many links were closed because too much was waiting to be sent.
    pub overflows: u64,
    /// How many times a publication was not sent to a node because its link was too far behind.
    pub dropped_publications: u64,
    node: &'static Node,
    config: Arc<Config>,
    links: BTreeMap<LinkId, Link>,
    /// The IPs on which the bus listens.
    bound: Vec<IpAddr>,
    saver: Saver,
    resolver: Resolver,
    /// What the state machine was last told of whether a shard is stuck.
    is_stalled: bool,
    /// When the timer task will wake by itself, and how to wake it sooner.
    alarm: Time,
    wake_timer: async_channel::Sender<()>,
    awaiting_disk: Vec<OnceSaved>,
    awaiting_replicas: Vec<OnceShared>,
    /// Counts pauses, so that the end of an earlier one's wait is told apart.
    pauses: u64,
    has_checked_keys: bool,
    on_exit: Option<std::sync::mpsc::Sender<()>>,
}

/// Is told whether the state reached the disk, and if not, why.
type OnceSaved = Box<dyn FnOnce(Result<(), &str>)>;

struct OnceShared {
    timeout: Millis,
    /// The replicas are told once the state is on disk, so their time runs from then.
    deadline: Option<Time>,
    then: Box<dyn FnOnce(command::Result)>,
}

fn now() -> Now {
    Now { time: Time(clock::boot_ms()), unix_millis: clock::unix_ms() as u64 }
}

impl Bus {
    /// Opens the bus's port and nodes.conf, if this is a cluster node.
    pub(crate) fn start(node: &'static Node) -> Result<Option<Box<Bus>>, String> {
        let config = node.config();
        if !config.cluster_enabled {
            return Ok(None);
        }
        let listeners = listen::listen(&config, settings::bus_port(&config)?, "cluster-port")?;
        let (mut file, saved) = NodesFile::open(&config.cluster_config_file)?;
        let seed = u64::from_str_radix(&random_id::random_id()[..16], 16).expect("ids are hexadecimal");
        let mut rng = fastrand::Rng::with_seed(seed);
        let saved = saved.unwrap_or_else(|| SavedState::fresh(&mut rng));
        let cluster = Cluster::new(saved, settings::of(&config, &node.process.core_ports), rng, now());
        file.replace(&cluster.nodes_conf())?;
        tracing::info!("this is cluster node {}", cluster.myself().id);
        node.published.routes.publish(cluster.topology());

        let bound = listeners.iter().filter_map(|it| Some(it.local_addr().ok()?.as_socket()?.ip())).collect();
        // An error here means that the other side has gone already.
        let admit = move |socket| _ = link::admit(node, runtime::net::adopt_stream(socket));
        accept::accept_on_control(node, "accept-bus", listeners, admit)?;
        let (wake_timer, wakes) = async_channel::bounded(1);
        runtime::spawn(keep_time(wakes));
        Ok(Some(Box::new(Bus {
            cluster,
            overflows: 0,
            dropped_publications: 0,
            node,
            config,
            links: BTreeMap::new(),
            bound,
            saver: Saver::start(node, file)?,
            resolver: Resolver::default(),
            is_stalled: false,
            alarm: Time::default(),
            wake_timer,
            awaiting_disk: Vec::new(),
            awaiting_replicas: Vec::new(),
            pauses: 0,
            has_checked_keys: false,
            on_exit: None,
        })))
    }

    /// Calls `then` once the changes made so far are on disk and in effect on the shards.
    pub fn once_saved(&mut self, then: impl FnOnce(Result<(), &str>) + 'static) {
        self.awaiting_disk.push(Box::new(then));
    }

    /// As [`Bus::once_saved`], and also waits until the Ringshard replicas know how this master's slots are moving.
    /// By default that is for as long as it can take a silent one to be declared failed.
    pub fn once_shared(&mut self, timeout: Option<Duration>, then: impl FnOnce(command::Result) + 'static) {
        let timeout = timeout.unwrap_or(SHORTEST_REPLICA_TIMEOUT + 2 * self.config.cluster_node_timeout);
        let timeout = timeout.as_millis().min(u32::MAX.into()) as u64;
        self.awaiting_replicas.push(OnceShared { timeout, deadline: None, then: Box::new(then) });
    }

    /// The bytes waiting to be sent on a link.
    pub fn backlog(&self, link: LinkId) -> usize {
        self.links.get(&link).map_or(0, |link| link.queue.len())
    }

    fn feed(&mut self, control: &mut Control, event: Event) {
        self.cluster.observe_links(replication::replication_links(self.node));
        self.cluster.handle(event, data::observe(control), now());
    }

    /// Brings the state machine up to date with the clock, the directives and the shards.
    fn catch_up(&mut self, control: &mut Control) {
        self.feed(control, Event::Wake);
        let config = self.node.config();
        if !Arc::ptr_eq(&config, &self.config) {
            self.cluster.configure(settings::of(&config, &self.node.process.core_ports));
            self.config = config;
        }
        let stalled =
            self.node.diagnostics.samples.lock().is_any_shard_stuck(self.config.cluster_watchdog_timeout);
        if std::mem::replace(&mut self.is_stalled, stalled) != stalled {
            self.feed(control, Event::Stalled(stalled));
        }
        if !self.has_checked_keys && !self.node.status().is_loading {
            self.has_checked_keys = true;
            data::adopt_stray_keys(self.node);
        }
    }

    fn act(&mut self, control: &mut Control) {
        while let Some(action) = self.cluster.poll() {
            self.perform(control, action);
        }
        *self.node.replication.protected_source.lock() = self.cluster.protected_source();
        self.node.diagnostics.bus_links.store(self.links.len(), Relaxed);
        if self.cluster.is_durable() {
            self.awaiting_disk.drain(..).for_each(|then| then(Ok(())));
        }
        if !self.awaiting_replicas.is_empty() && self.cluster.is_durable() {
            self.answer_awaiting_replicas();
        }
        if self.cluster.next_wake() < self.alarm {
            self.alarm = self.cluster.next_wake();
            let _ = self.wake_timer.try_send(());
        }
    }

    fn answer_awaiting_replicas(&mut self) {
        let (now, is_shared) = (now().time, self.cluster.is_shared());
        let is_due =
            |wait: &mut OnceShared| is_shared || *wait.deadline.get_or_insert(now + wait.timeout) <= now;
        for wait in self.awaiting_replicas.extract_if(.., is_due) {
            let too_few = command::Error::coded("NOREPLICAS Not enough good replicas to write.");
            (wait.then)(is_shared.then_some(()).ok_or(too_few));
        }
    }

    fn report_failed_save(&mut self, reason: &str) {
        self.awaiting_disk.drain(..).for_each(|then| then(Err(reason)));
        let error = command::Error::plain(format!("error saving the cluster node config: {reason}"));
        self.awaiting_replicas.drain(..).for_each(|wait| (wait.then)(Err(error.clone())));
    }

    fn perform(&mut self, control: &mut Control, action: Action) {
        let node = self.node;
        match action {
            Action::Save => self.saver.save(self.cluster.nodes_conf()),
            Action::Connect(id, address) => {
                self.links.insert(id, Link::dial(node, id, self.source_for(address), address));
            }
            Action::Send(id, message) => {
                let limit = self.config.cluster_link_sendbuf_limit;
                let queued = |link: &Link| link.queue.push_message(wire::encode(&message).into(), limit);
                if self.links.get(&id).is_some_and(|link| !queued(link)) {
                    tracing::warn!("closing a cluster link on which too much is waiting to be sent");
                    self.overflows += 1;
                    self.links.remove(&id);
                    self.feed(control, Event::Closed(id));
                }
            }
            Action::Close(id) => drop(self.links.remove(&id)),
            Action::Resolve(id, hostname) => self.resolver.look_up(node, id, hostname),
            Action::Publish(publication) => publications::deliver(node, publication),
            Action::Custom { sender, topic, .. } => {
                tracing::debug!("ignoring a message of topic {topic} from node {sender}");
            }
            Action::Promote => data::promote(control),
            Action::Route => {
                routing::reroute(node, self.cluster.topology());
                jobs::adopt_migrations(node, &self.cluster);
            }
            Action::Lease(until) => node.published.routes.lease().set(until),
            Action::Follow(master) => data::follow(control, master),
            Action::DropSlots(slots) => data::drop_slots(node, &slots),
            Action::ClearSlots(id, slots) => clear::clear_slots(node, id, slots),
            Action::MigrationEnded(id, outcome) => jobs::end_job(node, id, outcome),
            Action::PauseWrites => self.pause_writes(),
            Action::ResumeWrites => {
                self.pauses += 1;
                node.resume(PauseReason::Failover);
            }
            Action::AskToTakeOver(replica) => handover::ask_to_take_over(node, replica),
            Action::ReadyToExit => self.allow_exit(),
        }
    }

    fn pause_writes(&mut self) {
        let (node, pause) = (self.node, self.pauses);
        pause::pause(node, PauseReason::Failover, Pause { includes_reads: false, until: None });
        barrier::quiesce(node, move |_, _| {
            node.on_control(move |control| {
                if control.bus.as_ref().is_some_and(|bus| bus.pauses == pause) {
                    control.tell_bus(Event::WritesPaused);
                }
            });
        });
    }

    /// Other nodes take a connection's source for this node's address, so it must be one that it listens on.
    fn source_for(&self, to: SocketAddr) -> Option<IpAddr> {
        let same_family = |ip: &IpAddr| ip.is_ipv4() == to.is_ipv4();
        let configured = self.config.bind_source_addr.as_ref().and_then(|ip| ip.parse().ok());
        let mut fitting = (self.bound.iter().copied().filter(same_family))
            .filter(|ip| ip.is_unspecified() || ip.is_loopback() == to.ip().is_loopback());
        let only_one = fitting.next().filter(|ip| !ip.is_unspecified() && fitting.next().is_none());
        configured.filter(same_family).or(only_one)
    }
}

impl Control {
    /// Runs `work` on the bus as it is at this moment, and carries out what follows. `None` outside cluster mode.
    pub fn with_bus<R>(&mut self, work: impl FnOnce(&mut Bus) -> R) -> Option<R> {
        self.drive_bus(|bus, control| {
            bus.catch_up(control);
            work(bus)
        })
    }

    fn tell_bus(&mut self, event: Event) {
        self.drive_bus(|bus, control| bus.feed(control, event));
    }

    fn drive_bus<R>(&mut self, work: impl FnOnce(&mut Bus, &mut Control) -> R) -> Option<R> {
        let mut bus = self.bus.take()?;
        let result = work(&mut bus, self);
        bus.act(self);
        self.bus = Some(bus);
        Some(result)
    }
}

async fn keep_time(wakes: async_channel::Receiver<()>) {
    let wake = |control: &mut Control| {
        control.with_bus(|_| {})?;
        let bus = control.bus.as_mut()?;
        bus.alarm = bus.cluster.next_wake();
        Some(bus.alarm)
    };
    while let Some(alarm) = Control::with(wake) {
        let delay = Duration::from_millis(alarm.since(now().time).max(1));
        runtime::sleep(delay).or(async { _ = wakes.recv().await }).await;
    }
}

//! Drives the cluster's state machine on the control core: gives it events and carries out its actions.

mod data;
mod file;
pub(crate) mod handover;
mod link;
pub(crate) mod publications;
mod queue;
mod resolver;
mod routing;
mod settings;
mod takeover;
mod zones;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_lite::FutureExt;

use self::file::{NodesFile, Saver};
use self::link::Link;
use self::resolver::Resolver;
use super::{clear, jobs};
use crate::base::random_id::random_id;
use crate::cluster::message::Publication;
use crate::cluster::{Action, Cluster, Event, LinkId, Millis, Now, SavedState, Time, wire};
use crate::command;
use crate::config::NodeConfig;
use crate::drivers::accept;
use crate::drivers::replication::replication_links;
use crate::engine::connection::listen;
use crate::engine::context::Node;
use crate::engine::features::{control, pubsub};
use crate::engine::state::status::{Pause, PauseReason};
use crate::engine::work::replication;
use crate::engine::work::{barrier, pause};
use crate::memory::Buffer;
use crate::replication::machine;
use crate::runtime::{self, TcpStream, clock};

/// The least time that replicas get to confirm a change, however short the node timeout is: their disks may be slow.
const SHORTEST_REPLICA_TIMEOUT: Duration = Duration::from_secs(5);
/// Time for the last messages, and the redirections of waiting clients, to leave.
const FAREWELL: Duration = Duration::from_millis(10);

const LINK_CALLBACKS: link::Callbacks = link::Callbacks {
    on_event: take_link_event,
    on_heartbeat: |link, message, frame| {
        access(|bus| bus.zones.note(link, message, frame, &bus.cluster, |id| bus.links.contains_key(id)));
    },
    is_awaiting_disk: || access(|bus| !bus.cluster.is_durable()).unwrap_or(false),
};

thread_local! {
    /// Set on the control core of a cluster node.
    static BUS: RefCell<Option<Bus>> = const { RefCell::new(None) };
}

/// The cluster's state machine, and the links, files and waits that its actions concern.
pub(crate) struct Bus {
    pub cluster: Cluster,
    /// How many links were closed because too much was waiting to be sent.
    pub overflows: u64,
    /// How many times a publication was not sent to a node because its link was too far behind.
    pub dropped_publications: u64,
    node: &'static Node,
    config: Arc<NodeConfig>,
    links: BTreeMap<LinkId, Link>,
    /// The IPs on which the bus listens.
    bound: Vec<IpAddr>,
    saver: Saver,
    resolver: Resolver,
    zones: zones::Zones,
    /// What the state machine was last told of whether a shard is stuck.
    is_stalled: bool,
    /// When the timer task will wake by itself.
    alarm: Time,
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

/// Opens the bus's port and nodes.conf, if this is a cluster node. Call it on the control core.
pub(crate) fn start(node: &'static Node) -> Result<(), String> {
    let config = node.config();
    if !config.cluster_enabled {
        return Ok(());
    }
    let listeners = listen::listen(&config, settings::bus_port(&config)?, "cluster-port")?;
    let (mut file, saved) = NodesFile::open(&config.cluster_config_file)?;
    let seed = u64::from_str_radix(&random_id()[..16], 16).expect("ids are hexadecimal");
    let mut rng = fastrand::Rng::with_seed(seed);
    let saved = saved.unwrap_or_else(|| SavedState::fresh(&mut rng));
    let cluster = Cluster::new(saved, settings::of(&config, &node.process.core_ports), rng, now());
    file.replace(&cluster.nodes_conf())?;
    tracing::info!("this is cluster node {}", cluster.myself().id);
    node.published.routes.publish(cluster.topology());

    let bound = listeners.iter().filter_map(|it| Some(it.local_addr().ok()?.as_socket()?.ip())).collect();
    // An error here means that the other side has gone already.
    let admit = move |socket| _ = admit_link(node, runtime::net::adopt_stream(socket));
    accept::accept_on_control(node, "accept-bus", listeners, admit)?;
    runtime::spawn(keep_time(node));
    BUS.set(Some(Bus {
        cluster,
        overflows: 0,
        dropped_publications: 0,
        node,
        config,
        links: BTreeMap::new(),
        bound,
        saver: Saver::start(file, move |outcome| report_save(node, outcome))?,
        resolver: Resolver::default(),
        zones: Default::default(),
        is_stalled: false,
        alarm: Time::default(),
        awaiting_disk: Vec::new(),
        awaiting_replicas: Vec::new(),
        pauses: 0,
        has_checked_keys: false,
        on_exit: None,
    }));
    Ok(())
}

/// Runs `work` on the bus as it is at this moment, and carries out what follows. `None` outside cluster mode.
///
/// Only on the control core, and not from within itself.
pub(crate) fn with<R>(work: impl FnOnce(&mut Bus) -> R) -> Option<R> {
    access(|bus| {
        bus.catch_up();
        let result = work(bus);
        bus.act();
        result
    })
}

/// As [`with`], from any thread and without waiting.
pub(crate) fn post(node: &Node, work: impl FnOnce(&mut Bus) + Send + 'static) {
    node.post_to_control(|| _ = with(work));
}

/// As [`with`], and blocks until `work` has run. Only in cluster mode, and not for the cores.
pub(crate) fn ask<R: Send + 'static>(node: &Node, work: impl FnOnce(&mut Bus) -> R + Send + 'static) -> R {
    control::ask(node, || with(work)).expect("this is a cluster node")
}

/// Clears the bus's message counters. Only on the control core.
pub(crate) fn reset_traffic() {
    access(|bus| bus.cluster.reset_traffic());
}

/// Gives the state machine an event and carries out what follows. Only on the control core.
fn tell(event: Event) {
    access(|bus| {
        bus.feed(event);
        bus.act();
    });
}

fn post_event(node: &Node, event: Event) {
    node.post_to_control(|| tell(event));
}

/// Runs `work` on the bus without driving its state machine.
fn access<R>(work: impl FnOnce(&mut Bus) -> R) -> Option<R> {
    BUS.with_borrow_mut(|bus| bus.as_mut().map(work))
}

impl Bus {
    /// A node's `availability-zone`, if it has one.
    pub fn zone_of(&self, id: crate::cluster::NodeId) -> Option<&str> {
        if id == self.cluster.myself().id {
            self.config.availability_zone.as_deref()
        } else {
            self.zones.of(id)
        }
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

    /// Sends a publication to every node, or a sharded one to this node's shard. A node whose link is too far
    /// behind misses it.
    fn publish(&mut self, publication: Publication) {
        let (message, links) = self.cluster.publish(publication);
        if links.is_empty() {
            return;
        }
        let frame = Bytes::from_owner(Buffer::from(wire::encode(&message)));
        for link in links.iter().filter_map(|link| self.links.get(link)) {
            let is_queued =
                link.queue.push_publication(frame.clone(), self.config.cluster_link_sendbuf_limit);
            self.dropped_publications += u64::from(!is_queued);
        }
    }

    fn feed(&mut self, event: Event) {
        self.cluster.observe_links(replication_links(self.node));
        self.cluster.handle(event, data::observe(self.node), now());
    }

    /// Brings the state machine up to date with the clock, the directives and the shards.
    fn catch_up(&mut self) {
        self.feed(Event::Wake);
        let config = self.node.config();
        if !Arc::ptr_eq(&config, &self.config) {
            self.cluster.configure(settings::of(&config, &self.node.process.core_ports));
            self.config = config;
        }
        let stalled =
            self.node.diagnostics.samples.lock().is_any_shard_stuck(self.config.cluster_watchdog_timeout);
        if std::mem::replace(&mut self.is_stalled, stalled) != stalled {
            self.feed(Event::Stalled(stalled));
        }
        if !self.has_checked_keys && !self.node.status().is_loading {
            self.has_checked_keys = true;
            let node = self.node;
            data::find_stray_keys(node, move |unassigned, marks| {
                post(node, move |bus| {
                    // A refusal means that the cluster has changed since, and its word counts.
                    let _ = bus.cluster.add_slots(&unassigned);
                    for (slot, mark) in marks {
                        let _ = bus.cluster.mark_slot(slot, Some(mark));
                    }
                });
            });
        }
    }

    fn act(&mut self) {
        while let Some(action) = self.cluster.poll() {
            self.perform(action);
        }
        replication::notify(self.node, machine::Event::ClusterProtects(self.cluster.protected_source()));
        self.node.diagnostics.bus_links.store(self.links.len(), Relaxed);
        if self.cluster.is_durable() {
            self.awaiting_disk.drain(..).for_each(|then| then(Ok(())));
        }
        if !self.awaiting_replicas.is_empty() && self.cluster.is_durable() {
            self.answer_awaiting_replicas();
        }
        if self.cluster.next_wake() < self.alarm {
            self.alarm = self.cluster.next_wake();
            self.node.wake_bus();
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

    fn perform(&mut self, action: Action) {
        let node = self.node;
        match action {
            Action::Save => self.saver.save(self.cluster.nodes_conf()),
            Action::Connect(id, address) => {
                self.links
                    .insert(id, Link::dial(node, id, self.source_for(address), address, LINK_CALLBACKS));
            }
            Action::Send(id, message) => {
                let limit = self.config.cluster_link_sendbuf_limit;
                let zone = self.config.availability_zone.as_deref();
                let queued = |link: &Link| {
                    link.queue.push_message(self.zones.encode(id, &message, zone).into(), limit)
                };
                if self.links.get(&id).is_some_and(|link| !queued(link)) {
                    tracing::warn!("closing a cluster link on which too much is waiting to be sent");
                    self.overflows += 1;
                    self.links.remove(&id);
                    self.feed(Event::Closed(id));
                }
            }
            Action::Close(id) => drop(self.links.remove(&id)),
            Action::Resolve(id, hostname) => {
                self.resolver.look_up(id, hostname, move |event| post_event(node, event))
            }
            Action::Publish(publication) => deliver(node, publication),
            Action::Custom { sender, topic, .. } => {
                tracing::debug!("ignoring a message of topic {topic} from node {sender}");
            }
            Action::Promote => replication::notify(node, machine::Event::Promote),
            Action::Route => {
                routing::reroute(node, self.cluster.topology(), |node, slot| {
                    post(node, move |bus| bus.cluster.lost_slot_is_empty(slot));
                });
                jobs::adopt_migrations(&self.cluster);
            }
            Action::Lease(until) => node.published.routes.lease().set(until),
            Action::Follow(master) => replication::notify(
                node,
                machine::Event::Follow { host: master.ip().to_string(), port: master.port() },
            ),
            Action::DropSlots(slots) => data::drop_slots(node, &slots),
            Action::ClearSlots(id, slots) => clear::clear_slots(node, id, slots, |node, id| {
                post(node, move |bus| bus.cluster.slots_cleared(id));
            }),
            Action::MigrationEnded(id, outcome) => jobs::end_job(node, id, outcome),
            Action::PauseWrites => self.pause_writes(),
            Action::ResumeWrites => {
                self.pauses += 1;
                node.resume(PauseReason::Failover);
            }
            Action::AskToTakeOver(replica) => takeover::ask_to_take_over(node, replica),
            Action::ReadyToExit => self.allow_exit(),
        }
    }

    fn allow_exit(&mut self) {
        let on_exit = self.on_exit.take();
        if let Some(on_exit) = &on_exit {
            self.saver.end_burst(on_exit.clone());
        }
        runtime::spawn(async move {
            runtime::sleep(FAREWELL).await;
            drop(on_exit);
        });
    }

    fn pause_writes(&mut self) {
        let (node, pause) = (self.node, self.pauses);
        pause::pause(node, PauseReason::Failover, Pause { includes_reads: false, until: None });
        barrier::quiesce(node, move |_, _| {
            node.post_to_control(move || {
                if access(|bus| bus.pauses) == Some(pause) {
                    tell(Event::WritesPaused);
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

/// Takes a publication that another node has sent.
fn deliver(node: &'static Node, publication: Publication) {
    let publish = if publication.sharded { pubsub::publish_sharded } else { pubsub::publish };
    publish(node, &publication.channel, &publication.payload);
}

fn report_save(node: &Node, outcome: Result<(), String>) {
    match outcome {
        Ok(()) => post_event(node, Event::Saved),
        Err(reason) => post(node, move |bus| bus.report_failed_save(&reason)),
    }
}

fn admit_link(node: &'static Node, socket: TcpStream) -> io::Result<()> {
    let (remote, local) = (socket.peer_addr()?, socket.local_addr()?);
    link::tune(&socket)?;
    access(|bus| {
        if let Some(id) = bus.cluster.accept(remote.ip(), local.ip()) {
            bus.links.insert(id, Link::accept(node, id, socket, LINK_CALLBACKS));
        }
    });
    Ok(())
}

fn take_link_event(event: Event) {
    if let Event::Closed(id) | Event::Refused(id) = &event {
        // This runs in the link's task, which dropping the link would cancel.
        access(|bus| bus.links.remove(id)).flatten().into_iter().for_each(Link::detach);
    }
    tell(event);
}

async fn keep_time(node: &'static Node) {
    let set_alarm = |bus: &mut Bus| {
        bus.alarm = bus.cluster.next_wake();
        bus.alarm
    };
    while let Some(alarm) = with(|_| {}).and_then(|()| access(set_alarm)) {
        let delay = Duration::from_millis(alarm.since(now().time).max(1));
        runtime::sleep(delay).or(node.process.bus_waker.woken()).await;
    }
}

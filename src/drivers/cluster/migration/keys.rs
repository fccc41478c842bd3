//! `MIGRATE`'s conversation with its target, which may be any server that has `RESTORE`.

use std::time::Duration;

use super::connections::{self, Connection, Destination};
use crate::base::slot::Slot;
use crate::client::{self, Request, Value};
use crate::cluster::{NodeId, Topology};
use crate::command::{Error, Result};
use crate::drivers::cluster::copies::live_replicas;
use crate::engine::context::Node;
use crate::persistence::dump;
use crate::persistence::rdb::NewerKeys;
use crate::replication::dialect::Dialect;
use crate::request;
use crate::resp::{Reply, write_command};
use crate::runtime::clock;
use crate::store::Entry;

const SEND_BYTES: usize = 64 * 1024;

pub(super) struct Parcel {
    pub key: Box<[u8]>,
    /// `None` for a key that has vanished since it was sent, and so must go at the target too.
    pub entry: Option<Entry>,
}

pub(super) struct Sender {
    pub node: &'static Node,
    pub destination: Destination,
    pub db: i64,
    /// The time allowed for each step of the conversation.
    pub timeout: Duration,
    pub replaces: bool,
}

#[derive(Default)]
pub(super) struct Delivery {
    /// The indices of the parcels that the target has taken.
    pub accepted: Vec<usize>,
    /// The first thing that went wrong.
    pub failure: Option<Error>,
}

impl Delivery {
    pub fn answer(self, reply: &mut Reply) -> Result {
        self.failure.map_or(Ok(()), Err).map(|()| reply.ok())
    }

    /// Says whether the reply is no error.
    fn note(&mut self, reply: &Value) -> bool {
        let Some(error) = reply.as_error() else { return true };
        self.failure
            .get_or_insert_with(|| Error::plain(format!("Target instance replied with error: {error}")));
        false
    }
}

/// The connection failed.
enum Breakdown {
    Writing(client::Error),
    Reading(client::Error),
}

impl Sender {
    pub fn send(&self, parcels: &[Parcel]) -> Delivery {
        self.deliver(parcels, 0)
    }

    /// Sends the keys and, in cluster mode, waits for the target's replicas too, so that no failover loses them.
    pub fn send_and_await_replicas(&self, parcels: &[Parcel], slot: Option<Slot>) -> Delivery {
        self.deliver(parcels, slot.and_then(|slot| self.replicas_of_target(slot)).unwrap_or(0))
    }

    /// A replica that takes longer is about to be declared failed, or the client would give up.
    pub fn replica_timeout(&self) -> Duration {
        (self.timeout / 2).min(self.node.config().cluster_node_timeout).max(Duration::from_millis(1))
    }

    fn replicas_of_target(&self, slot: Slot) -> Option<usize> {
        let topology = self.node.published.routes.topology()?;
        let target = self.member_in(&topology).or(topology.slot_move(slot).map(|mark| mark.peer()))?;
        Some(live_replicas(&topology, target))
    }

    /// The member of the cluster that has the target's address.
    fn member_in(&self, topology: &Topology) -> Option<NodeId> {
        let Destination { host, port, .. } = &self.destination;
        let ip = host.parse().ok()?;
        let member = topology
            .members()
            .iter()
            .find(|it| it.address.ip == Some(ip) && [it.address.port, it.address.tls_port].contains(port));
        member.map(|member| member.id)
    }

    fn deliver(&self, parcels: &[Parcel], replicas: usize) -> Delivery {
        let cache = &connections::CACHE;
        let mut cached = cache.take(&self.destination);
        loop {
            let (mut delivery, is_fresh) = (Delivery::default(), cached.is_none());
            let outcome = cached.take().map_or_else(|| self.open(), Ok).and_then(|mut connection| {
                self.converse(&mut connection, parcels, &mut delivery)?;
                Ok(connection)
            });
            let (step, error) = match outcome {
                Ok(mut connection) => {
                    let awaits = replicas > 0 && !delivery.accepted.is_empty();
                    if !awaits || self.await_replicas(&mut connection, replicas).is_ok() {
                        cache.put(self.node, self.destination.clone(), connection);
                    }
                    return delivery;
                }
                Err(Breakdown::Writing(error)) => ("writing", error),
                Err(Breakdown::Reading(error)) => ("reading", error),
            };
            // The target may have closed a cached connection long ago.
            let is_untouched = delivery.accepted.is_empty() && delivery.failure.is_none();
            if is_fresh || !is_untouched || matches!(error, client::Error::Timeout) {
                tracing::debug!("MIGRATE failed while {step}: {error}");
                let failure = Error::coded(format!("IOERR error or timeout {step} to target instance"));
                delivery.failure.get_or_insert(failure);
                return delivery;
            }
        }
    }

    fn open(&self) -> std::result::Result<Connection, Breakdown> {
        let Destination { host, port, .. } = &self.destination;
        let socket =
            connections::connect(self.node, host, *port, self.timeout).map_err(client::Error::Connect);
        let client = socket.and_then(|socket| connections::client_over(self.node, socket, self.timeout));
        Ok(Connection { client: client.map_err(Breakdown::Writing)?, selected: 0, dialect: None })
    }

    fn converse(
        &self,
        Connection { client, selected, dialect }: &mut Connection,
        parcels: &[Parcel],
        delivery: &mut Delivery,
    ) -> std::result::Result<(), Breakdown> {
        client.set_timeout(self.timeout).map_err(Breakdown::Writing)?;
        // These are answered first, so that no key lands in the wrong database or under the wrong user.
        let credentials = &self.destination.credentials;
        let auth = (!credentials.is_empty()).then(|| request!["AUTH"].args(credentials));
        let select = (*selected != self.db).then(|| request!["SELECT", self.db]);
        for request in auth.into_iter().chain(select) {
            client.send(&request).map_err(Breakdown::Writing)?;
            if !delivery.note(&client.receive().map_err(Breakdown::Reading)?) {
                return Ok(());
            }
        }
        *selected = self.db;

        // The index of each parcel, and the RDB version of its payload.
        let (mut unsent, mut first_refusal) = (Vec::with_capacity(parcels.len()), None);
        for (index, parcel) in parcels.iter().enumerate() {
            let needs = parcel.entry.as_ref().map(NewerKeys::of_entry).unwrap_or_default();
            if dialect.is_none() && Dialect::OLDEST.rdb_version(&needs).is_err() {
                *dialect = Some(Dialect::probe(client).map_err(Breakdown::Reading)?);
            }
            match dialect.unwrap_or(Dialect::OLDEST).rdb_version(&needs) {
                Ok(version) => unsent.push((index, version)),
                Err(obstacle) => {
                    let text = format!("The target instance cannot hold a key: {obstacle}");
                    delivery.failure.get_or_insert(Error::plain(text));
                }
            }
        }
        for (attempt, name) in self.restore_names().into_iter().enumerate() {
            let (mut wire, mut reply_counts) = (Vec::new(), Vec::with_capacity(unsent.len()));
            for &(index, version) in &unsent {
                reply_counts.push(self.encode(&parcels[index], version, name, attempt > 0, &mut wire));
                if wire.len() >= SEND_BYTES || reply_counts.len() == unsent.len() {
                    client.send_bytes(&wire).map_err(Breakdown::Writing)?;
                    wire.clear();
                }
            }
            for ((index, version), count) in std::mem::take(&mut unsent).into_iter().zip(reply_counts) {
                // Only the last reply for a parcel counts: a target outside a cluster refuses `ASKING`.
                let reply =
                    (0..count).try_fold(Value::Null, |_, _| client.receive()).map_err(Breakdown::Reading)?;
                if reply.as_error().is_some_and(|error| error.starts_with("ERR unknown command")) {
                    unsent.push((index, version));
                    first_refusal.get_or_insert(reply);
                } else if delivery.note(&reply) {
                    delivery.accepted.push(index);
                }
            }
        }
        // A later refusal could show the client a hidden name.
        if let Some(refusal) = first_refusal.filter(|_| !unsent.is_empty()) {
            delivery.note(&refusal);
        }
        delivery.accepted.sort_unstable();
        Ok(())
    }

    /// The commands to try in turn, in case `rename-command` has hidden some at the target.
    fn restore_names(&self) -> Vec<&'static [u8]> {
        let mut names: Vec<&[u8]> = vec![b"RESTORE", b"RESTORE-ASKING"];
        if self.node.config().cluster_enabled {
            names.reverse();
        }
        // Any client can name a target, so only a member of the cluster is told this node's secret names.
        let own: Vec<_> = names.iter().filter_map(|name| self.node.commands.new_name(name)).collect();
        if !own.is_empty()
            && self.node.published.routes.topology().is_some_and(|it| self.member_in(&it).is_some())
        {
            names.extend(own);
        }
        names
    }

    /// Returns how many commands it took.
    fn encode(
        &self,
        parcel: &Parcel,
        version: u16,
        restore: &[u8],
        is_retry: bool,
        wire: &mut Vec<u8>,
    ) -> usize {
        let (Parcel { key, entry }, config) = (parcel, self.node.config());
        let asks = entry.is_none() || is_retry && config.cluster_enabled;
        if asks {
            write_command(wire, &["ASKING"]);
        }
        match entry {
            Some(entry) => {
                // The time left, so that the two clocks need not agree.
                let ttl = entry.deadline().map_or(0, |at| at.saturating_sub(clock::unix_ms()).max(1));
                let (ttl, payload) =
                    (ttl.to_string(), dump::of_entry_in(version, entry, config.rdbcompression));
                let words = [restore, key, ttl.as_bytes(), &payload, b"REPLACE"];
                write_command(wire, &words[..4 + usize::from(self.replaces)]);
            }
            // Restoring a key that has expired deletes it too.
            None if is_retry => {
                write_command(wire, &[restore, key, b"1", &dump::of_empty_string(), b"REPLACE", b"ABSTTL"])
            }
            None => write_command(wire, &[&b"DEL"[..], key]),
        }
        1 + usize::from(asks)
    }

    /// `ROLE` lists the replicas that are past their sync, and so able to answer.
    fn await_replicas(
        &self,
        connection: &mut Connection,
        live: usize,
    ) -> std::result::Result<(), client::Error> {
        let role = connection.client.call(&request!["ROLE"])?;
        let online = role.items().get(2).map_or(live, |replicas| replicas.items().len());
        let wait: Request = request!["WAIT", live.min(online), self.replica_timeout().as_millis()];
        connection.client.call(&wait).map(drop)
    }
}

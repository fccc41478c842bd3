//! Clusters of any mix of Ringshard, Valkey and Redis nodes.

use std::collections::BTreeSet;
use std::fs;
use std::ops::{Index, IndexMut};

use ringshard::client::{ClusterClient, Options};

use super::{Connection, Kind, Server, Spec, ToRequest, Value, WAIT_TIMEOUT, request, wait_until};

const SLOTS: usize = 16_384;

/// Indexing gives the nodes: first the masters, then the replicas, then any added later.
pub struct Cluster {
    pub nodes: Vec<Server>,
}

impl Cluster {
    /// Starts masters, from [`super::Kind`]s or [`Spec`]s, that share the slots evenly and in order.
    #[track_caller]
    pub fn of(masters: impl IntoIterator<Item: Into<Spec>>) -> Self {
        let cluster = Self::unjoined(masters);
        let count = cluster.nodes.len();
        for (index, node) in cluster.nodes.iter().enumerate() {
            node.run(request!["CLUSTER", "SET-CONFIG-EPOCH", index + 1]);
            node.run(request![
                "CLUSTER",
                "ADDSLOTSRANGE",
                SLOTS * index / count,
                SLOTS * (index + 1) / count - 1
            ]);
        }
        (1..count).for_each(|index| cluster.introduce(index));
        cluster.wait_until_settled();
        cluster.wait_until_saved();
        cluster
    }

    /// Starts empty cluster nodes that do not know each other.
    #[track_caller]
    pub fn unjoined(nodes: impl IntoIterator<Item: Into<Spec>>) -> Self {
        let spawn = |spec: Spec| spec.with("cluster-enabled yes").spawn();
        let mut nodes: Vec<_> = nodes.into_iter().map(Into::into).map(spawn).collect();
        nodes.iter_mut().for_each(Server::wait_until_ready);
        Self { nodes }
    }

    /// Adds replicas, dealt in turn to the nodes there are, and waits until each has synchronised.
    #[track_caller]
    pub fn with_replicas(mut self, replicas: impl IntoIterator<Item: Into<Spec>>) -> Self {
        let masters = self.nodes.len();
        self.nodes.extend(Self::unjoined(replicas).nodes);
        let replicas = masters..self.nodes.len();
        replicas.clone().for_each(|index| self.introduce(index));
        // A new Redis or Valkey node finds the cluster down for two seconds, or until it is a replica.
        self.wait_for_agreement(0..self.nodes.len(), |_| true);
        self.replicate(replicas.map(|index| (index, index % masters)));
        self
    }

    /// Makes the first of each pair of members a replica of the second, and waits until everybody counts on it.
    #[track_caller]
    pub fn replicate(&self, pairs: impl IntoIterator<Item = (usize, usize)>) {
        let pairs: Vec<_> =
            pairs.into_iter().map(|(replica, master)| (&self[replica], &self[master])).collect();
        for (replica, master) in &pairs {
            replica.run(request!["CLUSTER", "REPLICATE", master.id()]);
        }
        for (replica, master) in &pairs {
            wait_until("the replica has synchronised", || replica.info("master_link_status") == "up");
            master.connect().wait_until_online(replica.port);
        }
        self.wait_until_settled();
        // Ringshard waits for a replica, or hands over to it, only once it has heard that the replica holds data.
        for id in pairs.iter().filter(|(replica, _)| is_ringshard(replica)).map(|(replica, _)| replica.id()) {
            wait_until("all know that the replica holds data", || {
                self.nodes.iter().filter(|node| is_ringshard(node)).all(|node| finds_online(node, &id))
            });
        }
        self.wait_until_saved();
    }

    /// Adds a master without slots, and returns its index.
    #[track_caller]
    pub fn add(&mut self, node: impl Into<Spec>) -> usize {
        self.nodes.extend(Self::unjoined([node]).nodes);
        self.introduce(self.nodes.len() - 1);
        self.wait_until_settled();
        self.wait_until_saved();
        self.nodes.len() - 1
    }

    pub fn addresses(&self) -> Vec<String> {
        self.nodes.iter().map(Server::address).collect()
    }

    pub fn client(&self) -> ClusterClient {
        ClusterClient::new(self.addresses(), Options { timeout: WAIT_TIMEOUT, ..Options::default() })
    }

    /// Sends one request, following redirections.
    #[track_caller]
    pub fn call(&self, request: impl ToRequest) -> Value {
        self.client().call(&request.to_request()).expect("the cluster did not answer")
    }

    /// Waits until every node is in the state "ok" and has a link to every other, and all agree on the members,
    /// their roles and their slots.
    #[track_caller]
    pub fn wait_until_settled(&self) {
        self.wait_until_settled_among(0..self.nodes.len());
    }

    /// The same for some of the nodes, when the others are down.
    #[track_caller]
    pub fn wait_until_settled_among(&self, indices: impl IntoIterator<Item = usize>) {
        self.wait_for_agreement(indices, |node| {
            node.run("CLUSTER INFO").info_field("cluster_state") == Some("ok")
        });
    }

    #[track_caller]
    fn wait_for_agreement(
        &self,
        indices: impl IntoIterator<Item = usize>,
        is_ready: fn(&mut Connection) -> bool,
    ) {
        let mut connections: Vec<_> = indices.into_iter().map(|index| self[index].connect()).collect();
        let ids: Vec<_> = connections.iter_mut().map(|node| node.text("CLUSTER MYID")).collect();
        let is_unlinked =
            |line: &str| line.contains(" disconnected") && ids.iter().any(|id| line.starts_with(id));
        wait_until("the nodes agree and the cluster is up", || {
            let lists: Vec<_> = connections.iter_mut().map(|node| node.text("CLUSTER NODES")).collect();
            lists.iter().all(|list| view(list) == view(&lists[0]) && !list.lines().any(is_unlinked))
                && connections.iter_mut().all(is_ready)
        });
    }

    /// Ringshard saves what it hears of other nodes in the background, so a kill could undo it.
    #[track_caller]
    fn wait_until_saved(&self) {
        for node in self.nodes.iter().filter(|node| is_ringshard(node)) {
            wait_until("nodes.conf is up to date", || {
                let saved = fs::read_to_string(node.path("nodes.conf")).unwrap();
                view(&saved) == view(&node.connect().text("CLUSTER NODES"))
            });
        }
    }

    /// Meeting every earlier node is quicker than waiting for gossip.
    fn introduce(&self, index: usize) {
        for earlier in &self.nodes[..index] {
            self[index].run(request!["CLUSTER", "MEET", "127.0.0.1", earlier.port]);
        }
    }
}

fn is_ringshard(node: &Server) -> bool {
    matches!(node.spec.kind, Kind::Ringshard(_))
}

fn finds_online(viewer: &Server, id: &str) -> bool {
    let shards = viewer.run("CLUSTER SHARDS");
    let mut members = shards.items().iter().filter_map(|shard| shard.get("nodes")).flat_map(Value::items);
    members
        .any(|member| ["id", "health"].map(|name| member.get(name)?.as_str()) == [Some(id), Some("online")])
}

/// Each node's id, master and slots, from CLUSTER NODES or nodes.conf.
fn view(nodes: &str) -> BTreeSet<String> {
    let summary = |line: &str| {
        let fields: Vec<_> = line.split(' ').filter(|field| !field.starts_with('[')).collect();
        format!("{} {} {}", fields[0], fields[3], fields[8..].join(" "))
    };
    nodes.lines().filter(|line| !line.starts_with("vars ")).map(summary).collect()
}

impl Index<usize> for Cluster {
    type Output = Server;

    fn index(&self, index: usize) -> &Server {
        &self.nodes[index]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, index: usize) -> &mut Server {
        &mut self.nodes[index]
    }
}

//! The steps that change the members and their roles.

use std::time::{Duration, Instant};

use super::Executor;
use crate::request;
use crate::tools::admin::error::{Result, failure};
use crate::tools::admin::network::Waiting;
use crate::tools::admin::step::FailoverMode;
use crate::tools::admin::view::Peer;

/// A newcomer meets this many members itself, which is quicker than gossip. Gossip introduces the rest.
const INTRODUCTIONS: usize = 16;
/// A node gives up a manual failover after five seconds.
const FAILOVER_RETRY: Duration = Duration::from_secs(6);

impl Executor<'_> {
    pub(super) fn join(&mut self, nodes: &[Peer]) -> Result {
        self.members.retain(|member| nodes.iter().all(|node| node.id != member.id));
        for node in nodes {
            let meet =
                |member: &Peer| request!["CLUSTER", "MEET", member.host(), member.port(), member.bus_port];
            let meetings: Vec<_> = self.members.iter().take(INTRODUCTIONS).map(meet).collect();
            self.network.run_all(&node.address, &meetings)?;
            self.members.push(node.clone());
        }
        let members = &self.members;
        self.network.wait("the nodes to meet", |network| {
            for member in members {
                let view = network.view(&member.address)?;
                if let Some(unmet) = members.iter().find(|other| view.member(other.id).is_none()) {
                    let port = unmet.bus_port;
                    return Ok(Waiting::Because(format!(
                        "{member} has not met {unmet}, whose bus port is {port}"
                    )));
                }
            }
            Ok(Waiting::Done)
        })
    }

    /// Source code travels between any two products, which a dump would not.
    pub(super) fn copy_functions(&mut self, from: &Peer, to: &Peer) -> Result {
        let libraries = self.network.run(&from.address, &request!["FUNCTION", "LIST", "WITHCODE"])?;
        let sources = libraries.items().iter().filter_map(|library| library.get("library_code")?.as_bytes());
        let loads: Vec<_> = sources.map(|source| request!["FUNCTION", "LOAD", "REPLACE", source]).collect();
        self.network.run_all(&to.address, &loads).map(drop)
    }

    pub(super) fn replicate(&mut self, node: &Peer, master: &Peer) -> Result {
        self.network.wait("the replica to know its master", |network| {
            let view = network.view(&node.address)?;
            if view.member(master.id).is_none_or(|master| master.master.is_some()) {
                return Ok(Waiting::Because(format!("{node} does not see {master} as a master")));
            }
            Ok(Waiting::Done)
        })?;
        if self.network.view(&node.address)?.myself.master != Some(master.id) {
            self.network.run(&node.address, &request!["CLUSTER", "REPLICATE", master.id.as_str()])?;
        }
        self.synchronising.push((node.clone(), master.clone()));
        Ok(())
    }

    pub(super) fn await_replicas(&mut self) -> Result {
        for (replica, master) in std::mem::take(&mut self.synchronising) {
            let mut furthest = 0;
            self.network.wait(&format!("{replica} to copy {master}"), |network| {
                let info = network.ask(&replica.address, &request!["INFO"])?;
                let bytes =
                    |field| info.info_field(field).and_then(|bytes| bytes.parse::<u64>().ok()).unwrap_or(0);
                let progress = bytes("master_sync_read_bytes").saturating_add(bytes("loading_loaded_bytes"));
                Ok(if info.info_field("master_link_status") == Some("up") {
                    Waiting::Done
                } else if progress > furthest {
                    furthest = progress;
                    Waiting::Advancing
                } else {
                    Waiting::Because("its link is down; its log says why".to_owned())
                })
            })?;
        }
        Ok(())
    }

    pub(super) fn fail_over(&mut self, node: &Peer, mode: FailoverMode) -> Result {
        let option = match mode {
            FailoverMode::Coordinated => None,
            FailoverMode::Force => Some("FORCE"),
            FailoverMode::Takeover => Some("TAKEOVER"),
        };
        if mode != FailoverMode::Takeover {
            // Masters vote only for a node that they know as a replica.
            self.await_agreement()?;
        }
        let request = request!["CLUSTER", "FAILOVER"].args(option);
        self.network.wait(&format!("{node} to reach its master"), |network| {
            match network.run(&node.address, &request) {
                // A node that has just joined may not have its bus link to the master yet.
                Err(error) if error.is_refusal("Master is down") => Ok(Waiting::Because(error.to_string())),
                Err(error) => Err(failure!("{error}")),
                Ok(_) => Ok(Waiting::Done),
            }
        })?;
        let mut asked = Instant::now();
        self.network.wait(&format!("{node} to be promoted"), |network| {
            if network.view(&node.address)?.myself.master.is_none() {
                return Ok(Waiting::Done);
            }
            if asked.elapsed() > FAILOVER_RETRY {
                asked = Instant::now();
                network.run(&node.address, &request)?;
            }
            Ok(Waiting::Because("it is still a replica; an election needs most masters".to_owned()))
        })?;
        self.await_agreement()
    }

    /// The node is reset first, and keeps its id until it is forgotten, so that a second run still finds it.
    pub(super) fn remove(&mut self, node: &Peer) -> Result {
        let answers = self.members.iter().any(|member| member.id == node.id);
        self.members.retain(|member| member.id != node.id);
        let members = &self.members;
        self.network.wait(&format!("{node} to be unneeded"), |network| {
            for member in members {
                let view = network.view(&member.address)?;
                let owns_slots = view.member(node.id).is_some_and(|node| !node.slots.is_empty());
                if owns_slots || view.myself.master == Some(node.id) {
                    return Ok(Waiting::Because(format!("{member} still counts on it")));
                }
            }
            // A master refuses this while it holds keys, as one that has just handed over slots briefly may.
            if answers {
                network.run(&node.address, &request!["CLUSTER", "RESET", "SOFT"])?;
            }
            Ok(Waiting::Done)
        })?;
        for member in members {
            match self.network.run(&member.address, &request!["CLUSTER", "FORGET", node.id.as_str()]) {
                Err(error) if !error.is_refusal("Unknown node") => return Err(error),
                _ => {}
            }
        }
        // The old id is banned for a while. With a new one the node can join again at once.
        if answers {
            self.network.run(&node.address, &request!["CLUSTER", "RESET", "HARD"])?;
        }
        Ok(())
    }
}

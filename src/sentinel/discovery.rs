//! Learns of replicas from `INFO`, and of other sentinels and newer configurations from hellos.

use super::Severity;
use super::address::Address;
use super::context::Context;
use super::group::{Group, Member};
use super::hello::Hello;
use super::ids::{Millis, RunId};
use super::info::{Info, ListedReplica, Role};
use super::instance::{CachedInfo, Peer, Server};

/// Discovery stops at these numbers for one master.
const MAX_REPLICAS: usize = 1024;
const MAX_PEERS: usize = 256;

impl Group {
    pub fn on_info(&mut self, cx: &mut Context, who: Member, text: Vec<u8>, sent_at: Millis) {
        let info = Info::parse(&text);
        let Some(server) = self.server_mut(who) else { return };
        server.info = Some(CachedInfo { text, sent_at, received_at: cx.now });

        let rebooted = server.run_id.zip(info.run_id).is_some_and(|(before, now)| before != now);
        server.run_id = info.run_id.or(server.run_id);
        if rebooted {
            server.rebooted_at = Some(cx.now);
            server.replication.offset = 0;
        }
        server.replication.link_down_time = info.link_down_time();
        server.data = info.data;
        if info.role == Some(Role::Replica) {
            server.replication.update(&info, cx.now);
        }
        let new_role = info.role.filter(|&role| role != server.role);
        if let Some(role) = new_role {
            (server.role, server.role_since) = (role, cx.now);
            server.replication.following_since = cx.now;
        }

        if rebooted {
            self.emit(cx, Severity::Notice, "+reboot", who);
            if who == Member::Master {
                self.replicas.iter_mut().for_each(Server::refresh_info);
            }
        }
        match who {
            Member::Master if info.role == Some(Role::Master) => self.histories.note(&info.data),
            Member::Replica(index)
                if info.link_is_up && self.replicas[index].follows(cx, self.master.address()) =>
            {
                let replica = &mut self.replicas[index];
                replica.last_linked = Some((cx.now, replica.replication.offset));
                self.histories.note(&info.data);
            }
            _ => {}
        }
        if let Some(role) = new_role {
            let as_expected = (role == Role::Master) == (who == Member::Master);
            let message = format!("{} new reported role is {}", self.describe(cx, who), role.name());
            cx.announce(Severity::Detail, if as_expected { "+role-change" } else { "-role-change" }, message);
        }
        if let Some(address) = &info.following {
            // It can be compared with the master's address only once it is resolved.
            cx.is_resolved(address);
        }
        if who == Member::Master {
            self.replicas.iter_mut().for_each(|replica| replica.online_as = None);
            for listed in info.replicas {
                self.discover_replica(cx, listed);
            }
        }
    }

    fn discover_replica(&mut self, cx: &mut Context, ListedReplica { address, is_online }: ListedReplica) {
        if !cx.is_resolved(&address) || cx.names.same(&address, self.master.address()) {
            return;
        }
        let online_as = is_online.then(|| address.host.clone());
        if let Some(index) = self.find_replica(cx, &address) {
            self.replicas[index].online_as = online_as;
            self.replicas[index].never_online &= !is_online;
        } else if self.replicas.len() < MAX_REPLICAS {
            self.replicas.push(Server {
                online_as,
                never_online: !is_online,
                ..Server::new(address, Role::Replica, cx.now)
            });
            self.emit(cx, Severity::Notice, "+slave", Member::Replica(self.replicas.len() - 1));
            cx.journal.note_change();
        }
    }

    pub fn on_hello(&mut self, cx: &mut Context, hello: Hello) {
        let sender = self.discover_peer(cx, hello.sender, hello.id);
        self.observe_epoch(cx, hello.current_epoch.max(hello.config_epoch));
        if hello.config_epoch <= self.config_epoch || !cx.is_resolved(&hello.master) {
            return;
        }
        self.config_epoch = hello.config_epoch;
        cx.journal.note_change();
        if cx.names.same(&hello.master, self.master.address()) {
            if self.failover.as_ref().is_some_and(|failover| failover.epoch <= hello.config_epoch) {
                self.abort_failover(cx, "-failover-abort-not-elected");
            }
            return;
        }
        if let Some(index) = sender {
            self.emit(cx, Severity::Warning, "+config-update-from", Member::Peer(index));
        }
        self.run_client_reconfig_script(cx, "observer", &hello.master);
        self.switch_master(cx, hello.master);
    }

    /// Keeps one entry per id and per address, so that no sentinel's vote can count twice.
    fn discover_peer(&mut self, cx: &mut Context, address: Address, id: RunId) -> Option<usize> {
        if address.port == 0 || !cx.is_resolved(&address) {
            return None;
        }
        let at_address = self.peers.iter().position(|peer| cx.names.same(&peer.instance.address, &address));
        if let Some(index) = at_address {
            if self.peers[index].id == id {
                self.peers[index].hello_heard_at = cx.now;
                return Some(index);
            }
            self.emit(cx, Severity::Notice, "+sentinel-invalid-addr", Member::Peer(index));
            self.peers.remove(index).instance.disconnect(cx);
        }
        let moved = self.peers.iter().position(|peer| peer.id == id);
        if let Some(index) = moved {
            self.peers.remove(index).instance.disconnect(cx);
            let master = self.describe(cx, Member::Master);
            let message = format!("{master} ip {} port {} for {id}", address.host, address.port);
            cx.announce(Severity::Notice, "+sentinel-address-switch", message);
        }
        let index = self.peers.len();
        if index >= MAX_PEERS {
            return None;
        }
        self.peers.push(Peer::new(address, id, cx.now));
        if moved.is_none() {
            self.emit(cx, Severity::Notice, "+sentinel", Member::Peer(index));
        }
        cx.journal.note_change();
        Some(index)
    }

    /// `host` has resolved for the first time, or to a new address.
    pub fn on_host_moved(&mut self, cx: &mut Context, host: &str) {
        for who in self.members() {
            if self.instance(who).address.host == host {
                self.disconnect(cx, who);
            }
        }
        // The master may have listed a replica by this name.
        self.master.refresh_info();
    }
}

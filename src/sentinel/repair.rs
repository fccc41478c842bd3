//! Gives servers their roles, and corrects those that stray from the configuration, such as a returning master.

use super::Severity;
use super::address::Address;
use super::context::Context;
use super::group::{Group, Member};
use super::info::Role;
use super::instance::Server;
use super::link::Request;

impl Group {
    /// Makes a server follow `master`, or nobody. Its clients are cut off, so that they ask where the master is.
    pub fn reconfigure(&mut self, cx: &mut Context, who: Member, master: Option<&Address>) {
        let (host, port) = match master {
            Some(address) => (cx.shown_host(address), address.port.to_string()),
            None => ("NO".to_owned(), "ONE".to_owned()),
        };
        let transaction: [&[&str]; 6] = [
            &["MULTI"],
            &["SLAVEOF", &host, &port],
            &["CONFIG", "REWRITE"],
            &["CLIENT", "KILL", "TYPE", "normal"],
            &["CLIENT", "KILL", "TYPE", "pubsub"],
            &["EXEC"],
        ];
        for command in transaction {
            self.send(cx, who, Request::Reconfiguration, command);
        }
        if let Some(server) = self.server_mut(who) {
            server.reconfigured_at = Some(cx.now);
            server.refresh_info();
        }
    }

    pub fn repair_replicas(&mut self, cx: &mut Context) {
        if self.failover.is_some() || !self.master_can_hand_over() {
            return;
        }
        for index in 0..self.replicas.len() {
            let Some(event) = self.needed_repair(cx, &self.replicas[index]) else { continue };
            // Following a master that has just stepped down could make a ring with no master in it.
            if !self.master.has_info_within(cx, cx.timing.ping_period) {
                if cx.is_due(self.master.info_asked_at, cx.timing.ping_period) {
                    self.master.refresh_info();
                }
            } else {
                let master = self.master.address().clone();
                self.reconfigure(cx, Member::Replica(index), Some(&master));
                self.emit(cx, Severity::Notice, event, Member::Replica(index));
            }
        }
    }

    /// It may be this sentinel that is out of date. So it first listens to the server's hello channel for a
    /// while, and leaves time for a failover that another may be running.
    fn needed_repair(&self, cx: &Context, replica: &Server) -> Option<&'static str> {
        let hello_period = cx.timing.publish_period;
        let has_evidence = replica.instance.link.can_send()
            && replica.subscription.has_been_open_for(cx, 2 * hello_period)
            && replica.has_info_within(cx, hello_period)
            && replica.reconfigured_at.is_none_or(|at| replica.has_info_since(at + hello_period));
        match replica.role {
            _ if !has_evidence || replica.follows(cx, self.master.address()) => None,
            Role::Master => (cx.age(replica.role_since) > 4 * hello_period).then_some("+convert-to-slave"),
            Role::Replica => (cx.age(replica.replication.following_since) > self.settings.failover_timeout)
                .then_some("+fix-slave-config"),
        }
    }
}

//! Keeps the links up, sends the routine `PING`, `INFO` and hello, and decides who is subjectively down.

use std::net::IpAddr;

use super::address::Address;
use super::context::Context;
use super::group::{Group, LinkPlace, Member};
use super::hello::{HELLO_CHANNEL, Hello};
use super::ids::{self, Millis};
use super::info::Role;
use super::link::Request;
use super::{Action, DATA_LOST, Severity, TICK, Words};
use crate::client::Value;

/// How often a server is asked for `INFO` while something is amiss.
const WATCHFUL_INFO_PERIOD: Millis = 1000;

impl Group {
    pub fn probe_members(&mut self, cx: &mut Context) {
        for who in self.members() {
            self.tend_links(cx, who);
            if self.instance(who).link.can_send() {
                self.ping_if_due(cx, who);
                self.ask_info_if_due(cx, who);
                self.send_hello_if_due(cx, who);
            }
        }
    }

    /// Connects, and replaces links that have gone quiet: the fault may be the connection's alone.
    fn tend_links(&mut self, cx: &mut Context, who: Member) {
        let (timeout, settled) = (self.settings.down_after / 2, cx.timing.min_link_reconnect_period);
        let instance = self.instance_mut(who);
        if instance.link.has_been_open_for(cx, settled)
            && instance.silent_since.is_some_and(|since| cx.age(since) > timeout)
            && cx.age(instance.last_reply_at) > timeout
        {
            instance.disconnect(cx);
        }
        instance.link.keep_connected(cx, &instance.address);

        let Some(server) = self.server_mut(who) else { return };
        let link = &mut server.subscription;
        if link.has_been_open_for(cx, settled) && cx.age(link.heard_at) > 3 * cx.timing.publish_period {
            link.close(cx);
        }
        link.keep_connected(cx, &server.instance.address);
    }

    fn ping_if_due(&mut self, cx: &mut Context, who: Member) {
        let period = cx.timing.ping_period.min(self.settings.down_after);
        let instance = self.instance_mut(who);
        if cx.is_due(instance.pinged_at, period) {
            instance.pinged_at = Some(cx.now);
            instance.silent_since.get_or_insert(cx.now);
            self.send(cx, who, Request::Ping, &["PING"]);
        }
    }

    fn ask_info_if_due(&mut self, cx: &mut Context, who: Member) {
        let period = self.info_period(cx, who).min(cx.timing.info_period);
        let Some(server) = self.server_mut(who) else { return };
        let is_waiting = server.instance.link.pending.iter().any(|sent| matches!(sent, Request::Info { .. }));
        if !is_waiting && cx.is_due(server.info_asked_at, period) {
            server.info_asked_at = Some(cx.now);
            self.send(cx, who, Request::Info { sent_at: cx.now }, &["INFO"]);
        }
    }

    fn info_period(&self, cx: &Context, who: Member) -> Millis {
        let is_amiss = match who {
            _ if self.failover_waits_for(who) => return TICK / 2,
            Member::Replica(index) => {
                let replica = &self.replicas[index];
                !replica.follows(cx, self.master.address())
                    || !replica.replication.link_is_up
                    || self.master.instance.is_down()
                    || self.failover.is_some()
            }
            // Replicas tend to attach soon after a master or a sentinel starts.
            _ => {
                self.master.role == Role::Replica
                    || self.replicas.is_empty()
                    || !self.master.instance.link.has_been_open_for(cx, cx.timing.info_period)
            }
        };
        if is_amiss { WATCHFUL_INFO_PERIOD } else { cx.timing.info_period }
    }

    pub fn send_hello_if_due(&mut self, cx: &mut Context, who: Member) {
        // PUBLISH waits while writes are paused, and would hold up the commands behind it.
        if who == Member::Master && self.is_handing_over() {
            return;
        }
        let instance = self.instance_mut(who);
        let Some(local_ip) = instance.link.local_ip() else { return };
        if cx.is_due(instance.hello_sent_at, cx.timing.publish_period) {
            instance.hello_sent_at = Some(cx.now);
            let hello = self.hello(cx, local_ip).to_string();
            self.send(cx, who, Request::Ignored, &["PUBLISH", HELLO_CHANNEL, &hello]);
        }
    }

    fn hello(&self, cx: &Context, local_ip: IpAddr) -> Hello {
        let master = self.current_address();
        Hello {
            sender: Address {
                host: cx.settings.announce_ip.clone().unwrap_or_else(|| local_ip.to_string()),
                port: if cx.settings.announce_port == 0 { cx.port } else { cx.settings.announce_port },
            },
            id: cx.id,
            current_epoch: cx.current_epoch,
            master_name: self.name.clone(),
            master: Address { host: cx.shown_host(master), port: master.port },
            config_epoch: self.config_epoch,
        }
    }

    pub fn on_connected(&mut self, cx: &mut Context, place: LinkPlace, local_ip: IpAddr) {
        self.link_mut(place).on_connected(cx.now, local_ip);
        let login = match place {
            LinkPlace::Commands(Member::Peer(_)) => cx.login_for_peers(),
            _ => self.settings.login.clone(),
        };
        if let Some(password) = login.password {
            let command = ["AUTH".into()].into_iter().chain(login.user).chain([password]).collect();
            self.send_on(cx, place, Request::Ignored, command);
        }
        let purpose = if matches!(place, LinkPlace::Commands(_)) { "cmd" } else { "pubsub" };
        let name = format!("sentinel-{}-{purpose}", &cx.id.as_str()[..8]);
        self.send_on(cx, place, Request::Ignored, vec!["CLIENT".into(), "SETNAME".into(), name.into()]);
        match place {
            LinkPlace::Subscription(_) => {
                let command: Words = vec!["SUBSCRIBE".into(), HELLO_CHANNEL.into()];
                self.send_on(cx, place, Request::Ignored, command);
            }
            LinkPlace::Commands(who) => {
                let instance = self.instance_mut(who);
                (instance.pinged_at, instance.hello_sent_at) = (None, None);
                if let Some(server) = self.server_mut(who) {
                    server.refresh_info();
                }
            }
        }
    }

    pub fn on_closed(&mut self, cx: &mut Context, place: LinkPlace) {
        match place {
            LinkPlace::Commands(who) => self.instance_mut(who).disconnect(cx),
            LinkPlace::Subscription(_) => self.link_mut(place).close(cx),
        }
    }

    /// Takes in a reply. A hello is returned instead, since it may be about another master.
    pub fn on_value(&mut self, cx: &mut Context, place: LinkPlace, value: Value) -> Option<Vec<u8>> {
        let link = self.link_mut(place);
        link.heard_at = cx.now;
        let request = link.pending.pop_front();
        let LinkPlace::Commands(who) = place else {
            return match value.items() {
                [kind, _, Value::Bulk(hello)] if kind.as_str() == Some("message") => Some(hello.clone()),
                _ => None,
            };
        };
        match (request, value) {
            (None, _) => self.on_closed(cx, place),
            (Some(Request::Ping), reply) => self.on_ping_reply(cx, who, &reply),
            (Some(Request::Info { sent_at }), Value::Bulk(text)) => self.on_info(cx, who, text, sent_at),
            (Some(Request::Opinion(election)), reply) => self.on_opinion(cx, who, election, &reply),
            (Some(Request::Handover(epoch)), Value::Error(cause)) => {
                self.on_handover_refused(cx, epoch, &cause)
            }
            (Some(Request::Reconfiguration), Value::Error(cause)) => self.warn_of_refusal(cx, who, &cause),
            _ => {}
        }
        None
    }

    pub fn warn_of_refusal(&self, cx: &mut Context, who: Member, cause: &str) {
        let (server, cause) = (self.describe(cx, who), ids::printable(cause.as_bytes()));
        cx.actions.push(Action::Warn(format!("A change of role was refused by {server}: {cause}")));
    }

    fn on_ping_reply(&mut self, cx: &mut Context, who: Member, reply: &Value) {
        let code = match reply {
            Value::Status(text) | Value::Error(text) => text.split(' ').next().unwrap_or_default(),
            _ => "",
        };
        let instance = self.instance_mut(who);
        instance.last_reply_at = cx.now;
        if matches!(code, "PONG" | "LOADING" | "MASTERDOWN") {
            instance.last_valid_reply_at = cx.now;
            instance.silent_since = None;
        }
        let Some(server) = self.server_mut(who) else { return };
        server.lost_data = code == DATA_LOST;
        if code == "PONG" {
            server.rebooted_at = None;
        } else if code == "BUSY" && server.instance.is_down() && !server.script_kill_sent {
            server.script_kill_sent = true;
            self.send(cx, who, Request::Ignored, &["SCRIPT", "KILL"]);
        }
    }

    pub fn judge_members(&mut self, cx: &mut Context) {
        for who in self.members() {
            let is_down = self.looks_down(cx, who);
            if is_down == self.instance(who).is_down() {
                continue;
            }
            self.instance_mut(who).down_since = is_down.then_some(cx.now);
            if let Some(server) = self.server_mut(who) {
                server.script_kill_sent = false;
            }
            self.emit(cx, Severity::Warning, if is_down { "+sdown" } else { "-sdown" }, who);
        }
    }

    fn looks_down(&self, cx: &Context, who: Member) -> bool {
        let is_silent =
            self.instance(who).silent_since.is_some_and(|at| cx.age(at) > self.settings.down_after);
        is_silent || (who == Member::Master && self.master_is_unfit(cx))
    }

    /// A master may answer and still be of no use.
    fn master_is_unfit(&self, cx: &Context) -> bool {
        let (master, settings) = (&self.master, &self.settings);
        // If it has handed over to a replica, news of that failover needs only the time of a hello or two.
        let news_time =
            if self.successor(cx).is_some() { cx.timing.publish_period } else { cx.timing.info_period };
        let is_demoted =
            master.role == Role::Replica && cx.age(master.role_since) > settings.down_after + 2 * news_time;
        let loads_too_long = settings.reboot_down_after > 0
            && master.rebooted_at.is_some_and(|at| cx.age(at) > settings.reboot_down_after);
        self.master_lost_data(cx) || is_demoted || loads_too_long
    }
}

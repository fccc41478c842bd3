//! Describes masters, replicas, sentinels and scripts, with the fields and order that Redis's clients expect.

use crate::client::Value;
use crate::sentinel::Sentinel;
use crate::sentinel::context::Context;
use crate::sentinel::failover::Cause;
use crate::sentinel::group::{Group, Member};
use crate::sentinel::ids::{Millis, RunId};
use crate::sentinel::instance::{Peer, Repoint, Server};
use crate::sentinel::scripts::{Job, JobState};

/// A map whose values are all strings.
#[derive(Default)]
struct Fields(Vec<(Value, Value)>);

impl Fields {
    fn add(&mut self, name: &str, value: impl ToString) {
        self.0.push((Value::bulk(name), Value::bulk(value.to_string())));
    }

    fn add_if_any(&mut self, name: &str, value: Option<impl ToString>) {
        if let Some(value) = value {
            self.add(name, value);
        }
    }
}

impl Group {
    pub(super) fn report_replicas(&self, cx: &Context) -> Value {
        let announced = (0..self.replicas.len()).filter(|&index| !self.replicas[index].replication.hidden);
        Value::Array(announced.map(|index| self.report(cx, Member::Replica(index))).collect())
    }

    pub(super) fn report_peers(&self, cx: &Context) -> Value {
        Value::Array((0..self.peers.len()).map(|index| self.report(cx, Member::Peer(index))).collect())
    }

    pub(super) fn report(&self, cx: &Context, who: Member) -> Value {
        let instance = self.instance(who);
        let age = |then: Option<Millis>| then.map(|then| cx.age(then));
        let (name, run_id) = match who {
            Member::Master => (self.name.clone(), self.master.run_id),
            Member::Replica(index) => (cx.shown_as_name(&instance.address), self.replicas[index].run_id),
            Member::Peer(index) => (self.peers[index].id.to_string(), Some(self.peers[index].id)),
        };
        let is_master = who == Member::Master;

        let mut fields = Fields::default();
        fields.add("name", name);
        fields.add("ip", cx.shown_host(&instance.address));
        fields.add("port", instance.address.port);
        fields.add("runid", run_id.as_ref().map_or("", RunId::as_str));
        fields.add("flags", self.flags(cx, who));
        fields.add("link-pending-commands", instance.link.pending.len());
        fields.add("link-refcount", 1);
        let failover = self.failover.as_ref().filter(|_| is_master);
        fields.add_if_any("failover-state", failover.map(|failover| failover.stage.name()));
        fields.add("last-ping-sent", age(instance.silent_since).unwrap_or(0));
        fields.add("last-ok-ping-reply", cx.age(instance.last_valid_reply_at));
        fields.add("last-ping-reply", cx.age(instance.last_reply_at));
        fields.add_if_any("s-down-time", age(instance.down_since));
        fields.add_if_any("o-down-time", age(self.objectively_down_since.filter(|_| is_master)));
        fields.add("down-after-milliseconds", self.settings.down_after);
        if let Some(server) = self.server(who) {
            fields.add("info-refresh", info_age(cx, server));
            fields.add("role-reported", server.role.name());
            fields.add("role-reported-time", cx.age(server.role_since));
        }
        match who {
            Member::Master => self.add_master_fields(&mut fields),
            Member::Replica(index) => add_replica_fields(&mut fields, &self.replicas[index]),
            Member::Peer(index) => add_peer_fields(&mut fields, cx, &self.peers[index]),
        }
        Value::Map(fields.0)
    }

    fn flags(&self, cx: &Context, who: Member) -> String {
        let instance = self.instance(who);
        let server = self.server(who);
        let is_master = who == Member::Master;
        let cause = self.failover.as_ref().filter(|_| is_master).map(|failover| failover.cause);
        let repoint = server.map(|server| server.repoint);
        let flags = [
            ("s_down", instance.is_down()),
            ("o_down", is_master && self.objectively_down_since.is_some()),
            ("master", is_master),
            ("slave", matches!(who, Member::Replica(_))),
            ("sentinel", matches!(who, Member::Peer(_))),
            ("disconnected", !instance.link.is_open() || server.is_some_and(|it| !it.subscription.is_open())),
            ("master_down", matches!(who, Member::Peer(index) if self.peers[index].says_master_is_down(cx))),
            ("failover_in_progress", cause.is_some()),
            ("promoted", self.chosen().map(Member::Replica) == Some(who)),
            ("reconf_sent", matches!(repoint, Some(Repoint::Sent(_)))),
            ("reconf_inprog", repoint == Some(Repoint::Syncing)),
            ("reconf_done", repoint == Some(Repoint::Done)),
            ("force_failover", matches!(cause, Some(Cause::Request | Cause::Force))),
        ];
        flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)).collect::<Vec<_>>().join(",")
    }

    fn add_master_fields(&self, fields: &mut Fields) {
        let settings = &self.settings;
        fields.add("config-epoch", self.config_epoch);
        fields.add("num-slaves", self.replicas.len());
        fields.add("num-other-sentinels", self.peers.len());
        fields.add("quorum", settings.quorum);
        fields.add("failover-timeout", settings.failover_timeout);
        fields.add("parallel-syncs", settings.parallel_syncs);
        for (name, script) in [
            ("notification-script", &settings.notification_script),
            ("client-reconfig-script", &settings.client_reconfig_script),
        ] {
            fields.add_if_any(name, script.as_deref().map(String::from_utf8_lossy));
        }
    }
}

fn add_replica_fields(fields: &mut Fields, replica: &Server) {
    let replication = &replica.replication;
    let following = replication.following.as_ref();
    fields.add("master-link-down-time", replication.link_down_time);
    fields.add("master-link-status", if replication.link_is_up { "ok" } else { "err" });
    fields.add("master-host", following.map_or("?", |address| &address.host));
    fields.add("master-port", following.map_or(0, |address| address.port));
    fields.add("slave-priority", replication.priority);
    fields.add("slave-repl-offset", replication.offset);
    fields.add("replica-announced", u8::from(!replication.hidden));
}

fn add_peer_fields(fields: &mut Fields, cx: &Context, peer: &Peer) {
    fields.add("last-hello-message", cx.age(peer.hello_heard_at));
    fields.add("voted-leader", peer.vote.as_ref().map_or("?", |(leader, _)| leader.as_str()));
    fields.add("voted-leader-epoch", peer.vote.map(|(_, epoch)| epoch).unwrap_or_default());
}

fn info_age(cx: &Context, server: &Server) -> Millis {
    server.info.as_ref().map_or(0, |info| cx.age(info.received_at))
}

pub(super) fn pending_scripts(cx: &Context) -> Value {
    let describe = |job: &Job| {
        let (flag, pid, time_name, time) = match job.state {
            JobState::Running { since, pid, .. } => ("running", pid, "run-time", cx.age(since)),
            JobState::Scheduled { at } => ("scheduled", 0, "run-delay", at.saturating_sub(cx.now)),
        };
        let mut fields =
            Fields(vec![(Value::bulk("argv"), Value::Array(job.argv.iter().map(Value::bulk).collect()))]);
        fields.add("flags", flag);
        fields.add("pid", pid);
        fields.add(time_name, time);
        fields.add("retry-num", job.runs);
        Value::Map(fields.0)
    };
    Value::Array(cx.scripts.jobs.iter().map(describe).collect())
}

impl Sentinel {
    pub(super) fn report_info_cache(&self, names: &[Vec<u8>]) -> Value {
        let cached = |server: &Server| {
            let age = Value::Integer(info_age(&self.context, server).cast_signed());
            Value::Array(vec![
                age,
                server.info.as_ref().map_or(Value::NilBulk, |info| Value::bulk(&info.text)),
            ])
        };
        let named =
            self.groups.values().filter(|group| names.iter().any(|name| name == group.name.as_bytes()));
        let entries = named.flat_map(|group| {
            let servers = [&group.master].into_iter().chain(&group.replicas);
            [Value::bulk(&group.name), Value::Array(servers.map(cached).collect())]
        });
        Value::Array(entries.collect())
    }

    /// The fields of `INFO`'s Sentinel section.
    pub fn info_fields(&self) -> Vec<(String, String)> {
        let cx = &self.context;
        let tilt_seconds = cx.tilt_since.map_or(-1, |since| (cx.age(since) / 1000).cast_signed());
        let simulated = u8::from(cx.crash_after_election) | u8::from(cx.crash_after_promotion) << 1;
        let totals = [
            ("sentinel_masters", self.groups.len().to_string()),
            ("sentinel_tilt", u8::from(cx.tilt_since.is_some()).to_string()),
            ("sentinel_tilt_since_seconds", tilt_seconds.to_string()),
            ("sentinel_running_scripts", cx.scripts.running().to_string()),
            ("sentinel_scripts_queue_length", cx.scripts.jobs.len().to_string()),
            ("sentinel_simulate_failure_flags", simulated.to_string()),
        ];
        let masters = self.groups.values().enumerate().map(|(index, group)| {
            let status = match (group.objectively_down_since, group.master.instance.down_since) {
                (Some(_), _) => "odown",
                (None, Some(_)) => "sdown",
                (None, None) => "ok",
            };
            let (name, address) = (&group.name, group.master.address());
            let (host, port) = (cx.shown_host(address), address.port);
            let (replicas, sentinels) = (group.replicas.len(), group.peers.len() + 1);
            let summary = format!(
                "name={name},status={status},address={host}:{port},slaves={replicas},sentinels={sentinels}"
            );
            (format!("master{index}"), summary)
        });
        totals.into_iter().map(|(name, value)| (name.to_owned(), value)).chain(masters).collect()
    }
}

//! Sentinel as a state machine: events and the time go in, actions come out as data.
//!
//! It knows no sockets, files, processes or clocks, so the simulator runs exactly the code that ships.

mod address;
mod commands;
mod config;
mod context;
mod discovery;
mod election;
mod failover;
mod group;
mod hello;
mod histories;
mod ids;
mod info;
mod instance;
mod journal;
mod link;
mod monitor;
mod repair;
mod scripts;
mod selection;
mod settings;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

pub use address::Address;
pub use config::{BadLine, Setup};
pub use hello::HELLO_CHANNEL;
pub use ids::{Epoch, JobId, LinkId, Millis, RunId, Ticket};
pub use scripts::ScriptOutcome;
pub use settings::ScriptCheck;

use crate::client::Value;
use context::Context;
use group::Group;
use hello::Hello;

/// How often [`Event::Tick`] is due.
pub const TICK: Millis = 100;

/// The code of the error with which a master says that it restarted without data its replicas still hold.
pub const DATA_LOST: &str = crate::replication::machine::DATA_LOST;

/// A command, or a line of the configuration file.
pub type Words = Vec<Vec<u8>>;

#[derive(Debug)]
pub enum Event {
    Tick,
    Connected {
        link: LinkId,
        local_ip: IpAddr,
    },
    Received {
        link: LinkId,
        value: Value,
    },
    /// The link broke, or never connected.
    Closed(LinkId),
    Resolved {
        host: String,
        ip: Option<IpAddr>,
    },
    /// The last [`Action::Save`] has reached the disk, or has failed for the given reason.
    Saved(Result<(), String>),
    /// A client sent `SENTINEL`, followed by `args`. Exactly one [`Action::Reply`] follows, sooner or later.
    Command {
        ticket: Ticket,
        args: Words,
    },
    /// Another sentinel published this on our hello channel.
    Hello(Vec<u8>),
    ScriptStarted {
        job: JobId,
        pid: u32,
    },
    ScriptEnded {
        job: JobId,
        outcome: ScriptOutcome,
    },
}

#[derive(Debug, PartialEq)]
pub enum Action {
    Connect {
        link: LinkId,
        to: SocketAddr,
    },
    Send {
        link: LinkId,
        command: Words,
    },
    Close(LinkId),
    Resolve(String),
    /// Replace the file's `sentinel` lines with these, atomically. Only one save runs at a time.
    Save(Vec<Words>),
    Reply {
        ticket: Ticket,
        value: Value,
    },
    /// Log an event, and publish it on the channel of its name.
    Announce {
        severity: Severity,
        channel: &'static str,
        message: String,
    },
    /// Log a problem that has no event.
    Warn(String),
    /// Run `argv[0]` directly, with the other words as its arguments.
    RunScript {
        job: JobId,
        argv: Words,
    },
    KillScript(JobId),
    /// Change the node's `loglevel`, which the next save also writes.
    SetLogLevel(&'static str),
    /// Exit at once, as `SENTINEL SIMULATE-FAILURE` asked.
    Crash,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Severity {
    Detail,
    Notice,
    /// Also goes to the master's notification script.
    Warning,
}

pub struct Sentinel {
    context: Context,
    groups: BTreeMap<String, Group>,
    /// `SENTINEL MONITOR` commands that wait for a host name to resolve.
    awaiting_lookup: Vec<commands::NewMaster>,
}

impl Sentinel {
    /// Takes in one event and returns what must be done about it, in order.
    pub fn handle(&mut self, event: Event, now: Millis) -> Vec<Action> {
        self.context.advance_clock(now);
        match event {
            Event::Tick => self.tick(),
            Event::Connected { link, local_ip } => self.on_link(link, |group, cx, place| {
                group.on_connected(cx, place, local_ip);
            }),
            Event::Received { link, value } => {
                let mut hello = None;
                self.on_link(link, |group, cx, place| hello = group.on_value(cx, place, value));
                if let Some(text) = hello {
                    self.on_hello(&text);
                }
            }
            Event::Closed(link) => self.on_link(link, Group::on_closed),
            Event::Resolved { host, ip } => self.on_resolved(&host, ip),
            Event::Saved(outcome) => {
                self.context.on_saved(outcome);
                self.advance_all();
            }
            Event::Command { ticket, args } => self.on_command(ticket, &args),
            Event::Hello(text) => self.on_hello(&text),
            Event::ScriptStarted { job, pid } => self.context.scripts.on_started(job, pid),
            Event::ScriptEnded { job, outcome } => self.context.on_script_ended(job, outcome),
        }
        self.context.run_scripts();
        if self.context.journal.begin_save(now) {
            let lines = self.config_lines();
            self.context.actions.push(Action::Save(lines));
        }
        std::mem::take(&mut self.context.actions)
    }

    pub fn id(&self) -> RunId {
        self.context.id
    }

    pub fn master_names(&self) -> impl Iterator<Item = &str> {
        self.groups.keys().map(String::as_str)
    }

    /// Where clients should find the master called `name`, and the epoch that put it there.
    pub fn master(&self, name: &str) -> Option<(&Address, Epoch)> {
        self.groups.get(name).map(|group| (group.current_address(), group.config_epoch))
    }

    fn tick(&mut self) {
        self.advance_all();
        let groups = &self.groups;
        self.context.names.forget_unused(self.context.now, |host| {
            groups.values().any(|group| group.members().any(|who| group.instance(who).address.host == host))
        });
    }

    fn advance_all(&mut self) {
        for group in self.groups.values_mut() {
            group.advance(&mut self.context);
        }
    }

    /// Applies `react` to the owner of `link`. A link without one has been closed already.
    fn on_link(&mut self, link: LinkId, react: impl FnOnce(&mut Group, &mut Context, group::LinkPlace)) {
        let owner = self.groups.values_mut().find_map(|group| Some((group.find_link(link)?, group)));
        if let Some((place, group)) = owner {
            react(group, &mut self.context, place);
            group.advance(&mut self.context);
        }
    }

    fn on_hello(&mut self, text: &[u8]) {
        let Some(hello) = Hello::parse(text).filter(|hello| hello.id != self.context.id) else { return };
        if let Some(group) = self.groups.get_mut(&hello.master_name) {
            group.on_hello(&mut self.context, hello);
            group.advance(&mut self.context);
        }
    }

    fn on_resolved(&mut self, host: &str, ip: Option<IpAddr>) {
        if self.context.names.finish_lookup(host, ip) {
            for group in self.groups.values_mut() {
                group.on_host_moved(&mut self.context, host);
            }
        }
        self.resume_monitor_commands(host);
        self.advance_all();
    }
}

//! Sentinel mode: runs the state machine on the control core and carries out its actions.

pub(crate) mod background;
pub(crate) mod file;
pub(crate) mod link;

use std::collections::HashMap;
use std::time::Duration;

use self::background::Resolver;
use crate::config::Config;
use crate::drivers::control::Control;
use crate::engine::context::Node;
use crate::engine::features::pubsub;
use crate::engine::features::waiting::DeferredReply;
use crate::node::commands::sentinel;
use crate::sentinel::{Action, Event, JobId, LinkId, Millis, Sentinel, Severity, TICK, Ticket, Words};
use crate::{process, runtime};

/// The exit status after `SENTINEL SIMULATE-FAILURE`.
const SIMULATED_CRASH: i32 = 99;

/// The state machine, and the things in the world that its ids stand for.
pub struct Driver {
    node: &'static Node,
    pub(crate) machine: Sentinel,
    /// Dropping a sender closes its link, or kills its script.
    links: HashMap<LinkId, async_channel::Sender<Words>>,
    scripts: HashMap<JobId, std::sync::mpsc::Sender<()>>,
    callers: HashMap<Ticket, DeferredReply>,
    last_ticket: Ticket,
    resolver: Resolver,
}

impl Driver {
    /// `None` unless the node is a sentinel. Call it on the control core.
    pub(crate) fn start(node: &'static Node) -> Result<Option<Driver>, String> {
        if !node.config().source.sentinel_mode {
            return Ok(None);
        }
        let machine = file::load(node)?;
        tracing::info!("Sentinel ID is {}", machine.id());
        runtime::spawn(async {
            loop {
                runtime::sleep(Duration::from_millis(TICK)).await;
                dispatch(Event::Tick);
            }
        });
        Ok(Some(Driver {
            node,
            machine,
            links: HashMap::new(),
            scripts: HashMap::new(),
            callers: HashMap::new(),
            last_ticket: Ticket(0),
            resolver: Resolver::start(node).map_err(|error| format!("cannot start a thread: {error}"))?,
        }))
    }

    pub(crate) fn command(&mut self, caller: DeferredReply, args: Words) {
        self.last_ticket.0 += 1;
        self.callers.insert(self.last_ticket, caller);
        self.handle(Event::Command { ticket: self.last_ticket, args });
    }

    pub(crate) fn handle(&mut self, event: Event) {
        if let Event::ScriptEnded { job, .. } = &event {
            self.scripts.remove(job);
        }
        for action in self.machine.handle(event, now(self.node)) {
            self.perform(action);
        }
    }

    fn perform(&mut self, action: Action) {
        let node = self.node;
        match action {
            Action::Connect { link, to } => drop(self.links.insert(link, link::open(node, link, to))),
            Action::Send { link, command } => {
                if self.links.get(&link).is_some_and(|queue| queue.try_send(command).is_err()) {
                    self.links.remove(&link);
                }
            }
            Action::Close(link) => drop(self.links.remove(&link)),
            Action::Resolve(host) => self.resolver.resolve(host),
            Action::Save(lines) => background::save(node, lines),
            Action::Reply { ticket, value } => {
                if let Some(caller) = self.callers.remove(&ticket) {
                    caller.finish(|reply| sentinel::write_value(reply, &value));
                }
            }
            Action::Announce { severity, channel, message } => {
                match severity {
                    Severity::Detail => tracing::debug!("{channel} {message}"),
                    Severity::Notice => tracing::info!("{channel} {message}"),
                    Severity::Warning => tracing::warn!("{channel} {message}"),
                }
                pubsub::publish(node, channel.as_bytes(), message.as_bytes());
            }
            Action::Warn(text) => tracing::warn!("{text}"),
            Action::RunScript { job, argv } => {
                self.scripts.insert(job, background::run_script(node, job, argv));
            }
            Action::KillScript(job) => drop(self.scripts.remove(&job)),
            Action::SetLogLevel(level) => set_log_level(node, level),
            Action::Crash => {
                tracing::warn!("Crashing, as SENTINEL SIMULATE-FAILURE asked");
                std::process::exit(SIMULATED_CRASH);
            }
        }
    }
}

impl Control {
    pub(crate) fn sentinel(&mut self) -> &mut Driver {
        self.sentinel.as_mut().expect("only a sentinel has sentinel commands and events")
    }
}

/// Hands an event to the state machine, from a task of the control core.
pub(crate) fn dispatch(event: Event) {
    Control::with(|control| control.sentinel().handle(event));
}

/// Hands an event to the state machine, from anywhere.
pub(crate) fn post(node: &Node, event: Event) {
    node.on_control(|control| control.sentinel().handle(event));
}

pub(crate) fn now(node: &Node) -> Millis {
    node.process.started.elapsed().as_millis() as Millis
}

fn set_log_level(node: &Node, level: &str) {
    let old = node.config();
    let set = |config: &mut Config| config.set(&[(b"loglevel", level.as_bytes())], false);
    if node.update_config(set).is_ok() {
        // Of what this applies, only the log level has changed, and that cannot fail.
        let _ = process::reconfigure(&old, &node.config());
    }
}

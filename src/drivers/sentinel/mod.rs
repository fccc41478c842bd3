//! Sentinel mode: runs the state machine on the control core and carries out its actions.

mod background;
pub(crate) mod file;
mod link;

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::Duration;

use self::background::Resolver;
use crate::client::Value;
use crate::command::{self, Error};
use crate::config::NodeConfig;
use crate::engine::context::Node;
use crate::engine::features::pubsub;
use crate::engine::features::waiting::DeferredReply;
use crate::resp::Reply;
use crate::sentinel::{Action, Event, JobId, LinkId, Millis, Sentinel, Severity, TICK, Ticket, Words};
use crate::{process, runtime};

/// The exit status after `SENTINEL SIMULATE-FAILURE`.
const SIMULATED_CRASH: i32 = 99;

/// The state machine, and the things in the world that its ids stand for.
pub(crate) struct Driver {
    node: &'static Node,
    pub(crate) machine: Sentinel,
    /// Dropping a sender closes its link, or kills its script.
    links: HashMap<LinkId, async_channel::Sender<Words>>,
    scripts: HashMap<JobId, std::sync::mpsc::Sender<()>>,
    callers: HashMap<Ticket, DeferredReply>,
    last_ticket: Ticket,
    resolver: Resolver,
}

thread_local! {
    /// Set on the control core of a sentinel.
    static DRIVER: RefCell<Option<Driver>> = const { RefCell::new(None) };
}

/// Starts the state machine if the node is a sentinel. Call it on the control core.
pub(crate) fn start(node: &'static Node) -> Result<(), String> {
    if !node.config().source.sentinel_mode {
        return Ok(());
    }
    let machine = file::load(node, now(node))?;
    tracing::info!("Sentinel ID is {}", machine.id());
    runtime::spawn(async {
        loop {
            runtime::sleep(Duration::from_millis(TICK)).await;
            dispatch(Event::Tick);
        }
    });
    DRIVER.set(Some(Driver {
        node,
        machine,
        links: HashMap::new(),
        scripts: HashMap::new(),
        callers: HashMap::new(),
        last_ticket: Ticket(0),
        resolver: Resolver::start(node, post).map_err(|error| format!("cannot start a thread: {error}"))?,
    }));
    Ok(())
}

/// Runs `work` on a sentinel's driver. Only on the control core, and not from within itself.
pub(crate) fn with<R>(work: impl FnOnce(&mut Driver) -> R) -> R {
    DRIVER.with_borrow_mut(|driver| work(driver.as_mut().expect("this is a sentinel's control core")))
}

impl Driver {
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
            Action::Connect { link, to } => {
                drop(self.links.insert(link, link::open(node, link, to, dispatch)))
            }
            Action::Send { link, command } => {
                if self.links.get(&link).is_some_and(|queue| queue.try_send(command).is_err()) {
                    self.links.remove(&link);
                }
            }
            Action::Close(link) => drop(self.links.remove(&link)),
            Action::Resolve(host) => self.resolver.resolve(host),
            Action::Save(lines) => background::save(node, lines, post),
            Action::Reply { ticket, value } => {
                if let Some(caller) = self.callers.remove(&ticket) {
                    caller.finish(|reply| write_value(reply, &value));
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
                self.scripts.insert(job, background::run_script(node, job, argv, post));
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

/// Hands an event to the state machine, from a task of the control core.
fn dispatch(event: Event) {
    with(|driver| driver.handle(event));
}

/// Hands an event to the state machine, from any thread.
fn post(node: &Node, event: Event) {
    node.post_to_control(|| dispatch(event));
}

fn now(node: &Node) -> Millis {
    node.process.started.elapsed().as_millis() as Millis
}

fn set_log_level(node: &Node, level: &str) {
    let old = node.config();
    let set = |config: &mut NodeConfig| config.set(&[(b"loglevel", level.as_bytes())], false);
    if node.update_config(set).is_ok() {
        // Of what this applies, only the log level has changed, and that cannot fail.
        let _ = process::reconfigure(&old, &node.config());
    }
}

/// Writes one of the state machine's replies in the client's protocol.
fn write_value(reply: &mut Reply, value: &Value) -> command::Result {
    match value {
        Value::Error(text) => return Err(Error::coded(text)),
        Value::Status(text) => reply.simple(text),
        Value::Integer(integer) => reply.integer(*integer),
        Value::NilArray => reply.null_array(),
        Value::Array(items) => {
            reply.array(items.len());
            items.iter().try_for_each(|item| write_value(reply, item))?;
        }
        Value::Map(pairs) => {
            reply.map(pairs.len());
            pairs
                .iter()
                .flat_map(|(name, value)| [name, value])
                .try_for_each(|item| write_value(reply, item))?;
        }
        string_or_nil => reply.bulk_or_null(string_or_nil.as_bytes()),
    }
    Ok(())
}

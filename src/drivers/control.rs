//! The control core: it runs the cluster bus and other supervision, does no data work and never waits for a shard.

use std::cell::RefCell;
use std::sync::mpsc;

use super::persistence;
use super::sentinel::Driver;
use crate::command::{Call, Result};
use crate::drivers::cluster::bus::Bus;
use crate::drivers::metrics::http;
use crate::engine::connection::session::Session;
use crate::engine::context::{Node, Shard};
use crate::engine::features::waiting;
use crate::resp::Reply;

pub(crate) type ControlJob = Box<dyn FnOnce(&mut Control) + Send>;

/// The control core's state. Its tasks reach it through [`Control::with`], other threads through
/// [`Node::on_control`].
pub struct Control {
    pub node: &'static Node,
    pub(crate) sentinel: Option<Driver>,
    pub(crate) bus: Option<Box<Bus>>,
}

thread_local! {
    static CONTROL: RefCell<Option<Control>> = const { RefCell::new(None) };
}

impl Control {
    /// Sets up all that runs on this core. An error stops start-up.
    pub(crate) fn new(node: &'static Node) -> std::result::Result<Control, String> {
        http::start(node)?;
        let bus = Bus::start(node)?;
        persistence::note_role_at_start(node);
        Ok(Control { node, bus, sentinel: Driver::start(node)? })
    }

    pub(crate) async fn run(self, jobs: async_channel::Receiver<ControlJob>) {
        let _nudge = crate::runtime::Nudge::this_thread();
        CONTROL.set(Some(self));
        while let Ok(job) = jobs.recv().await {
            Control::with(job);
            // Jobs that keep coming must not keep the bus waiting.
            if !jobs.is_empty() {
                crate::runtime::yield_now().await;
            }
        }
    }

    /// Only on the control core, and not from within itself.
    pub fn with<R>(work: impl FnOnce(&mut Control) -> R) -> R {
        CONTROL.with_borrow_mut(|control| work(control.as_mut().expect("this is the control core")))
    }
}

/// Runs `job` on the control core and blocks until it has. Never call it there.
pub(crate) fn ask_control<R: Send + 'static>(
    node: &Node,
    job: impl FnOnce(&mut Control) -> R + Send + 'static,
) -> R {
    let (answer, answered) = mpsc::sync_channel(1);
    node.on_control(move |control| drop(answer.send(job(control))));
    answered.recv().expect("the control core runs as long as the process")
}

/// Has the control core answer a command. Only this client waits, except in a transaction, where the shard does.
pub(crate) fn answer_on_control(
    shard: &mut Shard,
    call: &mut Call,
    session: &mut Session,
    answer: impl FnOnce(&mut Control, &mut Reply) -> Result + Send + 'static,
) -> Result {
    if call.caller.may_block() {
        let deferred = waiting::defer_reply(session, shard.node);
        shard.node.on_control(move |control| deferred.finish(|reply| answer(control, reply)));
        return Ok(());
    }
    let mut reply = Reply::new(call.caller.protocol);
    let reply = ask_control(shard.node, move |control| answer(control, &mut reply).map(|()| reply))?;
    call.reply.append(&reply);
    Ok(())
}

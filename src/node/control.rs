//! The control core: it runs the cluster bus and other supervision, does no data work and never waits for a shard.

use std::cell::RefCell;
use std::sync::mpsc;

use super::{Node, Session, Shard};
use crate::command::{Call, Result};
use crate::resp::Reply;

pub(super) type Job = Box<dyn FnOnce(&mut Control) + Send>;

/// The control core's state. Its tasks reach it through [`Control::with`], other threads through
/// [`Node::on_control`].
pub struct Control {
    pub node: &'static Node,
    pub(super) sentinel: Option<super::sentinel::Driver>,
    pub(super) bus: Option<Box<super::bus::Bus>>,
}

thread_local! {
    static CONTROL: RefCell<Option<Control>> = const { RefCell::new(None) };
}

impl Control {
    /// Sets up all that runs on this core. An error stops start-up.
    pub(super) fn new(node: &'static Node) -> std::result::Result<Control, String> {
        super::diagnostics::http::start(node)?;
        let bus = super::bus::Bus::start(node)?;
        super::persistence::note_role_at_start(node);
        Ok(Control { node, bus, sentinel: super::sentinel::Driver::start(node)? })
    }

    pub(super) async fn run(self, jobs: async_channel::Receiver<Job>) {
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

impl Node {
    /// Runs `job` on the control core. Each client has one such job under way at most, which bounds the queue.
    pub fn on_control(&self, job: impl FnOnce(&mut Control) + Send + 'static) {
        let _ = self.control.try_send(Box::new(job));
    }

    /// Runs `job` on the control core and blocks until it has. Never call it there.
    pub fn ask_control<R: Send + 'static>(&self, job: impl FnOnce(&mut Control) -> R + Send + 'static) -> R {
        let (answer, answered) = mpsc::sync_channel(1);
        self.on_control(move |control| drop(answer.send(job(control))));
        answered.recv().expect("the control core runs as long as the process")
    }
}

impl Shard {
    /// Has the control core answer a command. Only this client waits, except in a transaction, where the shard does.
    pub fn answer_on_control(
        &mut self,
        call: &mut Call,
        session: &mut Session,
        answer: impl FnOnce(&mut Control, &mut Reply) -> Result + Send + 'static,
    ) -> Result {
        if call.caller.may_block() {
            let parked = session.park(self.node);
            self.node.on_control(move |control| parked.finish(|reply| answer(control, reply)));
            return Ok(());
        }
        let mut reply = Reply::new(call.caller.protocol);
        let reply = self.node.ask_control(move |control| answer(control, &mut reply).map(|()| reply))?;
        call.reply.append(&reply);
        Ok(())
    }
}

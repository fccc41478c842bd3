//! The running process: who it is, and how its control core and main thread are reached.

use std::sync::mpsc;
use std::time::Instant;

use parking_lot::Mutex;

use super::reply_token::ReplyToken;
use crate::config::ShutdownFlag;

/// Work that any thread can give the control core.
pub(crate) type ControlJob = Box<dyn FnOnce() + Send>;

pub(crate) struct ProcessState {
    pub run_id: String,
    pub started: Instant,
    /// With `port-per-core`, each shard's own port.
    pub core_ports: Box<[u16]>,
    pub control: async_channel::Sender<ControlJob>,
    pub bus_waker: BusWaker,
    pub stop_requests: mpsc::Sender<StopRequest>,
    /// While a shutdown waits for replicas: until when.
    pub stop_deadline: Mutex<Option<Instant>>,
}

pub(crate) struct StopRequest {
    pub flags: Vec<ShutdownFlag>,
    /// The client that sent `SHUTDOWN`, which hears back only if the node does not stop.
    pub client: Option<ReplyToken>,
}

/// Wakes the cluster bus's timer task early. Wakes that come before it has run count as one.
#[derive(Clone)]
pub(crate) struct BusWaker(async_channel::Sender<()>, async_channel::Receiver<()>);

impl BusWaker {
    pub fn new() -> BusWaker {
        let (sender, receiver) = async_channel::bounded(1);
        BusWaker(sender, receiver)
    }

    pub fn wake(&self) {
        let _ = self.0.try_send(());
    }

    pub async fn woken(&self) {
        let _ = self.1.recv().await;
    }
}

//! The running process: who it is, and how its control core and main thread are reached.

use std::sync::atomic::AtomicBool;
use std::sync::mpsc;
use std::time::Instant;

use super::reply_token::ReplyToken;
use crate::config::ShutdownFlag;
use crate::drivers::control::ControlJob;

pub(crate) struct ProcessState {
    pub run_id: String,
    pub started: Instant,
    /// With `port-per-core`, each shard's own port.
    pub core_ports: Box<[u16]>,
    pub control: async_channel::Sender<ControlJob>,
    pub stop_requests: mpsc::Sender<StopRequest>,
    /// A shutdown is waiting for replicas.
    pub is_stop_waiting: AtomicBool,
}

pub(crate) struct StopRequest {
    pub flags: Vec<ShutdownFlag>,
    /// The client that sent `SHUTDOWN`, which hears back only if the node does not stop.
    pub client: Option<ReplyToken>,
}

//! The records that let an operator see inside a node.

use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;

use super::latency::Events;
use super::samples::Samples;
use super::slowlog::{LogKind, Slowlog};

#[derive(Default)]
pub struct Diagnostics {
    pub slowlog: Mutex<Slowlog>,
    large_requests: Mutex<Slowlog>,
    large_replies: Mutex<Slowlog>,
    pub latency: Mutex<Events>,
    pub samples: Mutex<Samples>,
    /// What `ACL LOG` shows.
    pub acl_log: Mutex<crate::acl::Log>,
    /// The cluster bus's connections, as the control core last counted them.
    pub bus_links: AtomicUsize,
}

impl Diagnostics {
    pub(crate) fn command_log(&self, kind: LogKind) -> &Mutex<Slowlog> {
        match kind {
            LogKind::Slow => &self.slowlog,
            LogKind::LargeRequest => &self.large_requests,
            LogKind::LargeReply => &self.large_replies,
        }
    }
}
